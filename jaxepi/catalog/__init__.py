"""The models that ship with jaxepi. No other package knows any of them."""

import functools
from collections.abc import Callable
from pathlib import Path

from jaxepi import cache
from jaxepi.catalog import classics, long_run, noises, seiqs, siqr, siqr_age, siqs_growth, siqs_saturated, staged_siqrs
from jaxepi.model.model import Model, equations_of

MODELS: dict[str, Callable[[], Model]] = {
    build.__name__: build
    for build in (
        siqr.siqr_delay,
        siqr.siqr_noise,
        siqr_age.siqr_age,
        staged_siqrs.staged_siqrs,
        siqs_saturated.siqs_saturated,
        seiqs.seiqs_delay,
        seiqs.seiqs_pulse,
        siqs_growth.siqs_growth,
        siqs_growth.siqs_spatial,
        classics.sir,
        classics.seir,
        classics.sis,
        long_run.sir_noise,
        long_run.sir_endemic_noise,
        long_run.sir_pulse,
        long_run.two_strains,
        noises.sis_regimes,
        noises.sis_ou,
        noises.sir_jumps,
        noises.sir_latency,
    )
}
"""The function that builds each model. Its docstring describes the model."""

CLAIMS = {
    name: Path(__file__).parent / "claims" / f"{name}.toml"
    for name in ("siqr", "siqr_age", "staged_siqrs", "siqs_saturated", "seiqs", "siqs_growth")
}
"""The claim files of the five papers."""

CLASSICS = {
    name: Path(__file__).parent / "claims" / f"{name}.toml"
    for name in (
        "sis",
        "sir_noise",
        "sir_endemic_noise",
        "sir_pulse",
        "two_strains",
        "sis_regimes",
        "sis_ou",
        "sir_jumps",
        "sir_latency",
    )
}
"""Those of the field's classic results. Beside each true claim stands a false one, whose id ends in "-false"."""


@functools.cache
def build(name: str) -> Model:
    """A catalog model. It is built once, so that later calls reuse its compiled programs."""
    model = MODELS[name]()
    cache.identify(equations_of(model), "catalog", name)
    return model
