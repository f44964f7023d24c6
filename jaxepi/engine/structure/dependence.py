"""Which variables a value depends on, and with what degree, once some inputs are known to be zero.

A value is kept as a product of powers of factors. So β S I / (S + I) has, where I is zero, a slope in I that is free
of S. What does not cancel in this way counts as a dependence: the answer may say too much, and never too little.
"""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxepi.engine.structure.degrees import LINEAR
from jaxepi.engine.structure.graph import Graph, Operation

_ZERO_AT_ZERO = frozenset({"abs", "sqrt", "tanh", "sin", "expm1", "log1p", "sign", "square", "min", "max"})
_UNCHANGED = frozenset({"neg", "convert_element_type", "copy", "broadcast_in_dim", "reshape", "squeeze"})


@dataclass(frozen=True, eq=False)
class Factor:
    """Something that is not taken apart further: the inputs that it reads, and its degree as a polynomial in them."""

    reads: frozenset[Hashable]
    degree: float


@dataclass(frozen=True)
class Form:
    """Zero, or a constant times a product of powers."""

    powers: Mapping[Factor, int] = field(default_factory=dict)
    zero: bool = False

    @staticmethod
    def of(reads: Iterable[Hashable], degree: float) -> "Form":
        """A new factor by itself, or a constant if it reads nothing."""
        reads = frozenset(reads)
        return Form({Factor(reads, degree): 1} if reads else {})

    @property
    def reads(self) -> frozenset[Hashable]:
        """The inputs that it depends on."""
        return frozenset().union(*(factor.reads for factor in self.powers))

    @property
    def degree(self) -> float:
        """Its degree, which is infinite if it is no polynomial."""
        return sum(
            factor.degree * power if power > 0 else math.inf for factor, power in self.powers.items() if factor.degree
        )

    def times(self, other: "Form", power: int = 1) -> "Form":
        """Its product with a power of another."""
        if self.zero or (other.zero and power > 0):
            return ZERO
        powers = Counter(self.powers)
        powers.update({factor: exponent * power for factor, exponent in other.powers.items()})
        return Form({factor: exponent for factor, exponent in powers.items() if exponent})


ZERO = Form(zero=True)
CONSTANT = Form()


def forms(graph: Graph, inputs: Sequence[Form]) -> list[Form]:
    """The Form of each output."""

    def of_constant(value: Any) -> Form:
        return CONSTANT if isinstance(value, jax.core.Tracer) or np.any(value) else ZERO

    def of_result(operation: Operation, result: int, operands: list[Form]) -> Form:
        name = operation.name
        if name in ("mul", "div"):
            return operands[0].times(operands[1], 1 if name == "mul" else -1)
        if name == "integer_pow":
            return CONSTANT.times(operands[0], operation.params["y"])
        if not graph.is_real(result):
            return _function_of(operands)
        if name == "dot_general":
            return _sum_of([operands[0].times(operands[1])], ())
        if name in LINEAR:
            pairs = list(zip(operation.operands, operands, strict=True))
            terms = [(number, form) for number, form in pairs if graph.is_real(number) and not form.zero]
            indices = [form for number, form in pairs if not graph.is_real(number)]
            if name == "convert_element_type" and indices:
                return _function_of(indices)
            in_place = len(terms) == 1 and graph.types[terms[0][0]].shape in ((), graph.types[result].shape)
            if in_place and (name in _UNCHANGED or name in ("add", "add_any", "sub")):
                return terms[0][1]
            return _sum_of([form for _, form in terms], indices)
        return ZERO if name in _ZERO_AT_ZERO and all(form.zero for form in operands) else _function_of(operands)

    found = graph.labelled(inputs, of_constant, of_result)
    return [found[number] for number in graph.outputs]


def _function_of(operands: Sequence[Form]) -> Form:
    degree = math.inf if any(form.degree for form in operands) else 0
    return Form.of(frozenset().union(*(form.reads for form in operands)), degree)


def _sum_of(terms: Sequence[Form], choices: Sequence[Form]) -> Form:
    """A linear function of some terms, in which the `choices` say which entries are taken."""
    if all(form.zero for form in terms):
        return ZERO
    parts = [*terms, _function_of(choices)]
    return Form.of(frozenset().union(*(form.reads for form in parts)), max(form.degree for form in parts))
