"""Gives a monitor's alarms the figures of their episodes, from its table of recent bins."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..._base._types import Array
from .._episode import QUIET_BINS, Context, Series, figures_of, is_due, summarised
from .._report import Alarm, span_of
from .._track import series_of

if TYPE_CHECKING:
    from ._alarms import UpdateResult
    from ._state import MonitorState


def add_figures(monitor: MonitorState, update: UpdateResult) -> None:
    """Give the latest news their figures, each as of its own bin.

    Call this whenever the monitor has taken some bins, and at least once in each quarter of its
    window. It also sums up the early bins of a long episode, before the monitor forgets them.
    """
    news, first = update.news, update.described
    for i, (at, alarm) in enumerate(news[first:], first):
        if alarm.end is None:
            monitor.context = _context_of(alarm, monitor.context)
        described = _described(monitor, alarm, _series(monitor, alarm).part(0, at + 1))
        news[i] = type(news[i])(at, described)
        if alarm.end is not None:
            monitor.context = _context_after(described)
        monitor.alarm = described if monitor.alarm is alarm else monitor.alarm
    update.described = len(news)
    if (latest := monitor.alarm) and latest.end is None:
        span = span_of(latest)
        if is_due(span, monitor.context, monitor.index):
            monitor.context = summarised(_series(monitor, latest), span, monitor.context)


def latest_alarm(monitor: MonitorState) -> Alarm | None:
    """Return the monitor's latest alarm, with its figures as they stand now."""
    alarm = monitor.alarm
    if alarm is None or (alarm.end is not None and alarm.excess is not None):
        return alarm
    series = _series(monitor, alarm)
    return _described(monitor, alarm, series.part(0, (alarm.end or series.stop) + 1))


def open_alarm(
    monitor: MonitorState, update: UpdateResult, later: Array, growing_from: int
) -> Alarm | None:
    """Return the alarm that is open after the `later` bins, which only a copy has judged.

    The counts from the bin `growing_from` on may still grow.
    """
    alarm = update.news[-1].alarm if update.news else monitor.alarm
    if alarm is None or alarm.end is not None:
        return None
    context = monitor.context
    if alarm.bin >= monitor.index:
        ended = [x.alarm for x in update.news if x.alarm.end is not None]
        context = _context_of(alarm, _context_after(ended[-1]) if ended else context)
    bins, first = np.concatenate([monitor.recent, later]), monitor.index - len(monitor.recent)
    series = series_of(bins, first, monitor.result.inputs.scale, growing_from)
    return replace(alarm, **figures_of(series, span_of(alarm), context)._asdict())


def _context_after(ended: Alarm) -> Context:
    """Return what the next episode has to know of this one."""
    assert ended.end is not None
    if ended.outcome != "superseded":
        return Context(ended.end)
    ratio = ended.ratio if ended.latest_ratio is None else ended.latest_ratio
    return Context(ended.bin + 1, ended.onset, ratio, ended.end)


def _context_of(alarm: Alarm, context: Context) -> Context:
    """Return the context of a new alarm, from that which the previous episode has left."""
    if context.counted_from < alarm.onset:  # It has not taken that episode's place.
        return Context(max(context.floor, context.counted_from))
    deepens = (context.former_ratio > 1) == (alarm.direction == "rise")
    return context._replace(counted_from=context.counted_from if deepens else 0, head=None)


def _series(monitor: MonitorState, alarm: Alarm) -> Series:
    onset = monitor.context.former_onset or alarm.onset
    bins = monitor.recent[-max(monitor.index - onset + QUIET_BINS, 1) :]
    return series_of(bins, monitor.index - len(bins), monitor.result.inputs.scale)


def _described(monitor: MonitorState, alarm: Alarm, series: Series) -> Alarm:
    return replace(alarm, **figures_of(series, span_of(alarm), monitor.context)._asdict())
