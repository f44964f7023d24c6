"""`jaxepi.pure` leaves the caller's JAX as it finds it."""

import math
import os
import subprocess
import sys

import pytest
from pytest import approx

USE = """
import os, warnings, jax, jaxepi
warnings.simplefilter("error", jaxepi.ResultWarning)
before = dict(jax.config.values), os.getenv("XLA_FLAGS")
run = jaxepi.pure.paths("m.toml", [2.0], dt=0.01)
jaxepi.pure.solution("m.toml", [2.0])
jaxepi.pure.diffrax_terms("sir")
print(run()["x"].item(), jax.device_count())
assert all(jax.config.values[name] == value for name, value in before[0].items())
assert os.getenv("XLA_FLAGS") == before[1]
"""
SEVERAL = """
import jaxepi.machine
jaxepi.pure.paths("sis", [1.0], dt=0.1, paths=4, devices=min(2, jaxepi.machine.cores()))
"""


@pytest.mark.both
def test_pure_functions_change_no_setting_unless_they_are_asked_for_several_devices(tmp_path):
    (tmp_path / "m.toml").write_text('compartments = { x = 1 }\nflows.decay = { from = "x", rate = "x * (t < 1)" }')
    untouched = {name: own for name, own in os.environ.items() if name not in ("XLA_FLAGS", "JAX_NUM_CPU_DEVICES")}
    found = subprocess.check_output([sys.executable, "-c", USE], cwd=tmp_path, env=untouched, text=True)
    assert list(map(float, found.split())) == approx([math.exp(-1), 1], rel=1e-4)
    subprocess.run([sys.executable, "-c", SEVERAL], env=untouched, check=True)
