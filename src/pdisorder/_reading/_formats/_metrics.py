"""Prometheus's series, from a range query's answer or OpenMetrics text, as a table of counts."""

import datetime as dt
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._base._calendar import SECOND, Ticks
from ..._base._types import Array, Record
from .._decoding._encoding import Block
from .._source import Source, quote
from .._tables._table import Table
from .._values._dates import Dates, epoch_scale
from ._frames import table_in_frame

NAME = "__name__"
_ANSWER = re.compile(rb'(?s)(\xef\xbb\xbf)?\s*\{.{0,2000}?"(resultType|errorType)"\s*:')
_TEXT = r'"((?:[^"\\]|\\.)*)"'
_SAMPLE = re.compile(
    r'([a-zA-Z_:][\w:]*)(\{(?:[^"}]|"(?:[^"\\]|\\.)*")*\})? +(\S+)(?: +([\d.e+]+))?(?: +#.*)?'
)
_COUNTERS = "_total", "_count", "_bucket"
_MOST_GAP = 2.5  # steps between two samples, beyond which the bins between them are missing
_MOST_BINS = 20 * 10**6


@dataclass
class Metrics:
    """Each series has its labels for a key, and its times and values in the order they came."""

    series: dict[tuple[tuple[str, str], ...], tuple[list[Any], list[Any]]] = field(
        default_factory=dict
    )
    counters: bool | None = None  # whether they are, if that is known
    step: int | None = None

    def add(self, other: "Metrics") -> None:
        self.counters = other.counters if self.counters is None else self.counters
        for labels, (times, values) in other.series.items():
            own = self.series.setdefault(labels, ([], []))
            own[0].extend(times)
            own[1].extend(values)

    def add_answer(self, answer: Record) -> None:
        """Raises a ValueError if it is no answer to a range query."""
        try:
            data = answer["data"]
            if data["resultType"] != "matrix":
                raise ValueError("it is the answer to an instant query, which holds no history")
            for one in data["result"]:
                if "values" not in one:
                    raise ValueError("it holds native histograms; query their histogram_count()")
                labels = tuple(sorted((str(k), str(v)) for k, v in one["metric"].items()))
                times, values = self.series.setdefault(labels, ([], []))
                times += [float(time) for time, _ in one["values"]]
                values += [float(value) for _, value in one["values"]]
        except (AttributeError, KeyError, TypeError):
            raise ValueError("it is not laid out as Prometheus's answers are") from None


def is_answer(opening: bytes) -> bool:
    return _ANSWER.match(opening) is not None


def metrics_in_answers(text: str, source: Source) -> Metrics:
    """Several answers may follow each other, as from paging."""
    metrics, at = Metrics(), 0
    try:
        while found := re.compile(r"\S").search(text, at):
            answer, at = json.JSONDecoder().raw_decode(text, found.start())
            if "error" in answer:
                raise ValueError(f"it is an error from Prometheus: {answer['error']!r:.500}")
            metrics.add_answer(answer)
            for warning in answer.get("warnings", ()):
                source.warn(f"Prometheus warned: {warning!r:.500}")
    except (RecursionError, TypeError, ValueError) as error:
        raise source.error(str(error)) from None
    return metrics


def is_exposition(sample: Sequence[str]) -> bool:
    """Whether these lines, none of them blank, are OpenMetrics or Prometheus's older text."""
    found = [_SAMPLE.fullmatch(line.strip()[:5000]) for line in sample if line[0] != "#"]
    typed = any(re.match(r"# (TYPE \S+ \w+|EOF)\s*$", line) for line in sample)
    named = [m for m in found if m and (typed or m[2] or m[1].endswith("_total"))]
    return len(named) > len(found) / 2


def metrics_in_text(blocks: Iterator[Block], source: Source) -> Metrics:
    samples: dict[tuple[str, str], tuple[list[Any], list[Any]]] = {}
    types = {}
    for first, text in blocks:
        for number, line in enumerate(map(str.strip, text.split("\n")), first):
            if declared := re.match(r"# TYPE (\S+) (\w+)", line):
                types[declared[1]] = declared[2]
            if not line or line[0] == "#":
                continue
            found = _SAMPLE.fullmatch(line)
            if found and not found[4]:
                cause = "this OpenMetrics sample has no time, and one scrape holds no history"
                raise source.error(f"{cause}; ask {source.option('prometheus')} for it", number)
            try:
                time, value = (float(found[k] if found else "") for k in (4, 3))
            except ValueError:
                raise source.error(f"{quote(line)} is not an OpenMetrics sample", number) from None
            assert found
            times, values = samples.setdefault((found[1], found[2] or ""), ([], []))
            times.append(time / (epoch_scale(time) or 1))  # the older text has milliseconds
            values.append(value)
    names = {name for name, _ in samples}
    counting = {x for x in names if x.endswith(_COUNTERS[:2]) or types.get(x) == "counter"}
    counting -= {name for name, kind in types.items() if kind == "gauge"}
    if counting and names - counting:
        source.note(f"left out what is no counter: {', '.join(sorted(names - counting)):.200}")
    metrics = Metrics(counters=True if counting else False if "gauge" in types.values() else None)
    for (name, labels), (times, values) in samples.items():
        if name in (counting or names):
            pairs = re.findall(rf"(\w+) *= *{_TEXT}", labels)
            own = [(k, re.sub(r"\\(.)", lambda m: m[1].replace("n", "\n"), v)) for k, v in pairs]
            metrics.add(Metrics({tuple(sorted([*own, (NAME, name)])): (times, values)}))
    return metrics


def table_of_metrics(metrics: Metrics, source: Source) -> Table:
    """A long table with the start of each bin. It settles the options that say how to read that."""
    series = {}
    for labels, (times, values) in metrics.series.items():
        known = np.isfinite(values) & (abs(np.array(times)) < 1e11)
        ticks, firsts = np.unique(np.rint(np.array(times)[known] * 1e3), return_index=True)
        if len(ticks) and (not source.pattern or source.pattern.search(_spelt(labels))):
            series[labels] = 1000 * ticks.astype(np.int64), np.array(values)[known][firsts]
    if not series:
        raise source.no_data("it gives no series in that time")
    step, origin = _grid_of([times for times, _ in series.values()], metrics.step, source)
    counters = _are_counters(metrics, series, source)
    born = (
        x for x, (times, values) in series.items() if times[0] > origin + 2 * step and values[0]
    )
    if counters and (late := next(born, None)):
        source.guess(
            f"{_spelt(late):.200} first appears at {series[late][1][0]:,.0f}; nothing tells when "
            "those events came, so they are not counted"
        )
    fractions = np.concatenate([values for _, values in series.values()])
    if not counters and 0 < fractions.max() < 1:
        raise source.error("its values are rates, not counts; query increase() in place of rate()")
    rows = [
        _steps_of(*one, origin, step, source) if counters else _ends_of(*one, origin, step)
        for one in series.values()
    ]
    if not (sizes := [len(places) for places, _ in rows]) or not any(sizes):
        raise source.no_data("it has too few samples for one bin")
    labelled = [dict(labels) for labels in series]
    if lacking := [x for x in source.keys if not any(x in labels for labels in labelled)]:
        raise source.error(f"it has no label {lacking[0]!r}; it has {list(labelled[0])!r:.300}")
    starts = origin + step * np.concatenate([places for places, _ in rows])
    keys = _keys_of(labelled, source)
    columns: Record = {"(time)": Dates(starts.astype("M8[us]"), source.zone or dt.UTC)}
    columns["(count)"] = np.concatenate([counts for _, counts in rows])
    columns |= {key: np.array(cells, object).repeat(sizes) for key, cells in keys.items()}
    source.kind, source.cumulative, source.labels, source.exposure = (
        "counts",
        False,
        "start",
        "none",
    )
    source.time_column, source.column, source.by = "(time)", "(count)", list(keys)
    source.step = step
    return table_in_frame(columns, source.trial(match=None))


def _spelt(labels: Iterable[tuple[str, str]]) -> str:
    own = dict(labels)
    return own.pop(NAME, "") + "{" + ",".join(f'{k}="{v}"' for k, v in own.items()) + "}"


def _keys_of(labelled: list[dict[str, str]], source: Source) -> dict[str, list[str]]:
    """The columns that name the series. A series that comes later renames no other."""
    if source.keys:
        return {key: [labels.get(key, "") for labels in labelled] for key in source.keys}
    known = sorted({key for labels in labelled for key in labels})
    differing = [key for key in known if len({labels.get(key) for labels in labelled}) > 1]
    keys = source.settle("series by", lambda: differing)
    shared = dict(
        source.settle("series with", lambda: [x for x in labelled[0].items() if x[0] not in keys])
    )
    columns = {key: [labels.get(key, "") for labels in labelled] for key in keys}
    last = columns.setdefault(keys[-1] if keys else "(series)", [""] * len(labelled))
    for i, labels in enumerate(labelled):
        new = [
            value for key, value in labels.items() if key not in keys and value != shared.get(key)
        ]
        last[i] = " ".join(filter(None, [last[i], *new])) or (
            "" if keys else labels.get(NAME, "count")
        )
    if keys:
        source.note(f"the streams are named by the labels that differ: {', '.join(keys)}")
    return columns


def _grid_of(times: list[Ticks], step: int | None, source: Source) -> tuple[int, int]:
    """The width of the bins, and one of their edges. Targets are scraped each at its own time."""
    gaps = np.concatenate([np.diff(own) for own in times])
    if step is None and not len(gaps):
        raise source.no_data("it has too few samples for one bin")
    if step is None:
        usual = float(np.quantile(gaps, 0.3, method="lower"))
        step = int(round(usual, -6) if usual > 0.9 * SECOND else usual)
    first, last = min(own[0] for own in times), max(own[-1] for own in times)
    if (last - first) / step * len(times) > _MOST_BINS:
        raise source.error(f"it spans more bins than the limit of {_MOST_BINS:,}")
    even = not any(((own - first) % step).any() for own in times)
    return step, int(first if even else first - first % step)


def _are_counters(metrics: Metrics, series: dict[Any, tuple[Ticks, Array]], source: Source) -> bool:
    def guess() -> bool:
        steps = np.concatenate([np.diff(values) for _, values in series.values()])
        rises, falls = (steps > 0).sum(), (steps < 0).sum()
        named = all(dict(labels).get(NAME, "").endswith(_COUNTERS) for labels in series)
        if metrics.counters is False or ((metrics.counters or named) and falls < rises / 3 + 8):
            return metrics.counters is not False
        rising = bool(rises >= 8 * falls + 8)
        what = "counters" if rising else "the counts of the bins that end at their times"
        source.guess(
            f"the values are read as {what}; {source.option('cumulative', not rising)} changes that"
        )
        return rising

    return (
        source.settle("cumulative metrics", guess)
        if source.cumulative is None
        else source.cumulative
    )


def _steps_of(
    times: Ticks, totals: Array, origin: int, step: int, source: Source
) -> tuple[Ticks, Array]:
    """The bins in which a counter's rise is known, and that rise."""
    rises, gaps = np.diff(totals), np.diff(times)
    if (fell := rises < 0).any():
        # A counter restarts from 0. A sum of counters falls to what the others hold.
        usual = np.quantile(np.append(rises[~fell], 0), 0.99)
        restarts = fell & (totals[1:] <= 3 * usual + 10)
        # What it counted between its last sample and the restart is lost.
        rises = np.where(restarts & (not source.watched), totals[1:], np.where(fell, np.nan, rises))
        outcome = ", and that bin is not watched" * source.watched
        source.note(f"where a counter falls, it is taken to have restarted from 0{outcome}")
        if (fell & ~restarts).any():
            source.guess(
                "a counter fell to too much for a restart, so that bin is missing; to add up "
                "counters, query sum(increase(...))"
            )
    unknown = np.append(0, np.isnan(rises) | (gaps > _MOST_GAP * step)).cumsum()
    places = np.arange(-((origin - times[0]) // step), (times[-1] - origin) // step + 1)
    edges, since = step * places, times - origin
    sums = np.rint(np.interp(edges, since, np.append(0, np.nancumsum(rises))))
    known = np.diff(np.interp(edges, since, unknown)) == 0
    return places[:-1][known], np.diff(sums)[known]


def _ends_of(times: Ticks, values: Array, origin: int, step: int) -> tuple[Ticks, Array]:
    """Each value is for the bin that ends at its time. Prometheus extrapolates to fractions."""
    places, firsts = np.unique((times - origin + step // 2) // step - 1, return_index=True)
    return places, np.rint(values[firsts])
