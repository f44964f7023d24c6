"""Series and outcomes of one run, against closed forms."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad
from scipy.special import lambertw

import jaxepi as je
from tests.support import lagged, model, scalar

PEAK = {"peak": "highest(I)", "day": "time_of_highest(I)"}


def close(outcome, expected):
    return abs(outcome["mean"] - expected) < 4 * outcome["sd"] / np.sqrt(outcome["defined"])


def test_the_sir_epidemic_between_two_saved_times(command, tmp_path):
    level = 763 / 3

    def infected(susceptible):
        return 763 - susceptible + level * np.log(susceptible / 762)

    day = quad(lambda s: 763 / (1.5 * s * infected(s)), level, 762)[0]
    left = -level * lambertw(-762 / level * np.exp(-3)).real
    flags = [f"--outcome={name}={text}" for name, text in PEAK.items()]
    flags += ["--outcome=share=total(infection) / final(N)", "--show=rt", "--show=cases=new(infection)", "--show=I>=5"]
    found = command("simulate", "sir", "--times=2,12", "--until=90", "--json", "--out", tmp_path / "a.nc", *flags).json
    means = {name: own["mean"] for name, own in found["outcomes"].items()}
    assert means == approx({"peak": infected(level), "day": day, "share": (762 - left) / 763}, rel=1e-6)
    susceptible = np.array(found["mean"]["S"])
    assert found["mean"]["rt"] == approx(susceptible / level)
    assert found["mean"]["cases"] == approx(-np.diff(susceptible, prepend=762))
    assert (found["mean"]["I>=5"], found["totals"], found["warnings"]) == ([1, 1, 0], {}, [])


def test_the_maximum_of_brownian_motion_at_a_long_step():
    # The nodes alone would give 0.57 in place of 0.82.
    asked = {"top": "highest(x)", "when": "time_of_highest(x)", "early": "time_of_highest(x) < 0.25"}
    motion = scalar("0", "1", start=0)
    result = je.simulate(motion, times=[0.3, 1.05], dt=0.25, paths=20_000, outcome=asked, show=["new(change)"])
    assert close(result.outcomes["top"], np.sqrt(2 * 1.05 / np.pi))
    assert close(result.outcomes["early"], 2 / np.pi * np.arcsin(np.sqrt(0.25 / 1.05)))
    assert result.sd["new(change)"] == approx(np.sqrt([0.3, 0.75]), rel=0.02)


def test_exact_events_are_all_seen():
    walk = model("""
        compartments = { I = 1 }
        flows = { birth = { to = "I", rate = "I" }, death = { from = "I", rate = "2 * I" } }
    """)
    asked = {"three": "highest(I) >= 3", "births": "total(birth)", "ratio": "total(death) / total(birth)"}
    result = je.simulate(walk, times=[30], individuals=True, paths=20_000, outcome=asked)
    # The gambler's ruin.
    assert close(result.outcomes["three"], 1 / 7)
    assert close(result.outcomes["births"], 1)
    assert result.outcomes["ratio"]["defined"] == approx(20_000 / 3, rel=0.04)
    assert any("ratio is not a finite number" in warning for warning in result.warnings)


@pytest.mark.parametrize("options", [{}, {"dt": 0.01, "scheme": "weak2"}], ids=["adaptive", "fixed"])
def test_the_past_and_a_brief_window(options):
    # x is 1 − t up to t = 1, and then (t − 2)² / 2 − 1 / 2.
    asked = {"window": "highest(where(1.5 < t < 1.5005, -x, -9))", "low": "lowest(x(t - 0.25))"}
    found = je.simulate(lagged(1), times=[0.5, 1.555, 2], show={"back": "x(t - 0.5)"}, outcome=asked, **options)
    assert found.mean["back"] == approx([1, 0.945**2 / 2 - 0.5, -0.375], abs=2e-5)
    assert [own["mean"] for own in found.outcomes.values()] == approx([0.5 - 0.4995**2 / 2, -0.46875], abs=2e-5)


def test_both_sides_of_a_pulse_count_and_a_rising_end_is_named():
    sawtooth = model("""
        compartments = { x = 0, y = 0 }
        flows.growth = { to = "x", rate = "1" }
        pulses.harvest = { from = "x", to = "y", amount = "0.9 * x", at = [1.37, 2] }
    """)
    asked = {"x_top": "highest(x)", "when": "time_of_highest(x)", "y_top": "highest(y)"}
    found = je.simulate(sawtooth, times=[2], dt=0.25, outcome=asked)
    assert [own["mean"] for own in found.outcomes.values()] == approx([1.37, 1.37, 0.9 * (1.37 + 0.767)])
    assert [warning.split(",")[1] for warning in found.warnings] == [
        " y is at its highest so far. It may level off there"
    ]


def test_rt_and_shares_over_groups(tmp_path):
    contacts = np.array([[3, 1], [0.5, 2]])
    groups = model("""
        infected = ["E", "I"]
        groups = { names = ["a", "b"], contacts = [[3, 1], [0.5, 2]] }
        compartments = { S = [50, 190], E = [10, 0], I = [40, 10], R = 0 }
        parameters.size = [100, 200]
        definitions.N = "S + E + I + R"
        flows.infection = { from = "S", to = "E", rate = "0.3 * S * contact((I + 2) / N)" }
        flows.onset = { from = "E", to = "I", rate = "E" }
        flows.recovery = { from = "I", to = "R", rate = "I / 4" }
    """)
    found = je.simulate(
        groups,
        times=[0, 3],
        dt=0.1,
        keep=1,
        show={"rt": "rt", "share": "I / N", "same": "I / size", "ill": lambda x, p: x.E + x.I},
    )
    matrices = 4 * 0.3 * found.profiles["mean"]["S"][:, :, None] * contacts / [100, 200]
    assert found.mean["rt"] == approx(np.abs(np.linalg.eigvals(matrices)).max(axis=1))
    assert (found.mean["share"][0], found.mean["ill"][0]) == approx((50 / 300, 60))
    assert found.mean["same"] == approx(found.mean["share"])
    assert found.profiles["mean"]["share"][0] == approx([0.4, 0.05])
    assert found.to_xarray()["kept"].sel(compartment="rt", group="b").values.ravel() == approx(found.mean["rt"])


def test_rt_with_a_fixed_period_and_a_saturating_force():
    fixed = model("""
        infected = ["I"]
        compartments = { S = 0.6, I = 0.4, R = 0 }
        flows.infection = { from = "S", to = "I", rate = "S * (1 - exp(-2 * I))" }
        flows.recovery = { from = "I", to = "R", rate = "S(t - 3) * (1 - exp(-2 * I(t - 3)))" }
    """)
    found = je.simulate(fixed, times=[0], dt=0.1, scheme="euler", show="rt")
    assert found.mean["rt"] == approx([3 * 0.6 * (1 - np.exp(-0.8)) / 0.4])


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--outcome=a=highest(I) / N", "as in highest(N) or final(N)"),
        ("--outcome=a=highest(new(infection))", "Write rate(infection)"),
        ("--outcome=a=highest(final(I))", "one number for a whole path"),
        ("--outcome=a=higest(I)", "Did you mean 'highest'"),
        ("--outcome=a=total(infections)", "Did you mean 'infection'"),
        ("--outcome=a=highest(I, S)", "takes 1 argument"),
        ("--outcome=I=final(I)", "already a compartment"),
        ("--show=a=infection", "is a flow"),
        ("--show==I", "needs a name"),
    ],
)
def test_what_has_no_meaning_is_refused(command, flag, message):
    run = command("simulate", "sir", "--until=1", flag)
    assert (run.status, message in run.err) == (2, True), run.err
