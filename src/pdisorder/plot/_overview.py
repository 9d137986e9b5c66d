"""All the streams of a report at a glance."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._base import _checks
from .._base._text import plural, printable
from .._monitor._report import Report, streams_that_matter, tracks_of
from .._monitor._track import extremes, score_map
from ._axes import ALARM, BELIEF, axes, label_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS, _ROWS = 400, 200  # of the picture, so that each is wide enough to be seen
_MOST_NAMED = 24  # streams
_QUIET, _FULL = 1.5, 5.0  # the scores at which the colour begins, and at which it is full


def overview(report: Report, *, ax: Axes | None = None) -> Axes:
    """A row for each stream, red where its counts are high and blue where they are low.

    The streams of incidents come first, and a triangle marks where each incident rang. Where a
    cell stands for several bins or streams, it shows the most extreme.

    Parameters
    ----------
    report : Report
        From `scan` or `MultiMonitor.run`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    names = streams_that_matter(_checks.instance("report", report, Report))
    if not names:
        raise ValueError("the report holds no bins, so there is nothing to draw")
    ax = axes(ax, (10, 4))
    from matplotlib.colors import LinearSegmentedColormap

    by_name = {track.stream: track for track in tracks_of(report)}
    edges, scores = score_map([by_name[name] for name in names], _COLUMNS)
    rows = np.unique(np.linspace(0, len(names), _ROWS + 1).astype(int))
    stops = np.array([-_FULL, -_QUIET, _QUIET, _FULL]) / (2 * _FULL) + 0.5
    steps = list(zip(stops, (BELIEF, "white", "white", ALARM), strict=True))
    colours = LinearSegmentedColormap.from_list("scores", steps).with_extremes(bad="0.88")
    calendar = by_name[names[0]].calendar
    times, cells = calendar.times(edges), extremes(scores, rows[:-1])
    mesh = ax.pcolormesh(times, rows, cells, cmap=colours, vmin=-_FULL, vmax=_FULL, rasterized=True)
    for incident in report.incidents:
        marker = "^" if incident.direction == "rise" else "v"
        ax.plot(
            [incident.time],
            [1.02],
            marker,
            color="0.2",
            clip_on=False,
            transform=ax.get_xaxis_transform(),
        )
    ax.set(ylim=(len(names), 0), xlim=(times[0], times[-1]))
    if len(names) <= _MOST_NAMED:
        labels = [printable(name or "")[:24] for name in names]
        ax.set_yticks(
            np.arange(len(names)) + 0.5, labels, parse_math=False, usetex=False, fontsize="small"
        )
    else:
        ax.set_ylabel("streams, those of incidents first")
    label_times(ax, calendar)
    title = f"{plural(len(names), 'stream')}, {plural(len(report.incidents), 'incident')}"
    ax.set_title(title, loc="left", y=1.05)
    bar = ax.inset_axes((0.8, 1.08, 0.2, 0.03))
    ax.figure.colorbar(mesh, bar, orientation="horizontal", ticks=[-_FULL, 0, _FULL])
    bar.xaxis.set_ticks_position("top")
    bar.set_xticklabels(["low", "as expected", "high"], fontsize="small")
    return ax
