"""What `jaxepi models` shows: the catalog, or one model written out."""

import os
import re
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi import catalog
from jaxepi.engine.drivers.environment import Environment
from jaxepi.engine.drivers.ornstein_uhlenbeck import OrnsteinUhlenbeck
from jaxepi.engine.drivers.regime import Regime
from jaxepi.engine.values import Values
from jaxepi.model.declaration import Declaration
from jaxepi.model.model import Model, equations_of
from jaxepi.model.notation import text as plainly
from jaxepi.model.notation import trees
from jaxepi.model.notation.assembly import statements_of
from jaxepi.model.notation.latex import Latex
from jaxepi.model.notation.statements import Statements
from jaxepi.plots.figure import save_figure
from jaxepi.plots.flows import Arrow, Caption, draw_flows
from jaxepi.results import text
from jaxepi.results.result import plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH = 116
_LONGEST_CAPTION = 40
_SHORT_BRACKET = re.compile(r"\([^()]{1,40}\)")
_Fields = dict[str, object]


class Description:
    """A model, written out. It prints as `jaxepi models MODEL` does.

    Attributes:
        written_out: One line of text for each differential equation, pulse, definition, initial value and history.
        notes: What their symbols mean, and what could not be written out.
    """

    written_out: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __init__(self, model: Model, run: Mapping[str, object]) -> None:
        self._name = model.name
        self._declared = equations_of(model).declared
        self._statements = statements = statements_of(model)
        self._latex = Latex(statements)
        self._fields = plain(_fields_of(model, statements))
        self._run = run
        self.written_out = tuple(map(plainly.equation, [*statements.dynamics, *statements.start]))
        self.notes = tuple(map(plainly.sentence, statements.notes))

    def to_latex(self) -> str:
        """What `--latex` prints: an `align*` of amsmath, and then the notes and the values as sentences."""
        return self._latex.document()

    def to_json(self) -> dict[str, Any]:
        """What `--json` prints."""
        written = {"written_out": self.written_out, "latex": self.to_latex(), "notes": self.notes}
        return plain({**self._fields, **written, "run": self._run})

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """The flow diagram as a matplotlib Figure, which is also written to `path` if that is given."""
        declared = self._declared
        names = {name: Caption(self._latex.expression(trees.name(name)), name) for name in declared.names}
        arrows = [
            Arrow(flow.source, flow.target, self._caption("rate", name), False, name in declared.new_infections)
            for name, flow in declared.flows.items()
        ]
        arrows += [
            Arrow(pulse.source, pulse.target, self._caption("amount", name), True, False)
            for name, pulse in {**declared.pulses, **declared.shocks}.items()
        ]
        figure = draw_flows(self._name, names, declared.infected, arrows)
        if path is not None:
            save_figure(figure, Path(path))
        return figure

    def _caption(self, role: str, name: str) -> Caption:
        tree = self._statements.functions[role, name]
        noisy = role == "rate" and self._declared.flows[name].noise is not None
        formula = plainly.expression(tree)
        is_written = tree.kind != trees.UNWRITTEN
        latex = self._latex.expression(tree) + r"\ \text{ (noisy)}" * noisy if is_written else None
        return Caption(
            latex, (formula if is_written and len(formula) <= _LONGEST_CAPTION else name) + " (noisy)" * noisy
        )

    def __str__(self) -> str:
        found = self._fields
        dynamics = len(self._statements.dynamics)
        facts = [
            f"Parameters: {text.assignments(found['parameters']) or 'none'}.",
            f"Infected: {', '.join(found['infected']) or 'none named'}.",
            *(f"Each compartment has {size} entries along {name}." for name, size in found["axis"].items()),
        ]
        sections = [
            text.paragraph(f"{found['name']}. {found['source']}"),
            "\n".join(map(_folded, self.written_out[:dynamics])),
            text.paragraph("; ".join(line.replace(" = ", "\xa0=\xa0") for line in self.written_out[dynamics:])),
            "\n".join(map(text.paragraph, self.notes)),
            _table("flow", found["flows"]),
            _table("pulse", found["pulses"]),
            _table("environment", found["environment"]),
            _table("delay", found["delays"]),
            text.paragraph(" ".join(facts)),
        ]
        return "\n\n".join(filter(None, sections))

    __repr__ = __str__


def catalog_json() -> dict[str, object]:
    """The name and the description of each model that ships, and the names of the claim files."""
    models = [{"name": name, "description": about} for name, about in _catalog().items()]
    return {"models": models, "claims": _claim_files()}


def catalog_text() -> str:
    """The same, for a terminal."""
    models = text.table(["model", "description"], _catalog().items(), wrap=True)
    files = (f"Claim files of the {kind}: {', '.join(names)}." for kind, names in _claim_files().items())
    return "\n".join([models, "", *files])


def _catalog() -> dict[str, str]:
    return {name: " ".join(str(build.__doc__).split()) for name, build in catalog.MODELS.items()}


def _claim_files() -> dict[str, list[str]]:
    return {"papers": list(catalog.CLAIMS), "classics": list(catalog.CLASSICS)}


def _fields_of(model: Model, statements: Statements) -> _Fields:
    """The declaration, with its functions as text and its settings as numbers."""
    equations = equations_of(model)
    declared = equations.declared
    values = model.values
    written = {key: plainly.expression(tree) for key, tree in statements.functions.items()}
    flows = {
        name: {"from": flow.source, "to": flow.target, "rate": written["rate", name]}
        | {"noise": written.get(("noise", name), flow.noise), "brownian": flow.brownian}
        | {"new_infection": name in declared.new_infections}
        for name, flow in declared.flows.items()
    }
    pulses: dict[str, _Fields] = {
        name: {"from": pulse.source, "to": pulse.target, "amount": written["amount", name]}
        for name, pulse in {**declared.pulses, **declared.shocks}.items()
    }
    for name, (times, every) in zip(declared.pulses, equations.schedules(values), strict=True):
        pulses[name] |= {"at": times, "every": every}
    for name, pulse in declared.shocks.items():
        rate = equations.chances.clocks[name].rate(values)
        pulses[name] |= {"rate": rate, "size": pulse.size, "compensated": pulse.compensated, "clock": pulse.clock}
    return {
        "name": model.name,
        "source": model.source,
        "calculus": declared.calculus,
        "infected": model.infected,
        "axis": {name: len(labels) for name, labels in declared.axis.labels.items()},
        "parameters": model.parameters,
        "compartments": {name: values.get(name, written["start", name]) for name in declared.names},
        "equations": {name: _balance(declared, name) for name in declared.names},
        "definitions": {name: written["definition", name] for name in declared.definitions},
        "flows": flows,
        "pulses": pulses,
        "environment": {name: _environment(driver, values) for name, driver in equations.chances.environments.items()},
        "delays": {name: _delay(declared, name, values) for name in declared.delays},
    }


def _balance(declared: Declaration, compartment: str) -> str:
    """A compartment's gains and losses, by the names of the flows."""
    signs = {name: {flow.source: "-", flow.target: "+"}.get(compartment) for name, flow in declared.flows.items()}
    return " ".join(f"{sign} {name}" for name, sign in signs.items() if sign).removeprefix("+ ") or "0"


def _environment(driver: Environment, values: Values) -> _Fields:
    if isinstance(driver, OrnsteinUhlenbeck):
        return {"kind": "ou", **driver.coefficients(values)._asdict()}
    assert isinstance(driver, Regime)
    return {"kind": "markov", "rates": np.array(driver.rates(values), float).tolist(), "start": driver.first}


def _delay(declared: Declaration, name: str, values: Values) -> _Fields:
    distribution = declared.distribution(name)
    return {
        "kind": declared.delays[name].kind,
        **dict(zip(distribution.arguments, distribution.numbers(values), strict=True)),
    }


def _folded(equation: str) -> str:
    """A long equation goes on in indented lines, which part no product and no short bracket."""
    glued = _SHORT_BRACKET.sub(lambda match: match[0].replace(" ", "\xa0"), equation)
    for sign in ("*", "/", "="):
        glued = glued.replace(f" {sign} ", f"\xa0{sign}\xa0")
    glued = glued.replace(" + ", " +\xa0").replace(" - ", " -\xa0").replace(" d", "\xa0d")
    lines = textwrap.wrap(glued, _WIDTH, subsequent_indent=" " * 8, break_on_hyphens=False, break_long_words=False)
    return "\n".join(lines).replace("\xa0", " ")


def _table(title: str, parts: Mapping[str, _Fields]) -> str:
    """The flows, the pulses, the environments or the delays, with the columns that any of them fills."""

    def cell(value: object) -> object:
        return "yes" if value is True else "" if value is None or value is False else value

    keys = list(dict.fromkeys(key for part in parts.values() for key in part))
    keys = [key for key in keys if any(cell(part.get(key)) != "" for part in parts.values())]
    rows = [[name, *(cell(part.get(key)) for key in keys)] for name, part in parts.items()]
    return text.table([title, *(key.replace("_", " ") for key in keys)], rows, wrap=True) if rows else ""
