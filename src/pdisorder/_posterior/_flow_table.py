"""The flow of the odds between events, tabulated so that a step costs the same for any prior.

Between events the odds obey φ' = η + (η - d)φ, with η the prior's hazard and d the change in rate.
Given the cumulative hazard H and any one solution P,

    φ(b) = P(b) + (φ(a) - P(a)) exp(H(b) - H(a) - d(b - a)).

Time is cut into panels on which H, and a slowly varying P (Levin's method), are polynomials.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from .._base._types import Array
from .._base._warnings import AccuracyWarning, warn
from .._prior._hazard import Law

# A row of the table, as `_filter.pxd` reads it: the centre, 1 / half the width, a binary exponent
# that scales both polynomials, 2 to that power, then the coefficients of P and H in turn.
TERMS = 12
CENTRE, INVERSE_HALF, EXPONENT, GAIN, COEFFICIENTS = range(5)
COLUMNS = COEFFICIENTS + 2 * TERMS

_TOLERANCE = 2e-11
_NEGLIGIBLE = -3000.0  # a log-probability that counts as zero
_MAX_PANELS = 50_000
_BODY = 6  # octaves past the prior's scale that the first piece of the table covers
_EXTENSION = 4

_NODES = -np.cos(np.pi * np.arange(TERMS) / (TERMS - 1))
_BETWEEN = (_NODES[1:] + _NODES[:-1]) / 2
_IDENTITY = np.eye(TERMS)
_VALUES, _CHECK_VALUES = (chebyshev.chebvander(x, TERMS - 1) for x in (_NODES, _BETWEEN))
_SLOPES, _CHECK_SLOPES = (
    chebyshev.chebval(x, chebyshev.chebder(_IDENTITY)).T for x in (_NODES, _BETWEEN)
)
_HALF_ENDS = np.r_[0.5, np.ones(TERMS - 2), 0.5]
_FIT = _VALUES * np.outer(_HALF_ENDS, _HALF_ENDS) * 2 / (TERMS - 1)  # values to coefficients
_INTEGRATE = chebyshev.chebint(_IDENTITY[:-1, :-1]).T
_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(_IDENTITY[k]), (0, TERMS - 1 - k)) for k in range(TERMS)]
)


@dataclass(frozen=True, eq=False)
class Panels:
    """Panel i runs from edges[i] to edges[i + 1]. The last edge is infinite once all are built."""

    edges: Array
    table: Array
    position: int  # of the last edge, in the sense of `Law.at`

    @property
    def reach(self) -> float:
        return float(self.edges[-1])


def tabulate(law: Law, drift: float, until: float, known: Panels | None) -> Panels:
    """Extend `known` past `until`, in fixed pieces so that no bit depends on who asked first."""
    panels = known or _opening(law, drift)
    while panels.reach <= until and panels.reach < math.inf:
        # A hazard with a season takes panels in proportion to the time.
        octaves = _EXTENSION if len(panels.edges) < _MAX_PANELS / 16 else 1
        position = max(panels.position + octaves, _BODY)
        times = law.at(np.arange(panels.position + 1.0, position + 1))
        cuts = np.unique(np.append(panels.reach, np.minimum(times, law.far)))
        edges, table = _refine(law, drift, cuts)
        if cuts[-1] >= law.far:
            edges, table = np.append(edges, np.inf), np.vstack([table, _closing(law, drift)])
        panels = Panels(np.append(panels.edges, edges), np.vstack([panels.table, table]), position)
    return panels


def hazard_in(table: Array, times: Array) -> Array:
    """The tabulated hazard at times[i], in the panel whose row is table[i]."""
    x = (times - table[:, CENTRE]) * table[:, INVERSE_HALF]
    total = np.zeros(len(times))
    for k in range(TERMS - 1, 0, -1):
        total = total * x + k * table[:, COEFFICIENTS + 2 * k + 1]
    return np.asarray(total * table[:, INVERSE_HALF] * table[:, GAIN])


def _opening(law: Law, drift: float) -> Panels:
    """The time before the support, and a first sliver of it with its average hazard."""
    positions = np.arange(-900.0, 1)
    lengths = law.at(positions) - law.start
    resolved = lengths > max(law.start * 2.0**-32, 1e-300)
    positions, lengths = positions[resolved], lengths[resolved]
    brief = lengths <= 2.0**-60 * min(law.scale, 1 / abs(drift) if drift else math.inf)
    candidates = np.flatnonzero(brief)[::-8]
    slight = law.cumulative_hazard(law.start + lengths[candidates]) < 1e-14
    first = candidates[np.argmax(slight)] if slight.any() else 0
    edges = np.unique([0.0, law.start, law.at(positions[first : first + 1])[0]])
    hazards = law.cumulative_hazard(edges[1:]) / np.diff(edges)
    rows = [_constant(edges[i], edges[i + 1], hazard, drift) for i, hazard in enumerate(hazards)]
    return Panels(edges, np.array(rows), int(positions[first]))


def _closing(law: Law, drift: float) -> Array:
    if law.end < math.inf:
        row = _constant(law.far, 2 * law.far, 0.0, drift)
        row[EXPONENT] = math.inf  # the change has surely come
        return row
    hazard = math.exp(law.log_hazard(np.array([law.far]))[0])
    return _constant(law.far, 2 * law.far, hazard, drift)


def _constant(left: float, right: float, hazard: float, drift: float) -> Array:
    row = np.zeros(COLUMNS)
    half = (right - left) / 2
    row[[CENTRE, INVERSE_HALF, GAIN]] = left + half, 1 / half, 1.0
    row[COEFFICIENTS + 3] = hazard * half
    if hazard == drift:
        row[COEFFICIENTS + 2] = hazard * half
    else:
        row[COEFFICIENTS] = hazard / (drift - hazard)
    return row


def _refine(law: Law, drift: float, cuts: Array) -> tuple[Array, Array]:
    """Split the panels between `cuts` until each is accurate; return right edges and rows."""
    left, right = cuts[:-1], cuts[1:]
    before = np.full(len(left), np.inf)
    edges, rows = [np.empty(0)], [np.empty((0, COLUMNS))]
    while len(left):
        half = (right - left) / 2
        times = (left + half)[:, None] + half[:, None] * _NODES
        logs = law.log_hazard(times.ravel()).reshape(times.shape) + np.log(half)[:, None]
        if not (logs < np.inf).all():
            raise ValueError(f"prior has no finite hazard at time {times[~(logs < np.inf)][0]:g}")
        table, error = _collocate(logs, left + half, half, drift)
        rounding = 1e-15 * right / half
        # An error that no longer falls is noise in the prior's own functions.
        done = (error < _TOLERANCE + 4 * rounding) | ((error > before / 4) & (error < 1e-5))
        done |= rounding > 1e-2
        if len(left) > _MAX_PANELS:
            if (error * np.exp(np.minimum(logs.max(axis=1), 0)))[~done].sum() > 1e-9:
                warn("the prior's density is too rough for an exact posterior", AccuracyWarning)
            done[:] = True
        edges.append(right[done])
        rows.append(table[done])
        spread = np.ptp(np.maximum(logs[~done], _NEGLIGIBLE), axis=1)
        parts = np.where(logs[~done].min(axis=1) > -np.inf, np.clip(spread, 2, 16), 2).astype(int)
        parent = np.repeat(np.flatnonzero(~done), parts)
        share = np.concatenate([np.empty(0), *(np.arange(n) / n for n in parts)])
        lefts = left[parent] + 2 * half[parent] * share
        right = np.where(np.roll(share, -1) == 0, right[parent], np.roll(lefts, -1))
        left, before = lefts, error[parent]
    order = np.argsort(np.concatenate(edges))
    return np.concatenate(edges)[order], np.vstack(rows)[order]


def _collocate(logs: Array, centre: Array, half: Array, drift: float) -> tuple[Array, Array]:
    """Rows of the table from log(η half) at the nodes, and the relative error of each."""
    peak = logs.max(axis=1)
    empty = peak < _NEGLIGIBLE
    peak[empty] = 0.0
    shape = np.where(empty[:, None], 0.0, np.exp(logs - peak[:, None]))
    series = shape @ _FIT
    series[np.ptp(shape, axis=1) < 1e-15, 1:] = 0.0
    roughness = abs(series[:, -2:]).sum(axis=1)
    series[:, -1] = 0.0
    size, pull = np.exp(peak)[:, None], (drift * half)[:, None]

    growth = size * shape - pull
    system = _SLOPES - growth[:, :, None] * _VALUES
    source = series @ _VALUES.T
    # Where the homogeneous solution is itself slow, pin P down by P(left) = 0.
    stiffness = abs(growth).max(axis=1)
    gentle = stiffness < 0.7
    system[gentle, 0], source[gentle, 0] = _VALUES[0], 0.0
    solution = _solve_each(system, source)

    check = series @ _CHECK_VALUES.T
    carried = (size * check - pull) * (solution @ _CHECK_VALUES.T)
    residual = abs(solution @ _CHECK_SLOPES.T - carried - check) + 1e-14 * abs(carried)
    error = (roughness + residual.max(axis=1)) / np.maximum(shape.min(axis=1), 1e-30)

    tiny = peak - np.log(np.maximum(stiffness, 1)) < -300
    exponent = np.where(tiny, np.round(peak / math.log(2)), 0.0)
    factor = np.exp(peak - exponent * math.log(2))[:, None]
    table = np.empty((len(logs), COLUMNS))
    table[:, :COEFFICIENTS] = np.column_stack([centre, 1 / half, exponent, np.exp2(exponent)])
    table[:, COEFFICIENTS::2] = factor * (solution @ _TO_POWERS)
    table[:, COEFFICIENTS + 1 :: 2] = factor * (series[:, :-1] @ _INTEGRATE @ _TO_POWERS)
    return table, error


def _solve_each(systems: Array, sources: Array) -> Array:
    """Gaussian elimination. LAPACK's last bits can depend on its number of threads."""
    work, every = np.concatenate([systems, sources[:, :, None]], axis=2), np.arange(len(systems))
    for k in range(TERMS):
        pivots = k + abs(work[:, k:, k]).argmax(axis=1)
        row = work[every, pivots]
        work[every, pivots] = work[:, k]
        work[:, k] = row / row[:, k, None]
        work[:, k + 1 :, k:] -= work[:, k + 1 :, k, None] * work[:, None, k, k:]
    for k in range(TERMS - 1, 0, -1):
        work[:, :k, -1] -= work[:, :k, k] * work[:, k, -1:]
    return work[:, :, -1]
