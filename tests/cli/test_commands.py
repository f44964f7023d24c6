import csv
import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
import xarray
from pytest import approx

from jaxepi import catalog
from tests.support import ROOT

GOOD = """infected = ["I"]
[compartments]
S = "N0 - 10"
I = 10
[parameters]
N0 = 1000
beta = 0.3
tau = 2
[flows.infection]
from = "S"
to = "I"
rate = "beta * S * I / N0"
[flows."=recovery"]
from = "I"
to = "S"
rate = "0.1 * I(t - tau)"
"""


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("beta * S", "bta * S", "flow 'infection': rate: unknown name 'bta'. Did you mean 'beta'?"),
        ('rate = "beta', 'rat = "beta', "flow 'infection': unknown key 'rat'. Did you mean 'rate'?"),
        ("[parameters]", "[paramaters]", "Did you mean 'parameters'?"),
        ('to = "I"', 'to = "i"', "Did you mean 'I'?"),
        ("tau = 2", "tau = -2", "flow '=recovery': a delay must be zero or more"),
        ("t - tau", "t + tau", "a delay must be zero or more"),
        ("beta = 0.3", 'beta = "high"', "beta must be a finite number"),
        ("beta = 0.3", "beta = nan", "beta must be a finite number"),
        ("beta = 0.3", "beta = 0,3", "line 7"),
        ("beta * S", "__import__('os').system('true') * S", "unexpected"),
        ("beta * S", "(" * 500 + "S" + ")" * 500, "nested more than 100"),
        ("beta * S", "S + " * 9000 + "S", "the limit is 20,000"),
    ],
)
@pytest.mark.both
def test_a_bad_model_exits_2_before_anything_compiles(command, tmp_path, old, new, message):
    (path := tmp_path / "m.toml").write_text(GOOD.replace(old, new))
    compiled = []

    def note(event, *_, **__):
        compiled.extend([event] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(note)
    run = command("stability", path)
    jax.monitoring.unregister_event_duration_listener(note)
    assert (run.status, run.out, compiled) == (2, "", [])
    assert message in run.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("simulat sir", "Did you mean 'simulate'"),
        ("simulate sirr", "Did you mean 'sir'"),
        ("simulate nowhere.toml", "cannot be read"),
        ("simulate sir --untl 3", "Did you mean --until"),
        ("simulate sir --set bta=1", "Did you mean 'beta'"),
        ("simulate sir --set beta=abc", "beta must be a number"),
        ("simulate sir --set beta", "NAME="),
        ("simulate sir --dt 0", "dt must be above zero"),
        ("simulate sir --until inf", "until must be a finite number"),
        ("simulate sir --times 2,1", "must increase"),
        ("simulate sis --paths 0", "paths must be a whole number"),
        ("simulate sis --scheme rk4", "cannot take noise"),
        ("simulate sis --scheme eulr", "Did you mean 'euler'"),
        ("simulate sir --devices 999", "JAX sees only"),
        ("simulate sir --out nowhere/a.nc", "does not exist"),
        ("simulate sir --out a.txt", ".nc or .csv"),
        ("simulate sis --resume", "--checkpoint"),
        ("simulate sis --processes 2", "go together"),
        ("stability sir --at endemc", "Did you mean 'endemic'"),
        ("stability sir --of J", "unknown compartment"),
        ("analyze siqs_saturated --threshold tau=-1:2", "a delay must be zero or more"),
        ("analyze sir --threshold beta=2", "LOW:HIGH"),
        ("sweep sir --vary beta=0:1:2.5", "whole number"),
        ("sweep sir --vary beta=0:1:5000 --vary gamma=0:1:5000", "the limit is 1,000,000"),
        ("check --only 9.99", "unknown claim"),
        ("fit sir nowhere.csv", "cannot be read"),
    ],
)
def test_bad_flags_exit_2(command, arguments, message):
    run = command(*arguments.split())
    assert (run.status, run.out) == (2, "")
    assert message in run.err


def test_a_failed_computation_exits_1(command):
    run = command("stability", "sir", "--at", "endemic")
    assert (run.status, run.out) == (1, "")
    assert "no endemic equilibrium" in run.err


def test_every_catalog_model_shows_its_equations(command):
    assert [entry["name"] for entry in command("models", "--json").json["models"]] == list(catalog.MODELS)
    for name in catalog.MODELS:
        assert command("models", name, "--json").json["source"] in " ".join(command("models", name).out.split())
    assert (
        command("models", "siqs_saturated", "--json").json["flows"]["release"]["rate"]
        == "gamma * exp(-mu2 * tau) * Q(t - tau)"
    )


def test_a_python_file_and_files_as_windows_saves_them(command, tmp_path):
    (folder := tmp_path / "mes modèles").mkdir()
    (folder / "m é.toml").write_bytes(GOOD.replace("\n", "\r\n").encode("utf-8-sig"))
    (folder / "m.py").write_text("import jaxepi\nmine = jaxepi.load('sir').set(beta=1)")
    assert command("analyze", folder / "m é.toml", "--json").json["r0"] == approx(3)
    assert command("analyze", f"{folder / 'm.py'}:mine", "--json").json["r0"] == approx(2)


def test_a_stream_in_ascii_gets_dashes_and_escapes():
    def run(*arguments):
        command = [sys.executable, "-m", "jaxepi", *arguments]
        return subprocess.run(command, env=os.environ | {"PYTHONIOENCODING": "ascii"}, capture_output=True, check=False)

    assert b"--------" in run("models").stdout
    assert rb"\u03b2" in run("\u03b2").stderr


def test_text_that_starts_with_an_equals_sign_stays_text(command, tmp_path):
    (path := tmp_path / "m.toml").write_text('name = "$x^$ [bold]"\n' + GOOD)
    run = command(
        "simulate",
        path,
        "--dt",
        0.1,
        "--until",
        10,
        "--totals",
        "=recovery",
        "--out",
        tmp_path / "r.csv",
        "--plot",
        tmp_path / "r.png",
    )
    assert "$x^$ [bold]" in run.out
    assert "'=recovery total mean" in next(csv.reader((tmp_path / "r.csv").read_text().splitlines()))


RUNS = {
    "simulate": (["sis", "--paths", 64, "--keep", 2, "--passage", "I < 1"], "mean"),
    "stability": (["sis", "--moments"], "exponent"),
    "analyze": (["siqs_saturated", "--set", "beta=0.1", "--threshold", "beta=0.01:0.1"], "root_real"),
    "sweep": (["sir", "--vary", "beta=0.1:1:3", "--vary", "gamma=0.2:1:2"], "r0"),
    "check": (["siqs_saturated", "--only", "2.6"], "verdict"),
    "fit": (["sir", ROOT / "examples/boarding_school.csv", "--observe", "in_bed=I"], "predicted"),
}


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.both
def test_every_command_prints_saves_and_plots(command, tmp_path, monkeypatch, name):
    from jaxepi.cli import session

    results, report = [], session.report
    monkeypatch.setattr(session, "report", lambda result, options: (results.append(result), report(result, options)))
    arguments, variable = RUNS[name]
    found = command(name, *arguments, "--json", "--out", tmp_path / "r.nc", "--plot", tmp_path / "r.png").json
    saved, (result,) = xarray.load_dataset(tmp_path / "r.nc"), results
    assert (saved.attrs["jaxepi_format"], json.loads(saved.attrs["run"])) == (1, found["run"])
    np.testing.assert_array_equal(saved[variable], result.to_xarray()[variable])
    assert list(found) == json.loads((ROOT / "tests/surface.json").read_text())["json"][name]
    assert all(axes.get_xlabel() for axes in result.plot().axes if axes.get_label() != "<colorbar>")
    result.save(tmp_path / "r.csv")
    assert len({len(row) for row in csv.reader((tmp_path / "r.csv").read_text().splitlines())}) == 1
    assert "nan" not in str(result).split()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["r.csv", "r.nc", "r.png"]
