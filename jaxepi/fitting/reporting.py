"""Reporting delays. `new(FLOW, DELAY)` counts what passed through a flow, each case as much later as the delay says."""

from collections.abc import Iterable

from jaxepi.errors import InputError, choose, located
from jaxepi.model.expressions import Node
from jaxepi.model.formulas import Scope, tree_of
from jaxepi.model.model import Model, equations_of, variant
from jaxepi.model.parts import Tally

_PASSED = ("new", "total")
_HIDDEN = "_reported_rate_"


def is_count(node: Node) -> bool:
    """Whether a node is a call of `new` or `total`."""
    return node.kind == "call" and node.text in _PASSED


def is_hidden(definition: str) -> bool:
    """Whether a definition is one that `with_reports` added."""
    return definition.startswith(_HIDDEN)


def flow_of(count: Node) -> str:
    """The name of the flow whose total such a call reads."""
    return ", ".join(map(str, count.parts))


def delayed_counts(expressions: Iterable[str]) -> list[Node]:
    """The calls of `new` and `total` that have a delay, one for each flow and delay."""
    found = (node for text in expressions for node in tree_of(text).walk() if is_count(node) and len(node.parts) > 1)
    return list({flow_of(node): node for node in found}.values())


def with_reports(model: Model, expressions: Iterable[str]) -> Model:
    """The model with one more flow for each delayed count. It moves nobody, and has the first flow's earlier rate."""
    declared = equations_of(model).declared
    flows = dict(declared.flows)
    definitions = dict(declared.definitions)
    for count in delayed_counts(expressions):
        with located(str(count)):
            if len(count.parts) > 2:
                raise InputError(f"write it as {count.text}(FLOW, DELAY)")
            flow = declared.flows[choose("flow", str(count.parts[0]), declared.flows)]
            if flow.newborn:
                raise InputError("a flow of newborns cannot be observed with a delay")
            rate = f"{_HIDDEN}{len(definitions)}"
            definitions[rate] = flow.rate
            earlier = Node("operator", "+", (Node("name", "t"), Node("operator", "neg", count.parts[1:])))
            scope = Scope([*declared.readable, rate], declared.parameters, declared.axis, delays=declared.delays)
            flows[flow_of(count)] = Tally(None, None, scope.rate(Node("call", rate, (earlier,))))
    if len(flows) == len(declared.flows):
        return model
    return variant(model, f"with the flows {list(flows)}", flows=flows, definitions=definitions)


def remarks(model: Model, expressions: Iterable[str], *, with_noise: bool, individuals: bool) -> list[str]:
    """Notes on what a delayed count leaves out. Refuses one for individuals, whose reports it would draw twice."""
    counts = delayed_counts(expressions)
    if counts and individuals:
        raise InputError(
            f"{counts[0]} cannot follow whole individuals. Give those who wait for their report a compartment"
        )
    flows = equations_of(model).declared.flows
    return [
        f"{count} delays the rate of the flow, without the white noise on that flow itself."
        for count in counts
        if with_noise and flows[str(count.parts[0])].noise is not None
    ]
