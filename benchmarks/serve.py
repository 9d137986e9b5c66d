"""What the service costs with 200 monitors of five-minute bins, month by month. It needs Linux.

The clock is simulated. Two monitors live through them, with four scans a day, and so do all
the fits that fall due. The others get copies of their states. Each scans on a thread of its own.
The stand-in for Prometheus runs in this process and the service in a fresh one, which is measured.
"""

import json
import logging
import re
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
from scipy import ndimage

from .measure import Row

MONITORS, LIVING, BIN, DAY = 200, 2, 300, 86400
START, PAUSE = 1_741_046_400, 6 * 3600
DAYS = 21, 63, 93  # of data. By the second, a monitor has the eight weeks that it remembers.
MOST_SHARE, MOST_MEGABYTES, MOST_GROWTH = 0.1, 500, 1.1


def rows() -> Iterator[Row]:
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from stand_ins import counter, raw_samples, serving

    rng, days = np.random.default_rng(0), np.arange(0, (DAYS[-1] + 1) * DAY, 15) / DAY
    rates = 50 * (1 + 0.5 * np.sin(2 * np.pi * days)) * np.where(days % 7 < 5, 1, 0.7)
    series = [counter(f"m{i}_total", START, rng.poisson(rates)) for i in range(LIVING)]
    with serving(raw_samples(series)) as (url, requests), tempfile.TemporaryDirectory() as folder:
        line = sys.executable, "-m", __name__, url, folder
        found = json.loads(subprocess.run(line, check=True, stdout=subprocess.PIPE).stdout)
        requests.clear()
    for days, (seconds, memory) in zip(DAYS, found, strict=True):
        row = Row(f"serve, a bin of {MONITORS} monitors with {days} days", seconds, memory, None)
        yield row.within(MOST_SHARE * BIN, MOST_MEGABYTES)
    (before, memory_before), (after, memory) = found[-2:]
    row = Row("The same, over its last month", after, memory, None, None, "a month before", before)
    row.ratio = before / after
    yield row.aim("no growth", max(after / before, memory / memory_before) < MOST_GROWTH)


def main(url: str, folder: Path) -> None:
    from prometheus_client import generate_latest

    from pdisorder._serve._configuration import configuration_in
    from pdisorder._serve._memory import share_one_heap
    from pdisorder._serve._metrics import registry_of
    from pdisorder._serve._runner import Runner

    share_one_heap()
    now = START + DAYS[0] * DAY + 20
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
        peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
        return [seconds + time.process_time() - start, 1024 * int(peak)]

    scan(LIVING, 0)
    found = [measured()]
    for days in np.diff(DAYS).tolist():
        scans = np.array([scan(LIVING, PAUSE) for _ in range(days * DAY // PAUSE)])
        # The fits are what these scans took beyond the usual one, spread over all their bins.
        usual = ndimage.median_filter(scans, 9)
        fits = (scans - usual).sum() * MONITORS / LIVING * BIN / (days * DAY)
        seconds, memory = measured()
        found.append([seconds + fits, memory])
    print(json.dumps(found))


if __name__ == "__main__":
    logging.disable()
    with warnings.catch_warnings(action="ignore"):
        main(sys.argv[1], Path(sys.argv[2]))
