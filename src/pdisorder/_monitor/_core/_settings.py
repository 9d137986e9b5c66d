"""What the kernel tests for, and at which thresholds."""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from ..._base import _checks, _records
from ..._base._types import Array, Record
from .. import _constants as c
from .._policy import NO_POLICY, Policy
from .._tuning import TUNED, Tuning
from ._arrays import ALTERNATIVES, AR, FROM_THE_FILTER, NO_PHASES, WIDTHS, Noise

Pair = tuple[float, float]  # for rises, and for falls
_NORMAL = NormalDist()
_PAIRS = "odds", "clips", "fit"
_SHAPES = {"limits": (2, len(WIDTHS)), "spreads": (len(WIDTHS),), "phases": (-1, NO_PHASES.size)}


@dataclass(frozen=True, eq=False)
class Thresholds:
    """By default nothing rings, and every phase of a cycle is like the others."""

    patience: float  # the bins for which a change must be steady to be the new normal
    odds: Pair = (math.inf, math.inf)  # at which a change that builds up rings
    clips: Pair = (math.inf, math.inf)  # the score beyond which a bin adds no more to the odds
    limits: Array = field(default_factory=lambda: np.full((2, len(WIDTHS)), np.inf))  # of scores
    spreads: Array = field(default_factory=lambda: np.zeros(len(WIDTHS)))  # variances of logs
    phases: Array = field(default_factory=NO_PHASES.copy)
    fit: Pair = (0.0, math.inf)  # the bounds of the moving average of the squared scores

    def record(self) -> Record:
        return {
            "patience": self.patience,
            **{name: list(getattr(self, name)) for name in _PAIRS},
            **{name: _records.packed(getattr(self, name)) for name in _SHAPES},
        }

    @classmethod
    def from_record(cls, record: Record) -> "Thresholds":
        fields: Record = {"patience": _checks.positive("patience", record["patience"])}
        for name in _PAIRS:
            first, second = (_checks.real(name, value) for value in record[name])
            fields[name] = first, second
        for name, shape in _SHAPES.items():
            fields[name] = _checks.finite(name, _records.unpacked(record[name])).reshape(shape)
        return cls(**fields)


@lru_cache(maxsize=1024)
def score_of(every: float) -> float:
    """The score that a standard normal one passes once in so many bins."""
    return -_NORMAL.inv_cdf(1 / every)


def patience_for(history: int) -> float:
    return min(max(history * c.PATIENCE_SHARE, c.LEAST_PATIENCE), c.MOST_PATIENCE)


@lru_cache(maxsize=16)
def sizes_for(direction: str, ratio: float | None, tuning: Tuning = TUNED) -> Record:
    """The weights of the watched sizes add up to 1. Callers share the result."""
    steps, lasting, weights = np.tile([*np.transpose(c.SIZES), tuning.size_weights], 2)
    watched = np.repeat([direction != "fall", direction != "rise"], ALTERNATIVES // 2).astype(float)
    ratios = np.ones(ALTERNATIVES)
    if ratio is not None:
        slot = 0 if ratio > 1 else ALTERNATIVES // 2
        weights[watched > 0] *= c.OTHER_SIZES
        steps[slot], ratios[slot], lasting[slot], weights[slot] = 0, ratio, 1, 1
    # The kernel copies these far sooner from lists than from arrays.
    return {
        "steps": steps.tolist(),
        "ratios": ratios.tolist(),
        "lasting": lasting.tolist(),
        "weights": (weights / (weights @ watched)).tolist(),
        "watched": watched.tolist(),
    }


def settings_for(
    noise: Array,
    drift: Array,
    sizes: Record,
    thresholds: Thresholds,
    hindsight: bool = False,
    tuning: Tuning = TUNED,
    policy: Policy = NO_POLICY,
    scale: float = 1.0,
) -> Record:
    """The fields of the kernel's `Settings`. With `hindsight`, whatever has lasted settles.

    The model counts each event `scale` times.
    """
    persistence, settle_after = (
        Noise(*noise).persistence,
        policy.settle_after or thresholds.patience,
    )
    return {
        "sizes": sizes,
        "policy": policy.fields(scale),
        "odds": thresholds.odds,
        "clips": thresholds.clips,
        "limits": thresholds.limits.tolist(),
        "spreads": thresholds.spreads.tolist(),
        "phases": thresholds.phases,
        "decays": [
            (1 - persistence**width) / (1 - persistence) / width
            for width in WIDTHS[:FROM_THE_FILTER]
        ],
        "ar_variance": drift[AR] / (1 - persistence**2),
        "normal_rate": 1 / thresholds.patience,
        "outage": c.OUTAGE,
        "hindsight": hindsight,
        "settle_after": settle_after,
        "settle_by": c.RECALL * settle_after,
        "recall": c.RECALL * thresholds.patience,
        "steady_share": c.STEADY_SHARE,
        "return_evidence": math.log(tuning.return_odds),
        "return_span": tuning.return_span,
        "return_score": c.RETURN_SCORE,
        "escalation": c.ESCALATION,
        "deepening": c.DEEPENING,
        "least_fit": thresholds.fit[0],
        "most_fit": thresholds.fit[1],
        "fit_rate": 1 / c.FIT_SPAN,
        "rejection": c.REJECTION,
        "peak_drop": tuning.peak_drop,
    }
