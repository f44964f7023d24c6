"""Rt: how many cases one case would cause if everything stayed as it is at one instant.

It is ρ(F V⁻¹), as R0 is, with F and V made of the rates for each infected person. Those are no plain derivatives: that
of β S I / N in I has a term from N, where F is to be β S / N. So denominators are held at their present values, as are
factors that multiply something which vanishes with the infection. The derivative of what is left shares each flow out
among the infected, and is scaled so that the shares add up to the flow. Without infection, Rt is R0.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.engine.arrays import State, flatten, product, unflatten
from jaxepi.engine.flows import Transition, net
from jaxepi.engine.structure.graph import Graph, Operation
from jaxepi.engine.values import Values
from jaxepi.errors import InputError
from jaxepi.model.declaration import Declaration
from jaxepi.model.equations import Equations

_LARGEST = 512
"""The most infected scalars. Each value of Rt takes about ten products of matrices of this size."""
_MOST_SQUARINGS = 40
"""The matrix is raised to a power of at most 2⁴⁰."""
_SETTLED = 1e-10
"""Squaring ends once it moves no entry by more than this share of the largest."""
_SHIFT = 0.1
"""The shift c in `_spectral_radius`, as a share of the largest entry."""
_DISCOUNT = 1e-8
"""Where a fixed period ends an infection, V is singular. As for R0, infections are then discounted, by this share over
the longest delay."""
_FEW = 1e-6
"""The slopes are taken at the infected, and at this share of them, since a flow that is capped has none at the cap."""
_ABOVE_ZERO = 1e-100
"""This is added to the infected and to the shift, so that 0 / 0 takes its limit."""
_ROUNDING = 1e-12
"""The relative error within which a flow counts as linear in the infected."""


def check_rt(declared: Declaration) -> None:
    """Refuses a model for which Rt has no meaning, or is out of reach."""
    if not declared.new_infections:
        raise InputError("rt needs the infected compartments to be named, and a flow of new infections into them")
    if (size := len(declared.infected) * declared.axis.weights.size) > _LARGEST:
        raise InputError(f"rt takes up to {_LARGEST} infected cells, and the model has {size:,}. Use a coarser axis")


@functools.partial(jax.jit, static_argnums=0)
def rt_at(equations: Equations, t: Array, y: State, values: Values) -> Array:
    """Inside a program: Rt for one path whose compartments are y."""
    t, y, values = jax.tree.map(lambda part: jnp.asarray(part, float), (t, y, dict(values)))
    declared = equations.declared
    axis = declared.axis
    system = equations.system(noise=False)
    infected_places = [declared.index(name) for name in declared.infected]
    shapes = (axis.shape,) * len(infected_places)
    flows = [flow for flow in system.flows if set(flow.route.ends) & set(infected_places)]
    lags = jnp.array(system.lags(values), float)
    discount = _DISCOUNT / jnp.where(lags.any(), lags.max(initial=0), 1) if equations.following else 0.0

    def point(infected: Array) -> State:
        """The state and then its delayed values, from a row of the infected for the present and one for each lag."""
        rows_of = dict(zip(infected_places, unflatten(infected, shapes), strict=True))
        past = (rows_of[v][1 + k] if v in rows_of else y[v] for k, v in system.reads)
        return (*(rows_of[v][0] if v in rows_of else part for v, part in enumerate(y)), *past)

    def rates(*z: Array) -> State:
        return tuple(flow.rate(t, z[: len(y)], z[len(y) :], values) for flow in flows)

    now = jnp.maximum(flatten(tuple(y[v] for v in infected_places)), 0) + _ABOVE_ZERO
    always = jnp.tile(now, (1 + len(lags), 1))
    discounts = jnp.exp(-discount * jnp.append(0, lags))[:, None]
    held = _with_factors_held(rates, (*y, *system.steady_reads(y)), point(0 * always))
    shares = _shares(lambda infected: held(point(infected)), always)

    def columns(direction: Array) -> tuple[Array, Array]:
        """F and V applied to a direction in the space of the infected."""
        moves = list(zip(flows, shares(discounts * direction), strict=True))

        def gains(chosen: Callable[[Transition], bool], losses: int = -1) -> State:
            found = net(((flow.route, rate) for flow, rate in moves if chosen(flow)), system.shapes, float, losses)
            return tuple(found[v] for v in infected_places)

        new = flatten(gains(lambda flow: flow.infects, losses=0)) + flatten(gains(lambda flow: flow.follows))
        p = declared.parameter_view(values)
        each = zip(declared.infected, unflatten(direction, shapes), gains(lambda _: True), strict=True)
        whole = flatten(tuple(axis.transport(part, gain) + axis.diffusion(name, part, p) for name, part, gain in each))
        return new, new - whole + discount * direction

    new, transfers = jax.vmap(columns, out_axes=1)(jnp.eye(len(now)))
    if len(now) == 1:
        return jnp.abs(new / transfers)[0, 0]
    # Only the rows of F that are not zero bear on the radius, so the matrix is cut down to those.
    entered = {end for flow in flows if flow.infects or flow.follows for end in flow.route.ends}
    rows = np.flatnonzero(np.repeat([v in entered for v in infected_places], axis.weights.size))
    return _spectral_radius(product(new[rows], jnp.linalg.solve(transfers, np.eye(len(now))[:, rows])))


def _with_factors_held(function: Callable[..., State], present: State, healthy: State) -> Callable[[State], State]:
    """The function with some factors frozen at their `present` values, so that they have no derivative.

    Frozen are all denominators, and each factor that multiplies something which is zero in the `healthy` state.
    """
    graph = Graph.of(function, *present)
    now, without = (graph.run(inputs, graph.outputs) for inputs in (present, healthy))
    varying = graph.downstream(graph.inputs)

    def rule(operation: Operation, operands: list[Any]) -> Sequence[Any] | None:
        numbers = operation.operands
        if operation.name == "div":
            return operation.apply(operands[0], now[numbers[1]])
        if operation.name in ("mul", "dot_general") and varying.issuperset(numbers):
            left, right = (jnp.all(without[number] == 0) for number in numbers)
            each = zip((right & ~left, left & ~right), numbers, operands, strict=True)
            return operation.apply(*(jnp.where(holds, now[number], operand) for holds, number, operand in each))
        return None

    def held(inputs: State) -> State:
        known = graph.run(inputs, graph.outputs, rule)
        return tuple(jnp.asarray(known[number], float) for number in graph.outputs)

    return held


def _shares(rates: Callable[[Array], State], now: Array) -> Callable[[Array], State]:
    """The linear map from the infected to the rates which gives, at `now`, what the infected add to each."""
    whole, slope = jax.linearize(rates, now)
    first_slope = jax.linearize(rates, _FEW * now)[1]

    def mean_slope(direction: Array) -> State:
        return tuple((one + other) / 2 for one, other in zip(slope(direction), first_slope(direction), strict=True))

    def scale(rate: Array, without: Array, linear: Array) -> Array:
        added = rate - without
        # Next to no infected add less than the rounding of a rate such as 1 − exp(−I).
        adds_up = (jnp.abs(added - linear) <= _ROUNDING * jnp.abs(rate)) | (now.max() < _ROUNDING)
        return jnp.where(adds_up, 1, added / linear)

    scales = list(map(scale, whole, rates(0 * now), mean_slope(now)))
    return lambda direction: tuple(map(jnp.multiply, scales, mean_slope(direction)))


class _Squaring(NamedTuple):
    count_so_far: Array
    power: Array
    change: Array


def _spectral_radius(matrix: Array) -> Array:
    """Perron's root of K, as tr(K P) / tr(P), where P is the limit of the powers of K + c I, scaled.

    Repeated squaring runs on any device. The shift c makes the powers of a cycle settle, as from host to vector and
    back. With P held, the formula has the root's own derivative.
    """
    if len(matrix) == 1:
        return jnp.abs(matrix[0, 0])

    def scaled(power: Array) -> Array:
        return power / jnp.abs(power).max()

    def squared(carry: _Squaring) -> _Squaring:
        square = scaled(product(carry.power, carry.power))
        return _Squaring(carry.count_so_far + 1, square, jnp.abs(square - carry.power).max())

    def unsettled(carry: _Squaring) -> Array:
        return (carry.count_so_far < _MOST_SQUARINGS) & (carry.change > _SETTLED)

    held = lax.stop_gradient(matrix)
    start = scaled(held + (_SHIFT * jnp.abs(held).max() + _ABOVE_ZERO) * jnp.eye(len(held)))
    limit = lax.while_loop(unsettled, squared, _Squaring(jnp.zeros((), int), start, jnp.ones(()))).power
    return (matrix * limit.T).sum() / jnp.trace(limit)
