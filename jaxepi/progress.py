"""Progress of long runs, on standard error."""

import sys
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

T = TypeVar("T")

_QUIET_SECONDS = 3.0
"""A loop that ends sooner than this shows nothing."""
_LOG_SECONDS = 10.0
"""The time between two lines of a log."""
_TERMINAL_SECONDS = 0.2
"""The same on a terminal."""


class _Meter:
    """A terminal gets one line that rewrites itself, and a log a line every ten seconds."""

    def __init__(self, label: str) -> None:
        self.label = label
        self.terminal = sys.stderr.isatty()
        self.shown = False
        self.start = time.monotonic()
        self.due = self.start + _QUIET_SECONDS
        self.item = 0.0, 1.0
        """The shares of the whole that are done before the item at hand, and in it."""

    def show(self, done: float) -> None:
        now = time.monotonic()
        if now >= self.due and done:
            line = f"{self.label}: {done:.0%}, about {(now - self.start) * (1 / done - 1):.0f} s left"
            print(f"\r{line}\033[K" if self.terminal else f"{line}\n", end="", file=sys.stderr, flush=True)
            self.due = now + (_TERMINAL_SECONDS if self.terminal else _LOG_SECONDS)
            self.shown = True

    def close(self) -> None:
        if self.shown and self.terminal:
            print("\r\033[K", end="", file=sys.stderr, flush=True)


_meter: _Meter | None = None


def track(items: Sequence[T], label: str) -> Iterator[T]:
    """Yields `items`, and reports progress once the loop has proved slow.

    Only the outermost loop reports. An inner one with the same label divides the outer one's item at hand.
    """
    global _meter
    outer = _meter
    if len(items) < 2 or (outer and outer.label != label):
        yield from items
        return
    meter = _meter = outer or _Meter(label)
    before, length = meter.item
    try:
        for done, item in enumerate(items):
            meter.item = before + length * done / len(items), length / len(items)
            meter.show(meter.item[0])
            yield item
    finally:
        _meter = outer
        meter.item = before, length
        if outer is None:
            meter.close()
