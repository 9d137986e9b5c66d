"""The effects of holidays and other recurring days, with their uncertainty.

For each slot of the day, the log of a special day's count over an ordinary day's forecast is a
linear model in the terms of `_days`. Each holiday has few examples, so its own terms are shrunk to
those of all holidays, with variances found by EM. One that the history has not shown gets the
common effect, and the variance between holidays. An effect also varies between occasions.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..._base import _checks, _records
from ..._base._calendar import Ticks
from ..._base._types import Array, Record
from ..._reading._countries import WORKING_WEEKEND
from .. import _constants as c
from ._days import (
    BESIDE,
    LIKE_REST,
    OWN,
    OWN_LIKE_REST,
    RECURRING,
    Days,
    Flags,
    Recurring,
    Term,
    weekday,
)
from ._tallies import PSEUDO, Tallies

_BLOCK = 256  # rows whose effects are computed together, and kept
_ROUNDS = 5  # of Fisher scoring and EM. More move a forecast by a small part of its error.
_LARGEST = 25.0  # effect, which takes a stream of zeros to a billion events
_ARRAYS = (
    "rows",
    "values",
    "weights",
    "variances",
    "occasions",
    "unlike_rest",
    "unsteady",
    "exceptions",
)


@dataclass(frozen=True, eq=False)
class Effects:
    """The model is kept as its data, which are far smaller than its covariances."""

    days: Days
    recurring: tuple[Recurring, ...]
    rows: Array  # the special ones of the history
    values: Array  # by slot and row: the effect that was seen
    weights: Array  # its precision
    variances: Array  # of the terms of each group, before any data
    occasions: Array  # for each kind of row, the variance between occasions over its scale
    unlike_rest: Array  # by slot and weekday: the log of a day of rest's mean over this day's
    unsteady: Array  # by weekday: the variance that it has beyond the others
    exceptions: Array  # for each of the history's terms, what is added to its prior variance
    _blocks: dict[int, Array] = field(default_factory=dict, init=False)

    def at(self, first: int, count: int) -> Array:
        """The effect on the log of the mean in these bins, and below it its standard deviation."""
        rows, places = self.days.locate(first, count)
        low, high = int(rows.min()) // _BLOCK, int(rows.max()) // _BLOCK
        blocks = [self._block(i) for i in range(low, high + 1)]
        table = np.concatenate(blocks, axis=2) if high > low else blocks[0]
        return _in_bins(table, rows - low * _BLOCK, places)

    def held_out(self, first: int, count: int) -> Array:
        """As `at`, for bins of the history, each as if its own row had not been seen."""
        rows, places = self.days.locate(first, count)
        all_rows = np.arange(rows.min(), rows.max() + 1)
        means, variances = np.zeros((2, self.days.slots, len(all_rows)))
        kinds, special = np.zeros(len(all_rows), np.int64), self.rows.astype(np.int64) - rows.min()
        means[:, special], variances[:, special], kinds[special] = self._left_out()
        return _in_bins(self._spread(all_rows, means, variances, kinds), rows - rows.min(), places)

    def _left_out(self) -> tuple[Array, Array, Ticks]:
        """Each row's leave-one-out effect, the variance of that estimate, and its kind."""
        _, design, kinds = self.design
        means, variances = self.predict(design)
        remaining = np.maximum(1 - self.weights * variances, 1e-9)  # 1 less the leverage
        return self.values - (self.values - means) / remaining, variances / remaining, kinds

    def forecast(self, rows: Ticks) -> Array:
        """By slot and row: the effect, and below it its standard deviation."""
        values, kinds = self.days.terms(rows, self.recurring)
        means, variances = np.zeros((2, self.days.slots, len(rows)))
        if len(special := np.flatnonzero(np.any([*values.values()], axis=0))):
            terms, design, _ = self._design(rows[special], self.design[0])
            fitted = len(self.design[0])
            means[:, special], variances[:, special] = self.predict(design[..., :fitted])
            mean, variance = self.prior(terms[fitted:])
            means[:, special] += design[..., fitted:] @ mean
            variances[:, special] += design[..., fitted:] ** 2 @ variance
        return self._spread(rows, means, variances, kinds)

    def predict(self, design: Array) -> tuple[Array, Array]:
        mean, covariance = self.posterior
        return (design @ mean[..., None])[..., 0], (design @ covariance * design).sum(axis=2)

    def prior(self, terms: list[Term]) -> tuple[Array, Array]:
        groups = np.array([term.group for term in terms], np.int64)
        shares = [1 if term.name == WORKING_WEEKEND else c.REST_SHARE for term in terms]
        return np.multiply(shares, groups == LIKE_REST), self.variances[groups]

    @cached_property
    def design(self) -> tuple[list[Term], Array, Ticks]:
        """The history's terms, their values by slot, row and term, and the rows' kinds."""
        return self._design(self.rows.astype(np.int64), [])

    @cached_property
    def posterior(self) -> tuple[Array, Array]:
        terms, design, _ = self.design
        mean, variance = self.prior(terms)
        weighted = design.swapaxes(1, 2) * self.weights[:, None]
        covariance = np.linalg.inv(weighted @ design + np.diag(1 / (variance + self.exceptions)))
        gradient = weighted @ (self.values - design @ mean)[..., None]
        return mean + (covariance @ gradient)[..., 0], np.asarray(covariance, float)

    def record(self) -> Record:
        arrays = {name: _records.packed(getattr(self, name)) for name in _ARRAYS}
        return {"recurring": list(map(list, self.recurring)), **arrays}

    @classmethod
    def from_record(cls, days: Days, record: Record) -> Effects:
        arrays = {x: _checks.finite(x, _records.unpacked(record[x])) for x in _ARRAYS}
        shapes = dict.fromkeys(("values", "weights"), (days.slots, len(arrays["rows"])))
        shapes |= {"unlike_rest": (days.slots, 7), "unsteady": (1, 7)}
        arrays |= {name: arrays[name].reshape(shape) for name, shape in shapes.items()}
        return cls(days, tuple(Recurring(str(x), int(y)) for x, y in record["recurring"]), **arrays)

    def _design(self, rows: Ticks, fitted_terms: list[Term]) -> tuple[list[Term], Array, Ticks]:
        values, kinds = self.days.terms(rows, self.recurring)
        terms = list(dict.fromkeys([*fitted_terms, *values]))
        design = np.zeros((self.days.slots, len(rows), len(terms)))
        unlike_work = self.unlike_rest - self.unlike_rest[:, :5].mean(axis=1, keepdims=True)
        for i, term in enumerate(terms):
            contrasts = unlike_work if term.name == WORKING_WEEKEND else self.unlike_rest
            if term in values:
                design[..., i] = values[term] * (contrasts[:, weekday(rows)] if term.by_rest else 1)
        return terms, design, kinds

    def _spread(self, rows: Ticks, means: Array, variances: Array, kinds: Ticks) -> Array:
        variances = np.minimum(
            variances + self.occasions[kinds] * _scale(means), c.MOST_EFFECT_VARIANCE
        )
        return np.array([means, np.sqrt(variances + self.unsteady[:, weekday(rows)])])

    def _block(self, index: int) -> Array:
        if index not in self._blocks:
            if len(self._blocks) > 4:
                self._blocks.clear()
            self._blocks[index] = self.forecast(np.arange(_BLOCK) + index * _BLOCK)
        return self._blocks[index]


def _scale(effects: Array) -> Array:
    """A large effect varies more between occasions."""
    return np.asarray(c.TYPICAL_EFFECT**2 + np.minimum(effects**2, 1))


def _in_bins(table: Array, rows: Ticks, places: Array) -> Array:
    """Bins that are shorter than a slot lie on a line between the middles of two."""
    low = np.clip(np.floor(places - 0.5), 0, table.shape[1] - 1).astype(np.int64)
    high, share = np.minimum(low + 1, table.shape[1] - 1), np.clip(places - 0.5 - low, 0, 1)
    return np.asarray((1 - share) * table[:, low, rows] + share * table[:, high, rows])


def learn_effects(tallies: Tallies, recurring: tuple[Recurring, ...]) -> Effects | None:
    """None if all days are alike."""
    days, scatter = tallies.days, tallies.scatter
    unsteady = scatter[:1] - scatter[0].min()
    if not (days.holidays or recurring or unsteady.any()):
        return None
    special = days.terms(tallies.rows, recurring)[1] > 0
    counts = tallies.counts[:, special]
    means = tallies.means[:, special]
    rows = tallies.rows[special]
    scatter, blank = scatter[:, weekday(rows)], np.zeros(counts.shape)
    priors, first_guesses = np.square(c.EFFECT_SPREADS), np.square(c.OCCASION_SPREADS)
    fitted, t_weights = np.nan_to_num(tallies.logs[:, special]), np.ones(counts.shape)
    unlike_rest = tallies.unlike_rest()
    effects = Effects(
        days,
        recurring,
        rows.astype(float),
        blank,
        blank,
        priors,
        first_guesses,
        unlike_rest,
        unsteady,
        np.empty(0),
    )
    terms, _, kinds = design = effects.design
    groups = np.array([term.group for term in terms], np.int64)
    exceptions = _exceptions(
        groups, design[1][0] > 0, tallies.logs[:, special], scatter + 1 / (means + PSEUDO)
    )
    variances, occasions = priors.copy(), first_guesses.copy()
    for _ in range(_ROUNDS):
        fitted = np.clip(fitted, -_LARGEST, _LARGEST)
        expected = means * np.exp(fitted) + 1e-12
        steps = np.log1p((counts - expected) / (expected + PSEUDO)) * (1 + PSEUDO / expected)
        values = fitted + np.minimum(steps, abs(np.log((counts + 1) / expected)) + 1) * (means > 0)
        noise = scatter + 1 / expected
        total = noise + occasions[kinds] * _scale(fitted)
        effects = replace(
            effects,
            values=values,
            weights=t_weights / total,
            variances=variances.copy(),
            occasions=occasions.copy(),
            exceptions=exceptions,
        )
        vars(effects)["design"] = design  # the same rows have the same terms
        fitted, fit_variances = effects.predict(design[1])
        squares = (values - fitted) ** 2 + fit_variances
        # Student's t, so that a storm on one holiday does not spoil its forecast.
        t_weights = np.minimum((c.EFFECT_FREEDOM + 1) / (c.EFFECT_FREEDOM + squares / total), 1)
        for kind in np.unique(kinds):
            scale, of_kind = _scale(fitted) / total, kinds == kind
            information = (scale**2)[:, of_kind].sum()
            slope = (scale * (t_weights * squares / total - 1))[:, of_kind].sum()
            # One imagined occasion, at the first guess, keeps this off 0.
            share = 1 / (1 + of_kind.sum())
            estimate = max(occasions[kind] + slope / (information + 1e-300), 0)
            occasions[kind] = (1 - share) * estimate + share * first_guesses[kind]
        mean, covariance = effects.posterior
        for group in (OWN, OWN_LIKE_REST, BESIDE):
            in_group = (groups == group) & (exceptions == 0)
            # MacKay's form of the update, in which only the terms that the data inform count.
            freedom = (1 - covariance.diagonal(0, 1, 2)[:, in_group] / variances[group]).sum()
            squared = (mean[:, in_group] ** 2).sum()
            variances[group] = (squared + days.slots * priors[group]) / (freedom + days.slots)
    return effects


def _exceptions(groups: Ticks, present: Flags, logs: Array, noise: Array) -> Array:
    """A holiday whose occasions agree that it is unlike the others is not shrunk to them."""
    extra_variances, holiday_terms = np.zeros(len(groups)), np.flatnonzero(groups == OWN)
    logs, noise = np.nan_to_num(logs).mean(axis=0), noise.mean(axis=0)
    if len(holiday_terms):
        gaps = logs - np.median(logs[present[:, holiday_terms].any(axis=1)])
        for i in holiday_terms:
            occasions = np.sort(gaps[present[:, i]])
            middles = occasions[[(len(occasions) - 1) // 2, len(occasions) // 2]]
            least = abs(middles).min() * (middles.prod() > 0)
            null_variance = noise[present[:, i]].mean() + c.EFFECT_SPREADS[BESIDE] ** 2
            if least**2 > c.OUTLIER**2 * null_variance:
                extra_variances[i] = least**2
    return extra_variances


def factors(effects: Effects) -> dict[str, float]:
    """For each holiday and recurring day of the history, its bins' mean over ordinary ones'."""
    terms, design, _ = effects.design
    means, ratios = np.clip(effects.predict(design)[0], -_LARGEST, _LARGEST), {}
    seen, days = effects.weights.max(axis=0) > 1e-9, effects.days
    for i, term in enumerate(terms):
        if term.group == RECURRING and days.calendar.months:
            ratios[term.name] = float(np.exp(effects.posterior[0][0, i]))
        elif term.group in (OWN, RECURRING) and (rows := seen & (design[0, :, i] > 0)).any():
            name = term.name if days.daily else f"a bin with {term.name}"
            ratios[name] = float(np.exp(means[:, rows]).mean())
    return ratios
