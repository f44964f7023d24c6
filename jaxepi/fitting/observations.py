"""What was observed, and what the model says each observation should be."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.arrays import State
from jaxepi.engine.schemes import Scheme
from jaxepi.engine.system import System
from jaxepi.engine.values import Values
from jaxepi.errors import InputError, choose, located
from jaxepi.fitting.months import row_before
from jaxepi.fitting.reporting import flow_of, is_count
from jaxepi.model.equations import Equations
from jaxepi.model.expressions import Node
from jaxepi.model.formulas import Scope, tree_of
from jaxepi.model.individuals import counted
from jaxepi.model.series import Series
from jaxepi.model.views import Parameters, StateView
from jaxepi.words import plural

_FEWEST_TO_LOOK_CUMULATIVE = 10
_SHARE_OF_FALLS = 0.15
_NEAR_THE_TOP = 0.99
"""A column looks cumulative if it has so many rows, falls in at most this share, and ends this near its largest."""


@dataclass(frozen=True, eq=False)
class Column:
    """One observed series. `since` holds, for each row, the time from which `new` counts."""

    name: str
    expression: str
    tree: Node
    series: Series
    since: np.ndarray

    def uses(self, function: str) -> bool:
        """Whether its expression calls `new` or `total`."""
        return any(node.kind == "call" and node.text == function for node in self.tree.walk())


class Observations:
    """The observed columns of a table, on the union of their times. `start` is the date of t = 0, if any."""

    def __init__(
        self, equations: Equations, observed: Mapping[str, tuple[str, Series]], start: datetime | None
    ) -> None:
        declared = equations.declared
        self.equations = equations
        self._scope = Scope(declared.readable, declared.parameters, declared.axis, delays=declared.delays)
        self.columns: list[Column] = []
        flows: list[str] = []
        for name, (expression, series) in observed.items():
            with located(f"observing {name!r}"):
                tree = tree_of(expression)
                times = series.times
                self._scope.check(self._without_flows(tree, flows))
                if equations.beyond_the_state(self._scope.rate(self._without_flows(tree, []))).past:
                    raise InputError("it reads the past. For cases that are reported late, write new(FLOW, DELAY)")
                if times[0] < 0:
                    raise InputError(
                        f"its first row lies at t = {times[0]:g}, before the model starts. Give an earlier --start"
                    )
                column = Column(name, str(expression), tree, series, np.append(row_before(times, start), times[:-1]))
                if column.uses("new") and len(times) < 2:
                    raise InputError("new(...) needs at least two rows, whose spacing the first one covers")
                self.columns.append(column)
        self.flows = tuple(dict.fromkeys(flows))
        starts = [column.since[:1] for column in self.columns if column.uses("new")]
        observed_at = [column.series.times for column in self.columns]
        self.times = np.unique(np.maximum(np.concatenate([*starts, *observed_at]), 0))
        self.observed = np.concatenate([column.series.values for column in self.columns])
        self.known = np.isfinite(self.observed)
        self.owner = np.repeat(np.arange(len(self.columns)), [len(column.since) for column in self.columns])

    def of(self, equations: Equations) -> "Observations":
        """The same data, for a variant of the equations."""
        variant = copy.copy(self)
        variant.equations = equations
        return variant

    def _without_flows(self, node: Node, flows: list[str]) -> Node:
        """The expression with 1 in place of each count of a flow. Those flows are added to `flows`."""
        if is_count(node):
            flows.append(choose("flow", flow_of(node), self.equations.declared.flows))
            return Node("number", "1")
        return Node(node.kind, node.text, tuple(self._without_flows(part, flows) for part in node.parts))

    @property
    def rows(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each column, the places in `times` of its rows, and of the times from which they count."""
        return [(self.times.searchsorted(c.series.times), self.times.searchsorted(c.since)) for c in self.columns]

    @property
    def by_time(self) -> np.ndarray:
        """(times, columns) The data, with NaN where a column has none."""
        table = np.full((len(self.times), len(self.columns)), np.nan)
        for place, (column, (at, _)) in enumerate(zip(self.columns, self.rows, strict=True)):
            table[at, place] = column.series.values
        return table

    def system(self, scheme: Scheme) -> System:
        """The equations with their chances, as a scheme steps them, and with the totals of the observed flows."""
        if scheme.counts is not None:
            return counted(self.equations, self.flows)
        return self.equations.stepped.system(totals=self.flows)

    def totals(self, y: State) -> State:
        """The flows' totals, which follow the compartments in a state."""
        return y[len(self.equations.declared.names) :][: len(self.flows)]

    def expected(self, column: Column, t: Array, y: State, before: State, values: Values) -> Array:
        """A column's expression at one state. `before` holds the flows' totals at `since`."""
        totals = self.totals(y)

        def passed(node: Node) -> Array | None:
            if not is_count(node):
                return None
            place = self.flows.index(flow_of(node))
            return totals[place] - before[place] if node.text == "new" else totals[place]

        def expression(x: StateView, p: Parameters) -> Array:
            return self._scope.evaluate(column.tree, x, p, passed)

        value = jnp.asarray(self.equations.observe(expression, t, y, values), y[0].dtype)
        return self.equations.declared.axis.total(value) if value.ndim else value

    def before_start(self, column: Column, values: Values) -> State:
        """The flows' totals at the time from which the first row counts, if that lies in the history. Else zeros."""
        system = self.equations.system(noise=False, totals=self.flows)
        early = min(0.0, column.since[0])
        if not (early and column.uses("new")):
            return tuple(jnp.zeros(shape) for shape in system.shapes[len(system.shapes) - system.totals :])
        delays = system.lags(values)
        middle = jnp.asarray(early / 2)
        lagged = tuple(system.past(middle - delays[k], values)[v] for k, v in system.reads)
        rates = system.drift(middle, system.past(middle, values), lagged, values)
        return tuple(early * rate for rate in self.totals(rates))

    def remarks(self, counts: bool) -> tuple[list[str], list[str]]:
        """Notes and warnings on the data. Refuses counts below zero."""
        notes = []
        warnings = []
        for column in self.columns:
            known = np.isfinite(column.series.values)
            name = column.name
            times = column.series.times[known]
            values = column.series.values[known]
            if counts and (values < 0).any():
                raise InputError(
                    f"{name} is {values.min():g} at t = {times[values.argmin()]:g}, and a count cannot be "
                    "negative. Use --likelihood gaussian"
                )
            if counts and (values % 1).any():
                warnings.append(f"{name} holds fractions, and the likelihood is one for whole counts.")
            if not known.all():
                notes.append(f"{name} has {plural(int((~known).sum()), 'empty row')}. Such rows count for nothing.")
            if column.uses("new") and column.since[0] < 0 and known[0]:
                notes.append(
                    f"The first row of {name} reaches back before t = 0, where the flows are those of the history."
                )
            falls = np.flatnonzero(np.diff(values) < 0)
            rising = (
                len(values) >= _FEWEST_TO_LOOK_CUMULATIVE
                and len(falls) <= _SHARE_OF_FALLS * len(values)
                and values[-1] >= _NEAR_THE_TOP * values.max()
            )
            if len(falls) and (column.uses("total") or (rising and not column.uses("new"))):
                warnings.append(
                    f"{name} looks cumulative, yet it falls {plural(len(falls), 'time')}, first at t = "
                    f"{times[falls[0] + 1]:g}. It is used as it is."
                )
        return notes, warnings
