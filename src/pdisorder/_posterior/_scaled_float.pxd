# Non-negative numbers of unlimited range: the odds pass 1e308 within a few thousand events.

from libc.math cimport INFINITY, exp, floor, fmax, fmin, frexp, ldexp, log


cdef struct Wide:
    # value * 2**exponent. The exponent is 0 whenever the number fits a double with room to spare.
    double value
    double exponent


cdef inline Wide wide(double value, double exponent) noexcept nogil:
    cdef int shift
    if value == 0 or value == INFINITY:
        return Wide(value, 0)
    value = frexp(value, &shift)
    exponent = fmin(fmax(exponent + shift, -1e300), 1e300)
    if -600 < exponent < 600:
        return Wide(ldexp(value, <int>exponent), 0)
    return Wide(value, exponent)


cdef inline Wide times_exp(Wide x, double power) noexcept nogil:
    """x * exp(power)"""
    cdef double twos = floor(fmin(fmax(power, -1e300), 1e300) * 1.4426950408889634)
    cdef double rest = fmin(fmax(power - twos * 0.6931471805599453, -1), 1)
    return wide(x.value * exp(rest), x.exponent + twos)


cdef inline Wide add(Wide x, Wide y) noexcept nogil:
    if y.value == 0 or x.value == INFINITY:
        return x
    if x.value == 0 or y.value == INFINITY:
        return y
    if x.exponent < y.exponent:
        x, y = y, x
    return wide(x.value + ldexp(y.value, <int>fmax(y.exponent - x.exponent, -4000)), x.exponent)


cdef inline double narrow(Wide x) noexcept nogil:
    """The nearest double, which may be 0 or infinite."""
    if x.exponent == 0:
        return x.value
    return ldexp(x.value, <int>fmin(fmax(x.exponent, -4000), 4000))


cdef inline double logarithm(Wide x) noexcept nogil:
    return log(x.value) + x.exponent * 0.6931471805599453
