"""Derivatives at kinks in the state, and at the foot of a power."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.engine.arrays import State, Tree, power, sqrt
from jaxepi.engine.structure.degrees import FLAT, degrees
from jaxepi.engine.structure.graph import KINKS, ORDERINGS, Graph, Operation

_DECISIONS = ORDERINGS | {"eq", "ne", "sign"}
_POWERS: dict[str, Callable[..., Array]] = {"sqrt": sqrt, "pow": power}
_NUDGE = {"float64": 1e-100, "float32": 1e-15}
"""Stands for a compartment just above zero. The product of two is still above zero."""


def kinks_of(graph: Graph, state: Collection[int]) -> list[Operation]:
    """The operations at which a function of the `state` inputs may have no derivative."""
    varies = degrees(graph, state)
    return [
        operation
        for operation in graph.leading_to(graph.outputs)
        if (operation.name in _DECISIONS | KINKS or operation.name in _POWERS)
        and any(varies[number] != FLAT for number in operation.operands)
    ]


def has_powers(kinks: Sequence[Operation]) -> bool:
    """Whether any of these is a root or a power that need not be whole."""
    return any(operation.name in _POWERS for operation in kinks)


def with_level_powers(function: Callable[[], Array]) -> Array:
    """The function's value, where x^a has the derivative 0 at x = 0.

    A compartment that is still empty does not move with the parameters, and ∞ · 0 would make every derivative NaN.
    """

    def rule(operation: Operation, operands: list[Any]) -> list[Array] | None:
        return [_POWERS[operation.name](*operands)] if operation.name in _POWERS else None

    graph = Graph.of(function)
    return graph.run([], graph.outputs, rule)[graph.outputs[0]]


def one_sided(function: Callable[[State, State], Tree], y: State, lagged: State) -> Callable[[State, State], Tree]:
    """The smooth piece of a function of `(y, lagged)` that holds when each empty compartment gains a little.

    Its derivative at this state is the one into the feasible side: 1 for max(I, 0) at I = 0, where JAX gives ½.
    """
    traced, result = jax.make_jaxpr(function, return_shape=True)(y, lagged)
    graph = Graph(traced)
    kinks = [kink for kink in kinks_of(graph, graph.inputs) if kink.name not in _POWERS]
    # A group or a cell in which nobody lives cannot be perturbed.
    inhabited = sum(jnp.abs(part) for part in y if part.shape == y[0].shape) > 0 if y[0].ndim else True
    nudged = [_nudged(lax.stop_gradient(part), inhabited) for part in (*y, *lagged)]
    there = graph.run(nudged, [number for kink in kinks for number in kink.results])
    chosen = {kink.results[0] for kink in kinks}

    def rule(operation: Operation, operands: list[Any]) -> list[Array] | None:
        if operation.name in _POWERS:
            return [_POWERS[operation.name](*operands)]
        if operation.results[0] not in chosen:
            return None
        result = there[operation.results[0]]
        if operation.name in _DECISIONS:
            return [result]
        if operation.name == "abs":
            return [jnp.where(there[operation.operands[0]] >= 0, operands[0], -operands[0])]
        # min, max and clamp pass on one of their operands.
        passed = operands[-1]
        for number, operand in zip(operation.operands[-2::-1], operands[-2::-1], strict=True):
            passed = jnp.where(there[number] == result, operand, passed)
        return [passed.astype(result.dtype)]

    def piece(y: State, lagged: State) -> Tree:
        known = graph.run([*y, *lagged], graph.outputs, rule)
        return jax.tree.unflatten(jax.tree.structure(result), [jnp.asarray(known[n]) for n in graph.outputs])

    return piece


def _nudged(part: Array, inhabited: Array | bool) -> Array:
    empty = (part == 0) & (inhabited if jnp.shape(inhabited) == part.shape else True)
    return jnp.where(empty, _NUDGE[str(part.dtype)], part)


def one_sided_jvp(
    function: Callable[[State, State], Tree], at: tuple[State, State], way: tuple[State, State]
) -> tuple[Tree, Tree]:
    """As `jax.jvp`, with the derivative of `one_sided`. Where that piece is undefined, the function's own stands."""
    value, plain = jax.jvp(function, at, way)
    sided = jax.jvp(one_sided(function, *at), at, way)[1]
    return value, jax.tree.map(lambda one, other: jnp.where(jnp.isfinite(one), one, other), sided, plain)
