"""Eight compartments, with four parallel classes of infection."""

import jax.numpy as jnp

from jaxepi.model.model import Model
from jaxepi.model.parts import Flow

_START = {"S": 6.0, "I": 1.0, "I1": 0.3, "I2": 0.3, "I3": 0.2, "I4": 0.2, "Q": 0.5, "R": 1.0}


def _stage(i: int) -> dict[str, Flow]:
    name = f"I{i}"
    return {
        f"progression{i}": Flow("I", name, lambda x, p: p[f"beta{i}"] * x.I),
        f"isolation{i}": Flow(name, "Q", lambda x, p: p[f"gamma{i}"] * x[name]),
        f"death_{name}": Flow(name, None, lambda x, p: (p[f"mu{i}"] + p.d) * x[name]),
    }


def staged_siqrs() -> Model:
    """SIQRS with four parallel classes, delayed loss of immunity and noisy contacts. By default R0 is just below 1."""
    return Model(
        name="staged_siqrs",
        source=(
            'L. Chahrazed, "Mathematical Analysis of Multicompartment Epidemic Model", 2018, doi:10.21474/IJAR01/6906'
        ),
        compartments=_START,
        parameters={"lam": 0.8, "nu": 0.2, "mu": 0.06, "d": 0.04, "sigma": 0.5, "alpha": 0.62, "gamma": 0.02}
        | {"mu0": 0.1, "mu1": 0.08, "mu2": 0.09, "mu3": 0.11, "mu4": 0.12, "mu5": 0.07, "mu6": 0.09}
        | {"beta1": 0.1, "beta2": 0.15, "beta3": 0.12, "beta4": 0.13}
        | {"gamma1": 0.3, "gamma2": 0.25, "gamma3": 0.35, "gamma4": 0.4}
        | {"delta": 0.3, "tau": 2.0, "noise": 0.03},
        infected=["I", "I1", "I2", "I3", "I4"],
        definitions={"N": lambda x, p: x.S + x.I + x.I1 + x.I2 + x.I3 + x.I4 + x.Q + x.R},
        flows={
            "birth": Flow(None, "S", lambda x, p: p.lam + p.nu),
            "infection": Flow("S", "I", lambda x, p: p.alpha * x.S * x.I / x.N, lambda x, p: p.noise * x.S * x.I),
            "cure": Flow("I", "S", lambda x, p: p.sigma * x.I / x.N),
            **{name: flow for i in (1, 2, 3, 4) for name, flow in _stage(i).items()},
            "recovery": Flow("Q", "R", lambda x, p: p.delta * x.Q),
            "waning": Flow("R", "S", lambda x, p: p.gamma * jnp.exp(-p.mu6 * p.tau) * x.S * x.ago(p.tau).I),
            "death_S": Flow("S", None, lambda x, p: (p.mu + p.d) * x.S),
            "death_I": Flow("I", None, lambda x, p: (p.mu0 + p.d) * x.I),
            "death_Q": Flow("Q", None, lambda x, p: (p.mu5 + p.d) * x.Q),
            "death_R": Flow("R", None, lambda x, p: (p.mu6 + p.d) * x.R),
        },
    )
