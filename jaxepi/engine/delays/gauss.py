"""Gauss's quadrature rules, for a family of distributions with one parameter.

A rule takes an eigenvalue problem, which no loop should solve. So the rules are computed beforehand for many values of
the parameter, and Chebyshev's interpolation gives the one for any other, to about 1e-12.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

_DEGREE = 127
"""The degree of the interpolation in the parameter."""

Recurrence = tuple[np.ndarray, np.ndarray]
"""The diagonal of Jacobi's matrix, and the entries beside it. They define a family of orthonormal polynomials."""


def gauss_rule(recurrence: Recurrence) -> tuple[np.ndarray, np.ndarray]:
    """The nodes by Golub and Welsch's method, and the weights by Christoffel's formula, which keeps tiny ones exact."""
    diagonal, beside = recurrence
    nodes = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside, -1))
    polynomials = [np.zeros_like(nodes), np.ones_like(nodes)]
    for centre, below, above in zip(diagonal, [0, *beside], beside, strict=False):
        polynomials.append(((nodes - centre) * polynomials[-1] - below * polynomials[-2]) / above)
    return nodes, 1 / np.square(polynomials).sum(axis=0)


def recurrence_of(x: np.ndarray, masses: np.ndarray, points: int) -> Recurrence:
    """The recurrence of a distribution with these masses at x, by Lanczos's method."""
    basis = [np.sqrt(masses / masses.sum())]
    for _ in range(points - 1):
        following = x * basis[-1]
        # A second pass removes what rounding left of the earlier vectors.
        for _ in range(2):
            following = following - np.array(basis) @ following @ np.array(basis)
        basis.append(following / np.linalg.norm(following))
    jacobi = np.array(basis) * x @ np.array(basis).T
    return np.diag(jacobi), np.diag(jacobi, -1)


@dataclass(frozen=True, eq=False)
class Rules:
    """The rules of a family, whose parameter lies between `low` and `high`. Nodes and weights are above zero."""

    low: float
    high: float
    coefficients: np.ndarray

    @staticmethod
    def of(rule: Callable[[float], tuple[np.ndarray, np.ndarray]], low: float, high: float) -> "Rules":
        """From a function that gives the nodes and the weights. It is smooth in the logarithms of all three."""
        x = chebyshev.chebpts1(_DEGREE + 1)
        samples = [np.log(np.concatenate(rule(parameter))) for parameter in low * (high / low) ** ((x + 1) / 2)]
        return Rules(low, high, np.linalg.solve(chebyshev.chebvander(x, _DEGREE), samples))

    def at(self, parameter: Any, library: Any) -> tuple[Any, Any]:
        """The nodes and the weights, computed with NumPy or JAX. Beyond the range they are those of its end."""
        x = 2 * library.log(parameter / self.low) / np.log(self.high / self.low) - 1
        terms = library.cos(np.arange(_DEGREE + 1) * library.arccos(library.clip(x, -1, 1)))
        nodes, weights = library.split(library.exp(terms @ self.coefficients.copy()), 2)
        return nodes, weights / weights.sum()
