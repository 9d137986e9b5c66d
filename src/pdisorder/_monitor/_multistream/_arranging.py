"""A user's next bins in the order of the streams that are watched, which may come and go."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..._base._types import Array
from ..._reading._counting._groups import group_names
from ..._reading._schema._frequency import MAX_BINS, MAX_STREAMS
from .. import _constants as c
from .._report import some_of
from .._statespace._counts import Given
from ._fleet import Block
from ._state import MultiState
from ._tables import Table


def arrange(state: MultiState, table: Table, by: Sequence[str]) -> tuple[Block, list[str]]:
    """The block, and warnings. The state gains the new streams, once all checks have passed."""
    result, block = state.like.result, table.block
    new = [] if table.names is state.names else [x for x in table.names if x not in state.places]
    _check_newcomers(state, table, new)
    gap, block = _gap_before(state, table), _completed(state, block)
    if new:
        state.add(
            {name: table.labels.get(name) or group_names(name.split(", "), by) for name in new}
        )
    if table.names is state.names and table.absent is None:
        state.silent[:] = 0
        return block, []

    columns = np.array([state.places[name] for name in table.names], np.intp)
    shape = gap + len(block.counts), len(state.names)

    def placed(values: ArrayLike) -> Array:
        whole = np.full(shape, np.nan)
        whole[gap:, columns] = values
        return whole

    counts, stopped = placed(block.counts), np.zeros(shape, bool)
    absent = placed(False if table.absent is None else table.absent) != 0
    before = state.silent > c.GRACE
    # A bin that a table with dates passes over says nothing of any stream.
    for row in np.flatnonzero(~absent.all(axis=1) | (table.absent is None)):
        state.silent = (state.silent + 1) * absent[row]
        stopped[row] = state.silent > c.GRACE
    counts[stopped] = 0
    exposures = None if block.exposures is None else placed(block.exposures)
    if exposures is not None and stopped.any():
        typical = [monitor.result.exposure or 1 for monitor in state.streams.states]
        exposures = np.where(stopped, typical, exposures)
    covariates = {name: placed(block.covariates[name]) for name in result.inputs.covariates}
    for values in covariates.values():
        values[:] = np.where(stopped, np.fmax.reduce(values, axis=1, keepdims=True), values)
    gone = [state.names[i] for i in np.flatnonzero(stopped.any(axis=0) & ~before)]
    note = (
        f"there has been no count for {c.GRACE + 1} bins of {some_of(gone or [''])}, which is now "
        "taken as zero; give NaN for a count that is only unknown"
    )
    return Block(counts, exposures, covariates), [note] if gone else []


def _check_newcomers(state: MultiState, table: Table, new: list[str]) -> None:
    if not new:
        return
    result = state.like.result
    if len(new) == len(table.names):
        raise ValueError(
            f"none of the streams {some_of(new)} is known; the history had {some_of(state.names)}"
        )
    if result.exposure is not None or result.inputs.covariates:
        raise ValueError(
            f"the stream {new[0]!r} is new, and has no history of its "
            f"{'covariates' if result.exposure is None else 'exposure'}; fit again with it"
        )
    if len(state.names) + len(new) > MAX_STREAMS:
        raise ValueError(f"there would be more streams than the limit of {MAX_STREAMS:,}")


def _gap_before(state: MultiState, table: Table) -> int:
    """The bins that lie between the monitors and a table with dates."""
    size = len(table.block.counts)
    if not (table.calendar and table.calendar.dated and state.calendar.dated and size):
        return 0
    gap = state.like.gap_before(table.calendar, size, "table")
    if gap * len(state.names) > MAX_BINS:
        raise ValueError(
            f"table begins {gap:,} bins late, which is too many; look for a stray date"
        )
    return gap


def _completed(state: MultiState, block: Block) -> Block:
    """With just the exposure and the covariates that the history had."""
    if not (block.covariates or state.like.result.inputs.covariates) and (
        block.exposures is None
    ) == (state.like.result.exposure is None):
        return block
    # The checks of one monitor look only at whether these are there.
    given = state.like.complete(Given(block.counts, block.exposures, None, block.covariates))
    exposures = given.exposure
    if exposures is not None:
        exposures = np.broadcast_to(exposures, block.counts.shape)
    return Block(block.counts, exposures, dict(given.covariates))
