"""Many streams on their way through time: their monitors, those of their sums, and the joint."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._base import _checks
from ..._base._calendar import Calendar
from ..._base._types import Array, Record
from .._core._arrays import COVARIATES
from .._core._kernel import LOOKBACK
from .._detection._budget import Budget
from .._detection._saving import monitor_from, monitor_record
from .._detection._state import MonitorState, News, UpdateResult
from .._monitor import Monitor, monitor_on, state_of
from .._report import Incident
from .._statespace._counts import Given
from .._statespace._inputs import CalendarInputs
from .._statespace._result import learn
from ._fleet import Block, Crew, Fleet
from ._incidents import Event
from ._joint import Joint, first_watched
from ._panel import Panel, cells_of
from ._pool import WINDOW
from ._signals import Message
from ._sums import Adder, Means, budget_of_stream, budget_of_sum, groups_of, turn_of


@dataclass
class Progress:
    """What happened in some bins."""

    passages: dict[int, UpdateResult]  # by stream
    tables: list[Array] = field(default_factory=list)
    rung: list[Event] = field(default_factory=list)
    news: list[tuple[int, Incident]] = field(default_factory=list)  # as each rang, and as it ended


@dataclass(frozen=True)
class Order:
    """A monitor that is to be fitted, to bins of which the first has the index `first`."""

    given: Given
    periods: Any
    known: CalendarInputs
    budget: Budget
    first: int = 0


def fit_one(order: Order) -> tuple[Monitor | None, list[str]]:
    """It may run in another process, so it returns its warnings, or the cause of its failure."""
    try:
        known, first = order.known, order.first
        result, warnings = learn(order.given, order.periods, known, alone=False, first=first)
        return monitor_on(MonitorState(result, order.budget)), warnings
    except (ArithmeticError, ValueError) as error:
        return None, [str(error)]


class MultiState:
    """It is made from monitors that have watched since the bin `start`, and had this `news`.

    `labels` holds the groups of each stream, and `silent` the bins for which each has been absent.
    """

    def __init__(
        self,
        members: Mapping[str, MonitorState],
        labels: Mapping[str, Sequence[str]],
        budget: Budget,
        start: int,
        news: Mapping[str, Sequence[News]],
        crew: Crew,
    ) -> None:
        names, states = list(members), list(members.values())
        _align(members)
        self.streams, self.labels = Fleet(states), [tuple(labels.get(x, ())) for x in names]
        self.silent = np.zeros(len(names), np.int64)
        panel = Panel(min(x.index - len(x.recent) for x in states), self.index, len(names))
        means = Means(panel, self.like.result.inputs.covariates)
        for i, state in enumerate(states):
            first = state.index - len(state.recent)
            panel.put(i, first, cells_of(state.recent, state.result.inputs.scale, start - first))
            means.add(first, state.recent[:, COVARIATES])
        self.joint = Joint(panel, names, self.calendar, budget, start)
        watched = first_watched(panel, start)
        self._group({}, watched, means, crew)
        self._share()
        messages = [
            message
            for i, name in enumerate(names)
            for message in self.joint.of_stream(i, news.get(name, ()))
        ]
        messages += self._advance_sums(watched, means.of(watched, panel.stop), crew)
        for _ in self.joint.advance(messages):
            pass  # these have been reported before

    @property
    def like(self) -> MonitorState:
        """A stream that stands for all in what they share."""
        return self.streams.states[0]

    @property
    def index(self) -> int:
        return self.like.index

    @property
    def calendar(self) -> Calendar:
        return self.like.result.calendar

    @property
    def names(self) -> list[str]:
        return self.joint.names

    @property
    def places(self) -> dict[str, int]:
        return self.joint.places

    def alone(self, name: str) -> MonitorState:
        """A copy for use with no pool beside it, and so with an equal share of the whole budget."""
        state = self.streams.states[self.places[name]].copy()
        state.set_budget(self.joint.budget.shared_by(len(self.names)))
        return state

    def prepare(self) -> None:
        """Make the next `step` quick."""
        self.streams.prepare()
        self.sums.prepare()

    def step(self, block: Block) -> Progress:
        """One bin, which has been checked."""
        rows, passages = self.streams.step(block)
        self.joint.panel.extend(1, WINDOW)[0] = cells_of(rows, self.streams.scales)
        return self._finish(Progress(passages), block, None)

    def run(self, block: Block, crew: Crew) -> Progress:
        progress, cells = Progress({}), self.joint.panel.extend(len(block.counts), WINDOW)
        for i, (table, update) in enumerate(self.streams.run(block, crew)):
            cells[:, i] = cells_of(table, self.streams.scales[i])
            progress.passages[i] = update
            progress.tables.append(table)
        return self._finish(progress, block, crew)

    def add(self, labels: Mapping[str, Sequence[str]]) -> None:
        """New streams, which are taken to have had no events so far."""
        result = self.like.result
        size = min(len(self.like.recent), LOOKBACK)
        zeros = Given(np.zeros(size), None, self.calendar)
        budget = budget_of_stream(self.joint.budget, len(self.names) + len(labels))
        known = CalendarInputs(result.inputs.holidays, result.inputs.ignored)
        monitor, warnings = fit_one(
            Order(zeros, result.candidates, known, budget, self.index - size)
        )
        if monitor is None:
            raise ValueError(f"the stream {next(iter(labels))!r} cannot be added: {warnings[0]}")
        self.streams = Fleet([*self.streams.states, *(state_of(monitor).copy() for _ in labels)])
        self.labels = [*self.labels, *map(tuple, labels.values())]
        self.silent = np.append(self.silent, np.zeros(len(labels), np.int64))
        self.joint.add(list(labels))
        sums = dict(zip(self._groups, self.sums.states, strict=True))
        self._group(sums, self.index, Means(self.joint.panel, ()), Crew())
        self._share()

    def ignore(self, spans: Sequence[tuple[int, int]]) -> None:
        for state in (*self.streams.states, *self.sums.states):
            state.ignore(spans)
        for span in spans:
            cells = self.joint.panel.cells(*span)
            cells["count"] = cells["score"] = np.nan

    def copy(self) -> MultiState:
        twin = copy.copy(self)
        twin.streams, twin.sums = self.streams.copy(), self.sums.copy()
        twin.joint, twin.silent = self.joint.copy(), self.silent.copy()
        return twin

    def _share(self) -> None:
        """Give each monitor its part of the budget, and its turn to fit again."""
        budget, count, history = self.joint.budget, len(self.names), self.joint.origin
        own = budget_of_stream(budget, count)
        for name, state in zip(self.names, self.streams.states, strict=True):
            state.set_budget(own)
            state.take_turns(turn_of(name, count, history))
        for name, state in zip(self._groups, self.sums.states, strict=True):
            state.set_budget(budget_of_sum(budget, name, len(self._groups)))
            state.take_turns(turn_of(name, len(self._groups), history))

    def _group(self, sums: Mapping[str, MonitorState], stop: int, means: Means, crew: Crew) -> None:
        """Fit the sums that have no monitor yet, to the bins before `stop`."""
        groups, panel, result = groups_of(self.labels), self.joint.panel, self.like.result
        new = {name: members for name, members in groups.items() if name not in sums}
        found = Adder(new, result.exposure is not None)(panel.cells(panel.first, stop))
        covariates, known = means.of(panel.first, stop), CalendarInputs(result.inputs.holidays)
        orders = (
            Order(
                Given(found.counts[:, i], found.exposures[:, i], self.calendar, covariates),
                *(result.candidates, known, budget_of_sum(self.joint.budget, name, len(groups))),
                panel.first,
            )
            for i, name in enumerate(new)
        )
        crew = crew if len(new) > 1 else Crew()
        fitted = zip(new, crew.results(fit_one, orders, len(new), stop - panel.first), strict=True)
        self._watch_sums({**sums, **{name: state_of(x).copy() for name, (x, _) in fitted if x}})

    def _watch_sums(self, sums: Mapping[str, MonitorState]) -> None:
        self._groups = {name: x for name, x in groups_of(self.labels).items() if name in sums}
        self.sums = Fleet([sums[name] for name in self._groups])
        self._adder = Adder(self._groups, self.like.result.exposure is not None)

    def _advance_sums(
        self, start: int, covariates: dict[str, Array], crew: Crew | None
    ) -> list[Message]:
        """With no crew, there is one bin."""
        found = self._adder(self.joint.panel.cells(start, self.joint.panel.stop))
        shape = found.counts.shape
        spread = {name: np.broadcast_to(x[:, None], shape) for name, x in covariates.items()}
        block = Block(found.counts, found.exposures, spread)
        if crew is None:
            passages = self.sums.step(block)[1]
        else:
            passages = {i: update for i, (_, update) in enumerate(self.sums.run(block, crew))}
        names = list(self._groups) if passages else []
        return [
            message
            for i, update in passages.items()
            for message in self.joint.of_sum(names[i], self._groups[names[i]], update.news)
        ]

    def _finish(self, progress: Progress, block: Block, crew: Crew | None) -> Progress:
        joint, passages = self.joint, progress.passages
        messages = [x for i, update in passages.items() for x in joint.of_stream(i, update.news)]
        covariates = {name: Means.across(values) for name, values in block.covariates.items()}
        messages += self._advance_sums(self.index - len(block.counts), covariates, crew)
        for at, event in joint.advance(messages):
            incident = joint.incident(event, at + 1)
            if at == event.bin and event not in progress.rung:
                progress.rung.append(event)
                incident = dataclasses.replace(incident, end=None, end_time=None)
            progress.news.append((at, incident))
        return progress

    def record(self, prior: Any = None) -> tuple[Record, Iterator[Record]]:
        """What belongs to the whole, and then each monitor. `prior` is as for one of those."""
        head = {
            "streams": [[x, list(own)] for x, own in zip(self.names, self.labels, strict=True)],
            "sums": list(self._groups),
            "silent": self.silent.tolist(),
            "budget": self.joint.budget.record(prior),
            "joint": self.joint.record(),
        }
        return head, (monitor_record(x, prior) for x in (*self.streams.states, *self.sums.states))

    @classmethod
    def from_record(cls, head: Record, parts: Iterable[Record]) -> MultiState:
        state, monitors = cls.__new__(cls), list(map(monitor_from, parts))
        names = [str(name) for name, _ in head["streams"]]
        state.labels = [tuple(map(str, own)) for _, own in head["streams"]]
        state.streams = Fleet(monitors[: len(names)])
        state.silent = np.array([_checks.integer("silent", x, least=0) for x in head["silent"]])
        cls._watch_sums(state, dict(zip(head["sums"], monitors[len(names) :], strict=True)))
        budget = Budget.from_record(head["budget"])
        state.joint = Joint.from_record(head["joint"], names, state.calendar, budget)
        places = {state.joint.panel.stop, *(x.index for x in monitors)}
        if len(places) > 1 or not len(names) == len(state.silent) == len(state.streams.states):
            raise ValueError("its monitors do not match its streams")
        return state


def _align(members: Mapping[str, MonitorState]) -> None:
    """Those that are behind the others get missing bins."""

    def basis(state: MonitorState) -> tuple[Any, ...]:
        result = state.result
        return result.calendar.record(), result.exposure is None, result.inputs.covariates

    first, stop = next(iter(members)), max(state.index for state in members.values())
    for name, state in members.items():
        if basis(state) != basis(members[first]):
            raise ValueError(
                f"the monitors of {first!r} and {name!r} differ in their bins, exposure or "
                "covariates, so they cannot be watched together; fit them to one table"
            )
        if state.index < stop:
            state.advance(state.table(Given(np.full(stop - state.index, np.nan), None, None)))
