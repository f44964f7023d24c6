"""A full disk, a closed pipe or a kill loses no earlier file, and no result."""

import csv
import json
import math
import os
import shutil
import signal
import subprocess
import sys

import pytest
import xarray
from pytest import approx

import jaxepi as je
from tests.support import ROOT, limited

FORMAT_1 = ROOT / "tests/fixtures/format1"
DECAY = 'compartments = { x = 1 }\nflows.decay = { from = "x", rate = "x" }\n'
SIMULATE = ["simulate", "m.toml", "--until", 1, "--dt", 0.01]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (own := tmp_path / "work").mkdir()
    (own / "m.toml").write_text(DECAY)
    monkeypatch.chdir(own)
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    return own


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.both
def test_on_a_full_disk_the_old_files_are_whole_and_the_result_is_printed(folder):
    for name in ("old.nc", "old.png"):
        (folder / name).write_text("an earlier result")
    (folder / "m.toml").write_text(DECAY.replace('"x" }', '"x", noise = "1e-9 * x" }'))
    before = contents(folder)
    run = limited(*SIMULATE, "--json", "--out", "old.nc", "--plot", "old.png", "--checkpoint", "c.nc", FSIZE=2000)
    assert json.loads(run.out)["mean"]["x"][-1] == approx(math.exp(-1), rel=0.01)
    assert (run.status, contents(folder), list(folder.parent.glob("jaxepi-*"))) == (2, before, [])
    for name in ("old.nc", "old.png", "c.nc"):
        assert f"cannot write {name}: File too large" in run.err


WRITERS = """
import os, resource, signal, numpy as np, xarray, h5netcdf, h5py
from pathlib import Path
from jaxepi.errors import InputError
from jaxepi.files import stored

writers = {
    "a.nc": lambda path, x: stored.write_netcdf(xarray.Dataset({"x": ("row", x)}), path, "sweep", {}),
    "a.csv": lambda path, x: stored.write_csv(x[:, None].tolist(), path),
    "c.nc": lambda path, x: stored.Checkpoint(path, {}, stored.Structure("", "")).save(1, [x]),
}
for name, write in writers.items():
    write(path := Path(name), np.arange(2000.0))
    old = path.read_bytes()
    for room in np.linspace(0, len(old) - 1, 6, dtype=int):
        for fate in (signal.SIG_IGN, signal.SIG_DFL):
            if not os.fork():
                signal.signal(signal.SIGXFSZ, fate)
                resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
                resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
                try:
                    write(path, np.arange(2000.0)[::-1])
                except InputError:
                    pass
                os._exit(0)
            print(os.waitstatus_to_exitcode(os.wait()[1]), path.read_bytes() == old, flush=True)
"""


def test_a_write_that_fails_or_is_killed_at_any_byte_leaves_the_earlier_file(folder):
    """Past the limit on a file's size a write fails, or with the signal's default the kernel ends the process."""
    found = subprocess.run([sys.executable, "-c", WRITERS], capture_output=True, text=True, check=True)
    assert found.stdout.splitlines() == ["0 True", f"{-signal.SIGXFSZ} True"] * 18


def test_a_result_whose_folder_has_gone_is_written_elsewhere(command, folder):
    (folder / "results").mkdir()
    (folder / "m.py").write_text("import os, jaxepi\nos.rmdir('results')\nmodel = jaxepi.load('m.toml')")
    run = command("simulate", "m.py:model", "--until", 1, "--dt", 0.01, "--out", "results/r.nc", "--plot", "r.svg")
    (rescued,) = folder.parent.glob("jaxepi-*/r.nc")
    assert (run.status, str(rescued) in run.err, "0.367879" in run.out) == (2, True, True)
    assert xarray.load_dataset(rescued)["mean"].values.ravel()[-1] == approx(math.exp(-1))
    assert "<svg" in (folder / "r.svg").read_text()


def test_the_files_are_written_though_nobody_reads_the_result_or_the_warnings(folder):
    (folder / "k.csv").write_text("t,k\n0,1\n0.5,1\n")
    (folder / "m.toml").write_text(DECAY.replace('"x" }', '"k * x" }') + 'tables.k = { file = "k.csv", column = "k" }')
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "jaxepi", *map(str, SIMULATE), "--out", "a.csv", "--plot", "a.png"]
    status = subprocess.call(command, stdout=writer, stderr=writer)
    os.close(writer)
    *_, last = csv.reader((folder / "a.csv").read_text().splitlines())
    assert (status, float(last[1]), (folder / "a.png").read_bytes()[1:4]) == (141, approx(math.exp(-1)), b"PNG")


@pytest.mark.parametrize(
    "arguments",
    [
        "analyze sir --fitted fit.nc --out fit.nc",
        "analyze sir --fitted fit.nc --out ../work/link.nc",
        "analyze reads.toml --out k.csv",
        "fit sir k.csv --out k.csv",
        "sweep sir --table k.csv --out k.csv",
        "sweep sir --checkpoint new.nc --out new.nc",
    ],
)
def test_no_input_is_overwritten(command, folder, arguments):
    shutil.copy(FORMAT_1 / "fit.nc", folder)
    (folder / "link.nc").symlink_to("fit.nc")
    (folder / "k.csv").write_text("t,k\n0,1\n1,1\n")
    (folder / "reads.toml").write_text(DECAY + 'tables.k = { file = "k.csv", column = "k" }')
    before = contents(folder)
    run = command(*arguments.split())
    assert (run.status, run.out, "would overwrite" in run.err, contents(folder)) == (2, "", True, before)


def test_a_link_stays_a_link_and_a_private_file_stays_private(folder):
    (target := folder / f"{'long' * 62}.csv").touch(mode=0o600)
    (link := folder / "latest.csv").symlink_to(target)
    je.simulate("m.toml", until=1, dt=0.01).save(link)
    assert (link.is_symlink(), target.stat().st_mode & 0o777, len(target.read_text().splitlines())) == (
        True,
        0o600,
        102,
    )


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("fit.nc", r"saved fit.*'sir'.*fitted="),
        ("sweep.nc", "saved result of sweep"),
        ("checkpoint.nc", "a checkpoint"),
    ],
)
def test_a_saved_file_in_place_of_a_model_is_called_what_it_is(name, message):
    with pytest.raises(je.InputError, match=message):
        je.load(FORMAT_1 / name)
    with pytest.raises(je.InputError, match="a netCDF file"):
        je.check(FORMAT_1 / name)


def test_a_result_has_the_same_text_in_a_notebook_and_on_any_terminal(folder, monkeypatch):
    result = je.simulate("m.toml", until=1, dt=0.01)
    usual = str(result)
    # This is how a library learns that it runs in Jupyter.
    monkeypatch.setattr("builtins.get_ipython", type("ZMQInteractiveShell", (), {}), raising=False)
    monkeypatch.setenv("TERM", "dumb")
    monkeypatch.setenv("FORCE_COLOR", "1")
    assert (str(result), "0.367879" in usual) == (usual, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("siqs_saturated --set beta=0.1 --set tau=-1", "--set tau: "),
        ("pulsed.toml --set T=0 --set x=2", "--set T: "),
    ],
)
def test_a_refused_value_is_named(command, folder, arguments, message):
    pulse = 'parameters = { T = 1 }\npulses.dose = { to = "x", amount = "1", every = "T" }'
    (folder / "pulsed.toml").write_text(DECAY + pulse)
    run = command("simulate", *arguments.split())
    assert (run.status, message in run.err) == (2, True)


def test_a_negative_delay_names_the_parameters_that_make_it():
    with pytest.raises(je.InputError, match=r"this one is -1, from tau = -1\.0$"):
        je.load("siqs_saturated").set(tau=-1)
