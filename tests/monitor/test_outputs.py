"""Incidents on their way out: to a stand-in for Alertmanager, a page and a notebook."""

import datetime as dt
import importlib.util
import json
import subprocess

import numpy as np
import pandas as pd
import pytest
from command import PDISORDER
from stand_ins import serving

from pdisorder import DataWarning, plot, scan
from pdisorder._base import _http
from pdisorder._cli import main

OPTIONS = {"history": 150, "periods": [], "false_alarm_every": 1e6}
NAME = "</script><img src=x>$"


@pytest.fixture(autouse=True)
def _no_pauses(monkeypatch):
    monkeypatch.setattr(_http, "PAUSES", (0, 0))


@pytest.fixture
def table():
    """One stream is out from bin 200 to 210."""
    counts = np.random.default_rng(0).poisson(80, (230, 3))
    counts[200:210, 1] = 0
    return pd.DataFrame(
        counts, pd.date_range("2024-05-06", periods=230, freq="h", tz="UTC"), ["a", NAME, "c"]
    )


def fires(alert):
    return dt.datetime.fromisoformat(alert["endsAt"]) > dt.datetime.now(dt.UTC)


def test_an_incident_fires_while_it_is_open_and_its_end_is_repeated(table, tmp_path):
    with serving(lambda _: (200, "")) as (url, requests):
        for last in (190, 203, 207, 220, 225, 230):
            scan(table[:last], state=tmp_path / "s.json", alertmanager=url, **OPTIONS)
    alerts = [alert for request in requests for alert in request["alerts"]]
    assert list(map(fires, alerts)) == [True, True, False, False, False]
    labels = {"alertname": "RateChange", "direction": "fall", "source": "s.json", "stream": NAME}
    assert [x["labels"] for x in alerts] == [labels | {"onset": table.index[200].isoformat()}] * 5
    assert {x["startsAt"] for x in alerts} == {"2024-05-14T09:00:00.000+00:00"}


def test_a_failed_post_loses_nothing(table, tmp_path):
    options = OPTIONS | {"state": tmp_path / "s.json"}
    scan(table[:190], **options)
    with serving(lambda _: (503, "down")) as (url, requests):
        with pytest.warns(DataWarning, match="the next run tries again.*503"):
            assert len(scan(table, alertmanager=url, **options).incidents) == 1
        assert len(requests) == 3
        with pytest.raises(OSError, match="were not posted"):
            scan(table, alertmanager=url, **OPTIONS)
    with serving(lambda _: (200, "")) as (url, requests):
        assert [scan(table, alertmanager=url, **options).incidents for _ in range(2)] == [[], []]
    # It is over, but nobody has been told yet.
    assert [list(map(fires, x["alerts"])) for x in requests] == [[True], [True]]


@pytest.mark.long
def test_a_watch_keeps_what_it_could_not_post(tmp_path):
    seconds = np.arange(400 * 60)
    rates = np.where(seconds // 60 % 400 // 10 == 33, 4, 0.3)
    times = (1_715_000_400 + seconds.repeat(np.random.default_rng(0).poisson(rates))).tolist()

    def log(minutes):
        return "".join(f"{t} failed\n" for t in times if t < 1_715_000_400 + 60 * minutes)

    (tmp_path / "app.log").write_text(log(300))
    flags = ["--bin", "1min", "--false-alarm-every", "1e6", "-o", str(tmp_path / "m.json")]
    assert main(["scan", str(tmp_path / "app.log"), *flags]) == 0

    def run(minutes, status):
        with serving(lambda _: (status, "")) as (url, requests):
            line = [PDISORDER, "watch", "m.json", "--state", "s.json", "--alertmanager", url]
            done = subprocess.run(
                line, input=log(minutes), cwd=tmp_path, capture_output=True, text=True, check=True
            )
        return done.stderr, [alert for request in requests for alert in request["alerts"]]

    said, refused = run(335, 400)
    assert "were not posted" in said
    taken, ended = run(336, 200)[1], run(380, 200)[1]
    assert (all(map(fires, taken)), fires(ended[-1])) == (True, False)
    assert not any(map(fires, run(390, 200)[1]))
    assert len({json.dumps(x["labels"]) for x in (*refused, *taken, *ended)}) == 1


def test_a_page_holds_users_text_only_as_data(table, tmp_path):
    scan(table, **OPTIONS).save(page := tmp_path / "p.html")
    text = page.read_text("utf-8")
    data = json.loads(text.partition('type="application/json">')[2].partition("</script>")[0])
    assert (NAME not in text, data["streams"][0]["name"]) == (True, NAME)
    assert data["incidents"][0]["times"] == [
        table.index[i].timestamp() * 1000 for i in (200, 201, 210)
    ]


def test_a_missing_extra_is_named_before_the_scan(monkeypatch, capsys):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name: None if name == "plotly" else find(name)
    )
    assert main(["scan", "absent.csv", "--html", "p.html"]) == 2
    assert "pdisorder[html]" in capsys.readouterr().err


def test_a_report_shows_itself_in_a_notebook(table):
    shown = scan(table, **OPTIONS)._repr_html_()
    assert ("<li>ALARM at 2024-05-14 09:00" in shown, "<img" in shown, "&lt;img" in shown) == (
        True,
        False,
        True,
    )


def test_the_plot_of_a_long_series_keeps_its_extremes():
    counts = np.random.default_rng(0).poisson(100, 45_000)
    counts[30_000] = 777
    ax = plot.report(scan(counts, **OPTIONS))
    (corners,) = (x.get_paths()[0].vertices for x in ax.collections if x.get_label() == "count")
    assert (len(corners) < 6000, corners[:, 1].max()) == (True, 777)
