# Interpolation in the table of value iteration, for all the odds of one direction at once.
# `_reference.py` states the scheme.

from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from pdisorder._base._dispatch cimport Output


cdef enum:
    MAX_PHASES = 32
    LANES = 8  # in the widest vector, which is one cache line


cdef struct Cell:
    int corner[MAX_PHASES]
    int axes[MAX_PHASES]  # along which each vertex lies one step from the one before
    const double* rows[MAX_PHASES]
    double weights[MAX_PHASES]
    # Far from the simplex's faces, every edge goes on to a node at both ends. The ranks of those
    # follow from the vertices', and from the sums of what a step back or on along each axis adds.
    bint inner
    Py_ssize_t ranks[MAX_PHASES]
    Py_ssize_t back[MAX_PHASES]
    Py_ssize_t on[MAX_PHASES]


cdef struct Edge:
    const double* rows[4]
    double weights[4]


cdef struct Job:
    # The quadrature and the model.
    int n, intervals
    bint onward
    const double* edges
    const double* masses
    const double* exits
    double rate_before, ratio, cost
    # The grid. Rows before `done`, and from `first` to before `fresh`, are read from `new`.
    int steps, levels, per_octave
    bint cubic
    double unit, top, highest  # the last is the top's z, which is 1 + odds / unit
    const double* taps
    const Py_ssize_t* binomials
    const Py_ssize_t* rows
    const double* old
    const double* new
    Py_ssize_t done, first, fresh
    # One direction, its odds in rising order, the results, and room to work.
    const double* q
    void* memory
    double* phi
    Py_ssize_t size, active  # how many there are, and how many of them may not stop at once
    double* least
    double* wait
    double* total
    double* gains[2]
    double* signs[2]  # w after an event, before it is cut off at 0
    int* below
    double* blended
    double* bends
    double* slopes


cdef inline Py_ssize_t whole_vectors(Py_ssize_t size) noexcept nogil:
    """The arrays to work in have room for this many, so their loops need no slow ends."""
    return (size + LANES - 1) & -LANES


cdef inline double level_of(double z, double per_octave) noexcept nogil:
    """per_octave times log2(z) at powers of two, and linear in z between them."""
    cdef uint64_t bits, part
    cdef double exponent, mantissa
    memcpy(&bits, &z, 8)
    part = (bits >> 52) | 0x4330000000000000ULL
    memcpy(&exponent, &part, 8)
    part = (bits & 0x000FFFFFFFFFFFFFULL) | 0x3FF0000000000000ULL
    memcpy(&mantissa, &part, 8)
    return ((exponent - 4503599627371520.0) + mantissa) * per_octave


cdef inline Py_ssize_t under_top(
    const Job* job, Py_ssize_t size, double slope, double offset, Py_ssize_t count
) noexcept nogil:
    """How many of the rising z = slope * phi + offset lie under the top level, from a guess."""
    count = min(count, size)
    while count < size and slope * job.phi[count] + offset < job.highest:
        count += 1
    while count > 0 and not slope * job.phi[count - 1] + offset < job.highest:
        count -= 1
    return count


cdef inline void locate(
    const Job* job, Py_ssize_t size, double slope, double offset, int* below, Output share
) noexcept nogil:
    """The level under each z = slope * phi + offset, and the share of the way to the next."""
    cdef double z, level, per_octave = job.per_octave, highest = job.highest
    cdef const double* phi = job.phi
    cdef Py_ssize_t i
    for i in range(whole_vectors(size)):
        z = slope * phi[i] + offset
        level = level_of(z if z < highest else highest, per_octave)
        below[i] = <int>level
        share[i] = level - <int>level


cdef inline const double* row_of(const Job* job, Py_ssize_t rank) noexcept nogil:
    cdef Py_ssize_t row = job.rows[rank]
    cdef bint updated = row < job.done or job.first <= row < job.fresh
    return (job.new if updated else job.old) + row * job.levels


cdef inline const double* row_at(const Job* job, const int* sums) noexcept nogil:
    """The row of the lattice point with these running sums, or NULL outside the simplex."""
    cdef Py_ssize_t k, rank = 0
    cdef int before = 0
    for k in range(job.n - 1):
        if not before <= sums[k] <= job.steps:
            return NULL
        before = sums[k]
        rank += job.binomials[k * (job.steps + 1) + before]
    return row_of(job, rank)


cdef inline void find_cell(
    const Job* job, const double* mass, double alive, Cell* cell
) noexcept nogil:
    """The cell of Freudenthal's triangulation that holds the direction mass / alive."""
    cdef double shares[MAX_PHASES]
    cdef double x, share, below = 0, scale = job.steps / alive
    cdef Py_ssize_t i, k, rank = 0, last = job.n - 1
    cell.inner = True
    for k in range(last):
        below += mass[k]
        x = min(below * scale, <double>job.steps)
        cell.corner[k] = min(<int>x, job.steps - 1)
        rank += job.binomials[k * (job.steps + 1) + cell.corner[k]]
        cell.inner &= (cell.corner[k - 1] + 1 if k else 0) < cell.corner[k] < job.steps - 1
        share, i = x - cell.corner[k], k
        while i > 0 and shares[i - 1] <= share:
            shares[i], cell.axes[i] = shares[i - 1], cell.axes[i - 1]
            i -= 1
        shares[i], cell.axes[i] = share, k
    shares[last] = 0
    cell.rows[0], cell.weights[0] = row_of(job, rank), 1 - shares[0]
    cell.ranks[0], cell.back[0], cell.on[0] = rank, 0, 0
    for k in range(last):
        i = cell.axes[k] * (job.steps + 1) + cell.corner[cell.axes[k]]
        rank += job.binomials[i + 1] - job.binomials[i]
        cell.rows[k + 1], cell.weights[k + 1] = row_of(job, rank), shares[k] - shares[k + 1]
        if cell.inner:
            cell.ranks[k + 1] = rank
            cell.back[k + 1] = cell.back[k] + job.binomials[i - 1] - job.binomials[i]
            cell.on[k + 1] = cell.on[k] + job.binomials[i + 2] - job.binomials[i + 1]


cdef inline Edge edge_of(const Job* job, const Cell* cell, int first, int second) noexcept nogil:
    """What the edge between two vertices adds to the linear interpolant."""
    cdef int sums[MAX_PHASES]
    cdef int k
    cdef Edge edge
    edge.rows[1], edge.rows[2] = cell.rows[first], cell.rows[second]
    if cell.inner:
        edge.rows[0] = row_of(job, cell.ranks[first] + cell.back[second] - cell.back[first])
        edge.rows[3] = row_of(job, cell.ranks[second] + cell.on[second] - cell.on[first])
    else:
        for k in range(job.n - 1):
            sums[cell.axes[k]] = cell.corner[cell.axes[k]] + (k < first) - (first <= k < second)
        edge.rows[0] = row_at(job, sums)
        for k in range(first, second):
            sums[cell.axes[k]] += 3
        edge.rows[3] = row_at(job, sums)
    # The weights of the second differences at the two vertices.
    cdef double both = -cell.weights[first] * cell.weights[second] / 2
    cdef double near = both * (0.5 + (cell.weights[first] - cell.weights[second]) / 6)
    if edge.rows[0] == NULL or edge.rows[3] == NULL:
        both *= edge.rows[0] != edge.rows[3]
        near = both if edge.rows[3] == NULL else 0
    for k in range(0, 4, 3):
        if edge.rows[k] == NULL:
            edge.rows[k] = edge.rows[1]
    edge.weights[0], edge.weights[1] = near, both - 3 * near
    edge.weights[2], edge.weights[3] = 3 * near - 2 * both, both - near
    return edge


cdef inline double along(const Edge* edge, Py_ssize_t i) noexcept nogil:
    return (
        edge.weights[0] * edge.rows[0][i] + edge.weights[1] * edge.rows[1][i]
        + edge.weights[2] * edge.rows[2][i] + edge.weights[3] * edge.rows[3][i]
    )


cdef inline void blend_few(
    const Job* job, const Cell* cell, int n, int low, int high, Output blended
) noexcept nogil:
    """`blend` in one loop. The compiler unrolls the inner ones, since it knows n."""
    cdef const double* outer[12]
    cdef const double* rows[4]
    cdef double on_outer[12]
    cdef double on_rows[4]
    cdef double weights[4]
    cdef double line, bend
    cdef Py_ssize_t i
    cdef int j, k, count = 0
    cdef Edge edge
    for k in range(n):
        rows[k], weights[k], on_rows[k] = cell.rows[k], cell.weights[k], 0
        for j in range(k):
            edge = edge_of(job, cell, j, k)
            outer[count], on_outer[count] = edge.rows[0], edge.weights[0]
            outer[count + 1], on_outer[count + 1] = edge.rows[3], edge.weights[3]
            on_rows[j] += edge.weights[1]
            on_rows[k] += edge.weights[2]
            count += 2
    for i in range(low, high):
        line = bend = 0
        for k in range(n):
            line += weights[k] * rows[k][i]
            bend += on_rows[k] * rows[k][i]
        for k in range(n * (n - 1)):
            bend += on_outer[k] * outer[k][i]
        blended[i] = line + (bend if bend > 0 else 0)


cdef inline void blend(
    const Job* job, const Cell* cell, int low, int high, Output blended, Output bends
) noexcept nogil:
    """Interpolate between directions, for the levels from low to high - 1."""
    cdef const double* row = cell.rows[0]
    cdef double weight = cell.weights[0]
    cdef Py_ssize_t i
    cdef int j, k
    cdef Edge edge
    if job.cubic and 2 <= job.n <= 4:
        if job.n == 2:
            blend_few(job, cell, 2, low, high, blended)
        elif job.n == 3:
            blend_few(job, cell, 3, low, high, blended)
        else:
            blend_few(job, cell, 4, low, high, blended)
        return
    for i in range(low, high):
        blended[i], bends[i] = weight * row[i], 0
    for k in range(1, job.n):
        row, weight = cell.rows[k], cell.weights[k]
        for i in range(low, high):
            blended[i] += weight * row[i]
        for j in range(k if job.cubic else 0):
            edge = edge_of(job, cell, j, k)
            for i in range(low, high):
                bends[i] += along(&edge, i)
    for i in range(low, high):
        blended[i] += bends[i] if bends[i] > 0 else 0


cdef inline void parabolas(
    const Job* job, int low, int high, Output slopes, Output bulges
) noexcept nogil:
    """A share s of the way up from level i, w is blended[i] + s (slopes[i] - s bulges[i])."""
    cdef const double* w = job.blended
    cdef const double* taps = job.taps
    cdef Py_ssize_t i, levels = job.levels
    cdef double bulge
    for i in range(low, high):
        bulge = (
            taps[i] * w[i - 1] + taps[levels + i] * w[i]
            + taps[2 * levels + i] * w[i + 1] + taps[3 * levels + i] * w[i + 2]
        )
        bulges[i] = bulge = bulge if bulge > 0 else 0
        slopes[i] = w[i + 1] - w[i] + bulge


cdef inline void between_levels(
    const Job* job, const Cell* cell, Py_ssize_t size, const double* shares, Output w
) noexcept nogil:
    """Interpolate at `shares` of the way up from the levels `job.below`."""
    cdef const int* below = job.below
    cdef const double* blended = job.blended
    cdef const double* slopes = job.slopes
    cdef const double* bulges = job.bends
    cdef int low = below[0], high = below[size - 1] + 1
    cdef Py_ssize_t i, k
    if not job.cubic:
        blend(job, cell, low, min(high + 1, job.levels), job.blended, job.bends)
        for i in range(size):
            k = below[i]
            w[i] = blended[k] + shares[i] * (blended[k + 1] - blended[k])
        return
    blend(job, cell, max(low - 1, 0) & -LANES, min(high + 2, job.levels), job.blended, job.bends)
    parabolas(job, low & -LANES, high, job.slopes, job.bends)
    for i in range(size):
        k = below[i]
        w[i] = blended[k] + shares[i] * (slopes[k] - shares[i] * bulges[k])
