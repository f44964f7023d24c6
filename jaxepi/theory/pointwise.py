"""A model's equations and their derivatives at one point, as JAX functions. `Local` compiles and batches them.

The shapes below are those of `Local`'s results. At one point they lack the first axis B.
"""

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.engine.arrays import State, Tree, Vector, count, flatten, unflatten
from jaxepi.engine.drivers.driver import SIZE
from jaxepi.engine.drivers.poisson import PoissonClock
from jaxepi.engine.flows import net
from jaxepi.engine.structure.kinks import one_sided_jvp
from jaxepi.engine.values import Values
from jaxepi.model.equations import Equations


class Drift(NamedTuple, Generic[Vector]):
    """The noise-free equations at B points. A point z holds the n scalars of the state, and then the delayed ones.

    Attributes:
        value: (B, n) The drift.
        jacobian: (B, n, z) Its derivative.
        gross: (B, n) The sum of the sizes of the flows that make it, which is the scale of its rounding error.
        infection: (B, n, z) The part of the derivative that new infections add to their targets, and that flows
            which follow them after a delay move on.
    """

    value: Vector
    jacobian: Vector
    gross: Vector
    infection: Vector


class Noise(NamedTuple, Generic[Vector]):
    """The noise (B, motions, n), its derivative (B, motions, n, z), and the derivative of Itô's drift (B, n, z)."""

    value: Vector
    jacobian: Vector
    drift: Vector


class Shocks(NamedTuple, Generic[Vector]):
    """What the clocks do, at each of M nodes of their sizes. `Local.firings` says which nodes are whose.

    Attributes:
        value: (B, M, n) The change of the state.
        jacobian: (B, M, n, n) Its derivative.
        rates: (B, M) How often each happens in unit time.
    """

    value: Vector
    jacobian: Vector
    rates: Vector


class Lengths(NamedTuple, Generic[Vector]):
    """The delays, as the runs of whole paths meet them.

    Attributes:
        lags: (B, lags) Those that are read from the history.
        spans: (B, delays) How far back most of each delay lies, with a distribution as one delay.
        memory: (B,) The rate of the fastest memory, or 0.
    """

    lags: Vector
    spans: Vector
    memory: Vector


class Start(NamedTuple, Generic[Vector]):
    """What the values alone decide: the state at t = 0 and the history at t, both (B, n), and the delays."""

    state: Vector
    past: Vector
    delays: Vector
    lengths: Lengths[Vector]


class Pointwise:
    """The equations of one model, for one set of values at one point. Derivatives are taken in forward mode."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.declared = equations.declared
        self.system = equations.system(noise=False)
        self.size = self.system.size

    @property
    def _clocks(self) -> list[PoissonClock]:
        return [driver for driver in self.equations.system().chances if isinstance(driver, PoissonClock)]

    def split(self, z: Vector) -> tuple[tuple[Vector, ...], tuple[Vector, ...]]:
        """The state and the delayed values in one point."""
        shapes = self.system.shapes
        parts = unflatten(z, shapes + tuple(shapes[read.variable] for read in self.system.reads))
        return parts[: len(shapes)], parts[len(shapes) :]

    def drift_at(self, values: Values, t: Array, z: Array) -> Drift[Array]:
        """The drift without noise, and its derivatives."""
        flows = self.system.flows
        shapes = self.system.shapes

        def parts(y: State, lagged: State) -> tuple[Array, Array, Array]:
            rates = [(flow, flow.rate(t, y, lagged, values)) for flow in flows]
            new = net(((flow.route, rate) for flow, rate in rates if flow.infects), shapes, float, losses=0)
            later = net(((flow.route, rate) for flow, rate in rates if flow.follows), shapes, float)
            gross = net(((flow.route, jnp.abs(rate)) for flow, rate in rates), shapes, float, losses=1)
            value = flatten(self.system.drift(t, y, lagged, values)) + self._diffusion(y, values)
            return value, flatten(new) + flatten(later), lax.stop_gradient(flatten(gross))

        (value, _, gross), (jacobian, infection, _) = self._linearised(parts, *self.split(z))
        return Drift(value, jacobian, jnp.maximum(jnp.abs(gross), jnp.abs(value)), infection)

    def _linearised(self, function: Callable[[State, State], Tree], y: State, lagged: State) -> tuple[Tree, Tree]:
        """A function's value, and its derivative along a last axis. At a kink it is the one into the feasible side."""
        jvp: Callable[..., tuple[Tree, Tree]] = one_sided_jvp if self.system.kinked else jax.jvp
        shapes = tuple(part.shape for part in (*y, *lagged))

        def along(direction: Array) -> tuple[Tree, Tree]:
            parts = unflatten(direction, shapes)
            return jvp(function, (y, lagged), (parts[: len(y)], parts[len(y) :]))

        return jax.vmap(along, out_axes=(None, -1))(jnp.eye(count(shapes)))

    def rates(self, values: Values, t: Array, y: State, lagged: State) -> Array:
        """Inside a program: (flows, cells) the rate of each flow."""
        each = (flow.rate(t, y, lagged, values) for flow in self.system.flows)
        return jnp.stack([jnp.broadcast_to(rate, self.declared.axis.shape).ravel() for rate in each])

    def slopes_of_flows_at(self, values: Values, t: Array, z: Array) -> Array:
        """(flows, cells, z) The derivative of each flow's rate."""
        return self._linearised(functools.partial(self.rates, values, t), *self.split(z))[1]

    def reaction_at(self, values: Values, t: Array, z: Array) -> Array:
        """The drift without diffusion."""
        return flatten(self.system.drift(t, *self.split(z), values))

    def change_at(self, values: Values, t: Array, z: Array) -> tuple[Array, Array]:
        """The `value` and `gross` of the drift. The compiler drops the derivatives."""
        return self.drift_at(values, t, z)[::2]

    def _diffusion(self, y: State, values: Values) -> Array | float:
        """The engine takes diffusion apart from the drift, and the theory needs their sum."""
        axis = self.declared.axis
        p = self.declared.parameter_view(values)
        if not axis.diffuses:
            return 0.0
        return flatten(tuple(axis.diffusion(name, part, p) for name, part in zip(self.declared.names, y, strict=True)))

    def _amplitudes(self, values: Values, t: Array, y: State, lagged: State) -> Array:
        system = self.equations.system()

        def column(unit: Array) -> Array:
            return flatten(system.noise(t, y, lagged, values, unflatten(unit, system.brownians)))

        motions = count(system.brownians)
        return jax.vmap(column)(jnp.eye(motions)) if motions else jnp.zeros((0, self.size))

    def amplitudes_at(self, values: Values, t: Array, z: Array) -> Array:
        """(motions, n) The noise that each Brownian motion makes."""
        return self._amplitudes(values, t, *self.split(z))

    def noise_at(self, values: Values, t: Array, z: Array) -> Noise[Array]:
        """The same, with its derivatives."""

        def parts(y: State, lagged: State) -> tuple[Array, Array]:
            drift = flatten(self.equations.system().drift(t, y, lagged, values)) + self._diffusion(y, values)
            return self._amplitudes(values, t, y, lagged), drift

        (value, _), (jacobian, drift) = self._linearised(parts, *self.split(z))
        return Noise(value, jacobian, drift)

    def jump_at(self, values: Values, t: Array, x: Array, fires: Array) -> tuple[Array, Array]:
        """The change that the pulses marked in `fires` make, and its derivative."""

        def change(y: State, _: State) -> Array:
            return flatten(self.system.jump(t, y, values, fires))

        return self._linearised(change, unflatten(x, self.system.shapes), ())

    def shocks_at(self, values: Values, t: Array, x: Array) -> Shocks[Array]:
        """The random pulses, at the nodes of a quadrature rule over their sizes."""

        def of_clock(clock: PoissonClock) -> Shocks[Array]:
            def at_size(size: Array) -> tuple[Array, Array]:
                def change(y: State, _: State) -> Array:
                    return flatten(self.equations.system().shocks[clock.name](t, y, {**values, SIZE: size}))

                return self._linearised(change, unflatten(x, self.system.shapes), ())

            sizes, shares = clock.nodes(values)
            return Shocks(*jax.vmap(at_size)(sizes), clock.rate(values) * shares)

        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *map(of_clock, self._clocks))

    def start_at(self, values: Values, t: Array) -> Start[Array]:
        """The start, the history at t, and the delays."""
        system = self.system
        stepped = self.equations.stepped.delayed
        lengths = Lengths(
            lags=jnp.array([lag for delay in stepped.delays for lag in delay.lags(values)], float),
            spans=jnp.array([delay.span(values) for delay in system.delays], float),
            memory=jnp.array([memory.rate(values) for memory in stepped.memories], float).max(initial=0),
        )
        lags = jnp.array(system.lags(values), float)
        return Start(flatten(system.initial(values)), flatten(system.past(t, values)), lags, lengths)
