"""The textbook models."""

from jaxepi.model.model import Model
from jaxepi.model.parts import Flow

_RECOVERY = Flow("I", "R", lambda x, p: p.gamma * x.I)


def sir() -> Model:
    """The closed SIR epidemic, by default in a school of 763 with one case."""
    return Model(
        name="sir",
        source='W. O. Kermack and A. G. McKendrick, "A Contribution to the Mathematical Theory of Epidemics", 1927',
        compartments={"S": 762.0, "I": 1.0, "R": 0.0},
        parameters={"beta": 1.5, "gamma": 0.5},
        infected=["I"],
        definitions={"N": lambda x, p: x.S + x.I + x.R},
        flows={"infection": Flow("S", "I", lambda x, p: p.beta * x.S * x.I / x.N), "recovery": _RECOVERY},
    )


def seir() -> Model:
    """The closed SEIR epidemic, with onset at the rate sigma."""
    return Model(
        name="seir",
        source='R. M. Anderson and R. M. May, "Infectious Diseases of Humans", 1991',
        compartments={"S": 9990.0, "E": 0.0, "I": 10.0, "R": 0.0},
        parameters={"beta": 0.5, "sigma": 0.25, "gamma": 0.2},
        infected=["E", "I"],
        definitions={"N": lambda x, p: x.S + x.E + x.I + x.R},
        flows={
            "infection": Flow("S", "E", lambda x, p: p.beta * x.S * x.I / x.N),
            "onset": Flow("E", "I", lambda x, p: p.sigma * x.E),
            "recovery": _RECOVERY,
        },
    )


def sis() -> Model:
    """The stochastic SIS. By default R0 > 1, yet the noise drives the disease out almost surely."""
    return Model(
        name="sis",
        source='A. Gray, D. Greenhalgh, L. Hu, X. Mao and J. Pan, "A Stochastic Differential Equation SIS Epidemic '
        'Model", 2011',
        compartments={"S": 90.0, "I": 10.0},
        parameters={"beta": 0.5, "gamma": 25.0, "mu": 20.0, "noise": 0.035},
        infected=["I"],
        flows={
            "infection": Flow("S", "I", lambda x, p: p.beta * x.S * x.I, lambda x, p: p.noise * x.S * x.I),
            "recovery": Flow("I", "S", lambda x, p: p.gamma * x.I),
            "replacement": Flow("I", "S", lambda x, p: p.mu * x.I),
        },
    )
