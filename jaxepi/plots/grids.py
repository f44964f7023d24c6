"""How the sets of a sweep are cut into panels: two parameters span a panel, and the others pick it."""

from typing import TYPE_CHECKING

import numpy as np

from jaxepi.plots.figure import literal, scale_for, set_title

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

ROWS = "set"
"""The dimension of sets that are the rows of a table, which have no order."""


def varying(data: "Dataset", like: str) -> tuple["Dataset", list[str]]:
    """The data in rising order, and those dimensions of the variable `like` that have more than one value."""
    dimensions = list(map(str, data[like].dims))
    varied = [name for name in dimensions if data.sizes[name] > 1] or dimensions[:1]
    data = data.squeeze([name for name in dimensions if name not in varied])
    return (data if varied == [ROWS] else data.sortby(varied)), varied


def slices(data: "Dataset", varied: list[str], most: int) -> list["Dataset"]:
    """Evenly spread choices of the third and later parameters."""
    choices = list(np.ndindex(*(data.sizes[name] for name in varied[2:])))
    picked = np.unique(np.linspace(0, len(choices) - 1, most).astype(int))
    return [data.isel(dict(zip(varied[2:], choices[index], strict=True))) for index in picked]


def label_parameters(axes: "Axes", data: "Dataset", varied: list[str]) -> None:
    """Names the one or two that span the panel, and gives the values of the others as its title."""
    x = data[varied[0]].values
    # The axis keeps its range where there is nothing to draw over it, as with R0 in a model that has none.
    axes.update_datalim(np.column_stack([x, x]), updatey=False)
    axes.set(xlabel=literal(varied[0]), xscale=scale_for(x))
    axes.autoscale_view()
    if len(varied) > 1:
        axes.set(ylabel=literal(varied[1]), yscale=scale_for(data[varied[1]].values))
    set_title(axes, ", ".join(f"{name} = {float(data[name]):g}" for name in varied[2:]))


def cell_edges(data: "Dataset", varied: list[str]) -> list[np.ndarray]:
    """For each of the two that span a map, the edges of cells that have its values for centres on its own scale."""

    def around(centres: np.ndarray) -> np.ndarray:
        padded = np.pad(centres, 1, "reflect", reflect_type="odd")
        return (padded[1:] + padded[:-1]) / 2

    axes = (data[name].values for name in varied[:2])
    return [np.exp(around(np.log(values))) if scale_for(values) == "log" else around(values) for values in axes]
