"""A model's equations as a system of whole individuals."""

import functools
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi import cache
from jaxepi.engine.arrays import State
from jaxepi.engine.drivers.driver import SIZE, Driver
from jaxepi.engine.drivers.environment import key_of
from jaxepi.engine.flows import Transition
from jaxepi.engine.individuals.counting import Counting, Transfer
from jaxepi.engine.structure.dependence import CONSTANT, Form, forms
from jaxepi.engine.structure.graph import Graph
from jaxepi.engine.system import System
from jaxepi.engine.values import Values
from jaxepi.model.equations import Equations
from jaxepi.model.systems import route_of


@functools.lru_cache(maxsize=64)
def counted(equations: Equations, totals: tuple[str, ...] = (), at_mean: bool = False) -> System:
    """The Markov jump process in which each flow is a kind of event. Any white noise is left out.

    With `at_mean`, the environments and the random pulses stand at their mean effect.
    """
    equations = equations.stepped
    declared = equations.declared
    by_chance = not (at_mean or declared.at_mean)
    system = equations.system(noise=False, totals=totals)
    whole = equations.system(noise=by_chance, totals=totals)
    flows = system.flows[: len(declared.flows)] if by_chance else system.flows
    flows = tuple(_above_the_ripple(equations, system, flow) for flow in flows) if system.memories else flows
    pulses = {**declared.pulses, **declared.shocks}
    transfers = {name: _transfer(equations, name, len(system.flows) + place) for place, name in enumerate(pulses)}
    shocks = {clock: tuple(map(transfers.__getitem__, names)) for clock, names in declared.clocks.items() if by_chance}
    counting = Counting(tuple(map(transfers.__getitem__, declared.pulses)), shocks)
    draws = (Driver(declared.axis.shape),) * counting.draws(len(flows))
    system = replace(system, flows=flows, drivers=whole.chances + draws, recalls=whole.recalls, counting=counting)
    cache.derive(system, equations, "individuals", totals, at_mean)
    return system


def culprits(equations: Equations) -> list[tuple[str, str | None]]:
    """For each number that a fault may have: what a message calls the flow or pulse, and what it takes from."""
    declared = equations.declared
    titles = [*declared.flow_titles, *(f"pulse {name!r}" for name in (*declared.pulses, *declared.shocks))]
    sources = [flow.source for flow in declared.flows.values()] + [pulse.source for pulse in declared.shocks.values()]
    sources += [pulse.source or pulse.target for pulse in (*declared.pulses.values(), *declared.shocks.values())]
    return list(zip(titles, sources, strict=True))


def _blank_values(equations: Equations) -> Values:
    like = equations.structure.blank_values
    recalled = (recall.key for recall in equations.delayed.recalls)
    return like | dict.fromkeys([*map(key_of, equations.declared.environment), *recalled, SIZE], np.zeros(()))


def _above_the_ripple(equations: Equations, system: System, flow: Transition) -> Transition:
    """A memory's kernel ripples around zero where the true one vanishes, so a rate that reads one is max(rate, 0)."""
    y = tuple(map(np.zeros, system.shapes))
    size = len(system.shown)

    def rate(memories: State, shown: State, values: Values) -> Array:
        return flow.rate(jnp.zeros(()), shown + memories, system.steady_reads(shown), values)

    graph = Graph.of(rate, y[size:], y[:size], _blank_values(equations))
    if not graph.depends_on(graph.inputs[: len(y) - size]):
        return flow
    return replace(flow, rate=lambda *given: jnp.maximum(flow.rate(*given), 0))


def _transfer(equations: Equations, name: str, number: int) -> Transfer:
    declared = equations.declared
    route = route_of(declared, {**declared.pulses, **declared.shocks}[name])

    def amount(t: Array, y: State, values: Values) -> Array:
        return equations.evaluate(("amount", name), t, y, (), values)

    y = (np.zeros(declared.axis.shape),) * len(declared.names)
    graph = Graph.of(lambda y, t, values: amount(t, y, values), y, np.zeros(()), _blank_values(equations))

    def is_proportional(end: int) -> bool:
        """Whether the compartment itself is a factor, and no other factor reads it."""
        factor = Form.of([end], 1)
        (form,) = forms(graph, [factor if place == end else CONSTANT for place in range(len(graph.inputs))])
        return form.powers == factor.powers

    return Transfer(
        route, amount, frozenset(end for end in route.ends if end is not None and is_proportional(end)), number
    )
