"""The normals of the exponents, which a CPU draws for a block of steps at once."""

import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

from jaxepi.engine.drivers.antithetic import Antithetic
from jaxepi.engine.drivers.normals import fast_normals

pytestmark = pytest.mark.usefixtures("x64")
SHAPES = (), (3,)


def normals(halves):
    return Antithetic(fast_normals, 7, jnp.arange(4), 16, 2, jnp.array(halves), "float64")


@pytest.mark.parametrize("step", [4, 5])
def test_two_halves_add_up_to_their_whole_step_wherever_a_block_is_asked_to_start(step):
    first, length = normals(True).block_from(jnp.array(step), 5)
    assert (first, length) == (4, 6)
    halves = normals(True).draw_in_turn(SHAPES, first + jnp.arange(length))
    wholes = normals(False).draw_in_turn(SHAPES, 2 + jnp.arange(4))
    for half, whole, singly in zip(halves, wholes, normals(True).draw(SHAPES, 4 + jnp.arange(6)), strict=True):
        assert np.asarray(half[::2] + half[1::2]) == approx(np.sqrt(2) * np.asarray(whole[:3]))
        assert np.asarray(half) == approx(np.asarray(singly))
        assert np.array_equal(half[..., :4], -half[..., 4:8])
