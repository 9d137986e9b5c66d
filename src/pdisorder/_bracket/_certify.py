"""The least risk and a rule, with errors that are proved."""

from functools import partial

import numpy as np

from .._base import _checks
from .._base._warnings import AccuracyWarning, warn
from .._model import Model
from .._prior._phase_type import phases_of
from .._simplex._bounds import problem
from ._certificate import Certificate
from ._effort import Effort
from ._mesh import Builder
from ._plane import Planes
from ._search import MAX_WORK, Forecast, Search

# A mesh is made if it should take seconds, or no more than this many times the rest of the work.
_MESH_WORK, _MESH_TIMES = 1e9, 20
_LADDER = [float(f"{first}e{power}") for power in range(-12, 0) for first in (1, 2, 5)]


def certify(
    model: Model,
    *,
    delay_cost: float,
    tol: float = 1e-4,
    workers: int | None = None,
    progress: bool = False,
) -> Certificate:
    """A bracket that is proved to hold the least risk, and a rule proved to come close to it.

    The errors of the grid, the integrals, the search for the time to stop, the horizon and
    rounding are all bounded, and none is estimated. The work grows as 1 / `tol`, and with the
    events expected before the change.

    Parameters
    ----------
    model : Model
        With a `PhaseType` prior and no `bin_width`.
    delay_cost : float
        The cost of one unit of delay, where a false alarm costs 1.
    tol : float
        The greatest width of the bracket, at any belief. The rule may lose twice as much.
    workers : int, optional
        Threads; all processors by default. The result does not depend on it.
    progress : bool
        Show a progress bar on standard error.

    Returns
    -------
    Certificate
        The bracket, at the prior and at any belief, and the rule.

    Raises
    ------
    ValueError
        If `tol` would take more than about a minute at the prior. It names one that would not.

    Warns
    -----
    AccuracyWarning
        If `tol` turns out to be beyond reach. The certificate is then wider, and still true.

    Examples
    --------
    >>> from pdisorder import Model, PhaseType
    >>> proof = certify(Model(PhaseType.erlang(2, 3), 6, 5), delay_cost=1)
    >>> proof.low <= 0.5690644 <= proof.high <= proof.low + 1e-4
    True
    >>> proof.epsilon <= 2e-4
    True
    """
    prior, delay_cost = problem(model, delay_cost, "certify")
    tol = _checks.fraction("tol", tol)
    planes = Planes(model, delay_cost, Effort(progress))
    search = Search(planes, phases_of(prior).direction, with_rule=True)
    with planes.effort.threads(workers) as spread:
        forecast = _within_reach(search, tol)
        _check_slowest_phase(planes, tol)
        work = planes.effort.expected = forecast.work(tol)
        builder = Builder(
            planes, tol, spread, max(_MESH_WORK, min(_MESH_TIMES * work, 2 * MAX_WORK))
        )
        begun = builder.begin()
        errands = [partial(search.reach, tol, forecast.trial, forecast)]
        own, *_ = spread(lambda errand: errand(), errands + (builder.errands() if begun else []))
        mesh = builder.finish() if begun else None
    assert own.guarantee is not None
    if own.error > tol:
        warn(
            f"tol={tol:g} could not be met; the bracket at the prior's phases is up to "
            f"{own.row.width:.2g} wide, and epsilon is {own.guarantee.epsilon:.2g}",
            AccuracyWarning,
        )
    return Certificate(model, delay_cost, tol, own.row, own.guarantee, mesh)


def _within_reach(search: Search, tol: float) -> Forecast:
    pilot = search.pilot(tol)
    easy: list[float] = []
    if pilot:
        forecast = search.forecast(pilot, split=pilot.error > tol and not pilot.is_rough)
        if pilot.error <= tol or forecast.work(tol) <= MAX_WORK:
            return forecast
        easy = [x for x in _LADDER if x >= pilot.error]
        if not pilot.is_rough:
            easy = [x for x in _LADDER if x > tol and forecast.work(x) <= MAX_WORK / 2] + easy
    if not easy:
        raise ValueError(
            f"the model is out of reach: a quick pass proves no tol under 1, since it has up to "
            f"{search.planes.events:.2g} events before the change, or rates too far apart. "
            "Use solve, which estimates its error"
        )
    raise ValueError(
        f"tol={tol:g} is out of reach for this model, but tol={min(easy):g} could be met. "
        "Raise tol, or use solve, which estimates its error"
    )


def _check_slowest_phase(planes: Planes, tol: float) -> None:
    """The prior may hardly visit a phase from which the wait is far longer."""
    prior = phases_of(planes.model.prior)
    if prior.means.max() > 10 * (prior.direction @ prior.means):
        slowest = int(prior.means.argmax())
        try:
            _within_reach(Search(planes, np.eye(prior.order)[slowest]), tol)
        except ValueError:
            warn(
                f"tol={tol:g} is out of reach at beliefs that favour phase {slowest}, whose wait "
                "is far longer than the prior's; bounds there may be wider",
                AccuracyWarning,
            )
