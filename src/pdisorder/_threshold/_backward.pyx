"""One backward pass over (time, odds), which finds the threshold b(t) and what it costs.

U is the risk divided by the chance of no change so far. The odds φ are measured as y = φ / b(t),
so the free boundary stays at y = 1, where U = 1. Each step solves for U given b, and moves b
until stopping there is just as good as going on. `_schemes.py` makes the steps' coefficients.

The odds are discretised by the upwind discontinuous Galerkin method with cubic cells (Cockburn and
Shu, 2001, J. Sci. Comput. 16), and time by the two-step backward differentiation formula, BDF2
(Hairer and Wanner, 1996, Solving Ordinary Differential Equations II, chapter V).
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport exp, fabs, log
from libc.string cimport memcpy, memset

from pdisorder._threshold._galerkin cimport (
    ORDER, Cells, add_gathered, add_jump, add_value, gather_jump, solve_banded,
)

import numpy as np


cdef struct Step:
    double low  # the range of b
    double high
    double now  # weights of this step and the two after it
    double next
    double after
    double time
    double hazard  # accumulated over `time`
    double delay  # within a bin, from a change that comes in it


cdef class Pass:
    cdef const double[::1] edges
    cdef const double[:, ::1] steps
    cdef double[:, ::1] matrix, jumps, pairs
    cdef double[::1] rung
    cdef Cells cells
    cdef Py_ssize_t size, index
    cdef double cost
    cdef double slope, slope_time  # of `excess` in log b, and the step at which it was measured
    cdef double later[2]  # b at the two steps after this one

    def __init__(self, edges, steps, double delay_cost):
        self.edges, self.steps, self.cost = edges, steps, delay_cost
        if self.edges.shape[0] < 2 or self.steps.shape[1] * sizeof(double) != sizeof(Step):
            raise ValueError("the edges or the steps have the wrong shape")
        self.cells = Cells(&self.edges[0], self.edges.shape[0] - 1)
        self.size = ORDER * self.cells.count
        self.matrix, self.jumps = np.zeros((2, self.size, self.size))
        self.pairs, self.rung = np.zeros((3, 2 * self.size)), np.zeros(self.size)

    cdef double excess(self, const Step* step, double b) noexcept nogil:
        """What going on at the threshold b costs more than stopping."""
        return 0

    cdef void finish(self, const Step* step, double b) noexcept nogil:
        """Leave U in pairs[0], if the last call of `excess` has not."""

    cdef void value(self, double odds, double b, double* pair) noexcept nogil:
        """Add the chance of a false alarm and the delay, at `odds` in the current step."""

    cdef double place(self, const Step* step, double guess, double precision) noexcept nogil:
        """The root of `excess`, by secants in log b that fall back on bisection."""
        cdef double low = log(step.low), high = log(step.high)
        cdef double x = min(max(log(guess), low), high), last = 0, last_excess = 0, excess, trial
        cdef bint low_seen = False, high_seen = False
        # The slope scales with the step, and a stale one would accept any guess.
        cdef bint known = 0.5 * self.slope_time < step.time < 2 * self.slope_time
        cdef int turn
        for turn in range(100):
            excess = self.excess(step, exp(x))
            if turn > 0 and (excess - last_excess) / (x - last) > 0:
                self.slope, self.slope_time = (excess - last_excess) / (x - last), step.time
            if excess > 0:
                high, high_seen = x, True
            else:
                low, low_seen = x, True
            trial = x - min(max(excess / self.slope, -0.5 - turn), 0.5 + turn)
            if high - low < precision or (fabs(trial - x) < precision and (turn or known)):
                break
            if fabs(trial - x) < precision:
                trial = x - precision if excess > 0 else x + precision
            if (trial <= low and low_seen) or (trial >= high and high_seen) or (
                turn % 3 == 2 and turn > 3 and low_seen and high_seen
            ):
                trial = (low + high) / 2
            last, last_excess, x = x, excess, min(max(trial, low), high)
        return exp(x)

    def run(self, double[::1] odds, double initial_odds, double precision):
        """Turn guesses of b, latest first, into the answer. Return the pair at the start."""
        cdef double[2] pair = [0, 0]
        cdef double correction = 1, b = 1
        cdef const Step* step
        cdef Py_ssize_t index
        if not odds.shape[0] == self.steps.shape[0] > 0:
            raise ValueError("odds must have one entry for each step")
        self.slope, self.slope_time, self.later[0], self.later[1] = 1, 0, odds[0], odds[0]
        for index in range(odds.shape[0]):
            self.index = index
            PyErr_CheckSignals()
            with nogil:
                if self.index:
                    memcpy(&self.pairs[2, 0], &self.pairs[1, 0], 2 * self.size * sizeof(double))
                    memcpy(&self.pairs[1, 0], &self.pairs[0, 0], 2 * self.size * sizeof(double))
                    self.later[0], self.later[1] = b, self.later[0]
                step = <const Step*>&self.steps[self.index, 0]
                b = self.place(step, odds[self.index] * correction, precision)
                self.finish(step, b)
                correction, odds[self.index] = b / odds[self.index], b
        self.value(initial_odds, b, pair)
        return pair[0], pair[1]


cdef class EventPass(Pass):
    """Implicit steps of U_t + (η + (η - d)φ)U_φ + λ0 (U(ρφ) - U) - ηU + cφ = 0, upwind in y."""

    cdef double rate, ratio, drift
    cdef Py_ssize_t lower, upper

    def __init__(self, edges, steps, delay_cost, double rate_before, double rate_after):
        super().__init__(edges, steps, delay_cost)
        self.ratio, self.drift = rate_after / rate_before, rate_after - rate_before
        self.rate = rate_before if self.drift else 0
        add_jump(self.cells, 0, self.ratio, 0, 1, &self.jumps[0, 0], &self.rung[0])
        rows, columns = np.nonzero(self.jumps)
        self.lower = (rows - columns).max(initial=2 * ORDER - 1)
        self.upper = (columns - rows).max(initial=2 * ORDER - 1)

    cdef double excess(self, const Step* step, double b) noexcept nogil:
        cdef double* pair = &self.pairs[0, 0]
        cdef double[2] edge = [0, 0]
        cdef double events = self.rate * step.time
        cdef double leaving = step.now + step.hazard + events
        # Over the step, y moves by base + tilt * y.
        cdef double base = step.hazard / b, tilt = (
            step.hazard - self.drift * step.time
            + step.now - (step.next * self.later[0] + step.after * self.later[1]) / b
        )
        self.assemble(step, b, base, tilt, events, leaving)
        solve_banded(&self.matrix[0, 0], self.size, self.lower, self.upper, pair)
        if base + tilt < 0:  # silence leads away from the threshold, so U need only be continuous
            add_value(self.cells, pair, 1, 1, edge)
            return edge[0] + self.cost * edge[1] - 1
        add_value(self.cells, pair, self.ratio, 1, edge)  # or else it must also be smooth
        return (
            step.time * self.cost * b - step.hazard + events * (edge[0] + self.cost * edge[1] - 1)
        ) / leaving

    cdef void assemble(
        self, const Step* step, double b, double base, double tilt, double events, double leaving
    ) noexcept nogil:
        """Write the linear system of one implicit step: `matrix`, and its right sides `pairs[0]`.

        With the velocity v(y) = base + tilt y, the step reads

            leaving U - v U' - events U(ρy) = the later steps' U + the cost of delay.

        Row ORDER * cell + a is this equation projected on the cell's Legendre polynomial P_a, and
        column ORDER * cell + k is the coefficient of P_k. The two right sides share the matrix:
        even entries are for the false alarm, odd ones for the delay.
        """
        cdef Py_ssize_t cell, i, j, a, k, first
        cdef double left, right, norm, outward, inward, within, sign
        cdef double* pair = &self.pairs[0, 0]
        cdef double* row
        cdef const double* jumps
        for i in range(2 * self.size):
            pair[i] = step.next * self.pairs[1, i] + step.after * self.pairs[2, i]
        for cell in range(self.cells.count):
            left, right, first = self.edges[cell], self.edges[cell + 1], ORDER * cell
            # Delay accrues at the rate φ = b y, which is linear and so needs only P_0 and P_1.
            pair[2 * first + 1] += step.time * b * (right + left) / 2
            pair[2 * first + 3] += step.time * b * (right - left) / 2
            within = (2 * base + tilt * (right + left)) / (right - left)
            for a in range(ORDER):
                i, norm = first + a, (2 * a + 1) / (right - left)
                row, jumps = &self.matrix[i, 0], &self.jumps[i, 0]
                # An event takes y to ρy. The part that passes 1 is an alarm, and is known.
                for j in range(max(i - self.lower, 0), min(i + self.upper + 1, self.size)):
                    row[j] = -events * jumps[j]
                pair[2 * i] += events * self.rung[i]
                # x P_a' = a P_a + lower terms, so v U' adds to the diagonal and above it only.
                row[i] += leaving - a * tilt
                # Upwind flux: where the flow leaves the cell, U is tied to the neighbour's value
                # at that edge. P_k is 1 at a cell's right edge, and (-1)^k at its left.
                outward = norm * max(base + tilt * right, 0.0)
                inward = norm * min(base + tilt * left, 0.0) * (1 - 2 * (a & 1))
                for k in range(ORDER):
                    sign = 1 - 2 * (k & 1)
                    if k > a:
                        row[first + k] -= (2 * a + 1) * (within if (k - a) & 1 else tilt)
                    row[first + k] += outward - inward * sign
                    if cell + 1 < self.cells.count:
                        row[first + ORDER + k] -= outward * sign
                    if cell > 0:
                        row[first - ORDER + k] += inward
                if cell + 1 == self.cells.count:  # past the last cell the alarm has rung
                    pair[2 * i] += outward

    cdef void value(self, double odds, double b, double* pair) noexcept nogil:
        add_value(self.cells, &self.pairs[0, 0], odds / b, 1, pair)


cdef class CountPass(Pass):
    """Steps of U(φ) = cost + Σ chance(count) U'(factor φ + fresh), with U' one bin later.

    A step may stride over many bins. U' is then interpolated, and depends on U itself.
    """

    cdef const double[::1] chances
    cdef const double[:, :, ::1] maps
    cdef double[::1] ahead, cubics

    def __init__(self, edges, steps, delay_cost, chances, maps):
        super().__init__(edges, steps, delay_cost)
        self.chances, self.maps, self.ahead = chances, maps, np.zeros(2 * self.size)
        self.cubics = np.zeros(self.size * self.size)
        if maps.shape != (len(steps), 2, len(chances)):
            raise ValueError("maps must hold a factor and fresh odds for each step and count")

    cdef double next_threshold(self, const Step* step, double b) noexcept nogil:
        return max(step.now * b + step.next * self.later[0] + step.after * self.later[1], 1e-300)

    cdef void look_ahead(self, const Step* step, double now) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(2 * self.size):
            self.ahead[i] = step.next * self.pairs[1, i] + step.after * self.pairs[2, i]
            if now:
                self.ahead[i] += now * self.pairs[0, i]

    cdef double excess(self, const Step* step, double b) noexcept nogil:
        cdef double[2] edge = [0, 0]
        if step.now:
            self.advance(step, b)
        self.look_ahead(step, step.now)
        self.value(b, b, edge)
        return edge[0] + self.cost * edge[1] - 1

    cdef void finish(self, const Step* step, double b) noexcept nogil:
        if not step.now:
            self.advance(step, b)

    cdef void advance(self, const Step* step, double b) noexcept nogil:
        cdef Py_ssize_t i, j
        cdef double then = self.next_threshold(step, b), surviving = exp(-step.hazard)
        cdef double* pair = &self.pairs[0, 0]
        cdef double first, second, scale, shift, weight, past = 0
        memset(&self.jumps[0, 0], 0, self.size * self.size * sizeof(double))
        memset(&self.rung[0], 0, self.size * sizeof(double))
        for i in range(self.chances.shape[0]):
            scale = max(min(self.maps[self.index, 0, i] * (b / then), 1e300), 1e-300)
            shift, weight = self.maps[self.index, 1, i] / then, surviving * self.chances[i]
            if not shift < 1:
                past += weight
                continue
            j = gather_jump(self.cells, scale, shift, weight, &self.cubics[0])
            add_jump(self.cells, j, scale, shift, weight, &self.jumps[0, 0], &self.rung[0])
        add_gathered(self.cells, &self.cubics[0], &self.jumps[0, 0])
        for i in range(self.cells.count):
            self.rung[ORDER * i] += past
        self.look_ahead(step, 0)
        for i in range(self.size):
            first, second = self.rung[i], 0
            for j in range(self.size):
                first += self.jumps[i, j] * self.ahead[2 * j]
                second += self.jumps[i, j] * self.ahead[2 * j + 1]
                self.matrix[i, j] = (i == j) - step.now * self.jumps[i, j]
            pair[2 * i], pair[2 * i + 1] = first, second
        for i in range(self.cells.count):
            j = 2 * ORDER * i
            pair[j + 1] += step.delay + step.time * b * (self.edges[i + 1] + self.edges[i]) / 2
            pair[j + 3] += step.time * b * (self.edges[i + 1] - self.edges[i]) / 2
        if step.now:
            solve_banded(&self.matrix[0, 0], self.size, self.size, self.size, pair)

    cdef void value(self, double odds, double b, double* pair) noexcept nogil:
        cdef const Step* step = <const Step*>&self.steps[self.index, 0]
        cdef double then = self.next_threshold(step, b), surviving = exp(-step.hazard)
        cdef Py_ssize_t i
        pair[1] += step.delay + step.time * odds
        for i in range(self.chances.shape[0]):
            add_value(
                self.cells, &self.ahead[0],
                (self.maps[self.index, 0, i] * odds + self.maps[self.index, 1, i]) / then,
                surviving * self.chances[i], pair,
            )
