"""A stream that only adds up others is noticed, and its events are not counted twice."""

import pickle

import numpy as np
import pandas as pd
import pytest

from pdisorder import DataWarning, MultiMonitor, scan
from pdisorder._monitor._engine import totals_among

RARE = {"false_alarm_every": 1e7, "periods": [], "workers": 1}


def country(seed=0):
    """Two regions rise in bin 350. They make up the north, and all four the country."""
    means = np.tile([40.0, 60, 30, 80], (400, 1))
    means[350:356, :2] *= 4
    times = pd.date_range("2024-05-06", periods=400, freq="h", name="time")
    wide = pd.DataFrame(np.random.default_rng(seed).poisson(means), times, list("abcd"))
    wide.insert(0, "Utopia", wide.sum(axis=1))
    return wide.assign(North=wide["a"] + wide["b"])


def long(wide):
    return wide.reset_index().melt("time", var_name="region", value_name="count")


@pytest.mark.parametrize("form", [pd.DataFrame, long])
def test_a_scan_leaves_out_totals_and_a_state_keeps_to_that(form, tmp_path):
    wide, options = country(), RARE | {"history": 300, "state": tmp_path / "s.json"}
    reports = scan(form(wide[:340]), **options), scan(form(wide[335:352]), **options)
    for report in reports:
        assert set(report.table()["stream"]) == set("abcd")
        assert any("left out 'Utopia' and 'North'" in note for note in report.notes)
    (incident,) = reports[1].incidents
    assert (sorted(incident.streams), incident.count) == (["a", "b"], wide["North"].iloc[350])


@pytest.mark.parametrize("form", [dict, list])
def test_a_multimonitor_leaves_out_totals(form):
    wide = country()
    with pytest.warns(DataWarning, match="left out 'Utopia' and 'North'"):
        monitors = pickle.loads(pickle.dumps(MultiMonitor.fit(wide[:300], **RARE)))
    assert monitors.run(wide[300:350]).incidents == []
    (incident,) = monitors.update(form(wide.iloc[350]))
    assert (list(monitors), incident.count) == (list("abcd"), wide["North"].iloc[350])


def test_a_column_that_is_named_as_a_total_never_becomes_a_key():
    wide = country().drop(columns="North").rename(columns={"Utopia": "Total"})
    assert any("left out 'Total'" in x for x in scan(wide, history=300, **RARE).notes)
    with pytest.warns(DataWarning, match="left out 'Total'"):
        monitors = MultiMonitor.fit(wide[:300], **RARE)
    assert [monitors.update(row) for row in wide[300:305].to_dict("records")] == [[]] * 5
    assert list(monitors) == list("abcd")


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("level", [0.3, 20, 5000])
def test_subtotals_are_found_and_nothing_else(level, seed):
    rng = np.random.default_rng(seed)
    means = level * rng.lognormal(0, 0.5, 12) * rng.lognormal(0, 0.3, (200, 1))
    parts = rng.poisson(means).astype(float)
    names = [f"s{i}" for i in range(12)]
    assert totals_among(names, parts) == {}
    assert totals_among([*names, "twin"], np.c_[parts, parts[:, 0]]) == {}
    sums = np.c_[parts[:, :5].sum(axis=1), parts[:, 5:8].sum(axis=1), parts.sum(axis=1)]
    found = totals_among([*names, "x", "y", "z"], np.c_[parts, sums])
    assert found == {"x": names[:5], "y": names[5:8], "z": names}


def test_a_total_may_hold_a_few_events_of_no_region():
    parts = np.random.default_rng(0).poisson([300, 200, 500, 10], (200, 4))
    counts = np.c_[parts[:, :3], parts.sum(axis=1)].astype(float)
    assert totals_among(list("abcz"), counts) == {"z": list("abc")}


def test_the_margins_of_a_large_table_are_found():
    cells = np.random.default_rng(0).poisson(5, (40, 30, 8))
    cells[:, 0], cells[:, :, 0] = 0, 0
    cells[:, 0] = cells.sum(axis=1)
    cells[:, :, 0] = cells.sum(axis=2)
    names = [f"r{i}, a{k}" for i in range(30) for k in range(8)]
    margins = {x for x in names if x.startswith("r0,") or x.endswith("a0")}
    assert set(totals_among(names, cells.reshape(40, -1).astype(float))) == margins
