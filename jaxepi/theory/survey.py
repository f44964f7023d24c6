"""Everything that the linear theory says about one set of values."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from jaxepi.engine.values import Sets, Values
from jaxepi.errors import ComputationError
from jaxepi.model.space import Space
from jaxepi.theory.dispersion import admitted, coefficients_of, dispersion, mode_root
from jaxepi.theory.equilibria import DISEASE_FREE, Equilibrium, all_equilibria
from jaxepi.theory.floquet import infection_multiplier, reproduction_number
from jaxepi.theory.forcing import forcing_of
from jaxepi.theory.local import Local, totals_of
from jaxepi.theory.periodic import is_reached, periodic_orbit
from jaxepi.theory.reproduction import broken_conditions, reproduction_numbers
from jaxepi.theory.roots import rightmost_roots
from jaxepi.words import plural

_ROUGH_MULTIPLIER = 1e-6
"""A multiplier whose relative error is above this, and above the tolerance that was asked for, gets a warning."""
_ROOTS_SHOWN = 12
_NOT_REACHED = (
    "Without infection the start does not lead to this disease-free {}, so it does not tell whether the infection can "
    "invade. `stability` measures that along the run."
)


@dataclass(frozen=True)
class Steady:
    """An equilibrium, in the user's names.

    Attributes:
        equilibrium: The equilibrium.
        totals: Each compartment: its total over an axis, or its density if the state is uniform in space.
        roots: The characteristic roots from the right.
        profile: Over an axis, its labels and each compartment along it.
        dispersion: If it is uniform in space, wave numbers and the growth rate of each.
    """

    equilibrium: Equilibrium
    totals: dict[str, float]
    roots: np.ndarray
    profile: tuple[Mapping[str, np.ndarray], np.ndarray] | None = None
    dispersion: tuple[np.ndarray, np.ndarray] | None = None


@dataclass(frozen=True)
class Periodic:
    """The infection-free orbit: its state after a pulse, the infection's log multiplier, and the orbit in time."""

    state: dict[str, float]
    log_multiplier: float
    error: float
    period: float
    times: np.ndarray
    orbit: np.ndarray


@dataclass(frozen=True)
class Survey:
    """R0 and the infection's growth rate, NaN where they do not exist, with the equilibria or the periodic orbit."""

    r0: float
    growth_rate: float
    states: list[Steady]
    periodic: Periodic | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def survey(local: Local, values: Values, rtol: float) -> Survey:
    """The Survey of a model."""
    local.check_size()
    sets = Sets.of(values)
    infected = np.flatnonzero(local.infected)
    forcing = forcing_of(local, sets)
    if forcing.period is not None:
        found = _periodic(local, sets, forcing.period, rtol)
        return replace(found, warnings=(*forcing.notes, *found.warnings))
    warnings = list(forcing.notes)
    if forcing.varies:
        warnings.append(
            "The model changes with time and has no period. This is the theory of its rates at t = 0, with no pulse."
        )
    (points,) = all_equilibria(local, sets)
    notes = dict.fromkeys(
        f"The {p.kind} equilibrium is one of a family. It is the member that the initial state gives, and "
        f"its roots leave out {plural(p.family, 'direction')} along the family."
        for p in points
        if p.family
    )
    if local.equations.structure.can_slide:
        warnings.append(
            "A rate jumps at a threshold in the state. The model may also come to rest on that threshold, and such "
            "states are not listed. `simulate` finds them."
        )
    healthy = next((point for point in points if point.kind == DISEASE_FREE), None)
    r0 = growth = np.nan
    if not points:
        warnings.append("The search from many starts found no equilibrium.")
    elif healthy is None and len(infected):
        warnings.append("The search found no disease-free equilibrium, so there is no R0.")
    elif healthy is not None and healthy.has_slopes(infected):
        (r0,) = reproduction_numbers(local, sets, [healthy])
        growth = rightmost_roots(healthy.linear.block(infected))[0].real
        if not local.declared.new_infections:
            warnings.append("No flow counts as a new infection, so there is no R0. Mark one with new_infection.")
        elif broken := broken_conditions(local, sets, healthy):
            warnings.append(f"R0 may not be the threshold, since its method's conditions fail: {'; '.join(broken)}.")
        if not healthy.reached:
            warnings.append(_NOT_REACHED.format("state"))
    warnings += dict.fromkeys(f"At the {p.kind} equilibrium: {p.roughness.sentence}" for p in points if p.roughness)
    return Survey(r0, growth, [_steady(local, point) for point in points], None, tuple(notes), tuple(warnings))


def _steady(local: Local, point: Equilibrium) -> Steady:
    axis = local.declared.axis
    roots = np.array([] if point.root is None else [point.root])
    if local.cells == 1 and len(roots) and local.equations.remembering is None:
        # The rightmost root is known, and the others only fill a plot. Those of a quadrature rule are mostly its own.
        with contextlib.suppress(ComputationError):
            roots = rightmost_roots(point.linear, point.family, _ROOTS_SHOWN)
    profile = axis.profile(point.state.reshape(-1, *axis.shape)) if local.cells > 1 else None
    return Steady(point, totals_of(local, point.state), roots, profile)


def _periodic(local: Local, sets: Sets, period: float, rtol: float) -> Survey:
    first = periodic_orbit(local, sets, period)
    log, error, orbit = infection_multiplier(first, local.infected, rtol)
    warnings = [f"The multiplier is good only to a relative {error:.1g}."] * (error > max(rtol, _ROUGH_MULTIPLIER))
    r0 = reproduction_number(orbit, local.infected) if local.declared.new_infections else np.nan
    if local.infected.any() and not is_reached(first):
        warnings.append(_NOT_REACHED.format("orbit"))
    orbit = orbit.refined
    states = np.array([list(totals_of(local, x).values()) for x in orbit.states.reshape(-1, local.size)])
    periodic = Periodic(totals_of(local, orbit.states[0, 0]), log, error, period, orbit.pieces.times.ravel(), states.T)
    note = "With pulses or seasons there are no equilibria. R0 is that of the infection-free periodic orbit."
    return Survey(r0, log / period, [], periodic, (note,), tuple(warnings))


def with_waves(found: Survey, local: Local, values: Values) -> Survey:
    """A Survey of one cell of space, with densities for totals, and with the roots of every wave that fits."""
    axis = local.declared.axis
    coefficients = coefficients_of(local, values)
    states = []
    notes = list(found.notes)
    assert isinstance(axis, Space)

    def densities(totals: dict[str, float]) -> dict[str, float]:
        return {name: total / axis.weights.sum() for name, total in totals.items()}

    for state in found.states:
        point = state.equilibrium
        relation = dispersion(point.linear, coefficients)
        waves = [mode_root(point.linear, coefficients, -(k**2)) for k in admitted(axis, relation[0][-1])]
        wave = max(waves, key=lambda z: z.real)
        roots = state.roots
        if not len(roots) or wave.real > roots[0].real + point.accuracy:
            if len(roots) and roots[0].real < 0 < wave.real:
                notes.append(f"Diffusion makes the uniform {point.kind} state unstable (Turing).")
            roots = np.append(wave, roots)
        states.append(Steady(point, densities(state.totals), roots, dispersion=relation))
    if periodic := found.periodic:
        periodic = replace(periodic, state=densities(periodic.state), orbit=periodic.orbit / axis.weights.sum())
    notes.append("States are uniform in space, and are given as densities.")
    return replace(found, states=states, periodic=periodic, notes=tuple(notes))
