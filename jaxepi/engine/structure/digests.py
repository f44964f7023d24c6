"""A digest of what a traced function computes, which is the same in every process.

It is a Merkle hash of the graph of operations. Sums and products are taken as multisets, so the order of their terms
does not count. Nor do names, calls of `jit`, or operations that the result does not need.
"""

import enum
import hashlib
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi.engine.structure.graph import Graph, Operation

_BITS = 40
"""Constants count to this many bits, since the last ones of a computed table depend on the processor."""
_INVERSES = {"sub": "add", "div": "mul"}


class _Value(NamedTuple):
    """The digest of a value. If `joined_by` is "add" or "mul", it has each of its `terms` so many times."""

    digest: str
    joined_by: str = ""
    terms: Mapping[str, int] = {}


def digest_of(*parts: Any) -> str:
    """The digest of some texts, numbers, arrays and digests, in any nesting of sequences and mappings."""
    return hashlib.sha256(repr(_plain(parts)).encode()).hexdigest()[:32]


def function_digest(function: Callable[[dict[str, Any]], Any], inputs: Mapping[str, Any]) -> str:
    """The digest of a function of named arrays. Only the names and the shapes of the `inputs` count."""
    return _traced_digest(jax.make_jaxpr(function)(dict(inputs)), sorted(inputs))


def _traced_digest(traced: Any, names: Sequence[str | int]) -> str:
    graph = Graph(traced, deep=False)

    def of_result(operation: Operation, result: int, operands: list[_Value]) -> _Value:
        kind = graph.types[result]
        name = _INVERSES.get(operation.name, operation.name)
        if name == "convert_element_type" and kind.dtype == np.float64:
            return operands[0]
        if name in ("add", "mul") and graph.is_real(result):
            left, right = operands
            return _joined(name, left, right if name == operation.name else _Value(digest_of(name, right.digest)))
        settings = {
            key: setting for key, setting in operation.params.items() if setting is not None and "sharding" not in key
        }
        digests = [operand.digest for operand in operands]
        digests = sorted(digests) if name in ("min", "max") else digests
        return _Value(digest_of(operation.name, settings, operation.results.index(result), digests))

    inputs = [_Value(digest_of("input", name)) for name in names]
    values = graph.labelled(inputs, lambda constant: _Value(digest_of(constant)), of_result)
    return digest_of([values[output].digest for output in graph.outputs])


def _joined(name: str, *operands: _Value) -> _Value:
    terms: Counter[str] = Counter()
    for operand in operands:
        terms.update(operand.terms if operand.joined_by == name else [operand.digest])
    return _Value(digest_of(name, repr(sorted(terms.items()))), name, terms)


def _plain(part: Any) -> Any:
    """Something whose `repr` holds no address. Of an object that cannot be read, such as a callback, only the type."""
    if isinstance(part, enum.Enum | np.dtype):
        return part.name
    if isinstance(part, str | None):
        return part
    if hasattr(part, "eqns"):
        body: Any = SimpleNamespace(jaxpr=getattr(part, "jaxpr", part), consts=getattr(part, "consts", ()))
        return _traced_digest(body, range(len(body.jaxpr.invars)))
    if isinstance(part, Mapping):
        return sorted((key, _plain(entry)) for key, entry in part.items())
    if isinstance(part, list | tuple):
        return [_plain(entry) for entry in part]
    if isinstance(part, int | float | complex) or hasattr(part, "__array__"):
        return _of_numbers(part)
    return type(part).__name__


def _of_numbers(given: Any) -> tuple[tuple[int, ...], str]:
    is_key = isinstance(given, jax.Array) and jax.dtypes.issubdtype(given.dtype, jax.dtypes.prng_key)
    numbers = np.asarray(jax.random.key_data(given) if is_key else given)
    real = np.stack([numbers.real, numbers.imag]) if np.iscomplexobj(numbers) else numbers.astype(float)
    fraction, exponent = np.frexp(real)
    rounded = np.ldexp(np.round(np.ldexp(fraction, _BITS)), exponent - _BITS)
    return numbers.shape, hashlib.sha256(rounded.astype("<f8").tobytes()).hexdigest()
