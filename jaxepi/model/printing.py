"""Writes a model's equations as text, from the same traced functions that the engine runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi.model.declaration import Declaration
from jaxepi.model.jaxprs import fold
from jaxepi.model.model import Model, equations_of
from jaxepi.model.parts import Markov
from jaxepi.model.views import Parameters

_INFIX = {"add": ("+", 2), "sub": ("-", 2), "mul": ("*", 3), "div": ("/", 3), "pow": ("^", 5)}
_INFIX |= {"lt": ("<", 1), "le": ("<=", 1), "gt": (">", 1), "ge": (">=", 1), "eq": ("==", 1), "ne": ("!=", 1)}
_SILENT = ("convert_element_type", "broadcast_in_dim", "copy")
_ATOM = 9


class _Text(NamedTuple):
    text: str
    binding: int = _ATOM

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"


def _constant(value: Any) -> _Text:
    return _Text("[...]") if np.ndim(value) else _Text(f"{float(value):g}", _ATOM if value >= 0 else 2)


def _apply(equation: Any, parts: list[_Text]) -> _Text:
    name = equation.primitive.name
    if name in _INFIX:
        sign, binding = _INFIX[name]
        right = parts[1].within(binding + (name in ("sub", "div")))
        return _Text(f"{parts[0].within(binding + (name == 'pow'))} {sign} {right}", binding)
    if name == "integer_pow":
        return _Text(f"{parts[0].within(6)}^{equation.params['y']}", 5)
    if name == "neg":
        return _Text(f"-{parts[0].within(3)}", 3)
    if name in _SILENT:
        return parts[0]
    name = equation.params.get("name", name).lstrip("_")
    if name.startswith("past "):
        return _Text(f"{name[5:]}(t - {parts[0].within(3)})")
    return _Text(f"{name}({', '.join(part.text for part in parts)})")


class _Symbols:
    """An `x` in which definitions stay names, and the past and the axis's operations stay calls."""

    def __init__(self, declared: Declaration, symbols: dict[str, Any], delay: Any = None) -> None:
        self.__declared, self.__symbols, self.__delay = declared, symbols, delay
        self.t = symbols["t"] if delay is None else symbols["t"] - delay

    def ago(self, delay: Any) -> "_Symbols":
        delay = self.__symbols[delay] if isinstance(delay, str) else delay
        return _Symbols(self.__declared, self.__symbols, delay if self.__delay is None else self.__delay + delay)

    def __getitem__(self, name: str) -> Any:
        if name in self.__declared.axis.operations:
            return _named(name, lambda y: y + 0)
        if self.__delay is None:
            return self.__symbols[name]
        return _named(f"past {name}", lambda _, y: y + 0)(self.__delay, self.__symbols[name])

    __getattr__ = __getitem__


def _named(name: str, function: Callable[..., Any]) -> Any:
    function.__name__ = name
    return jax.jit(function)


def formula(model: Model, function: Callable[[Any, Any], Any]) -> str:
    """A function of (x, p) as an expression."""
    declared = equations_of(model).declared
    blank = dict.fromkeys([*declared.names, *declared.definitions], np.zeros(declared.axis.shape))
    blank |= {
        name: np.zeros((), int if isinstance(own, Markov) else float) for name, own in declared.environment.items()
    }
    known = {
        "size": 0.0,
        **dict.fromkeys(declared.delays, 0.0),
        **blank,
        **model.parameters,
        **declared.axis.coordinates,
        "t": 0.0,
    }

    def traced(*given: Any) -> Any:
        symbols = dict(zip(known, given, strict=True))
        return function(_Symbols(declared, symbols), Parameters(symbols))

    return fold(jax.make_jaxpr(traced)(*known.values()), list(map(_Text, known)), _constant, _apply)[0].text


def balances(model: Model) -> dict[str, str]:
    """For each compartment, its gains and losses by the names of the flows."""
    flows = equations_of(model).declared.flows

    def balance(name: str) -> str:
        signs = {key: {flow.source: "-", flow.target: "+"}.get(name) for key, flow in flows.items()}
        terms = [f"{sign} {key}" for key, sign in signs.items() if sign]
        return " ".join(terms).removeprefix("+ ") or "0"

    return {name: balance(name) for name in model.compartments}
