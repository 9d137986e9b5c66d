"""What a monitor would catch, as found by planting changes in stretches of its own history.

An `Experiment` runs the trials. The chance that a change rings while it lasts is the Kaplan-Meier
estimate from their delays, so that a trial which the end of the history cuts short counts too.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .._base import _checks
from .._base._calendar import Calendar
from .._base._pickles import Pickled
from .._base._types import Array, Indices
from ._policy import whole_bins

TRIALS = 200  # which give a chance to about 0.035
LARGEST_RATIO = 1e6
# All trials run for the first of these lengths. Most ring by then or never, so only as many of the
# rest run for each later length as take so many bins in all. By the last, a change that has not
# rung has long been taken for normal.
_LENGTHS, _MOST_STEPS = (24, 96, 384), 3900
LONGEST_TRIAL = _LENGTHS[-1]


class Experiment(Protocol):
    """Trials at places that are spread evenly over a history, however few of them are taken."""

    room: Indices  # the bins for which each trial can run

    def delays(self, ratio: float, trials: Indices, lengths: Indices) -> Indices:
        """Return the bins until each of these trials rings, or 0 if it does not in its length."""

    def expected(self, trials: Indices, length: int) -> Array:
        """Return the events that each of these trials expects in so many bins."""


@dataclass(frozen=True, eq=False)
class Power(Pickled):
    """The chance that a change rings while it lasts, and how soon.

    Each attribute is a number, or an array with the shape of the arguments of `Monitor.power`.

    Attributes
    ----------
    ratio : float or ndarray
        The factor on the stream's rate.
    duration : int or ndarray
        How long the change lasts, in bins.
    chance : float or ndarray
        The probability of an alarm in the change's direction before the change is over.
    delay : float or ndarray
        The median number of bins until that alarm, if there is one. It is 1 for an alarm at the end
        of the change's first bin, and NaN where `chance` is 0.
    """

    ratio: Any
    duration: Any
    chance: Any
    delay: Any

    def __repr__(self) -> str:
        shown = (
            f"{name}={np.array2string(np.asarray(x), precision=3, separator=', ', threshold=30)}"
            if np.ndim(x)
            else f"{name}={x:.4g}"
            for name, x in vars(self).items()
        )
        return f"Power({', '.join(shown)})"


def checked_changes(ratio: Any, duration: Any, calendar: Calendar) -> tuple[Array, Indices]:
    """Return the ratios and the durations in whole bins, broadcast to one shape."""
    ratios = _checks.finite("ratio", ratio)
    cause = "it must lie between 0, which is an outage, and 1e6"
    _checks.refuse("ratio", ratios, (ratios < 0) | (ratios > LARGEST_RATIO), cause)
    given = np.asarray(duration)
    if given.dtype.kind == "m":
        given = given.astype("m8[us]")
    bins = [min(whole_bins("duration", x, calendar), 2**53) for x in given.ravel().tolist()]
    try:
        ratios, durations = np.broadcast_arrays(
            ratios, np.array(bins, np.intp).reshape(given.shape)
        )
    except ValueError:
        raise ValueError(
            f"ratio has shape {ratios.shape} and duration has {given.shape}, which do not "
            "broadcast; for a table of all pairs, give the ratios as a column"
        ) from None
    return ratios.copy(), durations.copy()


def power_of(experiment: Experiment, ratios: Array, durations: Indices) -> Power:
    chances, delays = np.empty(ratios.shape), np.empty(ratios.shape)
    for ratio in np.unique(ratios).tolist():
        own = ratios == ratio
        curve = _rung_by(*_tried(experiment, ratio, int(durations[own].max())))
        chances[own] = found = curve[np.minimum(durations[own], len(curve) - 1)]
        delays[own] = np.where(found > 0, curve.searchsorted(found / 2 - 1e-12), np.nan)
    return Power(*(x if x.ndim else x.item() for x in (ratios, durations, chances, delays)))


def _tried(experiment: Experiment, ratio: float, duration: int) -> tuple[Indices, Indices]:
    """Return each trial's delay or else 0, and the bins for which it could run."""
    room, trials = np.minimum(experiment.room, duration), np.arange(len(experiment.room))
    delays, lengths = np.zeros((2, len(trials)), np.intp)
    for length in _LENGTHS:
        trials = trials[(delays[trials] == 0) & (lengths[trials] < room[trials])]
        trials = trials[: _MOST_STEPS // length if length > _LENGTHS[0] else None]
        if len(trials):
            lengths[trials] = np.minimum(room[trials], length)
            delays[trials] = experiment.delays(ratio, trials, lengths[trials])
    return delays, lengths


def _rung_by(delays: Indices, lengths: Indices) -> Array:
    """Return the chance of an alarm within 0, 1, 2 and more bins."""
    size = int(lengths.max(initial=0)) + 1
    ended = np.bincount(np.where(delays > 0, delays, lengths), minlength=size)
    at_risk = ended[::-1].cumsum()[::-1]
    rung = np.bincount(delays[delays > 0], minlength=size)
    return np.asarray(np.round(1 - np.cumprod(1 - rung / np.maximum(at_risk, 1)), 12))
