"""A change that comes back before it was quiet for long, as in a crash loop or a job that fails.

The second alarm of such a series stays open between the repeats, so that the rest do not ring.
"""

from __future__ import annotations

from typing import NamedTuple

from .._report import Alarm

_SHORT_PAUSE = 8  # bins, for which the end of an alarm may be kept waiting
_SLACK = 1 / 24  # of a season, by which a repeat may come early or late


class Repeats(NamedTuple):
    """The latest episode of a series, and when the next would begin."""

    onset: int
    season: int  # the bins between two onsets, or 0 if the episodes just follow closely
    end: int | None = None

    @classmethod
    def after(cls, old: Alarm, onset: int, seasons: tuple[float, ...]) -> Repeats | None:
        """Return the series of which an episode with this onset is the second, if there is one."""
        for season in (0, round(min(seasons, default=0))):
            if old.end is not None and cls(old.onset, season, old.end).expects(onset):
                return cls(onset, season)
        return None

    def expects(self, onset: int) -> bool:
        if self.end is None:
            return True
        in_step = self.season and abs(onset - self.onset - self.season) <= _SLACK * self.season
        return bool(in_step or onset - self.end <= _SHORT_PAUSE)

    @property
    def deadline(self) -> int | None:
        """The bin by which the next episode must have rung, or None during one."""
        if self.end is None:
            return None
        due = self.onset + round((1 + _SLACK) * self.season)
        return max(self.end, due) + _SHORT_PAUSE + 1
