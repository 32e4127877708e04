"""Saving a call's chunks of runs to one file, and resuming from it."""

import collections
import contextlib
import dataclasses
import functools
import json
import os
import sys
import time
import zipfile
import zlib
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

from jaxshade.checks import check_number, warn
from jaxshade.core.step import Run
from jaxshade.files import atomic_write, locked
from jaxshade.ops.devices import local_devices
from jaxshade.runtime.host_steps import HostSteps
from jaxshade.runtime.plan import Plan, stored_fields
from jaxshade.runtime.runner import Chunk, Runner
from jaxshade.storage import migration
from jaxshade.storage.identity.call import Resumable
from jaxshade.storage.identity.problem import Found
from jaxshade.storage.migration import Arrays

FORMAT, VERSION = "jaxshade-checkpoint", 4
_DAMAGED = "it is cut off, damaged or not a checkpoint"
# However large the state, saving takes at most this share of the time.
_SAVING_SHARE = 0.05


class Checkpoint:
    """A NumPy archive with a JSON header. A file that does not fit the call is an error, and is left alone.

    As a context, it keeps other calls from the file, and has read it.

    Attributes:
        defaults: Those of the release that began the file, where they differ from today's.
    """

    def __init__(self, path: str | os.PathLike[str], seconds: float) -> None:
        check_number("checkpoint_seconds", seconds, 0)
        self._path, self._seconds, self._due, self._has_failed = Path(path), seconds, 0.0, False
        self._stored: dict[str, Any] | None = None
        self._arrays: dict[str, np.ndarray] = {}
        self.defaults: dict[str, Any] = {}

    def __enter__(self) -> Self:
        target = self._path.resolve()
        lock = target.with_name(f".{target.name}.lock")
        with contextlib.ExitStack() as stack:
            if not stack.enter_context(locked(lock, wait=False)):
                raise ValueError(
                    f"Another search is using the checkpoint {self._path}. Give each call its own path."
                )
            if sys.platform != "win32":  # there filelock removes it, once it is closed
                stack.callback(lock.unlink, missing_ok=True)
            if self._path.exists():
                self._read()
            self._held = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def accept(self, call: Resumable, allow_changes: bool) -> None:
        """Refuse the call, unless it is the one that is stored or nothing is."""
        self._call, self._machine = call, {"jax": jax.__version__, "device": local_devices()[0].device_kind}
        if (stored := self._stored) is None:
            return
        source = f"the checkpoint {self._path}"
        if difference := call.difference(stored, self._best_points(stored), source, allow_changes):
            raise self._refusal(difference)
        for name, now in self._machine.items():
            if stored[name] != now:
                warn(
                    f"{self._path} was made with {name} {stored[name]}, and goes on with {now}, "
                    "so the result may differ from that of an uninterrupted run."
                )

    def plan(self, asked: Plan) -> Plan:
        """The plan to use. A stored one wins, because another would round differently."""
        if self._stored is None:
            return asked
        stored = dataclasses.replace(asked, **stored_fields(self._stored["plan"]))
        if (stored.devices or 1) > len(local_devices()):
            raise self._refusal(
                f"it was made on {stored.devices} devices, and there are {len(local_devices())}"
            )
        return stored

    def restore(self, runner: Runner) -> None:
        """Put the stored chunks into the runner, with the host evaluations that no chunk has taken in."""
        if self._stored is None:
            return
        driver, stored, arrays, self._arrays = runner.driver, self._stored, self._arrays, {}
        try:
            for index, own in _by_chunk(stored, arrays).items():
                spent = stored["chunks"][index][-1]
                # Only a chunk that has finished is stored without a state.
                is_finished = spent >= runner.budget and all(name.startswith("record/") for name in own)
                shapes = Run(state=None, record=driver.shapes.record) if is_finished else driver.shapes
                if stored["version"] < VERSION:
                    fresh = _named(shapes if is_finished else runner.begun(int(index)).runs)
                    own = migration.migrated(own, stored, stored["chunks"][index][0], self._call, fresh)
                runs = jax.tree.map_with_path(functools.partial(self._checked, own), shapes)
                runner.chunks[int(index)] = Chunk(runs.record if is_finished else runs, spent)
        except (KeyError, IndexError) as error:
            raise self._refusal(f"an array is missing or has another shape ({error})") from None
        if isinstance(driver, HostSteps):
            driver.restored = {name: table.astype(float) for name, table in _within(arrays, "known").items()}

    def _checked(self, arrays: Arrays, path: Any, expected: Any) -> np.ndarray:
        array = arrays.get(_array_name(path))
        if array is None or (array.shape, array.dtype) != (expected.shape, expected.dtype):
            raise self._refusal(f"its array {_array_name(path)} is missing or has another shape")
        return array

    def save_if_due(self, runner: Runner) -> None:
        if time.monotonic() >= self._due:
            self.save(runner)

    def save(self, runner: Runner) -> None:
        started = time.monotonic()
        host = runner.driver if isinstance(runner.driver, HostSteps) else None
        chunks = {str(index): chunk for index, chunk in enumerate(list(runner.chunks)) if chunk}
        header = {
            "format": FORMAT,
            "version": VERSION,
            **self._call.to_store(host and host.first_values),  # type: ignore[arg-type]
            **self._machine,
            "defaults": self.defaults,
            "plan": dataclasses.asdict(runner.driver.plan),
            "chunks": {index: (chunk.is_finished, chunk.spent) for index, chunk in chunks.items()},
        }
        arrays: dict[str, Any] = {
            f"known/{name}": table for name, table in (host.known() if host else {}).items()
        }
        rows = collections.defaultdict(list)
        for chunk in chunks.values():
            runs = (
                Run(state=None, record=chunk.runs)
                if chunk.is_finished
                else runner.driver.unpacked(chunk.runs)
            )
            for name, array in _named(runs).items():
                rows[name].append(array)
        arrays |= {name: np.stack(each) for name, each in rows.items()}
        try:
            with atomic_write(self._path) as file:
                np.savez(file, header=np.array(json.dumps(header)), **arrays)
        except OSError as error:
            message = f"The checkpoint {self._path} could not be saved: {error.strerror or error}"
            if not (runner.has_begun or (host and host.known())):
                raise OSError(error.errno, message) from error
            # What has been found so far is worth more than the file.
            if not self._has_failed:
                warn(f"{message}. It holds an earlier state, if any. The search's result is not affected.")
            self._has_failed = True
        self._due = started + max(self._seconds, (time.monotonic() - started) / _SAVING_SHARE)

    def _read(self) -> None:
        try:
            with self._path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                self._arrays = dict(archive)
            stored = json.loads(str(self._arrays.pop("header")))
            is_ours = stored["format"] == FORMAT
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            IsADirectoryError,
            KeyError,
            TypeError,
            ValueError,
            NotImplementedError,
        ):
            is_ours = False
        if not is_ours:
            raise self._refusal(_DAMAGED)
        if stored["version"] > VERSION:
            raise self._refusal(f"it has format version {stored['version']}, which needs a newer jaxshade")
        self._stored = stored
        self.defaults = stored.get("defaults", migration.released_defaults(stored["call"]["dtype"]))

    def _best_points(self, stored: dict[str, Any]) -> Found:
        rows: list[tuple[np.ndarray, float, float]] = []
        try:
            chunks = _by_chunk(stored, self._arrays)
        except IndexError:
            raise self._refusal(_DAMAGED) from None
        for own in chunks.values():
            points, values, violations, nfev = (
                own.get(f"record/{name}")
                for name in ("best/points", "best/fitness/value", "best/fitness/violation", "nfev")
            )
            if points is None or values is None or nfev is None:
                raise self._refusal(_DAMAGED)
            violations = np.zeros_like(values) if violations is None else violations
            rows += [(points[run], values[run], violations[run]) for run in np.flatnonzero(nfev)]
        return Found.of(rows, self._call.setup.task.box.dim)

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"Cannot resume from the checkpoint {self._path}: {reason}. The file is left as it is; "
            "to start afresh, give another path or remove it."
        )


def _by_chunk(stored: dict[str, Any], arrays: Arrays) -> dict[str, Arrays]:
    """An array has an entry for each chunk that has begun, or if it is of the state, for each that is under way."""
    if stored["version"] < 4:
        return {index: _within(arrays, index) for index in stored["chunks"]}
    found: dict[str, Arrays] = {index: {} for index in stored["chunks"]}
    under_way = [index for index, (is_finished, _) in stored["chunks"].items() if not is_finished]
    for folder, indices in (("record/", list(found)), ("state/", under_way)):
        for name in (name for name in arrays if name.startswith(folder)):
            for place, index in enumerate(indices):
                found[index][name] = arrays[name][place]
    return found


def _named(runs: Any) -> Arrays:
    return {_array_name(path): leaf for path, leaf in jax.tree.leaves_with_path(runs)}


def _array_name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="/")


def _within(arrays: dict[str, np.ndarray], folder: str) -> dict[str, np.ndarray]:
    prefix = f"{folder}/"
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
