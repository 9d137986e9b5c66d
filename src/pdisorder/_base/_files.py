"""Files that are replaced whole or not at all, and that one process at a time may keep."""

import contextlib
import glob
import os
import secrets
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from ._types import FilePath


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is whole, and not before."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise ValueError(f"path {os.fspath(path)!r} is not a regular file")
    draft = _beside(target, f"{secrets.token_hex(8)}.tmp")
    try:
        nameless = _nameless(target.parent)
        with nameless or draft.open("xb") as file:
            if target.exists():
                os.chmod(file.fileno() if nameless else draft, target.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
            if nameless:
                _name(file, draft)
        draft.replace(target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


@contextlib.contextmanager
def locked(path: FilePath) -> Iterator[None]:
    """Keep other processes from `path`. The system frees the lock if this one is killed."""
    target = Path(os.path.realpath(path))
    lock = _beside(target, "lock")
    while True:
        try:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
        try:
            if not _take(descriptor):
                raise ValueError(
                    f"{os.fspath(path)} is in use by another process; stop that one, or give the "
                    "state another name"
                )
            # Its last holder may have removed the file between our opening and locking it.
            if not (lock.exists() and os.path.samestat(lock.stat(), os.fstat(descriptor))):
                continue
            for draft in lock.parent.glob(glob.escape(lock.stem) + f".{'[0-9a-f]' * 16}.tmp"):
                draft.unlink(missing_ok=True)
            try:
                yield
            finally:
                with contextlib.suppress(OSError):
                    lock.unlink()
            return
        finally:
            os.close(descriptor)


def _beside(target: Path, ending: str) -> Path:
    return target.with_name(f".{os.fsencode(target.name)[-200:].decode(errors='ignore')}.{ending}")


def _nameless(folder: Path) -> BinaryIO | None:
    """On Linux a draft needs no name until it is whole, so a kill leaves nothing behind."""
    if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            return open(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666), "w+b")
    return None


def _name(file: BinaryIO, draft: Path) -> None:
    try:
        # Only with a directory's descriptor does Python ask the system to follow the link.
        os.link(f"/proc/self/fd/{file.fileno()}", draft, src_dir_fd=file.fileno())
    except OSError:
        file.seek(0)
        with draft.open("xb") as copy:
            draft.chmod(os.fstat(file.fileno()).st_mode)
            copy.write(file.read())
            copy.flush()
            os.fsync(copy.fileno())


def _take(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True
