"""The linear theory of space: how each wavelength grows, and how fast a front's leading edge moves.

Around a uniform state, a perturbation exp(i k x) obeys the equation of one cell with −k² D added to its drift, where D
holds the diffusion coefficients. Its rightmost root, as a function of k, is the dispersion relation.
"""

from dataclasses import replace

import numpy as np

from jaxepi.engine.values import Sets, Values
from jaxepi.model.model import Model, equations_of, redeclared
from jaxepi.model.space import Space
from jaxepi.theory.linear import Linear
from jaxepi.theory.local import Local, local_of
from jaxepi.theory.roots import rightmost_roots

_LEAST_SAMPLE = 0.1
"""The states that test for uniformity lie between this and 1, clear of zero, where flows vanish."""
_SAME_RATE = 1e-10
"""Rates that agree within this share differ only by rounding."""
_EMPTY_LAND = 1e-3
"""If the median cell holds less than this share of the fullest, the fullest is taken as typical."""
_WAVE_NUMBERS = 101
"""The points of a dispersion relation. They lie closer at long waves."""
_MODES_A_SIDE = 300
_MODES_BEYOND = 50
"""So many modes are listed along each side of the domain. Shorter waves lie densely, and so many are sampled."""
_MOST_MODES = 200
_NO_GROWTH = 1e-9
"""A rate of growth below this share of the fastest rate is a rounded zero."""
_LOG_STEEPNESS = np.linspace(-3, 9, 49)
"""Where the least speed is bracketed, in log z, relative to the z = √(growth / D) of Fisher's equation."""
_STEEPNESS_TOLERANCE = 1e-8
"""In log z. The speed is at a minimum there, so its own error is about the square of this."""


def uniform_model(model: Model) -> Model | None:
    """The model on one cell, starting from its typical state. None unless it is in space and the same everywhere."""
    local = local_of(equations_of(model))
    sets = Sets.of(model.values)
    axis = local.declared.axis
    if not isinstance(axis, Space) or any(np.ndim(value) for value in model.parameters.values()):
        return None
    # A rate is local and the same everywhere if two patches each give what they give alone.
    a, b = np.random.default_rng(0).uniform(_LEAST_SAMPLE, 1, (2, len(model.compartments))).repeat(local.cells, axis=1)
    left = np.arange(local.size) % local.cells < local.cells // 2
    states = local.steady(np.array([a, b, np.where(left, a, b)]))
    alone, other, patched = local.reaction(sets.repeat(3), 0.0, states)
    same = np.repeat(alone[:: local.cells], local.cells)
    if not (
        np.allclose(alone, same, _SAME_RATE, 0) and np.allclose(patched, np.where(left, alone, other), _SAME_RATE, 0)
    ):
        return None
    start = local.start(sets)[0].reshape(-1, local.cells)
    typical = np.median(start, axis=1)
    typical = typical if np.abs(typical).max() > _EMPTY_LAND * np.abs(start).max() else np.abs(start).max(axis=1)
    cell = Space(axis.length, 1, axis.coefficients, axis.boundary)
    return redeclared(model, dict(zip(model.compartments, typical, strict=True)), axis=cell, history={})


def coefficients_of(local: Local, values: Values) -> np.ndarray:
    """The diffusion coefficient of each compartment."""
    axis = local.declared.axis
    p = local.declared.parameter_view(values)
    assert isinstance(axis, Space)
    return np.array([float(axis.coefficient(name, p)) for name in local.declared.names])


def mode_root(linear: Linear, coefficients: np.ndarray, curvature: float) -> complex:
    """The rightmost root for a shape u with u'' = curvature · u: −k² for a wave, and z² for an exponential tail."""
    drift = linear.drift.copy()
    drift[0] += curvature * np.diag(coefficients)
    return complex(rightmost_roots(replace(linear, drift=drift))[0])


def dispersion(linear: Linear, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Wave numbers up to where diffusion outweighs every rate, and the growth rate of each."""
    slowest = coefficients[coefficients > 0].min(initial=np.inf)
    numbers = np.linspace(0, 1, _WAVE_NUMBERS) ** 2 * (2 * np.sqrt(linear.rate / slowest) or 1)
    return numbers, np.array([mode_root(linear, coefficients, -(k**2)).real for k in numbers])


def admitted(axis: Space, largest: float) -> np.ndarray:
    """A selection of the wave numbers above zero and below `largest` that fit in the domain."""
    unit = np.pi * (2 if axis.boundary == "periodic" else 1)
    sides = [unit / side * np.arange(min(_MODES_A_SIDE, int(largest * side / unit)) + 2) for side in axis.length]
    numbers = np.unique(np.sqrt(sum(part**2 for part in np.meshgrid(*sides))))[1:]
    if (covered := min(part[-1] for part in sides)) < largest:
        numbers = np.append(numbers, np.linspace(covered, largest, _MODES_BEYOND))
    return numbers[np.unique(np.linspace(0, len(numbers) - 1, _MOST_MODES).astype(int))]


def wake_root(linear: Linear, coefficients: np.ndarray, speed: float) -> tuple[float, float] | None:
    """The frequency and size of the z with which a front of this speed fades, as exp(z x), into the state behind it.

    It is the root of det(J + speed z + D z²) with the least positive real part. None with delays.
    """
    from scipy.linalg import eigvals

    if len((linear := linear.block(np.arange(linear.size))).delays) > 1:
        return None
    one = np.eye(linear.size)
    zero = np.zeros((linear.size, linear.size))
    roots = eigvals(np.block([[zero, one], [-linear.drift[0], -speed * one]]), np.diag([*np.diag(one), *coefficients]))
    root = min(roots[np.isfinite(roots) & (roots.real > 0)], key=lambda z: z.real, default=None)
    return None if root is None else (abs(root.imag), abs(root))


def linear_speed(linear: Linear, coefficients: np.ndarray) -> tuple[float, float] | None:
    """The linear spreading speed, min over z of growth(z) / z for tails exp(−z x), and that z.

    None if nothing both grows and spreads.
    """
    from scipy.optimize import minimize_scalar

    growth = mode_root(linear, coefficients, 0).real
    if growth <= _NO_GROWTH * linear.rate or not coefficients.any():
        return None

    def speed(log_z: float) -> float:
        return mode_root(linear, coefficients, np.exp(2 * log_z)).real / np.exp(log_z)

    grid = np.log(growth / coefficients.max()) / 2 + _LOG_STEEPNESS
    speeds = np.array([speed(log_z) for log_z in grid])
    if (best := int(speeds.argmin())) == len(grid) - 1:
        return None
    found = minimize_scalar(
        speed, bounds=(grid[max(best - 1, 0)], grid[best + 1]), options={"xatol": _STEEPNESS_TOLERANCE}
    )
    return float(found.fun), float(np.exp(found.x))
