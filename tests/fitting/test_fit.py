import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import curve_fit
from scipy.stats import norm

import jaxepi as je
from jaxepi.fitting import slope
from tests.support import lagged, model, scalar

ONSET = """
compartments = { E = 100, I = 0 }
parameters = { k = 0.2, a = 1, b = 1, idle = 1 }
flows.onset = { from = "E", to = "I", rate = "k * a * b * E" }
"""
TIMES = np.array([1, 2, 3.5, 5, 8, 9, 12, 15.0])


def decay(noise=0.3):
    return pd.DataFrame(
        {"t": TIMES, "E": 100 * np.exp(-0.1 * TIMES) + np.random.default_rng(0).normal(0, noise, len(TIMES))}
    )


def test_the_first_new_covers_one_spacing_and_not_the_burn_in():
    times = np.array([11, 12, 13])
    data = pd.DataFrame({"t": times, "cases": 100 * np.exp(-0.1 * times) * (np.exp(0.1) - 1)})
    fit = je.fit(
        model(ONSET).set(k=0.12), data, observe={"cases": "new(onset)"}, free="k", likelihood="poisson", starts=1
    )
    assert fit.to_xarray()["predicted"][0] == approx(3.500836, rel=1e-3)


def test_a_delay_is_recovered_from_uneven_rows_with_a_gap():
    # x' = -x(t - 0.8) from the history 1 is a polynomial between multiples of the delay.
    times = np.array([0.3, 0.7, 1.0, 1.3, 1.55, 1.9, 2.3])
    exact = 1 - times + np.maximum(times - 0.8, 0) ** 2 / 2 - np.maximum(times - 1.6, 0) ** 3 / 6
    fit = je.fit(lagged(0.4).set(a=0.6), pd.DataFrame({"time": times, "x": np.where(times == 1, np.nan, exact)}))
    assert (fit.model.parameters["a"], fit.model.parameters["tau"]) == approx((1, 0.8), rel=1e-6)
    assert je.simulate(fit, times=[1]).mean["x"][0] == approx(0.02, abs=1e-5)


@pytest.mark.parametrize("unoptimised_work", [0, np.inf])
def test_a_long_and_a_brief_fit_are_those_of_least_squares(monkeypatch, unoptimised_work):
    monkeypatch.setattr(slope, "_UNOPTIMISED_WORK", unoptimised_work)
    slope._program.cache_clear()
    best, covariance = curve_fit(lambda t, k, start: start * np.exp(-k * t), TIMES, decay()["E"], (0.2, 100))
    found = je.fit(model(ONSET), decay(), free="k,E", starts=1).estimates
    assert [found[name]["value"] for name in "kE"] == approx(best, rel=1e-5)
    assert [found[name]["se"] for name in "kE"] == approx(np.sqrt(np.diag(covariance)), rel=0.01)


def test_what_the_data_cannot_tell_is_named():
    fit = je.fit(model(ONSET), decay(), free="a,b,idle")
    assert any("cannot tell apart a, b" in warning for warning in fit.warnings)
    assert any("do not determine idle" in warning for warning in fit.warnings)
    assert fit.to_json()["estimates"]["a"]["se"] is None


def test_an_optimum_on_a_bound_is_named():
    fit = je.fit(model(ONSET), decay(), free="k", bounds={"k": (0.15, 1)})
    assert fit.estimates["k"]["value"] == approx(0.15)
    assert any("k lies on its bound, 0.15" in warning for warning in fit.warnings)


def test_the_log_density_is_pure_and_a_saved_fit_gives_its_values(x64, tmp_path):
    fit = je.fit(model(ONSET), decay(), free="k", derived={"half_life": "log(2) / k"})

    def exact(k):
        return norm.logpdf(decay()["E"], 100 * np.exp(-k * TIMES), 0.5).sum()

    value, gradient = jax.jit(jax.value_and_grad(lambda k: fit.log_density({"k": k, "sd": 0.5})))(0.11)
    assert (value, gradient) == approx((exact(0.11), (exact(0.11 + 1e-6) - exact(0.11 - 1e-6)) / 2e-6), rel=1e-5)
    k = fit.estimates["k"]
    assert fit.derived["half_life"]["se"] == approx(np.log(2) / k["value"] ** 2 * k["se"], rel=1e-3)
    fit.save(tmp_path / "fit.nc")
    assert je.load(model(ONSET), fitted=tmp_path / "fit.nc").parameters["k"] == k["value"]


def test_a_likelihood_from_outside_the_package():
    logarithmic = je.pure.Likelihood(
        "lognormal",
        lambda y, mean, s: jax.scipy.stats.norm.logpdf(jnp.log(y), jnp.log(mean), s) - jnp.log(y),
        lambda mean, s: (mean * s) ** 2,
        lambda rng, mean, s: mean * rng.lognormal(0, s, mean.shape),
        scale="spread",
    )
    fit = je.fit(model(ONSET), decay(2), free="k", likelihood=logarithmic)
    assert fit.estimates["k"]["value"] == approx(-TIMES @ np.log(decay(2)["E"] / 100) / (TIMES @ TIMES), rel=1e-4)


def kalman(observed, rate, noise, sd):
    mean, variance, total = 1.0, 0.0, 0.0
    for y in observed:
        mean, variance = (
            mean * np.exp(-rate),
            variance * np.exp(-2 * rate) + noise**2 * (1 - np.exp(-2 * rate)) / (2 * rate),
        )
        total += norm.logpdf(y, mean, np.sqrt(variance + sd**2))
        gain = variance / (variance + sd**2)
        mean, variance = mean + gain * (y - mean), variance * (1 - gain)
    return total


def test_the_particle_filter_matches_kalman_and_recovers_the_noise():
    from scipy.optimize import minimize

    rng, x, observed = np.random.default_rng(1), 1.0, []
    for _ in range(120):
        x = x * np.exp(-0.3) + 0.8 * np.sqrt((1 - np.exp(-0.6)) / 0.6) * rng.normal()
        observed.append(x + 0.5 * rng.normal())
    data = pd.DataFrame({"t": np.arange(1, 121), "x": observed})
    fit = je.fit(scalar("-0.3 * x", "s * 1", s=0.3), data, free="s", particles=2048)
    s, sd = fit.estimates["s"], fit.estimates["sd"]
    best = minimize(lambda v: -kalman(observed, 0.3, *v), [0.8, 0.5], method="Nelder-Mead").x
    assert fit.log_likelihood == approx(
        kalman(observed, 0.3, s["value"], sd["value"]), abs=4 * fit.log_likelihood_error + 0.05
    )
    assert (s["value"], sd["value"]) == (approx(best[0], abs=s["se"] / 2), approx(best[1], abs=sd["se"] / 2))
    assert s["interval"][0] < 0.8 < s["interval"][1]
    assert fit.converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observe": {"E": "new(onest)"}}, "Did you mean 'onset'"),
        ({"observe": {"EE": "E"}}, "unknown column 'EE'"),
        ({"observe": {"E": "E(t - 1)"}}, "reads the past"),
        ({"free": "kk"}, "Did you mean 'k'"),
        ({"free": "k", "bounds": {"k": (1, 2)}}, "outside its bounds"),
        ({"free": "k", "priors": {"k": "normal(0, 1)"}}, "needs a prior for sd"),
        ({"free": "k", "particles": 64}, "needs a model with noise"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(je.InputError, match=message):
        je.fit(model(ONSET), decay(), **options)
