"""Profile intervals that allow for the Monte Carlo error, in the manner of Ionides, Bretó, Park, Smith and King (2017).

From the top, a walk moves outwards along one direction. At each station it holds that direction, and climbs in all the
others. The interval ends where the profile has fallen by half the 95% point of chi-squared, raised for the error with
which a fall is known. It ends only once a station beyond has fallen clearly further.

Where the noise is estimated too, the other unknowns take up part of it, and a plain profile is far too sure that there
is little. Half the log-determinant of the others' information is then taken off the log-likelihood. That is the
adjustment of Cox and Reid (1987), which for a variance is REML. It is used only to widen an interval.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxepi.fitting.noisy.filtering import RUNS_A_CALL
from jaxepi.fitting.noisy.summit import Summit
from jaxepi.fitting.noisy.surface import Climber, LogLikelihood, level, one_round
from jaxepi.progress import track
from jaxepi.statistics import Z

_GROWTH = 1.2, 2.5
"""The least and the most by which the distance grows from a station to the next."""
_FARTHEST = 7.0
"""An end counts as open beyond this distance, which for a positive value is a factor of about a thousand."""
_MOST_STATIONS = 10
_ROUNDS_A_STATION = 5
"""The most stations on the way to one end, and the most rounds of the climb at each."""
_SETTLED = 0.3
"""A station's climb is over once a step would gain less than this. A noisy filter scales it by the sd of a value."""
_TOO_NOISY_TO_SHAPE = 2.0
"""With a larger sd of a value, more rounds would not make a station's scatter any steadier."""
_WANTED_ERROR = 0.15
"""A station gets the runs that bring the Monte Carlo error of its log-likelihood down to this."""
_MOST_CALLS_AT_A_CENTRE = 2
"""They are limited to this many calls of the filter in a round."""
_RUNS_AT_THE_TOP = 64
"""Every fall is measured from the top, so that has more."""
_CLEARLY = 2.0
"""How many Monte Carlo errors a difference must exceed to count."""
_NEAR_IN_Z = 1.3
_NEAR_IN_DISTANCE = 0.15
"""An end is interpolated between stations whose z, or whose distances as a share, differ by less than these."""
_AS_FORESEEN = 0.1
"""It is also interpolated from the top itself, if the first station's z is within this share of the quadratic's, beside
its own error."""
_HIGHER = 1.0
"""A station that is clearly more than this above the top shows that the top was none."""
_INSIDE_THE_BRACKET = (0.25, 0.75)
"""A new station lies in this part of the gap between two, so that the gap shrinks in spite of the noise."""


class _Station(NamedTuple):
    """A point of the profile: how far out it is, how far the profile has fallen there, and the error of that.

    `credit` is what the adjustment has taken off the fall.
    """

    distance: float
    fall: float
    error: float
    u: np.ndarray
    scatter: np.ndarray
    credit: float = 0.0


class End(NamedTuple):
    """One end of an interval: its distance from the top, which is infinite if it is open, and the profile's point."""

    distance: float
    u: np.ndarray


class Profiles(NamedTuple):
    """The lower and the upper End for each direction, whether all were found, and any point that beats the top."""

    ends: list[tuple[End, End]]
    complete: bool
    higher: np.ndarray | None


def _z(fall: float) -> float:
    """The root of the deviance, which is nearly linear in the distance."""
    return math.sqrt(2 * max(fall, 0))


def _aim(root: float, error: float) -> float:
    """The z at which a station is likely to lie clearly beyond the end, where a fall has this error."""
    return _z((root**2 + error**2) / 2 + (_CLEARLY + 1) * error + _SETTLED)


def _log_volume(scatter: np.ndarray, curvature: float) -> float:
    """Minus half the log-determinant of the information, within the directions of a scatter that suits it."""
    return float(np.log(np.linalg.svd(scatter, compute_uv=False) / math.sqrt(curvature)).sum())


class _Walk:
    """The search for one end, along the unit vector `outwards`. `value` and `error` are the top's log-likelihood's."""

    def __init__(
        self, top: Summit, value: float, error: float, outwards: np.ndarray, root: float, adjusted: bool
    ) -> None:
        from scipy.linalg import null_space

        variance = outwards @ top.shape @ outwards
        across = top.scatter @ null_space((outwards @ top.scatter)[None])
        self._top = top
        self._value = value
        self._error = error
        self._ridge = top.shape @ outwards / variance
        self._reach = _FARTHEST + max(-float(outwards @ top.u), 0)
        calls = math.ceil((top.noise / _WANTED_ERROR) ** 2 / RUNS_A_CALL)
        self._runs = RUNS_A_CALL * min(max(calls, 1), _MOST_CALLS_AT_A_CENTRE)
        self._volume = _log_volume(across, top.curvature) if adjusted else None
        self._root = root
        self._tried = 0
        self.stations = [_Station(0.0, 0.0, error, top.u, across)]
        self.end: End | None = None
        self.is_complete = True
        self._standard_error = math.sqrt(variance)
        self._go_to(_aim(root, math.hypot(error, top.noise / math.sqrt(self._runs))) * self._standard_error)

    def _go_to(self, distance: float) -> None:
        nearest = min(self.stations, key=lambda station: abs(station.distance - distance))
        self._distance = distance
        self._rounds = 0
        self.climber = Climber(self._point(distance), nearest.scatter, self._top.noise, informed=True)

    def _point(self, distance: float) -> np.ndarray:
        """Where the ridge lies, by the line through the two stations around a distance, or the last two."""
        if len(self.stations) == 1:
            return self._top.u + distance * self._ridge
        place = min(sum(station.distance < distance for station in self.stations), len(self.stations) - 1)
        near, far = self.stations[place - 1 : place + 1]
        return near.u + (far.u - near.u) * (distance - near.distance) / (far.distance - near.distance)

    def design(self, rng: np.random.Generator) -> np.ndarray:
        """The points of the next round, as `Climber.design` gives them."""
        return self.climber.design(self._runs, 4 * (2 + self.climber.scatter.shape[1]), rng)

    def after_round(self) -> None:
        """Records the station if its climb is over, and then chooses the next."""
        climber = self.climber
        self._rounds += 1
        has_settled = climber.gain < max(_SETTLED * max(1, self._top.noise), _CLEARLY * climber.gain_error)
        is_done = has_settled and (climber.steady or self._volume is None or self._top.noise > _TOO_NOISY_TO_SHAPE)
        if np.isfinite(climber.value) and not is_done and self._rounds < _ROUNDS_A_STATION:
            return
        self._tried += 1
        credit = 0.0
        if self._volume is not None:
            credit = max(0.0, _log_volume(climber.scatter, climber.curvature) - self._volume)
        fall = self._value - climber.value - (climber.gain if has_settled else 0) - credit
        # A climb that has not settled proves nothing against a value, though it may prove one plausible.
        counts = has_settled or fall < self._root**2 / 2
        if counts:
            error = math.hypot(climber.error if has_settled else self._top.noise / math.sqrt(self._runs), self._error)
            station = _Station(self._distance, fall, error, climber.u, climber.scatter, credit)
            self.stations = sorted([*self.stations, station], key=lambda station: station.distance)
        self._choose_next(None if counts else self._distance)

    def _choose_next(self, failed_at: float | None) -> None:
        """Goes further out, closes in on the end, or ends the walk. `failed_at` is a distance that did not settle."""
        error = float(np.median([station.error for station in self.stations[1:] or self.stations]))
        goal = math.hypot(self._root, error)
        is_last = self._tried >= _MOST_STATIONS
        beyond = [
            station.fall > goal**2 / 2 + _CLEARLY * min(station.error, _CLEARLY * error) for station in self.stations
        ]
        if any(beyond):
            self._close_in(self.stations[: beyond.index(True) + 1], goal, error, is_last)
            return
        last = self.stations[-1]
        if last.distance >= self._reach or is_last:
            self.end = End(math.inf, last.u)
            self.is_complete = last.distance > 0
        elif failed_at is not None:
            self._go_to((last.distance + failed_at) / 2)
        else:
            growth = np.clip(_aim(self._root, error) / max(_z(last.fall), _SETTLED), *_GROWTH)
            self._go_to(min(growth * last.distance, self._reach))

    def _close_in(self, stations: list[_Station], goal: float, error: float, is_last: bool) -> None:
        """Interpolates the end in z, or adds a station near it. Isotonic regression first makes the falls monotone."""
        from scipy.optimize import isotonic_regression

        z = [_z(fall) for fall in isotonic_regression([0, *(max(station.fall, 0) for station in stations[1:])]).x]
        place = next(place for place, value in enumerate(z) if value > goal)
        near = stations[place - 1].distance
        far = stations[place].distance
        share = (goal - z[place - 1]) / (z[place] - z[place - 1])
        is_quadratic = abs(z[place] - far / self._standard_error) < _AS_FORESEEN * z[place] + error / z[place]
        is_near = z[place] - z[place - 1] < _NEAR_IN_Z + error or far - near < _NEAR_IN_DISTANCE * far
        if is_near or (is_quadratic and self._tried == 1):
            self.end = End(distance := near + share * (far - near), self._point(distance))
        elif is_last:
            self.end = End(far, stations[place].u)
        else:
            self._go_to(near + np.clip(share, *_INSIDE_THE_BRACKET) * (far - near))


def profiles(
    likelihood: LogLikelihood,
    top: Summit,
    directions: np.ndarray,
    rng: np.random.Generator,
    *,
    root: float = Z,
    adjusted: bool = False,
) -> Profiles:
    """The 95% intervals along some directions, all found together. `root` is the z at which they end."""
    value = level(likelihood(np.tile(top.u, (_RUNS_AT_THE_TOP, 1))))
    error = top.noise / math.sqrt(_RUNS_AT_THE_TOP)
    pairs = [
        [_Walk(top, value, error, sign * direction, root, adjusted) for sign in (-1, 1)] for direction in directions
    ]
    walks = [walk for pair in pairs for walk in pair]
    for _ in track(range(_MOST_STATIONS * _ROUNDS_A_STATION), "particle filter: profiles"):
        if not (busy := [walk for walk in walks if walk.end is None]):
            break
        one_round(likelihood, [walk.climber for walk in busy], [walk.design(rng) for walk in busy])
        for walk in busy:
            walk.after_round()
    stations = [station for walk in walks for station in walk.stations]
    falls = [station.fall + station.credit + _CLEARLY * station.error for station in stations]
    return Profiles(
        ends=[(low.end, high.end) for low, high in pairs if low.end and high.end],
        complete=all(walk.is_complete for walk in walks),
        higher=stations[np.argmin(falls)].u if min(falls) < -_HIGHER else None,
    )
