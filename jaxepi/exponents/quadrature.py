"""The error that the rule of a distributed delay leaves in an exponent."""

import math
from collections.abc import Mapping, Sequence

from jaxepi.engine.values import Sets
from jaxepi.errors import ComputationError
from jaxepi.exponents.assessment import ALMOST_SURE, MEAN_SQUARE, Assessment, assess
from jaxepi.exponents.base import find_bases
from jaxepi.exponents.exponent import Exponent, widened
from jaxepi.exponents.settings import Effort
from jaxepi.model.model import Model, equations_of, finer, without_noise
from jaxepi.theory.local import local_of

_CHANGES = 2
"""The error is at most this many times the change to twice the nodes, even if it falls only like 1 / nodes."""
_BUDGET = 2e6
"""In steps of single paths. It is small, since only the exact mean squares of that assessment are read."""

Found = Assessment | ComputationError


def with_quadrature_error(
    model: Model, sets: Sets, at: str, groups: Mapping[str, Sequence[int]], found: Sequence[Found]
) -> Sequence[Found]:
    """Widens each interval by how far twice the nodes move the exponent without noise, and any exact mean square."""
    if (better := finer(model)) is None:
        return found

    def assessed(model: Model, power: float, effort: Effort) -> list[Found]:
        local = local_of(equations_of(model))
        return assess(local, find_bases(local, sets, at), groups, (power,), effort)

    def exponent(of_set: Found, group: str, power: float) -> Exponent | None:
        return None if isinstance(of_set, ComputationError) else (of_set[group] or {}).get(power)

    random = equations_of(model).random
    quiet = assessed(without_noise(model), ALMOST_SURE, Effort()) if random else found
    quiet_finer = assessed(without_noise(better), ALMOST_SURE, Effort())
    squares = (exponent(of_set, group, MEAN_SQUARE) for of_set in found for group in groups)
    has_exact = random and any(square and square.exact is not None for square in squares)
    noisy_finer = assessed(better, MEAN_SQUARE, Effort().for_verdicts(_BUDGET)) if has_exact else found

    def change(row: int, group: str) -> float:
        """For each unit of the moment's power."""
        one, other = (exponent(rows[row], group, ALMOST_SURE) for rows in (quiet, quiet_finer))
        if one is None or other is None:
            return math.inf
        square, finer_square = (exponent(rows[row], group, MEAN_SQUARE) for rows in (found, noisy_finer))
        exact = [part.exact for part in (square, finer_square) if part and part.exact is not None]
        return max(abs(one.value - other.value), (max(exact) - min(exact)) / MEAN_SQUARE if exact else 0)

    def with_errors(row: int, of_set: Assessment) -> Assessment:
        return {
            group: each
            and {p: widened(part, "quadrature", _CHANGES * (p or 1) * change(row, group)) for p, part in each.items()}
            for group, each in of_set.items()
        }

    return [
        of_set if isinstance(of_set, ComputationError) else with_errors(row, of_set) for row, of_set in enumerate(found)
    ]
