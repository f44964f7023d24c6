"""Exact events and leaps beside rebop, GillesPy2 and pypomp. Each side runs in a process of its own, on one core."""

import functools
import importlib.metadata
import importlib.util
import json
import resource
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxepi as je
from benchmarks.timing import Report, agree, in_new_process, table, timed

_PEOPLE = 10_000
_FIRST_CASES = 16
_BETA = 0.4
_GAMMA = 0.2
_UNTIL = 250
_LEAP = 0.05
_PATHS = 2048
_PEER_PATHS = {1: 512, 16: 64}
_STANDARD_ERRORS = 4
_EULER_BIAS = 0.005
"""The peer's leap has the order 1, and may miss the final size by this share."""

Run = Callable[[], np.ndarray]
"""Gives the final size of each path."""


def _contacts(groups: int) -> np.ndarray:
    """Half of a person's contacts are within their own group."""
    return (np.eye(groups) + 1 / groups) / 2


def ours(groups: int, scheme: str = "exact", people: int = _PEOPLE, paths: int = _PATHS) -> Run:
    """Through `simulate`, with the planner and the summaries."""
    size = people // groups
    force = (lambda x: x.I) if groups == 1 else (lambda x: x.contact(x.I))
    model = je.Model(
        compartments={"S": size - _FIRST_CASES // groups, "I": _FIRST_CASES // groups, "R": 0},
        parameters={"beta": _BETA / size, "gamma": _GAMMA},
        flows={
            "infection": je.Flow("S", "I", lambda x, p: p.beta * x.S * force(x)),
            "recovery": je.Flow("I", "R", lambda x, p: p.gamma * x.I),
        },
        **({} if groups == 1 else {"axis": je.Groups(groups, _contacts(groups))}),
    )
    settings: dict[str, Any] = {"scheme": scheme, "dt": _LEAP if scheme == "leap" else None, "keep": paths}
    simulate = functools.partial(je.simulate, model, individuals=True, times=[_UNTIL], paths=paths, **settings)
    return lambda: simulate().kept["R"].reshape(-1, paths).sum(axis=0)


def _reactions(groups: int) -> list[tuple[float, list[str], list[str]]]:
    """By mass action, which is what both peers run fastest."""
    rates = _BETA * groups / _PEOPLE * _contacts(groups)
    infections = [(float(rate), [f"S{i}", f"I{j}"], [f"I{i}", f"I{j}"]) for (i, j), rate in np.ndenumerate(rates)]
    return infections + [(_GAMMA, [f"I{i}"], ["R"]) for i in range(groups)]


def _start(groups: int) -> dict[str, int]:
    counts = {"S": (_PEOPLE - _FIRST_CASES) // groups, "I": _FIRST_CASES // groups}
    return {f"{name}{i}": count for name, count in counts.items() for i in range(groups)} | {"R": 0}


def rebop(groups: int) -> Run:
    """Its compiled core, without the xarray that its Python wrapper builds for each path."""
    from rebop import Gillespie

    system = Gillespie()
    for reaction in _reactions(groups):
        system.add_reaction(*reaction)
    system.gillespie.set_init(_start(groups))
    run = functools.partial(system.gillespie.run, _UNTIL, 1, params={}, sparse=groups > 1, var_names=["R"])
    return lambda: np.array([run(seed=seed)[1]["R"][-1] for seed in range(_PEER_PATHS[groups])])


def gillespy2(groups: int) -> Run:
    """Its C++ solver, built beforehand."""
    from gillespy2 import Model, Parameter, Reaction, Species, SSACSolver

    model = Model()
    model.add_species([Species(name, count) for name, count in _start(groups).items()])
    for place, (rate, *sides) in enumerate(_reactions(groups)):
        model.add_parameter(Parameter(f"k{place}", rate))
        reactants, products = ({name: side.count(name) for name in side} for side in sides)
        model.add_reaction(Reaction(f"r{place}", reactants, products, rate=f"k{place}"))
    model.timespan(np.array([0, _UNTIL]))
    run = functools.partial(SSACSolver(model=model).run, number_of_trajectories=_PEER_PATHS[groups], seed=1)
    return lambda: np.array([path["R"][-1] for path in run()])


def pypomp(_: int, bare: bool = False) -> Run:
    """Its Euler-multinomial step, or if `bare` only its binomial sampler, under `scan` in single precision."""
    import jax
    import jax.numpy as jnp
    from pypomp.models.ctmc_multinom import reulermultinom
    from pypomp.random import fast_binomial

    def leaving(key: Any, members: Any, rate: Any) -> Any:
        if bare:
            return fast_binomial(key, members, -jnp.expm1(-rate * _LEAP))
        each = jax.vmap(lambda key, members, rate: reulermultinom(key, members, rate[None], _LEAP)[1])
        return each(jax.random.split(key, _PATHS), members, rate)

    def step(state: Any, keys: Any) -> Any:
        susceptible, ill = state
        infected = leaving(keys[0], susceptible, _BETA / _PEOPLE * ill)
        recovered = leaving(keys[1], ill, jnp.full_like(ill, _GAMMA))
        return (susceptible - infected, ill + infected - recovered), None

    @jax.jit
    def run(key: Any) -> Any:
        start = tuple(jnp.full(_PATHS, count, jnp.float32) for count in (_PEOPLE - _FIRST_CASES, _FIRST_CASES))
        return _PEOPLE - sum(jax.lax.scan(step, start, jax.random.split(key, (round(_UNTIL / _LEAP), 2)))[0])

    return lambda: np.asarray(run(jax.random.key(0)), float)


def report(run: Run, repeats: int = 3) -> None:
    """Prints the seconds a path, the final size with its standard error, and the process's peak memory in MB."""
    seconds, _, sizes = timed(run, repeats)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps([seconds / len(sizes), sizes.mean(), sizes.std() / np.sqrt(len(sizes)), peak]))


def _on_one_core(arguments: str) -> list[float]:
    pinned = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"
    return json.loads(in_new_process(f"{pinned}; from benchmarks.individuals import *; report({arguments})"))


def _compared(name: str, groups: int, scheme: str, peers: list[str], options: str = "") -> list[list[Any]]:
    own, size, error, _ = _on_one_core(f"ours({groups}, {scheme!r})")
    units = 2 * size - _FIRST_CASES if scheme == "exact" else _UNTIL / _LEAP
    rows = [[name, "jaxepi", f"{size:,.0f}", 1e9 * own / units, 1.0]]
    for peer in filter(importlib.util.find_spec, peers):
        seconds, found, spread, _ = _on_one_core(f"{peer}({groups}, {options})")
        agree(peer, found, size, _STANDARD_ERRORS * np.hypot(error, spread) + _EULER_BIAS * size * (scheme == "leap"))
        version = importlib.metadata.version(peer)
        rows.append([name, f"{peer} {version}", f"{found:,.0f}", 1e9 * seconds / units, seconds / own])
    return rows


def run() -> Report:
    rows = [
        *_compared("an exact event", 1, "exact", ["rebop", "gillespy2"]),
        *_compared("an exact event, 16 groups", 16, "exact", ["rebop", "gillespy2"]),
        *_compared("a leap", 1, "leap", ["pypomp"]),
        *_compared("a leap, beside the peer's bare sampler", 1, "leap", ["pypomp"], "bare=True"),
    ]
    memory = []
    for people in (10**4, 10**6):
        _, size, _, peak = _on_one_core(f"ours(1, people={people}, paths=128), 0")
        memory.append([f"{people:,}", f"{2 * size - _FIRST_CASES:,.0f}", peak])
    return [
        f"An SIR epidemic of {_PEOPLE:,} people at R0 = 2, to its end. Every side has one core.",
        table(["", "by", "mean final size", "ns", "over jaxepi's"], rows),
        "## Memory",
        table(["people", "events a path", "peak MB of the process"], memory),
    ], None
