import datetime as dt
import json
import os
import subprocess
import sys

import holidays
import numpy as np
import pandas as pd
import polars as pl
import pytest

from pdisorder import DataWarning
from pdisorder._reading._holidays import holidays_in
from pdisorder._reading._source import Source

CHRISTMAS, NEW_YEAR = dt.date(2024, 12, 25), dt.date(2025, 1, 1)
NAMED = {"Christmas Day": ["2024-12-25"], "New Year's Day": ["2025-01-01"]}
UNNAMED = {"holiday": ["2024-12-25", "2025-01-01"]}


def found(value, first=2021, last=2024, source=None):
    """The holidays for data from the first year to the last, with their days as text."""
    days = holidays_in(value, range(first - 1, last + 31), source or Source("data"))
    assert list(days) == sorted(days)
    assert all(type(day) is int for some in days.values() for day in some)
    return {name: [str(np.datetime64(day, "D")) for day in some] for name, some in days.items()}


def names_on(day, days):
    return [name for name, some in days.items() if day in some]


def test_a_name_that_is_typed_in_two_ways_is_one_holiday():
    days = found({"2024-01-15": "Sale", "2024-02-15": "SALE ", "2024-03-15": "Sale."})
    assert days == {"Sale": ["2024-01-15", "2024-02-15", "2024-03-15"]}


@pytest.mark.parametrize("code", ["US", "us", "USA"])
def test_a_country(code):
    days = found(code)
    assert days["Thanksgiving Day"][:3] == ["2020-11-26", "2021-11-25", "2022-11-24"]
    assert days["Christmas Day"] == [f"{year}-12-25" for year in range(2020, 2055)]
    assert names_on("2021-07-05", days) == ["Independence Day (observed)"]
    assert len(names_on("2024-01-15", days)) == 1  # two categories spell King's day differently


def test_subdivisions_and_categories():
    assert names_on("2024-01-06", found("de-by")) == ["Epiphany"]
    assert not names_on("2024-01-06", found("DE"))
    assert names_on("2024-01-02", found("JP"))  # only the banks are shut
    assert not names_on("2024-01-14", found("SE"))  # a plain Sunday


@pytest.mark.parametrize("code", ["GB", "UK"])
def test_the_uk_is_england(code):
    source = Source("data")
    assert names_on("2024-04-01", found(code, source=source)) == ["Easter Monday"]
    assert "England" in source.notes[0]
    assert not names_on("2024-04-01", found("GB-SCT"))


def test_names_are_the_same_each_year():
    assert len(names_on("2008-05-01", found("DE", 2008, 2008))) == 2  # May Day and Ascension
    assert not [name for name in found(["SA", "MY"]) if "estimated" in name]
    assert {"2021-02-11", "2021-10-07"} <= set(found("CN")["Day off (substituted)"])


@pytest.mark.long
def test_names_do_not_follow_the_locale():
    script = (
        "import holidays, json\n"
        "from pdisorder._reading._holidays import holidays_in\n"
        "from pdisorder._reading._source import Source\n"
        "given = ['DE', 'US', holidays.DE(years=2024), holidays.DE() + holidays.FR()]\n"
        "print(json.dumps([holidays_in(x, range(2023, 2026), Source('')) for x in given]))"
    )
    english, thai = (
        json.loads(
            subprocess.check_output(
                [sys.executable, "-c", script],
                env=os.environ | dict.fromkeys(["LANG", "LANGUAGE", "LC_ALL"], locale),
            )
        )
        for locale in ("C", "th")
    )
    assert english == thai
    assert all(len(days["Christmas Day"]) == 3 for days in thai)


@pytest.mark.parametrize(
    ("code", "first", "last", "words"),
    [("IN", 1999, 2003, "before 2001"), ("IN", 2034, 2036, "after 2035"), ("DE", 1985, 1995, "19")],
)
def test_a_calendar_that_does_not_cover_the_data(code, first, last, words):
    for _ in range(2):  # the second answer comes from the cache
        with pytest.warns(DataWarning, match=f"'{code}' are not all known.*{words}"):
            found(code, first, last)


def test_a_country_with_no_holidays():
    with pytest.warns(DataWarning, match="'UA' has no holidays"):  # under martial law
        found("UA", 2024, 2024)


def test_a_calendar_that_ends_after_the_data_is_quiet():
    assert "2035-01-26" in found("IN", 2001, 2035)["Republic Day"]


def test_an_object_of_the_package_is_filled_and_left_alone():
    given = holidays.US(years=2022, expand=False)
    given["2022-03-03"] = "Stocktaking"
    given.pop("2022-11-11")
    before = dict(given)
    days = found(given)
    assert "2050-07-04" in days["Independence Day"]
    assert days["Stocktaking"] == ["2022-03-03"]
    assert days["Veterans Day"][1:3] == ["2021-11-11", "2023-11-11"]
    assert (dict(given), given.years, given.expand) == (before, {2022}, False)
    assert "2024-01-01" in found(holidays.DE(language="de"))["Neujahr"]


@pytest.mark.parametrize(
    "value",
    [
        [NEW_YEAR, CHRISTMAS, CHRISTMAS],
        {dt.datetime(2024, 12, 25, 23), np.datetime64("2025-01-01")},
        ("25/12/2024", "01/01/2025"),
        np.array([CHRISTMAS, NEW_YEAR], "M8[ns]"),
        pd.DatetimeIndex([CHRISTMAS, NEW_YEAR], tz="Asia/Tokyo"),
        pd.PeriodIndex([CHRISTMAS, NEW_YEAR], freq="D"),
        pd.Series(pd.to_datetime([CHRISTMAS, NEW_YEAR])),
        pd.DataFrame({"ds": pd.DatetimeIndex([CHRISTMAS, NEW_YEAR], tz="Asia/Tokyo")}),
        pl.Series([CHRISTMAS, NEW_YEAR]),
    ],
)
def test_dates(value):
    assert found(value, 1990, 1990) == UNNAMED


@pytest.mark.parametrize("value", [CHRISTMAS, "2024-12-25", "25 Dec 2024", pd.Timestamp(CHRISTMAS)])
def test_one_date(value):
    assert found(value) == {"holiday": ["2024-12-25"]}


COLUMNS = {"holiday": list(NAMED), "ds": [CHRISTMAS, NEW_YEAR], "lower_window": [0, 0]}


@pytest.mark.parametrize(
    "value",
    [
        {CHRISTMAS: "Christmas Day", "2025-01-01": "New Year's Day"},
        COLUMNS,
        pd.DataFrame(COLUMNS),
        pl.DataFrame(COLUMNS),
        pd.Series(list(NAMED), pd.to_datetime([CHRISTMAS, NEW_YEAR])),
    ],
)
def test_named_dates(value):
    assert found(value) == NAMED


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2024-12-25\n2025-01-01\n", UNNAMED),
        ("date\n20241225\n20250101\n", UNNAMED),
        ("Dec 25, 2024\nJan 1, 2025\n", UNNAMED),
        ("25 Dec 2024 Christmas Day\n1 Jan 2025  New Year's Day\n", NAMED),
        ("2024-12-25", {"holiday": ["2024-12-25"]}),
        ("2024-12-25,Christmas Day", {"Christmas Day": ["2024-12-25"]}),
        ("2024-12-25,Christmas Day\n2025-01-01,New Year's Day\n", NAMED),
        ("2024-12-25 Christmas Day\n2025-01-01 New Year's Day\n", NAMED),
        ("# Shut\nChristmas Day;25.12.2024\nNew Year's Day;01.01.2025\n", NAMED),
        ("date,day,name\n2024-12-25,Wed,Christmas Day\n2025-01-01,Wed,New Year's Day\n", NAMED),
        ('[{"date": "2024-12-25", "name": "Yule"}]', {"Yule": ["2024-12-25"]}),
        ("2024-12-25\n2025-01-01,Eve\n", {"Eve": ["2025-01-01"], "holiday": ["2024-12-25"]}),
        (
            "2024-12-24,Eve\n2024-12-25\n2025-01-01\n",
            {"Eve": ["2024-12-24"], "holiday": ["2024-12-25", "2025-01-01"]},
        ),
    ],
)
def test_files(tmp_path, text, expected):
    (path := tmp_path / "days.csv").write_text(text)
    # The options for the data are not those of this file.
    source = Source("data", column="visits", match="error", time_zone="Asia/Tokyo")
    assert found(path, source=source) == found(str(path)) == expected


def test_a_code_is_not_taken_for_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("US", "off"):
        (tmp_path / name).write_text("2024-03-05,Sale")
    assert "Sale" not in found("US")
    assert "Sale" in found("off")


def test_a_mixed_list(tmp_path):
    (path := tmp_path / "days.csv").write_text("2024-03-05,Christmas Day\n")
    days = found(["US", path, "2024-03-06", {"2024-03-07": "Sale"}, [dt.date(2024, 3, 8)]])
    assert {"2024-03-05", "2024-12-25"} <= set(days["Christmas Day"])
    assert (days["holiday"], days["Sale"]) == (["2024-03-06", "2024-03-08"], ["2024-03-07"])


@pytest.mark.parametrize(
    ("value", "words"),
    [
        ("Germany", "'Germany' is not a country's code.*did you mean 'DE'"),
        ("England", "did you mean 'GB-ENG'"),
        ("ZZ", "'ZZ' is not a country's code.*such as 'US'"),
        ("US,CA", "repeat the option"),
        ("GB-ENGL", "no subdivision of GB; did you mean 'GB-ENG'"),
        ("DE-QQ", "its subdivisions are BB, BE"),
        ("no-such.csv", "'no-such.csv' is not a file"),
        ([], "is empty"),
        ({}, "is empty"),
        (["2024-02-30"], "'2024-02-30' is not a date; write"),
        (["Dec 25"], "'Dec 25' lacks its day or its year"),
        ([pd.NaT], "'NaT' is not a date"),
        ({"Christmas": "2024-12-25"}, "'Christmas' is not a date"),
        ({"Sale": [CHRISTMAS]}, "must map each date to a name"),
        ([3], "cannot hold 3"),
        (True, "cannot hold True"),
    ],
)
def test_errors(value, words):
    with pytest.raises((ValueError, TypeError), match=f"^--holidays.*{words}"):
        found(value, source=Source("data", shell=True))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("date,name\n2024-12-25,A\nsoon,B\n2025-01-01,C\n", "line 3: 'soon' is not a date"),
        ("2024-1x-25,A\n2025-01-01,C\n", "line 1: '2024-1x-25' is not a date"),
        ("date,name\n", "holds no dates"),
        ("", "holds no dates"),
        ("01/02/2024\n03/04/2024\n", "day or the month first"),
    ],
)
def test_bad_files(tmp_path, text, words):
    (path := tmp_path / "days.csv").write_text(text)
    with pytest.raises(ValueError, match=f"^holidays .*days.csv.*({words})"):
        found(path)
