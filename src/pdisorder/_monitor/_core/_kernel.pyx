"""The monitor's work on each bin. `_reference` is the same in plain Python, and explains it.

The structs mirror the arrays that `_arrays.py` names.
"""

from libc.math cimport INFINITY, NAN, fabs, floor, isnan, log
from libc.stdint cimport uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

from pdisorder._base._dispatch cimport run_vectorised, widest_supported
from pdisorder._monitor._core._densities cimport ABREAST, log_peaks, quick_log, score
from pdisorder._monitor._core._draws cimport binomial, negative_binomial, uniform
from pdisorder._monitor._core._episodes cimport (
    LARGE, LIMIT, RANG, Episode, Phase, Settings, Watch, bin_at, current, expect, learn_from,
    move_normal, move_on, predict, steady_count, step, weigh,
)
from pdisorder._monitor._core._kalman cimport (
    FIRST_HARMONIC, LEVEL, MAX_STATES, Kalman, Noise, advance, correct, excess_at, mean_of,
    project, propagate, pulled_in, shift_level, step_of, tamed,
)
from pdisorder._monitor._core._odds cimport (
    ALTERNATIVES, FALL, RISE, SIZES, Sizes, accumulate, clear, propose, total,
)
from pdisorder._monitor._core._policy cimport MOST_BACK, Policy, large_stretch
from pdisorder._monitor._core._table cimport Bin, Table
from pdisorder._monitor._core._windows cimport (
    WINDOWS, Past, Sums, Windows, make_room, score_windows, weigh_evidence, weigh_windows,
)

import numpy as np

from pdisorder._base._checks import MAX_COUNT

LOOKBACK = MOST_BACK
cdef double most_count = MAX_COUNT
cdef tuple numbers = (float, int, np.integer)


cdef enum:
    LEARN, LEARN_ABREAST, REPLAY, WATCH, SIMULATE, TRY
    LONGEST_RUN = 2000  # bins of one simulated run
    REFUSED = -1
    SPENT = 16


# What a replay may be asked for, and the rows of its output, as `_arrays.py` explains.
cdef enum:
    ODDS = 1
    ALL_WINDOWS = 2
    SCORE = 2
    SCORES = 3
    SUMMED = 6  # the fields of `Sums`, each of which has a row for each window


cdef struct Row:
    Bin bin
    double given, effect_error, ignored, holiday


cdef struct Job:
    int task, events
    Watch watch
    const double* harmonics
    const double* hazards
    Py_ssize_t first, stop
    double* output
    const Noise* noises  # of the filters that learn abreast
    double* spare  # room for a copy of the state, if a watch may take several bins abreast
    Py_ssize_t state_size
    # For a simulation.
    uint64_t seed
    Py_ssize_t alternative, levels, steps
    const double* thresholds
    # For a trial, which has one hazard for all bins.
    const double* planted
    int sign


cdef inline Bin* turn_to(Job* job, Py_ssize_t at) noexcept nogil:
    cdef Watch* w = &job.watch
    w.harmonics = job.harmonics + (at - job.first) * (w.filter.size - FIRST_HARMONIC)
    w.table.at = at
    return current(w)


cdef inline void take_jump(Watch* w, int abreast) noexcept nogil:
    """A shift that is known from an earlier pass. Its size is an estimate."""
    cdef double jump = current(w).jump
    if jump:
        shift_level(&w.filter, jump, min(jump * jump / 4, w.filter.noise.vague), abreast)


cdef inline void learn(Job* job, int abreast) noexcept nogil:
    cdef Watch* w = &job.watch
    cdef Kalman* f = &w.filter
    cdef double[MAX_STATES * ABREAST] cross
    cdef double[ABREAST] linear, quadratic, persistence, log_median, variance, bounded, mean
    cdef double[ABREAST] excess, found, size, peak, taught, move, shrink
    cdef double count, limit = f.noise.outlier
    cdef Py_ssize_t at, j
    cdef Bin* bin
    cdef bint seen
    for j in range(abreast):
        linear[j], quadratic[j] = job.noises[j].linear, job.noises[j].quadratic
        persistence[j] = job.noises[j].persistence
    for at in range(job.stop):
        bin = turn_to(job, at)
        count, seen = bin.count, not (isnan(bin.count) or bin.anomalous)
        propagate(f.state, f.size, f.drift, persistence, &f.noise, seen, abreast)
        project(
            f.state, f.size, w.harmonics, bin.exposure + bin.profile, cross, log_median, variance,
            abreast,
        )
        for j in range(abreast):
            bounded[j] = tamed(variance[j])
        for j in range(abreast):
            mean[j] = mean_of(log_median[j], bounded[j], linear[j], quadratic[j], &excess[j])
        bin.forecast = bin.expected = mean[abreast - 1]
        bin.excess = bin.forecast_excess = excess[abreast - 1]
        if seen:
            for j in range(abreast):
                found[j], size[j] = score(count, mean[j], excess[j]), mean[j] / excess[j]
            log_peaks(count, size, peak, abreast)
            for j in range(abreast):
                job.output[j * job.stop + at] = peak[j] - (
                    found[j] * found[j] / 2 if fabs(found[j]) < limit
                    else limit * limit * (0.5 + quick_log(fabs(found[j]) / limit))
                )
                taught[j] = pulled_in(count, found[j], limit, mean[j], excess[j])
            for j in range(abreast):
                move[j] = step_of(
                    taught[j], mean[j], variance[j], linear[j], quadratic[j], &shrink[j]
                )
            correct(f.state, f.size, cross, move, shrink, abreast)
        take_jump(w, abreast)


cdef inline void replay_bin(Job* job, Py_ssize_t at, double* highest) noexcept nogil:
    cdef Watch* w = &job.watch
    cdef Bin* bin = turn_to(job, at)
    cdef double odds
    cdef bint fallen
    cdef int side
    move_on(w)
    w.episode.since_move += 1
    expect(w, &w.filter)
    weigh(w)
    job.output[SCORE * job.stop + at] = w.score
    if not (isnan(bin.count) or bin.anomalous):
        learn_from(w, steady_count(w))
        move_normal(w)
    for side in range(2):
        odds = total(&w.odds, side)
        highest[side] = max(highest[side], odds)
        fallen = highest[side] > w.settings.peak_drop * max(odds, 0.5)
        if fallen or bin.jump or at + 1 == job.stop:
            job.output[side * job.stop + at], highest[side] = log(1 + highest[side]), 0
            clear(&w.odds, &w.filter, side)
    if bin.jump:
        take_jump(w, 1)
        w.held.state[LEVEL], w.episode.since_move = w.held.state[LEVEL] + bin.jump, 0


cdef inline void replay(Job* job) noexcept nogil:
    """No window acts on a replay, so those of several bins are always scored together."""
    cdef Watch* w = &job.watch
    cdef double[2] highest = [0, 0]
    cdef Sums sums
    cdef Py_ssize_t size, row, j, at = 0
    while at < job.stop:
        size = min(job.stop - at, ABREAST)
        make_room(w.windows.past, size)
        for j in range(size):
            w.lane = ABREAST - size + j
            replay_bin(job, at + j, highest)
        if w.windows.number:
            score_windows(&w.windows, &sums)
        for row in range(SUMMED * w.windows.number):
            for j in range(size):
                job.output[(SCORES + row) * job.stop + at + j] = (
                    (<double*>&sums)[(row + 1) * ABREAST - size + j]
                )
        at += size


cdef inline bint stayed_quiet(Watch* w) noexcept nogil:
    """Weigh the windows that were deferred. Returns whether none of them passed its limit."""
    cdef Windows* windows = &w.windows
    cdef Py_ssize_t j
    windows.in_episode = False
    weigh_windows(windows, True)
    weigh_evidence(windows, True)
    for j in range(ABREAST):
        if windows.nearest[RISE][j] >= 1 or windows.nearest[FALL][j] >= 1:
            return False
        bin_at(w, w.table.at + 1 - ABREAST + j).evidence = windows.evidence[j]
    return True


cdef inline void watch(Job* job) noexcept nogil:
    """Nearly all bins are quiet, and the windows of several take far less time together.

    So it takes several bins as if they were quiet. If they were not, it goes back and takes them
    one by one.
    """
    cdef Watch* w = &job.watch
    cdef Py_ssize_t j, size, at = job.first, singly_until = at
    while at < job.stop and not job.events:
        w.defers = job.spare and singly_until <= at <= job.stop - ABREAST and not w.episode.sign
        size = ABREAST if w.defers else 1
        if w.defers:
            memcpy(job.spare, w.episode, job.state_size * sizeof(double))
        make_room(w.windows.past, size)
        for j in range(size):
            turn_to(job, at + j)
            w.hazard, w.lane = job.hazards[at + j - job.first], ABREAST - size + j
            job.events = step(w)
            if job.events:
                break
        if w.defers and (job.events or not stayed_quiet(w)):
            memcpy(w.episode, job.spare, job.state_size * sizeof(double))
            job.events, singly_until = 0, at + ABREAST
        else:
            at += size
    job.stop = at


cdef inline void simulate(Job* job) noexcept nogil:
    """One run with a change at its start, drawn from the very forecasts that test for it.

    Those have no outliers, so no count is clipped or rejected.
    """
    cdef Watch* w = &job.watch
    cdef Kalman* f = &w.filter
    cdef const Sizes* sizes = &w.settings.sizes
    cdef Py_ssize_t passed = 0, age = 0, start = <Py_ssize_t>(uniform(&job.seed) * job.stop)
    cdef double rise, fall, count, ratio, weight = 1
    while passed < job.levels and weight > 0.01 and age < LONGEST_RUN:
        turn_to(job, (start + age) % job.stop)
        advance(f, True)
        predict(w, f)
        propose(&w.odds, f, sizes, w.harmonics)
        ratio = 1 + w.odds.growths[job.alternative if age else ALTERNATIVES + job.alternative]
        weight *= w.odds.survival[job.alternative] if age else 1
        count = negative_binomial(&job.seed, f.mean * ratio, excess_at(f, ratio))
        accumulate(&w.odds, f, sizes, count, w.hazard)
        learn_from(w, count)
        rise = sizes.watched[0] * total(&w.odds, RISE)
        fall = sizes.watched[SIZES] * total(&w.odds, FALL)
        while passed < job.levels and max(rise, fall) >= job.thresholds[passed]:
            job.output[passed] += weight / (rise + fall)
            passed += 1
        age += 1
    while passed < job.levels and age == LONGEST_RUN:
        job.output[passed] += weight / job.thresholds[passed]  # the most that it could still add
        passed += 1
    job.steps += age


cdef inline void try_change(Job* job) noexcept nogil:
    """Watch planted counts until an alarm rings on the side of `sign`, or on either if that is 0.

    `steps` gets the bins that this took, or 0 if none rang, and `output` the score of each bin.
    """
    cdef Watch* w = &job.watch
    cdef Episode* e = w.episode
    cdef Py_ssize_t k
    cdef int events
    job.steps = 0
    for k in range(job.stop - job.first):
        turn_to(job, job.first + k).count = job.planted[k]
        make_room(w.windows.past, 1)
        events = step(w)
        job.output[k] = NAN if isnan(steady_count(w)) else w.score
        if e.withheld * e.sign <= 0:
            e.withheld = 0
        if events & RANG and w.settings.sizes.watched[SIZES * (e.sign < 0)]:
            e.withheld = e.withheld or e.sign * (e.onset + 1)
            events |= LARGE * (large_stretch(&w.settings.policy, &w.table, e.withheld) > 0)
        if events & (LARGE | LIMIT) and e.sign * job.sign >= 0:
            job.steps = k + 1
            return


cdef inline void any_task "vector_body"(void* work) noexcept nogil:
    cdef Job* job = <Job*>work
    if job.task == LEARN:
        learn(job, 1)
    elif job.task == LEARN_ABREAST:
        learn(job, ABREAST)
    elif job.task == REPLAY:
        replay(job)
    elif job.task == WATCH:
        watch(job)
    elif job.task == SIMULATE:
        simulate(job)
    else:
        try_change(job)


cdef int prepare(
    Job* job, int task, Py_ssize_t size, double[:, ::1] bins, const double[:, ::1] harmonics,
    Py_ssize_t first,
) except -1:
    if (
        not FIRST_HARMONIC <= size <= MAX_STATES
        or bins.shape[1] * sizeof(double) < sizeof(Bin)
        or not 0 <= first < first + harmonics.shape[0] <= bins.shape[0]
        or harmonics.shape[1] != size - FIRST_HARMONIC
    ):
        raise ValueError("the model, the bins and the harmonics do not match")
    job.task, job.events, job.first, job.stop = task, 0, first, first + harmonics.shape[0]
    job.watch.filter.size, job.watch.table = size, Table(&bins[0, 0], bins.shape[1], first)
    job.watch.hazard, job.watch.score = NAN, 0
    job.harmonics = &harmonics[0, 0] if size > FIRST_HARMONIC else &bins[0, 0]
    return 0


cdef void transpose(
    const double* table, Py_ssize_t rows, Py_ssize_t columns, double* into
) noexcept nogil:
    cdef Py_ssize_t i, k
    for i in range(rows):
        for k in range(columns):
            into[k * rows + i] = table[i * columns + k]


def log_likelihoods(
    const double[:, ::1] noises, const double[:, ::1] drifts, double[:, :, ::1] moments, bins,
    harmonics, int width,
):
    """Filter the bins with each model. Returns a row for each, short of terms in the counts alone.

    The moments become those after the bins, and the bins get the last model's forecasts. The models
    must share their `outlier`, `vague` and `fading`.
    """
    cdef Job job
    cdef Py_ssize_t i = 0, abreast, count = noises.shape[0], size = drifts.shape[1]
    prepare(&job, LEARN, size, bins, harmonics, 0)
    if (
        noises.shape[1] * sizeof(double) != sizeof(Noise)
        or drifts.shape[0] != count
        or (moments.shape[0], moments.shape[1], moments.shape[2]) != (count, size + 1, size)
    ):
        raise ValueError("the parts of the models do not match")
    cdef double[:, ::1] result = np.zeros((count, job.stop))
    cdef double[::1] room = np.empty((size + 2) * size * min(count, ABREAST))
    cdef Kalman* f = &job.watch.filter
    cdef double* own
    width, f.drift = min(width, widest_supported()), &room[0]
    with nogil:
        while i < count:
            abreast = ABREAST if count - i >= ABREAST else 1
            job.task = LEARN if abreast == 1 else LEARN_ABREAST
            job.noises, job.output = <const Noise*>&noises[i, 0], &result[i, 0]
            f.noise, f.state, own = job.noises[0], &room[size * abreast], &moments[i, 0, 0]
            transpose(&drifts[i, 0], abreast, size, &room[0])
            transpose(own, abreast, (size + 1) * size, f.state)
            run_vectorised(width, &job)
            transpose(f.state, (size + 1) * size, abreast, own)
            i += abreast
    return np.asarray(result)


cdef class Kernel:
    """One model under one set of thresholds. The caller owns the state, so threads may share it."""

    cdef Noise noise
    cdef Settings settings
    cdef const double[::1] drift
    cdef const double[:, ::1] phases
    cdef readonly int width
    cdef Windows windows  # as they are before any bin

    def __init__(self, const double[::1] noise, drift, settings, int width):
        self.phases = settings["phases"]
        if not self.phases.shape[0] or self.phases.shape[1] * sizeof(double) != sizeof(Phase):
            raise ValueError("the phases have the wrong shape")
        if noise.shape[0] * sizeof(double) != sizeof(Noise):
            raise ValueError("the noise has the wrong shape")
        self.noise, self.drift = (<const Noise*>&noise[0])[0], drift
        self.settings, self.width = settings, min(width, widest_supported())
        cdef Windows* windows = &self.windows
        cdef Settings* s = &self.settings
        windows.number, windows.width = 1, self.width  # as long as no wider window can ring
        for j in range(1, WINDOWS):
            if min(s.limits[RISE][j], s.limits[FALL][j]) < INFINITY:
                windows.number = WINDOWS
        windows.decays, windows.spreads, windows.limits = s.decays, s.spreads, &s.limits[0][0]
        windows.linear, windows.quadratic = self.noise.linear, self.noise.quadratic
        for j in range(2):
            windows.odds[j] = s.odds[j] if s.sizes.watched[SIZES * j] else -1
        for j in range(ABREAST):
            windows.scales[j] = (<Phase*>&self.phases[0, 0]).scales

    cdef int prepare(
        self, Job* job, int task, double[::1] state, bins, harmonics, Py_ssize_t first
    ) except -1:
        cdef Py_ssize_t n = self.drift.shape[0], past = sizeof(Episode) // sizeof(double)
        cdef Py_ssize_t episode = past + sizeof(Past) // sizeof(double)
        cdef Watch* w = &job.watch
        prepare(job, task, n, bins, harmonics, first)
        if state.shape[0] != episode + (1 + n) * (ALTERNATIVES + 2 * n):
            raise ValueError("the state does not match the model")
        w.settings, w.episode = &self.settings, <Episode*>&state[0]
        w.windows, w.has_odds = self.windows, True
        w.windows.past = <Past*>&state[past]
        w.phases, w.cycle = <const Phase*>&self.phases[0, 0], self.phases.shape[0]
        job.spare, job.state_size, w.defers, w.lane = NULL, state.shape[0], False, ABREAST - 1
        w.odds.odds, w.odds.absorbed = &state[episode], &state[episode + ALTERNATIVES]
        w.filter.noise, w.filter.drift = self.noise, &self.drift[0]
        w.held.noise, w.held.drift, w.held.size = self.noise, &self.drift[0], n
        w.filter.state = &state[episode + (1 + n) * ALTERNATIVES]
        w.held.state = w.filter.state + (1 + n) * n
        return 0

    def watch(self, state, bins, harmonics, const double[::1] hazards, Py_ssize_t first):
        """Take a bin for each row of `harmonics`, until events. Returns the next bin and those."""
        cdef Job job
        self.prepare(&job, WATCH, state, bins, harmonics, first)
        if hazards.shape[0] != job.stop - first:
            raise ValueError("hazards must have one entry for each bin")
        job.hazards = &hazards[0]
        # If there is no memory for this, the bins are taken one by one.
        job.spare = <double*>malloc(job.state_size * sizeof(double))
        with nogil:
            run_vectorised(self.width, &job)
        free(job.spare)
        return job.stop, job.events

    def replay(self, state, bins, harmonics, int needs=ODDS | ALL_WINDOWS):
        """Weigh the bins with no alarms. Returns the columns that `_arrays.py` names."""
        cdef Job job
        self.prepare(&job, REPLAY, state, bins, harmonics, 0)
        job.watch.has_odds = needs & ODDS
        job.watch.windows.number = WINDOWS if needs & ALL_WINDOWS else 0
        cdef double[:, ::1] peaks = np.zeros((SCORES + SUMMED * job.watch.windows.number, job.stop))
        job.output = &peaks[0, 0]
        with nogil:
            run_vectorised(self.width, &job)
        return np.asarray(peaks).T

    def simulate(
        self, const double[::1] state, bins, harmonics, const Py_ssize_t[::1] alternatives,
        const double[::1] hazards, const double[::1] thresholds, Py_ssize_t most_steps,
    ):
        """The mean of 1 / odds on passing each rising threshold, over runs with these changes."""
        cdef Job job
        cdef double[::1] copy = np.array(state)
        cdef double[::1] rates = np.zeros(thresholds.shape[0])
        cdef Py_ssize_t run = 0, runs = alternatives.shape[0]
        self.prepare(&job, SIMULATE, copy, bins, harmonics, 0)
        if hazards.shape[0] != runs or not (
            0 <= np.min(alternatives) <= np.max(alternatives) < ALTERNATIVES
        ):
            raise ValueError("each run needs a hazard, and the index of a size")
        job.seed, job.steps, job.levels = 0, 0, rates.shape[0]
        job.thresholds, job.output = &thresholds[0], &rates[0]
        with nogil:
            while run < runs and (job.steps < most_steps or run <= runs // 10):
                memcpy(&copy[0], &state[0], state.shape[0] * sizeof(double))
                job.alternative, job.watch.hazard = alternatives[run], hazards[run]
                run_vectorised(self.width, &job)
                run += 1
        return np.asarray(rates) / run

    def try_changes(
        self, const double[:, ::1] states, double[:, ::1] bins, harmonics, double hazard,
        const Py_ssize_t[::1] places, const Py_ssize_t[::1] lengths,
        const double[:, ::1] planted, int sign,
    ):
        """Watch each row of `planted` counts from its place in the table, and from its state.

        Returns the bins until each rang or else 0, and the scores. The table is left as it was,
        but for the marks of episodes.
        """
        cdef Job job
        cdef Py_ssize_t i, size = places.shape[0], columns = bins.shape[1]
        cdef double[::1] state = np.empty(states.shape[1])
        self.prepare(&job, TRY, state, bins, harmonics, 0)
        if not size == states.shape[0] == lengths.shape[0] == planted.shape[0]:
            raise ValueError("each trial needs a state, a place, a length and its counts")
        check_stretches(places, lengths, planted.shape[1], job.stop)
        cdef const double[:, ::1] regressors = harmonics
        cdef double[:, ::1] rows = np.empty((planted.shape[1] + 1, columns))
        cdef double[:, ::1] scores = np.full((size, planted.shape[1]), np.nan)
        cdef Py_ssize_t[::1] delays = np.zeros(size, np.intp)
        cdef const double* all_harmonics = job.harmonics
        job.sign, job.watch.hazard = sign, hazard
        with nogil:
            for i in range(size):
                job.first, job.stop = places[i], places[i] + lengths[i]
                job.harmonics = all_harmonics + job.first * regressors.shape[1]
                job.planted, job.output = &planted[i, 0], &scores[i, 0]
                memcpy(&state[0], &states[i, 0], state.shape[0] * sizeof(double))
                memcpy(&rows[0, 0], &bins[job.first, 0], lengths[i] * columns * sizeof(double))
                run_vectorised(self.width, &job)
                memcpy(&bins[job.first, 0], &rows[0, 0], lengths[i] * columns * sizeof(double))
                delays[i] = job.steps
        return np.asarray(delays), np.asarray(scores)


cdef int check_stretches(
    const Py_ssize_t[::1] places, const Py_ssize_t[::1] lengths, Py_ssize_t longest, Py_ssize_t stop
) except -1:
    cdef Py_ssize_t i
    for i in range(places.shape[0]):
        if not (0 <= lengths[i] <= longest and 0 <= places[i] <= stop - lengths[i]):
            raise ValueError("a stretch lies outside the table")
    return 0


def plant(
    const double[:, ::1] bins, const Py_ssize_t[::1] places, const Py_ssize_t[::1] lengths,
    const uint64_t[::1] seeds, double ratio, double scale,
):
    """The counts of some stretches as they would be if their rate were `ratio` times as high.

    A fall drops events at random. A rise adds events at a rate that is drawn from its posterior,
    given the count and its forecast. The forecast weighs as much as four events at least, for a
    sparse stream's empty bins would otherwise stay empty. The table counts each event `scale`
    times.
    """
    cdef Py_ssize_t i, k, size = places.shape[0], longest = 1
    for i in range(lengths.shape[0]):
        longest = max(longest, lengths[i])
    if not size == lengths.shape[0] == seeds.shape[0] or 8 * bins.shape[1] < sizeof(Bin):
        raise ValueError("the bins, the stretches and the seeds do not match")
    check_stretches(places, lengths, longest, bins.shape[0])
    cdef double[:, ::1] planted = np.full((size, longest), np.nan)
    cdef const Bin* bin
    cdef uint64_t seed
    cdef double count, weight, rate
    with nogil:
        for i in range(size):
            for k in range(lengths[i]):
                bin, seed = <const Bin*>&bins[places[i] + k, 0], seeds[i] + k
                count = floor(bin.count / scale + 0.5)
                if isnan(count):
                    continue
                if ratio <= 1:
                    planted[i, k] = scale * binomial(&seed, count, ratio)
                    continue
                weight = min(bin.forecast_excess, bin.forecast / (4 * scale))
                weight = max(weight / (1 + weight), 1e-9)
                rate = (ratio - 1) * (weight * bin.count + (1 - weight) * bin.forecast) / scale
                count += negative_binomial(&seed, rate, (ratio - 1) * weight)
                planted[i, k] = scale * count
    return np.asarray(planted)


def first_large(Policy policy, double[:, ::1] bins, Py_ssize_t first, double withheld):
    """The first row from `first` on at which a withheld change shows the least size.

    `withheld` is as in an episode at that row. Returns the row and the length of the stretch that
    shows the size, or the number of rows and 0.
    """
    if not 0 <= first < bins.shape[0] or 8 * bins.shape[1] < sizeof(Bin) or not withheld:
        raise ValueError("the change does not lie in the bins")
    cdef Table table = Table(&bins[0, 0], bins.shape[1], first)
    cdef Py_ssize_t length = 0
    with nogil:
        while table.at < bins.shape[0]:
            length = large_stretch(&policy, &table, withheld)
            if length:
                break
            table.at, withheld = table.at + 1, withheld + (1 if withheld > 0 else -1)
    return table.at, length


cdef class Cursor:
    """A monitor's place in its table, from which single counts are taken with no work in Python.

    `at` is the row of the bin `index`. The rows up to `stop` are prepared but for their counts.
    """

    cdef public Py_ssize_t at, index, stop
    cdef Job job
    cdef const double* hazards
    cdef double scale
    cdef bint exposed
    cdef int width
    cdef tuple held, names
    cdef const double[:, ::1] terms
    cdef Py_ssize_t first_covariate

    def prepare(
        self, Kernel kernel, state, bins, harmonics, const double[::1] hazards, double scale,
        bint exposed,
    ):
        """The rows from `at` on are ready, one for each row of `harmonics`."""
        self.stop = 0
        kernel.prepare(&self.job, WATCH, state, bins, harmonics, self.at)
        if hazards.shape[0] != self.job.stop - self.at or 8 * bins.shape[1] < sizeof(Row):
            raise ValueError("the hazards and the bins do not match")
        self.job.hazards, self.held = &hazards[0], (kernel, state, bins, harmonics, hazards)
        self.scale, self.exposed, self.width = scale, exposed, kernel.width
        self.stop, self.names = self.job.stop, ()

    def expect(self, tuple names, const double[:, ::1] terms, Py_ssize_t first):
        """Each bin brings these covariates, whose regressors begin with the column `first`.

        `terms` has a row for each: its mean and spread, and the least and the most that it may be.
        """
        cdef Py_ssize_t size = len(names), stop = self.stop
        self.stop = 0
        if (
            not stop or (terms.shape[0], terms.shape[1]) != (size, 4)
            or not 0 <= first <= self.job.watch.filter.size - FIRST_HARMONIC - size
            or 8 * (self.held[2].shape[1] - size) != sizeof(Row)
        ):
            raise ValueError("the covariates and the bins do not match")
        self.names, self.terms, self.first_covariate, self.stop = names, terms, first, stop

    cdef bint write(self, covariates) except -1:
        """Put the next bin's covariates in its row and its regressors, unless one is odd."""
        cdef Py_ssize_t k
        cdef double value
        if type(covariates) not in (dict, list, tuple) or not self.job.first == self.at < self.stop:
            return False
        if not 0 < len(covariates) == len(self.names):
            return False
        cdef double* row = <double*>(<Row*>bin_at(&self.job.watch, self.at) + 1)
        cdef double* regressors = <double*>self.job.harmonics + self.first_covariate
        for k in range(len(self.names)):
            given = covariates.get(self.names[k]) if type(covariates) is dict else covariates[k]
            if not isinstance(given, numbers) or not -1e100 < given < 1e100:
                return False
            value = given
            if not self.terms[k, 2] <= value <= self.terms[k, 3]:
                return False
            row[k], regressors[k] = value, (value - self.terms[k, 0]) / self.terms[k, 1]
        return True

    cdef int step_on(self, double count, double log_exposure) noexcept:
        cdef Job* job = &self.job
        if not job.first == self.at < self.stop or self.exposed == isnan(log_exposure):
            return REFUSED
        if not (isnan(count) or (0 <= count <= most_count and count == floor(count))):
            return REFUSED
        cdef Row* row = <Row*>bin_at(&job.watch, self.at)
        row.given, row.bin.count = count, NAN if row.ignored else count * self.scale
        if self.exposed:
            row.bin.exposure = log_exposure
        job.stop, job.events = self.at + 1, 0
        run_vectorised(self.width, job)
        job.harmonics += job.watch.filter.size - FIRST_HARMONIC
        job.first, job.hazards = job.stop, job.hazards + 1
        self.at, self.index = self.at + 1, self.index + 1
        return job.events | SPENT * (self.at == self.stop)

    def take(self, count, covariates=None, double log_exposure=NAN):
        """The events of the next bin, or REFUSED if it is not prepared or a number is odd."""
        if (covariates is not None or self.names) and not self.write(covariates):
            return REFUSED
        if count is None:
            return self.step_on(NAN, log_exposure)
        if not isinstance(count, numbers) or not -1 < count < 1e18 and count == count:
            return REFUSED
        return self.step_on(count, log_exposure)


def take_each(
    list cursors, const double[::1] counts, const double[::1] log_exposures, double[:, ::1] rows
):
    """One bin for each cursor, whose row is copied out. Returns the events of each."""
    cdef Py_ssize_t i, size = len(cursors)
    cdef Cursor cursor
    if not size == counts.shape[0] == log_exposures.shape[0] == rows.shape[0] or (
        8 * rows.shape[1] < sizeof(Row)
    ):
        raise ValueError("the cursors, the counts and the rows do not match")
    cdef int[::1] events = np.empty(size, np.intc)
    for i in range(size):
        cursor = <Cursor?>cursors[i]
        events[i] = REFUSED if cursor.names else cursor.step_on(counts[i], log_exposures[i])
        if events[i] != REFUSED:
            memcpy(&rows[i, 0], bin_at(&cursor.job.watch, cursor.at - 1), sizeof(Row))
    return np.asarray(events)


def scores_of(const double[:] counts, const double[:] means, const double[:] excesses):
    """The score of each count, or NaN where it or its forecast is missing."""
    cdef Py_ssize_t i, size = min(counts.shape[0], means.shape[0], excesses.shape[0])
    cdef double[::1] found = np.full(size, np.nan)
    with nogil:
        for i in range(size):
            if counts[i] >= 0 and means[i] > 0:
                found[i] = score(counts[i], means[i], max(excesses[i], 1e-9))
    return np.asarray(found)
