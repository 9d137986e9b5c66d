"""What the service costs with 200 monitors of five-minute bins, at its start and a month later.

The clock is simulated. Two monitors live through the month, with a scan every hour, and so do all
the fits that fall due. The others get copies of their states. Each scans on a thread of its own.
The stand-in for Prometheus runs in this process and the service in a fresh one, which is measured.
"""

import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from .measure import Row

MONITORS, LIVING, BIN, DAY = 200, 2, 300, 86400
START, HISTORY, MONTH = 1_741_046_400, 21 * DAY, 30 * DAY
MOST_SHARE, MOST_MEGABYTES, MOST_GROWTH = 0.1, 500, 1.1


def rows() -> Iterator[Row]:
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from stand_ins import counter, raw_samples, serving

    rng, days = np.random.default_rng(0), np.arange(0, HISTORY + MONTH + DAY, 15) / DAY
    rates = 50 * (1 + 0.5 * np.sin(2 * np.pi * days)) * np.where(days % 7 < 5, 1, 0.7)
    series = [counter(f"m{i}_total", START, rng.poisson(rates)) for i in range(LIVING)]
    with serving(raw_samples(series)) as (url, requests), tempfile.TemporaryDirectory() as folder:
        line = sys.executable, "-m", __name__, url, folder
        first, last = json.loads(subprocess.run(line, check=True, stdout=subprocess.PIPE).stdout)
        requests.clear()
    for name, (seconds, memory, _) in (("at the start", first), ("after a month", last)):
        row = Row(
            f"serve, {MONITORS} monitors, a bin's processor time, {name}", seconds, memory, None
        )
        yield row.within(MOST_SHARE * BIN, MOST_MEGABYTES)
    growth = [later / earlier for earlier, later in zip(first, last, strict=True)]
    yield Row("The same, and the size of a state", last[0], last[2], None).aim(
        "grown to " + ", ".join(f"{x:.2f}" for x in growth), max(growth[:2]) < MOST_GROWTH
    )


def main(url: str, folder: Path) -> None:
    from prometheus_client import generate_latest

    from pdisorder._serve._configuration import configuration_in
    from pdisorder._serve._metrics import registry_of
    from pdisorder._serve._runner import Runner

    now = START + HISTORY + 20
    time.time, time.time_ns = lambda: now, lambda: now * 10**9
    tables = (f"[[monitor]]\nname = 'm{i}'\nquery = 'm{i % LIVING}_total'" for i in range(MONITORS))
    (file := folder / "m.toml").write_text(
        "\n".join([f"prometheus = '{url}'", "state = '.'", *tables])
    )
    runners = [Runner(entry, "") for entry in configuration_in(file, str).entries.values()]
    threads, registry = [ThreadPoolExecutor(1) for _ in runners], registry_of(lambda: runners, bool)

    def scan(count: int, seconds: int) -> float:
        """Let this time pass, and return the processor's time for a scan of so many monitors."""
        nonlocal now
        now, start = now + seconds, time.process_time()
        for runner, thread in zip(runners[:count], threads, strict=False):
            thread.submit(runner.scan).result()
            assert runner.status.error is None, runner.status.error
        return time.process_time() - start

    def measured() -> list[float]:
        for i, runner in enumerate(runners[LIVING:], LIVING):
            shutil.copy(runners[i % LIVING].entry.state, runner.entry.state)
        seconds, start = np.median([scan(MONITORS, BIN) for _ in range(3)]), time.process_time()
        for tick in range(4 * BIN):  # of the main loop. Prometheus scrapes it every 15 s.
            _ = [runner.post() for runner in runners], tick % 60 or generate_latest(registry)
        peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return [seconds + time.process_time() - start, peak, runners[0].entry.state.stat().st_size]

    scan(LIVING, 0)
    first = measured()
    hours = np.array([scan(LIVING, 3600) for _ in range(MONTH // 3600)])
    last = measured()
    # The fits are what the month's scans took beyond the usual one, spread over all its bins.
    fits = (hours - np.median(hours)).sum() * MONITORS / LIVING * BIN / MONTH
    print(json.dumps([[x[0] + fits, *x[1:]] for x in (first, last)]))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main(sys.argv[1], Path(sys.argv[2]))
