"""A model's declared functions as trees: those of a model file as they were typed, and those in Python as traced."""

from collections.abc import Callable, Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.drivers.driver import SIZE
from jaxepi.engine.drivers.environment import key_of
from jaxepi.errors import first_line
from jaxepi.model import arithmetic
from jaxepi.model.delayed import steady_call
from jaxepi.model.expressions import Node
from jaxepi.model.formulas import Formula
from jaxepi.model.model import Model, equations_of
from jaxepi.model.notation import trees
from jaxepi.model.notation.primitives import MOST_ENTRIES, NoFormulaError, Writer, Written, marker
from jaxepi.model.notation.trees import DELAY, LABEL, LIST, PAST, PICK, UNWRITTEN
from jaxepi.model.parts import History, Markov, Rate, Settings
from jaxepi.model.views import Parameters, StateView

_Symbols = Mapping[str, Array]


class Functions:
    """Writes the functions of one model. Each method takes `what` the function is, in case it has no formula.

    Attributes:
        kinds: The shape and the type of every name that a function may read.
        unwritten: For each function without a formula, what continues "since it ...".
    """

    def __init__(self, model: Model) -> None:
        self.declared = declared = equations_of(model).declared
        self.unwritten: dict[str, str] = {}
        known = {"t": 0.0, **model.parameters, **declared.axis.coordinates}
        known |= dict.fromkeys(declared.names, np.zeros(declared.axis.shape))
        known |= {
            name: np.int32(0) if isinstance(given, Markov) else 0.0 for name, given in declared.environment.items()
        }
        known |= {"size": 0.0} if declared.has_sizes else {}
        self.kinds = {
            name: jax.ShapeDtypeStruct(np.shape(value), np.asarray(value).dtype) for name, value in known.items()
        }
        for name, definition in declared.definitions.items():
            if (kind := _kind_of(model, definition)) is not None:
                self.kinds[name] = kind
        self._writer = Writer([str(group) for group in declared.axis.labels.get("group", ())], self.kinds)

    def of_state(self, what: str, function: Rate) -> Node:
        """A function of (x, p)."""
        return self._tree(
            what, function, lambda symbols: function(cast(StateView, _State(self, symbols)), Parameters(symbols))
        )

    def of_time(self, what: str, function: History) -> Node:
        """A number, or a function of (t, p)."""
        if not callable(function):
            return self.of_setting(what, function)
        return self._tree(what, function, lambda symbols: function(symbols["t"], Parameters(symbols)))

    def of_setting(self, what: str, setting: Settings) -> Node:
        """A number, a function of p, or any nesting of lists of them."""
        if isinstance(setting, list | tuple):
            return Node(LIST, "", tuple(self.of_setting(what, part) for part in setting))
        if callable(setting):
            return self._tree(what, setting, lambda symbols: setting(Parameters(symbols)))
        numbers = np.asarray(setting)
        return Node(UNWRITTEN, f"{numbers.size:,} numbers") if numbers.size > MOST_ENTRIES else trees.constant(numbers)

    def typed(self, tree: Node) -> Node:
        """The tree of a model file, with its past values and its groups as the kinds of `trees`."""
        if tree.groups:
            labels = (Node(LABEL, group) for group in dict.fromkeys(tree.groups))
            return Node(PICK, "", (self.typed(tree.parts[0]), *labels))
        if tree.kind == "call" and tree.text in self.declared.readable and tree.text not in arithmetic.FUNCTIONS:
            fixed, distributed = arithmetic.delays_in(tree, self.declared.delays)
            parts = [] if fixed is None else list(trees.terms_of(self.typed(fixed)))
            return Node(PAST, tree.text, (*parts, *(Node(DELAY, name) for name in distributed)))
        if tree.kind == "number":
            return trees.constant(float(tree.text))
        return Node(tree.kind, tree.text, tuple(map(self.typed, tree.parts)))

    def _tree(self, what: str, function: object, traced: Callable[[_Symbols], object]) -> Node:
        if isinstance(function, Formula):
            return self.typed(function.tree)
        try:
            jaxpr, returned = jax.make_jaxpr(traced, return_shape=True)(self.kinds)
            inputs = [Written(trees.name(name), self.kinds[name].shape) for name in sorted(self.kinds)]
            outputs = iter(self._writer.outputs(jaxpr, inputs))
            return _nested(returned, lambda: next(outputs).tree)
        except NoFormulaError as error:
            self.unwritten[what] = str(error)
        except Exception as error:
            # A definition that no flow reads has never been called, and a user's function may raise anything.
            self.unwritten[what] = f"cannot be traced with symbols ({first_line(error)})"
        return Node(UNWRITTEN, what)


def _nested(returned: object, following: Callable[[], Node]) -> Node:
    """The outputs in turn, in the lists that a function returned them in."""
    if isinstance(returned, list | tuple):
        return Node(LIST, "", tuple(_nested(part, following) for part in returned))
    if not isinstance(returned, jax.ShapeDtypeStruct):
        raise NoFormulaError("gives no number")
    return following()


def _kind_of(model: Model, definition: Rate) -> jax.ShapeDtypeStruct | None:
    """The shape and the type of a definition. None if it gives no array, and so can have no symbol."""
    declared = equations_of(model).declared
    values = model.values | dict.fromkeys([*map(key_of, declared.environment), SIZE], 0.0)
    state = tuple(np.zeros(declared.axis.shape) for _ in declared.names)
    try:
        kind = jax.eval_shape(lambda t, y, given: steady_call(declared, definition, t, y, given), 0.0, state, values)
    except Exception:
        return None
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype) if isinstance(kind, jax.ShapeDtypeStruct) else None


class _State:
    """An `x` in which definitions stay names, and the past and the axis's operations leave markers."""

    def __init__(
        self, functions: Functions, symbols: _Symbols, fixed: tuple[Array, ...] = (), drawn: tuple[Node, ...] = ()
    ) -> None:
        self.__functions = functions
        self.__symbols = symbols
        self.__fixed = fixed
        self.__drawn = drawn

    def ago(self, delay: Array | str) -> "_State":
        if isinstance(delay, str):
            return _State(self.__functions, self.__symbols, self.__fixed, (*self.__drawn, Node(DELAY, delay)))
        return _State(self.__functions, self.__symbols, (*self.__fixed, delay), self.__drawn)

    def __getitem__(self, name: str) -> Any:
        declared = self.__functions.declared
        if name in declared.axis.operations:
            return lambda value: self.__along_the_axis(name, value)
        if name not in self.__symbols and name in declared.definitions and not self.__drawn:
            return declared.definitions[name](cast(StateView, self), Parameters(self.__symbols))
        symbol = self.__symbols[name]
        if name == "t" and self.__drawn:
            raise NoFormulaError("reads the mean of the time over a distributed delay")
        if name == "t":
            return symbol - sum(self.__fixed[1:], self.__fixed[0]) if self.__fixed else symbol
        if not (self.__fixed or self.__drawn):
            return symbol
        dtype = float if self.__drawn else symbol.dtype
        return _marked(Node(PAST, name, self.__drawn), symbol.shape, dtype, *self.__fixed)

    def __along_the_axis(self, operation: str, value: Array) -> Array:
        cells = self.__functions.declared.axis.shape
        of_pairs = operation == "sum" and jnp.shape(value) == cells * 2
        if not of_pairs and jnp.shape(value) not in ((), cells):
            raise NoFormulaError(f"sums an array of shape {jnp.shape(value)} over the axis")
        return _marked(trees.call(operation), cells if of_pairs or operation == "contact" else (), float, value)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]


def _marked(like: Node, shape: tuple[int, ...], dtype: jax.typing.DTypeLike, *operands: Array) -> Array:
    result = jax.core.ShapedArray(shape, np.dtype(dtype))
    return marker.bind(*map(jnp.asarray, operands), like=like, result=result)
