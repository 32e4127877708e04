"""Writing a file so that a crash leaves either the old one or the new one."""

import contextlib
import os
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, TypeVar

T = TypeVar("T")
# In seconds; five in all.
_PAUSES = [0.005 * 2**n for n in range(10)]


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a binary file that takes the place of `path` once it is whole and on disk."""
    path = Path(path)
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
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
