# One bin of a watch: the normal, the tests, and the episode after an alarm. See `_reference`.

from libc.math cimport NAN, fabs, isnan, log, sqrt
from libc.string cimport memcpy

from pdisorder._monitor._core._densities cimport ABREAST, count_at, log_ratio, quick_exp, score
from pdisorder._monitor._core._kalman cimport (
    AR, FIRST_HARMONIC, LEVEL, SLOPE, Kalman, advance, combine, forecast, noise_ratio, observe,
    shift_level, tamed,
)
from pdisorder._monitor._core._odds cimport (
    FALL, RISE, SIZES, Odds, Sizes, absorb, accumulate, clear, propose, total,
)
from pdisorder._monitor._core._policy cimport (
    MOST_BACK, Policy, large_stretch, limit_reached, nears_limit,
)
from pdisorder._monitor._core._table cimport Bin, Table, row_at
from pdisorder._monitor._core._windows cimport (
    FROM_THE_FILTER, KEPT, LONGEST, WINDOWS, Windows, remember, weigh_evidence, weigh_windows,
)


cdef enum:
    RANG = 1
    RETURNED = 2
    SETTLED = 4
    MISFIT = 8
    LARGE = 32
    LIMIT = 64
    NOT_QUIET = 128
    SPARE_BINS = 30
    SPARE_EVENTS = 10
    TRICKLE = 3  # times the share of normal that is an outage


# `_arrays.py` explains the fields of a phase and an episode, and `_settings.py` the rest.
cdef struct Phase:
    double factor, loose
    double scales[WINDOWS]


cdef struct Settings:
    Sizes sizes
    Policy policy
    double odds[2]
    double clips[2]
    double limits[2][WINDOWS]
    double spreads[WINDOWS]
    double decays[FROM_THE_FILTER]
    double ar_variance, normal_rate, outage
    double settle_after, settle_by, hindsight, recall, steady_share
    double return_evidence, return_span, return_score, escalation, deepening
    double least_fit, most_fit, fit_rate
    double rejection, peak_drop


cdef struct Episode:
    double sign, age, lapse, departure, previous, onset, observed, expected
    double since_move, moved, usual, back, since_back, end
    double former, remembered, fit, withheld, stretch


# The latest bins, with sums over those that were observed.
cdef struct Segment:
    Py_ssize_t length
    double observed, forecast, expected


cdef struct Watch:
    Kalman filter, held
    Odds odds
    Episode* episode
    const Settings* settings
    const Phase* phases
    Table table
    Py_ssize_t cycle
    bint has_odds  # whether the pass needs them
    const double* harmonics
    double hazard, score, log_normal
    Windows windows
    bint defers  # whether those are weighed only after several bins, for all of them together
    Py_ssize_t lane  # the current bin's place among the latest ABREAST, once all are taken in


cdef inline Bin* bin_at(const Watch* w, Py_ssize_t at) noexcept nogil:
    return row_at(&w.table, at)


cdef inline Bin* current(const Watch* w) noexcept nogil:
    return row_at(&w.table, w.table.at)


cdef inline const Phase* phase_of(const Watch* w) noexcept nogil:
    cdef double phase = current(w).phase
    return w.phases + (<Py_ssize_t>phase if 0 < phase < w.cycle else 0)


cdef inline double steady_count(const Watch* w) noexcept nogil:
    """The count, or NaN at a phase whose timing is loose. Only the windows judge that."""
    return NAN if phase_of(w).loose else current(w).count


cdef inline void predict(Watch* w, Kalman* f) noexcept nogil:
    forecast(f, w.harmonics, current(w).exposure + current(w).profile)


cdef inline void move_on(Watch* w) noexcept nogil:
    """Forecast the next bin. The normal and the former level share the filter's trend."""
    cdef Kalman* f = &w.filter
    cdef double level = f.state[LEVEL]
    advance(f, not isnan(current(w).count))
    if not w.episode.sign:
        w.held.state[LEVEL] += f.state[LEVEL] - level
        w.episode.former += f.state[LEVEL] - level
        if f.noise.fading < 1 and f.size > FIRST_HARMONIC:
            w.held.state[FIRST_HARMONIC] = f.state[FIRST_HARMONIC]
    predict(w, f)


cdef inline void expect(Watch* w, const Kalman* f) noexcept nogil:
    """Write the normal, which is as uncertain as this filter and the spread of its own window."""
    cdef const Settings* s = w.settings
    cdef const Phase* phase = phase_of(w)
    cdef const double* p = f.state + f.size
    cdef Bin* bin = current(w)
    cdef double seasonal = max(f.variance - p[LEVEL] - 2 * p[AR] - p[AR * f.size + AR], 0.0)
    cdef double variance = tamed(f.variance + s.spreads[FROM_THE_FILTER] * (not w.episode.sign))
    cdef double scale = phase.scales[FROM_THE_FILTER]
    combine(&w.log_normal, w.held.state, f.size, w.harmonics, 1)
    w.log_normal = min(max(w.log_normal + bin.exposure + bin.profile, -30.0), 30.0)
    bin.expected = phase.factor * quick_exp(w.log_normal + tamed(s.ar_variance + seasonal) / 2)
    variance = variance * (1 + variance / 2) + f.noise.quadratic
    bin.excess = scale * scale * (1 + f.noise.linear + variance * bin.expected) - 1


cdef inline double clipped(
    const Settings* s, double count, double found, double mean, double excess
) noexcept nogil:
    if found > s.clips[RISE]:
        return count_at(s.clips[RISE], mean, excess)
    return count_at(-s.clips[FALL], mean, excess) if found < -s.clips[FALL] else count


cdef inline void weigh_latest(Watch* w) noexcept nogil:
    w.windows.in_episode = w.episode.sign != 0
    weigh_windows(&w.windows, False)


cdef inline void weigh(Watch* w) noexcept nogil:
    """Add the count to the odds, and note what the windows need of its bin."""
    cdef const Settings* s = w.settings
    cdef Kalman* f = &w.filter
    cdef Bin* bin = current(w)
    cdef double count = steady_count(w)
    bin.forecast = f.mean * phase_of(w).factor
    bin.forecast_excess = bin.excess if phase_of(w).loose else f.excess
    w.score = 0 if isnan(count) else score(count, f.mean, f.excess)
    if w.has_odds:
        propose(&w.odds, f, &s.sizes, w.harmonics)
        accumulate(&w.odds, f, &s.sizes, clipped(s, count, w.score, f.mean, f.excess), w.hazard)
    remember(
        w.windows.past, KEPT - ABREAST + w.lane, f, w.harmonics, bin.count, bin.forecast,
        w.held.state[LEVEL], f.log_median - w.log_normal, phase_of(w).loose != 0,
    )
    w.windows.slopes[w.lane] = f.state[SLOPE]
    w.windows.scales[w.lane] = (<Phase*>phase_of(w)).scales
    w.windows.usable[w.lane] = 0 if isnan(bin.count) else w.episode.since_move


cdef inline void learn_from(Watch* w, double count) noexcept nogil:
    if not isnan(count) and fabs(w.score) < w.settings.rejection:
        if w.has_odds:
            absorb(&w.odds, &w.filter)
        observe(&w.filter, count, w.score)


cdef inline void move_normal(Watch* w) noexcept nogil:
    """After a gap the level was in doubt, and the normal keeps up while that doubt shrinks."""
    cdef const Kalman* f = &w.filter
    cdef double left = f.state[f.size + LEVEL] + f.drift[LEVEL]
    cdef double doubt = left / (w.windows.past.level_variance[KEPT - ABREAST + w.lane] + 1e-300)
    cdef double rate = w.settings.normal_rate
    cdef Py_ssize_t k
    w.held.state[LEVEL] += (f.state[LEVEL] - w.held.state[LEVEL]) * max(rate, 1 - doubt * doubt)
    for k in range(SLOPE, f.size):
        w.held.state[k] += (f.state[k] - w.held.state[k]) * rate
    w.held.state[AR] = 0


cdef inline Segment locate(const Watch* w, int sign, bint by_normal) noexcept nogil:
    """The latest bins that best show a move with this sign, by quasi-likelihood. May be empty."""
    cdef Segment best = Segment(0, 0, 0, 0), tried = best
    cdef double gain, most = 0
    cdef const Bin* bin
    while tried.length < min(w.episode.since_move, w.table.at + 1, MOST_BACK):
        bin, tried.length = bin_at(w, w.table.at - tried.length), tried.length + 1
        if isnan(bin.count):
            continue
        tried.observed += bin.count
        tried.forecast += bin.forecast
        tried.expected += bin.expected
        gain = sign * score(
            tried.observed, tried.expected if by_normal else tried.forecast, w.filter.excess
        )
        if gain > most:
            best, most = tried, gain
        elif (
            best.length and tried.length > 2 * best.length + SPARE_BINS
            and tried.forecast > 2 * best.forecast + SPARE_EVENTS
        ):
            break  # or an old spike that did not ring could pass for the onset
    return best


cdef inline int nearest_window(const Windows* windows, int side) noexcept nogil:
    cdef double share = (1 - 2 * side) * windows.nearest[side][ABREAST - 1]
    cdef int window = 0
    while window + 1 < windows.number and windows.shares[window] != share:
        window += 1
    return window


cdef inline Segment test(Watch* w, int* sign) noexcept nogil:
    """The bins of a move that the odds or a window have found, and its sign. May be empty."""
    cdef int turn, side, own = RISE if w.windows.is_high else FALL
    cdef bint passed
    cdef Segment found = Segment(0, 0, 0, 0)
    for turn in range(2):
        side = own ^ turn
        passed = not w.defers and w.windows.nearest[side][ABREAST - 1] >= 1
        if not found.length and (passed or total(&w.odds, side) >= w.settings.odds[side]):
            sign[0] = 1 - 2 * side
            # The filter may have followed what only a long window or the normal shows.
            passed = passed and nearest_window(&w.windows, side) > 1
            found = locate(w, sign[0], passed and not w.episode.sign)
    return found


cdef inline void restart(Watch* w) noexcept nogil:
    clear(&w.odds, &w.filter, RISE)
    clear(&w.odds, &w.filter, FALL)
    w.episode.since_move = w.episode.moved = w.episode.usual = 0


cdef inline void copy_state(Kalman* to, const Kalman* f) noexcept nogil:
    memcpy(to.state, f.state, f.size * (f.size + 1) * sizeof(double))


cdef inline void mark(Watch* w, Py_ssize_t length, double anomalous) noexcept nogil:
    cdef Py_ssize_t at
    for at in range(max(w.table.at + 1 - length, 0), w.table.at + 1):
        bin_at(w, at).anomalous = anomalous


cdef inline double departure(const Watch* w, double observed, double expected) noexcept nogil:
    """The log of their ratio. Half an event stands for none, and all outages are equally deep."""
    return log(max(max(observed, min(expected, 1.0) / 2) / expected, w.settings.outage))


cdef inline double follow(Watch* w, Segment found) noexcept nogil:
    """The level jumps to these bins, and is as uncertain as they leave it. Returns the jump."""
    cdef Kalman* f = &w.filter
    cdef Episode* e = w.episode
    cdef double observed = max(found.observed, min(found.forecast, 1.0) / 2)
    cdef double variance = noise_ratio(f, observed / found.length) / observed
    cdef double jump = log(observed / found.forecast)
    shift_level(f, jump, min(variance, 1.0), 1)
    restart(w)
    e.moved, e.usual = found.observed, found.expected
    e.previous = e.sign * departure(w, found.forecast, found.expected)
    return jump


cdef inline int ring(Watch* w, Segment found, int sign) noexcept nogil:
    cdef Episode* e = w.episode
    cdef Py_ssize_t size = w.filter.size
    if not e.sign:
        memcpy(w.held.state + size, w.filter.state + size, size * size * sizeof(double))
        w.held.state[LEVEL], e.lapse = w.windows.past.normal[KEPT - min(found.length, LONGEST)], 0
    e.sign, e.age, e.back, e.since_back = sign, 0, 0, 0
    e.onset, e.observed, e.expected = found.length - 1, found.observed, found.expected
    e.departure = sign * departure(w, found.observed, found.expected)
    mark(w, found.length, 1)
    follow(w, found)
    return RANG


cdef inline int go_back(Watch* w, double length) noexcept nogil:
    """The normal holds again, and has for this many bins."""
    cdef Episode* e = w.episode
    mark(w, <Py_ssize_t>min(length, MOST_BACK), 0)
    copy_state(&w.filter, &w.held)
    restart(w)
    e.sign, e.end, e.since_move = 0, length, 1
    predict(w, &w.filter)
    weigh(w)
    weigh_latest(w)
    return RETURNED


cdef inline double score_against(
    const Kalman* f, Segment found, double expected
) noexcept nogil:
    """The score of a sum, whose bins share this filter's error."""
    cdef double excess = noise_ratio(f, expected / found.length) - 1 + f.variance * expected
    return score(found.observed, expected, excess)


cdef inline bint is_normal(const Watch* w, Segment found) noexcept nogil:
    """Whether a move in an episode has ended at the normal, or beyond it."""
    cdef double away = w.episode.sign * score_against(&w.held, found, found.expected)
    return away < w.settings.return_score * phase_of(w).scales[FROM_THE_FILTER]


cdef inline bint has_returned(Watch* w, double count) noexcept nogil:
    """Page's test of the normal against a change of one standard deviation."""
    cdef Episode* e = w.episode
    cdef double mean = current(w).expected, excess = w.held.excess
    cdef double step = sqrt((1 + excess) / mean)
    if isnan(count):
        return False
    count = clipped(w.settings, count, score(count, mean, excess), mean, excess)
    e.since_back = e.since_back if e.back > 0 else 1
    e.back -= log_ratio(count, mean, excess, step if e.sign > 0 else -step / (1 + step))
    e.back = max(e.back, 0.0)
    cdef double lasted = e.onset + 1 + e.lapse - e.since_back
    return e.back > w.settings.return_evidence + 2 * log(1 + lasted / w.settings.return_span)


cdef inline int move_outside(Watch* w, Segment found, int sign) noexcept nogil:
    """A move rings unless it ends near the normal, or is towards the former level."""
    cdef Episode* e = w.episode
    cdef const Settings* s = w.settings
    cdef double gap = e.former - w.held.state[LEVEL], jump
    cdef double slack = min(fabs(gap) / 4, log(s.escalation))
    cdef double edge = found.expected * quick_exp(gap + sign * slack)
    if sign * (found.observed - found.expected) <= max(sign * (found.expected - found.forecast), 0):
        follow(w, found)
        return 0
    if (
        not e.remembered or sign * gap <= 0 or found.observed < s.outage * found.expected > edge
        or sign * score_against(&w.filter, found, edge) >= s.return_score
    ):
        return ring(w, found, sign)
    jump = follow(w, found)
    if found.length <= min(w.table.at, MOST_BACK - 1):
        bin_at(w, w.table.at - found.length).jump += jump
    w.held.state[LEVEL] = w.filter.state[LEVEL]
    return 0


cdef inline int move_within(Watch* w, Segment found, int sign) noexcept nogil:
    """A move in an open episode rings only if it is a clear escalation."""
    cdef Episode* e = w.episode
    cdef double reached = e.sign * departure(w, found.observed, found.expected)
    cdef double clearly = log(w.settings.escalation)
    if sign == e.sign and e.lapse + e.onset <= found.length:
        e.departure = reached  # the change began within its first bin
    elif sign == e.sign and e.since_move <= found.length and reached < e.previous + clearly:
        e.departure = reached  # the latest move did not hold for one more bin
    elif sign == e.sign and reached > 0 and (
        reached > w.settings.deepening * e.departure
        or reached > e.departure + clearly / 2
        and sign * departure(w, found.observed, found.forecast) > clearly
    ):
        return ring(w, found, sign)
    if found.observed > TRICKLE * w.settings.outage * found.expected:
        e.departure = min(e.departure, reached)
    follow(w, found)
    return 0


cdef inline Segment latest(const Watch* w, Py_ssize_t skipped, Py_ssize_t length) noexcept nogil:
    cdef Segment found = Segment(0, 0, 0, 0)
    cdef Py_ssize_t at
    for at in range(max(w.table.at + 1 - skipped - length, 0), w.table.at + 1 - skipped):
        if not isnan(bin_at(w, at).count):
            found.length += 1
            found.observed += bin_at(w, at).count
            found.expected += bin_at(w, at).expected
    return found


cdef inline bint is_steady(const Watch* w, Py_ssize_t length) noexcept nogil:
    """Whether the two latest stretches differ by no more than noise, or a share of the change."""
    cdef Segment later = latest(w, 0, length), earlier = latest(w, length, length)
    cdef const Settings* s = w.settings
    cdef const Kalman* f = &w.filter
    if not (later.length and earlier.length):
        return False
    cdef double now = departure(w, later.observed, later.expected)
    cdef double trend = w.held.state[SLOPE] * (later.length + earlier.length) / 2
    cdef double change = now - departure(w, earlier.observed, earlier.expected) - trend
    cdef double memory = (1 + f.noise.persistence) / (1 - f.noise.persistence)
    cdef double variance = noise_ratio(f, later.observed / later.length) / (later.observed + 1)
    variance += s.ar_variance * memory / (memory + later.length)
    return fabs(change) < max(sqrt(variance), s.steady_share * min(fabs(now), 1.0))


cdef inline int grow_older(Watch* w) noexcept nogil:
    cdef Episode* e = w.episode
    cdef const Settings* s = w.settings
    e.age = 0 if e.moved < s.outage * e.usual else e.age + 1
    if (e.lapse if s.hindsight else e.age) < s.settle_after:
        return 0
    cdef Py_ssize_t half = <Py_ssize_t>min(max(s.settle_after, e.lapse / 2, 4.0), MOST_BACK) // 2
    if not (s.hindsight or e.age >= s.settle_by or is_steady(w, half) and is_steady(w, half // 2)):
        return 0
    if nears_limit(&s.policy, &w.table, half):
        return 0
    cdef Py_ssize_t steady = <Py_ssize_t>min(e.since_move, w.table.at, MOST_BACK - 1)
    mark(w, steady, 0)
    e.former = w.held.state[LEVEL] + e.lapse * w.held.state[SLOPE]
    bin_at(w, w.table.at - steady).jump += w.filter.state[LEVEL] - e.former
    copy_state(&w.held, &w.filter)
    e.sign, e.end, e.since_move, e.remembered = 0, 0, 0, s.recall
    return SETTLED


cdef inline void hold(Watch* w) noexcept nogil:
    """The held filter keeps its level, and counts the trend that it leaves out as uncertainty."""
    cdef Kalman* f = &w.held
    cdef double level = f.state[LEVEL], slope
    advance(f, False)
    slope = f.state[LEVEL] - level
    w.episode.lapse += 1
    shift_level(f, -slope, (2 * w.episode.lapse - 1) * slope * slope, 1)
    predict(w, f)


cdef inline int ring_at_limit(Watch* w, Py_ssize_t length, int sign) noexcept nogil:
    """The latest bins have passed a fixed limit, and no episode is open on their side."""
    cdef int events = go_back(w, length) if w.episode.sign else 0
    cdef const Bin* bin = current(w)
    cdef Segment found = latest(w, 0, length)
    # The filter may have moved within these bins, so only its latest forecast counts.
    found.length, found.forecast = length, found.expected * bin.forecast / bin.expected
    return events | ring(w, found, sign)


cdef inline int decide(Watch* w) noexcept nogil:
    """Act on the tests of an observed bin. Returns its events."""
    cdef Episode* e = w.episode
    cdef const Bin* bin = current(w)
    cdef double count = steady_count(w)
    cdef int sign = 0, passed
    cdef Py_ssize_t reached = limit_reached(&w.settings.policy, &w.table, &passed)
    cdef int events = LIMIT if reached else 0
    if reached:
        e.stretch = passed * reached
        if e.sign != passed:
            return events | ring_at_limit(w, passed * reached, passed)
    cdef Segment found = test(w, &sign)
    if e.sign and e.sign != passed:
        if found.length and is_normal(w, found):
            events |= go_back(w, found.length)
            found = test(w, &sign)
        elif has_returned(w, count):
            events |= go_back(w, e.since_back)
            found = test(w, &sign)
    if found.length:
        return events | (move_within(w, found, sign) if e.sign else move_outside(w, found, sign))
    learn_from(w, count)
    e.moved, e.usual = e.moved + bin.count, e.usual + bin.expected
    return events


cdef inline bint may_ring(const Watch* w) noexcept nogil:
    """Whether the odds or a fixed limit have found something in this bin."""
    cdef const Settings* s = w.settings
    cdef int passed
    return (
        total(&w.odds, RISE) >= s.odds[RISE] or total(&w.odds, FALL) >= s.odds[FALL]
        or limit_reached(&s.policy, &w.table, &passed) != 0
    )


cdef inline int step(Watch* w) noexcept nogil:
    """Take in one bin, for which the past has room. Returns its events.

    While it `defers` the windows, it takes them to find nothing. It then changes no earlier row of
    the table, and gives up on a bin that may ring.
    """
    cdef Episode* e = w.episode
    cdef const Settings* s = w.settings
    cdef Bin* bin = current(w)
    cdef int events = 0
    cdef double count = steady_count(w)
    move_on(w)
    e.withheld += (e.withheld > 0) - (e.withheld < 0)
    bin.anomalous = bin.in_episode = fabs(e.sign)
    bin.jump, e.since_move, e.since_back = 0, e.since_move + 1, e.since_back + 1
    if e.sign:
        hold(w)
    expect(w, &w.held if e.sign else &w.filter)
    weigh(w)
    if not w.defers:
        weigh_latest(w)
    elif may_ring(w):
        return NOT_QUIET
    if not isnan(bin.count):
        events = decide(w)
        e.remembered = max(e.remembered - 1, 0.0)
        if e.sign and not events:
            events = grow_older(w)
        if e.withheld * e.sign > 0 and large_stretch(&s.policy, &w.table, e.withheld):
            events |= LARGE
        if not e.sign:
            move_normal(w)
        if not (e.sign or isnan(count)):
            e.fit += (min(w.score * w.score, w.filter.noise.outlier ** 2) - e.fit) * s.fit_rate
            events |= MISFIT * (not s.least_fit <= e.fit <= s.most_fit)
    w.windows.totals[RISE][w.lane] = total(&w.odds, RISE)
    w.windows.totals[FALL][w.lane] = total(&w.odds, FALL)
    if e.sign and s.sizes.watched[SIZES * (e.sign < 0)]:
        bin.evidence = 1
    elif not w.defers:
        weigh_evidence(&w.windows, False)
        bin.evidence = w.windows.evidence[w.lane]
    return events
