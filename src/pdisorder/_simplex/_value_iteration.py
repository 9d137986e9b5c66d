"""The paper's algorithm: V = J₀V on the whole simplex, on a grid refined until it meets `tol`."""

from collections.abc import Callable

from .._base import _checks, _workers
from .._base._warnings import AccuracyWarning, warn
from .._model import Model
from . import _bounds
from ._fixed_point import Sweep, SweepLog
from ._plan import Plan
from ._search import Search
from ._value_function import ValueFunction

_DEFAULT_SWEEPS = 20_000


def value_iteration(
    model: Model,
    *,
    delay_cost: float,
    tol: float = 1e-4,
    resolution: int | None = None,
    max_iter: int | None = None,
    workers: int | None = None,
    callback: Callable[[Sweep], object] | None = None,
    progress: bool = False,
    backend: str = "compiled",
) -> ValueFunction:
    """The least risk at every belief, by the algorithm of Bayraktar and Sezer.

    The work grows steeply with the number of phases. If a rule is all you need, use `solve`.

    Parameters
    ----------
    model : Model
        With a `PhaseType` prior and no `bin_width`.
    delay_cost : float
        The cost of one unit of delay, where a false alarm costs 1.
    tol : float
        The absolute error allowed anywhere on the simplex.
    resolution : int, optional
        Fixes the grid at about this many steps a side. `tol` then bounds only the iteration.
    max_iter : int, optional
        The most sweeps of a whole grid to make, over all grids. The default is 20,000.
    workers : int, optional
        Threads; all processors by default. The result does not depend on it.
    callback : callable, optional
        Gets a `Sweep` after each one. It stops the work by returning True or by raising
        StopIteration.
    progress : bool
        Show a progress bar on standard error.
    backend : {"compiled", "python"}
        "python" runs the same scheme in plain loops, hundreds of times more slowly.

    Returns
    -------
    ValueFunction
        V on the whole simplex, with its error.

    Warns
    -----
    AccuracyWarning
        If sweeps or memory run out before `tol` is met. Then `converged` is False.

    Examples
    --------
    >>> from pdisorder import Model, PhaseType
    >>> V = value_iteration(Model(PhaseType.erlang(2, 3), 6, 5), delay_cost=1)
    >>> round(V.risk, 3), V.should_stop([[0.9, 0.1, 0.0], [0.1, 0.1, 0.8]])
    (0.569, array([False,  True]))
    """
    _, delay_cost = _bounds.problem(model, delay_cost, "value_iteration")
    tol = _checks.positive("tol", tol)
    if backend not in ("compiled", "python"):
        raise ValueError(f"backend must be 'compiled' or 'python', not {backend!r}")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r}")
    sweeps = _DEFAULT_SWEEPS if max_iter is None else _checks.integer("max_iter", max_iter)
    plan, record = Plan.of(model, delay_cost, tol, backend), SweepLog(sweeps, callback, progress)
    try:
        with _workers.pool(workers) as spread:
            search = Search(plan.quickest(tol), min(tol, 0.1), record, spread)
            found, converged = search.refine() if resolution is None else search.fixed(resolution)
    finally:
        record.close()
    if not converged and not record.cancelled:
        cause = f"max_iter ({sweeps}) ran out" if record.stopped else "the grid reached its limit"
        warn(f"{cause} before tol={tol:g} was met; the error is {found.error:.2g}", AccuracyWarning)
    return ValueFunction(found.operator, found.table, found.error, converged, (*record.history,))
