"""What `analyze` finds along one parameter: the thresholds, and the branches of the bifurcation diagram."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxepi.engine.values import Sets, Values
from jaxepi.results import diagrams
from jaxepi.theory.branches import Diagram, trace_branches
from jaxepi.theory.equilibria import all_equilibria
from jaxepi.theory.local import Local
from jaxepi.theory.thresholds import Threshold, equilibrium_thresholds, orbit_thresholds

_STARTS = 48
"""Fewer starts of Newton's method do at each value than for one model, since its neighbours are searched too."""
_SAME_FOLD = 1e-3
"""A fold and a threshold are one if they lie within this share of a step of the scan."""


class Scan(NamedTuple):
    """Some values of one parameter, the thresholds between them, and the diagram. An orbit has None for that."""

    grid: np.ndarray
    thresholds: list[Threshold]
    diagram: Diagram | None = None


def scan_along(local: Local, values: Values, name: str, grid: np.ndarray, is_steady: bool) -> Scan:
    """The scan of the equilibria if the model `is_steady`, and else that of its infection-free orbit."""
    if not is_steady:
        return Scan(grid, orbit_thresholds(local, values, name, grid))
    equilibria = all_equilibria(local, Sets.of(values, {name: grid}), _STARTS)
    thresholds = equilibrium_thresholds(local, values, name, grid, equilibria)
    diagram = trace_branches(local, values, name, grid, equilibria)

    def is_known(fold: Threshold) -> bool:
        step = np.interp(fold.value, grid[1:], np.diff(grid))
        alike = (known for known in thresholds if (known.at, known.stable) == (fold.at, fold.stable))
        return any(abs(known.value - fold.value) <= _SAME_FOLD * step for known in alike)

    # The search for thresholds passes over a fold beyond which Newton's method lands on another stable branch.
    folds = [found.threshold for found in diagram.bifurcations if found.threshold and not is_known(found.threshold)]
    return Scan(grid, sorted(thresholds + folds, key=lambda change: change.value), diagram)


def diagrams_of(local: Local, values: Values, scans: Mapping[str, Scan], is_uniform: bool) -> diagrams.Diagrams | None:
    """The diagrams, if there are any. States that are uniform in space are given as densities."""
    declared = local.declared
    weights = declared.axis.weights / (declared.axis.weights.sum() if is_uniform else 1)
    ranges = {}
    samples: list[diagrams.Sample] = []
    marks: list[diagrams.Mark] = []
    for name, (grid, thresholds, diagram) in scans.items():
        if diagram is not None:
            found = diagrams.of_equilibria(name, diagram, weights)
        elif thresholds:
            found = diagrams.of_orbit(name, (grid[0], grid[-1]), thresholds, local.infected_compartments)
        else:
            continue
        given = values.get(name, np.nan)
        ranges[name] = grid[0], grid[-1], np.nan if np.ndim(given) else float(given)
        samples += found[0]
        marks += found[1]
    if not ranges:
        return None
    of = "equilibria" if any(scan.diagram for scan in scans.values()) else "the infection-free orbit alone"
    drawn = {name: name in (declared.infected or declared.names[:1]) for name in declared.names}
    return diagrams.Diagrams(f"{of}, without diffusion" if is_uniform else of, drawn, ranges, samples, marks)
