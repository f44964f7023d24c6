"""One model each for a regime, jumps, a mean-reverting rate and a distributed delay."""

import jax.numpy as jnp

from jaxepi.model.model import Model
from jaxepi.model.parts import OU, Delay, Flow, Markov, Pulse

_TEXTBOOK = "A textbook model"
_RETURN = Flow("I", "S", lambda x, p: p.gamma * x.I)
_RECOVERY = Flow("I", "R", lambda x, p: p.gamma * x.I)
_DEMOGRAPHY = {
    "birth": Flow(None, "S", lambda x, p: p.mu),
    "death_S": Flow("S", None, lambda x, p: p.mu * x.S),
    "death_I": Flow("I", None, lambda x, p: p.mu * x.I),
    "death_R": Flow("R", None, lambda x, p: p.mu * x.R),
}


def sis_regimes() -> Model:
    """The SIS model in shares, whose transmission switches between beta0 and beta1 by a Markov chain."""
    return Model(
        name="sis_regimes",
        source=_TEXTBOOK,
        compartments={"S": 0.9, "I": 0.1},
        parameters={"beta0": 0.1, "beta1": 1.0, "gamma": 0.5, "q01": 0.6, "q10": 0.9},
        infected=["I"],
        environment={"regime": Markov([[0, lambda p: p.q01], [lambda p: p.q10, 0]])},
        flows={
            "infection": Flow("S", "I", lambda x, p: jnp.where(x.regime == 0, p.beta0, p.beta1) * x.S * x.I),
            "recovery": _RETURN,
        },
    )


def sis_ou() -> Model:
    """The SIS model in shares, whose transmission is beta times exp(x), where x is an Ornstein-Uhlenbeck process."""
    return Model(
        name="sis_ou",
        source=_TEXTBOOK,
        compartments={"S": 0.9, "I": 0.1},
        parameters={"beta": 0.45, "gamma": 0.5, "reversion": 0.5, "noise": 0.6},
        infected=["I"],
        environment={"x": OU(0, lambda p: p.reversion, lambda p: p.noise)},
        flows={"infection": Flow("S", "I", lambda x, p: p.beta * jnp.exp(x.x) * x.S * x.I), "recovery": _RETURN},
    )


def sir_jumps() -> Model:
    """The SIR model with births, in which compensated jumps multiply I by 1 + jump at Poisson times."""
    return Model(
        name="sir_jumps",
        source=_TEXTBOOK,
        compartments={"S": 0.7, "I": 0.2, "R": 0.1},
        parameters={"beta": 0.45, "mu": 0.2, "gamma": 0.2, "rate": 1.0, "jump": -0.4},
        infected=["I"],
        flows={"infection": Flow("S", "I", lambda x, p: p.beta * x.S * x.I), "recovery": _RECOVERY, **_DEMOGRAPHY},
        pulses={"shock": Pulse(None, "I", lambda x, p: p.jump * x.I, rate=lambda p: p.rate, compensated=True)},
    )


def sir_latency() -> Model:
    """The SIR model with births, whose force of infection follows I after a delay with a gamma distribution."""
    return Model(
        name="sir_latency",
        source=_TEXTBOOK,
        compartments={"S": 0.9, "I": 0.1, "R": 0.0},
        parameters={"beta": 0.5, "mu": 0.05, "gamma": 0.15, "mean": 5.0, "shape": 2.5},
        infected=["I"],
        delays={"latency": Delay("gamma", mean=lambda p: p.mean, shape=lambda p: p.shape)},
        flows={
            "infection": Flow("S", "I", lambda x, p: p.beta * x.S * x.ago("latency").I),
            "recovery": _RECOVERY,
            **_DEMOGRAPHY,
        },
    )
