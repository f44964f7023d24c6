"""What every axis does. The base class is the well-mixed population, whose compartments are single numbers."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.arrays import Shape
from jaxepi.model.views import Derived, Parameters

MOST_CELLS = 2**22


class Axis:
    """Makes every compartment an array.

    Attributes:
        shape: The shape of a compartment.
        labels: For each dimension, its name and the labels or positions along it.
        weights: What each entry counts for in a compartment's total.
        coordinates: Arrays that functions read as `p.name`.
        operations: Functions that rates call as `x.name(...)`.
        entry: The density that one newborn adds, if the axis has births.
        diffuses: Whether `diffused` does anything.
        undershoot: How far below zero, relative to its largest value, the discretisation itself may take a compartment.
        steady_undershoot: The same at a steady state, which has no jumps.
    """

    entry: np.ndarray | None = None
    diffuses = False
    undershoot = 0.0
    steady_undershoot = 0.0

    def __init__(self) -> None:
        self.shape: Shape = ()
        self.labels: Mapping[str, np.ndarray] = {}
        self.weights: np.ndarray = np.ones(())
        self.coordinates: Mapping[str, np.ndarray] = {}
        self.operations: Mapping[str, Derived] = {}

    def transport(self, y: Array, change: Array) -> Array:
        """`change`, plus the rate at which movement along the axis changes the compartment `y`."""
        return change

    def diffused(self, name: str, y: Array, h: Array, p: Parameters) -> Array:
        """A compartment after it has diffused for a time h."""
        return y

    def diffusion(self, name: str, y: Array, p: Parameters) -> Array:
        """D ∇²y, the rate at which diffusion changes a compartment."""
        return 0 * y

    def check(self, names: tuple[str, ...], p: Parameters) -> None:
        """Refuses compartments or parameters that the axis cannot work with."""

    def check_population(self, population: np.ndarray) -> None:
        """Warns of an initial population that does not suit the axis."""

    def profile(self, y: np.ndarray) -> tuple[Mapping[str, np.ndarray], np.ndarray]:
        """Compartments whose last dimensions are the axis, as a reader wants them, with their labels."""
        return self.labels, y

    def coarser(self) -> "Axis | None":
        """The axis at half the resolution, which measures the discretisation error. None if there is no such error."""
        return None

    def total(self, y: Array) -> Array:
        """The total of a compartment whose last dimensions are the axis."""
        y = y if hasattr(y, "dtype") else jnp.asarray(y, float)
        return (y * self.weights.astype(y.dtype)).sum(axis=tuple(range(-len(self.shape), 0)))
