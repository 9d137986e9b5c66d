"""The counts of many streams, in the forms in which users hand them over."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._base import _checks
from ..._base._calendar import Calendar
from ..._base._types import Array
from ..._reading import _names
from ..._reading._clock_changes import without_clock_changes
from ..._reading._counting._groups import group_names
from ..._reading._formats._frames import columns_of
from ..._reading._read import data_in
from ..._reading._source import Source
from ..._reading._stream import Bins
from .._statespace._counts import Given, log_exposure
from .._statespace._covariates import checked, columns_in, named, names_in, of_one_bin

Mask: TypeAlias = NDArray[np.bool_]


@dataclass(frozen=True)
class Block:
    """Arrays that have a row for each bin, and a column for each stream."""

    counts: Array
    exposures: Array | None = None
    covariates: Mapping[str, Array] = field(default_factory=dict)

    def given(self, stream: int) -> Given:
        exposure = None if self.exposures is None else self.exposures[:, stream]
        covariates = {name: values[:, stream] for name, values in self.covariates.items()}
        return Given(self.counts[:, stream], exposure, None, covariates)

    def select(self, columns: NDArray[np.intp]) -> "Block":
        """Return a copy with these columns. The column -1 has only missing values."""

        def selected(values: Array) -> Array:
            chosen = np.full((len(columns), len(values)), np.nan).T
            chosen[:, columns >= 0] = values[:, columns[columns >= 0]]
            return chosen

        exposures = None if self.exposures is None else selected(self.exposures)
        covariates = {name: selected(values) for name, values in self.covariates.items()}
        return Block(selected(self.counts), exposures, covariates)


@dataclass(frozen=True)
class Table:
    """The counts of named streams in consecutive bins, and what their source leaves unsaid.

    `absence` says what it means that a stream has no row, or is not named at all: "zero" as in a
    log, "stopped" if a lasting gap is zero and a short one missing, or always "missing".
    """

    names: list[str]
    block: Block
    calendar: Calendar | None = None  # that begins with its first bin
    absent: Mask | None = None  # the cells for which the source has no row
    absence: str = "stopped"
    writes_zeros: bool = False  # if so, a gap that comes to an end was no silence
    silent_from: int | None = None  # the row from which no events came in any stream
    by: tuple[str, ...] = ()  # the columns that name the streams
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, streams: Sequence[Bins], source: Source) -> "Table":
        """Return the table of streams that were read from `source`, and share their bins."""
        first, size = streams[0], len(streams[0].counts)

        def stacked(columns: Iterable[Any]) -> Array:
            return np.array([np.broadcast_to(x, size) for x in columns], float).T

        counts = stacked(x.counts for x in streams)
        exposures = None if first.exposure is None else stacked(x.exposure for x in streams)
        own = [checked(x.covariates or {}, size) for x in streams]
        covariates = {name: stacked(x[name] for x in own) for name in own[0]}
        keyed = np.array([x.keyed for x in streams])
        absent, absence = None, "missing"
        if source.named_by or keyed.any():
            absent = np.isnan(counts) & (keyed | (source.absent == "missing"))
            if source.named_by and not source.zeros_written:
                absent |= counts == 0
            if source.step is not None:
                # Between two samples of a series, a bin that has no row is unknown.
                is_seen = np.isfinite(counts)
                ends = (np.logical_or.accumulate(is_seen[::way])[::way] for way in (1, -1))
                absent &= ~np.logical_and(*ends)
            if source.stream is None and source.absent != "missing":
                absence = "zero" if first.span or source.absent == "zero" else "stopped"
        return cls(
            [x.name for x in streams],
            Block(counts, exposures, covariates),
            first.calendar,
            absent,
            absence,
            source.zeros_written,
            by=source.named_by,
            groups={x.name: x.groups for x in streams},
        )

    def groups_of(self, name: str) -> tuple[str, ...]:
        return self.groups.get(name) or group_names(name.split(", "), self.by)

    def without(self, names: Collection[str]) -> "Table":
        if not names:
            return self
        kept = np.flatnonzero([name not in names for name in self.names])
        return replace(
            self,
            names=[self.names[i] for i in kept],
            block=self.block.select(kept),
            absent=None if self.absent is None else self.absent[:, kept],
        )


def table_in(
    name: str, data: Any, exposure: Any, covariates: Any, by: Any, replicas: bool
) -> Table:
    """Return the table in which each column of numbers is a stream, unless it has another role."""
    each = np.ndim(exposure) > 1 or isinstance(exposure, Mapping)
    data, beside = columns_in(data, covariates)
    beside = beside or (() if covariates is None else names_in(covariates))
    source = Source(name, by=by, exposure="none" if each or exposure is None else exposure)
    source.covariates, source.kind, source.cumulative = beside, "counts", False
    source.all_columns, source.replicas = True, replicas
    columns = columns_of(data)
    if columns and by is None and not isinstance(exposure, str) and _are_plain(columns):
        streams = _plain_streams(columns, None if each else exposure, beside)
    else:
        streams = data_in(data, source, None)
    if not all(isinstance(stream, Bins) for stream in streams):
        raise ValueError(f"{name} has uneven times; count them first, with read(..., bin_width=)")
    streams = [without_clock_changes(x.trim_unfinished(), source) for x in streams]
    names, first = [stream.name for stream in streams], streams[0]
    if len(set(names)) < len(names):
        raise ValueError(f"{name} has two streams named {Counter(names).most_common(1)[0][0]!r}")
    if any((len(x.counts), x.calendar) != (len(first.counts), first.calendar) for x in streams):
        raise ValueError(f"the streams of {name} differ in their bins; give them one clock")
    table = Table.of(streams, source)
    block, shape = table.block, table.block.counts.shape
    if each:
        rows = dict(columns).get(names[0], first.counts)
        if not np.array_equal(np.asarray(rows, float), first.counts, equal_nan=True):
            raise ValueError(
                f"an exposure for each stream needs a row of {name} for each bin, in order"
            )
        block = replace(block, exposures=_by_stream("exposure", exposure, names, shape))
    if not (beside or block.covariates):
        shared = checked(named(covariates), shape[0])
        spread = {key: np.broadcast_to(values[:, None], shape) for key, values in shared.items()}
        block = replace(block, covariates=spread)
    return replace(table, block=_sound(block, names), absence="stopped")


def bin_in(counts: Any, exposure: Any, covariates: Any, known: list[str]) -> Table:
    """Return the table of one bin, whose counts have names or the order of the `known` streams."""
    if counted := isinstance(counts, Counter):
        counts = dict.fromkeys(known, 0) | counts
    if hasattr(counts, "keys"):
        names = list(counts.keys())
        if names and isinstance(names[0], tuple) and " ".join(map(str, names[0])) in known:
            names = [" ".join(map(str, key)) for key in names]  # the columns had several levels
        names = known if names == known else list(map(name_of, names))
        counts = list(counts.values()) if isinstance(counts, Mapping) else counts
    else:
        names = known
    values = _checks.floats("counts", counts)
    if values.shape != (len(names),):
        raise ValueError(
            f"counts must give one number for each of {len(names):,} streams, but has shape "
            f"{values.shape}; use run for several bins"
        )
    if names is not known and len(set(names)) < len(names):
        raise ValueError(f"counts names {Counter(names).most_common(1)[0][0]!r} twice")
    shape = 1, len(names)
    exposures = None if exposure is None else _by_stream("exposure", exposure, names, shape)
    if hasattr(covariates, "keys"):
        given = {str(key): covariates[key] for key in covariates.keys()}  # noqa: SIM118
    else:
        given = of_one_bin(covariates)
    spread = {k: _by_stream(f"the covariate {k!r}", x, names, shape) for k, x in given.items()}
    for key, column in spread.items():
        checked({key: column[0]}, len(names))
    block = _sound(Block(values[None], exposures, spread), names)
    return Table(names, block, absent=values[None] == 0 if counted else None)


def first_bin(clock: Calendar, index: int, calendar: Calendar | None, size: int, name: str) -> int:
    """Return the bin at which `size` more counts begin: by their dates, or else at `index`."""
    if not (calendar and calendar.dated and clock.dated and size):
        return index
    if (first := clock.index_of(calendar, size, name)) < index:
        raise ValueError(
            f"{name} begins at {calendar.time(0)}, but the monitor has already reached "
            f"{clock.time(index)}; give it only the bins from there on"
        )
    return first


def name_of(key: Any) -> str:
    """A tuple holds the values of several columns that name a stream together."""
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _are_plain(columns: list[tuple[str, Any]]) -> bool:
    """Whether there is nothing but counts, so that the rows are consecutive bins."""
    return all(
        isinstance(x, np.ndarray)
        and not (
            _names.like_time(name) and (np.diff(x) > 0).mean() > 0.8
            if len(x) > 1
            else _names.plainly_time(name)
        )
        for name, x in columns
    )


def _plain_streams(
    columns: list[tuple[str, Any]], exposure: Any, beside: Sequence[str]
) -> list[Bins]:
    if lacking := set(beside) - dict(columns).keys():
        raise ValueError(f"there is no column {min(lacking)!r} for the covariate")
    covariates = {name: dict(columns)[name] for name in beside}
    if exposure is not None:
        log_exposure(exposure, Calendar(), 0, len(columns[0][1]))
    blank = Bins("", np.empty(0), None, exposure, covariates=covariates)
    streams = [replace(blank, name=x or "counts", counts=y) for x, y in columns if x not in beside]
    if not streams:
        raise ValueError("all columns are named as covariates, so none holds counts")
    return streams


def _by_stream(what: str, values: Any, names: list[str], shape: tuple[int, ...]) -> Array:
    """Return values for each stream, from a mapping or frame by name, or from an array."""
    if hasattr(values, "keys") or hasattr(values, "columns"):
        keys = values.keys() if hasattr(values, "keys") else values.columns
        found = {name_of(key): values[key] for key in keys}
        if lacking := [name for name in names if name not in found]:
            raise ValueError(f"{what} has nothing for the stream {lacking[0]!r}")
        values = _checks.floats(what, [found[name] for name in names]).T
    array = _checks.floats(what, np.nan if values is None else values)
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{what} has shape {array.shape}, but the counts have {shape}") from None


def _sound(block: Block, names: list[str]) -> Block:
    """Return the block after checking all of it at once, which is quicker than stream by stream."""
    counts, exposures = block.counts, block.exposures
    odd = (counts < 0) | (counts > _checks.MAX_COUNT) | (counts > np.floor(counts))
    if exposures is not None:
        usual = (exposures >= _checks.SMALLEST) & (exposures <= _checks.LARGEST)
        odd |= ~(usual | np.isnan(exposures) | ((exposures == 0) & ~(counts > 0)))
    for i in np.flatnonzero(odd.any(axis=0))[:1]:
        try:
            _checks.counts("counts", counts[:, i])
            block.given(i).table(Calendar(), 0)
        except ValueError as error:
            raise ValueError(f"in the stream {names[i]!r}, {error}") from None
    return block
