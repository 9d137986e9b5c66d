"""The paper's bounds on where, how long and how many times to search. Public through `paper`."""

import math

from .._base import _checks
from .._model import Model, process_of, require_phase_type
from .._prior._phase_type import PhaseType, phases_of


def phase_type_prior(model: Model, user: str) -> PhaseType:
    """The prior, after checking that the model is of the paper's kind."""
    _checks.instance("model", model, Model)
    for name, given in (("an exposure", model.exposure), ("marks", model.marks)):
        if given is not None:
            raise ValueError(
                f"{user} keeps to the paper's model, with constant rates and no marks, but this "
                f"model has {name}; use solve"
            )
    prior = require_phase_type(model, user, "use solve, which takes any prior")
    if model.bin_width is not None:
        raise ValueError(f"{user} needs event times, but the model has a bin_width; use solve")
    return prior


def problem(model: Model, delay_cost: float, user: str) -> tuple[PhaseType, float]:
    return phase_type_prior(model, user), _checks.positive("delay_cost", delay_cost)


def stopping_odds(model: Model, delay_cost: float) -> float:
    """The odds of x̂."""
    prior, cost = problem(model, delay_cost, "this bound")
    return float(max(model.rate_before, model.rate_after) + prior.exit_rates.max()) / cost


def stopping_level(model: Model, *, delay_cost: float) -> float:
    """x̂: stopping is optimal wherever the chance of a change is at least this.

    Parameters
    ----------
    model : Model
        With a `PhaseType` prior and no `bin_width`.
    delay_cost : float
        The cost of one unit of delay, where a false alarm costs 1.

    Returns
    -------
    float
        A posterior probability.
    """
    odds = stopping_odds(model, delay_cost)
    return odds / (1 + odds)


def hitting_time_bound(model: Model, *, delay_cost: float) -> float:
    """t*: a silence this long takes every belief past x̂. Infinite where the paper has none.

    Parameters
    ----------
    model : Model
        With a `PhaseType` prior and no `bin_width`.
    delay_cost : float
        The cost of one unit of delay, where a false alarm costs 1.

    Returns
    -------
    float
        A length of time.
    """
    odds, least = stopping_odds(model, delay_cost), float(model.prior.exit_rates.min())
    growth = least - process_of(model).drift
    if least == 0 or growth < 0:
        return math.inf
    return math.log1p(growth * odds / least) / growth if growth else odds / least


def truncation_time(model: Model, *, delay_cost: float, delta: float) -> float:
    """t(δ): waiting no longer than this changes J₀ by at most δ.

    Parameters
    ----------
    model : Model
        With a `PhaseType` prior and no `bin_width`.
    delay_cost : float
        The cost of one unit of delay, where a false alarm costs 1.
    delta : float
        The error that is allowed in one step.

    Returns
    -------
    float
        A length of time.
    """
    _, cost = problem(model, delay_cost, "truncation_time")
    rate = min(model.rate_before, model.rate_after)
    return max(math.log((4 + 2 * cost / rate) / _checks.positive("delta", delta)) / rate, 0.0)


def iteration_bound(model: Model, *, delay_cost: float, epsilon: float) -> int:
    """M_ε: after this many exact steps, V_M is within ε of V on the whole simplex.

    Parameters
    ----------
    model : Model
        With a `PhaseType` prior and no `bin_width`.
    delay_cost : float
        The cost of one unit of delay, where a false alarm costs 1.
    epsilon : float
        The excess risk that is allowed.

    Returns
    -------
    int
        A number of steps.
    """
    return _steps(math.sqrt(_events(model, delay_cost)), epsilon)


def truncated_iteration_bound(model: Model, *, delay_cost: float, epsilon: float) -> int:
    """M̃_ε: the same, when each step waits no longer than t(δ_ε).

    Parameters
    ----------
    model : Model
        With a `PhaseType` prior and no `bin_width`.
    delay_cost : float
        The cost of one unit of delay, where a false alarm costs 1.
    epsilon : float
        The excess risk that is allowed.

    Returns
    -------
    int
        A number of steps.
    """
    return _steps(1 + math.sqrt(_events(model, delay_cost)), epsilon)


def truncation_tolerance(iterations: int) -> float:
    """δ_ε, for the number of steps M ≥ M̃_ε that is really taken.

    Parameters
    ----------
    iterations : int
        The number of steps, M.

    Returns
    -------
    float
        The `delta` to give to `truncation_time`.
    """
    steps = _checks.integer("iterations", iterations, least=2, most=1e200)
    return 1 / (steps * math.sqrt(steps - 1))


def _events(model: Model, delay_cost: float) -> float:
    prior, cost = problem(model, delay_cost, "this bound")
    return float(1 / cost + phases_of(prior).means.max()) * max(model.rate_before, model.rate_after)


def _steps(root: float, epsilon: float) -> int:
    ratio = root / _checks.positive("epsilon", epsilon)
    if ratio > 1e100:
        raise ValueError(f"epsilon is {epsilon:g}, so small that the bound passes 1e200")
    return 1 + math.ceil(ratio**2)
