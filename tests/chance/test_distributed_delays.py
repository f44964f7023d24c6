"""Delays with a distribution, against their transforms and against chains of compartments."""

import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import jaxepi as je
from tests.support import covers, infected, model

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.ResultWarning")


def renewal(delay, more=""):
    return model(f"""
        infected = ["I"]
        compartments = {{ I = 1 }}
        parameters = {{ beta = 0.5, gamma = 0.2, mean = 5, shape = 2.5 }}
        delays.wait = {{ {delay} }}
        flows.infection = {{ to = "I", rate = "beta * I(t - wait)", new_infection = true }}
        flows.recovery = {{ from = "I", rate = "gamma * I" {more} }}
    """)


GAMMA = 'kind = "gamma", mean = "mean", shape = "shape"'
UNIFORM = 'kind = "uniform", low = 0, high = 4'
OF_A_TABLE = brentq(lambda z: z + 0.2 - 0.5 * np.exp(-z * np.arange(8)) @ np.arange(1, 9) / 36, 0, 1)


@pytest.mark.parametrize(
    ("delay", "beta", "gamma", "growth"),
    [
        (GAMMA, 0.5, 0.2, 0.1074013),
        ('kind = "lognormal", mean = 5, sd = 2', 0.5, 0.2, 0.1036868),
        (UNIFORM, 0.3, 0.5, -0.1172398),
        (UNIFORM, 3, 0.5, 0.6151349),
        (f'kind = "table", times = {list(range(8))}, weights = {list(range(1, 9))}', 0.5, 0.2, OF_A_TABLE),
    ],
    ids=["gamma", "lognormal", "uniform, fading", "uniform, growing", "table"],
)
def test_growth_rates(delay, beta, gamma, growth):
    found = je.analyze(renewal(delay).set(beta=beta, gamma=gamma))
    assert (found.growth_rate, found.r0) == approx((growth, beta / gamma), abs=1e-7)


def test_the_error_that_is_reported_bounds_the_true_one():
    # Up to t = 2 all that is read lies in the history, where I = 0. Then
    # I' = 3 ∫ I over [0, t - 2] / 2 - I / 2, until t = 4.
    found = je.simulate(
        model("""
            compartments = { I = 1 }
            history = { I = 0 }
            delays.wait = { kind = "uniform", low = 2, high = 4 }
            flows.change = { to = "I", rate = "3 * I(t - wait) - I / 2" }
        """),
        times=[1, 3, 3.9],
    )

    def exact(t):
        return math.exp(-t / 2) + quad(lambda s: 3 * (1 - math.exp(1 - s / 2)) * math.exp((s - t) / 2), 2, max(t, 2))[0]

    error = np.abs(found.mean["I"] - [exact(t) for t in found.times]).max()
    assert error <= found.quadrature_error["I"] < 1e-3


SEIR = """
infected = ["E", "I"]
compartments = { S = 0.99, E = 0, I = 0.01, R = 0 }
parameters = { beta = 0.9, latent = 4, shape = 3, ill = 5 }
history = { I = 0 }
delays.latency = { kind = "gamma", mean = "latent", shape = "shape" }
definitions = { incidence = "beta * S * I" }
flows.infection = { from = "S", to = "E", rate = "incidence" }
flows.onset = { from = "E", to = "I", rate = "incidence(t - latency)" }
flows.recovery = { from = "I", to = "R", rate = "I / ill" }
"""


def chain(times, beta, latent, shape):
    """S, the stages of E, I, and the onsets so far."""

    def change(_, y):
        s, *stages, i, _ = y
        flows = [beta * s * i, *(shape / latent * np.array(stages))]
        return [-flows[0], *-np.diff(flows), flows[-1] - i / 5, flows[-1]]

    start = [0.99, *[0] * shape, 0.01, 0]
    return solve_ivp(change, (0, times[-1]), start, "DOP853", times, rtol=1e-11, atol=1e-14).y


@pytest.mark.both
def test_a_whole_shape_is_its_chain():
    times = np.linspace(0, 60, 13)
    s, *stages, i, _ = chain(times, 0.9, 4, 3)
    found = je.simulate(model(SEIR), times=times)
    assert np.array([found.mean[name] for name in "SEI"]) == approx(np.array([s, sum(stages), i]), abs=1e-7)
    theory = je.analyze(model(SEIR))
    assert theory.r0 == approx(4.5, abs=1e-6)
    assert (theory.growth_rate + 0.2) * (1 + theory.growth_rate * 4 / 3) ** 3 == approx(0.9, abs=1e-7)


def test_nested_and_shifted_delays_read_the_history():
    # The history exp(0.1 t) is a solution, since the rate is 0.1 over the transforms of the three delays.
    gain = 0.1 / ((1 + 0.1 * 2 / 1.5) ** -1.5 * math.exp(-0.1) * (math.exp(-0.1) - math.exp(-0.3)) / 0.2)
    nested = model(f"""
        compartments = {{ X = 1 }}
        history = {{ X = "exp(0.1 * t)" }}
        delays.first = {{ kind = "gamma", mean = 2, shape = 1.5 }}
        delays.second = {{ kind = "uniform", low = 1, high = 3 }}
        definitions = {{ inner = "X(t - first - 1)" }}
        flows.change = {{ to = "X", rate = "{gain} * inner(t - second)" }}
    """)
    run = je.pure.paths(nested, [6.0], dt=0.02)
    assert float(run()["X"][0, 0]) == approx(math.exp(0.6), rel=2e-5)


def test_a_hopf_point_in_the_mean_of_a_delay():
    # With the shape 2, z (1 + z m / 2)² = -1 has the roots ± i / 2 at m = 4.
    logistic = model("""
        compartments = { N = 0.9 }
        parameters = { m = 1 }
        delays.lag = { kind = "gamma", mean = "m", shape = 2 }
        flows.growth = { to = "N", rate = "N * (1 - N(t - lag))" }
    """)
    (found,) = je.analyze(logistic, threshold={"m": (3, 5)}).thresholds
    assert (found["value"], found["frequency"]) == approx((4, 0.5), rel=1e-6)


def test_with_noise_the_mean_square_is_that_of_the_chain():
    drift = np.array([[-0.5, 0, 0.3], [1, -1, 0], [0, 1, -1]])
    noise = np.diag([0.8, 0, 0])
    operator = np.kron(drift, np.eye(3)) + np.kron(np.eye(3), drift) + np.kron(noise, noise)
    exact = np.linalg.eigvals(operator).real.max()
    found = je.stability(renewal(GAMMA, ', noise = "0.8 * I"').set(beta=0.3, gamma=0.5, mean=2, shape=2))
    square = infected(found, "mean_square")
    assert covers(square, exact)
    assert square.half_width < 0.015
    assert square.exact == approx(exact, abs=max(1e-5, square.errors["quadrature"]))


def test_a_fit_recovers_the_mean_and_the_shape():
    times = np.arange(0, 51.0)
    onsets = stats.poisson.rvs(1e5 * np.diff(chain(times, 0.9, 6, 5)[-1]), random_state=0)
    data = pd.DataFrame({"t": times[1:], "cases": onsets})
    found = je.fit(
        model(SEIR), data, observe={"cases": "1e5 * new(onset)"}, free="latent,shape", likelihood="poisson", starts=4
    )
    for name, truth in (("latent", 6), ("shape", 5)):
        assert found.estimates[name]["value"] == approx(truth, abs=3 * found.estimates[name]["se"])
        assert found.estimates[name]["se"] < 0.05 * truth
    assert found.quadrature_error < 0.05


@pytest.mark.parametrize(
    ("delay", "message"),
    [
        ('kind = "table", times = [1, 2], weights = [1, -1]', "'wait': weights cannot be negative"),
        ('kind = "table", times = [1, 2], weights = [1]', "'wait': weights must be a list with an entry for each"),
        ('kind = "gamma", mean = -1, shape = 2', "'wait': mean must be above zero"),
        ('kind = "gamma", mean = 1, sd = 2', "'wait': unknown key 'sd'"),
        ('kind = "uniform", low = 3, high = 2', "'wait': high must lie above low"),
        ('kind = "weibull"', "unknown kind"),
    ],
)
def test_bad_numbers_are_refused_by_name(delay, message):
    with pytest.raises(je.InputError, match=message):
        renewal(delay)


def test_what_only_a_flow_can_read():
    with pytest.raises(je.InputError, match="wait has a distribution, and is no number"):
        renewal(GAMMA, ', noise = "wait * I"')
    delayed = model(SEIR.replace("{ incidence =", '{ onsets = "incidence(t - latency)", incidence ='))
    with pytest.raises(je.InputError, match="reads the past"):
        je.simulate(delayed, passage="onsets > 0.01")


def test_a_history_with_a_step():
    """X was 1/2 for the last two units of time. Y collects what has passed a gamma delay by t = 12."""
    stepped = model("""
        compartments = { X = 0, Y = 0 }
        history.X = "where(t > -2 and t < 0, 0.5, 0)"
        delays.wait = { kind = "gamma", mean = 5, shape = 2 }
        flows.arrival = { to = "Y", rate = "X(t - wait)" }
    """)
    ages = (np.arange(10_000) + 0.5) / 5000
    at_first, at_last = ((1 + 0.4 * age) * np.exp(-0.4 * age) for age in (ages, ages + 12))
    arrived = np.mean(at_first - at_last)
    assert je.simulate(stepped, times=[12]).mean["Y"][-1] == approx(arrived, abs=1e-3)
