"""Holds a verdict against the full model, started from a small perturbation of the base."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxepi.engine.arrays import by_path
from jaxepi.engine.planner.round_steps import aligned
from jaxepi.engine.planner.steps import MOST_SURVEY_STEPS
from jaxepi.exponents.assessment import ALMOST_SURE, Assessment
from jaxepi.exponents.base import TRAJECTORY, Base
from jaxepi.exponents.exponent import STABLE, UNSTABLE, Exponent
from jaxepi.simulation.fixed import run_fixed
from jaxepi.simulation.request import Request
from jaxepi.theory.environments import tempo_of
from jaxepi.theory.equilibria import DISEASE_FREE
from jaxepi.theory.local import Local, local_of, scale_of, starting_from

_PERTURBATION = 1e-9
"""As a share of the base's size. It can grow e^12 times and still be small."""
_SMALLEST_PERTURBATION = 1e-200
"""A perturbation that would have to start below this is too near underflow, and the run is not made."""
_CHANGE = 12
"""The run lasts until the exponent predicts this change of log |X|."""
_LEAST_CHANGE = 6
"""If the steps allow less change than this, a transient could pass for a contradiction, and the run is not made."""
_FAR = math.log(100)
"""A path contradicts a verdict once it has gone this far the other way, and is not coming back."""
_COMING_BACK = 1.0
"""A path is coming back if log |X| moves this far the predicted way in the second half of the run."""
_MOST_PATHS = 0.75
"""A verdict is withdrawn if more than this share of the paths contradict it."""


def confirmed(
    local: Local, base: Base, groups: Mapping[str, Sequence[int]], found: Assessment, like: Request
) -> Assessment:
    """The exponents, with each verdict withdrawn that the full model contradicts at two steps.

    The runs are `like` another in their paths and step, so that they share its compiled program.
    """
    judged = "infected" if base.kind == DISEASE_FREE else "all"
    of_group = found.get(judged)
    if not of_group or (verdict := of_group[ALMOST_SURE].verdict) not in (STABLE, UNSTABLE):
        return found
    trial = _Trial(local, base, local.entries(groups[judged]), of_group[ALMOST_SURE], like)
    if not (trial.contradicts(fineness=1) and trial.contradicts(fineness=2)):
        return found
    caution = (
        f"The linearisation says {verdict}, but in the full model a small perturbation "
        f"{'grew' if verdict == STABLE else 'died away'}. So there is no verdict. A rate may change abruptly very "
        "close to this state; `simulate` shows what happens."
    )

    def withdrawn(exponent: Exponent) -> Exponent:
        if exponent.verdict != verdict:
            return exponent
        return replace(exponent, contradicted=True, cautions=(*exponent.cautions, caution))

    return {
        group: each and {power: withdrawn(exponent) for power, exponent in each.items()}
        if group == "all" or set(groups[group]) & set(groups[judged])
        else each
        for group, each in found.items()
    }


class _Trial:
    """Runs of the full model from the base, with the scalars `index` perturbed."""

    def __init__(self, local: Local, base: Base, index: np.ndarray, exponent: Exponent, like: Request) -> None:
        self.local = local if base.kind == TRAJECTORY else local_of(local.equations.without_history)
        self.base = base
        self.index = index
        self.exponent = exponent
        self.like = like

    def contradicts(self, fineness: int) -> bool:
        """Whether most perturbations go the other way than the exponent says."""
        base = self.base
        assert self.like.dt is not None
        period = base.forcing.period
        dt = aligned(self.like.dt, [period or 0])
        unit = period or dt
        saves = len(self.like.times) - 1
        rate = abs(self.exponent.value)
        # So short a run shows the exponent only if chance has many turns in it.
        tempo = tempo_of(self.local.equations.system(), base.sets.values(0))
        if rate * max(tempo.forgetting, 1 / tempo.rarest) > 1 or math.isinf(rate):
            return False
        wanted = max(_CHANGE / rate, saves * base.settled, saves * self.local.lengths(base.sets).spans.max(initial=0))
        units = min(math.ceil(wanted / saves / unit), int(MOST_SURVEY_STEPS * dt / saves / unit))
        times = unit * units * np.arange(saves + 1)
        # Within a period, or before the rates settle, the infection may grow by far more than it does in the end.
        swing = max(linear.rate for linear in base.linears) * max(period or 0, base.settled)
        size = (
            _PERTURBATION * math.exp(-swing - max(0, rate * times[-1] - _CHANGE))
            if base.kind == DISEASE_FREE
            else _PERTURBATION
        )
        if not rate * times[-1] >= _LEAST_CHANGE or times[-1] < saves * base.settled or size < _SMALLEST_PERTURBATION:
            return False

        request = replace(self.like, times=times, dt=dt / fineness)
        start = base.state.copy()
        start[self.index] += size * scale_of(base.state) * np.linspace(1, 2, len(self.index))
        paths = self._paths(start, request)
        distance = np.abs(paths if base.kind == DISEASE_FREE else paths - self._paths(base.state, request)).max(axis=2)
        first, middle, last = np.log(distance[[0, saves // 2, saves]])
        sign = 1 if self.exponent.value < 0 else -1
        # A path that has died out altogether is not coming back.
        gone = (sign * (last - first) > _FAR) & ~(sign * (last - middle) < -_COMING_BACK)
        if base.settled and sign > 0:
            gone &= last - middle > _COMING_BACK
        return bool(gone.mean() > _MOST_PATHS)

    def _paths(self, start: np.ndarray, request: Request) -> np.ndarray:
        """(times, paths, scalars) The perturbed scalars."""
        outcome = run_fixed(self.local, starting_from(self.local, self.base.sets, start), request)
        kept = outcome.summary.kept[: len(self.local.declared.names)]
        return np.array([by_path(state)[:, self.index] for state in zip(*kept, strict=True)])
