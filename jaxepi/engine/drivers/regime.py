"""A Markov chain in continuous time, on the states 0, 1, ..."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxepi.engine.arrays import State, Vector
from jaxepi.engine.drivers.driver import Outcome
from jaxepi.engine.drivers.environment import Environment
from jaxepi.engine.laws import Nodes
from jaxepi.engine.values import Values

_SQUARINGS = 16
_TAYLOR_TERMS = 4
"""exp(Q h) is a short series at h / 2^16, squared 16 times. That is exact to rounding up to 100 switches a step, and
stays a matrix of probabilities up to 50,000."""
_FEW_STATES = 8
"""Up to this many rows of a table are chosen between, which is faster than looking one up for each path."""


class _Transitions(NamedTuple):
    """Counting round from the row's state: the chance of going at least 1, 2, ... on, and each move's `log_ratio`."""

    at_least: Array
    log_ratios: Array


@dataclass(frozen=True, kw_only=True)
class Regime(Environment):
    """A Markov chain with the generator Q, which moves by its exact transitions P = exp(Q h).

    The tilt is a positive number φ for each state. It turns the transitions P_ij into P_ij φ_j / (P φ)_i, and a path
    is then weighed as if its size were φ times as large (Doob's transform).

    Attributes:
        rates: `values ->` the rate from the row's state to the column's. The diagonal is not read.
        first: The state at t = 0, or None to draw it from the long-run distribution.
    """

    rates: Callable[[Values], Sequence[Sequence[ArrayLike]]]
    first: int | None
    takes_uniforms = True

    def nodes(self, values: Values, points: int) -> Nodes:
        shares = long_run_shares(jnp.asarray(self.rates(values), float), self.first)
        return jnp.arange(len(shares), dtype=float), shares

    def start(self, draw: Callable[[], Array], dt: Array, values: Values) -> State:
        shares = self.nodes(values, 0)[1] if self.first is None else self._matrix(dt / 2, values)[self.first]
        passed = draw() < lax.stop_gradient(_at_least(shares))[:, None]
        return (passed.sum(axis=0).astype(jnp.int32),)

    def prepare(self, h: Array, values: Values) -> _Transitions:
        matrix = self._matrix(h, values)
        tilt = values[self.tilt_key].astype(float) if self.tilt_key in values else jnp.ones(len(matrix))
        expected = (matrix * tilt).sum(axis=1)
        drawn = lax.stop_gradient(matrix * tilt / expected[:, None])
        log_ratios = jnp.broadcast_to(lax.stop_gradient(jnp.log(expected / tilt))[:, None], matrix.shape)
        states = np.arange(len(matrix))
        round_from = states[:, None], (states[:, None] + states) % len(states)
        return _Transitions(_at_least(drawn[round_from]), log_ratios[round_from])

    def advance(self, state: State, z: Array, prepared: _Transitions, values: Values) -> Outcome:
        (old,) = state
        number = len(prepared.log_ratios)
        passed = ((z < _of_state(column, old)).astype(old.dtype) for column in prepared.at_least.T)
        move = sum(passed, jnp.zeros_like(old))
        new = jnp.where(old + move < number, old + move, old + move - number)
        return Outcome((new,), _of_state(prepared.log_ratios.ravel(), old * number + move))

    def _matrix(self, h: Array, values: Values) -> Array:
        """exp(Q h). Its difference from the identity is what is squared, so that small chances keep their digits."""
        short = generator_of(jnp.asarray(self.rates(values), float)) * h / 2**_SQUARINGS
        change = jnp.zeros_like(short)
        for term in range(_TAYLOR_TERMS, 0, -1):
            change = (short + _product(short, change)) / term
        for _ in range(_SQUARINGS):
            change = 2 * change + _product(change, change)
        return jnp.eye(len(change)) + change


def _product(left: Array, right: Array) -> Array:
    """The product of two matrices so small that a call of the library's would cost more than the arithmetic."""
    return (left[:, :, None] * right).sum(axis=1)


def _at_least(chances: Array) -> Array:
    """Along the last axis, the chance of each outcome but the first, or of a later one."""
    later = np.tril(np.ones((chances.shape[-1],) * 2))[:, 1:]
    return (chances[..., None] * later).sum(axis=-2).astype(jnp.float32)


def _of_state(table: Array, states: Array) -> Array:
    if len(table) > _FEW_STATES:
        return table.take(states, mode="clip")
    later = range(1, len(table))
    return functools.reduce(
        lambda rest, k: jnp.where(states == k, table[k], rest), later, jnp.full(states.shape, table[0])
    )


def generator_of(rates: Vector) -> Vector:
    """The rates, with the diagonal that makes each row sum to zero."""
    identity = np.eye(len(rates))
    between = rates * (1 - identity)
    return between - identity * between.sum(axis=1, keepdims=True)


def _reaches(rates: np.ndarray) -> np.ndarray:
    """Whether the row's state is the column's, or can lead to it."""
    return np.linalg.matrix_power((rates > 0) | np.eye(len(rates), dtype=bool), len(rates))


def reachable(rates: np.ndarray, first: int | None) -> np.ndarray:
    """Which states a path can be in, from a first one or else from the stationary distribution."""
    reaches = _reaches(rates)
    return np.asarray((reaches <= reaches.T).all(axis=1)) if first is None else reaches[first]


def has_one_fate(rates: np.ndarray, first: int | None) -> bool:
    """Whether all paths end up among the same states, so that the chain has one long-run distribution."""
    ends = reachable(rates, None) & reachable(rates, first)
    return bool(_reaches(rates)[np.ix_(ends, ends)].all())


def long_run_shares(rates: Vector, first: int | None) -> Vector:
    """The share of a long time that is spent in each state, from a first state or else from any.

    A restart at a rate near rounding makes that the one stationary distribution, even of a chain with absorbing states.
    """
    library = rates.__array_namespace__()
    eps = float(np.finfo(rates.dtype).eps)
    between = rates * (1 - np.eye(len(rates)))
    restart = np.ones(len(rates)) if first is None else eps + (np.arange(len(rates)) == first)
    return _stationary(between / library.where(between.max() > 0, between.max(), 1) + eps * restart)


def _stationary(rates: Vector) -> Vector:
    """The stationary distribution, by the elimination of Grassmann, Taksar and Heyman, which never subtracts."""
    library = rates.__array_namespace__()
    if len(rates) == 1:
        return library.ones(1, dtype=rates.dtype)
    entering = rates[:-1, -1]
    leaving = rates[-1, :-1]
    others = _stationary(rates[:-1, :-1] + entering[:, None] * leaving / leaving.sum())
    shares = library.concat([others * leaving.sum(), (others * entering).sum(keepdims=True)])
    return shares / shares.sum()
