"""Pictures of rules, runs and priors."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import _checks
from .._base._clock import Clock
from .._base._text import printable
from .._base._types import Array, Time, Times
from .._model import Model, process_of
from .._prior._hazard import law_of
from .._process import CountProcess, counts_of
from .._rules._rule import Rule
from .._threshold._solve import solve
from ._axes import ALARM, BELIEF, DATA, LIMIT, axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 2000
_MOST_KNOTS = 200_000
_LABEL_COLOURS = DATA, "tab:green", "tab:purple", "tab:brown"


def threshold(rule: Rule, *, until: float | None = None, ax: Axes | None = None) -> Axes:
    """The threshold against the time since the start, by default over 99% of the prior.

    Parameters
    ----------
    rule : Rule
        The stopping rule.
    until : float, optional
        The last time to show, counted from the start.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    model = _checks.instance("rule", rule, Rule).model
    usual = _late(model.prior) or process_of(model).law.scale
    times = _times_to_draw(rule, usual if until is None else _checks.positive("until", until), 500)
    ax = axes(ax)
    ax.plot(times, rule.threshold(times), color=LIMIT, label="threshold")
    ax.fill_between(times, rule.threshold(times), 1, color=LIMIT, alpha=0.15, lw=0, label="ring")
    ax.set(xlabel=_in_unit("time since the start", model), ylabel="chance of a change")
    ax.set(xlim=(0, times[-1]), ylim=(0, 1))
    ax.legend(loc="best")
    return ax


def run(
    rule: Rule,
    events: Times,
    *,
    start: Time = 0,
    end: Time | None = None,
    marks: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The events (or counts, for a model with bins), the posterior, the threshold and the alarm.

    An exposure is drawn behind the data.

    Parameters
    ----------
    rule : Rule
        The stopping rule.
    events : array_like, shape (k,)
        Event times in order, or counts if the model has a `bin_width`.
    start : time
        When the prior's clock began.
    end : time, optional
        When observation ended. The default is the last event.
    marks : array_like, shape (k,), optional
        The mark of each event, if the model has marks. The commonest labels get a row each.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    model = _checks.instance("rule", rule, Rule).model
    clock = Clock(start, model.time_unit)
    # Times since the start keep the work in numbers; only what is drawn becomes dates.
    process = process_of(model)
    if not isinstance(process, CountProcess):
        data, until = clock.window(events, end)
        alarm = rule.run(data, end=until, marks=marks).alarm
        ticks = data[:: len(data) // _MOST_TICKS + 1]
        at = np.concatenate([_times_to_draw(rule, until, 1500), ticks, ticks * (1 - 1e-12)])
    else:
        data = counts_of(events, process.width, clock)
        if end is not None:
            data = data[: process.whole_bins(clock.moment("end", end))]
        alarm = rule.run_counts(data).alarm
        at = process.width * np.arange(0, len(data) + 1, len(data) // (10 * _MOST_TICKS) + 1)
    at = np.unique(np.append(at, [] if alarm is None else [alarm]))
    chances = model.posterior(data, at, marks=marks)

    def shown(times: Any) -> Any:
        return clock.times(np.asarray(times, float)) if clock.dated else clock.start + times

    ax, x = axes(ax), shown(at)
    ax.plot(x, chances, color=BELIEF, lw=1.2, label="chance of a change")
    ax.plot(x, rule.threshold(at), color=LIMIT, ls="--", label="threshold")
    if not process.width:
        labelled = process.marks is not None and process.marks.labels is not None
        rows = _rows_of(data, list(marks) if labelled and len(data) else None)
        for row, (label, times) in enumerate(rows):
            height, colour = np.full(len(times), -0.06 - 0.05 * row), _LABEL_COLOURS[row]
            ax.plot(shown(times), height, "|", color=colour, mew=0.6, label=label)
    elif len(data):
        most = np.nanmax(data, initial=1)
        edges = shown(process.width * np.arange(len(data) + 1))
        heights = np.append(data, data[-1]) / most * 0.2 - 0.25
        label = f"counts (0 to {most:g})"
        ax.fill_between(
            edges, -0.25, heights, step="post", color=DATA, alpha=0.6, lw=0, label=label
        )
    if process.exposure and len(at) > 1:
        # Each step that is drawn has the exposure's mean over it.
        edges = np.linspace(0, at[-1], 4001)
        levels = process.exposed(edges[:-1], edges[1:]) / np.diff(edges) / process.exposure.greatest
        base = -0.25 if process.width else -0.25 - 0.05 * len(rows)
        heights = np.append(levels, levels[-1]) * 0.2 + base
        label = f"exposure (0 to {process.exposure.greatest:g})"
        style: Any = {"step": "post", "color": "tab:olive", "alpha": 0.25, "lw": 0, "zorder": 0}
        ax.fill_between(shown(edges), base, heights, label=label, **style)
    if alarm is not None:
        when = clock.time(alarm)
        label = f"alarm, {str(when)[:19].replace('T', ' ') if clock.dated else f'{when:.6g}'}"
        ax.axvline(when, color=ALARM, label=label)
    ax.set(xlabel="time", ylabel="probability", yticks=np.linspace(0, 1, 6))
    ax.margins(x=0.01)
    columns = 4 if len(ax.get_legend_handles_labels()[1]) <= 4 else 3
    legend = ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, frameon=False)
    for text in legend.get_texts():  # A label is the user's text, and no formula.
        text.set(parse_math=False, usetex=False)
    return ax


def tradeoff(
    model: Model, false_alarms: ArrayLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """The least mean delay against the false-alarm budget, by default from 0.001 to 0.3.

    Parameters
    ----------
    model : Model
        With any prior.
    false_alarms : array_like, optional
        The budgets to solve for.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    budgets = np.geomspace(1e-3, 0.3, 10) if false_alarms is None else false_alarms
    budgets = np.sort(_checks.vector("false_alarms", _checks.finite("false_alarms", budgets)))
    rules = [solve(model, false_alarm=budget, rtol=1e-3) for budget in budgets]
    ax = axes(ax)
    ax.semilogx([r.false_alarm for r in rules], [r.mean_delay for r in rules], "o-")
    ax.set(xlabel="chance of a false alarm", ylabel=_in_unit("mean delay", model))
    ax.update_datalim([(0.1, 0)], updatex=False)
    ax.autoscale_view()
    return ax


def prior(
    prior: Any,
    lifetimes: ArrayLike | None = None,
    *,
    censored: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A prior's survival curve, against the Kaplan-Meier curve of `lifetimes`.

    Parameters
    ----------
    prior : PhaseType or scipy.stats distribution
        The distribution of the time of the change.
    lifetimes : array_like, shape (k,), optional
        Observed times to the change.
    censored : array_like of bool, shape (k,), optional
        True where the change had not yet come when observation ended.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    until = law_of(prior).scale
    if lifetimes is None:
        ax, until = axes(ax), _late(prior) or until
    else:
        from scipy import stats

        times = _checks.vector("lifetimes", _checks.durations("lifetimes", lifetimes))
        running = np.zeros(len(times), bool) if censored is None else np.asarray(censored, bool)
        curve = stats.ecdf(stats.CensoredData.right_censored(times, running)).sf
        ax, until = axes(ax), 1.05 * times.max(initial=0) or until
        steps = np.append(0, curve.quantiles), np.append(1, curve.probabilities)
        ax.step(*steps, where="post", color=DATA, lw=1, label="data")
        if running.any():
            ax.plot(times[running], curve.evaluate(times[running]), "+", c=DATA, label="censored")
    grid = np.linspace(0, until, 400)
    ax.plot(grid, _survival(prior, grid), color=BELIEF, label="prior")
    ax.set(xlabel="time", ylabel="chance of no change yet", xlim=(0, until), ylim=(0, 1.02))
    ax.legend(loc="best")
    return ax


def _times_to_draw(rule: Rule, until: float, least: int) -> Array:
    """Evenly spaced times, which are close enough to follow the steps of an exposure."""
    exposure = process_of(rule.model).exposure
    steps = 0 if exposure is None else 12 * until / exposure.width
    return np.linspace(0, until, int(np.clip(steps, least, _MOST_KNOTS)))


def _rows_of(times: Array, labels: list[Any] | None) -> list[tuple[str, Array]]:
    """Name the rows of ticks, and give the times in each: the commonest labels, and the rest."""
    every = len(times) // _MOST_TICKS + 1
    times, sampled = times[::every], " (a sample)" if every > 1 else ""
    if labels is None:
        return [(f"events{sampled}", times)]
    counts, most = Counter(labels[::every]), len(_LABEL_COLOURS)
    named = [label for label, _ in counts.most_common(most if len(counts) <= most else most - 1)]
    rows = np.array([named.index(x) if x in named else len(named) for x in labels[::every]])
    names = [f"events: {printable(str(label)):.40}" for label in named] + ["other events"]
    return [(names[row] + sampled, times[rows == row]) for row in np.unique(rows)]


def _in_unit(label: str, model: Model) -> str:
    return f"{label} ({model.time_unit})" if model.time_unit else label


def _late(prior: Any) -> float:
    return float(law_of(prior).quantiles(np.array([0.99]))[0])


def _survival(prior: Any, times: Any) -> Any:
    return prior.sf(times) if hasattr(prior, "sf") else prior.ccdf(times)
