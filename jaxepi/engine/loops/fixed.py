"""The fixed-step loop. Simulations, exponents, filters and fits all run in it, and differ only in their observers."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.engine.arrays import Tree, row_of
from jaxepi.engine.loops.staging import Staged
from jaxepi.engine.loops.stepper import Paths, Stepper, Tick
from jaxepi.engine.loops.stops import Block, Position, Stops, next_leg
from jaxepi.engine.loops.tape import READ, flushed, masked, unwindowed, windowed
from jaxepi.engine.observers.observer import Observer, Step, Stop

_STORED_SCALARS = 2**22
"""Beyond this many scalars over all steps, the backward pass recomputes blocks of steps instead of storing them."""


class Carry(NamedTuple):
    """What passes from step to step: the paths, and the notes of each observer."""

    paths: Paths
    notes: tuple[Any, ...]


class Inputs(NamedTuple):
    """What a step takes: its tick, and what each driver made of its random numbers."""

    tick: Tick
    z: tuple[Any, ...]


class Loop:
    """Advances a tile of paths, in the cadence of the stepper's plan. Build it inside the traced function."""

    def __init__(self, stepper: Stepper, observers: Sequence[Observer[Any]]) -> None:
        self.stepper = stepper
        self.observers = observers
        self.cadence = stepper.plan.cadence

    def start(self, paths: Paths) -> Carry:
        """The carry at t = 0."""
        return Carry(paths, tuple(observer.start(self.stepper, paths) for observer in self.observers))

    def through(self, stops: Stops, carry: Carry, node: Array | int = 0) -> Carry:
        """Runs from a node to the last stop. It has a forward-mode derivative, and no reverse-mode one."""
        return (self._exactly if self.cadence.turn is None else self._in_legs)(stops, carry, jnp.asarray(node, int))

    def for_steps(self, steps: int, carry: Carry) -> Carry:
        """Runs for at least this many steps, with no stops. Both modes of differentiation work."""
        turn = self.cadence.turn or 1
        turns = math.ceil(steps / turn)
        recompute = steps * self.stepper.normals.width * self.stepper.system.size > _STORED_SCALARS
        length = turn * (math.isqrt(turns) if recompute else turns)
        # Storing a turn's inputs and redoing its arithmetic costs less than storing every intermediate array.
        keep_reads = jax.checkpoint_policies.save_only_these_names(READ)
        redone = functools.partial(jax.checkpoint, prevent_cse=False, policy=keep_reads)

        def block(carry: Carry, first: Array | int) -> Carry:
            numbers = first + jnp.arange(length)
            if self.cadence.turn is None:
                return _fold(redone(self._step), carry, self._inputs(numbers))
            return _fold(redone(self._turns(carry, numbers)), carry, jnp.arange(0, length, turn))

        if not recompute:
            return block(carry, 0)
        return _fold(jax.checkpoint(block, prevent_cse=False), carry, jnp.arange(0, steps, length))

    def _exactly(self, stops: Stops, carry: Carry, first_node: Array) -> Carry:
        """Loops of exact length, whose bounds are known only as they run."""

        def reach(index: Array, state: tuple[Array, Carry]) -> tuple[Array, Carry]:
            node, carry = state
            target = stops.node(index)
            start, size = self.stepper.normals.block_from(node, self.cadence.block)

            def block(number: Array, carry: Carry) -> Carry:
                first = start + number * size
                inputs = self._inputs(first + jnp.arange(size), in_turn=True)
                places = jnp.maximum(0, node - first), jnp.minimum(size, target - first)
                return lax.fori_loop(*places, lambda place, carry: self._step(carry, row_of(inputs, place)), carry)

            carry = lax.fori_loop(0, (target - start + size - 1) // size, block, carry)
            return target, self._stop(carry, stops, index, target)

        return lax.fori_loop(0, stops.total, reach, (first_node, carry))[1]

    def _in_legs(self, stops: Stops, carry: Carry, first_node: Array) -> Carry:
        """Loops of fixed length, inside one that asks after each leg whether any stop is left."""
        size = self.cadence.block
        turn = self.cadence.turn
        assert turn is not None

        def stop(carry: Carry, block: Block) -> Carry:
            return masked(block.arrives, self._stop(carry, stops, block.stop, block.last), carry)

        def leg(state: tuple[Position, Carry]) -> tuple[Position, Carry]:
            at, carry = state
            blocks, position = next_leg(stops, at, self.cadence)
            steps = blocks.first[:, None] + jnp.arange(size)
            # A masked step repeats the next real one, so that it evaluates the rates nowhere else.
            one_turn = self._turns(carry, jnp.minimum(steps, blocks.last[:, None]), steps < blocks.last[:, None])
            staged_stop = Staged(stop, carry, blocks)

            def block(index: Array, carry: Carry) -> Carry:
                if size == turn:
                    carry = one_turn(carry, index * size)
                else:
                    carry = lax.fori_loop(
                        0, size // turn, lambda n, so_far: one_turn(so_far, index * size + n * turn), carry
                    )
                return flushed(staged_stop(carry, *staged_stop.rows(index, 1)))

            return position, lax.fori_loop(0, self.cadence.leg, block, carry)

        start = Position(first_node, jnp.zeros((), int))
        return lax.while_loop(lambda state: state[0].stop < stops.total, leg, (start, carry))[1]

    def _inputs(self, steps: Array, in_turn: bool = False) -> Inputs:
        ticks = self.stepper.ticks(steps)
        return Inputs(ticks, self.stepper.digested(ticks, self.stepper.draw(steps, in_turn=in_turn)))

    def _turns(self, carry: Carry, steps: Array, live: Array | None = None) -> Callable[[Carry, Array], Carry]:
        """`turn(carry, place)`, which takes one turn's worth of `steps` from that place on, where they are `live`.

        The steps are written out one after another, so that they compile to a few kernels.
        """
        turn = self.cadence.turn
        assert turn is not None
        ticks, z = self._inputs(steps.ravel())
        live = None if live is None else live.ravel()
        each_live, all_live = (None, live) if self.cadence.whole_turns else (live, None)

        def step(carry: Carry, given: tuple[Tick, Array, Array | None]) -> Carry:
            tick, place, counts = given
            stepped = self._step(carry, Inputs(tick, row_of(z, place)))
            return stepped if counts is None else masked(counts, stepped, carry)

        staged = Staged(step, windowed(carry, turn - 1), (ticks, jnp.arange(steps.size), each_live))

        def one_turn(before: Carry, place: Array) -> Carry:
            carry = before
            for row in staged.rows(place, turn):
                carry = unwindowed(staged(windowed(carry, turn - 1), row), carry, turn - 1)
            return flushed(carry if all_live is None else masked(row_of(all_live, place), carry, before))

        return one_turn

    def _step(self, carry: Carry, inputs: Inputs) -> Carry:
        stepper = self.stepper
        dw = stepper.increments(inputs.z, inputs.tick.root)
        notes = list(carry.notes)
        for place, observer in enumerate(self.observers):
            notes[place], dw = observer.steer(notes[place], stepper, carry.paths, inputs.tick, dw)
        paths, record = stepper.advance(carry.paths, inputs.tick, inputs.z, dw)
        step = Step(inputs.tick, record, paths.y, paths.ring)
        pairs = zip(self.observers, notes, strict=True)
        return Carry(paths, tuple(observer.after_step(kept, stepper, step) for observer, kept in pairs))

    def _stop(self, carry: Carry, stops: Stops, index: Array, node: Array) -> Carry:
        paths = carry.paths
        time_of = stops.time or stops.nominal
        time = self.stepper.mesh.time(node) if time_of is None else time_of(index)
        partial = None if stops.time is None else Step(*self.stepper.cut(paths, node, time))
        stop = Stop(index, node, time, index == stops.total - 1, partial.y if partial else paths.y, partial)
        notes = list(carry.notes)
        for place, observer in enumerate(self.observers):
            notes[place], paths = observer.at_stop(notes[place], self.stepper, paths, stop)
        return Carry(paths, tuple(notes))


def _fold(function: Callable[[Carry, Tree], Carry], carry: Carry, rows: Tree) -> Carry:
    """`function(carry, row)` for each row in turn, in a loop of fixed length."""
    return lax.scan(lambda carry, row: (function(carry, row), None), carry, rows)[0]
