"""One backward pass over (time, odds), which finds the threshold b(t) and what it costs.

U is the risk divided by the chance of no change so far. The odds φ are measured as y = φ / b(t),
so the free boundary stays at y = 1, where U = 1. Each step solves for U given b, and moves b
until stopping there is just as good as going on. `_schemes.py` makes the steps' coefficients.

The odds are discretised by the upwind discontinuous Galerkin method with cubic cells (Cockburn and
Shu, 2001, J. Sci. Comput. 16). In time, each step is implicit and draws on the two before it, which
serves both for BDF2 and for the stages of a diagonally implicit Runge-Kutta method (Hairer and
Wanner, 1996, Solving Ordinary Differential Equations II, chapters V and IV).
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, exp, expm1, fabs, log, sqrt
from libc.string cimport memcpy, memset

from pdisorder._threshold._galerkin cimport (
    ORDER, Cells, add_gathered, add_jump, add_product, add_stretched, add_value, gather_jump,
    solve_banded,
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
    double exposed  # the integral of the exposure over `time`
    double instant  # 1 for a step just before a break, which finds b and leaves U as it is


cdef inline double closed_delay(const Step* step, double odds) noexcept nogil:
    """The mean delay that builds up over a step with no evidence, from these odds."""
    cdef double hazard = step.hazard
    return step.time * (odds + (1 + expm1(-hazard) / hazard if hazard > 1e-6 else hazard / 2))


cdef class Pass:
    cdef const double[::1] edges
    cdef Step step  # the current one
    cdef double[:, ::1] matrix, jumps, pairs
    cdef double[::1] rung
    cdef Cells cells
    cdef Py_ssize_t size, index
    cdef double cost
    cdef bint rough  # whether the hazard or the exposure has jumps or a season
    cdef double slope, slope_time  # of `excess` in log b, and the step at which it was measured
    cdef double later[2]  # b at the two steps after this one
    cdef double latest  # b in the step that was taken last

    def __init__(self, edges, double delay_cost, bint rough):
        self.edges, self.cost, self.rough = edges, delay_cost, rough
        self.slope, self.slope_time, self.latest, self.index = 1, 0, 0, -1
        if self.edges.shape[0] < 2:
            raise ValueError("there must be two edges or more")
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

    cdef double place(
        self, const Step* step, double guess, double slope, double precision
    ) noexcept nogil:
        """The root of `excess`, by secants in log b that fall back on bisection.

        `slope` is from a step like this one, or else 0.
        """
        cdef double low = log(step.low), high = log(step.high)
        cdef double x = min(max(log(guess), low), high), last = 0, last_excess = 0, excess, trial
        cdef bint low_seen = False, high_seen = False
        # The slope scales with the step, and a stale one would accept any guess.
        cdef bint known = slope or (
            not self.rough and 0.5 * self.slope_time < step.time < 2 * self.slope_time
        )
        cdef int turn
        if slope:
            self.slope, self.slope_time = slope, step.time
        for turn in range(100):
            excess = self.excess(step, exp(x))
            if turn > 0 and (excess - last_excess) / (x - last) > 0:
                # U is concave and between 0 and 1, so a steeper secant has met a jump.
                self.slope = min((excess - last_excess) / (x - last), 4)
                self.slope_time = step.time
            if excess > 0:
                high, high_seen = x, True
            else:
                low, low_seen = x, True
            trial = x - min(max(excess / self.slope, -0.5 - turn), 0.5 + turn)
            if high - low < precision:  # at a bound or a jump, where the slope tells nothing
                self.slope, self.slope_time = min(self.slope, 1), 0
                break
            if fabs(trial - x) < precision and (turn or known):
                break
            if fabs(trial - x) < precision:
                trial = x - precision if excess > 0 else x + precision
            if (trial <= low and low_seen) or (trial >= high and high_seen) or (
                turn % 3 == 2 and turn > 3 and low_seen and high_seen
            ):
                trial = (low + high) / 2
            last, last_excess, x = x, excess, min(max(trial, low), high)
        return exp(x)

    def run(self, steps, double[::1] odds, double[::1] slopes, double precision):
        """Take these steps, latest first, on from the state that the pass is in.

        `odds` holds guesses of b, and `slopes` those of `place`. Both get the values found.
        With an infinite `precision`, the guesses stand.
        """
        cdef const double[:, ::1] rows = steps
        cdef double correction = 1, b
        cdef Py_ssize_t index
        if rows.shape[1] * sizeof(double) != sizeof(Step) or not (
            odds.shape[0] == slopes.shape[0] == rows.shape[0] > 0
        ):
            raise ValueError("steps, odds and slopes must have one entry for each step")
        self.check(rows.shape[0])
        if not self.latest:
            self.latest = self.later[0] = odds[0]
        with nogil:
            for index in range(odds.shape[0]):
                if index % 64 == 63:
                    with gil:
                        PyErr_CheckSignals()
                self.index, self.step = index, (<const Step*>&rows[index, 0])[0]
                if self.step.instant:
                    if precision < INFINITY:
                        odds[index] = self.before_break(&self.step, precision)
                    continue
                memcpy(&self.pairs[2, 0], &self.pairs[1, 0], 2 * self.size * sizeof(double))
                memcpy(&self.pairs[1, 0], &self.pairs[0, 0], 2 * self.size * sizeof(double))
                self.later[0], self.later[1] = self.latest, self.later[0]
                b = self.place(&self.step, odds[index] * correction, slopes[index], precision)
                self.finish(&self.step, b)
                correction, odds[index], self.latest = b / odds[index], b, b
                if precision < INFINITY:
                    slopes[index] = self.slope if self.slope_time == self.step.time else 0

    cdef double before_break(self, const Step* step, double precision) noexcept nogil:
        """b just before a break. The rates are those of `step`, and U is that of the break."""
        return self.latest

    cdef void check(self, Py_ssize_t steps) except *:
        """Raise an error if the pass cannot take so many steps."""

    def figures(self, double odds):
        """The chance of a false alarm and the delay, from these odds in the last step taken."""
        cdef double[2] pair = [0, 0]
        if self.index < 0:
            raise ValueError("no step has been taken")
        self.value(odds, self.latest, pair)
        return pair[0], pair[1]

    @property
    def state(self):
        """The coefficients of U, in pairs, and then b. A step that restarts needs no more."""
        return np.append(self.pairs[0], self.latest)

    @state.setter
    def state(self, const double[::1] state):
        if state.shape[0] != 2 * self.size + 1:
            raise ValueError("the state has the wrong length")
        memcpy(&self.pairs[0, 0], &state[0], 2 * self.size * sizeof(double))
        self.latest = state[2 * self.size]


cdef class EventPass(Pass):
    """Implicit steps of U_t + (η + (η - de)φ)U_φ + λ0 e (E U(ρφ) - U) - ηU + cφ = 0, upwind in y.

    `atoms` holds the values of ρ and their chances. e is the exposure.

    If b is smooth, U_t is best taken at a fixed y, so that the kink at b stays put. But where the
    hazard or the exposure jumps, b moves like the square root of the time, while U far below b
    hardly moves. A pass that is `rough` therefore takes U_t at fixed odds.
    """

    cdef const double[:, ::1] atoms
    cdef double rate, drift
    cdef Py_ssize_t lower, upper

    def __init__(self, edges, delay_cost, rough, double rate, double drift, atoms):
        super().__init__(edges, delay_cost, rough)
        self.atoms, self.rate, self.drift = atoms, rate, drift
        if self.atoms.shape[0] != 2:
            raise ValueError("atoms must have two rows")
        for ratio, chance in atoms.T.tolist():
            add_jump(self.cells, 0, ratio, 0, chance, &self.jumps[0, 0], &self.rung[0])
        cdef Py_ssize_t i, j
        self.lower = self.upper = 2 * ORDER - 1
        for i in range(self.size):
            for j in range(self.size):
                if self.jumps[i, j]:
                    self.lower, self.upper = max(self.lower, i - j), max(self.upper, j - i)

    cdef double cost_of_waiting(
        self, const Step* step, double b, const double* pair, double y
    ) noexcept nogil:
        """What it costs over the step to wait at the odds b for an event, with U = 1 there.

        Those odds are `y` in the frame of `pair`.
        """
        cdef double[2] edge = [0, 0]
        cdef Py_ssize_t i
        for i in range(self.atoms.shape[1]):
            add_value(self.cells, pair, self.atoms[0, i] * y, self.atoms[1, i], edge)
        return step.time * self.cost * b - step.hazard + self.rate * step.exposed * (
            edge[0] + self.cost * edge[1] - 1
        )

    cdef double before_break(self, const Step* step, double precision) noexcept nogil:
        # Backwards in time b can jump only upwards, over the odds at which waiting has come to pay.
        cdef const double* pair = &self.pairs[0, 0]
        cdef double low = self.latest, middle
        cdef double high = min(
            (step.hazard + self.rate * step.exposed) / (step.time * self.cost), step.high
        )
        if self.cost_of_waiting(step, low, pair, 1) >= 0:
            return low
        while high > low * (1 + precision):
            middle = sqrt(low * high)
            if self.cost_of_waiting(step, middle, pair, middle / self.latest) < 0:
                low = middle
            else:
                high = middle
        return low

    cdef double excess(self, const Step* step, double b) noexcept nogil:
        cdef double* pair = &self.pairs[0, 0]
        cdef double[2] edge = [0, 0]
        cdef double[2] beyond = [1, 0]  # U just past y = 1, where the alarm rings
        cdef double[2] weights = [step.next, step.after]
        cdef double events = self.rate * step.exposed, gain = 0
        cdef double leaving = step.now + step.hazard + events
        # Over the step, y moves by base + tilt * y.
        cdef double base = step.hazard / b, tilt = step.hazard - self.drift * step.exposed
        cdef Py_ssize_t i
        if self.is_closed(step):
            return self.excess_when_closed(step, b)
        if self.rough:
            memset(pair, 0, 2 * self.size * sizeof(double))
            for i in range(2):
                if weights[i]:
                    add_stretched(
                        self.cells, &self.pairs[i + 1, 0], b / self.later[i], 0, weights[i], NULL,
                        pair,
                    )
            gain = self.outrun(step, b, base + tilt, beyond)
        else:
            tilt = tilt + step.now - (step.next * self.later[0] + step.after * self.later[1]) / b
            for i in range(2 * self.size):
                pair[i] = step.next * self.pairs[1, i] + step.after * self.pairs[2, i]
        self.assemble(step, b, base, tilt, events, leaving, beyond)
        solve_banded(&self.matrix[0, 0], self.size, self.lower, self.upper, pair)
        if base + tilt < 0:  # silence leads away from the threshold, so U need only be continuous
            add_value(self.cells, pair, 1, 1, edge)
            return edge[0] + self.cost * edge[1] - 1
        # or else it must also be smooth
        return (self.cost_of_waiting(step, b, pair, 1) - gain) / leaving

    cdef bint is_closed(self, const Step* step) noexcept nogil:
        """Without exposure the odds follow a known path, and the step needs no equation."""
        return self.rough and step.exposed == 0 and step.next == 1

    cdef double excess_when_closed(self, const Step* step, double b) noexcept nogil:
        cdef double[2] change = [0, 0]
        cdef double hazard = min(step.hazard, 300)
        cdef double y = (b + (1 + b) * expm1(hazard)) / self.later[0]
        if not y < 1:
            return step.time * self.cost * b - step.hazard
        # Measured from the later U's own edge, the error of the cells cancels.
        add_value(self.cells, &self.pairs[1, 0], y, exp(-hazard), change)
        add_value(self.cells, &self.pairs[1, 0], 1, -exp(-hazard), change)
        return change[0] + expm1(-hazard) + self.cost * (change[1] + closed_delay(step, b))

    cdef void finish(self, const Step* step, double b) noexcept nogil:
        if not self.is_closed(step):
            return
        cdef double* pair = &self.pairs[0, 0]
        cdef double hazard = min(step.hazard, 300), left, right
        cdef double scale = b * exp(hazard) / self.later[0], shift = expm1(hazard) / self.later[0]
        # Odds that pass the later threshold ring on the way, the sooner the nearer they are to b.
        cdef double farthest = max(scale + shift - 1, 1e-300)
        cdef double[2] ramp = [-expm1(-hazard) / farthest, -closed_delay(step, b) / farthest]
        cdef Py_ssize_t cell
        memset(pair, 0, 2 * self.size * sizeof(double))
        add_stretched(self.cells, &self.pairs[1, 0], scale, shift, exp(-hazard), ramp, pair)
        for cell in range(self.cells.count):
            left, right = b * self.edges[cell], b * self.edges[cell + 1]
            pair[2 * ORDER * cell + 1] += closed_delay(step, (left + right) / 2)
            pair[2 * ORDER * cell + 3] += step.time * (right - left) / 2

    cdef double outrun(
        self, const Step* step, double b, double speed, double* beyond
    ) noexcept nogil:
        """What waiting gains if the threshold rises faster than the odds that touch it.

        Those odds then ring no alarm, so `beyond` becomes what they go on to. In a rough pass the
        weight `next` is also the time to the next step, over `time`.
        """
        cdef double[2] edge = [0, 0]
        if not (speed > 0 and step.next):
            return 0
        cdef double y = b / self.later[0] * (1 + speed * step.next)
        if not y < 1:
            return 0
        beyond[0] = beyond[1] = 0
        add_value(self.cells, &self.pairs[1, 0], y, 1, beyond)
        # Measured from the later U's own edge, the error of the cells cancels.
        add_value(self.cells, &self.pairs[1, 0], 1, 1, edge)
        cdef double gain = edge[0] - beyond[0] + self.cost * (edge[1] - beyond[1])
        beyond[1] = (1 - beyond[0]) / self.cost
        return gain / step.next

    cdef void assemble(
        self, const Step* step, double b, double base, double tilt, double events, double leaving,
        const double* beyond,
    ) noexcept nogil:
        """Write the linear system of one implicit step: `matrix`, and its right sides `pairs[0]`.

        Those already hold the later steps' U. With the velocity v(y) = base + tilt y, the step is

            leaving U - v U' - events U(ρy) = the later steps' U + the cost of delay.

        Row ORDER * cell + a is this equation projected on the cell's Legendre polynomial P_a, and
        column ORDER * cell + k is the coefficient of P_k. The two right sides share the matrix:
        even entries are for the false alarm, odd ones for the delay.
        """
        cdef Py_ssize_t cell, i, j, a, k, first, last
        cdef double left, right, norm, outward, inward, within, sign
        cdef double* pair = &self.pairs[0, 0]
        cdef double* row
        cdef const double* jumps
        for cell in range(self.cells.count):
            left, right, first = self.edges[cell], self.edges[cell + 1], ORDER * cell
            # Delay accrues at the rate φ = b y, which is linear and so needs only P_0 and P_1.
            pair[2 * first + 1] += step.time * b * (right + left) / 2
            pair[2 * first + 3] += step.time * b * (right - left) / 2
            last = min(first + ORDER + self.upper, self.size)  # as far as the elimination goes
            within = (2 * base + tilt * (right + left)) / (right - left)
            for a in range(ORDER):
                i, norm = first + a, (2 * a + 1) / (right - left)
                row, jumps = &self.matrix[i, 0], &self.jumps[i, 0]
                # An event takes y to ρy. The part that passes 1 is an alarm, and is known.
                for j in range(max(first - self.lower, 0), last):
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
                if cell + 1 == self.cells.count:
                    pair[2 * i] += outward * beyond[0]
                    pair[2 * i + 1] += outward * beyond[1]

    cdef void value(self, double odds, double b, double* pair) noexcept nogil:
        add_value(self.cells, &self.pairs[0, 0], odds / b, 1, pair)


cdef class CountPass(Pass):
    """Steps of U(φ) = cost + Σ chance(count) U'(factor φ + fresh), with U' one bin later.

    A step may stride over many bins. U' is then interpolated, and depends on U itself.
    """

    cdef const double[::1] chances, factors, fresh
    cdef const Py_ssize_t[::1] firsts
    cdef double[::1] ahead, cubics

    def __init__(self, edges, delay_cost, rough):
        super().__init__(edges, delay_cost, rough)
        self.ahead, self.cubics = np.zeros(2 * self.size), np.zeros(self.size * self.size)
        self.firsts = np.zeros(1, np.intp)

    def load(self, transitions):
        """Take the chance, factor and fresh odds of each count, for each step of the next `run`."""
        self.chances, self.factors, self.fresh = np.concatenate(transitions, axis=1)
        self.firsts = np.cumsum([0, *[rows.shape[1] for rows in transitions]], dtype=np.intp)
        self.index = -1

    cdef void check(self, Py_ssize_t steps) except *:
        if self.firsts.shape[0] != steps + 1:
            raise ValueError("the transitions of each step must be loaded first")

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
        cdef const double* row
        cdef double* out
        cdef double scale, shift, weight, past = 0, now = step.now
        memset(&self.jumps[0, 0], 0, self.size * self.size * sizeof(double))
        memset(&self.rung[0], 0, self.size * sizeof(double))
        for i in range(self.firsts[self.index], self.firsts[self.index + 1]):
            scale = max(min(self.factors[i] * (b / then), 1e300), 1e-300)
            shift, weight = self.fresh[i] / then, surviving * self.chances[i]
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
            row, out = &self.jumps[i, 0], &self.matrix[i, 0]
            pair[2 * i], pair[2 * i + 1] = self.rung[i], 0
            add_product(row, &self.ahead[0], self.size, pair + 2 * i)
            if now:
                for j in range(self.size):
                    out[j] = -now * row[j]
                out[i] += 1
        for i in range(self.cells.count):
            j = 2 * ORDER * i
            pair[j + 1] += step.delay + step.time * b * (self.edges[i + 1] + self.edges[i]) / 2
            pair[j + 3] += step.time * b * (self.edges[i + 1] - self.edges[i]) / 2
        if step.now:
            solve_banded(&self.matrix[0, 0], self.size, self.size, self.size, pair)

    cdef void value(self, double odds, double b, double* pair) noexcept nogil:
        cdef const Step* step = &self.step
        cdef double then = self.next_threshold(step, b), surviving = exp(-step.hazard)
        cdef Py_ssize_t i
        pair[1] += step.delay + step.time * odds
        for i in range(self.firsts[self.index], self.firsts[self.index + 1]):
            add_value(
                self.cells, &self.ahead[0], (self.factors[i] * odds + self.fresh[i]) / then,
                surviving * self.chances[i], pair,
            )
