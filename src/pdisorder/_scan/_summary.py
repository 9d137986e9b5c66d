"""What a scan says of its file, besides the alarms."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._base._calendar import Calendar, spoken
from .._base._text import plural, written
from .._monitor._crowding import notes_on_crowding
from .._monitor._engine import Budget, Engine, Findings
from .._monitor._report import remarks_on_many
from .._reading._source import Source
from .._reading._stream import Bins, describe
from ._resuming import Saved

_MOST_DATES = 6
_MOST_FAILURES = 3  # that are warnings too


def summary_of(
    source: Source, streams: list[Bins], results: list[Findings], budget: Budget, saved: Saved
) -> list[str]:
    """Return the lines that say what was read, learned and watched."""
    tracks = [track for findings in results for track in findings.tracks]
    bins, many, state = streams[0], max(len(streams), len(tracks)) > 1, saved.plan.state
    calendar = tracks[0].calendar if bins.calendar else Calendar()
    if many and len({len(x.counts) for x in streams}) == 1:
        bins = replace(bins, counts=np.nansum([x.counts for x in streams], axis=0))
    what = f"{len(streams):,} streams" if len(streams) > 1 else repr(bins.name)
    lines = [f"Read {what} from {source.name}: {describe(bins)}."]
    if saved.engine:
        lines.append(f"Went on from {state}, so only new alarms are shown.")
    elif saved.engines:
        lines.append(f"Began {state} again, as it came from few data; only new alarms are shown.")
    if fitted := [fit for findings in results for fit in findings.fits.values()]:
        size, learned = min(fit.watched_from for fit in fitted), fitted[0].description
        if many:
            seasons = Counter(period for fit in fitted for period in fit.periods)
            learned = ", ".join(
                f"a season of {spoken(p * calendar.step) if calendar.dated else f'{p:g} bins'} in "
                f"{plural(n, 'stream')}"
                for p, n in seasons.items()
            )
        which = f" {plural(len(fitted), 'new stream')}" if saved.engine else ""
        lines.append(
            f"Learned{which} from the first {calendar.span(size)}, up to "
            f"{written(calendar.time(size))}: {learned or 'no seasons'}."
        )
    size = max(len(track.bins) for track in tracks)
    together = " in all streams together" if many else ""
    lines.append(f"Watched {calendar.span(size)} for {budget.describe(calendar)}{together}.")
    rang = [count for findings in results for count in findings.limit_alarms.values()]
    return lines + budget.policy.describe(calendar, rang, many=many)


def crowding_in(engine: Engine, findings: Findings, source: Source) -> list[str]:
    """Return advice on the incidents that the engine remembers, of this run and earlier ones."""
    first = min([engine.oldest, *(track.first for track in findings.tracks)])
    bins = max(engine.origin, first), engine.index
    calendar, every = engine.calendar, engine.budget.every
    onsets = [*engine.onsets(), *calendar.starts([x.onset for x in findings.incidents])]
    return notes_on_crowding(calendar, onsets, bins, every, source.option)


def note_acceptances(
    spans: Sequence[tuple[int, int]], engine: Engine, findings: Findings, source: Source
) -> None:
    """Name the next planned change, and say if this run's times have left an incident open."""
    flag = source.flag("accept")
    if planned := [x for x, _ in engine.settings.inputs.accepted if x > engine.index]:
        source.note(
            f"{flag} {written(engine.calendar.time(planned[0]))} lies beyond the data, so it is "
            f"taken as a planned change; {source.option('accept', 'none')} calls that off"
        )
    latest = max((start for start, _ in spans), default=engine.index + 1)
    if latest <= engine.index and (still_open := findings.open_incidents):
        time = written(engine.calendar.time(latest))
        source.note(
            f"the {still_open[-1].direction} since {written(still_open[-1].onset_time)} began "
            f"after {flag} {time}, so it stays open; accept its own onset to end it"
        )


def notes_of(
    results: list[Findings], failures: dict[str, str], many: bool, source: Source
) -> list[str]:
    """Give the scan's warnings, and return its notes, which repeat them."""
    remarks: dict[str, list[str]] = {}
    cautions: dict[str, list[str]] = {}
    dates: list[str] = []
    for findings in results:
        for name, fit in (findings.fits | findings.new_keys).items():
            remarks[name], cautions[name] = fit.remarks, fit.warnings
            dates += fit.yearly_outliers
        for texts, later in ((remarks, findings.notes), (cautions, findings.warnings)):
            texts |= {name: texts.get(name, []) + own for name, own in later.items()}

    def abridged(texts: dict[str, list[str]]) -> list[str]:
        return remarks_on_many(texts) if many else [x for own in texts.values() for x in own[:5]]

    left_out = [f"stream {name!r} is left out: {cause}" for name, cause in failures.items()]
    warnings = abridged(cautions) + [text for x in results for text in x.key_warnings]
    for text in [*left_out[:_MOST_FAILURES], *warnings]:
        source.warn(text)
    if dates:
        some = ", ".join(list(dict.fromkeys(dates))[:_MOST_DATES])
        source.note(
            f"outliers fall on the same dates each year ({some}); if those are holidays, name the "
            f"country with {source.option('holidays')}"
        )
    on_keys = [text for findings in results for text in findings.key_notes]
    return [*source.notes, *on_keys, *abridged(remarks), *warnings, *left_out]
