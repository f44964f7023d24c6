"""What every axis does. The base class is the well-mixed population, whose compartments are single numbers."""

from collections.abc import Mapping

import numpy as np

from jaxepi.model.parts import Rate
from jaxepi.model.system import Array, Shape
from jaxepi.model.views import Parameters


class Axis:
    """Makes every compartment an array.

    Attributes:
        shape: The shape of a compartment.
        labels: For each dimension, its name and the labels or positions along it.
        weights: What each entry counts for in a compartment's total.
        coordinates: Arrays that functions read as `p.name`.
        operations: Functions that rates call as `x.name(...)`.
        entry: The density that one newborn adds, if the axis has births.
        diffuses: Whether `spread` does anything.
        undershoot: How far below zero, relative to its largest value, the discretisation itself may take a compartment.
    """

    entry: np.ndarray | None = None
    diffuses = False
    undershoot = 0.0

    def __init__(self) -> None:
        self.shape: Shape = ()
        self.labels: Mapping[str, np.ndarray] = {}
        self.weights = np.ones(())
        self.coordinates: Mapping[str, np.ndarray] = {}
        self.operations: Mapping[str, Rate] = {}

    def transport(self, y: Array, change: Array) -> Array:
        """`change`, plus the rate at which movement along the axis changes the compartment `y`."""
        return change

    def spread(self, name: str, y: Array, h: Array, p: Parameters) -> Array:
        """A compartment after it has diffused for a time h."""
        return y

    def check(self, names: tuple[str, ...], p: Parameters) -> None:
        """Refuses compartments or parameters that the axis cannot work with."""

    def coarser(self) -> "Axis | None":
        """The axis at half the resolution, which measures the discretisation error. None if there is no such error."""
        return None

    def total(self, y: Array) -> Array:
        """The total of a compartment whose last dimensions are the axis."""
        return (y * self.weights.astype(y.dtype)).sum(axis=tuple(range(-len(self.shape), 0)))
