"""SIQR with a delay. The quarantined transmit, so the new infections are the flow into Q."""

import jax.numpy as jnp
from jax import Array

from jaxepi.model.model import Model
from jaxepi.model.parts import Flow
from jaxepi.model.views import MeanView, Parameters, StateView

SOURCE = (
    'L. Chahrazed, "Global and Stochastic Stability of SIQR epidemic model and the stability of the model with '
    'age", 2015'
)
_RATES = {"rho": 1.0, "mu1": 0.05, "mu2": 0.14, "mu3": 0.12, "beta": 0.2, "gamma": 0.12, "tau": 2.0}


def _isolation(x: StateView | MeanView, p: Parameters) -> Array:
    return p.gamma * jnp.exp(-p.mu2 * p.tau) * x.S * x.Q


_BIRTHS_AND_DEATHS = {
    "birth": Flow(None, "S", lambda x, p: p.rho),
    "death_S": Flow("S", None, lambda x, p: (p.mu1 + p.d) * x.S),
    "death_I": Flow("I", None, lambda x, p: (p.mu2 + p.d) * x.I),
    "death_Q": Flow("Q", None, lambda x, p: (p.mu3 + p.d) * x.Q),
}


def siqr_delay() -> Model:
    """SIQR with delayed isolation. By default R0 > 1, and the infection settles at an endemic level."""
    return Model(
        name="siqr_delay",
        source=f"{SOURCE}, equations (1) and (3)",
        compartments={"S": 6.0, "I": 2.0, "Q": 0.5, "R": 0.2},
        parameters=_RATES | {"mu4": 0.16, "d": 0.03, "delta": 0.25, "nu": 0.0},
        infected=["I", "Q"],
        flows={
            "infection": Flow("S", "I", lambda x, p: p.beta * x.S * x.Q, new_infection=False),
            "isolation": Flow("I", "Q", lambda x, p: _isolation(x.ago(p.tau), p), new_infection=True),
            "recovery": Flow("Q", "R", lambda x, p: p.delta * x.Q),
            "import": Flow(None, "I", lambda x, p: p.nu),
            **_BIRTHS_AND_DEATHS,
            "death_R": Flow("R", None, lambda x, p: (p.mu4 + p.d) * x.R),
        },
    )


def siqr_noise() -> Model:
    """SIQ with noisy contacts, as printed: no lag and no recovery. The noise does not move the threshold."""
    return Model(
        name="siqr_noise",
        source=f"{SOURCE}, equation (12)",
        compartments={"S": 6.0, "I": 2.0, "Q": 0.5},
        parameters=_RATES | {"d": 0.03, "noise": 0.02},
        infected=["I", "Q"],
        flows={
            "infection": Flow(
                "S", "I", lambda x, p: p.beta * x.S * x.Q, lambda x, p: p.noise * x.S * x.Q, new_infection=False
            ),
            "isolation": Flow("I", "Q", _isolation, new_infection=True),
            **_BIRTHS_AND_DEATHS,
        },
    )
