"""Covariates in the forms in which users hold them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base import _checks
from ..._base._types import Array
from ..._reading._formats._frames import has_dates

MOST_COVARIATES = 12  # so that the filter has room for four seasons beside them
_FEW_VALUES = 10  # and one in so many on each side lies outside the usual range
_WILD = 20  # usual ranges from their middle. Even a log-normal value is seldom beyond 10.
_MOST_REACH = 2.5  # widths of the history's whole range, beyond which no effect is extrapolated


def unnamed(count: int) -> list[str]:
    return [f"covariate {i + 1}" for i in range(count)]


def names_in(covariates: Any) -> tuple[str, ...]:
    """The names of columns, if that is what they are."""
    listed = covariates if isinstance(covariates, list | tuple) else [covariates]
    return tuple(dict.fromkeys(listed)) if all(isinstance(x, str) for x in listed) else ()


def named(covariates: Any) -> dict[str, Any]:
    """Each one's values, unchecked."""
    if covariates is None or (isinstance(covariates, list | tuple) and not covariates):
        return {}
    if names_in(covariates):
        raise ValueError(
            f"covariates is {covariates!r}, but names of columns need a data frame with dates; "
            "give the values, as {name: values}"
        )
    if isinstance(covariates, Mapping):
        return {str(name): values for name, values in covariates.items()}
    if hasattr(covariates, "columns"):
        return {str(name): covariates[name] for name in covariates.columns}
    if name := getattr(covariates, "name", None):
        return {str(name): covariates}
    values = _checks.floats("covariates", covariates)
    columns = list(values.T) if values.ndim == 2 else [covariates]
    return dict(zip(unnamed(len(columns)), columns, strict=True))


def columns_in(counts: Any, covariates: Any) -> tuple[Any, tuple[str, ...]]:
    """The counts, and the names of the covariates that are columns beside them.

    Those of a dated series become columns, so that they follow its rows into their bins.
    """
    if covariates is None or not has_dates(counts):
        return counts, ()
    if hasattr(counts, "columns") and (names := names_in(covariates)):
        return counts, names
    if not (hasattr(counts, "index") and (columns := named(covariates))):
        return counts, ()
    frame = counts.copy() if hasattr(counts, "columns") else counts.to_frame("count")
    for name, values in columns.items():
        dated = hasattr(values, "reindex") and has_dates(values)
        frame[name] = values if dated else checked({name: values}, len(frame))[name]
    return frame, tuple(columns)


def of_one_bin(covariates: Any) -> dict[str, Array]:
    """From a mapping or a row of a data frame, or from values in their order."""
    if covariates is None:
        return {}
    if hasattr(covariates, "keys"):
        return checked(named(dict(covariates)), 1)
    return checked(named(_checks.floats("covariates", covariates).reshape(1, -1)), 1)


def are_wild(values: Array) -> NDArray[np.bool_]:
    """Judged by the distinct values, so that a flag, or a sentinel that repeats, does no harm."""
    distinct = np.unique(values[np.isfinite(values)])
    if len(distinct) < _FEW_VALUES:
        return np.zeros(len(values), bool)
    low, high = _limits(distinct)
    return np.asarray((values < low) | (values > high))


def plausible_range(history: Array) -> tuple[float, float]:
    """Return the limits beyond which a later value is wild. They hold all of the history."""
    distinct = np.unique(history[np.isfinite(history)])
    if len(distinct) < 2:
        return -np.inf, np.inf
    low, high = _limits(distinct)
    if len(distinct) >= _FEW_VALUES:
        reach = _MOST_REACH * (distinct[-1] - distinct[0])
        low, high = max(low, distinct[0] - reach), min(high, distinct[-1] + reach)
    return min(low, distinct[0]), max(high, distinct[-1])


def _limits(distinct: Array) -> tuple[float, float]:
    low, high = distinct[[len(distinct) // _FEW_VALUES, -1 - len(distinct) // _FEW_VALUES]]
    return (low + high) / 2 - _WILD * (high - low), (low + high) / 2 + _WILD * (high - low)


def checked(covariates: Mapping[str, Any], size: int) -> dict[str, Array]:
    """A number for each bin, which is NaN if it is missing."""
    _checks.integer("the number of covariates", len(covariates), least=0, most=MOST_COVARIATES)
    columns = {}
    for name, given in covariates.items():
        values = _checks.floats(f"the covariate {name!r}", np.nan if given is None else given)
        if values.shape not in ((), (size,)):
            raise ValueError(
                f"the covariate {name!r} has shape {values.shape}; give one value for each of "
                f"{size} bins"
            )
        cause = "a covariate must lie within ±1e100, or be NaN if it is missing"
        _checks.refuse(name, values, abs(values) > _checks.LARGEST, cause)
        columns[name] = np.broadcast_to(values, size)
    return columns
