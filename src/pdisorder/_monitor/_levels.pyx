"""Sums and maxima over the sequences of levels by which `_episode.py` models an episode."""

cimport cython
from libc.math cimport INFINITY, log
from libc.stdint cimport int64_t

from pdisorder._monitor._core._densities cimport quick_exp, quick_log, quick_log1p

import numpy as np

# The log of the prior odds against a new level. Noise gains so much in about 1 of 50 episodes.
cdef double PENALTY = 6.0


cdef inline double gain_at(double counts, double expected, double ratio, double size) noexcept:
    ratio = max(ratio, 1e-30)
    return counts * quick_log(ratio) - (counts + size * expected) * quick_log1p(
        (ratio - 1) / (1 + size)
    )


@cython.final
cdef class Levels:
    """The log-likelihood ratios against normal of levels that begin and end at the rising `edges`.

    Those are rows of `seen`, which holds the counts, the normal and its variances. A count with the
    mean r m has the variance r m (1 + r / size). Each bin is weighted so that one size serves for
    all, and a level's likelihood then depends on two sums alone.
    """

    cdef double[::1] counts, expected  # the weighted sums before each edge
    cdef double[::1] gains
    cdef double size
    cdef Py_ssize_t count

    def __init__(self, const double[:, :] seen, const int64_t[::1] edges, double inflation):
        if seen.shape[0] != 3 or not edges.shape[0]:
            raise ValueError("levels need three rows of bins, and an edge")
        cdef double[:, ::1] room = np.zeros((3, edges.shape[0]))
        self.counts, self.expected, self.gains = room[0], room[1], room[2]
        self.count = edges.shape[0]
        cdef Py_ssize_t k, row, first = max(edges[0], 0)
        cdef Py_ssize_t stop = min(edges[self.count - 1], seen.shape[1])
        cdef double weight, counts = 0, expected = 0, variances = 0
        for row in range(first, stop):
            expected, variances = expected + seen[1, row], variances + seen[2, row]
        self.size = 1 / max(inflation * variances / max(expected, 1e-300) - 1, 1e-9)
        row, expected = first, 0
        for k in range(self.count):
            while row < min(edges[k], stop):
                weight = (1 + 1 / self.size) * seen[1, row] / max(inflation * seen[2, row], 1e-300)
                counts, expected = counts + weight * seen[0, row], expected + weight * seen[1, row]
                row += 1
            self.counts[k], self.expected[k] = counts, expected

    def gains_at(self, double ratio):
        """The gain of this ratio, from the first edge to each."""
        cdef double[::1] found = np.empty(self.count)
        cdef Py_ssize_t k
        for k in range(self.count):
            found[k] = gain_at(self.counts[k], self.expected[k], ratio, self.size)
        return np.asarray(found)

    cdef void weigh(
        self, Py_ssize_t edge, Py_ssize_t first, Py_ssize_t stop, double low, double high
    ) noexcept:
        """Fill `gains` for the levels between this edge and those others, less their penalty."""
        cdef double counts, expected, ratio, sign = 1 if first > edge else -1
        cdef Py_ssize_t k
        for k in range(first, stop):
            counts = max(sign * (self.counts[k] - self.counts[edge]), 0.0)
            expected = max(sign * (self.expected[k] - self.expected[edge]), 0.0)
            ratio = min(max(counts / expected if expected > 0 else 1.0, low), high)
            self.gains[k] = gain_at(counts, expected, ratio, self.size) - PENALTY

    def reached(self, int sign, double least, bint backwards=False):
        """The log of the total weight of the sequences from the first edge to each.

        `backwards`, they run from each edge to the last. A level's ratio lies on the side of
        normal that `sign` gives, at `least` or beyond.
        """
        cdef double[::1] logs = np.zeros(self.count)
        cdef double low = least if sign > 0 else 0, high = INFINITY if sign > 0 else least
        cdef double most, total
        cdef Py_ssize_t step, edge, first, k
        for step in range(1, self.count):
            edge = self.count - 1 - step if backwards else step
            first, most, total = edge + 1 if backwards else 0, -INFINITY, 0
            self.weigh(edge, first, first + step, low, high)
            for k in range(first, first + step):
                most = max(most, logs[k] + self.gains[k])
            for k in range(first, first + step):
                total += quick_exp(logs[k] + self.gains[k] - most)
            logs[edge] = most + log(total)
        logs[self.count - 1 if backwards else 0] = -INFINITY  # A sequence has a level at least.
        return np.asarray(logs)

    def last_start(self):
        """The edge at which the last level of the likeliest sequence begins."""
        cdef double[::1] best = np.zeros(self.count)
        cdef Py_ssize_t edge, k, start = 0
        for edge in range(1, self.count):
            self.weigh(edge, 0, edge, 0, INFINITY)
            start = 0
            for k in range(1, edge):
                if best[k] + self.gains[k] > best[start] + self.gains[start]:
                    start = k
            best[edge] = best[start] + self.gains[start]
        return start
