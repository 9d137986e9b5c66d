"""Read events and counts from files as people save them.

Bytes become lines (`_text`), rows (`_rows`), a table (`_table`), a column (`_columns`), and at
last numbers or dates in order (`_series`).
"""

import datetime as dt
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base._types import Array, FilePath
from . import _series
from ._source import Source


def read_events(
    path: FilePath,
    *,
    column: str | int | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    time_zone: str | None = None,
) -> NDArray[Any]:
    """Event times from a CSV file or a log, oldest first.

    The options are needed only where the file is ambiguous, and an error then names one.

    Parameters
    ----------
    path : path
    column : str or int, optional
        A name, in any letter case, or a number from 1.
    date_order : {"dmy", "mdy", "ymd"}, optional
    decimal : {".", ","}, optional
    encoding : str, optional
    time_zone : str, optional
        The zone of dates that name none, such as "Europe/Paris".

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
    source = Source(os.fspath(path), column, date_order, decimal, encoding, time_zone)
    found = _series.events(Path(path).read_bytes(), source)
    if found.zone is None:
        return found.times
    in_utc = (time.replace(tzinfo=dt.UTC) for time in found.times.tolist())
    return np.array([time.astimezone(found.zone) for time in in_utc])


def read_counts(
    path: FilePath,
    *,
    column: str | int | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    time_zone: str | None = None,
) -> Array:
    """Counts per bin from a CSV file, oldest first. The options are those of `read_events`.

    A bin is NaN if its cell is empty or NA, or if a column of times passes over it.

    Parameters
    ----------
    path : path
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
    source = Source(os.fspath(path), column, date_order, decimal, encoding, time_zone)
    return _series.counts(Path(path).read_bytes(), source).values
