"""From bytes to whole lines."""

import codecs
import re
from collections.abc import Iterator
from typing import NamedTuple

from .._source import Source
from ._code_page import CodePage

MAX_LINE = 4 * 10**6  # characters
_NOT_TEXT = {
    b"PAR1\x15": "a Parquet file; give it as a file that is not compressed",
    b"%PDF": "a PDF; save the data as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
# The bytes that tell the encoding. A live feed cannot wait for more than its first line.
_FILE_OPENING, _LIVE_OPENING = re.compile(b"(?s).{4096}"), re.compile(b"(?s).{1,7}?[\r\n]|.{8}")


class Block(NamedTuple):
    """Lines, with "\\n" between them and none at the end."""

    line: int  # the number of the first
    text: str


class LineSplitter:
    """Where no encoding is known, bytes that are not UTF-8 stay as surrogates, for `CodePage`.

    A bad byte or an overlong line is an error in a file, but must not stop a `live` feed.
    """

    def __init__(self, source: Source, *, live: bool = False) -> None:
        self._source, self._live, self._opening = source, live, b""
        self._encoding = source.encoding or ""
        self._decoder: codecs.IncrementalDecoder | None = None
        self._after_return = False  # a line feed would complete the last line end
        self.count, self.rest = 0, ""  # the whole lines so far, and the one that has no end yet
        try:
            "".encode(self._encoding or "utf-8")
        except LookupError:
            cause = f"{source.option('encoding')} {source.encoding!r} is not known"
            raise ValueError(cause) from None

    def push(self, chunk: bytes) -> str:
        """The lines that `chunk` completes, each ended by "\\n". b"" ends the input."""
        # Files that were joined keep their byte order marks.
        if not (text := self._decode(chunk).replace("\ufeff", "")):
            return ""
        text, self._after_return = text.removeprefix("\n" * self._after_return), text[-1] == "\r"
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        end, room = text.find("\n") % (len(text) + 1), MAX_LINE - len(self.rest)
        if end > room:
            if not self._live:
                cause = f"it is longer than the limit of {MAX_LINE:,} characters"
                raise self._source.error(cause, self.count + 1)
            text = text[:room] + text[end:]
        whole, ended, self.rest = (self.rest + text).rpartition("\n")
        self.count += text.count("\n")
        return whole + ended

    def _decode(self, chunk: bytes) -> str:
        ended, first = not chunk, self._decoder is None
        if self._decoder is None:
            chunk = self._opening = self._opening + chunk
            opening = (_LIVE_OPENING if self._live else _FILE_OPENING).match(chunk)
            if not (opening or ended):
                return ""
            self._decoder = self._choose_decoder(opening[0] if opening else chunk)
        try:
            text = self._decoder.decode(chunk, ended)
        except UnicodeError:
            raise self._source.error(
                f"this is not {self._encoding} text, or it is cut off; name it with "
                + self._source.option("encoding")
            ) from None
        head = text[:4096].rstrip("\x1a\x00") if first and not self._live else ""
        if len(_CONTROL.findall(head)) > len(head) / 100:
            raise self._source.error("this is not a text file; save the data as CSV")
        return text

    def _choose_decoder(self, opening: bytes) -> codecs.IncrementalDecoder:
        for signature, what in _NOT_TEXT.items():
            if opening.startswith(signature):
                raise self._source.error(f"this is not text but {what}")
        self._encoding = self._encoding or _detect_wide_unicode(opening)
        if not self._encoding:
            return codecs.getincrementaldecoder("utf-8")("surrogateescape")
        return codecs.getincrementaldecoder(self._encoding)("replace" if self._live else "strict")


def read_blocks(chunks: Iterator[bytes], source: Source) -> Iterator[Block]:
    """All the lines of a file, in at least one block."""
    splitter, page = LineSplitter(source), CodePage(source)
    line, held = 1, ""
    for chunk in chunks:
        first = splitter.count + 1
        if text := page.decode(splitter.push(chunk)):
            if held:
                yield Block(line, held[:-1])
            line, held = first, text
    # DOS ends a file with Ctrl-Z.
    last = page.decode(splitter.push(b"") + splitter.rest.rstrip("\x1a\x00"))
    yield Block(line, (held + last).removesuffix("\n"))


def _detect_wide_unicode(opening: bytes) -> str:
    """UTF-16 or UTF-32, by the byte order mark or else by the zeros in plain letters, or ""."""
    # UTF-32's marks begin like UTF-16's, so they come first.
    if opening.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if opening.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    head = opening.rstrip(b"\x00")
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) / 4:
        return ""
    return f"utf-{32 if min(even, odd) > len(head) / 8 else 16}-{'le' if odd > even else 'be'}"
