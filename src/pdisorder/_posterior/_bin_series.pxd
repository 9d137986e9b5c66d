# The step of the odds over a bin, as a short series, where the hazard changes little within it.
#
# Let u be the share of the bin that follows the change. The integrand of `_bin_integral.pxd` is
# the product of the prior's part, d/du exp(H(end) - H(end - u·width)), and the count's part,
# (1 + (ρ - 1)u)^count exp(-d·width·u). The first has a Taylor series that depends on the bin alone.
# The moments of the second depend on the count alone, so they are worked out once.

from libc.math cimport exp, fabs, fmax, fmin, log, log1p, sqrt

from pdisorder._posterior._bin_integral cimport GAUSS_NODES, GAUSS_WEIGHTS
from pdisorder._posterior._flow cimport TERMS, Panel


cdef enum:
    FEW = 4  # terms, which are tried first


cdef struct Moments:
    double key  # one more than the count, so that 0 is free
    double pull
    double log_factor, log_scale
    double factor, scale  # 0 where plain doubles will not do
    double of[TERMS]  # in units of the scale


cdef struct Few:
    double first, second, third, fourth


cdef struct Series:
    double growth  # exp(H(end) - H(start))
    int size  # 0 if it does not converge
    double terms[TERMS]


cdef inline double log_part(double count, double excess, double pull, double u) noexcept nogil:
    return count * log1p(fmax(excess * u, -1 + 1e-16)) - pull * u


cdef inline void find_moments(Moments* out, double count, double ratio, double pull) noexcept nogil:
    """`pull` is d·width. The log of the count's part is concave, so work outwards from its peak."""
    cdef double excess = ratio - 1, peak = 0, u, far, rate, half, s, weight
    cdef int way, k, side, power, _
    if pull:
        peak = fmin(fmax(count / pull - 1 / excess, 0), 1)
    out.key, out.pull, out.log_factor = count + 1, pull, count * log(ratio) - pull
    out.log_scale = log_part(count, excess, pull, peak)
    for power in range(TERMS):
        out.of[power] = 0
    for way in range(-1, 2, 2):
        u = peak
        for _ in range(200):
            rate = excess / fmax(1 + excess * u, 1e-16)
            far = u + way * 6 / (fabs(count * rate - pull) + 2 * sqrt(count) * fabs(rate) + 1e-300)
            half = (fmin(fmax(far, 0), 1) - u) / 2
            if half == 0 or log_part(count, excess, pull, u) < out.log_scale - 40:
                break
            for k in range(6):
                for side in range(-1, 2, 2):
                    s = u + half * (1 + side * GAUSS_NODES[k])
                    weight = exp(fmin(log_part(count, excess, pull, s) - out.log_scale, 50))
                    weight *= GAUSS_WEIGHTS[k] * fabs(half)
                    for power in range(TERMS):
                        out.of[power] += weight
                        weight *= s
            u = fmin(fmax(far, 0), 1)
    out.factor = out.scale = 0
    if fabs(out.log_factor) < 200 and out.log_scale < 200:
        out.factor, out.scale = exp(out.log_factor), exp(out.log_scale)


cdef inline Few few_terms(const Panel* panel, double end, double width) noexcept nogil:
    """The first four terms of `all_terms`, in a form that vectorises."""
    cdef double x = (end - panel.centre) * panel.inverse_half, step = width * panel.inverse_half
    cdef double h0 = 0, h1 = 0, h2 = 0, h3 = 0, h4 = 0
    cdef int j
    for j in range(TERMS - 1, -1, -1):
        h4, h3, h2, h1 = h4 * x + h3, h3 * x + h2, h2 * x + h1, h1 * x + h0
        h0 = h0 * x + panel.terms[j][1]
    h1, h2 = step * h1, -2 * (step * step) * h2
    h3, h4 = 3 * (step * step) * step * h3, -4 * (step * step) * (step * step) * h4
    cdef double second = h2 + h1 * h1
    cdef double third = h3 + h2 * h1 + h1 * (second * 0.5)
    return Few(h1, second, third, h4 + h3 * h1 + h2 * (second * 0.5) + h1 * (third * (1 / 3.)))


cdef inline void all_terms(
    Series* out, const Panel* panel, double end, double width
) noexcept nogil:
    cdef double x = (end - panel.centre) * panel.inverse_half
    cdef double step = -width * panel.inverse_half, power = -1
    cdef double rises[TERMS + 1]  # the Taylor coefficients of H, then of H(end) - H times k
    cdef double values[TERMS + 1]  # those of its exponential
    cdef int j, k
    for k in range(TERMS + 1):
        rises[k] = 0
    for j in range(TERMS - 1, -1, -1):
        for k in range(TERMS - 1 - j, 0, -1):
            rises[k] = rises[k] * x + rises[k - 1]
        rises[0] = rises[0] * x + panel.terms[j][1]
    out.growth, values[0], out.size = 0, 1, TERMS
    for k in range(1, TERMS + 1):
        power *= step
        rises[k] *= k * power
        out.terms[k - 1] = 0
        for j in range(1, k + 1):
            out.terms[k - 1] += rises[j] * values[k - j]
        values[k] = out.terms[k - 1] / k
        out.growth += values[k]
    out.growth += 1


cdef inline void find_series(
    Series* out, Few few, const Panel* panel, double end, double width
) noexcept nogil:
    """For a bin that lies within the panel. What is left out is under about 1e-12 of the sum."""
    cdef double* terms = out.terms
    if fabs(few.fourth) < 1e-10 * few.first and fabs(few.third) < 1e-7 * few.first:
        terms[0], terms[1], terms[2], terms[3] = few.first, few.second, few.third, few.fourth
        out.growth = 1 + (terms[0] + terms[1] * 0.5 + (terms[2] * (1 / 3.) + terms[3] * 0.25))
        out.size = FEW
    else:
        all_terms(out, panel, end, width)
        if not fabs(terms[TERMS - 1]) + fabs(terms[TERMS - 2]) < 1e-11 * terms[0]:
            out.size = 0
    # Terms that cancel would cost digits.
    if panel.exponent or not (1e-100 < terms[0] and fabs(terms[1]) < 0.8 * terms[0]):
        out.size = 0


cdef inline double series_sum(const Series* series, const Moments* moments) noexcept nogil:
    """The fresh odds, in units of the moments' scale."""
    cdef double total = 0
    cdef int k
    for k in range(FEW):
        total += series.terms[k] * moments.of[k]
    for k in range(FEW, series.size):
        total += series.terms[k] * moments.of[k]
    return total
