"""A new driver, delay or observer is one small class. Those here run in the loop as it stands, in both layouts."""

import ast
import math
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

from jaxepi import runtime
from jaxepi.engine import layout
from jaxepi.engine.delays.delay import Delay
from jaxepi.engine.drivers.driver import Driver, Outcome
from jaxepi.engine.observers.observer import Watch
from jaxepi.engine.planner import plans
from jaxepi.engine.runs.ensemble import run_ensemble
from jaxepi.engine.runs.tile import TileInputs, TileProgram
from jaxepi.engine.schemes import EULER, RK4
from jaxepi.engine.system import Read
from jaxepi.engine.values import Sets
from jaxepi.model.model import equations_of
from tests.support import ROOT, scalar

pytestmark = pytest.mark.usefixtures("x64")
LAYOUTS = [layout.Cpu, layout.Accelerator]


@dataclass(frozen=True)
class Weather(Driver):
    """A stationary Ornstein-Uhlenbeck process with variance 1 and reversion 1, which rates read as `w`."""

    def start(self, draw, dt, values):
        return (draw().astype(float),)

    def environment(self, own):
        return {"w": own[0]}

    def prepare(self, h, values):
        return jnp.exp(-h)

    def advance(self, own, z, kept, values):
        return Outcome((own[0] * kept + jnp.sqrt(1 - kept**2) * z,))


@dataclass(frozen=True)
class Area(Watch):
    """The integral of the first variable, by the trapezoidal rule."""

    def start(self, stepper, paths):
        return jnp.zeros_like(paths.y[0])

    def after_step(self, notes, stepper, step):
        return notes + step.tick.h * (step.record.polynomial[0][0] + step.y[0]) / 2


class TwoPoints(Delay):
    points = 2

    def lags(self, values):
        return [jnp.asarray(1.0), jnp.asarray(2.0)]


def run(system, values, kind, scheme, dt, until, paths=1, observers=()):
    chosen, times = kind(runtime.devices()), np.array([until], float)
    plan = plans.make_plan(system, scheme, [plans.Run(values, dt, until)], chosen, plans.spacing_of(times, dt))
    tiling = plans.tiling_for(system, plan, chosen, paths, 1, 0)
    program = TileProgram(system, plan, tiling, observers, plans.inside_steps(times, scheme, dt))
    return run_ensemble(program, TileInputs(Sets.of(values).take(0), dt, times, np.uint32(0), paths), chosen)


@pytest.mark.parametrize("kind", LAYOUTS)
def test_a_new_driver_and_a_new_observer(kind):
    sde = scalar("w", start=0, w=0)
    system = replace(equations_of(sde).system(), drivers=(Weather(),))
    found = run(system, sde.values, kind, EULER, 0.01, 2, paths := 40_000, (Area(),))
    # x is the integral of w, whose covariance is exp(-|s - t|), and the area is the integral of (2 - s) w(s).
    tolerance = 4 * math.sqrt(2 / paths) + 0.01
    assert found.sd[0][0] ** 2 == approx(2 * (1 + math.exp(-2)), rel=tolerance)
    assert found.notes[0].var() == approx(10 / 3 - 6 * math.exp(-2), rel=tolerance)


@pytest.mark.parametrize("kind", LAYOUTS)
def test_a_new_kind_of_delay(kind):
    decay, delay = scalar("0"), TwoPoints()
    system = replace(
        equations_of(decay).system(),
        delays=(delay,),
        reads=(Read(0, 0), Read(1, 0)),
        drift=lambda t, y, lagged, values: (-sum(lagged) / 2,),
    )
    # x = 1 - t up to t = 1, and then x' = -(1 + (2 - t)) / 2.
    assert run(system, decay.values, kind, RK4, 0.3, 2).mean[0][0] == approx(-0.75, abs=1e-12)


def modules_that_use(*names):
    def uses(path):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        return any(getattr(node, field, None) in names for node in nodes for field in ("id", "attr", "value"))

    return {path.relative_to(ROOT / "jaxepi").as_posix() for path in (ROOT / "jaxepi").rglob("*.py") if uses(path)}


def test_only_the_planner_picks_a_scheme():
    users = modules_that_use("EULER", "MILSTEIN", "WEAK2", "RK4", "EXPLICIT", "IMPLICIT")
    outside = {name for name in users if not name.startswith("engine/planner/")}
    assert outside == {"engine/schemes.py", "engine/loops/adaptive.py"}


def test_only_one_module_knows_the_layout():
    assert modules_that_use("JAXEPI_LAYOUT", "Cpu", "Accelerator") == {"engine/layout.py"}
