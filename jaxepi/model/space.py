"""Space in one or two dimensions, in finite volumes, with implicit diffusion."""

import math
from collections.abc import Mapping, Sequence
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.errors import InputError, choose, finite, located, positive, whole
from jaxepi.model.axes import MOST_CELLS, Axis
from jaxepi.model.parts import Setting
from jaxepi.model.views import Parameters

_GAMMA = 1 - math.sqrt(0.5)
"""The diagonal of Alexander's two-stage SDIRK method."""


class Space(Axis):
    """Makes every compartment a density on a line or a rectangle that starts at the origin.

    Rates may read `p.x`, in two dimensions `p.y`, and call `x.integral(v)`.

    Args:
        length: The length, or the two sides.
        cells: The number of cells, or one number for each side.
        diffusion: The coefficient of each compartment that moves, as a number or a function of `p`.
        boundary: "no-flux" or "periodic".
    """

    diffuses = True
    undershoot = 1e-4

    def __init__(
        self,
        length: float | Sequence[float],
        cells: int | Sequence[int] = 200,
        diffusion: Mapping[str, Setting] | None = None,
        boundary: str = "no-flux",
    ) -> None:
        super().__init__()
        self.length = tuple(positive("length", side) for side in _listed(length))
        counts = _listed(cells) * (len(self.length) if len(_listed(cells)) == 1 else 1)
        self.shape = tuple(whole("cells", number, 1, MOST_CELLS) for number in counts)
        if len(self.length) not in (1, 2) or len(self.shape) != len(self.length):
            raise InputError("length and cells take one number each for a line, or two each for a rectangle")
        if math.prod(self.shape) > MOST_CELLS:
            raise InputError(f"there are {math.prod(self.shape):,} cells, and the limit is {MOST_CELLS:,}. Lower cells")
        self.coefficients = dict(diffusion or {})
        self.boundary = choose("boundary", boundary, ["no-flux", "periodic"])
        self._widths = [side / number for side, number in zip(self.length, self.shape, strict=True)]
        centres = [(np.arange(number) + 0.5) * dx for number, dx in zip(self.shape, self._widths, strict=True)]
        self.labels = dict(zip("xy", centres, strict=False))
        self.coordinates = dict(zip(self.labels, np.meshgrid(*self.labels.values(), indexing="ij"), strict=True))
        self.weights = np.full(self.shape, math.prod(self._widths))
        self.operations = {"integral": lambda x, p: self.total}

    def coefficient(self, name: str, p: Parameters) -> Array | float:
        """The diffusion coefficient of a compartment."""
        given = self.coefficients.get(name, 0.0)
        return given(p) if callable(given) else given

    def check(self, names: tuple[str, ...], p: Parameters) -> None:
        for name in self.coefficients:
            with located("diffusion"):
                choose("compartment", name, names)
            if np.ndim(value := self.coefficient(name, p)):
                raise InputError(f"the diffusion coefficient of {name} must be one number, the same everywhere")
            if finite(f"the diffusion coefficient of {name}", value) < 0:
                raise InputError(f"the diffusion coefficient of {name} is {float(value):g}. It must be zero or more")

    def diffusion(self, name: str, y: Array, p: Parameters) -> Array:
        mode = "wrap" if self.boundary == "periodic" else "edge"
        curvatures = (
            jnp.diff(jnp.pad(y, [(int(other == axis),) * 2 for other in range(y.ndim)], mode), 2, axis) / dx**2
            for axis, dx in enumerate(self._widths)
        )
        return jnp.multiply(self.coefficient(name, p), sum(curvatures))

    def diffused(self, name: str, y: Array, h: Array, p: Parameters) -> Array:
        """Two steps of the L-stable SDIRK method of order 2, one dimension at a time.

        A Fourier transform would be exact, but its rounding would seed the empty land ahead of a front.
        """
        for axis, dx in enumerate(self._widths if name in self.coefficients else ()):
            if self.shape[axis] > 1:
                strength = jnp.asarray(_GAMMA * h / 2 * self.coefficient(name, p) / dx**2, y.dtype)
                lines = jnp.moveaxis(y, axis, 0).reshape(self.shape[axis], -1)
                for _ in range(2):
                    stage = self._implicit(strength, lines)
                    lines = self._implicit(strength, lines + (1 - _GAMMA) / _GAMMA * (stage - lines))
                y = jnp.moveaxis(lines.reshape(jnp.moveaxis(y, axis, 0).shape), 0, axis)
        return y

    def _implicit(self, strength: Array, lines: Array) -> Array:
        """Solves (1 − strength · second difference) u = lines, for each column."""
        below = -strength * (np.arange(len(lines)) > 0).astype(lines.dtype)
        matrix = below, 1 - below - below[::-1], below[::-1]
        if self.boundary == "no-flux":
            return lax.linalg.tridiagonal_solve(*matrix, lines)
        # Joining the two ends is a change of rank one (Sherman and Morrison).
        ends = jnp.zeros_like(lines[:, :1]).at[0].set(1).at[-1].set(-1)
        solved = lax.linalg.tridiagonal_solve(*matrix, jnp.hstack([lines, ends]))
        gap = strength * (solved[0] - solved[-1])
        return solved[:, :-1] - solved[:, -1:] * gap[:-1] / (1 + gap[-1])

    def coarser(self) -> "Space":
        return Space(self.length, [max(1, number // 2) for number in self.shape], self.coefficients, self.boundary)


def _listed(given: float | Sequence[float]) -> list[float]:
    return list(given) if isinstance(given, list | tuple | np.ndarray) else [cast(float, given)]
