"""Runs the pieces of a long computation: ahead of the host, across processes, and from a checkpoint."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

import jax
import numpy as np

from jaxepi import cluster
from jaxepi.progress import track

T = TypeVar("T")


class Store(Protocol):
    """Where a run keeps what it has done so far."""

    def load(self) -> tuple[int, list[np.ndarray]]:
        """How many jobs are done, and the arrays of their joined result."""

    def save(self, done: int, arrays: list[np.ndarray]) -> None:
        """Replaces what is kept."""


def pipelined(launch: Callable[[Any], Any], jobs: Sequence[Any], label: str | None) -> Iterator[Any]:
    """Yields the result of each job while the next one already runs. A label names its progress."""
    pending = None
    for job in track(jobs, label) if label else jobs:
        pending, done = launch(job), pending
        if done is not None:
            yield wait(done)
    if pending is not None:
        yield wait(pending)


def wait(result: T) -> T:
    """A result, once it is ready. Unlike JAX's own waiting, this hears Ctrl-C."""
    start, first = time.monotonic(), jax.tree.leaves(result)[0]
    while not first.is_ready():
        time.sleep(min(0.05, max(2e-4, (time.monotonic() - start) / 16)))
    return result


def accumulate(
    run: Callable[[Any], T],
    jobs: Sequence[Any],
    join: Callable[[Sequence[T]], T],
    label: str,
    store: Store | None,
    like: Callable[[], T],
) -> T:
    """Joins the results of all jobs, in order. Each is a tree of arrays with the structure of `like()`."""
    done, arrays = cluster.gather(store.load() if cluster.leads() else None)[0] if store else (0, [])
    parts = [jax.tree.unflatten(jax.tree.structure(like()), arrays)] if done else []
    for first in track(range(done, len(jobs), cluster.size()), label):
        turn = jobs[first : first + cluster.size()]
        parts = [join(parts + cluster.deal(lambda own: list(map(run, own)), turn))]
        if store and cluster.leads():
            store.save(first + len(turn), jax.tree.leaves(parts[0]))
    return parts[0]
