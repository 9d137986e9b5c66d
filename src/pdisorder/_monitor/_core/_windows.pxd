# The sums of the latest bins, against what was known before they began. `_reference` explains them.

from libc.math cimport isnan
from libc.string cimport memmove

from pdisorder._monitor._core._densities cimport ABREAST, quick_exp
from pdisorder._monitor._core._kalman cimport FIRST_HARMONIC, LEVEL, Kalman


cdef enum:
    WINDOWS = 9
    FROM_THE_FILTER = 6  # the first so many, of 1 to 32 bins. The rest are judged by the normal.
    LONGEST = 32
    KEPT = 39  # LONGEST + ABREAST - 1
    ENTRIES = 72  # WINDOWS * ABREAST


# What is remembered of the latest bins, with the oldest first. `_arrays.py` explains the fields.
cdef struct Past:
    double[KEPT] count, factor, surprise, normal
    double[KEPT] level, rest, level_variance, covariance, variance, ordinary


# The entries of one window lie side by side, one for each bin that is weighed, the oldest first.
cdef struct Sums:
    double[ENTRIES] scores
    double[ENTRIES] counts, forecasts
    double[ENTRIES] variances  # of the log of each forecast, as far as the filter knows them
    double[ENTRIES] spikes, dips  # by how much the greatest surprise on a side passes all others


cdef struct Windows:
    Past* past
    int number  # 1 for the first alone, WINDOWS for all, or 0 in a pass that weighs none
    int width  # of the processor's vectors
    const double* decays
    const double* spreads
    const double* limits  # for a rise, and then for a fall
    double linear, quadratic
    double odds[2]  # the thresholds, or -1 on a side that is not watched
    bint in_episode
    # These have an entry for each of the latest bins, with the oldest first.
    double[ABREAST] slopes
    double[ABREAST] usable  # a wider window has no forecast
    const double* scales[ABREAST]  # of each window's score
    double totals[2][ABREAST]  # the odds of each side
    double nearest[2][ABREAST]  # the greatest share of a limit that a score on this side has
    double evidence[ABREAST]
    double shares[WINDOWS]  # of each window in the latest bin, with the sign of its score
    bint is_high  # whether the score of that bin alone is positive


# These work on the latest bin, or on the latest ABREAST bins `together`.
cdef void score_windows(Windows* w, Sums* sums) noexcept nogil  # always together
cdef void weigh_windows(Windows* w, bint together) noexcept nogil  # up to `nearest` and `shares`
cdef void weigh_evidence(Windows* w, bint together) noexcept nogil  # from `nearest` and `totals`


cdef inline void make_room(Past* past, Py_ssize_t bins) noexcept nogil:
    """All fields move at once. What each gets from the next one is overwritten by `remember`."""
    memmove(past, <double*>past + bins, sizeof(Past) - bins * sizeof(double))


cdef inline void remember(
    Past* past, Py_ssize_t at, const Kalman* f, const double* harmonics, double count,
    double forecast, double normal, double lead, bint is_loose,
) noexcept nogil:
    """Note a bin. `lead` is how far the log of the filter's median lies above the normal's."""
    cdef bint seen = not isnan(count)
    past.level[at], past.rest[at] = f.state[LEVEL], lead + normal - f.state[LEVEL]
    past.normal[at], past.level_variance[at] = normal, f.state[f.size + LEVEL]
    past.variance[at], past.covariance[at], past.ordinary[at] = (
        f.variance, f.cross[LEVEL], f.variance
    )
    if f.noise.fading < 1 and f.size > FIRST_HARMONIC:
        past.ordinary[at] = max(f.variance - harmonics[0] * f.cross[FIRST_HARMONIC], 0.0)
    past.count[at] = count if seen else 0
    past.surprise[at] = count - forecast if seen and not is_loose else 0
    past.factor[at] = forecast * quick_exp(-lead - normal) if seen else 0
