"""A report as one web page, which holds its data and its plotting library, Plotly.

Users' text reaches the page only as JSON, and `page.js` shows it only as text.
"""

import html
import importlib.util
import json
import re
from collections.abc import Sequence
from importlib import resources

import numpy as np
from numpy.typing import ArrayLike

from ..._base import _records
from ..._base._calendar import Calendar, spoken, wall_times
from ..._base._types import Array, Record
from .._core._arrays import COUNT, EXPECTED, EXPOSURE
from .._policy import length_of
from .._sensitivity import OUTAGE_DRAWN, Sensitivity
from .._track import Track, extremes, score_map

_MOST_CELLS = 2 * 10**6  # bins of all streams together, beyond which the quiet streams are left out
_COLUMNS, _ROWS = 300, 100  # of the overview


def require_plotly() -> None:
    if importlib.util.find_spec("plotly") is None:
        raise ImportError("a web page needs Plotly; install 'pdisorder[html]'")


def page_of(
    lines: Sequence[str],
    notes: Sequence[str],
    incidents: list[Record],
    tracks: list[Track],
    sensitivity: Sequence[Sensitivity],
) -> str:
    """Return the page's HTML.

    `tracks` are in falling order of importance. An incident has `text`, `streams`, `bins`, `ratio`,
    `excess`, and a `kind`: "new", "open" or "ended" for an earlier one, or "near" for a near miss.
    """
    require_plotly()
    from plotly.offline import get_plotlyjs

    sizes = np.cumsum([len(x.bins) + len(x.history) for x in tracks])
    shown = tracks[: max(int(np.searchsorted(sizes, _MOST_CELLS)), 1)]
    if len(shown) < len(tracks):
        notes = [*notes, f"to keep this page small, it draws only {len(shown):,} of the streams"]
    clocks: dict[tuple[Calendar, int, int], int] = {}
    data: Record = {"lines": lines, "notes": notes, "streams": [_stream(x, clocks) for x in shown]}
    data["clocks"] = [_records.packed(_axis(x, np.arange(a, b + 1))) for x, a, b in clocks]
    if tracks:
        calendar = tracks[0].calendar
        data["dated"] = calendar.dated
        data["bin"] = spoken(calendar.step) if calendar.dated else "a bin"
        data["incidents"] = [x | {"times": _axis(calendar, x["bins"]).tolist()} for x in incidents]
        data["power"] = [vars(x) | {"length": length_of(x.duration, calendar)} for x in sensitivity]
        data["outage"] = OUTAGE_DRAWN
    if len(tracks) > 1:
        edges, scores = score_map(tracks, _COLUMNS)
        rows = np.unique(np.linspace(0, len(tracks), _ROWS + 1).astype(np.intp))[:-1]
        cells = _records.packed(extremes(scores, rows), "<f4")
        data["overview"] = {
            "edges": _axis(calendar, edges).tolist(),
            "rows": rows.tolist(),
            "scores": cells,
        }
    files = resources.files(__name__)
    parts = {
        "DATA": json.dumps(data).replace("<", "\\u003c"),
        "PLOTLY": get_plotlyjs(),
        "SCRIPT": (files / "page.js").read_text("utf-8"),
    }
    return re.sub(
        r"@(DATA|PLOTLY|SCRIPT)@", lambda m: parts[m[1]], (files / "page.html").read_text("utf-8")
    )


def fragment_of(lines: Sequence[str], notes: Sequence[str], events: Sequence[str]) -> str:
    """Return HTML for a notebook, marked so that MathJax ignores dollar signs in names."""

    def each(tag: str, texts: Sequence[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    return (
        f'<div class="tex2jax_ignore mathjax_ignore">{each("p", lines)}'
        f"<ul>{each('li', events)}</ul>"
        f"<small>{each('div', [f'Note: {note}.' for note in notes])}</small></div>"
    )


def _stream(track: Track, clocks: dict[tuple[Calendar, int, int], int]) -> Record:
    """Return one stream's data. Streams with the same bins share a time axis in `clocks`."""
    span = track.calendar, track.first - len(track.history), track.first + len(track.bins)
    columns = {
        "history": track.history,
        "count": track.bins[:, COUNT],
        "expected": track.bins[:, EXPECTED],
    }
    columns["low"], columns["high"] = track.drawn_band
    if track.exposures is not None:
        columns["exposure"] = np.append(track.exposures, np.exp(track.bins[:, EXPOSURE]))
    arrays = {name: _records.packed(values, "<f4") for name, values in columns.items()}
    return {"name": track.stream, "clock": clocks.setdefault(span, len(clocks)), **arrays}


def _axis(calendar: Calendar, bins: ArrayLike) -> Array:
    """Return the bins' starts, in local milliseconds for Plotly's dates or in the data's units."""
    starts = calendar.starts(bins)
    return np.asarray(wall_times(starts, calendar.zone) / 1000 if calendar.dated else starts, float)
