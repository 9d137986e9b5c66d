"""The filter for a stream with an exposure, whose drift changes at each of the exposure's breaks.

The table cannot hold a flow for each value of the exposure, nor can a threshold with a season be
laid over it in advance. So silences come from `_silence.pxd`, and crossings are sought on the way.
"""

from libc.math cimport INFINITY, NAN, expm1, isnan

from pdisorder._base._dispatch cimport run_vectorised
from pdisorder._observations._steps cimport Level, StepFunction, level_at, next_level
from pdisorder._posterior._filter cimport Filter, State
from pdisorder._posterior._flow cimport Panel, hazard_between, scaled_hazard
from pdisorder._posterior._scaled_float cimport Wide, narrow
from pdisorder._posterior._silence cimport Map, after_silence, by_few_terms
from pdisorder._posterior._threshold cimport Line, Threshold


cdef enum:
    LANES = 8  # of the widest vector
    BLOCK = 64


cdef struct Block:
    # The silences before successive events and breaks in one panel. None depends on the odds.
    Panel panel
    Py_ssize_t size
    double times[BLOCK + LANES]
    double drifts[BLOCK + LANES]
    double factors[BLOCK]
    double fresh[BLOCK]
    double hazards[BLOCK]


cdef inline void fill_block "vector_body"(void* work) noexcept nogil:
    cdef Block* block = <Block*>work
    cdef Py_ssize_t i
    cdef Map step
    for i in range((block.size + LANES - 1) // LANES * LANES):
        step = by_few_terms(&block.panel, block.drifts[i], block.times[i], block.times[i + 1])
        block.factors[i], block.fresh[i], block.hazards[i] = step.factor, step.fresh, step.hazard


cdef inline bint is_rising(
    const Panel* panel, double drift, double time, double level, double slope
) noexcept nogil:
    """Whether odds that touched the threshold at this time would go on to cross it."""
    cdef double hazard = scaled_hazard(panel, time) * panel.gain
    return hazard + (hazard - drift) * level > slope


cdef class ExposedFilter(Filter):
    """`panels` must have been tabulated with no drift. `threshold` may be None."""

    cdef Threshold curve

    def __init__(
        self, panels, rate_before, rate_after, width, StepFunction exposure not None,
        Threshold threshold,
    ):
        super().__init__(panels, rate_before, rate_after, width)
        self.exposure, self.steps = exposure, &exposure.steps
        self.curve, self.armed = threshold, threshold is not None
        if self.armed:
            self.safe = threshold.least(panels.edges) * (1 - 1e-8)

    cdef double threshold(self, double time) noexcept nogil:
        return self.curve.line(time).level

    cdef double odds_at(self, const State* state, double drift, double time) noexcept nogil:
        return narrow(after_silence(self.panel(state.panel), drift, state.time, time, state.odds))

    cdef double crossing_by(
        self, const State* state, double drift, double until, double end, double peak
    ) noexcept nogil:
        """When the odds first reach the threshold, if by `until`; else NaN.

        The drift and the panel hold until `end`, and the odds stay under `peak` up to `until`.
        """
        cdef const Panel* panel = self.panel(state.panel)
        cdef double low = state.time, high, last, turn, middle
        cdef Line line
        cdef int _
        if panel.exponent == INFINITY:
            return state.time
        while low <= until and low < end:
            line = self.curve.line(low)
            # The search goes to the line's end, so that no bit of the answer depends on `until`.
            high = min(line.end, end)
            high = high if high < INFINITY else until
            last = line.level + line.slope * (high - low)
            if peak >= min(line.level, last) * (1 - 1e-8):
                if self.odds_at(state, drift, low) >= line.level:
                    return low
                # Odds that have crossed can come back only after they cease to rise.
                if is_rising(panel, drift, low, line.level, line.slope) and (
                    not is_rising(panel, drift, high, last, line.slope)
                ):
                    turn = low
                    for _ in range(40):
                        middle = (turn + high) / 2
                        last = line.level + line.slope * (middle - low)
                        if is_rising(panel, drift, middle, last, line.slope):
                            turn = middle
                        else:
                            high = middle
                    last = line.level + line.slope * (high - low)
                last = self.odds_at(state, drift, high) - last
                if last >= 0:
                    high = self.root(state, drift, low, high, last, low, line.level, line.slope)
                    return high if high <= until else NAN
            low = line.end
        return NAN

    cdef Wide silence(self, State* state, double until) noexcept nogil:
        cdef Level level = level_at(self.steps, state.time)
        cdef const Panel* panel
        cdef Wide odds
        cdef double edge, end, stop, drift, peak
        while True:
            panel, drift = self.panel(state.panel), self.drift * level.value
            edge = self.edges[state.panel + 1]
            edge = edge if state.panel + 1 < self.table.shape[0] else INFINITY
            end = min(edge, level.end)
            stop = min(until, end)
            odds = after_silence(panel, drift, state.time, stop, state.odds)
            if self.armed and isnan(state.alarm):
                # The odds rise throughout, or else no faster than they would without evidence.
                peak = narrow(odds)
                if drift > 0:
                    peak = expm1(hazard_between(panel, state.time, stop))
                    peak += (1 + peak) * narrow(state.odds)
                if not peak < self.safe[state.panel]:
                    peak = INFINITY if isnan(peak) else peak
                    state.alarm = self.crossing_by(state, drift, stop, end, peak)
                    if not isnan(state.alarm):
                        state.alarm_odds = after_silence(
                            panel, drift, state.time, state.alarm, state.odds
                        )
            if not end <= until or end == INFINITY:
                return odds
            state.time, state.odds = end, odds
            state.panel += edge <= end
            if level.end <= end:
                level = next_level(self.steps, level)

    cdef Py_ssize_t events(
        self, State* state, const double* times, const double* marks, Py_ssize_t size
    ) noexcept nogil:
        cdef Block block
        cdef double ratios[BLOCK]  # -1 for a break
        cdef Py_ssize_t i, index, ahead, taken = 0
        cdef double edge, safe, odds, value, ratio, peak
        cdef Level level
        while taken < size and not times[taken] > state.alarm:
            index, i, ahead = state.panel, 0, taken
            if not (state.odds.exponent or self.panel(index).exponent or state.alarm >= 0):
                level, edge = level_at(self.steps, state.time), self.edges[index + 1]
                while i < BLOCK and ahead < size and times[ahead] < edge:
                    block.drifts[i] = self.drift * level.value
                    if level.end <= times[ahead]:
                        block.times[i + 1], ratios[i] = level.end, -1
                        level = next_level(self.steps, level)
                    else:
                        block.times[i + 1], ratios[i] = times[ahead], marks[ahead] if marks else 1
                        ahead += 1
                    i += 1
            if i < 2:
                self.event(state, times[taken], marks[taken] if marks else 1)
                taken += 1
                continue
            block.panel, block.size, block.times[0] = self.panel(index)[0], i, state.time
            for i in range(LANES - 1):
                block.times[block.size + i + 1] = block.times[block.size]
                block.drifts[block.size + i] = 0
            run_vectorised(self.width, &block)

            safe, odds = min(self.safe[index], 1e180) if self.armed else 1e180, state.odds.value
            for i in range(block.size):
                ratio = self.ratio * ratios[i] if ratios[i] >= 0 else 1
                value = odds * block.factors[i] + block.fresh[i]
                peak = max(max(value, value * ratio), odds + block.hazards[i] * (1 + odds))
                taken += ratios[i] >= 0
                if block.factors[i] and peak < safe and min(value, value * ratio) > 1e-160:
                    odds = value * ratio
                    state.time, state.odds.value = block.times[i + 1], odds
                    continue
                if ratios[i] >= 0:
                    self.event(state, block.times[i + 1], ratios[i])
                else:
                    self.silence(state, block.times[i + 1])
                odds = state.odds.value
                if state.odds.exponent or state.alarm >= 0:
                    break
        return taken
