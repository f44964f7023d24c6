"""Adaptive solves without noise, one at a time and many at once, against jitcdde and diffrax."""

import itertools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxepi as je
from benchmarks import compiled_peers
from benchmarks.timing import Report, agree, in_new_process, table, timed

TIMES = np.linspace(0, 100, 101)
SETS = 4096
_SETS_FOR_JITCDDE = 256
_RTOL_OF_ONE = 1e-8
_RTOL_OF_MANY = 1e-6
_RTOL_OF_REFERENCE = 1e-12
"""The reference's own error must be far below the errors that it measures."""
_SAME_ANSWER = 1e-3
"""The share of a solution's size by which two solvers may differ. Each controls only the error of a step."""
_MANY = {"sir": ({"gamma": 0.1}, (0.2, 0.5)), "siqs_saturated": ({}, (0.04, 0.1))}
"""For each model: its changed values, and the range of beta."""


def _jitcdde(model: je.Model, rtol: float) -> Callable[[float], np.ndarray]:
    """`solve(beta)`, which gives S at the saved times."""
    import jitcdde
    import symengine

    warnings.filterwarnings("ignore", module="jitcdde")
    beta = symengine.Symbol("beta")
    equations = compiled_peers.symbolic(model, jitcdde, "rate", {"beta": beta})
    delay = model.parameters.get("tau", 0)
    solver = jitcdde.jitcdde(equations, delays=[delay], max_delay=delay, control_pars=[beta], verbose=False)
    solver.compile_C()

    def solve(value: float) -> np.ndarray:
        solver.purge_past()
        solver.constant_past([model.values[name] for name in model.compartments])
        solver.set_parameters(value)
        solver.set_integration_parameters(rtol=rtol, atol=1e-4 * rtol, first_step=1e-3, min_step=1e-14)
        solver.adjust_diff(1e-8)
        return np.array([model.values["S"], *(solver.integrate(t)[0] for t in TIMES[1:])])

    return solve


def _diffrax(model: je.Model) -> Callable[[jax.Array], jax.Array]:
    import diffrax

    terms, start, values = je.pure.diffrax_terms(model)
    options: dict[str, Any] = {
        "saveat": diffrax.SaveAt(ts=TIMES),
        "stepsize_controller": diffrax.PIDController(_RTOL_OF_MANY, 1e-4 * _RTOL_OF_MANY),
    }

    def solve(beta: jax.Array) -> jax.Array:
        given = values | {"beta": beta}
        return diffrax.diffeqsolve(terms, diffrax.Tsit5(), 0, TIMES[-1], None, start, given, **options).ys

    return jax.jit(jax.vmap(solve))


def _reference(model: je.Model, betas: np.ndarray) -> np.ndarray:
    """(betas, times) S by SciPy's solver of order 8."""
    terms, start, values = je.pure.diffrax_terms(model)
    drift = jax.jit(lambda t, y, beta: terms.vf(t, y, values | {"beta": beta}))
    options = {"t_eval": TIMES, "rtol": _RTOL_OF_REFERENCE, "atol": _RTOL_OF_REFERENCE}
    return np.array([solve_ivp(drift, TIMES[[0, -1]], start, "DOP853", args=(beta,), **options).y[0] for beta in betas])


def _one(name: str) -> list[object]:
    model = je.load(name)
    # Calls with other values take turns, as in a user's loop, so that no call can reuse the last one's start.
    models = itertools.cycle([model, model.set(S=np.nextafter(model.values["S"], 0))])
    ours = timed(lambda: je.simulate(next(models), times=TIMES, noise=False, rtol=_RTOL_OF_ONE), 100)
    solve = _jitcdde(model, _RTOL_OF_ONE)
    theirs = timed(lambda: solve(model.parameters.get("beta", 0)), 100)
    agree("jitcdde", theirs.result[-1], ours.result.mean["S"][-1], 1e-5)
    return [name, 1e3 * ours.seconds, 1e3 * theirs.seconds, ours.seconds / theirs.seconds]


def _many(name: str) -> list[object]:
    changes, ends = _MANY[name]
    model = je.load(name).set(**changes)
    betas = jnp.linspace(*ends, SETS)
    solve = je.pure.solution(model, TIMES, rtol=_RTOL_OF_MANY)
    together = jax.jit(jax.vmap(lambda beta: solve({"beta": beta})))
    ours = timed(lambda: together(betas), 10)
    expected = np.asarray(ours.result["S"])
    allowed = _SAME_ANSWER * expected.max()

    each = _jitcdde(model, _RTOL_OF_MANY)
    stride = SETS // _SETS_FOR_JITCDDE
    in_turn = timed(lambda: np.array([each(beta) for beta in betas[::stride].tolist()]))
    agree("jitcdde", np.abs(in_turn.result - expected[::stride]).max(), 0, allowed)
    of_diffrax = their_error = None
    if "tau" not in model.parameters:
        mapped = _diffrax(model)
        theirs = timed(lambda: mapped(betas), 10)
        agree("diffrax", np.abs(theirs.result[..., 0] - expected).max(), 0, allowed)
        of_diffrax = theirs.seconds / ours.seconds
        exact = _reference(model, betas[::stride])
        errors = [np.abs(found[::stride] - exact).max() for found in (theirs.result[..., 0], expected)]
        their_error = float(errors[0] / errors[1])
    return [name, ours.seconds, ours.compiling, of_diffrax, their_error, stride * in_turn.seconds / ours.seconds]


def print_many() -> None:
    """Prints the table of many solves. It runs in a process whose JAX has the user's settings, and not jaxepi's."""
    jax.config.update("jax_enable_x64", True)
    jax.devices()
    ratios = ["diffrax over jaxepi", "its error over jaxepi's", "jitcdde over jaxepi"]
    header = ["model", "jaxepi, s", "compiling, s", *ratios]
    print(table(header, list(map(_many, _MANY))))


def run() -> Report:
    names = "siqr_delay", "staged_siqrs", "siqs_saturated", "seiqs_delay"
    return [
        f"## One solve through `simulate`, to t = 100 at rtol {_RTOL_OF_ONE:g}",
        table(["model", "jaxepi, ms", "jitcdde, ms", "jaxepi over jitcdde"], list(map(_one, names))),
        f"## {SETS:,} solves through `pure.solution` under `vmap`, at rtol {_RTOL_OF_MANY:g}",
        f"diffrax has no delays. jitcdde runs on one core, and its time is scaled up from {_SETS_FOR_JITCDDE} solves.",
        in_new_process(f"import {__name__} as own; own.print_many()", "env", "-u", "XLA_FLAGS").strip(),
    ], None
