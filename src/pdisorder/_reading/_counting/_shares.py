"""Streams of some entries, with all entries as their exposure."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._source import ALL, Source
from .._stream import Bins, Events


def with_exposures(parts: list[Any], wholes: list[Any], source: Source) -> list[Any]:
    """Return a stream for each of the `wholes`. One that has no part has had no events."""
    named = {part.name: part for part in parts}
    if len(wholes) == len(parts) == 1:
        named = {wholes[0].name: parts[0]}
    if parts and type(parts[0]) is not type(wholes[0]):
        raise source.error(
            f"the rows that match are not of the same kind as the rest; {source.option('kind')} "
            f"settles that for {source.option('exposure', ALL)}"
        )
    return [
        _events(named.get(x.name), x)
        if isinstance(x, Events)
        else _bins(named.get(x.name), x, source)
        for x in wholes
    ]


def _events(part: Events | None, whole: Events) -> Events:
    part = part or replace(whole, times=whole.times[:0], weights=None)
    # A log may have grown since its part was read.
    return replace(part, span=whole.span, grain=max(part.grain, whole.grain), exposure=whole)


def _bins(part: Bins | None, whole: Bins, source: Source) -> Bins:
    counts = np.where(np.isnan(whole.counts), np.nan, 0)
    if part is not None:
        if part.calendar is None or whole.calendar is None:
            raise source.error(
                f"its rows have no times, which {source.option('exposure', ALL)} needs"
            )
        starts = part.calendar.starts(np.arange(len(part.counts)))
        places = whole.calendar.bins_of(starts)
        np.add.at(counts, np.clip(places, 0, len(counts) - 1), np.nan_to_num(part.counts))
    return replace(whole, counts=counts, exposure=whole.counts)
