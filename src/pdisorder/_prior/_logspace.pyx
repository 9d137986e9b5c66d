"""Sums and matrix products of numbers that are kept as logarithms, so that none underflows."""

from libc.math cimport INFINITY, exp, fmod, log

import numpy as np


cdef inline double summed(const double* logs, Py_ssize_t size) noexcept nogil:
    cdef double peak = -INFINITY, total = 0
    cdef Py_ssize_t k
    for k in range(size):
        peak = max(logs[k], peak)
    if peak == INFINITY:
        return peak
    for k in range(size):
        if logs[k] > peak - 45:  # the rest is lost in rounding
            total += exp(logs[k] - peak)
    return log(total) + peak


cdef inline double scale(const double* logs, Py_ssize_t size, double* out) noexcept nogil:
    """Write exp(logs - peak), short of values so small that products would be subnormal."""
    cdef double peak = -1e300
    cdef Py_ssize_t k
    for k in range(size):
        peak = max(logs[k], peak)
    for k in range(size):
        out[k] = exp(logs[k] - peak) if logs[k] > peak - 350 else 0
    return peak


def log_sum(logs):
    """log Σ exp over the last axis."""
    result = np.empty(logs.shape[:logs.ndim - 1])
    flat = logs.reshape(result.size, logs.shape[logs.ndim - 1])
    cdef const double[:, ::1] rows = np.ascontiguousarray(flat)
    cdef double[::1] out = result.reshape(-1)
    cdef Py_ssize_t i
    with nogil:
        for i in range(rows.shape[0]):
            out[i] = summed(&rows[i, 0], rows.shape[1])
    return result


def log_matmul(left, right):
    """log(exp(left) @ exp(right)). Zeros at either end of a column of `right` cost nothing."""
    cdef const double[:, ::1] rows = np.ascontiguousarray(left)
    cdef const double[:, ::1] columns = np.ascontiguousarray(right.T)
    cdef Py_ssize_t i, j, k, first, last, size = rows.shape[1]
    if columns.shape[1] != size or size == 0:
        raise ValueError("the matrices do not match")
    result = np.empty((rows.shape[0], columns.shape[0]))
    cdef double[:, ::1] out = result
    # A scaled copy of each row with its peak after it, then of one column, then room for terms.
    cdef double[:, ::1] work = np.empty((rows.shape[0] + 2, size + 1))
    cdef double* column = &work[rows.shape[0], 0]
    cdef double* terms = &work[rows.shape[0] + 1, 0]
    cdef double total, peak
    with nogil:
        for i in range(rows.shape[0]):
            work[i, size] = scale(&rows[i, 0], size, &work[i, 0])
        for j in range(columns.shape[0]):
            first, last, peak = 0, size, scale(&columns[j, 0], size, column)
            while first < last and columns[j, first] == -INFINITY:
                first += 1
            while first < last and columns[j, last - 1] == -INFINITY:
                last -= 1
            for i in range(rows.shape[0]):
                total = 0
                for k in range(first, last):
                    total += work[i, k] * column[k]
                if total > 1e-130:
                    out[i, j] = log(total) + work[i, size] + peak
                    continue
                for k in range(first, last):
                    terms[k] = rows[i, k] + columns[j, k]
                out[i, j] = summed(terms + first, last - first)
    return result


def climb(double[:, ::1] logs, const double[::1] steps, rungs):
    """Multiply row i by the rungs that the binary digits of steps[i] pick out, in place.

    A rung is an offset and a transposed matrix. Rows keep a peak of 0; their offsets are returned.
    """
    cdef Py_ssize_t i, j, k, size = logs.shape[1]
    cdef const double[:, ::1] columns
    cdef double offset, peak, worth = 1
    result = np.zeros(logs.shape[0])
    cdef double[::1] offsets = result
    cdef double[:, ::1] work = np.empty((2, size))
    if steps.shape[0] != logs.shape[0]:
        raise ValueError("steps must have one entry for each row")
    for offset, columns in rungs:
        if not columns.shape[0] == columns.shape[1] == size:
            raise ValueError("the matrices do not match")
        with nogil:
            for i in range(logs.shape[0]):
                if fmod(steps[i], 2 * worth) < worth:
                    continue
                peak = -1e300
                for j in range(size):
                    for k in range(size):
                        work[0, k] = logs[i, k] + columns[j, k]
                    work[1, j] = summed(&work[0, 0], size)
                    peak = max(work[1, j], peak)
                for j in range(size):
                    logs[i, j] = work[1, j] - peak
                offsets[i] += offset + peak
        worth *= 2
    return result
