# The user's least size and fixed limits, which look only at the table. See `_reference`.

from libc.math cimport isnan

from pdisorder._monitor._core._table cimport Bin, Table, row_at


cdef enum:
    MOST_LIMITS = 8
    MOST_BACK = 2048  # bins in which an onset is sought
    STANDS_OUT = 4  # standard errors, which chance gives to one stretch in 30,000


cdef struct Policy:
    double min_ratio, min_excess
    double ratios[MOST_LIMITS]
    double durations[MOST_LIMITS]  # 0 after the last limit


cdef inline bint is_large(const Policy* p, double count, double expected, int sign) noexcept nogil:
    cdef double larger = count if sign > 0 else expected, smaller = expected if sign > 0 else count
    return larger >= p.min_ratio * smaller and larger - smaller >= p.min_excess


cdef inline Py_ssize_t large_stretch(
    const Policy* p, const Table* table, double withheld
) noexcept nogil:
    """How many of a withheld change's latest bins show the least size, or 0."""
    cdef int sign = 1 if withheld > 0 else -1
    cdef Py_ssize_t k, best = 0
    cdef Py_ssize_t length = <Py_ssize_t>min(sign * withheld, table.at + 1, MOST_BACK)
    cdef double all_counts = 0, all_expected = 0, count = 0, expected = 0, variance = 0
    cdef double gap, rest, most = STANDS_OUT * STANDS_OUT
    cdef const Bin* bin = row_at(table, table.at)
    if not sign * (bin.count - bin.expected) > 0:
        return 0
    for k in range(length):
        bin = row_at(table, table.at - k)
        if not isnan(bin.count):
            all_counts, all_expected = all_counts + bin.count, all_expected + bin.expected
    if is_large(p, all_counts, all_expected, sign):
        return length
    for k in range(length - 1):
        bin = row_at(table, table.at - k)
        if isnan(bin.count):
            continue
        count, expected = count + bin.count, expected + bin.expected
        variance += bin.forecast * (1 + bin.forecast_excess)
        rest = all_expected - expected
        if rest > 0 and is_large(p, count, expected, sign):
            gap = count - expected * (all_counts - count) / rest
            if sign * gap > 0 and gap * gap * rest > most * variance * all_expected:
                best, most = k + 1, gap * gap * rest / (variance * all_expected)
    return best


cdef inline Py_ssize_t run_beyond(
    const Table* table, double ratio, double most, Py_ssize_t* length
) noexcept nogil:
    """How many observed bins in a row, up to `most`, are at or beyond the ratio to normal.

    `length` gets the number of bins from the first of those on, with any that are missing.
    """
    cdef Py_ssize_t k = 0, run = 0
    cdef const Bin* bin
    while run < most and k < min(table.at + 1, MOST_BACK):
        bin, k = row_at(table, table.at - k), k + 1
        if (bin.count - ratio * bin.expected) * (ratio - 1) >= 0:
            run, length[0] = run + 1, k
        elif not isnan(bin.count):
            break
    return run


cdef inline bint nears_limit(const Policy* p, const Table* table, double least) noexcept nogil:
    """Whether a run of at least so many bins is on its way to a limit, or has just reached one."""
    cdef Py_ssize_t run, length = 0, k = 0
    while k < MOST_LIMITS and p.durations[k]:
        run = run_beyond(table, p.ratios[k], p.durations[k] + 1, &length)
        if min(least, p.durations[k]) <= run <= p.durations[k]:
            return True
        k += 1
    return False


cdef inline Py_ssize_t limit_reached(
    const Policy* p, const Table* table, int* passed
) noexcept nogil:
    """The length of a run that this bin makes long enough, with its sign, or 0.

    `passed` gets the sign of any limit whose run is long enough, since this bin or an earlier one.
    """
    cdef Py_ssize_t run, length = 0, reached = 0, k = 0
    passed[0] = 0
    while k < MOST_LIMITS and p.durations[k]:
        run = run_beyond(table, p.ratios[k], p.durations[k] + 1, &length)
        if run >= p.durations[k]:
            passed[0] = 1 if p.ratios[k] > 1 else -1
        if run == p.durations[k] and length > passed[0] * reached:
            reached = passed[0] * length
        k += 1
    return reached
