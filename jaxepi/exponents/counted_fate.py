"""What becomes of whole individuals, for one set of values and for many."""

import contextlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxepi.engine.schemes import Scheme
from jaxepi.engine.seeds import split
from jaxepi.engine.values import Sets
from jaxepi.errors import ComputationError, located
from jaxepi.exponents.settings import Effort
from jaxepi.longrun import extinction
from jaxepi.longrun.quasi_stationary import NoLaw, quasi_stationary_law
from jaxepi.simulation.individuals import check_individuals
from jaxepi.simulation.pace import default_horizon, start_of
from jaxepi.simulation.request import Request
from jaxepi.theory.local import Local

MAPPED = ("extinction_probability", "extinction_time", "quasi_stationary_mean", "quasi_stationary_time_to_extinction")
"""What a sweep gives for each set."""
_PATHS = 8192
"""This many give the chance of extinction to about half a percent."""
_PATHS_IN_A_SWEEP = 2048
"""This many give it to about one percent for each set."""
_LARGE = (
    "The exponents and the verdict are those of a large population. A finite one can lose an infection that persists "
    "there."
)


class Counted(NamedTuple):
    """The chance and time of extinction, any quasi-stationary law, and what to say of them."""

    extinction: dict[str, Any]
    law: dict[str, Any] | None
    notes: list[str]
    warnings: list[str]


def _request(until: float, paths: int, scheme: Scheme | str | None, effort: Effort) -> Request:
    times = np.array([until])
    return Request(times, True, paths, effort.dt, scheme, seed=effort.seed, devices=effort.devices, individuals=True)


def fate_of(
    local: Local, one: Sets, variables: tuple[int, ...], level: float, scheme: Scheme | str | None, effort: Effort
) -> Counted:
    """The chance and time of extinction from the given start, and the quasi-stationary law if there is one."""
    request = _request(effort.until or default_horizon(local, one), effort.paths or _PATHS, scheme, effort)
    found = extinction.of_individuals(local, one, variables, level, request)
    notes = [_LARGE]
    warnings = []
    if start_of(local, one)[local.entries(variables)].sum() <= level:
        warnings.append(f"{' + '.join(found['of'])} starts at the level of extinction. Give a first case with --set.")
    law = None
    try:
        law = quasi_stationary_law(local, one, variables, request)
    except NoLaw as why:
        notes.append(f"There is no quasi-stationary law, since {why}.")
    except ComputationError as error:
        warnings.append(f"No quasi-stationary law was found: {error}.")
    if law and not law["settled"]:
        warnings.append(
            f"The survivors had not settled by t = {law['until']:.4g}, so the quasi-stationary law has no intervals. "
            "There may be none, as where the population has no bound."
        )
    return Counted(found, law, notes, warnings)


class Mapper(NamedTuple):
    """Maps the fate of many sets, to one horizon. With `laws`, it also looks for each quasi-stationary law."""

    local: Local
    variables: tuple[int, ...]
    until: float
    scheme: Scheme | str | None
    laws: bool

    def __call__(self, sets: Sets, effort: Effort) -> np.ndarray:
        """(sets, MAPPED, 3) Each value and its interval, or NaN. The mean is that of the variables' total."""
        local = self.local
        variables = self.variables
        found = np.full((len(sets), len(MAPPED), 3), np.nan)
        request = _request(self.until, effort.paths or _PATHS_IN_A_SWEEP, self.scheme, effort)
        for row, seed in enumerate(split(effort.seed, len(sets))):
            one = sets.take([row])
            seeded = replace(request, seed=int(seed))
            fall = extinction.of_individuals(local, one, variables, 0, seeded)
            parts = [fall["probability"], fall["time"]]
            with contextlib.suppress(NoLaw, ComputationError):
                if self.laws and (law := quasi_stationary_law(local, one, variables, seeded))["settled"]:
                    parts += [law["total"], law["time_to_extinction"]]
            for place, part in enumerate(parts):
                found[row, place] = (part["value"], *part["interval"]) if part else np.nan
        return found


def check_sets(local: Local, sets: Sets) -> None:
    """Refuses a sweep before it starts, if some set has no meaning as individuals."""
    starts = local.start(sets)
    for row in {0, int(np.abs(starts - np.round(starts)).max(axis=1).argmax()), int(starts.min(axis=1).argmin())}:
        with located(f"in set {row + 1} of the sweep"):
            check_individuals(local, sets.take([row]))
