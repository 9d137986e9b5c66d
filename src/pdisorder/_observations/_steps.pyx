"""The values and the integral of an exposure, for arrays of times since the start."""

cimport cython

import numpy as np


@cython.final
cdef class StepFunction:
    """`period` is 0 if the last of `values` is held."""

    def __init__(self, values, double width, bint periodic):
        size = len(values)
        ahead = np.tile(values, 2) if periodic else values
        changes = np.append(np.flatnonzero(np.diff(ahead)) + 1, np.inf)
        index = np.arange(size)
        self.values, self.width = np.array(values, float), width
        self.runs = changes[np.searchsorted(changes, index, "right")] - index
        self.totals = np.append(0, np.cumsum(self.values * width))
        self.period = size * width if periodic else 0
        self.mean, self.greatest = self.values.mean(), self.values.max()
        cdef const double[::1] levels = self.values, totals = self.totals, runs = self.runs
        self.steps = Steps(&levels[0], &totals[0], &runs[0], size, width, periodic)

    def between(self, starts, ends):
        """The integral from each of `starts` to each of `ends`, which broadcast."""
        starts, ends = np.broadcast_arrays(np.asarray(starts, float), np.asarray(ends, float))
        result = np.empty(starts.shape)
        cdef const double[::1] first = starts.flatten(), last = ends.flatten()
        cdef double[::1] out = result.reshape(-1)
        cdef Py_ssize_t i
        with nogil:
            for i in range(out.shape[0]):
                out[i] = integral_between(
                    &self.steps, snapped(&self.steps, first[i]), snapped(&self.steps, last[i])
                )
        return result

    def times_of(self, const double[::1] totals):
        """When the integral from 0 reaches each of `totals`."""
        result = np.empty(totals.shape[0])
        cdef double[::1] out = result
        cdef Py_ssize_t i
        with nogil:
            for i in range(out.shape[0]):
                out[i] = time_of_integral(&self.steps, totals[i])
        return result

    def first_closed(self, const double[::1] times, double slack):
        """The index of the first time with a value of 0 for `slack` on both sides, or -1."""
        cdef Py_ssize_t i
        cdef double open_until = -1
        cdef Level level
        for i in range(times.shape[0]):
            if times[i] <= open_until:
                continue
            level = level_at(&self.steps, max(times[i] * (1 - 1e-13) - slack, 0))
            if level.value == 0 and level.end > times[i] * (1 + 1e-13) + slack:
                return i
            open_until = level.end
        return -1
