"""The streams from which releases wrote the files in data/0.2.0 and data/0.3.0.

The changes are so large that any sound method rings in their first bin.
"""

import functools

import numpy as np
import pandas as pd
from cases import DATA

from pdisorder import read

FOLDER = DATA / "0.2.0"
HISTORY, BURST, OUTAGE, RISE = 210, range(240, 246), range(300, 320), range(360, 400)
FIRST_MINUTE = 1_717_200_000  # as Unix time


def table():
    """By day: "orders" has the three changes, "grown" one at 240, and "visits" is an exposure."""
    return pd.read_csv(FOLDER / "counts.csv", index_col=0, parse_dates=True)


def by_hour():
    """The same numbers as hours of local time, across the night on which the clocks go back."""
    counts = np.r_[table()["calm"], table()["orders"]]
    hours = pd.date_range("2024-10-01", periods=len(counts), freq="h", tz="Europe/Paris")
    return pd.Series(counts * np.where(hours.hour < 7, 1, 3), hours)


def log(first, last):
    """The lines of some minutes, with a tenth of a day's orders spread evenly over each."""
    counts = table()["orders"].to_numpy() // 10
    return [
        f"{FIRST_MINUTE + 60 * (minute + (i + 0.5) / counts[minute]):.3f} ERROR"
        for minute in range(first, last)
        for i in range(counts[minute])
    ]


# The rest is for release 0.3.0. It learned from the first bins, and saved most files in the surge.
FOLDER_0_3 = DATA / "0.3.0"
LEARNED, BEFORE, DURING, AFTER, LAST = 70, 74, 85, 120, 134
BLIP, SURGE, DROP = range(73, 75), range(80, 88), range(128, LAST)
DAYS = pd.date_range("2023-04-27", periods=LAST, name="day")
STOCKTAKING, BANK_HOLIDAYS = [9, 26, 43, 60, 77, 104], [4, 11, 32, 123]
HOLIDAYS = ["GB-ENG", dict.fromkeys(DAYS[STOCKTAKING].date, "stocktaking")]
REPAIRS = range(20, 26), range(108, 113)
SHOPS = {"a": ("north", "web"), "b": ("north", "till"), "c": ("south", "web")}
SHOPS |= {"d": ("south", "till")}


@functools.cache
def _drawn():
    """The columns "a" to "e" are steady counts, and the others are factors for them."""
    return pd.read_csv(FOLDER_0_3 / "counts.csv").set_index(DAYS)


def shops(*effects, names="abc", surge="a", size=6):
    """By day, with a weekly season. Those of `surge` rise for a while, and later "b" drops to 0.

    Each of the `effects` is so strong that a monitor which had forgotten it would ring.
    """
    drawn, bins = _drawn(), np.arange(LAST)
    factors = {
        "holidays": np.where(np.isin(bins, STOCKTAKING + BANK_HOLIDAYS), 0.3, 1),
        "covariates": 3.0 ** drawn["offer"],
        "exposure": drawn["visits"] / 10_000,
        "ignored": ~np.isin(bins, [*REPAIRS[0], *REPAIRS[1]]),
        "shared noise": drawn["shared"],
        "plain": 1,
    }
    factor = np.where(DAYS.day_of_week < 5, 1, 0.6)
    for effect in effects:
        factor = factor * factors[effect]
    found = drawn[list(names)].mul(factor, axis=0)
    found.loc[DAYS[SURGE], list(surge)] *= size
    found.loc[DAYS[DROP], "b"] = 0
    return found.round().astype(int)


def shop(*effects):
    """One stream with both the surge and the drop."""
    return shops(*effects, surge="b")["b"]


def given(effects, first, last):
    """The keywords that `fit` and `run` need for some bins."""
    part = _drawn()[first:last]
    keywords = {"exposure": part["visits"].to_numpy()}
    keywords["covariates"] = {"offer": part["offer"].to_numpy()}
    return {name: value for name, value in keywords.items() if name in effects}


def long_table(wide):
    """A row for each count that is not missing, with its stream named by two columns."""
    rows = [
        (day, *SHOPS[name], int(count))
        for day, counts in wide.iterrows()
        for name, count in counts.dropna().items()
    ]
    return pd.DataFrame(rows, columns=["day", "region", "channel", "count"])


def newcomers():
    """No history has these two. One comes in force during the surge, and one has a single event."""
    bins = np.arange(LAST)
    counts = {"new": _drawn()["e"] * np.isin(bins, SURGE), "rare": bins == BEFORE}
    return pd.DataFrame(counts, DAYS).astype(int)


def panel(name):
    """What the saved `MultiMonitor` of this name is fed, with a column for each stream."""
    match name:
        case "pool":
            return shops("shared noise", names="abcde", size=1.5)
        case "groups":
            return shops(names="abcd", surge="cd")
        case "known":
            return shops("exposure", "covariates", "holidays", "ignored")
        case "left_out":
            return shops().assign(blank=np.nan)[["a", "blank", "b", "c"]]
        case "absent":
            return shops(surge="")
        case "gained":
            return shops(names="ab", surge="").join(newcomers())
    return shops(surge="ac")


def export(name, stop):
    """The text of the file that the scan of this name reads, when `stop` bins have passed."""
    match name:
        case "log":
            return "".join(f"{line}\n" for line in keyed_log(0, stop))
        case "long":
            # One stream has no rows during the surge, and those of another come two days late.
            wide = shops(names="abcd", surge="")[:stop].astype(float)
            wide.iloc[SURGE.start : SURGE.stop, 0] = wide.iloc[-2:, 3] = np.nan
            return long_table(wide).to_csv(index=False)
        case "one":
            found = shop()
        case "known":
            found = shop("holidays", "covariates").to_frame().join(_drawn()["offer"])
        case "provisional":
            # The last three days have only a part of their counts so far.
            found = (shop()[:stop] * np.r_[np.ones(stop - 3), 0.5, 0.3, 0.1]).astype(int)
        case _:
            found = shops()
            found.loc[DAYS[BLIP], "c"] *= 6
    return found[:stop].to_csv()


def uneven_streams(stop):
    """Two by day, of which one begins ten days later, and one by half days that has a surge too."""
    wide = shops()[:stop]
    halves = np.c_[_drawn()["d"], _drawn()["e"]]
    halves[SURGE] *= 6
    times = pd.date_range(DAYS[0], periods=2 * stop, freq="12h")
    series = wide["a"], wide["b"][10:], pd.Series(halves.ravel()[: 2 * stop], times, name="halves")
    return [read(x.to_frame())[0] for x in series]


def _lines(counts, first, last):
    """The time and the name of a tenth of each day's events, spread evenly over a minute."""
    found = [
        (minute + (i + 0.5) / count, name)
        for name in counts
        for minute, count in enumerate(-(-counts[name] // 10))
        for i in range(count)
    ]
    return [(FIRST_MINUTE + 60 * x, name) for x, name in sorted(found) if first <= x < last]


def _by_minute(surge):
    counts = _drawn()[["a", "b"]].copy()
    counts.loc[DAYS[SURGE], surge] *= 4
    counts.loc[DAYS[DROP[:-1]], "b"] = 0
    return counts


def plain_log(first, last):
    """One stream with the surge and the drop, which ends a minute before the log does."""
    return [f"{time:.3f} ERROR" for time, _ in _lines(_by_minute("b")[["b"]], first, last)]


def keyed_log(first, last):
    """The host "a" has the surge, "b" has the drop, and the newcomers come too."""
    lines = _lines(_by_minute("a").join(newcomers()), first, last)
    return [f'{{"time": {time:.3f}, "host": "{name}"}}' for time, name in lines]
