"""Profile likelihood intervals: how far each unknown can move, with the others following, before the likelihood falls.

With z = √(2 × the fall of the log-likelihood), an end lies where z reaches `critical_root`. For a quadratic
log-likelihood z is linear in the distance, which is why the search interpolates in z.
"""

import math
from dataclasses import dataclass

import numpy as np

from jaxepi.fitting.climb import climb
from jaxepi.fitting.problem import Problem
from jaxepi.fitting.slope import slope_at
from jaxepi.statistics import CENTRAL, Z

_FARTHEST = 16.0
"""An end counts as open beyond this distance in u, which for a positive value is a factor of nine million."""
_STEEPEST = 30
"""The next guess moves no other unknown more than this many times as far as the one that is held."""
_TURNS = 24
"""An end that is not found after so many is put at the nearest point known to lie outside."""
_CLIMB_TOLERANCE = 1e-5
"""That of the climb over the other unknowns. It is far below what the tolerance on z needs."""
_Z_TOLERANCE = 2e-3
"""An end is found once z is this near its goal, which is a thousandth of the distance."""
_DISTANCE_TOLERANCE = 1e-3
"""Where z jumps, it is found once the bracket is within this share of the distance."""
_MOST_GROWTH = 3
"""Until the end is bracketed, the distance grows by the factor goal / z, and at most by this."""
_LEAST_Z = 1e-9
"""Keeps that factor finite where the profile is flat."""
_INSIDE_THE_BRACKET = (0.02, 0.98)
"""False position keeps off the ends of its bracket, so that the bracket shrinks."""
_FAR_OUTSIDE = 3
"""Where z is more than this multiple of its goal it is no longer linear, and the bracket is halved instead."""
_HIGHER = 0.01
"""A point that is this much above the optimum shows that the optimum was none."""


@dataclass
class _End:
    """The search for one end of an interval, by false position on z.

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
        held = np.arange(len(u)) == place
        variance = covariance[place, place]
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
            self.ridge = np.where(self.held, self.ridge, slope)
            self.last = point
            self.inside = (self.distance, z)
        else:
            self.outside = self.distance, z
        (near, near_z) = self.inside
        (far, far_z) = self.outside
        if abs(z - goal) < _Z_TOLERANCE:
            self.found = self.distance * goal / z
        elif far - near < _DISTANCE_TOLERANCE * near:
            self.found = self.distance
        elif near >= self.reach:
            self.found = math.inf
        elif math.isinf(far):
            self.distance = min(near * min(goal / max(z, _LEAST_Z), _MOST_GROWTH), self.reach)
        else:
            share = (
                np.clip((goal - near_z) / (far_z - near_z), *_INSIDE_THE_BRACKET)
                if far_z < _FAR_OUTSIDE * goal
                else 0.5
            )
            self.distance = near + (far - near) * share


def profile_intervals(problem: Problem, u: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The 95% intervals, all found together, and any point on the way that beats the optimum."""
    top = slope_at(problem, u[None]).value[0]
    goal = critical_root(problem)
    signs = (-1.0, 1.0)
    ends = [_End.of(u, covariance, place, sign, goal) for sign in signs for place in range(len(u))]
    for _ in range(_TURNS):
        if not (busy := [end for end in ends if end.found is None]):
            break
        guesses = np.array([end.guess for end in busy])
        held = np.array([end.held for end in busy])
        summit = climb(problem, guesses, ~held, tolerance=_CLIMB_TOLERANCE)
        if summit.slope.value.max() > top + _HIGHER:
            return np.full((len(u), 2), np.nan), summit.u[summit.slope.value.argmax()]
        for end, point, value in zip(busy, summit.u, summit.slope.value, strict=True):
            end.record(point, np.sqrt(2 * max(top - value, 0)), goal)
    distances = np.array([end.outside[0] if end.found is None else end.found for end in ends])
    return u[:, None] + distances.reshape(2, -1).T * signs, None


def critical_root(problem: Problem, noise_is_free: bool = False) -> float:
    """The z at which a 95% interval ends.

    If the n rows also give a variance, it is the exact one of a linear model: z² = n log(1 + t² / f), where t is
    Student's point with the f degrees of freedom that are left.
    """
    if not (problem.is_least_squares or noise_is_free):
        return Z
    from scipy.special import stdtrit

    rows = np.count_nonzero(problem.observations.known)
    spare = max(1, rows - problem.free)
    return float(np.sqrt(rows * np.log1p(stdtrit(spare, CENTRAL[1]) ** 2 / spare)))
