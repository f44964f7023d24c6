"""Monte Carlo estimates of exponents, refined until each interval is narrow enough.

An attempt runs islands of renormalised paths (`engine.observers.growth`) at the steps dt and 2 dt, and `intervals`
splits its error into four parts. Each part has its remedy: a shorter step, a longer horizon for the transient, more
islands for the sampling error, and larger islands for the bias of a finite population. The numbers here decide when to
stop and what to spend. Whatever they are, the interval is that of the errors which were measured.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxepi.engine.layout import Spacing, chosen_layout
from jaxepi.engine.observers.growth import WINDOWS, Growth
from jaxepi.engine.planner import limits, plans
from jaxepi.engine.planner.exponent_steps import finer_exponent_step
from jaxepi.engine.runs.lanes import Lane, LaneProgram, run_lanes
from jaxepi.engine.values import Sets
from jaxepi.exponents.base import Motion
from jaxepi.exponents.exponent import INCONCLUSIVE, Exponent
from jaxepi.exponents.intervals import rounding_error, summarise, with_outpaced, with_rounding, without_patch_bias
from jaxepi.exponents.settings import ISLANDS, SHORTEST_SPAN, Attempt, Effort

_ROUNDS = 8
"""The most attempts at one exponent."""
_UNSTEERED_SHARE = 1 / 8
"""The share of the budget for a moment whose rare paths no tilt can make common."""
_BYTES_A_LANE = 32 * WINDOWS * ISLANDS
"""What the host keeps of a lane: a double for each window and island, in four copies."""
_LONG_SPAN = 64
"""Where a long history spaces the stops this far apart, the loop is told so. Otherwise all spans share one program."""
_HISTORY_WEIGHTS = 0.05, 20
"""The history always counts for something in the norm, and never for everything."""
_FADING = 3
"""Under a delay with a long tail, the history counts for less by this power of e in each span of the delay."""
_CHAOS_SCATTER = 1e-6
"""Without noise, only different starts make the paths of a chaotic trajectory independent."""
_THEORY_ACCURACY = 1e-6
"""No interval is narrower than this share of the rates, which covers the error of the base itself."""
_RETRY_BUDGET_DIVISOR = 8
"""After paths blew up, the step is halved only if that costs less than the budget over this."""
_CHEAP_BUDGET_DIVISOR = 30
_TIGHTENING = 10
"""An attempt that meets its tolerance without a verdict aims this many times lower, if it cost less than the budget
over `_CHEAP_BUDGET_DIVISOR`."""
_LARGE_TRANSIENT = 1.5
"""A transient error above this many times the goal quadruples the horizon. A smaller one doubles it."""
_SAMPLING_MARGIN = 2.2
"""The sampling error falls like 1 / √paths, and is aimed at the goal over this, since the other errors add to it."""
_MOST_MULTIPLIED = 8
"""One round multiplies the lanes, or the horizon in their place, by at most this."""
_WORTH_A_RUN = 0.15
"""An error above this share of the goal is worth another attempt."""
_WORTH_ADDING = 0.3
"""One above this share has its remedy added to an attempt that is made anyway."""
_CHECK_DIVISOR = 16
"""The population's bias is measured on islands of 4 (size // this) paths: a quarter the size, in whole fours."""
_LEAST_DIVERSITY = 0.05
"""If the effective sample size falls below this share of an island, the moment gets no upper bound."""


def sample(attempts: Sequence[Attempt], effort: Effort) -> list[Exponent]:
    """The exponent of each attempt. Every repeat takes fresh paths, so the rule for stopping adds little bias."""
    results: dict[int, Exponent] = {}
    pending = dict(enumerate(attempts))
    serials = _Serials()
    for _ in range(_ROUNDS):
        results |= dict(zip(pending, _run(list(pending.values()), effort, serials), strict=True))
        improved = {key: _improved(attempt, results[key], effort) for key, attempt in pending.items()}
        pending = {key: attempt for key, attempt in improved.items() if attempt is not None}
        if not pending:
            break
    exponents = [results[key] for key in range(len(attempts))]
    return [_with_population_check(*pair, effort, serials) for pair in zip(attempts, exponents, strict=True)]


class _Serials:
    """Hands out the numbers that give lanes their own paths."""

    def __init__(self) -> None:
        self.next = 0

    def take(self, number: int) -> range:
        self.next += number
        return range(self.next - number, self.next)


def _improved(attempt: Attempt, result: Exponent, effort: Effort) -> Attempt | None:
    """The next attempt, or None if this one will do or no better one can be afforded."""
    if not math.isfinite(result.value) or result.run["lost"]:
        halved = replace(attempt, dt=finer_exponent_step(attempt.dt))
        return halved if effort.dt is None and halved.cost < effort.budget / _RETRY_BUDGET_DIVISOR else None
    goal = attempt.tolerance(result.value)
    undecided = result.verdict == INCONCLUSIVE
    # A half-width of half the value would put the interval clear of zero.
    if effort.verdicts_only:
        goal = max(goal / 4, abs(result.value) / 2) if undecided else math.inf
    elif undecided and result.half_width <= goal and attempt.cost < effort.budget / _CHEAP_BUDGET_DIVISOR:
        goal = max(goal / _TIGHTENING, abs(result.value) / 2)
    if result.half_width <= goal:
        return None

    # Along paths with infection nothing steers a moment's rare paths, and more effort buys little.
    unsteered = attempt.power and attempt.block.base.motion is Motion.FREE and attempt.block.base.noisy
    budget = effort.budget * (_UNSTEERED_SHARE if unsteered else 1)
    errors = result.errors
    best = None
    excess = {name: error / goal for name, error in errors.items()}
    changes: list[tuple[float, dict[str, Any]]] = []
    if effort.dt is None:
        changes.append((excess["step"], {"dt": finer_exponent_step(attempt.dt, excess["step"])}))
    if effort.until is None:
        changes.append(
            (excess["transient"], {"until": attempt.until * (4 if excess["transient"] > _LARGE_TRANSIENT else 2)})
        )
    more = min(_MOST_MULTIPLIED, max(2, math.ceil((_SAMPLING_MARGIN * excess["sampling"]) ** 2)))
    if effort.paths is None:
        changes.append((excess["sampling"], {"lanes": attempt.lanes * more}))
        changes.append((excess["population"], {"size": 4 * attempt.size}))
    elif effort.until is None:
        changes.append((excess["sampling"], {"until": attempt.until * more}))
    # The remedies are taken up from the largest error down, as far as the budget goes.
    for share, change in sorted(changes, key=lambda pair: -pair[0]):
        candidate = replace(best or attempt, **change)
        if share > (_WORTH_ADDING if best else _WORTH_A_RUN) and candidate.cost <= budget:
            best = candidate
    return best


def _with_population_check(attempt: Attempt, result: Exponent, effort: Effort, serials: _Serials) -> Exponent:
    """Adds the bias of finite islands to a moment's interval, from a second run with smaller ones.

    Along a noisy base the tilt cannot steer, and that bias may fade more slowly than 1 / size. It only ever lowers the
    estimate, so only the upper end moves.
    """
    if attempt.power == 0 or not attempt.block.tangent.moving or not attempt.block.base.noisy:
        return result
    if not math.isfinite(result.value):
        return result
    run = result.run
    smaller = replace(
        attempt, dt=run["dt"], until=run["until"], lanes=2, size=max(4, run["island"] // _CHECK_DIVISOR * 4)
    )
    bias = 2 * abs(result.value - _run([smaller], effort, serials)[0].value)
    if run["diversity"] < _LEAST_DIVERSITY or not math.isfinite(bias):
        caution = f"A few paths carry the moment {attempt.power:g} of {attempt.block.names}, which may not be finite."
        return replace(result, interval=(result.interval[0], math.inf), cautions=(*result.cautions, caution))
    errors = {**result.errors, "population": result.errors["population"] + bias}
    return replace(result, interval=(result.interval[0], result.interval[1] + bias), errors=errors)


def _run(attempts: list[Attempt], effort: Effort, serials: _Serials) -> list[Exponent]:
    """Attempts that can share a compiled program run together."""
    groups = defaultdict(list)
    for position, attempt in enumerate(attempts):
        groups[attempt.block.tangent, attempt.scheme, attempt.size].append(position)
    results: dict[int, Exponent] = {}
    for positions in groups.values():
        results |= dict(zip(positions, _run_group([attempts[i] for i in positions], effort, serials), strict=True))
    return [results[position] for position in range(len(attempts))]


def _run_group(attempts: list[Attempt], effort: Effort, serials: _Serials) -> list[Exponent]:
    first = attempts[0]
    tangent = first.block.tangent
    layout = chosen_layout(effort.devices)
    runs = [
        plans.Run(attempt.values, dt, attempt.window * (WINDOWS + 1) - dt)
        for attempt in attempts
        for dt in (attempt.dt, 2 * attempt.dt)
    ]
    gap = _LONG_SPAN if min(attempt.span for attempt in attempts) >= _LONG_SPAN else SHORTEST_SPAN
    plan = plans.make_plan(tangent.system, first.scheme, runs, layout, Spacing(WINDOWS, gap), rounded=True)
    program = LaneProgram(tangent, replace(plan, dtype=effort.dtype), ISLANDS, first.size)

    needed = 2 * _BYTES_A_LANE * sum(attempt.lanes for attempt in attempts)
    limits.check_memory(needed, "what the paths measure", "Lower --paths")

    columns = max(attempt.block.conserved.shape[1] for attempt in attempts)
    lanes = [_lanes(attempt, columns, effort.seed, serials.take(attempt.lanes)) for attempt in attempts]
    growth = run_lanes(program, [lane for of_attempt in lanes for lane in of_attempt], layout)
    ends = np.cumsum(list(map(len, lanes)))[:-1]
    shares = [Growth(*share) for share in zip(*(np.split(part, ends) for part in growth), strict=True)]
    results = [_exponent(attempt, share) for attempt, share in zip(attempts, shares, strict=True)]
    if effort.dtype == plan.dtype:
        return results
    # The first island of each attempt runs again in double precision, on the same Brownian paths.
    twins = run_lanes(LaneProgram(tangent, plan, 1, first.size), [of_attempt[0] for of_attempt in lanes], layout)
    return [
        with_rounding(result, rounding_error(share.gained[0, :, 0], twin[:, 0], attempt.window), attempt.block.names)
        for attempt, result, share, twin in zip(attempts, results, shares, twins.gained, strict=True)
    ]


def _lanes(attempt: Attempt, columns: int, seed: int, serials: range) -> list[Lane]:
    """For each serial number a lane at the attempt's step, and then one at twice that step on the same paths."""
    block = attempt.block
    linear = block.linears[0]
    # The natural weight of the history is what it can still add to the present.
    feedback = replace(linear, drift=linear.drift[1:], noise=linear.noise[:, 1:])
    span = min(linear.delays.max(), attempt.scales.span)
    fine = Lane(
        values=Sets.of(attempt.values).take(0),
        power=float(attempt.power),
        dt=attempt.dt,
        halves=True,
        window=attempt.window,
        span=attempt.span,
        history_weight=np.clip((feedback.rate + feedback.variance) * span, *_HISTORY_WEIGHTS),
        fading=_FADING / span if span < linear.delays.max() else 0.0,
        conserved=np.pad(block.conserved, ((0, 0), (0, columns - block.conserved.shape[1]))),
        scatter=_CHAOS_SCATTER if block.base.motion is Motion.FREE and not block.base.noisy else 0.0,
        seed=seed,
        first_island=0,
    )
    coarse = fine._replace(dt=2 * attempt.dt, halves=False, span=attempt.span // 2)
    return [lane._replace(first_island=serial * ISLANDS) for serial in serials for lane in (fine, coarse)]


def _exponent(attempt: Attempt, growth: Growth[np.ndarray]) -> Exponent:
    # The lanes alternate between the fine step and the coarse one.
    fine, coarse = (np.concatenate(list(growth.gained[level::2]), axis=1) for level in (0, 1))
    floor = _THEORY_ACCURACY * (attempt.scales.rate + attempt.scales.variance)
    result = summarise(fine, coarse, attempt.window, attempt.power != 0, floor)
    lost = int(growth.lost[::2].sum())
    outpaced = int(growth.outpaced[::2].sum())
    result = with_outpaced(result, outpaced / (attempt.paths * attempt.window * WINDOWS))
    if attempt.power == 0 and attempt.block.noisy:
        variance = attempt.scales.variance + attempt.scales.wander
        result = without_patch_bias(result, len(attempt.block.patches), variance, attempt.window * WINDOWS)
    run = {"scheme": attempt.scheme.name, "paths": attempt.paths, "island": attempt.size, "dt": attempt.dt}
    run |= {"until": attempt.window * WINDOWS, "lost": lost, "outpaced": outpaced}
    run["diversity"] = float(growth.diversity[::2].mean())
    caution = f"Paths blew up {lost:,} times and were replaced, so the exponents describe those that stay finite."
    return replace(result, run=run, cautions=(caution,) if lost else ())
