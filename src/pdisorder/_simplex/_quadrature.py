"""The quadrature of Jw over time: two Gauss points an interval, weighted to conserve mass."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base._types import Array
from .._model import Model, process_of
from .._prior._phase_type import phases_of
from . import _bounds

_GAUSS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)


@dataclass(frozen=True, eq=False)
class Quadrature:
    model: Model
    edges: Array
    # Whether a wait may go on past the last edge, at the cost that the table gives there.
    onward: bool = False

    @cached_property
    def masses(self) -> Array:
        """belief @ masses[j] is the part of ∫m(s)ds that goes to point j.

        The two parts of an interval add up to the exact integral, entry by entry. So a linear w
        is integrated without error, and no probability leaks however many events follow.
        For a wait that goes `onward`, one more matrix gives m at the last edge.
        """
        flow = phases_of(self.model.prior).full_generator - np.diag(event_rates(self.model))
        size, widths = len(flow), np.diff(self.edges)[:, None, None]
        # Van Loan's block gives the exponential and its integral at once.
        block = np.zeros((len(widths), 2 * size, 2 * size))
        block[:, :size, :size], block[:, :size, size:] = widths * flow, np.eye(size)
        whole = _expm(block)[:, :size]
        starts = [np.eye(size)]
        for step in whole[:, :, :size]:
            starts.append(starts[-1] @ step)
        *starts, last = starts
        end = [last] if self.onward else []
        integrals = starts @ whole[:, :, size:] * widths
        offsets = _expm(widths[:, None] * _GAUSS[:, None, None] * flow)
        points = np.array(starts)[:, None] @ offsets + 1e-300
        shares = points / points.sum(axis=1, keepdims=True)
        return np.array([*(shares * integrals[:, None]).reshape(-1, size, size), *end])

    @property
    def restarts(self) -> float:
        """The greatest chance that a wait goes onward, with neither an event nor the change."""
        return float(self.masses[-1, :-1, :-1].sum(axis=1).max()) if self.onward else 0.0

    def sharpened(self) -> "Quadrature":
        """The same, with the short waits resolved that decide whether to stop."""
        return replace(self, edges=np.insert(self.edges, 1, self.edges[1] / np.array([32, 8, 2])))


def _expm(matrices: Array) -> Array:
    """Exponentials with no negative entry. SciPy's is slow on a stack of small matrices.

    Squaring exp - 1, and not exp, keeps the slow rates of a stiff matrix.
    """
    squarings = max(math.frexp(abs(matrices).sum(axis=-1).max())[1] + 3, 0)
    small, identity = np.ldexp(matrices, -squarings), np.eye(matrices.shape[-1])
    less_one = small / 11
    for k in range(10, 0, -1):
        less_one = small @ (identity + less_one) / k
    for _ in range(squarings):
        less_one = 2 * less_one + less_one @ less_one
    return np.asarray(np.maximum(identity + less_one, 0))


def event_rates(model: Model) -> Array:
    """The diagonal of Λ."""
    return np.append(np.full(model.prior.order, model.rate_before), model.rate_after)


def horizon(model: Model, delay_cost: float, delta: float) -> tuple[float, float]:
    """The longest wait worth a look, and a bound on what the cut changes in one step.

    That is t* if it comes first. Otherwise it is t(δ), sharpened: a longer wait can gain only
    when neither an event nor the change has come.
    """
    steps = math.ceil(-math.log(delta))
    # By Markov's inequality, each e times the largest mean cuts the prior's tail by e.
    means = float(phases_of(model.prior).means.max())
    decay = model.rate_before + float(model.prior.exit_rates.min())
    cut = min(-math.log(delta) / decay, steps * math.e * means)
    sure = _bounds.hitting_time_bound(model, delay_cost=delay_cost)
    return (sure, 0.0) if sure <= cut else (cut, delta)


def span(model: Model, longest: float) -> float:
    """The length of the range of waits, on the scale on which intervals are equal."""
    fast, slow = _rates(model)
    return math.log1p(-math.expm1(-slow * longest) / slow * fast)


def graded(model: Model, longest: float, intervals: int) -> Array:
    """The edges of intervals that grow from the fastest rate's scale, and as the mass runs out."""
    fast, slow = _rates(model)
    steps = np.linspace(0, span(model, longest), intervals + 1)[:-1]
    return np.append(-np.log1p(-np.expm1(steps) * slow / fast) / slow, longest)


def _rates(model: Model) -> tuple[float, float]:
    fast = abs(process_of(model).drift) - model.prior.generator.diagonal().min()
    slow = model.rate_before + 1 / phases_of(model.prior).means.max()
    return float(fast) / 2, float(slow) / 8
