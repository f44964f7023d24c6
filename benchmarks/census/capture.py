"""Catches the programs that a call of jaxepi sends to its devices, and compiles them for a card."""

import contextlib
import functools
import os
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from benchmarks.census.cards import Card
from benchmarks.census.hlo import Program
from jaxepi import runtime
from jaxepi.engine.drivers.normals import Normals


@dataclass(frozen=True)
class Compiled:
    """A program as compiled for a card, the bytes that it holds at its peak, and the seconds that compiling took."""

    program: Program
    memory: int
    seconds: float


@dataclass
class Call:
    """A program with the arguments of its first call.

    Attributes:
        build: Gives the program for some devices, ready to be lowered.
        arguments: Its arguments.
        steps: The steps that the call took. Where rows run side by side, those of the longest.
        legs: The turns of its outer loop whose length is not fixed.
        rounds: With exact events, the turns of the loop over them, in all.
        events: The events of a path that those had room for.
    """

    build: Callable[[tuple[jax.Device, ...]], Any]
    arguments: tuple[Any, ...]
    steps: int = 0
    legs: int = 0
    rounds: int = 0
    events: int = 0

    def compile_for(self, card: Card) -> Compiled:
        """The time covers XLA alone, and not the tracing."""
        # An earlier trace of an inner function would bring the counter of `captured_calls` along.
        jax.clear_caches()
        device = card.device()
        placed = NamedSharding(Mesh(np.array([device]), ("device",)), PartitionSpec())
        shapes = jax.tree.map(
            lambda part: jax.ShapeDtypeStruct(np.shape(part), jax.typeof(part).dtype, sharding=placed), self.arguments
        )
        lowered = self.build((device,)).lower(*shapes)
        start = time.perf_counter()
        compiled = lowered.compile()
        seconds = time.perf_counter() - start
        used = compiled.memory_analysis()
        held = used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes
        return Compiled(Program(compiled.as_text()), held - used.alias_size_in_bytes, seconds)


class _Enough(BaseException):
    """Ends a command whose first call on the accelerator has been caught."""


@contextlib.contextmanager
def captured_calls(*, first_only: bool = False) -> Iterator[list[Call]]:
    """Lists the first call of each program that is made inside, in the accelerator's layout. The programs run as usual.

    Work that the layout leaves on the CPU is listed too, and has no `legs`. With `first_only`, the body ends after
    the first call that has some.
    """
    calls: list[Call] = []
    under_way: list[Call] = []
    one_at_a_time = threading.Lock()
    on_each = runtime.on_each

    def catching(function: Any, devices: Any, **options: Any) -> Any:
        program = on_each(function, devices, **options)
        seen = set()

        def run(*arguments: Any) -> Any:
            with one_at_a_time:
                call = Call(lambda others: on_each(function, others, **options), arguments)
                if (shapes := str(jax.tree.map(np.shape, arguments))) not in seen:
                    seen.add(shapes)
                    calls.append(call)
                under_way[:] = [call]
                result = jax.block_until_ready(program(*arguments))
                jax.effects_barrier()
            if first_only and call.legs:
                raise _Enough
            return result

        return run

    with (
        mock.patch.object(runtime, "on_each", catching),
        mock.patch.dict(os.environ, JAXEPI_LAYOUT="accelerator"),
        _counting_legs(under_way),
        _counting_events(under_way),
        contextlib.suppress(_Enough),
    ):
        yield calls


def _counting_legs(under_way: list[Call]) -> contextlib.AbstractContextManager[Any]:
    """Has the loop report each leg, and the node that it reached, to the call that is under way."""
    from jaxepi.engine.loops import fixed

    next_leg = fixed.next_leg

    def count() -> None:
        under_way[0].legs += 1

    def reach(node: Any) -> None:
        under_way[0].steps = max(under_way[0].steps, int(node))

    def counted(*given: Any) -> Any:
        blocks, position = next_leg(*given)
        jax.debug.callback(count)
        jax.debug.callback(reach, position.node)
        return blocks, position

    return mock.patch.object(fixed, "next_leg", counted)


def _counting_events(under_way: list[Call]) -> contextlib.AbstractContextManager[Any]:
    """Has the loop over exact events report each of its turns. The draw of a single number is the start's."""
    for_events = Normals.for_events

    def count(events: int) -> None:
        under_way[0].rounds += 1
        under_way[0].events += events

    def counted(normals: Normals, step: Any, events: Any) -> Any:
        if len(events) > 1:
            jax.debug.callback(functools.partial(count, len(events)))
        return for_events(normals, step, events)

    return mock.patch.object(Normals, "for_events", counted)
