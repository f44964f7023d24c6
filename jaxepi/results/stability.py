"""The result of `stability`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi.exponents.assessment import ALMOST_SURE, MEAN_SQUARE, Assessment
from jaxepi.exponents.exponent import Exponent
from jaxepi.results import text
from jaxepi.results.result import Result

_KINDS = {ALMOST_SURE: "almost_sure", MEAN_SQUARE: "mean_square"}


def _label(power: float) -> str:
    return _KINDS.get(power, f"moment {power:g}").replace("_", " ")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Stability(Result):
    """The exponents around one solution, and what the full model did.

    Attributes:
        at: The equilibrium, or where the solution starts. Over an axis, its totals.
        kind: "disease-free", "endemic", "other" or "trajectory".
        solution: "equilibrium", "periodic orbit", "infection-free process" or "trajectory".
        neutral_directions: How many directions along a family of such solutions were left out.
        full_model: The shares of the full model's paths that `converged`, `went_negative` and `failed`.
        stationary: Where the noise does not vanish, each compartment's `mean`, `variance` and `quantiles`.
        extinction: If a level was given, the `probability` and the `time` of falling to it.
    """

    at: dict[str, float]
    kind: str
    solution: str
    neutral_directions: int
    full_model: dict[str, Any] | None
    stationary: dict[str, Any] | None
    extinction: dict[str, Any] | None
    _compartments: dict[str, tuple[str, ...]]
    _by_power: Assessment
    _powers: tuple[float, ...]

    @property
    def exponents(self) -> dict[str, dict[str, Exponent] | None]:
        """For "all", "infected" and "chosen", the "almost_sure" and "mean_square" Exponent, or None."""
        return {
            group: {kind: own[power] for power, kind in _KINDS.items()} if own else None
            for group, own in self._by_power.items()
        }

    @property
    def moments(self) -> dict[str, dict[float, Exponent] | None]:
        """For the same groups, the exponent of each moment that was asked for."""
        return {group: own and {power: own[power] for power in self._powers} for group, own in self._by_power.items()}

    def _each(self) -> Iterator[tuple[str, float, Exponent]]:
        for group, own in self._by_power.items():
            yield from ((group, power, exponent) for power, exponent in (own or {}).items())

    def _json(self) -> dict[str, Any]:
        def pair(own: dict[str, Exponent]) -> dict[str, Any]:
            square = own["mean_square"]
            return {
                "almost_sure": own["almost_sure"].to_json(),
                "mean_square": square.to_json() | {"exact": square.exact},
            }

        curves = {
            group: own and [{"p": p, **part.to_json()} for p, part in own.items()]
            for group, own in self.moments.items()
        }
        return {
            "at": self.at,
            "kind": self.kind,
            "solution": self.solution,
            "neutral_directions": self.neutral_directions,
            "exponents": {group: own and pair(own) for group, own in self.exponents.items()},
            "moments": curves if self._powers else None,
            "full_model": self.full_model,
            "stationary": self.stationary,
            "extinction": self.extinction,
        }

    def _arrays(self) -> tuple[dict[str, Any], dict[str, Any]]:
        groups, powers = list(self._by_power), sorted({*_KINDS, *self._powers})
        windows = max((len(part.history) for *_, part in self._each() if part.history is not None), default=1)
        numbers, history = (
            np.full((4, len(groups), len(powers)), np.nan),
            np.full((3, len(groups), len(powers), windows), np.nan),
        )
        verdicts = np.full(numbers.shape[1:], "", object)
        for group, power, part in self._each():
            cell = groups.index(group), powers.index(power)
            numbers[:, *cell], verdicts[cell] = (
                (part.value, *part.interval, np.nan if part.exact is None else part.exact),
                part.verdict,
            )
            history[:, *cell] = np.nan if part.history is None else part.history.T
        grid = "of", "power"
        variables: dict[str, Any] = {
            name: (grid, part) for name, part in zip(("exponent", "low", "high", "exact"), numbers, strict=True)
        }
        for name, curve in zip(("history_time", "history", "history_half_width"), history, strict=True):
            variables[name] = (*grid, "window"), curve
        variables |= {"verdict": (grid, verdicts), "state": ("compartment", list(self.at.values()))}
        return variables, {"of": groups, "power": powers, "compartment": list(self.at)}

    def _figure(self) -> Any:
        from jaxepi.plots.stability import draw_stability

        return draw_stability(self.to_xarray())

    def _rows(self) -> list[list[Any]]:
        rows = [
            [group, _label(power), e.value, *e.interval, e.exact, e.verdict, e.method]
            for group, power, e in self._each()
        ]
        return [["of", "exponent", "value", "low", "high", "exact", "verdict", "method"], *rows]

    def _sections(self) -> list[str]:
        def method(part: Exponent) -> str:
            run = part.run
            return f"{run['paths']:,} paths, dt {run['dt']:.3g}, until {run['until']:.4g}" if run else part.method

        def named(group: str) -> str:
            return group if group == "all" else f"{group}: {', '.join(self._compartments[group])}"

        rows = [
            [
                named(group),
                _label(power),
                text.number(e.value, 4),
                text.interval(e.interval),
                text.number(e.exact, 4),
                e.verdict,
                method(e),
            ]
            for group, power, e in self._each()
        ]
        rows += [[named(group), "none", *"-----"] for group, own in self._by_power.items() if own is None]
        place = {"equilibrium": "at the", "periodic orbit": "around the"}.get(self.solution, "along the")
        kind = f"{self.kind} " if self.kind in ("disease-free", "endemic") and place != "along the" else ""
        title = (
            f"{self.run['model']}, {place} {kind}{self.solution}{'' if place == 'at the' else ' from'} "
            f"{text.assignments(self.at)}"
        )
        header = ["of", "exponent", "value", "95% interval", "exact", "verdict", "method"]
        return [
            text.paragraph(title),
            text.table(header, rows),
            self._full_model(),
            self._stationary(),
            self._extinction(),
        ]

    def _full_model(self) -> str:
        if (full := self.full_model) is None:
            return "These verdicts are local."
        parts = [] if full["converged"] is None else [f"{text.share(full['converged'])} came close to it"]
        parts += [
            f"{name} went negative on {text.share(part)}" for name, part in full["went_negative"].items() if part
        ] or ["none went negative"]
        if full["paths"] == 1:
            negative = [name for name, part in full["went_negative"].items() if part]
            fate = (
                "blew up"
                if full["failed"]
                else {1: "came close to it", 0: "stayed away from it"}.get(full["converged"], "stayed finite")
            )
            return text.paragraph(
                f"These verdicts are local. From its start to t = {full['until']:.4g}, the full model {fate}, and "
                f"{', '.join(negative) or 'nothing'} went negative."
            )
        paths = f"{full['paths']:,} paths"
        return text.paragraph(
            f"These verdicts are local. Of {paths} of the full model from the given start to t = {full['until']:.4g}, "
            f"{', '.join(parts)}, and {text.share(full['failed'])} blew up."
        )

    def _stationary(self) -> str:
        if (law := self.stationary) is None:
            return ""
        rows = []
        for name, quantiles in law["quantiles"].items():
            mean, variance = (
                [law[key][name]["value"], text.interval(law[key][name]["interval"])] for key in ("mean", "variance")
            )
            rows.append([name, *mean, *variance, text.interval(quantiles[[0, -1]])])
        return text.table(["stationary", "mean", "95% interval", "variance", "95% interval", "central 95%"], rows)

    def _extinction(self) -> str:
        if (found := self.extinction) is None:
            return ""
        chance, time = found["probability"], found["time"]
        when = (
            f" Where it does, that takes {time['value']:.4g} {text.interval(time['interval'])} on average."
            if time
            else ""
        )
        return text.paragraph(
            f"{' + '.join(found['of'])} falls to {found['level']:g} by t = {found['until']:.4g} with probability "
            f"{chance['value']:.4g} {text.interval(chance['interval'])}.{when}"
        )
