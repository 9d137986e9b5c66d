"""The delay cost whose optimal rule just spends a false-alarm budget."""

import math
from collections.abc import Callable

from ._refinement import Estimate, refine
from ._schemes import Scheme

_AIM = 0.995  # of the budget: the middle of the last per cent
_CHEAPEST, _DEAREST = math.log(1e-90), math.log(1e90)


def spend(
    scheme_for: Callable[[float], Scheme], budget: float, first_cost: float, rtol: float
) -> Estimate:
    """The estimate with the most false alarms that are surely within the budget."""
    rough = _Root(math.log(first_cost), 1.0)
    for _ in range(30):
        scheme = scheme_for(math.exp(rough.x))
        most = 1 / (1 + scheme.model._law.initial_odds)  # from ringing at once
        if most <= budget:
            return _ring_at_once(scheme_for, first_cost, rtol)
        if rough.take(_gap(float(scheme.outcome(0, 0).figures[0]), _AIM * budget, most), 2e-3):
            break

    fine, best = _Root(rough.x, rough.slope), None
    for turn in range(60):
        found = refine(scheme_for(math.exp(fine.x)), rtol, 2e-3)
        within = found.false_alarm + found.false_alarm_error <= budget
        if within and (best is None or found.false_alarm > best.false_alarm):
            best = found
        aim = max(min(_AIM * budget, 0.999 * budget - 1.2 * found.false_alarm_error), budget / 2)
        settled = fine.take(_gap(found.false_alarm, aim, most), 0.0)
        if best and (best.false_alarm >= aim - 0.0045 * budget or settled or turn > 12):
            return best
        if settled:
            fine = _Root(fine.x - 0.01, fine.slope)
    raise ValueError(f"false_alarm={budget:g} is out of reach for this model")


def _ring_at_once(scheme_for: Callable[[float], Scheme], cost: float, rtol: float) -> Estimate:
    while (found := refine(scheme_for(cost), rtol, 1.0)).mean_delay > 0:
        cost *= 4
    return found


def _gap(false_alarm: float, aim: float, most: float) -> float:
    """The difference in log-odds, which is nearly linear in the log of the cost."""
    share = min(max(false_alarm / most, 1e-300), 1 - 1e-6)
    return math.log(share / (1 - share) * (most - aim) / aim)


class _Root:
    """Secant steps on a rising function that may jump, kept inside what is known."""

    def __init__(self, x: float, slope: float) -> None:
        self.x, self.slope = x, slope
        self._low, self._high = -math.inf, math.inf
        self._last: tuple[float, float] | None = None

    def take(self, value: float, tolerance: float) -> bool:
        """Move `x` on from its `value`; say whether there is no need to."""
        if abs(value) <= tolerance:
            return True
        if value > 0:
            self._high = self.x
        else:
            self._low = self.x
        if self._high - self._low < 1e-3:
            return True
        slow = False
        if self._last and self.x != self._last[0]:
            self.slope = min(max((value - self._last[1]) / (self.x - self._last[0]), 0.1), 10)
            slow = abs(value) > abs(self._last[1]) / 2
        self._last = self.x, value
        self.x = min(max(self.x - min(max(value / self.slope, -8), 8), _CHEAPEST), _DEAREST)
        if self._high - self._low < math.inf and (slow or not self._low < self.x < self._high):
            self.x = (self._low + self._high) / 2
        return False
