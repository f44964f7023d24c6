"""Why a claim is undecided, and what to change."""

import numpy as np

from jaxepi.claims.bounds import Bounds
from jaxepi.claims.box import Box
from jaxepi.claims.claim import Claim
from jaxepi.claims.evaluation import Evaluation
from jaxepi.claims.language import ALONG_PATHS
from jaxepi.claims.staying import why_unknown
from jaxepi.errors import InputError
from jaxepi.exponents.invasion import invaded_by
from jaxepi.model.averaging import entangled
from jaxepi.model.expressions import COMPARISONS, Node
from jaxepi.model.model import equations_of
from jaxepi.theory.branching import obstacle
from jaxepi.theory.local import local_of

_MARGIN = "Keep further from the threshold, as with r0 > 1.1 in place of r0 > 1."
_NO_REST = f"the paths had come neither to rest nor to a lasting cycle. {_MARGIN} Or judge `average` or `growth_rate`."
_NO_EXTREME = "it was still moving when the run ended, or paths with noise bound it on one side only. Limit the time."
_NO_STATE = "there is no such equilibrium, or the rates have seasons. Assume count(endemic) > 0, or use `average`."
_NO_EXPONENT = (
    "there is no such base, no linearisation there, or it has a bound on one side only. `stability` says which."
)
_NO_GROWTH = "there is no disease-free state that the start leads to, or no linearisation there. `analyze` says which."
_WHY_UNKNOWN = {
    **dict.fromkeys(("converges", "limsup", "liminf"), _NO_REST),
    **dict.fromkeys(("lowest", "highest"), _NO_EXTREME),
    **dict.fromkeys(("endemic", "root", "frequency"), _NO_STATE),
    **dict.fromkeys(("almost_sure", "mean_square", "invasion"), _NO_EXPONENT),
    "moment": f"its power is not above zero, or {_NO_EXPONENT}",
    **dict.fromkeys(("r0", "growth_rate", "floquet", "disease_free", "orbit"), _NO_GROWTH),
    "outbreak": "the first cases are no branching process there. `analyze` says why.",
    "count": f"two equilibria are about to meet, or the rates have seasons. {_MARGIN}",
}
_OF_THE_AVERAGED_MODEL = ("r0", "growth_rate", "floquet", "root", "frequency", "count", "endemic")
_OTHERWISE = "it does not exist there. Narrow the ranges, or add an assumption."


def refusal(claim: Claim) -> str | None:
    """Why no search could decide a claim, whatever the point, or None if one might."""
    return next(filter(None, (_hopeless(claim, tree) for tree in claim.trees)), None)


def _hopeless(claim: Claim, node: Node) -> str | None:
    """Why an expression can never be known. One known side may be enough for `and`, `or` and `where`."""
    found = [_hopeless(claim, part) for part in node.parts]
    if node.text in ("and", "or", "where") and not all(found):
        return None
    itself = _cannot_be_known(claim, node) if claim.vocabulary.is_quantity(node) else None
    return itself or next(filter(None, found), None)


def _cannot_be_known(claim: Claim, node: Node) -> str | None:
    name = node.text
    equations = equations_of(claim.model)
    declared = equations.declared
    noisy = claim.noise and equations.random
    if name in ("limsup", "liminf") and noisy:
        return (
            f"With noise, {name} is reached only on rare excursions, which no run can bound. Use average(...) for the "
            "long run, persists(...) for persistence, almost_sure(...) for extinction, or set noise = false."
        )
    if name == "persists" and noisy and any(boundary.attainable for boundary in equations.boundaries):
        return (
            "The noise can take a compartment to zero, so the disease may die out after a time that no run reaches. "
            "Use average(...) for its level until then."
        )
    for definition in {part.text for part in node.walk()} & set(declared.definitions) if name in ALONG_PATHS else ():
        reads = equations.beyond_the_state(declared.definitions[definition])
        if (reads.environment and noisy) or (reads.past and (noisy or name in ("lowest", "highest"))):
            return (
                f"{definition} reads {'the past' if reads.past else 'an environment'}, and only the compartments are "
                "known along the paths. Write the claim in those."
            )
    averaged = name in _OF_THE_AVERAGED_MODEL or (not claim.noise and name in (*ALONG_PATHS, "converges", "persists"))
    if averaged and (doubt := entangled(claim.model)):
        return doubt
    if name == "invasion":
        try:
            invaded_by(claim.model, claim.vocabulary.subject(node)[2])
        except InputError as error:
            return f"{error}. Name the infected compartments of a strain."
    if name == "outbreak" and (
        why := obstacle(local_of(equations)) or ("it differs by group" * bool(declared.axis.shape))
    ):
        return f"The model has no one chance of an outbreak: {why}. Judge `r0` or `almost_sure`."
    if name == "r0" and not declared.infected:
        return "The model names no infected compartments, so it has no r0. Add `infected` to it."
    if name in ("floquet", "orbit") and not (equations.structure.timed or declared.pulses or declared.period):
        return f"The model has no seasons or pulses, so it has no {name}. Use growth_rate or disease_free(...)."
    return None


def reason_at(box: Box, row: np.ndarray) -> str:
    """Why the claim could not be decided at one point."""
    claim = box.claim
    evaluate = Evaluation(box.points(row[None]))
    place = ", ".join(f"{name} = {value:.4g}" for name, value in zip(box.names, row, strict=True))
    opening = f"At {place}, " if place else "Here "

    def is_open(found: Bounds) -> bool:
        if found.margin is not None:
            return not (found.low[0, 0] == 1 or found.high[1, 0] == 0)
        return not np.isfinite(found.high[1, 0] - found.low[1, 0])

    trees = [*box.costly, *([claim.then] if claim.then else [])]
    tree = next((tree for tree in trees if is_open(evaluate(tree))), trees[-1])
    while tree.text in ("and", "or", "not") and (parts := [part for part in tree.parts if is_open(evaluate(part))]):
        tree = parts[0]
    for node in claim.vocabulary.quantities(tree):
        if is_open(evaluate(node)):
            stays = node.text in ("average", "persists")
            why = why_unknown(evaluate.long_runs[0]) if stays else _WHY_UNKNOWN.get(node.text, _OTHERWISE)
            return f"{opening}{claim.vocabulary.short(node)} is unknown: {why}"
    sides = [evaluate(side) for side in tree.parts] if tree.text in COMPARISONS else []
    if not sides or any(map(is_open, sides)):
        return f"{opening}{claim.vocabulary.short(tree)} has no value: {_OTHERWISE}"
    shown = " and ".join(f"[{side.low[1, 0]:.6g}, {side.high[1, 0]:.6g}]" for side in sides)
    if sides[0].high[1, 0] < sides[1].low[1, 0] or sides[1].high[1, 0] < sides[0].low[1, 0]:
        return (
            f"{opening}the sides of {claim.vocabulary.short(tree)} lay in {shown}, but a closer look did not confirm "
            f"that. {_MARGIN}"
        )
    return (
        f"{opening}the sides of {claim.vocabulary.short(tree)} lie in {shown}, which overlap. "
        "If they can be equal, use <= or >=. Otherwise leave a margin between them that is wider than these bounds."
    )
