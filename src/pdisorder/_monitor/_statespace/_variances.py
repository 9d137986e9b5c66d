"""The variances of the state-space model, from the likelihood of its one-step forecasts.

Each variance that makes the level less predictable has a gamma prior on its standard deviation,
which pulls it towards zero but keeps the estimate off it (Chung and others, 2013).
"""

from typing import NamedTuple

import numpy as np

from ..._base import _simd
from ..._base._types import Array
from .. import _constants as c
from .._core._arrays import ANOMALOUS, AR, COUNT, FIRST_HARMONIC, LEVEL, SLOPE, Noise
from .._core._kernel import log_likelihoods
from .._tuning import Tuning
from ._regression import Regression

# The search runs over the logarithms of these. Variances are relative to that of a count about the
# regression, and the last three to what the history as a whole could show.
PARAMETERS = {
    "overdispersion": (1e-4, 10),  # that is new in each bin
    "linear": (1e-2, 1e2),  # the odds on the part of it that grows only as the mean does
    "ar": (1e-5, 30),
    "memory": (0.3, 100),  # of the AR(1) component, in bins after the first
    "drift": (1e-12, 10),
    "trend": (1e-4, 30),
    "bending": (1e-4, 1e6),  # of the trend
    "reshaping": (1e-3, 10),  # of the seasons
}
_LOW, _HIGH = np.log(list(PARAMETERS.values())).T
_SEARCHED = 3000  # of the latest observed bins. More would cost time and move the variances little.
_DIFFERENCE = 1e-3  # for the derivatives
_TOLERANCE = 0.05  # of the log-likelihood. A standard error is worth 0.5.
MOST_STEPS = 60
_MOVES = _DIFFERENCE * np.eye(len(PARAMETERS) + 1, len(PARAMETERS), -1)


class Model(NamedTuple):
    """With one more axis in front, these hold several models."""

    noise: Array
    drift: Array  # the variance that each state gains in a bin
    moments: Array  # before the first bin


class Optimum(NamedTuple):
    logs: Array
    loss: float
    converged: bool


class Search:
    """With a `fading` below 1, the first regressor is the calendar effect's standard error."""

    def __init__(
        self, bins: Array, harmonics: Array, regression: Regression, fading: float, tuning: Tuning
    ):
        self._fading, self._medians = fading, tuning.prior_medians
        self._regression, self._size = regression, max(len(bins), 100)
        seen = np.flatnonzero(np.isfinite(bins[:, COUNT]) & (bins[:, ANOMALOUS] == 0))
        self._first = int(seen[-_SEARCHED:][0])
        self._bins, self._harmonics = bins[self._first :].copy(), harmonics[self._first :]
        self._unit = min(regression.variance_ratio / regression.mean, 1.0)
        self._width = _simd.width()
        self._first_levels = {at: regression.level_at(at) for at in {0, self._first}}
        self._constants, self._factors = self._linear_parts()
        self._priors = _Priors(tuning)

    def guess(self) -> Array:
        """From robust moments of the residuals, which a few shifts cannot move."""
        regression = self._regression
        white = min(regression.white_ratio / regression.variance_ratio, 1)
        excess = max(white - 1 / regression.variance_ratio, 0.02)
        odds, memory = self._medians
        values = excess, odds, max(1 - white, 0.05), memory, 1e-3, 1, 0.1, 0.05
        return np.asarray(np.log(values))

    def model(self, logs: Array, first: int = 0) -> Model:
        """One model for each row of `logs`, to begin at bin 0 or at the first that is searched."""
        regression, values = self._regression, np.exp(logs)
        excess, odds, ar, memory = values.T[:4]
        excess, persistence = excess * regression.variance_ratio / (1 + odds), memory / (1 + memory)
        noise = np.empty((len(logs), len(Noise._fields)))
        noise[:, 0], noise[:, 1] = excess * odds, excess / max(regression.mean, 1)
        noise[:, 2], noise[:, 3:] = persistence, (c.OUTLIER, c.VAGUE, self._fading)
        # The drifts and the first variances are linear in the parameters, but for the AR(1) drift.
        drift, variances = self._constants + values @ self._factors
        drift[:, AR] = ar * self._unit * (1 - persistence**2)
        states = drift.shape[1]
        moments = np.zeros((len(logs), states + 1, states))
        moments[:, 0, LEVEL] = self._first_levels[first]
        moments[:, 0, states - len(regression.powers) :] = regression.coefficients
        moments.reshape(len(logs), -1)[:, states :: states + 1] = variances
        return Model(noise, drift, moments)

    def _linear_parts(self) -> tuple[Array, Array]:
        """For the drifts and then the variances: a constant, and a factor on each parameter."""
        regression, unit, size = self._regression, self._unit, self._size
        others = FIRST_HARMONIC + (self._fading < 1)
        states, at = others + len(regression.powers), list(PARAMETERS).index
        constants, factors = np.zeros((2, 1, states)), np.zeros((2, len(PARAMETERS), states))
        drift, variance = factors
        constants[:, 0, FIRST_HARMONIC:others] = [[1 - self._fading**2], [1.0]]
        drift[at("drift"), LEVEL], constants[1, 0, LEVEL] = unit, unit / (1 + unit)
        drift[at("bending"), SLOPE] = unit / size**3
        variance[at("trend"), SLOPE] = regression.slope**2 + unit / size**3
        variance[at("ar"), AR] = unit
        drift[at("reshaping"), others:] = regression.powers / size
        # The regression saw the seasons' mean shape, and the first may be a third of a drift away.
        constants[1, 0, others:] = regression.variances
        variance[at("reshaping"), others:] = regression.powers / 3
        return constants, factors

    def optimise(self, logs: Array, most_steps: int = MOST_STEPS) -> Optimum:
        """Newton's method, with the outer product of the bins' gradients for the Hessian."""
        loss, gradient, hessian = self._expand(logs)
        length = 1.0
        for _ in range(most_steps):
            free = np.where(gradient > 0, logs > _LOW, logs < _HIGH)
            step = np.zeros(len(logs))
            step[free] = -length * np.linalg.solve(hessian[free][:, free], gradient[free])
            if -gradient @ step < 2 * _TOLERANCE:
                return Optimum(logs, loss, True)
            trial = (logs + step).clip(_LOW, _HIGH)
            if (expansion := self._expand(trial))[0] < loss:
                logs, (loss, gradient, hessian), length = trial, expansion, min(2 * length, 1)
            else:
                length /= 3
        return Optimum(logs, loss, False)

    def _expand(self, logs: Array) -> tuple[float, Array, Array]:
        """The penalised loss, its gradient, and a positive approximation to its Hessian."""
        # With no season or covariate, the last parameter does nothing. The kernel takes eight
        # models in a pass, so leaving out the ninth saves a pass.
        moves = _MOVES if len(self._regression.powers) else _MOVES[:-1]
        model = self.model(logs + moves, self._first)
        scores = np.zeros((len(logs), len(self._bins)))
        terms = log_likelihoods(*model, self._bins, self._harmonics, self._width)
        scores[: len(terms) - 1] = (terms[1:] - terms[0]) / _DIFFERENCE
        penalty, gradient, curvature = self._priors.penalty(logs)
        gradient -= scores.sum(axis=1)
        # A variance is the exponential of its parameter, which bends the loss by its own slope.
        hessian = scores @ scores.T + np.diag(curvature + abs(gradient) / 3 + 0.01)
        return penalty - terms[0].sum(), gradient, hessian


class _Priors:
    def __init__(self, tuning: Tuning) -> None:
        (ar, *slow), (odds, memory) = tuning.prior_rates, tuning.prior_medians
        self._rates = np.array([c.SPREAD_PRIOR_RATE, 0, ar, 0, *slow])
        self._centres = np.log([1, odds, 1, memory, 1, 1, 1, 1])
        odds, memory = tuning.prior_precisions
        self._half_precisions = np.array([0, odds, 0, memory, 0, 0, 0, 0])
        self._shapes = tuning.prior_shape * (self._half_precisions == 0)

    def penalty(self, logs: Array) -> tuple[float, Array, Array]:
        """Minus the log of the priors, with its first and second derivatives."""
        rate_terms, deviations = self._rates * np.exp(logs / 2), logs - self._centres
        return (
            float(
                rate_terms.sum() - self._shapes @ logs / 2 + self._half_precisions @ deviations**2
            ),
            (rate_terms - self._shapes) / 2 + 2 * self._half_precisions * deviations,
            rate_terms / 4 + 2 * self._half_precisions,
        )
