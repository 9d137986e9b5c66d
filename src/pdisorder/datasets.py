"""Real data that come with the package, from the R package `boot`."""

from importlib import resources

import numpy as np

from ._base._types import Array

__all__ = ["air_conditioning", "coal", "coal_yearly"]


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


def _last_column(name: str) -> Array:
    lines = resources.files("pdisorder").joinpath("data", name).read_text("ascii").splitlines()
    return np.loadtxt(lines, delimiter=",", skiprows=1, usecols=-1)
