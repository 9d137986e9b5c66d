"""The log-likelihood of a phase-type law, with its gradient.

exp(tR) is a uniformised series over the part of t that is less than one step, times one repeated
square for each binary digit of the whole steps. So the work grows only with the logarithm of the
stiffness. The gradient comes from one pass back through the same products.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._base._types import Array

_TINY = 1e-150


@dataclass(frozen=True)
class Lifetimes:
    """Positive times, whether each was still running, and how many lifetimes each stands for."""

    times: Array
    running: NDArray[np.bool_]
    weights: Array


def log_likelihood(
    sample: Lifetimes, initial: Array, generator: Array, exits: Array
) -> tuple[float, Array, Array, Array]:
    """The log-likelihood, and its derivatives by `initial`, `generator` and `exits`."""
    order, speed = len(exits), -generator.diagonal().min()
    rest, whole = np.modf(sample.times * speed)
    moves, terms = np.eye(order) + generator / speed, order + 12
    powers = np.empty((terms, order, order))
    powers[0] = np.eye(order)
    for k in range(1, terms):
        powers[k] = powers[k - 1] @ moves
    # The last column, a whole step, makes the first square.
    poisson = np.empty((terms, len(rest) + 1))
    poisson[0], poisson[1:] = np.exp(-np.append(rest, 1)), np.append(rest, 1)
    poisson[1:] /= np.arange(1, terms)[:, None]
    poisson = poisson.cumprod(axis=0)

    masses = (initial @ powers).T @ poisson[:, :-1]
    square = (poisson[:, -1] @ powers.reshape(terms, -1)).reshape(order, order)
    steps, log_scale, total, trail = whole.astype(np.int64), 0.0, 0.0, []
    for height in range(int(steps.max()).bit_length()):
        peak = square.max()
        square, log_scale = square / peak, 2 * log_scale + math.log(peak)
        digit = (steps >> height & 1).astype(bool)
        trail.append((square, peak, digit, masses))
        masses = np.where(digit, square.T @ masses, masses)
        total += log_scale * (sample.weights @ digit)
        square = square @ square
    ends = np.where(sample.running, 1.0, exits[:, None])
    chances = (masses * ends).sum(axis=0) + _TINY
    total += sample.weights @ np.log(chances)

    shares = sample.weights / chances
    by_exits, by_masses = masses @ (shares * ~sample.running), ends * shares
    by_square = np.zeros((order, order))
    for square, peak, digit, masses in reversed(trail):
        by_square = (
            by_square @ square.T + square.T @ by_square + (masses * digit) @ by_masses.T
        ) / peak
        by_masses = np.where(digit, square @ by_masses, by_masses)
    by_series = poisson[:, :-1] @ by_masses.T
    by_powers = initial[:, None] * by_series[:, None] + poisson[:, -1, None, None] * by_square
    for k in range(terms - 2, 0, -1):
        by_powers[k] += by_powers[k + 1] @ moves.T
    by_moves = np.einsum("kij,kil->jl", powers[:-1], by_powers[1:])
    return float(total), np.einsum("kij,kj->i", powers, by_series), by_moves / speed, by_exits
