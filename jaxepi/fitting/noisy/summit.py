"""The maximum of a log-likelihood with noise, and the curvature there."""

from typing import NamedTuple

import numpy as np

from jaxepi.errors import ComputationError
from jaxepi.fitting.noisy.filtering import RUNS_A_CALL
from jaxepi.fitting.noisy.surface import Climber, LogLikelihood, narrowed, one_round
from jaxepi.progress import track

_ROUNDS = 24
"""A climb that has not arrived after this many is reported as not converged."""
_POINTS_A_TERM = 3
_FEWEST_POINTS = 24
"""A round has so many points for each coefficient of the quadratic, and at least so many in all."""
_LAST_ROUND = 4
"""The last round has this many times the points, since the estimate rests on it."""
_ARRIVED = 0.25
"""The centre has arrived once a step would gain less than this for each unknown, which is 0.7 standard errors."""
_ARRIVED_A_NOISE = 0.1
"""A filter that is too noisy to tell that is held to this share of its sd instead."""
_ROUNDS_TO_SHAPE = 2
"""After these, a small round leans on the shape so far. Its own curvatures alone would shake the scatter about."""


class Summit(NamedTuple):
    """The top of a log-likelihood.

    Attributes:
        u: Where it is.
        information: Minus the Hessian, without the directions whose curvature is lost in the noise.
        wobble: The covariance that the Monte Carlo error leaves in u.
        scatter: The scatter that suits the curvature.
        curvature: The curvature in units of that.
        noise: The standard deviation of one value.
        reached: Whether a last, larger survey found nothing left to gain.
    """

    u: np.ndarray
    information: np.ndarray
    wobble: np.ndarray
    scatter: np.ndarray
    curvature: float
    noise: float
    reached: bool

    @property
    def shape(self) -> np.ndarray:
        """The covariance that the scatter stands for. It is finite in every direction."""
        return self.scatter @ self.scatter.T / self.curvature


def summit_near(likelihood: LogLikelihood, u: np.ndarray, covariance: np.ndarray, rng: np.random.Generator) -> Summit:
    """Climbs from u, where `covariance` guesses that of the estimates."""
    size = len(u)
    number = max(_FEWEST_POINTS, _POINTS_A_TERM * (size + 1) * (size + 2) // 2)
    variances, axes = np.linalg.eigh(covariance)
    lengths = np.sqrt(np.maximum(variances, np.finfo(float).eps))
    climber = Climber(u, narrowed(axes * lengths), 0.0, informed=False)

    def has_arrived(multiple: int, informed: bool) -> bool:
        climber.informed = informed
        one_round(likelihood, [climber], [climber.design(multiple * RUNS_A_CALL, multiple * number, rng)])
        return climber.gain < size * max(_ARRIVED, _ARRIVED_A_NOISE * climber.noise)

    reached = False
    for turn in track(range(_ROUNDS), "particle filter: settling"):
        is_worth_a_check = has_arrived(1, informed=turn >= _ROUNDS_TO_SHAPE) and climber.steady
        if (is_worth_a_check or turn == _ROUNDS - 1) and (reached := has_arrived(_LAST_ROUND, informed=False)):
            break
    if climber.last is None:
        raise ComputationError(
            "the particle filter failed around its own estimate. Start from less noise, raise --particles or lower --dt"
        )
    found, unit = climber.last
    curvatures = found.curvatures[found.seen]
    directions = found.directions[:, found.seen]
    towards = np.linalg.solve(unit.T, directions)
    moved = unit @ directions * (found.gradient_error / curvatures)
    information = towards * curvatures @ towards.T
    return Summit(climber.u, information, moved @ moved.T, climber.scatter, climber.curvature, climber.noise, reached)
