"""Open whatever a `save` wrote. No file can make this run code."""

import contextlib
import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from ._base._records import FORMAT, VERSION, from_record
from ._base._types import Array, FilePath, Record
from ._base._warnings import DataWarning, warn
from ._model import Model
from ._monitor._baseline import Baseline
from ._monitor._monitor import Monitor
from ._prior._hazard import prior_from_record
from ._rules._detector import Detector
from ._rules._rule import Rule
from ._simplex._value_function import ValueFunction

MAX_JSON = 64 * 2**20  # bytes
MAX_ARCHIVE = 512 * 2**20  # bytes, unpacked

_DAMAGE = (
    *(ArithmeticError, AttributeError, EOFError, LookupError, MemoryError, RuntimeError),
    *(TypeError, ValueError, zipfile.BadZipFile, zlib.error),
)


class _Refused(ValueError):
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


def load(path: FilePath) -> Any:
    """The prior, model, rule, detector, value function, baseline or monitor saved at `path`.

    Parameters
    ----------
    path : path
        A file that a `save` method or a command wrote.

    Returns
    -------
    object
        What was saved.

    Raises
    ------
    ValueError
        If the file is cut off, damaged, not ours, or from a newer version.

    Examples
    --------
    >>> from pdisorder import PhaseType
    >>> PhaseType.erlang(2, 0.04).save("prior.json")
    >>> load("prior.json")
    PhaseType(order=2, mean=50)
    """
    with opened(path) as (record, table):
        thing = restore(record, table)
        if record["kind"] == "detector":
            record.pop("watch", None)  # what a watch adds is for that watch alone
        return thing


@contextlib.contextmanager
def opened(path: FilePath) -> Iterator[tuple[Record, Array]]:
    """A file's record and table. What goes wrong in using them is reported as damage."""
    name = os.fspath(path)
    with open(name, "rb") as file:
        try:
            record, table = _read(file)
            yield record, table
        except _Refused as error:
            raise ValueError(f"{name} {error}") from None
        except (*_DAMAGE, OSError) as error:
            cause = f"{error} is missing" if type(error) is KeyError else error
            raise ValueError(f"{name} is cut off or damaged: {cause}") from None
    if isinstance(record, _Tracked) and (unknown := list(record.unread())):
        warn(
            f"{name} holds {', '.join(map(repr, unknown[:10]))}, which this version of pdisorder "
            "does not know and has ignored",
            DataWarning,
        )


def restore(record: Record, table: Array) -> Any:
    match record["kind"]:
        case "prior":
            return prior_from_record(record)
        case "model":
            return from_record(Model, record)
        case "rule":
            return from_record(Rule, record)
        case "detector":
            return from_record(Detector, record, from_record(Rule, record["rule"]))
        case "baseline":
            return from_record(Baseline, record)
        case "monitor":
            return from_record(Monitor, record)
        case "value function":
            return from_record(ValueFunction, record, table)
    raise _Refused(f"holds a {record['kind']!r}, which this version of pdisorder does not know")


def _read(file: BinaryIO) -> tuple[Record, Array]:
    opening = file.read(2)
    if opening != b"PK":
        return _record(opening + file.read(MAX_JSON)), np.empty(0)
    with zipfile.ZipFile(file) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_ARCHIVE:
            raise _Refused(f"unpacks to more than the limit of {MAX_ARCHIVE >> 20} MiB")
        if "header.npy" not in archive.namelist():
            raise _Refused("was not saved by pdisorder")

        def array(name: str) -> Any:
            with archive.open(f"{name}.npy") as member:
                return np.lib.format.read_array(member, allow_pickle=False)

        return _record(array("header").tobytes()), array("table").astype(float, casting="safe")


def _record(text: bytes) -> Record:
    if len(text) > MAX_JSON:
        raise _Refused(f"is larger than the limit of {MAX_JSON >> 20} MiB")
    if text and b"{" not in text[:64]:
        raise _Refused("was not saved by pdisorder")
    record = json.loads(text, object_hook=_Tracked)
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise _Refused("was not saved by pdisorder")
    if type(record["version"]) is not int or record["version"] < 1:
        raise ValueError(f"its format version is {record['version']!r}")
    if record["version"] > VERSION:
        raise _Refused(
            f"has format version {record['version']}, from a newer pdisorder; this one reads "
            f"up to version {VERSION}, so upgrade it"
        )
    return record
