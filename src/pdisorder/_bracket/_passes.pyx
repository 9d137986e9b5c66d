"""The lower and upper bounds of one direction, carried back through time.

`_reference.py` states a step in plain Python, and docs/proof.md proves it. The bounds hold wherever
the nodes lie, so only this file says how they are placed. Symbols: x is the paper's odds times the
chance S that the change is still to come, f the prior's density, h the step, and W the least
risk less S.
"""

import numpy as np

from libc.math cimport NAN, expm1, fabs, pow, sqrt
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy


cdef enum:
    LEVELS = 24
    MOST_PHASES = 8  # for which lines can be kept by phase


# A node: its place, a lower bound, that bound's slope up to the next node, and the risk of a
# rule as a line in x. The line's intercept for each phase may follow.
cdef enum:
    X, LOW, CHORD, SLOPE, BASE, PHASES


# The least bend that W is taken to have, as a share of its depth. Figure 2d needs about this.
cdef double STRAIGHT = 0.3


cdef struct Level:
    # With this many events, the step ends at gain * x + something from `least` to `most`.
    double gain, least, mean, most, share  # `share` mixes `least` and `most` into `mean`
    double jump, inflow_low, inflow_high  # for the range of x within the step
    double chance, time, fixed, rising  # the running cost is fixed + rising * x
    double chance_after, arrivals
    double fixed_by_phase[MOST_PHASES]
    const double* seen[3]  # where the last searches ended


cdef struct Share:
    double low, base, slope  # of some levels: a lower bound at one x, and the line of a rule


cdef struct Rare:
    # The share of the levels from 2 up, at x.
    double x
    Share share
    double by_phase[MOST_PHASES]


cdef struct Step:
    int n, levels, width
    double h, cost, rate, drift, alive, gone, f_low, f_high
    double slack  # the allowance for rounding
    const double* nodes  # those of the step's end
    const double* zero  # the line of stopping, after the last node
    const double* moves
    const double* by_phase
    Level level[LEVELS]
    # Two events in a step are rare, so their share is found only at every `stride`-th node of the
    # step's end, or at every x if that is 0. `rare` is for the two such knots around the last x.
    int stride
    const double* knot
    Rare rare[2]
    double chord


cdef inline double dot(const double* first, const double* second, int n) noexcept nogil:
    cdef double total = 0
    cdef int i
    for i in range(n):
        total += first[i] * second[i]
    return total


cdef inline const double* find(const double* node, int width, double x) noexcept nogil:
    """The last node at or under x, which is not negative. A NaN ends the nodes."""
    while x >= node[width + X]:
        node += width
    while x < node[X]:
        node -= width
    return node


cdef inline double low_at(const double** seen, int width, double x) noexcept nogil:
    cdef const double* node = find(seen[0], width, x)
    seen[0] = node
    return min(node[LOW] + node[CHORD] * (x - node[X]), 0.0)


cdef inline double line_at(const double* node, double x) noexcept nogil:
    return node[BASE] + node[SLOPE] * x


cdef inline double risk_at(const Share* share, double x) noexcept nogil:
    return share.base + share.slope * x


cdef inline const double* best_line(const Step* s, const double* node, double x) noexcept nogil:
    """Of the rules of the two nodes around x, and stopping, the one with the least risk."""
    cdef double left = line_at(node, x), right = line_at(node + s.width, x)
    node += s.width * (right < left)
    return node if min(left, right) < 0 else s.zero


cdef inline double lowest(const Level* level, double x) noexcept nogil:
    return min(level.jump * x, level.gain * x + level.inflow_low)


cdef inline double highest(const Level* level, double x) noexcept nogil:
    return max(level.jump * x, level.gain * x + level.inflow_high)


cdef double least_rate(Step* s, double x) noexcept nogil:
    """A lower bound on what waiting costs per unit of time, on a silent path from x or above."""
    cdef double place, end, rate, floor = -s.alive
    cdef int j
    for j in range(s.levels - 1, -1, -1):
        place = lowest(&s.level[j], x)
        rate = s.cost * place - s.f_high + s.rate * floor
        end = low_at(&s.level[j].seen[0], s.width, place)
        floor = min(end, s.level[0].time * rate + s.level[0].chance * end)
    return rate


cdef double greatest_rate(Step* s, double x) noexcept nogil:
    """An upper bound on what waiting costs per unit of time, on a silent path from x or below."""
    cdef double high = highest(&s.level[0], x), place = s.level[1].jump * high + s.gone
    s.level[1].seen[0] = find(s.level[1].seen[0], s.width, place)
    cdef double after = line_at(best_line(s, s.level[1].seen[0], place), place)
    after = min(after + s.h * max(s.cost * place - s.f_low, 0.0), 0.0)
    return s.cost * high - s.f_low + s.rate * after


cdef double stopped_early(Step* s, double x, double whole) noexcept nogil:
    """A lower bound on the cost of stopping within the step if no event has come.

    `whole` is one on the cost of stopping at the step's end.
    """
    cdef double time = s.level[0].time, least = least_rate(s, x)
    if least >= 0:
        return time * least
    cdef double most = max(greatest_rate(s, x) + s.rate * s.slack, 0.0)
    return max(time * least, (whole - time * most) * least / (least - most))


cdef inline bint goes_on(const Step* s, const Level* level, double x, double end) noexcept nogil:
    """Whether stopping early cannot gain at this level, where the step ends at `end` or lower."""
    cdef double running = s.cost * highest(level, x) - s.f_low
    return s.level[0].time * running + s.level[0].chance * end <= 0


cdef inline bint stops_at_once(const Step* s, const Level* level, double x) noexcept nogil:
    """Whether this level and all higher ones stop, and so add nothing to either bound."""
    cdef const double* top = s.zero - s.width
    return (
        s.drift > 0 and level.gain * x >= top[X] and top[LOW] == 0
        and s.cost * lowest(level, x) >= s.f_high
    )


cdef inline void follow(Share* share, const Level* level, const double* line) noexcept nogil:
    """Add the cost of waiting through a level, and then following the rule of `line`."""
    share.base += level.fixed + level.chance * line[BASE] + level.arrivals * line[SLOPE]
    share.slope += level.rising + level.chance_after * line[SLOPE]


cdef inline const double* add_level(
    const Step* s, Level* level, double x, Share* share
) noexcept nogil:
    """Add a level above 0 to both bounds, and return the line that its rule follows."""
    cdef double running, place = level.gain * x
    cdef double left = low_at(&level.seen[1], s.width, place + level.least)
    level.seen[2] = max(level.seen[1], level.seen[2])
    cdef double right = low_at(&level.seen[2], s.width, place + level.most)
    if goes_on(s, level, x, max(left, right)):
        running = level.fixed + level.rising * x
    else:
        running = level.time * min(s.cost * lowest(level, x) - s.f_high, 0.0)
    share.low += running + level.chance * (left + level.share * (right - left))
    place += level.mean
    cdef const double* line = best_line(s, find(level.seen[1], s.width, place), place)
    follow(share, level, line)
    return line


cdef inline void add_by_phase(
    const Step* s, int n, const double** lines, int first, int last, double* out
) noexcept nogil:
    """Add the intercept from each phase of following `lines`, at the levels `first` to `last`."""
    cdef double later[MOST_PHASES]
    cdef const double* table
    cdef int i, j
    for i in range(n):
        later[i] = 0
    for j in range(first, last + 1):
        table = s.by_phase + 3 * n * j
        for i in range(n):
            later[i] += s.level[j].chance * lines[j][PHASES + i]
            out[i] += table[i] * lines[j][SLOPE] + s.level[j].fixed_by_phase[i]
    for i in range(n):
        out[i] += dot(s.moves + i * n, later, n)


cdef void bound_rare(Step* s, double x, Rare* rare) noexcept nogil:
    """Bound the share of the levels from 2 up at x."""
    cdef const double* lines[LEVELS]
    cdef Share share = Share(-s.rate * s.level[s.levels - 1].time * s.alive, 0, 0)
    cdef int j, last = 1
    rare.x, rare.share = x, share
    for j in range(2, s.levels):
        if stops_at_once(s, &s.level[j], x):
            break
        lines[j] = add_level(s, &s.level[j], x, &share)
        if risk_at(&share, x) < risk_at(&rare.share, x):
            rare.share, last = share, j
    rare.share.low = share.low
    for j in range(s.width - PHASES):
        rare.by_phase[j] = 0
    add_by_phase(s, s.width - PHASES, lines, 2, last, rare.by_phase)


cdef void cover(Step* s, double x) noexcept nogil:
    """Bound the levels from 2 up at the knots around x, or at x if it is past the last knot."""
    cdef Py_ssize_t stride = s.stride * s.width
    cdef Rare* rare = s.rare
    while stride and stride < s.zero - s.knot and s.knot[stride + X] <= x:
        s.knot += stride
    while x < s.knot[X]:
        s.knot -= stride
    if not 0 < stride < s.zero - s.knot:
        bound_rare(s, x, &rare[0])
        rare[1], s.chord = rare[0], 0
        return
    if rare[1].x == s.knot[X]:
        rare[0] = rare[1]
    else:
        bound_rare(s, s.knot[X], &rare[0])
    bound_rare(s, s.knot[stride + X], &rare[1])
    s.chord = (rare[1].share.low - rare[0].share.low) / (rare[1].x - rare[0].x)


cdef inline double evaluate_with(Step* s, int n, double x, double* node) noexcept nogil:
    """`evaluate`, for lines that are kept from n phases."""
    cdef const double* lines[2]
    cdef Level* silent = &s.level[0]
    cdef double place = silent.gain * x + silent.mean
    cdef double end = low_at(&silent.seen[0], PHASES + n, place)
    cdef Share share = Share(silent.fixed + silent.rising * x + silent.chance * end, 0, 0)
    lines[0] = best_line(s, silent.seen[0], place)
    follow(&share, silent, lines[0])
    cdef Share best = share
    if not s.rare[0].x <= x < s.rare[1].x:
        cover(s, x)
    cdef const Rare* rare = &s.rare[risk_at(&s.rare[1].share, x) < risk_at(&s.rare[0].share, x)]
    if not stops_at_once(s, &s.level[1], x):
        lines[1] = add_level(s, &s.level[1], x, &share)
        share.base += rare.share.base
        share.slope += rare.share.slope

    cdef double by_phase[MOST_PHASES]
    cdef int i
    if risk_at(&share, x) < risk_at(&best, x):
        best = share
        for i in range(n):
            by_phase[i] = rare.by_phase[i]
        add_by_phase(s, n, lines, 0, 1, by_phase)
    else:
        for i in range(n):
            by_phase[i] = 0
        add_by_phase(s, n, lines, 0, 0, by_phase)

    cdef double low = share.low + s.rare[0].share.low + s.chord * (x - s.rare[0].x)
    if not goes_on(s, silent, x, end):
        low = min(low, stopped_early(s, x, low - silent.chance * end))
    node[X], node[LOW], node[BASE], node[SLOPE] = x, min(low, 0.0), best.base, best.slope
    for i in range(n):
        node[PHASES + i] = by_phase[i]
    return low


cdef double evaluate(Step* s, double x, double* node) noexcept nogil:
    """Fill a node at the step's start. The lower bound is returned before it is cut off at 0."""
    # With the number of phases known to the compiler, the loops over them vanish.
    if s.width == PHASES:
        return evaluate_with(s, 0, x, node)
    if s.width == PHASES + 2:
        return evaluate_with(s, 2, x, node)
    if s.width == PHASES + 3:
        return evaluate_with(s, 3, x, node)
    return evaluate_with(s, s.n, x, node)


cdef inline double sag(const Step* s, const double* left, const double* right) noexcept nogil:
    """About four times the gap that two neighbours leave between the bounds, over the mass.

    Where W is straight it counts as slightly bent, so nodes are in place when a bend comes.
    """
    cdef double over = 1 / (s.alive + left[X]), span = (right[X] - left[X]) * over
    # Near the boundary, neighbours often have the same rule, and only the lower bound shows a bend.
    cdef double turn = 2 * (left[CHORD] - (right - s.width)[CHORD])
    turn = max(turn, fabs(left[SLOPE] - right[SLOPE]))
    return span * (turn - STRAIGHT * s.nodes[LOW] * span * over)


cdef double* place_nodes(
    Step* s, double gap, const double* anchor, double* first, const double* full
) noexcept nogil:
    """Evaluate the nodes of the step's start, and return the last.

    They follow the silent paths back, so a path meets no interpolation until an event comes. After
    a rise they all close in on the `anchor`, the one from 0, so that always has a node.
    """
    cdef int width = s.width
    cdef const double* top = s.zero - width
    cdef const double* kept = s.nodes
    cdef const double* old = s.nodes + width
    cdef double* node = first
    cdef double gain = s.level[0].gain, inflow = s.level[0].mean
    cdef double x, reach, before = 0, value = evaluate(s, 0, node)
    cdef bint halved = False
    while value < 0 and old <= top and node < full:
        x = anchor[0] if old[X] == anchor[1] else (old[X] - inflow) / gain
        if x <= node[X]:
            kept, old = old, old + width
            continue
        if node[X] < anchor[0] < x:
            x = anchor[0]
        elif not halved and sag(s, kept, old) > 6 * gap:
            x, halved = (node[X] + x) / 2, True
        elif (
            not halved and old < top and x != anchor[0]
            and sag(s, kept, old + width) < 4 * gap
        ):
            old += width
            continue
        else:
            kept, old, halved = old, old + width, False
        if x > node[X]:
            node += width
            before, value = value, evaluate(s, x, node)

    # The nodes end where the lower bound reaches 0. W may have a kink there, so it is sought.
    reach = max(fabs(top[X] * s.alive / (s.alive - s.gone + 1e-300) - node[X]), 1e-3 * node[X])
    reach = (min(reach, node[X]) if node[X] > 0 else s.f_high / s.cost) + 1e-200
    while value < 0 and node[X] < 1e200:
        x, reach = node[X] + reach, 2 * reach
        node += width * (node < full)
        before, value = value, evaluate(s, x, node)
    for _ in range(2 if value > 0 and first < node < full - 2 * width else 0):
        x = (node - width)[X]
        x += (node[X] - x) * (before - 1e-4 * value) / (before - value)
        if not (node - width)[X] < x < node[X]:
            break
        memcpy(node + width, node, width * sizeof(double))
        reach = evaluate(s, x, node)
        if reach < 0:
            before, node = reach, node + width
        else:
            value = reach
    return node


cdef void close_nodes(double* first, double* last, int width) noexcept nogil:
    cdef int i
    while first < last:
        first[CHORD] = (first[width + LOW] - first[LOW]) / (first[width + X] - first[X])
        first += width
    last[CHORD], last[width + X] = 0, NAN
    for i in range(1, width):
        last[width + i] = 0


cdef struct Threshold:
    double x, base, slope  # the line is that of a rule whose risk at x is under 0, or else is 0


cdef struct Verdict:
    double high, low  # W stays under 0 if `high` is under 0, and stays above `low`
    double waste  # what waiting under the threshold could lose, if W does not stay under 0


cdef Threshold level_set(
    const double* first, const double* last, int width, double margin, double slack
) noexcept nogil:
    """The highest x at which some node's line is -margin - slack, or 0 if there is none."""
    cdef bint gains = first[BASE] < -slack
    cdef Threshold found = Threshold(0, first[BASE] * gains, first[SLOPE] * gains)
    cdef const double* node = last
    cdef double x
    while node >= first:
        x = -(margin + slack + node[BASE]) / node[SLOPE]
        if x > found.x:
            found = Threshold(x, node[BASE], node[SLOPE])
        if x >= node[X]:
            break
        node -= width
    return found


cdef Verdict judge(Step* s, double start, Threshold end, double later) noexcept nogil:
    """Bound W along a threshold that is linear in the odds. `later` is S at the step's end."""
    cdef Level* silent = &s.level[0]
    cdef double first = start / s.alive, second = end.x / later
    cdef double bend = (s.f_high - s.f_low) * s.h * max(first, second)
    bend += s.gone * fabs(first - second)
    cdef double under = max(min(start, end.x) - bend / 4, 0.0), over = max(start, end.x) + bend / 4
    cdef double low = lowest(silent, under), high = highest(silent, over)
    cdef double slowest = s.f_low - max(s.drift * low, s.drift * high)
    cdef double fastest = s.f_high - min(s.drift * low, s.drift * high)
    cdef double grown = silent.time / silent.chance
    cdef Verdict verdict

    cdef double rate = greatest_rate(s, over), place = start + bend + s.h * fastest
    verdict.high = max(s.h * rate, grown * rate) + end.base + end.slope * place

    rate, place = least_rate(s, under), start - bend + s.h * slowest
    rate = min(s.h * rate, grown * rate)
    if place < 0:
        verdict.low = min(rate, 0.0) + s.nodes[LOW]
    else:
        verdict.low = rate + low_at(&silent.seen[0], s.width, place)
        verdict.low = min(verdict.low, low_at(&silent.seen[0], s.width, end.x))
    verdict.waste = s.h * max(s.cost * over - s.f_low, 0.0)
    return verdict


cdef class Pass:
    """One direction's bounds, from the horizon back. Each thread needs its own.

    With `rule`, each step writes a row of it: the threshold in odds at its start, and what the rule
    may lose there by stopping too soon, and too late.
    """

    cdef Step step
    cdef double* memory
    cdef double* buffers[2]
    cdef double ratio, allowance, margin
    cdef Threshold threshold
    cdef Py_ssize_t capacity
    cdef readonly Py_ssize_t remaining
    cdef readonly double work
    cdef const double[::1] lengths, gaps, silent
    cdef const double[:, ::1] gone, masses, densities
    cdef const double[:, :, ::1] moves, by_rate
    cdef const double[:, :, :, ::1] by_phase
    cdef const int[::1] rungs
    cdef double[:, ::1] rule
    cdef bint with_rule

    def __init__(
        self, model, double delay_cost, course, Py_ssize_t capacity, bint by_phase, rule=None
    ):
        cdef Step* s = &self.step
        steps, gaps = course.steps, course.gaps
        self.lengths, self.moves, self.gone = steps.lengths, steps.moves, steps.gone
        self.by_phase, self.by_rate, self.gaps = steps.by_phase, steps.by_rate, gaps
        self.rungs, self.masses, self.densities = course.rungs, course.masses, course.densities
        self.silent = course.silent
        s.n, self.remaining, self.with_rule = model.prior.order, len(course.rungs), rule is not None
        if self.with_rule:
            self.rule = rule
        if (
            steps.by_phase.shape != (len(steps.lengths), LEVELS, 3, s.n)
            or course.masses.shape != (self.remaining + 1, s.n)
            or not len(gaps) == len(course.densities) == len(course.silent) - 1 == self.remaining
            or course.rungs.max(initial=0) >= len(steps.lengths)
            or (self.with_rule and rule.shape != (self.remaining, 3))
            or capacity < 8
            or (by_phase and s.n > MOST_PHASES)
        ):
            raise ValueError("the model, the steps and the course do not match")
        s.cost, s.rate = delay_cost, model.rate_before
        s.drift = model.rate_after - model.rate_before
        s.width, self.ratio = PHASES + s.n * by_phase, model.rate_after / model.rate_before
        self.capacity, self.allowance, self.margin = capacity, course.allowance, 0
        self.memory = <double*>calloc(2 * (capacity + 2) * s.width, sizeof(double))
        if self.memory == NULL:
            raise MemoryError
        self.buffers[0], self.buffers[1] = self.memory, self.memory + (capacity + 2) * s.width
        # At the horizon, no rule can gain more than the chance that is left, and stopping gains 0.
        self.memory[LOW] = -self.alive_at(self.remaining)
        close_nodes(self.memory, self.memory, s.width)
        s.nodes, s.zero, self.threshold = self.memory, self.memory + s.width, Threshold(0, 0, 0)

    def __dealloc__(self):
        free(self.memory)

    cdef double alive_at(self, Py_ssize_t k) noexcept nogil:
        cdef double total = 0
        cdef int i
        for i in range(self.step.n):
            total += self.masses[k, i]
        return total

    cdef void prepare(self, Py_ssize_t k) noexcept nogil:
        cdef Step* s = &self.step
        cdef Level* level
        cdef int i, j, n = s.n, rung = self.rungs[k]
        cdef const double* mass = &self.masses[k, 0]
        cdef double jump = 1, spread
        s.h, s.alive = self.lengths[rung], self.alive_at(k)
        s.gone, s.slack = dot(mass, &self.gone[rung, 0], n), self.allowance * s.alive
        s.f_low, s.f_high = self.densities[k, 0], self.densities[k, 1]
        s.moves, s.by_phase = &self.moves[rung, 0, 0], &self.by_phase[rung, 0, 0, 0]
        spread = -expm1(-s.drift * s.h) / s.drift if s.drift != 0 else s.h
        for j in range(LEVELS):
            level, s.levels = &s.level[j], j + 1
            level.chance, level.time = self.by_rate[rung, j, 0], self.by_rate[rung, j, 1]
            level.chance_after = self.by_rate[rung, j, 2]
            level.rising = s.cost * self.by_rate[rung, j, 3]
            level.arrivals = dot(mass, s.by_phase + 3 * n * j, n)
            level.fixed = s.cost * dot(mass, s.by_phase + 3 * n * j + n, n)
            level.fixed -= dot(mass, s.by_phase + 3 * n * j + 2 * n, n)
            for i in range(s.width - PHASES):
                level.fixed_by_phase[i] = (
                    s.cost * self.by_phase[rung, j, 1, i] - self.by_phase[rung, j, 2, i]
                )
            level.jump, level.gain = jump, jump * s.level[0].chance_after / s.level[0].chance
            level.mean = level.arrivals / level.chance
            level.least, level.most = min(jump, 1) * s.level[0].mean, max(jump, 1) * s.level[0].mean
            level.share = (level.mean - level.least) / (level.most - level.least + 1e-300)
            level.share = min(max(level.share, 0.0), 1.0)
            level.inflow_low = min(jump, 1) * s.f_low * spread
            level.inflow_high = max(jump, 1) * s.f_high * spread
            level.seen[0] = level.seen[1] = level.seen[2] = s.nodes
            jump *= self.ratio
            # More events than this lose less than a twentieth of what interpolation may.
            if j > 0 and level.time <= max(0.05 * self.gaps[k], 1e-18) * s.h:
                break
        # A chord over k nodes loses k² times as much, and two events are λh / 2 as likely as one.
        s.stride = <int>min(sqrt(0.1 / (s.h * (s.rate + max(s.drift, 0.0)))), 32.0)
        s.stride *= s.stride > 1
        s.knot, s.rare[0].x, s.rare[1].x = s.nodes, NAN, NAN

    cdef void extend_rule(
        self, Py_ssize_t k, const double* first, const double* last
    ) noexcept nogil:
        """Set the threshold as near to the boundary as the step's check allows."""
        cdef Step* s = &self.step
        cdef double later = self.alive_at(k + 1), slack = s.slack, mass
        cdef Threshold start
        cdef Verdict verdict
        cdef bint proved
        self.margin = max(0.95 * self.margin, 0.1 * self.gaps[k])
        while True:
            start = level_set(first, last, s.width, self.margin * s.alive, 2 * slack)
            verdict = judge(s, start.x, self.threshold, later)
            proved = verdict.high < -slack or verdict.waste == 0
            if proved or not start.x > 0:
                break
            self.margin *= 1.08
        mass = later * (1 + min(start.x / s.alive, self.threshold.x / later))
        self.rule[k, 0], self.rule[k, 1] = start.x / s.alive, -min(verdict.low, 0.0) / mass
        self.rule[k, 2], self.threshold = 0 if proved else verdict.waste, start

    def resume(self, Py_ssize_t remaining, const double[:, :] nodes):
        """Go on from the `nodes` that a pass of the same course had, without a rule."""
        cdef Step* s = &self.step
        cdef Py_ssize_t i, j, count = nodes.shape[0]
        if self.with_rule or nodes.shape[1] != s.width - 1 or not (
            0 <= remaining <= self.remaining and 0 < count <= self.capacity
        ):
            raise ValueError("the nodes do not match the pass")
        for i in range(count):
            for j in range(s.width - 1):
                self.memory[i * s.width + j + (j >= CHORD)] = nodes[i, j]
        close_nodes(self.memory, self.memory + (count - 1) * s.width, s.width)
        s.nodes, s.zero, self.remaining = self.memory, self.memory + count * s.width, remaining

    def retreat(self, Py_ssize_t until, double work):
        """Step back until only `until` steps remain, or about `work` is done."""
        cdef Step* s = &self.step
        cdef double* first
        cdef double* last
        cdef Py_ssize_t k
        work += self.work
        with nogil:
            while self.remaining > max(until, 0) and self.work < work:
                k, first = self.remaining - 1, self.buffers[s.nodes == self.buffers[0]]
                self.prepare(k)
                last = first + (self.capacity - 1) * s.width
                last = place_nodes(s, self.gaps[k], &self.silent[k], first, last)
                close_nodes(first, last, s.width)
                if self.with_rule:
                    self.extend_rule(k, first, last)
                s.nodes, s.zero, self.remaining = first, last + s.width, k
                self.work += (s.levels + 2) * ((last - first) // s.width + 12)

    @property
    def levels(self):
        """How many counts of events the last step told apart."""
        return self.step.levels

    @property
    def stride(self):
        """How many nodes apart the last step's knots were, or 0 if it had none."""
        return self.step.stride

    def nodes(self):
        """Those of the time reached, a row for each, without their chords."""
        cdef Step* s = &self.step
        table = np.asarray(<double[:(s.zero - s.nodes) // s.width, :s.width]><double*>s.nodes)
        return table[:, [X, LOW, *range(SLOPE, s.width)]]


def chart(
    model, steps, double pace, double grading, double hold, double floor,
    int[::1] rungs, double[:, ::1] masses, double[:, ::1] densities, double[::1] silent,
):
    """Choose the steps from masses[0] on, and bound the density within each. Returns their number.

    A step is `pace` over the rate at which things change. After the time `hold`, it grows as the
    chance that is left falls, by the power `grading`, until that has fallen by the factor `floor`.
    """
    cdef const double[::1] lengths = steps.lengths, errors = steps.errors
    cdef const double[::1] exits = model.prior.exit_rates
    cdef const double[:, ::1] gone = steps.gone, generator = model.prior.generator
    cdef const double[:, :, ::1] moves = steps.moves, by_rate = steps.by_rate
    cdef const double[:, :, :, ::1] by_phase = steps.by_phase
    cdef int i, j, n = exits.shape[0], rung = lengths.shape[0] - 1
    cdef Py_ssize_t k = 0
    cdef double drift = fabs(model.rate_after - model.rate_before)
    cdef double alive, held = 1, time = 0, density, up, down, hazard, rate, allowed
    cdef double noise, rounding = 0
    if masses.shape[1] != n or moves.shape[1] != n or densities.shape[1] != 2 or not (
        masses.shape[0] - 1 == rungs.shape[0] == densities.shape[0] == silent.shape[0] - 1
    ):
        raise ValueError("the arrays do not match")
    cdef double* change = <double*>calloc(n, sizeof(double))
    if change == NULL:
        raise MemoryError
    with nogil:
        while k < rungs.shape[0]:
            alive = 0
            for i in range(n):
                alive, change[i], masses[k + 1, i] = alive + masses[k, i], 0, 0
            if time <= hold and alive > 1e-50:
                held = alive
            if alive <= floor * held:
                break
            for i in range(n):
                for j in range(n):
                    change[j] += masses[k, i] * generator[i, j]
            density, allowed = dot(&masses[k, 0], &exits[0], n), pace * pow(held / alive, grading)
            rung = min(rung + 2, lengths.shape[0])
            while rung > 0:
                rung, up, down = rung - 1, 0, 0
                for i in range(n):
                    up += max(change[i], 0.0) * gone[rung, i]
                    down -= min(change[i], 0.0) * gone[rung, i]
                hazard = (density + up) / alive
                rate = drift + hazard + sqrt((up + down) / alive / lengths[rung])
                if lengths[rung] * rate <= allowed:
                    break
            # The density's slope is a difference, so its rounding is allowed for here.
            noise = density
            for i in range(n):
                for j in range(n):
                    noise += masses[k, i] * fabs(generator[i, j]) * gone[rung, j]
            rounding += errors[rung]
            noise *= 2 * rounding
            densities[k, 0] = max(density - down - noise, 0.0)
            densities[k, 1], rungs[k] = density + up + noise, rung
            for i in range(n):
                for j in range(n):
                    masses[k + 1, j] += masses[k, i] * moves[rung, i, j]
            up = silent[k] * by_rate[rung, 0, 2] + dot(&masses[k, 0], &by_phase[rung, 0, 0, 0], n)
            silent[k + 1] = min(up / by_rate[rung, 0, 0], 1e250)
            k, time = k + 1, time + lengths[rung]
    free(change)
    return k


def concave_hull(const double[:, :] points):
    """Which of the points, whose first entries rise, are corners of the hull over them all."""
    result = np.empty(points.shape[0], np.intp)
    cdef Py_ssize_t[::1] kept = result
    cdef Py_ssize_t i, a, b, count = 0
    for i in range(points.shape[0]):
        while count > 1:
            a, b = kept[count - 2], kept[count - 1]
            if (points[b, 1] - points[a, 1]) * (points[i, 0] - points[b, 0]) > (
                (points[i, 1] - points[b, 1]) * (points[b, 0] - points[a, 0])
            ):
                break
            count -= 1
        kept[count], count = i, count + 1
    return result[:count]
