"""The nodes of value iteration: a lattice of directions, times levels of the odds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base._types import Array, Record
from .._prior._phase_type import PhaseType, phases_of


@dataclass(frozen=True)
class Grid:
    """A table has one row for each direction, and one column for each level of the odds.

    Directions are the multiples of 1 / steps. Levels split each doubling of 1 + odds / unit into
    `per_octave` equal parts. At and above `top` stopping is optimal. The `degree` of the
    interpolation is 1 or 3.

    Directions and odds are those of the belief in which each phase's mass is multiplied by its
    entry of `weights`. That map is projective, so it keeps V concave and the flow linear. It can
    level the stopping boundary, and it crowds the nodes towards the phases of little weight.
    """

    prior: PhaseType
    steps: int
    per_octave: int
    octaves: int
    top: float
    degree: int = 1
    weights: Sequence[float] = ()  # 1 for each phase, if not given

    def record(self) -> Record:
        names = "steps", "per_octave", "octaves", "top", "degree", "weights"
        return {name: getattr(self, name) for name in names}

    @property
    def unit(self) -> float:
        return self.top / (2.0**self.octaves - 1)

    @property
    def shape(self) -> tuple[int, int]:
        return math.comb(self.steps + self.prior.order - 1, self.steps), (
            self.octaves * self.per_octave + 1
        )

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def odds(self) -> Array:
        octave, part = np.divmod(np.arange(self.shape[1] - 1), self.per_octave)
        return np.append(self.unit * (2.0**octave * (1 + part / self.per_octave) - 1), self.top)

    @cached_property
    def vertex_weights(self) -> Array:
        return np.array(self.weights or [1] * self.prior.order, float)

    @cached_property
    def plain_masses(self) -> Array:
        """For each row, as a column: its mass without the weights. They are 1 or more."""
        return np.asarray(1 + self.directions @ (1 / self.vertex_weights - 1))[:, None]

    def places_of(self, other: "Grid") -> tuple[Any, ...] | None:
        """The index of another grid's table within this one's, if all of its nodes are here."""
        same = replace(other, steps=self.steps, per_octave=self.per_octave) == self
        if not same or self.steps % other.steps or self.per_octave % other.per_octave:
            return None
        sums = np.rint(other.directions.cumsum(axis=1)[:, :-1] * self.steps).astype(np.intp)
        ranks = self.binomials[np.arange(sums.shape[1]), sums].sum(axis=1)
        return self.rows[ranks], slice(None, None, self.per_octave // other.per_octave)

    def weighted(self, flows: Array) -> Array:
        """Matrices that move plain beliefs, as they move weighted ones."""
        weights = np.append(self.vertex_weights, 1)
        return np.asarray(flows * (weights / weights[:, None]))

    @cached_property
    def taps(self) -> Array:
        """Weights on the levels i - 1 to i + 2, for the bulge between the levels i and i + 1.

        That is four times what the cubic through them adds to the chord halfway. At the two ends
        it is the parabola through three.
        """
        gaps = np.diff(self.odds) / self.unit
        below, above = gaps[:-1], gaps[1:]
        # The second divided difference at each inner level.
        second = np.array([1 / below, -1 / below - 1 / above, 1 / above]) / (below + above)
        lower = np.ones(len(gaps))  # the share of the one at the lower of the two levels
        lower[1:-1] = (gaps[1:-1] / 2 + gaps[2:]) / (gaps[:-2] + gaps[1:-1] + gaps[2:])
        lower[0] = 0
        taps = np.zeros((4, len(self.odds)))
        taps[:3, 1:-1] -= (lower * gaps**2)[1:] * second
        taps[1:, :-2] -= ((1 - lower) * gaps**2)[:-1] * second
        return taps

    @cached_property
    def binomials(self) -> NDArray[np.intp]:
        """A direction whose running sums are x / steps has the rank Σ binomials[k, x[k]]."""
        table = [np.arange(self.steps + 1, dtype=np.intp)]
        for _ in range(self.prior.order - 1):
            table.append(table[-1].cumsum())
        return np.array(table)

    @cached_property
    def directions(self) -> Array:
        result = np.empty_like(self._by_rank)
        result[self.rows] = self._by_rank
        return result

    @cached_property
    def rows(self) -> NDArray[np.intp]:
        """The row of each rank. Rows run against the flow, so a sweep meets new values first."""
        prior = self.prior
        values, vectors = np.linalg.eig(prior.generator.T)
        limit = abs(vectors[:, values.real.argmax()])
        plain = self._by_rank / self.vertex_weights
        plain /= plain.sum(axis=1, keepdims=True) if self.weights else 1
        distance = abs((plain - limit / limit.sum()) @ phases_of(prior).means)
        if prior.order > 2:  # neighbours in a layer then follow each other, and share the cache
            distance = np.rint(distance / (distance.max() + 1e-300) * 2 * self.steps)
        # Saved tables are stored by rank, so rounding here cannot misplace them.
        return np.argsort(np.argsort(distance, kind="stable"))

    @cached_property
    def _by_rank(self) -> Array:
        rank = np.arange(self.shape[0])
        sums = np.zeros((len(rank), self.prior.order + 1))
        sums[:, -1] = self.steps
        for k in reversed(range(self.prior.order - 1)):
            x = np.searchsorted(self.binomials[k], rank, side="right") - 1
            sums[:, k + 1], rank = x, rank - self.binomials[k, x]
        return np.diff(sums, axis=1) / self.steps


def octaves_below(top: float, prior: PhaseType, drift: float) -> int:
    """Enough doublings to reach down to the odds at which a quiet stream settles."""
    settled = 1 / (1 + abs(drift) * float(phases_of(prior).means.max()))
    lowest = settled if drift > 0 else settled / 3  # events carry the odds away from it
    return min(max(round(math.log2(1 + top / lowest)), 1), 60)
