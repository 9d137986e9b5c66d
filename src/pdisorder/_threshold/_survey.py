"""The shape of a prior, as the mesh needs it: its cumulative hazard, its seasons and its jumps.

A smooth prior needs about 200 times. Between two of them a season or a jump could hide, so the
hazard itself is checked there too: its integral by quadrature must match the cumulative hazard.
Where it does not, the interval is split until it does, or until it has closed in on a jump.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from .._base._types import Array
from .._prior._hazard import Law

DEEPEST = 50.0  # the cumulative hazard up to which a prior is surveyed: e^-50 is left
_CHECKED, _FOLLOWED = 12.0, 25.0  # that up to which features are looked for, and then followed
# Mismatches, relative to an interval's hazard. The usual smooth priors stay under the first. The
# second gives a season of 30% about 16 intervals a cycle.
_SUSPECT, _RESOLVED = 2e-3, 2e-4
# Mismatches in the cumulative hazard itself: more than the steep start of a sharp prior gives, and
# one that moves no risk.
_NOTABLE, _SLIGHT = 3e-5, 1e-7
_MOST_TIMES = 400_000
_SPLIT = (3 - 5**0.5) / 2  # the golden section, which falls in step with no season
_INNER = 1 / (6 * _SPLIT * (1 - _SPLIT))
_WEIGHTS = 0.5 - _INNER * (1 - _SPLIT), _INNER, 0.5 - _INNER * _SPLIT  # exact for quadratics


@dataclass(frozen=True)
class Survey:
    """A prior's cumulative hazard, at times close enough to show its shape.

    Attributes
    ----------
    times, totals : ndarray
    breaks : ndarray
        The times at which the hazard jumps. Each ends a very short interval.
    turns : ndarray or None
        For a hazard with a season or jumps, the integral of sqrt|(log η)''| over each interval.
    unresolved : float
        The share of a risk that is in doubt because the hazard has too many features to follow.
    """

    times: Array
    totals: Array
    breaks: Array = field(default_factory=lambda: np.empty(0))
    turns: Array | None = None
    unresolved: float = 0.0

    @classmethod
    def of(cls, law: Law) -> "Survey":
        def look(times: Array) -> Array:
            return np.array([times, law.cumulative_hazard(times)])

        octave = 5.0
        positions = np.concatenate([np.arange(-200, -12, 4), np.arange(-12, octave, 0.125)])
        known = look(np.unique(np.minimum(law.at(np.append(positions, octave)), law.far)))
        while known[1, -1] < DEEPEST and known[0, -1] < law.far and octave < 200:
            times = np.minimum(law.at(octave + np.arange(0.25, 4.1, 0.25)), law.far)
            known, octave = np.hstack([known, look(times)]), octave + 4
        for _ in range(12):  # rounds of splitting; smooth priors need two or three
            times, first = np.unique(known[0], return_index=True)
            totals = np.maximum.accumulate(np.minimum(known[1, first], 1e3))
            # Steps of 0.08 on this scale are short where little or much hazard has built up.
            parts = np.diff(np.log1p(3 * np.minimum(totals, DEEPEST) ** (1 / 3))) // 0.08
            wide = np.flatnonzero((parts > 0) & (np.diff(times) > 1e-9 * times[1:]))
            if not len(wide):
                break
            extra = [np.linspace(times[i], times[i + 1], int(2 * parts[i]) + 3)[1:-1] for i in wide]
            known = np.hstack([known, look(np.concatenate(extra))])
        keep = (times > law.start) & (np.append(0, totals[:-1]) < DEEPEST)
        return _resolved(law, cls(np.append(law.start, times[keep]), np.append(0.0, totals[keep])))

    @property
    def hazards(self) -> Array:
        """The mean hazard between neighbouring times."""
        return np.asarray(np.diff(self.totals) / np.diff(self.times))

    def time_of(self, total: float) -> float:
        return float(np.interp(total, self.totals, self.times))

    def hazard_at(self, total: float) -> float:
        return float(np.interp(total, self.totals[1:], self.hazards))


def _resolved(law: Law, smooth: Survey) -> Survey:
    """Return the survey with the times that the hazard's features need, if it has any."""
    times, totals = smooth.times, smooth.totals
    # The first intervals span whole octaves, and hold next to none of the prior.
    close = np.diff(times) < 0.3 * (times[:-1] - times[0])
    checked = np.flatnonzero(close & (totals[1:] < _CHECKED) & (totals[1:] > _NOTABLE))
    nodes = times[checked] + np.outer([0, _SPLIT, 1], np.diff(times)[checked])
    nodes[2] = times[checked + 1]
    distinct, which = np.unique(nodes, return_inverse=True)
    hazards = _hazards(law, distinct)[which].reshape(nodes.shape)
    if not (_mismatches(nodes, hazards, np.diff(totals)[checked], _SUSPECT) > _NOTABLE).any():
        return smooth

    known = np.array([times, totals, _hazards(law, times)])
    pending, unresolved = close & (totals[:-1] < _FOLLOWED), 0.0
    while len(index := np.flatnonzero(pending)):
        left, right = known[:, index], known[:, index + 1]
        inner = left[0] + _SPLIT * (right[0] - left[0])
        hazards = np.array([left[2], _hazards(law, inner), right[2]])
        excess = _mismatches(np.array([left[0], right[0]]), hazards, right[1] - left[1], _RESOLVED)
        noise = 1e-14 * np.exp(np.minimum(right[1], DEEPEST))  # where 1 - cdf gives the survival
        split = (excess > _SLIGHT + noise) & (right[0] - left[0] > 1e-11 * right[0])
        pending[index] = split
        index, inner = index[split], inner[split]
        found = np.array([inner, law.cumulative_hazard(inner), hazards[1, split]])
        known, pending = np.insert(known, index + 1, found, 1), np.insert(pending, index, True)
        if known.shape[1] > _MOST_TIMES:
            known, pending, doubt = _cut_short(known, pending, times)
            unresolved += doubt
    return _described(known, unresolved)


def _hazards(law: Law, times: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.asarray(np.exp(law.log_hazard(times)))


def _mismatches(nodes: Array, hazards: Array, rises: Array, tolerance: float) -> Array:
    """Return by how much more than the tolerance the quadrature misses each rise, or else NaN."""
    with np.errstate(invalid="ignore", over="ignore"):
        integrals = (nodes[-1] - nodes[0]) * (_WEIGHTS @ hazards)
        return np.where(np.isfinite(integrals), abs(integrals - rises) - tolerance * rises, np.nan)


def _cut_short(
    known: Array, pending: NDArray[np.bool_], smooth: Array
) -> tuple[Array, NDArray[np.bool_], float]:
    """Give up the latest features, and return the share of the risk that this puts in doubt.

    A season that is averaged moves the risk by less than the square of its relative amplitude.
    """
    limit = smooth[np.searchsorted(smooth, known[0, _MOST_TIMES * 2 // 3], "right") - 1]
    keep = (known[0] <= limit) | np.isin(known[0], smooth)
    lost = known[:, ~keep]
    swings = (np.diff(lost[2]) / (lost[2, 1:] + lost[2, :-1] + 1e-300)) ** 2
    mass = np.exp(-known[1, known[0] == limit][0]) - np.exp(-lost[1, -1])
    doubt = float(mass * min(4 * np.nanquantile(swings, 0.99), 1))
    return known[:, keep], (pending & (known[0, :-1] < limit))[keep[:-1]], doubt


def _described(known: Array, unresolved: float) -> Survey:
    times, totals = known[0], np.maximum.accumulate(known[1])
    widths, means = np.diff(times), np.diff(totals) / np.diff(times)
    # Where the hazard is far below its usual level, its relative changes do not matter.
    usual = np.interp(0.7, totals[1:], totals[1:] / (times[1:] - times[0]))
    logs = np.log(
        np.where(np.isfinite(known[2]), known[2], np.append(means, means[-1])) + usual / 10
    )
    slopes = np.diff(logs) / widths
    # Splitting leaves a jump in an interval far steeper than those on either side.
    beside = np.maximum(np.append(0, abs(slopes[:-1])), np.append(abs(slopes[1:]), 0))
    jumps = (abs(slopes) > 30 * beside) & (abs(np.diff(logs)) > 10 * _RESOLVED)
    jumps[[0, -1]] = False
    bends = np.where(jumps[:-1] | jumps[1:], 0, abs(np.diff(slopes)))
    curvatures = np.append(bends / (widths[:-1] + widths[1:]) * 2, 0)
    turns = np.sqrt(np.minimum(curvatures, np.roll(curvatures, 1))) * widths
    return Survey(times, totals, times[1:][jumps], turns, unresolved)
