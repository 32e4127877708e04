"""The file beside a checkpoint to which a host objective's evaluations are appended as they end."""

import contextlib
import os
import struct
import time
import zlib
from pathlib import Path

import numpy as np

# A record's length and checksum.
_HEAD = struct.Struct("<II")
# A write outlives a killed process at once, and a loss of power once it has been synced.
_SYNC_SECONDS = 1.0


class Journal:
    """Its checksums start from `seed`, so that what another search has left counts as damage, and is replaced."""

    def __init__(self, path: Path, seed: int) -> None:
        self.path, self._seed, self._length, self._synced_at = path, seed, 0, time.monotonic()

    def read(self, dtype: np.dtype) -> np.ndarray:
        """All entries before the first damaged record, such as one that a kill has torn."""
        records = []
        with contextlib.suppress(FileNotFoundError), self.path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            while len(head := file.read(_HEAD.size)) == _HEAD.size:
                length, checksum = _HEAD.unpack(head)
                record = file.read(min(length, size))
                if not record or len(record) % dtype.itemsize or zlib.crc32(record, self._seed) != checksum:
                    break
                records.append(record)
                self._length = file.tell()
        return np.frombuffer(b"".join(records), dtype)

    def append(self, entries: np.ndarray) -> None:
        record = entries.tobytes()
        with self.path.open("ab") as file:
            if file.tell() != self._length:
                file.truncate(self._length)
            file.write(_HEAD.pack(len(record), zlib.crc32(record, self._seed)) + record)
            file.flush()
            if time.monotonic() > self._synced_at + _SYNC_SECONDS:
                os.fsync(file.fileno())
                self._synced_at = time.monotonic()
        self._length += _HEAD.size + len(record)

    def clear(self) -> None:
        self.path.unlink(missing_ok=True)
        self._length = 0
