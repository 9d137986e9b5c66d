"""Options that cannot apply to what was read. Each is a warning, since it is not heeded."""

from typing import Any

from ._source import ALL, NONE, Source
from ._stream import Bins

_SERIES = "column", "time_column", "kind", "labels", "year", "date_order", "decimal", "sheet"
_BY_FORM = {
    "query": (*_SERIES, "encoding"),
    "file of metrics": _SERIES,
    "log": ("column", "time_column", "kind", "decimal", "sheet"),
    "JSON log": ("column", "kind", "decimal", "sheet"),
    "table": ("sheet",),
    "file of tables": (),
    "JSON document": (),
    "workbook": ("encoding",),
    "table of typed columns": ("encoding", "sheet"),
}
_OF_COUNTS, _OF_DATES = ("exposure", "cumulative", "labels"), ("time_zone", "date_order", "year")


def warn_of_unused(asked: Source, source: Source, data: list[Any]) -> None:
    """`asked` has the options as the user gave them, and `source` what reading has shown."""
    first, unused = data[0], dict.fromkeys(_BY_FORM[source.form], f"a {source.form}")
    is_counted = isinstance(first, Bins) and source.guesses.get("kind", asked.kind) != "events"
    if not is_counted:
        unused |= dict.fromkeys(_OF_COUNTS, "single events")
    if not source.named_by:
        unused |= dict.fromkeys(["by"] + ["stream", "absent"] * (not is_counted), "a single stream")
    if isinstance(first, Bins) and first.calendar is None:
        unused |= dict.fromkeys(("labels", "absent"), "rows that have no times")
    if not ((first.calendar and first.calendar.dated) if isinstance(first, Bins) else first.dated):
        unused |= dict.fromkeys(_OF_DATES, "data that have no dates")
    # These values only say how things are anyway.
    usual = {"kind": "counts" if is_counted else "events", "cumulative": False, "labels": "start"}
    usual |= {"absent": "zero" if not is_counted else "missing"}
    usual |= {"exposure": ALL} if first.exposure is not None else {}
    usual |= {"stream": first.name}
    for name, what in unused.items():
        value = getattr(asked, name)
        is_plain = isinstance(value, str | bool) and value in (NONE, usual.get(name))
        if value is not None and not is_plain:
            source.warn(f"{source.flag(name)} is ignored, as it does not apply to {what}")
