"""Alerts must reach somebody, whatever the servers do. `tests/servers` has the real ones."""

import datetime as dt
import time

import numpy as np
import pytest
from stand_ins import counter, raw_samples, serving

from pdisorder import DataWarning, scan
from pdisorder._base import _http

START = 1_741_078_800


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Scans at the end of a minute. The route "pay" has a burst in the minutes 300 and 301."""
    monkeypatch.setattr(_http, "PAUSES", (0, 0))
    counts = np.random.default_rng(0).poisson(50, (2, 400))
    counts[1, 300:302] *= 5
    labels = {"job": "shop", "source": "app", "k8s.zone": "west"}
    series = [
        counter("x_total", START, own, 60, route=route, **labels)
        for route, own in zip(("home", "pay"), counts, strict=True)
    ]

    def scan_at(minute, alertmanager, **more):
        now = START + 60 * minute + 1
        monkeypatch.setattr(time, "time", lambda: now)
        monkeypatch.setattr(time, "time_ns", lambda: now * 10**9)
        options = {"bin_width": "1 min", "since": 290, "false_alarm_every": 1e6, "workers": 1}
        options |= {"state": tmp_path / "s.json", "alertmanager": alertmanager}
        scan("x_total", prometheus=url, **options, **more)

    with serving(raw_samples(series)) as (url, _):
        scan_at(290, None)
        yield scan_at


def ends(requests):
    """The minute at which the alert of each post ends."""
    times = (dt.datetime.fromisoformat(x["alerts"][0]["endsAt"]).timestamp() for x in requests)
    return [(x - START) / 60 for x in times]


@pytest.mark.parametrize(
    ("route", "least"),
    [
        ("route:\n  receiver: a\n", 5.5),
        (
            "route:\n  group_wait: 1s\n  group_interval: 1s\n  routes:\n  - group_interval: 20m\n",
            20,
        ),
    ],
)
@pytest.mark.parametrize("first", [301, 306])
def test_a_short_incident_outlasts_its_groups_interval(run, route, least, first):
    pages = {"/api/v2/status": {"config": {"original": route}}}
    with serving(lambda _: (200, ""), pages) as (url, requests):
        for minute in (minutes := [first, 307, 335, 340, 350, 360]):
            run(minute, url)
    found = ends(requests)
    assert first + least < found[1] < first + 1.3 * least
    resolved = [x <= minute for x, minute in zip(found, minutes, strict=False)]
    assert resolved == [False, False, True, True]


def test_a_member_that_was_down_is_told_of_all_that_it_missed(run):
    is_up = iter([False] * 9 + [True] * 99)
    with (
        serving(lambda _: (200, "")) as (steady, told),
        serving(lambda _: (200 if next(is_up) else 503, "")) as (shaky, tried),
    ):
        for minute in (301, 310, 320):
            with pytest.warns(DataWarning, match="the next run tries again"):
                run(minute, [steady, shaky])
        for minute in (330, 340, 350, 360):
            run(minute, [steady, shaky])
    assert ends(told)[0] > 301 + 60 > 311 > max(ends(told)[1:])
    assert ends(tried)[-1] < 335.5 < ends(tried)[9] < 340
    assert (len(told), len(tried)) == (6, 12)


def test_a_server_that_fails_before_it_has_notified_gets_the_alert_anew(run):
    statuses = iter([200, 500, 500, 500, 200])
    with serving(lambda _: (next(statuses), "")) as (url, requests):
        run(301, url)
        with pytest.warns(DataWarning, match="not posted"):
            run(303, url)
        run(330, url)
    assert ends(requests)[-1] > 335.5


def test_labels_of_the_series_and_of_the_user(run):
    added = {"alert_labels": {"severity": "page", "job": "mine"}, "alert_annotations": ["a=b=c"]}
    with serving(lambda _: (200, "")) as (url, requests):
        run(301, url, **added)
        run(320, url, alert_labels={"severity": "ticket"})
        with pytest.raises(ValueError, match="cannot set 'onset'"):
            run(330, url, alert_labels={"onset": "never"})
    first, last = (request["alerts"][0] for request in requests)
    assert first["annotations"]["a"] == "b=c"
    assert first["labels"] == last["labels"]
    assert {k: x for k, x in first["labels"].items() if k != "onset"} == {
        **{"alertname": "RateChange", "direction": "rise", "source": "x_total", "stream": "pay"},
        **{"route": "pay", "exported_source": "app", "k8s_zone": "west"},
        **added["alert_labels"],
    }


def test_an_alert_that_is_resolved_stays_so(run):
    pages = {"/api/v2/status": {"config": {"original": "route:\n  group_interval: 1s\n"}}}
    with serving(lambda _: (200, ""), pages) as (url, requests):
        for minute in (minutes := [301, 305, 306, 307]):
            run(minute, url)
    assert [x > minute + 0.1 for x, minute in zip(ends(requests), minutes, strict=True)] == [
        True
    ] + [False] * 3
