"""Prior distributions, written as text such as "normal(2, 1)"."""

import re
from collections.abc import Callable, Mapping

import jax.numpy as jnp
from jax import Array

from jaxepi.errors import InputError, choose, located
from jaxepi.fitting.entries import for_each_entry
from jaxepi.model import arithmetic
from jaxepi.model.formulas import tree_of

Prior = Callable[[Array], Array]

_FAMILIES: dict[str, tuple[str, Callable[..., Array]]] = {
    "normal": ("mean, sd", lambda x, mean, sd: -0.5 * ((x - mean) / sd) ** 2),
    "lognormal": ("mean of the log, its sd", lambda x, mean, sd: -0.5 * ((jnp.log(x) - mean) / sd) ** 2 - jnp.log(x)),
    "exponential": ("rate", lambda x, rate: jnp.where(x < 0, -jnp.inf, -rate * x)),
    "gamma": ("shape, rate", lambda x, shape, rate: (shape - 1) * jnp.log(x) - rate * x),
    "uniform": ("low, high", lambda x, low, high: jnp.where((low <= x) & (x <= high), 0.0, -jnp.inf)),
}


def read_priors(given: Mapping[str, str | Prior], names: tuple[str, ...]) -> dict[str, Prior]:
    """Each unknown's log-density, up to a constant. A key such as "1/dispersion" puts the prior on the reciprocal."""
    densities = {}
    for key, prior in given.items():
        with located(f"the prior of {key}"):
            reciprocal = re.fullmatch(r"\s*1\s*/(.*)", key)
            name = reciprocal[1] if reciprocal else key
            for_each_entry({name: prior}, names)
            density = prior if callable(prior) else _parsed(prior)
            densities[name] = _of_reciprocal(density) if reciprocal else density
    priors = for_each_entry(densities, names)
    if missing := [name for name in names if name not in priors]:
        raise InputError(
            f"a posterior needs a prior for {', '.join(missing)} too, as in --prior '{missing[0]}=lognormal(0, 2)'"
        )
    return priors


def _of_reciprocal(density: Prior) -> Prior:
    """The log-density of x where 1 / x has the given one. The second term is the Jacobian."""
    return lambda x: density(1 / x) - 2 * jnp.log(jnp.abs(x))


def _parsed(text: str) -> Prior:
    tree = tree_of(text)
    arguments, density = _FAMILIES[choose("distribution", tree.text, _FAMILIES)]
    if len(tree.parts) != arguments.count(",") + 1:
        raise InputError(f"write it as {tree.text}({arguments})")
    for part in tree.parts:
        arithmetic.check(part, ())
    numbers = [arithmetic.evaluate(part, lambda _: None) for part in tree.parts]
    must_be_positive = {"uniform": [numbers[-1] - numbers[0]], "normal": numbers[1:], "lognormal": numbers[1:]}
    if not all(number > 0 for number in must_be_positive.get(tree.text, numbers)):
        raise InputError(f"{text} is no distribution. Its arguments are ({arguments})")
    return lambda x: density(x, *numbers)
