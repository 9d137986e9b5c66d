"""The laws of an event's mark before and after the change: labels with shares, or distributions.

A mark matters only through its likelihood ratio, which is its chance after the change over its
chance before. That ratio is infinite if the mark proves the change, and 0 if it rules it out.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base import _checks
from .._base._types import Array, Record
from .._prior._scipy import Described, distribution_from_record, frozen
from .._prior._variables import is_discrete, is_variable
from . import _labels

_SIDES = ("before", "after")
_SLACK = 1e-6  # in the sum of the shares, which admits single precision
# A distribution is cut at these chances in each tail, from 1/2 to 1e-13, and then each part again.
_TAILS = 1 / (1 + np.exp(np.sinh(np.linspace(0, 4.1, 65))))
_PARTS = 32
_REACHES = 100, 10_000, 300_000  # from the median of a discrete distribution
_AT_ONCE = 2**15  # marks, so that SciPy's temporary arrays stay in the cache
_VAST = 230.0  # the log of a ratio of about 1e100


class Marks(ABC):
    """`laws` is the pair as the model shows it. `labels` maps each label to its ratio."""

    laws: tuple[Any, Any]
    labels: dict[Any, float] | None = None

    @abstractmethod
    def ratios(self, marks: Any, name: str = "marks") -> Array:
        """Return the likelihood ratio of each mark, and refuse one that cannot occur."""

    @abstractmethod
    def draw(self, changed: bool, size: int, rng: np.random.Generator) -> NDArray[Any]: ...

    @property
    @abstractmethod
    def masses(self) -> Array:
        """The chances before and after, shape (2, k), of sets in which the ratio hardly varies."""

    @abstractmethod
    def record(self) -> Record: ...

    @abstractmethod
    def key(self) -> Hashable:
        """Equal for equal laws."""


class Labelled(Marks):
    labels: dict[Any, float]

    def __init__(self, before: Mapping[Any, Any], after: Mapping[Any, Any]) -> None:
        self.laws = _shares("before", before), _shares("after", after)
        names = [x for x in self.laws[0] | self.laws[1] if any(law.get(x) for law in self.laws)]
        shares = np.array([[law.get(name, 0.0) for name in names] for law in self.laws])
        self._shares = shares / shares.sum(axis=1, keepdims=True)
        with np.errstate(divide="ignore", over="ignore"):
            ratios = self._shares[1] / self._shares[0]
        self.labels = dict(zip(names, ratios.tolist(), strict=True))
        alike = len(set(map(type, names))) == 1 and type(names[0]) in (str, int, float, bool)
        self._names = np.array(names) if alike else np.fromiter(names, object, len(names))

    def __str__(self) -> str:
        return str(self.laws)

    def ratios(self, marks: Any, name: str = "marks") -> Array:
        if hasattr(marks, "__array__"):
            marks = np.asarray(marks)
            _checks.vector(name, marks)
        elif isinstance(marks, str | bytes | Mapping | set) or not hasattr(marks, "__iter__"):
            raise TypeError(f"{name} must be a sequence, with a label for each event")
        if isinstance(marks, np.ndarray) and marks.dtype.kind in "biufU":
            whole_words = marks.astype(np.int32) if marks.itemsize % 4 else marks
            ratios = _labels.values_of_items(self.labels, np.ascontiguousarray(whole_words))
        else:
            marks = marks.tolist() if isinstance(marks, np.ndarray) else list(marks)
            ratios = _labels.values_of_objects(self.labels, marks)
        if np.isnan(ratios.min(initial=0)):
            index = int(np.isnan(ratios).argmax())
            label = marks.item(index) if isinstance(marks, np.ndarray) else marks[index]
            raise ValueError(
                f"{_place(name, index)} is {label!r:.60}, which is not among the model's labels: "
                f"{', '.join(map(repr, self.labels)):.300}"
            )
        return ratios

    def draw(self, changed: bool, size: int, rng: np.random.Generator) -> NDArray[Any]:
        return rng.choice(self._names, size, p=self._shares[int(changed)])

    @property
    def masses(self) -> Array:
        return np.asarray(self._shares)

    def record(self) -> Record:
        for label in self.laws[0] | self.laws[1]:
            if not isinstance(label, str | int | float | None):
                raise ValueError(
                    f"the label {label!r:.60} cannot be saved: only text and numbers can be"
                )
        pairs = ([list(item) for item in law.items()] for law in self.laws)
        return {"family": "labels", **dict(zip(_SIDES, pairs, strict=True))}

    def key(self) -> Hashable:
        return tuple(frozenset(law.items()) for law in self.laws)


class Measured(Marks):
    """Marks that are numbers, such as sizes."""

    def __init__(self, before: Any, after: Any) -> None:
        self.laws = before, after
        self._laws = _Distribution("before", before), _Distribution("after", after)
        if self._laws[0].discrete != self._laws[1].discrete:
            raise TypeError("the distributions in marks must be both discrete or both continuous")

    def __str__(self) -> str:
        return f"({self._laws[0].described}, {self._laws[1].described})"

    def ratios(self, marks: Any, name: str = "marks") -> Array:
        values = _checks.vector(name, _checks.floats(name, marks))
        ratios = np.empty(len(values))
        with np.errstate(all="ignore"):
            for first in range(0, len(values), _AT_ONCE):
                part = slice(first, first + _AT_ONCE)
                before, after = (law.log_density(values[part]) for law in self._laws)
                # At a pole of both densities, the ratio is that of the nearest other number.
                if (poles := (before == np.inf) & (after == np.inf)).any():
                    near = np.nextafter(values[part][poles], self._laws[0].median())
                    before[poles], after[poles] = (law.log_density(near) for law in self._laws)
                logs = after - before
                # A ratio that is merely vast must not pass for a proof.
                ratios[part] = np.exp(np.where(np.isinf(logs), logs, logs.clip(-_VAST, _VAST)))
        if np.isnan(ratios.min(initial=0)):
            index = int(np.isnan(ratios).argmax())
            raise ValueError(
                f"{_place(name, index)} is {values[index]:.15g}, which cannot occur, either before "
                "or after the change"
            )
        return ratios

    def draw(self, changed: bool, size: int, rng: np.random.Generator) -> NDArray[Any]:
        return np.asarray(self._laws[int(changed)].draw(size, rng))

    @cached_property
    def masses(self) -> Array:
        with np.errstate(all="ignore"):
            few = all(law.has_few_values() for law in self._laws)
            masses = self._by_value() if few else self._by_interval()
        if not (abs(masses.sum(axis=1) - 1) < _SLACK).all():
            raise ValueError(f"the distribution functions of marks {self} cannot be evaluated")
        return np.asarray(masses / masses.sum(axis=1, keepdims=True))

    def _by_value(self) -> Array:
        """Take the values one by one, as SciPy would to find each quantile, and then the rest."""
        medians = np.array([law.median() for law in self._laws])[:, None]
        for reach in _REACHES:
            values = np.unique(medians + np.arange(-reach, reach + 1))
            masses = np.exp([law.log_density(values) for law in self._laws])
            if (rest := 1 - masses.sum(axis=1)).max() < 1e-11:
                return np.asarray(masses)
        return np.column_stack([masses, rest.clip(0)])

    def _by_interval(self) -> Array:
        cuts = np.unique(np.concatenate([law.landmarks() for law in self._laws]))
        cuts = cuts[np.isfinite(cuts)]
        finer = cuts[:-1, None] + np.diff(cuts)[:, None] * np.arange(_PARTS) / _PARTS
        cuts = np.union1d(cuts, np.floor(finer) if self._laws[0].discrete else finer)
        return np.array([law.masses(cuts) for law in self._laws])

    def record(self) -> Record:
        records = (law.described.record("the marks' distribution") for law in self._laws)
        return {"family": "distributions", **dict(zip(_SIDES, records, strict=True))}

    def key(self) -> Hashable:
        return tuple(law.described.key() for law in self._laws)


class _Distribution:
    """The methods that marks need, of either of SciPy's kinds of distribution."""

    def __init__(self, side: str, law: Any) -> None:
        name = f"the distribution of marks {side} the change"
        if isinstance(law, type) or not (is_variable(law) or hasattr(law, "rvs")):
            raise TypeError(
                "marks must be two scipy.stats distributions, or two mappings from a label to its "
                f"share, but the one {side} the change is {law!r:.60}"
            )
        self._is_variable = is_variable(law)
        self._law = law = law if self._is_variable else frozen(name, law)
        self.described, self.discrete = Described(law), is_discrete(law)
        self.log_density = law.logpmf if self.discrete else law.logpdf
        self.median = law.median
        self.described.support(name)

    def has_few_values(self) -> bool:
        """Whether it is discrete, with values that are 1 apart, and mostly near its median."""
        if not self.discrete or hasattr(getattr(self._law, "dist", None), "pk"):
            return False
        quartiles = (self._law.icdf if self._is_variable else self._law.ppf)([0.25, 0.75])
        return bool(np.ptp(quartiles) < _REACHES[-1] / 30)

    def draw(self, size: int, rng: np.random.Generator) -> Any:
        if self._is_variable:
            return self._law.sample(size, rng=rng)
        return self._law.rvs(size=size, random_state=rng)

    def landmarks(self) -> Array:
        """Return the ends of the support, and quantiles that reach far into both tails."""
        law = self._law
        lower, upper = (law.icdf, law.iccdf) if self._is_variable else (law.ppf, law.isf)
        return np.concatenate([law.support(), lower(_TAILS), upper(_TAILS)], dtype=float)

    def masses(self, cuts: Array) -> Array:
        """Return the chance of a mark up to the first cut, between each two, and past the last."""
        law = self._law
        below, above = law.cdf(cuts), (law.ccdf if self._is_variable else law.sf)(cuts)
        from_below, from_above = np.diff(np.r_[0, below, 1]), -np.diff(np.r_[1, above, 0])
        return np.asarray(np.where(np.append(below, 1) < 0.5, from_below, from_above).clip(0))


def marks_of(laws: Any) -> Marks:
    if not isinstance(laws, tuple | list) or len(laws) != 2:
        raise TypeError(f"marks must be a pair, (before, after), not {laws!r:.60}")
    labelled = [hasattr(law, "items") for law in laws]
    if labelled[0] != labelled[1]:
        raise TypeError("marks must be two distributions or two mappings, and not one of each")
    return Labelled(*laws) if labelled[0] else Measured(*laws)


def laws_from_record(record: Record) -> tuple[Any, Any]:
    if record["family"] == "labels":
        return dict(record["before"]), dict(record["after"])
    return distribution_from_record(record["before"]), distribution_from_record(record["after"])


def _shares(side: str, given: Mapping[Any, Any]) -> dict[Any, float]:
    shares = {}
    for label, share in given.items():
        if isinstance(label, float | np.floating) and not math.isfinite(label):
            raise ValueError(
                f"marks has the label {label}; a label that is a number must be finite"
            )
        name = f"the share of {label!r:.60} {side} the change"
        plain = label.item() if isinstance(label, np.number | np.str_ | np.bool_) else label
        shares[plain] = _checks.nonnegative(name, share)
    if abs((total := math.fsum(shares.values())) - 1) > _SLACK:
        raise ValueError(
            f"the shares of marks {side} the change sum to {total:.9g}; they must sum to 1"
        )
    return shares


def _place(name: str, index: int) -> str:
    return f"{name}[{index}]" if name == "marks" else name
