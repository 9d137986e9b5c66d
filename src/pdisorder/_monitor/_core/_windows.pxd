# The sums of the latest bins, against what was known before they began. `_reference` explains them.

from libc.math cimport isnan, sqrt
from libc.string cimport memmove

from pdisorder._monitor._core._densities cimport log_quotient, quick_exp, score
from pdisorder._monitor._core._kalman cimport FIRST_HARMONIC, LEVEL, SLOPE, Kalman, tamed


cdef enum:
    WINDOWS = 9
    FROM_THE_FILTER = 6  # the first so many, of 1 to 32 bins. The rest are judged by the normal.
    LONGEST = 32


# What is remembered of a bin. `_arrays.py` explains the fields.
cdef struct Past:
    double count, factor, surprise, normal
    double level, rest, level_variance, covariance, variance, ordinary


cdef struct Sums:
    double counts[WINDOWS]
    double forecasts[WINDOWS]
    double variances[WINDOWS]  # of the log of each forecast, as far as the filter knows them
    double spikes[WINDOWS]  # by how much the greatest surprise upwards passes all others
    double dips[WINDOWS]


cdef inline void make_room(Past* past) noexcept nogil:
    memmove(past + 1, past, (LONGEST - 1) * sizeof(Past))


cdef inline void remember(
    Past* bin, const Kalman* f, const double* harmonics, double count, double forecast,
    double normal, double lead, bint is_loose,
) noexcept nogil:
    """Note a bin. `lead` is how far the log of the filter's median lies above the normal's."""
    cdef bint seen = not isnan(count)
    bin.level, bin.rest, bin.normal = f.state[LEVEL], lead + normal - f.state[LEVEL], normal
    bin.level_variance, bin.variance = f.state[f.size + LEVEL], f.variance
    bin.covariance, bin.ordinary = f.cross[LEVEL], f.variance
    if f.noise.fading < 1 and f.size > FIRST_HARMONIC:
        bin.ordinary = max(f.variance - harmonics[0] * f.cross[FIRST_HARMONIC], 0.0)
    bin.count = count if seen else 0
    bin.surprise = count - forecast if seen and not is_loose else 0
    bin.factor = forecast * quick_exp(-lead - normal) if seen else 0


cdef inline void add_up(
    Sums* sums, const Past* past, const Kalman* f, const double* decays, double usable,
    bint every_width,
) noexcept nogil:
    """A window has no forecast if it is longer than `usable`, or half of it is missing.

    Without `every_width`, only the first window is added up.
    """
    cdef double count = 0, factor = 0, squares = 0, variance = 0, age = 0
    cdef double decay, over, noise, mean_variance, surprise, trend
    cdef double highest = 0, next_highest = 0, lowest = 0, next_lowest = 0
    cdef double logs[WINDOWS]
    cdef int window, width, twin = FROM_THE_FILTER, row = 0, seen = 0
    cdef const Past* first
    for window in range(FROM_THE_FILTER if every_width else 1):
        width = 1 << window
        while row < width:
            count += past[row].count
            factor += past[row].factor
            variance += past[row].factor * past[row].variance
            age += past[row].factor * row
            squares += past[row].factor * past[row].factor
            seen += past[row].factor > 0
            surprise = past[row].surprise
            next_highest = max(next_highest, min(highest, surprise))
            next_lowest = min(next_lowest, max(lowest, surprise))
            highest, lowest = max(highest, surprise), min(lowest, surprise)
            row += 1
        first, decay = past + width - 1, decays[window]
        over = 1 / (factor + 1e-150)
        noise, mean_variance = f.noise.quadratic * squares * over * over, variance * over
        trend = f.state[SLOPE] * (width - 1 - age * over)
        logs[window] = first.level + decay * first.rest + trend
        sums.counts[window] = count
        sums.spikes[window] = highest - next_highest if window else 0
        sums.dips[window] = next_lowest - lowest if window else 0
        sums.forecasts[window] = factor if width <= usable and 2 * seen > width else 0
        sums.variances[window] = (
            noise + max(mean_variance - first.ordinary, 0.0) + decay * decay * first.ordinary
            + (1 - decay) * ((1 - decay) * first.level_variance + 2 * decay * first.covariance)
        )
        if width in (1, 8, LONGEST):
            logs[twin], sums.counts[twin] = first.normal + trend, count
            sums.variances[twin] = noise + max(mean_variance, first.variance)
            sums.spikes[twin], sums.dips[twin] = sums.spikes[window], sums.dips[window]
            sums.forecasts[twin] = sums.forecasts[window]
            twin += 1
    if not every_width:
        sums.forecasts[0] *= quick_exp(logs[0])
        return
    for window in range(WINDOWS):
        sums.forecasts[window] *= quick_exp(logs[window])


cdef inline double stabilised(double events, double variance) noexcept nogil:
    """The exponential of the root of `variance` times Anscombe's transformation."""
    cdef double x = variance * (events + 0.375)
    return 1 + 2 * (x + sqrt(x * (1 + x)))


cdef inline void score_sums(
    double* scores, const Sums* sums, const double* spreads, const double* scales, double linear,
    int windows,
) noexcept nogil:
    """Score the first so many windows. Callers give a constant."""
    cdef double[WINDOWS] variances, means, highs, lows, excesses, rises
    cdef double top, bottom, root, share = 1 / (1 + linear)
    cdef int j
    for j in range(windows):
        variances[j] = sums.variances[j] + spreads[j] + 1e-12
        means[j] = max(sums.forecasts[j], 1e-100)
        highs[j] = max(sums.counts[j] - sums.spikes[j], means[j])
        lows[j] = min(sums.counts[j] + sums.dips[j], means[j])
        excesses[j] = linear + means[j] * tamed(variances[j]) + 1e-9
    for j in range(windows):
        rises[j] = score(highs[j], means[j], excesses[j])
    for j in range(windows):
        top = stabilised(lows[j] * share, variances[j])
        bottom, root = stabilised(means[j] * share, variances[j]), sqrt(variances[j])
        scores[j] = (rises[j] * root + log_quotient(top, bottom, top - bottom)) / (root * scales[j])
    for j in range(windows):
        scores[j] = scores[j] if sums.forecasts[j] > 0 else 0
