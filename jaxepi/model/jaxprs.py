"""Reading and re-running traced functions."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxepi.model.system import Array

T = TypeVar("T")

_ON_HOST: dict[str, Any] = {"neg": np.negative, "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide}
"""Plain numbers need no compiler for these."""


def fold(traced: Any, inputs: Sequence[T], constant: Callable[[Any], T], apply: Callable[[Any, list[T]], T]) -> list[T]:
    """Carries a label from the inputs of a closed jaxpr to its outputs. An equation's outputs share one label."""
    labels = dict(zip(traced.jaxpr.constvars, map(constant, traced.consts), strict=True))
    labels.update(zip(traced.jaxpr.invars, inputs, strict=True))

    def read(variable: Any) -> T:
        return constant(variable.val) if isinstance(variable, Literal) else labels[variable]

    for equation in traced.jaxpr.eqns:
        labels.update(dict.fromkeys(equation.outvars, apply(equation, [read(v) for v in equation.invars])))
    return [read(variable) for variable in traced.jaxpr.outvars]


def dependence(traced: Any, inputs: Sequence[T]) -> list[frozenset[T]]:
    """For each output, the labels of the inputs that it is computed from."""
    nothing: frozenset[T] = frozenset()
    return fold(traced, [frozenset([i]) for i in inputs], lambda _: nothing, lambda _, parts: nothing.union(*parts))


def run_needed(traced: Any, *inputs: Array) -> list[Array]:
    """Runs only the equations that the outputs need, with square roots that can be differentiated at zero."""
    needed = {variable for variable in traced.jaxpr.outvars if not isinstance(variable, Literal)}
    equations = []
    for equation in reversed(traced.jaxpr.eqns):
        if needed.intersection(equation.outvars):
            equations.append(equation)
            needed.update(variable for variable in equation.invars if not isinstance(variable, Literal))

    known = dict(zip([*traced.jaxpr.constvars, *traced.jaxpr.invars], [*traced.consts, *inputs], strict=True))

    def read(variable: Any) -> Array:
        return variable.val if isinstance(variable, Literal) else known[variable]

    for equation in reversed(equations):
        primitive, operands = equation.primitive, [read(variable) for variable in equation.invars]
        if primitive.name == "sqrt":
            result = sqrt(*operands)
        elif primitive.name in _ON_HOST and all(isinstance(part, float | np.generic) for part in operands):
            result = _ON_HOST[primitive.name](*operands)
        else:
            result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
        known.update(zip(equation.outvars, result if primitive.multiple_results else [result], strict=True))
    return [read(variable) for variable in traced.jaxpr.outvars]


@jax.custom_jvp
def sqrt(x: Array) -> Array:
    """The square root, with the derivative 0 at 0: a path that sits at zero stays there whatever the parameters."""
    return jnp.sqrt(x)


@sqrt.defjvp
def _sqrt_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = sqrt(primals[0])
    return root, tangents[0] * jnp.where(root == 0, 0, 0.5 / jnp.where(root == 0, 1, root))
