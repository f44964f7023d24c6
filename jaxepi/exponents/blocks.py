"""Splits a linearisation into blocks that can be measured one at a time.

The blocks are the strongly connected components of the graph of who acts on whom. In their order the system is block
triangular, and its exponent is the largest of theirs. So a fast compartment is measured on the subsystem that feeds it,
and two blocks with nearly equal rates cause no slow transient.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxepi.engine.arrays import unflatten
from jaxepi.engine.drivers.driver import Driver
from jaxepi.engine.drivers.environment import Environment
from jaxepi.engine.matrices import LARGEST_DENSE, Matrices, as_matrices
from jaxepi.engine.system import Read
from jaxepi.engine.tangent import Tangent, base_key
from jaxepi.engine.values import Values
from jaxepi.exponents.base import TRAJECTORY, Base, Motion
from jaxepi.theory.conservation import null_space
from jaxepi.theory.coupling import Coupling, Terms, Variables, chances_in, coupling_of, infected_variables, variables_in
from jaxepi.theory.environments import environments_of
from jaxepi.theory.equilibria import DISEASE_FREE
from jaxepi.theory.linear import Linear, blocks, reach
from jaxepi.theory.local import Local

_LARGEST_PATCH = 32
"""A block is split only if no patch has more scalars than this, since a patch's matrices are written out entry by
entry."""
_STEADY_ORBIT = 1e-12
"""An orbit that varies by less than this share of its size is a point, and need not be stepped."""


@dataclass(frozen=True, eq=False)
class Block:
    """Compartments that all act on each other around one base. `feeds` says which compartments they reach."""

    local: Local
    base: Base
    variables: tuple[int, ...]
    feeds: np.ndarray

    @cached_property
    def index(self) -> np.ndarray:
        """The block's scalars."""
        return self.local.entries(self.variables)

    @cached_property
    def linears(self) -> list[Linear]:
        """Its part of each of the base's linearisations."""
        return [linear.block(self.index) for linear in self.base.linears]

    @cached_property
    def jumps(self) -> list[np.ndarray]:
        """Its part of each linearised pulse."""
        return [jump[np.ix_(self.index, self.index)] for jump in self.base.jumps]

    @cached_property
    def constant(self) -> bool:
        """Whether its coefficients are the same wherever the base goes. They may read environments."""
        if self.base.motion is Motion.STILL:
            return True
        return not (self.base.forcing.varies or self.reads)

    @cached_property
    def coupling(self) -> Coupling:
        """The structure of the model."""
        return coupling_of(self.local, self.base.sets)

    @cached_property
    def zero(self) -> Variables:
        """The variables that are zero all along the base."""
        return _zero_along(self.local, self.base)

    @cached_property
    def slopes(self) -> Terms:
        """The structure of its coefficients."""
        return self.coupling.slopes(self.zero, self.variables)

    @cached_property
    def reads(self) -> Variables:
        """The variables of the base that its coefficients depend on."""
        return variables_in(self.slopes.of(self.variables))

    @cached_property
    def ancestors(self) -> Variables:
        """The variables that it reads, and all that act on those."""
        return self.coupling.ancestors(self.zero, self.reads)

    @cached_property
    def chances(self) -> tuple[Driver, ...]:
        """The environments and clocks that act on it. Along a noisy base that it reads, all of them may."""
        every = self.local.equations.system().chances
        if not every or (self.base.noisy and not self.constant):
            return every
        return tuple(driver for driver in every if driver.name in chances_in(self.slopes.of(self.variables)))

    @property
    def environments(self) -> list[Environment]:
        """The environments that act on it."""
        return [driver for driver in self.chances if isinstance(driver, Environment)]

    @cached_property
    def environments_of_ancestors(self) -> list[Environment]:
        """The environments that act on the variables that it reads."""
        names = chances_in(self.coupling.terms(self.zero).of(self.ancestors))
        return [driver for driver in self.environments if driver.name in names]

    @cached_property
    def shocks(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For each clock, at the base's start: the rate of each size, and the block's linearised jump at that size."""
        local = self.local
        found = local.shocks(self.base.sets, self.base.settled, local.steady(self.base.state[None]))
        jumps = found.jacobian[0][:, self.index][..., self.index]
        return {clock: (found.rates[0, nodes], jumps[nodes]) for clock, nodes in local.firings.items()}

    @property
    def noisy(self) -> bool:
        """Whether its growth is random."""
        white = any(len(linear.noise) for linear in self.linears)
        return white or bool(self.chances) or (self.base.noisy and not self.constant)

    @property
    def in_family(self) -> bool:
        """Whether a family of solutions can run through it. The infected of a disease-free state never make one."""
        return self.base.family > 0 and not (self.base.kind == DISEASE_FREE and self.local.infected[self.index].any())

    @cached_property
    def conserved(self) -> np.ndarray:
        """Orthonormal columns w for which w · x is a total that the block conserves."""
        if not self.in_family:
            return np.zeros((len(self.index), 0))
        size = len(self.index)
        drifts = np.concatenate([linear.drift for linear in self.linears])
        noises = np.concatenate([linear.noise.reshape(-1, size, size) for linear in self.linears])
        # These have different units, so each is measured against its own size.
        kinds = drifts, noises, np.reshape(self.jumps, (-1, size, size))
        rows = np.concatenate([kind.mT.reshape(-1, size) / (np.abs(kind).max(initial=0) or 1) for kind in kinds])
        return null_space(rows, np.abs(rows).max(axis=0))

    @property
    def runs_as_matrices(self) -> bool:
        """Whether its first linearisation says all about it, and is small enough to be written out."""
        system = self.local.equations.system()
        smooth = not (self.chances or self.local.declared.pulses or system.kinked or system.diffuse)
        return self.constant and smooth and len(self.index) <= LARGEST_DENSE

    @cached_property
    def _matrices(self) -> tuple[Matrices, Values]:
        linear = self.linears[0]
        return as_matrices(linear.delays, linear.drift, linear.noise)

    @cached_property
    def tangent(self) -> Tangent | Matrices:
        """The system that the ensemble runs."""
        if self.runs_as_matrices:
            return self._matrices[0]
        local = self.local
        base = self.base
        parent = local.equations.system()
        orbit = base.orbit
        steady = (
            orbit is not None and np.ptp(orbit.states, axis=(0, 1)).max() <= _STEADY_ORBIT * np.abs(orbit.states).max()
        )
        carried = ~local.infected_compartments | (base.motion is Motion.FREE)
        moving = () if self.constant or steady else tuple(map(int, np.flatnonzero(carried)))
        owners = np.repeat(np.arange(len(parent.brownians)), [np.prod(shape, dtype=int) for shape in parent.brownians])
        acting = np.full(len(owners), base.noisy and bool(moving))
        for linear in base.linears:
            acting |= linear.noise[..., self.index, :][..., self.index].any(axis=(1, 2, 3))
        brownians = tuple(map(int, np.unique(owners[acting])))

        def acts(read: Read) -> bool:
            columns = local.entries([read.variable])
            parts = (part for linear in base.linears for part in (linear.drift, linear.noise))
            delayed = (part[..., 1 + read.delay, :, :] for part in parts)
            return bool(moving) or any(part[..., self.index, :][..., columns].any() for part in delayed)

        reads = tuple(filter(acts, parent.reads))
        own_past = base.kind == TRAJECTORY and bool(moving)
        chances = tuple(driver.name for driver in self.chances)
        return Tangent(parent, self.variables, moving, brownians, reads, own_past, chances)

    @property
    def values(self) -> Values:
        """The values with which the `tangent` system runs."""
        if self.runs_as_matrices:
            return self._matrices[1]
        state = unflatten(self.base.state, self.local.system.shapes)
        return self.base.sets.values(0) | {base_key(variable): part for variable, part in enumerate(state)}

    @cached_property
    def patches(self) -> list[np.ndarray]:
        """The groups of its scalars that all act on each other. Over an axis there may be many."""
        if self.local.cells == 1:
            return [self.index]
        return [self.index[members] for members in blocks(links_of(self.linears, self.jumps))]

    @property
    def names(self) -> str:
        """Its compartments, for a message."""
        return ", ".join(self.local.declared.names[variable] for variable in self.variables)


@dataclass(frozen=True, eq=False)
class Patch(Block):
    """Some `scalars` of a block with constant coefficients. They run as their own matrices."""

    scalars: np.ndarray

    @cached_property
    def index(self) -> np.ndarray:
        return self.scalars

    @property
    def runs_as_matrices(self) -> bool:
        return True


def blocks_of(local: Local, base: Base) -> list[Block]:
    """The blocks that have an exponent. Along an infection-free process only the infected do."""
    count = len(local.declared.names)

    def by_compartment(links: np.ndarray) -> np.ndarray:
        return np.asarray(links.reshape(count, local.cells, count, local.cells).any(axis=(1, 3)))

    links = by_compartment(links_of(base.linears, base.jumps))
    if base.motion in (Motion.PROCESS, Motion.FREE) or environments_of(local.equations.system()):
        links |= coupling_of(local, base.sets).links(_zero_along(local, base))
    elif base.orbit is not None:
        links |= by_compartment(base.orbit.linear.links)
    measured = local.infected_compartments if base.motion is Motion.PROCESS else np.ones(count, bool)
    links &= measured & measured[:, None]
    closure = reach(links)
    found = [Block(local, base, tuple(map(int, v)), closure[:, v[0]]) for v in blocks(links) if measured[v[0]]]
    return [part for block in found for part in _split(block)]


def _zero_along(local: Local, base: Base) -> Variables:
    if base.motion is Motion.FREE:
        return frozenset()
    empty = frozenset(np.flatnonzero(~base.state.reshape(-1, local.cells).any(axis=1)).tolist())
    known = infected_variables(local) if base.kind == DISEASE_FREE else frozenset()
    return coupling_of(local, base.sets).staying_zero(empty, known)


def links_of(linears: list[Linear], jumps: list[np.ndarray]) -> np.ndarray:
    """links[i, j] says whether the scalar j acts on the scalar i in any of these."""
    return np.any([*(linear.links for linear in linears), *(jump != 0 for jump in jumps)], axis=0)


def _split(block: Block) -> list[Block]:
    """One of each kind of patch, if the block can be split.

    The norm of patches that are measured together is that of the largest. Chance keeps the largest of many ahead of
    their common rate by an amount that fades only as 1 / √t.
    """
    if block.chances or not (block.noisy and block.constant and len(block.patches) > 1):
        return [block]
    if max(map(len, block.patches)) > _LARGEST_PATCH:
        return [block]
    patches = (Patch(block.local, block.base, block.variables, block.feeds, scalars) for scalars in block.patches)
    return list({patch.linears[0].key: patch for patch in patches}.values())
