"""The result of `check`."""

import os
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxepi import runtime
from jaxepi.claims.finding import Finding
from jaxepi.files.text import atomically
from jaxepi.plots.cuts import evidence_of
from jaxepi.results.display import Section, Tabulated
from jaxepi.results.result import Result, plain

_COLUMNS = ("id", "verdict", "tried", "met", "undecided", "source", "statement", "evidence")
_MOST_DRAWN = 8


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Report(Result):
    """The verdict on each claim."""

    _findings: list[Finding]

    @property
    def claims(self) -> list[dict[str, Any]]:
        """Each claim's `id`, `verdict`, `tried`, `counterexample` and `evidence`, as in the JSON."""
        return plain([finding.to_json() for finding in self._findings])

    @runtime.own_settings()
    def save_html(self, path: str | os.PathLike[str]) -> None:
        """Writes one self-contained page, with a plot of each counterexample."""
        from jaxepi.plots.page import page

        content = page(self.claims, map(evidence_of, self._findings), self._tally(), self.notes, self.run)
        with atomically(Path(path)) as scratch:
            scratch.write_text(content, encoding="utf-8")

    def _tally(self) -> str:
        counts = Counter(finding.verdict for finding in self._findings)
        return f"{', '.join(f'{number} {verdict}' for verdict, number in counts.most_common())}."

    def _json(self) -> dict[str, Any]:
        return {"claims": self.claims}

    def _arrays(self) -> tuple[dict[str, Any], dict[str, Any]]:
        columns = {key: np.array([claim[key] for claim in self.claims]) for key in _COLUMNS}
        return {key: ("claim", column) for key, column in columns.items() if key != "id"}, {"claim": columns["id"]}

    @runtime.own_settings()
    def _figure(self) -> Any:
        from jaxepi.plots.counterexample import draw_counterexamples

        refuted = [finding for finding in self._findings if finding.counterexample]
        drawn = {finding.claim.id: evidence for finding in refuted[:_MOST_DRAWN] if (evidence := evidence_of(finding))}
        title = f"The first {_MOST_DRAWN} of {len(refuted)} counterexamples" if len(refuted) > _MOST_DRAWN else ""
        return draw_counterexamples(drawn, title)

    def _rows(self) -> list[list[Any]]:
        rows = [[*map(claim.get, _COLUMNS), (claim["counterexample"] or {}).get("command")] for claim in self.claims]
        return [[*_COLUMNS, "command"], *rows]

    def _tidy(self) -> dict[str, list[Any]]:
        return super()._tidy() | {key: [claim[key] for claim in self.claims] for key in ("unknown", "reason")}

    def _sections(self) -> list[Section]:
        claims = self.claims
        rows = [[own["id"], own["verdict"], own["statement"] or own["then"], own["evidence"]] for own in claims]
        commands = [claim["counterexample"]["command"] for claim in claims if claim["counterexample"]]
        again = "\n".join(["To reproduce each counterexample:", *commands]) if commands else ""
        return [Tabulated(["claim", "verdict", "statement", "evidence"], rows, wrap=True), again, self._tally()]
