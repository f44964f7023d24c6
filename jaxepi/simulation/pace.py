"""How fast a model moves, and the horizon that follows from it."""

from typing import Any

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


def start_of(local: Local, sets: Sets) -> np.ndarray:
    """The initial state of one set, which must be finite."""
    start = local.start(sets)[0]
    if not np.isfinite(start).all():
        name = local.declared.names[np.isfinite(start).argmin() // local.cells]
        raise InputError(f"the initial value of {name} is not a finite number")
    return start


def pace_at(local: Local, sets: Sets, t: Any, states: np.ndarray) -> Pace:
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


def _frozen_pace(local: Local, sets: Sets, t: Any, states: np.ndarray) -> Pace:
    """Diffusion is left out, since it never limits the step."""
    slopes, variance = local.map(_slopes, sets, t, local.steady(states))
    slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
    now, whole, bound = (np.linalg.eigvals(slopes[:, part]).reshape(len(states), -1) for part in range(3))
    fastest, rates = np.abs(bound).max(axis=1), np.abs(whole)
    slowest = np.where(rates > 1e-6 * fastest[:, None], rates, np.inf).min(axis=1)
    return Pace(fastest, slowest, np.maximum(-now.real, 0).max(axis=1), np.nan_to_num(variance, posinf=0))


def _slopes(local: Local, values: Values, t: Array, z: Array) -> tuple[Array, Array]:
    """The drift's slope in the present, in present and past together, and a bound on it. And the noise's variance."""
    noisy = local.equations.system()
    # Over a long axis, one probe a compartment gives each cell a small matrix. In space that is exact, since cells
    # react by themselves. Elsewhere it sums each row, which is near enough to choose a step.
    cells = local.cells if local.declared.axis.diffuses or local.size > 64 else 1
    width, motions = local.size // cells, count(noisy.brownians)
    columns = np.eye(width)[local.origin // cells]
    probes = np.hstack([columns * (local.delay == 0)[:, None], columns * (local.delay > 0)[:, None]])
    increments = jnp.eye(motions) if motions <= 4 * len(local.declared.names) else jnp.ones((1, motions))

    def drift(z: Array) -> Array:
        return flatten(local.system.drift(t, *local.split(z), values))

    def variance(increment: Array) -> Array:
        def noise(z: Array) -> Array:
            return flatten(noisy.noise(t, *local.split(z), values, unflatten(increment, noisy.brownians)))

        sizes = jnp.maximum(jnp.abs(z[: local.size]), 0.03 * jnp.abs(z).max())
        return jnp.max((jax.jvp(noise, (z,), (z,))[1] / sizes) ** 2)

    both = jax.vmap(lambda probe: jax.jvp(drift, (z,), (probe,))[1], 1, 1)(probes)
    now, late = (part.reshape(width, cells, width).swapaxes(0, 1) for part in jnp.split(both, 2, axis=1))
    return jnp.stack([now, now + late, jnp.abs(now) + jnp.abs(late)]), jax.vmap(variance)(increments).sum()


def first_pace(local: Local, sets: Sets) -> Pace:
    """The pace at the start, and at states that share out its total in other ways."""
    start = start_of(local, sets).reshape(-1, local.cells)
    shares = np.random.default_rng(0).dirichlet(np.ones(len(start)), 7)
    others = shares[..., None] * np.where(start.any(), np.abs(start).sum(axis=0), 1)
    states = np.concatenate([start[None], others]).reshape(8, -1)
    return pace_at(local, sets.repeat(8), 0.0, states)


def windows_of(local: Local, sets: Sets, horizon: float) -> Windows:
    """The stretches between switches and landmarks, with the pace that the start would have in each."""
    switches = switch_times(local.system, sets.values(0), horizon, landmarks=True)
    if not len(switches):
        return Windows(switches, switches)
    times, lengths = stretches(switches, horizon)
    pace = pace_at(local, sets.repeat(len(times)), times, np.tile(start_of(local, sets), (len(times), 1)))
    return Windows(lengths, pace.fastest)


def default_horizon(local: Local, sets: Sets) -> float:
    """A round time in which the slowest motion at the start comes to rest. It holds ten delays, pulses and periods,
    and any last switch."""
    pace = first_pace(local, sets)
    slowest = max(pace.slowest[0], pace.fastest[0] / 500)
    waits = [30 / slowest, *(10 * local.lengths(sets).spans[0]), 4 * last_switch(local, sets.values(0))]
    for times, every in local.system.schedules(sets.values(0)):
        waits.append(4 * float(max(times)) if every is None else float(times[0]) + 20 * float(every))
    if period := local.declared.period_in(sets.values(0)):
        waits.append(10 * period)
    return rounded_down(max(waits) or 10.0)


def floors_of(local: Local, start: np.ndarray, dtype: str) -> np.ndarray:
    """For each compartment, the level below which it counts as negative and not as rounding."""
    return np.full(len(local.declared.names), -(1e-9 if dtype == "float64" else 1e-6)) * scale_of(start)
