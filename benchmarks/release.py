"""Against release 0.3.0, which is built from the history. Each run is a new process."""

import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .files import ROWS, in_child, write
from .measure import Row
from .monitor import YEAR, weekly

ROOT, COMMIT = Path(__file__).parents[1], "781b468"
_FITS = (
    "import numpy; rows = numpy.loadtxt(path, delimiter=',', skiprows=1, usecols=range(1, 101)).T; "
    f"[Monitor(Baseline.fit(x[:260], periods=[{YEAR}]), false_alarm_every=500).run(x[260:]) "
    "for x in rows]"
)
_EXAMPLES = "paper.examples().values()"
_POISSON = "import numpy; draw = numpy.random.default_rng(0).poisson; "
_STEADY = _POISSON + "m = Monitor(Baseline.fit(draw(20, 4000)), false_alarm_every=1e5); "
_ITERATE = "assert value_iteration(Model(PhaseType.erlang{}, {}, {}), delay_cost={}).converged"
# Each has its code, and the least that the release's time may be as a multiple of ours.
_WORKS = {
    "Fit, calibrate and run 100 weekly streams": (_FITS, 1),
    "Fit, and run 10⁶ bins": (_STEADY + "m.run(draw(20, 10**6))", 1),
    "Fit, and take 10⁵ bins one by one": (_STEADY + "[*map(m.update, draw(20, 10**5))]", 1),
    "Fit 100 streams, and take 1,000 bins one by one": (
        _POISSON + "m = MultiMonitor.fit(draw(20, (1000, 100)), workers=1); "
        "[*map(m.update, draw(20, (1000, 100)))]",
        1,
    ),
    "solve, the four examples 20 times": (
        f"[solve(m, delay_cost=c) for _ in range(20) for m, c in {_EXAMPLES}]",
        1,
    ),
    "value_iteration, Erlang-4, 5 to 10": (_ITERATE.format((4, 4), 5, 10, 1), 2),
    "value_iteration, Erlang-3, 10 to 10.4": (_ITERATE.format((3, 1), 10, 10.4, 0.3), 1),
}


def _released() -> Path:
    folder = ROOT / "build" / "release-0.3.0"
    if not (folder / "ready").exists():
        folder.mkdir(parents=True, exist_ok=True)
        files = subprocess.check_output(["git", "archive", COMMIT], cwd=ROOT)
        subprocess.run(["tar", "x"], input=files, cwd=folder, check=True)
        for step in (["setup.py", "-q", "build_ext", "-i"], ["-m", "compileall", "-q", "src"]):
            subprocess.run([sys.executable, *step], cwd=folder, check=True, capture_output=True)
        (folder / "ready").touch()
    return folder / "src"


def _paired(
    work: str, code: str, path: Path, against: str = "", theirs: str = "", repeats: int = 3
) -> Row:
    """Medians of runs that take turns. With no other code, the release runs the same."""
    source = None if theirs else _released()
    runs = [
        (*in_child(code, path), in_child(theirs or code, path, True, source)[0])
        for _ in range(repeats)
    ]
    seconds, peak, its_seconds = map(statistics.median, zip(*runs, strict=True))
    row = Row(work, seconds, int(peak), None, None, against or "0.3.0", its_seconds)
    row.ratio = statistics.median(other / ours for ours, _, other in runs)
    return row


def _weekly_table(path: Path, streams: int) -> Path:
    rng, weeks = np.random.default_rng(0), np.datetime64("2018-01-01") + 7 * np.arange(312)
    counts = np.array([weekly(rng) for _ in range(streams)], int).T
    lines = [f"{week},{','.join(map(str, row))}" for week, row in zip(weeks, counts, strict=True)]
    path.write_text("\n".join(["week," + ",".join(f"s{i}" for i in range(streams)), *lines]))
    return path


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = _weekly_table(Path(folder, "data"), 200)
        for work, (code, target) in _WORKS.items():
            yield _paired(work, code, path).at_least(target)
        code = f"[certify(m, delay_cost=c, tol=1e-6) for m, c in {_EXAMPLES}]"
        yield _paired("certify, all four to 1e-6", code, path, repeats=1).at_least(3)
        two, one = (f"scan(path, workers={k})" for k in (2, 1))
        row = _paired("scan, 200 weekly streams, two workers", two, path, "one worker", one)
        yield row.at_least(1.7)
        path = _weekly_table(path, 1000)
        yield _paired("scan, 1,000 weekly streams, two workers", two, path, repeats=1).at_least(1)
        write(path, "", "{} ERROR the disk is full\n".format, 10 * ROWS, 0.2)
        yield _paired("scan, a log of 10⁷ lines", "scan(path)", path, repeats=1).at_least(1)
