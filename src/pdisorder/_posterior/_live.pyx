"""The quick paths of a `Detector`, where a Python frame would cost more than the step itself.

Whatever is unusual or wrong goes to the detector's checked methods, which give the same bits.
"""

from libc.math cimport INFINITY, NAN, floor, isnan

from pdisorder._observations._steps cimport StepFunction, integral_between, level_at
from pdisorder._posterior._filter cimport Tracker

import datetime as dt

import numpy as np


cdef object DATE = dt.date, DATETIME = dt.datetime, SUBTRACT = dt.datetime.__sub__
cdef object DATETIME64 = np.datetime64, NANOSECONDS = np.dtype("M8[ns]")
cdef object INT64 = np.int64, NUMPY_INTEGER = np.integer


cdef inline double number_in(value) except? -1:
    """NaN unless it is a float or a whole number. A bool is neither."""
    if isinstance(value, float):
        return <double>value
    if type(value) is int or type(value) is INT64 or (
        isinstance(value, NUMPY_INTEGER) and value.dtype.kind != "m"
    ):
        try:
            return <double>value
        except OverflowError:
            pass
    return NAN


cdef class Live:
    cdef public Tracker _tracker
    cdef public double _reach
    # `_origin` is NaN unless times are numbers, and `_width` is 0 unless the data are counts.
    cdef public double _origin, _width
    # For dates: 1970 as a naive or an aware date, the start since then, and the seconds in a unit.
    cdef public object _epoch
    cdef public double _seconds, _fraction, _unit
    cdef public StepFunction _exposure  # None unless it is 0 at times
    cdef public dict _labels  # their likelihood ratios; None unless the model has marks

    def update(self, time, mark=None):
        """Take in one event.

        Parameters
        ----------
        time : time
            When the event came, which is no earlier than the detector's own time.
        mark : label or float, optional
            The event's mark, if the model has marks.

        Returns
        -------
        bool
            Whether the alarm has rung.
        """
        cdef double moment, ratio = 1
        if mark is not None or self._labels is not None:
            ratio = self.ratio_of(mark)
        if self._tracker is not None and 0 < ratio < INFINITY:
            moment = number_in(time) - self._origin if self._epoch is None else self.since(time)
            if 0 < self._tracker.now <= moment < self._reach and (
                self._exposure is None or level_at(&self._exposure.steps, moment).value
            ):
                return self._tracker.event(moment, ratio)
        return self._checked_update(time, mark)

    def update_count(self, count):
        """Take in the count of the next bin, or NaN if it is missing.

        Parameters
        ----------
        count : float
            A whole number, or NaN for a missing bin.

        Returns
        -------
        bool
            Whether the alarm has rung.
        """
        cdef double value = number_in(count)
        cdef bint sound = 0 <= value <= 1e12 and value == floor(value)
        if self._width and (sound or (isnan(value) and isinstance(count, float))):
            if self._tracker is not None and self._tracker.now + 2 * self._width < self._reach:
                if self._exposure is None or not value > 0 or self.is_next_bin_open():
                    return self._tracker.whole_bin(self._width, value)
        return self._checked_count(count)

    cdef double ratio_of(self, mark) except? -1:
        """The likelihood ratio of a known label, or NaN."""
        try:
            return NAN if self._labels is None else self._labels.get(mark, NAN)
        except TypeError:
            return NAN

    cdef bint is_next_bin_open(self) noexcept:
        """Whether there is exposure in the bin, away from the rounding at its edges."""
        cdef double now = self._tracker.now, margin = 0.25 * self._width
        return integral_between(&self._exposure.steps, now + margin, now + 3 * margin) > 0

    cdef double since(self, time) except? -1:
        """As `Clock.elapsed` has it, or NaN."""
        cdef long long seconds, nanoseconds = 0
        if type(time) is DATETIME64:
            item = time.item()
            if type(item) is int and time.dtype == NANOSECONDS and self._epoch.tzinfo is None:
                seconds, nanoseconds = divmod(item, 10**9)
                return self.elapsed(seconds, nanoseconds)
            time = item
        if type(time) is DATE:
            time = DATETIME.fromordinal(time.toordinal())
        try:
            if type(time) is DATETIME:
                gap = time - self._epoch
            elif isinstance(time, DATETIME):
                gap, nanoseconds = SUBTRACT(time, self._epoch), getattr(time, "nanosecond", 0)
            else:
                return NAN
        except (TypeError, ValueError):
            return NAN
        seconds = <long long>gap.days * 86400 + <long long>gap.seconds
        nanoseconds += <long long>gap.microseconds * 1000
        return self.elapsed(seconds, nanoseconds)

    cdef double elapsed(self, long long seconds, long long nanoseconds) noexcept:
        return ((seconds - self._seconds) + (nanoseconds / 1e9 - self._fraction)) / self._unit
