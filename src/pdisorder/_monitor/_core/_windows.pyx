"""The scores of the windows that end at the latest bin, or at each of the latest eight.

Each bin gets the same bits either way, since this module is compiled without fused multiply-adds.
`abreast` is the number of bins, and `windows` that of windows.
"""

from libc.math cimport copysign, sqrt

from pdisorder._base._dispatch cimport run_vectorised
from pdisorder._monitor._core._densities cimport log_quotient, quick_exp, quick_log
from pdisorder._monitor._core._kalman cimport tamed


cdef enum:
    SCORE, WEIGH, EVIDENCE


cdef struct Job:
    int task
    bint together
    Windows* windows
    Sums* sums


# Means over the bins of each window, which are weighted by their factors.
cdef struct Means:
    double[ENTRIES] shares  # of a bin in the window's sum
    double[ENTRIES] variances, ages


cdef inline void add_up(
    const Windows* w, Sums* sums, Means* means, int windows, int abreast
) noexcept nogil:
    """Add up the filter's windows. The forecasts lack their levels, and are 0 if not judged."""
    cdef const Past* past = w.past
    cdef const double* usable = &w.usable[0] + ABREAST - abreast
    cdef double[ABREAST] count, factor, squares, variance, ages, seen
    cdef double[ABREAST] highest, next_highest, lowest, next_lowest
    cdef double width, several, own_factor, surprise, over
    cdef int window, age = 0
    cdef Py_ssize_t j, at
    for j in range(abreast):
        count[j] = factor[j] = squares[j] = variance[j] = ages[j] = seen[j] = 0
        highest[j] = next_highest[j] = lowest[j] = next_lowest[j] = 0
    for window in range(min(windows, FROM_THE_FILTER)):
        while age < 1 << window:
            for j in range(abreast):
                at = KEPT - abreast + j - age
                own_factor, surprise = past.factor[at], past.surprise[at]
                count[j] += past.count[at]
                factor[j] += own_factor
                variance[j] += own_factor * past.variance[at]
                ages[j] += own_factor * age
                squares[j] += own_factor * own_factor
                seen[j] += 1.0 if own_factor > 0 else 0.0
                next_highest[j] = max(next_highest[j], min(highest[j], surprise))
                next_lowest[j] = min(next_lowest[j], max(lowest[j], surprise))
                highest[j], lowest[j] = max(highest[j], surprise), min(lowest[j], surprise)
            age += 1
        width, several = age, window > 0
        for j in range(abreast):
            at, over = window * abreast + j, 1 / (factor[j] + 1e-150)
            means.shares[at], means.ages[at] = squares[j] * over * over, ages[j] * over
            means.variances[at], sums.counts[at] = variance[j] * over, count[j]
            sums.spikes[at] = several * (highest[j] - next_highest[j])
            sums.dips[at] = several * (next_lowest[j] - lowest[j])
            sums.forecasts[at] = factor[j] * (
                1.0 if (width <= usable[j]) & (2 * seen[j] > width) else 0.0
            )


cdef inline void forecast_sums(
    const Windows* w, Sums* sums, const Means* means, int windows, int abreast
) noexcept nogil:
    """Give each window the level from before its first bin. The normal judges no episode."""
    cdef const Past* past = w.past
    cdef const double* slopes = &w.slopes[0] + ABREAST - abreast
    cdef double[ENTRIES] logs, trends
    cdef double decay, width, judged = not w.in_episode
    cdef int window, twin
    cdef Py_ssize_t j, at, first, own
    for window in range(min(windows, FROM_THE_FILTER)):
        width, decay = 1 << window, w.decays[window]
        for j in range(abreast):
            at, first = window * abreast + j, KEPT - abreast + j + 1 - (1 << window)
            trends[at] = slopes[j] * (width - 1 - means.ages[at])
            logs[at] = past.level[first] + decay * past.rest[first] + trends[at]
            sums.variances[at] = (
                w.quadratic * means.shares[at]
                + max(means.variances[at] - past.ordinary[first], 0.0)
                + decay * decay * past.ordinary[first]
                + (1 - decay)
                * ((1 - decay) * past.level_variance[first] + 2 * decay * past.covariance[first])
            )
    for twin in range(FROM_THE_FILTER, windows):
        # The normal's windows have the sums of the filter's windows of 1, 8 and 32 bins.
        window = 0 if twin == FROM_THE_FILTER else 3 if twin == FROM_THE_FILTER + 1 else 5
        for j in range(abreast):
            at, own = twin * abreast + j, window * abreast + j
            first = KEPT - abreast + j + 1 - (1 << window)
            logs[at] = past.normal[first] + trends[own]
            sums.variances[at] = (
                w.quadratic * means.shares[own] + max(means.variances[own], past.variance[first])
            )
            sums.spikes[at], sums.dips[at] = sums.spikes[own], sums.dips[own]
            sums.counts[at], sums.forecasts[at] = sums.counts[own], sums.forecasts[own] * judged
    for at in range(windows * abreast):
        sums.forecasts[at] *= quick_exp(logs[at])


cdef inline double stabilised(double events, double variance) noexcept nogil:
    """The exponential of the root of `variance` times Anscombe's transformation."""
    cdef double x = variance * (events + 0.375)
    return 1 + 2 * (x + sqrt(x * (1 + x)))


cdef inline void score_sums(const Windows* w, Sums* sums, int windows, int abreast) noexcept nogil:
    """The squares of a rise's score and of a fall's are both quotients with a logarithm on top.

    So each entry chooses its terms, and all share the divisions and roots, which take most time.
    """
    cdef double[ENTRIES] variances, scales, means, counts, excesses, tops, bottoms, logs, scores
    cdef double count, mean, excess, linear = w.linear, share = 1 / (1 + linear)
    cdef Py_ssize_t j, window, size = windows * abreast
    for j in range(abreast):
        for window in range(windows):
            scales[window * abreast + j] = w.scales[ABREAST - abreast + j][window]
    for window in range(windows):
        for j in range(abreast):
            variances[window * abreast + j] = (
                sums.variances[window * abreast + j] + w.spreads[window] + 1e-12
            )
    for j in range(size):
        means[j] = max(sums.forecasts[j], 1e-100)
        counts[j] = max(
            sums.counts[j] - sums.spikes[j], min(sums.counts[j] + sums.dips[j], means[j])
        )
        excesses[j] = linear + means[j] * tamed(variances[j]) + 1e-9
    for j in range(size):
        tops[j] = stabilised(counts[j] * share, variances[j])
        bottoms[j] = stabilised(means[j] * share, variances[j])
        count, mean, excess = counts[j], means[j], excesses[j]
        logs[j] = log_quotient(mean + excess * count, mean + excess * mean, excess * (count - mean))
    for j in range(size):
        tops[j] = counts[j] if counts[j] > means[j] else tops[j]
        bottoms[j] = means[j] if counts[j] > means[j] else bottoms[j]
    for j in range(size):
        scores[j] = log_quotient(tops[j], bottoms[j], tops[j] - bottoms[j])
        logs[j] = 2 * (counts[j] * excesses[j] * (scores[j] - logs[j]) - means[j] * logs[j])
        scores[j] *= scores[j]
    for j in range(size):
        tops[j] = max(logs[j], 0.0) if counts[j] > means[j] else scores[j]
        bottoms[j] = excesses[j] if counts[j] > means[j] else variances[j]
    for j in range(size):
        scores[j] = copysign(
            sqrt(tops[j] / (bottoms[j] * scales[j] * scales[j])), counts[j] - means[j]
        )
    for j in range(size):
        sums.scores[j] = scores[j] if sums.forecasts[j] > 0 else 0


cdef inline void find_nearest(
    Windows* w, const Sums* sums, int windows, int abreast
) noexcept nogil:
    cdef double[ENTRIES] shares
    cdef double[ABREAST] highest, lowest
    cdef double rise, fall
    cdef Py_ssize_t j, at, window
    for window in range(windows):
        rise, fall = w.limits[window], w.limits[WINDOWS + window]
        for j in range(abreast):
            at = window * abreast + j
            shares[at] = rise if sums.scores[at] > 0 else fall
    for at in range(windows * abreast):
        shares[at] = sums.scores[at] / shares[at]
    for j in range(abreast):
        highest[j] = lowest[j] = 0
    for window in range(windows):
        w.shares[window] = shares[(window + 1) * abreast - 1]
        for j in range(abreast):
            highest[j] = max(highest[j], shares[window * abreast + j])
            lowest[j] = min(lowest[j], shares[window * abreast + j])
    for j in range(abreast):
        at = ABREAST - abreast + j
        w.nearest[0][at], w.nearest[1][at] = highest[j], -lowest[j]
    w.is_high = sums.scores[abreast - 1] > 0


cdef inline void find_evidence(Windows* w, int abreast) noexcept nogil:
    cdef double[ABREAST] found
    cdef double bound
    cdef Py_ssize_t side, j, first = ABREAST - abreast
    for j in range(abreast):
        found[j] = 0
    for side in range(2):
        if w.odds[side] >= 0:
            bound = quick_log(1 + w.odds[side])
            for j in range(abreast):
                found[j] = max(
                    found[j], w.nearest[side][first + j] * w.nearest[side][first + j],
                    quick_log(1 + w.totals[side][first + j]) / bound,
                )
    for j in range(abreast):
        w.evidence[first + j] = min(found[j], 1.0)


cdef inline void perform(Job* job, int windows, int abreast) noexcept nogil:
    cdef Means means
    if job.task == EVIDENCE:
        find_evidence(job.windows, abreast)
        return
    add_up(job.windows, job.sums, &means, windows, abreast)
    forecast_sums(job.windows, job.sums, &means, windows, abreast)
    score_sums(job.windows, job.sums, windows, abreast)
    if job.task == WEIGH:
        find_nearest(job.windows, job.sums, windows, abreast)


cdef inline void any_task "vector_body"(void* work) noexcept nogil:
    cdef Job* job = <Job*>work
    if job.together:
        perform(job, job.windows.number, ABREAST)
    elif job.windows.number == 1:
        perform(job, 1, 1)
    else:
        perform(job, WINDOWS, 1)


cdef void score_windows(Windows* w, Sums* sums) noexcept nogil:
    cdef Job job = Job(SCORE, True, w, sums)
    run_vectorised(w.width, &job)


cdef void weigh_windows(Windows* w, bint together) noexcept nogil:
    cdef Sums sums
    cdef Job job = Job(WEIGH, together, w, &sums)
    run_vectorised(w.width, &job)


cdef void weigh_evidence(Windows* w, bint together) noexcept nogil:
    cdef Job job = Job(EVIDENCE, together, w, NULL)
    run_vectorised(w.width, &job)
