"""Which rows of a long table belong to which stream."""

import itertools
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _names
from .._schema._frequency import check_size
from .._source import Source
from ._columnar import Key

_REPEATS = 0.02  # the share of rows that may still repeat a time, within their stream


class Groups(NamedTuple):
    names: list[str]
    codes: NDArray[Any]  # of each row
    labels: list[tuple[str, ...]]  # the groups that each stream is in


def groups_of(keys: list[Key], places: NDArray[Any] | None, source: Source) -> Groups | None:
    """Those that the user named, or the fewest that leave one row for each time."""
    if source.by is not None or not keys:
        return _cross_keys(keys, source) if keys else None
    if (known := [key for key in keys if key.label in source.named_by]) and places is not None:
        return _cross_keys(sorted(known, key=lambda x: source.named_by.index(x.label)), source)
    if places is None or _duplicate_share(places) == 0:
        return None
    keys = [key for key in keys if 1 < len(key.names) < len(places) * 0.6]
    for size in range(1, min(len(keys), 3) + 1):
        trials = {
            chosen: _duplicate_share(places, *(key.codes for key in chosen))
            for chosen in itertools.combinations(keys, size)
        }
        best = min(trials, key=trials.__getitem__)
        if trials[best] <= min(_REPEATS, _duplicate_share(places) / 10):
            source.note(
                f"the streams are named by {' and '.join(repr(key.label) for key in best)}; "
                f"{source.option('by')} names another column"
            )
            return _cross_keys(list(best), source)
    return None


def select_streams(names: list[str], source: Source) -> list[int]:
    """Which of these streams to keep: the one that was asked for, or all but their total."""
    if source.stream is not None:
        for same in (str, _names.key):
            if found := [
                i for i, name in enumerate(names) if same(name) == same(str(source.stream))
            ]:
                return found[:1]
        raise source.error(f"it has no stream {source.stream!r}; its streams are {names!r:.300}")
    kept = [i for i, name in enumerate(names) if not _names.is_total(name)]
    if not 2 <= len(kept) < len(names):
        return list(range(len(names)))
    total = next(name for name in names if _names.is_total(name))
    source.guess(f"left out {total!r} as the sum of the others; {source.option('stream')} reads it")
    return kept


def _duplicate_share(*codes: NDArray[Any]) -> float:
    return 1 - len(np.unique(_combine_codes(list(codes)))) / len(codes[0])


def _combine_codes(codes: list[NDArray[Any]]) -> NDArray[np.int64]:
    total = codes[0].astype(np.int64)
    for more in codes[1:]:
        total = total * (int(more.max(initial=0)) + 1) + more
    return total


def _cross_keys(keys: list[Key], source: Source) -> Groups:
    codes = [key.codes for key in keys]
    _, firsts, which = np.unique(_combine_codes(codes), return_index=True, return_inverse=True)
    check_size(1, len(firsts), source)
    spellings = [key.names for key in keys]
    values = [[words[c[row]] for words, c in zip(spellings, codes, strict=True)] for row in firsts]
    names, by = list(map(stream_name, values)), [key.label for key in keys]
    _warn_of_similar_names(names, source)
    source.guesses |= {"streams by": by, "streams in": [key.column for key in keys]}
    return Groups(names, which, [group_names(own, by) for own in values])


def stream_name(values: Sequence[str]) -> str:
    return ", ".join(value or "(empty)" for value in values)


def group_names(values: Sequence[str], by: Sequence[str]) -> tuple[str, ...]:
    """Where several columns name a stream, each of its values is a group."""
    if not len(values) == len(by) > 1:
        return ()
    return tuple(f"{key} {value or '(empty)'}" for key, value in zip(by, values, strict=True))


def _warn_of_similar_names(names: list[str], source: Source) -> None:
    seen: dict[str, str] = {}
    for name in names:
        plain = unicodedata.normalize("NFKC", name).casefold()
        other = seen.setdefault(re.sub(r"[\s\x00-\x1f*_]|\.$", "", plain), name)
        if other != name:
            source.warn(
                f"{other!r} and {name!r} are read as two streams; if they are one, spell it alike"
            )
            return
