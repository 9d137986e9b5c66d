# The pool's work on one bin of `n` streams. A model has rows of n + 1, which `_factor.py` names.

from libc.math cimport NAN, fabs, sqrt


cdef enum:
    LOADING, VARIANCE, WEIGHT, SCALE


cdef enum:
    ROUNDS = 4
    ACCUMULATORS = 32  # Independent ones let a sum vectorise, in the same order at any width.


cdef struct Settings:
    double shift, soft, clip, width, usual_factor, loading_error, gain
    double return_evidence, patience, rest, rest_gain


cdef inline double bounded(double x, double limit) noexcept nogil:
    """NaN stays NaN, as long as it is the first argument of each comparison."""
    return min(max(x, -limit), limit)


cdef inline double dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    cdef double[ACCUMULATORS] totals
    cdef double total = 0
    cdef Py_ssize_t i, j, whole = n - n % ACCUMULATORS
    if whole:
        for j in range(ACCUMULATORS):
            totals[j] = 0
        for i in range(whole // ACCUMULATORS):
            for j in range(ACCUMULATORS):
                totals[j] += a[i * ACCUMULATORS + j] * b[i * ACCUMULATORS + j]
        for j in range(ACCUMULATORS):
            total += totals[j]
    for i in range(whole, n):
        total += a[i] * b[i]
    return total


cdef inline double conditional_variance(
    const Settings* s, double loading, double variance, double factor
) noexcept nogil:
    """Return a score's variance given the factor, allowing for the error of its loading."""
    cdef double extra = s.loading_error * loading * max(fabs(factor) - s.usual_factor, 0.0)
    return variance + extra * extra


cdef inline double condition(
    const Settings* s, const double* model, const double* x, const double* final, double* weights,
    double* residuals, Py_ssize_t n,
) noexcept nogil:
    """Write each stream's standardised residual given the others, and return the factor."""
    cdef const double* b = model + LOADING * (n + 1)
    cdef const double* v = model + VARIANCE * (n + 1)
    cdef Settings own = s[0]  # which no store can change, so that the loops vectorise
    cdef double total, precision, factor, gap, scale, others, variance, over
    cdef double width = s.width * s.width
    cdef Py_ssize_t i
    for i in range(n):
        weights[i], residuals[i] = final[i] * b[i] / v[i], bounded(x[i], own.clip)
    total, precision = dot(weights, residuals, n), 1 + dot(weights, b, n)
    for _round in range(ROUNDS):
        factor = total / precision
        for i in range(n):
            gap = x[i] - b[i] * factor
            scale = width * conditional_variance(&own, b[i], v[i], factor)
            weights[i] = final[i] * b[i] * scale / (v[i] * (scale + gap * gap))
        total, precision = dot(weights, x, n), 1 + dot(weights, b, n)
    for i in range(n):
        over = 1 / (precision - weights[i] * b[i])
        others = (total - weights[i] * x[i]) * over
        variance = conditional_variance(&own, b[i], v[i], others) + b[i] * b[i] * over
        residuals[i] = (x[i] - b[i] * others) / sqrt(variance)
    return total / precision


cdef inline double common_score(
    const Settings* s, const double* model, const double* x, const double* used, double* room,
    Py_ssize_t n,
) noexcept nogil:
    """Return the weighted mean of the `used` scores over its standard deviation. Needs 2n room."""
    cdef double* weights = room
    cdef double* terms = room + n
    cdef double total, shared, idiosyncratic, clip = s.clip
    cdef Py_ssize_t i
    for i in range(n):
        weights[i], terms[i] = used[i] * model[WEIGHT * (n + 1) + i], bounded(x[i], clip)
    total, shared = dot(weights, terms, n), dot(weights, model + LOADING * (n + 1), n)
    for i in range(n):
        terms[i] = weights[i] * model[VARIANCE * (n + 1) + i]
    idiosyncratic = dot(weights, terms, n)
    return total / sqrt(shared * shared + idiosyncratic) if idiosyncratic > 0 else NAN


cdef inline double level_step(const Settings* s, double spread, double residual) noexcept nogil:
    """Return how far a column's level follows a residual, as long as nothing is amiss."""
    return s.gain * spread * bounded(residual, 2)


cdef inline void pooled(
    const Settings* s, const double* evidence, Py_ssize_t n, double* statistics
) noexcept nogil:
    """Write one side's statistics: the largest CUSUM, the soft sum, and the common CUSUM."""
    cdef double[ACCUMULATORS] maxima, totals
    cdef double most = 0, total = 0, soft = s.soft
    cdef Py_ssize_t i = 0, j, used = min(n, ACCUMULATORS)
    for j in range(used):
        maxima[j] = totals[j] = 0
    while i < n:
        for j in range(min(n - i, ACCUMULATORS)):
            maxima[j] = max(maxima[j], evidence[i + j])
            totals[j] += max(evidence[i + j] - soft, 0.0)
        i += ACCUMULATORS
    for j in range(used):
        most, total = max(most, maxima[j]), total + totals[j]
    statistics[0], statistics[1], statistics[2] = most, total, evidence[n]
