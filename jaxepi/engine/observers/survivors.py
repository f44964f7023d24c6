"""Paths that are conditioned on survival: at each stop, copies of the others take the place of those that have died."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.engine.arrays import across, take_paths
from jaxepi.engine.loops.stepper import Paths, Stepper
from jaxepi.engine.observers.observer import Observer, Stop
from jaxepi.engine.observers.passage import Condition
from jaxepi.engine.observers.resampling import systematic_parents


class Census(NamedTuple):
    """For each window of some stops.

    Attributes:
        totals: (windows, compartments, paths) The survivors at its end, summed over any groups.
        log_share: The logarithm of the chance of living through it.
        deaths: How many paths died in it.
        least: The least share that lived from one of its stops to the next.
    """

    totals: Array
    log_share: Array
    deaths: Array
    least: Array


@dataclass(frozen=True)
class Survivors(Observer[Census]):
    """The tile is one island, in the way of Fleming and Viot.

    Attributes:
        died: Where a path has died. It must stay dead until the next stop.
        windows: The number of windows.
        stops: The stops in each.
    """

    died: Condition
    windows: int
    stops: Array

    def start(self, stepper: Stepper, paths: Paths) -> Census:
        totals = jnp.zeros((self.windows, len(stepper.system.shown), stepper.normals.width))
        return Census(totals, jnp.zeros(self.windows), jnp.zeros(self.windows), jnp.ones(self.windows))

    def at_stop(self, notes: Census, stepper: Stepper, paths: Paths, stop: Stop) -> tuple[Census, Paths]:
        alive = ~across(lambda y: self.died(jnp.zeros(()), y, stepper.values))(paths.y)
        offset = 1 - stepper.normals.offsets(stop.number, 0)[None].astype(float)
        paths = take_paths(paths, systematic_parents(alive[None].astype(float), offset))
        window = stop.number // self.stops
        totals = jnp.stack([part.reshape(-1, len(alive)).sum(axis=0) for part in paths.y[: notes.totals.shape[1]]])
        share = alive.mean(dtype=float)
        return Census(
            notes.totals.at[window].set(totals),
            notes.log_share.at[window].add(jnp.log(share)),
            notes.deaths.at[window].add((~alive).sum(dtype=float)),
            notes.least.at[window].min(share),
        ), paths
