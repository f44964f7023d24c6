"""Profile intervals: how far each unknown can move, with the others following, before the likelihood has fallen."""

import math
from dataclasses import dataclass

import numpy as np

from jaxepi.fitting.climb import climb
from jaxepi.fitting.problem import Problem
from jaxepi.fitting.slope import slope_at
from jaxepi.statistics import Z

_FARTHEST = 16.0
_STEEPEST = 30
_TURNS = 24


@dataclass
class _End:
    """The search for one end of an interval, by false position on z, the nearly linear root of the deviance.

    Attributes:
        held: Marks the unknown whose interval it is.
        ridge: How u changes as that unknown moves outwards by one.
        last: The furthest point of the profile that is known to lie inside.
        distance: How far out to look next.
        reach: How far out the interval counts as open.
        inside: The distance and z of `last`.
        outside: Those of the nearest point that is known to lie outside.
        found: The distance of the end.
    """

    held: np.ndarray
    ridge: np.ndarray
    last: np.ndarray
    distance: float
    reach: float
    inside: tuple[float, float] = (0.0, 0.0)
    outside: tuple[float, float] = (math.inf, math.inf)
    found: float | None = None

    @staticmethod
    def of(u: np.ndarray, covariance: np.ndarray, place: int, sign: float, goal: float) -> "_End":
        """It starts where the normal approximation puts the end."""
        held, variance = np.arange(len(u)) == place, covariance[place, place]
        ridge = sign * np.where(held, 1, np.clip(np.nan_to_num(covariance[place] / variance), -_STEEPEST, _STEEPEST))
        distance = np.fmin(goal * np.sqrt(variance), 1 / np.abs(ridge).max())
        return _End(held, ridge, u, distance, _FARTHEST + max(-sign * u[place], 0))

    @property
    def guess(self) -> np.ndarray:
        """Where the ridge leads at the next distance."""
        return self.last + (self.distance - self.inside[0]) * self.ridge

    def record(self, point: np.ndarray, z: float, goal: float) -> None:
        """Takes in the profile at the present distance, and chooses the next."""
        if z < goal:
            slope = np.clip((point - self.last) / (self.distance - self.inside[0]), -_STEEPEST, _STEEPEST)
            self.ridge, self.last, self.inside = np.where(self.held, self.ridge, slope), point, (self.distance, z)
        else:
            self.outside = self.distance, z
        (near, near_z), (far, far_z) = self.inside, self.outside
        if abs(z - goal) < 2e-3:
            self.found = self.distance * goal / z
        elif far - near < 1e-3 * near:
            self.found = self.distance
        elif near >= self.reach:
            self.found = math.inf
        elif math.isinf(far):
            self.distance = min(near * min(goal / max(z, 1e-9), 3), self.reach)
        else:
            share = np.clip((goal - near_z) / (far_z - near_z), 0.02, 0.98) if far_z < 3 * goal else 0.5
            self.distance = near + (far - near) * share


def profile_intervals(problem: Problem, u: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The 95% intervals, all found together, and any point on the way that beats the optimum."""
    top, goal, signs = slope_at(problem, u[None]).value[0], critical_root(problem), (-1.0, 1.0)
    ends = [_End.of(u, covariance, place, sign, goal) for sign in signs for place in range(len(u))]
    for _ in range(_TURNS):
        if not (busy := [end for end in ends if end.found is None]):
            break
        guesses, held = np.array([end.guess for end in busy]), np.array([end.held for end in busy])
        summit = climb(problem, guesses, ~held, tolerance=1e-5)
        if summit.slope.value.max() > top + 0.01:
            return np.full((len(u), 2), np.nan), summit.u[summit.slope.value.argmax()]
        for end, point, value in zip(busy, summit.u, summit.slope.value, strict=True):
            end.record(point, np.sqrt(2 * max(top - value, 0)), goal)
    distances = np.array([end.outside[0] if end.found is None else end.found for end in ends])
    return u[:, None] + distances.reshape(2, -1).T * signs, None


def critical_root(problem: Problem, noise_is_free: bool = False) -> float:
    """The z at which a 95% interval ends. If the rows also give a variance, it is the exact one of a linear model."""
    if not (problem.is_least_squares or noise_is_free):
        return Z
    from scipy.special import stdtrit

    rows = np.count_nonzero(problem.observations.known)
    spare = max(1, rows - problem.free)
    return float(np.sqrt(rows * np.log1p(stdtrit(spare, 0.975) ** 2 / spare)))
