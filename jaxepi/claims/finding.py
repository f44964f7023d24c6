"""What the search found out about a claim, in a form that can be shown."""

from typing import Any

from jaxepi.claims.box import Box
from jaxepi.claims.claim import Claim
from jaxepi.claims.counterexample import Counterexample
from jaxepi.claims.points import Memory
from jaxepi.claims.search import SUPPORTED, VACUOUS, Search


class Finding:
    """Runs the search on a claim, and holds the result."""

    def __init__(self, claim: Claim, memory: Memory, samples: int | None) -> None:
        self.claim, self.search = claim, Search(Box(claim, memory))
        if claim.then is not None:
            self.search.run(samples or claim.samples)
        self.verdict, row = self.search.verdict, self.search.counterexample
        self.counterexample = None if row is None else Counterexample(self.search.box, row)

    def to_json(self) -> dict[str, Any]:
        """The claim's entry in the JSON."""
        claim, search = self.claim, self.search
        return {
            "id": claim.id,
            "verdict": self.verdict,
            **{key: getattr(search, key) for key in ("tried", "met", "undecided", "unknown")},
            "counterexample": self.counterexample and self.counterexample.to_json(),
            "evidence": self.evidence,
            "model": claim.model.name,
            **{key: claim.words[key] for key in ("source", "statement", "reading", "assume", "then", "definitions")},
        }

    @property
    def evidence(self) -> str:
        """One sentence on why the verdict is what it is."""
        search = self.search
        if self.claim.then is None:
            return f"Not computed: {self.claim.words['skip']}"
        if self.counterexample is not None:
            return f"{'; '.join(_seen(*pair) for pair in self.counterexample.observed.items())}."
        if self.verdict == VACUOUS:
            return f"None of {search.tried:,} points met the assumptions."
        if not search.met:
            return f"The assumptions could not be decided at {search.unknown:,} points, and were met at none."
        share = f"{search.undecided:,} of the {search.met:,} that met the assumptions stayed undecided"
        if self.verdict == SUPPORTED:
            return f"No violation at {search.tried:,} points; {share}."
        return f"No confirmed violation at {search.tried:,} points, but {share}."


def _seen(name: str, value: float | bool) -> str:
    return f"{name} is {str(value).lower()}" if isinstance(value, bool) else f"{name} = {value:.6g}"
