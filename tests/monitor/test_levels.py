"""The recursions over sequences of levels, against a list of all the sequences."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from pdisorder._monitor._levels import Levels

EDGES, PENALTY, SIZE = np.array([1, 2, 4, 5, 8, 11], np.int64), 6, 2.0


def gain(seen, start, stop, sign=0, least=1.0):
    """With one dispersion in all bins the counts are negative binomial, and have equal weights."""
    count, expected, _ = seen[:, start:stop].sum(axis=1)
    ratio = count / expected
    ratio = max(ratio, least) if sign > 0 else min(ratio, least) if sign else ratio
    shape = SIZE * expected
    changed, normal = stats.nbinom.logpmf(count, shape, [SIZE / (SIZE + ratio), SIZE / (SIZE + 1)])
    return changed - normal - PENALTY


def sequences(seen, edges, *side):
    """The last start and the total gain of each way to cut the span of these edges."""
    for size in range(len(edges) - 1):
        for inner in itertools.combinations(edges[1:-1], size):
            cuts = [edges[0], *inner, edges[-1]]
            yield cuts[-2], sum(gain(seen, *pair, *side) for pair in itertools.pairwise(cuts))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("sign", "least"), [(1, 1.3), (-1, 0.8)])
def test_the_recursions_agree_with_every_sequence(seed, sign, least):
    rng = np.random.default_rng(seed)
    expected = rng.uniform(20, 40, 12)
    counts = rng.poisson(expected * rng.lognormal(0.4 * sign, 0.6, 4).repeat(3))
    seen = np.array([counts, expected, expected * (1 + 1 / SIZE)])
    levels = Levels(seen, EDGES, 1.0)

    def total(edges):
        gains = [x for _, x in sequences(seen, edges, sign, least)]
        return special.logsumexp(gains) if gains else -np.inf

    forwards = [total(EDGES[: k + 1]) for k in range(len(EDGES))]
    assert_allclose(levels.reached(sign, least), forwards, atol=1e-9)
    backwards = [total(EDGES[k:]) for k in range(len(EDGES))]
    assert_allclose(levels.reached(sign, least, backwards=True), backwards, atol=1e-9)
    assert EDGES[levels.last_start()] == max(sequences(seen, EDGES), key=lambda x: x[1])[0]
    ratio = counts[1:11].sum() / expected[1:11].sum()
    assert levels.gains_at(ratio)[-1] == pytest.approx(gain(seen, 1, 11) + PENALTY)
