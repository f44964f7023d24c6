"""The command keeps traced functions between runs. It must never serve one that is out of date."""

import json
import math
import os
import subprocess
import sys

import pytest
from platformdirs import user_cache_path
from pytest import approx

DECAY = """
compartments = {{ x = 1 }}
flows.decay = {{ from = "x", rate = "{rate} * x" }}
{tables}
"""
IN_PYTHON = """
import jaxepi
model = jaxepi.Model(compartments={{"x": 1}}, flows={{"decay": jaxepi.Flow("x", None, lambda x, p: {rate} * x.x)}})
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    return tmp_path


def decayed(model):
    """x(1), from a process of its own."""
    command = [sys.executable, "-m", "jaxepi", "simulate", model, "--times", "1", "--dt", "0.01", "--json"]
    return json.loads(subprocess.check_output(command))["mean"]["x"][0]


def traces(folder):
    return {path: path.stat().st_ino for path in (folder / "cache/traced").iterdir()}


@pytest.mark.both
def test_a_trace_is_reused_until_it_is_damaged_or_the_model_changes(folder):
    (folder / "m.toml").write_text(DECAY.format(rate=1, tables=""))
    first, stored = decayed("m.toml"), traces(folder)
    assert (first, len(stored) > 0) == (approx(math.exp(-1)), True)
    assert (decayed("m.toml"), traces(folder)) == (first, stored)

    for path in stored:
        path.write_bytes(path.read_bytes()[:-100])
    assert decayed("m.toml") == first
    (folder / "m.toml").write_text(DECAY.format(rate=2, tables=""))
    assert decayed("m.toml") == approx(math.exp(-2))


def test_what_a_model_file_does_not_hold_is_traced_afresh(folder):
    (folder / "m.toml").write_text(DECAY.format(rate="k", tables='tables.k = { file = "k.csv", column = "k" }'))
    for rate in (1, 2):
        (folder / "k.csv").write_text(f"t,k\n0,{rate}\n1,{rate}\n")
        (folder / "m.py").write_text(IN_PYTHON.format(rate=rate))
        assert [decayed("m.toml"), decayed("m.py:model")] == approx([math.exp(-rate)] * 2)


@pytest.mark.both
def test_programs_that_were_cut_short_are_repaired_and_the_oldest_files_make_room(folder, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    monkeypatch.setenv("HOME", str(folder))
    (compiled := user_cache_path("jaxepi") / "compiled").mkdir(parents=True)
    unused = [compiled / f"{age}-cache" for age in range(3)]
    for age, path in enumerate(unused):
        path.touch()
        os.truncate(path, 450_000_000)
        os.utime(path, (100 - age, 100 - age))
    (folder / "m.toml").write_text(DECAY.format(rate=1, tables=""))
    first = decayed("m.toml")
    assert [path.exists() for path in unused] == [True, False, False]

    programs = {path: path.stat().st_size for path in compiled.glob("jit*-cache")}
    for path, size in programs.items():
        os.truncate(path, size // 2)
    assert (decayed("m.toml"), len(programs) > 0) == (first, True)
    assert all(path.stat().st_size > 0.9 * size for path, size in programs.items())
