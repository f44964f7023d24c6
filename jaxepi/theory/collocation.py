"""Piecewise polynomials over one period, and the matrices that impose a linear delay equation on them.

The method is Radau collocation. On each piece u is a polynomial that meets the equation at the Radau points. The
equations of one period give the monodromy matrix, whose eigenvalues are the Floquet multipliers.
"""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from jaxepi.errors import ComputationError, numerical
from jaxepi.theory.linear import blocks, complement, frozen_growth, spectral_radius

if TYPE_CHECKING:
    from scipy.sparse import csc_array

DEGREE = 8
"""That of the polynomials. The error is controlled by halving the pieces, not by raising this."""
_MODEST = 12
"""A solution that changes by less than e to this power in a period needs no shift."""
_OUT_OF_RANGE = 600
"""A multiplier that overflows, or comes out as zero, is shifted by this much in its logarithm and tried again."""
_MOST_SHIFTS = 6
_SHIFTED_PIECE_BY_PIECE = 32
"""A larger equation is shifted by one rate throughout, since each rate takes an eigenvalue."""
_DENSE = 120
"""Up to this size all eigenvalues of the monodromy matrix are computed. Beyond it, Arnoldi's method finds a few."""
_NEGLIGIBLE_WEIGHT = 1e-14
"""A smaller weight of interpolation is rounding, and is dropped to keep the matrices sparse."""
_OFF_THE_EDGE = 1e-11
"""A time is moved by this share of the period before its piece is looked up, so that rounding does not choose."""


@functools.cache
def _nodes() -> np.ndarray:
    """0 and the Radau points in (0, 1], whose collocation damps the modes that it cannot resolve."""
    radau = legendre.legroots([0] * (DEGREE - 1) + [-1, 1]).real
    return np.concatenate([[0], (radau[:-1] + 1) / 2, [1]])


@functools.cache
def _coefficients() -> np.ndarray:
    """In Legendre's basis, the polynomials that are 1 at one node and 0 at the others."""
    return np.linalg.inv(legendre.legvander(2 * _nodes() - 1, DEGREE))


def _basis(fractions: np.ndarray) -> np.ndarray:
    """The weight of each node's value in the polynomial, at fractions of a piece."""
    return (legendre.legvander(2 * fractions - 1, DEGREE) @ _coefficients()).reshape(*np.shape(fractions), -1)


@functools.cache
def _slopes() -> np.ndarray:
    """The weight of each node's value in the derivative, at every node but the first."""
    return legendre.legval(2 * _nodes()[1:] - 1, legendre.legder(_coefficients(), scl=2)).T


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
        """How many periods back each time lies, its piece, and the weights of its nodes.

        A time on an edge belongs to the piece before it if `side` is −1, and to the piece after it if `side` is 1.
        """
        nudged = times + side * _OFF_THE_EDGE * self.period
        back = -np.floor((nudged - self.edges[0]) / self.period).astype(int)
        piece = np.clip(np.searchsorted(self.edges, nudged + back * self.period) - 1, 0, len(self.edges) - 2)
        return back, piece, _basis((times + back * self.period - self.edges[piece]) / np.diff(self.edges)[piece])

    def evaluate(self, function: np.ndarray, times: np.ndarray, side: int = -1) -> np.ndarray:
        """A periodic function at any times."""
        _, piece, weights = self.locate(times, side)
        return np.einsum("...j,...jn->...n", weights, function[piece])

    def derivative(self, function: np.ndarray) -> np.ndarray:
        """The derivative at every node but the first of each piece."""
        return _slopes() @ function / np.diff(self.edges)[:, None, None]


class PeriodicLinear(NamedTuple):
    """u' = Σ_k drift_k(t) u(t − delays_k), with jumps. The first delay is 0.

    Attributes:
        pieces: How the period is cut.
        delays: The delays.
        drift: (pieces, DEGREE, delays, n, n) The coefficients at the collocation nodes.
        jumps: (pieces, n, n) The change at the start of each piece, as a matrix.
    """

    pieces: Pieces
    delays: np.ndarray
    drift: np.ndarray
    jumps: np.ndarray

    @property
    def links(self) -> np.ndarray:
        """links[i, j] says whether u_j acts on u_i at any time."""
        return np.logical_or(self.drift.any(axis=(0, 1, 2)), self.jumps.any(axis=0))

    def block(self, index: np.ndarray) -> "PeriodicLinear":
        """The equations of some components, with the others held at zero."""
        return self._replace(drift=self.drift[..., index, :][..., index], jumps=self.jumps[:, index][..., index])

    def within(self, basis: np.ndarray) -> "PeriodicLinear":
        """The equation on an invariant subspace with these orthonormal columns."""
        return self._replace(drift=basis.T @ self.drift @ basis, jumps=basis.T @ self.jumps @ basis)

    def without(self, conserved: np.ndarray | None) -> "PeriodicLinear":
        """The equation of the solutions whose totals along some orthonormal columns are zero."""
        if conserved is None or not conserved.size:
            return self
        return self.within(complement(conserved))

    def log_multiplier(self) -> float:
        """log |μ| for the largest Floquet multiplier μ."""
        with numerical("a Floquet multiplier"):
            return max(self.block(index)._log_multiplier() for index in blocks(self.links))

    def _log_multiplier(self) -> float:
        """That of one block, by an exponential shift.

        The multiplier itself can overflow: that of measles passes e^709 in a year. So this solves for u · exp(−∫ r dt),
        where r(t) is about the rate at which u grows, and adds ∫ r dt to the logarithm afterwards.
        """
        read = np.append(True, self.drift[:, :, 1:].any(axis=(0, 1, 3, 4)))
        equation = self._replace(delays=self.delays[read], drift=self.drift[:, :, read])
        period = self.pieces.period
        lengths = np.diff(self.pieces.edges)
        means = equation.drift.mean(axis=1)
        rates = np.zeros(len(lengths))
        if spectral_radius(np.einsum("p,pkij->ij", lengths, np.abs(means))) > _MODEST:
            if means.shape[-1] > _SHIFTED_PIECE_BY_PIECE:
                means = np.average(means, axis=0, weights=lengths)[None]
            rates += frozen_growth(equation.delays, means)
        for _ in range(_MOST_SHIFTS):
            with np.errstate(divide="ignore"):
                remainder = np.log(_largest_multiplier(equation._shifted(rates).operator()))
            # With delays the multiplier is an eigenvalue of a large matrix, and is lost in rounding if far from 1.
            if np.isfinite(remainder) and (len(equation.delays) == 1 or abs(remainder) < _MODEST):
                return float(remainder + rates @ lengths)
            rates += np.clip(remainder, -_OUT_OF_RANGE, _OUT_OF_RANGE) / period
        if remainder == -np.inf:
            return -np.inf
        raise ComputationError("a Floquet multiplier is too far from 1 to be computed")

    def _shifted(self, rates: np.ndarray) -> "PeriodicLinear":
        """The equation of u · exp(−∫ r dt), where r has one value in each piece."""
        edges = self.pieces.edges
        integral = np.append(0, np.cumsum(rates * np.diff(edges)))
        periods, phases = np.divmod(self.pieces.times[:, 1:, None] - self.delays - edges[0], self.pieces.period)
        totals = periods * integral[-1] + np.interp(edges[0] + phases, edges, integral)
        drift = self.drift * np.exp(np.minimum(totals - totals[..., :1], _OUT_OF_RANGE))[..., None, None]
        drift[:, :, 0] -= rates[:, None, None, None] * np.eye(drift.shape[-1])
        return self._replace(drift=drift)

    def operator(self) -> list["csc_array"]:
        """Sparse matrices L_m with Σ L_m u(m periods back) = 0 for the solutions u, at the nodes."""
        from scipy.sparse import coo_array

        pieces = self.pieces
        count, n = self.jumps.shape[:2]
        identity = np.eye(n)
        first = np.arange(count) * (DEGREE + 1)
        collocated = (first[:, None] + 1 + np.arange(DEGREE)).reshape(-1, 1)
        inner = np.arange(DEGREE + 1)
        slopes = (_slopes() / np.diff(pieces.edges)[:, None, None]).reshape(-1, DEGREE + 1, 1, 1)
        # Each term is (periods back, row node, column node, n × n matrix), with shapes that broadcast.
        # In order: the derivative, the present drift, and the two sides of the jump between one piece and the next.
        terms: list[tuple[np.ndarray, ...]] = [
            (np.array(0), collocated, np.repeat(first, DEGREE)[:, None] + inner, slopes * identity),
            (np.array(0), collocated, collocated, -self.drift[:, :, 0].reshape(-1, 1, n, n)),
            (np.array(0), first, first, np.tile(identity, (count, 1, 1))),
            (1 * (first == 0), first, (first - 1) % (count * (DEGREE + 1)), -identity - self.jumps),
        ]
        for k, delay in enumerate(self.delays[1:], 1):
            back, piece, weights = pieces.locate(pieces.times[:, 1:].ravel() - delay)
            weights = weights * (np.abs(weights) > _NEGLIGIBLE_WEIGHT)
            matrices = -weights[..., None, None] * self.drift[:, :, k].reshape(-1, 1, n, n)
            terms.append((back[:, None], collocated, first[piece, None] + inner, matrices))
        entries = []
        for back, row, column, matrices in terms:
            *where, i, j = np.nonzero(matrices)
            back, row, column = (np.broadcast_to(a, matrices.shape[:-2])[tuple(where)] for a in (back, row, column))
            entries.append((back, row * n + i, column * n + j, matrices[(*where, i, j)]))
        back, row, column, value = map(np.concatenate, zip(*entries, strict=True))
        size = count * (DEGREE + 1) * n
        return [
            coo_array((value[back == m], (row[back == m], column[back == m])), (size, size)).tocsc()
            for m in range(max(1, back.max()) + 1)
        ]


def _largest_multiplier(operator: list["csc_array"]) -> float:
    """The spectral radius of the map from one period's values to the next's, or infinity if that overflows."""
    from scipy.sparse.linalg import eigs, splu

    # The state is those values of the last periods that a later period reads.
    kept = [np.flatnonzero(sum(abs(part).sum(axis=0) for part in operator[m:])) for m in range(1, len(operator))]
    ends = np.cumsum([len(part) for part in kept])
    if not ends[-1]:
        return 0.0
    read = np.hstack([part[:, columns].toarray() for part, columns in zip(operator[1:], kept, strict=True)])
    matrix = np.zeros((ends[-1], ends[-1]))
    matrix[: ends[0]] = -splu(operator[0], permc_spec="NATURAL").solve(read)[kept[0]]
    # The rest of the state only moves one period further back.
    for m in range(1, len(kept)):
        origins = ends[m - 1] - len(kept[m - 1]) + np.searchsorted(kept[m - 1], kept[m])
        matrix[np.arange(ends[m - 1], ends[m]), origins] = 1
    if not np.isfinite(matrix).all():
        return np.inf
    if len(matrix) <= _DENSE or not (scale := np.abs(matrix).max()):
        return spectral_radius(matrix)
    return scale * np.abs(eigs(matrix / scale, k=3, v0=np.ones(len(matrix)), return_eigenvectors=False)).max()
