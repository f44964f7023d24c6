"""The nodes at which a run pauses for its observers, and the blocks of steps that lead from one to the next."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.engine.loops.plan import Cadence


class Stops(NamedTuple):
    """Saved times, renormalisations or observations. They are numbered from 0, and several may share a node.

    Attributes:
        total: How many there are.
        node: The node of a stop, which never lies before that of an earlier one.
        time: Its time, if that may lie inside the step that starts at its node. None if stops lie on nodes.
        nominal: If they do, their times as they were asked for. That of a node has the rounding of a product.
    """

    total: int | Array
    node: Callable[[Array], Array]
    time: Callable[[Array], Array] | None = None
    nominal: Callable[[Array], Array] | None = None


class Position(NamedTuple):
    """How far a run has come: its node, and the next stop."""

    node: Array
    stop: Array


class Block(NamedTuple):
    """The steps from node `first` to node `last`, on the way to a `stop`, and whether they arrive there."""

    first: Array
    last: Array
    stop: Array
    arrives: Array


def next_leg(stops: Stops, at: Position, cadence: Cadence) -> tuple[Block, Position]:
    """The next `cadence.leg` blocks along a first axis, and where they end. Those past the last stop are empty.

    Every stop takes at least one block, so no more stops than that can be reached.
    """
    places = jnp.arange(cadence.leg)
    ahead = jnp.minimum(at.stop + places, stops.total - 1)
    targets = jax.vmap(stops.node)(ahead)
    starts = jnp.concatenate([at.node[None], targets[:-1]])
    needed = jnp.maximum(1, -((starts - targets) // cadence.block))
    ends = (needed * (places <= places[:, None])).sum(axis=1)

    heading = (ends <= places[:, None]).sum(axis=1)
    done = places - (ends - needed)[heading]
    first = jnp.minimum(starts[heading] + done * cadence.block, targets[heading])
    last = jnp.minimum(first + cadence.block, targets[heading])
    arrives = (places == ends[heading] - 1) & (at.stop + heading < stops.total)
    return Block(first, last, ahead[heading], arrives), Position(last[-1], at.stop + arrives.sum())
