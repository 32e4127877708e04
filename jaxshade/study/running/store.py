"""A study's folder: `study.json` with the settings, and a file for each finished cell."""

import contextlib
import hashlib
import json
import logging
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxshade.files import atomic_write, locked, patiently
from jaxshade.study.results import Cell, Key, PathLike, Results, samples_at

_FORMAT, VERSION = "jaxshade study", 3
MANIFEST = "study.json"
_PARTS = ("algorithms", "settings", "problems", "plans")
_ARRAYS = ("evaluations", "errors", "nfev", "x")

logger = logging.getLogger("jaxshade.study")


class FinishedCell(NamedTuple):
    """A finished cell as it is stored: errors before the cut-off, of shape (milestones, runs).

    `record["checkpoints"]` lists the milestones that are the suite's; without that entry, all of them are. The record
    also lists any `instances`, and the functions of any `batch`. A batch's cells share its `seconds` equally.
    """

    key: Key
    record: dict[str, Any]
    evaluations: np.ndarray
    errors: np.ndarray
    nfev: np.ndarray
    x: np.ndarray

    def cell(self, source: str) -> Cell:
        samples = samples_at(self.evaluations.tolist(), self.errors, self.key.suite)
        return Cell(self.key, samples, source, self.record, self.nfev, self.x)

    def write(self, path: Path) -> None:
        header = json.dumps({"version": VERSION, "key": self.key._asdict(), "record": self.record})
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        with atomic_write(path) as file:
            np.savez(file, header=np.frombuffer(header.encode(), np.uint8), **arrays)

    @classmethod
    def read(cls, path: Path) -> "FinishedCell":
        with path.open("rb") as raw, np.load(raw, allow_pickle=False) as file:
            header = json.loads(file["header"].tobytes())
            return cls(Key(**header["key"]), header["record"], *(file[name] for name in _ARRAYS))


class Store:
    """Reads and writes one study. Any number of processes may do so at once.

    The manifest's `settings` map what a finished cell relied on, such as "the seed", to its value.
    They are added with the first cell that needs them, so a run that saved nothing binds nothing.
    """

    def __init__(self, folder: PathLike):
        self.folder = Path(folder)
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"A study is a folder, but {self.folder} is a file.")

    def manifest(self) -> dict[str, Any]:
        path = self.folder / MANIFEST
        try:
            manifest = json.loads(patiently(path.read_bytes))
        except FileNotFoundError:
            if any(self.folder.glob("cells/*.npz")):
                raise ValueError(f"{self.folder} holds cells, but its {MANIFEST} is missing.") from None
            return {"format": _FORMAT, "version": VERSION} | {part: {} for part in _PARTS}
        except ValueError as error:
            raise ValueError(f"{path} is damaged: {error}.") from None
        if not isinstance(manifest, dict) or manifest.get("format") != _FORMAT:
            raise ValueError(f"{path} is not the manifest of a jaxshade study.")
        version = manifest.get("version")
        if version not in range(1, VERSION + 1):
            raise ValueError(
                f"{path} has format version {version}, and this jaxshade reads up to version {VERSION}. "
                "Upgrade jaxshade."
            )
        manifest |= {"version": VERSION} | ({"problems": {}} if version == 1 else {})
        if missing := [part for part in _PARTS if not isinstance(manifest.get(part), dict)]:
            raise ValueError(f"{path} is damaged: version {version} needs {missing[0]!r}.")
        return manifest

    def _path(self, key: Key) -> Path:
        # The digest keeps apart names that the readable part, or a file system that ignores case, would merge.
        digest = hashlib.sha256(json.dumps(key).encode()).hexdigest()[:12]
        readable = "_".join(re.sub("[^a-z0-9]+", "-", str(part).lower())[:30] for part in key).strip("-")
        return self.folder / "cells" / f"{readable}_{digest}.npz"

    def _lock(self, name: str, wait: bool = True) -> contextlib.AbstractContextManager[bool]:
        return locked(self.folder / "locks" / f"{name}.lock", wait)

    def prepare(self) -> None:
        """Find out before any work that the folder can be written, and clear what a killed writer left."""
        with self._lock("study"):
            (self.folder / "cells").mkdir(exist_ok=True)
            for draft in self.folder.glob("cells/.*.tmp"):
                draft.unlink()

    def claim(self, key: Key, wait: bool) -> contextlib.AbstractContextManager[bool]:
        """Hold a cell against other processes, and say whether that worked."""
        return self._lock(self._path(key).stem, wait)

    def save(
        self,
        finished: FinishedCell,
        entries: Mapping[str, Mapping[str, Any]],
        group: str,
        check: Callable[[dict[str, Any]], None],
    ) -> Cell:
        """Store a cell, and return it, or the one that another process stored first. `check` sees the manifest."""
        try:
            with self._lock("study"):
                manifest = self.manifest()
                check(manifest)
                if stored := self.find(finished.key):
                    return stored
                for part, values in entries.items():
                    manifest[part] |= {name: v for name, v in values.items() if name not in manifest[part]}
                # All cells of a label describe it alike, in whichever version's words it was first stored.
                algorithm = manifest["algorithms"][finished.key.algorithm]
                finished.record["algorithm_settings"] = algorithm["settings"]
                plans = manifest["plans"].setdefault(group, {})
                plans.setdefault(finished.record["backend"], finished.record["plan"])
                with atomic_write(self.folder / MANIFEST) as file:
                    file.write(json.dumps(manifest, indent=1).encode())
                finished.write(self._path(finished.key))
        except OSError as error:
            raise OSError(
                error.errno,
                f"Could not save {finished.key} in {self.folder}: {error.strerror or error}. "
                "The finished cells are intact, and the same command goes on from them",
            ) from error
        return finished.cell(str(self.folder))

    def _read(self, path: Path) -> Cell:
        try:
            return FinishedCell.read(path).cell(str(self.folder))
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"{path} is damaged. Run the study again to replace it.") from error

    def find(self, key: Key) -> Cell | None:
        """A stored cell. A damaged one is put aside, so that it is run again."""
        path = self._path(key)
        try:
            return self._read(path)
        except FileNotFoundError:
            return None
        except ValueError:
            logger.warning("%s is damaged. It is kept as %s.damaged, and run again.", path, path.stem)
            with contextlib.suppress(FileNotFoundError):
                path.replace(path.with_suffix(".damaged"))
            return None

    def readable_cells(self) -> Iterator[Cell]:
        for path in self.folder.glob("cells/[!.]*.npz"):
            with contextlib.suppress(ValueError):
                yield self._read(path)

    def results(self) -> Results:
        """Every finished cell, with the algorithms in the order in which they were first run."""
        paths = list(self.folder.glob("cells/[!.]*.npz"))
        place = {label: number for number, label in enumerate(self.manifest()["algorithms"])}

        def order(cell: Cell) -> tuple:
            suite, algorithm, function, dim = cell.key
            return place.get(algorithm, len(place)), suite, isinstance(function, str), function, dim

        return Results(sorted(map(self._read, paths), key=order))
