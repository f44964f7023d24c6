"""Seven compartments with a latent period, with and without pulse vaccination."""

import jax.numpy as jnp
from jax import Array

from jaxepi.model.model import Model
from jaxepi.model.parts import Flow, Numbers, Pulse
from jaxepi.model.views import Parameters, StateView


def _stage(i: int) -> dict[str, Flow]:
    name = f"I{i}"
    return {
        f"progression{i}": Flow("I", name, lambda x, p: p[f"alpha{i}"] * x.I),
        f"isolation{i}": Flow(name, "Q", lambda x, p: p[f"delta{i}"] * x[name]),
        f"death_{name}": Flow(name, None, lambda x, p: (p[f"mu{i + 2}"] + p.d) * x[name]),
    }


def _onset(x: StateView, p: Parameters) -> Array:
    then = x.ago(p.tau)
    return p.beta * jnp.exp(-p.mu1 * p.tau) * then.S * then.I


def _seiqs(name: str, parameters: dict[str, Numbers], pulses: dict[str, Pulse]) -> Model:
    return Model(
        name=name,
        source='L. Chahrazed, "Stochastic Stability and Impulsive Vaccination of Multicompartment Nonlinear '
        'Epidemic Model with Incidence Rate"',
        compartments={"S": 6.0, "E": 2.0, "I": 0.5, "I1": 0.2, "I2": 0.2, "I3": 0.1, "Q": 0.5},
        parameters={"lam": 0.8, "nu": 0.2, "mu": 0.06, "d": 0.04, "beta": 0.11, "a": 0.01, "gamma": 0.1}
        | {"mu1": 0.15, "mu2": 0.1, "mu3": 0.09, "mu4": 0.11, "mu5": 0.12, "mu6": 0.08}
        | {"alpha1": 0.1, "alpha2": 0.15, "alpha3": 0.12, "delta1": 0.3, "delta2": 0.25, "delta3": 0.35}
        | {"tau": 3.0, "noise": 0.02}
        | parameters,
        infected=["E", "I", "I1", "I2", "I3"],
        definitions={"contacts": lambda x, p: x.S * x.I / (1 + p.a * x.I**2)},
        flows={
            "birth": Flow(None, "S", lambda x, p: p.lam + p.nu),
            "exposure": Flow(
                "S", "E", lambda x, p: p.beta * x.contacts, lambda x, p: p.noise * x.contacts, new_infection=False
            ),
            "onset": Flow("E", "I", _onset, new_infection=True),
            **{name: flow for i in (1, 2, 3) for name, flow in _stage(i).items()},
            "release": Flow("Q", "S", lambda x, p: p.gamma * x.Q),
            "death_S": Flow("S", None, lambda x, p: (p.mu + p.d) * x.S),
            "death_E": Flow("E", None, lambda x, p: (p.mu1 + p.d) * x.E),
            "death_I": Flow("I", None, lambda x, p: (p.mu2 + p.d) * x.I),
            "death_Q": Flow("Q", None, lambda x, p: (p.mu6 + p.d) * x.Q),
        },
        pulses=pulses,
    )


def seiqs_delay() -> Model:
    """SEIQS with a latent delay and noisy contacts.

    By default R0 > 1, with two endemic states, one of them negative.
    """
    return _seiqs("seiqs_delay", {}, {})


def seiqs_pulse() -> Model:
    """seiqs_delay with a share theta of S vaccinated every T. By default the pulses bring R0 below 1."""
    vaccination = Pulse("S", "Q", lambda x, p: p.theta * x.S, every=lambda p: p.T)
    return _seiqs("seiqs_pulse", {"theta": 0.6, "T": 3.0}, {"vaccination": vaccination})
