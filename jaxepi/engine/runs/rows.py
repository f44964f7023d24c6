"""Runs one function on many rows of numbers, in calls of one size that every device shares."""

import functools
from typing import Any

import jax
import numpy as np

from jaxepi import cache, cluster, runtime
from jaxepi.engine.layout import Layout, RowFunction
from jaxepi.engine.runs.jobs import pipelined


class RowProgram:
    """`function(row, shared)`, compiled for many rows in a layout.

    Args:
        function: It takes and gives trees of arrays.
        layout: Its devices take their rows in turn or side by side.
        remember: Whether the command may keep the trace for its next run.
        unoptimised: As for `runtime.compiled`.
        tile: As for `runtime.compiled`.
    """

    def __init__(
        self,
        function: RowFunction,
        layout: Layout,
        *,
        remember: bool = False,
        unoptimised: bool = False,
        tile: tuple[int, int] | None = None,
    ) -> None:
        over_rows: RowFunction = functools.partial(layout.over_rows, function)
        if remember:
            over_rows = cache.remembered(over_rows, layout.devices[0])
        self._devices = len(layout.devices)
        self._compiled = runtime.on_each(over_rows, layout.devices, unoptimised=unoptimised, tile=tile)

    def __call__(self, rows: Any, shared: Any, each: int, label: str | None = None) -> Any:
        """The results for `rows`, a tree of arrays, dealt to the devices in turn and `each` to a call.

        With a `label` the run shows its progress, and all processes share it.
        """
        if not label or cluster.size() == 1:
            return self._run(rows, shared, each, label)
        # Rows are dealt, and not calls, since a call's size depends on the devices of each process.
        size = len(jax.tree.leaves(rows)[0])
        shares = [np.arange(first, size, cluster.size()) for first in range(min(size, cluster.size()))]

        def run(share: np.ndarray) -> Any:
            return self._run(jax.tree.map(lambda part: part[share], rows), shared, each, label)

        order = np.argsort(np.concatenate(shares))
        results = cluster.deal(lambda dealt: list(map(run, dealt)), shares)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[order], *results)

    def _run(self, rows: Any, shared: Any, each: int, label: str | None) -> Any:
        size = len(jax.tree.leaves(rows)[0])
        batch = each * self._devices
        calls = list(np.arange(-(-size // batch) * batch).reshape(-1, each, self._devices))

        def launch(places: np.ndarray) -> Any:
            chosen = jax.tree.map(lambda part: part[np.minimum(places.T, size - 1)], rows)
            return self._compiled((chosen, size > places.T), shared)

        def joined(*parts: np.ndarray) -> np.ndarray:
            return np.concatenate([np.swapaxes(part, 0, 1).reshape(batch, *part.shape[2:]) for part in parts])[:size]

        return jax.tree.map(joined, *map(jax.device_get, pipelined(launch, calls, label)))
