"""The picture of what a monitor would catch."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np

from .._base._text import printable
from .._monitor._engine import survey_of
from .._monitor._monitor import Monitor, engine_of
from .._monitor._multimonitor import MultiMonitor
from .._monitor._policy import length_of
from .._monitor._report import Report, curves_of, tracks_of
from .._monitor._sensitivity import OUTAGE_DRAWN
from ._axes import ALARM, BELIEF, DATA, axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def power(monitor: Monitor | MultiMonitor | Report, *, ax: Axes | None = None) -> Axes:
    """The least rise and fall that would ring 9 times in 10, against how long they last.

    Changes in the shaded regions would ring at least so often. Of several streams it shows a
    typical one, and their total with dashes.

    Parameters
    ----------
    monitor : Monitor, MultiMonitor or Report
        A report stands for the monitor at the end of its bins.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    if isinstance(monitor, Report):
        if not (found := curves_of(monitor)):
            raise ValueError("the report is from an earlier release, and has no sensitivity")
        calendar = tracks_of(monitor)[0].calendar
    elif isinstance(monitor, Monitor | MultiMonitor):
        survey = survey_of(engine_of(monitor))
        assert survey
        found, calendar = survey.curves(), survey.calendar
    else:
        kind = type(monitor).__name__
        raise TypeError(f"monitor must be a Monitor, a MultiMonitor or a Report, not {kind}")
    ax, durations = axes(ax, (7, 4.5)), sorted({x.duration for x in found})
    ratios = [max(y, OUTAGE_DRAWN) for x in found for y in (x.rise, x.fall) if y is not None]
    bottom, top = min([*ratios, 0.9]) ** 1.2, max([*ratios, 1.1]) ** 1.2
    for i, (stream, group) in enumerate(itertools.groupby(found, lambda x: x.stream)):
        sides = np.array([(x.rise, x.fall) for x in group], float).T.clip(OUTAGE_DRAWN)
        place = f" in {printable(stream)[:30]}" if stream else " in the total" if i else ""
        for side, name, color, edge in zip(
            sides, ("rise", "fall"), (ALARM, BELIEF), (top, bottom), strict=True
        ):
            label = name + place + (": none" if np.isnan(side).all() else "")
            ax.plot(durations, side, "o--" if i else "o-", color=color, ms=4, label=label)
            if not i:
                ax.fill_between(durations, side, edge, color=color, alpha=0.12, lw=0)
    ax.axhline(1, color=DATA, lw=0.6)
    ax.set(xscale="log", yscale="log", ylim=(bottom, top), xlabel="how long the change lasts")
    ax.set(ylabel="ratio to normal", title="What would ring 9 times in 10")
    marked = _spread(durations)
    ax.set_xticks(marked, [length_of(x, calendar) for x in marked])
    ticks = sorted({1.0, *(float(f"{x:.3g}") for x in _round_ratios(bottom, top))})
    ax.set_yticks(ticks, ["outage" if x == OUTAGE_DRAWN else f"{x:,.10g}" for x in ticks])
    ax.minorticks_off()
    for text in ax.legend(fontsize="small", frameon=False).get_texts():
        text.set(parse_math=False, usetex=False)
    return ax


def _spread(durations: list[int]) -> list[int]:
    """Return those that are far enough apart for their labels."""
    kept = durations[:1]
    for duration in durations:
        if duration >= 2.5 * kept[-1]:
            kept.append(duration)
    return kept


def _round_ratios(bottom: float, top: float) -> list[float]:
    """Return about eight round ratios between these, and any that stands for an outage."""
    from matplotlib.ticker import LogLocator, MaxNLocator

    subs = (1, 2, 5) if top / bottom < 1000 else (1,)
    locator = LogLocator(subs=subs) if top / bottom > 6 else MaxNLocator(7)
    ticks = [x for x in locator.tick_values(bottom, top) if max(bottom, 3 * OUTAGE_DRAWN) < x < top]
    return [*ticks, OUTAGE_DRAWN] if bottom < OUTAGE_DRAWN else ticks
