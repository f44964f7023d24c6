"""A claim, and the file that holds claims. docs/claims.md gives the format."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxepi import catalog
from jaxepi.claims.language import Vocabulary, is_condition
from jaxepi.errors import InputError, finite, located, whole
from jaxepi.files.models import load
from jaxepi.files.text import read_toml, table, typed
from jaxepi.model.expressions import Node
from jaxepi.model.formulas import tree_of
from jaxepi.model.model import Model, equations_of, settable

Range = tuple[float, float]

SAMPLES = 8192
"""With this many points, a violation that fills a thousandth of the box is missed less than once in 400 searches."""
_TABLES = ["ranges", "variables", "set", "definitions"]
_INHERITED = ["model", "noise", "samples", *_TABLES]


@dataclass(frozen=True, eq=False)
class Claim:
    """Where every assumption holds, the conclusion is said to hold.

    Attributes:
        id: Its key in the file.
        origin: What to give `check` to get it again.
        model: The model, with the claim's fixed values set.
        model_name: What to give the other commands to get that model.
        fixed: Those values.
        ranges: The parameters and initial values that the search may vary.
        variables: The other numbers that it may vary.
        vocabulary: Its names.
        assume: The assumptions, with definitions written out.
        then: The conclusion likewise, or None for a claim that is listed but cannot be computed.
        noise: Whether paths carry the model's noise.
        samples: How many points to try.
        words: The source, statement, reading, assume, then and skip, as written.
    """

    id: str
    origin: str
    model: Model
    model_name: str
    fixed: dict[str, float]
    ranges: dict[str, Range]
    variables: dict[str, Range]
    vocabulary: Vocabulary
    assume: tuple[Node, ...]
    then: Node | None
    noise: bool
    samples: int
    words: dict[str, Any]


def read_claims(path: Path, origin: str) -> list[Claim]:
    """The claims of a file. A claim may replace the file's model and settings, and add to its tables."""
    with located(origin):
        content = table(read_toml(path), [*_INHERITED, "claims"], required=["claims"])
        if not typed(content, "claims", dict):
            raise InputError("the file holds no claims")
        models: dict[str, Model] = {}
        claims = []
        for key, given in content["claims"].items():
            with located(f"claim {key!r}"):
                claims.append(_claim(key, given, content, path, origin, models))
        return claims


def _claim(key: str, given: Any, shared: Mapping[str, Any], path: Path, origin: str, models: dict[str, Model]) -> Claim:
    if isinstance(given, dict) and given and all(isinstance(part, dict) and "then" in part for part in given.values()):
        raise InputError(f'put an id with a dot in quotes, as [claims."{key}.{next(iter(given))}"]')
    own = table(
        given,
        [*_INHERITED, "source", "statement", "reading", "assume", "then", "skip"],
        [] if "skip" in table(given) else ["then"],
    )
    merged = table({**shared, **own}, required=["model"])
    name = typed(merged, "model", str)
    if ".py" in Path(name).suffix:
        raise InputError("a claim file cannot run code, so its model must be a catalog name or a TOML file")
    name = (
        name
        if name in catalog.MODELS or not (Path(name).suffix or (path.parent / name).is_file())
        else str(path.parent / name)
    )
    model = models[name] = models.get(name) or load(name)
    known = [*model.parameters, *model.compartments]

    def gathered(kind: str) -> dict[str, Any]:
        # A claim about another model inherits only the ranges and values that this model has.
        inherited = typed(shared, kind, dict, {})
        foreign = "model" in own and kind in ("ranges", "set")
        return {name: value for name, value in inherited.items() if name in known or not foreign} | typed(
            own, kind, dict, {}
        )

    ranges, variables, fixed, definitions = map(gathered, _TABLES)
    with located("set"):
        model = model.set(
            **(fixed := {name: value for name, value in fixed.items() if name not in own.get("ranges", ())})
        )
    with located("ranges"):
        ranges = {
            settable(model, name): _range(name, ends) for name, ends in ranges.items() if name not in own.get("set", ())
        }
        for name, ends in ranges.items():
            for value in ends:
                model.set(**{name: value + 0 * model.values.get(name, 0)})
    for clash in {*variables, *typed(own, "definitions", dict, {}), *([] if "model" in own else definitions)} & set(
        known
    ):
        raise InputError(f"{clash} is a name of the model, and cannot be a variable or a definition")
    trees = {}
    for defined, text in definitions.items():
        with located(f"definition {defined!r}"):
            trees |= {} if defined in known or defined in variables else {defined: tree_of(text)}
    vocabulary = Vocabulary(equations_of(model).declared, tuple(variables), trees)

    words = {word: typed(own, word, str, "") for word in ("source", "statement", "reading", "then", "skip")}
    words["assume"] = [own["assume"]] if isinstance(own.get("assume"), str) else typed(own, "assume", list, [])
    assume = [part for text in words["assume"] for part in _conjuncts(_condition("assume", text, vocabulary))]
    return Claim(
        *(
            key,
            origin,
            model,
            name,
            fixed,
            ranges,
            {name: _range(name, ends) for name, ends in variables.items()},
            vocabulary,
        ),
        *(tuple(assume), None if "skip" in own else _condition("then", words["then"], vocabulary)),
        *(typed(merged, "noise", bool, True), whole("samples", merged.get("samples", SAMPLES), 1, 10**7), words),
    )


def _range(name: str, ends: Any) -> Range:
    if np.shape(np.array(ends, object)) != (2,) or finite(f"each end of {name}", ends[0]) > finite(
        f"each end of {name}", ends[1]
    ):
        raise InputError(f"the range of {name} must be [low, high], not {ends!r}")
    return float(ends[0]), float(ends[1])


def _condition(role: str, text: Any, vocabulary: Vocabulary) -> Node:
    with located(role):
        tree = vocabulary.expanded(tree_of(text))
        if not is_condition(tree):
            raise InputError(f"{text!r} is a number. Compare it with something, as in r0 < 1")
        return tree


def _conjuncts(tree: Node) -> list[Node]:
    return (
        [piece for part in tree.parts for piece in _conjuncts(part)]
        if tree.kind == "operator" and tree.text == "and"
        else [tree]
    )
