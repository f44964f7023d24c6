import numpy as np
import pytest
from pytest import approx
from scipy import stats

import jaxepi as je
from tests.individuals.models import extinct_by, near, sis
from tests.support import case, model

PATHS = 8192
SCHEMES = ["exact", "leap"]


def ends(declared, times, paths=PATHS, **settings):
    """For each compartment, (times, ..., paths)."""
    return je.simulate(declared, individuals=True, times=times, paths=paths, keep=paths, **settings).kept


@pytest.mark.both
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_final_size_from_one_case(scheme):
    found = ends(case("one_case"), [400], scheme=scheme)
    assert near(found["R"], 397.066)
    assert found["R"].std() == approx(397.212, rel=0.01)
    assert (sum(found.values()) == 1000).all()
    assert all((own % 1 == 0).all() and own.min() >= 0 for own in found.values())


def test_demographic_noise_loses_no_path_and_keeps_extinction():
    with pytest.warns(je.ResultWarning, match="--individuals"):
        found = je.simulate(case("one_case"), until=200, paths=1024, keep=1024)
    cases = found.kept["I"]
    assert np.isfinite(cases).all()
    assert cases.min() == 0
    assert (cases[np.maximum.accumulate(cases == 0)] == 0).all()


def test_competing_exits_in_one_leap():
    exits = model("""
        compartments = { X = 1000, A = 0, B = 0 }
        flows = { a = { from = "X", to = "A", rate = "X" }, b = { from = "X", to = "B", rate = "2 * X" } }
    """)
    found = ends(exits, [1], scheme="leap", dt=1)
    assert all(map(near, found.values(), [49.787, 316.738, 633.475]))
    assert (sum(found.values()) == 1000).all()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_births_at_a_rising_rate(scheme):
    born = ends(model('compartments = { X = 0 }\nflows.birth = { to = "X", rate = "2 * t" }'), [2], scheme=scheme)["X"]
    assert all(near(born == count, stats.poisson.pmf(count, 4)) for count in range(10))


def test_a_run_ends_though_no_one_is_left():
    left = ends(model('compartments = { X = 3 }\nflows.death = { from = "X", rate = "X" }'), [1, 100])["X"]
    assert near(left[0] == 0, 0.252580)
    assert not left[1].any()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_switches_pulses_regimes_and_the_past(scheme):
    """X is thinned by half, A is born in a regime's first state, and B is born to the X of one unit ago."""
    mixed = model("""
        compartments = { X = 20, A = 0, B = 0 }
        environment.r = { kind = "markov", rates = [[0, 1], [0, 0]], start = 0 }
        pulses.cull = { from = "X", amount = "X / 2", at = [0.7] }
        flows.death = { from = "X", rate = "X * (t > 1.3)" }
        flows.a = { to = "A", rate = "5 * (r == 0)" }
        flows.b = { to = "B", rate = "X(t - 1)" }
    """)
    found = ends(mixed, [2], scheme=scheme)
    left = stats.binom(20, np.exp(-0.7) / 2)
    assert near(found["X"], left.mean())
    assert near((found["X"] - left.mean()) ** 2, left.var())
    assert near(found["A"], 5 * (1 - np.exp(-2)))
    assert near(found["B"], 20 * 1.7 + 10 * 0.3)


GROUPS = """
infected = ["I"]
groups = { names = ["young", "old"], contacts = [[2.0, 0.0], [1.0, 0.5]] }
compartments = { S = [5000, 5000], I = [1, 0] }
flows.infection = { from = "S", to = "I", rate = "S / 5000 * contact(I)" }
flows.recovery = { from = "I", rate = "I" }
"""


@pytest.mark.parametrize("scheme", SCHEMES)
def test_groups(scheme):
    young, old = ends(model(GROUPS), [1], scheme=scheme)["I"][0]
    assert near(young, np.e)
    assert near(old, (np.e - np.exp(-0.5)) / 1.5)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_path_depends_on_its_seed_and_index_alone(scheme, monkeypatch):
    settings = {"scheme": scheme, "dt": 0.25}
    first = ends(sis(first=5), [1, 2], 40, devices=1, **settings)["I"]
    assert np.array_equal(ends(sis(first=5), [1, 2], 3000, **settings)["I"][:, :40], first)
    monkeypatch.setenv("JAXEPI_LAYOUT", "accelerator")
    assert np.array_equal(ends(sis(first=5), [1, 2], 40, **settings)["I"], first)


def test_a_passage_that_reads_the_time():
    found = je.simulate(sis(), individuals=True, times=[10], passage="t > 3.3 and t < 4 and I == 0")
    assert found.to_json()["passage"]["probability"] == approx(extinct_by(4, 100, 2), abs=0.03)


@pytest.mark.parametrize("wait", ["2.3", "wait"])
def test_a_past_of_few_cases_is_never_negative(wait):
    """Each of three people, while alive, causes events at the rate 1 after the delay."""
    late = model(f"""
        compartments = {{ X = 3, Y = 0 }}
        history.X = "0"
        delays.wait = {{ kind = "uniform", low = 1, high = 3 }}
        flows.death = {{ from = "X", rate = "X" }}
        flows.echo = {{ to = "Y", rate = "X(t - {wait})" }}
    """)
    assert near(ends(late, [7.77, 20], 1024, dt=0.02)["Y"][-1], 3)
    if wait == "wait":
        with pytest.raises(je.InputError, match="cannot follow the distributed delays"):
            ends(late, [7.77, 20], dt=0.1)


def test_the_planner_leaps_where_events_are_many():
    assert je.simulate(sis(), individuals=True, until=10).run["scheme"] == "exact"
    large = je.simulate(sis(N=1e9, first=1e6), individuals=True, times=[5], paths=256)
    assert large.run["scheme"] == "leap"
    logistic = 5e8 / (1 + 499 * np.exp(-5))
    assert abs(large.mean["I"][-1] - logistic) < min(
        2e-3 * logistic, large.step_error["I"] + 4 * large.sd["I"][-1] / 16
    )


@pytest.mark.parametrize(
    ("start", "flow", "message"),
    [
        (2.5, 'rate = "X"', "X starts at 2.5"),
        (3, 'rate = "X - 2.5"', "rate of flow 'out' is negative"),
        (3, 'rate = "X * X / X"', "rate of flow 'out' is undefined"),
        (3, 'rate = "1"', "flow 'out' would take from X"),
        (3, 'rate = "X", noise = "X"', "flow 'out' has white noise"),
    ],
)
def test_what_has_no_meaning_is_named(start, flow, message):
    bad = model(f'compartments = {{ X = {start} }}\nflows.out = {{ from = "X", {flow} }}')
    with pytest.raises(je.InputError, match=message):
        je.simulate(bad, individuals=True, until=20, paths=64)


def test_half_a_case_is_refused_however_large_the_population():
    with pytest.raises(je.InputError, match=r"I starts at 0\.5"):
        je.simulate(sis(N=1e9 + 0.5, first=0.5), individuals=True, until=1)
