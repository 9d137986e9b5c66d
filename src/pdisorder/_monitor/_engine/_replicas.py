"""Streams that are copies of one service and share its load: their total, and each by the rest.

The engine is given another table in place of the user's. Its first stream is the total, which is
watched as any stream is. Each replica has for its exposure the count that the others lead one to
expect, so it needs no seasons, and a load that moves from one replica to another changes nothing.
A new replica borrows the history of earlier ones, and is watched at once.

A replica that comes or goes is there for only a part of a bin, and may take some bins to warm up or
to drain. So a bin's comparison is final only once the next `EDGE` bins have shown who stays.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ..._base import _checks, _records
from ..._base._types import Array, Record
from .._constants import GRACE
from .._detection._budget import Budget
from .._statespace._counts import Given
from .._statespace._result import ENOUGH_BINS
from ._table import Block, Mask, Table

TOTAL_OF_REPLICAS = "(total)"
EDGE = GRACE  # bins
_REMEMBERED = 4 * EDGE + 2  # bins, which cover those that a scan fetches again and their neighbours
_BORROWED, _STRETCH = 512, 32  # bins of history, and how many in a row come from one replica
# With fewer events than this in a bin, a count of 0 or a part of a bin is not told from chance.
_SPARSE = 5.0
_UNIT = 1e-3  # of the exposures that are made here, which must not pass for numbers of trials
# A new replica rings only if it is so many standard deviations of the replicas' levels from the
# others. In one bin, a count that is nearly as far from the median is no measure for the others.
_FAR = 4.0


@dataclass(frozen=True)
class Replicas:
    """What is learned from the history, and the latest rows of the user's table."""

    is_exposed: bool  # whether the user gives an exposure
    usual: float = 1.0  # a replica's events in a bin, or for each unit of that exposure
    borrowed: Array = field(default_factory=lambda: np.empty((2, 0)))  # counts, and exposures
    least_ratio: float = 1.0  # by which a replica must differ, unless it is one of the `veterans`
    veterans: tuple[str, ...] = ()  # whose own levels are known from most of the history
    latest: Table | None = None
    stop: int = 0  # the bin after `latest`

    @property
    def can_compare(self) -> bool:
        """Whether the history has shown how replicas differ from each other."""
        return len(self.borrowed[0]) >= ENOUGH_BINS

    def learned(self, table: Table, size: int) -> Replicas:
        """Return what the first `size` bins of this table teach."""
        history = _rows(table, 0, size)
        counts, weights = self._present(history)
        learned = replace(self, usual=max(np.nansum(counts), 1) / max(weights.sum(), 1e-100))
        if not weights.any():
            return self
        expected, chosen, replica = learned.expected(history), list[tuple[int, int]](), 0
        for row in np.flatnonzero(np.isfinite(expected).any(axis=1))[-_BORROWED:].tolist():
            there = np.flatnonzero(np.isfinite(expected[row]))
            if not len(chosen) % _STRETCH or replica not in there:
                replica = int(np.append(there[there > replica], there[0])[0])
            chosen.append((row, replica))
        cells = tuple(np.array(chosen, np.intp).reshape(-1, 2).T)
        is_known = np.isfinite(expected)
        return replace(
            learned,
            borrowed=np.array([counts[cells], expected[cells]]),
            least_ratio=math.exp(_FAR * _unevenness(counts * is_known, expected / _UNIT)),
            veterans=tuple(table.names[i] for i in np.flatnonzero(is_known.mean(axis=0) > 1 / 2)),
        )

    def with_least_size(self, budget: Budget) -> Budget:
        """Return the budget of a replica whose own level is not known."""
        if self.least_ratio <= budget.policy.min_ratio:
            return budget
        return replace(budget, policy=budget.policy._replace(min_ratio=self.least_ratio))

    def compared(self, table: Table, first: int, origin: int) -> tuple[Replicas, Table, int]:
        """Return the state after this table, the engine's table for it, and that one's first bin.

        It begins with any earlier bins that were not yet final. `origin` is the end of the history.
        """
        if TOTAL_OF_REPLICAS in table.names:
            raise ValueError(f"{TOTAL_OF_REPLICAS!r} is the name of the total, and of no replica")
        whole, start = self._merged(table, first)
        stop = start + len(whole.block.counts)
        first = max(min(first, self.stop - EDGE) if self.latest else first, start)
        state = replace(self, latest=_without_idle(_rows(whole, -_REMEMBERED, None)), stop=stop)

        counts, weights = self._present(whole)
        total = np.where(_is_total_known(whole), np.nansum(counts, axis=1), np.nan)
        exposure = weights.sum(axis=1) if self.is_exposed else np.full(len(total), _UNIT)
        exposure[exposure == 0] = np.nan
        is_away = (weights == 0) | (not self.can_compare)
        # Those that left within the history need no monitor.
        is_away[: max(origin - start, 0), is_away[max(origin - start - 1, 0) :][:1].any(axis=0)] = (
            True
        )
        kept, rows = (
            np.flatnonzero(~is_away[first - start :].all(axis=0)),
            slice(first - start, None),
        )

        def joined(of_total: Array, of_replicas: Array) -> Array:
            return np.column_stack([of_total, np.where(is_away, np.nan, of_replicas)[:, kept]])[
                rows
            ]

        covariates = {
            name: joined(np.fmax.reduce(x, axis=1, initial=np.nan), x)
            for name, x in whole.block.covariates.items()
        }
        block = Block(joined(total, counts), joined(exposure, self.expected(whole)), covariates)
        absent = np.column_stack([np.zeros(len(total), bool), is_away[:, kept]])[rows]
        names = [TOTAL_OF_REPLICAS, *(whole.names[i] for i in kept)]
        silence = None if whole.silent_from is None else max(whole.silent_from + start - first, 0)
        calendar = table.calendar  # of which only the presence counts
        return state, Table(names, block, calendar, absent, "missing", True, silence), first

    def until(self, stop: int) -> Replicas:
        """Return the state without the rows from this bin on."""
        if self.latest is None or stop >= self.stop:
            return self
        return replace(self, latest=_rows(self.latest, 0, stop - self.stop), stop=stop)

    def with_history(self, given: Given, first: int, watched_from: int) -> tuple[Given, int]:
        """Return a replica's bins with borrowed ones before its own, and the first of them all."""
        own = first + int(np.append(np.isfinite(given.counts * given.exposure), True).argmax())
        own = min(own, watched_from)
        size = max(min(self.borrowed.shape[1] - (watched_from - own), own), 0)
        given = given.part(own - size - first)
        given.counts[:size], given.exposure[:size] = self.borrowed[
            :, self.borrowed.shape[1] - size :
        ]
        return given, own - size

    def _present(self, table: Table) -> tuple[Array, Array]:
        """Return the counts, and each one's exposure or else 1. That is 0 for one that is away."""
        counts, exposures = table.block.counts, table.block.exposures
        weights = np.where(counts >= 0, counts > 0 if exposures is None else exposures, 0)
        weights = np.nan_to_num(weights)
        return np.where(weights > 0, counts, np.nan), weights

    def expected(self, table: Table) -> Array:
        """Return what the other replicas lead one to expect of each, or NaN if they cannot tell."""
        counts, weights = self._present(table)
        is_present, has_parts = weights > 0, not self.is_exposed and self.usual >= _SPARSE
        is_steady = is_present.copy()
        for shift in range(1, EDGE + 1) if has_parts else ():
            is_steady[shift:] &= is_present[:-shift]
            is_steady[:-shift] &= is_present[shift:]
        with np.errstate(divide="ignore", invalid="ignore"):
            rates = np.where(is_steady, counts / weights, np.nan)
            # Where the replicas are split evenly, the half that is nearer to the history is sound.
            lower, upper = _middle_values(rates)
            middle = np.where(lower * upper > self.usual**2, lower, upper)
            # On this scale, Poisson noise has a standard deviation of 1.
            gaps = 2 * abs(np.sqrt(rates * weights + 3 / 8) - np.sqrt(middle * weights + 3 / 8))
            # A few replicas tell their scatter badly, so half of the median is far in any case.
            halving = (2 - math.sqrt(2)) * np.sqrt(middle * weights)
            scatter = np.minimum((_FAR - 1) * 1.48 * sum(_middle_values(gaps)) / 2, halving)
            is_measure = gaps <= np.maximum(scatter, _FAR - 1)
        events, sizes = (
            (own := np.where(is_measure, x, 0)).sum(axis=1, keepdims=True) - own
            for x in (counts, weights)
        )
        # The history's rate weighs as much as one event, which matters only if those are few.
        expected = weights * (events + 1) / (np.maximum(sizes, 0) + 1 / self.usual)
        is_alone = is_measure.sum(axis=1, keepdims=True) == is_measure
        is_known = is_present & ~(is_alone & (weights * self.usual >= _SPARSE))
        if has_parts:
            is_steady[-EDGE:] = False
            is_known &= is_steady | (counts >= expected)
            # In the latest bin, most replicas may be leaving, which would make the rest look high.
            if len(middle) > 1 and not middle[-1] >= middle[-2] - 2 * np.sqrt(middle[-2]):
                is_known[-1] = False
        return np.where(is_known, _UNIT * expected, np.nan)

    def _merged(self, table: Table, first: int) -> tuple[Table, int]:
        """Return the table with the remembered rows on either side of it, and its first bin."""
        old, size = self.latest, len(table.block.counts)
        if old is None:
            return table, first
        begin = self.stop - len(old.block.counts)
        start, stop = min(begin, first), max(self.stop, first + size)
        columns = {name: i for i, name in enumerate(dict.fromkeys([*old.names, *table.names]))}
        shape = stop - start, len(columns)

        def laid_out(values: list[Array | None], fill: float) -> Array:
            cells = np.full(shape, fill)
            for part, at, own in zip((old, table), (begin, first), values, strict=True):
                rows = slice(at - start, at - start + len(part.block.counts))
                cells[rows] = fill
                if own is not None:
                    cells[rows, [columns[name] for name in part.names]] = own
            return cells

        blocks = old.block, table.block
        block = Block(
            laid_out([x.counts for x in blocks], np.nan),
            laid_out([x.exposures for x in blocks], np.nan) if self.is_exposed else None,
            {k: laid_out([x.covariates[k] for x in blocks], np.nan) for k in old.block.covariates},
        )
        masks = [
            np.zeros(x.block.counts.shape) if x.absent is None else x.absent for x in (old, table)
        ]
        silence = None if table.silent_from is None else table.silent_from + first - start
        absent = laid_out(masks, 1.0) > 0  # type: ignore[arg-type]
        merged = replace(table, names=list(columns), block=block, absent=absent)
        return replace(merged, silent_from=silence), start

    def record(self) -> Record:
        record = {"exposed": self.is_exposed, "usual": self.usual, "stop": self.stop}
        latest = self.latest
        assert latest
        cells = [latest.block.counts, latest.absent, *latest.block.covariates.values()]
        cells += [latest.block.exposures] * self.is_exposed
        return record | {
            "borrowed": _records.packed(self.borrowed),
            "least_ratio": self.least_ratio,
            "veterans": self.veterans,
            "names": latest.names,
            "rows": len(latest.block.counts),
            "latest": _records.packed(np.array(cells, float)),
        }

    @classmethod
    def from_record(cls, record: Record, covariates: tuple[str, ...]) -> Replicas:
        names, is_exposed = list(map(str, record["names"])), bool(record["exposed"])
        shape = 2 + len(covariates) + is_exposed, int(record["rows"]), len(names)
        counts, absent, *rest = _records.unpacked(record["latest"]).reshape(shape)
        block = Block(
            counts, rest[-1] if is_exposed else None, dict(zip(covariates, rest, strict=False))
        )
        return cls(
            is_exposed,
            _checks.positive("usual", record["usual"]),
            _records.unpacked(record["borrowed"]).reshape(2, -1),
            _checks.positive("least_ratio", record["least_ratio"]),
            tuple(map(str, record["veterans"])),
            Table(names, block, absent=absent > 0),
            _checks.integer("stop", record["stop"], least=0),
        )


def _is_total_known(table: Table) -> Mask:
    """A count that is missing between two of a replica's own is unknown. Any other one is none."""
    is_seen = np.isfinite(table.block.counts)
    rows = np.arange(len(is_seen))[:, None]
    is_active = table.block.counts > 0
    before = np.maximum.accumulate(np.where(is_active, rows, -np.inf))
    after = np.minimum.accumulate(np.where(is_seen, rows, np.inf)[::-1])[::-1]
    is_unknown = ~is_seen & (True if table.absent is None else ~table.absent)
    is_short = np.minimum(after, len(rows)) - before <= EDGE + 1
    is_unknown &= is_short | (np.isfinite(after - before) & table.writes_zeros)
    return np.asarray(is_seen.any(axis=1) & ~is_unknown.any(axis=1))


def _unevenness(counts: Array, expected: Array) -> float:
    """Return the standard deviation of the logs of the replicas' levels, less that of chance."""
    counts, expected = np.nansum(counts, axis=0), np.nansum(expected, axis=0)
    if (is_told := expected > ENOUGH_BINS).sum() < 2:
        return 0.0
    squares = np.log((counts[is_told] + 0.5) / expected[is_told]) ** 2
    # One that was faulty must not count for much more than an ordinary one.
    squares = np.minimum(squares, (1.48 * _FAR) ** 2 * np.median(squares))
    return math.sqrt(max(float(np.mean(squares - 1 / expected[is_told])), 0))


def _middle_values(values: Array) -> list[Array]:
    """Return two columns, with the lower and the upper median of each row's known values."""
    ordered = np.sort(np.column_stack([values, np.full(len(values), np.nan)]), axis=1)
    sizes = np.isfinite(ordered).sum(axis=1, keepdims=True)
    return [np.take_along_axis(ordered, x // 2, 1) for x in (sizes - 1, sizes)]


def _rows(table: Table, start: int, stop: int | None) -> Table:
    block, rows = table.block, slice(start, stop)
    exposures = None if block.exposures is None else block.exposures[rows]
    block = Block(block.counts[rows], exposures, {k: x[rows] for k, x in block.covariates.items()})
    absent = np.zeros(block.counts.shape, bool) if table.absent is None else table.absent[rows]
    return Table(table.names, block, absent=absent)


def _without_idle(table: Table) -> Table:
    """Return a copy without the replicas that have left, though never without all of them."""
    block = table.block
    is_busy = (block.counts if block.exposures is None else block.exposures) > 0
    kept = np.flatnonzero(is_busy.any(axis=0) | (np.arange(len(table.names)) == 0) & ~is_busy.any())
    assert table.absent is not None
    return Table([table.names[i] for i in kept], block.select(kept), absent=table.absent[:, kept])
