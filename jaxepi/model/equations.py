"""The equations of a model: its systems for the engine, and the variants that commands need of them."""

from dataclasses import replace
from functools import cached_property

from jaxepi import cache
from jaxepi.engine.boundaries import Boundary
from jaxepi.engine.system import System, from_stratonovich, traced_once
from jaxepi.engine.values import Values
from jaxepi.model.declaration import Declaration
from jaxepi.model.evaluation import Evaluation
from jaxepi.model.switches import timing_of
from jaxepi.model.systems import Builder
from jaxepi.model.tracing import Structure, discover


class Equations(Evaluation):
    """Turns a declaration into systems for the engine. Every copy that `Model.set` makes shares one.

    Args:
        declared: The declaration.
        structure: What tracing it found.
        remembering: If it has delays with densities, which these equations read at their nodes, the structure in
            which they have memories.
    """

    def __init__(self, declared: Declaration, structure: Structure, remembering: Structure | None = None) -> None:
        super().__init__(declared, structure)
        self.remembering = remembering
        self.variants: dict[str, Equations] = {}
        self._systems: dict[tuple[bool, tuple[str, ...]], System] = {}

    @staticmethod
    def of(declared: Declaration, values: Values) -> "Equations":
        """The equations for values of these shapes. The nodes of nested delays multiply, so each gets fewer."""
        remembering = discover(declared, values, remembers=True)
        if not remembering.signals:
            return Equations(declared, remembering)
        depth = max(signal.depth for signal in remembering.signals)
        declared = replace(declared, nodes=max(1, declared.order // 2 ** (depth - 1)))
        return Equations(declared, discover(declared, values), remembering)

    @cached_property
    def stepped(self) -> "Equations":
        """The equations that whole paths follow. They have a memory wherever the theory has a quadrature rule."""
        if self.remembering is None:
            return self
        variant = Equations(self.declared, self.remembering)
        cache.derive(variant, self, "stepped")
        return variant

    @cached_property
    def random(self) -> bool:
        """Whether the model has any source of chance."""
        return self.system().random

    @cached_property
    def builder(self) -> Builder:
        """What makes the systems and their parts."""
        if timing := timing_of(self):
            cache.derive(timing, self, "timing")
        return Builder(self, timing)

    @property
    def following(self) -> set[str]:
        """The flows that repeat new infections after a delay."""
        return self.builder.following

    @property
    def boundaries(self) -> tuple[Boundary, ...]:
        """The compartments that the flows keep at zero or above."""
        return self.builder.boundaries

    @cached_property
    def without_history(self) -> "Equations":
        """The same equations, for a state that has always been the one at t = 0."""
        return self._forgetting(self.declared.names)

    @cached_property
    def without_past_infection(self) -> "Equations":
        """The same equations, where the infected have always been what they are at t = 0."""
        if set(self.declared.history) <= set(self.declared.infected):
            return self.without_history
        return self._forgetting(self.declared.infected)

    def _forgetting(self, names: tuple[str, ...]) -> "Equations":
        given = self.declared.history
        history = {name: past for name, past in given.items() if name not in names}
        if len(history) == len(given):
            return self
        functions = zip((name for name, past in given.items() if callable(past)), self.structure.history, strict=True)
        traits = tuple(traced for name, traced in functions if name in history)
        remembering = self.remembering and replace(self.remembering, history=traits)
        variant = Equations(
            replace(self.declared, history=history), replace(self.structure, history=traits), remembering
        )
        cache.derive(variant, self, "without the history of", names)
        return variant

    def system(self, *, noise: bool = True, totals: tuple[str, ...] = ()) -> System:
        """The equations, with one more variable for the running total of each flow in `totals`.

        Without noise a Stratonovich model keeps the drift that it declares, and environments and random pulses stand at
        their mean effect.
        """
        by_chance = bool(self.chances.drivers) and not self.declared.at_mean
        key = (noise and (bool(self.declared.brownians) or by_chance), totals)
        if key not in self._systems:
            system = traced_once(self.builder.system(*key))
            if system.brownians and self.declared.calculus == "stratonovich":
                system = from_stratonovich(system)
            cache.derive(system, self, "system", key)
            self._systems[key] = system
        return self._systems[key]
