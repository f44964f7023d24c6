"""The loops around the steps of an adaptive solve, and a solve as a function that `jit`, `vmap` and `grad` accept."""

import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxepi.engine.loops.adaptive import RUNNING, Problem, Solve
from jaxepi.engine.values import Values

Solver = Callable[[Values], Array]
Mapped = Mapping[str, bool]
"""For each value, whether `vmap` has given it an axis."""
_MANY = 128
"""From this many solves side by side, their arithmetic takes longer than starting its kernels."""


def run_for(problem: Problem, now: Solve, attempts: int | Array) -> Solve:
    """Goes on for at most `attempts` steps, in a loop that stops early but has no reverse-mode derivative."""
    return _until_ended(problem.advance, now, attempts)


def run_bounded(problem: Problem, attempts: int) -> Array:
    """The saved states, from loops that can be differentiated in both modes and that store about √attempts states."""

    def repeated(step: Callable[[Solve], Solve]) -> Callable[[Solve], Solve]:
        step = jax.checkpoint(step, prevent_cse=False)

        def body(now: Solve, _: None) -> tuple[Solve, None]:
            return lax.cond(_for_any_set(now.status == RUNNING), step, lambda same: same, now), None

        return lambda now: lax.scan(body, now, length=math.ceil(math.sqrt(attempts)))[0]

    return _reached(repeated(repeated(lambda now: _unless_ended(problem, now)))(problem.start()))


def solver(pose: Callable[[Values], Problem], attempts: int, side_by_side: int) -> Solver:
    """`solve(values)`, which gives the states at the saved times, and NaN at those that it does not reach.

    Only a derivative needs the loop of bounded length. Under `vmap`, so many solves run `side_by_side`.
    """

    @custom_vmap
    def one(values: Values) -> Array:
        problem = pose(values)
        return run_for(problem, problem.start(), attempts).saved

    @custom_vmap
    def many(sets: Values) -> Array:
        return _in_groups(lambda group: _together(pose, group, attempts), sets, side_by_side)

    @one.def_vmap
    def one_mapped(number: int, mapped: list[Mapped], sets: Values) -> tuple[Array, bool]:
        return many(_all_mapped(sets, mapped[0], number)), True

    @many.def_vmap
    def many_mapped(number: int, mapped: list[Mapped], sets: Values) -> tuple[Array, bool]:
        sets = _all_mapped(sets, mapped[0], number)
        inner = jax.tree.leaves(sets)[0].shape[1]
        saved = many(jax.tree.map(lambda part: part.reshape(number * inner, *part.shape[2:]), sets))
        return saved.reshape(number, inner, *saved.shape[1:]), True

    @jax.custom_jvp
    def solve(values: Values) -> Array:
        return one(values)

    @solve.defjvp
    def derivative(primals: tuple[Values], tangents: tuple[Values]) -> tuple[Array, Array]:
        return jax.jvp(lambda values: run_bounded(pose(values), attempts), primals, tangents)

    return solve


def _all_mapped(sets: Values, mapped: Mapped, number: int) -> Values:
    return jax.tree.map(lambda part, has: part if has else jnp.broadcast_to(part, (number, *part.shape)), sets, mapped)


def _in_groups(function: Solver, sets: Values, most: int) -> Array:
    """The function on groups of equal size. The last is filled up with copies of the last set."""
    number = len(jax.tree.leaves(sets)[0])
    groups = -(-number // most)
    if groups <= 1:
        return function(sets)
    places = jnp.minimum(jnp.arange(groups * -(-number // groups)), number - 1).reshape(groups, -1)
    saved = lax.map(function, jax.tree.map(lambda part: part[places], sets))
    return saved.reshape(-1, *saved.shape[2:])[:number]


def _together(pose: Callable[[Values], Problem], sets: Values, attempts: int) -> Array:
    """Steps all sets until the last has ended."""
    start = jax.vmap(lambda values: pose(values).start())(sets)
    advance = jax.vmap(lambda values, now: _unless_ended(pose(values), now, among_many=len(start.t) >= _MANY))
    return _reached(_until_ended(lambda now: advance(sets, now), start, attempts))


def _until_ended(advance: Callable[[Solve], Solve], now: Solve, attempts: int | Array) -> Solve:
    def unfinished(carry: tuple[Array, Solve]) -> Array:
        return (carry[0] < attempts) & (carry[1].status == RUNNING).any()

    return lax.while_loop(unfinished, lambda carry: (carry[0] + 1, advance(carry[1])), (jnp.zeros((), int), now))[1]


def _unless_ended(problem: Problem, now: Solve, among_many: bool = False) -> Solve:
    """One step of a solve that may have ended, and waits for others beside it.

    To choose between the old and the new history, or saved states, would take a pass over them at each step. So those
    two go on: the history gets the same row again, and `_reached` strikes out what is saved after the end.
    """
    new = problem.advance(now, among_many)
    held = jax.tree.map(lambda one, other: jnp.where(now.status == RUNNING, one, other), new, now)
    return held._replace(saved=new.saved, past=held.past._replace(ring=new.past.ring))


def _reached(end: Solve) -> Array:
    reached = jnp.arange(end.saved.shape[-2]) < end.saves[..., None]
    return jnp.where(reached[..., None], end.saved, jnp.nan)


@custom_vmap
def _for_any_set(condition: Array) -> Array:
    """Under `vmap`, whether a condition holds for any set. All share the answer, so a branch on it is still skipped."""
    return condition.any()


@_for_any_set.def_vmap
def _for_any_mapped_set(number: int, mapped: list[bool], condition: Array) -> tuple[Array, bool]:
    return _for_any_set(condition), False
