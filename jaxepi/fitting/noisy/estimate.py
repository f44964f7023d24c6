"""A fit with noise: two climbs, a check of the step, the profiles, and what the filter says at the estimate."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from jaxepi.engine.observers.particles import Filtered
from jaxepi.errors import ComputationError
from jaxepi.fitting.derived import Formulas, gradients
from jaxepi.fitting.estimate import Estimate, Noisy, best_of_starts
from jaxepi.fitting.noisy.approach import approaches
from jaxepi.fitting.noisy.filtering import Filter, pooled
from jaxepi.fitting.noisy.profiles import Profiles, profiles
from jaxepi.fitting.noisy.states import Shown
from jaxepi.fitting.noisy.summit import Summit, summit_near
from jaxepi.fitting.problem import Problem
from jaxepi.fitting.profiles import critical_root
from jaxepi.fitting.uncertainty import inverted
from jaxepi.statistics import Z
from jaxepi.words import plural

FINAL_RUNS = 32
"""The runs of the filter that give the log-likelihood and the states at the estimate, and that check the step."""
_OFF_THE_BOUND = 6.0
"""A start lies within this of the user's own in u, since near a bound the likelihood is too flat to climb."""
_SAME_START = 0.2
"""Two starts that are this near in every transformed unknown share their first points, and so need one climb."""
_AGREEING = 3.0
"""Two rough climbs agree if their log-likelihoods differ by less than this."""
_STEP_ERROR = 0.5
"""The step is halved if that clearly moves the log-likelihood by more than this, a quarter of an interval's fall."""
_HALVINGS = 2
"""The most halvings of the step. Each doubles the cost of all that follows."""
_RESTARTS = 2
"""How often the climb goes on from a point of a profile that lies above the top."""
_PARALLEL = 0.98
"""A derived quantity that is correlated this well with another has the same profile."""
_NOISY = 1.0
"""The sd of a run's log-likelihood should be below this, or there is a warning."""
_TOO_NOISY = 10.0
"""Beyond this, no maximum can be vouched for."""
_COLLAPSED = 1.05
"""With fewer effective particles than this, one particle has taken all the weight."""


def first_points(problem: Problem, in_noise: Collection[str], starts: int, seed: int) -> list[np.ndarray]:
    """The fit without noise, and the user's own values. The first ignores the noise, and may lie on a bound."""
    given = problem.unknowns.start
    if not len(given):
        return [given]
    try:
        u = best_of_starts(problem, starts, seed).u[0]
    except ComputationError:
        # With noise, some paths may get through where the one without fails.
        return [given]
    unfelt = [place for place, entry in enumerate(problem.entries) if entry.value in in_noise]
    u = np.where(problem.unknowns.bounded, np.clip(u, given - _OFF_THE_BOUND, given + _OFF_THE_BOUND), u)
    u[unfelt] = given[unfelt]
    return [u, given]


def estimate_with_noise(
    likelihood: Filter, starts: Sequence[np.ndarray], formulas: Formulas, *, may_refine: bool, noise_is_free: bool
) -> Estimate:
    """Climbs from each start, and goes on from the best. It has `converged` only if every check holds."""
    if not len(starts[0]):
        return _at_given_values(likelihood, may_refine)
    if may_refine and _may_start_coarse(likelihood):
        likelihood = likelihood.with_step(2 * likelihood.problem.dt)
    distinct = [u for k, u in enumerate(starts) if all(np.abs(u - other).max() > _SAME_START for other in starts[:k])]
    climbs = approaches(likelihood, distinct)
    if not np.isfinite(climbs[0].value):
        raise ComputationError("every particle blew up or was undefined. Start from less noise, or lower --dt")
    likelihood, warnings = _with_fine_step(likelihood, climbs[0].u, may_refine)
    u = climbs[0].u
    shape = climbs[0].covariance
    root = critical_root(likelihood.problem, noise_is_free)
    for _ in range(1 + _RESTARTS):
        top = summit_near(likelihood, u, shape, likelihood.rng)
        directions = _directions(likelihood.problem, top, formulas)
        profiled = profiles(likelihood, top, directions, likelihood.rng, root=root, adjusted=noise_is_free)
        if profiled.higher is None:
            break
        u = profiled.higher
        shape = top.shape
    found = _from_runs(likelihood, top.u, likelihood.runs(np.tile(top.u, (FINAL_RUNS, 1))), warnings)
    agreeing = len(starts) - sum(climb.value < climbs[0].value - _AGREEING - top.noise for climb in climbs)
    return replace(_with_intervals(found, top, profiled, root), agreeing=agreeing)


def _may_start_coarse(likelihood: Filter) -> bool:
    """A costly filter of order 2 starts at the step of the fit without noise. Clocks and memories may need less."""
    scheme = likelihood.scheme
    system = likelihood.problem.observations.system(scheme)
    is_smooth = scheme.counts is None and scheme.weak_order >= 2 and not (system.chances or system.memories)
    return is_smooth and likelihood.is_costly


def _at_given_values(likelihood: Filter, may_refine: bool) -> Estimate:
    likelihood, warnings = _with_fine_step(likelihood, np.zeros(0), may_refine)
    return _from_runs(likelihood, np.zeros(0), likelihood.runs(np.zeros((FINAL_RUNS, 0))), warnings)


def _with_fine_step(likelihood: Filter, u: np.ndarray, may_refine: bool) -> tuple[Filter, list[str]]:
    """A filter whose step, if halved, would not move the log-likelihood at u. Individuals have their own rule."""
    if likelihood.scheme.counts is not None:
        return likelihood, []
    points = np.tile(u, (FINAL_RUNS, 1))
    coarse, coarse_error = pooled(likelihood(points))
    for halvings in range(_HALVINGS + 1):
        finer = likelihood.with_step(likelihood.problem.dt / 2)
        fine, fine_error = pooled(finer(points))
        change = abs(fine - coarse)
        if not change > _STEP_ERROR + Z * np.hypot(coarse_error, fine_error):
            return likelihood, []
        if not may_refine or halvings == _HALVINGS:
            break
        likelihood = finer
        coarse = fine
        coarse_error = fine_error
    return likelihood, [f"The step {likelihood.problem.dt:g} may move the log-likelihood by {change:.2g}. Lower --dt."]


def _directions(problem: Problem, top: Summit, formulas: Formulas) -> np.ndarray:
    """Those of the unknowns, and the gradient of each derived quantity that follows none of the others."""
    directions = list(np.eye(len(top.u)))
    for _, gradient in gradients(problem, top.u, np.sqrt(np.diag(top.shape)), formulas).values():
        if np.isfinite(gradient).all() and gradient.any():
            whitened = np.array([*directions, gradient]) @ top.scatter
            whitened /= np.linalg.norm(whitened, axis=1, keepdims=True)
            if np.abs(whitened[:-1] @ whitened[-1]).max() < _PARALLEL:
                directions.append(gradient / np.linalg.norm(gradient))
    return np.array(directions)


def _with_intervals(found: Estimate, top: Summit, profiled: Profiles, root: float) -> Estimate:
    """Where an interval is closed, the standard error comes from its width. The curvature gives the correlations."""
    size = len(top.u)
    distances = np.array([[-low.distance, high.distance] for low, high in profiled.ends[:size]])
    of_curvature = inverted(found.problem.unknowns.names, top.information, top.information)[0] + top.wobble
    widths = np.diff(distances)[:, 0] / (2 * root)
    errors = np.where(np.isfinite(widths), widths, np.sqrt(np.diag(of_curvature)))
    shape_errors = np.sqrt(np.diag(top.shape))
    assert found.noisy is not None
    return replace(
        found,
        converged=found.converged and top.reached and profiled.complete and profiled.higher is None,
        covariance=top.shape * np.outer(errors / shape_errors, errors / shape_errors),
        intervals=top.u[:, None] + distances,
        noisy=found.noisy._replace(ends=np.array([end.u for pair in profiled.ends for end in pair])),
    )


def _from_runs(likelihood: Filter, u: np.ndarray, runs: Filtered[np.ndarray], doubts: list[str]) -> Estimate:
    """All that some runs of the filter at u can say. It has no intervals yet."""
    problem = likelihood.problem
    data = problem.observations
    totals = runs.gained.sum(axis=1)
    sound = np.isfinite(totals)
    if sound.sum() < 2:
        raise ComputationError("every particle blew up or was undefined. Start from less noise, or lower --dt")
    value, error = pooled(np.where(sound, totals, -np.inf))
    runs = Filtered(*(part[sound] for part in runs))
    noise = totals[sound].std(ddof=1)

    def by_row(table: np.ndarray) -> np.ndarray:
        return np.concatenate([table.mean(axis=0)[at, place] for place, (at, _) in enumerate(data.rows)])

    states = Shown(data.equations).summarised(runs.shown, problem.values)
    return Estimate(
        problem=problem,
        u=u,
        log_likelihood=value,
        error=error,
        converged=bool(noise < _TOO_NOISY),
        predicted=by_row(runs.mean),
        process_sd=by_row(runs.sd),
        covariance=np.zeros((0, 0)),
        intervals=np.zeros((0, 2)),
        warnings=(*doubts, *_about_the_filter(data.times, runs, noise)),
        agreeing=1,
        noisy=Noisy(likelihood.scheme, likelihood.particles, states, np.zeros((0, len(u)))),
    )


def _about_the_filter(times: np.ndarray, runs: Filtered[np.ndarray], noise: float) -> list[str]:
    warnings = []
    if noise > _NOISY:
        warnings.append(
            f"The filter's log-likelihood varies by {noise:.2g} from run to run, which widens the intervals. "
            "Raise --particles."
        )
    if len(collapsed := times[np.median(runs.effective, axis=0) < _COLLAPSED]):
        warnings.append(
            f"One particle takes all the weight at {plural(len(collapsed), 'time')}, first at t = {collapsed[0]:g}. "
            "The model does not expect those rows: check them, or allow more noise or more scatter."
        )
    if runs.failed.any():
        warnings.append(
            f"Up to {runs.failed.mean(axis=0).max():.2%} of the particles at a row had blown up, met a negative rate "
            "or become undefined, and count as impossible."
        )
    return warnings
