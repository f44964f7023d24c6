"""The solution whose stability is in question: a point, a periodic orbit, an infection-free process or a trajectory."""

from dataclasses import dataclass, field, replace
from enum import Enum

import numpy as np

from jaxepi.errors import ComputationError
from jaxepi.exponents.inspection import Inspected, inspect
from jaxepi.model.sets import Sets
from jaxepi.theory.conservation import conserved, sample_states
from jaxepi.theory.equilibria import (
    DISEASE_FREE,
    ENDEMIC,
    OTHER,
    Equilibrium,
    all_equilibria,
    disease_free,
    healthy_start,
)
from jaxepi.theory.forcing import Forcing, forcing_of
from jaxepi.theory.linear import Linear
from jaxepi.theory.local import Local, scale_of
from jaxepi.theory.periodic import Orbit, periodic_orbit

TRAJECTORY = "trajectory"
_SAMPLES = 8


class Motion(Enum):
    """What the base solution does."""

    STILL = "equilibrium"
    PERIODIC = "periodic orbit"
    PROCESS = "infection-free process"
    FREE = "trajectory"


@dataclass(frozen=True)
class Base:
    """The solution for one set of values.

    Attributes:
        sets: That set.
        kind: Disease-free, endemic, other or trajectory.
        motion: What it does.
        state: The equilibrium, or where the solution starts.
        linears: Itô's linearisation at the equilibrium, or at states and times like those that the solution visits.
        family: How many conserved totals make it one of a family.
        jumps: Linearised pulses at such states.
        forcing: How the model depends on time.
        settled: The time after which rates that have no period stop changing.
        orbit: The periodic orbit, if it is one.
        noisy: Whether the noise moves it.
        obstacle: Why no exponent exists, if none does.
        notes: What the user should know about the choice.
    """

    sets: Sets
    kind: str
    motion: Motion
    state: np.ndarray
    linears: list[Linear] = field(default_factory=list)
    family: int = 0
    jumps: list[np.ndarray] = field(default_factory=list)
    forcing: Forcing = field(default=Forcing(False, None))
    settled: float = 0.0
    orbit: Orbit | None = None
    noisy: bool = False
    obstacle: str | None = None
    notes: tuple[str, ...] = ()


Found = Base | ComputationError


def find_bases(local: Local, sets: Sets, at: str) -> list[Found]:
    """For each set the base that `at` asks for, or the error that says why there is none."""
    each = [sets.take([index]) for index in range(len(sets))]
    forcings = [forcing_of(local, one) for one in each]
    if at == TRAJECTORY:
        starts = zip(each, local.start(sets), forcings, strict=True)
        return [_moving(local, Base(one, at, Motion.FREE, x, forcing=forcing)) for one, x, forcing in starts]
    if at == ENDEMIC:
        chosen = [_endemic(local, points) for points in all_equilibria(local, sets)]
    else:
        chosen = [(point, ()) for point in disease_free(local, sets)]
    states = np.array([np.zeros(local.size) if point is None else point.state for point, _ in chosen])
    inspected = inspect(local, sets, 0.0, local.steady(states), at == ENDEMIC)

    found: list[Found] = []
    for one, (point, notes), forcing, seen in zip(each, chosen, forcings, inspected, strict=True):
        try:
            if forcing.varies:
                found.append(_forced(local, one, forcing, at))
            elif point is None:
                raise _missing(local, at)
            else:
                still = Base(one, point.kind, Motion.STILL, point.state, [seen.linear], point.family, notes=notes)
                found.append(_under_noise(local, still, [seen]))
        except ComputationError as error:
            found.append(error)
    return found


def _missing(local: Local, at: str) -> ComputationError:
    if at == ENDEMIC:
        return ComputationError("the search found no endemic equilibrium with every compartment at zero or above")
    if not local.infected.any():
        return ComputationError("Newton's method found no equilibrium from the initial state. Try --at trajectory")
    return ComputationError(
        "found no disease-free equilibrium: either infection enters when there is none, or the uninfected have no "
        "steady state, or the rates have no derivative there. Try --at trajectory"
    )


def _endemic(local: Local, points: list[Equilibrium]) -> tuple[Equilibrium | None, tuple[str, ...]]:
    candidates = [p for p in points if p.kind != DISEASE_FREE and (p.nonnegative or not local.declared.nonnegative)]
    if len(candidates) < 2:
        return next(iter(candidates), None), ()
    best = min(candidates, key=lambda point: (point.root or 0).real)
    note = f"There are {len(candidates)} such equilibria. This is the most stable without noise; `analyze` lists all."
    return best, (note,)


def _forced(local: Local, one: Sets, forcing: Forcing, at: str) -> Base:
    start = healthy_start(local, one)[0]
    if at == ENDEMIC:
        raise ComputationError("a model with pulses or changing rates has no endemic equilibrium. Try --at trajectory")
    if forcing.period is None and not local.infected.any():
        note = "The equations change with time and have no period, so perturbations of the trajectory are measured."
        return _moving(local, Base(one, TRAJECTORY, Motion.FREE, start, forcing=forcing, notes=(note,)))
    if forcing.period is None:
        note = "The equations change with time and have no period, so the infection is measured along a run without it."
        base = _moving(local, Base(one, DISEASE_FREE, Motion.PROCESS, start, forcing=forcing, notes=(note,)))
        return replace(base, obstacle=inspect(local, one, 0.0, local.steady(start[None]), endemic=False)[0].obstacle)

    orbit = periodic_orbit(local, one, forcing.period)
    times = orbit.pieces.times[:, 1:].ravel()
    picked = np.linspace(0, len(times) - 1, 2 * _SAMPLES).astype(int)
    inspected = inspect(local, one.repeat(len(picked)), times[picked], orbit.points[picked], endemic=False)
    pulsed_at_zero = any(float(first[0]) == 0 for first, _ in local.system.schedules(one.values(0)))
    base = Base(
        sets=one,
        kind=DISEASE_FREE if local.infected.any() else OTHER,
        motion=Motion.PERIODIC,
        state=orbit.pieces.evaluate(orbit.states, np.zeros(()), -1 if pulsed_at_zero else 1),
        linears=[seen.linear for seen in inspected],
        family=round(np.trace(orbit.conserved)),
        jumps=[jump for jump in orbit.jumps if jump.any()],
        forcing=forcing,
        orbit=orbit,
    )
    return _under_noise(local, base, inspected)


def _under_noise(local: Local, base: Base, inspected: list[Inspected]) -> Base:
    """A base of the equations without noise, as it is under the noise that was seen along it."""
    obstacle = next(filter(None, (seen.obstacle for seen in inspected)), None)
    if obstacle or not any(seen.moves for seen in inspected):
        return replace(base, obstacle=obstacle)
    if base.kind == DISEASE_FREE:
        motion = Motion.PROCESS
        note = "Noise keeps the uninfected compartments moving, so the infection is measured along that process."
    else:
        motion = Motion.FREE
        note = (
            "The noise does not vanish at this state, so it is no equilibrium of the stochastic model. The "
            "exponents are those of small perturbations along the paths that start there."
        )
    return _moving(local, replace(base, motion=motion, orbit=None, notes=(*base.notes, note)))


def _moving(local: Local, base: Base) -> Base:
    """The base, with linearisations at its start and at states of that size, over time if that matters."""
    free = ~local.infected if base.motion is Motion.PROCESS else np.ones(local.size, bool)
    period, one = base.forcing.period, base.sets
    shares = sample_states(local, np.ones((1, local.size)), free, _SAMPLES)[0]
    states = np.where(base.state != 0, base.state, 1e-3 * scale_of(base.state)) * 1.5 * shares
    states = np.concatenate([base.state[None], states])
    sets, times = one.repeat(len(states)), np.linspace(0, period or 0, len(states))
    linears, settled = local.linears(sets, times, local.steady(states), noise=True), 0.0
    if base.forcing.varies and period is None:
        late = np.geomspace(1e-2, 1e4, 37)
        points = local.steady(states[[1] * len(late)])
        linears += local.linears(one.repeat(len(late)), late, points, noise=True)
        drift = local.drift(one.repeat(len(late)), late, points)
        changing = (np.abs(drift.value - drift.value[-1]) > 1e-3 * drift.gross.max(axis=0)).any(axis=1)
        firings = [float(time) for given, _ in local.system.schedules(one.values(0)) for time in given]
        settled = max([0.0, *1.5 * late[changing], *firings])
    pulses = len(local.declared.pulses)
    noisy = bool(local.equations.noisy) and bool(local.noise(sets, times, local.steady(states)).value.any())
    return replace(
        base,
        linears=[linear for linear in linears if np.isfinite(linear.drift).all() and np.isfinite(linear.noise).all()],
        family=round(np.trace(conserved(local, one, base.state[None], free, period or 0.0)[0])),
        jumps=list(local.jump(sets, times, states, np.ones((len(states), pulses), bool))[1]) if pulses else [],
        settled=settled,
        noisy=noisy,
    )


def outgrows_exponentials(local: Local, base: Base, index: np.ndarray) -> bool:
    """Whether some infected scalars grow at a rate without bound as a process with lognormal tails grows.

    Then E exp(p ∫ rate dt) is infinite, or grows faster than any exponential, for every p > 0.
    """
    if base.motion is not Motion.PROCESS or not base.noisy:
        return False
    pushed = local.noise(base.sets, 0.0, local.steady(base.state[None])).value[0].any(axis=0)
    for variable in np.unique(np.flatnonzero(pushed) // local.cells):
        own = local.entries([variable])
        points = np.tile(base.state, (2, 1))
        points[:, own] *= np.array([[1e4], [1e8]])
        sets, z = base.sets.repeat(2), local.steady(points)
        drift, noise = local.drift(sets, 0.0, z), np.abs(local.noise(sets, 0.0, z).value[..., own]).max(axis=(1, 2))
        slopes = local.summed(drift.jacobian)[:, index][..., index]
        if not np.isfinite(slopes).all():
            continue
        growth, pull = np.linalg.eigvals(slopes).real.max(axis=1), np.abs(drift.value[:, own]).max(axis=1)
        if growth[1] > 5 * growth[0] > 0 and 0.9e4 < noise[1] / noise[0] < 1.1e4 and pull[1] <= 1.1e4 * pull[0]:
            return True
    return False
