"""Logs: where a line has its time stamp, and which entries are events."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._decoding._encoding import Block
from .._source import Source
from .._tables._cells import Cells, Lines
from .._values._time_of_day import ZONE_NAMES
from ._stamps import stamps_in

# The stamp of each line of a text, or "" where a line has none.
Stamper = Callable[[str], list[str]]


class Log(NamedTuple):
    blocks: Iterator[Block]
    stamper: Stamper
    objects: bool = False  # whether its lines are JSON


_MONTH = r"(?i:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)[a-z]{0,6}"
_CLOCK = (
    # A comma may begin a fraction of a second, or the next cell, which may be a date.
    r"\d\d?:\d\d(?::\d\d(?:[.,](?!\d{1,4}[-/.]\d\d?[-/.]\d)\d+(?!\.\d)|:\d{3}\b)?)?"
    r"(?: ?[AaPp][Mm]\b)?"
    rf"(?: ?(?:(?:UTC|GMT)?[+-]\d\d:?\d\d\b|(?:Z|UTC|GMT|{ZONE_NAMES})\b)|[+-]\d\d\b)?"
)
_MONTH_AND_DAY = r"(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
_OFFSET = r"(?: ?[+-]\d\d:?\d\d\b|Z\b)?"
# Stamps that only logs have, each with how it is spelt anew. Any further digits are a fraction.
_SPELLINGS = {
    rf"(?:19|20)\d\d{_MONTH_AND_DAY} [0-2]\d[0-5]\d[0-5]\d(?:[.,]\d+)?(?!\d)": "{0} {1}.{2}",
    r"\d{8}[-_T]\d\d?:\d\d?:\d\d?+(?:[:.,]\d++)?+(?![Z+-]| [+-]\d| UTC| [AP]M)": (
        "{0} {1:0>2}:{2:0>2}:{3:0>2}.{4:0>3}"
    ),
    r"\d{4}-\d\d-\d\d[-_ T]\d\d[.-]\d\d[.-]\d\d(?:[.,]\d+)?(?![\d:])": (
        "{0}{1}{2} {3}:{4}:{5}.{6}"
    ),
    rf"\d\d{_MONTH_AND_DAY} [0-2]\d[0-5]\d[0-5]\d(?:[.,]\d+)?(?!\d)": "20{0} {1}.{2}",
    rf"(?:\d\d{_MONTH_AND_DAY}|{_MONTH_AND_DAY}\d\d) +\d\d?:\d\d:\d\d(?:[.,]\d+)?": (
        "20{0} {1}:{2}:{3}.{4}"
    ),
    r"\d\d\.\d\d\.? \d\d?:\d\d:\d\d(?:[.,]\d+)?": "{0}-{1} {2}:{3}:{4}.{5}",
}
_ODD = {pattern + _OFFSET: form for pattern, form in _SPELLINGS.items()}
_STAMP = "|".join(
    (
        rf"\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}(?:[T_-]|,? +|\t| - ){_CLOCK}",
        rf"(?:[A-Z][a-z]{{2,8}},? )?(?:(?:\d\d?[-/]|(?<![\w-])\d\d? ){_MONTH}"
        rf"(?:[-/ ]\d{{2,4}})?[: ]{_CLOCK}"
        rf"|{_MONTH}[ -]+\d\d?(?:,? \d{{4}})?,? (?:@ |at )?{_CLOCK}(?: (?:19|20)\d\d(?![\w.:-]))?)",
        rf"\d{{4}}[- ]{_MONTH}[- ]+\d\d? {_CLOCK}",
        rf"(?:[IWEF]\d{{4}}|\d\d[-/]\d\d|\d{{8}}) {_CLOCK}",
        r"\d{8}[T_-]\d{6}(?:\.\d+)?" + _OFFSET,
        *_ODD,
        rf"\d{{8}}[-_T]{_CLOCK}",
    )
)
_UNIX = r"\d{9,19}(?:\.\d+)?(?=[\]:]?\s|$)"
# Brackets, syslog's priority and colours may come before a stamp that begins its line.
_OPENING = r"(?:<\d+>(?:\d )?|\x1b\[[\d;]*m|[\[(]){0,3}"
_AT_START = rf"{_OPENING}(?:{_STAMP}|{_UNIX})"
_ANYWHERE = rf"(?<!\d)(?:{_STAMP})"
_KEYED = rf"\b(?:time|ts|timestamp|t|datetime|date)=\"?(?=(?:{_STAMP}|{_UNIX}))"
# Those three are slow to compile and to search, and each stamp holds one of these.
_SIGN = re.compile(r"\d(?::\d|\d{5}|[-_ T]\d\d[.-]\d\d[.-]\d)")
_FEW_FAILURES = 5  # lines, which may only quote a date
_AHEAD = 16  # characters after a stamp, which are enough to tell where it ends
_NOT_ZONE = re.compile("GET|PUT|POST|START|ALERT|AUDIT|CRIT|EVENT|TEST|INIT|OUT")


def stamper_of(sample: list[str], source: Source) -> Stamper | None:
    """How to find the stamps of a log that has these lines, or None if they have none."""
    sample = [_plain_spaces(line[:1000]) for line in sample]
    opening = sum(re.match(_AT_START, line) is not None for line in sample)
    found = [m for line in sample if line[:1].strip() and (m := re.search(_ANYWHERE, line))]
    keyed = Counter(m[0] for line in sample if (m := re.search(_KEYED, line)))
    field = unix_field(sample)
    if _begin_with_files(found):
        before = rf"\S{{0,300}}?(?:{_STAMP})[^\n]{{0,200}}?(?<!\d)(?!{_UNIX})"
    elif opening and opening >= len(found) / 5:
        before = _OPENING
    elif keyed and keyed.total() > len(found) / 2:
        before = rf"[^\n]{{0,500}}?\b{re.escape(keyed.most_common(1)[0][0])}"
    elif field and len(found) <= len(sample) / 2:
        before = rf"(?:[^\s|]+[ \t|]+){{{field}}}\[?"
    elif found:
        # A date further into a line than stamps are is part of an entry's text.
        depths = sorted(len(re.findall(r"\s+", m.string[: m.start()])) for m in found)
        slack = 2 if all(m.string[: m.start()].endswith("[") for m in found) else 0
        words = depths[len(depths) * 9 // 10] + slack
        before = rf"(?:\S{{1,200}}+[ \t]++){{0,{words}}}?\S{{0,200}}?(?<!\d)(?!{_UNIX})"
        # Trying the usual place first saves most of the search.
        usual = Counter(m.string[: m.start()][-1:] for m in found).most_common(1)[0][0]
        ending = (
            re.escape(usual.strip()) and rf"[^\s{re.escape(usual)}]{{0,200}}+{re.escape(usual)}"
        )
        place = rf"(?:\S{{1,200}}+[ \t]++){{{depths[len(depths) // 2]}}}{ending}(?!{_UNIX})"
        before = f"(?:{place}|{before})"
    else:
        return None
    after = Counter(re.match(r" ([A-Z]{2,4}T)\b|", m.string[m.end() :])[1] for m in found)  # type: ignore[index]
    zoned = len(after) < 3 and all(word and not _NOT_ZONE.fullmatch(word) for word in after)
    if len(found) > 2 and zoned and not source.zone:
        source.guess(
            f"{next(iter(after))} after the times is not a known zone, and is ignored; "
            f"if it is one, name it with {source.option('time_zone')}"
        )
    pattern = re.compile(rf"(?m)^(?:{before}({_STAMP}|{_UNIX}))?[^\n]*")
    respell = _speller(pattern.findall("\n".join(sample)), source)
    find = _finder(pattern, sample)
    return lambda text: respell(find(_plain_spaces(text)))


def _finder(pattern: re.Pattern[str], sample: list[str]) -> Stamper:
    """As `pattern.findall`, but lines that differ only in their digits share one search."""
    ends = sorted(found.end(1) for line in sample if (found := pattern.match(line)) and found[1])
    width = min(ends[len(ends) * 9 // 10] + 4 + _AHEAD, 256) if ends else 0
    known: dict[bytes, tuple[int, int]] = {}
    odd = re.compile("|".join(_ODD))

    def search(encoded: bytes) -> tuple[str, tuple[int, int] | None]:
        line = encoded.decode("utf-8", "surrogatepass")
        found = pattern.match(line)
        if not (found and (stamp := found[1])):
            return "", None
        end = len(line[: found.end(1)].encode("utf-8", "surrogatepass"))
        # Whether an odd stamp is one depends on its digits.
        settled = end + _AHEAD <= width and stamp.isascii() and not odd.fullmatch(stamp)
        return stamp, (end - len(stamp), end) if settled else None

    def find(text: str) -> list[str]:
        return stamps_in(text.encode("utf-8", "surrogatepass"), width, known, search)

    # Lines that must each be searched are searched faster together.
    find("\n".join(sample))
    return find if len(known) < len(ends) / 2 > len(sample) / 8 else pattern.findall


def unix_field(sample: list[str]) -> int | None:
    """The field that holds a Unix time in most lines. Unlike long ids, those lie close together."""
    times: dict[int, list[int]] = {}
    for line in sample:
        for i, word in enumerate(re.split(r"[ \t|]+", line, maxsplit=12)[:12]):
            if found := re.fullmatch(r"\[?(1\d{9})((?:\d{3}){1,3}|\.\d+)?[\]:]?", word):
                times.setdefault(i, []).append(int(found[1]))
    close = (i for i, own in sorted(times.items()) if max(own) - min(own) < 3e8)
    return next((i for i in close if len(times[i]) > len(sample) / 2), None)


def _begin_with_files(found: list[re.Match[str]]) -> bool:
    """Whether most lines' first stamp is a part of a file's name, and another follows."""

    def is_named(stamp: re.Match[str]) -> bool:
        before, after = stamp.string[: stamp.start()], stamp.string[stamp.end() :]
        named = re.fullmatch(r"\S*[^\W\d]\S*[._-]", before) or (
            not re.search(r"\s", before) and re.match(r"[\w-]*\.[a-z]", after)
        )
        return bool(named and re.search(_ANYWHERE, after[:200]))

    return sum(map(is_named, found)) > len(found) / 2


def _speller(sample: list[str], source: Source) -> Callable[[list[str]], list[str]]:
    """What turns the odd stamps of a log that has these into usual ones."""
    odd = next((x for x in _ODD if any(re.fullmatch(x, stamp) for stamp in sample[:20])), None)
    if odd is None:
        return lambda stamps: stamps
    form, pattern = _ODD[odd], re.compile(odd)
    if form.startswith("{0}-{1}"):
        firsts, seconds = (
            max(x[k : k + 2] for x in sample if pattern.fullmatch(x)) for k in (0, 3)
        )
        dotted = any(stamp[5:6] == "." for stamp in sample)
        if source.date_order == "dmy" or (not source.date_order and (firsts > "12" or dotted)):
            form = form.replace("{0}-{1}", "{1}-{0}")
        elif not source.date_order and seconds <= "12":
            source.guess(
                f"the month is taken to come first; {source.option('date_order')} changes that"
            )

    if short := form.startswith("20"):
        days = {stamp[:6] for stamp in sample if pattern.fullmatch(stamp)}
        backwards = len({day[:2] for day in days}) > len({day[4:] for day in days})
        order = source.date_order or ("dmy" if backwards else "ymd")
        if not source.date_order:
            source.guess(
                f"dates such as {min(days)} are read as {order}; "
                f"{source.option('date_order')} changes that"
            )

    def respelt(stamp: str) -> str:
        if short and order != "ymd" and pattern.fullmatch(stamp):
            stamp = "".join(stamp[2 * order.index(part) :][:2] for part in "ymd") + stamp[6:]
        if not pattern.fullmatch(stamp):
            return stamp
        zone = re.search(r"(?: ?[+-]\d\d:?\d\d|Z)$", stamp)
        local = stamp[: zone.start()] if zone else stamp
        return form.format(*re.findall(r"\d+", local), "0") + stamp[len(local) :].strip()

    return lambda stamps: list(map(respelt, stamps))


def search_stamp(line: str) -> re.Match[str] | None:
    line = _plain_spaces(line[:1000])
    return _SIGN.search(line) and (re.match(_AT_START, line) or re.search(_ANYWHERE, line))


def _plain_spaces(text: str) -> str:
    """Web pages and some locales write no-break spaces in a stamp."""
    return text.replace("\u00a0", " ").replace("\u202f", " ")


class EntryMatcher:
    """Finds `match` in entries of one or more lines, which may go on from one batch to the next."""

    def __init__(self, pattern: re.Pattern[str]) -> None:
        self._search = pattern.search
        self._pending = False  # whether the last entry may yet be found

    def push(self, lines: list[str], begins: NDArray[np.bool_]) -> tuple[Lines, Lines]:
        """The first line that matches in each entry, and the number of that entry.

        `begins` marks the lines that begin entries 1, 2, and so on. Entry 0 began before them.
        """
        entry = begins.cumsum()
        hits = np.flatnonzero(np.fromiter(map(self._search, lines), bool, len(lines)))
        hits = hits[np.diff(entry[hits], prepend=-1 if self._pending else 0) > 0]
        self._pending = bool(self._pending or entry[-1]) and entry[-1] not in entry[hits[-1:]]
        return hits, entry[hits]


def _try_another_stamp(fitting: list[str], failing: list[str], source: Source) -> None:
    """Begin again if one kind of stamp suits both the lines that had one and those that fail."""
    some = [line for line in failing[:: len(failing) // 300 + 1] if line[0] not in " \t{"]
    some = list(filter(search_stamp, some))
    if len(some) < max(_FEW_FAILURES, min(len(failing), 300) / 4) or not fitting:
        return
    stamper = stamper_of(lines := fitting[: len(some)] + some, source.trial())
    if stamper and sum(map(bool, stamper("\n".join(lines)))) > 0.95 * len(lines):
        source.odd_lines[:] = some
        source.doubted.add("stamp")
        source.refute("stamp")


def entries_of(
    blocks: Iterator[Block], stamper: Stamper, source: Source
) -> Iterator[tuple[Cells, NDArray[np.bool_] | None]]:
    """The stamps of the entries, and which of them `match` finds in any of their lines."""
    matcher, total, others = source.pattern and EntryMatcher(source.pattern), 0, 0
    last = Cells([[]], np.empty(0, np.int64))  # the last entry of the blocks before
    fitting: list[str] = []  # some of the first lines that have a stamp
    for first, text in blocks:
        stamps = stamper(text)
        lines = np.arange(first, first + len(stamps))
        if matcher is None and "" not in stamps:
            total, fitting = total + len(stamps), fitting or text.split("\n", 300)[:300]
            yield Cells([stamps], lines), None
            continue
        texts = text.split("\n")
        stamped = np.fromiter(map(bool, stamps), bool, len(stamps))
        total += int(stamped.sum())
        unstamped = [texts[i] for i in np.flatnonzero(~stamped).tolist() if texts[i].strip()]
        others += len(unstamped)
        fitting = fitting or [x for x, stamp in zip(texts[:300], stamps, strict=False) if stamp]
        if "stamp" not in source.refuted and source.can_reread:
            _try_another_stamp(fitting, unstamped, source)
        cells, found = Cells([stamps], lines).where(stamped), None
        if matcher:
            found = np.bincount(matcher.push(texts, stamped)[1], minlength=len(cells.lines) + 1) > 0
            if found[0]:
                yield last, found[:1]
            if len(cells.lines):
                last = Cells([cells.columns[0][-1:]], cells.lines[-1:])
            found = found[1:]
        yield cells, found
    if others:
        source.notes.append(
            f"{total:,} lines have a time stamp; {others:,} others are taken as part of the entry "
            "above"
        )
