"""Tells a model's own negativity from that of a step that was too large.

The test is the boundary itself: with the compartment put at zero, does a flow still take from it?
"""

import functools
from collections import Counter
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.arrays import by_path, flatten, unflatten
from jaxepi.engine.flows import Term, net
from jaxepi.engine.observers.negative import Crossing
from jaxepi.engine.values import Sets, Values
from jaxepi.simulation.request import Negativity
from jaxepi.theory.local import Local

_BALANCED = 1e-9
"""Flows whose sum is below this share of their sizes cancel, but for rounding."""


def explain(local: Local, sets: Sets, compartment: int, crossing: Crossing, floor: float, noise: bool) -> Negativity:
    """The commonest cause among some paths.

    Args:
        local: The model.
        sets: Its values.
        compartment: Which went negative.
        crossing: The step in which it did, with the path as the last axis.
        floor: The level that counts as negative.
        noise: Whether the paths had noise.
    """
    declared = local.declared
    system = local.equations.stepped.system(noise=noise)
    size = len(declared.names)
    times = np.asarray(crossing.time)
    z = by_path(crossing.y[:size] + crossing.lagged)
    memories = by_path((np.zeros((1, len(z))), *crossing.y[len(crossing.y) - len(system.memories) :]))[:, 1:]
    ends = by_path(crossing.end[:size])
    entries = local.entries([compartment])
    rows = np.arange(len(z))
    cell = entries[ends[:, entries].argmin(axis=1)]
    boundary = z.copy()
    boundary[rows, cell] = 0
    frozen = Sets.of(sets.values(0), crossing.environment) if crossing.environment else sets.repeat(len(z))
    function = _with_noise if noise else _without_noise
    # Each is (paths, flows) in the cell that went negative, at the boundary as it is and with nothing negative.
    (as_is, pushes_as_is), (cleaned, pushes) = (
        [part[rows, :, cell] for part in local.map(function, frozen, times, points, memories)]
        for points in (boundary, np.maximum(boundary, 0))
    )
    flows = [*(("flow", name) for name in declared.flows), *(("pulse", name) for name in declared.shocks)]
    name = declared.names[compartment]
    pulses = [key for key, pulse in declared.pulses.items() if name in (pulse.source, pulse.target)]
    shocks = [key for key, pulse in declared.shocks.items() if name in (pulse.source, pulse.target) and noise]
    origins = [*range(size), *(read.variable for read in system.reads)]
    if shocks:
        least = local.shocks(frozen, times, np.maximum(z, 0)).value[rows, :, cell].min(axis=1) + z[rows, cell]

    def cause(row: int) -> tuple[str, str | None]:
        """The first of these tests that one path meets, as the `cause` and `culprit` of a Negativity."""
        if times[row] == 0 and z[row, cell[row]] < floor:
            return "start", None
        if pulses and ends[row, cell[row]] > floor / 2:
            return "pulse", " or ".join(pulses)
        if cleaned[row].sum() < -_BALANCED * np.abs(cleaned[row]).sum():
            return flows[cleaned[row].argmin()]
        if shocks and least[row] < floor:
            return "pulse", " or ".join(shocks)
        if np.nan_to_num(pushes[row]).any():
            return "noise", flows[np.nan_to_num(np.abs(pushes[row])).argmax()][1]
        if as_is[row].sum() < 0 or pushes_as_is[row].any():
            return "other", declared.names[origins[boundary[row].argmin() // local.cells]]
        return "step", None

    causes = [cause(row) for row in range(len(z))]
    commonest = Counter(causes).most_common(1)[0][0]
    first = min(time for time, found in zip(times, causes, strict=True) if found == commonest)
    return Negativity(float(first), *commonest)


def _contributions(
    noise: bool, local: Local, values: Values, t: Array, z: Array, memories: Array
) -> tuple[Array, Array]:
    """(flows, n) What each flow adds to the drift, and to the noise."""
    system = local.equations.stepped.system(noise=noise)
    size = len(system.shown)
    parts = unflatten(z, system.shown + tuple(system.shapes[read.variable] for read in system.reads))
    y = parts[:size] + unflatten(memories, system.shapes[size:])

    def moved(terms: Sequence[Term | None]) -> Array:
        amounts = (0.0 if term is None else term(t, y, parts[size:], values) for term in terms)
        moves = zip((flow.route for flow in system.flows), amounts, strict=True)
        return jnp.stack([flatten(net([move], system.shown, float)) for move in moves] or [jnp.zeros(local.size)])

    return moved([flow.rate for flow in system.flows]), moved([flow.amplitude for flow in system.flows])


_with_noise = functools.partial(_contributions, True)
_without_noise = functools.partial(_contributions, False)


def sentence(name: str, share: float, paths: int, found: Negativity | None) -> str:
    """The warning about one compartment."""
    where = f"{name} went negative" + (f" on {100 * share:.3g}% of the paths" if paths > 1 else "")
    if found is None:
        return f"{where}."
    reasons = {
        "start": "It starts below zero.",
        "pulse": f"The model itself does this: the pulse {found.culprit!r} takes more than there is.",
        "flow": f"The model itself does this: the flow {found.culprit!r} goes on taking from {name} when it is empty.",
        "noise": f"The model itself does this: the noise of the flow {found.culprit!r} does not vanish at {name} = 0.",
        "other": f"This follows from {found.culprit} being negative.",
        "quadrature": "That lies within the error of the distributed delays, and the model itself may not do it.",
        "step": f"The model cannot do this, since nothing takes from {name} at zero: the step overshot. Lower --dt.",
    }
    return (
        f"{where}, {'for instance ' if paths > 1 else 'first '}at t = {found.time:.6g}. {reasons[found.cause]} "
        "Nothing was clipped."
    )
