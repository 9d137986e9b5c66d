# A step function that is not negative. Step k covers k * width <= t < (k + 1) * width.

cimport cython
from libc.math cimport INFINITY


cdef struct Steps:
    const double* values
    const double* totals  # the integral up to each step, and then that over all of them
    const double* runs  # from each step, how many have its value
    Py_ssize_t size
    double width
    bint periodic


cdef struct Level:
    # The function keeps this value until `end`. The step `index` begins there.
    double value
    double end
    long long index
    Py_ssize_t place  # of that step in the arrays


@cython.final
cdef class StepFunction:
    cdef Steps steps
    cdef readonly object values, totals, runs
    cdef readonly double width, period, mean, greatest


cdef inline long long step_of(const Steps* steps, double time) noexcept nogil:
    cdef long long index = <long long>min(time / steps.width, 4e18)
    return index + ((index + 1) * steps.width <= time) - (index * steps.width > time)


cdef inline Py_ssize_t place_of(const Steps* steps, long long index) noexcept nogil:
    return index % steps.size if steps.periodic else min(index, steps.size - 1)


cdef inline Level level_from(const Steps* steps, long long index, Py_ssize_t place) noexcept nogil:
    cdef double value = steps.values[place]
    if steps.runs[place] == INFINITY:
        return Level(value, INFINITY, index, place)
    cdef Py_ssize_t run = <Py_ssize_t>steps.runs[place]
    place += run - (steps.size if place + run >= steps.size else 0)
    return Level(value, (index + run) * steps.width, index + run, place)


cdef inline Level level_at(const Steps* steps, double time) noexcept nogil:
    cdef long long index = step_of(steps, time)
    return level_from(steps, index, place_of(steps, index))


cdef inline Level next_level(const Steps* steps, Level level) noexcept nogil:
    return level_from(steps, level.index, level.place)


cdef inline double snapped(const Steps* steps, double time) noexcept nogil:
    """The edge of a step, if `time` is one but for rounding. The edges of bins often are."""
    cdef double edge = <long long>min(time / steps.width + 0.5, 4e18) * steps.width
    return edge if abs(edge - time) <= 1e-13 * time else time


cdef inline double integral_between(const Steps* steps, double start, double end) noexcept nogil:
    """Whole periods are counted apart, so that a late time costs no digits."""
    cdef long long first = step_of(steps, start), last = step_of(steps, end)
    cdef Py_ssize_t low = place_of(steps, first), high = place_of(steps, last)
    if last - first < steps.runs[low]:
        return steps.values[low] * (end - start)
    cdef double whole = steps.totals[high] - steps.totals[low + 1]
    if steps.periodic:
        whole += (last // steps.size - first // steps.size) * steps.totals[steps.size]
    else:
        last = high
    return (
        steps.values[low] * ((first + 1) * steps.width - start)
        + (whole if last > first + 1 and whole > 0 else 0)
        + steps.values[high] * (end - last * steps.width)
    )


cdef inline double time_of_integral(const Steps* steps, double total) noexcept nogil:
    """The last time at which the integral from 0 is `total`, which may be infinite."""
    cdef double cycles = 0
    cdef Py_ssize_t low = 0, size = steps.size, half
    if steps.periodic:
        cycles = <long long>min(total / steps.totals[size], 4e18)
        cycles += ((cycles + 1) * steps.totals[size] <= total)
        total = min(max(total - cycles * steps.totals[size], 0), steps.totals[size] * (1 - 1e-15))
    while size > 1:
        half = size // 2
        low += half if steps.totals[low + half] <= total else 0
        size -= half
    if steps.values[low] == 0:
        return INFINITY
    return (cycles * steps.size + low) * steps.width + (
        (total - steps.totals[low]) / steps.values[low]
    )
