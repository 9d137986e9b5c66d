"""A stride of the backward pass over the periods of an exposure, where little changes between them.

A stride ends at a period whose successor is not laid out. The risk at that successor's start is
interpolated from the starts of the period itself and of two later ones, as in a backward
differentiation formula. So it depends on the result of the sweep over the period, and the sweep is
repeated until the two agree. This is envelope following (Petzold, 1981, SIAM J. Numer. Anal. 18).

A sweep forgets nearly all of the state that it begins with. What it keeps is a multiple of the
chance that the alarm does not ring soon, and Newton's method finds that multiple.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base._types import Array

# From the state of a pass at a period's end to that at its start. The flag holds the threshold.
Sweep = Callable[[Array, bool], Array]

_MOST_SWEEPS = 30
_MEMORY = 5  # sweeps, for Anderson acceleration
# A correction that is this small, relative to the risk, is made without another sweep. The first
# is less exact, because the shape of its state is only a guess.
_SETTLED, _SETTLED_AT_ONCE = 2e-4, 5e-5
# From here the threshold is as good as the best. To move it further would only add noise.
_NEAR = 5e-3
_LOOSER = 10.0  # for the false alarm, which is wanted to fewer digits


class Stride(NamedTuple):
    start: Array
    end: Array
    error: float  # relative to the risk, if the sweeps have not settled; otherwise 0


def stride(
    sweep: Sweep, period: float, later: dict[float, Array], hazard: float, delay_cost: float
) -> Stride:
    """Return the states at both ends of the period with this number and cumulative `hazard`.

    `later` holds the states at the starts of the later periods, from the last to the nearest.
    """
    numbers = list(later)[::-1]
    near = numbers[0] - period
    # A second node that is too close to the first would magnify their errors.
    second = next((x for x in numbers if x - numbers[0] >= near / 2), numbers[-1])
    far = second - period
    after = (1 - near) / (far * (far - near)) if far - near >= near / 4 else 0.0
    following = (1 - after * far) / near
    now = 1 - following - after
    nearest, farthest = _logged(later[numbers[0]]), _logged(later[second])
    known = following * nearest + after * farthest

    false_alarms = _cells(nearest)[:, :, 0]
    least = min(max(false_alarms[0, 0], 1e-30), 0.9)
    kept = now * math.exp(-hazard / (1 - least))
    slow = (np.eye(4)[0] - false_alarms)[:, :, None] / (1 - least)
    measure = _measure(nearest, delay_cost)

    end = nearest + (nearest - farthest) * (min((near - 1) / (far - near), 1) if after else 0)
    images: list[Array] = []
    residuals: list[Array] = []
    held = False
    for count in range(_MOST_SWEEPS):
        image = now * _logged(sweep(_unlogged(end), held)) + known
        _cells(image)[:] += slow * _cells(image - end)[0, 0] * kept / (1 - kept)
        if not np.isfinite(image).all():
            raise ValueError("the solver did not converge over the periods of the exposure")
        images.append(image)
        residuals.append(measure(image - end))
        error = float(abs(residuals[-1]).max())
        threshold, end = end[-1], _accelerated(images[-_MEMORY:], residuals[-_MEMORY:])
        if error < (_SETTLED if count else _SETTLED_AT_ONCE):
            end, error = image, 0.0
            break
        if count and not held and error < _NEAR:
            held, images, residuals = True, [], []
    start = _unlogged((end - known) / now)
    return Stride(start, _unlogged(np.append(end[:-1], threshold)), error)


def _accelerated(images: list[Array], residuals: list[Array]) -> Array:
    """Return the mixture of the images with the least residual. The first is a poor guide."""
    if len(images) < 3:
        return images[-1]
    changes = (np.array(residuals[1:-1]) - residuals[-1]).T
    mixture = np.linalg.lstsq(changes, -residuals[-1], rcond=1e-3)[0].clip(-3, 3)
    return np.asarray(images[-1] + mixture @ (np.array(images[1:-1]) - images[-1]))


def _measure(state: Array, delay_cost: float) -> Callable[[Array], Array]:
    """Return a function that weighs a change of the state by what it does to a rule's figures.

    A cell counts by the chance of reaching it, which is about the lowest cell's false alarm over
    its own.
    """
    means = abs(_cells(state)[:, 0]) + 1e-30
    false_alarm, risk = means[0, 0], means[0] @ [1, delay_cost]
    chances = false_alarm / np.maximum.accumulate(means[:, :1])
    parts = np.array([[1 / (_LOOSER * false_alarm), 1 / risk], [0, delay_cost / risk]])
    return lambda change: np.append(chances * (_cells(change)[:, 0] @ parts), change[-1] / _LOOSER)


def _cells(state: Array) -> Array:
    """Return a view by cell, by polynomial, and by figure: the false alarm and the delay."""
    return state[:-1].reshape(-1, 4, 2)


def _logged(state: Array) -> Array:
    return np.append(state[:-1], np.log(state[-1]))


def _unlogged(state: Array) -> Array:
    return np.append(state[:-1], np.exp(state[-1]))
