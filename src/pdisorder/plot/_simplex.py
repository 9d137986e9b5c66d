"""Pictures on the simplex of a prior with two phases, as in the paper's figures."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import paper
from .._base import _checks
from .._base._roots import first_true
from .._base._text import plural
from .._base._types import Array, Seed
from .._model import Model, process_of, require_phase_type
from .._prior._phase_type import PhaseType, phases_of
from .._simplex._value_function import ValueFunction
from ._axes import ALARM, BELIEF, DATA, LIMIT, axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Where the corners "phase 1", "phase 2" and "changed" are drawn.
_CORNERS = np.array([[0, 0], [1, 0], [0.5, np.sqrt(3) / 2]])


def value_function(value: ValueFunction, *, ax: Axes | None = None) -> Axes:
    """V and the stopping region, for one or two phases. On 3-D axes, V is a surface.

    Parameters
    ----------
    value : ValueFunction
        The result of `value_iteration`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    if _checks.instance("value", value, ValueFunction).model.prior.order == 1:
        return _on_a_line(value, axes(ax))
    _require_two_phases(value.model)
    ax = axes(ax)
    if ax.name == "3d":
        _surface(value, ax)
        return ax
    points = _lattice(60)
    x, y = (points @ _CORNERS).T
    levels = ax.tricontourf(x, y, value(points), levels=12, cmap="Blues")
    ax.figure.colorbar(levels, ax=ax, label="V", shrink=0.7)
    _stopping_region(value, ax)
    return _frame(ax)


def flow(
    model: Model | ValueFunction,
    *,
    point: ArrayLike | None = None,
    rng: Seed = None,
    ax: Axes | None = None,
) -> Axes:
    """The flow between events, and one sample path from `point` (by default, the prior).

    Given a value function in place of a model, it also shows the stopping region, and the path
    ends on entering it.

    Parameters
    ----------
    model : Model or ValueFunction
        With a prior of two phases.
    point : array_like, shape (3,), optional
        The belief at which the sample path begins.
    rng : int or numpy.random.Generator, optional
        The seed or source of the random numbers.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    value = model if isinstance(model, ValueFunction) else None
    model = model.model if isinstance(model, ValueFunction) else model
    prior = _require_two_phases(_checks.instance("model", model, Model))
    first = (
        phases_of(prior).belief if point is None else _checks.simplex("point", point, 2).reshape(3)
    )
    ax = axes(ax)
    if value is not None:
        _stopping_region(value, ax)
    seeds = _lattice(12)[:-1]
    instant = 1e-4 / max(abs(process_of(model).drift), abs(prior.generator).max())
    arrows = (paper.flow(model, instant, seeds) - seeds) @ _CORNERS
    arrows /= np.maximum(np.hypot(*arrows.T), 1e-300)[:, None]
    ax.quiver(*(seeds @ _CORNERS).T, *arrows.T, color="0.65", angles="xy", scale=28, width=0.004)

    path, jumps = _sample_path(model, first, rng)
    if value is not None and (stops := value.should_stop(path)).any():
        path = path[: np.argmax(stops) + 1]
        ax.plot(*(path[-1] @ _CORNERS), "*", color=ALARM, ms=11, zorder=4, label="alarm")
    pieces = np.split(path @ _CORNERS, jumps[jumps < len(path)])
    for i, piece in enumerate(pieces):
        ax.plot(*piece.T, color=BELIEF, label=None if i else "sample path")
        if i:
            leap = np.transpose([pieces[i - 1][-1], piece[0]])
            ax.plot(*leap, ":", color=DATA, lw=1, label="event" if i == 1 else None)
    ax.plot(*pieces[0][0], "o", color=BELIEF, ms=4)
    return _frame(ax)


def _sample_path(model: Model, first: Array, rng: Seed) -> tuple[Array, Any]:
    """Beliefs in order of time, and the index of each that follows an event."""
    begun = Model(PhaseType(first[:2], model.prior.generator), model.rate_before, model.rate_after)
    until = min(4 * process_of(model).law.scale, 500 / max(model.rate_before, model.rate_after))
    events = begun.sample(until, rng=rng).events
    at = np.unique(np.concatenate([np.linspace(0, until, 800), events, events * (1 - 1e-12)]))
    return begun.belief(events, at), np.searchsorted(at, events)


def _require_two_phases(model: Model) -> PhaseType:
    if model.exposure is not None or model.marks is not None:
        raise ValueError(
            "a picture of the simplex is for the paper's model, with no exposure and no marks; "
            "use plot.threshold"
        )
    prior = require_phase_type(model, "a picture of the simplex", "use plot.threshold")
    if prior.order != 2:
        raise ValueError(
            f"the prior has {plural(prior.order, 'phase')}, but the simplex is drawn for 2; "
            "use plot.threshold"
        )
    return prior


def _lattice(steps: int) -> Array:
    """Evenly spread beliefs, with the corner "changed" last."""
    rows = [(i, steps - k - i, k) for k in range(steps + 1) for i in range(steps - k + 1)]
    return np.asarray(np.divide(rows, steps))


def _edge_of_region(value: ValueFunction) -> Array:
    """The beliefs at which the stopping region begins, on the lines to the corner "changed"."""
    share = np.linspace(0, 1, 200)

    def beliefs(changed: Array) -> Array:
        return np.column_stack([(1 - changed) * share, (1 - changed) * (1 - share), changed])

    edge = first_true(lambda x: value.should_stop(beliefs(x)), np.zeros(200), np.ones(200), 14)
    return beliefs(edge)


def _stopping_region(value: ValueFunction, ax: Axes) -> None:
    outline = np.vstack([_edge_of_region(value), [0, 0, 1]]) @ _CORNERS
    ax.fill(*outline.T, facecolor=(LIMIT, 0.35), edgecolor=LIMIT, label="stopping region")


def _frame(ax: Axes) -> Axes:
    ax.fill(*_CORNERS.T, fill=False, color=DATA, lw=0.8)
    for corner, name, side in zip(
        _CORNERS, ("phase 1", "phase 2", "changed"), (-1, -1, 1), strict=True
    ):
        ax.annotate(
            name, corner, (0, 9 * side), textcoords="offset points", ha="center", va="center"
        )
    ax.set(aspect="equal", xlim=(-0.1, 1.1), ylim=(-0.08, 0.95))
    ax.set_axis_off()
    ax.legend(loc="upper left", fontsize="small", frameon=False)
    return ax


def _surface(value: ValueFunction, ax: Any) -> None:
    points, edge = _lattice(50), _edge_of_region(value)
    ax.computed_zorder = False
    ax.plot_trisurf(
        points[:, 0], points[:, 1], value(points), cmap="Blues", lw=0, antialiased=False
    )
    ax.plot(edge[:, 0], edge[:, 1], value(edge), color=LIMIT, label="edge of the stopping region")
    ax.set(xlabel="P(phase 1)", ylabel="P(phase 2)", zlabel="V")
    ax.view_init(25, -125)
    ax.legend(loc="upper left", fontsize="small", frameon=False)


def _on_a_line(value: ValueFunction, ax: Axes) -> Axes:
    chance = np.linspace(0, 1, 501)
    points = np.column_stack([1 - chance, chance])
    ax.plot(chance, value(points), color=BELIEF, label="V")
    ax.plot(chance, 1 - chance, ":", color=DATA, label="risk of ringing now")
    edge = chance[np.argmax(value.should_stop(points))]
    ax.axvspan(edge, 1, color=LIMIT, alpha=0.35, lw=0, label="stopping region")
    ax.set(xlabel="chance of a change", ylabel="risk", xlim=(0, 1), ylim=(0, 1))
    ax.legend(loc="upper right")
    return ax
