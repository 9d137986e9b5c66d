"""No flag is accepted and then ignored. Each is tried with each kind of source.

A flag is heeded if it changes what is printed, written or sent, or if a message names it.
"""

import json
import time

import numpy as np
import pandas as pd
import pytest
import surface
from stand_ins import counter, raw_samples, serving

from pdisorder._cli import main

START, BINS = 1_741_078_800, 120
# Each value is one that no source here would be read with anyway.
VALUES = {
    "--column": "other",
    "--time-column": "other",
    "--bin": "2 hours",
    "--time-zone": "Asia/Tokyo",
    "--match": "(?<![a-z])a(?![a-z])",
    "--by": "zone",
    "--stream": "b",
    "--exposure": "other",
    "--kind": "gaps",
    "--absent": "zero",
    "--cumulative": None,
    "--no-cumulative": None,
    "--labels": "end",
    "--year": "2001",
    "--sheet": "other",
    "--date-order": "mdy",
    "--decimal": ",",
    "--encoding": "utf-16",
    "--since": "2 days",
    "--prometheus-token-file": "token",
    "--prometheus-header": "A: b",
    "--prometheus-ca-file": "token",
    "--prometheus-timeout": "7",
    "--history": "50",
    "--end": "100",
    "--periods": "1",
    "--false-alarm-every": "777",
    "--holidays": "Atlantis",
    "--ignore": "never",
    "--covariate": "other",
    "--provisional": "30",
    "--direction": "rise",
    "--ratio": "3",
    "--prior": "exponential:100",
    "--false-alarm": "0.1",
    "--replicas": None,
    "--workers": "0",
    "--plot": "out.png",
    "--html": "out.html",
    "--table": "out.csv",
    "--forecast": "3",
    "--output": "out.json",
    "--state": "out.json",
    "--alertmanager-token-file": "token",
    "--alertmanager-header": "A: b",
    "--alertmanager-ca-file": "token",
    "--alertmanager-timeout": "7",
    "--alert-label": "a=b",
    "--alert-annotation": "a=b",
    "--exit-code": None,
    "--min-ratio": "1.1",
    "--min-excess": "5",
    "--always": "0.1/3",
    "--settle-after": "never",
    "--accept": "now",
    "--json": None,
}
# These say how to read what the source does not hold, or holds in just that way. They are heeded
# wherever there is a choice, as the reader's own tests show.
TABLES = "table", "long table", "events", "workbook", "parquet"
CONFIRMING = {
    "--date-order": (*TABLES, "log", "json"),
    "--year": (*TABLES, "log", "json"),
    "--decimal": (*TABLES, "numbers"),
    "--no-cumulative": (*TABLES, "numbers", "log", "json"),
    "--cumulative": ("query", "metrics"),
    "--absent": ("table", "workbook", "parquet", "events", "log", "json"),
}
KINDS = *TABLES, "numbers", "log", "json", "metrics", "query"


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    """Each kind's arguments, and the requests to the server. All lose most events near the end."""
    folder, rng = tmp_path_factory.mktemp("sources"), np.random.default_rng(0)
    counts = rng.poisson(np.where(np.arange(BINS) < 110, 20, 2), (2, BINS))
    hours = pd.to_datetime(START + 3600 * np.arange(BINS), unit="s")
    table = pd.DataFrame({"time": hours, "count": counts[0]})
    rows = pd.concat(
        [table.assign(count=x, host=name) for name, x in zip("ab", counts, strict=True)]
    )
    events = rows.reset_index(drop=True).pipe(lambda x: x.loc[x.index.repeat(x["count"])])
    events["time"] += pd.to_timedelta(rng.integers(0, 3600, len(events)), unit="s")
    events = events[["time", "host"]].sort_values("time")
    series = [counter("x_total", START, x, 3600, host=k) for k, x in zip("ab", counts, strict=True)]
    series[1] = series[1][0], series[1][1][:-20], series[1][2][:-20]
    texts = {
        "table": table.to_csv(index=False),
        "long table": rows.iloc[:-20].to_csv(index=False),
        "events": events.to_csv(index=False),
        "numbers": table["count"].to_csv(index=False),
        "log": "".join(f"{t} failed host={x}\n" for t, x in events.values),
        "json": "".join(json.dumps({"time": str(t), "host": x}) + "\n" for t, x in events.values),
        "metrics": "".join(
            f'x_total{{host="{labels["host"]}"}} {x} {t}\n'
            for labels, times, values in series
            for t, x in zip(times, values, strict=True)
        ),
    }
    for kind, text in texts.items():
        (folder / kind).write_text(text)
    table.to_excel(folder / "book.xlsx", index=False)
    (folder / "book.xlsx").rename(folder / "workbook")
    table.to_parquet(folder / "parquet")
    with serving(raw_samples(series)) as (url, requests):
        lines = {kind: [str(folder / kind)] for kind in KINDS}
        yield lines | {"query": ["x_total", "--prometheus", url, "--bin", "1 hour"]}, requests


def test_every_flag_has_a_value_here():
    flags = {x for command in ("scan", "read") for x in surface.flags()[command] if x[:2] == "--"}
    assert flags - VALUES.keys() == {"--help", "--prometheus", "--alertmanager"}


@pytest.mark.sampled(3)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("command", ["read", "scan"])
def test_no_flag_is_ignored_in_silence(command, kind, sources, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(time, "time_ns", lambda: (START + 3600 * BINS) * 10**9)
    (tmp_path / "token").write_text("s3cret")
    lines, requests = sources

    def effects(*flags):
        requests.clear()
        status = main([command, *lines[kind], *flags])
        written = [(x.name, x.unlink()) for x in tmp_path.glob("out.*")]
        return status, capsys.readouterr(), written, requests.copy()

    plain, known = effects(), surface.flags()[command]
    assert (plain[0], effects()) == (0, plain)
    ignored = [
        flag
        for flag, value in VALUES.items()
        if flag in known and kind not in CONFIRMING.get(flag, ())
        if effects(flag, *filter(None, [value])) == plain
    ]
    assert ignored == []
