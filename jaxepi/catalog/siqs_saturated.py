"""SIQS with saturated incidence and delayed release from quarantine."""

import jax.numpy as jnp

from jaxepi.model.model import Model
from jaxepi.model.parts import Flow


def siqs_saturated() -> Model:
    """SIQS with saturated, noisy incidence and delayed release.

    By default stable almost surely, but not in mean square.
    """
    return Model(
        name="siqs_saturated",
        source='L. Chahrazed, "Mathematical Analysis and Stochastic Stability of Nonlinear Epidemic Model with '
        'Incidence Rate", 2020, doi:10.9734/ARJOM/2020/v16i730199',
        compartments={"S": 6.0, "I": 2.0, "Q": 1.0},
        parameters={"rho": 1.0, "lam": 0.3, "nu": 0.1, "mu": 0.08, "mu1": 0.12, "mu2": 0.1, "d": 0.04}
        | {"beta": 0.03, "k": 0.01, "b": 0.5, "gamma": 0.3, "tau": 1.0, "noise": 0.05},
        infected=["I"],
        definitions={"contacts": lambda x, p: x.S * x.I / (1 + p.b * x.I)},
        flows={
            "birth": Flow(None, "S", lambda x, p: p.rho + p.lam - p.nu),
            "infection": Flow("S", "I", lambda x, p: (p.beta + p.k) * x.contacts, lambda x, p: p.noise * x.contacts),
            "isolation": Flow("I", "Q", lambda x, p: p.gamma * x.I),
            "release": Flow("Q", "S", lambda x, p: p.gamma * jnp.exp(-p.mu2 * p.tau) * x.ago(p.tau).Q),
            "death_S": Flow("S", None, lambda x, p: (p.mu + p.d) * x.S),
            "death_I": Flow("I", None, lambda x, p: (p.mu1 + p.d) * x.I),
            "death_Q": Flow("Q", None, lambda x, p: (p.mu2 + p.d) * x.Q),
        },
    )
