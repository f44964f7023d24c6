"""Names the flow, and the group, whose rate is not a number."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.values import Sets, Values
from jaxepi.errors import ComputationError
from jaxepi.theory.local import Local


def refuse_undefined(local: Local, sets: Sets, t: float, z: np.ndarray, when: str) -> None:
    """Raises an error if a rate is undefined at the point z. `when` says which state that is."""
    if not local.system.flows or not np.isfinite(z).all():
        return
    undefined = ~np.isfinite(rates_at(local, sets, t, z[None])[0])
    if not undefined.any():
        return
    flow = int(undefined.any(axis=1).argmax())
    problem = f"the rate of {local.declared.flow_titles[flow]} is not a finite number {when}"
    empty = ~z[: local.size].reshape(-1, local.cells).any(axis=0)
    labels = local.declared.axis.labels
    if "group" in labels and empty.any():
        raise ComputationError(
            f"{problem}: the group {str(labels['group'][empty.argmax()])!r} is empty, so a share of it is 0 / 0. "
            "Leave the group out, or guard the share, as in where(N > 0, I / N, 0)"
        )
    if "group" in labels:
        problem += f", in the group {str(labels['group'][undefined[flow].argmax()])!r}"
    raise ComputationError(
        f"{problem}. Look for a division by zero, or for a root, power or logarithm of a number that is not above "
        "zero, and guard it, as in where(N > 0, I / N, 0)"
    )


def refuse_undefined_start(local: Local, sets: Sets) -> None:
    """Raises an error if a rate is undefined at t = 0, where the delays read the history."""
    pasts = (local.past(sets, -delay)[0] for delay in local.delays(sets)[0])
    states = np.array([local.start(sets)[0], *pasts])
    refuse_undefined(local, sets, 0.0, states[local.delay, local.origin], "at the start")


def rates_at(local: Local, sets: Sets, t: np.ndarray | float, z: np.ndarray, of_noise: bool = False) -> np.ndarray:
    """(points, flows, cells) The rate of each flow, or its coefficient of dW."""
    return local.map(_amplitudes if of_noise else _rates, sets, t, z)


def _amplitudes(local: Local, values: Values, t: Array, z: Array) -> Array:
    flows = local.equations.system().flows
    each = (0.0 if flow.amplitude is None else flow.amplitude(t, *local.split(z), values) for flow in flows)
    return jnp.stack([jnp.broadcast_to(amplitude, local.declared.axis.shape).ravel() for amplitude in each])


def _rates(local: Local, values: Values, t: Array, z: Array) -> Array:
    return local.rates(values, t, *local.split(z))
