"""The schemes. Each takes one step of one path of an Itô equation."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from enum import Enum

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.engine.arrays import State, combine, on_any_path, sqrt, weighted
from jaxepi.engine.boundaries import held_back, moves_of
from jaxepi.engine.flows import Increments
from jaxepi.engine.structure.timing import Stretch, held_within
from jaxepi.engine.system import System, sum_over_brownians
from jaxepi.engine.values import Values

Lag = Callable[[State], State]
"""The delayed values at one stage, given the state there. Only a delay shorter than the step needs that state."""


@dataclass(frozen=True)
class Field:
    """The equations over one step from `t` to `t + h`. A stage is a fraction of the step: 0 or 1, or ½ if dense.

    If the rates switch in time, `between` holds the times within which they are those of this step. If the loop
    `may_branch`, work that no path needs is skipped. On an accelerator a branch would wait for the host.
    """

    system: System
    values: Values
    t: Array
    h: Array
    lags: Mapping[float, Lag]
    between: Stretch | None = None
    may_branch: bool = False

    def time(self, stage: float) -> Array:
        """The time at which a stage reads the rates."""
        return held_within(self.t + stage * self.h, self.between)

    def drift(self, stage: float, y: State) -> State:
        """The drift at a stage."""
        return self.system.drift(self.time(stage), y, self.lags[stage](y), self.values)

    def noise(self, stage: float, y: State, dw: Increments) -> State:
        """The change that the Brownian increments `dw` make at a stage."""
        change = self.system.noise(self.time(stage), y, self.lags[stage](y), self.values, dw)
        return tuple(part.astype(like.dtype) for part, like in zip(change, y, strict=True))

    def sum_over_brownians(self, function: Callable[[Increments], State]) -> State:
        """Σ function(e), over the unit increments e of every scalar Brownian motion."""
        return sum_over_brownians(function, self.system.brownians)


StepFunction = Callable[[Field, State, State], tuple[State, ...]]


class Counts(Enum):
    """How a scheme for whole individuals finds the events of a step."""

    EVENTS = "one by one"
    LEAPS = "all at once"
    MEANS = "as the means of a leap"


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
    step: StepFunction
    strong_order: float
    weak_order: float
    dense: bool = False

    @property
    def counts(self) -> Counts | None:
        """None, unless it is a scheme for whole individuals."""
        return None


@dataclass(frozen=True, kw_only=True)
class _CountingScheme(Scheme):
    """Its `step` is that of the diffusion which it tends to in a large population, and is not run."""

    how: Counts

    @property
    def counts(self) -> Counts:
        return self.how


def _euler(field: Field, y: State, dw: State) -> tuple[State, ...]:
    """Euler-Maruyama: f h + g ΔW."""
    change = weighted((field.h, field.drift(0, y)))
    return (combine(change, (1, field.noise(0, y, dw))) if dw else change,)


def _milstein(field: Field, y: State, dw: State) -> tuple[State, ...]:
    """Euler-Maruyama plus ½ Σ (∂g_j/∂y) g_k (ΔW_j ΔW_k − δ_jk h). The Lévy areas are left out."""

    def along_itself(increment: Increments) -> State:
        return jax.jvp(lambda y: field.noise(0, y, increment), (y,), (field.noise(0, y, increment),))[1]

    (change,) = _euler(field, y, dw)
    if not dw:
        return (change,)
    return (combine(change, (0.5, along_itself(dw)), (-0.5 * field.h, field.sum_over_brownians(along_itself))),)


def _weak2(field: Field, y: State, dw: State) -> tuple[State, ...]:
    """Platen's explicit scheme of weak order 2, without Lévy areas. With no noise it is Heun's method.

    It takes differences across y + f h ± g_r √h in place of derivatives, and so stays finite under square-root noise.
    """
    h = field.h
    slope = field.drift(0, y)
    ahead = combine(y, (h, slope))
    if not dw:
        return (weighted((h / 2, slope), (h / 2, field.drift(1, ahead))),)
    root = sqrt(jnp.maximum(h, 0))
    inverse = jnp.where(root > 0, 1 / jnp.where(root > 0, root, 1), 0)
    push = field.noise(0, y, dw)
    push_ahead = field.noise(1, ahead, dw)

    def correction(unit: Increments) -> State:
        increment = sum(jnp.sum(e * w) for e, w in zip(unit, dw, strict=True))
        iterated = tuple((w * increment - h * e) * inverse for e, w in zip(unit, dw, strict=True))
        column = field.noise(0, y, unit)
        above, below = (
            field.noise(1, combine(ahead, (sign * root, column)), combine(dw, (sign, iterated))) for sign in (1, -1)
        )
        return weighted((0.25, above), (0.25, below), (-0.5, push_ahead))

    drifts = (h / 2, slope), (h / 2, field.drift(1, combine(ahead, (1, push))))
    return (weighted(*drifts, (0.5, push), (0.5, push_ahead), (1, field.sum_over_brownians(correction))),)


def _small_noise(field: Field, y: State, dw: State) -> tuple[State, ...]:
    """Heun's method for the drift, with Euler's term for the noise taken at both ends of the step without noise.

    It is `_weak2` without the terms that need each Brownian motion apart. Its weak error is O(h² + ε⁴ h) for noise of
    size ε, as in the methods for small noise of Milstein and Tretyakov (1997).
    """
    h = field.h
    slope = field.drift(0, y)
    ahead = combine(y, (h, slope))
    push = field.noise(0, y, dw)
    drifts = (h / 2, slope), (h / 2, field.drift(1, combine(ahead, (1, push))))
    return (weighted(*drifts, (0.5, push), (0.5, field.noise(1, ahead, dw))),)


def _by_euler(field: Field, y: State, dw: State) -> tuple[State, State]:
    """Where Euler's step ends without the noise, and with it."""
    ahead = combine(y, (field.h, field.drift(0, y)))
    return ahead, combine(ahead, (1, field.noise(0, y, dw)))


def _overdraws(system: System, y: State, change: State, ahead: State, by_euler: State) -> Array:
    """Whether a step takes too much of any variable that the equations keep positive."""
    overdrawn = jnp.zeros((), bool)
    for boundary in system.boundaries:
        v = boundary.variable
        # A decay that is too fast for the step shows in `ahead`. A scheme of order 2 would turn it into growth.
        least = jnp.minimum(y[v] + change[v], by_euler[v] if boundary.attainable else ahead[v])
        overdrawn |= ((y[v] >= 0) & ~(least >= boundary.floor(y))).any()
    return overdrawn


def _failing_if_overdrawn(step: StepFunction, field: Field, y: State, dw: State) -> tuple[State, ...]:
    """The step of `_kept_positive` wherever that holds nothing back. Elsewhere the path becomes NaN."""
    (change,) = step(field, y, dw)
    overdrawn = _overdraws(field.system, y, change, *_by_euler(field, y, dw))
    return ((jnp.where(overdrawn, jnp.nan, change[0]), *change[1:]),)


def _kept_positive(step: StepFunction, field: Field, y: State, dw: State) -> tuple[State, ...]:
    """Another scheme's step, unless that would overdraw a variable that the equations keep positive.

    Then it is Euler's, with the flows out of that variable held back. Where zero cannot be reached, the chance of this
    falls faster than any power of h, so the scheme keeps its orders. Where it can, a path is absorbed there.
    """
    system = field.system
    (change,) = step(field, y, dw)
    if not system.boundaries:
        return (change,)
    ahead, by_euler = _by_euler(field, y, dw)
    overdrawn = _overdraws(system, y, change, ahead, by_euler)

    def mended() -> State:
        arguments = field.time(0), y, field.lags[0](y), field.values
        moves = list(moves_of(system.flows, system.boundaries, arguments, field.h, dw))
        end = held_back(system.boundaries, moves, y, by_euler)
        return tuple(
            jnp.where(overdrawn, last - first, usual) for first, last, usual in zip(y, end, change, strict=True)
        )

    return (lax.cond(on_any_path(overdrawn), mended, lambda: change) if field.may_branch else mended(),)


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
SMALL_NOISE = Scheme("small_noise", _small_noise, strong_order=0.5, weak_order=1)
RK4 = Scheme("rk4", _rk4, strong_order=4, weak_order=4, dense=True)
POSITIVE_EULER = Scheme("positive_euler", functools.partial(_kept_positive, _euler), strong_order=0.5, weak_order=1)
POSITIVE_WEAK2 = Scheme("positive_weak2", functools.partial(_kept_positive, _weak2), strong_order=1, weak_order=2)
SCHEMES = {scheme.name: scheme for scheme in (EULER, MILSTEIN, WEAK2, RK4, POSITIVE_EULER, POSITIVE_WEAK2)}
TRIALS = {
    POSITIVE_EULER: replace(POSITIVE_EULER, step=functools.partial(_failing_if_overdrawn, _euler)),
    POSITIVE_WEAK2: replace(POSITIVE_WEAK2, step=functools.partial(_failing_if_overdrawn, _weak2)),
}
"""For each positive scheme one that compiles far sooner, and gives the same paths unless some of them fail."""
KEEPING_POSITIVE = *TRIALS, *TRIALS.values()

EXACT = _CountingScheme("exact", _weak2, strong_order=0.5, weak_order=2, how=Counts.EVENTS)
LEAP = _CountingScheme("leap", _euler, strong_order=0.5, weak_order=1, how=Counts.LEAPS)
MEAN_LEAP = _CountingScheme("mean leap", _weak2, strong_order=2, weak_order=2, how=Counts.MEANS)
COUNTING_SCHEMES = {scheme.name: scheme for scheme in (EXACT, LEAP)}
