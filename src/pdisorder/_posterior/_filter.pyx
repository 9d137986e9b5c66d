"""The odds of a change along a stream, and the first time that they reach a threshold.

Times count from the start, are in order, and are less than the filter's `reach`; callers see to
that. A time beyond it would give a wrong number, but reads no memory that it should not.
In this module a mark is its likelihood ratio, which is 1 if the model has no marks.
"""

from libc.math cimport INFINITY, NAN, exp, expm1, floor, fmax, fmin, isnan, log, sqrt
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy

from pdisorder._observations._steps cimport (
    Level, Steps, integral_between, level_at, place_of, snapped, step_of,
)
from pdisorder._posterior._bin_integral cimport Integral, integrate
from pdisorder._posterior._bin_series cimport (
    Few, Moments, Series, few_terms, find_moments, find_series, series_sum,
)
from pdisorder._base._dispatch cimport run_vectorised, widest_supported
from pdisorder._posterior._flow cimport Panel, factor_and_fresh, flow, hazard_between, stretch
from pdisorder._posterior._scaled_float cimport Wide, add, logarithm, narrow, times_exp, wide
from pdisorder._posterior._threshold cimport locate

import numpy as np


cdef enum:
    LANES = 8  # of the widest vector
    BLOCK = 64


cdef struct Block:
    # The silences before successive events in one panel, or its bins. None depends on the odds.
    Panel panel
    double drift
    double width  # of a bin, or 0 for events
    Py_ssize_t size
    double times[BLOCK + LANES]
    double factors[BLOCK]
    double fresh[BLOCK]
    double terms[4][BLOCK]


cdef inline void fill_block "vector_body"(void* work) noexcept nogil:
    cdef Block* block = <Block*>work
    cdef Py_ssize_t i
    cdef Few few
    if block.width:
        for i in range(BLOCK):
            few = few_terms(&block.panel, block.times[i], block.width)
            block.terms[0][i], block.terms[1][i] = few.first, few.second
            block.terms[2][i], block.terms[3][i] = few.third, few.fourth
        return
    for i in range((block.size + LANES - 1) // LANES * LANES):
        block.factors[i] = factor_and_fresh(
            stretch(&block.panel, block.drift, block.times[i], block.times[i + 1]), &block.fresh[i]
        )


cdef const double* first_of(const double[::1] marks, Py_ssize_t events) except? NULL:
    if marks is None or not events:
        return NULL
    if marks.shape[0] != events:
        raise ValueError("marks must be as long as times")
    return &marks[0]


cdef inline double chance(Wide odds) noexcept nogil:
    cdef double value = narrow(odds)
    return 1 if value == INFINITY else value / (1 + value)


cdef class Filter:
    """A model's panels and, optionally, a boundary as `_crossings.py` prepares it. Immutable."""

    def __init__(self, panels, double rate_before, double rate_after, int width, boundary=None):
        self.edges, self.table = panels.edges, panels.table
        self.width = min(width, widest_supported())
        if self.table.shape[1] * sizeof(double) != sizeof(Panel) or not (
            self.edges.shape[0] - 1 == self.table.shape[0] > 0
        ):
            raise ValueError("the table does not match its edges")
        self.reach = self.edges[self.table.shape[0]]
        self.rate_before = rate_before
        self.drift = rate_after - rate_before
        self.ratio = rate_after / rate_before
        self.armed = boundary is not None
        if self.armed:
            self.stops, self.levels, self.safe = boundary
            if self.safe.shape[0] != self.table.shape[0] or not (
                self.stops.shape[0] == self.levels.shape[0] > 1
            ):
                raise ValueError("the boundary does not match the table")

    cdef const Panel* panel(self, Py_ssize_t index) noexcept nogil:
        return <const Panel*>&self.table[index, 0]

    cdef double threshold(self, double time) noexcept nogil:
        cdef Py_ssize_t i = locate(&self.stops[0], self.stops.shape[0] - 1, time)
        cdef double share = (time - self.stops[i]) / (self.stops[i + 1] - self.stops[i])
        return self.levels[i] + share * (self.levels[i + 1] - self.levels[i])

    cdef double odds_at(self, const State* state, double drift, double time) noexcept nogil:
        """The odds after a silence within the state's panel."""
        return narrow(flow(self.panel(state.panel), drift, state.time, time, state.odds))

    cdef double root(
        self, const State* state, double drift, double low, double high, double above,
        double origin, double level, double slope,
    ) noexcept nogil:
        """When the odds meet level + slope (t - origin), which at `high` they are `above`."""
        cdef double middle, excess
        cdef double below = self.odds_at(state, drift, low) - (level + slope * (low - origin))
        # False position with the Illinois rule; every fourth turn bisects, which bounds the work.
        cdef int turn, side = 0
        for turn in range(8000):
            middle = low + (high - low) * (below / (below - above))
            if turn % 4 == 3 or isnan(middle):
                middle = low + (high - low) / 2
            middle = fmin(fmax(middle, low + 2e-16 * high), high * (1 - 2e-16))
            if not low < middle < high:
                break
            excess = self.odds_at(state, drift, middle) - (level + slope * (middle - origin))
            if excess >= 0:
                high, above, below, side = middle, excess, below / 2 if side > 0 else below, 1
            else:
                low, below, above, side = middle, excess, above / 2 if side < 0 else above, -1
        return high

    cdef double crossing(self, const State* state, double until) noexcept nogil:
        """When the odds first reach the threshold, if by `until` and in this panel; else NaN."""
        cdef const Panel* panel = self.panel(state.panel)
        cdef Py_ssize_t i = locate(&self.stops[0], self.stops.shape[0] - 1, state.time)
        cdef double low = state.time, high, slope, above
        if panel.exponent == INFINITY:
            return state.time
        # Between two stops the odds can cross one way only, so the ends tell all.
        while True:
            slope = (self.levels[i + 1] - self.levels[i]) / (self.stops[i + 1] - self.stops[i])
            high = fmin(self.stops[i + 1], until)
            above = narrow(flow(panel, self.drift, state.time, high, state.odds))
            if above >= (1 - 1e-9) * (self.levels[i] + slope * (high - self.stops[i])):
                # Search up to the stop, so that no bit of the answer depends on `until`.
                high = self.stops[i + 1] if self.stops[i + 1] < INFINITY else until
                above = narrow(flow(panel, self.drift, state.time, high, state.odds))
                above -= self.levels[i + 1]
                if above >= 0:
                    break
            if self.stops[i + 1] >= until or i + 2 == self.stops.shape[0]:
                return NAN
            i += 1
            low = self.stops[i]
        high = self.root(state, self.drift, low, high, above, self.stops[i], self.levels[i], slope)
        return high if high <= until else NAN

    cdef Wide silence(self, State* state, double until) noexcept nogil:
        """The odds at `until` if no event comes first. Rings on the way if it should."""
        cdef Wide odds
        cdef double end, safe
        cdef bint inside
        while True:
            end = self.edges[state.panel + 1]
            inside = until < end or state.panel + 1 == self.table.shape[0]
            if inside:
                end = until
            odds = flow(self.panel(state.panel), self.drift, state.time, end, state.odds)
            if self.armed and isnan(state.alarm):
                safe = self.safe[state.panel]
                if not (narrow(odds) < safe and narrow(state.odds) < safe):
                    state.alarm = self.crossing(state, end)
                    if not isnan(state.alarm):
                        state.alarm_odds = flow(
                            self.panel(state.panel), self.drift, state.time, state.alarm, state.odds
                        )
            if inside:
                return odds
            state.time, state.odds, state.panel = end, odds, state.panel + 1

    cdef void event(self, State* state, double time, double mark) noexcept nogil:
        cdef Wide odds = self.silence(state, time)
        cdef double ratio = self.ratio * mark
        odds.value = odds.value * ratio if 0 < ratio < INFINITY else ratio
        if odds.exponent != 0 or not 1e-180 < odds.value < 1e180:
            odds = wide(odds.value, odds.exponent)
        state.time, state.odds = time, odds
        if not self.armed:
            return
        if isnan(state.alarm):
            if narrow(odds) >= self.safe[state.panel] and narrow(odds) >= self.threshold(time):
                state.alarm, state.alarm_odds = time, odds
        elif state.alarm == time and ratio > 1:
            state.alarm_odds = odds  # events tied with the one that rang count too

    cdef Py_ssize_t events(
        self, State* state, const double* times, const double* marks, Py_ssize_t size
    ) noexcept nogil:
        """`event` for each time up to the alarm, with the same bits. Returns how many it took.

        `marks` may be NULL.
        """
        cdef Block block
        cdef Py_ssize_t i, index, taken = 0
        cdef double end, safe, odds, value, mark, jumped
        block.drift, block.width = self.drift, 0
        while taken < size and not times[taken] > state.alarm:
            index, end, i = state.panel, self.edges[state.panel + 1], 0
            while i < BLOCK and taken + i < size and times[taken + i] < end:
                block.times[i + 1] = times[taken + i]
                i += 1
            if i < 2 or state.odds.exponent or self.panel(index).exponent or state.alarm >= 0:
                self.event(state, times[taken], marks[taken] if marks else 1)
                taken += 1
                continue
            block.panel, block.size, block.times[0] = self.panel(index)[0], i, state.time
            for i in range(1, LANES):
                block.times[block.size + i] = block.times[block.size]
            run_vectorised(self.width, &block)

            safe, odds = min(self.safe[index], 1e180) if self.armed else 1e180, state.odds.value
            for i in range(block.size):
                mark = marks[taken] if marks else 1
                taken += 1
                value = odds * block.factors[i] + block.fresh[i]
                jumped = value * (self.ratio * mark)
                if odds < safe and 1e-160 < value < safe and 1e-180 < jumped < safe:
                    odds = jumped
                    state.time, state.odds.value = block.times[i + 1], odds
                    continue
                self.event(state, block.times[i + 1], mark)
                odds = state.odds.value
                if state.odds.exponent or state.alarm >= 0:
                    break
        return taken

    cdef double bin_drift(self, double start, double end) noexcept nogil:
        """The drift throughout a bin, or NaN if the exposure changes within it."""
        if self.steps == NULL:
            return self.drift
        cdef Level level = level_at(self.steps, snapped(self.steps, start))
        return self.drift * level.value if snapped(self.steps, end) <= level.end else NAN

    cdef Bin bin(self, double start, double end, double count, double until) noexcept nogil:
        """The step over a bin with `count` events, or over unobserved time if that is NaN.

        `until` is the bin's end, or an earlier time after which the hazard is taken as 0.
        """
        cdef Py_ssize_t index = locate(&self.edges[0], self.table.shape[0], until)
        cdef const Steps* steps = self.steps
        cdef double left, exposed = end - start
        cdef long long step = 0
        if self.panel(index).exponent == INFINITY:
            return Bin(INFINITY, INFINITY)
        if steps and not isnan(count):
            start, end = snapped(steps, start), snapped(steps, end)
            exposed, step = integral_between(steps, start, end), step_of(steps, until)
            step = step if steps.periodic else min(step, steps.size - 1)
            count = count if exposed else NAN
        cdef Integral job = Integral(
            NULL, until, 0, end, 0, count, self.drift, self.rate_before * exposed, -INFINITY
        )
        while index >= 0 and step >= 0 and job.panel_end > start:
            job.panel = self.panel(index)
            left = fmax(self.edges[index], start)
            if steps and not isnan(count):
                left, job.end = fmax(left, step * steps.width), job.panel_end
                job.drift = self.drift * steps.values[place_of(steps, step)]
                job.later_extra = self.drift * integral_between(steps, fmin(job.end, end), end)
                step -= left == step * steps.width
            if left < job.panel_end and not isnan(count):
                integrate(&job, left, job.panel_end)
            job.later_hazard += hazard_between(job.panel, left, job.panel_end)
            job.panel_end = left
            index -= left == self.edges[index]
        if isnan(count):
            return Bin(job.later_hazard, job.later_hazard + log(-expm1(-job.later_hazard)))
        return Bin(job.later_hazard + count * log(self.ratio) - self.drift * exposed, job.log_total)

    cdef void close_bin(self, State* state, double end, Bin step) noexcept nogil:
        if step.log_fresh == INFINITY:
            state.odds = Wide(INFINITY, 0)
        else:
            state.odds = times_exp(state.odds, step.log_factor)
            if step.log_fresh > -INFINITY:
                state.odds = add(state.odds, times_exp(Wide(1, 0), step.log_fresh))
        state.time = end
        while state.panel + 1 < self.table.shape[0] and self.edges[state.panel + 1] <= end:
            state.panel += 1
        if self.armed and isnan(state.alarm) and narrow(state.odds) >= self.threshold(end):
            state.alarm, state.alarm_odds = end, state.odds

    def moments(self, double exposed, const double[::1] counts):
        """What `bin_maps` needs to know of these counts, in a bin with this much exposure."""
        result = np.empty((counts.shape[0], sizeof(Moments) // sizeof(double)))
        cdef double[:, ::1] out = result
        cdef Py_ssize_t i
        with nogil:
            for i in range(counts.shape[0]):
                find_moments(<Moments*>&out[i, 0], counts[i], self.ratio, self.drift * exposed)
        return result

    def bin_maps(
        self, double start, double width, const double[:, ::1] moments, double[:, ::1] out
    ):
        """Write the bin's factor and fresh odds for each count, if its series converges."""
        cdef Py_ssize_t i, index = locate(&self.edges[0], self.table.shape[0], start)
        cdef const Moments* each
        cdef Series series
        if moments.shape[1] * sizeof(double) != sizeof(Moments) or not (
            out.shape[0] == 2 and out.shape[1] == moments.shape[0]
        ):
            raise ValueError("out must have shape (2, len(moments))")
        cdef Few few = few_terms(self.panel(index), start + width, width)
        find_series(&series, few, self.panel(index), start + width, width)
        if not series.size or start + width > self.edges[index + 1]:
            return False
        if isnan(self.bin_drift(start, start + width)):
            return False
        with nogil:
            for i in range(moments.shape[0]):
                each = <const Moments*>&moments[i, 0]
                out[0, i] = series.growth * (each.factor or exp(fmin(each.log_factor, 340)))
                out[1, i] = each.scale or exp(fmin(each.log_scale, 340))
                out[1, i] *= series_sum(&series, each)
        return True

    def bin_steps(self, double start, double end, const double[::1] counts, double[:, ::1] out):
        """Write the log factor and the log fresh odds of the bin, for each of `counts`."""
        cdef Py_ssize_t i
        cdef Bin step
        if out.shape[0] != 2 or out.shape[1] != counts.shape[0]:
            raise ValueError("out must have shape (2, len(counts))")
        with nogil:
            for i in range(counts.shape[0]):
                step = self.bin(start, end, counts[i], end)
                out[0, i], out[1, i] = step.log_factor, step.log_fresh

    def bin_until(self, double start, double end, double count, double until):
        """The log factor and the log fresh odds of a bin, if the hazard ceased at `until`."""
        cdef Bin step = self.bin(start, end, count, until)
        return step.log_factor, step.log_fresh


cdef class Tracker:
    """One stream's place in a `Filter`. `snapshot` holds all that there is to know of it."""

    def __init__(self, Filter filter not None, snapshot):
        self.filter = filter
        (
            self.now, self.current.value, self.current.exponent,
            self.state.time, self.state.odds.value, self.state.odds.exponent,
            self.state.alarm, self.state.alarm_odds.value, self.state.alarm_odds.exponent,
        ) = snapshot
        self.state.panel = locate(&filter.edges[0], filter.table.shape[0], self.state.time)

    def __dealloc__(self):
        free(self.known)

    @staticmethod
    def fresh(Filter filter not None, double initial_odds):
        cdef Wide odds = wide(initial_odds, 0)
        alarm = 0.0 if filter.armed and initial_odds >= filter.threshold(0) else NAN
        place = (0.0, odds.value, odds.exponent)
        return Tracker(filter, (*place, *place, alarm, odds.value, odds.exponent))

    @property
    def snapshot(self):
        return (
            self.now, self.current.value, self.current.exponent,
            self.state.time, self.state.odds.value, self.state.odds.exponent,
            self.state.alarm, self.state.alarm_odds.value, self.state.alarm_odds.exponent,
        )

    @property
    def reach(self):
        return self.filter.reach

    @property
    def probability(self):
        return chance(self.current)

    @property
    def alarm(self):
        return None if isnan(self.state.alarm) else self.state.alarm

    @property
    def probability_at_alarm(self):
        return None if isnan(self.state.alarm) else chance(self.state.alarm_odds)

    cpdef bint event(self, double time, double mark=1):
        """Take in one event, and say whether the alarm has rung."""
        self.filter.event(&self.state, time, mark)
        self.now, self.current = time, self.state.odds
        return not isnan(self.state.alarm)

    def silence(self, double until):
        self.now, self.current = until, self.filter.silence(&self.state, until)

    def count(self, double end, double count):
        """Take in the bin from now to `end`; NaN stands for no information."""
        self.state.odds = self.current
        self.filter.close_bin(&self.state, end, self.filter.bin(self.now, end, count, end))
        self.now, self.current = end, self.state.odds

    cdef void prepare(self, double width) except *:
        """Make room for the moments of the counts that bins of this width are likely to hold."""
        if self.known != NULL and width == self.width:
            return
        cdef double mean = self.filter.rate_before * max(self.filter.ratio, 1.0) * width
        cdef Py_ssize_t slots = 32, levels = 1
        if self.filter.steps:
            mean, levels = mean * self.filter.exposure.greatest, 2 * self.filter.steps.size
        while slots < min((12 * sqrt(mean) + 16) * levels, 65536.0):
            slots *= 2
        free(self.known)
        self.known = <Moments*>calloc(slots, sizeof(Moments))
        if self.known == NULL:
            raise MemoryError
        self.slots, self.width = slots, width

    cdef void next_bin(self, double index, double count, Few few) noexcept nogil:
        """Take in the bin with this index, after `prepare`. `few` is from the state's panel."""
        cdef State* state = &self.state
        cdef double start = index * self.width, end = (index + 1) * self.width, total, value
        cdef Moments* moments
        cdef Series series
        cdef double pull = self.filter.bin_drift(start, end) * self.width
        cdef unsigned long long slot = 0
        series.size = 0
        if count >= 0 and not isnan(pull) and self.filter.edges[state.panel] <= start and (
            end < self.filter.edges[state.panel + 1]
        ):
            find_series(&series, few, self.filter.panel(state.panel), end, self.width)
        if not series.size:
            self.filter.close_bin(state, end, self.filter.bin(start, end, count, end))
            return
        memcpy(&slot, &pull, sizeof(double))
        slot = (slot * 0x9E3779B97F4A7C15ULL >> 48) + <long long>count  # Fibonacci hashing
        moments = self.known + (slot & (self.slots - 1))
        if moments.key != count + 1 or moments.pull != pull:
            find_moments(moments, count, self.filter.ratio, pull)
        total = series_sum(&series, moments)
        value = state.odds.value * (series.growth * moments.factor) + total * moments.scale
        if state.odds.exponent or not 1e-180 < value < 1e180:
            value, total = log(series.growth) + moments.log_factor, log(total) + moments.log_scale
            self.filter.close_bin(state, end, Bin(value, total))
            return
        state.time, state.odds.value = end, value
        if self.filter.armed and isnan(state.alarm) and value >= self.filter.safe[state.panel]:
            if value >= self.filter.threshold(end):
                state.alarm, state.alarm_odds = end, state.odds

    cpdef bint whole_bin(self, double width, double count) except -1:
        """Take in the next bin, and say whether the alarm has rung."""
        cdef double index = floor(self.now / width + 0.5)
        cdef Few few = few_terms(self.filter.panel(self.state.panel), (index + 1) * width, width)
        self.prepare(width)
        self.state.odds = self.current
        self.next_bin(index, count, few)
        self.now, self.current = self.state.time, self.state.odds
        return not isnan(self.state.alarm)

    def events_until_alarm(self, const double[::1] times, const double[::1] marks=None):
        cdef const double* given = first_of(marks, times.shape[0])
        if times.shape[0]:
            with nogil:
                self.filter.events(&self.state, &times[0], given, times.shape[0])
        self.now, self.current = self.state.time, self.state.odds

    def trace_events(
        self, const double[::1] times, const double[::1] marks, const double[::1] at,
        double[::1] log_odds,
    ):
        """Write the log-odds at each of `at`, counting the events up to and at that time."""
        cdef const double* given = first_of(marks, times.shape[0])
        cdef Py_ssize_t i = 0, j
        if log_odds.shape[0] != at.shape[0]:
            raise ValueError("log_odds must be as long as at")
        with nogil:
            for j in range(at.shape[0]):
                while i < times.shape[0] and times[i] <= at[j]:
                    self.filter.event(&self.state, times[i], given[i] if given else 1)
                    i += 1
                self.now, self.current = at[j], self.filter.silence(&self.state, at[j])
                log_odds[j] = logarithm(self.current)

    def trace_counts(self, double width, const double[::1] counts, double[::1] log_odds):
        """Take in the bins from the start until the alarm rings. `log_odds` may be None."""
        cdef Py_ssize_t i, k = BLOCK, panel = -1
        cdef Block block
        cdef bint traced = log_odds is not None
        if traced and log_odds.shape[0] != counts.shape[0]:
            raise ValueError("log_odds must be as long as counts")
        self.prepare(width)
        with nogil:
            for i in range(counts.shape[0]):
                if not isnan(self.state.alarm):
                    break
                if k == BLOCK or panel != self.state.panel:
                    panel = self.state.panel
                    block.panel, block.width, block.size = self.filter.panel(panel)[0], width, BLOCK
                    for k in range(BLOCK):
                        block.times[k] = (i + k + 1) * width
                    run_vectorised(self.filter.width, &block)
                    k = 0
                self.next_bin(
                    i, counts[i],
                    Few(block.terms[0][k], block.terms[1][k], block.terms[2][k], block.terms[3][k]),
                )
                k += 1
                if traced:
                    log_odds[i] = logarithm(self.state.odds)
        self.now, self.current = self.state.time, self.state.odds
