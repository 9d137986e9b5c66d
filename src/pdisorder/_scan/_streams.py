"""Read the streams of a scan's file, and put them in the bins in which they are watched."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._base._calendar import HOUR, duration
from .._monitor._engine import (
    ENOUGH_BINS,
    GRACE,
    TOTAL_OF_REPLICAS,
    Engine,
    note_on_totals,
    totals_among,
)
from .._monitor._report import some_of
from .._reading._clock_changes import without_clock_changes
from .._reading._counting._groups import stream_name
from .._reading._counting._tally import Tally
from .._reading._formats._prometheus import Query
from .._reading._read import data_in, in_bins, tally_for
from .._reading._source import NoData, Source
from .._reading._stream import Bins, Events
from . import _choices
from ._resuming import Saved

_FEW_HOURS = 8 * HOUR  # In wider bins, a repeated hour is too small to cause an alarm.
_LEAST_WAIT = 3 * ENOUGH_BINS  # bins, of which a third become a new stream's history


def streams_in(data_source: Any, source: Source, saved: Saved) -> list[Bins]:
    plan, saved_calendar = saved.plan, saved.engine.calendar if saved.engine else None
    tally = (
        Tally(int(saved_calendar.step) if saved_calendar.dated else None)
        if saved_calendar and not saved.tentative
        else tally_for(plan.bin_width, source)
    )
    if isinstance(data_source, Query):
        data_source = replace(data_source, end=plan.end, bin_width=plan.bin_width)
        if saved.engine and saved_calendar:
            # The latest bins are asked for again, since they may have been late or unfinished.
            first = 0 if saved.tentative else max(saved.engine.reached - GRACE - 2, 0)
            first = min([first, *_long_awaited(saved.engine, source).values()])
            data_source = data_source.from_state(
                saved_calendar.step, int(saved_calendar.starts(first))
            )
    try:
        data = data_in(data_source, source, tally)
    except NoData as error:
        if saved_calendar is None or source.absent == "missing":
            raise
        if plan.end is None:
            cause = f"if it is a log that was rotated, {source.option('end', 'now')} watches that"
            raise NoData(f"{error}; {cause}") from None
        return _empty_streams(source, saved)
    if source.query and saved.engine and not (saved.engine.admits_keys or saved.tentative):
        data = _with_history(data, saved.engine, source) or _empty_streams(source, saved)
    width = (
        saved_calendar.step
        if saved_calendar
        else plan.bin_width and duration("bin_width", plan.bin_width)[0]
    )
    if width and width <= _FEW_HOURS and isinstance(data[0], Bins):
        data = [without_clock_changes(bins, source) for bins in data]
    if plan.end is not None:
        data = [_choices.until(stream, plan.end, source, len(data)) for stream in data]
    return [without_clock_changes(bins, source) for bins in _in_bins(data, source, saved)]


def without_totals(streams: list[Bins], source: Source, saved: Saved) -> list[Bins]:
    """Return the streams that are no sums of others. A state keeps its first run's choice."""

    def totals() -> list[str]:
        first = streams[0]
        alike = [
            x for x in streams if (x.calendar, len(x.counts)) == (first.calendar, len(first.counts))
        ]
        if saved.engine or first.span:  # In a log, each event is in one stream.
            return []
        # The history comes first, and a stream that fails later must not hide its total.
        rows = slice(max(len(first.counts) // 3, ENOUGH_BINS))
        counts = np.transpose([x.counts[rows] for x in alike])
        return list(totals_among([x.name for x in alike], counts))

    if len(streams) < 2:
        return streams
    left_out = set(source.settle("totals", totals))
    if named := [x.name for x in streams if x.name in left_out]:
        source.guess(f"{note_on_totals(named)}; {source.option('stream')} reads one alone")
    return [x for x in streams if x.name not in left_out] or streams


def keep_labels(source: Source, watched: list[str]) -> None:
    """Let the state remember the labels of each stream's series, which may vanish as it rings."""
    if source.query:
        labels = {stream_name(values): own for values, own in source.labels_of.items()}
        if TOTAL_OF_REPLICAS in watched and labels and TOTAL_OF_REPLICAS not in labels:
            common = set.intersection(*(set(own.items()) for own in labels.values()))
            labels[TOTAL_OF_REPLICAS] = {k: x for k, x in sorted(common) if k not in source.keys}
        labels = dict(source.guesses.get("series labels", ())) | labels
        source.guesses["series labels"] = {name: labels[name] for name in watched if name in labels}


def _long_awaited(engine: Engine, source: Source) -> dict[str, int]:
    """Return the first bin of each stream that has now waited long enough to have a history."""
    waiting = dict(source.guesses.get("waiting since", ()))
    return {name: x for name, x in waiting.items() if engine.index - x >= _LEAST_WAIT}


def _with_history(data: list[Bins], engine: Engine, source: Source) -> list[Bins]:
    """Leave out the new streams of a query, until enough of their history can be fetched."""
    known = {*engine.names, *_long_awaited(engine, source)}
    waiting = dict(source.guesses.pop("waiting since", ()))
    if new := [x.name for x in data if x.name not in known]:
        source.guesses["waiting since"] = {name: waiting.get(name, engine.index) for name in new}
        source.note(
            f"{some_of(new)} came later, and will be watched after {_LEAST_WAIT} bins of history; "
            f"if the streams are copies that come and go, give {source.option('replicas', True)}"
        )
    return [x for x in data if x.name in known]


def _empty_streams(source: Source, saved: Saved) -> list[Bins]:
    """Return the saved state's streams from the bin where it stopped, with no counts."""
    engine = saved.engine
    assert engine
    if engine.settings.inputs.covariates:
        raise source.error("it holds no data, and the state needs covariates")
    calendar = engine.calendar.shifted(engine.index)
    nothing = Bins("", np.empty(0), calendar, np.empty(0) if engine.needs_exposure else None)
    empty = _choices.until(nothing, saved.plan.end, source, len(engine.names))
    return [replace(empty, name=name) for name in ([""] if engine.has_replicas else engine.names)]


def _in_bins(data: list[Any], source: Source, saved: Saved) -> list[Bins]:
    plan, calendar = saved.plan, saved.engine.calendar if saved.engine else None
    if calendar is None or saved.outgrown_by(data[0]):
        saved.begin_again()
        if plan.bin_width is None:
            return _choices.in_round_bins(data, source)
        return [in_bins(stream, plan.bin_width, source, len(data)) for stream in data]
    if isinstance(first := data[0], Events):
        if (first.dated, first.zone is None) != (calendar.dated, calendar.zone is None):
            raise source.error(f"its times are not of the kind that {plan.state} was made with")
        if (
            plan.bin_width is not None
            and first.calendar(plan.bin_width, source).step != calendar.step
        ):
            raise saved.refusal("with other bins")
        return [events.count_in_bins(calendar, source, len(data)) for events in data]
    if plan.bin_width is not None:
        wide = [bins.widen(plan.bin_width, source) for bins in data]
        if first.calendar is None:
            return wide
        if wide[0].calendar.step != calendar.step:
            raise saved.refusal("with other bins")
    finer = (
        first.calendar
        and first.calendar.dated == calendar.dated
        and first.calendar.step < 0.9 * calendar.step
    )
    return [bins.widen(None, source, calendar) for bins in data] if finer else data
