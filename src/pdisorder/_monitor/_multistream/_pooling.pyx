"""The pooled tests of many streams, bin by bin. `_reference.py` is the same in plain Python.

The rows of the arrays are named in `_factor.py`. The last column of a state or of the residuals
belongs to the common score.
"""

from libc.math cimport NAN, sqrt

from pdisorder._monitor._multistream._rows cimport (
    LOADING, SCALE, VARIANCE, Settings, bounded, common_score, condition, level_step, pooled,
)

import numpy as np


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
    cdef double[:, ::1] work = np.empty((6, n + 1))
    cdef double* x = &work[0, 0]
    cdef double* seen = &work[1, 0]
    cdef double* final = &work[2, 0]
    cdef double* u = &work[3, 0]
    cdef double* room = &work[4, 0]
    cdef const double* rows = &model[0, 0]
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
            shared[at, 1] = condition(s, rows, x, final if any_final else seen, room, u, n)
            if shared[at, 1] < 0 and not any_final:  # growing counts are no evidence of a fall
                shared[at, 1] = condition(s, rows, x, final, room, u, n)
            u[n] = common_score(s, rows, x, final if any_final else seen, room, n)
            u[n] -= state[LEVEL, n]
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
                    state[LEVEL, i] += level_step(s, sqrt(model[VARIANCE, i]), u[i])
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
