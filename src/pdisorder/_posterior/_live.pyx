"""The quick paths of a `Detector`, where a Python frame would cost more than the step itself.

Whatever is unusual or wrong goes to the detector's checked methods, which give the same bits.
"""

from libc.math cimport NAN, floor, isnan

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

    def update(self, time):
        """Take in one event.

        Parameters
        ----------
        time : time
            When the event came, which is no earlier than the detector's own time.

        Returns
        -------
        bool
            Whether the alarm has rung.
        """
        cdef double moment
        if self._tracker is not None:
            moment = number_in(time) - self._origin if self._epoch is None else self.since(time)
            if 0 < self._tracker.now <= moment < self._reach:
                return self._tracker.event(moment)
        return self._checked_update(time)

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
                return self._tracker.whole_bin(self._width, value)
        return self._checked_count(count)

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
