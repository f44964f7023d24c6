"""Where the averaged model is not the mean of the random one.

The average takes an environment to have always been what it is. That gives the mean of a rate which is a sum of terms,
each of which reads the environments at one time. Any other rate depends on how they are correlated over time.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.engine.drivers.environment import key_of
from jaxepi.engine.drivers.regime import Regime
from jaxepi.engine.seeds import generator
from jaxepi.engine.system import Recall
from jaxepi.model.declaration import place
from jaxepi.model.model import Model, equations_of

_TRIALS = 64
_ROUNDING = 1e-9
"""Two sums of the same terms in another order differ by less than this share."""
_STATES = 0.5, 1.5
_TIME = 0.7
"""The rates are tried at a state between these ends and at this time, at which nothing special is likely to happen."""


def entangled(model: Model) -> str | None:
    """A sentence on the first rate that joins an environment's values at different times, or None.

    A sum of such terms is unchanged when two courses of the environments swap their values at some of the times.
    """
    equations = equations_of(model)
    recalls = equations.delayed.recalls
    if not recalls:
        return None
    rng = generator(0)
    readings = [*(Recall(-1, name, key_of(name)) for name in equations.chances.environments), *recalls]
    swapped = {lag: rng.random(_TRIALS) < 0.5 for lag, _, _ in readings}
    courses = {}
    for lag, name, reading in readings:
        environment = equations.chances.environments[name]
        drawn = np.asarray(environment.nodes(model.values, _TRIALS)[0])
        one, other = rng.choice(
            drawn if isinstance(environment, Regime) else drawn[_TRIALS // 3 : -_TRIALS // 3], (2, _TRIALS)
        )
        courses[reading] = np.concatenate([one, other, *np.where(swapped[lag], [other, one], [one, other])])
    y = tuple(jnp.asarray(rng.uniform(*_STATES, equations.declared.axis.shape)) for _ in model.compartments)
    keys = [key for key in equations.declared.functions if key[0] == "rate"]

    def rates(course: dict[str, Array]) -> list[Array]:
        return [equations.delayed.call(key, jnp.asarray(_TIME), y, None, model.values | course)[0] for key in keys]

    for key, found in zip(keys, jax.jit(jax.vmap(rates))(courses), strict=True):
        first, second, *exchanged = np.split(np.asarray(found, float), 4)
        if (np.abs(first + second - sum(exchanged)) > _ROUNDING * (np.abs(first) + np.abs(second))).any():
            return (
                f"T{place(key)[1:]} joins the values of an environment at different times, and the averaged model "
                "takes them to be equal. So R0, the roots and paths without noise are not those of the mean rates."
            )
    return None
