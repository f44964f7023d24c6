"""The hot programs, as users' calls reach them, and what a step of each would cost on a card."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import pandas as pd

import jaxepi as je
from benchmarks.census.capture import Call, captured_calls
from benchmarks.census.cards import Card
from benchmarks.census.hlo import Cost

PATHS = 2**18
STEPS = 1000
DT = 0.01
_MODEL = "siqs_saturated"
_GRADIENT_PATHS = 2**14
_INDIVIDUAL_PATHS = 2**14


def _simulate(**options: Any) -> Any:
    return je.simulate(_MODEL, until=STEPS * DT, dt=DT, paths=PATHS, devices=1, **options)


def _of_the_catalog(name: str) -> Callable[[], Any]:
    return lambda: je.simulate(name, until=STEPS * DT, dt=DT, paths=PATHS, devices=1)


def _individuals(**options: Any) -> Callable[[], Any]:
    town = je.load("sir").set(S=9990, I=10)
    return lambda: je.simulate(
        town, individuals=True, times=[STEPS * DT], paths=_INDIVIDUAL_PATHS, devices=1, **options
    )


def _sweep() -> Any:
    grid = {"beta": np.linspace(0, 0.08, 16), "noise": np.linspace(0.01, 0.1, 16)}
    return je.sweep(_MODEL, grid, fast=True, devices=1)


def _filter() -> Any:
    times = np.arange(1, 33)
    data = pd.DataFrame({"t": times, "I": 2 * np.exp(-0.05 * times)})
    return je.fit(_MODEL, data, free="beta,noise", starts=1, dt=0.1, devices=1)


COMMANDS: dict[str, Callable[[], Any]] = {
    "simulate, euler": _simulate,
    "simulate, euler, float32": lambda: _simulate(float32=True),
    "simulate, weak2": lambda: _simulate(scheme="weak2"),
    "simulate, with a regime": _of_the_catalog("sis_regimes"),
    "simulate, with a random pulse": _of_the_catalog("sir_jumps"),
    "individuals, exact": _individuals(scheme="exact"),
    "individuals, leap": _individuals(scheme="leap", dt=DT),
    "stability, with a regime": lambda: je.stability("sis_regimes", devices=1),
    "stability": lambda: je.stability(_MODEL, devices=1),
    "sweep": _sweep,
    "check": lambda: je.check(_MODEL, only="2.19", devices=1),
    "particle filter, with its gradient": _filter,
}


def gradient() -> tuple[Callable[..., Any], Any]:
    """The gradient of a mean in every parameter, by reverse mode, and its argument."""
    run = je.pure.paths(_MODEL, [STEPS * DT], dt=DT, paths=_GRADIENT_PATHS)
    return jax.grad(lambda values: run(values)["I"].mean()), dict(je.load(_MODEL).parameters)


def diffrax_under_vmap() -> tuple[Callable[..., Any], Any]:
    """The peer of the first command, without its delay and its summaries, and its argument."""
    from benchmarks.jax_peers import diffrax_path

    return jax.vmap(diffrax_path(je.load(_MODEL), STEPS, DT)), jax.random.split(jax.random.PRNGKey(0), PATHS)


FUNCTIONS = {"gradient of pure.paths": gradient, "diffrax under vmap": diffrax_under_vmap}


def first_call(job: str) -> Call:
    """The first program that a job sends to the accelerator."""
    if job in FUNCTIONS:
        with mock.patch.dict(os.environ, JAXEPI_LAYOUT="accelerator"):
            function, argument = FUNCTIONS[job]()
        return Call(lambda _: jax.jit(function), (argument,), steps=STEPS, legs=STEPS)
    with captured_calls(first_only=True) as calls:
        COMMANDS[job]()
    return next(call for call in calls if call.legs)


class Census(NamedTuple):
    """One call on one card.

    Attributes:
        step: The cost of the whole call, over its steps, or with exact events over those.
        waits_innermost: Whether the host waits in any innermost loop.
        memory: The bytes that it holds at its peak.
        compiling: The seconds that XLA took.
    """

    step: Cost
    waits_innermost: bool
    memory: int
    compiling: float


def census(call: Call, card: Card) -> Census:
    """Compiles a call for a card, and counts."""
    compiled = call.compile_for(card)
    innermost = [loop for loop in compiled.program.loops() if loop.innermost]
    waits = any(loop.turns is None or loop.own.waits for loop in innermost)
    # Each entry into the loop over events adds a wait for each of its turns, which tells how many entries there are.
    entries = compiled.program.cost(call.legs, inner_turns=1).waits - compiled.program.cost(call.legs).waits
    whole = compiled.program.cost(call.legs, inner_turns=call.rounds / max(entries, 1))
    step = Cost().plus(whole, 1 / (call.events or call.steps))
    return Census(step, waits, compiled.memory, compiled.seconds)
