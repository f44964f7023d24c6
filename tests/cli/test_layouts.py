"""Every command as users run it: a process of its own with the cache on, in both layouts."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from pytest import approx

from jaxepi.cli.main import COMMANDS
from tests.support import ROOT, on_both_jax

SCHOOL = f"{ROOT / 'examples/boarding_school.csv'} --observe in_bed=I --start 1978-01-21"
STORED = ROOT / "tests/fixtures/format1"
NOISY_SIR = """
infected = ["I"]
compartments = { S = 762, I = 1 }
parameters = { beta = 1.7, gamma = 0.45, sigma = 0.1 }
flows.infection = { from = "S", to = "I", rate = "beta * S * I / 763", noise = "sigma * S * I / 763" }
flows.recovery = { from = "I", rate = "gamma * I" }
"""
CLAIMS = """
model = "noisy.toml"
samples = 8
ranges = { beta = [1, 2] }
claims.exponent.then = "almost_sure(I) < beta - gamma + 0.1"
claims.paths.then = "lowest(S) >= 0"
"""
LINES = {
    "models": "models siqs_saturated",
    "simulate": "simulate seiqs_pulse --until 12 --paths 300 --dt 0.02 --passage I<0.2",
    "stability": "stability siqs_saturated",
    "analyze": "analyze siqs_saturated",
    "sweep": "sweep siqs_saturated --vary beta=0.01:0.08:3 --vary noise=0.02:0.1:2 --fast",
    "check": "check claims.toml",
    "fit": f"fit noisy.toml {SCHOOL} --free beta --particles 64 --starts 1",
    "forecast": f"forecast {STORED / 'noisy.toml'} --fitted {STORED / 'noisy_fit.nc'} --ahead 14 --paths 200",
    "invasion": "stability two_strains --invader I2 --paths 64 --until 200",
    "stationary law": "stability sir_noise --at endemic --paths 64 --until 300",
}


def leaves(found, place=()):
    """Every number and text in some JSON, by its place."""
    if not isinstance(found, dict | list):
        return {place: found}
    entries = found.items() if isinstance(found, dict) else enumerate(found)
    return {own: leaf for key, part in entries for own, leaf in leaves(part, (*place, key)).items()}


def answer(line, layout, folder):
    environment = os.environ | {"JAXEPI_LAYOUT": layout, "XDG_CACHE_HOME": str(folder / "cache")}
    command = [sys.executable, "-m", "jaxepi", *line.split(), "--json"]
    done = subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found = leaves(json.loads(done.stdout))
    assert found.pop(("run", "layout")) == layout
    return found


def assert_alike_within_the_filters_error(one, other):
    """Rounding now and then changes which particle is resampled, and from there on two climbs draw apart."""
    assert one.keys() == other.keys()
    assert one["log_likelihood",] == approx(other["log_likelihood",], abs=4 * one["log_likelihood_error",])
    for name in ("beta", "sd"):
        error = one["estimates", name, "se"]
        assert one["estimates", name, "value"] == approx(other["estimates", name, "value"], abs=error / 2)
        assert error == approx(other["estimates", name, "se"], rel=0.1)


@pytest.mark.parametrize("name", on_both_jax([*COMMANDS, "invasion", "stationary law"], ["stability", "sweep"]))
def test_both_layouts_give_one_answer_from_an_empty_cache_and_a_warm_one(name, tmp_path):
    (tmp_path / "noisy.toml").write_text(NOISY_SIR)
    (tmp_path / "claims.toml").write_text(CLAIMS)
    answers = {}
    for layout in ("cpu", "accelerator"):
        answers[layout] = answer(LINES[name], layout, tmp_path)
        assert answer(LINES[name], layout, tmp_path) == answers[layout]
    assert any((tmp_path / "cache").rglob("traced/*")) or name == "models"
    if name == "fit":
        assert_alike_within_the_filters_error(*answers.values())
        return
    # Single-precision normals round a little differently in another kernel.
    near = {place: approx(own, rel=1e-4, abs=1e-6) for place, own in answers["cpu"].items() if isinstance(own, float)}
    assert answers["accelerator"] == answers["cpu"] | near
    if name == "stability":
        infected = [answers["cpu"]["exponents", "infected", kind, "verdict"] for kind in ("almost_sure", "mean_square")]
        assert infected == ["stable", "unstable"]
        assert np.isclose(answers["accelerator"]["exponents", "infected", "mean_square", "value"], 0.13, atol=1e-3)


def test_an_unknown_layout_is_refused(command, monkeypatch):
    monkeypatch.setenv("JAXEPI_LAYOUT", "acelerator")
    run = command("simulate", "sis")
    assert run.status == 2
    assert "JAXEPI_LAYOUT: unknown layout 'acelerator'. Did you mean 'accelerator'?" in run.err
