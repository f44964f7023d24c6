"""What the search found out about a claim, in a form that can be shown."""

import shlex
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxepi.claims.box import Box
from jaxepi.claims.claim import Claim
from jaxepi.claims.evaluation import Evaluation
from jaxepi.claims.language import ALONG_PATHS, EXPONENTS
from jaxepi.claims.points import Memory
from jaxepi.claims.search import REFUTED, SUPPORTED, VACUOUS, Search
from jaxepi.model.expressions import COMPARISONS, Node


@dataclass(frozen=True)
class Picture:
    """Curves that show a counterexample: `curves[name]` has shape (x, paths), and `mark` is the point's own x."""

    x: np.ndarray
    curves: dict[str, np.ndarray]
    label: str
    mark: float | None = None


def pinned(claim: Claim, values: dict[str, float]) -> Claim:
    """The claim with some of its ranges narrowed to one value, and with other values of the model changed."""
    ranges, variables = (
        {name: (values[name],) * 2 if name in values else ends for name, ends in own.items()}
        for own in (claim.ranges, claim.variables)
    )
    rest = {name: value for name, value in values.items() if name not in ranges | variables}
    return replace(claim, ranges=ranges, variables=variables, model=claim.model.set(**rest), fixed=claim.fixed | rest)


class Finding:
    """Runs the search on a claim, and holds the result."""

    def __init__(self, claim: Claim, memory: Memory, samples: int | None) -> None:
        self.claim, self.search = claim, Search(Box(claim, memory))
        if claim.then is not None:
            self.search.run(samples or claim.samples)
        self.verdict = self.search.verdict
        self.counterexample = (
            None if self.search.counterexample is None else self._counterexample(self.search.counterexample)
        )

    def to_json(self) -> dict[str, Any]:
        """The claim's entry in the JSON."""
        search, words = self.search, self.claim.words
        counts = {"tried": search.tried, "met": search.met, "undecided": search.undecided, "unknown": search.unknown}
        written = {key: words[key] for key in ("source", "statement", "reading", "assume", "then")}
        found = {"id": self.claim.id, "verdict": self.verdict, **counts, "counterexample": self.counterexample}
        return found | {"evidence": self.evidence, "model": self.claim.model.name, **written}

    @property
    def evidence(self) -> str:
        """One sentence on why the verdict is what it is."""
        search = self.search
        if self.claim.then is None:
            return f"Not computed: {self.claim.words['skip']}"
        if self.counterexample is not None:
            seen = (
                f"{name} is {str(value).lower()}" if isinstance(value, bool) else f"{name} = {value:.6g}"
                for name, value in self.counterexample["observed"].items()
            )
            return f"{'; '.join(seen)}."
        if self.verdict == VACUOUS:
            return f"None of {search.tried:,} points met the assumptions."
        if not search.met:
            return f"The assumptions could not be decided at {search.unknown:,} points, and were met at none."
        share = f"{search.undecided:,} of the {search.met:,} points that met the assumptions stayed undecided"
        return (
            f"No violation in {search.tried:,} points; {share}."
            if self.verdict == SUPPORTED
            else f"No confirmed violation, but {share}."
        )

    def _failing(self, evaluate: Evaluation) -> Node:
        """The simplest part of the conclusion that fails."""
        tree = self.claim.then
        assert tree is not None
        while tree.kind == "operator" and tree.text == "and":
            tree = next((part for part in tree.parts if evaluate(part).high[1, 0] == 0), tree.parts[0])
        return tree

    def _counterexample(self, row: np.ndarray) -> dict[str, Any]:
        claim, box = self.claim, self.search.box
        evaluate, values = Evaluation(box.points(row[None], 2)), dict(zip(box.names, map(float, row), strict=True))
        failing = self._failing(evaluate)
        observed: dict[str, Any] = {}
        for node in (*(part for tree in box.costly for part in self._quantities(tree)), *self._sides(failing)):
            bounds = evaluate(node)
            if node.kind != "number" and not np.isnan(bounds.middle[0]):
                observed[self._short(node)] = (
                    float(bounds.middle[0]) if bounds.margin is None else bool(bounds.low[0, 0])
                )

        def flags(given: dict[str, Any]) -> list[str]:
            return [
                word
                for name, value in given.items()
                for word in ("--set", f"{name}={str(value).removesuffix('.0').replace(' ', '')}")
            ]

        chosen = {name: values[name] for name in claim.ranges}
        again = [
            "jaxepi",
            "check",
            claim.origin,
            "--only",
            claim.id,
            "--seed",
            str(box.memory.seed),
            *flags(claim.fixed | values),
        ]
        words = {node.text for node in failing.walk()}
        look = (
            ["simulate", claim.model_name]
            if words & {*ALONG_PATHS, "converges"}
            else ["stability" if words & set(EXPONENTS) else "analyze", claim.model_name]
        )
        look += (
            ["--until", f"{evaluate.runs.times[0, -1]:.3g}", *["--no-noise"] * (not claim.noise)]
            if look[0] == "simulate"
            else []
        )
        found = {"set": chosen, "variables": {name: values[name] for name in claim.variables}, "observed": observed}
        return found | {
            "command": shlex.join(again),
            "explore": shlex.join(["jaxepi", *look, *flags(claim.fixed | chosen)]),
        }

    def _quantities(self, tree: Node) -> list[Node]:
        return (
            [tree]
            if self.claim.vocabulary.is_quantity(tree)
            else [found for part in tree.parts for found in self._quantities(part)]
        )

    def _sides(self, tree: Node) -> list[Node]:
        return (
            list(tree.parts)
            if tree.kind == "operator" and tree.text in COMPARISONS
            else self._quantities(tree) or [tree]
        )

    def _short(self, tree: Node) -> str:
        """An expression as text, with the claim's definitions put back."""
        vocabulary = self.claim.vocabulary
        names = {vocabulary.written_out[name]: name for name, own in vocabulary.definitions.items() if own.parts}

        def folded(node: Node) -> Node:
            return (
                Node("name", names[node])
                if node in names
                else Node(node.kind, node.text, tuple(map(folded, node.parts)))
            )

        return str(folded(tree))

    def picture(self) -> Picture | None:
        """The paths of the counterexample, or else both sides of the conclusion as one of its values varies."""
        box, row = self.search.box, self.search.counterexample
        if self.verdict != REFUTED or row is None:
            return None
        evaluate = Evaluation(box.points(row[None], 2))
        failing = self._failing(evaluate)
        if {node.text for node in failing.walk()} & {*ALONG_PATHS, "converges"}:
            runs = evaluate.runs
            states, spread = runs.states[0][0], np.abs(runs.states[0][0] - runs.states[0][0, -1]).max(axis=(1, 2))
            # The picture ends where the paths have come to rest, or have left for good.
            moving = ~(spread < 1e-3 * np.nanmax(np.append(spread, 0))) & (
                np.fmin.reduce(np.abs(states).max(axis=2), axis=1) < 30 * runs.scale[0]
            )
            end = min(len(moving), max(40, np.flatnonzero(np.append(True, moving))[-1] + 2))
            shown = np.where(np.abs(states) < 100 * runs.scale[0], states, np.nan)[:end, :8]
            return Picture(
                runs.times[0, :end],
                dict(zip(self.claim.model.compartments, np.moveaxis(shown, -1, 0), strict=True)),
                "time",
            )
        used = {node.text for node in failing.walk()}
        free = [
            place for place in range(len(row)) if box.low[place] < box.high[place] and place not in dict(box.settings)
        ]
        place = next(
            (
                p
                for names in (box.claim.variables, used)
                for p in free
                if box.names[p] in names and box.names[p] in used
            ),
            free[0] if free else None,
        )
        if place is None:
            return None
        reach = max(abs(row[place]), 0.02 * (box.high[place] - box.low[place]))
        rows = np.tile(row, (25 if evaluate.points.local.cells == 1 else 5, 1))
        rows[:, place] = np.linspace(
            max(box.low[place], row[place] - reach / 2), min(box.high[place], row[place] + reach), len(rows)
        )
        along = Evaluation(box.points(box.settled(rows)))
        curves = {self._short(side): along(side).middle[:, None] for side in self._sides(failing)}
        return Picture(rows[:, place], curves, box.names[place], row[place])
