"""The threshold pass at a given level of refinement, for event times and for counts."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._base import _workers
from .._base._types import Array
from .._model import Model, process_of
from .._posterior._threshold import Threshold
from . import _periods
from ._backward import CountPass, EventPass, Pass
from ._bin_transitions import Binning, blur
from ._breaks import too_many
from ._mesh import Mesh
from ._survey import Survey
from ._timeline import Layout, filled

Curve = Callable[[Array], Array]

# The columns of a step, as `_backward.pyx` reads them.
LOW, HIGH, NOW, NEXT, AFTER, TIME, HAZARD, DELAY, EXPOSED, INSTANT, COLUMNS = range(11)
_RISES = [TIME, HAZARD, EXPOSED]
_STAGE = 1 - 0.5**0.5  # the share of a step that its first stage takes
# Of the log of the threshold, by whether the mesh is smooth. The risk's error is its square.
_PRECISION = {True: 3e-5, False: 2e-4}
_BUSIEST = 1e11  # events in one step; rounding would swamp the step after that
_WORTH_A_THREAD = 2e7  # of work, which is some 20 ms
_SHORT_STRIDE = 8  # bins
_MOST_BINS = 400_000
_AT_ONCE = 1024  # bins whose transitions are held together


@dataclass(frozen=True)
class Outcome:
    """A threshold in odds, as `Threshold` takes it, and its false alarm and mean delay."""

    times: Array
    odds: Array
    period: float
    figures: Array
    unsettled: float  # the relative error that the strides over periods have left in them


class Part(NamedTuple):
    """Steps of a pass, latest first. It turns the guesses in `odds` and `slopes` into results."""

    times: Array
    steps: Array
    odds: Array
    slopes: Array

    def rows(self, chosen: slice) -> "Part":
        return Part(*(column[chosen] for column in self))


class Scheme(ABC):
    """Finds the best threshold, or takes a `given` one."""

    smears_kinks = False  # whether long steps smooth the risk as a function of the odds
    _least_share = 0.0  # of its upper bound, below which a threshold means ringing at once

    def __init__(
        self, model: Model, survey: Survey, delay_cost: float, given: Curve | None = None
    ) -> None:
        self.model, self.delay_cost, self._given = model, delay_cost, given
        self.process, self.is_optimal = process_of(model), given is None
        self.mesh = Mesh(self.process, survey, delay_cost, blur(self.process))
        self._passes: dict[tuple[bytes, int], Outcome] = {}
        self._outcomes: dict[tuple[int, int, int], Outcome] = {}

    @abstractmethod
    def work(self, time: int, space: int, strides: int) -> float:
        """Roughly the multiplications that `outcome` takes."""

    def knots(self, layout: Layout) -> Layout:
        """The nearest times at which the alarm may ring."""
        return layout

    @abstractmethod
    def _steps(self, layout: Layout, steady: bool) -> tuple[Array, Array]:
        """The times at which the pass finds the threshold, and a row for each.

        The last row, or all if `steady`, take the hazard and the exposure as constant.
        """

    @abstractmethod
    def _pass(self, space: int) -> Pass: ...

    def _take(self, backward: Pass, part: Part, space: int, precision: float) -> None:
        backward.run(part.steps, part.odds, part.slopes, precision)

    def outcome(self, time: int, space: int, strides: int = 0) -> Outcome:
        """The pass at these levels of the steps, the cells, and the strides over periods."""
        if (levels := (time, space, strides)) not in self._outcomes:
            self.prepare([levels])
        return self._outcomes[levels]

    def prepare(self, wanted: list[tuple[int, int, int]]) -> None:
        """Run the passes at these levels. Long ones share the processors, which changes no bit."""
        layouts = {x: self.knots(self.mesh.layout(x[0], x[2])) for x in wanted}
        keys = {x: (layouts[x].times.tobytes(), x[1]) for x in wanted}  # Levels may be alike.
        new = list({keys[x]: x for x in wanted if keys[x] not in self._passes}.values())

        def run(levels: tuple[int, int, int]) -> Outcome:
            return self._run(layouts[levels], levels[1], steady=False)

        if len(new) > 1 and not self.mesh.is_smooth and self.work(*new[0]) > _WORTH_A_THREAD:
            new.sort(key=lambda levels: -self.work(*levels))
            with _workers.pool(None) as spread:
                self._passes.update(zip(map(keys.__getitem__, new), spread(run, new), strict=True))
        else:
            for levels in new:  # Each is the guess for the next.
                self._passes[keys[levels]] = run(levels)
        self._outcomes.update({x: self._passes[keys[x]] for x in wanted})

    def curve(self, outcome: Outcome) -> tuple[Array, Array, float]:
        """The outcome's threshold, continued back to the start and on into the prior's tail."""
        times, odds, period = outcome.times, outcome.odds, outcome.period
        if period:  # The last period is spoiled by the end of the pass.
            kept = times <= (times[-1] - period) * (1 + 1e-13)
            times, odds = times[kept], odds[kept]
        elif len(tail := self.mesh.tail()):
            steady = self._run(self.knots(Layout(tail, np.zeros(len(tail), bool))), 0, True)
            later = steady.times > times[-1]
            times, odds = np.append(times, steady.times[later]), np.append(odds, steady.odds[later])
        if times[0] > 0:
            times, odds = np.append(0.0, times), np.append(odds[0], odds)
        return times, odds, period

    def _run(self, layout: Layout, space: int, steady: bool) -> Outcome:
        times, steps = self._steps(layout, steady)
        least = steps[:, LOW].copy()
        if self._given:
            least = self._given(times)
            guess = steps[:, LOW] = steps[:, HIGH] = np.maximum(least, 1e-4 * least.max() + 1e-100)
        elif self._passes and not steady:
            known = next(reversed(self._passes.values()))
            guess = Threshold(known.times, known.odds, known.period).at(times) + 1e-100
        else:
            pull = self.process.jumps.pull * self.process.mean_exposure
            guess = least + (pull / 2 + 1e-3 / times[-1]) / self.delay_cost
        steps[:, HIGH] = np.clip(steps[:, HIGH], 1e-100, self.mesh.ceilings(times))
        steps[:, LOW] = np.clip(steps[:, LOW], 1e-100, steps[:, HIGH])
        whole = Part(times[::-1], steps[::-1].copy(), guess[::-1].copy(), np.zeros(len(times)))
        backward, start, unsettled = self._pass(space), self.process.law.initial_odds, 0.0
        if layout.period:
            unsettled = self._take_periods(backward, layout, whole, space)
        else:
            self._take(backward, whole, space, _PRECISION[self.mesh.is_smooth])
        figures = np.array(backward.figures(min(start, 1e150)))
        odds = np.maximum(whole.odds[::-1], least) if self._given is None else least
        odds = np.where(odds < self._least_share * steps[:, HIGH], 0.0, odds)
        if start >= odds[0]:
            figures = np.array([1.0, 0.0])
        odds, figures = np.minimum(odds, 1e150), figures / (1 + start)
        return Outcome(times, odds, layout.period, figures, unsettled)

    def _take_periods(self, backward: Pass, layout: Layout, whole: Part, space: int) -> float:
        """Take the periods from the last to the first. Return the largest error of a stride."""
        periods, times = layout.periods[::-1], whole.times[::-1]
        edges = np.array([periods + 1, periods]) * layout.period * (1 - 1e-13)
        places = np.searchsorted(times, edges)
        totals, rows = self.mesh.totals(times)[places].T, (len(times) - places).T.tolist()

        def sweep(part: Part, state: Array, held: bool) -> Array:
            backward.state = state
            self._take(backward, part, space, math.inf if held else _PRECISION[False])
            return backward.state

        self._take(backward, whole.rows(slice(1)), space, _PRECISION[False])
        later: dict[float, Array] = {}
        state, error, factors, slopes = backward.state, 0.0, np.empty(0), np.empty(0)
        for period, (first, last), (end, start) in zip(periods, rows, totals, strict=True):
            part = whole.rows(slice(first, last))
            guess = part.odds.copy()
            # Each period's threshold is much like that of the one after it.
            if len(factors) == len(guess):
                part.odds[:], part.slopes[:] = guess * factors, slopes
            if later and period + 1 not in later:
                given = period, later, end - start, self.delay_cost
                stride = _periods.stride(partial(sweep, part), *given)
                state, whole.odds[first - 1] = stride.start, stride.end[-1]
                error = max(error, stride.error * math.exp(-start))
            else:
                state = sweep(part, state, False)
            later[period], factors, slopes = state, part.odds / guess, part.slopes
        return error


class EventScheme(Scheme):
    """Second-order steps that need only the integrals of the hazard and of the exposure.

    A smooth mesh takes backward differences in the index of the time. A rough one cannot look past
    its breaks, and takes Alexander's L-stable method of two stages (1977, SIAM J. Numer. Anal. 14).
    """

    smears_kinks = True

    def work(self, time: int, space: int, strides: int) -> float:
        edges, factors = self.mesh.edges(space), self.process.jumps.atoms(0)[0]
        band = np.searchsorted(edges, min(factors.min(), 1 / factors.max()))
        each = len(edges) * (len(edges) - int(band) + 3)
        if self.mesh.is_smooth:
            return 500.0 * (len(self.mesh.times(0)) << time) * each
        # Short steps begin from good guesses, so each takes less.
        return 250.0 * len(self.mesh.layout(time, strides).times) * each

    def _steps(self, layout: Layout, steady: bool) -> tuple[Array, Array]:
        times, process = layout.times, self.process
        if steady:
            steps = np.zeros((len(times), COLUMNS))
            steps[:, TIME], steps[:, HAZARD] = 1.0, np.exp(process.law.log_hazard(times))
        elif self.mesh.is_smooth:
            steps = self._backward_differences(times)
        else:
            times, steps = self._stages(layout)
        last = slice(None) if steady else slice(-1, None)
        steps[last, EXPOSED] = steps[last, TIME] * process.usual_exposure(times[last])
        steps[:, HAZARD] = np.clip(steps[:, HAZARD], 1e-200, 1e100)
        if process.jumps.pull:
            room = _BUSIEST * (steps[:, NOW] + steps[:, HAZARD]) / process.fastest_rate
            steps[:, [TIME, EXPOSED]] *= np.minimum(room / steps[:, TIME], 1)[:, None]
        steps[:, LOW] = steps[:, HAZARD] / steps[:, TIME] / self.delay_cost
        steps[:, HIGH] = 1e140
        return times, steps

    def _euler(self, times: Array) -> Array:
        """Implicit Euler steps, and then a steady one."""
        steps = np.zeros((len(times), COLUMNS))
        steps[:-1, NOW:TIME] = 1, 1, 0
        steps[:-1, TIME], steps[:-1, HAZARD] = np.diff(times), np.diff(self.mesh.totals(times))
        steps[:-1, EXPOSED] = self.mesh.exposed(times)
        steps[-1, _RISES] = steps[-2, _RISES]
        return steps

    def _backward_differences(self, times: Array) -> Array:
        steps = self._euler(times)
        rises = steps[:-1, _RISES]
        slopes = 1.5 * rises[:-1] - 0.5 * rises[1:]
        # Where the steps grow abruptly, the second-order slope is no guide.
        second = np.flatnonzero(slopes[:, 0] > 0.2 * rises[:-1, 0])
        steps[second, NOW:TIME] = 1.5, 2, -0.5
        steps[second[:, None], _RISES] = np.maximum(slopes[second], 0)
        return steps

    def _stages(self, layout: Layout) -> tuple[Array, Array]:
        """Two stages for each step, and before each break a step that lets the threshold jump."""
        starts, ends = layout.times[:-1], layout.times[1:]
        widths = ends - starts
        # A step that skips periods is not taken, and one of a few digits cannot be divided.
        whole = (widths < 1.5 * (layout.period or np.inf)) & (widths > 1e-11 * ends)
        middles = (ends - _STAGE * widths)[whole]
        jumps = (ends - np.maximum(1e-9 * widths, 1e-12 * ends))[whole & layout.breaks[1:]]
        times = np.sort(np.concatenate([layout.times, middles, jumps]))
        steps, first = self._euler(times), np.searchsorted(times, middles)
        first = first[steps[first, EXPOSED] > 0]  # Without exposure, each stage is an exact step.
        second, reach = first - 1, (1 - _STAGE) / _STAGE
        rest = steps[second[:, None], _RISES] - (reach - 1) * steps[first[:, None], _RISES]
        steps[second[:, None], _RISES] = np.maximum(rest, 0)
        steps[second, NOW:TIME] = 1, reach, 1 - reach
        rows = np.searchsorted(times, jumps)
        steps[rows] = steps[rows - 1]
        steps[rows, INSTANT] = 1
        # The last step may be a sliver at a jump, whose hazard says nothing of what follows.
        survey = self.mesh.survey
        total = float(np.interp(times[-1], survey.times, survey.totals))
        steps[-1, TIME], steps[-1, HAZARD] = times[-1] - survey.time_of(total - 1), min(total, 1)
        return times, steps

    def _pass(self, space: int) -> Pass:
        process = self.process
        rate = process.rate_before if process.jumps.pull else 0.0
        atoms = process.jumps.atoms(space)
        edges, rough = self.mesh.edges(space), not self.mesh.is_smooth
        return EventPass(edges, self.delay_cost, rough, rate, process.drift, atoms)


class CountScheme(Scheme):
    """The exact recursion from bin to bin, with strides over bins where little changes."""

    _least_share = 1.1e-12

    def __init__(self, bins: Binning, delay_cost: float) -> None:
        super().__init__(bins.model, bins.survey, delay_cost)
        self.bins, self.width = bins, bins.width
        self._counts = 80 if blur(self.process) else 500  # the most, on the coarsest cells

    def work(self, time: int, space: int, strides: int) -> float:
        knots = np.rint(self.knots(self.mesh.layout(time, strides)).times / self.width)
        size, long = 4 * len(self.mesh.edges(space)), int((np.diff(knots) > 1).sum())
        each = size * (100 * self.bins.count_of_counts(self._counts << space) + 4 * size)
        return float(len(knots) * each + long * (2 * each + size**3 / 4))

    def knots(self, layout: Layout) -> Layout:
        """The starts of bins. The bins on both sides of a break are taken one by one."""
        places, law = layout.times / self.width, self.process.law
        bins = np.unique(np.floor(places * (1 + 1e-13) + 1e-9))
        if len(bins) and bins[0] * self.width <= law.start + 1e-9 * self.width:
            bins = np.union1d(bins, bins[0] + np.arange(3))
        edges = places[layout.breaks]
        first, last = np.floor(edges * (1 + 1e-13) + 1e-9), np.ceil(edges * (1 - 1e-13) - 1e-9)
        breaks = np.concatenate([first - 1, first, last])
        breaks = breaks[breaks >= bins[0]]
        if len(breaks):  # A short stride saves nothing, and is inexact where the threshold moves.
            bins = filled(np.union1d(bins, breaks), _SHORT_STRIDE)
        if layout.period:
            each = round(layout.period / self.width)
            bins = bins[np.isin(bins // each, layout.periods) | np.isin(bins, first)]
        bins = bins[bins * self.width < law.far]
        if len(bins) > _MOST_BINS:
            raise too_many(len(bins), "bins", _MOST_BINS)
        return replace(
            layout, times=bins * self.width, breaks=np.isin(bins, np.append(breaks, first))
        )

    def _steps(self, layout: Layout, steady: bool) -> tuple[Array, Array]:
        times, steps = layout.times, np.zeros((len(layout.times), COLUMNS))
        steps[:, NOW], steps[:, TIME] = 1.0, self.width
        if not steady:
            # Lagrange's weights for one bin on, from this knot and the next two.
            near = np.rint(np.diff(times) / self.width)
            far = near + np.append(near[1:], near[-1:])
            curved = np.append(near[:-1] < 4 * near[1:], False)[: len(near)] & ~layout.breaks[1:]
            after = np.where(curved, (1 - near) / (far * (far - near)), 0.0)
            following = (1 - after * far) / near
            steps[:-1, NOW:TIME] = np.column_stack([1 - following - after, following, after])
        steps[:, HAZARD], steps[:, DELAY] = self.bins.within(times)
        steps[:, HIGH] = 1 / (self.delay_cost * self.width)
        sure = (-np.expm1(-steps[:, HAZARD]) - self.delay_cost * steps[:, DELAY]).clip(1e-12)
        steps[:, LOW] = sure * steps[:, HIGH]
        return times, steps

    def _pass(self, space: int) -> Pass:
        return CountPass(self.mesh.edges(space), self.delay_cost, not self.mesh.is_smooth)

    def _take(self, backward: Pass, part: Part, space: int, precision: float) -> None:
        assert isinstance(backward, CountPass)
        for first in range(0, len(part.times), _AT_ONCE):
            some = part.rows(slice(first, first + _AT_ONCE))
            backward.load(self.bins.transitions(some.times, self._counts << space))
            super()._take(backward, some, space, precision)
