"""A threshold on the odds, which is linear between its knots and may follow a season.

Without a period, it is constant after the last knot. With one, the last period repeats, and the
knots may skip whole periods. In a period that is skipped, the threshold is interpolated between
the same moments of the periods on either side.
"""

cimport cython
from libc.math cimport INFINITY, floor

import numpy as np


@cython.final
cdef class Threshold:
    def __init__(self, times, odds, double period):
        self.times, self.odds, self.period, self.knots = times, odds, period, (times, odds)
        if not self.times.shape[0] == self.odds.shape[0] > (1 if period else 0):
            raise ValueError("the threshold needs odds for each of its times")

    cdef Line between_knots(self, Py_ssize_t index, double time, double shift) noexcept nogil:
        """The line from the knot `index` to the next, moved `shift` later."""
        cdef double width = self.times[index + 1] - self.times[index]
        cdef double slope = (self.odds[index + 1] - self.odds[index]) / width
        cdef double since = min(max(time - shift - self.times[index], 0), width)
        return Line(self.odds[index] + slope * since, slope, self.times[index + 1] + shift)

    cdef Line line(self, double time) noexcept nogil:
        cdef const double* times = &self.times[0]
        cdef Py_ssize_t last = self.times.shape[0] - 1, index = locate(times, last + 1, time)
        cdef double gap = times[index + 1] - times[index] if index < last else INFINITY
        if index == last and not self.period:
            return Line(self.odds[last], 0, INFINITY)
        # A first gap, however long, is the time before the prior begins.
        if not self.period or gap < 1.5 * self.period or index == 0:
            return self.between_knots(index, time, 0)

        # Rounding must not choose a line that has already ended.
        cdef double probe = time * (1 + 1e-15)
        cdef double back = floor((probe - times[index]) / self.period) + 1
        cdef double shift = back * self.period
        cdef Line line = self.between_knots(locate(times, index, probe - shift), time, shift)
        cdef double apart = floor(gap / self.period + 0.5) + 1, share = back / apart
        cdef Line later
        if index + 1 < last:
            shift = (back - apart) * self.period
            later = self.between_knots(
                max(locate(times, last, probe - shift), index + 1), time, shift
            )
            line.level += share * (later.level - line.level)
            line.slope += share * (later.slope - line.slope)
            line.end = min(line.end, later.end)
        line.end = max(line.end, probe)
        return line

    def at(self, times):
        """The threshold at times of any shape."""
        if not self.period:
            return np.interp(times, *self.knots)
        result = np.array(times, float, order="C")
        cdef double[::1] out = result.reshape(-1)
        cdef double farthest = self.times[self.times.shape[0] - 1] + 1e12 * self.period
        cdef Py_ssize_t i
        with nogil:
            for i in range(out.shape[0]):
                out[i] = self.line(min(out[i], farthest)).level
        return result[()]

    def least(self, edges):
        """For each interval between `edges`, a level that the threshold does not go under."""
        times, odds = self.knots
        first = np.searchsorted(times, edges[: len(edges) - 1], "right") - 1
        last = np.searchsorted(times, edges[1:]).clip(max=len(times) - 1)
        first = (np.searchsorted(times, times[first] - self.period, "right") - 1).clip(0)
        last = np.searchsorted(times, times[last] + self.period).clip(max=len(times) - 1)
        ranges = np.column_stack([first, last + 1]).ravel()
        return np.minimum.reduceat(np.append(odds, np.inf), ranges)[::2].copy()
