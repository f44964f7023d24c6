"""What the hot programs launch, and how often the host waits, as XLA compiles them for an A100."""

import jax
import jax.numpy as jnp
import pytest
from pytest import approx

from benchmarks.census import cards, jobs
from benchmarks.census.capture import Call
from tests.support import on_both_jax

pytestmark = [
    pytest.mark.cuda,
    pytest.mark.skipif(not cards.can_compile(), reason=f"needs {cards.INSTALL}"),
    pytest.mark.usefixtures("x64"),
]
MOST_LAUNCHES = {"simulate, euler": 1, "simulate, euler, float32": 1, "stability": 2}
ON_BOTH_JAX = list(MOST_LAUNCHES)
MOST_LAUNCHES |= {"simulate, with a regime": 1, "simulate, with a random pulse": 1, "stability, with a regime": 2}


@pytest.mark.parametrize("job", on_both_jax([*jobs.COMMANDS, "gradient of pure.paths"], ON_BOTH_JAX))
def test_the_host_seldom_waits_and_a_step_takes_few_launches(job):
    found = jobs.census(jobs.first_call(job), cards.A100)
    assert not found.waits_innermost
    assert found.step.waits <= 1 / 64
    assert found.step.launches <= MOST_LAUNCHES.get(job, float("inf"))


def test_the_count_finds_the_waits_of_diffrax():
    found = jobs.census(jobs.first_call("diffrax under vmap"), cards.A100)
    assert found.waits_innermost
    assert min(found.step.waits, found.step.launches) >= 1


def test_the_count_is_right_on_a_loop_that_can_be_counted_by_hand():
    # A turn is one kernel that reads and writes the array, and one that counts the turns.
    loop = jax.jit(lambda x: jax.lax.fori_loop(0, 1000, lambda _, x: jnp.sin(x), x))
    step = jobs.census(Call(lambda _: loop, (jnp.zeros(10**6),), steps=1000), cards.A100).step
    assert step == (approx(2, rel=0.01), 0, approx(16e6, rel=0.01))
