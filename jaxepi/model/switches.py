"""Gives the engine a model's functions of time, so that it can find where they switch."""

from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxepi.engine.arrays import State
from jaxepi.engine.drivers.driver import SIZE
from jaxepi.engine.drivers.environment import key_of
from jaxepi.engine.structure.timing import Timing
from jaxepi.engine.values import Values
from jaxepi.model.evaluation import Evaluation


def timing_of(evaluation: Evaluation) -> Timing | None:
    """How the functions read the time, and where they and the history switch."""
    declared = evaluation.declared
    timed = evaluation.structure.timed
    of_history = [found for found in evaluation.structure.history if found.marked and evaluation.delayed.reads]
    traits = [*(evaluation.structure.traits[key] for key in timed), *of_history]
    if not traits:
        return None

    def rates(t: Array, y: State, values: Values) -> list[Array]:
        # A random number differs from path to path, as the state does, and so stands for some of the state here.
        given = {**values, **dict.fromkeys([*map(key_of, declared.environment), SIZE], y[0].sum())}
        return [evaluation.delayed.call(key, t, y, None, given)[0] for key in timed]

    def past(t: Array, values: Values) -> list[Array]:
        p = declared.parameter_view(values)
        lags = [lag for delay in evaluation.delayed.delays for lag in delay.lags(values)]
        functions = [given for given in declared.history.values() if callable(given)]
        return [cast(Array, function(jnp.minimum(t - lag, 0), p)) for function in functions for lag in lags]

    return Timing(
        rates=rates,
        past=past if of_history else None,
        shapes=(declared.axis.shape,) * len(declared.names),
        parameters=declared.parameters,
        movers=tuple(sorted({name for found in traits for name in found.movers})),
        switched=any(found.switched for found in traits),
        marked=any(found.marked for found in traits),
    )
