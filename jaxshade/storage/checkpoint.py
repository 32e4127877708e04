"""Saving a call's chunks of runs to one file, and resuming from it."""

import collections
import contextlib
import dataclasses
import functools
import json
import os
import secrets
import sys
import time
import zipfile
import zlib
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

from jaxshade.checks import check_number, warn
from jaxshade.core.record import Record
from jaxshade.core.step import Run
from jaxshade.files import atomic_write, locked
from jaxshade.ops.devices import local_devices
from jaxshade.runtime.evaluation_log import EvaluationLog
from jaxshade.runtime.host_steps import HostSteps
from jaxshade.runtime.plan import Plan, stored_fields
from jaxshade.runtime.runner import Chunk, Runner
from jaxshade.storage import migration
from jaxshade.storage.identity.call import BUDGET, Resumable
from jaxshade.storage.identity.problem import Found
from jaxshade.storage.journal import Journal
from jaxshade.storage.migration import Arrays

FORMAT, VERSION = "jaxshade-checkpoint", 4
_DAMAGED = "it is cut off, damaged or not a checkpoint"
# However large the state, saving takes at most this share of the time.
_SAVING_SHARE = 0.05
# Calls that are quicker than this on average are made again after a kill, unless all are to be kept.
_WORTH_WRITING_SECONDS = 1e-3
# The archive is saved at once for each of a host objective's first values, by which it is known again.
_FIRST_VALUES = 3


class Checkpoint:
    """A NumPy archive with a JSON header. A file that does not fit the call is an error, and is left alone.

    As a context, it keeps other calls from the file, and has read it. Between two saves, a host objective's
    evaluations go to a `Journal`.

    Attributes:
        defaults: Those of the release that began the file, where they differ from today's.
    """

    def __init__(self, path: str | os.PathLike[str], seconds: float) -> None:
        check_number("checkpoint_seconds", seconds, 0)
        self._path, self._seconds, self._due, self._has_failed = Path(path), seconds, 0.0, False
        self._stored: dict[str, Any] | None = None
        self._arrays: dict[str, np.ndarray] = {}
        self.defaults: dict[str, Any] = {}
        self._log: EvaluationLog | None = None
        self._saved_news = 0, False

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

    def budgets_and_workers(self, budget: int, workers: int) -> tuple[list[int], int]:
        """All budgets that the runs have had, up to this one, and the count of workers for which they are sized."""
        stored = self._stored or {}
        earlier = stored.get("budgets", [stored["call"][BUDGET]]) if stored else []
        self._grows = bool(earlier) and earlier[-1] < budget
        self._budgets = [*(each for each in earlier if each < budget), budget]
        self._workers = stored.get("workers", 1) if stored and not self._grows else workers
        return self._budgets, self._workers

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
        """The plan to use. A stored one wins, because another would round differently. New searches keep its chunks."""
        if self._stored is None:
            return asked
        stored = dataclasses.replace(asked, **stored_fields(self._stored["plan"]))
        if self._grows:
            stored = dataclasses.replace(asked, chunk_size=stored.chunk_size, devices=stored.devices)
        if (stored.devices or 1) > len(local_devices()):
            raise self._refusal(
                f"it was made on {stored.devices} devices, and there are {len(local_devices())}"
            )
        return stored

    def restore(self, runner: Runner) -> None:
        """Put the stored chunks into the runner, with the host evaluations that no chunk has taken in."""
        driver, stored, arrays, self._arrays = runner.driver, self._stored, self._arrays, {}
        if isinstance(driver, HostSteps):
            self._connect(driver.log, arrays)
        if stored is None:
            return
        try:
            for index, own in _by_chunk(stored, arrays).items():
                spent = stored["chunks"][index][-1]
                # Only a chunk that has finished is stored without a state.
                is_finished = spent >= runner.budget and all(name.startswith("record/") for name in own)
                is_stateless = is_finished or self._grows
                shapes = Run(state=None, record=driver.shapes.record) if is_stateless else driver.shapes
                if stored["version"] < VERSION:
                    fresh = _named(shapes if is_stateless else runner.begun(int(index)).runs)
                    own = migration.migrated(own, stored, stored["chunks"][index][0], self._call, fresh)
                if self._grows:
                    own = own | self._grown(own, shapes.record)
                runs = jax.tree.map_with_path(functools.partial(self._checked, own), shapes)
                if self._grows:
                    runner.go_on(int(index), runs.record)
                    continue
                runner.chunks[int(index)] = Chunk(runs.record if is_finished else runs, spent)
                if (known := _within(arrays, "known")) and isinstance(driver, HostSteps) and not is_finished:
                    step = driver.next_entries(runs, int(index) * driver.chunk_runs)
                    driver.log.restore(migration.untold_entries(known, *step), driver.log.joined([]))
        except (KeyError, IndexError) as error:
            raise self._refusal(f"an array is missing or has another shape ({error})") from None
        if self._grows and self._log:
            self._log.forget_untold(restored_too=True)

    def _connect(self, log: EvaluationLog, arrays: Arrays) -> None:
        stored = (self._stored or {}).get("evaluations", {})
        target, self._seed = self._path.resolve(), stored.get("seed", secrets.randbits(32))
        self._log, self._journal = log, Journal(target.with_name(f"{target.name}.evaluations"), self._seed)
        if stored:
            if arrays["untold"].dtype != log.dtype:
                raise self._refusal("its evaluations have another shape")
            log.calls, log.first_failure, log.nfailed = (
                stored["calls"],
                stored["first_failure"],
                arrays["nfailed"],
            )
            log.restore(arrays["untold"], written := self._journal.read(log.dtype))
            if log.keeps_all and len(written) < log.calls:
                warn(
                    f"{self._journal.path} is missing or damaged, so result.evaluations lacks "
                    f"{log.calls - len(written):,} of the {log.calls:,} so far. The search is not affected."
                )
        began, calls = time.monotonic(), log.calls

        def write(entries: np.ndarray) -> None:
            if log.keeps_all or time.monotonic() - began > _WORTH_WRITING_SECONDS * (log.calls - calls):
                try:
                    self._journal.append(entries)
                except OSError as error:
                    self._warn_once(self._journal.path, error)

        log.write = write

    def _grown(self, arrays: Arrays, shapes: Record) -> Arrays:
        """A larger budget may have more milestones, and room for a larger population."""
        grown = {}
        for name, shape in _named({"record": {"population": shapes.population}}).items():
            grown[name] = np.full(shape.shape, np.nan, shape.dtype)
            grown[name][:, : arrays[name].shape[1]] = arrays[name][:, : shape.shape[1]]
        if (milestones := self._call.setup.task.milestones) is not None:
            value, violation = (
                arrays.get(f"record/best/fitness/{name}", 0) for name in ("value", "violation")
            )
            best = np.where((violation == 0) & ~np.isnan(value), value, np.inf)
            history = grown["record/history"] = np.repeat(best[:, None], len(milestones), axis=1)
            history[:, milestones <= self._budgets[-2]] = arrays.get("record/history", 0)
        return grown

    def _checked(self, arrays: Arrays, path: Any, expected: Any) -> np.ndarray:
        array = arrays.get(_array_name(path))
        if array is None or (array.shape, array.dtype) != (expected.shape, expected.dtype):
            raise self._refusal(f"its array {_array_name(path)} is missing or has another shape")
        return array

    def save_if_due(self, runner: Runner) -> None:
        if time.monotonic() >= self._due or self._news() != self._saved_news:
            self.save(runner)

    def _news(self) -> tuple[int, bool]:
        """What the journal does not hold."""
        log = self._log
        return (min(len(log.first_values), _FIRST_VALUES), bool(log.first_failure)) if log else (0, False)

    def save(self, runner: Runner) -> None:
        started, log, self._saved_news = time.monotonic(), self._log, self._news()
        chunks = {str(index): chunk for index, chunk in enumerate(list(runner.chunks)) if chunk}
        header = {
            "format": FORMAT,
            "version": VERSION,
            **self._call.to_store(log.first_values if log else None),
            **self._machine,
            "defaults": self.defaults,
            "budgets": self._budgets,
            "workers": self._workers,
            "plan": dataclasses.asdict(runner.driver.plan),
            "chunks": {index: (chunk.is_finished, chunk.spent) for index, chunk in chunks.items()},
        }
        arrays: dict[str, Any] = {}
        if log:
            header["evaluations"] = {
                "seed": self._seed,
                "calls": log.calls,
                "first_failure": log.first_failure,
            }
            arrays = {"untold": log.untold(), "nfailed": log.nfailed}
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
            if log and not (log.keeps_all or log.is_discrete):
                self._journal.clear()
        except OSError as error:
            if not runner.has_begun:
                raise OSError(error.errno, _unsaved(self._path, error)) from error
            self._warn_once(self._path, error)
        self._due = started + max(self._seconds, (time.monotonic() - started) / _SAVING_SHARE)

    def _warn_once(self, path: Path, error: OSError) -> None:
        """What has been found so far is worth more than the file."""
        if not self._has_failed:
            warn(
                f"{_unsaved(path, error)}. It holds an earlier state, if any. The search's result is not affected."
            )
        self._has_failed = True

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


def _unsaved(path: Path, error: OSError) -> str:
    return f"The checkpoint {path} could not be saved: {error.strerror or error}"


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
