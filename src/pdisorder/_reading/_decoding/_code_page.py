"""The code page of text that is not Unicode. Only words are at stake, since digits never differ."""

import re

from .._source import Source

_WESTERN = "cp1252"
_USUAL = (_WESTERN, "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gb18030", "cp949")
# One line seldom points to these, so they are taken only if they spell a word of the options.
_RARE = ("koi8_r", "cp866", "iso8859_2", "euc_jp", "big5", *(f"cp{n}" for n in range(1253, 1258)))
_ESCAPED = re.compile("[\udc80-\udcff]")  # a byte that was not UTF-8


class CodePage:
    """Guesses at the first bytes that are not UTF-8, and again when it meets a word of the options.

    A file's guess rests on a whole block, and that of a `live` feed on one line.
    """

    def __init__(self, source: Source, *, live: bool = False) -> None:
        self._source, self._live, self._words = source, live, _expected_words(source)
        self._page = ""
        self._clues: dict[bytes, str] = {}  # the words in each code page, until one has been met

    def decode(self, text: str) -> str:
        """`text` holds whole lines from a `LineSplitter`."""
        if text.isascii():
            return text
        raw, valid = text.encode(errors="surrogateescape"), text.encode(errors="ignore")
        if not self._page and len(raw) == len(valid):
            return text
        if not self._page or any(clue in raw for clue in self._clues):
            if self._live and len(lines := text.split("\n")) > 1:
                halves = lines[: len(lines) // 2], lines[len(lines) // 2 :]
                return "\n".join(self.decode("\n".join(half)) for half in halves)
            self._guess(raw)
        if valid.isascii() or not (self._page == _WESTERN or self._has_word(text)):
            return raw.decode(self._page, "replace")
        return "\n".join(map(self._decode_line, text.split("\n")))

    def _decode_line(self, line: str) -> str:
        """UTF-8 may have stray bytes, but short words of other scripts can pass for UTF-8."""
        if not _ESCAPED.search(line) and (self._page == _WESTERN or self._has_word(line)):
            return line
        page = "utf-8" if self._has_word(line) else self._page
        return line.encode(errors="surrogateescape").decode(page, "replace")

    def _has_word(self, text: str) -> bool:
        return any(word in text for word in self._words)

    def _guess(self, raw: bytes) -> None:
        if not self._page:
            pages = _rank_pages(raw)
            self._page = next(page for page in pages if _fits(raw, page))
            # Of the pages that spell a word alike, a usual one that can spell the others is best.
            pages = [self._page, *_USUAL, *pages, *_RARE]
            pages.sort(key=lambda page: -sum(bool(_spell(word, page)) for word in self._words))
            for page in pages:
                for clue in filter(None, (_spell(word, page) for word in self._words)):
                    self._clues.setdefault(clue, page)
        if page := next((page for clue, page in self._clues.items() if clue in raw), ""):
            self._page, self._clues = page, {}
        option = self._source.option("encoding")
        self._source.note(f"read as {self._page} text; {option} names another")


def _expected_words(source: Source) -> list[str]:
    """The words in the options that are not ASCII, in their usual letter cases."""
    # Escapes and optional letters are dropped from a pattern, and a class stands for one letter.
    pattern = re.sub(r"\\.|.[?*]", " ", source.match or "")
    pattern = re.sub(r"\[[^\]]*?([^\0-\x7f])[^\]]*\]", r"\1", pattern)
    names = source.column, source.time_column, *source.keys, source.stream
    words = re.findall(r"[^\0-@[-`{-\x7f]{2,}", pattern) + [x for x in names if isinstance(x, str)]
    cases = (case(word) for word in words for case in (str, str.lower, str.upper, str.title))
    return [word for word in dict.fromkeys(cases) if not word.isascii()]


def _rank_pages(raw: bytes) -> list[str]:
    from charset_normalizer import from_bytes

    sample = b"\n".join([line for line in raw.splitlines() if not line.isascii()][:200])[:100_000]
    likely = [match.encoding for match in from_bytes(sample) if "utf" not in match.encoding]
    central = _misfits(sample, "cp1250") < _misfits(sample, _WESTERN) / 2
    if central and not re.search(rb"[\x80-\xff]{4}|[\xa1\xbf][A-Z]", sample):
        return ["cp1250", *likely, *_USUAL]
    # A few accents among plain letters give the detector too little to go on.
    return (
        [*likely, *_USUAL]
        if re.search(rb"[\x80-\xff]{3}", sample)
        else [_WESTERN, *likely, *_USUAL]
    )


def _misfits(raw: bytes, page: str) -> int:
    """The signs that stand within words, where a central European page has letters."""
    signs = "[\u00a3\u00a5\u00af\u00b3\u00b9\u00bc\u00be\u00bf\u0178\ufffd]"
    return len(re.findall(rf"{signs}[^\W\d_]|[^\W\d_]{{3}}{signs}", raw.decode(page, "replace")))


def _fits(raw: bytes, page: str) -> bool:
    return "\ufffd" not in raw.decode(page, "replace")


def _spell(word: str, page: str) -> bytes:
    raw = word.encode(page, "ignore")
    return raw if raw.decode(page, "replace") == word else b""
