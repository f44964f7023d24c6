"""An exponent with its 95% interval, and the verdict that follows."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

STABLE, UNSTABLE, INCONCLUSIVE = "stable", "unstable", "inconclusive"


@dataclass(frozen=True)
class Exponent:
    """A growth rate: lim log |X| / t almost surely, or lim log E|X|^p / t.

    Attributes:
        value: The estimate. It is infinite for a moment that grows faster than any exponential.
        interval: Its 95% interval, which includes every bias in `errors`.
        method: "ensemble", or where no sampling is needed "roots", "floquet", "mean", "second moment" or "tails".
        exact: For the mean square, the value from the second-moment equation, where there is one.
        errors: What the half-width is made of: sampling, step, transient and population.
        run: The paths, step and horizon of the ensemble.
        history: Rows of (time, estimate so far, half-width of its sampling error).
        cautions: What the user should know about it.
        contradicted: Whether the full model did the opposite of what the interval says.
    """

    value: float
    interval: tuple[float, float]
    method: str
    exact: float | None = None
    errors: Mapping[str, float] = field(default_factory=dict)
    run: Mapping[str, Any] = field(default_factory=dict)
    history: np.ndarray | None = field(default=None, repr=False)
    cautions: tuple[str, ...] = ()
    contradicted: bool = False

    @property
    def half_width(self) -> float:
        """Half the length of the interval."""
        return (self.interval[1] - self.interval[0]) / 2

    @property
    def verdict(self) -> str:
        """Stable or unstable only if the whole interval, and the exact value, lie on that side of zero."""
        if self.contradicted:
            return INCONCLUSIVE
        low, high = self.interval
        exact = self.value if self.exact is None else self.exact
        return STABLE if max(high, exact) < 0 else UNSTABLE if min(low, exact) > 0 else INCONCLUSIVE

    def to_json(self) -> dict[str, Any]:
        """The exponent as the JSON output gives it."""
        finite = math.isfinite(self.value)
        return {
            "value": self.value,
            "interval": list(self.interval) if finite else None,
            "verdict": self.verdict,
            "finite": finite,
            "method": self.method,
            "errors": dict(self.errors),
            "run": dict(self.run),
        }


def known(value: float, accuracy: float, method: str, *, square: bool = False) -> Exponent:
    """An exponent that was computed without sampling."""
    return Exponent(value, (value - accuracy, value + accuracy), method, exact=value if square else None)


def not_finite(power: float, names: str, cause: str) -> Exponent:
    """The exponent of a moment that grows faster than any exponential."""
    moment = "mean-square exponent" if power == 2 else f"exponent of the moment {power:g}"
    caution = (
        f"For the linearisation, the {moment} of {names} is not finite: {cause} make it grow faster than any "
        "exponential."
    )
    return Exponent(math.inf, (math.inf, math.inf), "tails", cautions=(caution,))


def largest(parts: Sequence[Exponent]) -> Exponent | None:
    """The exponent of a system whose diagonal blocks have these exponents."""
    if not parts:
        return None
    exact = [part.exact for part in parts if part.exact is not None]
    return replace(
        max(parts, key=lambda part: part.value),
        interval=(max(part.interval[0] for part in parts), max(part.interval[1] for part in parts)),
        exact=max(exact) if len(exact) == len(parts) else None,
        cautions=tuple(dict.fromkeys(caution for part in parts for caution in part.cautions)),
    )


def widened(exponent: Exponent, kind: str, error: float) -> Exponent:
    """With one more kind of error in its interval. One that is not finite stays as it is."""
    low, high = exponent.interval
    if not math.isfinite(exponent.value):
        return exponent
    return replace(exponent, interval=(low - error, high + error), errors={**exponent.errors, kind: error})
