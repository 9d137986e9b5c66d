"""One call of the engine: from a table to the streams' monitors, the sums and the pool."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from ..._base._text import plural, with_progress
from ..._reading._schema._frequency import MAX_STREAMS
from .._constants import OWN_SHARE
from .._core._kernel import LOOKBACK
from .._detection._trials import Snapshot
from .._multistream._panel import BUSY, Members, cells_of
from .._multistream._pool import WINDOW
from .._multistream._sums import budget_of_stream, turn_of
from .._report import some_of
from .._statespace._result import ENOUGH_EVENTS
from ._collating import collate
from ._fleet import Fleet, Member, TaskExecutor
from ._replicas import EDGE, TOTAL_OF_REPLICAS
from ._roster import NEVER, TRIAL_BINS, Limits, has_history
from ._state import EngineState, Findings
from ._sum_monitors import Context, SumMonitors, watch_sums
from ._table import Table
from ._task import Outcome, Provisional, Share, Task
from ._trials import replicas_or_all, survey_of, typical_column

_ZERO_HISTORY = 256  # bins with no events, to which a new key's monitor is fitted
_LONGEST_WAIT = 64  # bins for which the sums and the pool wait for a stream that is behind
_FEW_BINS = 8  # which do not repay sending a monitor to another process
_MANY_KEYS = 100  # new ones, which bring a warning if the history had fewer streams
# The new keys that have a monitor are at most this many times the streams of the history. A key
# stays for five times its life, so replicas that are always being replaced need half of this.
_KEYS_PER_STREAM = 10
_LEAST_KEYS = 300  # for which there is room however few streams the history had
_MOST_RETIRED = 1 / 8  # of the columns. Dropping any copies the panel, so it is done seldom.


class Advance:
    """One call of `Engine.advance`, whose arguments it takes.

    The constructor already changes the state: it updates the roster, shares out the budget and
    makes room in the panel. `run` then gives the counts to the monitors, the sums and the pool.
    """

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
        # A call with no bins only fills the panel after a load, and must change nothing else.
        if len(table.block.counts):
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
        self._limits = _limits_of(state, len(histories))
        state.roster, self._feed = state.roster.after(
            table, first, state.index, histories, self._limits
        )
        self._enrol(histories)
        # The total of replicas has half of the budget, and they have the other half.
        budget = state.budget.shared_by(2 * OWN_SHARE) if state.replicas else state.budget
        self._shares = [(start, budget_of_stream(budget, n), n) for start, n in state.shares]
        if state.replicas:
            self._feed.earlier = {}
            undecided = max(state.replicas.stop - EDGE, state.origin)
            self._feed.undecided = dict.fromkeys(state.roster.places.values(), undecided)
        self._cells_from = self._lay_out_panel()
        self._typical: int | None = None
        if tracks and (watched := replicas_or_all(state, list(state.roster.places.values()))):
            self._typical = watched[typical_column(self._feed.block.counts[:, watched])]
        self._snapshot: tuple[str, Snapshot] | None = None

    @property
    def _is_scan(self) -> bool:
        """Whether the counts may be revised later. Only a scan says how far they are trusted."""
        return self._provisional is not None

    def run(self) -> Findings:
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
        if len(entries) > self._known and has_history(entries[self._known :]).any():
            # A stream that brings a history changes the past of the sums and of the pool.
            state.sums, state.joint = SumMonitors(), None
        elif len(entries) > self._known and state.joint:
            state.joint = state.joint.rearranged(self._columns())
        if state.panel.width > 1 and not state.replicas:
            self._end_retired_in_pool()
            state.sums = watch_sums(state.sums, self._context(), changed, state.final)
        collate(state, outcomes, self._findings, before.final, changed, before.final < before.index)
        if self._tracks:
            self._findings.open_incidents = state.open_incidents()
            self._findings.survey = survey_of(state, self._snapshot)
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
        pairs = zip(roster.names[self._known :], new, strict=True)
        begin = "entered" if state.replicas else "since"
        members = [Member(histories[k] if has_history(x) else int(x[begin])) for k, x in pairs]
        state.streams = Fleet([*state.streams.members, *members])
        if with_history := int(has_history(new).sum()):
            state.shares = ((0, len(self._before.roster.places) + with_history),)
        # New shares need new thresholds for all, so keys bring them only by doubling the streams.
        for entered in np.unique(new["entered"][~has_history(new)]).tolist():
            if (count := int(roster.active_at(entered).sum())) >= 2 * state.shares[-1][1]:
                state.shares = *state.shares, (max(entered, state.shares[-1][0]), count)

    def _lay_out_panel(self) -> int | None:
        """Make room in the panel, and return the first bin for which all monitors must give cells.

        Return NEVER if the panel is filled, so that each monitor gives only the bins that it judges
        now. Return None if there is only one stream, which needs no cells.
        """
        state, width = self._state, len(self._state.roster.names)
        if width == 1:
            if state.panel.width != 1:
                state.panel = state.panel.resized(0, 0, np.array([-1]))
            state.panel_is_filled = False
            return None
        first = max(state.final - WINDOW, 0)
        if state.panel_is_filled and not self._is_scan:
            if state.undo is not None and state.final < state.index:
                # The extended panel shares these cells, which a gap that has lasted overwrites.
                cells = state.panel.cells(state.final, state.index)
                state.undo.callback(np.copyto, cells, cells.copy())
            state.panel = state.panel.extended(first, self._stop, width)
            return NEVER
        if self._is_scan or state.joint is None:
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
        # The fast path needs a transaction, which only the updates of a live monitor begin.
        if state.undo is not None and self._is_one_plain_bin():
            exempt = {*feed.earlier, *np.flatnonzero(retired < NEVER).tolist()}
            if feed.undecided or before.final < before.index:
                state.streams = state.streams.with_gaps(feed.undecided, exempt)
            rows, stepped, members = state.streams.step(feed.block, self._first, exempt, state.undo)
            state.panel.cells(self._first, self._stop)[:] = cells_of(rows, state.streams.scales)
        tasked = [i for i in members if i >= self._known or state.streams.members[i].checkpoint]
        sizes = self._stop - self._first, self._first
        done = state.streams.perform(tasked, self._task_for, self._executor, sizes, state.undo)
        if self._is_scan:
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
        is_plain = not (state.settings.inputs.covariates or state.replicas)
        needs_more = self._tracks or self._is_scan or not is_plain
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
        settings, watched_from, shares = state.settings, member.watched_from, self._shares
        storage, has_exposure = state.storage, state.needs_exposure
        if state.replicas and name == TOTAL_OF_REPLICAS:
            storage = "memory" if storage == "none" else storage  # The survey needs its monitor.
            shares = [
                (0, state.budget.shared_by(2) if state.replicas.can_compare else state.budget, 1)
            ]
        elif state.replicas:
            settings = replace(settings, periods=(), inputs=replace(settings.inputs, holidays={}))
            if since >= 0 or name not in state.replicas.veterans:
                shares = [(at, state.replicas.with_least_size(x), n) for at, x, n in shares]
            has_exposure, zeroed = False, None  # In a silence, only the total rings.
            if member.checkpoint is None:
                given, first = state.replicas.with_history(given, first, watched_from)
        return Task(
            name,
            member.settled(),
            given,
            first,
            min(self._stop, retired),
            watched_from,
            settings,
            [Share(at, budget, turn_of(name, n)) for at, budget, n in shares],
            self._provisional,
            feed.undecided.get(i, NEVER),
            zeroed,
            retires=retired < NEVER,
            undated=self._is_scan and self._table.calendar is None,
            alone=self._is_scan and state.panel.width == 1,
            cells_from=self._cells_from,
            track_from=self._before.index if self._tracks else None,
            is_typical=i == self._typical,
            shows_history=self._tracks and (not state.replicas or name == TOTAL_OF_REPLICAS),
            shows_exposure=has_exposure,
            storage=storage,
        )

    def _note(self, i: int, outcome: Outcome) -> None:
        """Move the outcome's cells into the panel, and its remarks into the findings."""
        state, findings = self._state, self._findings
        name, entry = state.roster.names[i], state.roster.entries[i]
        if outcome.cells:
            (first, cells), entered = outcome.cells, int(entry["entered"])
            if self._cells_from == NEVER:
                # The panel is filled, so its earlier bins keep the forecasts that were made then.
                state.panel.put(i, max(first, entered), cells[max(entered - first, 0) :])
            else:
                state.panel.put(i, first, cells, entered=entered)
            outcome.cells = None
        if not has_history(entry):
            # An episode that was over before the key had earned its monitor is not reported.
            news = outcome.update.news
            over = {x.bin for at, x in news if x.end is not None and at < entry["entered"]}
            outcome.update.news = [x for x in news if x.alarm.bin not in over]
        state.window = max(state.window, outcome.window)
        if outcome.fit:
            (findings.fits if has_history(entry) else findings.new_keys)[name] = outcome.fit
        if outcome.failure:
            findings.failures[name] = outcome.failure
        if outcome.snapshot:
            self._snapshot = name, outcome.snapshot
        if outcome.limit_alarms:
            findings.limit_alarms[name] = outcome.limit_alarms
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
        state.reached = max(finals.values()) if self._is_scan else stop
        if self._is_scan:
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
        if state.replicas and not state.replicas.can_compare and self._tracks:
            findings.key_notes.append(
                "the history seldom had two replicas at a time, so only their total is watched"
            )
        if (self._feed.zeroed is None and not roster.waiting) or state.replicas:
            return
        retired = roster.entries["retired"]
        ended = np.flatnonzero((retired > self._before.index) & (retired < NEVER))
        if gone := list(dict.fromkeys(roster.names[i] for i in ended)):
            findings.key_notes.append(
                f"{some_of(gone)} had no row for long, and will be watched again only as new"
            )
        named = {*roster.names, *findings.failures, *self._feed.old, *self._feed.refused}
        unwatched = [name for name in self._table.names if name not in named]
        if unwatched and self._tracks:
            findings.key_notes.append(
                f"{some_of(unwatched)} had no history, and too few events for a monitor, which "
                f"takes {ENOUGH_EVENTS} within {TRIAL_BINS} bins"
            )
        admitted = int((~has_history(roster.entries) & (retired == NEVER)).sum())
        new = admitted + len({*unwatched, *roster.waiting, *self._feed.refused})
        if new > max(_MANY_KEYS, len(roster.places) - admitted, 10 * state.warned_keys):
            state.warned_keys = new
            findings.key_warnings.append(
                f"there are {plural(new, 'new key')} beside the streams of the history, of which "
                f"{admitted:,} have earned a monitor; if the keys are ids, name the streams by "
                "another field"
            )
        if refused := self._feed.refused:
            # Keys that are refused in bin after bin bring one warning, but each report has it.
            if self._tracks or self._first >= state.warned_until:
                findings.key_warnings.append(
                    f"the limit is {self._limits.most_keys:,} new keys and {MAX_STREAMS:,} streams "
                    f"at a time, so no more are watched, such as {some_of(refused)}"
                )
            state.warned_until = self._stop + TRIAL_BINS


def _limits_of(state: EngineState, histories: int = 0) -> Limits:
    """Return the roster's limits for a table that brings so many streams with a history."""
    streams = max(state.shares[0][1] if state.shares else 0, histories)
    longest_idle = max(LOOKBACK, state.origin) if state.admits_keys else NEVER
    return Limits(
        longest_idle=EDGE + 1 if state.replicas else longest_idle,
        most_keys=min(max(_KEYS_PER_STREAM * streams, _LEAST_KEYS), MAX_STREAMS),
        oldest=max(state.reached - state.window, 0),
    )


def drop_backfilled(state: EngineState, table: Table, first: int) -> None:
    """Drop the keys that the table shows to have begun earlier, so that they are new again."""
    if first + len(table.block.counts) < state.index:
        return  # the table cannot replace all that their monitors have seen
    roster, kept = state.roster.without_backfilled(table, first, _limits_of(state))
    if 0 < len(kept) < len(roster.names):
        state.roster, state.joint = roster, None
        _select(state, kept)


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
