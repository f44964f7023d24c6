"""Real processes on 127.0.0.1, and runs that are killed."""

import json
import os
import random
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray
from pytest import approx

import jaxepi as je
from jaxepi.files.stored import Checkpoint
from tests.support import planted

SWEEP = ["sweep", "sis", "--vary", "beta=0.3:0.6:48", "--vary", "noise=0.01:0.04:16", "--fast", "--json"]


def start(*arguments, devices=None):
    return subprocess.Popen(
        [sys.executable, "-m", "jaxepi", *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | ({"JAX_NUM_CPU_DEVICES": str(devices)} if devices else {}),
    )


def start_two(*arguments, devices=(None, None)):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
    return [
        start(*arguments, "--coordinator", address, "--processes", 2, "--process", index, devices=devices[index])
        for index in range(2)
    ]


def wait_for(path, process):
    while not path.exists():
        assert process.poll() is None, process.communicate()
        time.sleep(0.01)


def assert_resumes(command, path, unbroken):
    resumed = command(*SWEEP, "--checkpoint", planted(path, 77), "--resume").json
    assert (resumed["r0"][0][0], np.array(resumed["almost_sure"])) == (77, approx(unbroken, rel=1e-7))


@pytest.fixture(scope="module")
def unbroken():
    return je.sweep(
        "sis", {"beta": np.linspace(0.3, 0.6, 48), "noise": np.linspace(0.01, 0.04, 16)}, fast=True
    ).almost_sure


@pytest.mark.parametrize(
    ("arguments", "pick", "devices"),
    [
        (
            ["simulate", "sis", "--until", 0.1, "--dt", 0.001, "--paths", 5000],
            lambda found: found["mean"]["I"] + found["sd"]["I"],
            (1, 3),
        ),
        (
            ["stability", "sis", "--paths", 8192],
            lambda found: found["exponents"]["all"]["almost_sure"]["interval"],
            (2, 1),
        ),
    ],
)
def test_two_processes_with_unlike_devices_give_the_result_of_one(command, arguments, pick, devices):
    first, second = (process.communicate(timeout=300) for process in start_two(*arguments, "--json", devices=devices))
    assert (json.loads(first[0])["run"]["processes"], second[0]) == (2, "")
    assert pick(json.loads(first[0])) == approx(pick(command(*arguments, "--json").json), rel=1e-9)


def test_a_killed_sweep_resumes_to_the_unbroken_result(command, tmp_path, unbroken):
    process = start(*SWEEP, "--checkpoint", path := tmp_path / "sweep.nc")
    wait_for(path, process)
    time.sleep(random.Random(0).uniform(0, 0.5))
    process.kill()
    process.communicate()
    assert 0 < xarray.load_dataset(path).attrs["done"] < 16
    assert_resumes(command, path, unbroken)


def test_when_one_process_dies_the_other_stops_and_the_checkpoint_is_whole(command, tmp_path, unbroken):
    first, second = start_two(*SWEEP, "--checkpoint", path := tmp_path / "sweep.nc")
    wait_for(path, first)
    second.kill()
    second.communicate()
    out, err = first.communicate(timeout=200)
    assert (first.returncode, out) == (1, "")
    assert "another process of this run has stopped" in err
    assert_resumes(command, path, unbroken)


def test_an_ensemble_resumes_and_another_run_is_refused(tmp_path, monkeypatch):
    options = {"times": [0.01], "dt": 0.001, "paths": 600_000}
    save, path = Checkpoint.save, tmp_path / "paths.nc"

    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", save_and_stop)
        with pytest.raises(KeyboardInterrupt):
            je.simulate("sis", **options, checkpoint=path)
    saved = []
    monkeypatch.setattr(Checkpoint, "save", lambda store, done, arrays: saved.append(done))
    resumed = je.simulate("sis", **options, checkpoint=path, resume=True)
    assert (saved, resumed.sd["I"]) == ([2, 3], approx(je.simulate("sis", **options).sd["I"], rel=1e-12))
    for model, changes, message in (
        ("sis", {"resume": False}, "exists already"),
        ("sis", {"seed": 1}, "seed"),
        ("siqr_noise", {}, "equations"),
    ):
        with pytest.raises(je.InputError, match=message):
            je.simulate(model, **options, checkpoint=path, **{"resume": True} | changes)


def test_ctrl_c_stops_cleanly(tmp_path):
    process = start("simulate", "sis", "--until", 10, "--dt", 0.001, "--paths", "1e7", "--out", tmp_path / "never.nc")
    progress = process.stderr.readline()
    process.send_signal(signal.SIGINT)
    assert "paths:" in progress
    out, err = process.communicate(timeout=30)
    assert (process.returncode, out, "Traceback" in err, list(tmp_path.iterdir())) == (130, "", False, [])
