"""Small models with each kind of exposure and of marks."""

import functools

from cases import CYCLIC
from scipy import stats

from pdisorder import Exposure, Model, PhaseType, solve

GAMMA = stats.gamma(3, scale=2)
DAY = Exposure([1, 1.6, 0.3], 0.4)
SHOP = Exposure([0, 1.5, 2.5, 0], 0.5)
SENSORS = {"north": 0.9, "south": 0.1}, {"north": 0.7, "south": 0.3}
MODELS = {
    "a season": Model(GAMMA, 3, 5, exposure=DAY),
    "closed hours": Model(GAMMA, 3, 1.5, exposure=SHOP),
    "held": Model(CYCLIC, 2, 6, exposure=Exposure([2, 0, 0.5], 0.7, periodic=False)),
    "held at 0": Model(GAMMA, 2, 6, exposure=Exposure([1, 2, 0], 2.5, periodic=False)),
    "slow hazard": Model(PhaseType.erlang(2, 1e-3), 3, 4, exposure=SHOP),
    "sensors": Model(GAMMA, 3, 3.5, marks=SENSORS),
    "sizes": Model(GAMMA, 2, 2, marks=(stats.expon(), stats.expon(scale=2))),
    "discrete sizes": Model(GAMMA, 2, 1.5, marks=(stats.poisson(2), stats.poisson(3.5))),
    "decisive labels": Model(GAMMA, 2, 2, marks=({1: 0.2, 2: 0.8}, {2: 0.9, 3: 0.1})),
    "both": Model(GAMMA, 3, 4, exposure=SHOP, marks=SENSORS),
    "bins within steps": Model(GAMMA, 6, 10, exposure=SHOP, bin_width=0.25),
    "steps within bins": Model(GAMMA, 6, 3, exposure=Exposure([0, 1, 2, 1, 3], 0.1), bin_width=0.3),
    "bins across steps": Model(CYCLIC, 4, 9, exposure=SHOP, bin_width=0.7),
}
ON_EVENTS = [name for name, model in MODELS.items() if not model.bin_width]


@functools.cache
def rule_of(name):
    return solve(MODELS[name], delay_cost=0.002 if name == "slow hazard" else 0.15, rtol=1e-3)


def marks_in(sample):
    return {} if sample.marks is None else {"marks": sample.marks}
