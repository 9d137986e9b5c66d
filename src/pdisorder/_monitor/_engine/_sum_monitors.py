"""The monitors of the total and of the groups, which are fed from the panel."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, field, replace

import numpy as np

from .._detection._budget import Budget
from .._multistream._joint import first_watched
from .._multistream._panel import Panel
from .._multistream._pool import WINDOW, next_fit
from .._multistream._sums import Adder, budget_of_sum, mean_covariates, turn_of
from ._fleet import Fleet, Member, TaskExecutor
from ._roster import NOBODY, Roster
from ._table import Block
from ._task import Outcome, Provisional, Settings, Share, Task


@dataclass(frozen=True)
class Context:
    """What the streams and the sums have in common in one call of the engine."""

    settings: Settings
    budget: Budget
    origin: int  # the bin after the history
    oldest: int  # the first bin that may be judged again
    roster: Roster
    panel: Panel
    provisional: Provisional | None
    executor: TaskExecutor
    storage: str
    undo: contextlib.ExitStack | None


@dataclass(frozen=True)
class SumMonitors:
    """The sums follow the roster only in the bins in which the pool is fitted."""

    names: list[str] = field(default_factory=list)
    fleet: Fleet = field(default_factory=Fleet)
    regrouped: int | None = None  # the latest of those bins

    @property
    def active(self) -> list[int]:
        """The sums that have a monitor. One that was retired, or could not be fitted, has none."""
        return [i for i, member in enumerate(self.fleet.members) if member.checkpoint]


def watch_sums(sums: SumMonitors, context: Context, first: int, final: int) -> SumMonitors:
    """Give the sums the panel's bins from `first` on. Those before `final` are given for good."""
    if len(active := sums.active) < len(sums.names):
        fleet = Fleet(sums.fleet.members[i] for i in active)
        sums = replace(sums, names=[sums.names[i] for i in active], fleet=fleet)
    origin, panel = context.origin, context.panel
    at = (
        first_watched(panel, origin) if sums.regrouped is None else next_fit(origin, sums.regrouped)
    )
    while at <= final or sums.regrouped is None:
        wanted = context.roster.sums_at(max(at - 1, 0))
        if set(wanted) != {sums.names[i] for i in sums.active}:
            sums = _run(sums, context, sums.active, (first, at, at), wanted)
            sums, first = _with_new_sums(sums, context, wanted, at), at
        sums, at = replace(sums, regrouped=at), next_fit(origin, at)
    return _run(sums, context, sums.active, (first, panel.stop, final), None)


def _with_new_sums(sums: SumMonitors, context: Context, wanted: list[str], at: int) -> SumMonitors:
    """Fit the `wanted` sums that have no monitor to the bins before `at`."""
    active, known = {sums.names[i] for i in sums.active}, len(sums.names)
    new = [name for name in wanted if name not in active]
    fleet = Fleet([*sums.fleet.members, *[Member(at)] * len(new)])
    sums = replace(sums, names=sums.names + new, fleet=fleet)
    start = 0 if sums.regrouped is None else at - WINDOW
    return _run(sums, context, list(range(known, len(sums.names))), (start, at, at), wanted)


def _run(
    sums: SumMonitors,
    context: Context,
    members: list[int],
    bins: tuple[int, int, int],
    wanted: list[str] | None,
) -> SumMonitors:
    """Give these sums their `bins`: the first, the end, and the end of those that are final.

    If the sums that are `wanted` from there on are given, the others are retired.
    """
    if not members:
        return sums
    (first, stop, final), settings = bins, context.settings
    first = min(max(first, context.panel.first), stop)
    cells, columns = context.panel.cells(first, stop), {i: k for k, i in enumerate(members)}
    groups = [context.roster.members.get(sums.names[i], NOBODY) for i in members]
    added = Adder(groups, settings.exposed)(cells)
    names = settings.inputs.covariates
    means = zip(names, mean_covariates(cells).T if names else (), strict=True)
    covariates = {name: np.broadcast_to(x[:, None], added.counts.shape) for name, x in means}
    block = Block(added.counts, added.exposures, covariates)
    sharers = len(
        members if wanted is None or sums.fleet.members[members[0]].checkpoint else wanted
    )

    def task_for(i: int) -> Task:
        name, member, column = sums.names[i], sums.fleet.members[i], columns[i]
        provisional = context.provisional if wanted is None else None
        if provisional:
            seen = np.flatnonzero(np.isfinite(added.counts[:, column]))
            whole = np.append(-1, seen[~added.growing[seen, column]])[-1]
            growing = int(seen[-1] - whole) if len(seen) else 0
            provisional = provisional._replace(bins=growing, may_grow=True)
        budget = budget_of_sum(context.budget, name, sharers)
        return Task(
            name,
            member.settled(),
            block.given(column),
            first,
            stop,
            member.watched_from,
            settings,
            [Share(0, budget, turn_of(name, sharers))],
            provisional,
            final,
            retires=wanted is not None and name not in wanted,
            storage="disk" if context.storage == "disk" else "memory",
        )

    stepped: dict[int, Outcome] = {}
    is_usual = wanted is None and len(members) == len(sums.names) and not covariates
    if context.undo is not None and is_usual and stop == first + 1 == final:
        _, stepped, members = sums.fleet.step(block, first, (), context.undo)
    executor = context.executor if len(members) > 1 else TaskExecutor()
    done = sums.fleet.perform(members, task_for, executor, (stop - first, first), context.undo)
    return replace(sums, fleet=sums.fleet.after([*stepped.items(), *done], context.oldest))
