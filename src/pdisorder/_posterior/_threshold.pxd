cimport cython


cdef struct Line:
    # From the time that was asked for until `end`, the threshold is linear.
    double level
    double slope
    double end


@cython.final
cdef class Threshold:
    cdef const double[::1] times, odds
    cdef readonly double period
    cdef readonly object knots

    cdef Line between_knots(self, Py_ssize_t index, double time, double shift) noexcept nogil
    cdef Line line(self, double time) noexcept nogil


cdef inline Py_ssize_t locate(const double* edges, Py_ssize_t size, double time) noexcept nogil:
    """The last of `size` edges that is not after `time`, or the first."""
    cdef Py_ssize_t low = 0, half
    while size > 1:
        half = size // 2
        low += half if edges[low + half] <= time else 0
        size -= half
    return low
