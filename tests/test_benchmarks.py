"""The benchmarks reach into the package, and so must follow when it changes. Nothing is timed here."""

import importlib
import math

import pytest
from pytest import approx

import jaxepi as je
from benchmarks import compiled_peers
from benchmarks.__main__ import PARTS
from jaxepi.model.model import equations_of


@pytest.mark.parametrize("part", PARTS)
def test_each_part_can_be_imported_without_its_peers(part):
    assert callable(importlib.import_module(f"benchmarks.{part}").run)


def test_the_peers_get_the_equations_of_the_model():
    model = je.load("siqs_saturated").set(beta=0.05, gamma=0.5, tau=2)
    flows = equations_of(model).declared.flows
    terms = {name: compiled_peers.written(model, flow.rate) for name, flow in flows.items()}
    state = {"S": 3, "I": 2, "Q": 1, "past_Q": 4, "exp": math.exp}

    drift = [eval(text, state) for text in compiled_peers.balance(model, terms)]

    infection = 0.06 * 3 * 2 / (1 + 0.5 * 2)
    back = 0.5 * math.exp(-0.2) * 4
    assert drift == approx([1.2 - 0.12 * 3 - infection + back, infection - 0.66 * 2, 0.5 * 2 - back - 0.14])
