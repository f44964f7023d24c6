"""The report on claims, as one HTML page that needs no other file."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

from jaxepi.plots.counterexample import draw_counterexamples
from jaxepi.plots.cuts import Evidence

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 56rem; margin: 2rem auto; padding: 0 1rem }
section { border-top: 1px solid #ccc; margin-top: 1.5rem }
h2 { font-size: 1.1rem } h2 small, dt, footer { color: #555; font-weight: normal }
dl { display: grid; grid-template-columns: 7rem minmax(0, 1fr); gap: 0.3rem 1rem }
dd { margin: 0; overflow-wrap: anywhere }
code { font-size: 0.85em } img { max-width: 100% } nav { line-height: 2.1 } footer { margin-top: 2rem }
.verdict { padding: 0.1em 0.5em; border-radius: 0.3em; background: #e5e5e5; color: #1a1a1a;
  text-decoration: none; white-space: nowrap }
.refuted { background: #a84400; color: #fff } .supported { background: #0072b2; color: #fff }
"""
_SIGNS = {"refuted": "✗", "supported": "✓", "vacuous": "∅", "undecided": "?"}


def page(
    claims: Sequence[Mapping[str, Any]],
    evidence: Iterable[Evidence | None],
    tally: str,
    notes: Sequence[str],
    run: Mapping[str, Any],
) -> str:
    """The page. Every text that comes from a claim is escaped."""
    links = " ".join(_link(index, claim["id"], claim["verdict"]) for index, claim in enumerate(claims))
    sections = "\n".join(_section(index, *pair) for index, pair in enumerate(zip(claims, evidence, strict=True)))
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Claims checked by jaxepi</title><style>{_STYLE}</style></head>
<body><h1>Claims checked by jaxepi</h1><p>{escape(" ".join([tally, *notes]))}</p><nav>{links}</nav>
{sections}
<footer>jaxepi {escape(run["versions"]["jaxepi"])}, seed {run["seed"]}</footer></body></html>
"""


def _link(index: int, name: str, verdict: str) -> str:
    return f'<a class="verdict {verdict}" href="#claim{index}" title="{verdict}">{_SIGNS[verdict]} {escape(name)}</a>'


def _section(index: int, claim: Mapping[str, Any], evidence: Evidence | None) -> str:
    name, verdict = escape(claim["id"]), claim["verdict"]
    about = escape(", ".join(filter(None, (claim["model"], claim["source"]))))
    heading = f'<h2>{name} <span class="verdict {verdict}">{verdict}</span> <small>{about}</small></h2>'
    image = f'<img alt="The counterexample to {name}" src="{_embedded(evidence)}">' if evidence else ""
    return f'<section id="claim{index}">{heading}<p>{escape(claim["statement"])}</p>{_facts(claim)}{image}</section>'


def _facts(claim: Mapping[str, Any]) -> str:
    def code(text: str | None) -> str | None:
        return text and f"<code>{escape(text)}</code>"

    found = claim["counterexample"] or {}
    values = found.get("set", {}) | found.get("variables", {})
    entries = {
        "Reading": escape(claim["reading"]),
        "Assume": code(" and ".join(claim["assume"])),
        "Then": code(claim["then"]),
        "Where": code("; ".join(f"{name} = {text}" for name, text in claim["definitions"].items())),
        "Evidence": escape(claim["evidence"]),
        "At": escape(", ".join(f"{name} = {value:.12g}" for name, value in values.items())),
        "Reproduce": code(found.get("command")),
        "Explore": code(found.get("explore")),
    }
    return f"<dl>{''.join(f'<dt>{key}</dt><dd>{entry}</dd>' for key, entry in entries.items() if entry)}</dl>"


def _embedded(evidence: Evidence) -> str:
    draw_counterexamples({"": evidence}).savefig(buffer := io.BytesIO(), format="png", dpi=110)
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
