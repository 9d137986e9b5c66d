import datetime as dt
import json
import re
import shlex
from importlib import resources
from pathlib import Path

import numpy as np
import pytest
from cases import COAL, YEARLY, coal_rule
from command import finish

from pdisorder import __version__, datasets, load
from pdisorder._cli import main

MODEL = "--rate-before 3 --rate-after 1 --delay-cost 0.02"
START, YEAR = dt.datetime(1851, 1, 1), dt.timedelta(days=365.25)
ALARM = pytest.approx(COAL["alarm"], abs=0.02)


def write(name, lines):
    Path(name).write_text("".join(f"{line}\n" for line in lines))


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("coal.csv", "coal_yearly.csv", "aircondit7.csv"):
        Path(name).write_bytes(resources.files("pdisorder").joinpath("data", name).read_bytes())
    write(
        "dates.csv", ["Date", *(f"{START + (t - 1851) * YEAR:%d/%m/%Y}" for t in datasets.coal())]
    )
    coal_rule().save("plain.json")
    coal_rule(time_unit="year").save("rule.json")
    coal_rule(time_unit="year", bin_width=1).save("yearly.json")


@pytest.fixture
def ask(capsys):
    def answer(line):
        assert main([*shlex.split(line), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return answer


def installed(line, text=""):
    status, output, errors = finish(*line.split(), "--json", text=text)
    assert (status, errors) == (0, "")
    return json.loads(output)


@pytest.mark.long
def test_coal_end_to_end():
    solved = installed(f"solve --prior erlang:order=2,mean=50 {MODEL} --time-unit year -o r.json")
    assert solved["risk"] == pytest.approx(COAL["risk"], abs=1e-4)
    assert installed("detect r.json coal.csv --start 1851")["alarm"] == ALARM
    assert installed("detect r.json - --start 1851", Path("coal.csv").read_text())["alarm"] == ALARM
    alarm = dt.datetime.fromisoformat(installed("detect r.json dates.csv --start 1851")["alarm"])
    assert 1851 + (alarm - START) / YEAR == ALARM

    installed(f"solve --prior gamma:shape=2,mean=50 {MODEL} --bin-width 1 -o y.json")
    found = installed("detect y.json coal_yearly.csv --start 1851")
    assert found["alarm"] == 1851 + YEARLY["alarm"]
    assert found["probability"] == pytest.approx(YEARLY["probability_at_alarm"], abs=1e-5)


@pytest.mark.long
def test_the_demo_and_the_version():
    status, output, _ = finish("demo")
    assert (status, output.count(" yes\n")) == (0, 4)
    assert "ALARM in 1898.5" in output
    assert "hindsight" in output
    assert finish("--version")[1].split() == ["pdisorder", __version__]


@pytest.mark.parametrize(
    "prior",
    [
        "exponential:rate=0.02",
        "erlang:order=3,rate=0.06",
        "mixed-erlang:weights=0.5/0.5,rate=0.03",
        "hyperexponential:weights=0.5/0.5,rates=0.0125/0.05",
        "coxian:rates=0.04/0.02,continuation=0.5",
        "weibull:shape=0.7,mean=50",
        "gamma:shape=2,scale=25",
        "lognormal:sigma=0.5,mean=50",
        "uniform:low=20,high=80",
        "rule.json",
    ],
)
def test_families_of_priors(ask, prior):
    ask(f"solve --prior {prior} {MODEL} --rtol 1e-2 -o r.json")
    assert load("r.json").model.prior.mean() == pytest.approx(50)


def test_the_default_start_is_announced(ask):
    found = ask("detect rule.json coal.csv")
    assert (found["start"], found["column"]) == (datasets.coal()[0], "date")
    assert "first event" in found["notes"][0]
    assert ask("detect yearly.json coal_yearly.csv")["alarm"] == 1851 + YEARLY["alarm"]


def test_a_window(ask):
    found = ask("detect rule.json coal.csv --start 1851 --end 1895")
    assert (found["alarm"], found["probability"]) == (None, pytest.approx(0.7019162542))
    assert "left out" in found["notes"][0]
    trimmed = ask("detect rule.json coal.csv --start 1870 --trim")
    assert trimmed["events"] == (datasets.coal() >= 1870).sum()
    found = ask("detect yearly.json coal_yearly.csv --end 1898")
    assert found["probability"] == pytest.approx(YEARLY["probability_one_bin_earlier"], abs=1e-5)
    assert ask("detect yearly.json coal_yearly.csv --start 1861 --trim")["bins"] == 102


def test_a_file_without_events_is_a_silence(ask):
    write("none.csv", ["time"])
    found = ask("detect rule.json none.csv --start 0 --end 50")
    assert found["alarm"] == coal_rule().detector().deadline is not None


def test_gaps(ask):
    write("gaps.csv", np.diff(datasets.coal(), prepend=1851))
    assert 1851 + ask("detect rule.json gaps.csv --gaps")["alarm"] == ALARM
    assert ask("detect rule.json gaps.csv --gaps --start 1851-01-01")["alarm"].startswith("1898-07")


@pytest.mark.parametrize("scale", [1, 1000])
def test_unix_time(ask, scale):
    year = YEAR.total_seconds()
    write("epoch.csv", scale * (2e8 + (datasets.coal() - 1851) * year))
    alarm = ask(f"detect rule.json epoch.csv --start {2e8 * scale}")["alarm"]
    assert 1851 + (alarm / scale - 2e8) / year == ALARM


def test_a_zone_is_kept(ask):
    write("zoned.csv", ["2020-01-05T10:00+09:00", "2020-03-01T10:00+09:00"])
    found = ask("detect rule.json zoned.csv --start 2020-01-01 --end 2030-01-01T00:00Z")
    assert (found["start"], found["end"]) == (
        "2020-01-01T00:00:00+09:00",
        "2030-01-01T09:00:00+09:00",
    )


def test_the_exit_code():
    assert main(["detect", "rule.json", "coal.csv", "--exit-code"]) == 1
    assert main(["detect", "rule.json", "coal.csv", "--exit-code", "--end", "1880"]) == 0


def test_dates_with_no_clock_are_not_bursts(ask):
    ask(
        "solve --prior exponential:mean=300 --rate-before 20 --rate-after 40 --false-alarm 0.01 "
        "--time-unit day -o r.json"
    )
    days = np.datetime64("2024-01-01") + np.arange(60)
    write(
        "cases.csv", ["date", *days.repeat(np.random.default_rng(0).poisson([20] * 50 + [40] * 10))]
    )
    found = ask("detect r.json cases.csv")
    assert "2024-02-20" <= found["alarm"] < "2024-02-23"
    assert "no time of day" in found["warnings"][0]


def test_an_alarm_in_months_is_the_end_of_one(ask):
    ask(
        "solve --prior exponential:mean=3000 --rate-before 1 --rate-after 9 --false-alarm 0.01 "
        "--time-unit day --bin-width 30.44 -o r.json"
    )
    write("months.csv", ["month,n", "2022-12,30", "2023-01,31", "2023-02,270"])
    found = ask("detect r.json months.csv")
    assert found["alarm"] == found["end"] == "2023-03-01T00:00:00"


def test_solve_prints_a_proved_bracket_and_saves_its_rule(ask, capsys):
    line = "solve --prior erlang:order=2,rate=3 --rate-before 5 --rate-after 10 --delay-cost 1"
    found = ask(f"{line} --certify --tol 1e-3 -o r.json")
    assert found["low"] <= 0.4786418 <= found["high"] <= found["low"] + 1e-3
    assert found["epsilon"] <= 2e-3
    assert load("r.json").risk == found["risk"]
    assert main([*line.split(), "--certify"]) == 0
    low, high = re.search(r"proved +(\S+) to (\S+)", capsys.readouterr().out).groups()
    assert float(low) <= 0.4786418 <= float(high) <= float(low) + 1e-4


def test_fit_then_solve(ask):
    write("fans.csv", ["hours,status", "100,1", "300,0", "200,1", "400,0"])
    found = ask(
        "fit fans.csv --column hours --observed status --order 1 -o prior.json --plot f.svg"
    )
    assert (found["mean"], found["censored"]) == (pytest.approx(500), 2)
    assert "<svg" in Path("f.svg").read_text(encoding="utf-8")
    ask(f"solve --prior prior.json {MODEL} -o r.json")
    assert load("r.json").model.prior.mean() == pytest.approx(500)
    assert "--observed" in ask("fit fans.csv --order 1")["warnings"][0]


@pytest.mark.parametrize("arguments", ["rule.json dates.csv", "yearly.json coal_yearly.csv"])
def test_a_picture(ask, arguments):
    ask(f"detect {arguments} --plot run.png")
    assert Path("run.png").read_bytes().startswith(b"\x89PNG")


def test_evaluate(ask):
    rules = ask("evaluate rule.json --runs 5000")["rules"]
    assert len(rules) == 4
    assert rules["optimal"]["risk"] == pytest.approx(
        COAL["risk"], abs=4 * rules["optimal"]["risk_se"]
    )
    assert "--runs" in ask("evaluate rule.json --runs 20")["notes"][0]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"solve --prior erlang:mean=50 {MODEL}", "order"),
        (f"solve --prior erlang:order=2.5,mean=50 {MODEL}", "integer"),
        (f"solve --prior erlang:order=2,mean=50,rate=1 {MODEL}", "exactly one"),
        (f"solve --prior gamma:shape=x {MODEL}", "name=number"),
        (f"solve --prior normal:mean=5 {MODEL}", "weibull"),
        (f"solve --prior exponential:mean=5 {MODEL} -o nowhere/r.json", "nowhere"),
        (f"solve --prior exponential:mean=5 {MODEL} --tol 1e-3", "add --certify"),
        (f"solve --prior exponential:mean=5 {MODEL} --certify --rtol 1e-3", "use --tol"),
        (f"solve --prior exponential:mean=5 {MODEL} --certify --bin-width 1", "event times"),
        (
            "solve --prior exponential:mean=5 --rate-before 1 --rate-after 2 --false-alarm 0.1 "
            "--certify",
            "needs --delay-cost",
        ),
        ("detect absent.json coal.csv", "absent.json"),
        ("detect coal.csv rule.json", "not saved by"),
        ("detect rule.json coal.csv --start 1860", "--trim"),
        ("detect rule.json coal.csv --start soon", "--start"),
        ("detect rule.json coal.csv --end 1800", "--end"),
        ("detect rule.json coal.csv --column deaths", "'date'"),
        ("detect rule.json coal.csv --plot coal.csv", "would be lost"),
        ("detect rule.json coal.csv --plot run.xyz", "xyz"),
        ("detect rule.json dates.csv --start 1851-01-01T00:00Z", "--time-zone"),
        ("detect rule.json dates.csv --time-zone Mars", "--time-zone"),
        ("detect plain.json dates.csv", "--time-unit"),
        ("detect yearly.json coal.csv", "line 2"),
        ("detect rule.json coal_yearly.csv", "'disasters' holds counts"),
        ("fit aircondit7.csv --observed hours", "line 2"),
        ("watch plain.json", "--time-unit"),
        ("watch yearly.json", "bin width"),
        ("watch rule.json --state plain.json", "not the state"),
    ],
)
def test_mistakes(line, message, capsys):
    assert main(line.split()) == 2
    output, errors = capsys.readouterr()
    assert output == ""
    assert message in errors
