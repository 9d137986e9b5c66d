"""exp(tR) of a Markov chain with killing, accurate in every entry however small it is.

`scipy.linalg.expm` is accurate relative to the largest entry only, but the tails of a prior live
in the smallest. Here all terms are non-negative and are kept as logarithms: whole steps come from
repeated squaring (each square is a "rung"), and the rest of a step from the uniformised series.
"""

import math

import numpy as np
from numpy.typing import NDArray

from .._base._types import Array
from ._logspace import climb, log_matmul, log_polynomials, log_sum

# After 2**RUNGS steps the decay is exponential to the last digit.
_RUNGS = 100
_BLOCK = 1 << 21
_LARGE = 24  # states, beyond which products of matrices cost more than the calls to make them


def log(values: Array) -> Array:
    """The logarithm, with log 0 = -inf in silence."""
    with np.errstate(divide="ignore"):
        return np.log(values)


def reachable(sources: Array, generator: Array) -> NDArray[np.bool_]:
    """The states that the chain can visit from those where `sources` is positive."""
    seen = sources > 0
    while True:
        wider = seen | (generator[seen] > 0).any(axis=0)
        if (wider == seen).all():
            return seen
        seen = wider


class Chain:
    """A chain with sub-generator `generator`, killed at the rates `exits` = -generator @ 1.

    Results come as (offset, logs), meaning exp(offset + logs). The offset holds the common
    decay, so that ratios keep their digits far into the tail.
    """

    def __init__(self, generator: Array, exits: Array) -> None:
        size = len(generator)
        fastest = max(float(-generator.diagonal().min()), 1e-200)
        self._step = 2.0 ** -math.ceil(math.log2(fastest))
        moves = np.eye(size) + self._step * generator
        self._log_moves = log(moves)
        # A path needs up to `size` moves, and 19 more leave less than 1e-17.
        self._log_factorials = np.array([math.lgamma(k + 1) for k in range(size + 19)])
        weights = np.exp(self._log_poisson(np.ones(1)))[0]
        killed = lost = np.zeros(size)
        for weight in weights[1:]:
            lost = self._step * exits + moves @ lost
            killed = killed + weight * lost
        self._rungs = {0: self._rung(0.0, self._one_step(), killed)}

    def propagate(self, starts: Array, times: Array) -> tuple[Array, Array]:
        """starts[i] @ exp(times[i] R), for `starts` of shape (len(times), size)."""
        whole, rest, stretch = self._split(times)
        offsets, logs = self._climb(log(starts), whole)
        return offsets * stretch, self._series(logs, rest)

    def moments(self, weights: Array) -> Array:
        """What `project` needs to know of the columns `weights`, of shape (size, m)."""
        terms, power = log(weights), self._log_moves
        needed = len(self._log_factorials) * weights.shape[1]
        while terms.shape[1] < needed:
            terms = np.hstack([terms, log_matmul(power, terms)])
            power = log_matmul(power, power)
        return terms[:, :needed]

    def project(self, start: Array, times: Array, moments: Array) -> tuple[Array, Array]:
        """start @ exp(times[i] R) @ weights: far cheaper than `propagate` when m is small."""
        terms = len(self._log_factorials)
        offsets = np.empty(len(times))
        result = np.empty((len(times), moments.shape[1] // terms))
        block = _BLOCK // moments.shape[1]
        for first in range(0, len(times), block):
            part = slice(first, first + block)
            whole, rest, stretch = self._split(times[part])
            anchors, which = np.unique(whole, return_inverse=True)
            if len(start) > _LARGE:
                offset, logs = self._climb_together(log(start), anchors)
            else:
                offset, logs = self._climb(np.tile(log(start), (len(anchors), 1)), anchors)
            series = log_matmul(logs, moments).reshape(len(anchors), terms, -1).transpose(0, 2, 1)
            series = np.subtract(series, self._log_factorials, order="C")
            result[part] = log_polynomials(series, which, rest) - rest[:, None]
            offsets[part] = offset[which] * stretch
        return offsets, result

    def _split(self, times: Array) -> tuple[Array, Array, Array]:
        last = self._step * 2.0 ** (_RUNGS - 1)
        rest, whole = np.modf(np.minimum(times, last) / self._step)
        return whole, rest, np.clip(times, last, min(last * 1e250, 1e308)) / last

    def _log_poisson(self, means: Array) -> Array:
        result = np.zeros((len(means), len(self._log_factorials)))
        result[:, 1:] = log(means)[:, None] * np.arange(1, result.shape[1])
        return np.asarray(result - means[:, None] - self._log_factorials)

    def _series(self, logs: Array, rest: Array) -> Array:
        weights = self._log_poisson(rest)
        total = logs + weights[:, :1]
        for k in range(1, weights.shape[1]):
            logs = log_matmul(logs, self._log_moves)
            total = np.logaddexp(total, logs + weights[:, k : k + 1])
        return total

    def _one_step(self) -> Array:
        """The series for a whole step. Paterson and Stockmeyer's scheme needs few products."""
        size = len(self._log_moves)
        powers = [log(np.eye(size))]
        width = math.isqrt(len(self._log_factorials)) + 1
        for _ in range(width):
            powers.append(log_matmul(powers[-1], self._log_moves))
        weights = np.append(self._log_poisson(np.ones(1)), np.full(width**2, -np.inf))
        blocks = weights[: width**2].reshape(width, width)
        *sums, total = log_matmul(blocks, np.reshape(powers[:-1], (width, -1))).reshape(
            -1, size, size
        )
        for part in reversed(sums):
            total = np.logaddexp(log_matmul(total, powers[-1]), part)
        return np.asarray(total)

    def _rungs_for(self, steps: Array) -> list[tuple[float, Array, Array]]:
        heights = range(int(steps.max(initial=0)).bit_length())
        for height in heights:
            if height not in self._rungs:
                offset, matrix, killed = self._rungs[height - 1]
                killed = killed + np.exp(offset + matrix) @ killed
                self._rungs[height] = self._rung(2 * offset, log_matmul(matrix, matrix), killed)
        return [self._rungs[height] for height in heights]

    def _climb(self, logs: Array, steps: Array) -> tuple[Array, Array]:
        logs = np.ascontiguousarray(logs)
        return climb(logs, steps, [(x[0], x[1].T) for x in self._rungs_for(steps)]), logs

    def _climb_together(self, start: Array, steps: Array) -> tuple[Array, Array]:
        """`_climb` from one start, where steps that share their low digits share the work."""
        reached, offsets, logs = np.zeros(1), np.zeros(1), start[None]
        for height, (offset, matrix, _) in enumerate(self._rungs_for(steps)):
            wanted = np.unique(steps % 2.0 ** (height + 1))
            below = np.searchsorted(reached, wanted % 2.0**height)
            reached, offsets, logs, up = wanted, offsets[below], logs[below], wanted >= 2.0**height
            if up.any():
                moved = log_matmul(logs[up], matrix)
                peaks = moved.max(axis=1).clip(-1e300)
                logs[up] = moved - peaks[:, None]
                offsets[up] += offset + peaks
        return offsets, logs

    @staticmethod
    def _rung(offset: float, matrix: Array, killed: Array) -> tuple[float, Array, Array]:
        # Rounding would double with each square and swamp the slow rates of a stiff chain,
        # so rows are made to sum to what the separately summed chance of killing leaves.
        rows = killed < 0.5
        if rows.any():
            matrix[rows] += (np.log1p(-killed[rows]) - offset - log_sum(matrix[rows]))[:, None]
        peak = float(matrix.max())
        return offset + peak, np.asfortranarray(matrix - peak), killed
