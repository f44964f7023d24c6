"""Checks the conditions under which a stochastic scheme has its order.

No scheme here draws Lévy areas. So an order above Euler's needs noises that commute and read no delayed value, and no
compartment that can reach zero. Weak order 2 also needs delays that are whole numbers of steps and cross no jump.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.arrays import count, flatten, unflatten
from jaxepi.engine.schemes import Scheme
from jaxepi.engine.values import Sets, Values
from jaxepi.theory.conservation import sample_states
from jaxepi.theory.local import Local

_ANY_TIME = 0.7
_PAST_OVER_PRESENT = 0.9
"""The conditions are tested at a time that is not round, and with a past that differs from the present."""
_COMMUTING = 1e-9
"""A commutator below this share of its terms is rounding."""
_ON_GRID = 1e-6
"""A delay within this share of a step from a whole number of steps lies on the grid."""
_JUST_BEFORE = 1e-12
"""The history is read this share of a step before t = 0."""
_CONTINUOUS = 1e-9
"""If it is within this share of the start there, it has no jump."""
_TINY = 1e-300
"""Keeps 0 / 0 out of a relative size."""


def order_note(local: Local, sets: Sets, scheme: Scheme, dt: float) -> tuple[float, float, str | None]:
    """The strong and the weak order that a scheme has on this model, and why if they are lower than it states."""
    strong = scheme.strong_order
    weak = scheme.weak_order
    reasons = []
    if strong <= 0.5 and weak <= 1:
        return strong, weak, None
    start = local.start(sets)
    delays = local.lengths(sets).lags[0]
    system = local.equations.stepped.system()
    if system.brownians:
        states = sample_states(local, start, np.ones(local.size, bool), 2)[0]
        points = np.where(local.delay > 0, _PAST_OVER_PRESENT, 1) * local.steady(states)
        commutators, entries_read = local.map(_conditions, sets.repeat(2), _ANY_TIME, points)
        if (commutators > _COMMUTING).any():
            reasons.append("the noises do not commute")
        if (entries_read * (np.append(0, local.delays(sets)[0])[local.delay] > 0)).any():
            reasons.append("the noise reads the past")
    if any(boundary.attainable for boundary in system.boundaries):
        reasons.append("a compartment can reach zero")
    if reasons:
        # What is left are the orders of Euler-Maruyama.
        strong = min(strong, 0.5)
        weak = min(weak, 1)
    off_grid = np.abs(delays / dt - np.round(delays / dt)).max(initial=0) > _ON_GRID
    pulsed = local.declared.pulses or system.shocks
    jumps = len(delays) and (pulsed or not np.allclose(local.past(sets, -_JUST_BEFORE * dt), start, _CONTINUOUS, 0))
    if weak > 1 and (off_grid or jumps):
        weak = 1
        reasons.append("a delay is no multiple of the step" if off_grid else "a delay reads across a jump")
    if (strong, weak) == (scheme.strong_order, scheme.weak_order):
        return strong, weak, None
    return (
        strong,
        weak,
        f"Here {scheme.name} is sure only of strong order {strong:g} and weak order {weak:g}: {' and '.join(reasons)}.",
    )


def _conditions(local: Local, values: Values, t: Array, z: Array) -> tuple[Array, Array]:
    """The relative size of the noises' commutator, and which entries of a point the noise reads."""
    system = local.equations.system()
    # The commutator is bilinear, so it vanishes for two unrelated mixtures of the noises only if it does for all.
    mixtures = np.random.default_rng(0).normal(size=(2, count(system.brownians)))

    def push(which: int, z: Array) -> Array:
        return flatten(system.noise(t, *local.split(z), values, unflatten(mixtures[which], system.brownians)))

    def along(a: int, b: int) -> Array:
        return jax.jvp(functools.partial(push, a), (z,), (jnp.zeros_like(z).at[: local.size].set(push(b, z)),))[1]

    one = along(0, 1)
    other = along(1, 0)
    reads = jax.grad(lambda z: (push(0, z) ** 2).sum())(z) != 0
    return jnp.abs(one - other).max() / (jnp.abs(one).max() + _TINY), reads
