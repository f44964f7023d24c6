"""The Runge-Kutta pair, and many adaptive solves side by side."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxepi as je
from jaxepi.engine.loops.pairs import tsit5
from tests.support import model, scalar

pytestmark = pytest.mark.usefixtures("x64")


def test_the_pair_and_its_dense_output_meet_their_order_conditions():
    # Each component is a power of t, and a method of order p is exact on those up to the degree p.
    def change(t, y):
        square, cube, fourth, other_fourth = y[:4]
        fifths = [square**2, t * cube, fourth, other_fourth, t**2 * square, t**4]
        return jnp.array([2 * t, 3 * square, 4 * cube, 4 * t * square, *(5 * slope for slope in fifths)])

    step = tsit5(change, jnp.zeros(10))
    assert np.asarray(step.y) == approx(1, abs=1e-13)
    assert np.asarray(step.error[:4]) == approx(0, abs=1e-13)
    assert np.abs(step.error[4:]).min() > 1e-5
    assert np.asarray(step.powers[:, :4]) == approx(np.eye(5)[:, [2, 1, 0, 0]], abs=1e-12)


def by_steps(a, tau, t):
    """x' = −a x(t − τ) from the history 1."""
    return sum((-a) ** k * (t - (k - 1) * tau) ** k / math.factorial(k) for k in range(int(t / tau) + 2))


@pytest.mark.both
def test_nested_maps_over_more_sets_than_one_group_holds():
    solve = je.pure.solution(scalar("-a * x(t - tau)", a=1, tau=1), [1, 3], rtol=1e-9)
    rates, delays = np.linspace(0.2, 2, 13), np.linspace(0.3, 2, 11)
    over_rates = jax.vmap(lambda a, tau: solve({"a": a, "tau": tau})["x"], (0, None))
    found = jax.jit(jax.vmap(over_rates, (None, 0)))(rates, delays)
    expected = [[[by_steps(a, tau, t) for t in (1, 3)] for a in rates] for tau in delays]
    assert np.asarray(found) == approx(np.array(expected), abs=1e-7)


@pytest.mark.both
def test_a_set_that_blows_up_leaves_its_neighbours_and_their_gradients_whole():
    times = np.array([0.25, 0.75, 1.5])
    solve = je.pure.solution(scalar("a * x^2", a=1), times, rtol=1e-9)
    rates = np.array([-1.0, 2.0, 0.5])
    exact = 1 / (1 - rates[:, None] * times)
    exact[1, 1:] = np.nan
    assert np.asarray(jax.vmap(lambda a: solve({"a": a})["x"])(rates)) == approx(exact, rel=1e-6, nan_ok=True)
    last, slopes = jax.vmap(jax.value_and_grad(lambda a: solve({"a": a})["x"][-1]))(rates)
    assert np.isnan(last[1])
    assert np.asarray(slopes[::2]) == approx(times[-1] * exact[::2, -1] ** 2, rel=1e-6)


@pytest.mark.both
def test_many_sets_without_a_delay_follow_their_pulses_and_some_blow_up():
    # 1 / x falls at the rate a, and the cull at t = 1 doubles it. y reads the time.
    culled = model("""
        compartments = { x = 1, y = 0 }
        parameters.a = 1
        flows = { growth = { to = "x", rate = "a * x^2" }, wave = { to = "y", rate = "a * cos(t)" } }
        pulses.cull = { from = "x", amount = "x / 2", every = 1 }
        nonnegative = false
    """)
    solve = je.pure.solution(culled, [0.5, 1.5], rtol=1e-9)
    rates = np.append(np.linspace(-1, 0.7, 199), 1.5)
    found = jax.jit(jax.vmap(lambda a: solve({"a": a})))(rates)
    exact = 1 / np.column_stack([1 - rates / 2, 2 * (1 - rates) - rates / 2])
    exact[-1, 1] = np.nan
    assert np.asarray(found["x"]) == approx(exact, rel=1e-7, nan_ok=True)
    assert np.asarray(found["y"][:-1]) == approx(np.outer(rates[:-1], np.sin([0.5, 1.5])), abs=1e-8)


def test_the_gradient_where_a_pulse_falls_on_a_kink_that_the_delay_brings_back():
    pulsed = model("""
        compartments.x = 1
        parameters = { tau = 1, T = 2 }
        flows.growth = { to = "x", rate = "x(t - tau)" }
        pulses.cull = { from = "x", amount = "x / 2", every = "T" }
    """)
    solve = je.pure.solution(pulsed, [4.7], rtol=1e-10, max_steps=400)

    def by_polynomials(tau, every):
        """The method of steps, on the exact polynomial of each stretch between two kinks."""
        pulses = [every, 2 * every]
        kinks = sorted({0, 4.7} | {t for first in (0, *pulses) for k in range(6) if (t := first + k * tau) < 4.7})
        pieces, x = {-np.inf: np.polynomial.Polynomial([1.0])}, 1.0
        for start, end in itertools.pairwise(kinks):
            read = pieces[max(begin for begin in pieces if begin <= (start + end) / 2 - tau)]
            pieces[start] = read(np.polynomial.Polynomial([-tau, 1])).integ(k=x, lbnd=start)
            x = pieces[start](end) / (2 if end in pulses else 1)
        return x

    expected = (by_polynomials(1 + 1e-6, 2) - by_polynomials(1 - 1e-6, 2)) / 2e-6
    assert jax.jacfwd(lambda tau: solve({"tau": tau})["x"][0])(1.0) == approx(expected, rel=1e-5)


def test_a_range_that_reaches_zero_allows_delays_far_shorter_than_a_step():
    solve = je.pure.solution(scalar("-x(t - tau)", tau=1), [2], ranges={"tau": (0, 3)}, rtol=1e-9)
    # To first order in the delay, the rate of decay is 1 + τ.
    assert solve({"tau": 1e-5})["x"][0] == approx(math.exp(-2 * (1 + 1e-5)), abs=1e-8)


def test_the_implicit_pair_reaches_its_end_in_single_precision():
    with jax.enable_x64(False):
        found = je.pure.solution(scalar("a * x^2", a=-0.3), [20], scheme="kvaerno5")({})["x"]
    assert found.dtype == np.float32
    assert float(found[0]) == approx(1 / (1 + 0.3 * 20), rel=1e-4)
