"""Running part of a traced function on the host."""

import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.typing import ArrayLike

from jaxepi.engine.structure.graph import Graph, Operation

_ON_HOST: dict[str, np.ufunc] = {
    "neg": np.negative,
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
}
"""Plain numbers need no compiler for these."""


def first_output(traced: ClosedJaxpr, *inputs: Array) -> Array:
    """Runs only what the first output of a closed jaxpr needs."""

    def on_host(operation: Operation, operands: list[ArrayLike]) -> list[ArrayLike] | None:
        plain = operation.name in _ON_HOST and all(isinstance(part, float | np.generic) for part in operands)
        return [_ON_HOST[operation.name](*operands)] if plain else None

    graph = Graph(traced, deep=False)
    return graph.run(inputs, graph.outputs[:1], on_host)[graph.outputs[0]]
