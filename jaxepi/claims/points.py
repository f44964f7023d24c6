"""A batch of points of a claim's box, and what the theory knows at each."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from jaxepi.claims.claim import Claim
from jaxepi.engine.seeds import split
from jaxepi.engine.values import Sets
from jaxepi.model.model import Model, coarser, equations_of, finer
from jaxepi.theory.dispersion import uniform_model
from jaxepi.theory.equilibria import DISEASE_FREE, Equilibrium, all_equilibria, disease_free
from jaxepi.theory.forcing import Forcing, forcing_of
from jaxepi.theory.local import Local, local_of

Found = TypeVar("Found")

SCREENING, SECOND_LOOK, THIRD_LOOK = range(3)
"""The levels of effort. Every point is screened, and a violation must survive both closer looks."""

_STARTS = (24, 384, 768)
_STARTS_OVER_AN_AXIS = (3, 5, 8)
"""For each level, the starts of Newton's method in the search for equilibria."""
_MOST_REMEMBERED = 50_000
"""Once more results than this are kept, all are dropped, which bounds the memory."""
_ACCURACY = 1e-7
"""The relative allowance for a result of the theory. It lies well above the tolerances of its solvers."""
_ACCURACY_OF_A_GRID = 2e-3
"""That over an axis whose scheme can undershoot."""


@dataclass
class Memory:
    """What one run has computed. Claims about one model try the same points, and share the work."""

    seed: int
    devices: int | None = None
    _known: dict[Hashable, Any] = field(default_factory=dict)
    _models: dict[Hashable, Model | None] = field(default_factory=dict)

    def each(self, key: Hashable, sets: Sets, compute: Callable[[Sets], list[Found]]) -> list[Found]:
        """`compute(sets)`, for only those sets that are new."""
        if len(self._known) > _MOST_REMEMBERED:
            self._known.clear()
        keys = [(key, sets.columns, row.tobytes()) for row in sets.rows]
        if new := [index for index, of_set in enumerate(keys) if of_set not in self._known]:
            self._known.update(zip((keys[index] for index in new), compute(sets.take(new)), strict=True))
        return [self._known[of_set] for of_set in keys]

    def derived(self, make: Callable[[Model], Model | None], model: Model) -> Model | None:
        """`make(model)`, made once so that it is compiled once."""
        key = make, equations_of(model), Sets.of(model.values).rows.tobytes()
        if key not in self._models:
            self._models[key] = make(model)
        return self._models[key]


@dataclass(frozen=True)
class Points:
    """Values of a claim's ranges and variables.

    Attributes:
        claim: The claim.
        columns: For each name that varies, its (size,) values.
        size: The number of points.
        memory: What has been computed already.
        level: The effort. Each higher level takes a finer step, a longer horizon, more starts and a fresh seed.
        rough: Whether an axis has half the resolution.
        fine: Whether a distributed delay has twice the nodes.
    """

    claim: Claim
    columns: Mapping[str, np.ndarray]
    size: int
    memory: Memory
    level: int = SCREENING
    rough: bool = False
    fine: bool = False

    def take(self, which: np.ndarray | Sequence[int]) -> "Points":
        """Some of the points."""
        rows = np.arange(self.size)[which]
        return replace(self, columns={name: column[rows] for name, column in self.columns.items()}, size=len(rows))

    @cached_property
    def model(self) -> Model:
        """The model that is computed on, at the resolution that is asked for. A uniform space is one cell."""
        model = self.memory.derived(uniform_model, self.claim.model) or self.claim.model
        model = (self.memory.derived(finer, model) if self.fine else None) or model
        return (self.memory.derived(coarser, model) if self.rough else None) or model

    @cached_property
    def local(self) -> Local:
        """Its equations."""
        return local_of(equations_of(self.model))

    @cached_property
    def sets(self) -> Sets:
        """Its values at each point."""
        values = self.model.values
        varied = {
            name: np.multiply.outer(self.columns[name], np.ones(np.shape(values.get(name, 0))))
            for name in self.claim.ranges
        }
        return Sets.of(values, varied) if varied else Sets.of(values).repeat(self.size)

    @property
    def seed(self) -> int:
        """The seed of this level."""
        return int(split(self.memory.seed, 1, self.level)[0])

    @property
    def accuracy(self) -> float:
        """The relative allowance for a result of the theory."""
        return _ACCURACY_OF_A_GRID if self.local.declared.axis.undershoot and self.local.cells > 1 else _ACCURACY

    @cached_property
    def forcings(self) -> list[Forcing]:
        """How the model depends on time at each point."""

        def compute(sets: Sets) -> list[Forcing]:
            return [forcing_of(self.local, sets.take([row])) for row in range(len(sets))]

        return self.memory.each(("forcing", self.local), self.sets, compute)

    @property
    def seasonal(self) -> np.ndarray:
        """Where it has a period."""
        return np.array([forcing.period is not None for forcing in self.forcings], bool)

    def equilibria(self, place: str) -> list[list[Equilibrium]]:
        """At each point the disease-free equilibrium, or all the others."""
        local = self.local
        if place == "disease_free":
            healthy = self.memory.each(local, self.sets, lambda sets: disease_free(local, sets))
            return [[point] if point else [] for point in healthy]
        starts = (_STARTS if local.cells == 1 else _STARTS_OVER_AN_AXIS)[self.level]
        found = self.memory.each((local, starts), self.sets, lambda sets: all_equilibria(local, sets, starts))
        return [[point for point in at_point if point.kind != DISEASE_FREE] for at_point in found]

    def equilibrium(self, place: str) -> list[Equilibrium | None]:
        """At each point the one that `place` means. Of several it is the most stable, with the nonnegative first."""

        def best(points: list[Equilibrium]) -> Equilibrium | None:
            points = [point for point in points if point.nonnegative or not self.local.declared.nonnegative] or points
            if len(points) == 1:
                return points[0]  # Its root costs time, and need not be known.
            return min(points, key=lambda point: (point.root or 0).real, default=None)

        return list(map(best, self.equilibria(place)))

    def variables(self, names: Sequence[str]) -> list[int]:
        """The places of some compartments, by default the infected."""
        declared = self.local.declared
        return [declared.index(name) for name in names or declared.infected or declared.names]
