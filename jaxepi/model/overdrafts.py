"""Refuses a random pulse that can take more than its compartment holds."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.arrays import State
from jaxepi.engine.drivers.driver import SIZE
from jaxepi.engine.drivers.poisson import PoissonClock
from jaxepi.engine.values import Values
from jaxepi.errors import InputError
from jaxepi.model.equations import Equations

_SHARES = np.linspace(0, 1, 33)
"""The quantiles of a size that are tried. The first and the last are the most extreme that are ever drawn."""
_A_FEW = 1e-3
"""A compartment that starts empty is tried with this share of the largest."""
_ROUNDING = 1e-6
"""Sizes are drawn in single precision, so a pulse that takes everything may seem to take this share more."""


def refuse_overdrafts(equations: Equations, values: Values) -> None:
    """Tries every size at the start. What a pulse overdraws only at other states is reported by the run."""
    declared = equations.declared
    if not declared.nonnegative or not declared.shocks:
        return
    start = [np.asarray(part) for part in equations.initial(values)]
    few = _A_FEW * max(np.abs(part).max() for part in start) or 1.0
    y = tuple(np.where(part == 0, few, part) for part in start)
    clocks = equations.chances.clocks
    for clock in dict.fromkeys(clocks.values()):
        sizes, changes = jax.tree.map(np.asarray, _firings(equations, clock, y, dict(values)))
        for name, end in itertools.product(clocks, ("source", "target")):
            compartment = getattr(declared.shocks[name], end)
            if clocks[name] is not clock or compartment is None:
                continue
            held = y[declared.index(compartment)]
            taken = (-changes[declared.index(compartment)] / np.where(held > 0, held, np.inf)).reshape(len(sizes), -1)
            if taken.max() > 1 + _ROUNDING:
                at_size = f"at the size {sizes[taken.max(axis=1).argmax()]:.3g} " if clock.size else ""
                raise InputError(
                    f"pulse {name!r}: its amount can take more than {compartment} holds: {at_size}it takes "
                    f"{taken.max():.3g} times as much. Bound the size or the amount, or set nonnegative = false"
                )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _firings(equations: Equations, clock: PoissonClock, y: State, values: Values) -> tuple[Array, State]:
    sizes = jnp.zeros(1) if clock.size is None else clock.size.quantile(jnp.asarray(_SHARES), values)
    shock = equations.builder.shock(clock, tuple(part.shape for part in y))
    return sizes, jax.vmap(lambda size: shock(jnp.zeros(()), y, {**values, SIZE: size}))(sizes)
