"""Interval arithmetic on a graph: bounds on its values over a stretch of time in which nothing switches."""

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.engine.structure.degrees import CURVED, FLAT, LINEAR
from jaxepi.engine.structure.graph import Graph, Known, Operation

_TURNING_AT_ZERO = frozenset({"abs", "square", "integer_pow", "cosh", "pow"})
_CREST = {"sin": 0.25, "cos": 0.0}
"""Where each wave is highest, in turns. It is lowest half a turn later."""


class Enclosure(NamedTuple):
    """Bounds on each entry of an array."""

    low: Array
    high: Array


def enclose(
    graph: Graph, degrees: Mapping[int, int], first: Known, last: Known, wanted: Sequence[int]
) -> list[Enclosure]:
    """Bounds on the `wanted` values between two times, from all values at the `first` and at the `last`."""
    bounds: dict[int, Enclosure] = {}

    def of(number: int) -> Enclosure:
        if degrees[number] == FLAT:
            return Enclosure(first[number], first[number])
        return bounds[number] if degrees[number] == CURVED else _hull([first[number], last[number]])

    for operation in graph.leading_to(wanted):
        if any(degrees[number] == CURVED for number in operation.results):
            operands = [of(number) for number in operation.operands]
            for number, candidates in zip(operation.results, _extremes(operation, operands), strict=True):
                bounds[number] = _hull([first[number], last[number], *candidates])
    return [of(number) for number in wanted]


def _hull(candidates: Iterable[Array]) -> Enclosure:
    candidates = list(candidates)
    return Enclosure(functools.reduce(jnp.fmin, candidates), functools.reduce(jnp.fmax, candidates))


def _extremes(operation: Operation, operands: list[Enclosure]) -> Iterable[Sequence[Array]]:
    """For each result, values among which its extremes lie. A function with no rule here is taken to be monotone."""
    name = operation.name
    if name == "dot_general":
        return [_of_matrix_product(operation, *operands)]
    if name in LINEAR - {"sub"} or len(operands) > 2:
        corners = list(zip(*operands, strict=True))
    else:
        corners = list(
            itertools.product(*(operand[:1] if operand.low is operand.high else operand for operand in operands))
        )
    if name in _TURNING_AT_ZERO:
        nearest = jnp.clip(jnp.zeros_like(operands[0].low), *operands[0])
        corners.append((nearest, *(operand.low for operand in operands[1:])))
    found = [list(at_corners) for at_corners in zip(*(operation.apply(*corner) for corner in corners), strict=True)]
    if name in _CREST:
        low, high = (end / (2 * jnp.pi) - _CREST[name] for end in operands[0])
        found[0].append(jnp.where(jnp.ceil(low) <= high, 1, found[0][0]))
        found[0].append(jnp.where(jnp.ceil(low - 0.5) <= high - 0.5, -1, found[0][0]))
    if name == "div":
        pole = (operands[1].low <= 0) & (operands[1].high >= 0)
        found[0] += [jnp.where(pole, end, found[0][0]) for end in (-jnp.inf, jnp.inf)]
    return found


def _of_matrix_product(operation: Operation, left: Enclosure, right: Enclosure) -> Sequence[Array]:
    """By midpoint and radius: |AB − ab| ≤ (|a| + r)(|b| + s) − |a||b|."""
    middles = [(operand.low + operand.high) / 2 for operand in (left, right)]
    largest = [jnp.maximum(jnp.abs(operand.low), jnp.abs(operand.high)) for operand in (left, right)]
    (centre,) = operation.apply(*middles)
    radius = operation.apply(*largest)[0] - operation.apply(*map(jnp.abs, middles))[0]
    return centre - radius, centre + radius
