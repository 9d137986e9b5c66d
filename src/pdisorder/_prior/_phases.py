"""The Markov chain behind a phase-type distribution, as the solvers need it."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from .._base._types import Array
from ._logspace import log_sum
from ._markov import Chain, log, reachable


class Phases:
    """Validated parameters, and what follows from them. `atom` is the mass at time 0."""

    def __init__(self, initial: Array, atom: float, generator: Array, exits: Array) -> None:
        self.initial, self.atom, self.generator, self.exits = initial, atom, generator, exits
        self.order = len(exits)
        for array in (initial, generator, exits):
            array.flags.writeable = False

    def accumulate(self, rewards: Array) -> Array:
        """(-R)⁻¹ rewards, by an elimination that never subtracts, so stiffness costs no digits."""
        moves, exits, total = self.generator.copy(), self.exits.copy(), rewards.copy()
        leaving = np.empty(self.order)
        for k in reversed(range(self.order)):
            leaving[k] = exits[k] + moves[k, :k].sum()
            share = moves[:k, k] / leaving[k]
            moves[:k, :k] += np.outer(share, moves[k, :k])
            exits[:k] += share * exits[k]
            total[:k] += share * total[k]
        for k in range(self.order):
            total[k] = (total[k] + moves[k, :k] @ total[:k]) / leaving[k]
        return total

    @cached_property
    def means(self) -> Array:
        """The mean time to the change from each phase."""
        return self.accumulate(np.ones(self.order))

    @cached_property
    def log_mass(self) -> float:
        return math.log1p(-self.atom) if self.atom < 0.5 else float(log(self.initial.sum()))

    @property
    def belief(self) -> Array:
        """The paper's π at the start."""
        return np.append(self.initial, self.atom)

    @cached_property
    def direction(self) -> Array:
        """The law of the first phase, given that the change has not yet come."""
        weights = self.initial if self.initial.any() else np.ones(self.order)
        return np.asarray(weights / weights.sum())

    @cached_property
    def full_generator(self) -> Array:
        """The paper's A, with the changed state last."""
        return np.vstack([np.column_stack([self.generator, self.exits]), np.zeros(self.order + 1)])

    @cached_property
    def _surviving(self) -> tuple[Chain, Any, Array]:
        # A slow phase that is never visited would set the common decay, and cost digits.
        used = reachable(self.direction, self.generator)
        chain = Chain(self.generator[np.ix_(used, used)], self.exits[used])
        return chain, used, chain.moments(np.column_stack([np.ones(used.sum()), self.exits[used]]))

    @cached_property
    def _absorbing(self) -> tuple[Chain, Array]:
        chain = Chain(self.full_generator, np.zeros(self.order + 1))
        return chain, chain.moments(np.eye(self.order + 1)[:, -1:])

    def survival_and_density(self, times: Array) -> tuple[Array, Array]:
        chain, used, moments = self._surviving
        return chain.project(self.direction[used], times, moments)

    def log_hazard(self, times: Array) -> Array:
        _, logs = self.survival_and_density(times)
        return np.asarray(logs[:, 1] - logs[:, 0])

    def cumulative_hazard(self, times: Array) -> Array:
        offset, logs = self.survival_and_density(times)
        result = -(offset + logs[:, 0])
        early = result < 1e-3  # here 1 - survival has lost digits
        if early.any():
            chain, moments = self._absorbing
            offset, logs = chain.project(np.append(self.direction, 0), times[early], moments)
            result[early] = -np.log1p(-np.exp(offset + logs[:, 0]))
        return result

    def at(self, times: Array) -> Array:
        """The law of the phase at each time, given that the change has not yet come."""
        chain, used, _ = self._surviving
        _, logs = chain.propagate(np.tile(self.direction[used], (len(times), 1)), times)
        result = np.zeros((len(times), self.order))
        result[:, used] = np.exp(logs - log_sum(logs)[:, None])
        return result

    def quantiles(self, levels: Array) -> Array:
        """The times at which the distribution function reaches `levels`, between `atom` and 1."""
        from scipy.optimize.elementwise import find_root

        wanted = np.maximum(self.log_mass - np.log1p(-levels), 1e-320)

        def excess(log_times: Array, log_wanted: Array) -> Array:
            totals = self.cumulative_hazard(np.exp(log_times))
            return np.asarray(log(np.maximum(totals, 5e-324)) - log_wanted)

        # The hazard is at most the largest exit rate; Markov's inequality bounds the tail.
        low = np.log(wanted) - np.log(self.exits.max()) - 1
        high = np.log(math.e * self.means.max() * (wanted + 1))
        found = find_root(excess, (low, high), args=(np.log(wanted),), tolerances={"xatol": 2e-16})
        return np.asarray(np.exp(np.where(found.status == -1, low, found.x)))
