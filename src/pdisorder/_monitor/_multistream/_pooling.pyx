"""The pooled tests of many streams, bin by bin. `_reference.py` is the same in plain Python.

The rows of the arrays are named in `_factor.py`. The last column of a state or of the residuals
belongs to the common score.
"""

from libc.math cimport NAN, fabs, sqrt

import numpy as np


cdef enum:
    LOADING, VARIANCE, WEIGHT, SCALE


cdef enum:
    LEVEL = 0
    EVIDENCE = 1
    AGE = 3
    RETURN = 5
    REST = 7


cdef enum:
    BUSY = 1
    GROWING = 2
    FLAGGED = 4
    RETURNED = 64
    ROUNDS = 4
    ACCUMULATORS = 32


cdef struct Settings:
    double shift, soft, clip, width, usual_factor, loading_error, gain
    double return_evidence, patience, rest, rest_gain


cdef inline double bounded(double x, double limit) noexcept nogil:
    return min(max(x, -limit), limit)


cdef inline double conditional_variance(
    const Settings* s, double loading, double variance, double factor
) noexcept nogil:
    """Return a score's variance given the factor, allowing for the error of its loading."""
    cdef double extra = s.loading_error * loading * max(fabs(factor) - s.usual_factor, 0.0)
    return variance + extra * extra


cdef double condition(
    const Settings* s, const double[:, ::1] model, const double* x, const double* final,
    double* weights, double* residuals, Py_ssize_t n,
) noexcept nogil:
    """Write each stream's standardised residual given the others, and return the factor."""
    cdef const double* b = &model[LOADING, 0]
    cdef const double* v = &model[VARIANCE, 0]
    cdef double total = 0, precision = 1, factor = 0, gap, scale, others, variance
    cdef Settings own = s[0]  # which no store can change, so that the loops vectorise
    cdef double over, width = s.width * s.width
    cdef Py_ssize_t i
    cdef int iteration
    for iteration in range(ROUNDS + 1):
        for i in range(n):
            gap = x[i] - b[i] * factor if iteration else 0
            scale = width * conditional_variance(&own, b[i], v[i], factor)
            weights[i] = final[i] * b[i] * scale / (v[i] * (scale + gap * gap))
        total, precision = 0, 1
        for i in range(n):
            total += weights[i] * (x[i] if iteration else bounded(x[i], s.clip))
            precision += weights[i] * b[i]
        factor = total / precision
    for i in range(n):
        over = 1 / (precision - weights[i] * b[i])
        others = (total - weights[i] * x[i]) * over
        variance = conditional_variance(&own, b[i], v[i], others) + b[i] * b[i] * over
        residuals[i] = (x[i] - b[i] * others) / sqrt(variance)
    return factor


cdef double common_score(
    const Settings* s, const double[:, ::1] model, const double* x, const double* used,
    Py_ssize_t n,
) noexcept nogil:
    """Return the weighted mean of the `used` scores, over its standard deviation."""
    cdef double total = 0, shared = 0, idiosyncratic = 0, weight
    cdef Py_ssize_t i
    for i in range(n):
        weight = used[i] * model[WEIGHT, i]
        total += weight * bounded(x[i], s.clip)
        shared += weight * model[LOADING, i]
        idiosyncratic += weight * weight * model[VARIANCE, i]
    return total / sqrt(shared * shared + idiosyncratic) if idiosyncratic > 0 else NAN


cdef inline int update_cusums(
    const Settings* s, double[:, ::1] state, Py_ssize_t i, double residual, int flags
) noexcept nogil:
    """Update one column's CUSUMs for a change or, once it is flagged, for its return."""
    cdef int side, events = 0
    cdef double u
    for side in range(2):
        u = (1 - 2 * side) * bounded(residual, s.clip) if residual == residual else 0
        if state[AGE + side, i]:
            if residual == residual and not flags & GROWING:
                state[AGE + side, i] += 1
                state[RETURN + side, i] = max(state[RETURN + side, i] + 0.5 - u, 0.0)
            if flags & BUSY or state[RETURN + side, i] > s.return_evidence:
                state[AGE + side, i] = state[RETURN + side, i] = 0
                events = RETURNED
        elif flags & BUSY or state[REST, i]:
            state[EVIDENCE + side, i] = 0
        elif not (side and flags & GROWING):
            u = state[EVIDENCE + side, i] + s.shift * (u - s.shift / 2)
            state[EVIDENCE + side, i] = max(u, 0.0)
    return events


cdef inline void pooled(
    const Settings* s, const double* evidence, Py_ssize_t n, double* statistics
) noexcept nogil:
    """Write one side's statistics: the largest CUSUM, the soft sum, and the common CUSUM."""
    cdef double[ACCUMULATORS] maxima, totals  # Independent accumulators let the loop vectorise.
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


def advance(
    Settings settings, const double[:, ::1] model, const double[:, ::1] thresholds,
    double[:, ::1] state, const float[:, :] scores, unsigned char[:, :] flags,
    float[:, :] residuals, float[:, :] shared,
):
    """Test rows until one sets an event bit. Return the number of rows tested, and the bits.

    Bit 3 * side + test says that a threshold was passed. `shared` gets the common residual and the
    factor.
    """
    cdef Py_ssize_t n = scores.shape[1], size = scores.shape[0], at = 0, i
    if (
        (model.shape[0], model.shape[1], state.shape[0], state.shape[1]) != (4, n + 1, 8, n + 1)
        or (flags.shape[0], flags.shape[1]) != (size, n)
        or (residuals.shape[0], residuals.shape[1]) != (size, n)
        or (shared.shape[0], shared.shape[1]) != (size, 2)
        or (thresholds.shape[0], thresholds.shape[1]) != (2, 3)
    ):
        raise ValueError("the model, the state and the rows do not match")
    cdef double[:, ::1] work = np.empty((5, n + 1))
    cdef double* x = &work[0, 0]
    cdef double* seen = &work[1, 0]
    cdef double* final = &work[2, 0]
    cdef double* u = &work[3, 0]
    cdef const Settings* s = &settings
    cdef double statistics[3]
    cdef double age, gain
    cdef int events = 0, side, test, cell_flags, common_flags
    cdef bint any_seen, any_final, any_busy
    with nogil:
        while at < size and not events:
            any_seen = any_final = any_busy = False
            for i in range(n):
                seen[i] = scores[at, i] == scores[at, i] and not flags[at, i] & BUSY
                final[i] = seen[i] and not flags[at, i] & GROWING
                x[i] = scores[at, i] - state[LEVEL, i] if seen[i] else 0
                any_seen, any_final = any_seen or seen[i], any_final or final[i]
                any_busy = any_busy or flags[at, i] & BUSY
            shared[at, 1] = condition(s, model, x, final if any_final else seen, &work[4, 0], u, n)
            if shared[at, 1] < 0 and not any_final:  # growing counts are no evidence of a fall
                shared[at, 1] = condition(s, model, x, final, &work[4, 0], u, n)
            u[n] = common_score(s, model, x, final if any_final else seen, n) - state[LEVEL, n]
            seen[n], final[n] = u[n] == u[n], any_final and u[n] == u[n]
            common_flags = 0 if any_final else GROWING if any_seen else BUSY
            for i in range(n + 1):
                cell_flags = flags[at, i] if i < n else common_flags
                age = max(state[AGE, i], state[AGE + 1, i])
                if i < n and cell_flags & BUSY:
                    state[REST, i] = min(state[REST, i] + 1, s.rest)
                elif final[i] and state[REST, i]:
                    gain = model[LOADING, i] ** 2
                    gain *= s.rest_gain * state[REST, i] / (gain + model[VARIANCE, i])
                    state[LEVEL, i] += gain * sqrt(model[VARIANCE, i]) * bounded(u[i], s.clip)
                    state[REST, i] -= 1
                elif final[i] and not 0 < age < s.patience:
                    state[LEVEL, i] += s.gain * sqrt(model[VARIANCE, i]) * bounded(u[i], 2)
                u[i] = u[i] / model[SCALE, i] if seen[i] else NAN
                if i < n:
                    residuals[at, i] = u[i]
                    flags[at, i] = (cell_flags & ~FLAGGED) | FLAGGED * (age > 0)
                if any_seen or any_busy:
                    events |= update_cusums(s, state, i, u[i], cell_flags)
            shared[at, 0] = u[n]
            for side in range(2):
                pooled(s, &state[EVIDENCE + side, 0], n, statistics)
                for test in range(3):
                    events |= (statistics[test] > thresholds[side, test]) << (3 * side + test)
            at += 1
    return at, events


def replay(
    Settings settings, const double[:, ::1] residuals, const Py_ssize_t[::1] order,
    const double[::1] gains, const double[::1] offsets,
):
    """Return both sides' statistics for the rows in `order`, with each column scaled and offset."""
    cdef Py_ssize_t n = residuals.shape[1] - 1, at, i
    if not gains.shape[0] == offsets.shape[0] == n + 1 or not (
        0 <= np.min(order) <= np.max(order) < residuals.shape[0]
    ):
        raise ValueError("the residuals, their order and their errors do not match")
    cdef double[:, ::1] evidence = np.zeros((2, n + 1))
    cdef double[:, :, ::1] statistics = np.empty((order.shape[0], 2, 3))
    cdef double* rise = &evidence[0, 0]
    cdef double* fall = &evidence[1, 0]
    cdef const double* row
    cdef double u, shift = settings.shift, clip = settings.clip, drift = shift * shift / 2
    with nogil:
        for at in range(order.shape[0]):
            row = &residuals[order[at], 0]
            for i in range(n + 1):
                u = shift * bounded(row[i] * gains[i] + offsets[i], clip)
                rise[i] = max(rise[i] + u - drift, 0.0)
                fall[i] = max(fall[i] - u - drift, 0.0)
            pooled(&settings, rise, n, &statistics[at, 0, 0])
            pooled(&settings, fall, n, &statistics[at, 1, 0])
    return np.asarray(statistics)
