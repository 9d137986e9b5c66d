"""A change that comes back before it was quiet for long, as in a crash loop or a job that fails.

The alarm that shows such a series stays open between the repeats, so that the rest do not ring. A
repeat that lasts far longer than the earlier ones is news again.
"""

from __future__ import annotations

from typing import NamedTuple

from ..._base._types import Array
from .._report import Alarm

# A pause is short if it is under this share of the series so far. The bounds are in bins, and keep
# the end of an alarm from waiting for long.
_PAUSE_SHARE, _LEAST_PAUSE, _MOST_PAUSE = 1 / 4, 8, 32
_SLACK = 1 / 24  # of a season, by which a repeat may come early or late
_FAR_LONGER = 4  # times the longest earlier episode


class Repeats(NamedTuple):
    """The latest episode of a series, and when the next would begin."""

    start: int  # the onset of the first
    season: int  # the bins between two onsets, or 0 if the episodes just follow closely
    pause: int  # the bins that may pass between two episodes, however short the series is
    longest: int  # the length of the longest episode that has ended
    onset: int
    delay: int = 0  # the bins that it took to ring, which the next may take too
    end: int | None = None

    @classmethod
    def after(
        cls, old: Alarm, onset: int, seasons: tuple[float, ...], marks: Array
    ) -> Repeats | None:
        """Return the series that this alarm begins, if an episode with this onset continues it.

        The `marks` are those of episodes, up to the alarm's onset. Two that are further apart than
        the least pause may be two events, but three are a series.
        """
        if old.end is None:
            return None
        pause = _MOST_PAUSE if marks[-_MOST_PAUSE:].any() else _LEAST_PAUSE
        for season in (0, round(min(seasons, default=0))):
            series = cls(old.onset, season, pause, 0, old.onset).ended(old.end)
            if series.expects(onset):
                return series
        return None

    def continued(self, onset: int, rang: int) -> Repeats:
        return self._replace(onset=onset, delay=rang - onset, end=None)

    def ended(self, end: int) -> Repeats:
        return self._replace(end=end, longest=max(self.longest, end - self.onset))

    def expects(self, onset: int) -> bool:
        if self.end is None:
            return True
        in_step = self.season and abs(onset - self.onset - self.season) <= _SLACK * self.season
        return bool(in_step or onset - self.end <= self._pause(self.end))

    @property
    def deadline(self) -> int:
        """The bin by which the next episode must have rung, or the present one have ended."""
        if self.end is None:
            return self.onset + self.delay + _FAR_LONGER * self.longest + _MOST_PAUSE
        due = self.onset + round((1 + _SLACK) * self.season)
        return max(self.end, due) + self._pause(self.end) + self.delay + 1

    def _pause(self, end: int) -> int:
        return min(max(int(_PAUSE_SHARE * (end - self.start)), self.pause), _MOST_PAUSE)
