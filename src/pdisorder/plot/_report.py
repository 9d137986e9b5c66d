"""The picture of a monitor's report."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import _checks
from .._base._calendar import spoken
from .._base._text import printable
from .._monitor._core._arrays import COUNT, EVIDENCE, EXPECTED, HOLIDAY, IGNORED
from .._monitor._report import Alarm, Incident, Report, streams_that_matter, tracks_of
from .._monitor._track import Track
from ._axes import ALARM, BELIEF, DATA, LIMIT, axes, label_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = 1200  # of bins, beyond which a line would blur
# Of a long history, at most so many times the watched bins are drawn, or at least so many bins.
_HISTORY_SHARE, _LEAST_HISTORY = 10, 300
_STRIP = 0.16  # the share of the height that the evidence takes
_MARKS: list[tuple[int, str, dict[str, Any]]] = [
    (HOLIDAY, "holiday", {"color": "#009e73", "alpha": 0.3, "zorder": 0}),
    (IGNORED, "ignored", {"facecolor": "0.92", "edgecolor": "0.7", "hatch": "//", "zorder": 0}),
]


def report(report: Report, *, stream: str | None = None, ax: Axes | None = None) -> Axes:
    """The counts against their forecast and its band, with the alarms, and the evidence below.

    The history comes first, in grey. Holidays and ignored spans are marked.

    Parameters
    ----------
    report : Report
        From `Monitor.run` or `scan`.
    stream : str, optional
        Which of several streams to draw. The default is the one that an incident touched most.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    track = _chosen(_checks.instance("report", report, Report), stream)
    calendar, last = track.calendar, track.first + len(track.bins)
    # Of a long series, each run of bins is drawn as the range of its counts.
    history = track.history[-max(_HISTORY_SHARE * len(track.bins), _LEAST_HISTORY) :]
    step = -(-(len(history) + len(track.bins)) // _COLUMNS)
    starts = np.arange(0, len(track.bins), step)
    edges, long = (
        calendar.times(np.append(track.first + starts, last)),
        len(starts) < len(track.bins),
    )
    ax = axes(ax, (10, 4))

    def steps(values: np.ndarray, pick: np.ufunc = np.fmax) -> np.ndarray:
        picked = pick.reduceat(values, starts)
        return np.append(picked, picked[-1])

    counts, evidence = (steps(track.bins[:, k]) for k in (COUNT, EVIDENCE))
    band = track.drawn_band if long else track.band
    low, high = steps(band[0], np.fmin), steps(band[1])
    expected = steps(track.bins[:, EXPECTED], np.add) / steps(np.ones(len(track.bins)), np.add)
    ax.fill_between(edges, low, high, step="post", color=BELIEF, alpha=0.2, lw=0, label="95% band")
    ax.step(edges, expected, where="post", color=BELIEF, lw=1, label="expected", zorder=2 + long)
    if long:
        lowest = steps(track.bins[:, COUNT], np.fmin)
        ax.fill_between(
            edges, lowest, counts, step="post", color=DATA, alpha=0.55, lw=0.3, label="count"
        )
    else:
        ax.step(edges, counts, where="post", color=DATA, lw=0.8, label="count")
    begin = _draw_history(ax, track, history, step)
    # An old spike may run off the top, so that it does not flatten the bins that were watched.
    usual = np.quantile(np.append(history[np.isfinite(history)], 0), 0.995)
    top = 1.08 * max(np.nanmax(counts, initial=1), np.quantile(band[1], 0.99), usual)
    floor = -_STRIP * top
    ax.fill_between(
        edges,
        floor,
        floor * (1 - 0.85 * evidence),
        step="post",
        color=LIMIT,
        lw=0,
        label="evidence",
    )
    for column, label, style in _MARKS:
        if (marked := track.bins[:, column]).any():
            ax.fill_between(edges, 0, top * steps(marked), step="post", lw=0, label=label, **style)
    for i, alarm in enumerate(_events_of(report, track)):
        span = np.clip([alarm.onset, last if alarm.end is None else alarm.end], track.first, last)
        ax.axvspan(
            *calendar.times(span),
            color=ALARM,
            alpha=0.12,
            lw=0,
            label=None if i else "episode",
        )
        rung, marker = (
            calendar.times([np.clip(alarm.bin + 1, track.first, last)])[0],
            "^" if alarm.direction == "rise" else "v",
        )
        ax.axvline(rung, color=ALARM, lw=0.6)
        ax.plot([rung], [0.975 * top], marker, color=ALARM, label=None if i else "alarm")
    width = spoken(calendar.step) if calendar.dated else "a bin"
    ax.set(ylim=(floor, top), xlim=(begin, edges[-1]), ylabel=f"count in {width}")
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= top])
    ax.ticklabel_format(axis="y", style="plain")
    label_times(ax, calendar)
    if track.stream is not None:
        ax.set_title(
            printable(track.stream)[:60], loc="left", pad=22, parse_math=False, usetex=False
        )
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=8,
        frameon=False,
        borderaxespad=0,
        fontsize="small",
    )
    return ax


def _draw_history(ax: Axes, track: Track, history: np.ndarray, step: int) -> Any:
    """Draw the range of the counts in each run of `step` bins, and return when they begin."""
    starts = np.arange(0, len(history), step)
    edges = track.calendar.times(np.append(starts - len(history), 0) + track.first)
    if len(history):
        low, high = (pick.reduceat(history, starts) for pick in (np.fmin, np.fmax))
        low, high = np.append(low, low[-1]), np.append(high, high[-1])
        ax.fill_between(edges, low, high, step="post", color="0.68", lw=0.8, label="history")
    return edges[0]


def _events_of(report: Report, track: Track) -> list[Alarm | Incident]:
    """Its own alarms, and the incidents that it is in with none."""
    own = [alarm for alarm in report.alarms if alarm.stream == track.stream]
    touching = (x for x in report.incidents if track.stream in x.streams)
    return [*own, *(x for x in touching if all(alarm.stream != track.stream for alarm in x.alarms))]


def _chosen(report: Report, stream: str | None) -> Track:
    tracks = {track.stream: track for track in tracks_of(report) if len(track.bins)}
    if not tracks:
        raise ValueError("the report holds no bins, so there is nothing to draw")
    if stream is None:
        return tracks[streams_that_matter(report)[0]]
    if stream not in tracks:
        raise ValueError(f"stream {stream!r} is not in the report, which has {list(tracks)!r:.300}")
    return tracks[stream]
