"""The bins in which one of many streams may fit again, so that no bin has to wait for them all."""

import math

from .. import _constants as c

_GOLDEN = (math.sqrt(5) - 1) / 2


def next_turn(turn: tuple[int, int], start: int, due: int, history: int, pause: int | None) -> int:
    """Return the stream's first turn from the bin `start` on, for a fit that falls `due`.

    `turn` holds the cycle that the number of streams asks for, and the stream's phase. A fit that
    the stream asks for waits for at most a quarter of the `history`. Routine fits, which come after
    a `pause`, fall due in all streams together. So they are spread over up to twice the history,
    and begin earlier.
    """
    cycle, phase = turn
    short = min(cycle, max(history // 4, c.LEAST_REFIT_PAUSE))
    if pause is None:
        cycle = short
    else:
        cycle = max(min(cycle, 2 * history), short)
        due -= min(cycle - short, pause) // 2
    first = due + (phase - due) % cycle
    # An episode may make it miss that turn. The later ones are irregular, or each of them could
    # fall into an episode that comes back, such as a weekly closure.
    missed = max((start - first) // short, 0)
    turns = (first + int(short * (k + k * _GOLDEN % 1)) for k in (missed, missed + 1))
    return next(x for x in turns if x >= start)
