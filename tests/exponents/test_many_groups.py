"""Exponents where every group has a noise of its own."""

import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxepi as je
from jaxepi import runtime
from jaxepi.exponents.one_model import base_of
from jaxepi.theory.linear import Linear
from jaxepi.theory.second_moment import mean_square_exponent


def by_kronecker(drift, noises):
    identity = np.eye(len(drift))
    operator = np.kron(drift, identity) + np.kron(identity, drift) + sum(np.kron(g, g) for g in noises)
    return np.linalg.eigvals(operator).real.max()


@pytest.mark.parametrize("size", [0.01, 1.0])
def test_the_exact_mean_square_of_motions_that_act_on_different_numbers_of_rows(size):
    rng = np.random.default_rng(1)
    drift = rng.normal(size=(26, 26)) / 5 - np.eye(26)
    noises = size * rng.normal(size=(7, 26, 26)) * (rng.random((7, 26, 1)) < np.linspace(0.05, 0.6, 7)[:, None, None])
    found = mean_square_exponent(Linear(np.zeros(1), drift[None], noises[:, None]))
    assert found == approx(by_kronecker(drift, noises), abs=1e-8)


@pytest.mark.parametrize(("noise", "scheme"), [(0.03, "small_noise"), (0.4, "euler")])
def test_the_interval_holds_the_mean_square_under_either_scheme(noise, scheme):
    contacts = np.random.default_rng(2).random((6, 6))
    infection = je.Flow(None, "I", lambda x, p: 0.2 * x.contact(x.I), lambda x, p: noise * x.contact(x.I))
    flows = {"infection": infection, "recovery": je.Flow("I", None, lambda x, p: 0.4 * x.I)}
    grouped = je.Model(axis=je.Groups(6, contacts), compartments={"I": 0.1}, flows=flows, infected=["I"])
    found = je.stability(grouped).to_json()["exponents"]["infected"]["mean_square"]
    noises = noise * np.eye(6)[:, :, None] * contacts
    low, high = found["interval"]
    assert found["run"]["scheme"] == scheme
    assert low < by_kronecker(0.2 * contacts - 0.4 * np.eye(6), noises) < high < low + 0.03


def test_a_square_root_is_found_among_hundreds_of_groups():
    growth = je.Flow(None, "I", lambda x, p: 0.5 * x.I, lambda x, p: jnp.sqrt(jnp.maximum(x.I, 0)), brownian="shared")
    grouped = je.Model(axis=je.Groups(260), compartments={"I": 1.0}, flows={"growth": growth}, infected=["I"])
    with runtime.own_settings():
        assert "has no derivative" in base_of(grouped, "disease-free").why_no_exponent
