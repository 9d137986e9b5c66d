from pdisorder._observations._steps cimport Steps
from pdisorder._posterior._bin_series cimport Few, Moments
from pdisorder._posterior._flow cimport Panel
from pdisorder._posterior._scaled_float cimport Wide


cdef struct State:
    double time  # of the last event or panel edge. Silence after it leaves the state as it is,
    Wide odds  # so results do not depend on how often the clock is read.
    Py_ssize_t panel
    double alarm  # NaN until it rings
    Wide alarm_odds


cdef struct Bin:
    # Over one bin the odds go from φ to exp(log_factor) φ + exp(log_fresh).
    double log_factor
    double log_fresh


cdef class Filter:
    cdef const double[::1] edges
    cdef const double[:, ::1] table
    cdef double rate_before, drift, ratio
    cdef readonly double reach
    cdef bint armed
    cdef int width
    cdef const double[::1] stops, levels, safe
    cdef const Steps* steps  # NULL without an exposure
    cdef object exposure  # which owns them

    cdef const Panel* panel(self, Py_ssize_t index) noexcept nogil
    cdef double threshold(self, double time) noexcept nogil
    cdef double odds_at(self, const State* state, double drift, double time) noexcept nogil
    cdef double root(
        self, const State* state, double drift, double low, double high, double above,
        double origin, double level, double slope,
    ) noexcept nogil
    cdef double crossing(self, const State* state, double until) noexcept nogil
    cdef Wide silence(self, State* state, double until) noexcept nogil
    cdef void event(self, State* state, double time, double mark) noexcept nogil
    cdef Py_ssize_t events(
        self, State* state, const double* times, const double* marks, Py_ssize_t size
    ) noexcept nogil
    cdef double bin_drift(self, double start, double end) noexcept nogil
    cdef Bin bin(self, double start, double end, double count, double until) noexcept nogil
    cdef void close_bin(self, State* state, double end, Bin step) noexcept nogil


cdef class Tracker:
    cdef Filter filter
    cdef State state
    cdef Wide current
    cdef readonly double now
    cdef Moments* known  # by the count and the exposure, modulo `slots`
    cdef Py_ssize_t slots
    cdef double width

    cdef void prepare(self, double width) except *
    cdef void next_bin(self, double index, double count, Few few) noexcept nogil
    cpdef bint whole_bin(self, double width, double count) except -1
    cpdef bint event(self, double time, double mark=*)
