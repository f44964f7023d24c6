"""The mean of a signal over a distributed delay, from a few more differential equations in place of its history.

The signal u passes through a chain of Laguerre filters, whose state j has the transform p / (p + s) · wʲ, with
w = (p − s) / (p + s). A weighted sum of the states then stands for the mean. Its weights are fitted to the delay's own
transform by least squares, with most care for slow signals. That is the linear chain trick for any distribution: a
step costs the same however long the delay is, and the mean is smooth even where the signal jumps.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxepi.engine.arrays import product
from jaxepi.engine.delays.distributions import Density
from jaxepi.engine.values import Values

_FREQUENCIES_A_STATE = 4
"""The least-squares fit has this many frequencies for each weight."""
_SLOWEST = 0.03
"""The fit is made for signals that jump, and in addition for smooth ones down to this multiple of p."""
_NODES_A_PANEL = 10
"""The Gauss-Legendre nodes in each panel of the integral over the history."""
_YOUNGEST = 1e-30
"""A break at the age 0 would have no derivative."""
_FADED_ROOTS = 12
_FADED_MARGIN = 8
"""The responses of n filters have faded to 1e-12 by the age 2 n + `_FADED_ROOTS` ∛n + `_FADED_MARGIN`."""


@dataclass(frozen=True)
class Memory:
    """`order` states for each signal that is read with one delay. They lie along a first axis."""

    name: str
    density: Density
    order: int

    @property
    def key(self) -> str:
        """The key in the values of its `coefficients`, where those are computed before a loop."""
        return f"@memory of {self.name}"

    def rate(self, values: Values) -> Array:
        """The rate p of each filter."""
        return self.density.rate(self.order, values)

    def coefficients(self, values: Values) -> Array:
        """p, and then the weight of each state. A constant signal passes exactly."""
        if self.key in values:
            return values[self.key]
        frequencies, first, fit = map(_fresh, _least_squares(self.order))
        rate = self.rate(values)
        misfit = self.density.transform(rate * frequencies, values) - first
        later = jnp.matmul(fit, jnp.concatenate([misfit.real, misfit.imag]), precision="highest")
        weights = jnp.concatenate([1 - later.sum(keepdims=True), later])
        return jnp.append(rate, jnp.matmul(_fresh(_schwarz_form(self.order).basis), weights, precision="highest"))

    def mean(self, states: Array, values: Values) -> Array:
        """The mean of the signal over the delay."""
        return jnp.tensordot(self.coefficients(values)[1:].astype(states.dtype), states, 1, precision="highest")

    def change(self, states: Array, signal: Array, values: Values) -> Array:
        """The states' derivative."""
        _, couplings, at_rest = _schwarz_form(self.order)
        column = (-1, *[1] * (states.ndim - 1))
        below, diagonal, above = (part.reshape(column).astype(states.dtype) for part in couplings)
        apart = states - at_rest.reshape(column).astype(states.dtype) * signal
        padded = jnp.pad(apart, [(1, 1)] + [(0, 0)] * (states.ndim - 1))
        pull = below * padded[:-2] + diagonal * apart + above * padded[2:]
        return self.coefficients(values)[0].astype(states.dtype) * pull

    def at_rest(self, signal: Array) -> Array:
        """The states under a signal that has always been the same."""
        return jnp.tensordot(_fresh(_schwarz_form(self.order).at_rest), signal, 0)

    def after(self, history: Callable[[Array], Array], switches: Array, values: Values) -> Array:
        """The states at t = 0, from the signal at times before that, which jumps or bends so long ago as `switches`.

        The filter j is (−1)ʲ ∫ exp(−a) L_j(2a) u(−a / p) da. Its response is a wave of even length in √a, so the
        panels of Gauss's rule are even in that. The signal is not asked for beyond the delay's reach.
        """
        rate = self.rate(values)
        longest = self.density.longest(values)
        oldest = 2 * self.order + _FADED_ROOTS * self.order ** (1 / 3) + _FADED_MARGIN
        breaks = jnp.sqrt(jnp.clip(rate * jnp.append(switches, longest) / oldest, _YOUNGEST, 1))
        edges = jnp.sort(jnp.concatenate([jnp.linspace(0, 1, self.order + 1), breaks]))
        nodes, weights = legendre.leggauss(_NODES_A_PANEL)
        roots = (edges[:-1, None] + jnp.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
        ages = oldest * roots**2

        def following(last_two: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
            before, last = last_two
            return (last, ((2 * ages - 2 * j - 1) * last - j * before) / (j + 1)), last

        responses = lax.scan(following, (0 * ages, jnp.exp(-ages)), jnp.arange(self.order, dtype=ages.dtype))[1]
        shares = responses * roots * (jnp.diff(edges)[:, None] * weights).ravel()
        filters = product(_fresh(_schwarz_form(self.order).basis), shares / shares.sum(axis=1, keepdims=True))
        return jnp.tensordot(filters, jax.vmap(history)(-jnp.minimum(ages / rate, longest)), 1, precision="highest")


def _fresh(table: np.ndarray) -> np.ndarray:
    """JAX remembers in which precision it first met an array, and a caller of `pure` may use either."""
    return table.copy()


class _Form(NamedTuple):
    """Rows that mix the filters into the states, the three diagonals of their equation, and their rest under u = 1."""

    basis: np.ndarray
    couplings: tuple[np.ndarray, np.ndarray, np.ndarray]
    at_rest: np.ndarray


@functools.cache
def _schwarz_form(order: int) -> _Form:
    """Each filter reads all that come before it. In the basis of Schwarz's form a state reads only its neighbours."""
    lag = np.subtract.outer(np.arange(order), np.arange(order))
    chain = np.tril(-2 * (-1.0) ** lag, -1) - np.eye(order)
    rows = [(-1.0) ** np.arange(order) / np.sqrt(order)]
    for _ in range(order - 1):
        rows = list(np.linalg.qr(np.column_stack([*rows, chain @ rows[-1]]))[0].T)
    basis = np.array(rows)
    banded = basis @ chain @ basis.T
    couplings = np.append(0, np.diag(banded, -1)), np.diag(banded), np.append(np.diag(banded, 1), 0)
    return _Form(basis, couplings, basis.sum(axis=1))


@functools.cache
def _least_squares(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For p = 1: some frequencies, the first state's transform there, and the matrix that fits the other weights."""
    number = _FREQUENCIES_A_STATE * order
    halves = (np.arange(number) + 0.5) * np.pi / (2 * number)
    s = 1j * np.tan(halves)
    transforms = ((1 - s) / (1 + s)) ** np.arange(order)[:, None] / (1 + s)
    of_a_jump = 1 / np.abs(_SLOWEST + s)
    care = np.tile((of_a_jump + of_a_jump**3) / np.cos(halves), 2)
    columns = (transforms[1:] - transforms[0]).T
    return s.imag, transforms[0], np.linalg.pinv(care[:, None] * np.vstack([columns.real, columns.imag])) * care
