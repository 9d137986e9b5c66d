"""The error along each axis of a grid, from the gaps between solutions, and the sizes it asks for.

The axes are the directions, the odds and the quadrature. Each one's gap is the largest change at a
node when its size is halved. The order at which gaps fall is 3 where V is smooth, and down to 1
where it keeps a kink. A kink may hide under a larger smooth error, so no more than 1.8 is trusted.
"""

import math

import numpy as np

from .._base._types import Array
from ._plan import Sizes

_MARGIN, _TRUSTED = 1.45, 1.8
_LEEWAY = 1.4
LEAST_GROWTH = 1.35
_ORDERS = np.linspace(1, 3, 41)


class Gauge:
    def __init__(self, phases: int) -> None:
        self._shares = np.array([phases - 1, 1, 0.7]) / (phases + 0.7)  # by what each axis costs
        self.gaps, self.sizes, self._orders = np.zeros(3), np.full(3, np.inf), np.full(3, np.nan)
        self.sizes[0] = 1 if phases == 1 else np.inf
        self._overlap = 1.0  # the gap of directions and odds together, over the sum of their own

    @property
    def errors(self) -> Array:
        return self._weighted * _tail(np.nan_to_num(self._orders, nan=1))

    @property
    def _weighted(self) -> Array:
        return np.asarray(self.gaps * [self._overlap, self._overlap, 1])

    def is_settled(self, axis: int, size: int) -> bool:
        return bool(size == self.sizes[axis] and self._orders[axis] > 1.9)

    def note(self, axis: int, size: int, gap: float) -> None:
        growth = size / self.sizes[axis]
        if growth > 1.3:
            order = math.log(self.gaps[axis] / gap, growth)
            # A short step says little, so it cannot vouch for a better order than is known.
            most = 3 if growth > 1.9 else np.fmax(self._orders[axis], 1.4)
            if self.gaps[2] > 5 * self.gaps[axis]:
                most = 1.2  # the last gap was measured under a far larger error of quadrature
            self._orders[axis] = min(max(order, 1), most)
        self.gaps[axis], self.sizes[axis] = gap, size

    def note_both(self, gap: float) -> None:
        """From halving directions and odds at once. At a kink their errors are one and the same."""
        self._overlap = min(max(gap, *self.gaps[:2]) / self.gaps[:2].sum(), 1.0)

    def is_step(self, sizes: Sizes) -> bool:
        """Whether the last solution is coarse enough, and near enough, to measure one of these."""
        growth = sizes / self.sizes
        return bool(growth[2] == 1 and growth[:2].min() > 1.45 and growth.max() < 2.7)

    def note_step(self, sizes: Sizes, gap: float) -> None:
        """`gap` is between the last solution and one that `is_step`."""
        before, growth = self._weighted[:2], sizes[:2] / self.sizes[:2]
        left = before @ growth[:, None] ** -_ORDERS / before.sum()  # the share of the error
        forecasts = before.sum() / (2**_ORDERS - 1) * (1 - left)
        seen = np.interp(-gap, -forecasts, _ORDERS)
        known = before @ np.nan_to_num(self._orders[:2], nan=1) / before.sum()
        order = min((seen + known) / 2, seen + 0.2)
        trusted = min(order, _TRUSTED)
        after = before * growth**-trusted
        error = gap * after.sum() / (before.sum() - after.sum())
        self.gaps[:2] = after / after.sum() * error * (2**trusted - 1) / self._overlap
        self._orders[:2], self.sizes[:2] = order, sizes[:2]

    def forecast(self, sizes: Sizes) -> float:
        return float(self._weighted @ (self.sizes / sizes) ** self._hoped / 2)

    def growth(self, tol: float) -> Array:
        """Share the tolerance among the axes, and grow each to meet its share."""
        allowed = 0.85 * tol * self._shares + 1e-300
        # An axis that needs less leaves the rest to the others.
        over = self.errors > allowed
        # A new quadrature rules out a step, so it may take a little more than its share.
        over[2] &= not over[:2].any() or self.errors[2] > _LEEWAY * allowed[2]
        allowed[over] *= 1 + (allowed - self.errors)[~over].sum() / max(allowed[over].sum(), 1e-300)
        over &= self.errors > allowed
        growth = (self._weighted * _tail(self._hoped) / allowed) ** (1 / self._hoped)
        return np.where(over, growth.clip(LEAST_GROWTH), 1)

    @property
    def _hoped(self) -> Array:
        """The orders to aim by. They are cautious, since a near miss costs a whole further grid."""
        known = self._orders.clip(1.5, [2.5, 2.5, 3])
        return np.where(np.isnan(known), [2.2, 2.2, 3.1], known)


def _tail(orders: Array) -> Array:
    """The error left, as a multiple of the last gap."""
    return np.asarray(_MARGIN / (2 ** np.minimum(orders, _TRUSTED) - 1))
