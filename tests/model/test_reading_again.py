"""A model file that is read more than once in a process."""

import math

from pytest import approx

import jaxepi as je
from jaxepi.model.model import equations_of

DECAY = 'compartments.x = 1\nflows.loss = {{ from = "x", rate = "{} * x" }}'


def test_a_second_reading_shares_programs_only_while_the_file_is_the_same(tmp_path):
    file = tmp_path / "decay.toml"
    file.write_text(DECAY.format(1))
    first = je.load(file)
    first.name = "renamed"
    assert je.load(file).name == "decay"
    assert equations_of(je.load(file)) is equations_of(first)
    file.write_text(DECAY.format(2))
    assert je.simulate(file, times=[1]).mean["x"][-1] == approx(math.exp(-2), rel=1e-5)
