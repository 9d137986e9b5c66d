"""The changes that a monitor watches for, and the false alarms that it may give."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._base import _checks, _records
from ..._base._calendar import DAY, Calendar
from ..._base._types import Array, Record
from ..._prior._hazard import Law, law_of, prior_from_record
from .. import _constants as c
from .._policy import NO_POLICY, Flag, Policy

DIRECTIONS = ("both", "rise", "fall")
LEAST_EVERY, MOST_EVERY = 5, 1e15
_NO_HAZARDS = np.full(1, np.nan)


def default_every(calendar: Calendar) -> float:
    """Return the default in-control average run length: 500 bins, or 30 days if that is more."""
    return max(500.0, 30 * DAY / calendar.step if calendar.dated else 0)


@dataclass(frozen=True, eq=False)
class Budget:
    """A limit on false alarms, with the `direction` and any known `ratio` of the change.

    The limit is either `every`, an in-control average run length in bins, or `false_alarm`, the
    probability of an alarm before a change whose time has the distribution `prior`. The
    `policy` travels with the budget, though it has no part in the thresholds.
    """

    every: float | None
    direction: str
    ratio: float | None
    prior: Any
    false_alarm: float | None
    policy: Policy = NO_POLICY

    @classmethod
    def of(
        cls,
        calendar: Calendar,
        every: Any,
        direction: str,
        ratio: Any,
        prior: Any,
        false_alarm: Any,
    ) -> Budget:
        if not (isinstance(direction, str) and direction in DIRECTIONS):
            raise ValueError(f"direction must be 'both', 'rise' or 'fall', not {direction!r}")
        if ratio is not None:
            ratio = _checks.positive("ratio", ratio)
            if ratio == 1 or not 1e-6 <= ratio <= 1e6:
                raise ValueError(
                    f"ratio is {ratio:g}; it must lie between 1e-6 and 1e6, and not be 1"
                )
            implied = "rise" if ratio > 1 else "fall"
            if direction not in ("both", implied):
                raise ValueError(f"ratio={ratio:g} is a {implied}, but direction is {direction!r}")
            direction = implied
        if (prior is None) != (false_alarm is None):
            raise ValueError("prior and false_alarm go together; give both, or false_alarm_every")
        if prior is None:
            every = (
                default_every(calendar)
                if every is None
                else calendar.bins_in("false_alarm_every", every)
            )
            if not LEAST_EVERY <= every <= MOST_EVERY:
                raise ValueError(
                    f"false_alarm_every is {every:g} bins; "
                    f"it must be from {LEAST_EVERY} to {MOST_EVERY:g}"
                )
            return cls(every, direction, ratio, None, None)
        if every is not None:
            raise ValueError("give false_alarm_every, or prior and false_alarm, not both")
        law_of(prior)
        false_alarm = _checks.fraction("false_alarm", false_alarm)
        if false_alarm < 1 / MOST_EVERY:
            raise ValueError(f"false_alarm is {false_alarm:g}; the least is {1 / MOST_EVERY:g}")
        return cls(None, direction, ratio, prior, false_alarm)

    def shared_by(self, streams: float) -> Budget:
        """Return the budget of each of `streams` tests, rounded so that sharing can be undone."""
        every = self.every and float(f"{min(self.every * streams, MOST_EVERY):.13g}")
        chance = self.false_alarm and float(f"{self.false_alarm / streams:.13g}")
        return replace(self, every=every, false_alarm=chance)

    @property
    def is_possible(self) -> bool:
        """Whether a user could ask for this budget, which may have come from `shared_by`."""
        return self.every >= LEAST_EVERY if self.every else (self.false_alarm or 1) < 1

    def asking(self, options: Mapping[str, Any], calendar: Calendar, flag: Flag = str) -> Budget:
        """Return the budget with the user's options of a policy, as for `Policy.asked`."""
        return replace(self, policy=self.policy.asked(options, calendar, flag))

    def has_thresholds_of(self, other: Budget) -> bool:
        """Return whether the two differ at most in their policies."""
        return self.record() | {"policy": None} == other.record() | {"policy": None}

    @cached_property
    def law(self) -> Law:
        return law_of(self.prior)

    @property
    def odds(self) -> float:
        """The mean time between false alarms or, with a prior, the odds against a false alarm."""
        return self.every or c.PRIOR_MARGIN * (1 / (self.false_alarm or 1) - 1)

    def hazards(self, first: int, count: int) -> Array:
        """Return the hazard of each bin, counted from the prior's start, or NaN with no prior."""
        if self.prior is None:
            return np.full(count, np.nan)
        edges = np.minimum(np.arange(first, first + count + 1.0), self.law.far)
        with np.errstate(invalid="ignore"):
            steps = np.diff(self.law.cumulative_hazard(edges))
        steps[(edges[1:] >= self.law.far) | np.isnan(steps)] = np.inf
        if first == 0:
            steps[0] += math.log1p(self.law.initial_odds)
        return np.asarray(np.clip(-np.expm1(-steps), 0, 1 - 1e-9))

    @cached_property
    def typical_hazards(self) -> Array:
        """The hazards of the bins at 17 quantiles of the prior."""
        if self.prior is None:
            return _NO_HAZARDS
        times = self.law.quantiles((np.arange(17) * 7 % 17 + 0.5) / 17)
        return np.array([self.hazards(int(min(time, 1e15)), 1)[0] for time in times])

    def describe(self, calendar: Calendar) -> str:
        what = {"both": "rises and falls"}.get(self.direction, self.direction + "s")
        what += "" if self.ratio is None else f" by a factor of {self.ratio:g}"
        if self.every is None:
            return f"{what}, with a probability of {self.false_alarm:g} of a false alarm"
        return f"{what}, with a false alarm every {calendar.span(self.every)}"

    def record(self, prior: Any = None) -> Record:
        if prior is None and self.prior is not None:
            prior = self.law.record()
        return {
            "every": self.every,
            "direction": self.direction,
            "ratio": self.ratio,
            "false_alarm": self.false_alarm,
            "prior": prior,
            **({} if self.policy == NO_POLICY else {"policy": self.policy.record()}),
        }

    @classmethod
    def from_record(cls, record: Record) -> Budget:
        prior = prior_from_record(x) if isinstance(x := record["prior"], dict) else x
        every, direction, ratio = record["every"], record["direction"], record["ratio"]
        budget = cls.of(Calendar(), every, direction, ratio, prior, record["false_alarm"])
        return replace(budget, policy=Policy.from_record(_records.optional(record, "policy", {})))
