"""The fit of the state-space model to a history that may hold outbreaks, outages and shifts.

The monitor itself finds those. It runs over the history with thresholds that chance never reaches.
The bins of its episodes are left out, the changes that settled become known jumps of the level,
and the rest is fitted again.
"""

import numpy as np

from ..._base._types import Array
from .. import _constants as c
from .._core._settings import patience_for
from .._tuning import Tuning
from ._candidate import Candidate
from ._fit import Fit, Timeline
from ._marks import MARKS, without_old_seasons
from ._profile import profile_period

_ROUNDS = 2  # of screening and fitting. The marks seldom change after the second.
_FEW_MARKS = 0.02  # of the bins, which cannot move a fit
_UNDECIDED = 2  # patiences, within which an episode that the monitor has marked stays marked
_TRIAL_STEPS = 3  # of the search, which are enough to compare two kinds of season


def estimate(bins: Array, timeline: Timeline, tuning: Tuning, earlier: Fit | None = None) -> Fit:
    """`bins` gives the counts and exposures, and the episodes that are known already.

    The search goes on from an `earlier` fit.
    """
    known_marks, bins = bins[:, MARKS].copy(), bins.copy()
    known_marks[: max(len(bins) - round(_UNDECIDED * patience_for(len(bins))), 0)] = 0
    period = profile_period(timeline.periods, len(bins))
    if earlier and period == len(earlier.profile):
        candidate = Candidate(bins, timeline, tuning, period)
    else:
        candidate = _choose(bins, timeline, tuning, period)
    logs, converged = earlier.logs if earlier else candidate.search.guess(), False
    for iteration in range(_ROUNDS):
        marks = candidate.screen(logs, known_marks)
        if not _alike(marks, bins[:, MARKS]):
            bins[:, MARKS] = marks
            candidate = Candidate(
                bins, timeline, tuning, len(candidate.profile), candidate.recurring
            )
        elif iteration:
            break
        logs, _, converged = candidate.search.optimise(logs)
    else:
        marks = candidate.screen(logs, known_marks)
    fit = candidate.fit(logs, marks, converged)
    if (current := without_old_seasons(fit.bins, timeline)) is not None:
        return estimate(current, timeline, tuning)
    return fit


def _alike(marks: Array, others: Array) -> bool:
    """Whether the two have as many jumps, and differ in too few bins to move a fit."""
    same_jumps = np.count_nonzero(marks[:, 0]) == np.count_nonzero(others[:, 0])
    changed = int(np.count_nonzero(marks[:, 1] != others[:, 1]))
    return same_jumps and changed / len(marks) < _FEW_MARKS


def _choose(bins: Array, timeline: Timeline, tuning: Tuning, period: int | None) -> Candidate:
    """Harmonics alone, or a profile of this period if that forecasts clearly better."""
    if period is None:
        return Candidate(bins, timeline, tuning, None)
    with_profile = Candidate(bins, timeline, tuning, period)
    harmonic = Candidate(bins, timeline, tuning, None, with_profile.recurring)
    harmonic_loss, loss = (
        x.search.optimise(x.search.guess(), _TRIAL_STEPS).loss for x in (harmonic, with_profile)
    )
    return with_profile if loss < harmonic_loss - c.PROFILE_GAIN else harmonic
