import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import linalg, optimize, stats

import jaxepi as je
from tests.individuals.models import SIS, extinct_by, generator, holds, quasi_stationary, sis
from tests.support import case, model, planted, verdicts

VECTORS = """
infected = ["H", "V"]
compartments = { H = 1, V = 0 }
flows.bite = { to = "V", rate = "0.6 * H" }
flows.bitten = { to = "H", rate = "0.15 * V", new_infection = true }
flows.recovery = { from = "H", rate = "0.2 * H" }
flows.death = { from = "V", rate = "0.1 * V" }
"""


def test_an_outbreak_from_a_host_or_a_vector():
    assert je.analyze(model(VECTORS)).to_json()["outbreak"] == approx({"H": 0.5833333, "V": 0.4666667}, abs=1e-7)


def test_an_outbreak_with_latency_a_delay_and_groups():
    """Half of the latent die. Only the first group sustains an infection, and the second never infects it."""
    staged = model("""
        infected = ["E", "I"]
        groups = { names = ["a", "b"], contacts = [[6.0, 0.0], [1.0, 0.5]] }
        compartments = { E = 0, I = 1 }
        flows.infection = { to = "E", rate = "contact(I(t - 2))", new_infection = true }
        flows.onset = { from = "E", to = "I", rate = "E" }
        flows.death = { from = "E", rate = "E" }
        flows.recovery = { from = "I", rate = "I" }
    """)
    assert je.analyze(staged).outbreak == {"E": approx([1 / 3, 0]), "I": approx([2 / 3, 0])}


def test_a_fixed_period_is_no_branching_process():
    found = je.analyze(case("seir_fixed_latency"))
    assert found.outbreak is None
    assert any("No chance of an outbreak" in note for note in found.notes)


def test_claims_on_the_chance_of_an_outbreak(tmp_path):
    (tmp_path / "sis.toml").write_text(SIS)
    (tmp_path / "claims.toml").write_text("""
        model = "sis.toml"
        ranges = { beta = [0.5, 4] }
        claims.right.then = "abs(outbreak(I) - max(0, 1 - 1 / beta)) < 1e-4"
        claims.wrong.then = "outbreak(I) < 0.7"
    """)
    assert verdicts(tmp_path / "claims.toml") == {"right": "supported", "wrong": "refuted"}


@pytest.mark.parametrize(("size", "beta", "until", "chance"), [(100, 2, 10, 0.510664), (1000, 10, 3, 0.1001)])
def test_the_chance_of_extinction(size, beta, until, chance):
    found = je.stability(sis(N=size, beta=beta), individuals=True, until=until, paths=4096)
    assert holds(found.extinction["probability"], chance)
    assert found.verdict == "persists"


@pytest.mark.parametrize(("scheme", "widest"), [("exact", 15), ("leap", 60)])
def test_the_quasi_stationary_law(scheme, widest):
    found = je.stability(sis(N=50, beta=1.5), individuals=True, scheme=scheme)
    law = found.quasi_stationary
    assert holds(law["mean"]["I"], 14.47755)
    assert holds(law["variance"]["I"], quasi_stationary(50, 1.5)[1])
    assert holds(law["time_to_extinction"], 98.7909)
    assert np.ptp(law["time_to_extinction"]["interval"]) < widest
    assert "quasi-stationary" in str(found)


def test_the_law_holds_no_strain_that_the_start_lacks():
    """The fitter strain has the only stable endemic state, and no case."""
    rival = """
        flows.rival = { from = "S", to = "J", rate = "3 * S * J / N" }
        flows.rival_ends = { from = "J", to = "S", rate = "J" }
    """
    strains = model(SIS.replace('["I"]', '["I", "J"]').replace('I = "first"', 'I = "first", J = 0') + rival)
    law = je.stability(strains.set(N=30, beta=1.5), individuals=True, until=1).quasi_stationary
    assert law["mean"]["J"]["value"] == 0
    assert holds(law["time_to_extinction"], quasi_stationary(30, 1.5)[2])


def test_an_epidemic_that_burns_out_has_no_such_law():
    found = je.stability(case("one_case"), individuals=True, paths=256)
    assert found.quasi_stationary is None
    assert any("nothing refills S" in note for note in found.notes)


def test_a_sweep_maps_the_fate(tmp_path):
    betas = [0.7, 1.5]
    found = je.sweep(sis(N=50), {"beta": betas}, individuals=True, until=5, checkpoint=tmp_path / "kept")
    laws = np.array([quasi_stationary(50, beta) for beta in betas])
    right = {
        "extinction_probability": [extinct_by(5, 50, beta) for beta in betas],
        "quasi_stationary_mean": laws[:, 0],
        "quasi_stationary_time_to_extinction": laws[:, 2],
    }
    for name, values in right.items():
        own = found.individuals[name]
        assert (np.abs(own["value"] - values) < np.ptp(own["interval"], axis=1)).all(), name
    again = je.sweep(
        sis(N=50), {"beta": betas}, individuals=True, until=5, checkpoint=planted(tmp_path / "kept", 77), resume=True
    )
    assert again.r0[0] == 77
    assert again.to_json()["individuals"] == found.to_json()["individuals"]
    found.plot(tmp_path / "map.png")


def test_a_fit_finds_the_exact_likelihood():
    """With 30 people, the forward algorithm gives the likelihood of Poisson counts exactly."""
    counts = [7, 12, 19, 14, 22, 17, 11, 18, 21, 16, 13, 20]

    def exact(beta):
        step = linalg.expm(generator(30, beta))
        law = np.eye(31)[3]
        for count in counts:
            law = law @ step * stats.poisson.pmf(count, np.arange(31))
        return np.log(law.sum())

    top = optimize.minimize_scalar(lambda beta: -exact(beta), bounds=(1, 5))
    error = 0.01 / np.sqrt(-2 * top.fun - exact(top.x - 0.01) - exact(top.x + 0.01))
    data = pd.DataFrame({"t": np.arange(1, 13), "I": counts})
    found = je.fit(sis(N=30, first=3), data, time="t", free="beta", likelihood="poisson", individuals=True)
    assert found.converged
    assert found.estimates["beta"]["value"] == approx(top.x, abs=0.15 * error)
    assert found.estimates["beta"]["se"] == approx(error, rel=0.15)
    assert found.log_likelihood == approx(-top.fun, abs=0.1)
