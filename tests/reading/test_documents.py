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
