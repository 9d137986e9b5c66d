"""What can happen within one step of time, for steps of lengths that double.

Past the diagonal of one matrix, every number here is a sum of products of numbers that are not
negative, so its relative rounding error has a bound; docs/proof.md gives it. The series is that of
uniformisation (Jensen, 1953).
"""

import math
from dataclasses import dataclass

import numpy as np

from .._base._types import Array
from .._model import Model

LEVELS = 24  # counts of events in a step, from 0, that are told apart
BUSIEST = 2.0  # events expected in a step. More than LEVELS then have a chance under 1e-17.
_TERMS = 30  # of the series. What they leave out is under 1e-41.
_MANY = 12  # doublings
_ROUNDOFF = 2.0**-53


@dataclass(frozen=True)
class Steps:
    """The first axis of each table is the step's length, and j is a count of events in the step.

    Attributes
    ----------
    lengths : shape (r,)
    moves : shape (r, n, n)
        exp(Rh): from each phase, the chance of being in each phase at the end.
    gone : shape (r, n)
        From each phase, the chance of a change within the step.
    by_phase : shape (r, j, 3, n)
        From each phase: the chance of ending changed with j events, the mean time spent changed
        with j events so far, and the chance of changing with j events so far.
    by_rate : shape (r, j, 4)
        The chance of j events, and the mean time spent with j so far: at the rate before the
        change, then at the rate after it.
    errors : shape (r,)
        A bound on the relative rounding error of one step of a pass.
    """

    lengths: Array
    moves: Array
    gone: Array
    by_phase: Array
    by_rate: Array
    errors: Array

    @classmethod
    def of(cls, model: Model, shortest: float, longest: float) -> "Steps":
        """Lengths from `shortest` or less, to `longest` or as near as the rates allow."""
        rates = np.array([model.rate_before, model.rate_after])
        generator, order = model.prior.generator, model.prior.order
        fastest = rates.max() - generator.diagonal().min()
        while shortest * fastest > 0.5:
            shortest /= 2
        # With eight bits in the shortest length, the sums of lengths are exact.
        fraction, exponent = math.frexp(shortest)
        shortest = math.ldexp(math.floor(fraction * 256), exponent - 8)
        doublings = max(int(math.log2(min(longest, BUSIEST / rates.max()) / shortest)), 0)
        lengths = shortest * 2.0 ** np.arange(doublings + 1)
        by_rate = _poisson(lengths, rates)
        widest = np.count_nonzero(generator, axis=1).max() + 1
        error = (_TERMS * (widest + 5) + 4 * (order + 2 * LEVELS + 30)) * _ROUNDOFF
        tables, errors = [_series(model, shortest)], [error]
        for length, counts in zip(lengths[1:], by_rate, strict=False):
            # Each doubling doubles the error, so a stiff model starts again from a series.
            if doublings > _MANY and 0.25 < length * fastest <= 0.5:
                tables.append(_series(model, length))
                errors.append(error)
            else:
                tables.append(_doubled(*tables[-1], counts))
                errors.append(2 * errors[-1])
        moves, gone, by_phase = (np.array(table) for table in zip(*tables, strict=True))
        return cls(lengths, moves, gone, by_phase, by_rate, np.array(errors))


def _poisson(lengths: Array, rates: Array) -> Array:
    means = lengths[:, None, None] * rates
    ratios = means / np.arange(1, LEVELS + _TERMS)[:, None]
    chances = np.exp(-means) * np.concatenate([np.ones_like(means), ratios], 1).cumprod(axis=1)
    # The time spent with j events, times the rate, is the chance of more than j.
    times = chances[:, :0:-1].cumsum(axis=1)[:, ::-1] / rates
    both = np.stack([chances[:, :LEVELS], times[:, :LEVELS]], axis=-1)
    return both.reshape(len(lengths), LEVELS, 4)


def _series(model: Model, length: float) -> tuple[Array, Array, Array]:
    """The tables of a step in which the chain is expected to move less than half a time."""
    order, exits = model.prior.order, model.prior.exit_rates * length
    flow = np.zeros((order + 3, order + 3))  # the phases, the change, and two running totals
    flow[:order, :order] = model.prior.generator * length
    np.fill_diagonal(flow, 0)
    flow[:order, order] = exits
    flow -= np.diag(flow.sum(axis=1))
    flow[order, order + 1], flow[:order, order + 2] = 1, exits
    events = length * np.array([*[model.rate_before] * order, model.rate_after, 0, 0])

    # Rounding can leave a diagonal entry a hair under 0.
    plain = np.maximum(flow + np.eye(order + 3) / 2, 0)[: order + 1, : order + 1]
    counted = np.maximum(flow + np.diag(0.5 - events), 0).T
    whole = term = np.eye(order + 1)
    split = part = np.zeros((LEVELS, 3, order + 3))
    part[0, :, order:] = np.eye(3)
    for k in range(1, _TERMS):
        term = plain @ term / k
        part, before = (part.reshape(-1, order + 3) @ counted).reshape(part.shape) / k, part
        part[1:] += before[:-1] * events / k
        whole, split = whole + term, split + part
    whole, split = whole * math.exp(-0.5), split * math.exp(-0.5)
    split[:, 1] *= length
    return whole[:order, :order], whole[:order, order], split[:, :, :order]


def _doubled(
    moves: Array, gone: Array, by_phase: Array, by_rate: Array
) -> tuple[Array, Array, Array]:
    """The tables of two steps in a row: the change comes in the first, or in the second."""
    lags = np.subtract.outer(np.arange(LEVELS), np.arange(LEVELS))
    before, _, after, times = (np.tril(column[lags]) for column in by_rate.T)
    changed, waited, arrived = by_phase.transpose(1, 0, 2)
    first = np.stack([after @ changed, waited + times @ changed, arrived], axis=1)
    second = np.tensordot(before, by_phase @ moves.T, 1)
    return moves @ moves, gone + moves @ gone, first + second
