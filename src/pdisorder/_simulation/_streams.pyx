"""Simulated streams of events, each followed until its alarm. Times are exact; there is no grid."""

from libc.math cimport INFINITY, exp, expm1, fmax, isnan, log1p
from libc.stdlib cimport free, malloc

from pdisorder._observations._steps cimport (
    Level, StepFunction, Steps, integral_between, level_at, time_of_integral,
)
from pdisorder._posterior._filter cimport Filter, State, Tracker

import numpy as np


cdef enum:
    AHEAD = 64  # events that are drawn at a time


cdef class Streams:
    """Poisson streams that change at the given times, with an `exposure` that may be None.

    `fill` takes an array of three rows. It writes standard exponentials in the first. If the
    streams are `marked`, the other two get the likelihood ratios of marks from before the change,
    and from after it.
    """

    cdef const double[::1] changes
    cdef double before, after, patience
    cdef object fill, buffer, exposure
    cdef const Steps* steps
    cdef double[::1] gaps
    cdef double[:, ::1] marks
    cdef bint marked
    cdef Py_ssize_t used

    def __init__(
        self, changes, double rate_before, double rate_after, StepFunction exposure, bint marked,
        double patience, fill,
    ):
        self.changes, self.patience, self.fill = changes, patience, fill
        self.before, self.after = 1 / rate_before, 1 / rate_after
        self.exposure, self.marked = exposure, marked
        self.steps = NULL if exposure is None else &exposure.steps
        self.buffer = np.ones((3, 8192))
        self.gaps, self.marks = self.buffer[0], self.buffer[1:]
        self.used = self.gaps.shape[0]

    cdef int refill(self) except -1:
        self.fill(self.buffer)
        self.used = 0
        return 0

    cdef inline double steadily(self, double now, double change, double gap) noexcept nogil:
        if now >= change:
            return now + gap * self.after
        now += gap * self.before
        return now if now <= change else change + (now - change) * (self.after / self.before)

    cdef inline double later(self, double now, double change, double gap) noexcept nogil:
        if self.steps == NULL:
            return self.steadily(now, change, gap)
        cdef Level level = level_at(self.steps, now)
        cdef double time = INFINITY
        if level.value:
            time = self.steadily(now, change, gap / level.value)
        if time < level.end or level.end == INFINITY:
            return time
        # Measured by the exposure that has built up, the stream has constant rates.
        time = self.steadily(
            integral_between(self.steps, 0, now), integral_between(self.steps, 0, change), gap
        )
        return fmax(time_of_integral(self.steps, time), now)

    cdef inline double mark(self, Py_ssize_t ahead, double time, double change) noexcept nogil:
        """That of the event which is so many after the last from `next_event`."""
        return self.marks[<Py_ssize_t>(time > change), self.used + ahead - 1] if self.marked else 1

    cdef inline double next_event(self, double now, double change) except -1 nogil:
        if self.used == self.gaps.shape[0]:
            with gil:
                self.refill()
        self.used += 1
        return self.later(now, change, self.gaps[self.used - 1])

    cdef int run(self, Filter filter, State* state, double time, double change) except -1 nogil:
        """Follow one stream from its first event, at `time`."""
        cdef double times[AHEAD]
        cdef double marks[AHEAD]
        cdef double end = change + self.patience
        cdef Py_ssize_t size, most = 4
        while isnan(state.alarm) and time < end:
            size, times[0], marks[0] = 1, time, self.mark(0, time, change)
            while size < most and self.used + size <= self.gaps.shape[0]:
                time = self.later(time, change, self.gaps[self.used + size - 1])
                if time >= end:
                    break
                times[size], marks[size] = time, self.mark(size, time, change)
                size += 1
            # Gaps that the filter did not get to are still fair draws, and are used again.
            self.used += filter.events(state, times, marks, size) - 1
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
        """Follow x' = source + growth x, above a floor. The growth falls with the exposure.

        An event multiplies x by `ratio` and by the likelihood ratio of its mark.
        Write its peak before the change, and when it first passes each of its rising `levels`.
        """
        cdef double start = statistic.start, source = statistic.source
        cdef double hazard = statistic.hazard, drift = statistic.drift, floor = statistic.floor
        cdef Level level = Level(1, INFINITY, 0, 0)
        cdef double x, later, now, event, change, until, peak, wait, growth, factor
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
                    if self.steps:
                        level = level_at(self.steps, now)
                    until = min(change if now < change else change + self.patience, level.end)
                    until = min(until, event)
                    wait, growth = until - now, hazard - drift * level.value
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
                    x = later
                    if until == event:
                        factor = ratio * self.mark(0, event, change)
                        x = fmax(later * factor if 0 < factor < INFINITY else factor, floor)
                    if until <= change:
                        peak = fmax(peak, fmax(later, x))
                    now = until
                    if until == event:
                        event = self.next_event(now, change)
                peaks[run] = peak
