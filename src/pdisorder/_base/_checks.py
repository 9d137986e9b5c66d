"""Validation of arguments. Each error names the argument, the value and the cause."""

import math
import numbers
import sys
from typing import Any, TypeVar

import numpy as np

from ._types import Array, Seed

T = TypeVar("T")

# Products of a few such numbers still fit in a double.
SMALLEST, LARGEST = 1e-100, 1e100
MAX_COUNT = 1e12


def instance(name: str, value: object, kind: type[T]) -> T:
    if not isinstance(value, kind):
        article = "an" if kind.__name__[0] in "AEIOU" else "a"
        raise TypeError(f"{name} must be {article} {kind.__name__}, not {type(value).__name__}")
    return value


def real(name: str, value: Any) -> float:
    """One finite number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {'NaN' if math.isnan(number) else number}")
    return number


def positive(name: str, value: object) -> float:
    number = real(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {number:g}")
    if not SMALLEST <= number <= LARGEST:
        raise ValueError(f"{name} is {number:g}; it must lie between {SMALLEST} and {LARGEST}")
    return number


def nonnegative(name: str, value: object) -> float:
    number = real(name, value)
    if number < 0:
        raise ValueError(f"{name} must not be negative, but is {number:g}")
    return number


def fraction(name: str, value: object) -> float:
    number = real(name, value)
    if not 0 < number < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {number:g}")
    return number


def integer(name: str, value: object, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    number = int(value)
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}")
    if number > most:
        raise ValueError(f"{name} is {number:,}; the limit is {most:,.0f}")
    return number


def floats(name: str, values: Any) -> Array:
    """Real numbers of any shape, which may be NaN or infinite. Masked entries become NaN."""
    try:
        raw = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array of numbers") from None
    try:
        if raw.dtype == object and (pandas := sys.modules.get("pandas")) and values is not None:
            raw = np.where(np.frompyfunc(lambda x: x is pandas.NA, 1, 1)(raw), np.nan, raw)
        if raw.dtype.kind in "fiubO" and values is not None:
            array = raw.astype(np.float64, copy=False)
            return np.where(values.mask, np.nan, array) if np.ma.is_masked(values) else array
    except (TypeError, ValueError, OverflowError):
        pass
    raise TypeError(f"{name} must hold real numbers, not {values!r:.60}")


def refuse(name: str, values: Array, bad: Any, cause: str) -> None:
    """Raise for the first of `values` where `bad` holds."""
    if np.any(bad):
        index = np.unravel_index(np.argmax(bad), values.shape)
        place = f"[{', '.join(map(str, index))}]" if index else ""
        shown = "NaN" if np.isnan(values[index]) else f"{values[index]:.15g}"
        raise ValueError(f"{name}{place} is {shown}; {cause}")


def finite(name: str, values: object) -> Array:
    array = floats(name, values)
    refuse(name, array, ~np.isfinite(array), "it must be finite")
    return array


def durations(name: str, values: object) -> Array:
    """Lengths of time: not negative, perhaps infinite."""
    array = floats(name, values)
    refuse(name, array, ~(array >= 0), "it must be a length of time, 0 or more")
    return array


def vector(name: str, array: Array) -> Array:
    if array.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, but has shape {array.shape}")
    return np.ascontiguousarray(array)


def counts(name: str, values: object) -> Array:
    """Counts per bin, where NaN stands for a missing bin."""
    array = vector(name, floats(name, values))
    integers = isinstance(values, np.ndarray) and values.dtype.kind in "iu"
    if integers and array.min(initial=0) >= 0 and array.max(initial=0) <= MAX_COUNT:
        return array
    whole = (array >= 0) & (array <= MAX_COUNT) & (array == np.floor(array))
    cause = f"a count is a whole number from 0 to {MAX_COUNT:g}, or NaN if the bin is missing"
    refuse(name, array, ~whole & ~np.isnan(array), cause)
    return array


def simplex(name: str, values: object, phases: int) -> Array:
    """Beliefs of shape (..., phases + 1), cleaned of rounding."""
    points = finite(name, values)
    if points.shape[-1:] != (phases + 1,):
        raise ValueError(
            f"{name} must have shape (..., {phases + 1}): one entry per phase, then the "
            f"changed state; got {points.shape}"
        )
    refuse(name, points, points < -1e-9, "a point on the simplex has no negative entry")
    totals = np.asarray(points.sum(axis=-1))
    slack = 1e-6  # admits single precision
    refuse(f"the sum of {name}", totals, abs(totals - 1) > slack, "on the simplex it is 1")
    points = np.maximum(points, 0)
    return np.asarray(points / points.sum(axis=-1, keepdims=True))


def generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be None, a non-negative integer or a numpy Generator, not {rng!r}"
        ) from None
