"""The series in a JSON document, wherever they lie."""

import io
import json

import numpy as np
import pytest

from pdisorder import DataWarning, read

START = 1_709_510_400
SECONDS = (START + 3600 * np.arange(30)).tolist()
ISO = [f"{x}Z" for x in np.array(SECONDS, "M8[s]")]
A, B = np.random.default_rng(0).poisson(50, (2, 30)).tolist()
BOTH = {"ash": A, "elm": B}


def pairs(times, counts):
    return list(map(list, zip(times, counts, strict=True)))


def buckets(counts):
    return [
        {"key_as_string": x, "key": 1000 * t, "doc_count": n}
        for x, t, n in zip(ISO, SECONDS, counts, strict=True)
    ]


DOCUMENTS = {
    "records": {
        "took": 3,
        "groups": {
            "buckets": [
                {"key": k, "doc_count": 9, "hourly": {"buckets": buckets(x)}}
                for k, x in BOTH.items()
            ]
        },
    },
    "records under names": {
        "data": {k: [{"t": t, "y": n} for t, n in pairs(SECONDS, x)] for k, x in BOTH.items()}
    },
    "groups within bins": {
        "bins": [
            {
                "at": t,
                "doc_count": a + b,
                "by": {"buckets": [{"key": "ash", "doc_count": a}, {"key": "elm", "doc_count": b}]},
            }
            for t, a, b in zip(ISO, A, B, strict=True)
        ]
    },
    "parallel lists": {
        "Results": [
            {"Id": f"m{i}", "Label": k, "Timestamps": ISO[::-1], "Values": x[::-1]}
            for i, (k, x) in enumerate(BOTH.items())
        ]
    },
    "shared times": {"labels": ISO, "datasets": [{"label": k, "data": x} for k, x in BOTH.items()]},
    "columns": {"hourly": {"time": ISO, **BOTH}},
    "pairs": [{"target": k, "datapoints": pairs(map(float, x), SECONDS)} for k, x in BOTH.items()],
    "pairs beside times": {
        "series": [
            {"scope": k, "start": SECONDS[0], "points": pairs(SECONDS, x)} for k, x in BOTH.items()
        ]
    },
    "rows": {
        "results": [
            {
                "columns": ["time", "ash", "elm"],
                "values": list(map(list, zip(ISO, A, B, strict=True))),
            }
        ]
    },
    "a frame": {
        "schema": {"fields": [{"name": x} for x in ("Time", "ash", "elm")]},
        "data": {"values": [SECONDS, A, B]},
    },
    "labels deep in a list": [
        {
            "schema": {"fields": [{"name": "Time"}, {"name": "Value", "labels": {"host": k}}]},
            "data": {"values": [SECONDS, x]},
        }
        for k, x in BOTH.items()
    ],
    "a list of labels": {
        "series": [{"tags": [k]} for k in BOTH],
        "times": SECONDS,
        "values": [A, B],
    },
    "a row for each time": {"columns": list(BOTH), "index": SECONDS, "data": pairs(A, B)},
    "long lists": {"time": ISO + ISO, "site": ["ash"] * 30 + ["elm"] * 30, "count": A + B},
    "cells in lists": {
        "query": {"metrics": list(BOTH), "range": [ISO[0], ISO[-1]]},
        "rows": [{"dimensions": [t], "metrics": x} for t, x in pairs(ISO, pairs(A, B))],
    },
    "names and values": [
        [{"value": x, "field": k} for k, x in zip(("bin", *BOTH), row, strict=True)]
        for row in zip(ISO, A, B, strict=True)
    ],
    "groups under times": {
        t: [{"label": k, "visits": x[i]} for k, x in BOTH.items()] for i, t in enumerate(ISO)
    },
    "times as keys": {k: dict(pairs(ISO, x)) for k, x in BOTH.items()},
}


@pytest.mark.parametrize("name", DOCUMENTS)
@pytest.mark.parametrize(("indent", "coding"), [(None, "utf-8"), (2, "utf-8-sig"), (1, "utf-16")])
def test_the_series_are_found_with_their_names(name, indent, coding):
    streams = read(io.BytesIO(json.dumps(DOCUMENTS[name], indent=indent).encode(coding)))
    assert {x.name: x.counts.tolist() for x in streams} == BOTH
    assert streams[0].times[0].timestamp() == START


def test_several_candidates_are_named():
    daily = {"errors": {"buckets": buckets(A)}, "visits": pairs(SECONDS, B)}
    with pytest.raises(ValueError, match=r"'errors.buckets', 'visits'; choose one with sheet"):
        read(io.StringIO(json.dumps(daily)))
    assert read(io.StringIO(json.dumps(daily)), sheet="visits")[0].counts.tolist() == B
    daily["visits"] = daily["visits"][:3]
    with pytest.warns(DataWarning, match=r"'visits', it read 'errors.buckets'"):
        assert read(io.StringIO(json.dumps(daily)))[0].counts.tolist() == A


@pytest.mark.parametrize(
    ("text", "message"),
    [('{\n"a": [1, 2]\n}', "no list"), (json.dumps(DOCUMENTS["rows"])[:-9], "not sound JSON")],
)
def test_a_document_with_no_series(text, message):
    with pytest.raises(ValueError, match=message):
        read(io.StringIO(text))


def counts_in(document):
    return {x.name: x.counts.tolist() for x in read(io.StringIO(json.dumps(document)))}


def test_numbers_may_name_the_series():
    document = [{"name": k, "points": pairs(ISO, x)} for k, x in (("200", A), ("500", B))]
    assert counts_in(document) == {"200": A, "500": B}


@pytest.mark.filterwarnings("ignore::pdisorder.DataWarning")
def test_no_series_is_lost_for_its_size_or_its_spelling():
    lone = [{"label": "ash", "at": ISO, "n": A}, {"label": "elm", "at": ISO[7:8], "n": [900]}]
    assert counts_in(lone)["elm"][7] == 900
    large = [10**7 * (100 + x) for x in B]
    assert counts_in({"large": large, "at": SECONDS, "ash": A}) == {"large": large, "ash": A}
    rounded = counts_in({"at": ISO, "ash": A, "elm": [f"{x} K" for x in B]})
    assert rounded == {"ash": A, "elm": [1000 * x for x in B]}


def test_a_list_of_another_length_is_named():
    with pytest.warns(DataWarning, match=r"left out the lists \['elm'\]"):
        assert list(counts_in({"at": ISO, "ash": A, "elm": B[1:]}).values()) == [A]


def test_a_bin_that_lists_no_group_is_empty():
    bins = json.loads(json.dumps(DOCUMENTS["groups within bins"]))
    bins["bins"][0] |= {"doc_count": 0, "by": {"buckets": []}}
    assert counts_in(bins) == {k: [0, *x[1:]] for k, x in BOTH.items()}


def test_one_long_inner_list_does_not_displace_the_records():
    tickets = [
        {"opened": f"2024-03-04T{i // 2:02}:{i * i % 60:02}", "notes": []} for i in range(20)
    ]
    for i, ticket in enumerate(tickets):
        ticket["notes"] = [{"at": t, "text": "seen"} for t in ISO[: 2 if i else 30]]
    with pytest.warns(DataWarning, match="notes"):
        assert len(read(io.StringIO(json.dumps(tickets)))[0].times) == 20


def test_one_odd_cell_does_not_hide_a_series():
    found = counts_in({"at": ISO, "data": {"ash": A, "elm": [np.nan, *B[1:]]}})
    np.testing.assert_equal(found, {"ash": A, "elm": [np.nan, *B[1:]]})
    with pytest.raises(ValueError, match="'inf' is not a count"):
        counts_in({"at": ISO, "data": {"ash": A, "elm": [np.inf, *B[1:]]}})
