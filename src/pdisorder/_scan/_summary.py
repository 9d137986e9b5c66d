"""What a scan says of its file, besides the alarms."""

from collections import Counter
from dataclasses import replace

import numpy as np

from .._base._calendar import Calendar, spoken
from .._base._text import plural, written
from .._monitor._detection._budget import Budget
from .._monitor._report import remarks_on_many
from .._reading._source import Source
from .._reading._stream import Bins, describe
from ._job import Outcome
from ._resuming import Saved

_MOST_DATES = 6
_MOST_FAILURES = 3  # that are warnings too


def summary_of(
    source: Source, streams: list[Bins], outcomes: list[Outcome], budget: Budget, saved: Saved
) -> list[str]:
    bins, many, state = streams[0], len(streams) > 1, saved.plan.state
    tracks = [outcome.track for outcome in outcomes if outcome.track]
    calendar = tracks[0].calendar if bins.calendar else Calendar()
    if many and len({len(x.counts) for x in streams}) == 1:
        bins = replace(bins, counts=np.nansum([x.counts for x in streams], axis=0))
    what = f"{len(streams):,} streams" if many else repr(bins.name)
    lines = [f"Read {what} from {source.name}: {describe(bins)}."]
    if saved.result:
        lines.append(f"Went on from {state}, so only new alarms are shown.")
    elif saved.archive.streams:
        lines.append(f"Began {state} again, as it came from few data; only new alarms are shown.")
    if fitted := [outcome for outcome in outcomes if outcome.baseline]:
        size, learned = min(outcome.watched_from for outcome in fitted), fitted[0].baseline
        if many:
            seasons = Counter(period for outcome in fitted for period in outcome.periods)
            learned = ", ".join(
                f"a season of {spoken(p * calendar.step) if calendar.dated else f'{p:g} bins'} in "
                f"{plural(n, 'stream')}"
                for p, n in seasons.items()
            )
        which = f" {plural(len(fitted), 'new stream')}" if saved.result else ""
        lines.append(
            f"Learned{which} from the first {calendar.span(size)}, up to "
            f"{written(calendar.time(size))}: {learned or 'no seasons'}."
        )
    size = max(len(track.bins) for track in tracks)
    return [
        *lines,
        f"Watched {calendar.span(size)} for "
        f"{budget.describe(calendar)}{' in all streams together' * many}.",
    ]


def notes_of(outcomes: dict[str, Outcome], source: Source) -> list[str]:
    """Warnings and failures are notes too."""

    def reported(texts: dict[str, list[str]]) -> list[str]:
        if len(outcomes) == 1:
            return [text for own in texts.values() for text in own[:5]]
        return remarks_on_many(texts)

    failures = [
        f"stream {name!r} is left out: {x.failure}" for name, x in outcomes.items() if x.failure
    ]
    warnings = reported({name: outcome.warnings for name, outcome in outcomes.items()})
    for text in [*failures[:_MOST_FAILURES], *warnings]:
        source.warn(text)
    if dates := Counter(date for outcome in outcomes.values() for date in outcome.yearly):
        source.note(
            f"outliers fall on the same dates each year ({', '.join(list(dates)[:_MOST_DATES])}); "
            f"if those are holidays, name the country with {source.option('holidays')}"
        )
    return [
        *source.notes,
        *reported({name: x.notes for name, x in outcomes.items()}),
        *warnings,
        *failures,
    ]
