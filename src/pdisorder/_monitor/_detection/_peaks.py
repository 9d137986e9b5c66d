"""What a stream's own history says about its tails.

The evidence is run over the history with no alarms. If the model holds, the k-th highest of its
peaks has a known height. Where the peaks are higher than that, the thresholds stretch with them.
"""

import math

import numpy as np

from ..._base._types import Array
from .. import _constants as c
from .._core._arrays import COUNT, EXPOSURE, HIGHEST_ODDS, HIGHEST_SCORE
from .._statespace._regression import median


class Tail:
    """The order statistics that bear on a threshold to be passed once in `every` bins."""

    def __init__(self, observed: int, every: float) -> None:
        self.rank = max(c.PEAK_RANK, round(observed / every))
        self._ranks = range(self.rank + 1 - c.PEAK_RANK, self.rank + 2 * c.PEAK_RANK - 1)
        # The bins between peaks of each rank, by Gringorten's plotting positions.
        self.spacings = np.maximum(observed / (np.array(self._ranks) - 0.44), c.LEAST_SPACING)
        # How far the budget reaches beyond them, as a logarithm.
        self.reach = min(math.log(max(self.rank * every / observed, 1)), c.MOST_REACH)

    def stretch(self, peaks: Array, expected: Array, allowance: float) -> float:
        """The factor on a threshold, from peaks in falling order. All are log-likelihoods.

        The peaks are first forgiven `allowance` standard errors.
        """
        ranks = self._ranks
        heights = [*peaks[ranks[0] - 1 : ranks[-1]].tolist(), *[0.0] * len(ranks)][: len(ranks)]
        most = c.EVENT_GAP * heights[c.PEAK_RANK - 1]
        mean = sum(min(peak, most) for peak in heights) / len(ranks)
        allowance /= math.sqrt((ranks[0] + ranks[-1]) / 2)
        stretch = max((mean - allowance) / (float(expected.sum()) / len(expected)), 1.0)
        # A tail that is heavier than the model's within the history is heavier still beyond it.
        return stretch * math.exp(self.reach * min(math.log(stretch), c.MOST_GROWTH))


def ordinary_peaks(replayed: Array, side: int) -> tuple[Array, Array]:
    """The log-odds and the scores of one side's peaks, each in falling order.

    A few glaring ones that stand far above all others are events, and no part of the noise.
    """
    peaks = replayed[replayed[:, HIGHEST_ODDS + side] > 0]
    peaks = peaks[np.argsort(-peaks[:, HIGHEST_SCORE + side])]
    top = [*peaks[: c.MOST_EVENTS + 1, HIGHEST_SCORE + side].tolist(), 0][: c.MOST_EVENTS + 1]
    gaps = (k for k in range(1, len(top)) if top[k - 1] > max(c.EVENT_GAP * top[k], c.GLARING))
    peaks = peaks[max(gaps, default=0) :]
    return -np.sort(-peaks[:, HIGHEST_ODDS + side]), peaks[:, HIGHEST_SCORE + side]


def records_of(bins: Array, rank: int) -> tuple[float, float]:
    """A little beyond the highest and the lowest count of this rank, for a unit of exposure.

    Neighbours count as one, so that a single event cannot set a record of the second rank.
    """
    rates = (bins[:, COUNT] / np.exp(bins[:, EXPOSURE]))[np.isfinite(bins[:, COUNT])]
    blocks = np.arange(0, len(rates), math.ceil(len(rates) / max(c.RECORD_BLOCKS, 10 * rank)))
    records = []
    for sign in (1, -1):
        best = np.maximum.reduceat(sign * rates, blocks)
        around = np.concatenate([[-np.inf], best, [-np.inf]])
        peaks = -np.sort(-best[(best >= around[:-2]) & (best >= around[2:])])
        records.append(abs(float(peaks[:rank][-1])))
    high = c.RECORD_MARGIN * records[0] + c.RECORD_LEAD * median(rates)
    return high, records[1] / c.ESCALATION
