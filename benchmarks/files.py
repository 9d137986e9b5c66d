"""Reading, scanning and watching large files. Each runs in a new process, for its peak memory."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from pdisorder import Baseline, Model, Monitor, PhaseType, read, solve

from .measure import Row

ROWS = 10**6
START = np.datetime64("2024-01-01T00:00:00")
# The peak is Linux's own figure. That of getrusage would include this parent process.
_CHILD = """
import json, re, sys, time, warnings
from pdisorder import *
from pdisorder._cli import main
warnings.simplefilter("ignore")
path, start = sys.argv[1], time.perf_counter()
try:
    {code}
except ValueError:
    if {sound}: raise
else:
    assert {sound}
seconds = time.perf_counter() - start
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(json.dumps([seconds, 1024 * int(peak)]))
"""


def in_child(code: str, path: Path, sound: bool = True, source: Path | None = None) -> list[float]:
    """The seconds and the peak bytes of `code`, with the package that is in `source` if given."""
    command = [sys.executable, "-c", _CHILD.format(code=code, sound=sound), str(path)]
    env = os.environ | ({"PYTHONPATH": str(source)} if source else {})
    with path.open("rb") as file:
        done = subprocess.run(command, stdin=file, capture_output=True, check=True, env=env)
    return list(json.loads(done.stdout.splitlines()[-1]))


def apart(work: str, code: str, path: Path, *, sound: bool = True, repeats: int = 3) -> Row:
    """The median time of `code`, without the imports. If not `sound`, it must be refused."""
    runs = [in_child(code, path, sound) for _ in range(repeats)]
    return Row(work, *sorted(runs)[repeats // 2], None)


def write(path: Path, head: str, line: Callable[[str], str], rows: int, gap: float) -> Path:
    """A line for each of so many random times, which are `gap` seconds apart on average."""
    rng, last = np.random.default_rng(0), 0.0
    with path.open("w") as file:
        file.write(head)
        for _ in range(rows // 10**5):
            seconds = last + rng.exponential(gap, 10**5).cumsum()
            last, times = seconds[-1], START + seconds.astype("m8[s]")
            file.writelines(map(line, times.astype(str).tolist()))
    return path


def _american(t: str) -> str:
    hour = int(t[11:13])
    return f"{t[5:7]}/{t[8:10]}/{t[:4]} {(hour - 1) % 12 + 1}{t[13:]} {'AP'[hour >= 12]}M,disk\n"


def _web(t: str) -> str:
    month = "JanFebMarAprMayJunJulAugSepOctNovDec"[3 * int(t[5:7]) - 3 :][:3]
    return f'10.0.0.1 - - [{t[8:10]}/{month}/{t[:4]}:{t[11:]} +0000] "GET / HTTP/1.1" 200 512\n'


def _watches(path: Path) -> Iterator[Row]:
    """Of a backlog with five lines a second, with a state file."""
    rule, monitor, state = (path.with_name(f"{x}.json") for x in ("rule", "monitor", "state"))
    model = Model(PhaseType.exponential(1e-7), 5, 10, time_unit="s")
    solve(model, false_alarm=1e-3).save(rule)
    history = {"time": START + np.arange(-3000, 0).astype("m8[m]")}
    history["count"] = np.random.default_rng(0).poisson(300, 3000)
    Monitor(Baseline.fit(read(history)[0])).save(monitor)
    for size in (ROWS, 4 * ROWS):
        write(path, "", "{} ERROR the disk is full\n".format, size, 0.2)
        for saved in (rule, monitor):
            state.unlink(missing_ok=True)
            code = f"assert main({['watch', str(saved), '--state', str(state)]!r}) == 0"
            row = apart(f"watch, a {saved.stem}, {size:,} lines", code, path, repeats=1)
            if json.loads(state.read_text())["watch"]["events"] != size:
                raise RuntimeError("the watch did not count the whole log")
            yield row.within(size / 200_000)


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data")
        for name, head, line, seconds in (
            ("ISO dates", "time,cause\n", "{},disk\n".format, 1),
            ("ISO dates with a zone", "time,cause\n", "{}+02:00,disk\n".format, 1),
            ("American dates", "time,cause\n", _american, 2),
            ("a web server's log", "", _web, 2),
            ("JSON lines", "", '{{"time": "{}Z", "level": "error"}}\n'.format, 2),
        ):
            write(path, head, line, ROWS, 20)
            yield apart(f"read_events, 10⁶ rows, {name}", "read_events(path)", path).within(
                seconds, 200
            )
        minutes = (START + np.arange(ROWS).astype("m8[m]")).astype(str)
        path.write_text("time,count\n" + "".join(f"{t},{i % 17}\n" for i, t in enumerate(minutes)))
        yield apart("read_counts, 10⁶ rows, ISO dates", "read_counts(path)", path).within(1, 200)

        yield from _watches(path)
        path.write_bytes(b"x" * 200 * 10**6)
        yield apart("Refusing a line of 200 MB", "read(path)", path, sound=False).within(1)
