"""What a regime, a random pulse, an Ornstein-Uhlenbeck rate and a distributed delay add to the time of a step."""

import time
from dataclasses import replace
from typing import Any

import jax.numpy as jnp

import jaxepi as je
from benchmarks.timing import Report, table

_PATHS = 2**14
_STEPS = 2000
_DT = 0.01
_ROUNDS = 7
"""The models take turns, and each keeps its best time, so that a slow spell of the machine favours none."""


def _sir(contact: Any = lambda x, p: 0.6 * x.I, **more: Any) -> je.Model:
    return je.Model(
        compartments={"S": 0.7, "I": 0.2, "R": 0.1},
        infected=["I"],
        flows={
            "birth": je.Flow(None, "S", lambda x, p: 0.2),
            "infection": je.Flow("S", "I", lambda x, p: x.S * contact(x, p), lambda x, p: 0.2 * x.S * x.I),
            "recovery": je.Flow("I", "R", lambda x, p: 0.1 * x.I),
            **{f"death_{name}": je.Flow(name, None, lambda x, p, name=name: 0.2 * x[name]) for name in "SIR"},
        },
        **more,
    )


def _table(times: int) -> je.Model:
    delay = je.Delay("table", times=[4 * (1 + own) / times for own in range(times)], weights=[1] * times)
    return _sir(lambda x, p: 0.6 * x.ago("wait").I, delays={"wait": delay})


def models() -> dict[str, je.Model]:
    """An SIR model with white noise, alone and with each of the others."""
    cull = je.Pulse("I", None, lambda x, p: 0.2 * x.I, rate=1)
    sized = replace(cull, amount=lambda x, p: x.size * x.I, size="uniform(-0.1, 0.4)", compensated=True)
    regime = {"regime": je.Markov([[0, 1], [2, 0]])}
    gamma = {"wait": je.Delay("gamma", mean=2, shape=2.5)}
    return {
        "white noise alone": _sir(),
        "a regime": _sir(lambda x, p: jnp.where(x.regime == 0, 0.6, 0.3) * x.I, environment=regime),
        "a random pulse": _sir(pulses={"cull": cull}),
        "a compensated pulse of uniform size": _sir(pulses={"cull": sized}),
        "a compensated pulse of normal size": _sir(pulses={"cull": replace(sized, size="normal(0, 0.1)")}),
        "an Ornstein-Uhlenbeck rate": _sir(lambda x, p: (0.6 + x.x) * x.I, environment={"x": je.OU(0, 1, 0.1)}),
        "a gamma delay": _sir(lambda x, p: 0.6 * x.ago("wait").I, delays=gamma),
        "a table of 8 delays": _table(8),
        "a table of 32 delays": _table(32),
    }


def run() -> Report:
    schemes = "euler", "positive_weak2"
    each = models()
    best: dict[tuple[str, str], float] = {}
    for _ in range(_ROUNDS):
        for key in ((name, scheme) for scheme in schemes for name in each):
            start = time.perf_counter()
            je.simulate(each[key[0]], times=[_STEPS * _DT], dt=_DT, paths=_PATHS, scheme=key[1])
            nanoseconds = (time.perf_counter() - start) * 1e9 / (_PATHS * _STEPS)
            best[key] = min(best.get(key, nanoseconds), nanoseconds)
    plain = next(iter(each))
    rows = [
        [name, *(own for scheme in schemes for own in (best[name, scheme], best[name, scheme] / best[plain, scheme]))]
        for name in each
    ]
    about = f"One step of one path of an SIR model through `simulate`, over {_PATHS:,} paths of {_STEPS:,} steps."
    return [about, table(["with", *(own for scheme in schemes for own in (f"{scheme}, ns", "ratio"))], rows)], None
