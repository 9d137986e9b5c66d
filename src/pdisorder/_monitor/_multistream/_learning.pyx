"""The passes over a panel's history by which `_factor.py` fits the pool.

A history has a row for each bin, and NaN for what is missing. It may have ten million cells, so it
stays in single precision, and no pass copies it. All sums are in double precision.
"""

from libc.math cimport NAN, fabs, sqrt
from libc.string cimport memset

from pdisorder._base._dispatch cimport run_vectorised
from pdisorder._monitor._multistream._rows cimport (
    VARIANCE, Settings, bounded, common_score, condition, dot, level_step, pooled,
)

import numpy as np

from pdisorder._base import _simd


cdef enum:
    SUMS, EXTREMES, BY_ROW, BY_COLUMN, RESIDUALS, REPLAY
    STRIP = 1024  # columns, whose sums stay in the fastest cache while all rows go by


cdef struct Job:
    int task
    const float* history
    Py_ssize_t size, n, depth  # The depth is a number of lags or of ranks.
    Py_ssize_t first, columns  # those in hand
    const Settings* settings
    double clip
    const double* offsets
    const double* factors  # weights, gains, or the rows of a model
    const Py_ssize_t* order
    double* room
    double* output
    float* residuals


cdef inline void read_row(Job* job, Py_ssize_t at, double* x, double* seen) noexcept nogil:
    """The clipped values of the columns in hand less their offsets, or 0 where they are missing."""
    cdef const float* row = job.history + at * job.n + job.first
    cdef const double* offsets = job.offsets + job.first
    cdef double value, clip = job.clip
    cdef Py_ssize_t i
    for i in range(job.columns):
        value = bounded(row[i], clip) - offsets[i]
        x[i], seen[i] = value if value == value else 0.0, 1.0 if value == value else 0.0


cdef inline void add_times(double* to, const double* x, double factor, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        to[i] += factor * x[i]


cdef inline void add_sums(Job* job) noexcept nogil:
    cdef Py_ssize_t at, lag, i, n = job.columns
    cdef double* x
    cdef double* products
    cdef const double* earlier
    for at in range(job.size):
        x = job.room + (1 + at % job.depth) * n
        read_row(job, at, x, job.room)
        add_times(job.output + job.first, job.room, 1, n)
        add_times(job.output + job.n + job.first, x, 1, n)
        for lag in range(min(job.depth, at + 1)):
            earlier = job.room + (1 + (at - lag) % job.depth) * n
            products = job.output + (2 + lag) * job.n + job.first
            for i in range(n):
                products[i] += x[i] * earlier[i]


cdef inline void find_extremes(Job* job) noexcept nogil:
    cdef double[STRIP] x, seen
    cdef Py_ssize_t at, rank, i
    cdef double* best
    for at in range(job.size):
        read_row(job, at, x, seen)
        for rank in range(job.depth):
            best = job.output + rank * job.n + job.first
            for i in range(job.columns):
                best[i], x[i] = max(best[i], fabs(x[i])), min(best[i], fabs(x[i]))


cdef inline void weigh_strip(Job* job, bint by_row) noexcept nogil:
    cdef double[STRIP] x, seen
    cdef Py_ssize_t at, n = job.columns
    for at in range(job.size):
        read_row(job, at, x, seen)
        if by_row:
            job.output[at] += dot(x, job.factors + job.first, n)
            job.output[job.size + at] += dot(seen, job.factors + job.n + job.first, n)
        else:
            add_times(job.output + job.first, x, job.factors[at], n)
            add_times(job.output + job.n + job.first, seen, job.factors[job.size + at], n)


cdef inline void find_residuals(Job* job) noexcept nogil:
    cdef Py_ssize_t at, i, n = job.n
    cdef Settings s = job.settings[0]
    cdef double* levels = job.output
    cdef double* x = job.room
    cdef double* seen = x + n + 1
    cdef double* u = seen + n + 1
    cdef double* spreads = u + n + 1
    cdef double* room = spreads + n + 1
    cdef float* row
    for i in range(n + 1):
        spreads[i] = sqrt(job.factors[VARIANCE * (n + 1) + i])
    for at in range(job.size):
        read_row(job, at, x, seen)
        condition(&s, job.factors, x, seen, room, u, n)
        u[n] = common_score(&s, job.factors, x, seen, room, n) - levels[n]
        seen[n], u[n] = u[n] == u[n], u[n] if u[n] == u[n] else 0
        row = job.residuals + at * (n + 1)
        for i in range(n + 1):
            levels[i] += seen[i] * level_step(&s, spreads[i], u[i])
        for i in range(n + 1):
            row[i] = u[i] if seen[i] > 0 else NAN


cdef inline void replay_strip(Job* job) noexcept nogil:
    """Add to the statistics. The last strip has the common score, and so sets its CUSUM last."""
    cdef Py_ssize_t at, i, side, n = job.columns, streams = min(n, job.n - 1 - job.first)
    cdef Settings s = job.settings[0]
    cdef double evidence[2][STRIP + 1]
    cdef double[3] found
    cdef const double* gains = job.factors + job.first
    cdef const double* offsets = job.offsets + job.first
    cdef const float* row
    cdef double* statistics
    cdef double u, drift = s.shift * s.shift / 2
    memset(evidence, 0, sizeof(evidence))
    for at in range(job.size):
        row = job.history + job.order[at] * job.n + job.first
        for i in range(n):
            u = s.shift * bounded(row[i] * gains[i] + offsets[i], s.clip)
            evidence[0][i] = max(evidence[0][i] + u - drift, 0.0)
            evidence[1][i] = max(evidence[1][i] - u - drift, 0.0)
        for side in range(2):
            pooled(&s, evidence[side], streams, found)
            statistics = job.output + 3 * (2 * at + side)
            statistics[0], statistics[2] = max(statistics[0], found[0]), found[2]
            statistics[1] += found[1]


cdef inline void any_task "vector_body"(void* work) noexcept nogil:
    cdef Job* job = <Job*>work
    job.first, job.columns = 0, job.n
    if job.task == RESIDUALS:
        find_residuals(job)
        return
    while job.first < job.n:
        job.columns = min(job.n - job.first, STRIP)
        if job.task == SUMS:
            add_sums(job)
        elif job.task == EXTREMES:
            find_extremes(job)
        elif job.task == REPLAY:
            replay_strip(job)
        else:
            weigh_strip(job, job.task == BY_ROW)
        job.first += STRIP


cdef int perform(
    Job* job, int task, const float[:, ::1] history, const double[::1] offsets, double[::1] output
) except -1:
    if not 0 < history.shape[1] <= offsets.shape[0] or not history.shape[0] or job.depth < 0:
        raise ValueError("the history is empty, or its columns do not match")
    job.task, job.history, job.n = task, &history[0, 0], history.shape[1]
    cdef double[::1] room = np.zeros((6 + job.depth) * (job.n + 1))
    cdef int width = _simd.width()
    job.size = job.size or history.shape[0]
    job.offsets, job.room, job.output = &offsets[0], &room[0], &output[0]
    with nogil:
        run_vectorised(width, job)
    return 0


def sums(history, offsets, double clip, Py_ssize_t lags):
    """Return rows of each column's number of values, their sum, and their products at each lag.

    The values are clipped, and then lose their `offsets`. The first of the `lags` is 0.
    """
    cdef Job job
    job.size, job.depth, job.clip = 0, max(lags, 1), clip
    found = np.zeros((2 + job.depth, history.shape[1]))
    perform(&job, SUMS, history, offsets, found.ravel())
    return found


def extremes(history, Py_ssize_t rank):
    """Return the absolute value of this rank in each column, where 1 is the largest."""
    cdef Job job
    job.size, job.depth, job.clip = 0, rank, 1e300
    found = np.zeros((max(rank, 1), history.shape[1]))
    perform(&job, EXTREMES, history, found[0].copy(), found.ravel())
    return found[len(found) - 1]


def weighted_sums(history, offsets, double clip, const double[:, ::1] weights, int axis):
    """Return the sums along an axis of the values, and of 1 for each value, with these weights.

    The values are as in `sums`. Each of the two results has its row of `weights`.
    """
    cdef Job job
    if axis not in (0, 1) or (weights.shape[0], weights.shape[1]) != (2, history.shape[axis]):
        raise ValueError("the weights do not match the history")
    job.size, job.depth, job.clip, job.factors = 0, 0, clip, &weights[0, 0]
    found = np.zeros((2, history.shape[1 - axis]))
    perform(&job, BY_ROW if axis else BY_COLUMN, history, offsets, found.ravel())
    return found


def residuals(Settings settings, const double[:, ::1] model, double[::1] levels, history):
    """Return the residuals and then the common score, as the pool finds them when nothing rings.

    They are not divided by their scales. The `levels` follow them.
    """
    cdef Job job
    cdef Py_ssize_t n = history.shape[1]
    if (model.shape[0], model.shape[1], levels.shape[0]) != (4, n + 1, n + 1) or not len(history):
        raise ValueError("the model, the levels and the history do not match")
    cdef float[:, ::1] found = np.empty((len(history), n + 1), np.float32)
    job.size, job.depth, job.clip, job.factors = 0, 0, 1e300, &model[0, 0]
    job.settings, job.residuals = &settings, &found[0, 0]
    # The levels are the offsets too, so each row loses them as the last row has left them.
    perform(&job, RESIDUALS, history, levels, levels)
    return np.asarray(found)


def replay(
    Settings settings, history, const Py_ssize_t[::1] order, const double[::1] gains, offsets
):
    """Return both sides' statistics for the rows in `order`, with each column scaled and offset.

    The history must have nothing missing.
    """
    cdef Job job
    if gains.shape[0] != history.shape[1] or not 0 <= np.min(order) <= np.max(order) < len(history):
        raise ValueError("the residuals, their order and their errors do not match")
    found = np.zeros((order.shape[0], 2, 3))
    job.size, job.depth, job.factors = order.shape[0], 0, &gains[0]
    job.settings, job.order = &settings, &order[0]
    perform(&job, REPLAY, history, offsets, found.ravel())
    return found
