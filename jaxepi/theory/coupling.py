"""What the equations and their linearisation depend on, read from their structure and not from samples.

The traced equations are run on `Form`s in place of numbers. A Form says whether a term is zero, what it reads, and its
degree as a polynomial in the variables.
"""

import functools
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.arrays import State, combine
from jaxepi.engine.drivers.driver import SIZE
from jaxepi.engine.drivers.environment import key_of
from jaxepi.engine.structure.dependence import CONSTANT, ZERO, Form, forms
from jaxepi.engine.structure.graph import Graph
from jaxepi.engine.system import System
from jaxepi.engine.values import Sets, Values
from jaxepi.theory.local import Local

Variables = frozenset[int]


class Terms(NamedTuple):
    """For each variable, the Form of its drift, of its noise, and of its jumps at pulses and firings."""

    drift: list[Form]
    noise: list[Form]
    jump: list[Form]

    def of(self, variables: Iterable[int]) -> list[Form]:
        """All the terms of some variables."""
        return [forms_of_kind[variable] for variable in variables for forms_of_kind in self]


class _Perturbation(NamedTuple):
    """What a Form reads if it depends on the perturbation of this variable."""

    variable: int


def chances_in(terms: Iterable[Form]) -> frozenset[str]:
    """The names of the environments and clocks that some terms read."""
    return frozenset(name for term in terms for name in term.reads if isinstance(name, str))


def variables_in(terms: Iterable[Form]) -> Variables:
    """The variables that some terms read."""
    return frozenset(name for term in terms for name in term.reads if isinstance(name, int))


@dataclass(frozen=True)
class Coupling:
    """The structure of one system. It is the same for all values of the shapes of `like`."""

    system: System
    like: Values = field(compare=False)

    def terms(self, zero: Variables) -> Terms:
        """The equations, where some variables are zero."""
        return _read(self, zero, None)

    def slopes(self, zero: Variables, perturbed: Collection[int]) -> Terms:
        """Their linearisation there, where only some variables are perturbed."""
        return _read(self, zero, frozenset(perturbed))

    def staying_zero(self, candidates: Variables, known: Variables) -> Variables:
        """The variables that are `known` to stay at zero, and those of the candidates that nothing then moves."""
        zero = candidates | known
        while moved := {v for v in zero - known if not all(term.zero for term in self.terms(zero).of([v]))}:
            zero -= moved
        return zero

    def links(self, zero: Variables) -> np.ndarray:
        """links[i, j] says whether a perturbation of the variable j can act on the variable i."""
        every = range(len(self.system.shapes))
        slopes = self.slopes(zero, every)
        return np.array([[any(_Perturbation(j) in t.reads for t in slopes.of([i])) for j in every] for i in every])

    def ancestors(self, zero: Variables, variables: Variables) -> Variables:
        """Some variables, and all that their equations read, directly or not."""
        while more := variables_in(self.terms(zero).of(variables)) - variables:
            variables |= more
        return variables


def coupling_of(local: Local, sets: Sets, noise: bool = True) -> Coupling:
    """The Coupling of a model."""
    values = sets.values(0)
    return Coupling(local.equations.system(noise=noise), {name: values[name] for name in local.declared.parameters})


def infected_variables(local: Local) -> Variables:
    """The infected compartments, by their places."""
    return frozenset(map(local.declared.index, local.declared.infected))


def is_affine_without_infection(local: Local, sets: Sets) -> bool:
    """Whether the uninfected follow a linear equation, so that no two starts lead to different attractors."""
    infected = infected_variables(local)
    others = set(range(len(local.declared.names))) - infected
    return all(term.degree <= 1 for term in coupling_of(local, sets, noise=False).terms(infected).of(others))


@functools.lru_cache(maxsize=1024)
def _read(coupling: Coupling, zero: Variables, perturbed: Variables | None) -> Terms:
    """The Forms of the equations, or with some variables `perturbed`, of their linearisation."""
    system = coupling.system
    size = len(system.shapes)
    variables = [*range(size), *(read.variable for read in system.reads)]
    inputs = [ZERO if v in zero else Form.of([v], 1) for v in variables]
    if perturbed is not None:
        inputs += [Form.of([_Perturbation(v)], 0) if v in perturbed else ZERO for v in variables]
    graph = _graph(coupling, linearised=perturbed is not None)
    chances = [Form.of([driver.name], 0) for driver in system.chances]
    found = forms(graph, inputs + chances + [CONSTANT] * (len(graph.inputs) - len(inputs) - len(chances)))
    return Terms(found[:size], found[size : 2 * size], found[2 * size :])


@functools.lru_cache(maxsize=128)
def _graph(coupling: Coupling, linearised: bool) -> Graph:
    system = coupling.system

    def equations(
        points: list[tuple[State, State]], drawn: list[Array], t: Array, values: Values, dw: State, fires: Array
    ) -> list[State]:
        """The number that is `drawn` for a clock stands both for whether it fires and for its size."""
        by_name = {driver.name: draw for driver, draw in zip(system.chances, drawn, strict=True)}
        values = {**values, **{key_of(name): draw for name, draw in by_name.items() if name not in system.shocks}}

        def terms(y: State, lagged: State) -> list[State]:
            shocks = (
                (by_name[name], shock(t, y, {**values, SIZE: by_name[name]})) for name, shock in system.shocks.items()
            )
            jump = combine(system.jump(t, y, values, fires), *shocks)
            return [system.drift(t, y, lagged, values), system.noise(t, y, lagged, values, dw), jump]

        return jax.jvp(terms, points[0], points[1])[1] if linearised else terms(*points[0])

    y = tuple(map(np.zeros, system.shapes))
    point = y, system.steady_reads(y)
    fires = jax.ShapeDtypeStruct((len(system.schedules(coupling.like)),), jnp.bool_)
    dw = tuple(map(np.zeros, system.brownians))
    return Graph.of(
        equations,
        [point] * (1 + linearised),
        list(np.zeros(len(system.chances))),
        np.zeros(()),
        coupling.like,
        dw,
        fires,
    )
