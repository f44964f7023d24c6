"""Continuous age, by the discontinuous Galerkin method with upwind fluxes, which conserves the population."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jaxepi.errors import InputError, finite, positive, whole
from jaxepi.model.axes import Axis

DEGREE = 5
_MOST_BANDS = 2000
_GRADING = 1.5
"""The edges of the bands go as this power of their number, since densities change fastest among the young."""
_PROFILE_AGES = 201
_NODES, _WEIGHTS = legendre.leggauss(DEGREE + 1)
_COEFFICIENTS = np.linalg.inv(legendre.legvander(_NODES, DEGREE))


def _basis(points: np.ndarray, derivative: int = 0) -> np.ndarray:
    """(points, nodes) The weight of each node's value in the polynomial at points of [-1, 1]."""
    return legendre.legval(points, legendre.legder(_COEFFICIENTS, derivative)).T


class Age(Axis):
    """Makes every compartment a density over age, in which everybody grows older at rate 1.

    Rates may read `p.age` and call `x.integral(v)`. Births are flows with `newborn=True`. Nobody leaves by ageing:
    those who pass `oldest` stay in the last band.

    Args:
        oldest: The end of the axis, in the model's unit of time.
        bands: The number of bands. Each holds a polynomial of degree 5, and the young ones are the narrowest.
        breaks: Ages at which a rate jumps. Each becomes the edge of a band.
    """

    undershoot = 0.1
    steady_undershoot = 1e-4

    def __init__(self, oldest: float, bands: int = 20, breaks: Sequence[float] = ()) -> None:
        super().__init__()
        self.oldest = positive("oldest", oldest)
        self._bands = whole("bands", bands, 2, _MOST_BANDS)
        self._breaks = tuple(breaks)
        if len(breaks) > _MOST_BANDS:
            raise InputError(f"there are {len(breaks):,} breaks, and the limit is {_MOST_BANDS:,} bands")
        if any(not 0 < finite("a break", age) < oldest for age in breaks):
            raise InputError(f"each break must lie between 0 and the oldest age, {oldest:g}")
        graded = oldest * np.linspace(0, 1, int(bands) + 1) ** _GRADING
        # An edge gives way to a break that is nearer than half a band, which would otherwise leave a sliver.
        near = np.abs(graded[:, None] - np.array(breaks, float)).min(axis=1, initial=np.inf) < np.gradient(graded) / 2
        self._edges = np.unique([0, *graded[~near], *breaks, oldest])
        half = np.diff(self._edges)[:, None] / 2
        ages = (self._edges[:-1, None] + half * (_NODES + 1)).ravel()
        self.shape = ages.shape
        self.labels = {"age": ages}
        self.weights = (half * _WEIGHTS).ravel()
        self.coordinates = {"age": ages}
        self.operations = {"integral": lambda x, p: self.total}
        self.entry = np.pad(_basis(-np.ones(1))[0], (0, len(ages) - len(_NODES))) / self.weights

    def transport(self, y: Array, change: Array) -> Array:
        """`change` − ∂y/∂a, in weak form."""
        left, right = _basis(np.array([-1.0, 1.0])).astype(y.dtype)
        inner = (_WEIGHTS[:, None] * _basis(_NODES, 1)).astype(y.dtype)
        bands = y.reshape(-1, len(_NODES))
        leaving = (bands * right).sum(axis=1, keepdims=True)
        arriving = jnp.pad(leaving[:-1], ((1, 0), (0, 0)))
        moved = jnp.matmul(bands, inner, precision="highest") - leaving * right + arriving * left
        moved = moved.at[-1].add(leaving[-1] * (_WEIGHTS / 2).astype(y.dtype))
        return change + moved.ravel() / self.weights.astype(y.dtype)

    def at(self, y: np.ndarray, ages: np.ndarray) -> np.ndarray:
        """A density at any ages. It is NaN off the axis."""
        band = np.clip(np.searchsorted(self._edges, ages) - 1, 0, len(self._edges) - 2)
        weights = _basis(2 * (ages - self._edges[band]) / np.diff(self._edges)[band] - 1)
        values = (y.reshape(*y.shape[:-1], -1, len(_NODES))[..., band, :] * weights).sum(axis=-1)
        return np.where((ages >= 0) & (ages <= self._edges[-1]), values, np.nan)

    def profile(self, y: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The densities at evenly spaced ages."""
        ages = np.linspace(0, self._edges[-1], _PROFILE_AGES)
        return {"age": ages}, self.at(y, ages)

    def coarser(self) -> "Age":
        return Age(self.oldest, max(2, self._bands // 2), self._breaks)
