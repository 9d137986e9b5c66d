"""Real data that come with the package. The coal and air-conditioning data are from R's `boot`."""

from importlib import resources

import numpy as np

from ._base._types import Array
from ._reading._read import read
from ._reading._stream import Stream

__all__ = ["air_conditioning", "coal", "coal_yearly", "nasa", "taxi"]


def coal() -> Array:
    """The 191 British coal-mine explosions of 1851 to 1962, in decimal years (Jarrett, 1979).

    Returns
    -------
    ndarray, shape (191,)
        The dates, oldest first.
    """
    return _last_column("coal.csv")


def coal_yearly() -> Array:
    """The number of those explosions in each year from 1851 on.

    Returns
    -------
    ndarray, shape (112,)
        The counts, oldest first.
    """
    return _last_column("coal_yearly.csv")


def air_conditioning() -> Array:
    """24 times between failures of an aircraft's air conditioning, in hours (Proschan, 1963).

    Returns
    -------
    ndarray, shape (24,)
        The times in hours.
    """
    return _last_column("aircondit7.csv")


def taxi() -> Stream:
    """New York taxi passengers in each half hour, from July 2014 to January 2015.

    The counts are the NYC Taxi and Limousine Commission's, as binned for the Numenta Anomaly
    Benchmark (MIT licence). It marks the marathon, Thanksgiving, Christmas, New Year and a storm.

    Returns
    -------
    Stream
        10,320 bins, in local time.
    """
    return _stream("nyc_taxi.csv")


def nasa() -> Stream:
    """Requests to the Kennedy Space Center's web server, by ten minutes, in July and August 1995.

    Jim Dumoulin logged them, and Martin Arlitt and Carey Williamson gave them to the Internet
    Traffic Archive, which lets them be freely redistributed. The log has no entries from 28 July to
    1 August. A hurricane then shut the server down from 14:52 on that day to 04:36 on 3 August.

    Returns
    -------
    Stream
        8,928 bins, in local time, with NaN where the log has no entries.
    """
    return _stream("nasa_http.csv")


def _stream(name: str) -> Stream:
    with resources.files("pdisorder").joinpath("data", name).open("rb") as file:
        return read(file, absent="missing")[0]


def _last_column(name: str) -> Array:
    lines = resources.files("pdisorder").joinpath("data", name).read_text("ascii").splitlines()
    return np.loadtxt(lines, delimiter=",", skiprows=1, usecols=-1)
