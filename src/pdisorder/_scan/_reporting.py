"""Each alarm and each incident reported once, though its bins may be judged many times."""

from collections.abc import Sequence

from .._monitor._multistream._checkpoints import Reported


def report_once(
    before: Sequence[Reported], found: Sequence[Reported], oldest: float, begin: float, end: float
) -> tuple[list[bool], tuple[Reported, ...]]:
    """Which of those `found` are news, and all since the time `oldest` that are now reported.

    The bins from `begin` to `end` have been judged again. What they no longer give is forgotten,
    so that it cannot hide another.
    """
    unmatched, fresh = list(before), [True] * len(found)
    for strictly in (True, False):
        for i, own in enumerate(found):
            same = (x for x in unmatched if x.stream == own.stream or not strictly)
            if fresh[i] and (old := next(filter(own.overlaps, same), None)):
                unmatched.remove(old)
                fresh[i] = False
    kept = [x for x in unmatched if not begin <= x.onset < x.time <= end]
    return fresh, tuple(x for x in (*kept, *found) if x.time > oldest)
