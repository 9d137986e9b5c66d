"""The lines that arrive on standard input, and the times in them."""

import codecs
import contextlib
import datetime as dt
import os
import queue
import re
import sys
import threading

from .._reading._dates import dates, epoch_scale, is_date
from .._reading._logs import stamper_of
from .._reading._source import Source, quoted

_LONGEST_LINE = 2**16  # characters; the rest of a longer line is not looked at
_LINE_END = re.compile(r"\r\n?|\n")


class Feed:
    """A thread does the waiting, because Windows cannot poll a pipe."""

    def __init__(self) -> None:
        self._chunks: queue.Queue[bytes] = queue.Queue(64)
        self._decoder: codecs.IncrementalDecoder | None = None
        self._partial = ""
        self._next: bytes | None = None
        self.ended = False
        threading.Thread(target=self._read, args=(sys.stdin.fileno(),), daemon=True).start()

    def drained(self, timeout: float) -> bool:
        """Whether the input is open, yet nothing comes within `timeout` seconds."""
        if self._next is None and not self.ended:
            with contextlib.suppress(queue.Empty):
                self._next = self._chunks.get(timeout=timeout)
        return self._next is None and not self.ended

    def lines(self, timeout: float) -> list[str] | None:
        """The whole lines that have come, or None if nothing comes within `timeout` seconds."""
        self.drained(timeout)
        chunk, self._next = self._next, None
        if chunk is None:
            return None
        if self._decoder is None:
            wide = chunk.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            self._decoder = codecs.getincrementaldecoder("utf-16" if wide else "utf-8-sig")(
                "replace"
            )
        self.ended = not chunk
        *lines, rest = _LINE_END.split(self._partial + self._decoder.decode(chunk, self.ended))
        self._partial = rest[:_LONGEST_LINE]
        return [*lines, rest] if self.ended else lines

    def _read(self, descriptor: int) -> None:
        # Python's own buffer has a lock, which a daemon thread must not hold at exit.
        try:
            while chunk := os.read(descriptor, 2**16):
                self._chunks.put(chunk)
        finally:
            self._chunks.put(b"")


def time_in(line: str, source: Source, after: dt.datetime) -> tuple[dt.datetime, int | None]:
    """The time in a line, and its units per second if it is written as Unix time.

    A date without a zone is local. In the hour that comes twice, `after` says which is meant.
    """
    stamper = stamper_of([line], source)
    stamp = stamper(line)[0] if stamper else line
    for cell in (stamp, *re.split(r"[,;\t|]", stamp[:200])):
        cell = cell.strip(' "')
        if re.fullmatch(r"\d+([.,]\d*)?([eE]\+?\d+)?", cell):
            number = float(cell.replace(",", "."))
            if scale := epoch_scale(number):
                return dt.datetime.fromtimestamp(number / scale, dt.UTC), scale
        elif is_date(cell):
            try:
                values, zone, _ = dates(
                    [cell], [0], Source("", date_order=source.date_order, shell=True)
                )
            except ValueError as error:
                raise ValueError(str(error).removeprefix(": ")) from None
            time: dt.datetime = values[0].item()
            if zone:
                return time.replace(tzinfo=dt.UTC), None
            first, second = (
                time.replace(tzinfo=source.zone, fold=fold).astimezone(dt.UTC) for fold in (0, 1)
            )
            return (second if first < after - dt.timedelta(minutes=10) else first), None
    raise ValueError(f"{quoted(line.strip())} holds no date with a year, and no Unix time")
