"""The base, the exponents and the verdict of a single model. Where a sweep would record an error, these raise it."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxepi.engine.values import Sets
from jaxepi.errors import ComputationError
from jaxepi.exponents.assessment import ALMOST_SURE, Assessment, assess
from jaxepi.exponents.base import Base, find_bases
from jaxepi.exponents.exponent import Exponent, widened
from jaxepi.exponents.fate import Survey
from jaxepi.exponents.quadrature import with_quadrature_error
from jaxepi.exponents.settings import Effort
from jaxepi.exponents.staying import from_the_start
from jaxepi.exponents.verdict import Verdict, verdict_on
from jaxepi.model.model import Model, coarser, equations_of, without_noise
from jaxepi.simulation.pace import start_of
from jaxepi.simulation.undefined import refuse_undefined_start
from jaxepi.theory.coupling import infected_variables
from jaxepi.theory.equilibria import DISEASE_FREE
from jaxepi.theory.local import Local, local_of

Groups = Mapping[str, Sequence[int]]
"""The variables of each group that gets exponents of its own."""


def base_of(model: Model, at: str) -> Base:
    """The solution that `at` asks for."""
    local = local_of(equations_of(model))
    sets = Sets.of(model.values)
    local.check_size()
    start_of(local, sets)
    (base,) = find_bases(local, sets, at)
    if isinstance(base, Base) and base.linears and np.isfinite(base.linears[0].drift).all():
        return base
    refuse_undefined_start(local, sets)
    raise base if isinstance(base, ComputationError) else ComputationError("the rates have no derivative at the base")


def assessed(local: Local, base: Base, groups: Groups, powers: Sequence[float], effort: Effort) -> Assessment:
    """The exponents of each group."""
    (found,) = assess(local, [base], groups, powers, effort)
    if isinstance(found, ComputationError):
        raise found
    return found


def with_discretisation_errors(model: Model, at: str, groups: Groups, found: Assessment) -> Assessment:
    """Widens each interval by the errors of an axis and of distributed delays."""
    (resolved,) = with_quadrature_error(model, Sets.of(model.values), at, groups, [found])
    assert not isinstance(resolved, ComputationError)
    return _with_axis_error(model, at, groups, resolved)


def _with_axis_error(model: Model, at: str, groups: Groups, found: Assessment) -> Assessment:
    """Widens each interval by how far the exponent without noise moves on an axis of half the resolution."""
    if (rough := coarser(model)) is None or not any(found.values()):
        return found

    def quiet(model: Model) -> Assessment:
        model = without_noise(model)
        return assessed(local_of(equations_of(model)), base_of(model, at), groups, (ALMOST_SURE,), Effort())

    fine = quiet(model) if equations_of(model).random else found
    coarse = quiet(rough)

    def with_error(group: str, power: float, exponent: Exponent) -> Exponent:
        one = fine[group]
        other = coarse[group]
        error = (power or 1) * abs(one[ALMOST_SURE].value - other[ALMOST_SURE].value) if one and other else np.inf
        return widened(exponent, "axis", error)

    return {
        group: by_power and {power: with_error(group, power, part) for power, part in by_power.items()}
        for group, by_power in found.items()
    }


def verdict_of(local: Local, base: Base, found: Assessment, survey: Survey | None, effort: Effort) -> Verdict:
    """The verdict rests on the disease-free state, wherever the exponents were measured."""
    if base.kind != DISEASE_FREE:
        (healthy,) = find_bases(local, base.sets, DISEASE_FREE)
        if isinstance(healthy, ComputationError):
            raise healthy
        quick = Effort(effort.seed, devices=effort.devices).for_verdicts(effort.budget)
        groups = {"infected": sorted(infected_variables(local))}
        base, found = healthy, assessed(local, healthy, groups, (ALMOST_SURE,), quick)
    growth = (found["infected"] or {}).get(ALMOST_SURE)
    return verdict_on(local, base, growth, survey, lambda: from_the_start(local, base, effort))
