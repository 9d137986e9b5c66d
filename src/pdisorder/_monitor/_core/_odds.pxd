# The odds of a change of each size. `_reference` explains them.

from libc.math cimport isnan, sqrt

from pdisorder._base._exponential cimport exp_and_expm1
from pdisorder._monitor._core._densities cimport FORECASTS, log_chances, quick_log
from pdisorder._monitor._core._kalman cimport (
    AR, FIRST_HARMONIC, LEVEL, SLOPE, Kalman, excess_at, noise_ratio,
)


cdef enum:
    RISE, FALL
    SIZES = 4  # in each direction
    ALTERNATIVES = 8  # the rises, then the falls
    UNCHANGED = 16


cdef struct Sizes:
    double steps[ALTERNATIVES]  # in standard deviations of a bin
    double ratios[ALTERNATIVES]  # a fixed size, on top of that
    double lasting[ALTERNATIVES]  # the probability that the change goes on into the next bin
    double weights[ALTERNATIVES]
    double watched[ALTERNATIVES]  # 1 if an alarm is wanted, and so the prior applies, and else 0


cdef struct Odds:
    double* odds
    double* absorbed  # for each state and size, how much of the change the filter has taken in
    # The relative change of the mean: for changes under way, for those that begin now, and 0.
    double growths[FORECASTS]
    double survival[ALTERNATIVES]


cdef inline void propose(
    Odds* o, const Kalman* f, const Sizes* sizes, const double* harmonics
) noexcept nogil:
    """The forecast under each hypothesis."""
    cdef Py_ssize_t j, k
    cdef double[ALTERNATIVES] whole, left, taken
    cdef double* a = o.absorbed
    cdef double spread = sqrt((1 + f.excess) / f.mean), unused
    for j in range(ALTERNATIVES):
        a[LEVEL * ALTERNATIVES + j] += a[SLOPE * ALTERNATIVES + j]
        a[AR * ALTERNATIVES + j] *= f.noise.persistence
        taken[j] = a[LEVEL * ALTERNATIVES + j] + a[AR * ALTERNATIVES + j]
    if f.noise.fading < 1 and f.size > FIRST_HARMONIC:
        for j in range(ALTERNATIVES):
            a[FIRST_HARMONIC * ALTERNATIVES + j] *= f.noise.fading
    for k in range(FIRST_HARMONIC, f.size):
        for j in range(ALTERNATIVES):
            taken[j] += harmonics[k - FIRST_HARMONIC] * a[k * ALTERNATIVES + j]
    for j in range(ALTERNATIVES):
        whole[j] = 1 + sizes.steps[j] * spread
        left[j] = 1 / whole[j]
    # A choice has a loop of its own. Among other work it becomes a branch, which AVX2 lacks.
    for j in range(ALTERNATIVES):
        whole[j] = sizes.ratios[j] * (whole[j] if j < SIZES else left[j])
        left[j] = min(max(-taken[j], -600.0), 600.0)
    for j in range(ALTERNATIVES):
        left[j] = whole[j] * exp_and_expm1(left[j], &unused)
        taken[j] /= quick_log(whole[j])
    for j in range(ALTERNATIVES):
        left[j] = min(max(left[j], min(whole[j], 1.0)), max(whole[j], 1.0))
        taken[j] = min(max(taken[j], 0.0), 1.0)
    for j in range(ALTERNATIVES):
        o.growths[j], o.growths[ALTERNATIVES + j] = left[j] - 1, whole[j] - 1
        o.survival[j] = sizes.lasting[j] * (1 - taken[j] * taken[j] * taken[j])
    for j in range(UNCHANGED, FORECASTS):
        o.growths[j] = 0


cdef inline void accumulate(
    Odds* o, const Kalman* f, const Sizes* sizes, double count, double hazard
) noexcept nogil:
    """Shiryaev's recursion for each size. A hazard of NaN is the Shiryaev-Roberts limit."""
    cdef Py_ssize_t j, k
    cdef double means[FORECASTS]
    cdef double excesses[FORECASTS]
    cdef double logs[FORECASTS]
    cdef double ratios[FORECASTS]
    cdef double kept[ALTERNATIVES]
    cdef double odds[ALTERNATIVES]
    cdef double old, new, unused, seen = not isnan(count), fresh = seen, growth = 1
    if not isnan(hazard):
        fresh, growth = hazard, 1 / (1 - hazard)
    for j in range(FORECASTS):
        new = 1 + o.growths[j]
        means[j], excesses[j] = f.mean * new, excess_at(f, new)
    log_chances(count if seen else 0, means, excesses, logs, ratios)
    for j in range(2 * ALTERNATIVES):
        logs[j] = min(max(seen * (logs[j] - logs[UNCHANGED]), -200.0), 100.0)
    new = 1 / ratios[UNCHANGED]
    for j in range(2 * ALTERNATIVES):
        ratios[j] *= exp_and_expm1(logs[j], &unused) * new
    for j in range(ALTERNATIVES):
        old = o.odds[j] * o.survival[j] * ratios[j]
        new = (fresh * sizes.watched[j] + seen * (1 - sizes.watched[j])) * sizes.weights[j]
        new *= ratios[ALTERNATIVES + j]
        kept[j] = old / (old + new + 1e-280)
        odds[j] = (old + new) * (1 + (growth - 1) * sizes.watched[j])
    for j in range(ALTERNATIVES):
        kept[j] = kept[j] if kept[j] > 1e-30 else 0  # subnormal numbers would be slow
        o.odds[j] = min(odds[j], 1e250)
    for j in range(ALTERNATIVES):
        o.growths[j] = kept[j] * o.growths[j] + (1 - kept[j]) * o.growths[ALTERNATIVES + j]
    for k in range(f.size):
        for j in range(ALTERNATIVES):
            o.absorbed[k * ALTERNATIVES + j] *= kept[j]


cdef inline void absorb(Odds* o, const Kalman* f) noexcept nogil:
    """What the filter takes in of each change when it observes this bin."""
    cdef Py_ssize_t j, k
    cdef double signal[ALTERNATIVES]
    cdef double gain = f.mean / (noise_ratio(f, f.mean) + f.variance * f.mean), cross
    for j in range(ALTERNATIVES):
        signal[j] = gain * 2 * o.growths[j] / (2 + o.growths[j])
    for k in range(f.size):
        cross = f.cross[k]
        for j in range(ALTERNATIVES):
            o.absorbed[k * ALTERNATIVES + j] += cross * signal[j]


cdef inline double total(const Odds* o, int side) noexcept nogil:
    cdef const double* odds = o.odds + side * SIZES
    return (odds[0] + odds[1]) + (odds[2] + odds[3])


cdef inline void clear(Odds* o, const Kalman* f, int side) noexcept nogil:
    cdef Py_ssize_t j, k
    for j in range(side * SIZES, side * SIZES + SIZES):
        o.odds[j] = 0
        for k in range(f.size):
            o.absorbed[k * ALTERNATIVES + j] = 0
