"""How work is cut up for a kind of device. No other module asks which kind it is."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
from jax import Array, Device, lax

from jaxepi import machine, runtime
from jaxepi.engine.arrays import blank_rows, row_of, with_row
from jaxepi.engine.loops.plan import Cadence
from jaxepi.errors import choose, located

NARROWEST = 64
"""In a narrower tile the compiler leaves its vector code, and rounds the noise differently."""
_WIDE_STATE = 4096
"""A state with more scalars than this fills the vectors by itself, however few paths a tile has."""
_MEMORY_SHARE = 4
"""A run plans for this fraction of a device's memory. The rest is for the compiler's copies and the next call."""
_WORTH_A_LAUNCH = 2**14
"""A step of fewer scalars than this takes a CPU less time than an accelerator needs to start a kernel."""

RowFunction = Callable[[Any, Any], Any]
"""`(row, shared) -> result`, for any trees of arrays."""


class Spacing(NamedTuple):
    """Where a run stops for its observers.

    Attributes:
        stops: How many stops it has at least.
        gap: How many steps usually lie between two.
        differentiated: Whether it has a derivative.
        even: Whether every stop lies a whole number of gaps from the start.
    """

    stops: int
    gap: int
    differentiated: bool = False
    even: bool = False


class Tiling(NamedTuple):
    """How an ensemble is cut into tiles.

    Attributes:
        width: The paths in a tile.
        returned: How many of them have their saved states handed back.
        tiles_a_call: The most tiles that a device runs, one after another, before it reports.
        recycles: Whether a call overwrites the states of an earlier one, in place of taking fresh memory.
        summarises_last: Whether all saved times are summarised together at the end, and not each as it comes.
    """

    width: int
    returned: int
    tiles_a_call: int = 1
    recycles: bool = False
    summarises_last: bool = False


@dataclass(frozen=True)
class Layout(ABC):
    """Some devices, and the shape of the programs that suit them.

    Attributes:
        name: What `JAXEPI_LAYOUT` and `run.layout` call it.
        tile_paths: The most paths in a tile.
        tile_scalars: The most scalars in a tile's state.
        gradient_paths: The most paths in a tile that is differentiated in reverse.
        may_skip_optimisation: Whether a program that does little work may trade its speed for a shorter compilation.
        rows_in_turn: Whether a device runs the rows of a call one after another, and not side by side.
    """

    devices: tuple[Device, ...]
    name: ClassVar[str]
    tile_paths: ClassVar[int]
    tile_scalars: ClassVar[int]
    gradient_paths: ClassVar[int]
    may_skip_optimisation: ClassVar[bool]
    rows_in_turn: ClassVar[bool]

    @abstractmethod
    def cadence(self, spacing: Spacing, weight: int) -> Cadence:
        """The cadence for these stops, where a step evaluates `weight` arrays."""

    @abstractmethod
    def with_events(self, cadence: Cadence, expected: float) -> Cadence:
        """The cadence for exact events, of which a step is `expected` to have this many."""

    @abstractmethod
    def tiling(self, width: int, kept: int) -> Tiling:
        """The tiling with this width, for a run that keeps the first `kept` paths."""

    @abstractmethod
    def rows_a_call(self, rows: int, row_bytes: int, row_scalars: int) -> int:
        """How many of `rows` independent runs, each with this memory and this state, a device takes in one call."""

    @staticmethod
    @abstractmethod
    def over_rows(function: RowFunction, own: tuple[Any, Array], shared: Any) -> Any:
        """The function's result for each row. `own` holds the rows, and which of them are real and no padding."""

    @property
    def whole_memory(self) -> int:
        """The bytes of one device. CPU devices share the memory of their machine."""
        return memory_of(self.devices[0]) // (len(self.devices) if self.devices[0].platform == "cpu" else 1)

    @property
    def memory(self) -> int:
        """The bytes that a run plans to take on one device."""
        return self.whole_memory // _MEMORY_SHARE

    def widest_tile(self, size: int) -> int:
        """The most paths in a tile, for a state of `size` scalars."""
        return min(self.tile_paths, max(NARROWEST if size <= _WIDE_STATE else 2, self.tile_scalars // size))

    def solves_at_once(self, solve_bytes: int) -> int:
        """How many adaptive solves, each with this memory, are stepped side by side under a user's `vmap`."""
        return max(1, self.memory // solve_bytes)

    def on_first(self, number: int) -> Self:
        """The same layout on no more than this many devices."""
        return replace(self, devices=self.devices[:number])

    def for_small_work(self, scalars: int) -> "Layout":
        """The layout for work whose steps advance this many scalars, which may be too few to repay a launch."""
        return self


@dataclass(frozen=True)
class Cpu(Layout):
    """Tiles that stay in the cache, loops of exact length, and rows one after another."""

    name = "cpu"
    tile_paths = 1024
    tile_scalars = 2**14
    gradient_paths = 1024
    may_skip_optimisation = True
    rows_in_turn = True
    block: ClassVar[int] = 10
    """The steps, give or take a half, whose normals still fit in the cache beside a tile."""
    few_events: ClassVar[int] = 4
    many_events: ClassVar[int] = 16
    """The events whose numbers are drawn at once. Those beyond the last that any path needs are wasted."""
    most_in_turn: ClassVar[int] = 8
    """The most rows or tiles in a call. More would save the host little time, and delay progress and Ctrl-C."""
    paths_a_summary: ClassVar[int] = 32
    """Each tile of a call has its own summaries. With one for this many paths they stay small beside the states."""

    most_solves: ClassVar[int] = 1024
    bytes_of_solves: ClassVar[int] = 2**26
    """More solves side by side share the cost of starting each kernel, until their memory leaves the last cache."""

    def solves_at_once(self, solve_bytes: int) -> int:
        return min(self.most_solves, max(1, self.bytes_of_solves // solve_bytes))

    def cadence(self, spacing: Spacing, weight: int) -> Cadence:
        # A block ends at each stop, so a length that divides the gap wastes no normals.
        return Cadence(math.ceil(spacing.gap / max(1, round(spacing.gap / self.block))))

    def with_events(self, cadence: Cadence, expected: float) -> Cadence:
        return replace(cadence, events=self.few_events if expected < self.few_events else self.many_events)

    def tiling(self, width: int, kept: int) -> Tiling:
        # Fresh memory would cost a sixth of a run, in faults on its pages.
        return Tiling(width, width, min(max(1, width // self.paths_a_summary), self.most_in_turn), recycles=True)

    def rows_a_call(self, rows: int, row_bytes: int, row_scalars: int) -> int:
        return self.most_in_turn

    @staticmethod
    def over_rows(function: RowFunction, own: tuple[Any, Array], shared: Any) -> Any:
        rows, real = own
        once = jax.jit(function)

        def run(index: Array, results: Any) -> Any:
            return with_row(results, index, once(row_of(rows, index), shared))

        return lax.fori_loop(0, real.sum(), run, blank_rows(len(real), once.eval_shape(row_of(rows, 0), shared)))


@dataclass(frozen=True)
class Accelerator(Layout):
    """Wide tiles, loops of fixed length with several steps in a turn, and rows side by side."""

    name = "accelerator"
    tile_paths = 2**18
    tile_scalars = 2**24
    gradient_paths = 2**18
    may_skip_optimisation = False
    rows_in_turn = False
    longest_turn: ClassVar[int] = 12
    """Longer turns save few more launches, and take much longer to compile."""
    turn_weight: ClassVar[int] = 72
    """The most evaluations of arrays in a turn of more than two steps. The time to compile grows with its square."""
    longest_block: ClassVar[int] = 64
    """A block's normals are held in memory, and each block pays for a stop whether it reaches one or not."""
    leg_steps: ClassVar[int] = 256
    """The fewest steps between two waits for the host, in a run that has as many. There are at most twice as many."""
    fewest_rows: ClassVar[int] = 4
    events_a_wait: ClassVar[tuple[int, int]] = (16, 128)
    events_a_turn: ClassVar[int] = 4
    """Only the host can end a loop over exact events. It is asked after the first number, or of many the second."""

    def cadence(self, spacing: Spacing, weight: int) -> Cadence:
        blocks_a_stop = math.ceil(spacing.gap / self.longest_block)
        steps = math.ceil(spacing.gap / blocks_a_stop)
        turns = math.ceil(steps / min(self.longest_turn, max(2, self.turn_weight // weight)))
        turn = math.ceil(steps / turns)
        # Legs of equal length waste the least at the end of the run.
        blocks = spacing.stops * blocks_a_stop
        legs = max(1, blocks * steps // self.leg_steps)
        whole_turns = spacing.even and spacing.gap % turn == 0
        return Cadence(block=turn * turns, turn=turn, leg=math.ceil(blocks / legs), whole_turns=whole_turns)

    def with_events(self, cadence: Cadence, expected: float) -> Cadence:
        few, many = self.events_a_wait
        return replace(cadence, events=few if expected < many else many, events_a_turn=self.events_a_turn)

    def tiling(self, width: int, kept: int) -> Tiling:
        return Tiling(width, min(width, power_above(kept)), summarises_last=True)

    def rows_a_call(self, rows: int, row_bytes: int, row_scalars: int) -> int:
        # Each size is a program of its own, so sizes are powers of two.
        wanted = power_above(max(self.fewest_rows, rows / len(self.devices)))
        return min(wanted, power_below(min(self.memory // row_bytes, self.tile_scalars // row_scalars)))

    @staticmethod
    def over_rows(function: RowFunction, own: tuple[Any, Array], shared: Any) -> Any:
        return jax.vmap(function, (0, None))(own[0], shared)

    def for_small_work(self, scalars: int) -> Layout:
        return (
            self
            if scalars >= _WORTH_A_LAUNCH
            else host_layout(len(self.devices) if self.devices[0].platform == "cpu" else None)
        )


_LAYOUTS = {kind.name: kind for kind in (Cpu, Accelerator)}


def chosen_layout(devices: int | None = None) -> Layout:
    """The layout of ensembles, on the first so many devices: the one that JAXEPI_LAYOUT names, or else the devices'."""
    chosen = runtime.devices(devices)
    name = os.getenv("JAXEPI_LAYOUT") or (Cpu if chosen[0].platform == "cpu" else Accelerator).name
    with located("JAXEPI_LAYOUT"):
        return _LAYOUTS[choose("layout", name, _LAYOUTS)](chosen)


def host_layout(devices: int | None = None) -> Layout:
    """The layout of small sequential work, which stays on the CPU even where there is a GPU."""
    return Cpu(runtime.host_devices()[:devices])


def memory_of(device: Device) -> int:
    """The bytes of memory that a device has."""
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit
    return machine.memory()


def power_above(number: float) -> int:
    """The least power of two that is at least `number`, and at least 1."""
    return 1 << max(0, math.ceil(number) - 1).bit_length()


def power_below(number: int) -> int:
    """The greatest power of two that is at most `number`, or else 1."""
    return 1 << max(0, int(number).bit_length() - 1)
