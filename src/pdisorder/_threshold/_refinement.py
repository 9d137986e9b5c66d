"""Refine the threshold pass in time and in the odds until its measured error is small enough."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._base._types import Array
from .._base._warnings import AccuracyWarning, warn
from .._rules._rule import Rule
from ._schemes import Outcome, Scheme

_MOST_WORK = 4e9  # in one pass: a few seconds
_MOST_CELLS = 420
_FINEST_TIME = 9
_UNCONFIRMED = 3.0  # times the change between two levels, where no third confirms it
_BY_LUCK = 9e-5  # the relative error that two levels which agree have hidden, on random models
_ROUGH = 1e-7  # the relative error from placing the breaks and the threshold of a rough pass
_COLLAPSE = 3.0  # the fall in the threshold from which random mixtures showed a kink


class Levels(NamedTuple):
    """How many times the steps, the cells, and the strides over periods have been halved."""

    time: int = 0
    space: int = 0
    strides: int = 0


_COARSEST = Levels()


@dataclass(frozen=True)
class Estimate:
    scheme: Scheme
    outcome: Outcome
    levels: Levels
    false_alarm: float
    mean_delay: float
    error: float
    false_alarm_error: float

    @property
    def risk(self) -> float:
        return self.false_alarm + self.scheme.delay_cost * self.mean_delay

    def rule(self, *, split: bool = True) -> Rule:
        """`split` says that the caller keeps this split of the risk into false alarm and delay."""
        error = self.error + self.scheme.mesh.doubt(self.risk)
        curve = self.scheme.curve(self.outcome)
        # Ringing at once has a risk of 1 at most. A given threshold may do worse than that.
        if not (np.isfinite(curve[1]).all() and error < max(self.risk, 1)) or (
            self.scheme.is_optimal and self.risk > 1 + min(error, 0.01)
        ):
            raise ValueError(
                f"the solver did not converge for {self.scheme.model} at a delay_cost of "
                f"{self.scheme.delay_cost:g}: it found a risk of {self.risk:.3g} ± {error:.2g}"
            )
        if split and self.false_alarm_error > max(0.02 * self.false_alarm, 0.002 * self.risk):
            warn(
                f"false_alarm ({self.false_alarm:.3g}) is known only to within "
                f"{self.false_alarm_error:.2g}, and mean_delay is in doubt with it",
                AccuracyWarning,
            )
        figures = self.risk, error, self.false_alarm, self.mean_delay
        return Rule(self.scheme.model, self.scheme.delay_cost, *figures, *curve)


def refine(
    scheme: Scheme,
    rtol: float,
    false_alarm_rtol: float,
    needed: float = math.inf,
    levels: Levels = _COARSEST,
) -> Estimate:
    """The first estimate within both tolerances, or the last that the limits on work allow.

    The false alarm gets a tenth of that work, or a quarter if its relative error is over `needed`.
    """
    risks = []
    kink = scheme.smears_kinks and scheme.mesh.is_smooth and _collapses(scheme)
    while True:
        estimate, errors = _estimate(scheme, levels, kink)
        risks.append(estimate.risk)
        allowed = np.array([rtol * estimate.risk, false_alarm_rtol * estimate.false_alarm])
        allowed = np.maximum(allowed, 1e-300)
        if estimate.error <= allowed[0] and estimate.false_alarm_error <= allowed[1]:
            return estimate
        far = estimate.false_alarm_error > needed * estimate.false_alarm
        most = _MOST_WORK / (1 if estimate.error > allowed[0] else 4 if far else 10)
        options = [
            (share, finer)
            for share, step in zip(
                (errors / allowed).max(axis=1), np.eye(3, dtype=int), strict=True
            )
            if share > 0.3
            and _affordable(scheme, finer := Levels(*(levels + step).tolist()), kink, most)
        ]
        if not options:
            if estimate.error <= allowed[0]:
                return estimate
            # Refinement has not settled, so its own measure of the error is in doubt too.
            return replace(estimate, error=max(2 * estimate.error, float(np.ptp(risks[-3:]))))
        levels = max(options)[1]


def _affordable(scheme: Scheme, levels: Levels, kink: bool, most: float) -> bool:
    time, space, strides = levels
    return (
        max(time, strides) <= _FINEST_TIME
        and len(scheme.mesh.edges(space + 1)) <= _MOST_CELLS
        and scheme.work(time, space + 1, strides) <= most
        and scheme.work(time + _depth(scheme), space + kink, strides) <= most
    )


def _collapses(scheme: Scheme) -> bool:
    """Whether the threshold falls steeply, as it does after the early failures of a mixture.

    The risk then keeps a kink inside the cells. Long time steps smear that kink out, and so hide
    the error of the cells, and neither refinement converges at its usual order.
    """
    outcome = scheme.outcome(0, 0)
    odds = outcome.odds[outcome.times <= scheme.mesh.survey.time_of(7.0)]
    return bool((np.maximum.accumulate(odds) > _COLLAPSE * odds).any())


def _estimate(scheme: Scheme, levels: Levels, kink: bool) -> tuple[Estimate, Array]:
    """Richardson extrapolation in time, corrected by one finer level of cells and of strides.

    The array holds the errors in the risk and in the false alarm, with a row for each of `levels`.
    """
    time, space, strides = levels
    parts = np.array([[1, scheme.delay_cost], [1, 0]])  # the risk, and the false alarm
    level = time if scheme.mesh.is_smooth or time > 1 else 0  # for the cells; it saves a long pass
    if not scheme.mesh.is_smooth:
        wanted = [(time, space, strides), (time + 1, space, strides), (level, space + 1, strides)]
        scheme.prepare([*wanted, (0, 0, strides), (0, 0, strides + 1)])
    found = [scheme.outcome(time + k, space + kink, strides) for k in range(_depth(scheme) + 1)]
    coarse, middle, finest = found[0], found[-2], found[-1]
    second = finest.figures - middle.figures
    extrapolated = finest.figures + second / 3
    if scheme.mesh.is_smooth:
        # The first term is the change in the extrapolation; the second guards against luck.
        first = middle.figures - coarse.figures
        in_time = abs(parts @ (4 * second - first)) / 3 + abs(parts @ second) / 6
        in_time[1] = abs(second[0]) / 2 + abs(4 * second[0] - first[0]) / 6
    elif time:
        # Kinks that cross the cells can make the order uneven. Only the first is then trusted.
        first = parts @ (coarse.figures - scheme.outcome(time - 1, space, strides).figures)
        last = parts @ second
        regular = abs(first - 4 * last) < 1.2 * abs(last)
        in_time = np.where(regular, abs(last) / 2, np.maximum(abs(last), abs(first) / 2))
    else:
        in_time = _UNCONFIRMED * abs(parts @ second)
    if kink:
        shifts = [scheme.outcome(time + k, space).figures for k in (1, 2)]
        in_space = abs((np.array([middle.figures, finest.figures]) - shifts) @ parts.T).max(0)
    else:
        shift = np.subtract(*(scheme.outcome(level, space + k, strides).figures for k in (1, 0)))
        in_space, extrapolated = 1.5 * abs(parts @ shift), extrapolated + shift
    in_strides = np.zeros(2)
    if coarse.period:
        shift = np.subtract(*(scheme.outcome(0, 0, strides + k).figures for k in (1, 0)))
        # With whole counts the risk wavers from period to period, so the strides have no order.
        margin = 1.0 if scheme.process.width else 0.5
        in_strides, extrapolated = margin * abs(parts @ shift), extrapolated + shift
    if not scheme.mesh.is_smooth:
        # The levels' thresholds differ at random, which moves their false alarms but not the risk.
        moved = extrapolated[0] - finest.figures[0]
        extrapolated += [-moved, moved / scheme.delay_cost]
    process = scheme.process
    figures = np.clip(extrapolated, 0, (1 / (1 + process.law.initial_odds), np.inf))
    # A false alarm that extrapolates to below 0 no longer cancels the error in the delay.
    in_time += parts @ abs(figures - extrapolated)
    events = process.fastest_rate * process.law.scale if process.jumps.pull else 0
    # No level of refinement sees these.
    share = 2e-9 + 1e-14 * events + (0 if scheme.mesh.is_smooth else _ROUGH) + finest.unsettled
    errors = in_time + in_space + in_strides + share * (parts @ figures)
    if not (scheme.mesh.is_smooth or time):
        missing = max(_BY_LUCK * (parts @ figures)[0] - errors[0], 0)
        errors[0], in_time[0] = errors[0] + missing, in_time[0] + missing
    if not np.isfinite(errors).all():
        raise ValueError(f"{scheme.model} is beyond the range of the solver at this delay_cost")
    estimate = Estimate(scheme, finest, levels, *figures.tolist(), *errors.tolist())
    return estimate, np.array([in_time, in_space, in_strides])


def _depth(scheme: Scheme) -> int:
    """How many finer levels of time one estimate takes. A rough mesh is fine from the start."""
    return 2 if scheme.mesh.is_smooth else 1
