"""The flow diagram of a model: a box for each compartment, and an arrow with its rate for each flow and pulse.

It is a layered drawing. Boxes stand in the even columns. An arrow runs level, in a lane of its own, through the columns
that it crosses, so that it passes through no box and no label lies on another.
"""

import contextlib
import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxepi.errors import InputError
from jaxepi.plots.figure import BLUE, RED, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_COMPARTMENTS = 60
_MOST_ARROWS = 300
_POINTS_AN_INCH = 72
_DOTS_AN_INCH = 150
_TINT = 0.12

# Lengths are in points.
_BOX = 36
_STUB = 22
"""The length of an arrow that comes from outside or leaves."""
_ARROWHEAD = 9
_COLUMN_GAP = 20
_GAP = 4
_MARGIN = 30
_WIDEST_LABEL = 200
_LEAST_WIDTH = 330
_LABEL_SIZE = 11
_NAME_SIZE = 15


class Caption(NamedTuple):
    """Some LaTeX, and the plain words that stand for it where it is missing, too long, or beyond matplotlib."""

    latex: str | None
    plain: str


class Arrow(NamedTuple):
    """A flow or a pulse. An end that is None lies outside."""

    source: str | None
    target: str | None
    caption: Caption
    is_pulse: bool
    infects: bool


class _Text(NamedTuple):
    text: str
    width: float
    height: float


class _Slot(NamedTuple):
    """The part of a column that a box or a lane takes up, `above` and `below` its own height `y`."""

    column: int
    y: float
    above: float
    below: float
    width: float


def draw_flows(
    title: str, compartments: Mapping[str, Caption], infected: Collection[str], arrows: Sequence[Arrow]
) -> "Figure":
    """The compartments stand from left to right in the order in which they were declared, as far as the flows allow."""
    from matplotlib.figure import Figure

    if len(compartments) > _MOST_COMPARTMENTS or len(arrows) > _MOST_ARROWS:
        raise InputError(
            f"a flow diagram holds up to {_MOST_COMPARTMENTS} compartments and {_MOST_ARROWS} flows, and the model has "
            f"{len(compartments):,} and {len(arrows):,}"
        )
    diagram = _Diagram(compartments, arrows)
    top = max(slot.y + slot.above for slot in diagram.slots) + _MARGIN
    bottom = min(slot.y - slot.below for slot in diagram.slots) - _MARGIN
    width = max(diagram.width + _MARGIN, _LEAST_WIDTH)
    figure = Figure((width / _POINTS_AN_INCH, (top - bottom) / _POINTS_AN_INCH), dpi=_DOTS_AN_INCH)
    left = (diagram.width - width) / 2
    axes = figure.add_axes((0, 0, 1, 1), xlim=(left, left + width), ylim=(bottom, top))
    axes.set_axis_off()
    axes.text(diagram.width / 2, top - _GAP, literal(title), ha="center", va="top", size="large")
    key = ["Orange: the infected, and new infections."] * bool(infected)
    key += ["Dashed: pulses."] * any(arrow.is_pulse for arrow in arrows)
    axes.text(diagram.width / 2, bottom + 2 * _GAP, " ".join(key), ha="center", size="small", color="0.4")
    diagram.draw(axes, infected)
    return figure


class _Diagram:
    """Places the boxes and then the lanes. An arrow is known by its place among the `arrows`."""

    def __init__(self, compartments: Mapping[str, Caption], arrows: Sequence[Arrow]) -> None:
        self.arrows = arrows
        self.names = {name: _measured(caption, _NAME_SIZE) for name, caption in compartments.items()}
        self.labels = [_measured(arrow.caption, _LABEL_SIZE) for arrow in arrows]
        self.boxes = self._boxes()
        self.slots = list(self.boxes.values())
        inner = {
            place: (self.boxes[arrow.source], self.boxes[arrow.target])
            for place, arrow in enumerate(arrows)
            if arrow.source and arrow.target
        }
        self.lanes: dict[int, list[_Slot]] = {}
        for place in sorted(inner, key=lambda place: abs(inner[place][0].column - inner[place][1].column)):
            self.lanes[place] = self._lane(*inner[place], self.labels[place])
            self.slots += self.lanes[place]
        columns = range(1 + max(slot.column for slot in self.slots))
        self.widths = np.array([max((slot.width for slot in self._in_column(at)), default=0) for at in columns])
        self.centres = np.cumsum(self.widths + _COLUMN_GAP) - _COLUMN_GAP - self.widths / 2
        self.width = float(self.centres[-1] + self.widths[-1] / 2)

    def _in_column(self, column: int) -> list[_Slot]:
        return [slot for slot in self.slots if slot.column == column]

    def _outside(self, name: str, inward: bool) -> list[int]:
        """The arrows that enter a compartment from outside, or leave it for there."""
        ends = (None, name) if inward else (name, None)
        return [place for place, arrow in enumerate(self.arrows) if (arrow.source, arrow.target) == ends]

    def _half_width(self, name: str) -> float:
        return max(_BOX / 2, self.names[name].width / 2 + 2 * _GAP)

    def _boxes(self) -> dict[str, _Slot]:
        """Each stands to the right of the earlier ones that feed it. Those of a column are centred on one line."""
        boxes: dict[str, _Slot] = {}
        for name in self.names:
            feeding = [boxes[arrow.source] for arrow in self.arrows if arrow.target == name and arrow.source in boxes]
            fed = [boxes[arrow.target] for arrow in self.arrows if arrow.source == name and arrow.target in boxes]
            sides = [[self.labels[place] for place in self._outside(name, inward)] for inward in (True, False)]
            above, below = (
                _BOX / 2 + 2 * _GAP + bool(side) * _STUB + sum(label.height + _GAP for label in side) for side in sides
            )
            width = max([2 * (self._half_width(name) + _ARROWHEAD), *(label.width for side in sides for label in side)])
            boxes[name] = _Slot(max((box.column + 2 for box in feeding or fed), default=0), 0.0, above, below, width)
        for column in {box.column for box in boxes.values()}:
            names = [name for name, box in boxes.items() if box.column == column]
            depths = np.cumsum(
                [0, *(boxes[one].below + boxes[other].above for one, other in itertools.pairwise(names))]
            )
            boxes |= {
                name: boxes[name]._replace(y=depths[-1] / 2 - depth) for name, depth in zip(names, depths, strict=True)
            }
        return boxes

    def _lane(self, source: _Slot, target: _Slot, label: _Text) -> list[_Slot]:
        """The free height nearest to that of the outer box. Two boxes of one column are joined through the next."""
        direction = 1 if target.column > source.column else -1
        crossed = range(source.column + direction, target.column, direction) or [source.column + 1]
        lane = [_Slot(column, 0.0, _GAP, _GAP, 0.0) for column in crossed]
        lane[len(lane) // 2] = lane[len(lane) // 2]._replace(above=2 * _GAP + label.height, width=label.width)
        taken = [
            (other.y - other.below - slot.above, other.y + other.above + slot.below)
            for slot in lane
            for other in self._in_column(slot.column)
        ]
        wanted = max(source.y, target.y, key=abs)
        free = (y for y in (wanted, *itertools.chain(*taken)) if not any(low < y < high for low, high in taken))
        y = min(free, key=lambda y: abs(y - wanted))
        return [slot._replace(y=y) for slot in lane]

    def draw(self, axes: "Axes", infected: Collection[str]) -> None:
        from matplotlib.patches import FancyBboxPatch

        for name, box in self.boxes.items():
            x = self.centres[box.column]
            half = self._half_width(name)
            colour = RED if name in infected else BLUE
            outline = FancyBboxPatch((x - half, box.y - _BOX / 2), 2 * half, _BOX, f"round,pad=0,rounding_size={_GAP}")
            outline.set(edgecolor=colour, facecolor=(colour, _TINT))
            axes.add_patch(outline)
            axes.text(x, box.y, self.names[name].text, ha="center", va="center", size=_NAME_SIZE, math_fontfamily="cm")
            self._draw_outside(axes, name, inward=True)
            self._draw_outside(axes, name, inward=False)
        for place, lane in self.lanes.items():
            arrow = self.arrows[place]
            leaving = self._at_the_box(str(arrow.source), place, lane[0].column)
            arriving = self._at_the_box(str(arrow.target), place, lane[-1].column)[::-1]
            ends = [
                (self._edge(slot.column, x), slot.y)
                for slot, (x, _) in [(lane[0], leaving[0]), (lane[-1], arriving[0])]
            ]
            _draw_arrow(axes, arrow, [*leaving, *ends, *arriving])
            middle = lane[len(lane) // 2]
            _draw_label(axes, arrow, self.labels[place], self.centres[middle.column], middle.y + _GAP / 2)

    def _edge(self, column: int, towards: float) -> float:
        return self.centres[column] + np.sign(towards - self.centres[column]) * self.widths[column] / 2

    def _draw_outside(self, axes: "Axes", name: str, inward: bool) -> None:
        """The arrows from outside stand above a box and those that leave below it, with their labels in a stack."""
        box = self.boxes[name]
        places = self._outside(name, inward)
        x = self.centres[box.column]
        up = 1 if inward else -1
        edge = box.y + up * _BOX / 2
        y = edge + up * (_STUB + _GAP / 2)
        for place, offset in zip(places, np.linspace(-_BOX / 2, _BOX / 2, len(places) + 2)[1:-1], strict=True):
            _draw_arrow(axes, self.arrows[place], [(x + offset, edge + up * _STUB), (x + offset, edge)][::up])
            label = self.labels[place]
            _draw_label(axes, self.arrows[place], label, x, y - label.height * (not inward))
            y += up * (label.height + _GAP)

    def _at_the_box(self, name: str, place: int, column: int) -> list[tuple[float, float]]:
        """From a box to the edge of its column. The arrows of one side lie as near to their lanes as they fit."""
        from scipy.optimize import isotonic_regression

        box = self.boxes[name]
        heights = {
            other: lane[0].y - box.y
            for other, lane in self.lanes.items()
            for end, slot in ((self.arrows[other].source, lane[0]), (self.arrows[other].target, lane[-1]))
            if end == name and slot.column == column
        }
        order = sorted(heights, key=heights.__getitem__)
        reach = _BOX / 2 - _GAP
        offsets = np.arange(len(order)) * min(1.5 * _GAP, 2 * reach / len(order))
        lowest = isotonic_regression([heights[other] for other in order] - offsets).x
        y = box.y + (np.clip(lowest, -reach, reach - offsets[-1]) + offsets)[order.index(place)]
        side = column - box.column
        return [
            (self.centres[box.column] + side * self._half_width(name), y),
            (self._edge(box.column, side * np.inf), y),
        ]


def _measured(caption: Caption, size: float) -> _Text:
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(size=size, math_fontfamily="cm")
    if caption.latex and caption.latex.isascii():
        formula = "$" + caption.latex.replace(r"\frac", r"\dfrac") + "$"
        with contextlib.suppress(ValueError, RecursionError):
            width, height, _ = text_to_path.get_text_width_height_descent(formula, font, ismath=True)
            if width <= _WIDEST_LABEL:
                return _Text(formula, width, height)
    plain = " ".join(caption.plain.split())
    return _Text(literal(plain), *text_to_path.get_text_width_height_descent(plain, font, ismath=False)[:2])


def _draw_label(axes: "Axes", arrow: Arrow, label: _Text, x: float, bottom: float) -> None:
    colour = RED if arrow.infects else "black"
    axes.text(x, bottom, label.text, ha="center", va="bottom", size=_LABEL_SIZE, color=colour, math_fontfamily="cm")


def _draw_arrow(axes: "Axes", arrow: Arrow, corners: list[tuple[float, float]]) -> None:
    """From corner to corner in cubic curves that start and end level."""
    from matplotlib.patches import FancyArrowPatch
    from matplotlib.path import Path

    points = [corners[0]]
    for (x0, y0), (x1, y1) in itertools.pairwise(corners):
        if not np.allclose((x0, y0), (x1, y1)):
            handles = [((x0 + x1) / 2, y0), ((x0 + x1) / 2, y1)] if x0 != x1 else [(x0, (y0 + y1) / 2)] * 2
            points += [*handles, (x1, y1)]
    path = Path(points, [Path.MOVETO, *[Path.CURVE4] * (len(points) - 1)])
    patch = FancyArrowPatch(path=path, arrowstyle="-|>", mutation_scale=_LABEL_SIZE)
    patch.set(color=RED if arrow.infects else "0.25", linestyle="--" if arrow.is_pulse else "-")
    axes.add_patch(patch)
