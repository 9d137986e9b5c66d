"""Simulated streams of events, each followed until its alarm. Times are exact; there is no grid."""

from libc.math cimport INFINITY, exp, expm1, fmax, isnan, log1p
from libc.stdlib cimport free, malloc

from pdisorder._posterior._filter cimport Filter, State, Tracker

import numpy as np


cdef enum:
    AHEAD = 64  # events that are drawn at a time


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

    cdef inline double later(self, double now, double change, double gap) noexcept nogil:
        if now >= change:
            return now + gap * self.after
        now += gap * self.before
        return now if now <= change else change + (now - change) * (self.after / self.before)

    cdef inline double next_event(self, double now, double change) except -1 nogil:
        if self.used == self.gaps.shape[0]:
            with gil:
                self.refill()
        self.used += 1
        return self.later(now, change, self.gaps[self.used - 1])

    cdef int run(self, Filter filter, State* state, double time, double change) except -1 nogil:
        """Follow one stream from its first event, at `time`."""
        cdef double times[AHEAD]
        cdef double end = change + self.patience
        cdef Py_ssize_t size, most = 4
        while isnan(state.alarm) and time < end:
            size, times[0] = 1, time
            while size < most and self.used + size <= self.gaps.shape[0]:
                time = self.later(time, change, self.gaps[self.used + size - 1])
                if time >= end:
                    break
                times[size] = time
                size += 1
            # Gaps that the filter did not get to are still fair draws, and are used again.
            self.used += filter.events(state, times, size) - 1
            time, most = self.next_event(times[size - 1], change), min(4 * most, AHEAD)
        if isnan(state.alarm):
            filter.silence(state, max(end, state.time))
        return 0

    def follow(self, Tracker begun not None, double[::1] alarms):
        """Write when each stream rings, going on from `begun`; infinity if not in the patience."""
        cdef Filter filter = begun.filter
        cdef State state = begun.state
        cdef Py_ssize_t run, panel, known = state.panel + 1, panels = filter.table.shape[0]
        cdef double time, change, end
        if alarms.shape[0] != self.changes.shape[0]:
            raise ValueError("alarms must be as long as changes")
        # The many short panels before a first event are the same for every stream.
        cdef State* silent = <State*>malloc(panels * sizeof(State))
        if silent == NULL:
            raise MemoryError
        silent[state.panel] = state
        try:
            with nogil:
                for run in range(alarms.shape[0]):
                    change = self.changes[run]
                    time = self.next_event(begun.now, change)
                    end = max(min(time, change + self.patience), begun.now)
                    while known < panels and filter.edges[known] <= end:
                        silent[known] = silent[known - 1]
                        filter.silence(&silent[known], filter.edges[known])
                        known += 1
                    panel = known - 1
                    while filter.edges[panel] > end:
                        panel -= 1
                    state = silent[panel]
                    self.run(filter, &state, time, change)
                    alarms[run] = INFINITY if isnan(state.alarm) else state.alarm
        finally:
            free(silent)

    def follow_classic(
        self, statistic, double ratio, const double[:, ::1] levels,
        double[:, ::1] alarms, double[::1] peaks,
    ):
        """Follow x' = source + growth x, which an event multiplies by `ratio`, above a floor.

        Write its peak before the change, and when it first passes each of its rising `levels`.
        """
        cdef double start = statistic.start, source = statistic.source
        cdef double growth = statistic.growth, floor = statistic.floor
        cdef double x, later, now, event, change, until, peak, wait
        cdef Py_ssize_t run, passed, count = levels.shape[1]
        if alarms.shape[1] != count or not (
            alarms.shape[0] == levels.shape[0] == peaks.shape[0] == self.changes.shape[0]
        ):
            raise ValueError("alarms and peaks must have a row for each change")
        alarms[:, :] = INFINITY
        with nogil:
            for run in range(peaks.shape[0]):
                x, now, passed, change = start, 0, 0, self.changes[run]
                event, peak = self.next_event(0, change), start if change > 0 else 0
                while now < change or (passed < count and now < change + self.patience):
                    while passed < count and x > levels[run, passed]:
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
                    while passed < count and later > levels[run, passed]:
                        wait = (levels[run, passed] - x) / (source + growth * x)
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
