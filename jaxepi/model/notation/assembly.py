"""Puts a model's flows, pulses and axis together into its equations, as `Equations.system` does for the engine."""

from collections.abc import Iterable

from jaxepi.model.age import Age
from jaxepi.model.declaration import place
from jaxepi.model.expressions import Node, parse
from jaxepi.model.groups import Groups
from jaxepi.model.model import Model
from jaxepi.model.notation import trees
from jaxepi.model.notation.functions import Functions
from jaxepi.model.notation.primitives import MOST_ENTRIES
from jaxepi.model.notation.statements import Equation, Statements, Words
from jaxepi.model.notation.trees import (
    DELAY,
    DERIVATIVE,
    INCREMENT,
    JUMP,
    LABEL,
    STRATONOVICH,
    TIME,
    VALUE_AT,
    ZERO,
    call,
    name,
    negated,
    operator,
    product,
    total,
)
from jaxepi.model.parts import OU, Flow, Markov, Pulse
from jaxepi.model.space import Space

_ARGUMENTS = {"sd": "standard deviation", "low": "least value", "high": "greatest value"}
_FUNCTIONS = {
    "mod": "mod(a, b) is the remainder of a / b, with the sign of b.",
    "trunc": "trunc rounds towards zero.",
    "interp": "interp(t, times, values) joins the points by straight lines, and is level beyond the ends.",
    "spline": "spline(t, time, value, ...) is the natural cubic spline through the points, level beyond the ends.",
    "entry": "The entries of an array are counted from 0.",
}


def statements_of(model: Model) -> Statements:
    """The drift is the declared one in either calculus."""
    return _Builder(model, Functions(model)).build()


def _listed(items: Iterable[Node]) -> Words:
    """a, b and c."""
    *others, last = items
    separated = [piece for item in others for piece in (item, ", ")]
    return (*separated[:-1], " and ", last) if others else (last,)


class _Builder:
    """Each method adds the terms, the equations and the notes of one part of the declaration."""

    def __init__(self, model: Model, functions: Functions) -> None:
        self.model = model
        self.declared = declared = functions.declared
        self.write = functions
        self.found = Statements(
            names={*functions.kinds, *declared.definitions, *declared.delays},
            functions={key: functions.of_state(place(key), function) for key, function in declared.functions.items()},
        )
        self.drift: dict[str, list[Node]] = {compartment: [] for compartment in declared.names}
        self.increments: dict[str, list[Node]] = {compartment: [] for compartment in declared.names}
        self.births: dict[str, list[Node]] = {}
        processes = [environment for environment, given in declared.environment.items() if isinstance(given, OU)]
        symbols = self.found.fresh("WBZ", len(declared.brownians) + len(processes))
        self.motions = dict(
            zip([*declared.brownians, *(("ou", process) for process in processes)], symbols, strict=True)
        )

    def build(self) -> Statements:
        found = self.found
        self._flows()
        self._noise()
        self._shocks()
        self._axis()
        found.dynamics += [
            self._balance(compartment, self.drift[compartment], self.increments[compartment])
            for compartment in self.declared.names
        ]
        self._environments()
        at_birth = operator("==", name("age"), ZERO)
        for compartment in self.declared.names if isinstance(self.declared.axis, Age) else ():
            found.dynamics.append(
                Equation(Node(VALUE_AT, compartment, (at_birth,)), total(self.births.get(compartment, ())))
            )
        self._pulses()
        self._definitions()
        self._delays()
        self._start()
        equations = (*found.dynamics, *found.start)
        called = {node.text for equation in equations for node in equation.right.walk() if node.kind == "call"}
        found.notes += [(meaning,) for function, meaning in _FUNCTIONS.items() if function in called]
        for what, reason in self.write.unwritten.items():
            self._note(Node(trees.UNWRITTEN, what), " cannot be written out, since it ", Node(LABEL, reason), ".")
        return found

    def _note(self, *words: str | Node) -> None:
        self.found.notes.append(words)

    def _balance(self, variable: str, drift: list[Node], increments: list[Node]) -> Equation:
        """If any compartment has noise or random pulses, all are written with differentials."""
        if not (increments or any(self.increments.values())):
            return Equation(Node(DERIVATIVE, "t", (name(variable),)), total(drift))
        in_time = [Node(INCREMENT, "t", (total(drift),))] if total(drift) != ZERO else []
        return Equation(Node(INCREMENT, variable), total([*in_time, *increments]))

    @staticmethod
    def _moved(moves: Iterable[tuple[Flow | Pulse, Node]]) -> dict[str, list[Node]]:
        """What each compartment gains when each amount passes from its source to its target."""
        gains: dict[str, list[Node]] = {}
        for part, amount in moves:
            loss = total(map(negated, trees.terms_of(amount)))
            for end, gain in ((part.source, loss), (part.target, amount)):
                if end is not None:
                    gains.setdefault(end, []).append(gain)
        return gains

    def _flows(self) -> None:
        for flow_name, flow in self.declared.flows.items():
            for end, gains in self._moved([(flow, self.found.functions["rate", flow_name])]).items():
                (self.births if flow.newborn else self.drift).setdefault(end, []).extend(gains)

    def _noise(self) -> None:
        declared = self.declared
        found = self.found
        kind = INCREMENT if declared.calculus == "ito" else STRATONOVICH
        for key, shape in declared.brownians.items():
            symbol = self.motions[key]
            flows = [
                flow_name
                for flow_name, flow in declared.flows.items()
                if flow.noise and declared.brownian_of(flow_name) == key
            ]
            moves = []
            for flow_name in flows:
                demographic = call("sqrt", call("max", found.functions["rate", flow_name], ZERO))
                amplitude = found.functions.get(("noise", flow_name), demographic)
                if (flow := declared.flows[flow_name]).newborn:
                    white = Node(DERIVATIVE, "t", (name(symbol),))
                    self.births.setdefault(str(flow.target), []).append(product(amplitude, white))
                else:
                    moves.append((flow, amplitude))
            for end, gains in self._moved(moves).items():
                self.increments[end].append(Node(kind, symbol, (total(gains),)))
            along = "" if not declared.axis.shape else ", the same along the whole axis"
            if shape and isinstance(declared.axis, Groups):
                along = ", with an independent one for each group"
                found.by_group.add(symbol)
            elif shape:
                along = ", and its noise is white along the axis too"
            labels = _listed(Node(LABEL, flow_name) for flow_name in flows)
            self._note(
                name(symbol), " is the Brownian motion of the flow", "s " if flows[1:] else " ", *labels, along, "."
            )
        if declared.brownians:
            sense = "Itô" if declared.calculus == "ito" else "Stratonovich"
            independent = " The Brownian motions are independent." if len(self.motions) > 1 else ""
            self._note(f"Noise is read in the sense of {sense}.{independent}")

    def _shocks(self) -> None:
        declared = self.declared
        found = self.found
        symbols = found.fresh("NPJ", len(declared.clocks))
        for symbol, (title, members) in zip(symbols, declared.clocks.items(), strict=True):
            pulses = {member: declared.shocks[member] for member in members}
            given = next(pulse.rate for pulse in pulses.values() if pulse.rate is not None)
            rate = self.write.of_setting(f"the rate of {title}", given)
            moves = [(pulse, found.functions["amount", member]) for member, pulse in pulses.items()]
            for end, gains in self._moved(moves).items():
                self.increments[end].append(Node(INCREMENT, symbol, (total(gains),)))
            size = next((pulse.size for pulse in pulses.values() if pulse.size is not None), None)
            compensations = [
                (pulse, negated(product(rate, amount if size is None else call("expected", amount))))
                for pulse, amount in moves
                if pulse.compensated
            ]
            for end, gains in self._moved(compensations).items():
                self.drift[end] += gains
            words: Words = (name(symbol), " is a Poisson process whose rate is ", rate, ".")
            words += (" Its coefficients are read just before it fires.",)
            if size is not None:
                words += (" Each time, ", name("size"), " is drawn from ", self.write.typed(parse(size)), ".")
            if compensations:
                words += (" The drift holds its compensation", "." if size is None else ", as a mean over the size.")
            self._note(*words)

    def _axis(self) -> None:
        axis = self.declared.axis
        found = self.found
        if isinstance(axis, Groups):
            labels = axis.labels["group"]
            found.groups = len(labels)
            found.by_group |= {symbol for symbol, kind in self.write.kinds.items() if kind.shape == axis.shape}
            found.by_pair |= {symbol for symbol, kind in self.write.kinds.items() if kind.shape == axis.shape * 2}
            groups = _listed(Node(LABEL, str(group)) for group in labels) if len(labels) <= MOST_ENTRIES else ()
            self._note(f"The equations hold in each of {len(labels):,} groups", ": " * bool(groups), *groups, ".")
            if axis.contacts is not None:
                (found.contacts,) = found.fresh("CMK")
                (vector,) = found.fresh("vuw")
                found.by_group.add(vector)
                words = (call("contact", name(vector)), " applies the contact matrix ")
                matrix = name(found.contacts)
                small = axis.contacts.size <= MOST_ENTRIES
                self._note(*words, operator("==", matrix, trees.constant(axis.contacts)) if small else matrix, ".")
        elif isinstance(axis, Age):
            found.ranges["age"] = axis.oldest
            for compartment in self.declared.names:
                self.drift[compartment].insert(0, negated(Node(DERIVATIVE, "age", (name(compartment),))))
            oldest = trees.constant(axis.oldest)
            self._note(
                "Compartments are densities over the ages from 0 to ",
                oldest,
                ". Those who pass that stay in the last band.",
            )
        elif isinstance(axis, Space):
            found.ranges |= dict(zip(axis.labels, axis.length, strict=True))
            for compartment, given in axis.coefficients.items():
                coefficient = self.write.of_setting(f"the diffusion coefficient of {compartment}", given)
                self.drift[compartment].insert(0, product(coefficient, call("laplacian", name(compartment))))
            sides = _listed(
                operator("<=", ZERO, name(coordinate), trees.constant(end)) for coordinate, end in found.ranges.items()
            )
            self._note("Compartments are densities on ", *sides, f", with {axis.boundary} boundaries.")

    def _environments(self) -> None:
        for environment, given in self.declared.environment.items():
            what = f"of environment {environment!r}"
            if isinstance(given, Markov):
                rates = self.write.of_setting(f"the rates {what}", given.rates)
                chain = " is a Markov chain on the regimes 0, 1, ..., with the rates "
                self._note(name(environment), chain, rates, " from a row's regime to another column's.")
            else:
                mean, reversion, noise = (
                    self.write.of_setting(f"the {key} {what}", getattr(given, key))
                    for key in ("mean", "reversion", "noise")
                )
                pull = negated(product(reversion, name(environment)))
                pull = pull if mean == ZERO else product(reversion, total([mean, negated(name(environment))]))
                symbol = self.motions["ou", environment]
                self.found.dynamics.append(self._balance(environment, [pull], [Node(INCREMENT, symbol, (noise,))]))
                self._note(name(symbol), " is the Brownian motion of ", name(environment), ".")
            if given.start is None:
                self._note(name(environment), " starts from its stationary distribution.")
            else:
                self.found.start.append(_at_start(environment, self.write.of_setting(f"the start {what}", given.start)))

    def _pulses(self) -> None:
        found = self.found
        counter = name(found.fresh("nkm")[0])
        for pulse_name, pulse in self.declared.pulses.items():
            what = f"the times of pulse {pulse_name!r}"
            when: Words
            if pulse.every is None:
                times = [self.write.of_setting(what, time) for time in list(pulse.at if pulse.at is not None else ())]
                when = ("at ", operator("==", TIME, times[0]), *(piece for time in times[1:] for piece in (", ", time)))
            else:
                time = product(counter, self.write.of_setting(what, pulse.every))
                time = time if pulse.first is None else total([self.write.of_setting(what, pulse.first), time])
                lowest = trees.constant(int(pulse.first is None))
                when = ("at ", operator("==", TIME, time), " for whole ", operator(">=", counter, lowest))
            gains = self._moved([(pulse, found.functions["amount", pulse_name])])
            found.dynamics += [Equation(Node(JUMP, end), total(terms), when) for end, terms in gains.items()]
        if self.declared.pulses:
            together = " Pulses at the same instant add up." * (len(self.declared.pulses) > 1)
            self._note(f"The amount of a pulse is read just before it.{together}")

    def _definitions(self) -> None:
        tables = self.declared.tables
        for definition, function in self.declared.definitions.items():
            if definition in tables:
                tree = Node(trees.UNWRITTEN, "a column of data")
                first, last = map(trees.constant, tables[definition].span)
                joined = ". Its values are joined by straight lines, and it is level beyond the ends."
                self._note(
                    name(definition), " is a column of data from ", operator("==", TIME, first), " to ", last, joined
                )
            else:
                tree = self.write.of_state(f"the definition {definition}", function)
                self.found.dynamics.append(Equation(name(definition), tree))
            self.found.functions["definition", definition] = tree

    def _delays(self) -> None:
        for delay_name, delay in self.declared.delays.items():
            arguments = self.declared.distribution(delay_name).arguments
            words: Words = (Node(DELAY, delay_name), f" is the {delay.kind} distribution of a delay, whose ")
            for argument, joint in zip(arguments, ("", " and whose "), strict=True):
                setting = self.write.of_setting(f"the {argument} of delay {delay_name!r}", getattr(delay, argument))
                words += (
                    f"{joint}{_ARGUMENTS.get(argument, argument)} {'are' if delay.kind == 'table' else 'is'} ",
                    setting,
                )
            if delay.kind == "table":
                self.found.tabulated.add(delay_name)
                words += (", divided by their sum",)
            self._note(*words, ". What is read over it is the mean over that distribution.")

    def _start(self) -> None:
        declared = self.declared
        values = self.model.values
        for compartment, given in declared.compartments.items():
            self.found.functions["start", compartment] = self.write.of_setting(
                f"the initial value of {compartment}", values.get(compartment, given)
            )
        self.found.start[:0] = [
            _at_start(compartment, self.found.functions["start", compartment]) for compartment in declared.names
        ]
        self.found.parameters = [
            Equation(name(parameter), self.write.of_setting(parameter, values[parameter]))
            for parameter in declared.parameters
        ]
        for compartment, past in declared.history.items():
            history = self.write.of_time(f"the history of {compartment}", past)
            self.found.start.append(
                Equation(Node(VALUE_AT, compartment, (TIME,)), history, ("for ", operator("<", TIME, ZERO)))
            )
        reads_past = any(node.kind == trees.PAST for equation in self.found.dynamics for node in equation.right.walk())
        if reads_past and len(declared.history) < len(declared.names):
            which = "any other" if declared.history else "each"
            self._note("For ", operator("<", TIME, ZERO), f", {which} compartment has its initial value.")


def _at_start(variable: str, value: Node) -> Equation:
    return Equation(Node(VALUE_AT, variable, (ZERO,)), value)
