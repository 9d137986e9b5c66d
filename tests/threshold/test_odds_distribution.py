"""The atoms of the odds, against every path of counts."""

import numpy as np
import pytest
from scipy import stats

from pdisorder._threshold._odds_distribution import Atoms


@pytest.mark.parametrize(("mean", "ratio", "jump"), [(30, 1.5, 1), (400, 1.2, 1), (400, 1.1, 1e9)])
def test_three_bins_ring_as_often_as_their_paths_do(mean, ratio, jump):
    """After a `jump` in the hazard, all atoms are heavy, and their table has to grow."""
    counts = np.arange(*stats.poisson.ppf([1e-9, 1 - 1e-9], mean))
    chances = stats.poisson.pmf(counts, mean) / stats.poisson.pmf(counts, mean).sum()
    factors = ratio**counts * np.exp(mean * (1 - ratio))
    atoms, masses, odds = Atoms(0.0), np.ones(1), np.zeros(1)
    for hazard in (1e-3 / jump, 1.3e-3, 0.9e-3):
        fresh = hazard * (1 + factors) / 2
        found = atoms.step(chances, np.array([factors, fresh]), 0.37)
        masses, odds = np.outer(masses, chances), np.outer(odds, factors) + fresh
        stays = odds < 0.37
        assert found == pytest.approx(masses[~stays].sum(), rel=2e-3, abs=1e-15)
        masses, odds = masses[stays] / masses[stays].sum(), odds[stays]
        assert atoms.mean == pytest.approx(masses @ odds, rel=2e-3)
    assert found > 1e-7
