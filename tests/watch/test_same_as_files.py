"""A file and a pipe give the events that a log was written from, however the bytes are cut."""

import bz2
import datetime as dt
import gzip
import io
import itertools
import lzma
import types

import numpy as np
import pytest
from logs import FORMS, log_of
from simulated_watch import watch

from pdisorder import DataWarning, Model, PhaseType, read, solve
from pdisorder._reading._decoding import _compression
from pdisorder._reading._live import _feed
from pdisorder._reading._source import Source
from pdisorder._watch._ledger import Ledger

START = dt.datetime(2023, 12, 31, 23, 30, tzinfo=dt.UTC)
TIMES = [START + dt.timedelta(0, 61 * i + i * i) for i in range(42)]
NOW = TIMES[-1].timestamp()
# The first word is not the one to match, so a pipe has to guess before it meets that.
FRENCH, RUSSIAN = ("réussi", "fine", "échec"), ("готово", "fine", "ошибка")
UNICODE = dict.fromkeys(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"], FRENCH)
LEGACY = {
    "cp1252": FRENCH,
    "mac_roman": FRENCH,
    "cp1251": RUSSIAN,
    "cp932": ("成功", "fine", "失敗"),
}
PACKS = {"plain": bytes, "gzip": gzip.compress, "bzip2": bz2.compress, "xz": lzma.compress}
ENDS = "\n", "\r\n", "\r"


def cut(raw, cuts, seed=0):
    places = np.unique([0, *np.random.default_rng(seed).integers(len(raw), size=cuts), len(raw)])
    return [raw[a:b] for a, b in itertools.pairwise(places)]


def single_bytes(raw):
    return [raw[i : i + 1] for i in range(len(raw))]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("rule") / "rule.json"
    solve(Model(PhaseType.exponential(1e-5), 1, 3, time_unit="min"), false_alarm=1e-4).save(path)
    return path


@pytest.fixture
def from_pipe(saved, monkeypatch):
    """The times of the events that a watch is given, and what it said."""
    taken, take = [], Ledger.take
    monkeypatch.setattr(
        Ledger, "take", lambda self, x: taken.extend(x.times[x.events]) or take(self, x)
    )

    def run(pieces, *flags):
        arriving, feed = iter([*pieces, b""]), []
        monkeypatch.setattr(_feed, "os", types.SimpleNamespace(read=lambda *_: next(arriving)))
        pipe = _feed.Pipe(0, Source("the pipe"))
        while chunk := pipe.read(60):
            feed.append(chunk)
        # The pipe joins what is waiting, so the plain bytes are cut as often again.
        plain = b"".join(feed)
        feed = single_bytes(plain) if max(map(len, pieces)) == 1 else cut(plain, len(pieces) - 1)
        taken.clear()
        arguments = [saved, "--time-zone", "UTC", "--year", 2023, *flags]
        outcome = watch(arguments, NOW, [(NOW, piece) for piece in [*feed, b""]])
        assert outcome.report["events"] == len(taken)
        return [dt.datetime.fromtimestamp(x / 1e6, dt.UTC) for x in taken], " ".join(outcome.said)

    return run


def from_file(raw, **options):
    (stream,) = read(io.BytesIO(raw), time_zone="UTC", year=2023, **options)
    return stream.times.tolist(), " ".join(stream.notes)


@pytest.mark.filterwarnings("ignore:.*each row is taken as one event")
@pytest.mark.parametrize("encoding", UNICODE | LEGACY)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.sampled(6)
def test_every_kind_of_log(from_pipe, monkeypatch, form, encoding):
    """Line ends, packings and cuts take turns, so each form and each encoding meets them all."""
    words = (UNICODE | LEGACY)[encoding]
    turn = [*FORMS].index(form) + [*UNICODE, *LEGACY].index(encoding)
    for number, match in enumerate([None, words[2]], turn):
        end, pack = ENDS[number % 3], [*PACKS.values()][number % 4]
        plain = log_of(form, TIMES, words).replace("\n", end).encode(encoding)
        raw = pack(plain[:1001]) + pack(plain[1001:])
        # A file's first block must still show its form.
        monkeypatch.setattr(_compression, "CHUNK", [2**20, len(plain) // 3][number % 2])
        flags = ["--match", match] if match else []
        for times, said in (
            from_file(raw, match=match),
            from_pipe(cut(raw, [0, 3, 9, 30, 90][number % 5], number), *flags),
        ):
            assert times == (TIMES[2::3] if match else TIMES)
            assert ("text; " in said) == (encoding in LEGACY)
            if match and encoding in LEGACY:
                assert f"read as {encoding} text" in said


@pytest.mark.parametrize("pack", PACKS)
@pytest.mark.parametrize("end", ENDS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16-le", "mac_roman"])
@pytest.mark.sampled(12)
def test_single_bytes_change_nothing(from_pipe, encoding, end, pack):
    raw = PACKS[pack](log_of("traceback", TIMES[:4], FRENCH).replace("\n", end).encode(encoding))
    times, said = from_pipe(single_bytes(raw), "--match", "échec")
    whole, said_of_whole = from_pipe([raw], "--match", "échec")
    assert times == whole == TIMES[2:3]
    assert said.count("read as") == said_of_whole.count("read as")


@pytest.mark.parametrize(
    "match", ["(?i)ÉCHEC", r"\béchecs?\b", "[éÉ]chec|panne", "^(?!.*(réu|fin))"]
)
def test_the_words_of_a_pattern_tell_the_code_page(from_pipe, match):
    raw = log_of("postgres", TIMES, FRENCH).encode("cp850")
    assert from_file(raw, match=match)[0] == from_pipe([raw], "--match", match)[0] == TIMES[2::3]


@pytest.mark.parametrize("stray", [b"\xe9", b"\xff\xfe\x81\x90"])
@pytest.mark.parametrize("words", [FRENCH, RUSSIAN])
def test_stray_bytes_do_not_hide_utf8(from_pipe, words, stray):
    raw = log_of("postgres", TIMES, words).encode().replace(b"LOG", stray, 3)
    assert from_file(raw, match=words[2])[0] == TIMES[2::3]
    assert from_pipe([raw], "--match", words[2])[0] == TIMES[2::3]


def test_a_name_that_passes_for_utf8_keeps_its_code_page():
    rows = [f"2024-01-0{day},{name},5\n" for day in range(1, 9) for name in ("男性", "女")]
    raw = "".join(["date,group,cases\n", *rows]).encode("gb18030")
    assert [x.name for x in read(io.BytesIO(raw), stream="女")] == ["女"]


@pytest.mark.parametrize("match", [";BAD$", ",BAD$"])
@pytest.mark.parametrize("form", ["no header", "day and clock apart"])
def test_a_pattern_may_hold_the_delimiter_or_a_comma(from_pipe, form, match):
    raw = log_of(form, TIMES, ("BAD", "NOT BAD")).encode()
    assert from_file(raw, match=match)[0] == from_pipe([raw], "--match", match)[0] == TIMES[::2]


def test_a_header_that_only_the_user_can_tell(from_pipe):
    raw = ("made;wann\n" + "".join(f"2019-04-02 08:00;{t:%F %T}\n" for t in TIMES)).encode()
    times, said = from_pipe([raw], "--time-column", "wann")
    assert from_file(raw, time_column="wann")[0] == times == TIMES
    assert "skipped" not in said


@pytest.mark.parametrize("stray", ["  retry(a, b)", "Start time"])
def test_a_stray_first_line_is_no_header(from_pipe, stray):
    times = [time + dt.timedelta(milliseconds=250) for time in TIMES]
    log = "".join(f"{time:%b %e %T},250 failed\n" for time in times)
    assert from_pipe([f"{stray}\n{log}".encode()])[0] == times


@pytest.mark.parametrize("stray", ["error, retry in time", "Date: today"])
@pytest.mark.parametrize("form", ["syslog", "apache", "glog", "squid", "traceback", "level first"])
def test_a_sentence_about_time_is_no_header(from_pipe, form, stray):
    raw = f"{stray}\n{log_of(form, TIMES, ('fine', 'BAD'))}".encode()
    assert from_file(raw, match="BAD")[0] == from_pipe([raw], "--match", "BAD")[0] == TIMES[1::2]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time of the day, site, a, b, cases", "{:%F %R}, x, y, z, 5"),
        ("date time site cases", "{:%F %R} x 5"),
    ],
)
def test_a_wordy_header_is_still_one(header, row):
    rows = [row.format(START + dt.timedelta(hours=i)) for i in range(30)]
    (stream,) = read(io.BytesIO("\n".join([header, *rows]).encode()))
    assert stream.counts.tolist() == [5] * 30


@pytest.mark.parametrize("space", ["\u00a0", "\u202f"])
@pytest.mark.parametrize("changed", [[7], range(len(TIMES))])
@pytest.mark.parametrize("form", ["syslog", "web", "postgres", "level first", "american"])
@pytest.mark.sampled(8)
def test_no_break_spaces_in_a_stamp(from_pipe, form, changed, space):
    lines = log_of(form, TIMES).splitlines(keepends=True)
    raw = "".join(x.replace(" ", space) if i in changed else x for i, x in enumerate(lines))
    assert from_file(raw.encode())[0] == from_pipe([raw.encode()])[0] == TIMES


def test_a_date_in_the_next_cell_is_no_fraction_and_no_zone(from_pipe):
    rows = "".join(f"x,{time:%F %T},2024-01-05 00:00:00,done\n" for time in TIMES).encode()
    for raw in (rows, b"id,created,closed,state\n" + rows):
        assert from_pipe([raw])[0] == TIMES
    assert from_file(rows)[0] == TIMES


@pytest.mark.parametrize(
    ("page", "words"),
    [
        ("koi8_r", RUSSIAN),
        ("cp866", RUSSIAN),
        ("iso8859_2", ("udało", "fine", "błąd")),
        ("cp1254", ("tamam", "fine", "başarısız")),
    ],
)
def test_a_word_tells_a_rare_code_page(from_pipe, page, words):
    raw, match = log_of("postgres", TIMES, words).encode(page), words[2]
    assert from_file(raw, match=match)[0] == from_pipe([raw], "--match", match)[0] == TIMES[2::3]


def test_a_title_above_the_header(from_pipe):
    raw = ("Failures, line 3\n" + log_of("table", TIMES)).encode()
    assert from_file(raw)[0] == from_pipe([raw])[0] == TIMES


def test_a_restart_knows_a_line_whatever_the_guess(saved, tmp_path):
    lines = log_of("postgres", TIMES[:2], ("ошибка", "é")).splitlines(keepends=True)
    first, last = lines[0].encode("cp1251"), lines[1].encode("cp1252")
    for raw in (first + last, last):
        arguments = [saved, "--time-zone", "UTC", "--state", tmp_path / "state.json"]
        assert watch(arguments, NOW, [(NOW, raw), (NOW, "")]).report["events"] == 2


@pytest.mark.parametrize("pack", ["gzip", "bzip2", "xz"])
def test_padded_and_damaged_archives(from_pipe, pack):
    raw = PACKS[pack](log_of("postgres", TIMES).encode())
    assert from_file(raw + bytes(512))[0] == from_pipe([raw, bytes(512)])[0] == TIMES
    for reader in (from_file, lambda raw: from_pipe([raw])):
        with pytest.raises(ValueError, match="damaged"):
            reader(raw + b"2024-01-01 00:00:00 and a plain line\n")
    with pytest.warns(DataWarning, match="cut off"):
        assert from_pipe([raw[:-2]])[0] == TIMES


def test_an_overlong_line_does_not_stop_a_watch(from_pipe):
    log = log_of("postgres", TIMES[:3], ("BAD", "x" * 4_000_000 + "BAD", "BAD")).encode()
    assert from_pipe(cut(log, 5), "--match", "BAD")[0] == TIMES[:3:2]
    with pytest.raises(ValueError, match="line 2: it is longer than the limit"):
        from_file(log)
