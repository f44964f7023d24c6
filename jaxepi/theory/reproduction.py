"""R0 as the spectral radius of the next-generation operator."""

from dataclasses import replace

import numpy as np

from jaxepi.engine.values import Sets
from jaxepi.theory.equilibria import Equilibrium
from jaxepi.theory.linear import Linear, spectral_radius
from jaxepi.theory.local import Local
from jaxepi.theory.roots import rightmost_roots

_DISCOUNT = 1e-6
"""The discount z that stands for the limit z → 0, as a share of the slowest rate."""
_SETTLED = 0.01
"""The limit exists if doubling the discount moves the count by less than this share."""


def reproduction_numbers(local: Local, sets: Sets, healthy: list[Equilibrium | None]) -> np.ndarray:
    """ρ(F V⁻¹) at each disease-free equilibrium, or NaN where it does not exist.

    F holds the new infections and −V the other flows of the infected. A delay changes when an infection happens and
    not how many do, so each is the sum of its present and delayed parts. A flow that repeats new infections
    after a delay belongs to F, so a fixed latent or infectious period has its usual R0.
    """
    numbers = np.full(len(sets), np.nan)
    if not local.declared.new_infections:
        return numbers
    states = np.array([np.zeros(local.size) if point is None else point.state for point in healthy])
    drift = local.drift(sets, 0.0, local.steady(states))
    infected = local.infected
    new, whole = (local.summed(part)[:, infected][..., infected] for part in (drift.infection, drift.jacobian))
    for index, point in enumerate(healthy):
        if point is None or (point.roughness is not None and point.roughness.rows[infected].any()):
            continue
        if np.linalg.slogdet(new[index] - whole[index])[0]:
            numbers[index] = spectral_radius(np.linalg.solve(new[index] - whole[index], new[index]))
        else:
            numbers[index] = _in_the_limit(point.linear, local.by_delay(drift.infection[index]), infected)
    return numbers


def _in_the_limit(linear: Linear, infection: np.ndarray, infected: np.ndarray) -> float:
    """R0 where V is singular, as with a fixed period and no deaths: the limit of ρ(F(z) (z + V(z))⁻¹) as z → 0.

    That counts each infection at a discount z for how late it comes. NaN if the count has no limit.
    """
    new, whole = (part[:, infected][..., infected] for part in (infection, linear.drift))
    slowest = min(linear.rate, 1 / linear.delays.max() if linear.delays.any() else np.inf)

    def discounted(z: float) -> float:
        made, changed = (np.tensordot(np.exp(-z * linear.delays), part, 1) for part in (new, whole))
        return spectral_radius(np.linalg.lstsq(z * np.eye(len(made)) + made - changed, made)[0])

    near, far = (discounted(factor * _DISCOUNT * slowest) for factor in (1, 2))
    # Richardson's extrapolation removes the term that is linear in z.
    return 2 * near - far if slowest and abs(near - far) <= _SETTLED * near else np.nan


def broken_conditions(local: Local, sets: Sets, healthy: Equilibrium) -> list[str]:
    """The conditions of van den Driessche and Watmough that fail for one set, as sentences."""
    infected = np.flatnonzero(local.infected)
    others = np.flatnonzero(~local.infected)
    new = local.by_delay(local.drift(sets, 0.0, local.steady(healthy.state[None])).infection)[0]
    transfers = replace(healthy.linear, drift=healthy.linear.drift - new).block(infected)
    moves = transfers.drift.sum(axis=0)
    names = np.repeat(local.declared.names, local.cells)[infected]
    # Transport along an axis has negative weights of its own, within one compartment.
    taking = np.argwhere((moves < -healthy.accuracy) & (names[:, None] != names))
    broken = []
    if new.sum(axis=0)[infected][:, infected].min() < -healthy.accuracy and local.declared.axis.entry is None:
        broken.append("a flow of new infections is negative")
    if len(taking):
        broken.append(f"{names[taking[0, 1]]} drains {names[taking[0, 0]]} even when that is empty")
    # Where a fixed period ends an infection, the transfers leave it as it is.
    if rightmost_roots(transfers)[0].real > (1 if local.equations.following else -1) * healthy.accuracy:
        broken.append("the infected do not die out when new infections are switched off")
    if np.abs(healthy.linear.drift[:, infected][..., others]).max(initial=0) > healthy.accuracy:
        broken.append("uninfected compartments give rise to infection")
    roots = rightmost_roots(healthy.linear.block(others), healthy.family) if len(others) else np.zeros(0)
    if len(roots) and roots[0].real > healthy.accuracy:
        broken.append("the disease-free state is unstable even without infection")
    return broken
