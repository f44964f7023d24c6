"""An SEIR with any number of groups, as a model file. native/groups.c has the same numbers."""

import numpy as np

_TEXT = """infected = ["E", "I"]
compartments = {{ S = 0.98, E = 0.01, I = 0.01, R = 0 }}
parameters = {{ beta = 0.03, sigma = 0.25, gamma = 0.2, mu = 0.01, noise = 0.002 }}
groups = {{ names = {groups}, contacts = {contacts} }}
definitions.force = "S * contact(I)"

[flows]
birth = {{ to = "S", rate = "mu" }}
infection = {{ from = "S", to = "E", rate = "beta * force", noise = "noise * force" }}
onset = {{ from = "E", to = "I", rate = "sigma * E" }}
recovery = {{ from = "I", to = "R", rate = "gamma * I" }}
death_S = {{ from = "S", rate = "mu * S" }}
death_E = {{ from = "E", rate = "mu * E" }}
death_I = {{ from = "I", rate = "mu * I" }}
death_R = {{ from = "R", rate = "mu * R" }}
"""


def seir_text(groups: int) -> str:
    """All groups meet, and neighbours more often. Each has its own noise on its infections."""
    places = np.arange(groups)
    contacts = 5 / groups + np.exp(-np.abs(places[:, None] - places) / 3)
    return _TEXT.format(groups=groups, contacts=contacts.round(8).tolist())
