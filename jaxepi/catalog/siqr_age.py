"""SIQ with continuous age and a delay."""

import jax.numpy as jnp
from jax import Array

from jaxepi.catalog.siqr import SOURCE
from jaxepi.model.age import Age
from jaxepi.model.model import Model
from jaxepi.model.parts import Flow
from jaxepi.model.views import Parameters, StateView


def _isolation(x: StateView, p: Parameters) -> Array:
    then = x.ago(p.tau)
    return p.gamma * jnp.exp(-p.mu2 * p.tau) * x.integral(then.Q) * then.S


def siqr_age() -> Model:
    """SIQ with continuous age, the death rate d0 + d1 age, and delayed isolation. By default R0 > 1."""
    return Model(
        name="siqr_age",
        source=f"{SOURCE}, equation (22), with births (rho, 0, 0) at age 0",
        axis=Age(oldest=100),
        compartments={
            "S": lambda p: p.rho * jnp.exp(-0.3 * p.age),
            "I": lambda p: 0.1 * p.age * jnp.exp(-0.3 * p.age),
            "Q": lambda p: 0.05 * p.age * jnp.exp(-0.3 * p.age),
        },
        parameters={"rho": 1.0, "mu1": 0.05, "mu2": 0.14, "mu3": 0.12, "beta": 0.2, "gamma": 0.12, "tau": 2.0}
        | {"d0": 0.03, "d1": 0.004},
        infected=["I", "Q"],
        definitions={"d": lambda x, p: p.d0 + p.d1 * p.age},
        flows={
            "birth": Flow(None, "S", lambda x, p: p.rho, newborn=True),
            "infection": Flow("S", "I", lambda x, p: p.beta * x.integral(x.Q) * x.S, new_infection=False),
            "isolation": Flow("I", "Q", _isolation, new_infection=True),
            "death_S": Flow("S", None, lambda x, p: (p.mu1 + x.d) * x.S),
            "death_I": Flow("I", None, lambda x, p: (p.mu2 + x.d) * x.I),
            "death_Q": Flow("Q", None, lambda x, p: (p.mu3 + x.d) * x.Q),
        },
    )
