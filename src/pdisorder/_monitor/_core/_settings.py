"""What the kernel tests for, and at which thresholds."""

import math
from dataclasses import dataclass
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from ..._base import _checks
from ..._base._types import Record
from .. import _constants as c
from ._arrays import ALTERNATIVES

Pair = tuple[float, float]  # for rises, and for falls
_NORMAL = NormalDist()


@dataclass(frozen=True)
class Thresholds:
    odds: Pair  # at which a change that builds up rings
    scores: Pair  # at which a single bin rings
    clips: Pair  # the score beyond which a bin adds no more to the odds
    patience: float  # the bins after which a change is the new normal
    records: Pair = (math.inf, -1.0)  # the counts for each unit of exposure that are never excused
    record_score: float = math.inf  # that those must have against the slow level
    wander: float = 0.0  # the variance of the log of the forecast about the slow level
    fit: Pair = (0.0, math.inf)  # the bounds of the moving average of the squared scores

    def record(self) -> Record:
        return {
            "odds": list(self.odds),
            "scores": list(self.scores),
            "clips": list(self.clips),
            "patience": self.patience,
            "records": list(self.records),
            "record_score": self.record_score,
            "wander": self.wander,
            "fit": list(self.fit),
        }

    @classmethod
    def from_record(cls, record: Record) -> "Thresholds":
        def one(key: str) -> float:
            return _checks.nonnegative(key, record[key])

        def pair(key: str) -> Pair:
            first, second = (_checks.real(key, value) for value in record[key])
            return first, second

        return cls(
            odds=pair("odds"),
            scores=pair("scores"),
            clips=pair("clips"),
            patience=one("patience"),
            records=pair("records"),
            record_score=one("record_score"),
            wander=one("wander"),
            fit=pair("fit"),
        )


def score_of(every: float) -> float:
    """The score that a standard normal one passes once in so many bins."""
    return -_NORMAL.inv_cdf(1 / every)


def patience_for(history: int) -> float:
    return min(max(history * c.PATIENCE_SHARE, c.LEAST_PATIENCE), c.MOST_PATIENCE)


@lru_cache(maxsize=16)
def sizes_for(direction: str, ratio: float | None) -> Record:
    """The weights of the watched sizes add up to 1. Callers share the result."""
    steps, lasting, weights = np.tile(np.transpose(c.SIZES), 2)
    watched = np.repeat([direction != "fall", direction != "rise"], ALTERNATIVES // 2).astype(float)
    log_ratios = np.zeros(ALTERNATIVES)
    if ratio is not None:
        slot = 0 if ratio > 1 else ALTERNATIVES // 2
        weights[watched > 0] *= c.OTHER_SIZES
        steps[slot], log_ratios[slot], lasting[slot], weights[slot] = 0, math.log(ratio), 1, 1
    # The kernel copies these far sooner from lists than from arrays.
    return {
        "steps": steps.tolist(),
        "log_ratios": log_ratios.tolist(),
        "lasting": lasting.tolist(),
        "weights": (weights / (weights @ watched)).tolist(),
        "watched": watched.tolist(),
    }


def settings_for(sizes: Record, thresholds: Thresholds, *, outage: float | None = None) -> Record:
    """The fields of the kernel's `Settings`. Counts below the share `outage` never settle."""
    return {
        "sizes": sizes,
        "odds": thresholds.odds,
        "scores": thresholds.scores,
        "clips": thresholds.clips,
        "records": thresholds.records,
        "record_score": thresholds.record_score,
        "wander": thresholds.wander,
        "slow_rate": 1 / (c.SLOW * thresholds.patience),
        "outage": c.OUTAGE,
        "unsettled": c.OUTAGE if outage is None else outage,
        "patience": thresholds.patience,
        "recall": c.RECALL * thresholds.patience,
        "return_evidence": math.log(c.RETURN_ODDS),
        "return_score": c.RETURN_SCORE,
        "escalation": c.ESCALATION,
        "deepening": c.DEEPENING,
        "recall_share": c.RECALL_SHARE,
        "least_fit": thresholds.fit[0],
        "most_fit": thresholds.fit[1],
        "fit_rate": 1 / c.FIT_SPAN,
        "rejection": c.REJECTION,
        "peak_drop": c.PEAK_DROP,
    }
