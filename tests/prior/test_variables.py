"""SciPy's newer distribution objects, against the same laws in their older form."""

import numpy as np
import pytest
from scipy import stats

from pdisorder import Model, PhaseType, datasets, simulate, solve

GAMMA = stats.make_distribution(stats.gamma)
NORMAL = stats.Normal(mu=50, sigma=20)


@pytest.mark.parametrize(
    ("new", "old"),
    [
        (GAMMA(a=2) * 25, PhaseType.erlang(2, 0.04)),
        (stats.truncate(NORMAL, lb=0), stats.truncnorm(-2.5, np.inf, 50, 20)),
        (stats.truncate(NORMAL, lb=10, ub=90), stats.truncnorm(-2, 2, 50, 20)),
        (
            stats.Mixture([GAMMA(a=1) * 10, GAMMA(a=1) * 80], weights=[0.3, 0.7]),
            PhaseType.hyperexponential([0.3, 0.7], [0.1, 1 / 80]),
        ),
    ],
)
@pytest.mark.sampled(1)
def test_as_priors(new, old):
    models = Model(new, 3, 1), Model(old, 3, 1)
    ours, theirs = (x.posterior(datasets.coal(), [1870, 1890, 1900], start=1851) for x in models)
    assert ours == pytest.approx(theirs, rel=1e-8)
    ours, theirs = (solve(model, delay_cost=0.02) for model in models)
    assert ours.risk == pytest.approx(theirs.risk, abs=ours.error + theirs.error)
    drawn = simulate(ours, 4000, rng=0)
    assert drawn.risk == pytest.approx(theirs.risk, abs=4 * drawn.risk_se)


def test_what_is_refused(tmp_path):
    with pytest.raises(ValueError, match="below 0"):
        Model(NORMAL, 3, 1)
    with pytest.raises(TypeError, match="call it"):
        Model(GAMMA, 3, 1)
    with pytest.raises(ValueError, match="cannot be saved"):
        Model(GAMMA(a=2), 3, 1).save(tmp_path / "model.json")
