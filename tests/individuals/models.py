"""Models of whole individuals, and their laws from the master equation."""

import numpy as np
from scipy.linalg import eig, expm

from tests.support import model

SIS = """
infected = ["I"]
compartments = { S = "N - first", I = "first" }
parameters = { N = 100, first = 1, beta = 2 }
flows.infection = { from = "S", to = "I", rate = "beta * S * I / N" }
flows.recovery = { from = "I", to = "S", rate = "I" }
"""


def sis(**values):
    return model(SIS).set(**values)


def generator(size, beta):
    """That of the number infected in the SIS model."""
    cases = np.arange(size + 1.0)
    up = beta * cases * (size - cases) / size
    return np.diag(up[:-1], 1) + np.diag(cases[1:], -1) - np.diag(up + cases)


def extinct_by(time, size, beta, first=1):
    return expm(time * generator(size, beta))[first, 0]


def quasi_stationary(size, beta):
    """The mean, the variance, and the mean time to extinction."""
    rates, vectors = eig(generator(size, beta)[1:, 1:].T)
    law = vectors[:, rates.real.argmax()].real
    cases = np.arange(1, size + 1)
    mean = law @ cases / law.sum()
    return mean, law @ (cases - mean) ** 2 / law.sum(), -1 / rates.real.max()


def holds(found, value):
    return found["interval"][0] <= value <= found["interval"][1]


def near(samples, mean):
    """Whether the samples' mean lies within four standard errors."""
    return abs(np.mean(samples) - mean) <= 4 * np.std(samples) / np.sqrt(np.size(samples))
