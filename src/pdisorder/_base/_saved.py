"""Opening a saved file as a record, within limits, and telling damage from a newer version."""

import contextlib
import itertools
import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from ._records import CLOSING, FORMAT, VERSIONS
from ._types import Array, FilePath, Record
from ._warnings import DataWarning, warn

MAX_JSON = 64 * 2**20  # bytes
MAX_MONITORS = 4 * 2**30  # bytes, for the monitors of a scan
MAX_ARCHIVE = 512 * 2**20  # bytes, unpacked
_LAST_FIELD = b'"monitors": ['

DAMAGE = (
    *(ArithmeticError, AttributeError, EOFError, LookupError, MemoryError, RuntimeError),
    *(TypeError, ValueError, zipfile.BadZipFile, zlib.error),
)


class Refused(ValueError):
    """The file may be sound, but is not for this version to open."""


class _Tracked(dict[str, Any]):
    """A JSON object that knows which of its keys nobody has asked for."""

    def __init__(self, contents: Record) -> None:
        super().__init__(contents)
        self._asked = {"format"}

    def __getitem__(self, key: str) -> Any:
        self._asked.add(key)
        return super().__getitem__(key)

    def unread(self, path: str = "") -> Iterator[str]:
        for key, value in self.items():
            if key not in self._asked:
                yield path + key
            elif isinstance(value, _Tracked):
                yield from value.unread(f"{path}{key}.")
            elif isinstance(value, list) and value and isinstance(value[0], _Tracked):
                yield from value[0].unread(f"{path}{key}.")


class Parts:
    """The monitors of a file that has a line for each. They can be read once, while it is open."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def texts(self) -> Iterator[bytes]:
        while (line := self._file.readline(MAX_JSON).rstrip()) != CLOSING.rstrip():
            if not (line := line.removesuffix(b",")).endswith(b"}"):
                raise ValueError("it ends within its monitors")
            yield line

    def __iter__(self) -> Iterator[Record]:
        return map(json.loads, self.texts())


def damage_in(error: Exception) -> str:
    """What an error in using a record says of its file."""
    return f"{error} is missing" if type(error) is KeyError else str(error)


@contextlib.contextmanager
def opened(path: FilePath, *, quietly: bool = False) -> Iterator[tuple[Record, Array]]:
    """A file's record and table. What goes wrong in using them is reported as damage.

    Keys that nobody has asked for get a warning, unless it is opened `quietly`.
    """
    name = os.fspath(path)
    with open(name, "rb") as file:
        try:
            record, table = _read(file)
            yield record, table
        except Refused as error:
            raise ValueError(f"{name} {error}") from None
        except (*DAMAGE, OSError) as error:
            raise ValueError(f"{name} is cut off or damaged: {damage_in(error)}") from None
    if isinstance(record, _Tracked) and not quietly and (unknown := list(record.unread())):
        warn(
            f"{name} holds {', '.join(map(repr, unknown[:10]))}, which this version of pdisorder "
            "does not know and has ignored",
            DataWarning,
        )


def _read(file: BinaryIO) -> tuple[Record, Array]:
    opening = file.read(80)
    if not opening.startswith(b"PK"):
        many = b'"kind": "monitors"' in opening or b'"kind": "multimonitor"' in opening
        limit = MAX_MONITORS if many else MAX_JSON
        opening += file.readline(limit) if many else b""
        if many and opening.count(b"\n") == 1 and opening[-40:].rstrip().endswith(_LAST_FIELD):
            record = _record(opening + CLOSING, limit)
            record["monitors"] = Parts(file)
            return record, np.empty(0)
        pieces = itertools.islice(iter(lambda: file.read(2**24), b""), (limit >> 24) + 1)
        return _record(opening + b"".join(pieces), limit), np.empty(0)
    with zipfile.ZipFile(file) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_ARCHIVE:
            raise Refused(f"unpacks to more than the limit of {MAX_ARCHIVE >> 20} MiB")
        if "header.npy" not in archive.namelist():
            raise Refused("was not saved by pdisorder")

        def array(name: str) -> Any:
            with archive.open(f"{name}.npy") as member:
                return np.lib.format.read_array(member, allow_pickle=False)

        return _record(array("header").tobytes()), array("table").astype(float, casting="safe")


def _record(text: bytes, limit: int = MAX_JSON) -> Record:
    if len(text) > limit:
        raise Refused(f"is larger than the limit of {limit >> 20} MiB")
    if text and b"{" not in text[:64]:
        raise Refused("was not saved by pdisorder")
    record = json.loads(text, object_hook=_Tracked)
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise Refused("was not saved by pdisorder")
    if type(record["version"]) is not int or record["version"] < 1:
        raise ValueError(f"its format version is {record['version']!r}")
    if record["version"] > (known := VERSIONS.get(record.get("kind", ""), 1)):
        raise Refused(
            f"has format version {record['version']}, from a newer pdisorder; this one reads "
            f"up to version {known}, so upgrade it"
        )
    return record
