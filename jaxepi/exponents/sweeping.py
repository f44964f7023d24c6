"""R0 and the exponents of many sets of values."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxepi.engine.runs.jobs import Store, accumulate
from jaxepi.engine.seeds import split
from jaxepi.engine.values import Sets
from jaxepi.errors import ComputationError
from jaxepi.exponents.assessment import ALMOST_SURE, MEAN_SQUARE, assess
from jaxepi.exponents.base import Base, find_bases
from jaxepi.exponents.counted_fate import Mapper
from jaxepi.exponents.exponent import INCONCLUSIVE, STABLE, UNSTABLE
from jaxepi.exponents.quadrature import with_quadrature_error
from jaxepi.exponents.settings import Effort
from jaxepi.model.model import Model, equations_of
from jaxepi.theory.local import local_of
from jaxepi.theory.r0 import r0_of

VERDICTS = (STABLE, UNSTABLE, INCONCLUSIVE)
REGIONS = ("mean-square stable", "almost surely stable only", "unstable", "inconclusive")
_PIECES = 16
"""A sweep is cut into about this many pieces, each with its own seed. So a change here changes the random numbers."""
_LONGEST_PIECE = 256
"""The most sets in a piece, and so between two checkpoints."""


class Cells(NamedTuple):
    """For each set: R0, then (value, low, high) and the index of the verdict for both exponents, and any remark.

    With individuals, `fates` holds (value, low, high) for each of `counted_fate.MAPPED`.
    """

    r0: np.ndarray
    exponents: np.ndarray
    verdicts: np.ndarray
    remarks: np.ndarray
    fates: np.ndarray | None = None


def regions_of(verdicts: np.ndarray) -> np.ndarray:
    """The index in REGIONS for each pair of verdicts. Stability in mean square implies the almost-sure kind."""
    almost_sure, mean_square = verdicts.T
    stable = VERDICTS.index(STABLE)
    unstable = VERDICTS.index(UNSTABLE)
    conditions = [
        (mean_square == stable) & (almost_sure != unstable),
        (almost_sure == stable) & (mean_square == unstable),
    ]
    return np.select([*conditions, (almost_sure == unstable) & (mean_square != stable)], [0, 1, 2], 3)


def sweep_sets(
    model: Model,
    sets: Sets,
    at: str,
    variables: Sequence[int],
    effort: Effort,
    store: Store | None,
    fates: Mapper | None,
) -> Cells:
    """Runs the sets in pieces, each with its own seed, so that neither processes nor resuming change the result."""
    length = min(max(4, -(-len(sets) // _PIECES)), _LONGEST_PIECE)
    seeds = split(effort.seed, -(-len(sets) // length))

    def run(first: int) -> Cells:
        piece = sets.take(slice(first, first + length))
        seeded = replace(effort, seed=int(seeds[first // length]))
        if fates is None:
            return _cells(model, piece, at, variables, seeded)
        cells = _cells(model, piece, at, variables, replace(seeded, paths=None, until=None, dt=None))
        return cells._replace(fates=fates(piece, seeded))

    def join(parts: Sequence[Cells]) -> Cells:
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)

    def like() -> Cells:
        return Cells(*np.zeros(4 + bool(fates)))

    return accumulate(run, range(0, len(sets), length), join, "sweep", store, like, overlapped=True)


def _cells(model: Model, sets: Sets, at: str, variables: Sequence[int], effort: Effort) -> Cells:
    """R0, both exponents and their verdicts for one piece. A set that fails gets a remark, and the others go on."""
    local = local_of(equations_of(model))
    bases = find_bases(local, sets, at)
    groups = {"of": variables}
    assessed = assess(local, bases, groups, (ALMOST_SURE, MEAN_SQUARE), effort)
    exponents = np.full((len(sets), 2, 3), np.nan)
    verdicts = np.full((len(sets), 2), VERDICTS.index(INCONCLUSIVE))
    remarks = []
    for index, found in enumerate(with_quadrature_error(model, sets, at, groups, assessed)):
        if isinstance(found, ComputationError):
            remarks.append(str(found))
            continue
        if found["of"] is None:
            obstacle = base.why_no_exponent if isinstance(base := bases[index], Base) else None
            remarks.append(obstacle or "These compartments have no exponent.")
            continue
        for place, exponent in enumerate(found["of"].values()):
            exponents[index, place] = exponent.value, *exponent.interval
            verdicts[index, place] = VERDICTS.index(exponent.verdict)
        remarks.append(" ".join(caution for exponent in found["of"].values() for caution in exponent.cautions))
    return Cells(r0_of(local, sets), exponents, verdicts, np.array(remarks, object))
