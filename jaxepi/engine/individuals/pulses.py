"""Pulses that move whole individuals."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxepi.engine.arrays import State, combine
from jaxepi.engine.flows import net
from jaxepi.engine.individuals.counting import Fault, Transfer, first_fault
from jaxepi.engine.individuals.samplers import binomial

_ROUNDING = 1e-9
"""An amount within this share of a whole number is that number."""


def pulsed(transfers: Sequence[Transfer], amounts: Sequence[Array], y: State, z: State | None) -> tuple[State, Array]:
    """For one path: the state after some pulses that fire together, and the code of any fault.

    An amount in proportion to what it takes from is a chance for each member. Any other is rounded up or down at
    random, so that its mean is kept. Without the normals `z`, every count is its mean.
    """
    shapes = tuple(part.shape for part in y)
    left = list(y)
    undecided = list(y)
    counts = []
    faults = []
    for place, (transfer, amount) in enumerate(zip(transfers, amounts, strict=True)):
        amount = jnp.broadcast_to(amount, shapes[0])
        size = jnp.abs(amount)
        count = size if z is None else _rounded(size, z[place])
        for end, takes in zip(transfer.route.ends, (amount > 0, amount < 0), strict=True):
            if end is None:
                continue
            if end in transfer.proportional and z is not None:
                chance = size / jnp.where(undecided[end] > 0, undecided[end], 1)
                count = jnp.where(takes, binomial(left[end], jnp.minimum(chance, 1), z[place]), count)
            too_many = (size > (1 + _ROUNDING) * undecided[end]) | (count > (1 + _ROUNDING) * left[end])
            faults.append(Fault.EMPTY_SOURCE.where(takes & too_many, transfer.number))
            left[end] -= jnp.where(takes, count, 0)
            undecided[end] -= jnp.where(takes, size, 0)
        counts.append(jnp.sign(amount) * count)
    change = net(zip((transfer.route for transfer in transfers), counts, strict=True), shapes, y[0].dtype)
    return combine(y, (1, change)), first_fault(*faults)


def _rounded(size: Array, z: Array) -> Array:
    whole = jnp.floor(size * (1 + _ROUNDING))
    return whole + (ndtr(-z) < size - whole)
