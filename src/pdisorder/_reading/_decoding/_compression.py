"""From bytes that may be compressed to plain bytes."""

import contextlib
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

from .._source import Source

CHUNK = 2**20
# A file may unpack to this many bytes, or to so many times its size. Logs reach about 30 times.
MAX_UNPACKED, MAX_RATIO = 100 * 10**6, 200
ZIP, SIGNATURE = b"PK\x03\x04", 8  # a signature has at most so many bytes, and no line end
# Python can be built without bz2 and lzma, so they are imported when they are needed.
_CODECS: dict[bytes, Any] = {
    b"\x1f\x8b": lambda: zlib.decompressobj(zlib.MAX_WBITS | 16),
    b"BZh.1AY": lambda: __import__("bz2").BZ2Decompressor(),
    b"\xfd7zXZ\x00": lambda: __import__("lzma").LZMADecompressor(),
}


class Decompressor:
    """Unpacks gzip, bzip2 and xz, also when archives are joined, and passes other bytes on."""

    def __init__(self, source: Source, *, live: bool = False) -> None:
        self._source, self._live, self._opening = source, live, b""
        self._codec: Any = None
        self._member: Any = None  # the archive that is being unpacked
        self.packed = self.unpacked = 0  # bytes so far

    def push(self, chunk: bytes) -> Iterator[bytes]:
        """The bytes that `chunk` completes, in pieces that are not empty. b"" ends the input."""
        ended = not chunk
        if not self.packed:
            chunk = self._opening = self._opening + chunk
            if not ended and len(chunk) < SIGNATURE and not re.search(b"[\r\n]", chunk):
                return
            if chunk.startswith(ZIP):
                raise self._source.error("it is a zip archive or a workbook; give it as text")
            self._codec = next((x for mark, x in _CODECS.items() if re.match(mark, chunk)), None)
        self.packed += len(chunk)
        if not self._codec:
            yield from filter(None, [chunk])
            return
        with _explain_damage(self._source):
            yield from filter(None, self._unpack(chunk))
            if ended and self._member and not self._live:
                raise EOFError("the end of the archive is missing")
        if ended and self._member:
            self._source.warn("it is compressed, and cut off")

    def _unpack(self, chunk: bytes) -> Iterator[bytes]:
        # Padding may follow an archive.
        while self._member or (chunk := chunk.lstrip(b"\0\r\n")):
            member = self._member = self._member or self._codec()
            piece = member.decompress(chunk, CHUNK // 8)
            self.unpacked += len(piece)
            check_unpacked(self.unpacked, self.packed, self._source)
            yield piece
            chunk = getattr(member, "unconsumed_tail", b"")
            if member.eof:
                chunk, self._member = member.unused_data, None
            elif not (chunk or piece):
                return


def read_chunks(file: BinaryIO, opening: bytes, source: Source) -> Iterator[bytes]:
    """A file's plain bytes, about `CHUNK` at a time. `opening` has already been read from it."""
    if opening.startswith(ZIP):
        with _explain_damage(source), _open_only_member(file, source) as member:
            yield from iter(lambda: member.read(CHUNK), b"")
        return
    if file.seekable() and any(re.match(mark, opening) for mark in _CODECS):
        # Unpacking alone is quick, so a file that swells is refused before any of it is parsed.
        place, trial = file.tell(), Decompressor(source)
        for _ in _pump(file, opening, trial):
            if 8 * CHUNK < trial.unpacked < MAX_RATIO / 2 * trial.packed:
                break
        file.seek(place)
    yield from _pump(file, opening, Decompressor(source))


def check_unpacked(
    unpacked: int, packed: int, source: Source, cure: str = "unpack it first"
) -> None:
    if unpacked > max(MAX_UNPACKED, MAX_RATIO * packed):
        raise source.error(
            f"it unpacks to more than the limit, which is {MAX_UNPACKED // 10**6} MB or "
            f"{MAX_RATIO} times its size; if it is sound, {cure}"
        )


def _pump(file: BinaryIO, chunk: bytes, decompressor: Decompressor) -> Iterator[bytes]:
    pieces, size = [], 0
    while chunk:
        for piece in decompressor.push(chunk):
            pieces.append(piece)
            if (size := size + len(piece)) >= CHUNK:
                yield b"".join(pieces)
                pieces, size = [], 0
        chunk = file.read(CHUNK // 16)
    yield from filter(None, [b"".join([*pieces, *decompressor.push(b"")])])


@contextlib.contextmanager
def _explain_damage(source: Source) -> Iterator[None]:
    from lzma import LZMAError

    try:
        yield
    except (EOFError, OSError, RuntimeError, LZMAError, zipfile.BadZipFile, zlib.error) as error:
        raise source.error(f"it is compressed, but cut off or damaged ({error})") from None


def _open_only_member(file: BinaryIO, source: Source) -> Any:
    archive = zipfile.ZipFile(file)
    members = [m for m in archive.infolist() if not (m.is_dir() or "__MACOSX" in m.filename)]
    if len(members) != 1:
        raise source.error(f"it is a zip archive of {len(members)} files; unpack the one to read")
    check_unpacked(members[0].file_size, members[0].compress_size, source)
    return archive.open(members[0])
