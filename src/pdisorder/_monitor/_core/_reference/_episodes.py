"""One bin of a watch, and the episode that follows an alarm.

At an alarm the filter's level jumps to the counts since the onset, and the odds and the windows
start again. So the same tests go on looking for the next move. The normal is held beside the
filter, at its level from the onset, until the episode ends. Then:

Return
    A move ends at the normal or beyond it. Or else Page's test finds that the normal fits better
    than a change of one standard deviation, which catches a change that fades too slowly to make a
    move. The filter becomes the normal again, and tests the bin afresh, so a swing past normal ends
    one episode and opens another.
Escalation
    A move further away rings again if it multiplies the level by `escalation`, or the departure
    from normal by `deepening`. The filter follows any other move in silence.
Settling
    After `settle_after` observed bins the new level becomes the normal, but only once the two
    halves of those bins, or of the later half of a longer episode, are alike. The last two quarters
    must be alike too, since the halves also are when a wave peaks between them. The table then gets
    the jump for later fits. A level that keeps moving settles after `settle_by` bins, and an outage
    never does. With `hindsight`, which is for the screening of a history, any episode settles once
    it has lasted for `settle_after` bins.
Recall
    The former level is remembered for `recall` observed bins more. A move towards it that does not
    go clearly beyond it undoes that change, so the filter and the normal follow in silence. An
    outage rings even so.

Limits
    Counts that have passed one of the user's fixed limits open an episode as a move would, and it
    cannot return while they stay there. `_policy` explains those, and the least size.

Outside an episode, a move that only brings the filter back towards the normal is silent too. A side
that is not watched has its episodes as well, which keep its changes out of what is normal.
"""

import math

import numpy as np

from ...._base._types import Array, Record
from .._arrays import (
    ANOMALOUS,
    COUNT,
    EVIDENCE,
    EXPECTED,
    FALL,
    FORECAST,
    IN_EPISODE,
    JUMP,
    LARGE,
    LEVEL,
    LIMIT,
    MISFIT,
    RANG,
    RETURNED,
    RISE,
    SETTLED,
    SLOPE,
    Noise,
    Parts,
)
from ._densities import clipped, log_ratio, score
from ._evidence import LOOKBACK, Evidence, Move
from ._filter import Filter
from ._policy import large_stretch, limits_passed, nears_limit

_SLACK = 0.25  # the share of the way to the former level by which a move may overshoot it
# Up to this many times the share of normal that is an outage, a trickle of events is no recovery.
_TRICKLE = 3


class Watch:
    """It works in place on the parts of a state. `_arrays.EPISODE` names those of the episode."""

    def __init__(self, noise: Noise, drift: Array, settings: Record, parts: Parts) -> None:
        self._evidence = Evidence(noise, drift, settings, parts)
        self._filter, self._normal = self._evidence.filter, self._evidence.normal
        self._episode, self._settings = parts.episode, settings

    def step(self, bins: Array, harmonics: Array, hazard: float) -> int:
        """Take in the last of the bins, which has these harmonics. Returns its events."""
        self._bins, self._row, self._harmonics, self._hazard = bins, bins[-1], harmonics, hazard
        e, evidence, row = self._episode, self._evidence, self._row
        e["since_back"] += 1
        e["withheld"] += np.sign(e["withheld"])
        evidence.advance(row, harmonics)
        row[[ANOMALOUS, IN_EPISODE]], row[JUMP] = abs(e["sign"]), 0
        evidence.weigh(hazard)
        events = 0 if math.isnan(row[COUNT]) else self._decide()
        ringing = e["sign"] and evidence.odds.watched(RISE if e["sign"] > 0 else FALL)
        row[EVIDENCE] = 1 if ringing else evidence.nearness()
        return events

    def _decide(self) -> int:
        e, evidence, policy = self._episode, self._evidence, self._settings["policy"]
        side, length = limits_passed(policy, self._bins)
        events = LIMIT if length else 0
        if length:
            e["stretch"] = length
        if length and e["sign"] != side:
            events |= self._ring_at_limit(side, length)
        else:
            events |= self._act_on_tests(may_return=bool(e["sign"] and e["sign"] != side))

        e["remembered"] = max(e["remembered"] - 1, 0)
        if e["sign"] and not events:
            events = self._grow_older()
        if e["withheld"] * e["sign"] > 0 and large_stretch(policy, self._bins, e["withheld"]):
            events |= LARGE
        if not e["sign"]:
            self._normal.move_towards(self._filter, self._evidence.windows.level_variance)
            if not evidence.loose:
                events |= self._check_fit()
        return events

    def _act_on_tests(self, *, may_return: bool) -> int:
        e, evidence, row, events = self._episode, self._evidence, self._row, 0
        move = evidence.find_move(self._bins)
        if may_return and move and self._ends_at_normal(move):
            events, move = self._go_back(move.length), evidence.find_move(self._bins)
        elif may_return and self._update_pages_test():
            events, move = self._go_back(int(e["since_back"])), evidence.find_move(self._bins)
        if move:
            return events | (self._move_within(move) if e["sign"] else self._move_outside(move))
        evidence.learn()
        e["moved"] += row[COUNT]
        e["usual"] += row[EXPECTED]
        return events

    def _ring_at_limit(self, sign: int, length: int) -> int:
        """The filter may have moved within these bins, so only its latest forecast counts."""
        events = self._go_back(length) if self._episode["sign"] else 0
        bins = self._bins[-length:, [COUNT, EXPECTED]]
        observed, expected = bins[~np.isnan(bins[:, 0])].sum(axis=0)
        forecast = expected * self._row[FORECAST] / self._row[EXPECTED]
        return events | self._ring(Move(sign, length, observed, forecast, expected))

    def _ring(self, move: Move) -> int:
        e = self._episode
        if not e["sign"]:
            self._normal.covariance[:] = self._filter.covariance
            self._normal.states[LEVEL] = self._evidence.windows.normal_level(move.length)
            e["lapse"] = 0
        e["sign"], e["onset"] = move.sign, move.length - 1
        e["age"] = e["back"] = e["since_back"] = 0
        e["observed"], e["expected"] = move.observed, move.expected
        e["departure"] = move.sign * self._log_factor(move.observed, move.expected)
        self._mark(move.length, anomalous=True)
        self._follow(move)
        return RANG

    def _move_outside(self, move: Move) -> int:
        """A move rings unless it ends near the normal, or is towards the former level.

        The filter may have followed a burst that did not ring, and the end of that is no fall.
        """
        lead = max(move.sign * (move.expected - move.forecast), 0)
        if move.sign * (move.observed - move.expected) <= lead:
            self._follow(move)
            return 0
        if not self._is_recalled(move):
            return self._ring(move)
        jump = self._follow(move)
        if move.length < min(len(self._bins), LOOKBACK):
            self._bins[-1 - move.length, JUMP] += jump
        self._normal.states[LEVEL] = self._filter.states[LEVEL]
        return 0

    def _move_within(self, move: Move) -> int:
        """A move in an open episode rings only if it is a clear escalation."""
        e, settings = self._episode, self._settings
        reached = e["sign"] * self._log_factor(move.observed, move.expected)
        clearly = math.log(settings["escalation"])
        further = e["sign"] * self._log_factor(move.observed, move.forecast) > clearly
        # All outages are equally deep, so the last few events of one are no step.
        further = further and reached > e["departure"] + clearly / 2
        deeper = reached > settings["deepening"] * e["departure"]
        if move.sign == e["sign"]:
            if e["lapse"] + e["onset"] <= move.length:
                # One bin rang and all since are further out, so the change began within that bin.
                e["departure"] = reached
            elif e["since_move"] <= move.length and reached < e["previous"] + clearly:
                # The latest move did not hold for one more bin, and the level is where it was.
                e["departure"] = reached
            elif reached > 0 and (deeper or further):
                return self._ring(move)
        if move.observed > _TRICKLE * settings["outage"] * move.expected:
            e["departure"] = min(e["departure"], reached)
        self._follow(move)
        return 0

    def _follow(self, move: Move) -> float:
        """The level jumps to these bins, and is as uncertain as they leave it. Returns the jump."""
        observed = _never_none(move.observed, move.forecast)
        variance = self._filter.noise_ratio(observed / move.length) / observed
        jump = math.log(observed / move.forecast)
        self._filter.shift_level(jump, min(variance, 1))
        self._restart()
        e = self._episode
        e["moved"], e["usual"] = move.observed, move.expected
        e["previous"] = e["sign"] * self._log_factor(move.forecast, move.expected)
        return jump

    def _restart(self) -> None:
        self._evidence.odds.clear(RISE)
        self._evidence.odds.clear(FALL)
        self._episode["since_move"] = self._episode["moved"] = self._episode["usual"] = 0

    def _ends_at_normal(self, move: Move) -> bool:
        """Whether a move in an episode has ended at the normal, or beyond it."""
        away = self._episode["sign"] * _score_against(self._normal, move, move.expected)
        return bool(away < self._settings["return_score"] * self._evidence.scale)

    def _is_recalled(self, move: Move) -> bool:
        """Whether a move is towards the former level, and has not gone clearly beyond it."""
        e, settings = self._episode, self._settings
        gap = e["former"] - self._normal.states[LEVEL]
        if not e["remembered"] or move.sign * gap <= 0:
            return False
        # The former level is stale, so one a little beyond it will do.
        slack = min(_SLACK * abs(gap), math.log(settings["escalation"]))
        edge = move.expected * math.exp(gap + move.sign * slack)
        if max(move.observed, edge) < settings["outage"] * move.expected:
            return False  # the former level is so low that it cannot be told from an outage
        beyond = move.sign * _score_against(self._filter, move, edge)
        return bool(beyond < settings["return_score"])

    def _update_pages_test(self) -> bool:
        """Add this bin to the CUSUM for a return. Returns whether that has passed its threshold.

        The threshold grows with the length of the episode. A fixed one would be passed by chance in
        most long episodes of a small change, which would then ring again and never settle.
        """
        if self._evidence.loose:
            return False
        e, mean, excess = self._episode, self._row[EXPECTED], self._normal.excess
        count = clipped(self._row[COUNT], mean, excess, *self._settings["clips"])
        growth = (1 + math.sqrt((1 + excess) / mean)) ** e["sign"] - 1
        if e["back"] == 0:
            e["since_back"] = 1
        e["back"] = max(e["back"] - log_ratio(count, mean, excess, growth), 0)
        lasted = e["onset"] + 1 + e["lapse"] - e["since_back"]
        caution = 2 * math.log1p(lasted / self._settings["return_span"])
        return bool(e["back"] > self._settings["return_evidence"] + caution)

    def _go_back(self, length: int) -> int:
        """The normal holds again, and has for this many bins."""
        e = self._episode
        self._mark(min(length, LOOKBACK), anomalous=False)
        self._filter.moments[:] = self._normal.moments
        self._restart()
        e["sign"], e["end"], e["since_move"] = 0, length, 1
        self._filter.forecast(self._row, self._harmonics)
        self._evidence.weigh(self._hazard)
        return RETURNED

    def _grow_older(self) -> int:
        """Settle the episode, if its time has come."""
        e, settings = self._episode, self._settings
        e["age"] = 0 if e["moved"] < settings["outage"] * e["usual"] else e["age"] + 1
        if e["lapse" if settings["hindsight"] else "age"] < settings["settle_after"]:
            return 0
        half = int(min(max(settings["settle_after"], e["lapse"] / 2, 4), LOOKBACK)) // 2
        is_steady = self._is_steady(half) and self._is_steady(half // 2)
        if not (settings["hindsight"] or e["age"] >= settings["settle_by"] or is_steady):
            return 0
        if nears_limit(settings["policy"], self._bins, half):
            return 0  # With a new normal, the run would never reach the limit.
        steady = int(min(e["since_move"], len(self._bins) - 1, LOOKBACK - 1))
        self._mark(steady, anomalous=False)
        held = self._normal.states  # its level has not followed the trend, as the filter's has
        e["former"] = held[LEVEL] + e["lapse"] * held[SLOPE]
        self._bins[-1 - steady, JUMP] += self._filter.states[LEVEL] - e["former"]
        self._normal.moments[:] = self._filter.moments
        e["sign"] = e["end"] = e["since_move"] = 0
        e["remembered"] = settings["recall"]
        return SETTLED

    def _is_steady(self, half: int) -> bool:
        """Whether the two latest stretches differ by only noise, or a share of the change."""
        settings, f = self._settings, self._filter
        latest = self._bins[::-1, [COUNT, EXPECTED]]
        later, earlier = (x[~np.isnan(x[:, 0])] for x in (latest[:half], latest[half : 2 * half]))
        if not (len(later) and len(earlier)):
            return False
        observed, expected = later.sum(axis=0)
        now = self._log_factor(observed, expected)
        change = now - self._log_factor(*earlier.sum(axis=0))
        change -= self._normal.states[SLOPE] * (len(later) + len(earlier)) / 2
        # So many bins of the AR(1) component are worth one that is independent.
        memory = (1 + f.noise.persistence) / (1 - f.noise.persistence)
        variance = f.noise_ratio(observed / len(later)) / (observed + 1)
        variance += settings["ar_variance"] * memory / (memory + len(later))
        return bool(
            abs(change) < max(math.sqrt(variance), settings["steady_share"] * min(abs(now), 1))
        )

    def _check_fit(self) -> int:
        """The moving average of the squared scores is near 1 while the model's variance holds."""
        e, settings = self._episode, self._settings
        squared = min(abs(self._evidence.score), self._filter.noise.outlier) ** 2
        e["fit"] += (squared - e["fit"]) * settings["fit_rate"]
        return 0 if settings["least_fit"] <= e["fit"] <= settings["most_fit"] else MISFIT

    def _log_factor(self, observed: float, expected: float) -> float:
        """All outages are equally deep."""
        return math.log(max(_never_none(observed, expected) / expected, self._settings["outage"]))

    def _mark(self, length: int, *, anomalous: bool) -> None:
        self._bins[max(len(self._bins) - length, 0) :, ANOMALOUS] = anomalous


def _score_against(f: Filter, move: Move, expected: float) -> float:
    """The score of a sum, whose bins share this filter's error."""
    excess = f.noise_ratio(expected / move.length) - 1 + f.variance * expected
    return score(move.observed, expected, excess)


def _never_none(observed: float, expected: float) -> float:
    """Half an event stands for none, or half of those expected if that is less."""
    return max(observed, min(expected, 1) / 2)
