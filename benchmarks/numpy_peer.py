"""J₀ on one of the package's linear grids, with NumPy working on all nodes at once."""

import numpy as np

from pdisorder._base._types import Array
from pdisorder._simplex._grid import Grid
from pdisorder._simplex._operator import Operator

_ROWS = 256  # at a time, which keeps the arrays in the cache


def sweep(operator: Operator, table: Array) -> Array:
    directions = operator.grid.directions
    blocks = np.split(directions, range(_ROWS, len(directions), _ROWS))
    return np.vstack([_least(operator, table, block) for block in blocks])


def _least(operator: Operator, table: Array, directions: Array) -> Array:
    grid, masses = operator.grid, operator.quadrature.masses
    total, least = np.zeros((2, len(directions), len(grid.odds)))
    going = np.broadcast_to(grid.odds < grid.top, total.shape)
    for first, second in zip(masses[::2], masses[1::2], strict=True):
        early, alive, _ = _integrand(operator, table, directions, first)
        late, still_alive, odds = _integrand(operator, table, directions, second)
        decay = np.clip(still_alive / alive, 0.2, 1 - 1e-12)
        both, tilt = early + late, np.sqrt(3) / 2 * (1 + decay) * (late / decay - early)
        start = both - tilt
        share = np.divide(start, -2 * tilt, np.ones_like(tilt), where=(start < 0) & (both > -tilt))
        np.minimum(least, total + share * (start + share * tilt), out=least, where=going)
        total += both
        going = going & (odds < grid.top)
        if not going.any():
            break
    return least


def _integrand(
    operator: Operator, table: Array, directions: Array, masses: Array
) -> tuple[Array, Array, Array]:
    model, grid = operator.model, operator.grid
    mass = directions @ masses[:-1, :-1]
    changed = directions @ masses[:-1, -1:] + masses[-1, -1] * grid.odds
    alive = mass.sum(axis=1, keepdims=True)
    odds = changed / alive
    rows = _blend(grid, table, mass / alive)

    jumped = np.minimum(model.rate_after / model.rate_before * odds, grid.top)
    mantissa, exponent = np.frexp(1 + jumped / grid.unit)
    level = (exponent + 2 * mantissa - 2) * grid.per_octave
    below = np.minimum(level.astype(np.intp), rows.shape[1] - 2)
    flat = below + rows.shape[1] * np.arange(len(rows))[:, None]
    lower = rows.take(flat)
    w = np.minimum(lower + (level - below) * (rows.take(flat + 1) - lower), 0)
    leaving = mass @ model.prior.exit_rates[:, None]
    return operator.delay_cost * changed - leaving + model.rate_before * alive * w, alive, odds


def _blend(grid: Grid, table: Array, directions: Array) -> Array:
    x = np.minimum(grid.steps * directions[:, :-1].cumsum(axis=1), grid.steps)
    corner = np.minimum(x.astype(np.intp), grid.steps - 1)
    order = np.argsort(corner - x, axis=1)
    shares = -np.diff(np.take_along_axis(x - corner, order, 1), prepend=1, append=0)
    axes, every, result = np.arange(x.shape[1]), np.arange(len(x)), 0
    for k in range(x.shape[1] + 1):
        if k:
            corner[every, order[:, k - 1]] += 1
        result = result + shares[:, k, None] * table[grid.rows[grid.binomials[axes, corner].sum(1)]]
    return result
