"""What an event does to the odds of a change: the law of the factor ρ on an unchanged stream."""

import math

import numpy as np

from .._base._types import Array
from ._marks import Marks

_FEW = 64  # factors, which are all kept apart
# More than that are put in groups, of this width in log ρ over its spread. The information that is
# lost goes with the square of the width, and is about 7e-5 of the whole.
_GROUP = 0.02
_DECISIVE = 10.0  # a log factor beyond which an event is as good as a proof
_COMMON = 0.05  # the least chance of a factor whose kink in the risk is worth an edge of a cell


class Jumps:
    """The factors of events, and the measures of them from which the solver sets its mesh.

    Attributes
    ----------
    size : float
        The root mean square of log ρ.
    information : float
        The mean of the two Kullback-Leibler divergences of a unit of exposure.
    pull : float
        The sum over marks of the absolute changes in their rates. The odds at which the alarm
        rings are at most about this over the cost of delay.
    """

    def __init__(self, rate_before: float, rate_after: float, marks: Marks | None) -> None:
        ratio = rate_after / rate_before
        before, after = np.ones((2, 1)) if marks is None else marks.masses
        # An unchanged stream has no mark that proves the change, so those need no factor.
        occurs = before > 0
        self._factors, which = np.unique(
            ratio * (after[occurs] / before[occurs]).clip(max=1e100), return_inverse=True
        )
        self._chances = np.bincount(which, before[occurs])
        self._logs = np.log(self._factors.clip(1e-300))
        logs = self._logs if marks is None else self._logs.clip(-_DECISIVE, _DECISIVE)
        changes = rate_after * np.bincount(which, after[occurs]) - rate_before * self._chances
        proofs = rate_after * float(after[~occurs].sum())
        self.size = math.sqrt(self._chances @ logs**2)
        self.information = float(changes @ logs + proofs * _DECISIVE) / 2
        self.pull = float(abs(changes).sum()) + proofs

    def atoms(self, level: int) -> Array:
        """Return a row of factors and a row of their chances. Each level halves the groups.

        A group's factor is the mean of its members', so that the odds remain a martingale.
        """
        factors, chances = self._factors, self._chances
        if len(factors) > _FEW and self.size:
            scaled = np.arcsinh(self._logs / min(self.size, 1)) / _GROUP * 2**level
            group = np.unique(np.floor(scaled), return_inverse=True)[1]
            chances = np.bincount(group, self._chances)
            factors = np.bincount(group, self._chances * factors) / chances
        return np.array([factors.clip(1e-300), chances])

    def kinks(self) -> list[float]:
        """Return the depths in log-odds to which events carry the kink at the threshold."""
        common = self._logs[self._chances >= _COMMON].tolist()
        repeats = 3 if len(common) == 1 else 1
        return sorted(abs(x) * k for x in common for k in range(1, 1 + (repeats if x > 0 else 1)))
