"""Prometheus's series as a long table of streams, each with its counts and any exposure."""

import datetime as dt
from collections.abc import Iterable, Sequence

import numpy as np

from ..._base._calendar import SECOND, Ticks, spoken
from ..._base._types import Array, Record
from .._source import ALL, NONE, Source
from .._tables._cells import MAX_BINS
from .._tables._table import Table
from .._values._dates import Dates
from . import _promql
from ._counters import (
    MOST_GAP,
    Counted,
    Grid,
    ends_of,
    interval_of,
    rises_of,
    sum_of,
    with_gaps_filled,
    within,
)
from ._frames import table_in_frame
from ._metrics import COUNTERS, NAME, Labels, Metrics

Samples = dict[Labels, tuple[Ticks, Array]]
Series = list[tuple[dict[str, str], Counted]]
Streams = dict[tuple[str, ...], Series]
ONE_SERIES = "(series)"  # the column that names the stream, if no label does
_TARGET = "job", "instance", "pod"  # the labels that tell which process a series is from


def table_of_metrics(metrics: Metrics, source: Source) -> Table:
    """A long table with the start of each bin. It settles the options that say how to read that."""
    own, exposure = _samples_of(metrics, source)
    grid = _grid_of([times for times, _ in [*own.values(), *exposure.values()]], metrics, source)
    lazy = _begun_between_scrapes(own | exposure)
    series = _counted(metrics, own, grid, lazy, source, "metrics")
    totals = _counted(metrics.exposure or metrics, exposure, grid, lazy, source, "exposure")
    labelled = [labels for labels, _ in series + totals]
    asked = [] if source.keys == [NONE] else source.keys
    if lacking := [x for x in asked if series and not any(x in labels for labels in labelled)]:
        raise source.error(f"it has no label {lacking[0]!r}; it has {list(labelled[0])!r:.300}")
    if totals:
        keys, rows = _shares(metrics, series, totals, source)
    else:
        if source.replicas:
            filled = with_gaps_filled([counted for _, counted in series])
            series = [(labels, x) for (labels, _), x in zip(series, filled, strict=True)]
        keys, streams = _streams_of(series, source)
        rows = {name: [_sum(x, source, source.replicas)] for name, x in streams.items()}
        if source.replicas:
            whole = _sum(series, source)
            rows = {name: [within(part, whole)] for name, (part,) in rows.items()}
        source.labels_of = {name: _shared(parts) for name, parts in streams.items()}
    source.sampled_until = grid.origin + grid.step * max(x.stop for _, x in series + totals)
    if metrics.edges and source.absent == "zero" and not totals:
        bins = range((metrics.edges[1] - grid.origin) // grid.step)
        rows = {name: [_from_the_start(counted, bins)] for name, (counted,) in rows.items()}
    return _table_of(keys, rows, grid, metrics, source)


def _samples_of(metrics: Metrics, source: Source) -> tuple[Samples, Samples]:
    """Return the series that hold the counts, and those that hold the exposure."""
    every, wanted = metrics.samples(), source.exposure
    if source.all_are_exposure and source.match is None:
        raise source.needs_match()
    own = {x: y for x, y in every.items() if not source.pattern or source.pattern.search(_spelt(x))}
    if metrics.exposure:
        exposure = metrics.exposure.samples()
    elif not isinstance(wanted, str | None):
        raise TypeError(f"for Prometheus's series, {source.flag('exposure')} must name a metric")
    else:
        exposure = {x: y for x, y in every.items() if wanted in (ALL, dict(x).get(NAME, ""))}
        own = {x: y for x, y in own.items() if wanted == ALL or x not in exposure}
    if not (own or exposure):
        raise source.no_data("it gives no series in that time")
    if wanted not in (None, NONE) and not exposure:
        raise source.error(f"{source.option('exposure', wanted)} gives no series in that time")
    if not own:
        source.guess("it gives no series, so it is taken to have had no events")
    return own, exposure


def _grid_of(times: list[Ticks], metrics: Metrics, source: Source) -> Grid:
    """Targets are scraped each at its own time, so the edges of the bins are round times."""
    gaps, step = np.concatenate([np.diff(own) for own in times]), metrics.step
    if step is None and not len(gaps):
        raise source.no_data("it has too few samples for one bin")
    usual = interval_of(gaps) if len(gaps) else 0
    usual = round(usual, -6) if usual > 0.9 * SECOND else usual
    if metrics.raw and step and usual > step:
        source.warn(
            f"its samples are {spoken(usual)} apart, so narrower bins cannot be counted well; "
            f"widen them with {source.flag('bin_width')}"
        )
    step = step or usual
    first, last = int(min(own[0] for own in times)), int(max(own[-1] for own in times))
    if sum((own[-1] - own[0]) // step for own in times) > MAX_BINS:
        raise source.error(f"it spans more bins than the limit of {MAX_BINS:,}")
    if metrics.edges:
        start, stop = metrics.span
        start = metrics.edges[0] if source.absent == "zero" else start
        return Grid(metrics.edges[0], step, start or first, stop or last, bool(metrics.raw))
    even = not any(((own - first) % step).any() for own in times)
    return Grid(first if even else first - first % step, step, first, last, False)


def _begun_between_scrapes(samples: Samples) -> set[Labels]:
    """Return the series that appeared while another of their target was being scraped."""
    targets: dict[Labels, list[Labels]] = {}
    for labels in samples:
        if target := tuple(pair for pair in labels if pair[0] in _TARGET):
            targets.setdefault(target, []).append(labels)
    found = set()
    for group in (
        x for target, x in targets.items() if len(x) > 1 and dict(target).keys() - {"job"}
    ):
        # Thinned samples lie up to a bin apart, so the one with the most must stand for the rest.
        times = max((samples[labels][0] for labels in group), key=len)
        longest = MOST_GAP * np.quantile(np.diff(times), 0.9) if len(times) > 1 else 0
        for labels in group:
            at = int(np.searchsorted(times, samples[labels][0][0]))
            if 0 < at < len(times) and times[at] - times[at - 1] <= longest:
                found.add(labels)
    return found


def _from_the_start(counted: Counted, bins: range) -> Counted:
    """Return it with no events in the bins before it appeared."""
    early = np.zeros(max(counted.first - bins.start, 0))
    counts, lost = (np.append(early, x) for x in (counted.counts, counted.lost))
    return Counted(counted.first - len(early), counts, lost)


def _counted(
    metrics: Metrics, samples: Samples, grid: Grid, lazy: set[Labels], source: Source, role: str
) -> Series:
    if not samples:
        return []
    grid = grid._replace(is_live=bool(metrics.raw))
    if _are_counters(metrics, samples, source, role):
        counted = [rises_of(*x, grid, source, was_scraped=k in lazy) for k, x in samples.items()]
        if metrics.text and not metrics.raw:
            source.warn(
                "the server repeats a counter's last sample, so a gap in scraping will look like a "
                "fall and a rise; only a selector, or a plain sum of one, is read from raw samples"
            )
    else:
        counted = [ends_of(*one, grid) for one in samples.values()]
        if role == "metrics":
            _refuse_rates(metrics, samples, source)
    late = next(((x, y) for x, y in zip(samples, counted, strict=True) if y.uncounted), None)
    if late:
        source.guess(
            f"{_spelt(late[0]):.200} first appears at {late[1].uncounted:,.0f}; nothing tells when "
            "those events came, so they are not counted"
        )
    kept = metrics.raw.kept if metrics.raw else dict
    return [(kept(dict(x)), y) for x, y in zip(samples, counted, strict=True)]


def _are_counters(metrics: Metrics, samples: Samples, source: Source, role: str) -> bool:
    def guess() -> bool:
        steps = np.concatenate([np.diff(values) for _, values in samples.values()])
        rises, falls = (steps > 0).sum(), (steps < 0).sum()
        named = all(dict(labels).get(NAME, "").endswith(COUNTERS) for labels in samples)
        if metrics.counters is False or ((metrics.counters or named) and falls < rises / 3 + 8):
            return metrics.counters is not False
        rising = bool(rises >= 8 * falls + 8 or (metrics.raw and not falls))
        what = "counters" if rising else "the counts of the bins that end at their times"
        if role == "exposure":
            source.guess(f"the exposure is read as {what}")
        else:
            other = source.option("cumulative", not rising)
            source.guess(f"the values are read as {what}; {other} changes that")
        return rising

    if source.cumulative is None or role == "exposure":
        return source.settle(
            f"cumulative {role}" if role == "metrics" else "rising exposure", guess
        )
    return source.cumulative


def _refuse_rates(metrics: Metrics, samples: Samples, source: Source) -> None:
    """Counts are whole, unless `increase()` has extrapolated them, which also drops their name."""
    values = np.concatenate([values for _, values in samples.values()])
    text = metrics.text or " ".join({dict(labels).get(NAME, "increase") for labels in samples})
    is_vouched = source.cumulative is False or _promql.promises_counts(text)
    fractions = np.count_nonzero(values % 1) > np.count_nonzero(values) / 2
    if not source.settle("counts checked", lambda: False) and (
        0 < values.max() < 1 or (fractions and not is_vouched)
    ):
        raise source.error(
            "its values are fractions, as those of a rate are, but counts are needed; query the "
            f"counter itself, or give {source.option('cumulative', False)} if they are counts"
        )
    source.guesses["counts checked"] = True  # The few bins of a later run would prove nothing.


def _streams_of(series: Series, source: Source) -> tuple[list[str], Streams]:
    """Return the labels that name the streams, and the streams. A later series renames no other."""
    if source.keys:
        keys = [] if source.keys == [NONE] else source.keys
        return keys, _grouped(series, keys, series[0][0].get(NAME, "count"))
    keys = _named_by(_differing(series), source)
    first = series[0][0]
    shared = dict(
        source.settle("series with", lambda: [x for x in first.items() if x[0] not in keys])
    )
    streams: Streams = {}
    for labels, counted in series:
        *values, last = [labels.get(key, "") for key in keys] or [""]
        new = [x for key, x in labels.items() if key not in keys and x != shared.get(key)]
        last = " ".join(filter(None, [last, *new])) or ("" if keys else labels.get(NAME, "count"))
        streams.setdefault((*values, last), []).append((labels, counted))
    return keys, streams


def _shares(
    metrics: Metrics, series: Series, totals: Series, source: Source
) -> tuple[list[str], dict[tuple[str, ...], list[Counted]]]:
    """Match the counts with their exposures. Return the keys, and both for each stream."""
    known = [{key for labels, _ in x or totals for key in labels} for x in (series, totals)]
    common = (known[0] & known[1]) - {NAME}
    names = [{labels.get(NAME) for labels, _ in x} for x in (series, totals)]
    if names[0] <= names[1]:
        # The counts are a part of the exposure, which must not be split by what picks them.
        picking = _promql.matchers_in(f"{metrics.text} {source.match or ''}")
        shared = _promql.matchers_in((metrics.exposure or metrics).text)
        common -= {label for label, _, _ in picking - shared}
    keys = [] if source.keys == [NONE] else source.keys
    if not source.keys:
        keys = _named_by([x for x in _differing(totals) if x in common], source)
        if summed := [x for x in _differing(series) if x not in keys]:
            source.note(f"the counts are added up over {', '.join(summed)}, to match the exposure")
    matched = [key for key in keys if key in known[1] and (key in common or key not in known[0])]
    lone = source.settle("share name", lambda: (series[0][0] if series else {}).get(NAME, "count"))
    streams, exposures = _grouped(series, keys, lone), _grouped(totals, matched, lone)
    if matched == keys:  # A counter of errors may not exist before the first error.
        streams = {name: [] for name in exposures} | streams
    rows, sums = {}, {name: _sum(parts, source) for name, parts in exposures.items()}
    for name, parts in streams.items():
        key = tuple(x for label, x in zip(keys, name, strict=False) if label in matched) or (lone,)
        if total := sums.get(key):
            bins = range(total.first, total.stop)
            rows[name] = [sum_of([counted for _, counted in parts], source, bins), total]
            source.labels_of[name] = _shared(parts + exposures[key]) | dict(
                zip(keys, name, strict=False)
            )
        else:
            source.warn(
                f"{_spelt(zip(keys, name, strict=True)):.200} has no exposure, and is left out"
            )
    return keys, rows


def _table_of(
    keys: list[str],
    rows: dict[tuple[str, ...], list[Counted]],
    grid: Grid,
    metrics: Metrics,
    source: Source,
) -> Table:
    """A bin whose count or exposure is unknown has no row."""
    parts = []
    for counted in rows.values():
        first, stop = max(x.first for x in counted), min(x.stop for x in counted)
        if metrics.edges:
            size = (metrics.edges[1] - metrics.edges[0]) // grid.step
            first, stop = max(first, 0 if grid.is_live else -1), min(stop, size)
        places = np.arange(first, stop)
        part = np.array([places, *(x.counts[places - x.first] for x in counted)], float)
        part[1] = np.rint(part[1])
        # The two series are scraped apart, so the events of an edge may fall on either side of it.
        is_known = np.isfinite(part).all(axis=0) & ((part[-1] > 0) | (part[1] == 0))
        parts.append(part[:, is_known] if len(counted) > 1 else part[:, np.isfinite(part[1])])
    if not any(sizes := [part.shape[1] for part in parts]):
        raise source.no_data("it has too few samples for one bin")
    places, *values = np.concatenate(parts, axis=1)
    starts = (grid.origin + grid.step * places.astype(np.int64)).astype("M8[us]")
    columns: Record = {"(time)": Dates(starts, source.zone or dt.UTC)}
    columns |= zip(("(count)", "(exposure)"), values, strict=False)
    source.by = keys or [ONE_SERIES]
    for key, cells in zip(source.by, zip(*rows, strict=True), strict=True):
        columns[key] = np.array(cells, object).repeat(sizes)
    source.kind, source.cumulative, source.labels = "counts", False, "start"
    source.time_column, source.column = "(time)", "(count)"
    source.exposure, source.step = "(exposure)" if len(values) > 1 else NONE, grid.step
    return table_in_frame(columns, source.trial(match=None))


def _named_by(differing: list[str], source: Source) -> list[str]:
    if keys := source.settle("series by", lambda: differing):
        source.note(f"the streams are named by the labels that differ: {', '.join(keys)}")
    return keys


def _grouped(series: Series, keys: Sequence[str], lone: str) -> Streams:
    """With no keys there is one stream, which has the name `lone`."""
    streams: Streams = {}
    for labels, counted in series:
        name = tuple(labels.get(key, "") for key in keys) or (lone,)
        streams.setdefault(name, []).append((labels, counted))
    return streams


def _sum(series: Series, source: Source, is_part: bool = False) -> Counted:
    return sum_of([counted for _, counted in series], source, is_part=is_part)


def _differing(series: Series) -> list[str]:
    known = sorted({key for labels, _ in series for key in labels})
    return [key for key in known if len({labels.get(key) for labels, _ in series}) > 1]


def _shared(series: Series) -> dict[str, str]:
    """Return the labels that all these series have in common, but for the metric's name."""
    others = {NAME, *_differing(series)}
    return {key: value for key, value in series[0][0].items() if key not in others}


def _spelt(labels: Iterable[tuple[str, str]]) -> str:
    own = dict(labels)
    return own.pop(NAME, "") + "{" + ",".join(f'{k}="{v}"' for k, v in own.items()) + "}"
