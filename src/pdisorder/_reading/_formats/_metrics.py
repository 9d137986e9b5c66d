"""Prometheus's series, from the answers to queries or from OpenMetrics text."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._base._calendar import Ticks
from ..._base._types import Array, Record
from .._decoding._encoding import Block
from .._source import Source, quote
from .._values._dates import epoch_scale
from ._promql import Raw

NAME = "__name__"
COUNTERS = "_total", "_count", "_bucket"
Labels = tuple[tuple[str, str], ...]
_ANSWER = re.compile(rb'(?s)(\xef\xbb\xbf)?\s*\{.{0,2000}?"(resultType|errorType)"\s*:')
_TEXT = r'"((?:[^"\\]|\\.)*)"'
_LABELS = r'\{(?:[^"}]|"(?:[^"\\]|\\.)*")*\}'
# A name that is not plain ASCII stands in quotes, among the labels.
_SAMPLE = re.compile(
    rf'([a-zA-Z_:][\w:]*|(?=\{{ *"(?:[^"\\]|\\.)*" *[,}}]))({_LABELS})? +(\S+)'
    r"(?: +([\d.e+]+))?(?: +#.*)?"
)


@dataclass
class Metrics:
    """Each series has its labels for a key, and its times and values in the pieces that came."""

    series: dict[Labels, list[tuple[Ticks, Array]]] = field(default_factory=dict)
    counters: bool | None = None  # whether they are, if that is known
    # The rest is known only of a query to a server.
    step: int | None = None
    text: str = ""
    edges: tuple[int, int] | None = None  # the first and the last
    raw: Raw | None = None  # if these are raw samples
    span: tuple[int | None, int | None] = None, None  # in which every sample has been fetched
    exposure: "Metrics | None" = None

    def add(self, other: "Metrics") -> None:
        self.counters = other.counters if self.counters is None else self.counters
        for labels, pieces in other.series.items():
            self.series.setdefault(labels, []).extend(pieces)

    def add_samples(self, labels: Labels, seconds: Any, values: Any) -> None:
        seconds, values = np.array(seconds, float), np.array(values, float)
        known = np.isfinite(values) & (abs(seconds) < 1e11)
        ticks = 1000 * np.rint(seconds[known] * 1e3).astype(np.int64)
        self.series.setdefault(labels, []).append((ticks, values[known]))

    def add_answer(self, answer: Record, source: Source) -> None:
        """Raises a ValueError if it holds no history."""
        try:
            data = answer["data"]
            if data["resultType"] != "matrix":
                raise ValueError("it is the answer to an instant query, which holds no history")
            for one in data["result"]:
                labels = tuple(sorted((str(k), str(v)) for k, v in one["metric"].items()))
                if histograms := [(time, x["count"]) for time, x in one.get("histograms", ())]:
                    source.note("of a native histogram, the count of its observations is read")
                    self.counters = self.counters or (True if NAME in dict(labels) else None)
                for pairs in (histograms, one.get("values", ()) if histograms else one["values"]):
                    self.add_samples(labels, [x for x, _ in pairs], [float(x) for _, x in pairs])
        except (AttributeError, KeyError, TypeError):
            raise ValueError("it is not laid out as Prometheus's answers are") from None

    def samples(self) -> dict[Labels, tuple[Ticks, Array]]:
        """Return the series that have any, each in order of time. A query's are sorted too."""
        found = {}
        for labels in sorted(self.series) if self.text else self.series:
            times, values = map(np.concatenate, zip(*self.series[labels], strict=True))
            times, firsts = np.unique(times, return_index=True)
            if len(times):
                found[labels] = times, values[firsts]
        return found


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
            metrics.add_answer(answer, source)
            if answer.get("isPartial"):
                source.warn("it is a partial answer (isPartial), whose counts may be too low")
            for warning in answer.get("warnings", ()):
                source.warn(f"Prometheus warned: {warning!r:.500}")
    except (RecursionError, TypeError, ValueError) as error:
        raise source.error(str(error)) from None
    return metrics


def is_exposition(sample: Sequence[str]) -> bool:
    """Whether these lines, none of them blank, are OpenMetrics or Prometheus's older text."""
    found = [_SAMPLE.fullmatch(line.strip()[:5000]) for line in sample if line[0] != "#"]
    typed = any(re.match(r"# (TYPE \S.* \w+|EOF)\s*$", line) for line in sample)
    named = [m for m in found if m and (typed or m[2] or m[1].endswith("_total"))]
    return len(named) > len(found) / 2


def metrics_in_text(blocks: Iterator[Block], source: Source) -> Metrics:
    samples: dict[tuple[str, str], tuple[list[Any], list[Any]]] = {}
    types = {}
    for first, text in blocks:
        for number, line in enumerate(map(str.strip, text.split("\n")), first):
            if declared := re.match(r'# TYPE "?(.+?)"? (\w+)$', line):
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
            name = found[1] or _unescaped(re.findall(_TEXT, found[2])[0])
            times, values = samples.setdefault((name, found[2] or ""), ([], []))
            times.append(time / (epoch_scale(time) or 1))  # the older text has milliseconds
            values.append(value)
    names = {name for name, _ in samples}
    counting = {x for x in names if x.endswith(COUNTERS[:2]) or types.get(x) == "counter"}
    counting -= {name for name, kind in types.items() if kind == "gauge"}
    counting |= names & {str(source.exposure)} if counting else set()
    if counting and names - counting:
        source.note(f"left out what is no counter: {', '.join(sorted(names - counting)):.200}")
    metrics = Metrics(counters=True if counting else False if "gauge" in types.values() else None)
    for (name, labels), (times, values) in samples.items():
        if name in (counting or names):
            pairs = re.finditer(rf"(?:(\w+)|{_TEXT})(?: *= *{_TEXT})?", labels)
            own = [(_unescaped(x[1] or x[2]), _unescaped(x[3])) for x in pairs if x[3] is not None]
            metrics.add_samples(tuple(sorted([*own, (NAME, name)])), times, values)
    return metrics


def _unescaped(text: str) -> str:
    return re.sub(r"\\(.)", lambda found: found[1].replace("n", "\n"), text)
