"""Read events and counts from files as people save them.

The folders follow the data: `_decoding` gives lines, `_formats` a log or one of the `_tables`,
`_schema` the role of each column, `_values` numbers and dates, and `_counting` streams. `_read`
takes whatever it finds, `_series` one series of a known kind, and `_live` a log on a pipe.
`_marks` and `_exposure` read those parts of a model's data.
`_holidays` and `_spans` read what users say about the calendar, and `_clock_changes` finds the
hours that the clocks repeat or skip.
"""

from typing import Any

from numpy.typing import NDArray

from .._base._calendar import as_datetimes
from .._base._types import Array
from . import _series
from ._formats._opening import name_of
from ._source import Source


def read_events(
    path: Any,
    *,
    column: str | int | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    time_zone: str | None = None,
    **options: Any,
) -> NDArray[Any]:
    """Event times from a CSV file or a log, oldest first.

    The options are needed only where the file is ambiguous, and an error then names one.

    Parameters
    ----------
    path : path or data frame
    column : str or int, optional
        A name, in any letter case, or a number from 1.
    date_order : {"dmy", "mdy", "ymd"}, optional
    decimal : {".", ","}, optional
    encoding : str, optional
    time_zone : str, optional
        The zone of dates that name none, such as "Europe/Paris".
    **options
        The other options of `read`.

    Returns
    -------
    ndarray
        Floats, `numpy.datetime64`, or `datetime` objects if the dates have a zone.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("faults.csv").write_text("time,cause\\n1.5,heat\\n4.25,dust\\n")
    >>> read_events("faults.csv").tolist()
    [1.5, 4.25]
    """
    options |= {"column": column, "date_order": date_order, "decimal": decimal}
    options |= {"encoding": encoding, "time_zone": time_zone}
    found = _series.events(path, Source.of(name_of(path), options))
    return as_datetimes(found.values, found.zone) if found.dated else found.values


def read_counts(
    path: Any,
    *,
    column: str | int | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    time_zone: str | None = None,
    **options: Any,
) -> Array:
    """Counts per bin from a CSV file, oldest first. The options are those of `read_events`.

    A bin is NaN if its cell is empty or NA, or if a column of times passes over it.

    Parameters
    ----------
    path : path or data frame
        The file to read.
    column : str or int, optional
        The column of counts: a name, or a number from 1.
    date_order : {"dmy", "mdy", "ymd"}, optional
        How to read a date such as 01/02/2020.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        The text encoding. By default it is detected.
    time_zone : str, optional
        The zone of dates that name none, such as "Europe/Paris".
    **options
        The other options of `read`.

    Returns
    -------
    ndarray, shape (k,)
        The counts, oldest first.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("cases.csv").write_text("week,cases\\n1,4\\n2,0\\n3,7\\n")
    >>> read_counts("cases.csv").tolist()
    [4.0, 0.0, 7.0]
    """
    options |= {"column": column, "date_order": date_order, "decimal": decimal}
    options |= {"encoding": encoding, "time_zone": time_zone}
    return _series.counts(path, Source.of(name_of(path), options)).counts
