"""The threshold pass at a given level of refinement, for event times and for counts."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._base._types import Array
from .._model import Model, process_of
from ._backward import CountPass, EventPass, Pass
from ._bin_transitions import Binning, blur
from ._mesh import Mesh, Survey

Curve = Callable[[Array], Array]

# The columns of a step, as `_backward.pyx` reads them.
LOW, HIGH, NOW, NEXT, AFTER, TIME, HAZARD, DELAY = range(8)
_PRECISION = 3e-5  # of the log of the threshold. The risk's error from it is its square.
_BUSIEST = 1e11  # events in one step; rounding would swamp the step after that


@dataclass(frozen=True)
class Outcome:
    """A threshold in odds, and its chance of a false alarm and mean delay."""

    times: Array
    odds: Array
    figures: Array


class Scheme(ABC):
    """Finds the best threshold, or takes a `given` one."""

    smears_kinks = False  # whether long steps smooth the risk as a function of the odds
    _least_share = 0.0  # of its upper bound, below which a threshold means ringing at once

    def __init__(
        self, model: Model, survey: Survey, delay_cost: float, given: Curve | None = None
    ) -> None:
        self.model, self.delay_cost, self._given = model, delay_cost, given
        self.mesh = Mesh(model, survey, delay_cost, blur(model))
        self._outcomes: dict[tuple[int, int], Outcome] = {}

    @abstractmethod
    def work(self, time: int, space: int) -> float:
        """Roughly the multiplications that `outcome` takes."""

    @abstractmethod
    def knots(self, times: Array) -> Array:
        """The nearest times at which the alarm may ring."""

    @abstractmethod
    def _steps(self, times: Array, steady: bool) -> Array:
        """A row for each time. The last, or all if `steady`, take the hazard as constant."""

    @abstractmethod
    def _pass(self, times: Array, steps: Array, space: int) -> Pass: ...

    def outcome(self, time: int, space: int) -> Outcome:
        if (time, space) not in self._outcomes:
            times = self.knots(self.mesh.times(time))
            self._outcomes[time, space] = self._run(times, space, steady=False)
        return self._outcomes[time, space]

    def curve(self, outcome: Outcome) -> tuple[Array, Array]:
        """The outcome's threshold, continued back to the start and on into the prior's tail."""
        times, odds = outcome.times, outcome.odds
        tail = self.knots(self.mesh.tail())
        tail = tail[tail > times[-1]]
        if len(tail):
            times, odds = np.append(times, tail), np.append(odds, self._run(tail, 0, True).odds)
        if times[0] > 0:
            times, odds = np.append(0.0, times), np.append(odds[0], odds)
        return times, odds

    def _run(self, times: Array, space: int, steady: bool) -> Outcome:
        steps = self._steps(times, steady)
        least = steps[:, LOW].copy()
        if self._given:
            least = self._given(times)
            guess = steps[:, LOW] = steps[:, HIGH] = np.maximum(least, 1e-4 * least.max() + 1e-100)
        elif self._outcomes and not steady:
            known = next(reversed(self._outcomes.values()))
            guess = np.interp(times, known.times, known.odds) + 1e-100
        else:
            guess = (
                least + (abs(process_of(self.model).drift) / 2 + 1e-3 / times[-1]) / self.delay_cost
            )
        steps[:, HIGH] = np.clip(steps[:, HIGH], 1e-100, self.mesh.ceilings(times))
        steps[:, LOW] = np.clip(steps[:, LOW], 1e-100, steps[:, HIGH])
        odds, start = guess[::-1].copy(), process_of(self.model).law.initial_odds
        backward = self._pass(times[::-1], steps[::-1].copy(), space)
        figures = np.array(backward.run(odds, min(start, 1e150), _PRECISION))
        odds = np.maximum(odds[::-1], least) if self._given is None else least
        odds = np.where(odds < self._least_share * steps[:, HIGH], 0.0, odds)
        if start >= odds[0]:
            figures = np.array([1.0, 0.0])
        return Outcome(times, np.minimum(odds, 1e150), figures / (1 + start))


class EventScheme(Scheme):
    """Second-order backward differences in the index of the time, so only H(t) is needed."""

    smears_kinks = True

    def work(self, time: int, space: int) -> float:
        edges = self.mesh.edges(space)
        jump = self.model.rate_after / self.model.rate_before
        band = np.searchsorted(edges, min(jump, 1 / jump))
        return 500.0 * (len(self.mesh.times(0)) << time) * len(edges) * (len(edges) - int(band) + 3)

    def knots(self, times: Array) -> Array:
        return times

    def _steps(self, times: Array, steady: bool) -> Array:
        law, steps = process_of(self.model).law, np.zeros((len(times), 8))
        if steady:
            steps[:, TIME], steps[:, HAZARD] = 1.0, np.exp(law.log_hazard(times))
        else:
            rises = np.diff([times, self.mesh.totals(times)]).T
            slopes = 1.5 * rises[:-1] - 0.5 * rises[1:]
            # Where the steps grow abruptly, the second-order slope is no guide.
            second = np.append(slopes[:, 0] > 0.2 * rises[:-1, 0], False)
            steps[:-1, NOW : HAZARD + 1] = np.column_stack(
                [np.tile([1, 1, 0], (len(rises), 1)), rises]
            )
            steps[:-1][second, NOW:TIME] = 1.5, 2, -0.5
            steps[:-1][second, TIME:DELAY] = np.maximum(slopes[second[:-1]], 0)
            steps[-1, TIME:DELAY] = rises[-1]
        fastest = max(self.model.rate_before, self.model.rate_after)
        steps[:, HAZARD] = np.clip(steps[:, HAZARD], 1e-200, 1e100)
        room = _BUSIEST * (steps[:, NOW] + steps[:, HAZARD]) / fastest
        steps[:, TIME] = np.minimum(
            steps[:, TIME], room if process_of(self.model).drift else np.inf
        )
        steps[:, LOW] = steps[:, HAZARD] / steps[:, TIME] / self.delay_cost
        steps[:, HIGH] = 1e140
        return steps

    def _pass(self, times: Array, steps: Array, space: int) -> Pass:
        rates = self.model.rate_before, self.model.rate_after
        return EventPass(self.mesh.edges(space), steps, self.delay_cost, *rates)


class CountScheme(Scheme):
    """The exact recursion from bin to bin, with strides over bins where little changes."""

    _least_share = 1.1e-12

    def __init__(self, bins: Binning, delay_cost: float) -> None:
        super().__init__(bins.model, bins.survey, delay_cost)
        self.bins, self.width = bins, bins.width
        self._counts = 80 if blur(bins.model) else 500  # the most, on the coarsest cells

    def work(self, time: int, space: int) -> float:
        knots = np.rint(self.knots(self.mesh.times(time)) / self.width)
        size, strides = 4 * len(self.mesh.edges(space)), int((np.diff(knots) > 1).sum())
        each = size * (100 * len(self.bins.counts(self._counts << space)[0]) + 4 * size)
        return float(len(knots) * each + strides * (2 * each + size**3 / 4))

    def knots(self, times: Array) -> Array:
        bins = np.unique(np.floor(times / self.width + 1e-9))
        if (
            len(bins)
            and bins[0] * self.width <= process_of(self.model).law.start + 1e-9 * self.width
        ):
            bins = np.union1d(bins, bins[0] + np.arange(3))
        starts = bins * self.width
        return np.asarray(starts[starts < process_of(self.model).law.far])

    def _steps(self, times: Array, steady: bool) -> Array:
        steps = np.zeros((len(times), 8))
        steps[:, NOW], steps[:, TIME] = 1.0, self.width
        if not steady:
            # Lagrange's weights for one bin on, from this knot and the next two.
            near = np.rint(np.diff(times) / self.width)
            far = near + np.append(near[1:], near[-1:])
            curved = np.append(near[:-1] < 4 * near[1:], False)[: len(near)]
            after = np.where(curved, (1 - near) / (far * (far - near)), 0.0)
            following = (1 - after * far) / near
            steps[:-1, NOW:TIME] = np.column_stack([1 - following - after, following, after])
        steps[:, HAZARD], steps[:, DELAY] = self.bins.within(times)
        steps[:, HIGH] = 1 / (self.delay_cost * self.width)
        sure = (-np.expm1(-steps[:, HAZARD]) - self.delay_cost * steps[:, DELAY]).clip(1e-12)
        steps[:, LOW] = sure * steps[:, HIGH]
        return steps

    def _pass(self, times: Array, steps: Array, space: int) -> Pass:
        counts, chances = self.bins.counts(self._counts << space)
        maps = np.array([self.bins.map_of(start, counts) for start in times.tolist()])
        return CountPass(self.mesh.edges(space), steps, self.delay_cost, chances, maps)
