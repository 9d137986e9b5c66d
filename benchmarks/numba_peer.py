"""The paper's algorithm for two phases as one would first write it, compiled by Numba."""

import numba
import numpy as np
from scipy.linalg import expm

from pdisorder import Model, paper
from pdisorder._base._types import Array
from pdisorder._prior._phase_type import phases_of

SIDE, NODES = 128, 256


def value_iteration(model: Model, cost: float, tol: float = 1e-4) -> Array:
    """V[i, j] at the belief (i, j, SIDE - i - j) / SIDE."""
    rates = np.array([model.rate_before, model.rate_before, model.rate_after])
    longest = -np.log(tol) / rates.min()
    longest = min(longest, paper.hitting_time_bound(model, delay_cost=cost))
    step = longest / (NODES - 1)
    one = expm(step * (phases_of(model.prior).full_generator - np.diag(rates)))
    flows = np.array([np.linalg.matrix_power(one, k) for k in range(NODES)])
    values = np.add.outer(np.arange(SIDE + 2), np.arange(SIDE + 2)) / SIDE
    level, change = paper.stopping_level(model, delay_cost=cost), 1.0
    while change > tol / 10:
        new = _sweep(values, flows, rates, cost, step, level)
        values, change = new, abs(new - values).max()
    return values


@numba.njit(inline="always")
def at(values: Array, first: float, second: float) -> float:
    x, y = first * SIDE, second * SIDE
    i, j = int(x), int(y)
    x, y = x - i, y - j
    if x + y <= 1:
        return (1 - x - y) * values[i, j] + x * values[i + 1, j] + y * values[i, j + 1]
    far = (x + y - 1) * values[i + 1, j + 1]
    return far + (1 - y) * values[i + 1, j] + (1 - x) * values[i, j + 1]


@numba.njit(fastmath=True)
def _sweep(
    values: Array, flows: Array, rates: Array, cost: float, step: float, level: float
) -> Array:
    new = values.copy()
    for i in range(SIDE + 1):
        for j in range(SIDE + 1 - i):
            p, q, r = i / SIDE, j / SIDE, 1 - (i + j) / SIDE
            if r >= level:
                continue
            least, total, last = p + q, 0.0, 0.0
            for k in range(NODES):
                a = p * flows[k, 0, 0] + q * flows[k, 1, 0]
                b = p * flows[k, 0, 1] + q * flows[k, 1, 1]
                c = p * flows[k, 0, 2] + q * flows[k, 1, 2] + r * flows[k, 2, 2]
                events = rates[0] * (a + b) + rates[2] * c
                share = rates[0] / events
                running = cost * c + events * at(values, a * share, b * share)
                if k:
                    total += step * (last + running) / 2
                    least = min(least, total + a + b)
                last = running
            new[i, j] = least
    return new
