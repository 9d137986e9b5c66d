"""The counts in bins that the samples of a counter show, and the sums of several counters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base._calendar import Ticks
from ..._base._types import Array
from .._source import Source

# A rise between two samples is spread evenly, unless they are more than so many bins apart.
# A series has ended once it has had no sample for so many of its usual intervals.
MOST_GAP = 2.5


class Grid(NamedTuple):
    """The bins, and the span in which any sample would have been seen. All are in ticks."""

    origin: int
    step: int
    start: int
    stop: int
    is_live: bool  # whether the samples come straight from a server, so that a fall is a restart


class Counted(NamedTuple):
    """The bins of a series or of a sum, from the bin `first` on."""

    first: int
    counts: Array  # NaN where they are unknown
    lost: Array  # about how many events may have come after the last sample of a process
    is_new: bool = False  # whether it began from zero
    gaps: tuple[slice, ...] = ()  # the bins of each long gap, over which its rise is spread evenly
    uncounted: float = 0  # what it held when it appeared, if nothing tells when those events came

    @property
    def stop(self) -> int:
        return self.first + len(self.counts)


def within(part: Counted, whole: Counted) -> Counted:
    """Return a part of a sum, without the bins in which the sum is unknown."""
    is_unknown = np.isnan(whole.counts[part.first - whole.first : part.stop - whole.first])
    return part._replace(counts=np.where(is_unknown, np.nan, part.counts))


def thinned(times: Ticks, values: Array, origin: int, step: int) -> tuple[Ticks, Array]:
    """Keep the samples on either side of an edge or a restart, which settle every count."""
    matters = np.diff((times - origin - 1) // step).astype(bool) | ~(np.diff(values) >= 0)
    kept = np.append(True, matters) | np.append(matters, True)
    return (times[kept], values[kept]) if len(times) else (times, values)


def interval_of(gaps: Ticks) -> int:
    """Return the usual time between two samples. Even of thinned ones, half the gaps are that."""
    return int(np.quantile(gaps, 0.3, method="lower"))


def rises_of(
    times: Ticks, totals: Array, grid: Grid, source: Source, *, was_scraped: bool = False
) -> Counted:
    """Return a counter's rise in each bin of its life.

    If its target `was_scraped` just before it appeared, it has begun from 0, whatever it holds.
    """
    rises, gaps, step = np.diff(totals), np.diff(times), grid.step
    interval = min(interval_of(gaps), step) if len(gaps) else step
    fell, is_long = rises < 0, gaps > MOST_GAP * step
    usual = np.quantile(np.append((rises * interval / gaps)[~fell], 0), 0.99)
    # A counter restarts from 0. A sum of counters falls to what the others hold.
    is_fresh = fell & (totals[1:] <= 3 * usual + 10)
    restarts = fell if grid.is_live else is_fresh
    if fell.any():
        source.note("where a counter falls, it is taken to have restarted from 0")
    if (fell & ~restarts).any():
        source.guess(
            "a counter fell to too much for a restart, so that bin is missing; to add up counters, "
            f"query them as they are, and name the streams with {source.flag('by')}"
        )
    rises = np.where(restarts, totals[1:], rises)
    rises[fell & (~restarts | (is_long & ~is_fresh))] = np.nan
    spans = np.array([times[:-1], times[1:]])[:, is_long & ~fell] - grid.origin
    deaths = times[:-1][restarts]
    # A long gap that ends with a fresh counter was an outage of the process, and had no events.
    outages = np.flatnonzero(is_long & is_fresh)
    times = np.insert(times, outages + 1, times[outages + 1] - interval)
    rises = np.insert(rises, outages, 0)

    is_born = times[0] > grid.start + MOST_GAP * interval
    is_new = bool(is_born and (was_scraped or totals[0] <= 3 * usual + 1))
    if is_new and totals[0]:
        times, rises = np.append(times[0] - interval, times), np.append(totals[0], rises)
    first, stop = (times[0] - grid.origin) // step, -((grid.origin - times[-1]) // step)
    since, edges = times - grid.origin, step * np.arange(first, stop + 1)
    sums, unknown = (
        np.interp(edges, since, np.append(0, np.nancumsum(x))) for x in (rises, np.isnan(rises))
    )
    lacking = (edges[-1] - since[-1]) / step  # of the last bin
    if times[-1] < grid.stop - MOST_GAP * interval:
        deaths = np.append(deaths, times[-1:][: bool(lacking)])
    elif lacking:
        # The next sample is still to come, and a later run puts the estimate right.
        earlier = max(since[-1] - step, since[0])
        latest = sums[-1] - np.interp(earlier, since, np.append(0, np.nancumsum(rises)))
        sums[-1] += latest * lacking if grid.is_live else np.nan
    counts = np.where(np.diff(unknown) > 0, np.nan, np.diff(np.rint(sums)))
    if since[0] > edges[0] and not is_new:
        counts[:1] = np.nan
    lost = np.zeros(len(counts))
    lost[(deaths - grid.origin) // step - first] = max(usual, 0)
    long_gaps = tuple(map(slice, spans[0] // step - first, -(-spans[1] // step) - first))
    return Counted(
        int(first), counts, lost, is_new, long_gaps, totals[0] * (is_born and not is_new)
    )


def ends_of(times: Ticks, values: Array, grid: Grid) -> Counted:
    """Each value is for the bin that ends at its time, or soon after."""
    slack = 0 if grid.is_live else grid.step // 2 - 1
    places = (times - grid.origin - 1 - slack) // grid.step
    counts = np.full(places[-1] + 1 - places[0], np.nan)
    counts[places - places[0]] = values
    return Counted(int(places[0]), counts, np.zeros(len(counts)))


def with_gaps_filled(parts: Sequence[Counted]) -> list[Counted]:
    """Let the events of each long gap follow the other series, if those have had as many.

    Otherwise nothing tells when they came, and the gap's bins are unknown.
    """
    if not any(part.gaps for part in parts):
        return list(parts)
    first, filled = min(x.first for x in parts), []
    known = np.zeros(max(x.stop for x in parts) - first)
    for part in parts:
        counts = np.nan_to_num(part.counts)
        for gap in part.gaps:
            counts[gap] = 0
        known[part.first - first : part.stop - first] += counts
    for part in parts:
        counts = part.counts.copy()
        for gap in part.gaps:
            others, events = known[part.first - first :][gap].cumsum(), counts[gap].sum()
            shares = others / max(others[-1], 1) if others[-1] >= events else np.nan * others
            counts[gap] = np.diff(np.rint(events * shares), prepend=0)
        filled.append(part._replace(counts=counts, gaps=()))
    return filled


def sum_of(
    parts: Sequence[Counted], source: Source, bins: range | None = None, *, is_part: bool = False
) -> Counted:
    """Add up series that come and go. With `bins`, a bin that none reaches has no events.

    A sum that `is_part` of a larger one leaves it to that one to hide the bins that are short.
    """
    first = min([x.first for x in parts] + [bins.start] if bins else [x.first for x in parts])
    size = max([x.stop for x in parts] + [bins.stop if bins else first]) - first
    counts, lost, is_known = np.zeros(size), np.zeros(size), np.full(size, bins is not None)
    reached = first
    for part in sorted(with_gaps_filled(parts), key=lambda x: x.first):
        own = slice(part.first - first, part.stop - first)
        counts[own] += part.counts
        lost[own] += part.lost
        # If the next series is a new process, then none was running in between.
        is_outage = part.is_new and source.absent != "missing"
        is_known[min(reached - first, own.start) if is_outage else own.start : own.stop] = True
        reached = max(reached, part.stop)
    if source.watched and not is_part:
        # A loss that could ring hides its bin, but a process that keeps crashing must be seen.
        is_short = lost > np.sqrt(counts)
        is_known &= ~is_short | np.append(False, is_short[:-1])
    return Counted(first, np.where(is_known, counts, np.nan), lost)
