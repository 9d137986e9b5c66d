"""A threshold curve, prepared so that the filter cannot miss a crossing between events."""

import numpy as np
from numpy.typing import NDArray

from .._base._roots import first_true
from .._base._types import Array
from ._flow_table import Panels, hazard_in


def prepare(panels: Panels, drift: float, times: Array, odds: Array) -> tuple[Array, Array, Array]:
    """Lay the curve through (times, odds), linear and then constant, over the panels.

    Returns
    -------
    stops, levels : ndarray
        Times, and the threshold at them. How fast the odds move where they touch the threshold
        depends on time alone, and between two stops that speed keeps its sign: odds that have
        crossed stay across until the next stop.
    safe : ndarray
        For each panel, a level under the threshold such that odds below it at two times were
        below it in between.
    """
    edges = panels.edges[np.isfinite(panels.edges)]
    stops = np.union1d(edges, times[times < panels.reach])
    rows = panels.table[np.searchsorted(edges, stops[:-1], side="right") - 1]
    slope = np.diff(np.interp(stops, times, odds)) / np.diff(stops)

    def rising(at: Array, cells: NDArray[np.intp]) -> NDArray[np.bool_]:
        hazard = hazard_in(rows[cells], at)
        speed = hazard + (hazard - drift) * np.interp(at, times, odds)
        return np.asarray(speed > slope[cells])

    # Only a turn from rising to falling can hide a crossing.
    every = np.arange(len(rows))
    turning = np.flatnonzero(rising(stops[:-1], every) & ~rising(stops[1:], every))
    high = first_true(lambda at: ~rising(at, turning), stops[turning], stops[turning + 1], 40)
    stops = np.union1d(np.append(stops, panels.reach), high)
    levels = np.interp(stops, times, odds)

    first = np.searchsorted(stops, panels.edges)
    safe = np.minimum(np.minimum.reduceat(levels, first[:-1]), levels[first[1:]]) * (1 - 1e-8)
    if drift > 0:
        # Odds turn round where they equal η / (d - η); keep clear of that if it is in range.
        left = panels.edges[:-1]
        width = np.where(np.isfinite(panels.edges[1:]), np.diff(panels.edges), 0)
        hazards = np.array([hazard_in(panels.table, left + width * x / 8) for x in range(9)])
        least, most = 0.99 * hazards.min(axis=0), 1.01 * hazards.max(axis=0)
        turn = drift * safe / (1 + safe)
        near = (least <= turn) & (turn <= most)
        safe[near] = least[near] / (drift - least[near])
    return stops, levels, safe
