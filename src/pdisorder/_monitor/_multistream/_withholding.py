"""The pool's signals wait here until their streams together show the user's least size."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._core._arrays import EXPECTED, FORECAST, FORECAST_EXCESS, table_of
from .._core._kernel import first_large
from .._policy import Policy
from ._figures import series_in
from ._panel import Panel
from ._signals import IDIOSYNCRATIC, Message, Signal


def large_enough(
    waiting: Sequence[Signal], messages: list[Message], panel: Panel, bins: range, policy: Policy
) -> tuple[list[Message], list[Signal]]:
    """Return the pool's messages of these bins as the policy lets them out, and what still waits.

    A signal that waits keeps the streams that it named when it rang, so that its size is theirs.
    """
    if not (policy.has_least_size or waiting):
        return messages, []
    passed = [x for x in messages if x.signal.end is not None]
    ends = {signal.key: at for at, signal in passed}
    new = (x for _, x in messages if x.end is None)
    still = []
    for signal in (*waiting, *(_named(x, panel) for x in new)):
        rows = range(max(bins.start, signal.bin), ends.get(signal.key, bins.stop))
        if released := _released(signal, panel, rows, policy):
            passed.append(Message(released.bin, released))
        elif signal.key not in ends:
            still.append(signal)
    return passed, still


def _named(signal: Signal, panel: Panel) -> Signal:
    return replace(signal, strengths=signal.likely_streams(panel, signal.bin + 1))


def _released(signal: Signal, panel: Panel, rows: range, policy: Policy) -> Signal | None:
    """Return the signal as it rings in the first of these bins that shows the least size."""
    if not rows:
        return None
    streams, apart = list(signal.strengths or ()), signal.kind == IDIOSYNCRATIC
    series = series_in(panel, streams, signal.onset, rows.stop, apart=apart)
    series = series.without(series.growing & (signal.sign < 0))
    counts, expected, variances = series.seen
    table = table_of(np.where(expected > 0, counts, np.nan), 0.0)
    table[:, EXPECTED] = table[:, FORECAST] = expected
    table[:, FORECAST_EXCESS] = variances / np.maximum(expected, 1e-300) - 1
    withheld = signal.sign * (rows.start + 1 - signal.onset)
    row, length = first_large(policy.fields(), table, rows.start - series.first, withheld)
    index = series.first + row
    return replace(signal, bin=index, onset=index + 1 - length) if length else None
