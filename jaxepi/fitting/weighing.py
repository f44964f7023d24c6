"""Holds many paths against the data, one row at a time."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.arrays import State, across
from jaxepi.engine.observers.particles import Memory
from jaxepi.engine.values import Values
from jaxepi.fitting.observations import Column
from jaxepi.fitting.problem import Problem


class Weighing(NamedTuple):
    """What a particle filter needs to know of a problem. Build it inside the traced function.

    Attributes:
        problem: The problem.
        values: The model's values.
        scales: The likelihood's parameter for each column.
        observed: (times, columns) The data, with NaN where there are none.
    """

    problem: Problem
    values: Values
    scales: Array
    observed: Array

    def first_memory(self, paths: int) -> Memory:
        """For each column, what the history adds to the flows' totals of its first row."""
        data = self.problem.observations
        history = [data.before_start(column, self.values) for column in data.columns]
        return jax.tree.map(lambda part: jnp.repeat(part[..., None], paths, -1), history)

    def weigh(self, row: Array, y: State, environment: Values, memory: Memory) -> tuple[Array, Memory, Array]:
        """At one row: each path's log-density of the data, the new memory, and the (columns, paths) predictions.

        `memory` holds, for each column, the flows' totals at the time from which its next row counts.
        """
        data = self.problem.observations
        t = jnp.asarray(data.times)[row]

        def expected(column: Column, y: State, before: State, around: Values) -> Array:
            return data.expected(column, t, y, before, {**self.values, **around})

        predicted = []
        remembered: Memory = []
        for column, (at, since), before in zip(data.columns, data.rows, memory, strict=True):
            predicted.append(across(functools.partial(expected, column))(y, before, environment))
            restarts = jnp.asarray(np.isin(np.arange(len(data.times)), [since[0], *at]))[row]
            # Before its first row, a column keeps what the history adds to that row.
            is_early = row < at[0]
            pairs = zip(data.totals(y), before, strict=True)
            remembered.append(tuple(jnp.where(restarts, now + is_early * old, old) for now, old in pairs))
        means = jnp.stack(predicted)
        seen = self.observed[row, :, None]
        densities = self.problem.log_densities(jnp.nan_to_num(seen), means, self.scales[:, None])
        return jnp.where(jnp.isnan(seen), 0, densities).sum(axis=0), remembered, means
