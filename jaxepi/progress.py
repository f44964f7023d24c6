"""Progress of long runs, on standard error."""

import sys
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

T = TypeVar("T")

_QUIET_SECONDS = 3.0
_LOG_SECONDS = 10.0
_showing = False


def track(items: Sequence[T], label: str) -> Iterator[T]:
    """Yields `items`, and reports progress once the loop has proved slow.

    A terminal gets one line that rewrites itself, and a log a line every ten seconds. Only the outermost loop reports.
    """
    global _showing
    if _showing or len(items) < 2:
        yield from items
        return
    _showing = True
    terminal = sys.stderr.isatty()
    start = time.monotonic()
    due, shown = start + _QUIET_SECONDS, False
    try:
        for done, item in enumerate(items):
            now = time.monotonic()
            if now >= due and done:
                line = f"{label}: {done / len(items):.0%}, about {(now - start) * (len(items) / done - 1):.0f} s left"
                print(
                    f"\r{line}\033[K" if terminal else line, end="" if terminal else "\n", file=sys.stderr, flush=True
                )
                due, shown = now + (0.2 if terminal else _LOG_SECONDS), True
            yield item
    finally:
        _showing = False
        if shown and terminal:
            print("\r\033[K", end="", file=sys.stderr, flush=True)
