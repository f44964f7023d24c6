"""Evaluates what a run watches, inside its program."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxepi.engine.arrays import Shape, State
from jaxepi.engine.observers.gauges import Gauges
from jaxepi.engine.values import Values
from jaxepi.model.declaration import WATCHED, Declaration
from jaxepi.model.equations import Equations
from jaxepi.model.expressions import Node
from jaxepi.model.formulas import Scope
from jaxepi.simulation.watch import COMPARTMENT, NEW, RATE, RT, TOTAL, TRACED, Pooling, Quantity, Watch
from jaxepi.theory.instantaneous import rt_at


def scope_of(declared: Declaration) -> Scope:
    """The names that a watched expression may use, beside its own."""
    return Scope(declared.readable, declared.parameters, declared.axis, delays=declared.delays)


@dataclass(frozen=True)
class WatchGauges(Gauges):
    """The gauges of a watch, for the stepped system of some equations that keeps the running `totals` of some flows.

    A series with a value in each cell of an axis is saved twice: by cell, and then pooled.
    """

    equations: Equations
    watch: Watch
    totals: tuple[str, ...]

    @property
    def shapes(self) -> tuple[Shape, ...]:
        axis = self.equations.declared.axis.shape
        each = (((),) if quantity.pooling is Pooling.NONE else (axis, ()) for _, quantity in self.watch.shows)
        return tuple(shape for shapes in each for shape in shapes)

    @property
    def reads_past(self) -> bool:
        return self.watch.reads_past

    def shown(self, t: Array, y: State, lagged: State, values: Values, before: State) -> State:
        series: list[Array] = []
        for _, quantity in self.watch.shows:
            value = self._value(quantity, t, y, lagged, values, before)
            series += [value] if quantity.pooling is Pooling.NONE else [value, self._pooled(quantity, value, y)]
        return tuple(series)

    def signals(self, t: Array, y: State, lagged: State, values: Values, which: slice = slice(None)) -> Array:
        return self._numbers(self.watch.signals[which], t, y, lagged, values)

    def finals(self, t: Array, y: State, lagged: State, values: Values) -> Array:
        return self._numbers(self.watch.finals, t, y, lagged, values)

    def _numbers(self, quantities: Iterable[Quantity], t: Array, y: State, lagged: State, values: Values) -> Array:
        return jnp.array(
            [self._pooled(quantity, self._value(quantity, t, y, lagged, values, ()), y) for quantity in quantities],
            float,
        )

    def _value(self, quantity: Quantity, t: Array, y: State, lagged: State, values: Values, before: State) -> Array:
        equations = self.equations
        declared = equations.declared
        size = len(declared.names)

        def special(node: Node) -> Any:
            if node == RT:
                recalled = {recall.key for recall in equations.stepped.delayed.recalls}
                return rt_at(equations, t, y[:size], {key: values[key] for key in values if key not in recalled})
            if node.kind == COMPARTMENT:
                return y[declared.index(node.text)]
            if node.kind in (NEW, TOTAL):
                place = self.totals.index(node.text)
                return y[size + place] - before[place] if node.kind == NEW else y[size + place]
            if node.kind == TRACED:
                return equations.stepped.evaluate((WATCHED, node.text), t, y, lagged, values)
            if node.kind == RATE:
                rate = equations.stepped.evaluate(("rate", node.text), t, y, lagged, values)
                return jnp.broadcast_to(rate, () if declared.flows[node.text].newborn else declared.axis.shape)
            return None

        found = equations.observe(lambda x, p: scope_of(declared).evaluate(quantity.tree, x, p, special), t, y, values)
        value = jnp.broadcast_to(
            jnp.asarray(found, float), () if quantity.pooling is Pooling.NONE else declared.axis.shape
        )
        return -value if quantity.negated else value

    def _pooled(self, quantity: Quantity, value: Array, y: State) -> Array:
        declared = self.equations.declared
        if quantity.pooling is not Pooling.MEAN:
            return value if quantity.pooling is Pooling.NONE else declared.axis.total(value)
        population = functools.reduce(jnp.add, y[: len(declared.names)]).astype(float)
        # A share of nobody is 0 / 0, and has no weight.
        return declared.axis.total(jnp.where(population == 0, 0, population * value)) / declared.axis.total(population)


@functools.lru_cache(maxsize=64)
def gauges_of(equations: Equations, watch: Watch, totals: tuple[str, ...]) -> WatchGauges:
    """One object for each, since its methods key compiled programs too."""
    return WatchGauges(equations, watch, totals)
