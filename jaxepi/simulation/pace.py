"""How fast a model moves, from the eigenvalues of its Jacobian, and the horizon that follows.

These rates give only the first step to try and a bound on the horizon. `accuracy` and `horizon` refine both.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.arrays import count, flatten, unflatten
from jaxepi.engine.planner.calendar import stretches, switch_times
from jaxepi.engine.planner.round_steps import rounded_down
from jaxepi.engine.planner.steps import Pace, Windows, with_chance, with_memory
from jaxepi.engine.values import Sets, Values
from jaxepi.errors import InputError
from jaxepi.theory.environments import Tempo, in_typical_states, tempo_of
from jaxepi.theory.forcing import last_switch
from jaxepi.theory.local import Local, scale_of

_NEUTRAL = 1e-6
"""An eigenvalue below this share of the fastest is zero, as that of a conserved total is."""
_LARGEST_JACOBIAN = 64
"""A state of more scalars gets a small matrix for each cell, in place of its whole Jacobian."""
_SMALLEST_SIZE = 0.03
"""In the relative variance of the noise, a compartment counts as at least this share of the largest."""
_OTHER_STATES = 7
"""The random states that are looked at beside the start, which may be much slower than what follows it."""

# The default horizon.
_TIME_SCALES = 30
"""It spans this many of the slowest time scale."""
_MOST_STIFFNESS = 500
"""That counts as at most this many times the fastest, which bounds the steps."""
_CYCLES = 10
"""It spans this many of each delay, and of the period."""
_FIRINGS = 20
"""It holds this many firings of a pulse that recurs."""
_HORIZON_WITHOUT_RATES = 10.0
"""For a model in which nothing sets a time scale."""

_ROUNDING_IN_DOUBLE = 1e-9
_ROUNDING_IN_SINGLE = 1e-6
"""In each precision, a compartment is negative once it lies this share of the start's size below zero."""


def start_of(local: Local, sets: Sets) -> np.ndarray:
    """The initial state of one set, which must be finite."""
    start = local.start(sets)[0]
    if not np.isfinite(start).all():
        name = local.declared.names[np.isfinite(start).argmin() // local.cells]
        raise InputError(f"the initial value of {name} is not a finite number")
    return start


def pace_at(local: Local, sets: Sets, t: np.ndarray | float, states: np.ndarray) -> Pace:
    """The pace at states that have lasted for ever, in whichever typical state of the environments is fastest."""
    system = local.equations.system()
    pace = _frozen_pace(local, sets, t, states)
    if system.chances:
        frozen, number = in_typical_states(system, sets)
        times = np.broadcast_to(t, len(states)).repeat(number)
        each = _frozen_pace(local, frozen, times, states.repeat(number, axis=0))
        fastest, _, decay, variance = (part.reshape(-1, number).max(axis=1) for part in each)
        tempo = Tempo(*np.array([tempo_of(system, sets.values(row)) for row in range(len(sets))]).T)
        fastest = with_chance(np.maximum(fastest, pace.fastest), variance, tempo.changes, tempo.firings)
        pace = Pace(fastest, np.minimum(pace.slowest, 1 / tempo.forgetting), decay, variance)
        # Where the drift has no rate of its own, the events set the time scale.
        pace = pace._replace(slowest=np.where(np.isfinite(pace.slowest), pace.slowest, tempo.rarest))
    return pace if local.equations.remembering is None else with_memory(pace, local.lengths(sets).memory)


def _frozen_pace(local: Local, sets: Sets, t: np.ndarray | float, states: np.ndarray) -> Pace:
    """The pace with the environments as the sets give them. Diffusion is left out, since it never limits the step."""
    slopes, variance = local.map(_slopes, sets, t, local.steady(states))
    slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
    now, whole, bound = (np.linalg.eigvals(slopes[:, part]).reshape(len(states), -1) for part in range(3))
    fastest = np.abs(bound).max(axis=1)
    rates = np.abs(whole)
    slowest = np.where(rates > _NEUTRAL * fastest[:, None], rates, np.inf).min(axis=1)
    return Pace(fastest, slowest, np.maximum(-now.real, 0).max(axis=1), np.nan_to_num(variance, posinf=0))


def _slopes(local: Local, values: Values, t: Array, z: Array) -> tuple[Array, Array]:
    """The drift's slope in the present, in present and past together, and a bound on it. And the noise's variance."""
    noisy = local.equations.system()
    # Over a long axis, one probe a compartment gives each cell a small matrix. In space that is exact, since cells
    # react by themselves. Elsewhere it sums each row, which is near enough to choose a step.
    cells = local.cells if local.declared.axis.diffuses or local.size > _LARGEST_JACOBIAN else 1
    width = local.size // cells
    motions = count(noisy.brownians)
    columns = np.eye(width)[local.origin // cells]
    probes = np.hstack([columns * (local.delay == 0)[:, None], columns * (local.delay > 0)[:, None]])
    increments = jnp.eye(motions) if motions <= 4 * len(local.declared.names) else jnp.ones((1, motions))

    def drift(z: Array) -> Array:
        return flatten(local.system.drift(t, *local.split(z), values))

    def variance(increment: Array) -> Array:
        def noise(z: Array) -> Array:
            return flatten(noisy.noise(t, *local.split(z), values, unflatten(increment, noisy.brownians)))

        sizes = jnp.maximum(jnp.abs(z[: local.size]), _SMALLEST_SIZE * jnp.abs(z).max())
        return jnp.max((jax.jvp(noise, (z,), (z,))[1] / sizes) ** 2)

    both = jax.vmap(lambda probe: jax.jvp(drift, (z,), (probe,))[1], 1, 1)(probes)
    now, late = (part.reshape(width, cells, width).swapaxes(0, 1) for part in jnp.split(both, 2, axis=1))
    return jnp.stack([now, now + late, jnp.abs(now) + jnp.abs(late)]), jax.vmap(variance)(increments).sum()


def first_pace(local: Local, sets: Sets) -> Pace:
    """The pace at the start, and at states that share out its total in other ways."""
    start = start_of(local, sets).reshape(-1, local.cells)
    shares = np.random.default_rng(0).dirichlet(np.ones(len(start)), _OTHER_STATES)
    others = shares[..., None] * np.where(start.any(), np.abs(start).sum(axis=0), 1)
    states = np.concatenate([start[None], others]).reshape(1 + _OTHER_STATES, -1)
    return pace_at(local, sets.repeat(1 + _OTHER_STATES), 0.0, states)


def windows_of(local: Local, sets: Sets, horizon: float) -> Windows:
    """The stretches between switches and landmarks, with the pace that the start would have in each."""
    switches = switch_times(local.system, sets.values(0), horizon, landmarks=True)
    if not len(switches):
        return Windows(switches, switches)
    times, lengths = stretches(switches, horizon)
    pace = pace_at(local, sets.repeat(len(times)), times, np.tile(start_of(local, sets), (len(times), 1)))
    return Windows(lengths, pace.fastest)


def default_horizon(local: Local, sets: Sets) -> float:
    """A round time in which the slowest motion at the start dies away, and which holds the delays and the events."""
    pace = first_pace(local, sets)
    slowest = max(pace.slowest[0], pace.fastest[0] / _MOST_STIFFNESS)
    horizons = [
        _TIME_SCALES / slowest,
        *(_CYCLES * local.lengths(sets).spans[0]),
        4 * last_switch(local, sets.values(0)),
    ]
    for times, every in local.system.schedules(sets.values(0)):
        horizons.append(4 * float(max(times)) if every is None else float(times[0]) + _FIRINGS * float(every))
    if period := local.declared.period_in(sets.values(0)):
        horizons.append(_CYCLES * period)
    return rounded_down(max(horizons) or _HORIZON_WITHOUT_RATES)


def floors_of(local: Local, start: np.ndarray, dtype: str) -> np.ndarray:
    """For each compartment, the level below which it counts as negative and not as rounding."""
    return np.full(
        len(local.declared.names), -(_ROUNDING_IN_DOUBLE if dtype == "float64" else _ROUNDING_IN_SINGLE)
    ) * scale_of(start)
