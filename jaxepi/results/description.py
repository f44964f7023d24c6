"""What `jaxepi models` shows."""

from typing import Any

import numpy as np

from jaxepi import catalog, runtime
from jaxepi.engine.drivers.environment import Environment
from jaxepi.engine.drivers.ornstein_uhlenbeck import OrnsteinUhlenbeck
from jaxepi.engine.drivers.regime import Regime
from jaxepi.engine.values import Values
from jaxepi.model.declaration import Declaration
from jaxepi.model.model import Model, equations_of
from jaxepi.model.printing import balances, formula
from jaxepi.results import text
from jaxepi.results.result import plain


def of_catalog() -> dict[str, Any]:
    """The name and the description of each model that ships, and the names of the claim files."""
    descriptions = {name: " ".join(str(build.__doc__).split()) for name, build in catalog.MODELS.items()}
    models = [{"name": name, "description": about} for name, about in descriptions.items()]
    return {"models": models, "claims": {"papers": list(catalog.CLAIMS), "classics": list(catalog.CLASSICS)}}


@runtime.own_settings()
def of_model(model: Model) -> dict[str, Any]:
    """A model's equations, numbers and source."""
    equations = equations_of(model)
    declared, values = equations.declared, model.values

    def written(function: Any) -> str | None:
        return formula(model, function) if callable(function) else function

    def start(name: str, given: Any) -> Any:
        return values[name] if name in values else written(lambda _, p: given(p))

    flows = {
        name: {"from": flow.source, "to": flow.target, "rate": written(flow.rate), "noise": written(flow.noise)}
        | {"brownian": flow.brownian, "new_infection": name in declared.new_infections}
        for name, flow in declared.flows.items()
    }
    pulses = {
        name: {"from": pulse.source, "to": pulse.target, "amount": written(pulse.amount), "at": times, "every": every}
        for (name, pulse), (times, every) in zip(declared.pulses.items(), equations.schedules(values), strict=True)
    }
    clocks = equations.chances.clocks
    shocks = {
        name: {"from": pulse.source, "to": pulse.target, "amount": written(pulse.amount)}
        | {
            "rate": clocks[name].rate(values),
            "size": pulse.size,
            "compensated": pulse.compensated,
            "clock": pulse.clock,
        }
        for name, pulse in declared.shocks.items()
    }
    environment = {name: _environment(own, values) for name, own in equations.chances.environments.items()}
    found = {
        "name": model.name,
        "source": model.source,
        "calculus": declared.calculus,
        "infected": model.infected,
        "axis": {name: len(labels) for name, labels in declared.axis.labels.items()},
        "parameters": model.parameters,
        "compartments": {name: start(name, given) for name, given in declared.compartments.items()},
        "equations": balances(model),
        "definitions": {name: written(function) for name, function in declared.definitions.items()},
        "flows": flows,
        "pulses": pulses | shocks,
        "environment": environment,
        "delays": {name: _delay(declared, name, values) for name in declared.delays},
    }
    return plain(found)


def _environment(driver: Environment, values: Values) -> dict[str, Any]:
    if isinstance(driver, OrnsteinUhlenbeck):
        return {"kind": "ou", **driver.coefficients(values)._asdict()}
    assert isinstance(driver, Regime)
    return {"kind": "markov", "rates": np.array(driver.rates(values), float).tolist(), "start": driver.first}


def _delay(declared: Declaration, name: str, values: Values) -> dict[str, Any]:
    own = declared.distribution(name)
    return {"kind": declared.delays[name].kind, **dict(zip(own.arguments, own.numbers(values), strict=True))}


def _parts_text(title: str, parts: dict[str, dict[str, Any]]) -> str:
    """The flows, the pulses, the environments or the delays, with the columns that any of them fills."""

    def cell(value: Any) -> Any:
        return "yes" if value is True else "" if value is None or value is False else value

    keys = list(dict.fromkeys(key for part in parts.values() for key in part))
    keys = [key for key in keys if any(cell(part.get(key)) != "" for part in parts.values())]
    rows = [[name, *(cell(part.get(key)) for key in keys)] for name, part in parts.items()]
    return text.table([title, *(key.replace("_", " ") for key in keys)], rows, wrap=True) if rows else ""


def as_text(found: dict[str, Any]) -> str:
    """Either description, for a terminal."""
    if "models" in found:
        models = text.table(["model", "description"], [model.values() for model in found["models"]], wrap=True)
        files = (f"Claim files of the {kind}: {', '.join(names)}." for kind, names in found["claims"].items())
        return "\n".join([models, "", *files])
    rows = [[name, start, found["equations"][name]] for name, start in found["compartments"].items()]
    sections = [
        text.paragraph(f"{found['name']}. {found['source']}"),
        text.table(["compartment", "at t = 0", "rate of change"], rows, wrap=True),
        _parts_text("flow", found["flows"]),
        _parts_text("pulse", found["pulses"]),
        _parts_text("environment", found["environment"]),
        _parts_text("delay", found["delays"]),
        "\n".join(f"{name} = {written}" for name, written in found["definitions"].items()),
    ]
    facts = [
        f"Parameters: {text.assignments(found['parameters']) or 'none'}.",
        f"Infected: {', '.join(found['infected']) or 'none named'}.",
    ]
    facts += [f"Each compartment has {size} entries along {name}." for name, size in found["axis"].items()]
    if any(flow["noise"] for flow in found["flows"].values()):
        facts.append(f"Noise is read in the sense of {'Itô' if found['calculus'] == 'ito' else 'Stratonovich'}.")
    return "\n\n".join(filter(None, [*sections, text.paragraph(" ".join(facts))]))
