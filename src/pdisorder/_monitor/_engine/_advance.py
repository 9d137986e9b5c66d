"""One call of the engine: from a table to the streams' monitors, the sums and the pool."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from ..._base._text import plural, with_progress
from ..._reading._schema._frequency import MAX_STREAMS
from .._core._kernel import LOOKBACK
from .._multistream._panel import BUSY, Members
from .._multistream._pool import WINDOW
from .._multistream._sums import budget_of_stream, turn_of
from .._report import some_of
from .._statespace._result import ENOUGH_EVENTS
from ._collating import collate
from ._fleet import Fleet, Member, TaskExecutor
from ._roster import NEVER, TRIAL_BINS
from ._state import EngineState, Findings
from ._sum_monitors import Context, SumMonitors, watch_sums
from ._table import Table
from ._task import Outcome, Provisional, Share, Task

_ZERO_HISTORY = 256  # bins with no events, to which a new key's monitor is fitted
_LONGEST_WAIT = 64  # bins for which the sums and the pool wait for a stream that is behind
_FEW_BINS = 8  # which do not repay sending a monitor to another process
_MANY_KEYS = 100  # new ones, which bring a warning if the history had fewer streams
_MOST_RETIRED = 1 / 8  # of the columns. Dropping any copies the panel, so it is done seldom.


class Advance:
    """The arguments are those of `Engine.advance`, and `findings` does the work."""

    def __init__(
        self,
        state: EngineState,
        table: Table,
        first: int,
        histories: Mapping[str, int],
        provisional: Provisional | None,
        executor: TaskExecutor,
        tracks: bool,
    ) -> None:
        _drop_retired(state)
        self._state, self._before, self._findings = state, copy.copy(state), Findings()
        self._table, self._first, self._provisional, self._tracks = (
            table,
            first,
            provisional,
            tracks,
        )
        self._stop = max(first + len(table.block.counts), state.reached)
        self._known = len(state.roster.names)
        is_brief = self._stop - first <= _FEW_BINS and not histories and state.storage == "memory"
        self._executor = TaskExecutor() if is_brief else executor
        if not self._known:
            state.origin = state.final = min(histories.values())
        longest_idle = max(LOOKBACK, state.origin) if state.admits_keys else NEVER
        state.roster, self._feed = state.roster.after(
            table, first, state.index, histories, longest_idle
        )
        self._enrol(histories)
        self._shares = [(start, budget_of_stream(state.budget, n), n) for start, n in state.shares]
        self._cells_from = self._lay_out_panel()

    def findings(self) -> Findings:
        state, before = self._state, self._before
        outcomes = self._watch_streams()
        state.index, entries = self._stop, state.roster.entries
        state.standing = {
            state.roster.names[i]: x.standing for i, x in outcomes.items() if x.standing
        }
        self._note_keys()
        if not state.roster.names:
            return self._findings

        # A new key is a part of the panel only from the bin in which it entered.
        changes = (max(x.changed, int(entries["entered"][i])) for i, x in outcomes.items())
        changed = min([before.final if self._known else state.origin, *changes])
        if changed < before.final:
            state.joint = None
        self._place_final(outcomes)
        if len(entries) > self._known and (entries["since"][self._known :] < 0).any():
            # A stream that brings a history changes the past of the sums and of the pool.
            state.sums, state.joint = SumMonitors(), None
        elif len(entries) > self._known and state.joint:
            state.joint = state.joint.rearranged(self._columns())
        if state.panel.width > 1:
            self._end_retired_in_pool()
            state.sums = watch_sums(state.sums, self._context(), changed, state.final)
        collate(state, outcomes, self._findings, before.final, changed, before.final < before.index)
        if self._tracks:
            self._findings.open_incidents = state.open_incidents()
        return self._findings

    def _columns(self) -> Members:
        """Return each stream's column in the old panel, or -1 for a new one."""
        new = len(self._state.roster.names) - self._known
        return np.append(np.arange(self._known), np.full(new, -1))

    def _enrol(self, histories: Mapping[str, int]) -> None:
        """Give the new streams their places, and share out the budget."""
        state, roster = self._state, self._state.roster
        if len(roster.names) == self._known:
            return
        new = roster.entries[self._known :]
        pairs = zip(roster.names[self._known :], new["since"].tolist(), strict=True)
        members = [Member(histories[name] if since < 0 else since) for name, since in pairs]
        state.streams = Fleet([*state.streams.members, *members])
        if with_history := int((new["since"] < 0).sum()):
            state.shares = ((0, len(self._before.roster.places) + with_history),)
        # New shares need new thresholds for all, so keys bring them only by doubling the streams.
        for entered in np.unique(new["entered"][new["since"] >= 0]).tolist():
            if (count := int(roster.active_at(entered).sum())) >= 2 * state.shares[-1][1]:
                state.shares = *state.shares, (entered, count)

    def _lay_out_panel(self) -> int | None:
        """Make room in the panel. Return the first bin for which all monitors must give cells."""
        state, width = self._state, len(self._state.roster.names)
        if width == 1:
            if state.panel.width != 1:
                state.panel = state.panel.resized(0, 0, np.array([-1]))
            state.panel_is_filled = False
            return None
        first = max(state.final - WINDOW, 0)
        if state.panel_is_filled and self._provisional is None:
            state.panel = state.panel.extended(first, self._stop, width)
            return NEVER
        if self._provisional or state.joint is None:
            first = min(first, max(state.reached - state.window, 0))
        state.panel = state.panel.resized(first, self._stop, self._columns())
        state.panel_is_filled = True
        return first

    def _watch_streams(self) -> dict[int, Outcome]:
        """Give each monitor its counts. Return the outcomes of all that had events or a task."""
        state, feed, before = self._state, self._feed, self._before
        retired = state.roster.entries["retired"]
        members: Iterable[int] = range(len(retired))
        stepped: dict[int, Outcome] = {}
        if state.undo is not None and self._is_one_plain_bin():
            exempt = {*feed.earlier, *np.flatnonzero(retired < NEVER).tolist()}
            if feed.undecided or before.final < before.index:
                state.streams = state.streams.with_gaps(feed.undecided, exempt)
            cells, stepped, members = state.streams.step(
                feed.block, self._first, exempt, state.undo
            )
            state.panel.cells(self._first, self._stop)[:] = cells
        tasked = [i for i in members if i >= self._known or state.streams.members[i].checkpoint]
        sizes = self._stop - self._first, self._first
        done = state.streams.perform(tasked, self._task_for, self._executor, sizes, state.undo)
        if self._provisional:
            done = with_progress(done, len(tasked), "streams")
        outcomes: dict[int, Outcome] = {}

        def noted() -> Iterator[tuple[int, Outcome]]:
            for i, outcome in itertools.chain(stepped.items(), done):
                self._note(i, outcome)
                if before.streams.members[i : i + 1] and self._revises_the_past(i, outcome):
                    state.joint = None
                outcomes[i] = outcome
                yield i, outcome

        state.streams = state.streams.after(noted(), state.oldest)
        unfitted = {i for i, x in outcomes.items() if x.failure and i >= self._known}
        state.sharers = len(state.roster.places)
        if not unfitted:
            return outcomes
        kept = [i for i in range(len(retired)) if i not in unfitted]
        _select(state, kept)
        return {new: outcomes[old] for new, old in enumerate(kept) if old in outcomes}

    def _is_one_plain_bin(self) -> bool:
        """Whether the monitors' cursors can take the table, with no task for each stream."""
        state, before = self._state, self._before
        is_next = self._first == before.index == self._stop - 1
        needs_more = self._tracks or self._provisional or state.settings.inputs.covariates
        has_cells = self._cells_from in (None, NEVER)
        return is_next and has_cells and not needs_more and state.shares == before.shares

    def _task_for(self, i: int) -> Task:
        state, feed, first = self._state, self._feed, self._first
        name, member = state.roster.names[i], state.streams.members[i]
        since, retired = (int(state.roster.entries[key][i]) for key in ("since", "retired"))
        given, zeroed = feed.block.given(i), None if feed.zeroed is None else feed.zeroed[:, i]
        if (earlier := feed.earlier.get(i)) is not None:
            is_new = member.checkpoint is None
            start = max(since - _ZERO_HISTORY, 0) if is_new else first - len(earlier)
            given = given.part(start - first)
            given.counts[: max(since - start, 0) if is_new else 0] = 0
            given.counts[first - start - len(earlier) :][: len(earlier)] = earlier
            if zeroed is not None:
                zeroed = None if is_new else np.append(np.ones(len(earlier), bool), zeroed)
            first = start
        return Task(
            name,
            member.settled(),
            given,
            first,
            min(self._stop, retired),
            member.watched_from,
            state.settings,
            [Share(at, budget, turn_of(name, n, state.origin)) for at, budget, n in self._shares],
            self._provisional,
            feed.undecided.get(i, NEVER),
            zeroed,
            retires=retired < NEVER,
            undated=self._provisional is not None and self._table.calendar is None,
            alone=self._provisional is not None and state.panel.width == 1,
            cells_from=self._cells_from,
            track_from=self._before.index if self._tracks else None,
            storage=state.storage,
        )

    def _note(self, i: int, outcome: Outcome) -> None:
        """Move the outcome's cells into the panel, and its remarks into the findings."""
        state, findings = self._state, self._findings
        name, entry = state.roster.names[i], state.roster.entries[i]
        if outcome.cells:
            whole = self._cells_from != NEVER or entry["since"] >= 0
            state.panel.put(i, *outcome.cells, entered=int(entry["entered"]) if whole else None)
            outcome.cells = None
        if entry["since"] >= 0:
            # An episode that was over before the key had earned its monitor is no news.
            news = outcome.update.news
            over = {x.bin for at, x in news if x.end is not None and at < entry["entered"]}
            outcome.update.news = [x for x in news if x.alarm.bin not in over]
        state.window = max(state.window, outcome.window)
        if outcome.fit:
            (findings.fits if entry["since"] < 0 else findings.new_keys)[name] = outcome.fit
        if outcome.failure:
            findings.failures[name] = outcome.failure
        if outcome.track:
            findings.tracks.append(outcome.track)
        if outcome.update.warnings:
            findings.warnings[name] = outcome.update.warnings
        if outcome.notes:
            findings.notes[name] = outcome.notes

    def _revises_the_past(self, i: int, outcome: Outcome) -> bool:
        """Whether a stream's alarms have changed in bins that the collator took in for good."""
        final, old = self._before.final, self._before.streams.members[i].news
        return outcome.restart < final and (
            [x for x in old if outcome.restart <= x.at < final]
            != [x for x in outcome.update.news if x.at < final]
        )

    def _place_final(self, outcomes: dict[int, Outcome]) -> None:
        """The sums and the pool stop where the monitor that is furthest behind has stopped."""
        state, entries, stop = self._state, self._state.roster.entries, self._stop
        finals = {i: x.final for i, x in outcomes.items() if entries["retired"][i] == NEVER}
        behind = (max(x, int(entries["entered"][i])) for i, x in finals.items())
        final = min([stop, *behind, *self._feed.undecided.values()])
        state.reached = max(finals.values()) if self._provisional else stop
        if self._provisional:
            final = min(max(final, state.reached - _LONGEST_WAIT), state.reached)
        state.final = max(final, self._before.final) if state.joint else final

    def _end_retired_in_pool(self) -> None:
        """The pool drops its own episode of a stream once it sees the stream's monitor in one."""
        retired = self._state.roster.entries["retired"]
        for i in np.flatnonzero(retired < NEVER).tolist():
            self._state.panel.cells(retired[i] - 1, retired[i])["flags"][:, i] |= BUSY

    def _context(self) -> Context:
        state = self._state
        return Context(
            state.settings,
            state.budget,
            state.origin,
            self._before.oldest,
            state.roster,
            state.panel,
            self._provisional,
            self._executor,
            state.storage,
            state.undo,
        )

    def _note_keys(self) -> None:
        """Say which keys have stopped, are retired or are not watched, and if many are new."""
        state, findings, roster = self._state, self._findings, self._state.roster
        findings.stopped = self._feed.stopped
        if self._feed.zeroed is None and not roster.waiting:
            return
        retired = roster.entries["retired"]
        if gone := [
            roster.names[i]
            for i in np.flatnonzero((retired > self._before.index) & (retired < NEVER))
        ]:
            findings.key_notes.append(
                f"{some_of(gone)} had no row for long, and will be watched again only as new"
            )
        named = {*roster.names, *findings.failures}
        unwatched = [name for name in self._table.names if name not in named]
        if unwatched and self._tracks:
            findings.key_notes.append(
                f"{some_of(unwatched)} had no history, and too few events for a monitor, which "
                f"takes {ENOUGH_EVENTS} within {TRIAL_BINS} bins"
            )
        admitted = int(((roster.entries["since"] >= 0) & (retired == NEVER)).sum())
        new = admitted + len({*unwatched, *roster.waiting})
        if new > max(_MANY_KEYS, len(roster.places) - admitted, 10 * state.warned_keys):
            state.warned_keys = new
            findings.key_warnings.append(
                f"there are {plural(new, 'new key')} beside the streams of the history, of which "
                f"{admitted:,} have earned a monitor; if the keys are ids, name the streams by "
                "another field"
            )
        if refused := self._feed.refused:
            findings.key_warnings.append(
                f"there are {MAX_STREAMS:,} streams, which is the limit, so no more are watched, "
                f"such as {some_of(refused)}"
            )


def _drop_retired(state: EngineState) -> None:
    """Free the columns of retired streams to which no incident refers any more."""
    roster = state.roster
    if len(roster.names) - len(roster.places) <= _MOST_RETIRED * len(roster.names):
        return
    in_use = state.joint.streams_in_use(state.panel) if state.joint else set()
    watched = roster.entries["retired"] >= state.final
    kept = [i for i in range(len(watched)) if watched[i] or i in in_use]
    if len(kept) < len(watched):
        _select(state, kept)
        state.joint = state.joint and state.joint.rearranged(np.array(kept))
        reported = state.reported_alarms.items()
        state.reported_alarms = {k: x for k, x in reported if k in state.roster.places}


def _select(state: EngineState, kept: list[int]) -> None:
    panel = state.panel
    state.roster = state.roster.select(kept)
    state.streams = Fleet(state.streams.members[i] for i in kept)
    state.panel = panel.resized(panel.first, panel.stop, np.array(kept, np.intp))
