import multiprocessing
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import joblib
import pytest
from cases import CYCLIC, coal_model, coal_rule
from distributed import Client

from pdisorder import Model, simulate, solve, value_iteration


def everything(model, cost):
    rule = solve(model, delay_cost=cost)
    value = value_iteration(model, delay_cost=cost, resolution=24, workers=2)
    return rule, value.risk, simulate(rule, 60_000, rng=1, workers=2)


@pytest.mark.long
def test_threads_may_share_a_model():
    costs, shared = [0.3, 0.5, 1, 2], Model(CYCLIC, 4, 1.5)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(everything, [shared] * 4, costs))
    assert together == [everything(Model(CYCLIC, 4, 1.5), cost) for cost in costs]


@pytest.mark.skipif(sys.platform != "linux", reason="forking is safe only on Linux")
@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_a_forked_child():
    model = Model(CYCLIC, 4, 1.5)
    expected = everything(model, 1)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(everything, (model, 1)).get(120) == expected


def test_joblib():
    jobs = [joblib.delayed(solve)(coal_model(), delay_cost=0.02)] * 2
    assert joblib.Parallel(2)(jobs) == [coal_rule()] * 2


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.filterwarnings("ignore:Port 8787")
@pytest.mark.long
def test_dask_on_loopback():
    with Client(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
        rule = client.submit(solve, coal_model(), delay_cost=0.02).result()
        found = simulate(rule, 30_000, rng=1, executor=client.get_executor())
    assert rule == coal_rule()
    assert found == simulate(rule, 30_000, rng=1)


def test_importing_is_light():
    code = "import sys, pdisorder; print(*{'matplotlib', 'scipy.stats', 'pandas'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []
