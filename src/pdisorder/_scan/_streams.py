"""The streams of a scan's file, in the bins in which they are watched."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._base._calendar import HOUR, duration
from .._monitor._constants import GRACE
from .._reading._clock_changes import without_clock_changes
from .._reading._counting._tally import Tally
from .._reading._formats._prometheus import Query
from .._reading._read import data_in, in_bins, tally_for
from .._reading._source import NoData, Source
from .._reading._stream import Bins, Events
from . import _choices
from ._resuming import Saved

_FEW_HOURS = 8 * HOUR  # the widest bins in which a repeated hour may ring


def streams_in(thing: Any, source: Source, saved: Saved) -> list[Bins]:
    plan, known = saved.plan, saved.result.calendar if saved.result else None
    tally = (
        Tally(int(known.step) if known.dated else None)
        if known and not saved.tentative
        else tally_for(plan.bin_width, source)
    )
    if isinstance(thing, Query):
        thing = replace(thing, end=plan.end, bin_width=plan.bin_width)
        if known:
            # The latest bins are asked for again, since they may have been late or unfinished.
            first = 0 if saved.tentative else max(saved.index - GRACE - 2, 0)
            thing = thing.from_state(known.step, int(known.starts(first)))
    try:
        data = data_in(thing, source, tally)
    except NoData as error:
        if known is None or source.absent == "missing":
            raise
        if plan.end is None:
            cause = f"if it is a log that was rotated, {source.option('end', 'now')} watches that"
            raise NoData(f"{error}; {cause}") from None
        return _empty_streams(source, saved)
    width = known.step if known else plan.bin_width and duration("bin_width", plan.bin_width)[0]
    if width and width <= _FEW_HOURS and isinstance(data[0], Bins):
        data = [without_clock_changes(bins, source) for bins in data]
    if plan.end is not None:
        data = [_choices.until(one, plan.end, source, len(data)) for one in data]
    return [without_clock_changes(bins, source) for bins in _in_bins(data, source, saved)]


def _empty_streams(source: Source, saved: Saved) -> list[Bins]:
    """The state's streams from where it stopped, with no counts."""
    assert saved.result
    if saved.result.exposure is not None or saved.result.inputs.covariates:
        raise source.error("it holds no data, and the state needs an exposure or covariates")
    calendar, listed = saved.result.calendar.shifted(saved.stop), saved.archive.listings
    streams = (Bins(name, np.empty(0), calendar, groups=x.groups) for name, x in listed.items())
    return [_choices.until(bins, saved.plan.end, source, len(listed)) for bins in streams]


def _in_bins(data: list[Any], source: Source, saved: Saved) -> list[Bins]:
    plan, known = saved.plan, saved.result.calendar if saved.result else None
    if known is None or saved.outgrown_by(data[0]):
        saved.begin_again()
        if plan.bin_width is None:
            return _choices.in_round_bins(data, source)
        return [in_bins(one, plan.bin_width, source, len(data)) for one in data]
    if isinstance(first := data[0], Events):
        if (first.dated, first.zone is None) != (known.dated, known.zone is None):
            raise source.error(f"its times are not of the kind that {plan.state} was made with")
        if plan.bin_width is not None and first.calendar(plan.bin_width, source).step != known.step:
            raise saved.refusal("with other bins")
        return [events.count_in_bins(known, source, len(data)) for events in data]
    if plan.bin_width is not None:
        wide = [bins.widen(plan.bin_width, source) for bins in data]
        if first.calendar is None:
            return wide
        if wide[0].calendar.step != known.step:
            raise saved.refusal("with other bins")
    finer = (
        first.calendar
        and first.calendar.dated == known.dated
        and first.calendar.step < 0.9 * known.step
    )
    return [bins.widen(None, source, known) for bins in data] if finer else data
