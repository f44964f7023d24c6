"""The switches of a system, on the host, for whatever must be sized or cut by them."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxepi import cache, runtime
from jaxepi.engine.structure.timing import NEVER, Timing
from jaxepi.engine.system import System
from jaxepi.engine.values import Sets, Values
from jaxepi.errors import InputError

MOST_EVENTS = 2_000_000
"""The most pulses, switches and kinks in a run, each of which takes a row in the mesh's tables."""
_AT_ONCE = 128
"""The switches that one call of the compiled search finds."""
_BEFORE_ESTIMATING = 64 * _AT_ONCE
_PLACES = 32
_BEYOND = 1.1
"""Once so many switches are found, their density is measured at so many places, up to this multiple of the time at
which they would pass the limit if they went on alike."""
_RESOLVED = 0.8
"""The density that counts is reached at this share of the places. At the last ones the search may miss switches."""
_AT_THE_END = 1e-9
"""A switch within this share beyond the horizon is counted, since rounding may bring it inside."""
_SLIVER = 1e-8
"""Two switches closer than this share of the time are one, found twice."""


def switch_times(
    system: System, values: Values, until: float, *, landmarks: bool = False, most: float = math.inf
) -> np.ndarray:
    """The switches up to a time, or the first `most` of them."""
    timing = system.timing
    found = [np.zeros(0)]
    if timing is None or not system.has_switches(landmarks):
        return found[0]
    until = min(until * (1 + _AT_THE_END), NEVER / 2)
    row = Sets.of(timing.relevant(values)).take(0)
    following = functools.partial(on_host(_next_switches, timing, landmarks), row)
    last = np.float64(0)
    while last <= until and (number := _AT_ONCE * (len(found) - 1)) < most:
        if number > MOST_EVENTS:
            raise InputError(f"the rates switch more than {MOST_EVENTS:,} times by t = {last:g}. Lower until")
        if number == _BEFORE_ESTIMATING and most > MOST_EVENTS:
            _refuse_dense(following, min(until, _BEYOND * last * MOST_EVENTS / number))
        found.append(following(last))
        last = found[-1][-1]
    times = np.concatenate(found)
    return times[times <= until][: int(min(most, len(times)))]


def _refuse_dense(following: Callable[[np.float64], np.ndarray], until: float) -> None:
    """Refuses too many switches from their density, since finding each of millions can take a minute."""
    lengths = [following(place)[-1] - place for place in np.linspace(0, until, _PLACES)]
    if _AT_ONCE * until / np.quantile(lengths, _RESOLVED) > MOST_EVENTS:
        raise InputError(f"the rates switch more than {MOST_EVENTS:,} times by t = {until:.2g}. Lower until")


def stretches(switches: np.ndarray, until: float) -> tuple[np.ndarray, np.ndarray]:
    """The middle and the length of each stretch between the start, some switches and the end."""
    edges = np.concatenate([[0], switches[switches < until], [until]])
    lengths = np.diff(edges)
    real = lengths > _SLIVER * edges[1:]
    return (edges[:-1] + lengths / 2)[real], lengths[real]


def _next_switches(timing: Timing, landmarks: bool, row: Sets, after: Array) -> Array:
    return timing.switches(row.named(), _AT_ONCE, landmarks, after)


@functools.lru_cache(maxsize=128)
def on_host(function: Callable[..., Array], *settings: Any) -> Callable[..., np.ndarray]:
    """`function(*settings, ...)` as a small program that runs at once, even while a caller is being traced."""
    device = runtime.host_devices()[0]
    program = runtime.compiled(
        cache.remembered(functools.partial(function, *settings), device), device, unoptimised=True
    )

    def call(*arguments: Any) -> np.ndarray:
        with runtime.own_settings(), jax.core.eval_context():
            return np.asarray(program(*arguments))

    return call
