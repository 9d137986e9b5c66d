"""The operator J₀ of value iteration: interpolation, quadrature and minimisation over time.

`_reference.py` is the same scheme in plain Python, and states it. Here all the odds of one
direction move together, because they share the direction's path and its place in the grid.
Symbols: q is the direction, phi the odds, w the table, n the number of phases.
"""

from libc.math cimport expm1, log, log1p
from libc.stdint cimport uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

from pdisorder._base._dispatch cimport Output, run_vectorised, widest_supported


cdef extern from *:
    const double ROOT3 "1.7320508075688772"


cdef enum:
    MAX_PHASES = 32

INSTRUCTION_SETS = ("portable", "avx2", "avx512")[:widest_supported() + 1]


cdef struct Point:
    double alive  # the mass with neither an event nor the change
    double reaches_top  # the starting odds that are at the top by then


cdef struct Job:
    # The quadrature and the model.
    int n, intervals
    const double* edges
    const double* masses
    const double* exits
    double rate_before, ratio, cost
    # The grid. Rows before `done`, and from `first` to before `fresh`, are read from `new`.
    int steps, levels, per_octave
    double unit, top
    const Py_ssize_t* binomials
    const Py_ssize_t* rows
    const double* old
    const double* new
    Py_ssize_t done, first, fresh
    # One direction, its odds in rising order, the results, and room to work.
    const double* q
    const double* phi
    Py_ssize_t size
    double* least
    double* wait
    double* total
    double* gains[2]
    double* pairs
    int* below
    double* blended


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


cdef inline void locate(
    const Job* job, Py_ssize_t size, double slope, double offset, int* below, Output share
) noexcept nogil:
    """The level under each z = slope * phi + offset, and the share of the way to the next."""
    cdef double z, level, per_octave = job.per_octave, highest = 1 + job.top / job.unit
    cdef const double* phi = job.phi
    cdef Py_ssize_t i
    for i in range(size):
        z = slope * phi[i] + offset
        level = level_of(z if z < highest else highest, per_octave)
        below[i] = <int>level
        share[i] = level - <int>level


cdef inline const double* row_of(const Job* job, Py_ssize_t rank) noexcept nogil:
    cdef Py_ssize_t row = job.rows[rank]
    cdef bint updated = row < job.done or job.first <= row < job.fresh
    return (job.new if updated else job.old) + row * job.levels


cdef inline void blend(
    const Job* job, const double* mass, double alive, int low, int high, Output blended
) noexcept nogil:
    """Barycentric interpolation at the direction mass / alive, for levels low to high - 1."""
    cdef int corner[MAX_PHASES]
    cdef Py_ssize_t axes[MAX_PHASES]
    cdef double shares[MAX_PHASES]
    cdef double x, share, below = 0, scale = job.steps / alive
    cdef const double* row
    cdef Py_ssize_t rank = 0
    cdef Py_ssize_t i, k, last = job.n - 1
    for k in range(last):
        below += mass[k]
        x = min(below * scale, <double>job.steps)
        corner[k] = min(<int>x, job.steps - 1)
        rank += job.binomials[k * (job.steps + 1) + corner[k]]
        share, i = x - corner[k], k
        while i > 0 and shares[i - 1] <= share:
            shares[i], axes[i] = shares[i - 1], axes[i - 1]
            i -= 1
        shares[i], axes[i] = share, k
    shares[last] = 0
    row, share = row_of(job, rank), 1 - shares[0]
    for i in range(low, high):
        blended[i] = share * row[i]
    for k in range(last):
        i = axes[k] * (job.steps + 1) + corner[axes[k]]
        rank += job.binomials[i + 1] - job.binomials[i]
        row, share = row_of(job, rank), shares[k] - shares[k + 1]
        for i in range(low, high):
            blended[i] += share * row[i]


cdef inline Point integrand(
    const Job* job, Py_ssize_t point, Py_ssize_t size, Output gain
) noexcept nogil:
    """Write one quadrature point's share of Jw."""
    cdef Py_ssize_t i, k, n = job.n
    cdef const double* masses = job.masses + point * (n + 1) * (n + 1)
    cdef const double* phi = job.phi
    cdef const double* blended = job.blended
    cdef const int* below = job.below
    cdef double* pairs = job.pairs
    cdef double mass[MAX_PHASES + 1]
    cdef double alive = 1e-300, leaving = 0, kept = masses[(n + 1) * (n + 1) - 1]
    for k in range(n + 1):
        mass[k] = 0
        for i in range(n):
            mass[k] += job.q[i] * masses[i * (n + 1) + k]
    for k in range(n):
        alive += mass[k]
        leaving += mass[k] * job.exits[k]

    # An event takes the odds phi to unit * (z - 1), where z = slope * phi + offset.
    cdef double slope = min(job.ratio * kept / alive / job.unit, 1e300)
    cdef double offset = 1 + job.ratio * mass[n] / alive / job.unit
    locate(job, size, slope, offset, job.below, gain)
    blend(job, mass, alive, job.below[0], min(job.below[size - 1] + 2, job.levels), job.blended)
    # Copying pairs is three times as fast as the processor's own gather.
    for i in range(size):
        memcpy(pairs + 2 * i, blended + below[i], 2 * sizeof(double))

    cdef double w, events = job.rate_before * alive
    cdef double fixed = job.cost * mass[n] - leaving, rising = job.cost * kept
    for i in range(size):
        w = pairs[2 * i] + gain[i] * (pairs[2 * i + 1] - pairs[2 * i])
        gain[i] = fixed + rising * phi[i] + events * (w if w < 0 else 0)
    return Point(alive, (job.top * alive - mass[n]) / (kept + 1e-300))


cdef inline void minimise(
    const Job* job, Py_ssize_t interval, Py_ssize_t size, double decay,
    Output total, Output least, bint timed,
) noexcept nogil:
    """Add an interval to Jw, which is a parabola in the share of the interval's mass gone by."""
    cdef const double* early = job.gains[0]
    cdef const double* late = job.gains[1]
    cdef double on_early = ROOT3 / 2 * (1 + decay), on_late = on_early / decay
    cdef double both, tilt, start, share, dip
    cdef Py_ssize_t i
    for i in range(size):
        both, tilt = early[i] + late[i], on_late * late[i] - on_early * early[i]
        start = both - tilt
        share = start / (-2 * tilt)
        dip = total[i] + start * share / 2
        total[i] += both
        if not ((start < 0) & (both + tilt > 0)):
            dip, share = total[i], 1
        if timed and dip < least[i]:
            share = log1p(share * expm1(ROOT3 * log(decay))) / (ROOT3 * log(decay))
            job.wait[0] = job.edges[interval] * (1 - share) + job.edges[interval + 1] * share
        least[i] = dip if dip < least[i] else least[i]


cdef inline void wait_and_minimise "vector_body"(void* work) noexcept nogil:
    """J₀w at one direction."""
    cdef const Job* job = <const Job*>work
    cdef Py_ssize_t i, size = job.size
    cdef Point early, late = Point(1, job.top)
    cdef double decay
    job.wait[0] = 0
    for i in range(size):
        job.total[i] = job.least[i] = 0
    for i in range(job.intervals):
        # Stopping is optimal at the top, so a path that has got there needs no more work.
        while size > 0 and not job.phi[size - 1] < late.reaches_top:
            size -= 1
        if size == 0:
            break
        early = integrand(job, 2 * i, size, job.gains[0])
        late = integrand(job, 2 * i + 1, size, job.gains[1])
        decay = min(max(late.alive / early.alive, 0.2), 1 - 1e-12)
        if job.size == 1:
            minimise(job, i, 1, decay, job.total, job.least, True)
        else:
            minimise(job, i, size, decay, job.total, job.least, False)


cdef inline void extend_row(const double* odds, Py_ssize_t levels, double* w) noexcept nogil:
    """Continue the last chord under 0 upwards, so that the kink at 0 may fall between nodes."""
    cdef Py_ssize_t i, k = levels - 2
    cdef double slope = 0
    while k > 0 and w[k] >= 0:
        k -= 1
    if k > 0:
        slope = (w[k] - w[k - 1]) / (odds[k] - odds[k - 1])
    for i in range(k + 1, levels):
        w[i] = max(w[k] + slope * (odds[i] - odds[k]), 0.0)


cdef class Kernel:
    """J₀ for one model, grid and quadrature. Immutable, so threads may share it.

    Directions lie on the simplex and odds are not negative; callers see to that.
    """

    cdef Job job
    cdef int width
    cdef const double[::1] edges, exits, odds
    cdef const double[:, :, ::1] masses
    cdef const double[:, ::1] directions
    cdef const Py_ssize_t[:, ::1] binomials
    cdef const Py_ssize_t[::1] rows

    def __init__(self, model, double delay_cost, grid, quadrature, int width):
        cdef Job* job = &self.job
        self.width = min(width, widest_supported())
        self.edges, self.masses = quadrature.edges, quadrature.masses
        self.exits, self.odds, self.directions = model.prior.exit_rates, grid.odds, grid.directions
        self.binomials, self.rows = grid.binomials, grid.rows
        job.n, job.intervals = self.exits.shape[0], self.edges.shape[0] - 1
        job.steps, job.levels, job.per_octave = grid.steps, self.odds.shape[0], grid.per_octave
        job.unit, job.top, job.cost = grid.unit, grid.top, delay_cost
        job.rate_before, job.ratio = model.rate_before, model.rate_after / model.rate_before
        if (
            job.n > MAX_PHASES
            or quadrature.masses.shape != (2 * job.intervals, job.n + 1, job.n + 1)
            or grid.directions.shape != (self.rows.shape[0], job.n)
            or grid.binomials.shape != (job.n, job.steps + 1)
            or level_of(1 + job.top / job.unit, job.per_octave) >= job.levels
        ):
            raise ValueError("the model, the grid and the quadrature do not match")
        job.edges, job.masses, job.exits = &self.edges[0], &self.masses[0, 0, 0], &self.exits[0]
        job.binomials, job.rows = &self.binomials[0, 0], &self.rows[0]

    cdef Job begin(self, const double[:, ::1] table, Py_ssize_t size) except *:
        """A job with room to work, to be freed through `total`."""
        cdef Job job = self.job
        if table.shape[0] != self.rows.shape[0] or table.shape[1] != job.levels:
            raise ValueError("the table does not match the grid")
        job.total = <double*>malloc((8 * size + job.levels + 1) * sizeof(double))
        if job.total == NULL:
            raise MemoryError
        job.least, job.wait = job.total + size, job.total + 2 * size
        job.gains[0], job.gains[1] = job.total + 3 * size, job.total + 4 * size
        job.pairs, job.below = job.total + 5 * size, <int*>(job.total + 7 * size)
        job.blended = job.total + 8 * size
        job.blended[job.levels] = 0
        job.size, job.old, job.done, job.first, job.fresh = size, &table[0, 0], 0, 0, 0
        return job

    cdef void run(self, Job* job, double* out) noexcept nogil:
        run_vectorised(self.width, job)
        memcpy(out, job.least, job.size * sizeof(double))

    def at_nodes(
        self, const double[:, ::1] table, const double[:, ::1] directions,
        const double[::1] odds, double[:, ::1] out,
    ):
        """Write J₀w at each pair of a direction and one of the rising `odds`."""
        cdef Py_ssize_t i
        if directions.shape[1] != self.job.n or not (
            out.shape[0] == directions.shape[0] and out.shape[1] == odds.shape[0] > 0
        ):
            raise ValueError("out does not match the directions and the odds")
        cdef Job job = self.begin(table, odds.shape[0])
        with nogil:
            for i in range(directions.shape[0]):
                job.q, job.phi = &directions[i, 0], &odds[0]
                self.run(&job, &out[i, 0])
        free(job.total)

    def at_points(
        self, const double[:, ::1] table, const double[:, ::1] directions,
        const double[::1] odds, double[:, ::1] out,
    ):
        """Write J₀w at (directions[i], odds[i]), and the wait that attains it."""
        cdef Py_ssize_t i
        if directions.shape[1] != self.job.n or out.shape[1] != 2 or not (
            out.shape[0] == directions.shape[0] == odds.shape[0]
        ):
            raise ValueError("out does not match the directions and the odds")
        cdef Job job = self.begin(table, 1)
        with nogil:
            for i in range(directions.shape[0]):
                job.q, job.phi = &directions[i, 0], &odds[i]
                self.run(&job, &out[i, 0])
                out[i, 1] = job.wait[0]
        free(job.total)

    def sweep(
        self, const double[:, ::1] old, double[:, ::1] new,
        Py_ssize_t done, Py_ssize_t first, Py_ssize_t last,
    ):
        """Update rows first to last - 1 in turn, using those already updated and `done`."""
        cdef Py_ssize_t row
        if new.shape[1] != old.shape[1] or not (
            0 <= done <= first <= last <= new.shape[0] == old.shape[0]
        ):
            raise ValueError("the rows do not match the tables")
        cdef Job job = self.begin(old, self.job.levels)
        job.new, job.done, job.first, job.phi = &new[0, 0], done, first, &self.odds[0]
        with nogil:
            for row in range(first, last):
                job.q, job.fresh = &self.directions[row, 0], row
                self.run(&job, &new[row, 0])
                extend_row(job.phi, job.levels, &new[row, 0])
        free(job.total)

    def extend(self, double[:, ::1] table):
        """Make values of J₀ ready for interpolation, in place."""
        cdef Py_ssize_t row
        if table.shape[1] != self.job.levels:
            raise ValueError("the table does not match the grid")
        with nogil:
            for row in range(table.shape[0]):
                extend_row(&self.odds[0], self.job.levels, &table[row, 0])
