"""Simulated streams of events, each followed until its alarm. Times are exact; there is no grid."""

from libc.math cimport INFINITY, exp, expm1, fmax, isnan, log1p
from libc.stdlib cimport free, malloc

from pdisorder._filter cimport Filter, State, Tracker

import numpy as np


cdef class Streams:
    """Poisson streams that change at the given times. `fill` writes standard exponentials."""

    cdef const double[::1] changes
    cdef double before, after, patience
    cdef object fill, buffer
    cdef double[::1] gaps
    cdef Py_ssize_t used

    def __init__(self, changes, double rate_before, double rate_after, double patience, fill):
        self.changes, self.patience, self.fill = changes, patience, fill
        self.before, self.after = 1 / rate_before, 1 / rate_after
        self.gaps = self.buffer = np.empty(8192)
        self.used = self.gaps.shape[0]

    cdef int refill(self) except -1:
        self.fill(self.buffer)
        self.used = 0
        return 0

    cdef inline double next_event(self, double now, double change) except -1 nogil:
        cdef double gap, time
        if self.used == self.gaps.shape[0]:
            with gil:
                self.refill()
        gap = self.gaps[self.used]
        self.used += 1
        if now >= change:
            return now + gap * self.after
        time = now + gap * self.before
        return time if time <= change else change + (time - change) * (self.after / self.before)

    def follow(self, Filter filter not None, double initial_odds, double[::1] alarms):
        """Write when the filter rings on each stream; infinity if not within the patience."""
        cdef Py_ssize_t run, panel, known = 1, panels = filter.table.shape[0]
        cdef double time, change, end
        cdef State state = (<Tracker>Tracker.fresh(filter, initial_odds)).state
        if alarms.shape[0] != self.changes.shape[0]:
            raise ValueError("alarms must be as long as changes")
        # The many short panels before a first event are the same for every stream.
        cdef State* silent = <State*>malloc(panels * sizeof(State))
        if silent == NULL:
            raise MemoryError
        silent[0] = state
        try:
            with nogil:
                for run in range(alarms.shape[0]):
                    change = self.changes[run]
                    end = change + self.patience
                    time = self.next_event(0, change)
                    while known < panels and filter.edges[known] <= min(time, end):
                        silent[known] = silent[known - 1]
                        filter.silence(&silent[known], filter.edges[known])
                        known += 1
                    panel = known - 1
                    while filter.edges[panel] > min(time, end):
                        panel -= 1
                    state = silent[panel]
                    while isnan(state.alarm) and time < end:
                        filter.event(&state, time)
                        time = self.next_event(time, change)
                    if isnan(state.alarm):
                        filter.silence(&state, end)
                    alarms[run] = INFINITY if isnan(state.alarm) else state.alarm
        finally:
            free(silent)

    def follow_classic(
        self, statistic, double ratio, const double[::1] levels,
        double[:, ::1] alarms, double[::1] peaks,
    ):
        """Follow x' = source + growth x, which an event multiplies by `ratio`, above a floor.

        Write its peak before the change, and when it first passes each of the rising `levels`.
        """
        cdef double start = statistic.start, source = statistic.source
        cdef double growth = statistic.growth, floor = statistic.floor
        cdef double x, later, now, event, change, until, peak, wait
        cdef Py_ssize_t run, passed, count = levels.shape[0]
        if alarms.shape[1] != count or not (
            alarms.shape[0] == peaks.shape[0] == self.changes.shape[0]
        ):
            raise ValueError("alarms and peaks must have a row for each change")
        alarms[:, :] = INFINITY
        with nogil:
            for run in range(peaks.shape[0]):
                x, now, passed, change = start, 0, 0, self.changes[run]
                event, peak = self.next_event(0, change), start if change > 0 else 0
                while now < change or (passed < count and now < change + self.patience):
                    while passed < count and x > levels[passed]:
                        alarms[run, passed] = now
                        passed += 1
                    if count and passed == count:
                        break
                    until = change if now < change < event else event
                    wait = until - now
                    later = x * exp(growth * wait)
                    if source:
                        later += source * (expm1(growth * wait) / growth if growth else wait)
                    later = fmax(later, floor)
                    while passed < count and later > levels[passed]:
                        wait = (levels[passed] - x) / (source + growth * x)
                        alarms[run, passed] = now + (
                            log1p(growth * wait) / growth if growth else wait
                        )
                        passed += 1
                    x = fmax(later * ratio, floor) if until == event else later
                    if until <= change:
                        peak = fmax(peak, fmax(later, x))
                    now = until
                    if until == event:
                        event = self.next_event(now, change)
                peaks[run] = peak
