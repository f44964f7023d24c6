"""Picks the series that a fit observes from a table, which may have a row for each time and group."""

from collections.abc import Mapping
from typing import NamedTuple

from jaxepi.errors import InputError, choose
from jaxepi.files.table import Table, counts_of, period_note
from jaxepi.fitting.entries import name_and_label
from jaxepi.model.formulas import tree_of
from jaxepi.model.model import Model, equations_of
from jaxepi.model.series import Series


class _Stratum(NamedTuple):
    """One series: the table's column, the rows that it has, and the expression that it observes."""

    column: str
    where: dict[str, str]
    expression: str


def observed_series(
    model: Model, table: Table, observe: Mapping[str, str], by: str | None
) -> tuple[dict[str, tuple[str, Series]], list[str], list[str]]:
    """The expression and the series for each name, and notes and warnings on the time that counts cover."""
    strata: dict[str, _Stratum] = {}
    for column, expression in observe.items():
        strata |= (
            {column: _Stratum(column, {}, expression)} if by is None else _strata(model, table, column, expression, by)
        )
    series = {}
    warnings = []
    for name, (column, where, expression) in strata.items():
        is_count = _counts_new_cases(expression)
        found, warning = counts_of(table, column, where) if is_count else (table.series(column, where), None)
        series[name] = expression, found
        warnings.append(warning)
    has_counts = any(_counts_new_cases(stratum.expression) for stratum in strata.values())
    return series, list(filter(None, [period_note(table)] * has_counts)), list(filter(None, warnings))


def _counts_new_cases(expression: str) -> bool:
    return any(node.kind == "call" and node.text == "new" for node in tree_of(expression).walk())


def _strata(model: Model, table: Table, key: str, expression: str, by: str) -> dict[str, _Stratum]:
    """For `COLUMN[LABEL]`, the rows with that label. For a plain column, a series for each label, as its group."""
    labels = table.labels(by)
    column, label = (key, None) if key in table.columns else name_and_label(key)
    if label is not None:
        return {f"{column}[{label}]": _Stratum(column, {by: choose(f"label of {by!r}", label, labels)}, expression)}
    groups = [str(name) for name in equations_of(model).declared.axis.labels.get("group", ())]
    if strangers := [label for label in labels if label not in groups]:
        known = f"The model's groups are {', '.join(groups)}" if groups else "The model has no groups"
        example = f"({expression})[{', '.join(groups[:2])}]" if groups else expression
        raise InputError(
            f"the column {by!r} has the label {strangers[0]!r}, which is no group of the model. {known}. Say what each "
            f"label that you want observes, as in --observe '{column}[{strangers[0]}]={example}'"
        )
    return {
        f"{column}[{group}]": _Stratum(column, {by: group}, f"({expression})[{_quoted(group)}]")
        for group in groups
        if group in labels
    }


def _quoted(label: str) -> str:
    return f"'{label}'" if '"' in label else f'"{label}"'
