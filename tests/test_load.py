import datetime as dt
import json
import os
import pickle
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from cases import COAL, CYCLIC, DATA, SMALL, coal_model, coal_rule, random_points
from numpy.testing import assert_array_equal
from scipy import stats

from pdisorder import DataWarning, Model, PhaseType, datasets, load, value_iteration

SAVED = DATA / "version-1"


@pytest.fixture(params=["file", "pickle"])
def through(request, tmp_path):
    def saved_and_loaded(thing):
        if request.param == "pickle":
            return pickle.loads(pickle.dumps(thing))
        thing.save(tmp_path / "saved")
        return load(tmp_path / "saved")

    return saved_and_loaded


@pytest.mark.parametrize(
    "thing",
    [CYCLIC, coal_model(), Model(stats.lognorm(0.5, 1, 3), 1, 2, time_unit="day", bin_width=7)],
)
def test_priors_and_models(thing, through):
    assert through(thing) == thing


def test_rules(through):
    assert through(coal_rule()) == coal_rule()


def test_value_functions(through):
    value, points = (
        value_iteration(Model(CYCLIC, 2, 5), delay_cost=1, tol=1e-2),
        random_points(3, 50),
    )
    again = through(value)
    assert_array_equal(again(points), value(points))
    assert (again.error, again.history, again.model) == (value.error, value.history, value.model)


@pytest.mark.parametrize("cut", [0, 60, 134, 150])
def test_a_detector_goes_on_exactly(cut, through):
    whole, resumed = (coal_rule().detector(start=1851) for _ in range(2))
    for i, event in enumerate(datasets.coal()):
        resumed = through(resumed) if i == cut else resumed
        assert whole.update(event) == resumed.update(event)
        assert whole.probability == resumed.probability
    assert resumed.alarm == whole.alarm == pytest.approx(COAL["alarm"], abs=0.02)


def test_a_detector_keeps_its_zone(through):
    start = dt.datetime(2024, 10, 27, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Paris"))
    detector = coal_rule(time_unit="year").detector(start=start)
    assert through(detector).deadline.isoformat() == detector.deadline.isoformat()
    assert through(detector).start.timestamp() == start.timestamp()


def test_files_of_version_1():
    """Never regenerate these: they stand for what users have saved."""
    assert load(SAVED / "prior.json") == PhaseType.erlang(2, 0.04)
    weibull = stats.weibull_min(2, scale=50)
    assert load(SAVED / "model.json") == Model(weibull, 3, 1, time_unit="year", bin_width=1)
    coal, alarm = datasets.coal(), pytest.approx(COAL["alarm"], abs=0.02)
    assert load(SAVED / "rule.json").run(coal, start=1851).alarm == alarm
    detector = load(SAVED / "detector.json")
    assert detector.time == 1895
    assert any(detector.update(event) for event in coal[coal > 1895])
    assert detector.alarm == alarm
    value = load(SAVED / "value.npz")
    assert value.risk == pytest.approx(SMALL["figure-1cd"]["risk"], abs=value.error)


@pytest.mark.parametrize("name", ["rule.json", "detector.json", "value.npz"])
@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.99])
def test_a_cut_off_file(name, share, tmp_path):
    whole = (SAVED / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(ValueError, match="cut off"):
        load(tmp_path / name)


@pytest.mark.parametrize(
    ("change", "message"), [({"version": 3}, "newer"), ({"format": "other"}, "not saved by")]
)
def test_a_file_that_is_not_for_us(change, message, tmp_path):
    record = json.loads((SAVED / "rule.json").read_text())
    (tmp_path / "rule.json").write_text(json.dumps(record | change))
    with pytest.raises(ValueError, match=message):
        load(tmp_path / "rule.json")


def test_a_pickle_inside_is_not_opened(tmp_path):
    with np.load(SAVED / "value.npz") as saved:
        np.savez(tmp_path / "value.npz", header=saved["header"], table=np.array([print]))
    with pytest.raises(ValueError, match="allow_pickle=False"):
        load(tmp_path / "value.npz")


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    CYCLIC.save(tmp_path / "saved")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        coal_rule().save(tmp_path / "saved")
    assert load(tmp_path / "saved") == CYCLIC
    assert os.listdir(tmp_path) == ["saved"]


@pytest.mark.parametrize(
    "path", ["", "rule.", "rule.model.", "rule.model.prior.", "start.", "state."]
)
def test_an_unknown_key_is_named(path, tmp_path):
    record = part = json.loads((SAVED / "detector.json").read_text())
    for key in path.split(".")[:-1]:
        part = part[key]
    part["dispersion"] = 2
    (tmp_path / "saved").write_text(json.dumps(record))
    with pytest.warns(DataWarning, match=f"'{path}dispersion'"):
        assert load(tmp_path / "saved").time == 1895
