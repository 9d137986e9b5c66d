"""Sums and matrix products of numbers that are kept as logarithms, so that none underflows."""

from libc.math cimport INFINITY, exp, fmod, log

import numpy as np


cdef enum:
    BLOCK = 24  # entries with one scale, so that a steep row stays within the range of doubles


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


cdef tuple in_blocks(const double[:, ::1] logs):
    """Each row as plain numbers, with the log of a scale for each block, and its finite range."""
    cdef Py_ssize_t i, k, block, first, last, size = logs.shape[1]
    cdef double[:, ::1] plain = np.zeros((logs.shape[0], size))
    cdef double[:, ::1] peaks = np.empty((logs.shape[0], (size + BLOCK - 1) // BLOCK))
    cdef Py_ssize_t[:, ::1] ranges = np.empty((logs.shape[0], 2), np.intp)
    with nogil:
        for i in range(logs.shape[0]):
            first, last = 0, size
            while first < last and logs[i, first] == -INFINITY:
                first += 1
            while first < last and logs[i, last - 1] == -INFINITY:
                last -= 1
            ranges[i, 0], ranges[i, 1] = first, last
            for block in range(first // BLOCK, (last + BLOCK - 1) // BLOCK):
                k = block * BLOCK
                peaks[i, block] = scale(&logs[i, k], min(size - k, <Py_ssize_t>BLOCK), &plain[i, k])
    return plain, peaks, ranges


def log_matmul(left, right):
    """log(exp(left) @ exp(right)). Zeros at either end of a row or a column cost nothing."""
    cdef const double[:, ::1] rows = np.ascontiguousarray(left)
    cdef const double[:, ::1] columns = np.ascontiguousarray(right.T)
    cdef Py_ssize_t i, j, k, block, first, last, size = rows.shape[1]
    if columns.shape[1] != size or size == 0:
        raise ValueError("the matrices do not match")
    result = np.empty((rows.shape[0], columns.shape[0]))
    cdef double[:, ::1] out = result, row, column, row_peaks, column_peaks
    cdef Py_ssize_t[:, ::1] row_ranges, column_ranges
    cdef double[::1] terms = np.empty(size)
    cdef double total, part, peak, below
    row, row_peaks, row_ranges = in_blocks(rows)
    column, column_peaks, column_ranges = in_blocks(columns)
    with nogil:
        for j in range(columns.shape[0]):
            for i in range(rows.shape[0]):
                first = max(row_ranges[i, 0], column_ranges[j, 0])
                last = min(row_ranges[i, 1], column_ranges[j, 1])
                out[i, j], total, peak = -INFINITY, 0, -INFINITY
                if first >= last:
                    continue
                for block in range(first // BLOCK, (last - 1) // BLOCK + 1):
                    peak = max(row_peaks[i, block] + column_peaks[j, block], peak)
                for block in range(first // BLOCK, (last - 1) // BLOCK + 1):
                    below, part = row_peaks[i, block] + column_peaks[j, block] - peak, 0
                    if below > -350:
                        for k in range(max(block * BLOCK, first), min(block * BLOCK + BLOCK, last)):
                            part += row[i, k] * column[j, k]
                        total += part * exp(below) if below else part
                if total > 1e-130:
                    out[i, j] = log(total) + peak
                    continue
                for k in range(first, last):
                    terms[k] = rows[i, k] + columns[j, k]
                out[i, j] = summed(&terms[first], last - first)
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


def log_polynomials(
    const double[:, :, ::1] coefficients, const Py_ssize_t[::1] which, const double[::1] points
):
    """log Σ_k exp(coefficients[which[i], j, k]) * points[i]**k, for points from 0 to 1."""
    cdef Py_ssize_t i, j, k, own, columns = coefficients.shape[1], size = coefficients.shape[2]
    if which.shape[0] != points.shape[0] or not size or (
        which.shape[0] and not 0 <= np.min(which) <= np.max(which) < coefficients.shape[0]
    ):
        raise ValueError("the points do not match the polynomials")
    result = np.empty((points.shape[0], columns))
    cdef double[:, ::1] out = result, peaks = np.empty((coefficients.shape[0], columns))
    cdef double[:, :, ::1] plain = np.empty((coefficients.shape[0], columns, size))
    cdef double[::1] terms = np.empty(size)
    cdef double total, log_point
    with nogil:
        for own in range(coefficients.shape[0]):
            for j in range(columns):
                peaks[own, j] = scale(&coefficients[own, j, 0], size, &plain[own, j, 0])
        for i in range(points.shape[0]):
            for j in range(columns):
                own, total = which[i], 0
                for k in range(size - 1, -1, -1):
                    total = total * points[i] + plain[own, j, k]
                if total > 1e-130:
                    out[i, j] = log(total) + peaks[own, j]
                    continue
                terms[0], log_point = coefficients[own, j, 0], log(points[i])
                for k in range(1, size):
                    terms[k] = coefficients[own, j, k] + k * log_point
                out[i, j] = summed(&terms[0], size)
    return result
