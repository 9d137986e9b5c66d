# The extended Kalman filter of the log of the mean. `_reference` states the model.
#
# A function that takes `abreast` works on so many filters, whose entries lie side by side. Each
# caller gives a constant, so that the loops over the filters become single vector instructions.

from libc.math cimport fabs

from pdisorder._base._exponential cimport exp_and_expm1
from pdisorder._monitor._core._densities cimport ABREAST, count_at, log_quotient


cdef enum:
    LEVEL, SLOPE, AR, FIRST_HARMONIC
    MAX_STATES = 64


cdef struct Noise:
    double linear, quadratic  # a count's variance is mean + linear * mean + quadratic * mean²
    double persistence  # of the AR(1) component, from one bin to the next
    double outlier  # the score beyond which a count teaches no more
    double vague  # the variance of the level at which an unobserved filter stops
    double fading  # below 1, the persistence of the first harmonic's state, which is then AR(1) too


cdef struct Kalman:
    Noise noise
    Py_ssize_t size
    const double* drift  # the variance that each state gains in a bin
    double* state  # followed by its covariance
    # The forecast of the current bin.
    double cross[MAX_STATES]  # the covariance of each state with the log of the mean
    double log_median, variance, mean, excess


cdef inline void add(double* to, const double* a, const double* b, int abreast) noexcept nogil:
    """to += a * b. All is read before any is written, or the compiler would fear an overlap."""
    cdef double[ABREAST] sums
    cdef int j
    for j in range(abreast):
        sums[j] = to[j] + a[j] * b[j]
    for j in range(abreast):
        to[j] = sums[j]


cdef inline void scale(double* entries, const double* factors, int abreast) noexcept nogil:
    cdef int j
    for j in range(abreast):
        entries[j] *= factors[j]


cdef inline void propagate(
    double* x, Py_ssize_t n, const double* drift, const double* persistences, const Noise* shared,
    bint observed, int abreast,
) noexcept nogil:
    """Move the states and their covariances on to the next bin."""
    cdef Py_ssize_t i, j, row = n * abreast
    cdef double* p = x + row
    cdef double* at
    cdef double[ABREAST] moving, persistence, fading, always
    for j in range(abreast):
        moving[j] = 1 if observed | (p[j] < shared.vague) else 0
        persistence[j], fading[j], always[j] = persistences[j], shared.fading, 1
    for i in range(n):
        add(p + i * abreast, moving, p + SLOPE * row + i * abreast, abreast)
        scale(p + AR * row + i * abreast, persistence, abreast)
    for i in range(n + 1):
        at = x + i * row
        add(at, moving, at + SLOPE * abreast, abreast)
        scale(at + AR * abreast, persistence, abreast)
    cdef bint fades = shared.fading < 1 and n > FIRST_HARMONIC
    if fades:
        for i in range(n):
            scale(p + FIRST_HARMONIC * row + i * abreast, fading, abreast)
        for i in range(n + 1):
            scale(x + i * row + FIRST_HARMONIC * abreast, fading, abreast)
    for i in range(n):
        at = &always[0] if AR <= i <= AR + fades else &moving[0]
        add(p + i * (row + abreast), at, drift + i * abreast, abreast)


cdef inline void combine(
    double* into, const double* x, Py_ssize_t n, const double* harmonics, int abreast
) noexcept nogil:
    """Weigh a row as the log of the mean weighs the states."""
    cdef Py_ssize_t j, k
    cdef double[ABREAST] sums
    for j in range(abreast):
        sums[j] = x[LEVEL * abreast + j] + x[AR * abreast + j]
    for k in range(FIRST_HARMONIC, n):
        for j in range(abreast):
            sums[j] += harmonics[k - FIRST_HARMONIC] * x[k * abreast + j]
    for j in range(abreast):
        into[j] = sums[j]


cdef inline void project(
    const double* x, Py_ssize_t n, const double* harmonics, double offset, double* cross,
    double* log_medians, double* variances, int abreast,
) noexcept nogil:
    """The moments of the log of the mean."""
    cdef Py_ssize_t i, j, k, row = n * abreast
    cdef const double* p = x + row
    cdef double harmonic
    for i in range(row):
        cross[i] = p[LEVEL * row + i] + p[AR * row + i]
    for k in range(FIRST_HARMONIC, n):
        harmonic = harmonics[k - FIRST_HARMONIC]
        for i in range(row):
            cross[i] += harmonic * p[k * row + i]
    combine(log_medians, x, n, harmonics, abreast)
    combine(variances, cross, n, harmonics, abreast)
    for j in range(abreast):
        log_medians[j] = min(max(log_medians[j] + offset, -30.0), 30.0)
        variances[j] = max(variances[j], 1e-18)


cdef inline void correct(
    double* x, Py_ssize_t n, const double* cross, const double* steps, const double* shrinks,
    int abreast,
) noexcept nogil:
    cdef Py_ssize_t i, j, k
    cdef double[ABREAST] shrink, own, products
    for j in range(abreast):
        shrink[j] = -shrinks[j]
    for i in range(n):
        add(x + i * abreast, cross + i * abreast, steps, abreast)
        for j in range(abreast):
            own[j] = cross[i * abreast + j]
        for k in range(n):
            for j in range(abreast):
                products[j] = own[j] * cross[k * abreast + j]
            add(x + ((i + 1) * n + k) * abreast, products, shrink, abreast)


cdef inline void advance(Kalman* f, bint observed) noexcept nogil:
    propagate(f.state, f.size, f.drift, &f.noise.persistence, &f.noise, observed, 1)


cdef inline void shift_level(Kalman* f, double shift, double variance, int abreast) noexcept nogil:
    cdef int j
    for j in range(abreast):
        f.state[LEVEL * abreast + j] += shift
        f.state[(f.size + LEVEL) * abreast + j] += variance


cdef inline double tamed(double variance) noexcept nogil:
    """The most of a log's variance that may raise its mean."""
    return min(variance, 2.0)


cdef inline double mean_of(
    double log_median, double variance, double linear, double quadratic, double* excess
) noexcept nogil:
    """For a variance that is `tamed`."""
    cdef double unused, mean = exp_and_expm1(log_median + variance / 2, &unused)
    excess[0] = linear + mean * (quadratic + (1 + quadratic) * variance * (1 + variance / 2))
    return mean


cdef inline void forecast(Kalman* f, const double* harmonics, double offset) noexcept nogil:
    project(f.state, f.size, harmonics, offset, f.cross, &f.log_median, &f.variance, 1)
    f.mean = mean_of(f.log_median, tamed(f.variance), f.noise.linear, f.noise.quadratic, &f.excess)


cdef inline double excess_at(const Kalman* f, double ratio) noexcept nogil:
    """That of the forecast, if its mean were so many times as large."""
    return f.noise.linear + (f.excess - f.noise.linear) * ratio


cdef inline double noise_ratio(const Kalman* f, double mean) noexcept nogil:
    """A count's variance over its mean, if that mean were known."""
    return 1 + f.noise.linear + f.noise.quadratic * mean


cdef inline double pulled_in(
    double count, double score, double limit, double mean, double excess
) noexcept nogil:
    """An outlier teaches no more than a count whose score is at the limit."""
    if fabs(score) > limit:
        return count_at(limit if score > 0 else -limit, mean, excess)
    return count


cdef inline double step_of(
    double count, double mean, double variance, double linear, double quadratic, double* shrink
) noexcept nogil:
    """The gamma-Poisson update, per unit of covariance with the log of the mean."""
    cdef double noise = 1 + linear + quadratic * mean
    cdef double top = noise + variance * count, bottom = noise + variance * mean
    # The mean moves by the ratio of those. No division waits for another, or the next bin would.
    shrink[0] = mean * top / ((1 + linear) * bottom + (quadratic + variance) * mean * top)
    return (
        log_quotient(top, bottom, variance * (count - mean)) * (1 / variance)
        + shrink[0] * tamed(variance) / 2
    )


cdef inline void observe(Kalman* f, double count, double score) noexcept nogil:
    cdef double step, shrink
    count = pulled_in(count, score, f.noise.outlier, f.mean, f.excess)
    step = step_of(count, f.mean, f.variance, f.noise.linear, f.noise.quadratic, &shrink)
    correct(f.state, f.size, f.cross, &step, &shrink, 1)
