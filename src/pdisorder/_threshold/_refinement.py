"""Refine the threshold pass in time and in the odds until its measured error is small enough."""

from dataclasses import dataclass, replace

import numpy as np

from .._base._types import Array
from .._base._warnings import AccuracyWarning, warn
from .._model import process_of
from .._rules._rule import Rule
from ._schemes import Outcome, Scheme

_MOST_WORK = 4e9  # in one pass: a few seconds
_MOST_CELLS = 420
_FINEST_TIME = 9
_COLLAPSE = 3.0  # the fall in the threshold from which random mixtures showed a kink


@dataclass(frozen=True)
class Estimate:
    scheme: Scheme
    outcome: Outcome
    false_alarm: float
    mean_delay: float
    error: float
    false_alarm_error: float

    @property
    def risk(self) -> float:
        return self.false_alarm + self.scheme.delay_cost * self.mean_delay

    def rule(self, *, split: bool = True) -> Rule:
        """`split` says that the caller keeps this split of the risk into false alarm and delay."""
        if split and self.false_alarm_error > max(0.02 * self.false_alarm, 0.002 * self.risk):
            warn(
                f"false_alarm ({self.false_alarm:.3g}) is known only to within "
                f"{self.false_alarm_error:.2g}, and mean_delay is in doubt with it",
                AccuracyWarning,
            )
        figures = self.risk, self.error, self.false_alarm, self.mean_delay
        curve = self.scheme.curve(self.outcome)
        return Rule(self.scheme.model, self.scheme.delay_cost, *figures, *curve)


def refine(scheme: Scheme, rtol: float, false_alarm_rtol: float) -> Estimate:
    """The first estimate within both tolerances, or the last that the limits on work allow."""
    time = space = 0
    risks, kink = [], scheme.smears_kinks and _collapses(scheme)
    while True:
        estimate, in_time, in_space = _estimate(scheme, time, space, kink)
        risks.append(estimate.risk)
        allowed = np.array([rtol * estimate.risk, false_alarm_rtol * estimate.false_alarm])
        allowed = np.maximum(allowed, 1e-300)
        if estimate.error <= allowed[0] and estimate.false_alarm_error <= allowed[1]:
            return estimate
        # The false alarm of a binned rule jumps with the threshold, so it is not chased as far.
        most = _MOST_WORK if estimate.error > allowed[0] else _MOST_WORK / 10
        options = [
            ((in_time / allowed).max(), time + 1, space),
            ((in_space / allowed).max(), time, space + 1),
        ]
        options = [
            (share, t, s)
            for share, t, s in options
            if share > 0.3
            and t <= _FINEST_TIME
            and len(scheme.mesh.edges(s + 1)) <= _MOST_CELLS
            and max(scheme.work(t + 2, s + kink), scheme.work(t, s + 1)) <= most
        ]
        if not options:
            if estimate.error <= allowed[0]:
                return estimate
            # Refinement has not settled, so its own measure of the error is in doubt too.
            return replace(estimate, error=max(2 * estimate.error, float(np.ptp(risks[-3:]))))
        _, time, space = max(options)


def _collapses(scheme: Scheme) -> bool:
    """Whether the threshold falls steeply, as it does after the early failures of a mixture.

    The risk then keeps a kink inside the cells. Long time steps smear that kink out, and so hide
    the error of the cells, and neither refinement converges at its usual order.
    """
    outcome = scheme.outcome(0, 0)
    odds = outcome.odds[outcome.times <= scheme.mesh.survey.time_of(7.0)]
    return bool((np.maximum.accumulate(odds) > _COLLAPSE * odds).any())


def _estimate(scheme: Scheme, time: int, space: int, kink: bool) -> tuple[Estimate, Array, Array]:
    """Richardson extrapolation over three levels of time, corrected by one finer level of cells."""
    parts = np.array([[1, scheme.delay_cost], [1, 0]])  # the risk, and the false alarm
    coarse, middle, finest = (scheme.outcome(time + k, space + kink) for k in range(3))
    first, second = middle.figures - coarse.figures, finest.figures - middle.figures
    extrapolated = finest.figures + second / 3
    # The first term is the change in the extrapolation; the second, a guard for when that is luck.
    in_time = abs(parts @ (4 * second - first)) / 3 + abs(parts @ second) / 6
    in_time[1] = abs(second[0]) / 2 + abs(4 * second[0] - first[0]) / 6
    if kink:
        shifts = [scheme.outcome(time + k, space).figures for k in (1, 2)]
        in_space = abs((np.array([middle.figures, finest.figures]) - shifts) @ parts.T).max(0)
    else:
        shift = scheme.outcome(time, space + 1).figures - coarse.figures
        in_space, extrapolated = 1.5 * abs(parts @ shift), extrapolated + shift
    most = 1 / (1 + process_of(scheme.model).law.initial_odds), np.inf
    figures = np.clip(extrapolated, 0, most)
    # A false alarm that extrapolates to below 0 no longer cancels the error in the delay.
    in_time += parts @ abs(figures - extrapolated)
    model = scheme.model
    events = (
        max(model.rate_before, model.rate_after) * process_of(model).law.scale
        if process_of(model).drift
        else 0
    )
    rounding = (2e-9 + 1e-14 * events) * (parts @ figures)
    errors = in_time + in_space + rounding
    if not np.isfinite(errors).all():
        raise ValueError(f"{model} is beyond the range of the solver at this delay_cost")
    return Estimate(scheme, finest, *figures.tolist(), *errors.tolist()), in_time, in_space
