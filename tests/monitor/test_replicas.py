"""Streams that are copies of one service. What must ring is what `pods` was told to plant."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pods import drawn, long_table, pods, steadiest

from pdisorder import Baseline, DataWarning, Monitor, MultiMonitor, load, scan

OPTIONS = {"replicas": True, "workers": 1, "false_alarm_every": 1e5}
TOTAL = "(total)"


def facts(incidents):
    return [(x.direction, x.streams, x.onset) for x in incidents]


def service(seed, load=2000, **more):
    """One pod gets four times its share, one gets a fifth, and then most of the load is lost."""
    rng = np.random.default_rng(seed)
    means = pods(rng, 960, load, **{"most": 6} | more)
    busy, idle = steadiest(means, 700, 720), steadiest(means, 780, 800)
    means.loc[means.index[700:720], busy] *= 4
    means.loc[means.index[780:800], idle] *= 0.2
    means.iloc[900:920] *= 0.3
    planted = [("rise", [busy], 700), ("fall", [idle], 780), ("fall", [TOTAL], 900)]
    return drawn(rng, means), planted


@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    ("load", "uneven", "most"),
    [(300, 0.03, 12), (1e5, 0.03, 12), (2000, 0.1, 8), (2000, 0, 3), (2000, 0, 2)],
)
def test_only_what_was_planted_rings(load, uneven, most):
    counts, planted = service(0, load, uneven=uneven, most=most)
    if most == 2:  # At night there is one pod, which is the total.
        planted[1] = "fall", [TOTAL], 780
    assert facts(scan(long_table(counts), history=650, **OPTIONS).incidents) == planted


@pytest.mark.filterwarnings("ignore::pdisorder.DataWarning")
def test_without_the_option_each_deploy_rings():
    counts, _ = service(0)
    options = OPTIONS | {"replicas": False}
    assert len(scan(long_table(counts), history=650, **options).incidents) > 5


@pytest.mark.parametrize("away", [0, np.nan])
def test_a_wide_table_may_mark_an_absence_either_way(away):
    counts, planted = service(1)
    table = counts.where(counts > 0, away)
    assert facts(scan(table, history=650, **OPTIONS).incidents) == planted


def test_bin_by_bin_and_through_saves_the_same_incidents_ring(tmp_path):
    counts, planted = service(2)
    monitors = MultiMonitor.fit(long_table(counts[:650]), by="pod", **OPTIONS)
    whole = pickle.loads(pickle.dumps(monitors)).run(long_table(counts[650:]))
    found = []
    for index, (_, row) in enumerate(counts[650:].iterrows(), 650):
        found += monitors.update(row[row > 0].to_dict())
        if index in (681, 701, 781):
            monitors.save(tmp_path / "m.json")
            monitors = load(tmp_path / "m.json")
    assert facts(whole.incidents) == planted
    assert [(x.direction, x.onset) for x in found] == [(x, onset) for x, _, onset in planted]
    assert found[0].streams == planted[0][1]
    assert len(monitors) < 20 < len(counts.columns)


@pytest.mark.long
def test_a_state_reports_each_incident_once(tmp_path):
    (counts, planted), found = service(3), []
    for stop in [*range(660, 960, 7), 960]:
        table = long_table(counts[0 if stop == 660 else stop - 14 : stop])
        options = OPTIONS | {"history": 650, "by": "pod"} if stop == 660 else {}
        found += scan(table, state=tmp_path / "s.json", **options).incidents
    assert [(x.direction, x.onset) for x in found] == [(x, onset) for x, _, onset in planted]
    with pytest.raises(ValueError, match="was made with replicas"):
        scan(table, state=tmp_path / "s.json", replicas=False)


def test_a_new_pod_that_fails_more_often_is_named_though_errors_are_rare():
    rng = np.random.default_rng(4)
    requests = drawn(rng, pods(rng, 960, 4000, most=20))
    canary = next(x for x in requests if x.startswith("pod-85"))
    chances = np.where(requests.columns == canary, 0.04, 0.002)
    rows = long_table(requests).rename(columns={"count": "requests"})
    rows["errors"] = rng.binomial(rows["requests"], chances[requests.columns.get_indexer(rows.pod)])
    report = scan(rows, column="errors", exposure="requests", history=650, **OPTIONS)
    ((direction, streams, onset),) = facts(report.incidents)
    assert (direction, streams) == ("rise", [canary])
    assert 850 <= onset <= 854


def test_a_count_that_is_unknown_is_no_loss_of_load():
    rng = np.random.default_rng(5)
    counts = pd.DataFrame(rng.poisson(500, (500, 3)), columns=list("abc"), dtype=float)
    counts.loc[400:402, "b"] = np.nan
    report = scan(counts, history=300, **OPTIONS)
    total = pd.DataFrame(report.table()).query("stream == @TOTAL")["count"].to_numpy()
    assert report.incidents == []
    assert np.array_equal(total, counts[300:].sum(axis=1, skipna=False), equal_nan=True)


def test_one_replica_at_a_time_leaves_only_the_total():
    rng = np.random.default_rng(6)
    counts = pd.DataFrame({k: rng.poisson(50 * (np.arange(600) // 200 == k)) for k in range(3)})
    report = scan(counts.add_prefix("pod"), history=300, **OPTIONS)
    assert report.incidents == []
    assert any("only their total is watched" in note for note in report.notes)


def test_power_is_of_the_total_or_of_one_against_the_others():
    rng = np.random.default_rng(7)
    shared = rng.lognormal(0, 0.3, (600, 1))
    monitors = MultiMonitor.fit(rng.poisson(1000 * shared * np.ones(5)), **OPTIONS)
    assert monitors.power(1.3, 2).chance < 0.1 < 0.9 < monitors.power(1.3, 2, streams="2").chance


def test_what_cannot_be_replicas():
    counts = np.random.default_rng(8).poisson(20, (300, 3))
    with pytest.raises(TypeError, match="by name"):
        MultiMonitor.fit(counts, **OPTIONS).update([20, 20, 20])
    with pytest.raises(TypeError, match="replicas"):
        scan(counts, replicas="yes")
    with pytest.warns(DataWarning, match="its own total"):
        Monitor(Baseline.fit(counts[:, 0]), replicas=True)


def test_the_incident_of_a_pod_ends_when_the_pod_is_replaced():
    means = pd.DataFrame(20.0, pd.date_range("2024-03-04", periods=360, freq="5min"), list("abcde"))
    means.iloc[320:332, 0], means.iloc[332:, 0], means.iloc[:332, 4] = 600, 0, 0
    report = scan(drawn(np.random.default_rng(9), means), history=300, **OPTIONS)
    ((incident,), still_open) = report.incidents, report.open_incidents
    assert (incident.streams, 332 <= incident.end <= 336, still_open) == (["a"], True, [])


def test_a_service_that_vanishes_rings_with_an_exposure_too():
    rng = np.random.default_rng(10)
    rows = long_table(drawn(rng, pods(rng, 400, most=4))).rename(columns={"count": "requests"})
    rows["errors"] = rng.binomial(rows["requests"], 0.02)
    end = rows["time"].max() + pd.Timedelta(hours=2)
    report = scan(rows, column="errors", exposure="requests", history=300, end=end, **OPTIONS)
    assert facts(report.incidents) == [("fall", [TOTAL], 400)]
