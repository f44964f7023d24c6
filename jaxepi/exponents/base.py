"""The solution whose stability is in question: a point, a periodic orbit, an infection-free process or a trajectory."""

from dataclasses import dataclass, field, replace
from enum import Enum

import numpy as np

from jaxepi.engine.values import Sets
from jaxepi.errors import ComputationError
from jaxepi.exponents.inspection import Inspected, inspect
from jaxepi.theory.conservation import conserved, sample_states
from jaxepi.theory.equilibria import (
    DISEASE_FREE,
    ENDEMIC,
    OTHER,
    Equilibrium,
    all_equilibria,
    disease_free,
    healthy_start,
    neutral_in,
)
from jaxepi.theory.forcing import Forcing, forcing_of, last_switch, regimes
from jaxepi.theory.linear import Linear
from jaxepi.theory.local import Local, scale_of
from jaxepi.theory.orbit import Orbit
from jaxepi.theory.periodic import is_reached, periodic_orbit
from jaxepi.theory.roots import rightmost_roots
from jaxepi.theory.roughness import Roughness, roughness_at

TRAJECTORY = "trajectory"
_SAMPLES = 8
"""A base that moves is linearised at its start, and at this many random states of about its size."""
_LATE_TIMES = np.geomspace(1e-2, 1e4, 37)
"""Where rates that have no period are looked at: six times in each decade."""
_STILL_CHANGING = 1e-3
"""Smooth rates have settled once they are within this share of their values at the last of those times."""
_MARGIN = 1.5
"""About the ratio of two of those times, so that the settling time is the next one after the last change."""
_EMPTY_SIZE = 1e-3
"""In the random states, a compartment that starts empty has about this share of the base's size."""
_SAMPLE_SCALE = 1.5
"""The random states are scaled up by this, so that they lie on both sides of the start."""
_UNSETTLED = (
    "Without infection the start leads to no disease-free {} that attracts, so the infection is measured along the run."
)


class NoSteadyState(ComputationError):
    """The base that was asked for does not exist. The message adds to the `reason` what can be asked instead."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason

    def __str__(self) -> str:
        return f"{self.reason}. Try --at trajectory"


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
            The first has the environments at their mean effect.
        family: How many conserved totals make it one of a family.
        jumps: Linearised pulses at such states, the random ones among them.
        forcing: How the model depends on time.
        settled: The time after which rates that have no period stop changing.
        orbit: The periodic orbit, if it is one.
        noisy: Whether the noise moves it.
        obstacle: Why no exponent exists, if none does.
        roughness: The equations that have no derivative there, if any.
        mean: For a process, the solution without noise that it stays about, if there is one.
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
    roughness: Roughness | None = None
    mean: "Base | None" = None
    notes: tuple[str, ...] = ()

    @property
    def why_no_exponent(self) -> str | None:
        """Why some compartments, or all, have none."""
        return self.obstacle or (self.roughness.sentence if self.roughness else None)


Found = Base | ComputationError


def find_bases(local: Local, sets: Sets, at: str) -> list[Found]:
    """For each set the base that `at` asks for, or the error that says why there is none."""
    local.check_size()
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
            elif point.kind == DISEASE_FREE and not _attracts(local, point):
                found.append(_along_the_run(local, one, forcing, _UNSETTLED.format("equilibrium")))
            else:
                still = Base(one, point.kind, Motion.STILL, point.state, seen.linears, point.family, seen.jumps)
                still = replace(still, roughness=point.roughness, notes=notes)
                found.append(_under_noise(local, still, [seen]))
        except ComputationError as error:
            found.append(error)
    return found


def _attracts(local: Local, point: Equilibrium) -> bool:
    """Whether the start without infection leads to a disease-free state, with the delays as they are."""
    if not point.reached or not local.delay_count:
        return point.reached
    others = point.linear.block(np.flatnonzero(~local.infected & (point.state != 0)))
    return len(others.delays) == 1 or rightmost_roots(others, neutral_in(others))[:1].real.sum() <= point.accuracy


def _along_the_run(local: Local, one: Sets, forcing: Forcing, note: str) -> Base:
    """The run from the start without infection, as the base."""
    start = healthy_start(local, one)[0]
    base = _moving(local, Base(one, DISEASE_FREE, Motion.PROCESS, start, forcing=forcing, notes=(note,)))
    times = np.append(0, regimes(local, one.values(0), forcing.period or 2 * base.settled))
    inspected = inspect(local, one.repeat(len(times)), times, local.steady(np.tile(start, (len(times), 1))), False)
    return replace(base, obstacle=next(filter(None, (seen.obstacle for seen in inspected)), None))


def _missing(local: Local, at: str) -> ComputationError:
    if at == ENDEMIC:
        return ComputationError("the search found no endemic equilibrium with every compartment at zero or above")
    if not local.infected.any():
        return NoSteadyState("Newton's method found no equilibrium from the initial state")
    return NoSteadyState(
        "found no disease-free equilibrium: either infection enters when there is none, or the uninfected have no "
        "steady state off their thresholds, or a rate is undefined there"
    )


def _endemic(local: Local, points: list[Equilibrium]) -> tuple[Equilibrium | None, tuple[str, ...]]:
    candidates = [p for p in points if p.kind != DISEASE_FREE and (p.nonnegative or not local.declared.nonnegative)]
    if len(candidates) < 2:
        return next(iter(candidates), None), ()
    best = min(candidates, key=lambda point: (point.root or 0).real)
    note = f"There are {len(candidates)} such equilibria. This is the most stable without noise; `analyze` lists all."
    return best, (note,)


def _forced(local: Local, one: Sets, forcing: Forcing, at: str) -> Base:
    """The base of a model that depends on time: its periodic orbit if one attracts, and otherwise a run."""
    start = healthy_start(local, one)[0]
    if at == ENDEMIC:
        raise NoSteadyState("a model with pulses or changing rates has no endemic equilibrium")
    if forcing.period is None and not local.infected.any():
        note = "The equations change with time and have no period, so perturbations of the trajectory are measured."
        return _moving(local, Base(one, TRAJECTORY, Motion.FREE, start, forcing=forcing, notes=(note,)))
    if forcing.period is None:
        note = "The equations change with time and have no period, so the infection is measured along a run without it."
        return _along_the_run(local, one, forcing, note)
    orbit = periodic_orbit(local, one, forcing.period)
    if local.infected.any() and not is_reached(orbit):
        return _along_the_run(local, one, forcing, _UNSETTLED.format("periodic orbit"))
    picked = orbit.samples
    inspected = inspect(local, one.repeat(len(picked)), orbit.times[picked], orbit.points[picked], endemic=False)
    pulsed_at_zero = any(float(first[0]) == 0 for first, _ in local.system.schedules(one.values(0)))
    base = Base(
        sets=one,
        kind=DISEASE_FREE if local.infected.any() else OTHER,
        motion=Motion.PERIODIC,
        state=orbit.pieces.evaluate(orbit.states, np.zeros(()), -1 if pulsed_at_zero else 1),
        linears=[linear for seen in inspected for linear in seen.linears],
        family=orbit.conserved.shape[1],
        jumps=[jump for jump in orbit.linear.jumps if jump.any()]
        + [shock for seen in inspected for shock in seen.jumps],
        forcing=forcing,
        orbit=orbit,
        roughness=orbit.roughness,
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
    return _moving(local, replace(base, motion=motion, orbit=None, mean=base, notes=(*base.notes, note)))


def _moving(local: Local, base: Base) -> Base:
    """The base, with linearisations at its start and at states of that size, over time if that matters."""
    free = ~local.infected if base.motion is Motion.PROCESS else np.ones(local.size, bool)
    period = base.forcing.period
    one = base.sets
    shares = sample_states(local, np.ones((1, local.size)), free, _SAMPLES)[0]
    states = np.where(base.state != 0, base.state, _EMPTY_SIZE * scale_of(base.state)) * _SAMPLE_SCALE * shares
    states = np.concatenate([base.state[None], states])
    times = np.linspace(0, period or 0, len(states))
    settled = 0.0
    if base.forcing.varies:
        settled = 0.0 if period else _settling_time(local, one, states[1])
        later = np.append(regimes(local, one.values(0), period or 2 * settled), [] if period else _LATE_TIMES)
        states = np.concatenate([states, np.tile(states[1], (len(later), 1))])
        times = np.append(times, later)
    sets = one.repeat(len(states))
    inspected = inspect(local, sets, times, local.steady(states), endemic=True)
    linears = [linear for seen in inspected for linear in seen.linears]
    # The states are like those of the base, and have its zeros where those are the infected.
    rough = roughness_at(local, sets, times, local.steady(states)) if base.motion is Motion.PROCESS else []
    pulses = len(local.declared.pulses)
    jumps = list(local.jump(sets, times, states, np.ones((len(states), pulses), bool))[1]) if pulses else []
    return replace(
        base,
        linears=[linear for linear in linears if np.isfinite(linear.drift).all() and np.isfinite(linear.noise).all()],
        family=round(np.trace(conserved(local, one, base.state[None], free, period or 0.0)[0])),
        jumps=jumps + [jump for seen in inspected for jump in seen.jumps if np.isfinite(jump).all()],
        settled=settled,
        noisy=any(seen.moves for seen in inspected),
        roughness=next(filter(None, rough[1:]), None),
    )


def _settling_time(local: Local, one: Sets, state: np.ndarray) -> float:
    """When rates that have no period stop changing: at the last pulse or switch, or once they have levelled off."""
    drift = local.drift(one.repeat(len(_LATE_TIMES)), _LATE_TIMES, local.steady(np.tile(state, (len(_LATE_TIMES), 1))))
    changing = (np.abs(drift.value - drift.value[-1]) > _STILL_CHANGING * drift.gross.max(axis=0)).any(axis=1)
    firings = [float(time) for given, _ in local.system.schedules(one.values(0)) for time in given]
    return max([last_switch(local, one.values(0)), *_MARGIN * _LATE_TIMES[changing], *firings])
