# The negative binomial forecast of a bin, whose variance is mean * (1 + excess).

from libc.math cimport copysign, lgamma, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from pdisorder._base._exponential cimport exp_and_expm1


cdef enum:
    FORECASTS = 20  # two for each size and one for no change, rounded up to whole vectors
    ABREAST = 8  # the most models that are filtered side by side


cdef inline double quick_exp(double x) noexcept nogil:
    cdef double unused
    return exp_and_expm1(min(max(x, -600.0), 600.0), &unused)


cdef inline double log_from(double k, double s) noexcept nogil:
    """k log 2 + 2 atanh(s), for |s| up to about 0.2."""
    cdef double z = s * s, z2 = z * z, z4 = z2 * z2
    return k * 0.6931471805599453 + 2 * s * (
        (1 + z * (1 / 3.)) + z2 * (1 / 5. + z * (1 / 7.))
        + z4 * ((1 / 9. + z * (1 / 11.)) + z2 * (1 / 13. + z * (1 / 15.)))
        + z4 * z4 * (1 / 17. + z * (1 / 19.))
    )


cdef inline double quick_log(double x) noexcept nogil:
    """For a positive, normal x = 2**k m with m near 1."""
    cdef uint64_t bits, part
    cdef double k, m
    memcpy(&bits, &x, 8)
    bits += 0x00095F619980C433ULL  # so that m runs from √½ to √2
    part = (bits >> 52) | 0x4330000000000000ULL
    memcpy(&k, &part, 8)
    part = (bits & 0x000FFFFFFFFFFFFFULL) + 0x3FE6A09E667F3BCDULL
    memcpy(&m, &part, 8)
    return log_from(k - 4503599627371519.0, (m - 1) / (m + 1))


cdef inline double log_quotient(double top, double bottom, double difference) noexcept nogil:
    """log(top / bottom) with one division, since those take most of a bin's time.

    Their `difference` keeps the digits that `top` may have lost, which busy streams would magnify.
    """
    cdef uint64_t above, below, part
    cdef double k, scaled
    memcpy(&above, &top, 8)
    memcpy(&below, &bottom, 8)
    above = (above - below + 0x0008000000000000ULL) & 0xFFF0000000000000ULL  # k, as an exponent
    part = ((above ^ 0x8000000000000000ULL) >> 52) | 0x4330000000000000ULL
    memcpy(&k, &part, 8)
    part = below + above
    memcpy(&scaled, &part, 8)
    k -= 4503599627372544.0
    return log_from(k, (difference if k == 0 else top - scaled) / (top + scaled))


cdef inline double quick_log1p(double x) noexcept nogil:
    return log_quotient((1 + x) + 1e-200, 1, x)


cdef inline double log_ratio(
    double count, double mean, double excess, double growth
) noexcept nogil:
    """The log-likelihood ratio of a mean that is 1 + growth times as large, at the same shape."""
    return count * quick_log1p(growth) - (count + mean / excess) * quick_log1p(
        growth * (excess / (1 + excess))
    )


cdef inline double score(double count, double mean, double excess) noexcept nogil:
    """The deviance residual, which is about standard normal and grows with the count."""
    cdef double surprise = count - mean
    cdef double half = count * log_quotient(count + 1e-200, mean, surprise) - (
        count + mean / excess
    ) * log_quotient(mean + excess * count, mean + excess * mean, excess * surprise)
    return copysign(sqrt(max(2 * half, 0.0)), surprise)


cdef inline double count_at(double target, double mean, double excess) noexcept nogil:
    """The count with this score. Scores are concave, so Newton's steps approach from below."""
    cdef double count = max(mean + target * sqrt(mean * (1 + excess)), 1e-6 * mean), found, slope
    cdef int _step
    for _step in range(6):
        found = score(count, mean, excess)
        slope = quick_log1p((count - mean) / (mean + excess * count)) / found
        count = max(count + (target - found) / slope, 1e-6 * mean)
    return count


cdef inline double stirling_error(double x) noexcept nogil:
    """log Γ(x + 1) less Stirling's approximation to it, for x of at least 3."""
    x = 1 / x
    return x * (1 / 12. - x * x * (1 / 360. - x * x * (1 / 1260.)))


cdef inline double beyond_series(double x) noexcept nogil:
    """What that lacks for a smaller x."""
    if x >= 3:
        return 0
    return lgamma(x + 1) - (x + 0.5) * quick_log(x) + x - 0.9189385332046728 - stirling_error(3)


cdef inline void log_peaks(
    double count, const double* sizes, double* logs, int abreast
) noexcept nogil:
    """The log-probability of a count at a mean equal to it, short of a term in the count alone."""
    cdef double[ABREAST] large, larger
    cdef int j
    for j in range(abreast):
        large[j], larger[j] = max(sizes[j], 3.0), max(count + sizes[j], 3.0)
    for j in range(abreast):
        logs[j] = stirling_error(larger[j]) - stirling_error(large[j])
        logs[j] -= quick_log(1 + count / sizes[j]) / 2
    for j in range(abreast):
        if count and sizes[j] < 3:
            logs[j] += beyond_series(count + sizes[j]) - beyond_series(sizes[j])


cdef inline void log_chances(
    double count, const double* means, const double* excesses, double* logs, double* factors
) noexcept nogil:
    """P(count) = factor * exp(log) for each of the forecasts, short of a term in the count alone.

    Γ(1 + size + count) / Γ(1 + size) comes from the midpoint rule and its first correction, which
    is within 0.011 of its logarithm for the smallest sizes and far closer for others. The loops are
    short, so that the processor can overlap their steps.
    """
    cdef double[FORECASTS] sizes, tops, bottoms, ends
    cdef double excess, over, spread
    cdef Py_ssize_t j
    # The rule's ends are size + 1/2 and that plus the count. They are kept times the excess.
    for j in range(FORECASTS):
        excess = excesses[j]
        bottoms[j], spread = means[j] + excess / 2, means[j] + excess * count
        tops[j] = bottoms[j] + excess * count
        ends[j] = tops[j] * bottoms[j]
        over = 1 / (ends[j] * spread * excess)
        sizes[j] = means[j] * ends[j] * spread * over
        factors[j] = means[j] * excess * tops[j] * over
        logs[j] = count / 24 * excess * excess * (excess * spread * over)
    for j in range(FORECASTS):
        logs[j] += count * log_quotient(tops[j], 1 + excesses[j], tops[j] - (1 + excesses[j]))
        factors[j] *= sqrt(ends[j])
    for j in range(FORECASTS):
        excess = excesses[j]
        logs[j] += sizes[j] * log_quotient(
            tops[j], bottoms[j] * (1 + excess), excess * (count - bottoms[j])
        )
