"""The result of `stability`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.exponents.assessment import ALMOST_SURE, MEAN_SQUARE, Assessment
from jaxepi.exponents.exponent import INCONCLUSIVE, STABLE, UNSTABLE, Exponent
from jaxepi.exponents.sample_paths import Illustration
from jaxepi.plots.stability import Density, draw_stability
from jaxepi.results import text
from jaxepi.results.display import Section, Tabulated
from jaxepi.results.result import Arrays, Columns, Result, Rows
from jaxepi.words import plural

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KINDS = {ALMOST_SURE: "almost_sure", MEAN_SQUARE: "mean_square"}
_LOCAL = "The exponents are local."
_OF_PERTURBATIONS = {STABLE: "they fade", UNSTABLE: "they grow"}
"""Around a state with infection, "stable" would read as extinction."""
RESIDENT = "resident"


def _label(power: float) -> str:
    return _KINDS.get(power, f"moment {power:g}").replace("_", " ")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Stability(Result):
    """The exponents around one solution, and what the full model did.

    Attributes:
        at: The equilibrium, or where the solution starts. Over an axis, its totals.
        kind: "disease-free", "endemic", "resident" for an invasion, "other" or "trajectory".
        solution: "equilibrium", "periodic orbit", "infection-free process" or "trajectory".
        neutral_directions: How many directions along a family of such solutions were left out.
        verdict: Whether the disease "dies out" or "persists", or "inconclusive". None if no infected are named.
        reason: A sentence that says why.
        full_model: The shares of the full model's paths that `converged`, `went_negative` and `failed`.
        stationary: Where the noise does not vanish, the stationary law. docs/reference/stability.md lists its keys.
        extinction: With a level or individuals, the `probability` and the `time` of falling to the level.
        quasi_stationary: With individuals, their law given survival. docs/reference/individuals.md lists its keys.
    """

    at: dict[str, float]
    kind: str
    solution: str
    neutral_directions: int
    verdict: str | None
    reason: str | None
    full_model: dict[str, Any] | None
    stationary: dict[str, Any] | None
    extinction: dict[str, Any] | None
    quasi_stationary: dict[str, Any] | None
    _compartments: dict[str, tuple[str, ...]]
    _by_power: Assessment
    _powers: tuple[float, ...]
    _illustrate: Callable[[], Illustration]

    def __getstate__(self) -> dict[str, object]:
        """The paths of the figure are run when they are first needed. No pickle can hold the model that runs them."""
        return vars(self) | {"_illustrate": partial(Illustration, *self._illustrate())}

    @property
    def exponents(self) -> dict[str, dict[str, Exponent] | None]:
        """For "all", "infected" and "chosen", the "almost_sure" and "mean_square" Exponent, or None."""
        return {
            group: {kind: each[power] for power, kind in _KINDS.items()} if each else None
            for group, each in self._by_power.items()
        }

    @property
    def moments(self) -> dict[str, dict[float, Exponent] | None]:
        """For the same groups, the exponent of each moment that was asked for."""
        return {
            group: each and {power: each[power] for power in self._powers} for group, each in self._by_power.items()
        }

    def _each(self) -> Iterator[tuple[str, float, Exponent]]:
        for group, each in self._by_power.items():
            yield from ((group, power, exponent) for power, exponent in (each or {}).items())

    def _json(self) -> dict[str, object]:
        def pair(each: dict[str, Exponent]) -> dict[str, object]:
            square = each["mean_square"]
            return {
                "almost_sure": each["almost_sure"].to_json(),
                "mean_square": square.to_json() | {"exact": square.exact},
            }

        curves = {
            group: each and [{"p": p, **part.to_json()} for p, part in each.items()]
            for group, each in self.moments.items()
        }
        return {
            "at": self.at,
            "kind": self.kind,
            "solution": self.solution,
            "neutral_directions": self.neutral_directions,
            "exponents": {group: each and pair(each) for group, each in self.exponents.items()},
            "moments": curves if self._powers else None,
            "full_model": self.full_model,
            "stationary": self.stationary,
            "extinction": self.extinction,
            "quasi_stationary": self.quasi_stationary,
            "verdict": self.verdict,
            "reason": self.reason,
        }

    def _arrays(self) -> Arrays:
        groups = list(self._by_power)
        powers = sorted({*_KINDS, *self._powers})
        windows = max((len(found.history) for *_, found in self._each() if found.history is not None), default=1)
        shape = len(groups), len(powers)
        numbers = np.full((4, *shape), np.nan)
        history = np.full((3, *shape, windows), np.nan)
        verdicts = np.full(shape, "", object)
        for group, power, exponent in self._each():
            cell = groups.index(group), powers.index(power)
            numbers[:, *cell] = exponent.value, *exponent.interval, np.nan if exponent.exact is None else exponent.exact
            history[:, *cell] = np.nan if exponent.history is None else exponent.history.T
            verdicts[cell] = exponent.verdict
        grid = "of", "power"
        variables: dict[str, object] = {}
        for name, number in zip(("exponent", "low", "high", "exact"), numbers, strict=True):
            variables[name] = grid, number
        for name, curve in zip(("history_time", "history", "history_half_width"), history, strict=True):
            variables[name] = (*grid, "window"), curve
        variables |= {"verdict": (grid, verdicts), "state": ("compartment", list(self.at.values()))}
        return Arrays(variables, {"of": groups, "power": powers, "compartment": list(self.at)})

    def _figure(self) -> "Figure":
        densities = [*_densities("stationary", self.stationary), *_densities("quasi-stationary", self.quasi_stationary)]
        return draw_stability(self.to_xarray(), self._verdict_text(), self._words, self._illustrate(), densities)

    def _rows(self) -> Rows:
        rows: Rows = [
            [group, _label(power), found.value, *found.interval, found.exact, found.verdict, found.method]
            for group, power, found in self._each()
        ]
        return [["of", "exponent", "value", "low", "high", "exact", "verdict", "method"], *rows]

    def _tidy(self) -> Columns:
        return self._csv_columns() | {"power": [float(power) for _, power, _ in self._each()]}

    def _sections(self) -> list[Section]:
        return [
            self._title(),
            text.paragraph(self._verdict_text()),
            self._table(),
            _full_model_text(self.full_model),
            *(_stationary_sections(self.stationary) if self.stationary else ()),
            _extinction_text(self.extinction) if self.extinction else "",
            *(_quasi_stationary_sections(self.quasi_stationary) if self.quasi_stationary else ()),
        ]

    @property
    def _words(self) -> dict[str, str]:
        """What is shown in place of a verdict on an exponent."""
        return _OF_PERTURBATIONS if self.verdict and self.kind in ("endemic", "trajectory") else {}

    def _verdict_text(self) -> str:
        if self.verdict is None:
            return ""
        subject = "The invader" if self.kind == RESIDENT else "The disease"
        opening = "The verdict is inconclusive" if self.verdict == INCONCLUSIVE else f"{subject} {self.verdict}"
        return f"{opening}. {self.reason}"

    def _title(self) -> str:
        kind = f"{self.kind} " if self.kind in ("disease-free", "endemic", RESIDENT) else ""
        places = {"equilibrium": f"at the {kind}equilibrium", "periodic orbit": f"around the {kind}periodic orbit from"}
        run = "residents' paths" if self.kind == RESIDENT else self.solution
        place = places.get(self.solution, f"along the {run} from")
        return text.paragraph(f"{self.run['model']}, {place} {text.assignments(self.at)}")

    def _table(self) -> Tabulated:
        def named(group: str) -> str:
            return group if group == "all" else f"{group}: {', '.join(self._compartments[group])}"

        rows = [
            [named(group), _label(power), *_cells(exponent, self._words)] for group, power, exponent in self._each()
        ]
        rows += [[named(group), "none", *"-----"] for group, each in self._by_power.items() if each is None]
        subject = "perturbations of" if self._words else "of"
        return Tabulated([subject, "exponent", "value", "95% interval", "exact", "verdict", "method"], rows)


def _densities(name: str, law: dict[str, Any] | None) -> Iterator[Density]:
    for compartment, density in law["density"].items() if law else ():
        linear = law and law.get("linear_noise")
        moments = (linear["mean"][compartment], linear["variance"][compartment]) if linear else None
        if density:
            yield Density(compartment, name, density["edges"], density["values"], moments)


def _cells(exponent: Exponent, words: dict[str, str]) -> list[str]:
    run = exponent.run
    method = f"{plural(run['paths'], 'path')}, dt {run['dt']:.3g}, until {run['until']:.4g}" if run else ""
    numbers = text.number(exponent.value, 4), text.interval(exponent.interval), text.number(exponent.exact, 4)
    return [*numbers, words.get(exponent.verdict, exponent.verdict), method or exponent.method]


def _full_model_text(full: dict[str, Any] | None) -> str:
    if full is None:
        return _LOCAL
    negative = {name: share for name, share in full["went_negative"].items() if share}
    if full["paths"] == 1:
        fate = {1: "came close to it", 0: "had not come close to it"}.get(full["converged"], "stayed finite")
        return text.paragraph(
            f"{_LOCAL} From its start to t = {full['until']:.4g}, the full model "
            f"{'blew up' if full['failed'] else fate}, and {', '.join(negative) or 'nothing'} went negative."
        )
    parts = [f"{name} went negative on {text.share(share)}" for name, share in negative.items()] or [
        "none went negative"
    ]
    if full["converged"] is not None:
        parts.insert(0, f"{text.share(full['converged'])} came close to it")
    return text.paragraph(
        f"{_LOCAL} Of {full['paths']:,} paths of the full model from the given start to t = {full['until']:.4g}, "
        f"{', '.join(parts)}, and {text.share(full['failed'])} blew up."
    )


def _law_sections(title: str, law: dict[str, Any], remark: str) -> list[Section]:
    header = [title, "mean", "95% interval", "variance", "95% interval", "central 95%"]
    linear = law.get("linear_noise")
    rows = []
    for name, quantiles in law["quantiles"].items():
        estimates = law["mean"][name], law["variance"][name]
        moments = [cell for entry in estimates for cell in (entry["value"], text.interval(entry["interval"], 6))]
        beside = [linear["mean"][name], linear["variance"][name]] if linear else []
        rows.append([name, *moments, text.interval(quantiles[[0, -1]]), *beside])
    table = Tabulated(header + (["linear-noise mean", "and variance"] if linear else []), rows)
    paths = plural(law["paths"], "path")
    return [table, f"From {paths} with dt {law['dt']:.3g}, until {law['until']:.4g}.{remark}"]


def _stationary_sections(law: dict[str, Any]) -> list[Section]:
    return _law_sections("stationary", law, f" They mix in about {law['mixing_time']:.2g}." if law["settled"] else "")


def _quasi_stationary_sections(law: dict[str, Any]) -> list[Section]:
    time = law["time_to_extinction"]
    wait = _estimate(time) if np.isfinite(time["value"]) else f"more than {time['interval'][0]:.3g}"
    return _law_sections("quasi-stationary", law, f" From that law, extinction takes {wait} on average.")


def _estimate(entry: dict[str, Any]) -> str:
    return f"{entry['value']:.4g} {text.interval(entry['interval'])}"


def _extinction_text(found: dict[str, Any]) -> str:
    when = f" Where it does, that takes {_estimate(found['time'])} on average." if found["time"] else ""
    if found.get("returned"):
        when += f" On {text.share(found['returned'])} of all paths it fell, and is above that level again in the end."
    return text.paragraph(
        f"{' + '.join(found['of'])} falls to {found['level']:g} by t = {found['until']:.4g} with probability "
        f"{_estimate(found['probability'])}.{when}"
    )
