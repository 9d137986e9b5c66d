"""What a release promised still holds: its names, parameters, flags and pickles.

The files in data/version-1 were written by release 0.1.0, and those in data/0.2.0 and data/0.3.0 by
those releases. Never write them again. `monitor/test_released_monitors.py` and
`monitor/test_release_0_3.py` go on from the saved monitors.
"""

import json
import pickle

import numpy as np
import pytest
import surface
from cases import COAL, DATA, YEARLY
from numpy.testing import assert_allclose
from released import FOLDER_0_3

from pdisorder import datasets, load, read, read_counts, read_events, scan

RELEASED = DATA / "version-1"
RELEASES = RELEASED, DATA / "0.2.0", FOLDER_0_3
ANSWERS = json.loads((RELEASED / "pickles/answers.json").read_text())
ANSWERS_0_3 = json.loads((FOLDER_0_3 / "answers.json").read_text())
PUBLIC = dict(surface.public())


def promised(file):
    return [
        pytest.param(name, old, id=f"{folder.name}-{name}")
        for folder in RELEASES
        for name, old in json.loads((folder / file).read_text()).items()
    ]


@pytest.mark.parametrize(("name", "old"), promised("names.json"))
def test_names_and_parameters(name, old):
    new = surface.parameters(PUBLIC[name])
    if old is None:
        return
    positional = [p for p in old if "POSITIONAL" in p[1]]
    assert new[: len(positional)] == positional
    assert [p for p in old if p not in new] == []
    assert [p for p in new if p not in old and p[2] is None and p[1] != "VAR_KEYWORD"] == []


@pytest.mark.parametrize(("command", "old"), promised("flags.json"))
def test_flags(command, old):
    new = surface.flags()[command]
    assert {flag: new.get(flag) for flag in old} == old
    assert [flag for flag in new if flag not in old and new[flag][0]] == []


@pytest.mark.parametrize("function", [read, read_counts, read_events, scan])
def test_the_keywords_that_a_signature_does_not_show(function):
    keywords = dict.fromkeys(
        [
            "match",
            "column",
            "time_column",
            "by",
            "stream",
            "exposure",
            "kind",
            "absent",
            "cumulative",
            "labels",
            "year",
            "sheet",
            "date_order",
            "decimal",
            "encoding",
            "time_zone",
        ]
    )
    data = {"time": [0.5, 1.7]} if function is read_events else {"count": [20, 25, 18] * 40}
    assert repr(function(data, **keywords)) == repr(function(data))


@pytest.fixture(params=["as saved", "pickled again"])
def unpickled(request):
    def thing(name):
        found = pickle.loads((RELEASED / "pickles" / f"{name}.pickle").read_bytes())
        return found if request.param == "as saved" else pickle.loads(pickle.dumps(found))

    return thing


@pytest.mark.parametrize("name", ANSWERS["reprs"])
def test_pickles_show_what_they_showed(name, unpickled):
    assert repr(unpickled(name)) == ANSWERS["reprs"][name]


@pytest.mark.parametrize("folder", RELEASES)
def test_pickled_functions_and_classes(folder):
    found = pickle.loads((folder / "pickles/callables.pickle").read_bytes())
    assert "pdisorder.solve" in found
    assert found == pickle.loads(pickle.dumps(found)) == {name: PUBLIC[name] for name in found}


def test_pickled_rules_and_detectors_go_on(unpickled):
    coal, alarm = datasets.coal(), pytest.approx(COAL["alarm"], abs=0.02)
    for rule, detector, *_ in (map(unpickled, ("rule", "detector")), unpickled("protocol_2")):
        assert rule.run(coal, start=1851).alarm == alarm
        assert any(detector.update(event) for event in coal[coal > 1895])
        assert detector.alarm == alarm
    binned = unpickled("binned_detector")
    assert any(binned.update_count(count) for count in datasets.coal_yearly()[40:])
    assert binned.alarm == 1851 + YEARLY["alarm"]
    assert unpickled("dated_detector").deadline.isoformat() == ANSWERS["deadline"]
    assert unpickled("prior").log_likelihood == ANSWERS["log_likelihood"]


def test_value_functions_keep_their_values(unpickled):
    points = ANSWERS["points"]
    for name, values in {
        "value_function": unpickled("value_function")(points),
        "python_value_function": unpickled("python_value_function")(np.eye(4)),
        "value_sequence": unpickled("value_sequence").value(2, points),
        "event_rule": unpickled("event_rule").risk,
        "saved_value": load(RELEASED / "value.npz")(points),
    }.items():
        assert_allclose(values, ANSWERS[name], rtol=1e-12, err_msg=name)


@pytest.mark.parametrize("name", [*ANSWERS["reprs"], "event_rule"])
def test_new_pickles_name_no_private_module(name):
    thing = pickle.loads((RELEASED / "pickles" / f"{name}.pickle").read_bytes())
    assert b"pdisorder." not in pickle.dumps(thing)


def test_a_pickle_from_a_newer_release_is_refused():
    make, arguments, record = load(RELEASED / "rule.json").__reduce__()
    with pytest.raises(ValueError, match="newer"):
        make(*arguments).__setstate__(record | {"version": record["version"] + 1})


@pytest.fixture(params=["file", "pickle", "saved again", "pickled again"])
def archived(request, tmp_path):
    """What release 0.3.0 wrote both as an archive and as a pickle."""

    def thing(name):
        if "pickle" in request.param:
            found = pickle.loads((FOLDER_0_3 / "pickles" / f"{name}.pickle").read_bytes())
            return pickle.loads(pickle.dumps(found)) if "again" in request.param else found
        if "again" not in request.param:
            return load(FOLDER_0_3 / f"{name}.npz")
        load(FOLDER_0_3 / f"{name}.npz").save(tmp_path / "again.npz")
        return load(tmp_path / "again.npz")

    return thing


def test_a_value_function_of_version_3_keeps_its_values(archived):
    value, old, points = archived("value"), ANSWERS_0_3["value"], ANSWERS_0_3["points"]
    assert {name: getattr(value, name) for name in old} == pytest.approx(old, rel=1e-12)
    assert_allclose(value(points), ANSWERS_0_3["values"], rtol=1e-12)
    assert value.should_stop(points).tolist() == ANSWERS_0_3["stops"]


def test_a_certificate_keeps_its_bounds_and_its_rule(archived):
    proof, old = archived("certificate"), ANSWERS_0_3["certificate"]
    assert {name: getattr(proof, name) for name in old} == pytest.approx(old, rel=1e-9)
    assert_allclose(proof.bounds(ANSWERS_0_3["points"]), ANSWERS_0_3["bounds"], rtol=1e-9)
    thresholds = proof.rule().threshold([0, 0.5, 2])
    assert_allclose(thresholds, ANSWERS_0_3["certified_threshold"], rtol=1e-9)
