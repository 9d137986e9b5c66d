"""Saved files: plain records in an envelope that names the format, the kind and its version."""

import base64
import json
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from ._files import replacing
from ._types import Array, FilePath, Record

FORMAT = "pdisorder"
CLOSING = b"]}\n"  # the last line of a record in parts
# A kind's version rises when an older release would misread it. That of the others is 1.
VERSIONS = {"value function": 3, "baseline": 2, "monitor": 3, "monitors": 3, "multimonitor": 2}
VERSIONS |= {"model": 2, "rule": 2, "detector": 2}

T = TypeVar("T")


def text(record: Record) -> bytes:
    return json.dumps(record, allow_nan=False).encode()


def encode(kind: str, record: Record, *, version: int | None = None) -> bytes:
    version = version or VERSIONS.get(kind, 1)
    return text({"format": FORMAT, "version": version, "kind": kind, **record}) + b"\n"


def encode_parts(kind: str, head: Record, parts: Iterable[bytes]) -> Iterator[bytes]:
    """A record whose last field, "monitors", has a line for each of these texts."""
    yield encode(kind, head | {"monitors": []}).removesuffix(CLOSING)
    for i, part in enumerate(parts):
        yield (b",\n" if i else b"\n") + part
    yield b"\n" + CLOSING


def write_pieces(path: FilePath, pieces: Iterable[bytes]) -> None:
    with replacing(path) as file:
        file.writelines(pieces)


def write(path: FilePath, kind: str, record: Record, *, version: int | None = None) -> None:
    write_pieces(path, [encode(kind, record, version=version)])


def write_archive(path: FilePath, kind: str, record: Record, table: Array) -> None:
    """A record and one array, as a NumPy .npz archive."""
    header = np.frombuffer(encode(kind, record), np.uint8)
    with replacing(path) as file:
        np.savez(file, header=header, table=table)


def record_of(thing: Any) -> Record:
    """The JSON record of an object. A class that can be saved defines `_record`."""
    return dict(thing._record())  # noqa: SLF001


def from_record(cls: type[T], record: Record, *parts: Any) -> T:
    """The inverse of `record_of`, which such a class defines as `_from_record`."""
    thing: T = cls._from_record(record, *parts)  # type: ignore[attr-defined]
    return thing


def optional(record: Record, key: str, default: Any = None) -> Any:
    """A field that earlier releases did not write. Unlike `get`, this counts it as read."""
    return record[key] if key in record else default  # noqa: SIM401


def plain(value: Any) -> Any:
    """A copy of a part of a record, all of which then counts as read."""
    if isinstance(value, dict):
        return {key: plain(value[key]) for key in value}
    return list(map(plain, value)) if isinstance(value, list) else value


def packed(array: Any, dtype: Any = "<f8") -> str:
    """An array as base64 of its little-endian numbers, which keeps every bit and its size."""
    return base64.b64encode(np.asarray(array, dtype).tobytes()).decode()


def unpacked(code: str, dtype: Any = "<f8") -> Array:
    return np.frombuffer(base64.b64decode(code, validate=True), dtype).astype(float)
