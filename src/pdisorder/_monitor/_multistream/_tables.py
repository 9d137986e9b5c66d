"""The counts of many streams, in the forms in which users hand them over."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base import _checks
from ..._base._calendar import Calendar
from ..._base._types import Array
from ..._reading import _names
from ..._reading._clock_changes import without_clock_changes
from ..._reading._formats._frames import columns_of
from ..._reading._read import data_in
from ..._reading._source import Source
from ..._reading._stream import Bins
from .._statespace._counts import log_exposure
from .._statespace._covariates import checked, columns_in, named, names_in, of_one_bin
from ._fleet import Block


@dataclass(frozen=True)
class Table:
    names: list[str]
    block: Block
    calendar: Calendar | None = None
    labels: dict[str, tuple[str, ...]] = field(default_factory=dict)  # the groups of each stream
    absent: NDArray[np.bool_] | None = None  # the cells for which a long table has no row
    by: tuple[str, ...] = ()

    def without(self, names: Collection[str]) -> "Table":
        if not names:
            return self
        kept, block = [i for i, name in enumerate(self.names) if name not in names], self.block
        exposures = None if block.exposures is None else block.exposures[:, kept]
        covariates = {name: values[:, kept] for name, values in block.covariates.items()}
        return replace(
            self,
            names=[self.names[i] for i in kept],
            block=Block(block.counts[:, kept], exposures, covariates),
            absent=None if self.absent is None else self.absent[:, kept],
        )


def table_in(name: str, data: Any, exposure: Any, covariates: Any, by: Any) -> Table:
    """Each column of numbers is a stream, unless it is named as something else."""
    each = np.ndim(exposure) > 1 or isinstance(exposure, Mapping)
    data, beside = columns_in(data, covariates)
    beside = beside or (() if covariates is None else names_in(covariates))
    source = Source(name, by=by, exposure="none" if each or exposure is None else exposure)
    source.covariates, source.kind, source.cumulative = beside, "counts", False
    source.all_columns = True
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
    counts = np.column_stack([stream.counts for stream in streams])
    exposures = None
    if each:
        rows = dict(columns).get(names[0], first.counts)
        if not np.array_equal(np.asarray(rows, float), first.counts, equal_nan=True):
            raise ValueError(
                f"an exposure for each stream needs a row of {name} for each bin, in order"
            )
        exposures = _by_stream("exposure", exposure, names, counts.shape)
    elif first.exposure is not None:
        exposures = np.column_stack(
            [np.zeros(len(counts)) + np.asarray(x.exposure, float) for x in streams]
        )
    shared = {} if beside else named(covariates)
    own = [checked(stream.covariates or shared, len(counts)) for stream in streams]
    block = Block(counts, exposures, {k: np.column_stack([x[k] for x in own]) for k in own[0]})
    absent = np.isnan(counts) & [stream.keyed for stream in streams]
    labels = {stream.name: stream.groups for stream in streams}
    return Table(names, _sound(block, names), first.calendar, labels, absent, source.named_by)


def bin_in(counts: Any, exposure: Any, covariates: Any, known: list[str]) -> Table:
    """One bin: by name, or in the order of the `known` streams."""
    if isinstance(counts, Counter):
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
    return Table(names, _sound(Block(values[None], exposures, spread), names))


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
    """From a mapping, a series or a frame by name, or from anything that fits the shape."""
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
    """After the checks that each stream's monitor would make, so that none fails half way."""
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
