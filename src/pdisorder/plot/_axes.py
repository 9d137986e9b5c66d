"""matplotlib, imported only when a picture is drawn, and the colours that the pictures share."""

from __future__ import annotations

import importlib.util
from typing import TYPE_CHECKING

from .._base._calendar import Calendar

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BELIEF, LIMIT, ALARM, DATA = "#0072b2", "#e69f00", "#d55e00", "#444444"


def require_matplotlib() -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise ImportError("plots need matplotlib; install it with `pip install matplotlib`")


def axes(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    if ax is not None:
        return ax
    require_matplotlib()
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained").add_subplot()


def label_times(ax: Axes, calendar: Calendar) -> None:
    if calendar.dated:
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        ax.xaxis.set_major_locator(locator := AutoDateLocator(calendar.zone))  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, calendar.zone))  # type: ignore[no-untyped-call]
    else:
        ax.set_xlabel("bin" if (calendar.origin, calendar.step) == (0, 1) else "time")
