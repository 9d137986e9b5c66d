# One bin of a watch: the three tests, and the episode after an alarm. `_reference` explains them.

from libc.math cimport exp, fabs, isnan, log, sqrt
from libc.string cimport memcpy

from pdisorder._monitor._core._densities cimport count_at, log_ratio, quick_exp, quick_log, score
from pdisorder._monitor._core._kalman cimport (
    AR, LEVEL, SLOPE, Kalman, advance, excess_at, forecast, noise_ratio, observe, shift_level,
)
from pdisorder._monitor._core._odds cimport (
    FALL, RISE, Odds, Sizes, absorb, accumulate, clear, give_back, propose, total,
)


cdef enum:
    RANG = 1
    RETURNED = 2
    SETTLED = 4
    MISFIT = 8
    MOST_BACK = 2048  # bins in which an onset is sought
    SPARE_BINS = 30
    SPARE_EVENTS = 10


# `_arrays.py` explains the fields of a bin and of an episode, and `_settings.py` the settings.
cdef struct Bin:
    double count, exposure, profile
    double jump, anomalous
    double forecast, expected, excess, evidence


cdef struct Settings:
    Sizes sizes
    double odds[2]
    double scores[2]
    double clips[2]
    double records[2]
    double record_score, wander, slow_rate, outage
    double patience, unsettled, recall, recall_share
    double return_evidence, return_score, escalation, deepening
    double least_fit, most_fit, fit_rate
    double rejection, peak_drop


cdef struct Episode:
    double sign, age, lapse, departure, previous, onset, observed, expected
    double since_move, moved, usual, back, since_back, end
    double former, remembered, slow, fit


# The latest bins, with sums over those that were observed.
cdef struct Segment:
    Py_ssize_t length
    double observed, forecast, expected


cdef struct Watch:
    Kalman filter, normal
    Odds odds
    Episode* episode
    const Settings* settings
    double* table  # whose rows begin with a bin's fields
    Py_ssize_t columns, at
    const double* harmonics
    double hazard, score


cdef inline Bin* bin_at(const Watch* w, Py_ssize_t at) noexcept nogil:
    return <Bin*>(w.table + at * w.columns)


cdef inline void predict(Watch* w, Kalman* f) noexcept nogil:
    forecast(f, w.harmonics, bin_at(w, w.at).exposure + bin_at(w, w.at).profile)


cdef inline double clipped(
    const Settings* s, double count, double found, double mean, double excess
) noexcept nogil:
    if found > s.clips[RISE]:
        return count_at(s.clips[RISE], mean, excess)
    return count_at(-s.clips[FALL], mean, excess) if found < -s.clips[FALL] else count


cdef inline void weigh(Watch* w, double count) noexcept nogil:
    """Score the count, and add it to the odds."""
    cdef Kalman* f = &w.filter
    w.score = 0 if isnan(count) else score(count, f.mean, f.excess)
    propose(&w.odds, f, &w.settings.sizes, w.harmonics)
    count = clipped(w.settings, count, w.score, f.mean, f.excess)
    accumulate(&w.odds, f, &w.settings.sizes, count, w.hazard)


cdef inline void learn_from(Watch* w, double count) noexcept nogil:
    if not isnan(count) and fabs(w.score) < w.settings.rejection:
        absorb(&w.odds, &w.filter)
        observe(&w.filter, count, w.score)


cdef inline Segment locate(const Watch* w, int sign) noexcept nogil:
    """The latest bins that best show a move with this sign, by quasi-likelihood. May be empty."""
    cdef Segment best = Segment(0, 0, 0, 0), tried = best
    cdef double gain, most = 0
    cdef const Bin* bin
    while tried.length < min(w.episode.since_move, w.at + 1, MOST_BACK):
        bin, tried.length = bin_at(w, w.at - tried.length), tried.length + 1
        if isnan(bin.count):
            continue
        tried.observed += bin.count
        tried.forecast += bin.forecast
        tried.expected += bin.expected
        gain = sign * score(tried.observed, tried.forecast, w.filter.excess)
        if gain > most:
            best, most = tried, gain
        elif (
            best.length and tried.length > 2 * best.length + SPARE_BINS
            and tried.forecast > 2 * best.forecast + SPARE_EVENTS
        ):
            break  # or an old spike that did not ring could pass for the onset
    return best


cdef inline Segment test(Watch* w, int* sign) noexcept nogil:
    """The bins of a move that the odds or the score have found, and its sign. May be empty."""
    cdef const Settings* s = w.settings
    cdef int turn, side, own = RISE if w.score > 0 else FALL
    cdef Segment found = Segment(0, 0, 0, 0)
    bin_at(w, w.at).forecast = w.filter.mean
    for turn in range(2):
        side = own ^ turn
        if not found.length and (
            total(&w.odds, side) >= s.odds[side] or (1 - 2 * side) * w.score >= s.scores[side]
        ):
            sign[0] = 1 - 2 * side
            found = locate(w, sign[0])
    return found


cdef inline double wander(const Watch* w) noexcept nogil:
    """How far the filter is from the slow level."""
    return w.filter.state[LEVEL] + w.filter.state[AR] - w.episode.slow


cdef inline void move_on(Watch* w) noexcept nogil:
    """Forecast the next bin. The slow and the former level share the filter's trend."""
    cdef double level = w.filter.state[LEVEL]
    advance(&w.filter, not isnan(bin_at(w, w.at).count))
    w.episode.slow += w.filter.state[LEVEL] - level
    w.episode.former += w.filter.state[LEVEL] - level
    predict(w, &w.filter)


cdef inline void move_slowly(Watch* w) noexcept nogil:
    w.episode.slow += wander(w) * w.settings.slow_rate


cdef inline int test_record(const Watch* w) noexcept nogil:
    """The sign of a count that is beyond the records and far from the slow level, or else 0."""
    cdef const Settings* s = w.settings
    cdef const Bin* bin = bin_at(w, w.at)
    cdef double slow = w.filter.mean * quick_exp(-wander(w)), exposure, excess
    cdef int sign = (bin.count > s.escalation * slow) - (bin.count * s.escalation < slow)
    if not sign:
        return 0
    exposure = quick_exp(bin.exposure)
    if max(s.records[FALL] * exposure, s.outage * slow) < bin.count < s.records[RISE] * exposure:
        return 0
    excess = excess_at(&w.filter, slow / w.filter.mean) + s.wander * slow
    if sign * score(bin.count, slow, excess) < s.record_score:
        return 0
    return sign * ((bin.count >= s.records[RISE] * exposure) == (sign > 0))


cdef inline int ring_for_record(Watch* w, int sign) noexcept nogil:
    """The filter may have followed the counts there, so the slow level is the old normal."""
    cdef Bin* bin = bin_at(w, w.at)
    w.filter.state[LEVEL], w.filter.state[AR] = w.episode.slow, 0
    restart(w)
    predict(w, &w.filter)
    return ring(w, Segment(1, bin.count, w.filter.mean, w.filter.mean), sign)


cdef inline double evidence(const Watch* w) noexcept nogil:
    cdef const Settings* s = w.settings
    cdef double result = 0, share
    cdef int side
    for side in range(2):
        if s.sizes.watched[4 * side]:
            share = max((1 - 2 * side) * w.score / s.scores[side], 0.0)
            result = max(
                result, share * share,
                quick_log(1 + total(&w.odds, side)) / quick_log(1 + s.odds[side]),
            )
    return min(result, 1.0)


cdef inline void restart(Watch* w) noexcept nogil:
    clear(&w.odds, &w.filter, RISE)
    clear(&w.odds, &w.filter, FALL)
    w.episode.since_move = w.episode.moved = w.episode.usual = 0


cdef inline void copy_state(Kalman* to, const Kalman* f) noexcept nogil:
    memcpy(to.state, f.state, f.size * (f.size + 1) * sizeof(double))


cdef inline void mark(Watch* w, Py_ssize_t length, double anomalous) noexcept nogil:
    cdef Py_ssize_t at
    for at in range(max(w.at + 1 - length, 0), w.at + 1):
        bin_at(w, at).anomalous = anomalous


cdef inline double departure(const Watch* w, double observed, double expected) noexcept nogil:
    """The log of their ratio. Half an event stands for none, and all outages are equally deep."""
    return log(max(max(observed, min(expected, 1.0) / 2) / expected, w.settings.outage))


cdef inline void follow(Watch* w, Segment found) noexcept nogil:
    """The level jumps to these bins, and is as uncertain as they leave it."""
    cdef Kalman* f = &w.filter
    cdef Episode* e = w.episode
    cdef double observed = max(found.observed, min(found.forecast, 1.0) / 2)
    cdef double variance = noise_ratio(f, observed / found.length) / observed
    shift_level(f, log(observed / found.forecast), min(variance, 1.0), 1)
    restart(w)
    e.moved, e.usual = found.observed, found.expected
    e.previous = e.sign * departure(w, found.forecast, found.expected)


cdef inline int ring(Watch* w, Segment found, int sign) noexcept nogil:
    cdef Episode* e = w.episode
    if not e.sign:
        copy_state(&w.normal, &w.filter)
        give_back(&w.odds, &w.normal, sign < 0)
        found.expected, e.lapse = found.forecast, 0
    e.sign, e.age, e.back, e.since_back = sign, 0, 0, 0
    e.onset, e.observed, e.expected = found.length - 1, found.observed, found.expected
    e.departure = sign * departure(w, found.observed, found.expected)
    mark(w, found.length, 1)
    follow(w, found)
    return RANG


cdef inline int go_back(Watch* w, double length) noexcept nogil:
    """The old normal holds again, and has for this many bins."""
    cdef Episode* e = w.episode
    mark(w, <Py_ssize_t>length, 0)
    copy_state(&w.filter, &w.normal)
    restart(w)
    e.sign, e.end, e.since_move = 0, length, 1
    predict(w, &w.filter)
    weigh(w, bin_at(w, w.at).count)
    return RETURNED


cdef inline bint is_normal(const Watch* w, Segment found) noexcept nogil:
    """Whether a move in an episode has ended at the old normal, or beyond it."""
    cdef const Kalman* f = &w.normal
    cdef double excess = noise_ratio(f, f.mean) - 1 + f.variance * found.expected
    return w.episode.sign * score(found.observed, found.expected, excess) < w.settings.return_score


cdef inline bint is_recalled(const Watch* w, Segment found) noexcept nogil:
    """Whether a move has ended near the level from before a change that settled."""
    cdef const Settings* s = w.settings
    cdef const Kalman* f = &w.filter
    cdef double gap = w.episode.former - f.state[LEVEL], factor = quick_exp(gap)
    if not w.episode.remembered or (found.observed == 0 and factor < s.outage):
        return False
    cdef double slack = min(quick_exp(s.recall_share * fabs(gap)), s.escalation)
    cdef double expected = found.forecast * factor
    expected = min(max(found.observed, expected / slack), expected * slack)
    cdef double excess = noise_ratio(f, f.mean * factor) - 1 + f.variance * expected
    return fabs(score(found.observed, expected, excess)) < s.return_score


cdef inline void recall(Watch* w, Segment found) noexcept nogil:
    cdef double level = w.filter.state[LEVEL]
    follow(w, found)
    if found.length <= min(w.at, MOST_BACK - 1):
        bin_at(w, w.at - found.length).jump += w.filter.state[LEVEL] - level
    w.episode.slow, w.episode.remembered = w.filter.state[LEVEL], 0


cdef inline bint has_returned(Watch* w, double count) noexcept nogil:
    """Page's test of the old normal against a change of one standard deviation."""
    cdef Episode* e = w.episode
    cdef const Kalman* f = &w.normal
    cdef double step = sqrt((1 + f.excess) / f.mean)
    count = clipped(w.settings, count, score(count, f.mean, f.excess), f.mean, f.excess)
    e.since_back = e.since_back if e.back > 0 else 1
    e.back -= log_ratio(count, f.mean, f.excess, step if e.sign > 0 else -step / (1 + step))
    e.back = max(e.back, 0.0)
    return e.back > w.settings.return_evidence


cdef inline int move_within(Watch* w, Segment found, int sign) noexcept nogil:
    """A move in an open episode rings only if it is a clear escalation."""
    cdef Episode* e = w.episode
    cdef double reached = e.sign * departure(w, found.observed, found.expected)
    cdef double clearly = log(w.settings.escalation)
    if sign == e.sign and e.lapse + e.onset <= found.length:
        e.departure = reached  # the change began within its first bin
    elif sign == e.sign and e.since_move <= found.length and reached < e.previous + clearly:
        e.departure = reached  # the latest move did not hold for one more bin
    elif sign == e.sign and (
        reached > w.settings.deepening * e.departure
        or sign * departure(w, found.observed, found.forecast) > clearly
    ):
        return ring(w, found, sign)
    e.departure = min(e.departure, reached)
    follow(w, found)
    return 0


cdef inline int grow_older(Watch* w) noexcept nogil:
    cdef Episode* e = w.episode
    cdef const Settings* s = w.settings
    e.age = 0 if e.moved < s.unsettled * e.usual else e.age + 1
    if e.age < (s.patience if 2 * e.since_move >= s.patience else s.recall):
        return 0
    cdef Py_ssize_t steady = <Py_ssize_t>min(e.since_move, w.at, MOST_BACK - 1)
    mark(w, steady, 0)
    e.slow, e.former = w.filter.state[LEVEL], w.normal.state[LEVEL]
    e.former += e.lapse * w.normal.state[SLOPE]
    bin_at(w, w.at - steady).jump += e.slow - e.former
    e.sign, e.end, e.since_move, e.remembered = 0, 0, 0, s.recall
    return SETTLED


cdef inline void hold_normal(Watch* w) noexcept nogil:
    """The old normal keeps its level, and counts the trend that it leaves out as uncertainty."""
    cdef Kalman* f = &w.normal
    cdef double level = f.state[LEVEL], slope
    advance(f, False)
    slope = f.state[LEVEL] - level
    w.episode.lapse += 1
    shift_level(f, -slope, (2 * w.episode.lapse - 1) * slope * slope, 1)
    predict(w, f)


cdef inline int step(Watch* w) noexcept nogil:
    """Take in one bin. Returns its events."""
    cdef Episode* e = w.episode
    cdef const Settings* s = w.settings
    cdef Bin* bin = bin_at(w, w.at)
    cdef Segment found
    cdef int sign = 0, events = 0
    move_on(w)
    bin.forecast, bin.expected, bin.excess = w.filter.mean, w.filter.mean, w.filter.excess
    bin.anomalous, bin.jump = fabs(e.sign), 0
    e.since_move, e.since_back = e.since_move + 1, e.since_back + 1
    if e.sign:
        hold_normal(w)
        bin.expected, bin.excess = exp(w.normal.log_median), w.normal.excess
    weigh(w, bin.count)
    if not isnan(bin.count):
        found = test(w, &sign)
        if e.sign and found.length and is_normal(w, found):
            events = go_back(w, found.length)
            found = test(w, &sign)
        elif e.sign and has_returned(w, bin.count):
            events = go_back(w, e.since_back)
            found = test(w, &sign)
        if found.length and e.sign:
            events |= move_within(w, found, sign)
        elif found.length and is_recalled(w, found):
            recall(w, found)
        elif found.length:
            events |= ring(w, found, sign)
        elif not (e.sign or events) and test_record(w):
            events |= ring_for_record(w, test_record(w))
        else:
            learn_from(w, bin.count)
            e.moved, e.usual = e.moved + bin.count, e.usual + bin.expected
        e.remembered = max(e.remembered - 1, 0.0)
        if events & RETURNED:
            e.slow = w.filter.state[LEVEL]
        elif e.sign and not events:
            events = grow_older(w)
        if not e.sign:
            move_slowly(w)
            e.fit += (min(w.score * w.score, w.filter.noise.outlier ** 2) - e.fit) * s.fit_rate
            events |= MISFIT * (not s.least_fit <= e.fit <= s.most_fit)
    bin.evidence = 1 if e.sign and s.sizes.watched[4 * (e.sign < 0)] else evidence(w)
    return events
