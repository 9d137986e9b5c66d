"""A change that comes back before it was quiet for long, as in a crash loop or a job that fails.

The second alarm of such a series stays open between the repeats, so that the rest do not ring.
"""

from __future__ import annotations

from typing import NamedTuple

from .._report import Alarm

# A pause is short if it is under this share of the series so far. The bounds are in bins, and keep
# the end of an alarm from waiting for long.
_PAUSE_SHARE, _LEAST_PAUSE, _MOST_PAUSE = 1 / 4, 8, 32
_SLACK = 1 / 24  # of a season, by which a repeat may come early or late


class Repeats(NamedTuple):
    """The latest episode of a series, and when the next would begin."""

    start: int  # the onset of the first
    season: int  # the bins between two onsets, or 0 if the episodes just follow closely
    onset: int
    delay: int = 0  # the bins that it took to ring, which the next may take too
    end: int | None = None

    @classmethod
    def after(cls, old: Alarm, onset: int, seasons: tuple[float, ...]) -> Repeats | None:
        """Return the series that this alarm begins, if an episode with this onset continues it."""
        for season in (0, round(min(seasons, default=0))):
            series = cls(old.onset, season, old.onset, end=old.end)
            if old.end is not None and series.expects(onset):
                return series
        return None

    def continued(self, onset: int, rang: int) -> Repeats:
        return Repeats(self.start, self.season, onset, rang - onset)

    def expects(self, onset: int) -> bool:
        if self.end is None:
            return True
        in_step = self.season and abs(onset - self.onset - self.season) <= _SLACK * self.season
        return bool(in_step or onset - self.end <= self._pause(self.end))

    @property
    def deadline(self) -> int | None:
        """The bin by which the next episode must have rung, or None during one."""
        if self.end is None:
            return None
        due = self.onset + round((1 + _SLACK) * self.season)
        return max(self.end, due) + self._pause(self.end) + self.delay + 1

    def _pause(self, end: int) -> int:
        return min(max(int(_PAUSE_SHARE * (end - self.start)), _LEAST_PAUSE), _MOST_PAUSE)
