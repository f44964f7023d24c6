"""Runs the examples of the manual, follows its links, and looks for every public name in its reference.

| Block | What is done with it |
|---|---|
| toml | Its first line names a file. That is written, or if it is in examples/, compared with the block. |
| sh, python | It is run. |
| console | Its first line is run, and must print the rest. A last line "..." stands for whatever follows. |
| output | The Python block before it must have printed it, up to the Monte Carlo error of its numbers. |
"""

import json
import re
import runpy
import shlex

import pytest
from pytest import approx

from tests.support import ROOT, shared

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
BLOCK = re.compile(r"^```(python|sh|toml|console|output)\n(.*?)^```", re.MULTILINE | re.DOTALL)
WITH_EXAMPLES = [page for page in PAGES if BLOCK.search(page.read_text())]
DECIMAL = re.compile(r"-?\d+\.\d+")
COUNT = re.compile(r"(?<![\w.,-])-?\d+(?![\w.%-]|,\d)")
"""A whole number that is no part of a date, a percentage or a longer number."""

SURFACE = json.loads((ROOT / "tests/surface.json").read_text())
DESCRIBED_ON = {
    "simulation": "simulate Simulation",
    "analysis": "analyze Analysis",
    "stability": "stability Stability Exponent",
    "sweeps": "sweep Sweep OutcomeMap Sensitivity",
    "claims": "check Report",
    "fitting": "fit Fit",
    "forecasts": "forecast Forecast",
    "commands": "load",
    "catalog": "models describe",
    "equations": "Description",
    "models": "Model Flow Pulse",
    "noises": "Markov OU Delay Pulse",
    "axes": "Groups Age Space read_groups",
    "tables": "Table fit",
    "api": "pure.paths pure.solution pure.diffrax_terms pure.Scheme pure.Field pure.Likelihood",
}
"""For each page of the reference, the commands, functions and classes that it describes."""


def assert_alike(printed, shown, number, tolerance):
    """The words must be the same, and whatever matches `number` must agree to the relative tolerance."""
    texts = printed, shown.removesuffix("...\n")
    words, shown_words = (re.sub("─+", "", number.sub("#", text)).split() for text in texts)
    numbers, shown_numbers = (list(map(float, number.findall(text))) for text in texts)
    if shown.endswith("...\n"):
        words = words[: len(shown_words)]
        numbers = numbers[: len(shown_numbers)]
    assert words == shown_words
    assert numbers == approx(shown_numbers, rel=tolerance)


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_examples_run_and_give_what_is_shown(page, command, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    names = {}
    for kind, body in BLOCK.findall(page.read_text()):
        first, _, rest = body.partition("\n")
        if kind == "python":
            exec(body, names)
        elif kind == "output":
            # Rounding on another processor can change which draws are taken.
            assert_alike(capsys.readouterr().out, body, COUNT, 0.15)
        elif kind == "toml" and first.startswith("# examples/"):
            assert (ROOT / first.removeprefix("# ")).read_text() == rest
        elif kind == "toml":
            (tmp_path / first.removeprefix("# ")).write_text(body)
        for line in {"sh": body.splitlines(), "console": [first.removeprefix("$ ")]}.get(kind, ()):
            run = command(*shlex.split(line)[1:])
            assert run.status == 0, run.err
            if kind == "console":
                assert_alike(run.out, rest, DECIMAL, 2e-3)


def links_of(page):
    """The file and the anchor of each link."""
    links = re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text())
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in links]


def anchors_of(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_file_or_a_heading_of_the_repository():
    links = [link for page in PAGES for link in links_of(page)]
    assert len(links) > 20
    assert [(path, anchor) for path, anchor in links if anchor and anchor not in anchors_of(path)] == []
    assert [path for path, _ in links if not (path.exists() and path.is_relative_to(ROOT.resolve()))] == []


def test_the_index_lists_every_page():
    listed = {path for path, _ in links_of(DOCS / "README.md")}
    pages = [page for part in ("tutorials", "reference", "methods") for page in (DOCS / part).glob("*.md")]
    assert [page for page in pages if page.resolve() not in listed] == []


def names_on(page, tables_only=True):
    """The names and flags that a page of the reference sets as code."""
    lines = (DOCS / f"reference/{page}.md").read_text().splitlines()
    spans = re.findall(r"`([^`\n]+)`", "\n".join(line for line in lines if line.startswith("|") or not tables_only))
    return {name for span in spans for name in re.findall(r"--[\w-]+|\w+", span)}


@pytest.mark.parametrize("part", ["arguments", "flags", "members", "json"])
def test_the_reference_has_every_argument_flag_and_field(part):
    missing = []
    for key, names in SURFACE[part].items():
        owner = key.split()[0]
        pages = [page for page, owners in DESCRIBED_ON.items() if owner in owners.split()]
        # What all commands and their results share is described once.
        if part in ("flags", "json") or owner in SURFACE["flags"] or "warnings" in names:
            pages.append("commands")
        described = set().union(*(names_on(page, tables_only=part != "json") for page in pages))
        missing += [(key, name) for name in names if name.rstrip("=") not in {*described, "-h", "--help"}]
    assert missing == []


def test_the_api_page_has_every_public_name():
    assert [name for name in SURFACE["names"] if name.removeprefix("pure.") not in names_on("api")] == []


def test_the_worked_example_follows_both_curves_and_warns():
    fit = runpy.run_path(str(ROOT / "examples/italy_2020.py"))["fit_spring"](shared("data/covid_italy_national.csv"))
    rows = fit.to_xarray()
    assert fit.converged
    assert abs(rows["predicted"] / rows["observed"] - 1).median() < 0.1
    assert sum("strongly correlated" in warning for warning in fit.warnings) == 2
