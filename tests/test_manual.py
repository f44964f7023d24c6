"""Runs the examples of the manual. A toml block that starts with a file's name is written there first."""

import re
import runpy
import shlex

import pytest
from pytest import approx

from tests.support import ROOT, shared

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(python|sh|toml|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"-?\d+\.\d+")
WITH_EXAMPLES = [page for page in PAGES if BLOCK.search(page.read_text())]


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_examples_run_and_give_what_is_shown(page, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    names = {}
    for kind, body in BLOCK.findall(page.read_text()):
        first, _, shown = body.partition("\n")
        if kind == "python":
            exec(body, names)
        elif kind == "toml":
            (tmp_path / first.removeprefix("# ")).write_text(body)
        for line in {"sh": body.splitlines(), "console": [first.removeprefix("$ ")]}.get(kind, ()):
            run = command(*shlex.split(line)[1:])
            assert run.status == 0, run.err
            if kind == "console":
                words = [re.sub("─+", "", NUMBER.sub("#", text)).split() for text in (run.out, shown)]
                assert words[0] == words[1]
                assert list(map(float, NUMBER.findall(run.out))) == approx(
                    list(map(float, NUMBER.findall(shown))), rel=2e-3
                )


def test_every_link_leads_somewhere():
    links = [page.parent / link for page in PAGES for link in re.findall(r"\]\(([^)#]+)", page.read_text())]
    assert len(links) > 20
    assert [link for link in links if not link.exists()] == []


def test_the_worked_example_follows_both_curves_and_warns():
    fit = runpy.run_path(str(ROOT / "examples/italy_2020.py"))["fit_spring"](shared("data/covid_italy_national.csv"))
    rows = fit.to_xarray()
    assert fit.converged
    assert abs(rows["predicted"] / rows["observed"] - 1).median() < 0.1
    assert sum("strongly correlated" in warning for warning in fit.warnings) == 2
