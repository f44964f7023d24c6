"""The posterior, by BlackJAX's NUTS or with noise by particle MCMC, and ArviZ's diagnostics of it."""

import importlib
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi import runtime
from jaxepi.engine.arrays import product
from jaxepi.engine.layout import host_layout
from jaxepi.engine.runs.jobs import wait
from jaxepi.engine.seeds import generator
from jaxepi.errors import ComputationError, InputError
from jaxepi.fitting import sampling
from jaxepi.fitting.derived import Formulas, derived_name, formulas_at
from jaxepi.fitting.estimate import Estimate
from jaxepi.fitting.noisy.filtering import Filter
from jaxepi.fitting.priors import Prior
from jaxepi.fitting.unknowns import Unknowns
from jaxepi.statistics import CENTRAL
from jaxepi.theory.local import local_of
from jaxepi.theory.r0 import r0_of
from jaxepi.words import plural

CHAINS = 8
_WARMUP = 200
"""The steps in which NUTS adapts its step size and mass matrix. Few will do in whitened coordinates."""
_MOST_DOUBLINGS = 7
"""A trajectory of NUTS has at most 2⁷ steps. The chains run in lockstep, so the longest holds up all."""
_POPULATION = 256
"""Particle MCMC warms up as a population of this size, which then shapes its proposals."""
_LARGEST_R_HAT = 1.02
_LEAST_ESS = 200
"""Beyond either of these, the chains count as not mixed."""


def require_bayes() -> None:
    """Refuses a posterior before the fit begins, if the extra is missing or does not work."""
    for name in ("blackjax", "arviz"):
        try:
            with warnings.catch_warnings(action="ignore", category=FutureWarning):
                importlib.import_module(name)
        except Exception as error:
            raise InputError(
                f"a posterior needs BlackJAX and ArviZ, and importing {name} failed: {error}. Install them from "
                "jaxepi's folder: pip install '.[bayes]'"
            ) from error


def sample_posterior(
    found: Estimate, priors: Mapping[str, Prior], formulas: Formulas, draws: int, seed: int
) -> tuple[dict[str, np.ndarray], int]:
    """(chains, draws) samples of each unknown, of R0 and of each formula, and the number of divergent steps."""
    problem = found.problem
    unknowns = found.problem.unknowns
    u, divergent = (_by_particle_mcmc if found.noisy else _by_nuts)(found, priors, -(-draws // CHAINS), seed)
    samples = dict(zip(unknowns.names, unknowns.values(u).T, strict=True))
    local = local_of(problem.observations.equations)
    sets = problem.sets_at(u)
    if local.declared.new_infections and not local.declared.pulses:
        samples["r0"] = r0_of(local, sets)
    samples |= {derived_name(name, samples): values for name, values in formulas_at(formulas, sets).items()}
    return {name: values.reshape(CHAINS, -1) for name, values in samples.items()}, divergent


def _log_prior(unknowns: Unknowns, priors: Mapping[str, Prior], u: Array) -> Array:
    """The log-density of u, which has the Jacobian of the transforms in it."""
    natural, slopes = jax.jvp(lambda u: unknowns.values(u, jnp), (u,), (jnp.ones_like(u),))
    terms = [priors[name](value) for name, value in zip(unknowns.names, natural, strict=True)]
    return sum(terms, jnp.log(jnp.abs(slopes)).sum())


def _by_particle_mcmc(found: Estimate, priors: Mapping[str, Prior], length: int, seed: int) -> tuple[np.ndarray, int]:
    """Particle marginal Metropolis-Hastings. No filter runs where the priors are zero."""
    assert found.noisy is not None
    rng = generator(seed)
    likelihood = Filter(found.problem, found.noisy.scheme, found.noisy.particles, rng)
    log_prior = jax.jit(jax.vmap(lambda u: _log_prior(found.problem.unknowns, priors, u)))

    def log_posterior(u: np.ndarray) -> np.ndarray:
        values = np.array(log_prior(u))
        allowed = np.isfinite(values)
        if allowed.any():
            values[allowed] += likelihood(u[allowed])
        return np.where(allowed, values, -np.inf)

    first = sampling.Proposal.around(found.u, found.covariance, found.problem.unknowns.bounded)
    population, has_arrived = sampling.tempered(log_posterior, first, _POPULATION, rng)
    if not has_arrived:
        raise ComputationError("the sampler did not reach the posterior. Raise --particles, or check the priors")
    return sampling.chains(log_posterior, population, CHAINS, length, rng).reshape(-1, len(found.u)), 0


def _by_nuts(found: Estimate, priors: Mapping[str, Prior], length: int, seed: int) -> tuple[np.ndarray, int]:
    """The No-U-Turn sampler, in coordinates that are whitened by the fit's covariance, which shortens its warm-up."""
    import blackjax

    problem = found.problem
    unknowns = found.problem.unknowns
    size = len(found.u)
    known = np.diag(found.covariance) < 1
    root = np.linalg.cholesky(np.where(np.outer(known, known), found.covariance, np.eye(size)))
    centre = np.where(known, found.u, unknowns.start)

    def log_posterior(z: Array) -> Array:
        u = product(root, z) + centre
        return problem.log_likelihood(unknowns.values(u, jnp)) + _log_prior(unknowns, priors, u)

    def chain(key: Array) -> tuple[Array, Array]:
        first, warm, rest = jax.random.split(key, 3)
        adaptation = blackjax.window_adaptation(blackjax.nuts, log_posterior, max_num_doublings=_MOST_DOUBLINGS)
        (state, tuned), _ = adaptation.run(warm, jax.random.uniform(first, (size,), minval=-1), _WARMUP)
        kernel = blackjax.nuts(log_posterior, **tuned)

        def step(state: Any, key: Array) -> tuple[Any, tuple[Array, Array]]:
            state, about = kernel.step(key, state)
            return state, (state.position, about.is_divergent)

        return jax.lax.scan(step, state, jax.random.split(rest, length))[1]

    devices = host_layout(problem.devices).devices
    devices = devices[: np.gcd(CHAINS, 2 ** int(np.log2(len(devices))))]
    keys = jax.random.split(jax.random.PRNGKey(seed), CHAINS).reshape(len(devices), -1, 2)
    z, divergent = jax.device_get(wait(runtime.on_each(lambda keys, _: jax.vmap(chain)(keys), devices)(keys, ())))
    if divergent.all():
        raise ComputationError("the sampler could not move. Do the priors allow the values near the estimates?")
    return centre + z.reshape(-1, size) @ root.T, int(divergent.sum())


def summarise(samples: Mapping[str, np.ndarray], divergent: int) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """Each quantity's mean, sd, central 95% interval, R-hat and effective sample size, and warnings."""
    import arviz

    summary = {
        name: {"mean": values.mean(), "sd": values.std(ddof=1), "interval": np.quantile(values, CENTRAL)}
        | {"r_hat": float(arviz.rhat(values)), "ess": float(arviz.ess(values))}
        for name, values in samples.items()
    }
    poor = [name for name, row in summary.items() if row["r_hat"] > _LARGEST_R_HAT or row["ess"] < _LEAST_ESS]
    doubts = [f"The chains have not mixed for {', '.join(poor)}. Raise --draws."] if poor else []
    if divergent:
        doubts.append(f"{plural(divergent, 'step')} of the sampler diverged, so it may miss part of the posterior.")
    return summary, doubts
