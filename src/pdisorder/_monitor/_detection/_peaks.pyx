"""What a stream's own history says about the tails of each test.

The tests are run over the history with no alarms. If the model holds, the k-th highest peak of each
has a known height. Where the peaks are higher than that, its threshold stretches with them.
"""

cimport cython
from libc.math cimport INFINITY, NAN, exp, log, sqrt

import itertools
from functools import lru_cache

import numpy as np

from pdisorder._monitor import _constants as c
from pdisorder._monitor._core._settings import score_of

LEAST_SPACING = 10  # Peaks that are closer run together, so their heights say nothing of a tail.
MOST_REACH = 4.0  # e-folds, beyond which a tail is not taken to grow heavier


@cython.final
cdef class Tail:
    """The order statistics that bear on a threshold to be passed once in `every` tries.

    For each e-fold by which that lies beyond them, a stretch grows by at most `growth`.
    """

    cdef readonly Py_ssize_t rank
    cdef readonly list spacings
    cdef Py_ssize_t first, last  # the ranks that it looks at
    cdef double growth, reach, usual, gap

    def __init__(self, double tries, double every, double growth):
        self.rank, self.growth = max(c.PEAK_RANK, round(tries / every)), growth
        self.first, self.last = self.rank + 1 - c.PEAK_RANK, self.rank + 2 * c.PEAK_RANK - 2
        # The tries between peaks of each rank, by Gringorten's plotting positions.
        ranks = range(self.first, self.last + 1)
        self.spacings = [max(tries / (rank - 0.44), LEAST_SPACING) for rank in ranks]
        self.reach, self.gap = min(log(max(self.rank * every / tries, 1)), MOST_REACH), c.EVENT_GAP
        self.usual = sum([score_of(x) ** 2 / 2 for x in self.spacings]) / len(ranks)

    cdef double stretched(
        self, const double[:] peaks, bint are_scores, double expected, double allowance
    ) noexcept:
        cdef double mean = 0, most = self.gap * height(peaks, self.rank, are_scores)
        cdef Py_ssize_t rank
        for rank in range(self.first, self.last + 1):
            mean += min(height(peaks, rank, are_scores), most)
        mean /= self.last + 1 - self.first
        allowance /= sqrt((self.first + self.last) / 2.0)
        cdef double stretch = max((mean - allowance) / expected, 1.0)
        # A tail that is heavier than the model's within the history is heavier still beyond it.
        return stretch * exp(self.reach * min(log(stretch), self.growth))

    def stretch(self, peaks, double expected, double allowance):
        """The factor on a threshold, from peaks in falling order. All are log-likelihoods.

        The peaks are first forgiven `allowance` standard errors.
        """
        return self.stretched(peaks, False, expected, allowance)

    def widening(self, peaks, double allowance):
        """The factor on a limit, from one side of the `peaks_of` some scores."""
        return sqrt(self.stretched(peaks, True, self.usual, allowance))


cdef inline double height(const double[:] peaks, Py_ssize_t rank, bint are_scores) noexcept:
    cdef double peak = peaks[rank - 1] if rank <= peaks.shape[0] else 0
    return peak * peak / 2 if are_scores else peak


tail_of = lru_cache(maxsize=256)(Tail)  # Streams with histories of one length share their tails.


def peaks_of(const double[:] scores, Py_ssize_t width, const double[::1] marked):
    """The peaks of each side in falling order, and then zeros. One episode gives one peak.

    A peak is the best score of a block of bins, if the blocks on either side have none better.
    `marked` counts the bins of episodes that come before each bin.
    """
    cdef Py_ssize_t side, at, k, count = 0, size = scores.shape[0], step = max(width, 4)
    if marked.shape[0] < size:
        raise ValueError("the marks do not match the scores")
    found = np.zeros((2, size // step + 3))
    cdef double[:, ::1] best = found
    cdef double before, own
    for k in range((size + step - 1) // step):
        if marked[k * step] == marked[max(k - 1, 0) * step]:
            count += 1
            best[0, count] = best[1, count] = NAN
        for at in range(k * step, min(k * step + step, size)):
            for side in range(2):
                own = (1 - 2 * side) * scores[at]
                if own == own and not best[side, count] >= own:
                    best[side, count] = own
    for side in range(2):
        before = 0
        for k in range(1, count + 1):
            own = best[side, k]
            best[side, k] = own if own > before and own >= best[side, k + 1] and own > 0 else 0
            before = own
    peaks = found[:, 1 : count + 1]
    peaks.sort()
    return peaks[:, ::-1]


def event_height(scores, marked):
    """For each side, the score above which a few glaring bins stand far from all others."""
    heights = []
    for peaks in peaks_of(scores, 1, marked)[:, : c.MOST_EVENTS + 1].tolist():
        pairs = itertools.pairwise(peaks)
        gaps = [low for high, low in pairs if high > max(c.EVENT_GAP * low, c.GLARING)]
        heights.append(min(gaps, default=INFINITY))
    return heights
