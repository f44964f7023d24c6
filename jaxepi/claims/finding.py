"""What the search found out about a claim, in a form that can be shown."""

from typing import Any

from jaxepi.claims.box import Box
from jaxepi.claims.claim import Claim
from jaxepi.claims.counterexample import Counterexample
from jaxepi.claims.points import Memory
from jaxepi.claims.reasons import reason_at, refusal
from jaxepi.claims.search import SUPPORTED, UNDECIDED, VACUOUS, Search
from jaxepi.words import plural


class Finding:
    """Runs the search on a claim, and holds the result."""

    def __init__(self, claim: Claim, memory: Memory, samples: int | None) -> None:
        self.claim = claim
        self.search = Search(Box(claim, memory))
        self.refusal = claim.words["skip"] if claim.then is None else refusal(claim)
        if self.refusal is None:
            self.search.run(samples or claim.samples)
        self.verdict = UNDECIDED if self.refusal is not None else self.search.verdict
        self.reason = self.refusal
        if self.verdict == UNDECIDED and self.refusal is None:
            self.reason = reason_at(self.search.box, self.search.open_row)
        row = self.search.counterexample
        self.counterexample = None if row is None else Counterexample(self.search.box, row)

    def to_json(self) -> dict[str, Any]:
        """The claim's entry in the JSON."""
        claim = self.claim
        search = self.search
        return {
            "id": claim.id,
            "verdict": self.verdict,
            **{key: getattr(search, key) for key in ("tried", "met", "undecided", "unknown")},
            "counterexample": self.counterexample and self.counterexample.to_json(),
            "evidence": self.evidence,
            "reason": self.reason,
            "model": claim.model.name,
            **{key: claim.words[key] for key in ("source", "statement", "reading", "assume", "then", "definitions")},
        }

    @property
    def evidence(self) -> str:
        """Why the verdict is what it is."""
        search = self.search
        if self.refusal is not None:
            return f"Not computed: {self.refusal}"
        if self.counterexample is not None:
            return f"{'; '.join(_seen(*pair) for pair in self.counterexample.observed.items())}."
        if self.verdict == VACUOUS:
            if search.tried == 1:
                return "The one point did not meet the assumptions."
            return f"None of {search.tried:,} points met the assumptions."
        if not search.met:
            unknown = (
                f"The assumptions could not be decided at {plural(search.unknown, 'point')}, and were met at none."
            )
            return f"{unknown} {self.reason}"
        share = f"{search.undecided:,} of the {search.met:,} that met the assumptions stayed undecided"
        if self.verdict == SUPPORTED:
            return f"No violation at {plural(search.tried, 'point')}; {share}."
        return f"No confirmed violation at {plural(search.tried, 'point')}, but {share}. {self.reason}"


def _seen(name: str, value: float | bool) -> str:
    return f"{name} is {str(value).lower()}" if isinstance(value, bool) else f"{name} = {value:.6g}"
