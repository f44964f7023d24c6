"""Piecewise polynomials over one period, and the matrices that impose a linear delay equation on them."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import legendre

DEGREE = 8


@functools.cache
def _nodes() -> np.ndarray:
    """0 and the Radau points in (0, 1], whose collocation damps the modes that it cannot resolve."""
    radau = legendre.legroots([0] * (DEGREE - 1) + [-1, 1]).real
    return np.concatenate([[0], (radau[:-1] + 1) / 2, [1]])


def _basis(fractions: np.ndarray, derivative: int = 0) -> np.ndarray:
    """The weight of each node's value in the polynomial, or its derivative, at fractions of a piece."""
    coefficients = np.linalg.inv(legendre.legvander(2 * _nodes() - 1, DEGREE))
    return np.moveaxis(legendre.legval(2 * fractions - 1, legendre.legder(coefficients, derivative, scl=2)), 0, -1)


@dataclass(frozen=True)
class Pieces:
    """A period cut at `edges`. A function is held as its values at the nodes, in an array (pieces, nodes, size)."""

    edges: np.ndarray

    @property
    def period(self) -> float:
        """The length of the period."""
        return float(self.edges[-1] - self.edges[0])

    @property
    def times(self) -> np.ndarray:
        """(pieces, nodes) The time of each node."""
        return self.edges[:-1, None] + np.diff(self.edges)[:, None] * _nodes()

    def locate(self, times: np.ndarray, side: int = -1) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """How many periods back each time lies, its piece, and the weights of its nodes. `side` settles an edge."""
        nudged = times + side * 1e-11 * self.period
        back = -np.floor((nudged - self.edges[0]) / self.period).astype(int)
        piece = np.clip(np.searchsorted(self.edges, nudged + back * self.period) - 1, 0, len(self.edges) - 2)
        return back, piece, _basis((times + back * self.period - self.edges[piece]) / np.diff(self.edges)[piece])

    def evaluate(self, function: np.ndarray, times: np.ndarray, side: int = -1) -> np.ndarray:
        """A periodic function at any times."""
        _, piece, weights = self.locate(times, side)
        return np.einsum("...j,...jn->...n", weights, function[piece])

    def derivative(self, function: np.ndarray) -> np.ndarray:
        """The derivative at every node but the first of each piece."""
        return _basis(_nodes()[1:], 1) @ function / np.diff(self.edges)[:, None, None]

    def operator(self, delays: np.ndarray, drift: np.ndarray, jumps: np.ndarray | None) -> list[Any]:
        """Sparse matrices L_m with Σ L_m u(m periods back) = 0 for the solutions of u' = Σ drift_k u(t − delays_k).

        Args:
            delays: The delays, of which the first is 0.
            drift: (pieces, DEGREE, delays, n, n) The coefficients at the collocation nodes.
            jumps: (pieces, n, n) The change at the start of each piece, as a matrix. None gives the drift's part alone.
        """
        from scipy.sparse import coo_array

        count, n = len(drift), drift.shape[-1]
        first = np.arange(count) * (DEGREE + 1)
        collocated, inner = (first[:, None] + 1 + np.arange(DEGREE)).reshape(-1, 1), np.arange(DEGREE + 1)
        # Each term is (periods back, row node, column node, n × n matrix), with shapes that broadcast.
        terms: list[tuple[np.ndarray, ...]] = []
        for k, delay in enumerate(delays):
            back, piece, weights = self.locate(self.times[:, 1:].ravel() - delay)
            weights = weights * (np.abs(weights) > 1e-14)
            matrices = -weights[..., None, None] * drift[:, :, k].reshape(-1, 1, n, n)
            terms.append((back[:, None], collocated, first[piece, None] + inner, matrices))
        if jumps is not None:
            identity = np.eye(n)
            slopes = (_basis(_nodes()[1:], 1) / np.diff(self.edges)[:, None, None]).reshape(-1, DEGREE + 1, 1, 1)
            terms.append((np.array(0), collocated, np.repeat(first, DEGREE)[:, None] + inner, slopes * identity))
            terms.append((np.array(0), first, first, np.tile(identity, (count, 1, 1))))
            terms.append((1 * (first == 0), first, (first - 1) % (count * (DEGREE + 1)), -identity - jumps))

        entries = []
        for back, row, column, matrices in terms:
            *where, i, j = np.nonzero(matrices)
            back, row, column = (np.broadcast_to(a, matrices.shape[:-2])[tuple(where)] for a in (back, row, column))
            entries.append((back, row * n + i, column * n + j, matrices[(*where, i, j)]))
        back, row, column, value = map(np.concatenate, zip(*entries, strict=True))
        size, deepest = count * (DEGREE + 1) * n, 1 + int(delays.max() / self.period + 1e-9)
        return [
            coo_array((value[back == m], (row[back == m], column[back == m])), (size, size)).tocsc()
            for m in range(deepest + 1)
        ]


def dominant_multiplier(operator: list[Any], neutral: int = 0) -> complex | None:
    """The largest Floquet multiplier of `Pieces.operator`, after `neutral` multipliers of 1 are left out."""
    from scipy.sparse.linalg import eigs, splu

    # The state is those values of the last periods that a later period reads.
    kept = [np.flatnonzero(sum(abs(part).sum(axis=0) for part in operator[m:])) for m in range(1, len(operator))]
    ends = np.cumsum([len(part) for part in kept])
    if not ends[-1]:
        return 0j
    read = np.hstack([part[:, columns].toarray() for part, columns in zip(operator[1:], kept, strict=True)])
    matrix = np.zeros((ends[-1], ends[-1]))
    matrix[: ends[0]] = -splu(operator[0], permc_spec="NATURAL").solve(read)[kept[0]]
    # The rest of the state only moves one period further back.
    for m in range(1, len(kept)):
        origins = ends[m - 1] - len(kept[m - 1]) + np.searchsorted(kept[m - 1], kept[m])
        matrix[np.arange(ends[m - 1], ends[m]), origins] = 1
    if not np.isfinite(matrix).all():
        return complex(np.inf)
    if len(matrix) > 120:
        multipliers = eigs(matrix, k=3 + neutral, v0=np.ones(len(matrix)), return_eigenvectors=False)
    else:
        multipliers = np.linalg.eigvals(matrix)
    multipliers = multipliers[np.argsort(np.abs(multipliers - 1))][neutral:]
    return complex(multipliers[np.abs(multipliers).argmax()]) if len(multipliers) else None
