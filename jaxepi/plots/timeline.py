"""An axis of time, which shows calendar dates where the data had them."""

from datetime import datetime
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SECONDS_A_DAY = 86_400


def moments(times: np.ndarray, start: datetime | None) -> np.ndarray:
    """Times as they are drawn: as they are, or as the dates that many days after `start`."""
    if start is None:
        return times
    return np.datetime64(start.replace(tzinfo=None)) + np.round(times * _SECONDS_A_DAY).astype("timedelta64[s]")


def label_time(axes: "Axes", start: datetime | None) -> None:
    """Labels an axis whose points came from `moments`."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    if start is None:
        axes.set_xlabel("time")
        return
    locator = AutoDateLocator(minticks=3, maxticks=7)
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
