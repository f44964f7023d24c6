"""Runs ensembles for many exponents at once, and repeats each with more of whatever its interval lacks."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxepi import runtime
from jaxepi.engine.events import pulse_counts
from jaxepi.engine.mesh import plan_for
from jaxepi.engine.population import WINDOWS, Growth, Lane, Population, compiled_lanes
from jaxepi.engine.rows import in_batches
from jaxepi.exponents.base import Motion
from jaxepi.exponents.exponent import INCONCLUSIVE, Exponent
from jaxepi.exponents.intervals import summarise, without_luck
from jaxepi.exponents.settings import ISLANDS, Attempt, Effort
from jaxepi.model.sets import Sets

_ROUNDS = 8


def sample(attempts: Sequence[Attempt], effort: Effort) -> list[Exponent]:
    """The exponent of each attempt. Every repeat takes fresh paths, so stopping early does not favour a lucky run."""
    results: dict[int, Exponent] = {}
    pending = dict(enumerate(attempts))
    serials = _Serials()
    for turn in range(_ROUNDS):
        results |= dict(zip(pending, _run(list(pending.values()), effort, serials), strict=True))
        improved = {key: _improved(attempt, results[key], effort) for key, attempt in pending.items()}
        pending = {key: attempt for key, attempt in improved.items() if attempt is not None}
        if not pending or turn == _ROUNDS - 1:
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
        halved = replace(attempt, dt=attempt.dt / 2)
        return halved if effort.dt is None and halved.cost < effort.budget / 8 else None
    goal, undecided = attempt.tolerance(result.value), result.verdict == INCONCLUSIVE
    if effort.verdicts_only:
        goal = max(goal / 4, abs(result.value) / 2) if undecided else math.inf
    elif undecided and result.half_width <= goal and attempt.cost < effort.budget / 30:
        goal = max(goal / 10, abs(result.value) / 2)
    if result.half_width <= goal:
        return None

    errors, best = result.errors, None
    excess = {name: error / goal for name, error in errors.items()}
    changes: list[tuple[float, dict[str, Any]]] = []
    if effort.dt is None:
        changes.append((excess["step"], {"dt": attempt.dt / (4 if excess["step"] > 2 else 2)}))
    if effort.until is None:
        changes.append((excess["transient"], {"until": attempt.until * (4 if excess["transient"] > 1.5 else 2)}))
    more = min(8, max(2, math.ceil((2.2 * excess["sampling"]) ** 2)))
    if effort.paths is None:
        changes.append((excess["sampling"], {"lanes": attempt.lanes * more}))
        changes.append((excess["population"], {"size": 4 * attempt.size}))
    elif effort.until is None:
        changes.append((excess["sampling"], {"until": attempt.until * more}))
    for share, change in sorted(changes, key=lambda pair: -pair[0]):
        candidate = replace(best or attempt, **change)
        if share > (0.3 if best else 0.15) and candidate.cost <= effort.budget:
            best = candidate
    return best


def _with_population_check(attempt: Attempt, result: Exponent, effort: Effort, serials: _Serials) -> Exponent:
    """Along a noisy base the tilt cannot steer, and the population's bias may fade slowly: measure it directly."""
    if attempt.power == 0 or not attempt.block.tangent.moving or not attempt.block.base.noisy:
        return result
    if not math.isfinite(result.value):
        return result
    run = result.run
    smaller = replace(attempt, dt=run["dt"], until=run["until"], lanes=2, size=max(4, run["island"] // 16 * 4))
    bias = 2 * abs(result.value - _run([smaller], effort, serials)[0].value)
    if run["diversity"] < 0.05 or not math.isfinite(bias):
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
    tangent, sets = first.block.tangent, [Sets.of(attempt.block.values) for attempt in attempts]
    system, values = tangent.system, [one.values(0) for one in sets]
    pairs = list(zip(attempts, values, strict=True))
    steps = np.array([[float(delay) / attempt.dt for delay in system.delays(own)] for attempt, own in pairs])
    counts = [pulse_counts(system.schedules(own), attempt.window * (WINDOWS + 1)) for attempt, own in pairs]
    pulses = tuple(1 << int(number - 1).bit_length() for number in np.max(counts, axis=0))
    longest = max(attempt.until / attempt.dt for attempt in attempts)
    plan = plan_for(system, first.scheme, np.concatenate([steps, steps / 2]), pulses, longest)
    population = Population(tangent, plan, sets[0].columns, ISLANDS, first.size)

    columns = max(attempt.block.conserved.shape[1] for attempt in attempts)
    lanes = [
        lane
        for attempt, one in zip(attempts, sets, strict=True)
        for serial in serials.take(attempt.lanes)
        for lane in _lanes(attempt, one.rows[0], columns, effort.seed, serial)
    ]
    growth = _launch(population, lanes, runtime.devices(effort.devices))
    ends = np.cumsum([2 * attempt.lanes for attempt in attempts])[:-1]
    shares = zip(*(np.split(part, ends) for part in growth), strict=True)
    return [_exponent(attempt, Growth(*share)) for attempt, share in zip(attempts, shares, strict=True)]


def _lanes(attempt: Attempt, row: np.ndarray, columns: int, seed: int, serial: int) -> tuple[Lane, Lane]:
    block, linear = attempt.block, attempt.block.linears[0]
    # The natural weight of the history is what it can still add to the present.
    feedback = replace(linear, drift=linear.drift[1:], noise=linear.noise[:, 1:])
    memory = np.clip((feedback.rate + feedback.variance) * linear.delays.max(), 0.05, 20)
    conserved = np.pad(block.conserved, ((0, 0), (0, columns - block.conserved.shape[1])))
    # Without noise, only different starts make the paths of a chaotic trajectory independent.
    scatter = 1e-6 if block.base.motion is Motion.FREE and not block.base.noisy else 0.0
    fine = Lane(
        row, attempt.power, attempt.dt, True, attempt.window, attempt.span, memory, conserved, scatter, seed, serial
    )
    return fine, fine._replace(dt=2 * attempt.dt, halves=False, span=attempt.span // 2)


def _launch(population: Population, lanes: list[Lane], devices: tuple[Any, ...]) -> Growth:
    """Runs lanes in calls of one size, dealt so that each device gets a like share of the work."""
    order = np.argsort([-lane.window / lane.dt for lane in lanes], kind="stable")
    stacked = Lane(*(np.array(part)[order] for part in zip(*lanes, strict=True)))
    stacked = stacked._replace(power=stacked.power.astype(float))
    program, each = compiled_lanes(population, devices), 4 if runtime.on_cpu() else 256
    growth = in_batches(program, stacked, (), each, len(devices), "exponents")
    return jax.tree.map(lambda part: part[np.argsort(order)], growth)


def _exponent(attempt: Attempt, growth: Growth) -> Exponent:
    fine, coarse = (np.concatenate(list(growth.gained[level::2]), axis=1) for level in (0, 1))
    floor = 1e-6 * (attempt.scales.rate + attempt.scales.variance)
    result, lost = summarise(fine, coarse, attempt.window, attempt.power != 0, floor), int(growth.lost[::2].sum())
    if attempt.power == 0 and attempt.block.noisy:
        result = without_luck(result, len(attempt.block.patches), attempt.scales.variance, attempt.window * WINDOWS)
    run = {"scheme": attempt.scheme.name, "paths": attempt.paths, "island": attempt.size, "dt": attempt.dt}
    run |= {"until": attempt.window * WINDOWS, "lost": lost, "diversity": float(growth.diversity[::2].mean())}
    caution = f"Paths blew up {lost:,} times and were replaced, so the exponents describe those that stay finite."
    return replace(result, run=run, cautions=(caution,) if lost else ())
