"""The schemes. Each takes one step of one path of an Itô equation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jaxepi.model.jaxprs import sqrt
from jaxepi.model.system import Array, State, System, Values, combine, count, sum_over_brownians

Lag = Callable[[State], State]
"""The delayed values at one stage, given the state there. Only a delay shorter than the step needs that state."""


@dataclass(frozen=True)
class Field:
    """The equations over one step from `t` to `t + h`. A stage is a fraction of the step: 0 or 1, or ½ if dense."""

    system: System
    values: Values
    t: Array
    h: Array
    lags: Mapping[float, Lag]

    def drift(self, stage: float, y: State) -> State:
        """The drift at a stage."""
        return self.system.drift(self.t + stage * self.h, y, self.lags[stage](y), self.values)

    def noise(self, stage: float, y: State, dw: State) -> State:
        """The change that the Brownian increments `dw` make at a stage."""
        change = self.system.noise(self.t + stage * self.h, y, self.lags[stage](y), self.values, dw)
        return tuple(part.astype(like.dtype) for part, like in zip(change, y, strict=True))

    def sum_over_brownians(self, function: Callable[[State], State]) -> State:
        """Σ function(e), over the unit increments e of every scalar Brownian motion."""
        return sum_over_brownians(function, self.system.brownians)


@dataclass(frozen=True)
class Scheme:
    """A way to take one step.

    Attributes:
        name: What results call it.
        step: `(field, y, dw) -> (c1, c2, ...)`, where y + c1 θ + c2 θ² + ... is the path at a fraction θ of the step.
        dense: False for a straight line, c1 alone. True for a cubic, (c1, c2, c3), which cannot take noise; the engine
            then splits every step that holds a kink.
        strong_order: The order of the paths, where the noise commutes and holds no delay.
        weak_order: The order of expectations, under the same conditions.
    """

    name: str
    step: Callable[[Field, State, State], tuple[State, ...]]
    strong_order: float
    weak_order: float
    dense: bool = False


def weighted(*terms: tuple[Array, State]) -> State:
    """Σ weight · term."""
    (weight, first), *rest = terms
    return combine(tuple(part * jnp.asarray(weight, part.dtype) for part in first), *rest)


def _euler(field: Field, y: State, dw: State) -> tuple[State, ...]:
    """Euler-Maruyama: f h + g ΔW."""
    change = weighted((field.h, field.drift(0, y)))
    return (combine(change, (1, field.noise(0, y, dw))) if dw else change,)


def _milstein(field: Field, y: State, dw: State) -> tuple[State, ...]:
    """Euler-Maruyama plus ½ Σ (∂g_j/∂y) g_k (ΔW_j ΔW_k − δ_jk h). The Lévy areas are left out."""

    def along_itself(increment: State) -> State:
        return jax.jvp(lambda y: field.noise(0, y, increment), (y,), (field.noise(0, y, increment),))[1]

    (change,) = _euler(field, y, dw)
    if not dw:
        return (change,)
    return (combine(change, (0.5, along_itself(dw)), (-0.5 * field.h, field.sum_over_brownians(along_itself))),)


def _weak2(field: Field, y: State, dw: State) -> tuple[State, ...]:
    """Platen's explicit scheme of weak order 2, without Lévy areas. With no noise it is Heun's method.

    It takes differences across y + f h ± g_r √h in place of derivatives, and so stays finite under square-root noise.
    """
    h, slope = field.h, field.drift(0, y)
    ahead = combine(y, (h, slope))
    if not dw:
        return (weighted((h / 2, slope), (h / 2, field.drift(1, ahead))),)
    root = sqrt(jnp.maximum(h, 0))
    inverse = jnp.where(root > 0, 1 / jnp.where(root > 0, root, 1), 0)
    push, push_ahead = field.noise(0, y, dw), field.noise(1, ahead, dw)

    def correction(unit: State) -> State:
        own = sum(jnp.sum(e * w) for e, w in zip(unit, dw, strict=True))
        iterated = tuple((w * own - h * e) * inverse for e, w in zip(unit, dw, strict=True))
        column = field.noise(0, y, unit)
        above, below = (
            field.noise(1, combine(ahead, (sign * root, column)), combine(dw, (sign, iterated))) for sign in (1, -1)
        )
        return weighted((0.25, above), (0.25, below), (-0.5, push_ahead))

    drifts = (h / 2, slope), (h / 2, field.drift(1, combine(ahead, (1, push))))
    return (weighted(*drifts, (0.5, push), (0.5, push_ahead), (1, field.sum_over_brownians(correction))),)


def _rk4(field: Field, y: State, dw: State) -> tuple[State, ...]:
    """The classical Runge-Kutta method, with the cubic extension that keeps order 4 through delays."""
    h = field.h
    k1 = field.drift(0, y)
    k2 = field.drift(0.5, combine(y, (h / 2, k1)))
    k3 = field.drift(0.5, combine(y, (h / 2, k2)))
    k4 = field.drift(1, combine(y, (h, k3)))
    middle = combine(k2, (1, k3))
    return (
        weighted((h, k1)),
        weighted((-1.5 * h, k1), (h, middle), (-0.5 * h, k4)),
        weighted((2 * h / 3, k1), (-2 * h / 3, middle), (2 * h / 3, k4)),
    )


EULER = Scheme("euler", _euler, strong_order=0.5, weak_order=1)
MILSTEIN = Scheme("milstein", _milstein, strong_order=1, weak_order=1)
WEAK2 = Scheme("weak2", _weak2, strong_order=1, weak_order=2)
RK4 = Scheme("rk4", _rk4, strong_order=4, weak_order=4, dense=True)
SCHEMES = {scheme.name: scheme for scheme in (EULER, MILSTEIN, WEAK2, RK4)}


def stochastic_scheme(system: System) -> Scheme:
    """The scheme that reaches an error in expectations soonest.

    The weak one evaluates the noise twice for each Brownian motion, so with many of them short steps cost less.
    """
    return WEAK2 if count(system.brownians) <= 4 else EULER


def best_scheme(system: System) -> Scheme:
    """The same, or without noise the Runge-Kutta method."""
    return stochastic_scheme(system) if system.brownians else RK4
