"""`read` on logs, which are written from known times."""

import bz2
import datetime as dt
import gzip
import io
import lzma

import numpy as np
import pytest
from logs import FORMS, log_of

from pdisorder import DataWarning, read, read_events, scan
from pdisorder._reading._counting import _tally
from pdisorder._reading._decoding import _compression
from pdisorder._reading._formats import _logs
from pdisorder._reading._source import Source

TIMES = [dt.datetime(2023, 12, 30, 7) + dt.timedelta(seconds=311 * i * i) for i in range(40)]


def times_in(text, **options):
    (stream,) = read(io.BytesIO(text if isinstance(text, bytes) else text.encode()), **options)
    assert stream.kind == "events"
    return [
        time.astimezone(dt.UTC).replace(tzinfo=None) if time.tzinfo else time
        for time in stream.times.tolist()
    ]


@pytest.mark.parametrize("form", FORMS)
def test_a_line_has_the_time_of_its_stamp(form):
    assert times_in(log_of(form, TIMES), year=2023) == TIMES


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_compressed_files(pack):
    packed = pack(log_of("postgres", TIMES).encode())
    assert times_in(packed) == TIMES
    with pytest.raises(ValueError, match="cut off"):
        times_in(packed[:-20])


def test_a_file_that_swells_is_refused(monkeypatch):
    monkeypatch.setattr(_compression, "MAX_UNPACKED", 10**6)
    with pytest.raises(ValueError, match="unpacks"):
        times_in(gzip.compress(b"2024-01-01 00:00:00 a\n" * 10**6))


def test_a_year_that_is_guessed_is_said(tmp_path):
    (tmp_path / "syslog").write_text(log_of("syslog", TIMES))
    with pytest.warns(DataWarning, match="year="):
        times = read_events(tmp_path / "syslog").tolist()
    assert np.diff(times).tolist() == np.diff(TIMES).tolist()


def test_match_sees_a_whole_entry():
    text = "".join(
        f"{t} ERROR\n  {'Timeout' if i % 3 else 'Key'}Error\n" for i, t in enumerate(TIMES)
    )
    assert times_in(text, match="KeyError") == TIMES[::3]


@pytest.mark.parametrize("order", ["oldest", "newest", "shuffled"])
def test_counting_as_it_reads_loses_nothing(order, monkeypatch):
    monkeypatch.setattr(_tally, "_MOST", 3000)
    rng = np.random.default_rng(0)
    ticks = np.sort(rng.integers(5 * 86_400_000, size=60_000))
    times = (
        np.datetime64("2024-03-01", "ms")
        + {"oldest": ticks, "newest": ticks[::-1], "shuffled": rng.permutation(ticks)}[order]
    )
    text = "".join(f"{time} failed\n" for time in times)
    (stream,) = read(io.StringIO(text), bin_width="10 min")
    assert stream.counts.tolist() == np.bincount(ticks // 600_000).tolist()
    report = scan(io.StringIO(text))
    width = (report.times[1] - report.times[0]) // np.timedelta64(1, "ms")
    assert report.counts.tolist() == np.bincount(ticks // width)[report.bins].tolist()


def test_gaps_add_up():
    with pytest.warns(DataWarning, match="gaps"):
        (stream,) = read(io.StringIO("hours between failures\n30\n4\n7\n"))
    assert (stream.kind, stream.times.tolist()) == ("events", [30, 34, 41])


@pytest.mark.parametrize("form", [form for form, (header, _) in FORMS.items() if not header])
@pytest.mark.sampled(4)
def test_lines_that_begin_alike_get_the_stamps_that_a_search_of_each_gives(form, monkeypatch):
    rng = np.random.default_rng(0)
    times = [dt.datetime(2024, 1, 31) + dt.timedelta(seconds=97 * k) for k in range(900)]
    lines = log_of(form, times, ("failed", "é", "2048 bytes", "1024 bytes")).splitlines()
    pieces = [" 2024", " 1024", " PM", " CET", " CETX", ".5", ",2024-01-02", "+01:00", "7", "é", ""]
    for k in rng.choice(np.arange(300, len(lines)), 6000):
        at = rng.integers(min(len(lines[k]), 60) + 1)
        lines.append(lines[k][:at] + rng.choice(pieces) + lines[k][at + rng.integers(2) :])
    text, source = "\n".join([*lines, "", "\udcff", ""]), Source("log")
    quick = _logs.stamper_of(lines[:300], source)
    monkeypatch.setattr(_logs, "_finder", lambda pattern, _: pattern.findall)
    plain = _logs.stamper_of(lines[:300], source)
    assert quick(text) == plain(text) if plain else quick is None
