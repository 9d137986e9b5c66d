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


def _paired(work: str, code: str, path: Path, against: str = "", theirs: str = "") -> Row:
    """Medians of runs that take turns. With no other code, the release runs the same."""
    source = None if theirs else _released()
    runs = [(*in_child(code, path), in_child(theirs or code, path, True, source)[0]) for _ in "123"]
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
        yield _paired("Fit, calibrate and run 100 weekly streams", _FITS, path).at_least(2)
        two, one = (f"scan(path, workers={k})" for k in (2, 1))
        row = _paired("scan, 200 weekly streams, two workers", two, path, "one worker", one)
        yield row.at_least(1.7)
        row = _paired("scan, 1,000 weekly streams, two workers", two, _weekly_table(path, 1000))
        yield row.at_least(30 / 12)
        for name, model, cost, target in (
            ("Erlang-4, 5 to 10", "PhaseType.erlang(4, 4), 5, 10", 1, 14 / 5),
            ("Erlang-3, 10 to 10.4", "PhaseType.erlang(3, 1), 10, 10.4", 0.3, 4.8 / 2),
        ):
            code = f"assert value_iteration(Model({model}), delay_cost={cost}).converged"
            yield _paired(f"value_iteration, {name}", code, path).at_least(target)
        write(path, "", "{} ERROR the disk is full\n".format, 10 * ROWS, 0.2)
        yield _paired("scan, a log of 10⁷ lines", "scan(path)", path).at_least(3)
