"""Reads the expressions of `--show` and `--outcome`, and refuses those that have no meaning."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.arrays import State
from jaxepi.engine.drivers.environment import key_of
from jaxepi.engine.structure.graph import ORDERINGS, Graph, Operation
from jaxepi.errors import InputError, choose, located
from jaxepi.model import arithmetic
from jaxepi.model.expressions import Node
from jaxepi.model.formulas import tree_of
from jaxepi.model.model import Model, equations_of, watching
from jaxepi.model.parts import Rate
from jaxepi.model.tracing import blamed, check_shape
from jaxepi.simulation.gauges import scope_of
from jaxepi.simulation.watch import (
    COMPARTMENT,
    FINAL,
    FLOW_CALLS,
    NEW,
    PEAK,
    PEAK_TIME,
    R0,
    RATE,
    RT,
    TOTAL,
    TRACED,
    Pooling,
    Quantity,
    Watch,
)
from jaxepi.theory.instantaneous import check_rt

_REDUCERS = "highest", "lowest", "final", "time_of_highest"
_SEEDED = 0.05
"""The first cases may add this share to a population whose size is a parameter."""


def watch_of(model: Model, shows: Mapping[str, str | Rate], outcomes: Mapping[str, str]) -> tuple[Model, Watch]:
    """What to watch, and the model with the delays and the switches that this needs."""
    reader = _Reader(model)
    taken = dict.fromkeys(model.compartments, "a compartment")
    for kind, names in (("series", shows), ("outcome", outcomes)):
        for name in names:
            if name in taken:
                raise InputError(f"{name!r} cannot name a new {kind}: it is already {taken[name]}. Write NAME=EXPR")
            taken[name] = "a series"
    series = []
    for name, given in shows.items():
        with located(f"showing {name!r}"):
            series.append((name, reader.function(name, given) if callable(given) else reader.quantity(tree_of(given))))
    trees = []
    for name, text in outcomes.items():
        with located(f"outcome {name!r}"):
            trees.append((name, reader.outcome(tree_of(text))))
    watch = Watch(
        shows=tuple(series),
        signals=tuple(reader.signals),
        finals=(*reader.signals, *reader.finals),
        outcomes=tuple((name, _shifted(tree, len(reader.signals))) for name, tree in trees),
        flows=tuple(dict.fromkeys(reader.flows)),
        reads_past=reader.reads_past,
        rough=reader.rough,
        remarks=tuple(reader.remarks),
    )
    return watching(model, reader.traced, known=not any(map(callable, shows.values()))), watch


def _shifted(node: Node, places: int) -> Node:
    if node.kind == FINAL:
        return Node(FINAL, str(int(node.text) + places))
    return replace(node, parts=tuple(_shifted(part, places) for part in node.parts))


class _Traits(NamedTuple):
    """What a function of (x, p) reads, and how its values along an axis become one."""

    time: bool
    environment: bool
    state: bool
    past: bool
    pooling: Pooling


class _Reader:
    """Collects what the expressions need."""

    def __init__(self, model: Model) -> None:
        self.equations = equations_of(model)
        self.declared = self.equations.declared
        self.values = model.values
        self.scope = scope_of(self.declared)
        self.signals: list[Quantity] = []
        self.finals: list[Quantity] = []
        self.flows: list[str] = []
        self.traced: dict[str, Rate] = {}
        self.remarks: list[str] = []
        self.reads_past = False
        self.rough = False

    def function(self, name: str, function: Rate) -> Quantity:
        """A series that is given as a function of (x, p)."""
        traits = self._traits(function)
        self.reads_past |= traits.past
        self.traced[key := f"the function {name}"] = function
        return Quantity(Node(TRACED, key), traits.pooling, name)

    def quantity(self, written: Node, searched: bool = False) -> Quantity:
        """An expression at one time. If it is `searched` for its peak, the steps must end at its switches."""
        for node in written.walk():
            if self._is_call(node, _REDUCERS):
                raise InputError(f"{node} is one number for a whole path, and can only be the outer part of an outcome")
        tree = self._marked(written)
        self.scope.check(self._stand_in(tree))
        traits = self._traits(self._function_of(tree))
        if searched and (traits.environment or any(node == RT or node.kind == RATE for node in tree.walk())):
            self.rough = bool(self.declared.environment)
        if tree.kind == "name" and tree.text in self.declared.names:
            return Quantity(Node(COMPARTMENT, tree.text), traits.pooling, str(written))
        return Quantity(self._with_traced_parts(tree, searched), traits.pooling, str(written))

    def outcome(self, written: Node) -> Node:
        """The expression, with the place of a peak or a final value for each part that reads the path."""
        tree = self._reduced(written)
        arithmetic.check(tree, [*self.declared.parameters, R0.text])
        return tree

    def _reduced(self, node: Node) -> Node:
        declared = self.declared
        if self._is_call(node, _REDUCERS):
            if len(node.parts) != 1:
                raise InputError(f"{node.text} takes 1 argument, not {len(node.parts)}")
            return self._reduction(node.text, node.parts[0])
        if self._is_call(node, (TOTAL,)):
            return self._reduction("final", node)
        if node == Node("name", "r0") and "r0" not in self.scope.names:
            if not declared.new_infections:
                raise InputError("r0 needs the infected compartments to be named, and a flow of new infections")
            return R0
        is_number = node.text in declared.parameters and not np.ndim(self.values[node.text])
        of_the_model = node.kind in ("name", "call") and node.text in (
            *self.scope.names,
            *declared.axis.operations,
            "rt",
        )
        if (of_the_model and not is_number and node.text not in arithmetic.FUNCTIONS) or node.groups:
            return self._constant(node)
        if self._is_call(node, FLOW_CALLS):
            return self._constant(node)
        if node.kind == "name":
            arithmetic.check(node, [*self.scope.names, "r0"])
        if node.kind == "call":
            arithmetic.check(
                replace(node, parts=(Node("number", "1"),) * len(node.parts)), declared.parameters, _REDUCERS
            )
        return replace(node, parts=tuple(map(self._reduced, node.parts)))

    def _constant(self, node: Node) -> Node:
        """A part outside `highest` and its like. It may read totals, and nothing else that changes."""
        found = self._reduction("final", node)

        def without_totals(part: Node) -> Node:
            return (
                Node("number", "1")
                if part.kind == TOTAL
                else replace(part, parts=tuple(map(without_totals, part.parts)))
            )

        tree = without_totals(self._marked(node))
        traits = self._traits(self._function_of(tree))
        if traits.time or traits.state or traits.environment or RT in tree.walk():
            raise InputError(
                f"{node} changes along a path. Say which value is meant, as in highest({node}) or final({node})"
            )
        if traits.pooling is Pooling.MEAN:
            raise InputError(f"{node} differs along the axis, and an outcome is one number. Use it inside final(...)")
        return found

    def _reduction(self, reducer: str, operand: Node) -> Node:
        for node in operand.walk():
            if self._is_call(node, (NEW,)):
                flow = ", ".join(map(str, node.parts))
                raise InputError(
                    f"{node} counts from one saved time to the next, and an outcome does not depend on those. Write "
                    f"rate({flow}) for what passes in unit time, or total({flow})"
                )
        quantity = self.quantity(operand, searched=reducer != "final")._replace(negated=reducer == "lowest")
        known = self.finals if reducer == "final" else self.signals
        if quantity not in known:
            known.append(quantity)
        node = Node({"final": FINAL, "time_of_highest": PEAK_TIME}.get(reducer, PEAK), str(known.index(quantity)))
        return Node("operator", "neg", (node,)) if quantity.negated else node

    def _is_call(self, node: Node, names: tuple[str, ...]) -> bool:
        """A model's own definition may have such a name, and is then read with a delay, as in total(t - tau)."""
        reads_past = node.text in self.declared.readable and any(
            Node("name", "t") in part.walk() for part in node.parts
        )
        return node.kind == "call" and node.text in names and not reads_past

    def _marked(self, node: Node) -> Node:
        """The tree, with nodes of their own for rt and for the calls on flows."""
        if self._is_call(node, FLOW_CALLS):
            flow = choose("flow", ", ".join(map(str, node.parts)), self.declared.flows)
            if node.text == RATE:
                self.reads_past |= bool(self.equations.structure.calls["rate", flow])
            else:
                self.flows.append(flow)
            return Node(node.text, flow)
        if node == Node("name", "rt") and "rt" not in self.scope.names:
            check_rt(self.declared)
            pulses = (name for name, pulse in self.declared.pulses.items() if pulse.source in self.declared.infected)
            self.remarks += [
                f"rt is that of the flows. It leaves out what the pulse {name!r} takes." for name in pulses
            ]
            return RT
        if node.kind == "name" and node.text in self.declared.flows and node.text not in self.scope.names:
            raise InputError(f"{node} is a flow. Write rate({node}), total({node}), or in a series new({node})")
        return replace(node, parts=tuple(map(self._marked, node.parts)))

    def _stand_in(self, node: Node) -> Node:
        """The tree, with something of the same shape and degree in the place of each of those nodes."""
        if node == RT or (node.kind in FLOW_CALLS and self.declared.flows[node.text].newborn):
            return Node("number", "1")
        if node.kind in FLOW_CALLS:
            return Node("name", self.declared.names[0])
        return replace(node, parts=tuple(map(self._stand_in, node.parts)))

    def _function_of(self, tree: Node) -> Rate:
        return self.scope.rate(self._stand_in(tree))

    def _with_traced_parts(self, node: Node, searched: bool) -> Node:
        """Hands the model each part whose delays or switches the engine must know."""
        if node == RT or node.kind in (*FLOW_CALLS, "number"):
            return node
        if self._stand_in(node) != node:
            return replace(node, parts=tuple(self._with_traced_parts(part, searched) for part in node.parts))
        traits = self._traits(function := self.scope.rate(node))
        if not (traits.past or (searched and traits.time)):
            return node
        self.reads_past |= traits.past
        self.traced[str(node)] = function
        return Node(TRACED, str(node))

    @functools.cached_property
    def _sizes(self) -> list[str]:
        """The parameters that hold the number of people in each cell, as the N of I / N may."""
        shape = self.declared.axis.shape
        population = np.sum(self.equations.initial(self.values), axis=0) if shape else np.zeros(())
        fitting = (name for name in self.declared.parameters if np.shape(self.values[name]) in ((), shape))
        same = (name for name in fitting if np.allclose(self.values[name], population, rtol=_SEEDED, atol=0))
        # Where each cell holds a share of 1, a rate of 1 would pass for its size.
        return [name for name in same if np.ndim(self.values[name]) or population.min() > 1 + _SEEDED]

    def _traits(self, function: Rate) -> _Traits:
        declared = self.declared
        keys = list(map(key_of, declared.environment))
        sizes = self._sizes

        def value(t: Array, given: list[Array], y: State) -> Array:
            values = self.values | dict(zip([*keys, *sizes], given, strict=True))
            found = self.equations.observe(function, t, y, values)
            check_shape(found, declared.axis.shape)
            return jnp.asarray(found, float)

        given = [*np.zeros(len(keys)), *(self.values[name] for name in sizes)]
        with blamed("its value"):
            graph = Graph.of(value, 0.0, given, (np.zeros(declared.axis.shape),) * len(declared.names))
        kinds = ["time", *["environment"] * len(keys), *["size"] * len(sizes), *["state"] * len(declared.names)]
        (result,) = graph.outputs
        read = graph.sources(kinds)[result]
        degree = graph.labelled([float(kind in ("size", "state")) for kind in kinds], lambda _: 0.0, _degree)[result]
        pooling = Pooling.NONE if not graph.types[result].shape else Pooling.SUM if degree > 0 else Pooling.MEAN
        past = self.equations.beyond_the_state(function).past
        return _Traits("time" in read, "environment" in read, "state" in read, past, pooling)


def _degree(operation: Operation, result: int, operands: list[float]) -> float:
    """The power with which a value grows when every compartment is multiplied. A share has the degree 0."""
    if operation.name in ("mul", "dot_general"):
        return sum(operands)
    if operation.name == "div":
        return operands[0] - operands[1]
    if operation.name == "integer_pow":
        return operands[0] * operation.params["y"]
    return 0.0 if operation.name in ORDERINGS | {"eq", "ne"} else max(operands, default=0.0)
