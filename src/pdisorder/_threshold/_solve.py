"""The optimal rule for any prior.

Events say nothing about the prior's phase, so the state is just the time and the odds of a
change, and the optimal rule is a threshold curve. One backward pass finds it.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._base import _checks
from .._base._types import Array
from .._base._warnings import AccuracyWarning, warn
from .._model import Model, process_of
from .._process import CountProcess
from .._rules._rule import Rule
from . import _budget, _forward
from ._bin_transitions import Binning
from ._mesh import Mesh
from ._refinement import refine
from ._schemes import CountScheme, Curve, EventScheme, Scheme
from ._survey import Survey

MAX_EVENTS = 1e12
LEAST_BUDGET = 1e-12


def solve(
    model: Model,
    *,
    delay_cost: float | None = None,
    false_alarm: float | None = None,
    rtol: float = 1e-4,
) -> Rule:
    """The rule with the least risk, or with the least delay within a false-alarm budget.

    Parameters
    ----------
    model : Model
        With any prior. With a `bin_width`, the rule rings only at the ends of bins.
    delay_cost : float, optional
        The cost of one unit of delay, where a false alarm costs 1.
    false_alarm : float, optional
        The greatest chance of an alarm before the change. The rule spends it to within 1%,
        unless that chance jumps past the budget as the threshold falls. Its computed false alarm
        stays under the budget by the estimated numerical error.
        Give this or `delay_cost`, not both.
    rtol : float
        The error allowed in the risk, relative to it.

    Returns
    -------
    Rule
        The threshold, with its risk, false alarm and mean delay.

    Warns
    -----
    AccuracyWarning
        If `rtol` cannot be reached, or the budget cannot be spent. The rule says what was.

    Examples
    --------
    >>> from pdisorder import Model, PhaseType
    >>> model = Model(PhaseType.erlang(2, rate=0.04), rate_before=3, rate_after=1)
    >>> round(solve(model, delay_cost=0.02).risk, 3)
    0.151
    """
    _checks.instance("model", model, Model)
    if (delay_cost is None) == (false_alarm is None):
        given = "neither was" if delay_cost is None else "both were"
        raise ValueError(f"give exactly one of delay_cost and false_alarm; {given} given")
    rtol = _checks.fraction("rtol", rtol)
    _check_range(model)
    process = process_of(model)
    survey = Survey.of(process.law)
    scheme_for: Callable[[float], Scheme] = partial(EventScheme, model, survey)
    if isinstance(process, CountProcess):
        scheme_for = partial(CountScheme, Binning(model, survey))
    if false_alarm is None:
        cost = _checks.positive("delay_cost", delay_cost)
        found = _at_cost(scheme_for(cost), rtol)
    else:
        budget = _checks.fraction("false_alarm", false_alarm)
        if budget < LEAST_BUDGET:
            raise ValueError(f"false_alarm is {budget:g}; the least is {LEAST_BUDGET:g}")
        information = process.jumps.information * process.mean_exposure
        speed = min(information, 1 / (process.width or 1e-300)) + 1 / process.law.scale
        found = _budget.spend(scheme_for, budget, float(budget * speed), rtol, process.width)
        if found.false_alarm < 0.99 * budget and found.mean_delay > 0:
            warn(
                f"false_alarm={budget:g} cannot be spent: the rule has {found.false_alarm:.4g}, "
                "and with a lower threshold that chance jumps past the budget, or may pass it "
                "within its error",
                AccuracyWarning,
            )
    if found.error > rtol * found.risk:
        reached = found.error / max(found.risk, 1e-300)
        warn(f"rtol={rtol:g} could not be reached; the error is {reached:.2g}", AccuracyWarning)
    return found


def _at_cost(scheme: Scheme, rtol: float) -> Rule:
    if _forward.applies(scheme.process):
        return _forward.Forward(scheme).optimal(rtol)
    # A rough pass may meet a loose `rtol` while its false alarm is still some per cent off.
    loosest = np.inf if scheme.mesh.is_smooth else 0.015
    return refine(scheme, rtol, min(max(20 * rtol, 1e-3), loosest)).rule()


def evaluate(model: Model, delay_cost: float, threshold: Curve) -> Rule:
    """The rule that rings when the odds reach threshold(time), with its computed figures."""
    survey = Survey.of(process_of(model).law)
    mesh = Mesh(process_of(model), survey, delay_cost)
    knots = np.append(mesh.times(3), mesh.tail())
    levels = threshold(knots)

    def given(times: Array) -> Array:
        return np.interp(times, knots, levels)

    return refine(EventScheme(model, survey, delay_cost, given), 1e-4, 2e-3).rule()


def _check_range(model: Model) -> None:
    for name, size in process_of(model).sizes().items():
        if size > MAX_EVENTS:
            raise ValueError(f"the model expects {size:.2g} {name}; the limit is {MAX_EVENTS:g}")
