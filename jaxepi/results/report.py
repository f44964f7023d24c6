"""The result of `check`."""

import os
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi import runtime
from jaxepi.claims.finding import Finding
from jaxepi.files.text import atomically
from jaxepi.plots.counterexample import draw_counterexamples
from jaxepi.plots.cuts import evidence_of
from jaxepi.plots.page import page
from jaxepi.results.display import Section, Tabulated
from jaxepi.results.result import Arrays, Columns, Result, Rows, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
        content = page(self.claims, map(evidence_of, self._findings), self._tally(), self.notes, self.run)
        with atomically(Path(path)) as scratch:
            scratch.write_text(content, encoding="utf-8")

    def _tally(self) -> str:
        counts = Counter(finding.verdict for finding in self._findings)
        return f"{', '.join(f'{number} {verdict}' for verdict, number in counts.most_common())}."

    def _json(self) -> dict[str, object]:
        return {"claims": self.claims}

    def _arrays(self) -> Arrays:
        columns = {key: np.array([claim[key] for claim in self.claims]) for key in _COLUMNS}
        ids = columns.pop("id")
        return Arrays({key: ("claim", column) for key, column in columns.items()}, {"claim": ids})

    @runtime.own_settings()
    def _figure(self) -> "Figure":
        refuted = [finding for finding in self._findings if finding.counterexample]
        drawn = {finding.claim.id: evidence for finding in refuted[:_MOST_DRAWN] if (evidence := evidence_of(finding))}
        title = f"The first {_MOST_DRAWN} of {len(refuted)} counterexamples" if len(refuted) > _MOST_DRAWN else ""
        return draw_counterexamples(drawn, title)

    def _rows(self) -> Rows:
        rows: Rows = [
            [*map(claim.get, _COLUMNS), (claim["counterexample"] or {}).get("command")] for claim in self.claims
        ]
        return [[*_COLUMNS, "command"], *rows]

    def _tidy(self) -> Columns:
        return self._csv_columns() | {key: [claim[key] for claim in self.claims] for key in ("unknown", "reason")}

    def _sections(self) -> list[Section]:
        claims = self.claims
        rows = [
            [claim["id"], claim["verdict"], claim["statement"] or claim["then"], claim["evidence"]] for claim in claims
        ]
        commands = [claim["counterexample"]["command"] for claim in claims if claim["counterexample"]]
        again = "\n".join(["To reproduce each counterexample:", *commands]) if commands else ""
        return [Tabulated(["claim", "verdict", "statement", "evidence"], rows, wrap=True), again, self._tally()]
