# The rows of a table of bins begin with these fields, which `_arrays.py` explains.

cdef struct Bin:
    double count, exposure, profile
    double jump, anomalous
    double forecast, expected, excess, evidence, forecast_excess, in_episode
    double phase


# The rows up to `at`, which is the latest.
cdef struct Table:
    double* rows
    Py_ssize_t columns, at


cdef inline Bin* row_at(const Table* table, Py_ssize_t at) noexcept nogil:
    return <Bin*>(table.rows + at * table.columns)
