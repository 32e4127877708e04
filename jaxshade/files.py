"""Writing a file so that a crash leaves either the old one or the new one, and keeping other processes from it."""

import contextlib
import os
import shutil
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, TypeVar

import filelock

T = TypeVar("T")
# In seconds; five in all.
_PAUSES = [0.005 * 2**n for n in range(10)]


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a binary file that takes the place of `path` once it is whole and on disk. A link and a mode stay."""
    path = Path(path).resolve()
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            with contextlib.suppress(OSError):  # there is no such file yet
                shutil.copymode(path, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        patiently(lambda: os.replace(draft, path))
    finally:
        draft.unlink(missing_ok=True)


def patiently(action: Callable[[], T]) -> T:
    """Try again for a while. Windows refuses to replace a file that is open, and to open one that is being replaced."""
    for pause in _PAUSES:
        try:
            return action()
        except PermissionError:
            time.sleep(pause)
    return action()


@contextlib.contextmanager
def locked(path: Path, wait: bool) -> Iterator[bool]:
    """Hold a lock file against other processes, and say whether that worked. A lock ends with its process."""
    path.parent.mkdir(parents=True, exist_ok=True)
    _require_locks(path.parent)
    lock = filelock.FileLock(path)
    with contextlib.suppress(filelock.Timeout):
        lock.acquire(blocking=wait)
    try:
        yield lock.is_locked
    finally:
        lock.release()


def _require_locks(folder: Path) -> None:
    """filelock takes a file system that has no locks for one on which the lock is always held."""
    if sys.platform == "win32":
        return
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            raise OSError(
                error.errno,
                f"The file system of {folder} cannot lock files ({error.strerror}), so two processes could overwrite "
                "each other's work there. Use a folder on another one, or mount this one with flock",
            ) from error
