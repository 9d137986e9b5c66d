"""Write made-up data for the monitor's tutorial: shops.csv, old.log and new.log."""

import datetime as dt
from pathlib import Path

import holidays
import numpy as np

SHOPS = "north", "south", "east", "west", "centre", "station"


def write_shops(rng: np.random.Generator) -> None:
    """Three years of visits, which share the weather and drop on holidays."""
    days = np.arange("2021-01-01", "2024-01-01", dtype="M8[D]")
    off = [day in holidays.Germany() for day in days.tolist()]
    usual = np.where(off, 0.3, np.where(np.is_busday(days), 1, 0.7))
    means = np.outer(usual * rng.lognormal(0, 0.06, len(days)), [900, 700, 500, 400, 1200, 800])
    means[(days >= np.datetime64("2023-03-06")) & (days < np.datetime64("2023-03-10")), 0] *= 0.1
    means[(days >= np.datetime64("2023-09-11")) & (days < np.datetime64("2023-09-25")), 4] *= 0.85
    rows = (
        f"{day},{','.join(map(str, row))}"
        for day, row in zip(days, rng.poisson(means), strict=True)
    )
    Path("shops.csv").write_text("\n".join([f"day,{','.join(SHOPS)}", *rows, ""]))


def write_logs(rng: np.random.Generator) -> None:
    """Eight hours of sales. One shop's till falls silent in the last hour."""
    start, lines = dt.datetime(2024, 1, 8, 8, tzinfo=dt.UTC), []
    for second in np.sort(rng.integers(0, 8 * 3600, 50_000)).tolist():
        if (shop := SHOPS[rng.integers(len(SHOPS))]) != "east" or second < 7 * 3600:
            lines.append(
                (second, f"{(start + dt.timedelta(seconds=second)).isoformat()} sale shop={shop}\n")
            )
    Path("old.log").write_text("".join(line for second, line in lines if second < 6 * 3600))
    Path("new.log").write_text("".join(line for second, line in lines if second >= 6 * 3600))


if __name__ == "__main__":
    write_shops(np.random.default_rng(0))
    write_logs(np.random.default_rng(0))
