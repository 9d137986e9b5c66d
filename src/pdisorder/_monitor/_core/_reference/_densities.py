"""The negative binomial law of a count, with the variance mean * (1 + excess).

Its size, or shape, is mean / excess. A count need not be whole, since a clipped one is not.
"""

import math

import numpy as np
from scipy import special

from ...._base._types import Array


def log_ratio(count: float, mean: float, excess: float, growth: float) -> float:
    """The log-likelihood ratio of a mean that is 1 + growth times as large, at the same size."""
    shrunk = growth * excess / (1 + excess)
    return float(special.xlog1py(count, growth)) - (count + mean / excess) * math.log1p(shrunk)


def score(count: float, mean: float, excess: float) -> float:
    """The deviance residual, which is about standard normal and grows with the count."""
    growth = count / mean - 1
    return math.copysign(math.sqrt(max(2 * log_ratio(count, mean, excess, growth), 0)), growth)


def count_at(target: float, mean: float, excess: float) -> float:
    """The count with this score, by six of Newton's steps from the normal approximation."""
    least = 1e-6 * mean
    count = max(mean + target * math.sqrt(mean * (1 + excess)), least)
    for _ in range(6):
        current = score(count, mean, excess)
        slope = math.log1p((count - mean) / (mean + excess * count)) / current
        count = max(count + (target - current) / slope, least)
    return count


def clipped(count: float, mean: float, excess: float, above: float, below: float) -> float:
    """The nearest count whose score is at most `above` and at least `-below`."""
    residual = score(count, mean, excess)
    if residual > above:
        return count_at(above, mean, excess)
    if residual < -below:
        return count_at(-below, mean, excess)
    return count


def log_peak(count: float, size: float) -> float:
    """The log-probability of a count at a mean equal to it, less that of a Poisson count.

    At any other mean with this size, the log-probability is lower by half the squared score.
    """
    if count == 0:
        return 0.0
    gammas = float(special.gammaln(count) - special.betaln(count, size))
    return gammas - count * math.log(size) - (count + size) * math.log1p(count / size) + count


def log_chances(count: float, means: Array, excesses: Array) -> Array:
    """The log-probability of a count under each forecast, short of a term in the count alone.

    As in the kernel, log Γ(1 + size + count) - log Γ(1 + size) comes from the midpoint rule and its
    first correction. That is within 0.011 for the smallest sizes, and far closer for others.
    """
    sizes = means / excesses
    top, bottom = count + sizes + 0.5, sizes + 0.5
    gammas = count * np.log(top) + bottom * np.log1p(count / bottom) + count / (24 * top * bottom)
    powers = count * np.log(excesses / (1 + excesses)) - sizes * np.log1p(excesses)
    return np.asarray(gammas - np.log1p(count / sizes) + powers)
