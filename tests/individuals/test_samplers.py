import jax
import numpy as np
import pytest
from scipy import stats

from jaxepi.engine.individuals.samplers import binomial, poisson

DRAWS = 400_000
MEANS = [1e-9, 1e-4, 0.05, 0.9, 3, 7.5, 15, 17, 40, 1e3, 1e5, 1e8, 1e9]
BINOMIALS = [
    (1, 0.3),
    (5, 0.999),
    (1e9, 1e-18),
    (1e9, 2e-9),
    (20, 0.5),
    (33, 0.45),
    (200, 0.93),
    (1e4, 0.002),
    (4e9, 0.25),
]
Z = np.random.default_rng(0).standard_normal(DRAWS)


def fits(counts, law):
    """Whether a chi-square test accepts the counts, in up to 40 classes that each expect at least five."""
    edges = np.unique(law.ppf([1e-4, *np.linspace(0, 1, 40)[1:-1], 1 - 1e-4]))
    edges = edges[len(counts) * law.sf(edges) >= 5]
    if not len(edges):
        return np.count_nonzero(counts != law.median()) < 20
    expected = len(counts) * np.diff(law.cdf(edges), prepend=0, append=1)
    seen = np.bincount(np.searchsorted(edges, counts), minlength=len(expected))
    return stats.chisquare(seen, expected).pvalue > 1e-3


@pytest.mark.both
def test_poisson_numbers_have_their_law(x64):
    draw = jax.jit(poisson)
    assert [mean for mean in MEANS if not fits(np.asarray(draw(float(mean), Z)), stats.poisson(mean))] == []
    large = np.asarray(draw(1e8, Z))
    assert large.var() / large.mean() == pytest.approx(1, abs=0.01)


@pytest.mark.both
def test_binomial_numbers_have_their_law(x64):
    draw = jax.jit(binomial)
    for trials, chance in BINOMIALS:
        assert fits(np.asarray(draw(float(trials), chance, Z)), stats.binom(trials, chance)), (trials, chance)


@pytest.mark.parametrize("mean", [1e-9, 1e-6])
def test_a_rare_event_has_its_chance(x64, mean):
    """No sample could see so rare an event. It must happen from the normal of that tail on."""
    around = stats.norm.isf([1.001 * mean, 0.999 * mean])
    assert poisson(np.float64(mean), around).tolist() == [0, 1]
    assert binomial(np.float64(1000), np.float64(mean / 1000), around).tolist() == [0, 1]


def test_wrong_samplers_fail(x64):
    assert not fits(np.round(1000 + np.sqrt(1000) * Z), stats.poisson(1000))
    assert not fits(np.asarray(jax.random.poisson(jax.random.key(0), 1e8, (DRAWS // 10,))), stats.poisson(1e8))
    assert not fits(np.asarray(poisson(np.float64(4), Z)), stats.binom(200, 0.02))
