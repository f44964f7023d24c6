"""The Runge-Kutta pair, and many adaptive solves side by side."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxepi as je
from jaxepi.engine.loops.pairs import tsit5
from tests.support import scalar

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
