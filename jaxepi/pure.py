"""Pure functions that compose with your own `jit`, `vmap` and `grad`.

Each builder takes a model and fixes everything that decides the size of a program. What it returns takes `values`:
any of the parameters and initial values, in place of the model's own. It computes in the precision of those values, or
else in JAX's default, and changes no JAX setting unless it is asked for several devices. A solve that fails gives NaN.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxepi import runtime
from jaxepi.api import checks
from jaxepi.engine.arrays import State, count, flatten, unflatten
from jaxepi.engine.layout import Spacing, chosen_layout
from jaxepi.engine.loops import adaptive
from jaxepi.engine.planner import plans, steps
from jaxepi.engine.runs import solves
from jaxepi.engine.runs.trajectory import in_tiles, trajectory
from jaxepi.engine.schemes import Field, Scheme
from jaxepi.engine.values import Values
from jaxepi.errors import InputError, choose, positive, whole
from jaxepi.files.models import ModelLike, load
from jaxepi.fitting.likelihoods import Likelihood
from jaxepi.model.model import Model, equations_of, settable

__all__ = ["Field", "Likelihood", "Scheme", "diffrax_terms", "paths", "solution"]


def _complete(model: Model, values: Values | None) -> tuple[dict[str, Array], Any]:
    """The model's values with these in their place, all in the precision of those given, and that precision."""
    given = {settable(model, name): value for name, value in (values or {}).items()}
    dtype = jnp.result_type(float, *given.values())
    return {name: jnp.asarray(value, dtype) for name, value in (model.values | given).items()}, dtype


def _extremes(model: Model, ranges: Mapping[str, Sequence[float]] | None) -> list[Values]:
    """The model's values, and those with each range, and all ranges, at either end."""
    ends = [{name: pair[end] for name, pair in (ranges or {}).items()} for end in (0, 1)]
    changes = [{}, *ends, *({name: value} for end in ends for name, value in end.items())]
    return [model.set(**change).values for change in changes]


@runtime.as_guest()
def paths(
    model: ModelLike,
    times: Sequence[float],
    *,
    dt: float,
    paths: int = 1,
    scheme: str | Scheme | None = None,
    noise: bool = True,
    ranges: Mapping[str, Sequence[float]] | None = None,
    devices: int = 1,
) -> Callable[..., dict[str, Array]]:
    """`run(values, seed=0) -> {compartment: (times, ..., paths)}` with a fixed step. They are the paths of `simulate`.

    A derivative is that of each path. It leaves out how a rate of switching or of firing changes the paths' chances.

    Args:
        model: The model.
        times: When to save, in increasing order.
        dt: The step.
        paths: The number of paths.
        scheme: By default "euler", or "rk4" without noise.
        noise: Whether to keep the noise.
        ranges: `(low, high)` for each parameter that sets a delay, a pulse or a period and will vary. Without it
            delays may go from one step to twice the model's own. Values beyond that give NaN.
        devices: How many devices share the paths. With more than one, the results are sharded over them. If JAX has
            not started yet, that asks it for one CPU device a core, as the other calls do.
    """
    with runtime.as_guest(devices == 1):
        runtime.claim_cores()
    model = load(model)
    saved = checks.times(times)
    number = whole("paths", paths)
    system = equations_of(model).stepped.system(noise=noise)
    layout = chosen_layout(devices)
    runs = [plans.Run(values, positive("dt", dt), saved[-1]) for values in _extremes(model, ranges)]
    grid_steps = plans.steps_to(saved[-1], dt)
    scheme = steps.scheme_for(system, scheme or None, step_given=True)
    plan = plans.make_plan(system, scheme, runs, layout, Spacing(stops=1, gap=grid_steps, differentiated=True))
    plan = plans.with_history(system, plan, plan.ring if ranges else 2 * plan.ring, plan.overlap)
    widest = plans.gradient_width(system, plan, layout, len(saved), grid_steps)

    @runtime.as_guest()
    def run(values: Values | None = None, seed: ArrayLike = 0) -> dict[str, Array]:
        complete, dtype = _complete(model, values)
        complete = dict(system.untied(complete))
        fitted = replace(plan, dtype=str(dtype))

        def tile(given: tuple[Values, Array], pairs: Array | None) -> State:
            return trajectory(system, fitted, given[0], dt, jnp.array(saved.tolist()), grid_steps, given[1], pairs)

        states = in_tiles(tile, (complete, seed), number, widest, layout)
        valid = jnp.where(plans.serves(system, fitted, complete, dt, saved[-1]), 1, jnp.nan).astype(dtype)
        return {name: valid * part for name, part in zip(model.compartments, states, strict=True)}

    return run


@runtime.as_guest()
def solution(
    model: ModelLike,
    times: Sequence[float],
    *,
    rtol: float = 1e-6,
    scheme: str = "tsit5",
    max_steps: int = 4096,
    ranges: Mapping[str, Sequence[float]] | None = None,
) -> Callable[..., dict[str, Array]]:
    """`solve(values) -> {compartment: (times, ...)}` without noise, adaptively. Both modes of differentiation work.

    Args:
        model: The model.
        times: When to save, in increasing order.
        rtol: The tolerance.
        scheme: "tsit5", or "kvaerno5" for a stiff model.
        max_steps: The most steps to try. Times that they do not reach give NaN.
        ranges: As for `paths`. Here only very short delays need it, and pulses and switches that repeat.
    """
    model = load(model)
    saved = checks.times(times)
    system = equations_of(model).stepped.system(noise=False)
    horizon = saved[-1] or 1.0
    capacity = plans.capacity_for(system, [(values, horizon) for values in _extremes(model, ranges)], landmarks=True)
    capacity = plans.with_spare_switches(system, capacity)
    solver = choose("scheme", scheme, adaptive.SOLVERS)
    lags = np.array([system.lags(values) for values in _extremes(model, ranges)], float)
    overlap = steps.bounded_solve_overlaps(lags, horizon, whole("max_steps", max_steps))
    integrator = plans.adaptive_integrator(system, solver, capacity, ring=max_steps + 2, overlap=overlap)
    longest = steps.longest_adaptive_step(system, horizon, bounded=True)
    if system.diffuse is not None:
        raise InputError("diffusion needs a fixed step: use jaxepi.pure.paths")
    checks.tolerance(rtol)

    def pose(values: Values) -> adaptive.Problem:
        return adaptive.Problem(integrator, values, jnp.array(saved.tolist()), rtol, longest)

    solved = solves.solver(pose, max_steps, chosen_layout(1).solves_at_once(plans.solve_bytes(integrator, len(saved))))

    @runtime.as_guest()
    def solve(values: Values | None = None) -> dict[str, Array]:
        complete, dtype = _complete(model, values)
        widest = system.untied(jax.tree.map(lambda value: value.astype(float), complete))
        valid = plans.foresees(system, capacity, widest, horizon, landmarks=True)
        states = unflatten((jnp.where(valid, 1, jnp.nan) * solved(dict(widest))).astype(dtype), system.shown)
        return dict(zip(model.compartments, states, strict=True))

    return solve


@runtime.as_guest()
def diffrax_terms(model: ModelLike, brownian: Any = None) -> tuple[Any, Array, dict[str, Array]]:
    """`(terms, y0, args)` for `diffrax.diffeqsolve`, where y holds the compartments end to end.

    Args:
        model: A model with no delays, pulses, environments or diffusion.
        brownian: A diffrax Brownian path with one entry for each noise, or None to leave the noise out. The terms are
            in Itô's sense, whatever the model's calculus.
    """
    import diffrax

    model = load(model)
    system = equations_of(model).stepped.system(noise=brownian is not None)
    values = _complete(model, None)[0]
    if system.reads or system.memories or system.diffuse or system.chances or system.schedules(model.values):
        raise InputError(
            "diffrax terms cannot hold delays, pulses, environments or diffusion: use jaxepi.pure.solution or paths"
        )

    def drift(t: Any, y: Array, args: Values) -> Array:
        return flatten(system.drift(t, unflatten(y, system.shapes), (), args))

    def noise(t: Any, y: Array, args: Values) -> Array:
        def push(dw: Array) -> Array:
            return flatten(system.noise(t, unflatten(y, system.shapes), (), args, unflatten(dw, system.brownians)))

        return jax.jacfwd(push)(jnp.zeros(count(system.brownians)))

    terms: Any = diffrax.ODETerm(drift)
    if system.brownians:
        terms = diffrax.MultiTerm(terms, diffrax.ControlTerm(noise, brownian))
    return terms, flatten(system.initial(values)), values
