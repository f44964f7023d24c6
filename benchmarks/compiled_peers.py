"""Peers that compile a model's equations to machine code. The equations are written out from the model's own flows."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np

import jaxepi as je
from benchmarks.jax_peers import Ensemble
from jaxepi.model.model import equations_of
from jaxepi.model.notation.functions import Functions
from jaxepi.model.notation.text import expression


def written(model: je.Model, function: Any, free: Collection[str] = ()) -> str:
    """A function as Python, with definitions written out, and `past_X` for X(t - tau).

    Parameters that are not `free` become numbers.
    """
    definitions = equations_of(model).declared.definitions

    def word(match: re.Match[str]) -> str:
        name = match[0]
        if name in definitions:
            return f"({written(model, definitions[name], free)})"
        return name if name in free else str(model.parameters.get(name, name))

    formula = expression(Functions(model).of_state("a rate", function))
    formula = re.sub(r"(\w+)\(t - tau\)", r"past_\1", formula)
    return re.sub(r"\b[A-Za-z]\w*", word, formula).replace("^", "**")


def balance(model: je.Model, terms: dict[str, str]) -> list[str]:
    """For each compartment, the sum of the terms of its flows."""
    flows = equations_of(model).declared.flows
    return [
        " ".join(
            [
                "0.0",
                *(
                    f"{'+' if flows[key].target == name else '-'} ({term})"
                    for key, term in terms.items()
                    if name in (flows[key].source, flows[key].target)
                ),
            ]
        )
        for name in model.compartments
    ]


def numba_loop(model: je.Model, paths: int, steps: int, dt: float) -> Ensemble:
    """A loop over one path inside `prange`, with fast math and every number a constant."""
    import numba

    declared, names = equations_of(model).declared, model.compartments
    delayed = [names[read.variable] for read in equations_of(model).delayed.reads]
    lag = max(1, round(model.parameters.get("tau", 0) / dt))
    body = [f"past_{name} = ring_{name}[slot]; ring_{name}[slot] = {name}" for name in delayed]
    body.append(f"slot = slot + 1 if slot + 1 < {lag} else 0; dw = {dt**0.5} * np.random.standard_normal()")
    for key, flow in declared.flows.items():
        body.append(
            f"moved_{key} = ({written(model, flow.rate)}) * {dt}"
            + (f" + ({written(model, flow.noise)}) * dw" if flow.noise else "")
        )
    body += [
        f"{name} += {terms}"
        for name, terms in zip(names, balance(model, {key: f"moved_{key}" for key in declared.flows}), strict=True)
    ]
    for pulse in declared.pulses.values():
        moves = f"dose = {written(model, pulse.amount)}; {pulse.source} -= dose; {pulse.target} += dose"
        body.append(f"if (n + 1) % {round(model.parameters['T'] / dt)} == 0: {moves}")
    start = [
        *(f"{name} = {model.values[name]}" for name in names),
        *(f"ring_{name} = np.full({lag}, {name})" for name in delayed),
    ]
    inner = [*start, "slot = 0", f"for n in range({steps}):", *(f"  {line}" for line in body), "last[path] = I"]
    source = "\n".join(
        [
            f"def run():\n last = np.empty({paths})\n for path in prange({paths}):",
            *(f"  {line}" for line in inner),
            " return last",
        ]
    )
    exec(source, scope := {"np": np, "prange": numba.prange, "exp": np.exp})
    return numba.njit(parallel=True, fastmath=True)(scope["run"])


def symbolic(model: je.Model, library: Any, role: str, free: Any = None) -> list[Any]:
    """The drift or the noise in SymEngine, for jitcdde or jitcsde. Without a delay, the past is the present."""
    import symengine

    scope = {"exp": symengine.exp, **(free or {})}
    for place, name in enumerate(model.compartments):
        delay = (free or {}).get("tau", model.parameters.get("tau"))
        scope |= {
            name: library.y(place),
            f"past_{name}": library.y(place, library.t - delay)
            if delay and library.__name__ == "jitcdde"
            else library.y(place),
        }
    flows = equations_of(model).declared.flows
    terms = {
        key: written(model, function, free or ()) for key, flow in flows.items() if (function := getattr(flow, role))
    }
    return [eval(text, scope) for text in balance(model, terms)]


def jitcsde_paths(model: je.Model, paths: int, steps: int, dt: float) -> Ensemble:
    """One path at a time, with its own adaptive step at a loose tolerance. It has no delays, and no shared noise."""
    import jitcsde

    solver = jitcsde.jitcsde(symbolic(model, jitcsde, "rate"), symbolic(model, jitcsde, "noise"), verbose=False)

    def run() -> np.ndarray:
        last = []
        for seed in range(paths):
            solver.set_initial_value([model.values[name] for name in model.compartments], 0.0)
            solver.set_seed(seed)
            solver.set_integration_parameters(atol=1e-4, rtol=1e-2, first_step=dt)
            last.append(solver.integrate(steps * dt)[model.compartments.index("I")])
        return np.array(last)

    return run
