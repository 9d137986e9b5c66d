"""Prometheus's formats, and a server that misbehaves. `tests/servers` has the real one."""

import datetime as dt
import io
import itertools
import json
import shutil
import ssl
import subprocess
import threading
import time

import numpy as np
import pytest
from stand_ins import counter, raw_samples, serving

from pdisorder import DataWarning, read, scan
from pdisorder._base import _http
from pdisorder._cli import main
from pdisorder._reading._formats import _prometheus, _promql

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
    """A counter that rises by one each second."""
    if "time" in request:
        times = np.arange(int(float(request["time"])) // 60 * 60 - 3 * 86400, 2**31, 60)[:4322]
        return raw_samples([({"__name__": "x_total"}, times, times)])(request)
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
    found = read(io.StringIO(json.dumps(answer)))
    assert any("no row are taken as missing" in note for note in found[0].notes)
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
    assert "query them as they are" in str(caught[0].message)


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


@pytest.mark.filterwarnings("ignore:.*repeats a counter's last sample")
@pytest.mark.parametrize("query", ["x_total", "x_total + 0"])
@pytest.mark.parametrize(
    "refusal",
    [
        (422, {"status": "error", "error": "query processing would load too many samples"}),
        (503, {"status": "error", "errorType": "timeout", "error": "query timed out"}),
        (504, "the gateway has given up"),
        "silence",
    ],
)
def test_pages_shrink_if_they_are_too_much(query, refusal):
    def answer(request):
        span = float(request.get("end", 0)) - float(request.get("start", 0))
        if (span if "end" in request else int(request["query"][8:-2])) <= 60 * 1000:
            return steady(request)
        return (time.sleep(0.6), (200, ""))[1] if refusal == "silence" else refusal

    with serving(answer) as (url, _):
        options = {"since": "2 days", "bin_width": "1 min", "prometheus_timeout": 0.5}
        (stream,) = read(query, prometheus=url, **options)
    assert stream.counts.tolist() == [60] * 2880


def test_retries_are_bounded():
    answers = iter([(503, "busy")] * 2)
    with serving(lambda request: next(answers, None) or steady(request)) as (url, requests):
        assert len(read("x_total", prometheus=url, since="1 hour")) == 1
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
        with pytest.raises(ValueError, match="query the counter itself, x_total,"):
            read("sum(rate(x_total[1m]))", prometheus=url, bin_width="10 min")
        assert requests == []
        with pytest.warns(DataWarning, match=r"counted twice.*\[5m\]"):
            read("increase(x_total[1h])", prometheus=url, bin_width="5 min")
        with pytest.warns(DataWarning, match="may miss a burst"):
            (stream,) = read("increase(x_total[600])", prometheus=url)
        assert (stream.times[1] - stream.times[0]).seconds == 600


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


def fetched(series, query="x_total", bins=12, **options):
    """The streams of so many bins of five minutes from START on."""
    with serving(raw_samples(series)) as (url, _), pytest.MonkeyPatch.context() as patch:
        patch.setattr(time, "time_ns", lambda: (START + 300 * bins + 1) * 10**9)
        return read(query, prometheus=url, since=bins, **options)


def test_pods_that_come_and_go_within_bins_add_up_to_all_their_events():
    counts = np.random.default_rng(0).poisson(50, (2, 240))
    stays = counter("x_total", START, counts[0], pod="a", job="shop")
    leaves = counter("x_total", START, counts[1, :90], pod="b", job="shop")
    # Its first sample already holds the events of one interval.
    comes = counter("x_total", START + 91 * 15, counts[1, 91:], 15, counts[1, 90], job="shop")
    for query, options in (("x_total", {"by": "job"}), ("sum by (job) (x_total)", {})):
        (stream,) = fetched([stays, leaves, comes], query, **options)
        assert stream.counts.tolist() == counts.sum(axis=0).reshape(12, 20).sum(axis=1).tolist()


@pytest.mark.parametrize(("held", "between"), [(9000, -1), (0, 0)])
def test_a_long_gap_is_unknown_unless_the_process_has_only_just_started(held, between):
    labels, times, values = counter("x_total", START, [10] * 240, held=5000)
    values = np.where(times > START + 900, values - values[160] + held, values)
    kept = (times <= START + 900) | (times >= START + 2400)
    found = outline(fetched([(labels, times[kept], values[kept])]))
    assert found == {"x_total": (START, [200] * 3 + [between] * 5 + [200] * 4)}


def test_a_gap_in_most_of_a_sum_makes_it_unknown():
    labels, times, values = counter("x_total", START, [10] * 240, pod="a")
    kept = (times <= START + 900) | (times >= START + 2400)
    series = [(labels, times[kept], values[kept]), counter("x_total", START, [1] * 240, pod="b")]
    assert outline(fetched(series, by="none"))["x_total"][1] == [220] * 3 + [-1] * 5 + [220] * 4


def test_the_bin_whose_last_sample_is_still_to_come_is_not_short():
    (stream,) = fetched([counter("x_total", START - 13, [30] * 240)])
    assert stream.counts.tolist() == [600] * 12


def test_errors_find_their_requests_and_need_no_series_before_the_first():
    def requests(route, code, each, start=START):
        size = (START + 3600 - start) // 15
        return counter("x_total", start, [each] * size, held=0, route=route, code=code)

    series = [requests("a", "200", 9), requests("a", "500", 1), requests("b", "200", 5)]
    series += [requests("b", "500", 2, START + 3000), requests("c", "200", 3)]
    for options in ({"exposure": "x_total"}, {"exposure": "x_total", "by": "route"}):
        found = {x.name: x for x in fetched(series, 'x_total{code="500"}', **options)}
        assert {name: (x.counts.tolist(), x.exposure.tolist()) for name, x in found.items()} == {
            "a": ([20] * 12, [200] * 12),
            "b": ([0] * 10 + [40] * 2, [100] * 10 + [140] * 2),
            "c": ([0] * 12, [60] * 12),
        }
    with pytest.raises(ValueError, match=r"y_total.* gives no series"):
        fetched(series, exposure="y_total")


@pytest.mark.filterwarnings("ignore:.*the values are read as")
@pytest.mark.parametrize("name", ["job:req:rate5m", "job:req:irate", "throughput"])
def test_a_rate_is_never_rounded_to_counts(name):
    values = np.random.default_rng(0).normal(40, 2, 241)
    series = {"__name__": name}, START + 15 * np.arange(241), values
    with pytest.raises(ValueError, match=r"rate.*counts are needed"):
        fetched([series], name)


def test_a_native_histogram_is_read_by_its_count():
    histograms = [[START + 60 * i, {"count": str(7 * i), "sum": "1.5"}] for i in range(5)]
    mixed = {"metric": {"__name__": "seconds"}, "histograms": histograms}
    answer = matrix() | {"data": {"resultType": "matrix", "result": [mixed]}}
    (stream,) = read(io.StringIO(json.dumps(answer)))
    assert stream.counts.tolist() == [7] * 4
    assert any("native histogram" in note for note in stream.notes)


def test_quoted_names():
    lines = ['# TYPE "größe.total" counter']
    for i, name in itertools.product(range(4), "ab"):
        lines.append(f'{{"größe.total", "k8s.pod"="{name}"}} {5 * i} {START + 60 * i}')
    found = outline(read(io.StringIO("\n".join(lines)), by="k8s.pod"))
    assert found == {name: (START, [5] * 3) for name in "ab"}
    query = """sum by ("k8s.pod") ({"http.requests_total", "a}b"='c"#'})  # in all"""
    assert _promql.raw_of(query) == ("""{"http.requests_total", "a}b"='c"#'}""", {"k8s.pod"}, False)
    assert _promql.gives_counters(query)


def test_a_pause_that_the_server_asks_for_is_kept(monkeypatch):
    pauses, answers = [], iter([(429, "slow down", ("Retry-After", "7"))])
    monkeypatch.setattr(time, "sleep", pauses.append)
    with serving(lambda request: next(answers, None) or steady(request)) as (url, _):
        read("x_total", prometheus=url, since="1 hour")
    with serving(lambda _: (503, "", ("Retry-After", "900"))) as (url, requests):
        with pytest.raises(OSError, match="a pause of 900 s"):
            read("x_total", prometheus=url)
        assert (pauses, len(requests)) == ([7], 1)


def test_a_partial_answer_is_never_counted():
    with (
        serving(lambda x: (200, steady(x)[1] | {"isPartial": True})) as (url, _),
        pytest.raises(OSError, match="isPartial"),
    ):
        read("x_total", prometheus=url)


def test_a_server_that_takes_only_range_queries():
    with (
        serving(lambda x: (404, "") if "time" in x else steady(x)) as (url, _),
        pytest.warns(DataWarning, match="a gap in scraping will look like a fall"),
    ):
        (stream,) = read("x_total", prometheus=url, since=6)
    assert stream.counts.tolist() == [300] * 6


def test_headers_are_sent_and_a_key_among_them_is_never_shown(capsys):
    with serving(lambda x: (400, f"bad {x['headers']['X-Api-Key']}")) as (url, requests):
        flags = [
            "--prometheus-header",
            "X-Scope-OrgID: shop",
            "--prometheus-header",
            "X-API-Key:k3y",
        ]
        assert main(["read", "--prometheus", url, "x_total", *flags]) == 2
    assert requests[0]["headers"]["X-Scope-Orgid"] == "shop"
    assert "bad (hidden)" in capsys.readouterr().err
    with pytest.raises(ValueError, match="plain ASCII"):
        read("x_total", prometheus=url, prometheus_headers={"A": "b\r\nC: d"})


@pytest.mark.skipif(not shutil.which("openssl"), reason="it makes the certificate")
def test_a_private_authority(tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "ca.pem"
    line = (
        "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=x -addext subjectAltName=IP:127.0.0.1"
    )
    subprocess.run(
        [*line.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    with serving(steady, context=context) as (url, _):
        with pytest.raises(OSError, match="CERTIFICATE_VERIFY_FAILED"):
            read("x_total", prometheus=url)
        assert len(read("x_total", prometheus=url, since=6, prometheus_ca_file=certificate)) == 1
        with pytest.raises(ValueError, match="holds no certificate"):
            read("x_total", prometheus=url, prometheus_ca_file=key)


def test_a_route_that_comes_later_is_watched_once_it_has_a_history(tmp_path):
    rng, series = np.random.default_rng(0), []
    for route, first in (("old", 0), ("older", 0), ("new", 320)):
        chances = np.where((np.arange(first, 520) >= 500) & (route == "new"), 0.2, 0.01)
        requests = rng.poisson(2000, len(chances))
        for name, counts in (("x_total", rng.binomial(requests, chances)), ("all_total", requests)):
            series.append(counter(name, START + 300 * first, counts, 300, 0, route=route))
    options = {"exposure": "all_total", "false_alarm_every": 1e6, "since": 300, "workers": 1}
    with serving(raw_samples(series)) as (url, _):
        reports = [
            scan("x_total", prometheus=url, end=at(bins), state=tmp_path / "s.json", **options)
            for bins in range(300, 521, 20)
        ]
    assert any("new came later" in note for note in reports[3].notes)
    found = [(x.direction, x.onset, x.streams) for report in reports for x in report.incidents]
    assert found == [("rise", 500, ["new"])]


def at(bins):
    return dt.datetime.fromtimestamp(START + 300 * bins, dt.UTC)


def test_one_pods_gap_hides_no_burst_of_the_others():
    labels, times, values = counter("x_total", START, [10] * 240, pod="a")
    kept = (times <= START + 900) | (times >= START + 2400)
    burst = counter("x_total", START, [10] * 100 + [160] * 20 + [10] * 120, pod="b")
    (stream,) = fetched([(labels, times[kept], values[kept]), burst], by="none")
    # The gap's 1,000 events follow the other pod's 4,000.
    assert stream.counts.tolist() == [400] * 3 + [250, 250, 4000, 250, 250] + [400] * 4


def test_a_later_run_finds_the_beginning_of_a_gap_and_takes_its_fall_back(tmp_path):
    counts = np.random.default_rng(0).poisson(500, (3, 340))
    series = [counter("x_total", START, x, 300, pod=str(i)) for i, x in enumerate(counts)]
    labels, times, values = series[0]
    kept = (times <= START + 300 * 300) | (times >= START + 300 * 330)
    series[0] = labels, times[kept], values[kept]
    options = {"by": "none", "false_alarm_every": 1e6, "since": 290, "state": tmp_path / "s.json"}
    with serving(raw_samples(series)) as (url, _):
        reports = [scan("x_total", prometheus=url, end=at(x), **options) for x in (290, 320, 335)]
    assert [len(x.open_incidents) for x in reports] == [0, 1, 0]
    assert (reports[-1].incidents, reports[-1].counts[-30:].min() > 1300) == ([], True)


@pytest.mark.parametrize(("pod", "events"), [("a", 500), ("b", 0)])
@pytest.mark.filterwarnings("ignore:.*nothing tells when")
def test_a_series_that_begins_with_a_burst_counts_if_its_pod_was_scraped(pod, events):
    late = counter("x_total", START + 1815, [0] * 119, held=500, pod=pod, code="503")
    (stream,) = fetched([counter("x_total", START, [1] * 240, pod="a"), late], by="none")
    assert np.nansum(stream.counts - 20) == events


def test_a_counter_that_begins_with_its_first_error_can_be_given_its_past():
    (stream,) = fetched([counter("x_total", START + 3015, [5] * 39, held=5)], absent="zero")
    assert stream.counts.tolist() == [0] * 10 + [100] * 2


def test_a_quiet_counter_needs_no_telling_name():
    with pytest.warns(DataWarning, match="read as counters"):
        (stream,) = fetched([counter("oom_kill", START, [0] * 239 + [2], held=40)], "oom_kill")
    assert stream.counts.tolist() == [0] * 11 + [2]
