"""The operator J₀ of value iteration: quadrature and minimisation over time.

`_reference.py` is the same scheme in plain Python, and states it. Here all the odds of one
direction move together, because they share the direction's path and its place in the grid.
Symbols: q is the direction, phi the odds, w the table, n the number of phases.
"""

from libc.math cimport INFINITY, expm1, fabs, log, log1p
from libc.stdint cimport uintptr_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy

from pdisorder._base._dispatch cimport Output, run_vectorised, widest_supported
from pdisorder._simplex._interpolation cimport (
    MAX_PHASES, Cell, Job, between_levels, find_cell, level_of, locate, under_top,
    whole_vectors,
)


cdef extern from *:
    const double ROOT3 "1.7320508075688772"


INSTRUCTION_SETS = ("portable", "avx2", "avx512")[:widest_supported() + 1]


cdef struct Point:
    double alive  # the mass with neither an event nor the change
    double reaches_top  # the starting odds that are at the top by then
    Py_ssize_t under  # how many of the odds an event would leave under the top


cdef inline double move(const Job* job, Py_ssize_t point, double* mass) noexcept nogil:
    """Write the direction's masses at a quadrature point, and return the sum of its phases."""
    cdef Py_ssize_t i, k, n = job.n
    cdef const double* masses = job.masses + point * (n + 1) * (n + 1)
    cdef double alive = 1e-300
    for k in range(n + 1):
        mass[k] = 0
        for i in range(n):
            mass[k] += job.q[i] * masses[i * (n + 1) + k]
    for k in range(n):
        alive += mass[k]
    return alive


cdef inline Point integrand(
    const Job* job, Py_ssize_t point, Py_ssize_t size, Py_ssize_t under, double ratio,
    Output gain, Output w,
) noexcept nogil:
    """Write one quadrature point's share of Jw, and w at `ratio` times the odds there.

    `under` is that of a point nearby.
    """
    cdef Py_ssize_t i, k, n = job.n
    cdef const double* phi = job.phi
    cdef Cell cell
    cdef double mass[MAX_PHASES + 1]
    cdef double alive = move(job, point, mass), leaving = 0
    cdef double kept = job.masses[(point + 1) * (n + 1) * (n + 1) - 1]
    for k in range(n):
        leaving += mass[k] * job.exits[k]

    # An event takes the odds phi to unit * (z - 1), where z = slope * phi + offset.
    cdef double slope = min(ratio * kept / alive / job.unit, 1e300)
    cdef double offset = 1 + ratio * mass[n] / alive / job.unit
    under = under_top(job, size, slope, offset, under)
    cdef Py_ssize_t sought = min(under + 1, size)
    locate(job, sought, slope, offset, job.below, gain)
    find_cell(job, mass, alive, &cell)
    between_levels(job, &cell, sought, gain, w)
    cdef double last = w[sought - 1]
    for i in range(sought, size):
        w[i] = last

    cdef double events = job.rate_before * alive
    cdef double fixed = job.cost * mass[n] - leaving, rising = job.cost * kept
    for i in range(whole_vectors(size)):
        gain[i] = fixed + rising * phi[i] + events * (w[i] if w[i] < 0 else 0)
    return Point(alive, (job.top * alive - mass[n]) / (kept + 1e-300), under)


cdef inline bint stays_negative(double early, double late) noexcept nogil:
    """Whether the line through the values at an interval's two points is, from end to end."""
    return (early < (2 - ROOT3) * late) & (late < (2 - ROOT3) * early)


cdef inline Py_ssize_t count_negative(
    const double* early, const double* late, Py_ssize_t size, Py_ssize_t count
) noexcept nogil:
    """How many stay negative, from a guess. Values rise with the odds, so these are the first."""
    count = max(min(count, size) - 8, 0)  # the last few are near 0, where they may ripple
    while count < size and stays_negative(early[count], late[count]):
        count += 1
    while count > 0 and not stays_negative(early[count - 1], late[count - 1]):
        count -= 1
    return count


cdef inline void mend_kinks(
    const Job* job, Py_ssize_t low, Py_ssize_t size, double on_early, double on_late,
    Output early, Output late,
) noexcept nogil:
    """Where w crosses 0 within the interval, integrate the line through its two values exactly."""
    cdef const double* first = job.signs[0]
    cdef const double* second = job.signs[1]
    cdef double spread, inside, missed
    cdef Py_ssize_t i
    for i in range(low, size):
        spread = ROOT3 / 2 * fabs(second[i] - first[i])
        inside = spread - fabs(first[i] + second[i]) / 2
        inside = inside if inside > 0 else 0
        missed = (fabs(first[i]) + fabs(second[i]) - fabs(first[i] + second[i])) / 4
        missed -= inside * inside / (4 * spread + 1e-300)
        early[i] += on_early * missed
        late[i] += on_late * missed


cdef inline void minimise(
    const Job* job, Py_ssize_t interval, Py_ssize_t low, Py_ssize_t size, double decay,
    Output total, Output least, bint timed,
) noexcept nogil:
    """Add an interval to Jw, which is a parabola in the share of the interval's mass gone by."""
    cdef const double* early = job.gains[0]
    cdef const double* late = job.gains[1]
    cdef double on_early = ROOT3 / 2 * (1 + decay), on_late = on_early / decay
    cdef double both, tilt, start, share, dip
    cdef Py_ssize_t i
    for i in range(low):
        total[i] = dip = total[i] + (early[i] + late[i])
        least[i] = dip if dip < least[i] else least[i]
    for i in range(low, size):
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


cdef inline void wait_and_minimise(const Job* job) noexcept nogil:
    """J₀w at one direction."""
    cdef Py_ssize_t i, under, size = job.active, smooth = size, falling = size
    cdef Point early, late = Point(1, job.top, size)
    cdef double decay, onward
    job.wait[0] = 0
    for i in range(job.size):
        job.total[i] = job.least[i] = 0
    for i in range(job.intervals):
        # Stopping is optimal at the top, so a path that has got there needs no more work.
        while size > 0 and not job.phi[size - 1] < late.reaches_top:
            size -= 1
        if size == 0:
            break
        early = integrand(job, 2 * i, size, late.under, job.ratio, job.gains[0], job.signs[0])
        late = integrand(job, 2 * i + 1, size, early.under, job.ratio, job.gains[1], job.signs[1])
        if job.cubic:
            under = max(early.under, late.under)
            smooth = count_negative(job.signs[0], job.signs[1], under, smooth)
            mend_kinks(
                job, smooth, under, job.rate_before * early.alive, job.rate_before * late.alive,
                job.gains[0], job.gains[1],
            )
        decay = min(max(late.alive / early.alive, 0.2), 1 - 1e-12)
        if job.size == 1:
            minimise(job, i, 0, 1, decay, job.total, job.least, True)
        else:
            falling = count_negative(job.gains[0], job.gains[1], size, falling)
            minimise(job, i, falling, size, decay, job.total, job.least, False)
    while size > 0 and not job.phi[size - 1] < late.reaches_top:
        size -= 1
    if job.onward and size > 0:
        late = integrand(job, 2 * job.intervals, size, size, 1, job.gains[0], job.signs[0])
        for i in range(size):
            onward = job.total[i] + late.alive * min(job.signs[0][i], 0.0)
            if onward < job.least[i]:
                job.least[i], job.wait[0] = onward, job.edges[job.intervals]


cdef inline void with_phases(const Job* given, int n) noexcept nogil:
    """In a copy of the job, the compiler knows a constant n, and unrolls the loops over it."""
    cdef Job job = given[0]
    job.n = n
    wait_and_minimise(&job)


cdef inline void any_phases "vector_body"(void* work) noexcept nogil:
    cdef const Job* job = <const Job*>work
    if job.n == 3:
        with_phases(job, 3)
    elif job.n == 4:
        with_phases(job, 4)
    else:
        wait_and_minimise(job)


cdef double carried(const Job* job) noexcept nogil:
    """How far J₀w can move at one direction, where a table of one level says how far w moves."""
    cdef double mass[MAX_PHASES + 1]
    cdef double alive, moves, total = 0
    cdef Py_ssize_t point, k
    cdef Cell cell
    for point in range(2 * job.intervals + job.onward):
        alive, moves = move(job, point, mass), 0
        find_cell(job, mass, alive, &cell)
        for k in range(job.n):
            moves += cell.weights[k] * cell.rows[k][0]
        total += moves * alive * (job.rate_before if point < 2 * job.intervals else 1)
    return total


cdef inline Py_ssize_t below_boundary(const Job* job, const double* odds) noexcept nogil:
    """How many of the job's odds lie below the table's stopping boundary, and one more."""
    cdef Py_ssize_t k, size = 0, level = job.levels - 1
    cdef bint stops = True
    cdef Cell cell
    find_cell(job, job.q, 1, &cell)
    while stops and level > 0:
        for k in range(job.n):
            stops &= cell.rows[k][level - 1] >= 0
        level -= stops
    while size + 1 < job.size and job.phi[size] <= odds[level]:
        size += 1
    return size + 1


cdef inline void extend_row(const Job* job, const double* odds, double* w) noexcept nogil:
    """Continue the values under 0 upwards, so that a kink at 0 may fall between nodes."""
    cdef Py_ssize_t i, k = job.levels - 2
    cdef double step, slope = 0, bend = 0, peak = INFINITY
    while k > 0 and w[k] >= 0:
        k -= 1
    if k > 0:
        slope = (w[k] - w[k - 1]) / (odds[k] - odds[k - 1])
    if k > 1 and job.cubic:
        bend = slope - (w[k - 1] - w[k - 2]) / (odds[k - 1] - odds[k - 2])
        bend = min(bend / (odds[k] - odds[k - 2]), 0.0)
        slope = max(slope + bend * (odds[k] - odds[k - 1]), 0.0)
        peak = slope / (1e-300 - 2 * bend)
    for i in range(k + 1, job.levels):
        step = min(odds[i] - odds[k], peak)
        w[i] = max(w[k] + (slope + bend * step) * step, 0.0)


cdef class Kernel:
    """J₀ for one model, grid and quadrature. Immutable, so threads may share it.

    Directions lie on the simplex and odds are not negative; callers see to that.
    """

    cdef Job job
    cdef int width
    cdef const double[::1] edges, exits, odds
    cdef const double[:, :, ::1] masses
    cdef const double[:, ::1] directions, taps
    cdef const Py_ssize_t[:, ::1] binomials
    cdef const Py_ssize_t[::1] rows

    def __init__(self, model, double delay_cost, grid, quadrature, int width):
        cdef Job* job = &self.job
        self.width = min(width, widest_supported())
        self.edges, self.masses = quadrature.edges, grid.weighted(quadrature.masses)
        self.exits = model.prior.exit_rates / grid.vertex_weights
        self.odds, self.directions = grid.odds, grid.directions
        self.binomials, self.rows, self.taps = grid.binomials, grid.rows, grid.taps
        job.n, job.intervals = self.exits.shape[0], self.edges.shape[0] - 1
        job.steps, job.levels, job.per_octave = grid.steps, self.odds.shape[0], grid.per_octave
        job.unit, job.top, job.cost, job.cubic = grid.unit, grid.top, delay_cost, grid.degree == 3
        job.onward, job.highest = quadrature.onward, 1 + job.top / job.unit
        job.rate_before, job.ratio = model.rate_before, model.rate_after / model.rate_before
        if (
            job.n > MAX_PHASES
            or quadrature.masses.shape != (2 * job.intervals + job.onward, job.n + 1, job.n + 1)
            or grid.directions.shape != (self.rows.shape[0], job.n)
            or grid.taps.shape != (4, job.levels)
            or grid.binomials.shape != (job.n, job.steps + 1)
            or level_of(job.highest, job.per_octave) >= job.levels
        ):
            raise ValueError("the model, the grid and the quadrature do not match")
        job.edges, job.masses, job.exits = &self.edges[0], &self.masses[0, 0, 0], &self.exits[0]
        job.binomials, job.rows, job.taps = &self.binomials[0, 0], &self.rows[0], &self.taps[0, 0]

    cdef Job begin(self, const double[:, ::1] table, const double* odds, Py_ssize_t size) except *:
        """A job with room to work, to be freed through `memory`."""
        cdef Job job = self.job
        if table.shape[0] != self.rows.shape[0] or table.shape[1] != job.levels:
            raise ValueError("the table does not match the grid")
        # Each array starts on a cache line, since a vector that spans two is slow.
        cdef Py_ssize_t wide = whole_vectors(size), high = whole_vectors(job.levels + 3)
        job.memory = calloc(9 * wide + 3 * high + 16, sizeof(double))
        if job.memory == NULL:
            raise MemoryError
        job.total = <double*>((<uintptr_t>job.memory + 63) & ~<uintptr_t>63)
        job.least, job.wait, job.phi = job.total + wide, job.total + 2 * wide, job.total + 8 * wide
        job.gains[0], job.gains[1] = job.total + 3 * wide, job.total + 4 * wide
        job.signs[0], job.signs[1] = job.total + 5 * wide, job.total + 6 * wide
        job.below = <int*>(job.total + 7 * wide)
        job.blended = job.total + 9 * wide + 8  # with a 0 before it, and two after
        job.bends, job.slopes = job.blended + high, job.blended + 2 * high
        memcpy(job.phi, odds, size * sizeof(double))
        job.size, job.old, job.done, job.first, job.fresh = size, &table[0, 0], 0, 0, 0
        return job

    cdef void run(self, Job* job, double* out) noexcept nogil:
        job.active = below_boundary(job, &self.odds[0]) if job.cubic and job.size > 1 else job.size
        run_vectorised(self.width, job)
        # J₀w rises with the odds, so the rest stop if the last of these does.
        if job.active < job.size and job.least[job.active - 1] < 0:
            job.active = job.size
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
        cdef Job job = self.begin(table, &odds[0], odds.shape[0])
        with nogil:
            for i in range(directions.shape[0]):
                job.q = &directions[i, 0]
                self.run(&job, &out[i, 0])
        free(job.memory)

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
        cdef Job job = self.begin(table, &self.odds[0], 1)
        with nogil:
            for i in range(directions.shape[0]):
                job.q, job.phi[0] = &directions[i, 0], odds[i]
                self.run(&job, &out[i, 0])
                out[i, 1] = job.wait[0]
        free(job.memory)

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
        cdef Job job = self.begin(old, &self.odds[0], self.job.levels)
        job.new, job.done, job.first = &new[0, 0], done, first
        with nogil:
            for row in range(first, last):
                job.q, job.fresh = &self.directions[row, 0], row
                self.run(&job, &new[row, 0])
                extend_row(&job, &self.odds[0], &new[row, 0])
        free(job.memory)

    def residuals(
        self, const double[::1] changes, double[::1] out,
        Py_ssize_t done, Py_ssize_t first, Py_ssize_t last,
    ):
        """Bound what J₀ would change in these rows after a `sweep` that made these `changes`."""
        cdef Py_ssize_t row
        if not 0 <= done <= first <= last <= changes.shape[0] == out.shape[0] == self.rows.shape[0]:
            raise ValueError("the rows do not match the grid")
        cdef Job job = self.job
        cdef double* zeros = <double*>calloc(last + 1, sizeof(double))
        if zeros == NULL:
            raise MemoryError
        job.levels, job.old, job.new, job.done, job.first = 1, &changes[0], zeros, done, first
        with nogil:
            for row in range(first, last):
                job.q, job.fresh = &self.directions[row, 0], row
                out[row] = carried(&job)
        free(zeros)

    def extend(self, double[:, ::1] table):
        """Make values of J₀ ready for interpolation, in place."""
        cdef Py_ssize_t row
        if table.shape[1] != self.job.levels:
            raise ValueError("the table does not match the grid")
        with nogil:
            for row in range(table.shape[0]):
                extend_row(&self.job, &self.odds[0], &table[row, 0])
