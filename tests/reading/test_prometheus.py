"""Prometheus's formats, and a server that misbehaves. `tests/servers` has the real one."""

import io
import json
import threading

import numpy as np
import pytest
from stand_ins import serving

from pdisorder import DataWarning, read, scan
from pdisorder._base import _http
from pdisorder._cli import main
from pdisorder._reading._formats import _prometheus

START = 1_741_078_800


@pytest.fixture(autouse=True)
def _no_pauses(monkeypatch):
    monkeypatch.setattr(_http, "PAUSES", (0, 0))


def matrix(*series, start=START, step=300, **more):
    result = [
        {
            "metric": labels,
            "values": [[start + step * i, str(x)] for i, x in enumerate(values) if x is not None],
        }
        for labels, values in series
    ]
    return {"status": "success", "data": {"resultType": "matrix", "result": result}, **more}


def steady(request):
    start, end, step = (int(float(request[key])) for key in ("start", "end", "step"))
    return 200, matrix(
        ({"__name__": "x_total"}, range(start, end + 1, step)), start=start, step=step
    )


def outline(streams):
    return {
        x.name: (x.times[0].timestamp(), np.nan_to_num(x.counts, nan=-1).tolist()) for x in streams
    }


def test_counters_with_a_restart_and_a_gap():
    a = {"__name__": "hits_total", "job": "shop", "pod": "a"}
    answer = matrix(
        (a, [700, 750, 810, 40, 90, 150, 200]),
        (a | {"pod": "b"}, [0, 20, None, None, None, 99, 120]),
    )
    with pytest.warns(DataWarning, match="no row"):
        found = read(io.StringIO(json.dumps(answer)))
    assert outline(found) == {
        "a": (START, [50, 60, 40, 50, 60, 50]),
        "b": (START, [20, -1, -1, -1, -1, 21]),
    }


def test_increases_end_their_bins_and_pages_may_follow_each_other():
    pages = matrix(({}, [5.2, 7.9])), matrix(({}, [6, 4]), start=START + 600)
    with pytest.warns(DataWarning, match="end at their times"):
        (stream,) = read(io.StringIO("\n".join(map(json.dumps, pages))))
    assert (stream.times[0].timestamp(), stream.counts.tolist()) == (START - 300, [5, 8, 6, 4])


def test_a_sum_of_counters_that_loses_one_is_no_burst():
    with pytest.warns(DataWarning) as caught:
        (stream,) = read(
            io.StringIO(json.dumps(matrix(({}, [9000, 9010, 4000, 4010])))), cumulative=True
        )
    assert np.nan_to_num(stream.counts, nan=-1).tolist() == [10, -1, 10]
    assert "sum(increase" in str(caught[0].message)


@pytest.mark.parametrize("unit", [1, 1000])
def test_text_whose_targets_are_scraped_at_their_own_times(unit):
    lines = ["# TYPE hits counter", "# TYPE heat gauge"]
    for i in range(10):
        lines += [f'hits_total{{pod="a \\"x\\"}}"}} {120 * i} {unit * (START + 7 + 60 * i)}']
        lines += [
            f'hits_total{{pod="b"}} {60 * i} {unit * (START + 31 + 60 * i)}',
            f"heat 3 {unit * START}",
        ]
    found = outline(read(io.StringIO("\n".join([*lines, "# EOF"]))))
    assert found == {'a "x"}': (START + 60, [120] * 8), "b": (START + 60, [60] * 8)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('# TYPE a counter\na_total{b="c"} 5\n', "one scrape holds no history"),
        ('{"status":"error","errorType":"bad_data","error":"no such thing"}', "no such thing"),
        ('{"status":"success","data":{"resultType":"vector","result":[]}}', "instant query"),
        (json.dumps(matrix()), "no series"),
        (json.dumps(matrix(({}, [1, 2, 3])))[:-9], "Expecting"),
    ],
)
def test_files_that_hold_no_counts(text, message):
    with pytest.raises(ValueError, match=message):
        read(io.StringIO(text))


def test_pages_shrink_if_they_load_too_many_samples():
    def answer(request):
        if float(request["end"]) - float(request["start"]) > 60 * 1000:
            return 422, {"status": "error", "error": "query processing would load too many samples"}
        return steady(request)

    with serving(answer) as (url, _):
        (stream,) = read("x_total", prometheus=url, since="2 days", bin_width="1 min")
    assert stream.counts.tolist() == [60] * 2880


def test_retries_are_bounded():
    answers = iter([(503, "busy")] * 2)
    with serving(lambda request: next(answers, None) or steady(request)) as (url, requests):
        assert len(read("x_total", prometheus=url)) == 1
    assert len(requests) == 3
    with (
        serving(lambda _: (502, "bad\x1b gateway")) as (url, requests),
        pytest.raises(OSError, match=r"502: bad\\x1b"),
    ):
        read("x_total", prometheus=url)
    assert len(requests) == 3


def test_a_server_that_hangs(monkeypatch):
    monkeypatch.setattr(_prometheus, "TIMEOUT", 0.05)
    over = threading.Event()
    with serving(lambda _: (over.wait(60), (200, ""))[1]) as (url, _):
        with pytest.raises(OSError, match="did not answer: timed out"):
            read("x_total", prometheus=url)
        over.set()


def test_the_servers_warnings_are_passed_on():
    with (
        serving(lambda x: (200, steady(x)[1] | {"warnings": ["partial"]})) as (url, _),
        pytest.warns(DataWarning, match="warns: partial"),
    ):
        read("x_total", prometheus=url)


def test_advice_on_rates_and_ranges():
    with serving(steady) as (url, requests):
        with pytest.raises(ValueError, match=r"query sum\(increase\(x_total\[10m\]\)\)"):
            read("sum(rate(x_total[1m]))", prometheus=url, bin_width="10 min")
        assert requests == []
        with pytest.warns(DataWarning, match=r"counted twice.*\[5m\]"):
            read("increase(x_total[1h])", prometheus=url, bin_width="5 min")


@pytest.mark.parametrize("way", ["variable", "file", "address"])
def test_a_secret_is_never_shown_or_sent_elsewhere(way, monkeypatch, tmp_path, capsys):
    (file := tmp_path / "token").write_text("s3cret\n")
    monkeypatch.setenv(_prometheus.TOKEN, "s3cret" * (way == "variable"))
    flags = ["--prometheus-token-file", str(file)] * (way == "file")
    with serving(steady) as (other, strays):
        answers = (
            lambda x: (401, f"bad {x['headers']['Authorization']}"),
            lambda _: (302, "", ("Location", other)),
        )
        for answer in answers:
            with serving(answer) as (url, requests):
                address = url.replace("//", "//me:s3cret@") if way == "address" else url
                assert main(["read", "--prometheus", address, "x_total", *flags]) == 2
            sent = requests[0]["headers"]["Authorization"]
            assert sent == ("Basic bWU6czNjcmV0" if way == "address" else "Bearer s3cret")
            assert sent.split()[1] not in "".join(said := capsys.readouterr())
            assert "s3cret" not in "".join(said)
    assert strays == []


def test_pages_in_several_files_are_one_counter(tmp_path):
    for page in range(2):
        totals = range(1000 + 40 * page, 1040 + 40 * page, 10)
        answer = matrix(({"__name__": "e_total"}, totals), start=START + 1200 * page)
        (tmp_path / f"{page}.json").write_text(json.dumps(answer))
    assert outline(read(tmp_path / "*.json")) == {"e_total": (START, [10] * 7)}


def test_a_name_does_not_make_a_gauge_a_counter():
    values = np.random.default_rng(0).poisson(50, 60)
    with pytest.warns(DataWarning, match="cumulative=True changes that"):
        (stream,) = read(io.StringIO(json.dumps(matrix(({"__name__": "jobs_count"}, values)))))
    assert stream.counts.tolist() == values.tolist()


@pytest.mark.filterwarnings("ignore::pdisorder.DataWarning")
@pytest.mark.parametrize("pods", ["a", "ab"])
def test_a_new_series_renames_no_other(pods, tmp_path):
    rng, labels = np.random.default_rng(0), {"__name__": "e_total", "code": "500"}
    old = [(labels | {"pod": pod}, rng.poisson(90, 220).cumsum()) for pod in pods]
    new = labels | {"pod": "a", "code": "503"}, [None] * 210 + list(range(0, 700, 70))
    files = matrix(*((x, totals[:200]) for x, totals in old)), matrix(*old, new)
    options = {"state": tmp_path / "s.json", "false_alarm_every": 1e6}
    found = [x for file in files for x in scan(io.StringIO(json.dumps(file)), **options).incidents]
    assert [(x.direction, x.onset, x.streams) for x in found] == [
        ("rise", 210, ["503" if pods == "a" else "a 503"])
    ]
