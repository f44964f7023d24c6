"""SIQS in a growing population.

Its disease-free state is the origin, so S counts as infected and R0 decides survival.
"""

import jax.numpy as jnp

from jaxepi.model.model import Model
from jaxepi.model.parts import Flow
from jaxepi.model.space import Space

SOURCE = 'L. Chahrazed and R. F. Lazhar, "Global Stability and Spatial Spread of the Nonlinear Epidemic Model"'
_RATES = {"mu": 0.5, "mu1": 0.1, "mu2": 0.15, "gamma": 0.2, "alpha": 0.3, "beta": 0.25, "k": 0.4}
_SHARED = {
    "birth": Flow(None, "S", lambda x, p: p.mu * x.S, new_infection=True),
    "spontaneous": Flow("S", "I", lambda x, p: p.beta * x.S),
    "cure": Flow("I", "S", lambda x, p: p.alpha * x.I, new_infection=True),
    "death_S": Flow("S", None, lambda x, p: p.mu1 * x.S),
    "death_I": Flow("I", None, lambda x, p: p.mu2 * x.I),
}


def siqs_growth() -> Model:
    """SIQS with births in proportion to S and noisy contacts. By default the population survives."""
    return Model(
        name="siqs_growth",
        source=SOURCE,
        compartments={"S": 1.0, "I": 1.2, "Q": 0.5},
        parameters=_RATES | {"mu3": 0.2, "nu": 0.0, "rho": 0.0, "noise": 0.1},
        infected=["S", "I"],
        flows={
            "infection": Flow("S", "I", lambda x, p: p.k * x.S * x.I, lambda x, p: p.noise * x.S * x.I),
            **_SHARED,
            "isolation": Flow("I", "Q", lambda x, p: p.gamma * x.I),
            "release": Flow("Q", "S", lambda x, p: p.gamma * x.S, new_infection=True),
            "import_S": Flow(None, "S", lambda x, p: p.nu),
            "import_I": Flow(None, "I", lambda x, p: p.rho),
            "death_Q": Flow("Q", None, lambda x, p: p.mu3 * x.Q),
        },
    )


def siqs_spatial() -> Model:
    """siqs_growth without Q, with crowding and diffusion on a line. By default a pulled front invades empty land."""
    return Model(
        name="siqs_spatial",
        source=f"{SOURCE}, section 7",
        axis=Space(length=100, cells=400, diffusion={"S": lambda p: p.d1, "I": lambda p: p.d2}),
        compartments={"S": lambda p: 0.7 * jnp.exp(-((p.x / 4) ** 2)), "I": lambda p: 0.5 * jnp.exp(-((p.x / 4) ** 2))},
        parameters=_RATES | {"d1": 0.5, "d2": 1.0},
        infected=["S", "I"],
        flows={
            "infection": Flow("S", "I", lambda x, p: p.k * x.S * x.I),
            **_SHARED,
            "isolation": Flow("I", None, lambda x, p: p.gamma * x.I),
            "release": Flow(None, "S", lambda x, p: p.gamma * x.S, new_infection=True),
            "crowding": Flow("S", None, lambda x, p: p.mu * x.S**2),
        },
    )
