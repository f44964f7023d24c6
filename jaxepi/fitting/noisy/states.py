"""The filtered states: what the model's compartments, environments and definitions were, given the data so far."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.arrays import State, across
from jaxepi.engine.values import Values
from jaxepi.fitting.reporting import is_hidden
from jaxepi.model.equations import Equations
from jaxepi.model.parts import Rate
from jaxepi.simulation.request import LEVELS


class States(NamedTuple):
    """Some quantities at each time of the data.

    Attributes:
        names: The quantities. One that differs by group has a name for each, such as `I[young]`.
        mean: (times, quantities)
        sd: (times, quantities)
        quantiles: (levels, times, quantities)
    """

    names: list[str]
    mean: np.ndarray
    sd: np.ndarray
    quantiles: np.ndarray


class Shown:
    """The quantities of a model that the present state decides. Over age or space, each is a total."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        declared = equations.declared
        readers = {name: _reader(name) for name in declared.readable if not is_hidden(name)}
        self._readers = {
            name: reader for name, reader in readers.items() if not equations.beyond_the_state(reader).past
        }

    def at(self, t: Array, y: State, environment: Values, values: Values) -> Array:
        """The (quantities, paths) values at one time."""

        def one_path(y: State, around: Values) -> Array:
            return jnp.concatenate([jnp.ravel(part) for part in self._parts(t, y, {**values, **around}).values()])

        return across(one_path)(y, environment)

    def summarised(self, sample: np.ndarray, values: Values) -> States:
        """From particles with the shape (runs, times, quantities, particles)."""
        declared = self._equations.declared
        blank = tuple(np.zeros(declared.axis.shape) for _ in declared.names)
        shapes = jax.eval_shape(lambda y, values: self._parts(jnp.zeros(()), y, values), blank, values)
        groups = declared.axis.labels.get("group", ())
        names = [
            label
            for name in self._readers
            if name in shapes
            for label in ([f"{name}[{group}]" for group in groups] if shapes[name].ndim else [name])
        ]
        pooled = np.concatenate(list(sample), axis=-1)
        return States(names, pooled.mean(axis=-1), pooled.std(axis=-1), np.quantile(pooled, LEVELS, axis=-1))

    def _parts(self, t: Array, y: State, values: Values) -> dict[str, Array]:
        axis = self._equations.declared.axis
        parts = {}
        for name, reader in self._readers.items():
            value = jnp.asarray(self._equations.observe(reader, t, y, values), y[0].dtype)
            if not value.ndim:
                parts[name] = value
            elif value.shape == axis.shape:
                parts[name] = value if "group" in axis.labels else axis.total(value)
        return parts


def reads_an_environment(equations: Equations, name: str) -> bool:
    """Whether a name is that of an environment, or of a definition that reads one."""
    return equations.beyond_the_state(_reader(name)).environment


def _reader(name: str) -> Rate:
    return lambda x, p: x[name]
