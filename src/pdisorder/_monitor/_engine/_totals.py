"""Streams that only add up others, such as a whole country beside its regions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..._base._types import Array
from .._multistream._panel import Members
from .._report import some_of

_MOST_BINS = 1000  # that are compared
# A total agrees with its parts in this share of the bins with events, of which it needs so many.
# It agrees in a bin if it is within a quarter of a Poisson standard deviation, as independent
# counts are in under a third of the bins.
_AGREEING, _LEAST_BINS, _TOLERANCE = 0.8, 20, 0.25
_UNLISTED = 0.05  # the share of a total that may be in none of its parts, as of an unknown region
_MOST_SEARCHED = 10  # streams, the largest, if there are too few bins to screen all at once


def totals_among(names: Sequence[str], counts: Array) -> dict[str, list[str]]:
    """Return each stream that is the sum of two or more others, with those others.

    `counts` has a row for each bin, and a column for each stream. Totals are found by their counts
    alone. The names only suggest which streams to add up.
    """
    if len(names) < 3 or len(counts) < _LEAST_BINS:
        return {}
    counts = np.nan_to_num(counts[-_MOST_BINS:])
    sizes, totals = counts.sum(axis=0), dict[int, Members]()
    for members in _families(names):
        total = int(members[sizes[members].argmax()])
        if _adds_up(counts, total, parts := members[members != total]):
            totals.setdefault(total, parts)
    for total in _suspects(counts, np.setdiff1d(np.flatnonzero(sizes), list(totals))):
        within = (counts <= counts[:, [total]]).mean(axis=0) >= _AGREEING
        within[list(totals)] = False
        smaller = np.flatnonzero(within & (sizes > 0) & (sizes < sizes[total]))
        if sizes[smaller].sum() < (1 - _UNLISTED) * sizes[total]:
            continue
        if _adds_up(counts, total, smaller):
            totals[total] = smaller
        elif _adds_up(counts, total, parts := _likeliest_parts(counts, total, smaller)):
            totals[total] = parts
    return {names[i]: [names[k] for k in parts] for i, parts in sorted(totals.items())}


def note_on_totals(totals: Sequence[str]) -> str:
    what = "it is the sum" if len(totals) == 1 else "each is the sum"
    quoted = some_of(list(map(repr, totals)))
    return f"left out {quoted}, as {what} of other streams, whose events would count twice"


def _families(names: Sequence[str]) -> Iterator[Members]:
    """Yield all streams, and then those whose names differ in only one of their keys."""
    yield np.arange(len(names))
    families: dict[tuple[object, ...], list[int]] = {}
    for i, name in enumerate(names):
        keys = name.split(", ")
        for place in range(len(keys) if len(keys) > 1 else 0):
            families.setdefault((place, *keys[:place], *keys[place + 1 :]), []).append(i)
    yield from (np.array(members) for members in families.values() if len(members) > 2)


def _suspects(counts: Array, streams: Members) -> list[int]:
    """Return the streams that the others predict within the tolerance, the smallest first."""
    streams = streams[np.argsort(counts[:, streams].sum(axis=0), kind="stable")]
    if 2 * len(streams) > len(counts):
        return list(streams[-_MOST_SEARCHED:].tolist())
    scaled = counts[:, streams] / np.sqrt(counts[:, streams].sum(axis=0))
    products = scaled.T @ scaled
    # The diagonal of the inverse holds one over each stream's residual variance, in Poisson's.
    precisions = np.linalg.inv(products + np.diag(1e-12 * products.diagonal())).diagonal()
    return list(streams[abs(precisions) > 1 / _TOLERANCE].tolist())


def _likeliest_parts(counts: Array, total: int, streams: Members) -> Members:
    """Return the streams whose weights are near 1 in a non-negative regression of the total."""
    from scipy.optimize import nnls

    if not 2 <= len(streams) <= len(counts):
        return streams[:0]
    try:
        weights, _ = nnls(counts[:, streams], counts[:, total])
    except RuntimeError:  # it did not converge
        return streams[:0]
    return np.asarray(streams[weights > 0.5])


def _adds_up(counts: Array, total: int, parts: Members) -> bool:
    own, summed = counts[:, total], counts[:, parts].sum(axis=1)
    # Counts with hardly any noise may agree by their levels alone.
    is_noisy = np.var(np.diff(own)) > _TOLERANCE * own.mean()
    own, summed = own[own + summed > 0], summed[own + summed > 0]
    if not is_noisy or len(own) < _LEAST_BINS or counts[:, parts].any(axis=0).sum() < 2:
        return False
    shares = 1, np.clip(summed.sum() / own.sum(), 1 - _UNLISTED, 1)
    agreeing = (abs(share * own - summed) <= _TOLERANCE * np.sqrt(own) for share in shares)
    return any(x.mean() >= _AGREEING for x in agreeing)
