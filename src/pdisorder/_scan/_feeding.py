"""The streams of a scan's file on their way into an engine, and what it finds in them."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from .._base._calendar import Calendar, as_datetimes
from .._base._text import written
from .._base._types import Array, Record
from .._monitor._engine import (
    GRACE,
    TOTAL_OF_REPLICAS,
    Engine,
    Findings,
    Provisional,
    Table,
    TaskExecutor,
)
from .._monitor._report import Alarm, Incident, some_of
from .._reading._source import Source
from .._reading._stream import Bins
from . import _choices
from ._plan import Plan

Rung = TypeVar("Rung", Alarm, Incident)


@dataclass
class Batch:
    """The streams that share a clock. `engine` is None if the state has none for them."""

    clock: Calendar
    exposed: bool
    engine: Engine | None
    streams: list[Bins]

    def offset_of(self, bins: Bins) -> int:
        """Return the clock's bin at which a stream begins. Raise an error if it has other bins."""
        if (calendar := bins.calendar or Calendar()) == self.clock:
            return 0
        return self.clock.index_of(calendar, len(bins.counts), "the file")

    def suits(self, bins: Bins) -> bool:
        try:
            self.offset_of(bins)
        except ValueError:
            return False
        return self.exposed == (bins.exposure is not None)


def batches_of(streams: list[Bins], engines: list[Engine]) -> list[Batch]:
    """Sort the streams by their clocks. Only streams from several files can have more than one."""
    batches = [Batch(x.calendar, x.needs_exposure, x, []) for x in engines]
    for i, bins in enumerate(streams):
        own = (x for x in batches if x.engine and bins.name in x.engine.roster.places)
        batch = next(own, None) or next((x for x in batches if x.suits(bins)), None)
        if batch is None and engines and i == 0:
            batch = batches[0]  # the file is not the state's, and the error will say how
        if batch is None:
            batch = Batch(bins.calendar or Calendar(), bins.exposure is not None, None, [])
            batches.append(batch)
        batch.streams.append(bins)
    for batch in batches:
        if batch.engine is None and (earliest := min(map(batch.offset_of, batch.streams))):
            batch.clock = batch.clock.shifted(earliest)
    return batches


def table_of(batch: Batch, plan: Plan, source: Source) -> tuple[Table, int]:
    """Return the table of a batch's streams, and the bin at which it begins."""
    try:
        calendars = {bins.calendar: bins for bins in batch.streams}
        offsets = {calendar: batch.offset_of(bins) for calendar, bins in calendars.items()}
    except ValueError as error:
        raise source.error(str(error)) from None
    first = max(min(offsets.values()), 0)
    stop = max(first, *(offsets[x.calendar] + len(x.counts) for x in batch.streams))
    aligned = [_aligned(x, first - offsets[x.calendar], stop - first) for x in batch.streams]
    table, engine = Table.of(aligned, source), batch.engine
    counts = table.block.counts
    if engine and table.calendar is None and stop < engine.reached:
        raise source.error(
            f"it has {stop} bins, with no times, but {engine.reached} were seen before"
        )
    for bins, column in zip(batch.streams, counts.T, strict=True):
        start, (early, late) = offsets[bins.calendar] - first, bins.unfinished
        # A log that was cut or rotated may lack a part of its first bin.
        if start >= 0 and (early or (engine and bins.span and first + start != engine.index)):
            column[start : start + 1] = np.nan
        if late and engine and stop <= engine.reached:
            column[-1:] = np.nan  # a part of a bin is no revision of the whole
    if source.absent == "missing":
        return table, first
    heard = np.flatnonzero(np.isfinite(counts).any(axis=1))
    if not plan.replicas:
        _note_blanks(table, heard, source)
    stale = int(heard[-1]) + 1 if len(heard) else 0
    if source.sampled_until is not None:
        stale = max(
            stale, int(batch.clock.bins_of(np.array([source.sampled_until - 1]))[0]) + 1 - first
        )
    if plan.end is None or stale >= len(counts) or batch.streams[0].span:
        return table, first
    source.guess(
        f"there are no counts from {written(batch.clock.time(first + stale))} to the end, which is "
        f"taken as a time with no events; {source.option('absent', 'missing')} changes that"
    )
    return replace(table, silent_from=stale), first


def _aligned(bins: Bins, start: int, size: int) -> Bins:
    """Return `size` bins from the stream's own bin `start` on. Any that it lacks are missing."""
    if (start, size) == (0, len(bins.counts)):
        return bins

    def cut(values: Any) -> Array:
        padded = np.concatenate([np.full(max(-start, 0), np.nan), values, np.full(size, np.nan)])
        return padded[max(start, 0) :][:size]

    return replace(
        bins,
        counts=cut(bins.counts),
        exposure=None if bins.exposure is None else cut(bins.exposure),
        covariates=bins.covariates and {name: cut(x) for name, x in bins.covariates.items()},
        keyed=bins.keyed and start >= 0 and start + size <= len(bins.counts),
    )


def _note_blanks(table: Table, heard: Any, source: Source) -> None:
    observed = np.isfinite(table.block.counts)
    blank = observed.any(axis=0) & ~observed[heard[-GRACE - 1 :]].any(axis=0)
    if table.absent is not None:
        blank &= ~table.absent.any(axis=0)
    if names := [table.names[i] for i in np.flatnonzero(blank)]:
        source.note(f"the latest counts of {some_of(names)} are blank, and so are not watched")


def provisional_of(batch: Batch, plan: Plan, source: Source) -> Provisional:
    """Return how far the latest counts of a batch can be trusted."""
    bins, asked = batch.streams[0], plan.provisional
    if asked is not None:
        is_zero = not asked or re.fullmatch(r"[0.]+ *[a-z]*", str(asked))
        flag = source.flag("provisional")
        asked = 0 if is_zero else math.ceil(batch.clock.bins_in(flag, asked) - 1e-9)
    unfinished = bins.unfinished[1]
    # Counts with no times, and those of events up to a stated end, are whole unless the user says.
    may_grow = bool(asked or unfinished or (bins.calendar and bins.span is None))
    return Provisional(max(1 if asked is None else asked, unfinished), may_grow, unfinished)


def feed(
    engine: Engine, batch: Batch, table: Table, first: int, plan: Plan, source: Source
) -> Findings:
    """Give the table to the engine, and return its findings as a scan tells them."""
    provisional = provisional_of(batch, plan, source)
    stop = first + len(table.block.counts)
    unfinished_bins = provisional.unfinished if plan.provisional is None else provisional.bins
    engine.drop_backfilled(table, first)
    ends = _history_ends(engine, batch, table, first, plan, source)
    findings = engine.advance(
        table,
        first,
        histories={
            name: max(min(end, stop - unfinished_bins), first) for name, end in ends.items()
        },
        provisional=provisional,
        executor=TaskExecutor(plan.workers, plan.executor),
        tracks=True,
    )
    if findings.stopped:
        source.guess(
            f"where other streams have rows, a lasting lack of any for {some_of(findings.stopped)} "
            f"is taken as zero; {source.option('absent', 'missing')} changes that"
        )
    if engine.has_replicas and TOTAL_OF_REPLICAS in findings.failures:
        raise source.error(findings.failures[TOTAL_OF_REPLICAS])
    if table.absence == "missing" and not engine.has_replicas:
        named = set(table.names)
        findings.tracks = [track for track in findings.tracks if track.stream in named]
    if provisional.unfinished:
        rang = {x.stream for x in findings.timeline if isinstance(x, Alarm) and x.bin == stop - 1}
        findings.tracks = [
            x if x.stream in rang else replace(x, bins=x.bins[: max(stop - 1 - x.first, 0)])
            for x in findings.tracks
        ]
    if span := batch.streams[0].span:
        end = np.array(span[1:])
        last = (as_datetimes(end, batch.clock.zone) if batch.clock.dated else end).tolist()[0]
        findings.alarms = [_no_later_than(last, x) for x in findings.alarms]
        findings.incidents = [_no_later_than(last, x) for x in findings.incidents]
        findings.open_incidents = [_no_later_than(last, x) for x in findings.open_incidents]
    return findings


def _history_ends(
    engine: Engine, batch: Batch, table: Table, first: int, plan: Plan, source: Source
) -> dict[str, int]:
    """Return where the history ends for each stream that is new to the engine, and has one."""
    if batch.engine and engine.has_replicas:
        return {}
    periods = engine.settings.periods
    seasons = tuple(batch.clock.seasons()) if periods is None else periods

    def end_of(bins: Bins, history: Any) -> int:
        return batch.offset_of(bins) + _choices.history_of(bins, history, seasons, source)

    origin = (
        engine.origin if batch.engine else end_of(_choices.earliest(batch.streams), plan.history)
    )
    if engine.has_replicas:
        return dict.fromkeys(table.names, origin)
    rows, ends = slice(max(origin - first, 0)), {}
    keys_arrive = engine.admits_keys and table.calendar and table.absence != "missing"
    for i, bins in enumerate(batch.streams):
        if bins.name in engine.roster.places:
            continue
        if keys_arrive and table.absent is not None and table.absent[rows, i].all():
            continue
        # A column that was blank throughout the state's history must find one of its own.
        is_late = batch.engine and np.isnan(table.block.counts[rows, i]).all()
        ends[bins.name] = end_of(bins, None if is_late else plan.history)
    return ends


def _no_later_than(last: Any, rung: Rung) -> Rung:
    """An alarm in a bin that has not ended cannot be later than the `last` event."""
    changes: Record = {"time": min(rung.time, last)}
    if alarms := getattr(rung, "alarms", None):
        changes["alarms"] = [_no_later_than(last, alarm) for alarm in alarms]
    return replace(rung, **changes)
