"""Runs the pieces of a long computation: ahead of the host, across processes, and from a checkpoint."""

import functools
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any, Protocol, TypeVar

import jax
import numpy as np

from jaxepi import cluster, runtime
from jaxepi.progress import track

T = TypeVar("T")

_SHORTEST_SLEEP = 2e-5
_LONGEST_SLEEP = 0.05
_SLEEP_SHARE = 1 / 16
"""A wait sleeps for this share of the time that it has already taken, within those seconds."""


class Store(Protocol):
    """Where a run keeps what it has done so far.

    Attributes:
        step: The step that was chosen for the run, which is kept with it. None if the work so far has none on record.
    """

    step: float | None

    def load(self) -> tuple[int, list[np.ndarray]]:
        """How many jobs are done, and the arrays of their joined result."""

    def save(self, done: int, arrays: list[np.ndarray]) -> None:
        """Replaces what is kept."""


def pipelined(launch: Callable[[Any], Any], jobs: Sequence[Any], label: str | None) -> Iterator[Any]:
    """Yields the result of each job while the next one already runs. A label names its progress."""
    pending = None
    for job in track(jobs, label) if label else jobs:
        done = pending
        pending = launch(job)
        if done is not None:
            yield wait(done)
    if pending is not None:
        yield wait(pending)


def wait(result: T) -> T:
    """A result, once it is ready. Unlike JAX's own waiting, this hears Ctrl-C."""
    start = time.monotonic()
    first = jax.tree.leaves(result)[0]
    while not first.is_ready():
        time.sleep(min(_LONGEST_SLEEP, max(_SHORTEST_SLEEP, _SLEEP_SHARE * (time.monotonic() - start))))
    return result


def beside(work: Callable[[], T]) -> Callable[[], T]:
    """Starts work in a thread, and gives the call that waits for its result.

    Processes must act in one order, so among several the work waits for that call.
    """
    if cluster.size() > 1:
        return work
    future: Future[T] = Future()

    @runtime.own_settings()
    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    # The threads of an executor are waited for at exit, and Ctrl-C would then wait for this work.
    threading.Thread(target=run, daemon=True).start()
    return future.result


def accumulate(
    run: Callable[[Any], T],
    jobs: Sequence[Any],
    join: Callable[[Sequence[T]], T],
    label: str,
    store: Store | None,
    like: Callable[[], T],
    overlapped: bool = False,
) -> T:
    """Joins the results of all jobs, in order. Each is a tree of arrays with the structure of `like()`.

    If `overlapped`, two jobs run at a time, so that the host can prepare one while the devices compute the other. The
    first runs alone, since it compiles what the others need.
    """
    done, arrays = cluster.gather(store.load() if cluster.leads() else None)[0] if store else (0, [])
    parts = [jax.tree.unflatten(jax.tree.structure(like()), arrays)] if done else []
    overlapped = overlapped and cluster.size() == 1
    started: dict[int, Callable[[], T]] = {}

    def run_in_turn(places: Sequence[int]) -> list[T]:
        if not overlapped or places[0] == done:
            return [run(jobs[place]) for place in places]
        for place in range(len(jobs))[places[0] : places[0] + 2]:
            started[place] = started.get(place) or beside(functools.partial(run, jobs[place]))
        return [started.pop(places[0])()]

    for first in track(range(done, len(jobs), cluster.size()), label):
        turn = range(len(jobs))[first : first + cluster.size()]
        parts = [join(parts + cluster.deal(run_in_turn, turn))]
        if store and cluster.leads():
            store.save(first + len(turn), jax.tree.leaves(parts[0]))
    return parts[0]
