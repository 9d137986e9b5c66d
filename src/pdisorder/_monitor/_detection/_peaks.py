"""What a stream's own history says about the tails of each test.

The tests are run over the history with no alarms. If the model holds, the k-th highest peak of each
has a known height. Where the peaks are higher than that, its threshold stretches with them.
"""

import itertools
import math
from functools import cached_property, lru_cache

import numpy as np

from ..._base._types import Array
from .. import _constants as c
from .._core._settings import score_of

LEAST_SPACING = 10  # Peaks that are closer run together, so their heights say nothing of a tail.
MOST_REACH = 4.0  # e-folds, beyond which a tail is not taken to grow heavier


class Tail:
    """The order statistics that bear on a threshold to be passed once in `every` tries.

    For each e-fold by which that lies beyond them, a stretch grows by at most `growth`.
    """

    def __init__(self, tries: float, every: float, growth: float) -> None:
        self.rank, self._growth = max(c.PEAK_RANK, round(tries / every)), growth
        self._ranks = range(self.rank + 1 - c.PEAK_RANK, self.rank + 2 * c.PEAK_RANK - 1)
        # The tries between peaks of each rank, by Gringorten's plotting positions.
        self.spacings = [max(tries / (rank - 0.44), LEAST_SPACING) for rank in self._ranks]
        self._reach = min(math.log(max(self.rank * every / tries, 1)), MOST_REACH)

    def stretch(self, peaks: list[float], expected: float, allowance: float) -> float:
        """The factor on a threshold, from peaks in falling order. All are log-likelihoods.

        The peaks are first forgiven `allowance` standard errors.
        """
        ranks = self._ranks
        heights = [*peaks[ranks[0] - 1 : ranks[-1]], *[0.0] * len(ranks)][: len(ranks)]
        most = c.EVENT_GAP * heights[c.PEAK_RANK - 1]
        mean = sum([peak if peak < most else most for peak in heights]) / len(ranks)
        allowance /= math.sqrt((ranks[0] + ranks[-1]) / 2)
        stretch = max((mean - allowance) / expected, 1.0)
        # A tail that is heavier than the model's within the history is heavier still beyond it.
        return stretch * math.exp(self._reach * min(math.log(stretch), self._growth))

    def widening(self, peaks: Array, allowance: float) -> float:
        """The factor on a limit, from one side of the `peaks_of` some scores."""
        heights = [peak * peak / 2 for peak in peaks[: self._ranks[-1]].tolist()]
        return math.sqrt(self.stretch(heights, self._usual, allowance))

    @cached_property
    def _usual(self) -> float:
        return sum(score_of(x) ** 2 / 2 for x in self.spacings) / len(self.spacings)


tail_of = lru_cache(maxsize=256)(Tail)  # Streams with histories of one length share their tails.


def peaks_of(scores: Array, width: int, marked: Array) -> Array:
    """The peaks of each side in falling order, and then zeros. One episode gives one peak.

    `marked` counts the bins of episodes that come before each bin.
    """
    blocks = np.arange(0, len(scores), max(width, 4))
    if marked[-1]:
        blocks = blocks[marked[blocks] == marked[np.maximum(blocks - max(width, 4), 0)]]
    best = np.zeros((2, len(blocks) + 2))
    inner = best[:, 1:-1]
    inner[0], inner[1] = np.fmax.reduceat(scores, blocks), -np.fmin.reduceat(scores, blocks)
    peaks = np.fmax(inner * ((inner > best[:, :-2]) & (inner >= best[:, 2:])), 0)
    peaks.sort()
    return np.asarray(peaks[:, ::-1])


def event_height(scores: Array, marked: Array) -> list[float]:
    """For each side, the score above which a few glaring bins stand far from all others."""
    heights = []
    for peaks in peaks_of(scores, 1, marked)[:, : c.MOST_EVENTS + 1].tolist():
        pairs = itertools.pairwise(peaks)
        gaps = (low for high, low in pairs if high > max(c.EVENT_GAP * low, c.GLARING))
        heights.append(min(gaps, default=math.inf))
    return heights
