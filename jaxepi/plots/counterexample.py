"""A picture of a counterexample."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxepi.claims.counterexample import Picture
from jaxepi.plots.figure import line_style, literal, panels, zero_line


def draw_counterexamples(pictures: Mapping[str, Picture | None]) -> Any:
    """One panel for each, titled by its key."""
    shown = {name: picture for name, picture in pictures.items() if picture is not None}
    figure, axes = panels(max(1, len(shown)), "" if shown else "There is no counterexample to show.", (6.4, 2.8))
    for one, (name, picture) in zip(axes, shown.items(), strict=False):
        for index, (label, curves) in enumerate(picture.curves.items()):
            lines = one.plot(picture.x, curves, linewidth=1.5 / np.sqrt(curves.shape[1]), **line_style(index))
            lines[0].set_label(literal(label if len(label) < 36 else f"{label[:33]}..."))
        if picture.mark is None:
            zero_line(one)
        else:
            one.axvline(picture.mark, color="0.3", linewidth=0.8, linestyle=":", label="the counterexample")
        one.set(xlabel=literal(picture.label), ylabel="value", title=literal(name))
        one.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return figure
