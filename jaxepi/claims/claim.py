"""A claim, and the file that holds claims. docs/reference/claims.md gives the format."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from jaxepi import catalog
from jaxepi.claims.language import EXPONENTS, Vocabulary, is_condition
from jaxepi.errors import InputError, choose, finite, located, whole
from jaxepi.files.model_file import read_model
from jaxepi.files.text import read_toml, table, typed
from jaxepi.model.age import Age
from jaxepi.model.expressions import Node
from jaxepi.model.formulas import tree_of
from jaxepi.model.model import Model, equations_of, settable

Range = tuple[float, float]

SAMPLES = 8192
"""With this many points, a violation that fills a thousandth of the box is missed less than once in 400 searches."""
_SAMPLES_WITH_AGE = 64
"""Each point of a model with an age axis costs far more."""
_MOST_SAMPLES = 10**7
_TABLES = ["ranges", "variables", "set", "definitions"]
_WORDS = ["source", "statement", "reading", "then", "skip"]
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
        words: The source, statement, reading, assume, then, definitions and skip, as written.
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

    @property
    def is_sampled(self) -> bool:
        """Whether the conclusion holds a number that is estimated from random paths."""
        names = {node.text for node in self.vocabulary.quantities(self.then)} if self.then else set()
        return equations_of(self.model).random and bool(names & {*EXPONENTS, "average"})

    @property
    def trees(self) -> list[Node]:
        """The assumptions, and the conclusion if it has one."""
        return [*self.assume, self.then] if self.then else list(self.assume)

    def asks_for(self, quantity: str) -> bool:
        """Whether an assumption or the conclusion holds a quantity of this name."""
        return any(node.text == quantity for tree in self.trees for node in tree.walk())

    def pinned(self, values: Mapping[str, float]) -> "Claim":
        """The claim with some of its ranges narrowed to one value, and with other values of the model changed."""

        def narrowed(ranges: dict[str, Range]) -> dict[str, Range]:
            return ranges | {name: (value, value) for name, value in values.items() if name in ranges}

        rest = {name: value for name, value in values.items() if name not in self.ranges | self.variables}
        changed = replace(self, model=self.model.set(**rest), fixed=self.fixed | rest)
        return replace(changed, ranges=narrowed(self.ranges), variables=narrowed(self.variables))


def read_claims(path: Path, origin: str) -> list[Claim]:
    """The claims of a file. A claim may replace the file's model and settings, and add to its tables."""

    @functools.cache
    def model_called(name: str) -> tuple[Model, str]:
        if ".py:" in name or name.endswith(".py"):
            raise InputError("a claim file cannot run code, so its model must be a catalog name or a TOML file")
        if name in catalog.MODELS or not (Path(name).suffix or (path.parent / name).is_file()):
            return catalog.build(choose("model", name, catalog.MODELS)), name
        with located(name):
            return read_model(path.parent / name), str(path.parent / name)

    with located(origin):
        content = table(read_toml(path), [*_INHERITED, "claims"], required=["claims"])
        if not typed(content, "claims", dict):
            raise InputError("the file holds no claims")
        claims = []
        for key, given in content["claims"].items():
            with located(f"claim {key!r}"):
                of_claim = _keys(key, given)
                name = typed(table({**content, **of_claim}, required=["model"]), "model", str)
                claims.append(_claim(key, origin, *model_called(name), of_claim, content))
        return claims


def _keys(key: str, given: Mapping[str, Any]) -> Mapping[str, Any]:
    """One claim's table, with its keys checked."""
    if table(given) and all(isinstance(part, dict) and "then" in part for part in given.values()):
        raise InputError(f'put an id with a dot in quotes, as [claims."{key}.{next(iter(given))}"]')
    return table(given, [*_INHERITED, *_WORDS, "assume"], required=[] if "skip" in given else ["then"])


def _tables(model: Model, of_claim: Mapping[str, Any], of_file: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The ranges, variables, fixed values and definitions. What a claim gives a name replaces what the file gave it."""
    known = {*model.parameters, *model.compartments}
    given = {name for kind in _TABLES for name in typed(of_claim, kind, dict, {})}
    tables = []
    for kind in _TABLES:
        of_model = kind in ("ranges", "set")
        inherited = {name: value for name, value in typed(of_file, kind, dict, {}).items() if name not in given}
        if "model" in of_claim:
            # A claim about another model inherits only what suits that model.
            inherited = {name: value for name, value in inherited.items() if (name in known) == of_model}
        tables.append(inherited | of_claim.get(kind, {}))
        if not of_model and (clashes := sorted(known & set(tables[-1]))):
            raise InputError(f"{clashes[0]} is a name of the model, and cannot be among the {kind}")
    return tables


def _claim(
    key: str, origin: str, model: Model, model_name: str, of_claim: Mapping[str, Any], of_file: Mapping[str, Any]
) -> Claim:
    ranges, variables, fixed, definitions = _tables(model, of_claim, of_file)
    with located("set"):
        model = model.set(**fixed)
    with located("ranges"):
        ranges = {settable(model, name): _range(name, ends) for name, ends in ranges.items()}
        for name, ends in ranges.items():
            # Setting each end refuses one that the model does not allow.
            for value in ends:
                model.set(**{name: value + 0 * model.values.get(name, 0)})
    trees = {}
    for name, text in definitions.items():
        with located(f"definition {name!r}"):
            trees[name] = tree_of(text)
    vocabulary = Vocabulary(equations_of(model).declared, tuple(variables), trees)
    words = {word: typed(of_claim, word, str, "") for word in _WORDS}
    words["assume"] = (
        [of_claim["assume"]] if isinstance(of_claim.get("assume"), str) else typed(of_claim, "assume", list, [])
    )
    assume = [part for text in words["assume"] for part in _conjuncts(_condition("assume", text, vocabulary))]
    then = None if "skip" in of_claim else _condition("then", words["then"], vocabulary)
    samples = _SAMPLES_WITH_AGE if isinstance(vocabulary.declared.axis, Age) else SAMPLES
    used = vocabulary.used_by(map(tree_of, [*words["assume"], words["then"]])) if then else []
    words["definitions"] = {name: str(definitions[name]) for name in used}
    return Claim(
        id=key,
        origin=origin,
        model=model,
        model_name=model_name,
        fixed=fixed,
        ranges=ranges,
        variables={name: _range(name, ends) for name, ends in variables.items()},
        vocabulary=vocabulary,
        assume=tuple(assume),
        then=then,
        noise=typed({**of_file, **of_claim}, "noise", bool, True),
        samples=whole("samples", {**of_file, **of_claim}.get("samples", samples), 1, _MOST_SAMPLES),
        words=words,
    )


def _range(name: str, ends: object) -> Range:
    numbers = [finite(f"each end of {name}", end) for end in ends] if isinstance(ends, list) else []
    if len(numbers) != 2 or numbers[0] > numbers[1]:
        raise InputError(f"the range of {name} must be [low, high], not {ends!r}")
    return numbers[0], numbers[1]


def _condition(role: str, text: str, vocabulary: Vocabulary) -> Node:
    with located(role):
        tree = vocabulary.expanded(tree_of(text))
        if not is_condition(tree):
            raise InputError(f"{text!r} is a number. Compare it with something, as in r0 < 1")
        return tree


def _conjuncts(tree: Node) -> list[Node]:
    """The parts of `a and b and …`."""
    if tree.kind == "operator" and tree.text == "and":
        return [piece for part in tree.parts for piece in _conjuncts(part)]
    return [tree]
