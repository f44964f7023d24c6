"""Fits by a particle filter, against Kalman's filter and the field's cases."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.stats import norm

import jaxepi as je
from jaxepi.fitting.noisy.profiles import profiles
from jaxepi.fitting.noisy.summit import summit_near
from tests.fitting.kalman import SD, kalman, walk, walked
from tests.support import ROOT, case, model, scalar, shared

DATA = walked(30, seed=1)
DRIFTS, NOISES = np.meshgrid(np.linspace(-0.6, 1.2, 361), np.linspace(0.2, 2, 361), indexing="ij")
EXACT = kalman(DATA, DRIFTS, NOISES)[0]
OPTIONS = {"scale": SD, "particles": 512, "dt": 1, "starts": 1}


def exact_interval(grid):
    inside = grid[EXACT.max() - 1.9207 < EXACT]
    return [inside.min(), inside.max()]


def test_the_likelihood_and_the_states_at_given_values_are_kalmans():
    data = DATA.assign(t=DATA.t * 0.9 + 0.3 * (DATA.t % 3), x=DATA.x.where(DATA.t % 7 > 0))
    found = je.fit(walk(drift=0.3, s=0.8), data, free=[], **OPTIONS | {"dt": 0.04})
    total, mean, variance = kalman(data, 0.3, 0.8)
    assert found.estimates == {}
    assert found.log_likelihood == approx(total, abs=4 * found.log_likelihood_error + 0.1)
    assert found.filtered["times"] == approx(data.t)
    assert found.filtered["mean"]["x"] == approx(mean, abs=0.08)
    band = mean + np.sqrt(variance) * norm.ppf([[0.025], [0.975]])
    assert found.filtered["quantiles"]["x"][[0, 4]] == approx(band, abs=0.25)


@pytest.mark.filterwarnings("ignore:The data limit drift on one side")
def test_intervals_are_those_of_the_exact_profile_also_for_a_derived_quantity():
    found = je.fit(walk(), DATA, free="drift,s", derived={"ratio": "drift / s"}, **OPTIONS)
    assert found.converged
    assert kalman(DATA, **found.model.parameters)[0] == approx(EXACT.max(), abs=0.25)
    for own, grid in [(found.estimates["drift"], DRIFTS), (found.estimates["s"], NOISES)]:
        assert own["interval"] == approx(exact_interval(grid), abs=own["se"] / 2)
    ratio = found.derived["ratio"]
    assert ratio["interval"] == approx(exact_interval(DRIFTS / NOISES), abs=ratio["se"] / 2)


def test_particle_mcmc_gives_the_exact_posterior():
    priors = {"drift": "normal(0, 0.2)", "s": "uniform(0.2, 2)"}
    found = je.fit(walk(), DATA, free="drift,s", bounds={"drift": (-5, 5)}, priors=priors, draws=2400, **OPTIONS)
    weights = np.exp(EXACT - EXACT.max()) * norm.pdf(DRIFTS, 0, 0.2)
    for name, grid in [("drift", DRIFTS), ("s", NOISES)]:
        mean = np.average(grid, weights=weights)
        sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
        assert found.posterior[name]["mean"] == approx(mean, abs=sd / 5)
        assert found.posterior[name]["sd"] == approx(sd, rel=0.15)


def test_a_drifting_rate_can_be_seen(tmp_path):
    drifting = model("""
        compartments = { N = 0 }
        parameters = { wander = 0.15 }
        environment.x = { kind = "ou", mean = 0, reversion = 0.02, noise = "wander" }
        definitions = { rate = "200 * exp(x)" }
        flows.cases = { to = "N", rate = "rate" }
    """)
    true = 200 * np.exp(0.6 * np.sin(np.arange(40.0) / 6))
    data = pd.DataFrame({"t": np.arange(1, 41), "cases": np.random.default_rng(0).poisson(true)})
    found = je.fit(drifting, data, observe={"cases": "new(cases)"}, likelihood="poisson", free=[], particles=512)
    low, *_, high = found.filtered["quantiles"]["rate"][:, 1:]
    assert ((low < true) & (true < high)).mean() > 0.9
    assert (high / low).max() < 2
    assert [axes.get_ylabel() for axes in found.plot().axes[2:]] == ["rate, filtered", "x, filtered"]


def test_data_that_the_model_cannot_make_do_not_converge():
    data = DATA.assign(x=DATA.x + 300 * (DATA.t % 2))
    with pytest.warns(je.ResultWarning) as caught:
        found = je.fit(walk(), data, free="drift", **OPTIONS)
    assert not found.converged
    assert any("One particle takes all the weight" in str(warning.message) for warning in caught)


def test_a_step_that_moves_the_likelihood_is_named():
    decaying = scalar("-1.9 * x", "0.01 * 1", start=100)
    data = pd.DataFrame({"t": [1, 2, 3], "x": 100 * np.exp(-1.9 * np.arange(1, 4))})
    with pytest.warns(je.ResultWarning) as caught:
        je.fit(decaying, data, free=[], scale=1, particles=64, dt=0.5)
    assert any("The step 0.5 may move the log-likelihood" in str(warning.message) for warning in caught)


def profiled(exact, noise, start, seed):
    rng = np.random.default_rng(seed)

    def likelihood(u):
        return exact(*u.T) + noise * rng.normal(size=len(u)) - noise**2 / 2

    top = summit_near(likelihood, np.array(start, float), 0.01 * np.eye(len(start)), rng)
    ends = profiles(likelihood, top, np.eye(len(start)), rng).ends
    return top.u[:, None] + [[-low.distance, high.distance] for low, high in ends]


@pytest.mark.parametrize("noise", [0.3, 1.5])
def test_profiles_follow_a_curved_ridge(noise):
    def banana(a, b, c):
        return -((a / 0.3) ** 2 + ((b - a**2) / 0.1) ** 2 + (c / 0.05) ** 2) / 2

    found = np.median([profiled(banana, noise, [0.2, 0.1, 0.05], seed) for seed in range(5)], axis=0)
    assert found[0] == approx([-0.588, 0.588], rel=0.2)
    assert found[2] == approx([-0.098, 0.098], rel=0.2)


def test_noise_does_not_close_an_interval_whose_profile_levels_off():
    def plateau(a, b):
        return -1.2 * (1 - np.exp(np.minimum(a, 5))) ** 2 - (b / 0.1) ** 2 / 2

    lows = [profiled(plateau, 1.0, [0, 0], seed)[0, 0] for seed in range(20)]
    assert np.isinf(lows).sum() >= 19


def test_the_boarding_school_with_noise():
    data, options = ROOT / "examples/boarding_school.csv", {"start": "1978-01-21", "likelihood": "poisson"}
    found = je.fit(case("school_noise"), data, observe={"in_bed": "I"}, free="beta,gamma", particles=1024, **options)
    beta, gamma = found.estimates.values()
    assert (beta["value"], beta["se"]) == (approx(1.84, abs=0.04), approx(0.12, rel=0.2))
    assert (gamma["value"], gamma["se"]) == (approx(0.485, abs=0.004), approx(0.0124, rel=0.2))
    assert found.log_likelihood == approx(-70.35, abs=0.3)
    assert found.converged


def kikwit(free, **values):
    data = pd.read_csv(shared("data/ebola_kikwit_1995.csv"))
    data = data.assign(onset=data.onset.where(data.reporting), death=data.death.where(data.reporting))
    observe = {"onset": "new(onset)", "death": "f * new(removal)"}
    return je.fit(case("kikwit").set(**values), data, observe=observe, free=free, likelihood="poisson", particles=1024)


def test_kikwit_leaves_r0_open_from_1_6_to_beyond_2_2():
    found = kikwit("beta,q,f")
    low, high = found.derived["r0"]["interval"]
    assert 1.3 < low < 1.7
    assert 2.2 < high < 3
    assert found.log_likelihood > -398


def test_kikwit_keeps_the_users_start():
    found = kikwit("q", beta=0.29)
    assert found.estimates["q"]["value"] == approx(0.2, abs=0.1)
    assert found.log_likelihood == approx(-397.54, abs=0.7)


def test_the_adjusted_profile_of_a_variance_reaches_remls_end():
    # Four means that are each seen twice, with a sum of squares of 4 within the pairs.
    def log_likelihood(u):
        return -8 * u[:, 0] - (4 + 2 * (20 * u[:, 1:]) ** 2 @ np.ones(4)) / (2 * np.exp(2 * u[:, 0]))

    rng = np.random.default_rng(0)
    top = summit_near(log_likelihood, np.array([-0.3, 0, 0, 0, 0]), 0.001 * np.eye(5), rng)
    ((_, high),) = profiles(log_likelihood, top, np.eye(5)[:1], rng, adjusted=True).ends
    logs = top.u[0] + np.linspace(0, 3, 3001)
    reml = -4 * logs - 2 * np.exp(-2 * logs)
    # The top's curvature is a mean over its surroundings, which errs on the wide side.
    assert 1 <= high.distance / (logs[reml > reml[0] - 1.9207].max() - top.u[0]) < 1.25
