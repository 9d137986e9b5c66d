"""From bytes to lines."""

import codecs
import re

from ._source import Source

# UTF-32's marks begin like UTF-16's, so they come first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive; save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "a workbook; save the sheet as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it",
    b"PAR1": "a Parquet file; save it as CSV",
    b"%PDF": "a PDF; save the data as CSV",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gb18030", "cp949")
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")


def lines_of(raw: bytes, source: Source) -> list[str]:
    for opening, what in _NOT_TEXT.items():
        if raw.startswith(opening):
            raise source.error(f"this is not text but {what}")
    encoding = source.encoding or _guess(raw, source)
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise ValueError(f"{source.option('encoding')} {encoding!r} is not known") from None
    except UnicodeError:
        raise source.error(
            f"this is not {encoding} text, or it is cut off; name it with "
            + source.option("encoding")
        ) from None
    # Files that were joined keep their marks, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if len(_CONTROL.findall(text, 0, 4096)) > min(len(text), 4096) / 100:
        raise source.error("this is not a text file; save the data as CSV")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _guess(raw: bytes, source: Source) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    head = raw[:4096].rstrip(b"\x00")
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4:
        width = 32 if min(even, odd) > len(head) / 8 else 16
        return f"utf-{width}-{'le' if odd > even else 'be'}"
    if _decoded(raw, "utf-8") is not None:
        return "utf-8"

    from charset_normalizer import from_bytes

    # Only names and remarks are at stake: digits are the same in every code page.
    sample = b"\n".join([line for line in raw[: 2**20].splitlines() if not line.isascii()][:200])
    likely = [match.encoding for match in from_bytes(sample) if "utf" not in match.encoding]
    # A few accents among plain letters give the detector too little to go on.
    western = not re.search(rb"[\x80-\xff]{3}", sample)
    names = [*(_CODE_PAGES[:1] if western else ()), *likely, *_CODE_PAGES]
    if isinstance(source.column, str) and not source.column.isascii():
        wanted = source.column.casefold()
        names.sort(key=lambda name: wanted not in (_decoded(sample, name) or "").casefold())
    encoding = next(name for name in names if _decoded(raw, name) is not None)
    source.notes.append(f"read as {encoding} text; {source.option('encoding')} names another")
    return encoding


def _decoded(raw: bytes, encoding: str) -> str | None:
    try:
        return raw.decode(encoding)
    except UnicodeError:
        return None
