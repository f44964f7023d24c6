"""Equilibria at which a compartment holds those who are in transit through a delay."""

from pytest import approx

import jaxepi as je
from tests.support import model

FIXED_IMMUNITY = """
infected = ["I"]
compartments = { S = 0.99, I = 0.01, R = 0, cases = 0 }
parameters = { beta = 1.0, gamma = 0.4, tau = 10 }
history = { I = 0 }
flows.infection = { from = "S", to = "I", rate = "beta * S * I" }
flows.count = { to = "cases", rate = "beta * S * I" }
flows.recovery = { from = "I", to = "R", rate = "gamma * I" }
flows.waning = { from = "R", to = "S", rate = "gamma * I(t - tau)" }
"""


def test_a_compartment_that_no_rate_reads_is_filled_unless_it_only_counts():
    # S = gamma / beta, R = gamma tau I, and the three add up to 1.
    endemic = je.analyze(model(FIXED_IMMUNITY)).to_json()["equilibria"][1]
    assert endemic["state"] == approx({"S": 0.4, "I": 0.12, "R": 0.48, "cases": 0})
