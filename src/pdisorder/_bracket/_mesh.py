"""Bounds on the whole simplex: its directions, split until every cell is narrow enough."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._base._types import Array
from .._base._workers import Spread
from ._cells import Cell
from ._legs import Leg, plan_legs
from ._plane import Fineness, Planes
from ._row import Row
from ._search import Search, Trial

MAX_PHASES = 5
MAX_NUMBERS = 40_000_000  # in the rows, so that a saved mesh can be loaded
# The shares of the tolerance that a row should take, and may. The rest is for what lies between.
_USUAL_SHARE, _MOST_SHARE = 0.55, 0.78
# The same for the widest row of a leg. Its rows cost so little that they may lie closer.
_LEG_SHARE, _MOST_LEG_SHARE = 0.7, 0.92
_CELL_WORK = 2e4  # what checking a cell costs, in the units of a pass

# The columns of the tree. A leaf has no CHILD. Otherwise its edge from the vertex in the place
# FIRST to that in SECOND is split at SHARE of its length, by ROW. The two children follow each
# other, and have ROW in the place SECOND and in the place FIRST.
CHILD, FIRST, SECOND, ROW, SHARE = range(5)


@dataclass(frozen=True)
class Mesh:
    """The first rows are those of the simplex's vertices."""

    rows: tuple[Row, ...]
    tree: Array

    def bounds(self, directions: Array, odds: Array) -> tuple[Array, Array]:
        low, high = np.empty((2, len(odds)))
        cells = [(0, list(range(directions.shape[1])), np.arange(len(odds)), directions.copy())]
        while cells:
            index, vertices, points, weights = cells.pop()
            if not len(points):
                continue
            child, first, second, row = self.tree[index, :SHARE].astype(int).tolist()
            if not child:
                cell = Cell([self.rows[vertex] for vertex in vertices])
                low[points], high[points] = cell.bounds(weights, odds[points])
                continue
            share = self.tree[index, SHARE]
            near = weights[:, second] * (1 - share) <= weights[:, first] * share
            halves = (near, first, second, share), (~near, second, first, 1 - share)
            for k, (inside, kept, moved, part) in enumerate(halves):
                half = weights[inside]
                half[:, moved] /= part
                half[:, kept] = np.maximum(half[:, kept] - half[:, moved] * (1 - part), 0)
                cells.append((child + k, _replaced(vertices, moved, row), points[inside], half))
        return low, high


class Builder:
    """Refines a mesh, and gives up as soon as its work is forecast to pass `limit`."""

    def __init__(self, planes: Planes, tol: float, spread: Spread, limit: float) -> None:
        self._planes, self._tol, self._spread, self._limit = planes, tol, spread, limit
        self._order = planes.model.prior.order
        self._rows: list[Row] = []
        self._guesses: list[Fineness] = []  # for a pass near each row
        self._legs: list[Leg | None] = []
        self._start, self._work = planes.effort.done, 0.0  # the latter of one pass
        self._spacing = 1.0  # that the directions should need, on average

    def begin(self) -> bool:
        """Forecast the work from coarse passes, and if it is within the limit do the vertices."""
        if self._order > MAX_PHASES:
            return False
        goal = _MOST_SHARE * self._tol
        searches = [self._search(vertex) for vertex in np.eye(self._order)]
        pilots = [pilot for pilot in self._spread(lambda x: x.pilot(goal), searches) if pilot]
        if len(pilots) < self._order:
            return False
        forecasts = self._spread(lambda k: searches[k].forecast(pilots[k]), range(self._order))
        self._work = sum(forecast.work(goal) for forecast in forecasts) / self._order
        width = Cell([pilot.row for pilot in pilots]).width()[0]
        width = max(width - max(pilot.error for pilot in pilots), 0) + _USUAL_SHARE * self._tol
        self._spacing = self._spacing_for(width)
        if not self._is_affordable([width]):
            return False
        trials = self._spread(
            lambda k: searches[k].reach(goal, pilots[k], forecasts[k]), range(self._order)
        )
        return self._add([_within(goal, trial) for trial in trials])

    def errands(self) -> list[Callable[[], object]]:
        """The long passes that will give most rows, if there are two phases."""
        if self._order != 2 or self._spacing > 0.25:
            return []
        inside = self._spacing / 2
        starts = np.array([[1 - inside, inside], [inside, 1 - inside]])
        plans = [
            (*plan, guess)
            for start, guess in zip(starts, self._guesses, strict=True)
            for plan in plan_legs(self._planes, start, self._spacing)
        ]
        # The longest go first, so that no thread is left with a long one at the end.
        plans.sort(key=lambda plan: -plan[1])
        self._legs = [None] * len(plans)
        return [partial(self._run_leg, k, *plan) for k, plan in enumerate(plans)]

    def finish(self) -> Mesh | None:
        tree = [[0.0] * 5]
        cells = [(0, list(range(self._order)))]
        splits: dict[tuple[int, int], tuple[int, float]] = {}
        # A mesh that far outgrows its forecast is held up by something that splitting cannot mend.
        while len(tree) < 200 + 40 * (2 / self._spacing) ** (self._order - 1):
            widths = [Cell([self._rows[v] for v in vertices]).width() for _, vertices in cells]
            self._planes.effort.add(_CELL_WORK * len(cells))
            wide = [(*cell, *w) for cell, w in zip(cells, widths, strict=True) if w[0] > self._tol]
            if not wide:
                return Mesh(tuple(self._rows), np.array(tree))
            if self._order == 1 or not self._is_affordable([width for _, _, width, _, _ in wide]):
                break
            cells = []
            wanted: list[Callable[[], Trial | None]] = []
            for index, vertices, _, *places in wide:
                first, second = sorted(places, key=vertices.__getitem__)
                edge = vertices[first], vertices[second]
                if edge not in splits:
                    share, errand = self._split(*edge)
                    splits[edge] = len(self._rows) + len(wanted), share
                    wanted.append(errand)
                row, share = splits[edge]
                tree[index] = [len(tree), first, second, row, share]
                for place in (second, first):
                    cells.append((len(tree), _replaced(vertices, place, row)))
                    tree.append([0.0] * 5)
            if not self._add(self._spread(lambda errand: errand(), wanted)):
                break
        return None

    def _search(self, direction: Array) -> Search:
        return Search(self._planes, direction, by_phase=True, aim=_USUAL_SHARE / _MOST_SHARE)

    def _add(self, trials: list[Trial | None]) -> bool:
        for trial in trials:
            if trial is None:
                return False
            spare = min(_USUAL_SHARE * self._tol / trial.error, 1.3)
            self._rows.append(trial.row)
            self._guesses.append(trial.fineness.scaled(spare, spare))
        return sum(row.points.size + row.lines.size for row in self._rows) <= MAX_NUMBERS

    def _spacing_for(self, width: float) -> float:
        """By how much a cell of this width must shrink."""
        excess = max(width / self._tol - _USUAL_SHARE, 1e-9) / (1 - _USUAL_SHARE)
        return min(excess**-0.5, 1)

    def _is_affordable(self, widths: list[float]) -> bool:
        cells = sum((1 / self._spacing_for(width)) ** (self._order - 1) for width in widths)
        rows = cells / math.factorial(self._order - 1)
        passes = min(rows, 10 + math.sqrt(rows)) if self._order == 2 else rows
        work, effort = passes * self._work + 2 * cells * _CELL_WORK, self._planes.effort
        effort.expected = max(effort.expected, effort.done + work)
        # Giving up loses what has been spent, so a mesh that is begun may overrun.
        return effort.done - self._start + work <= self._limit * (3 if self._rows else 1)

    def _split(self, first: int, second: int) -> tuple[float, Callable[[], Trial | None]]:
        """Where to split an edge, and what gives the row there."""
        start, end = self._rows[first].direction, self._rows[second].direction
        if found := self._on_a_leg(start, end):
            share, trial = found
            return share, lambda: trial
        guesses = self._guesses[first], self._guesses[second]
        guess = Fineness(min(x.pace for x in guesses), min(x.gap for x in guesses))
        search, goal = self._search((start + end) / 2), _MOST_SHARE * self._tol
        return 0.5, lambda: _within(goal, search.meet(goal, guess))

    def _on_a_leg(self, start: Array, end: Array) -> tuple[float, Trial] | None:
        if start[1] == end[1]:
            return None
        rows = (leg.between(start, end) for leg in self._legs if leg)
        return next((x for x in rows if x and x[1].error <= _MOST_LEG_SHARE * self._tol), None)

    def _run_leg(self, index: int, start: Array, hold: float, guess: Fineness) -> None:
        goal = _LEG_SHARE * self._tol
        self._legs[index] = Leg.run(self._planes, start, hold, guess, self._spacing, goal)


def _within(goal: float, trial: Trial | None) -> Trial | None:
    return trial if trial and trial.error <= goal else None


def _replaced(vertices: list[int], place: int, row: int) -> list[int]:
    return [row if k == place else vertex for k, vertex in enumerate(vertices)]
