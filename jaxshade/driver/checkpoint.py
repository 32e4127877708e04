"""Saving a job's chunks to one file, and resuming from it."""

import dataclasses
import json
import os
import time
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxshade.checks import check_number
from jaxshade.driver.job import Start
from jaxshade.driver.plan import Plan, local_devices
from jaxshade.driver.problem import CheckedProblem
from jaxshade.driver.runner import Chunk, Runner
from jaxshade.engine.search import Algorithm, Run
from jaxshade.engine.task import Task
from jaxshade.files import atomic_write
from jaxshade.fingerprint import data_read_by, describe, digest
from jaxshade.host import Host

FORMAT, VERSION = "jaxshade-checkpoint", 1
# However large the state, saving takes at most this share of the time.
_SAVING_SHARE = 0.05


def describe_call(
    problem: CheckedProblem, recipe: Algorithm, task: Task, start: Start, runs: int | None, polish: Any
) -> dict[str, Any]:
    """What must be the same for a call to resume another, by the names that an error uses."""

    def fingerprint(tree: Any) -> str | None:
        plain = np.ndarray | np.generic | jax.Array | int | float | str
        arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, plain)]
        return digest(*(array for array in arrays if array.dtype != object)) if arrays else None

    integers = problem.objective.integers
    return {
        "dimension": task.box.dim,
        "algorithm": recipe.name,
        "setting": {name: describe(value) for name, value in recipe.settings().items()},
        "budget (max_evals)": int(task.max_evals),
        "number of runs": runs,
        "dtype": str(task.box.dtype),
        "seed": np.asarray(start.seed).tolist(),
        "target": None if task.target is None else float(task.target),
        "tol": task.tolerances and [float(tolerance) for tolerance in task.tolerances],
        "polish": polish and describe(polish),
        "return_population": task.kept_rows is not None,
        "integrality": fingerprint(integers and integers.mask),
        "box (bounds)": fingerprint(task.box),
        "x0": fingerprint(start.x0),
        "history": fingerprint(task.milestones),
        "set of data in args and constraints": fingerprint((problem.fun, problem.args, problem.constraints)),
    }


def _name_and_code(fun: Any) -> str:
    if isinstance(fun, Host) and not hasattr(fun, "name"):
        fun = fun.fn
    name = getattr(fun, "name", None) or getattr(fun, "__name__", type(fun).__name__)
    return f"{name} (code {digest(describe(fun.__code__))})" if hasattr(fun, "__code__") else str(name)


class Checkpoint:
    """A NumPy archive with a JSON header. A file that does not fit the call is an error, and is left alone.

    Args:
        call: From `describe_call`.
        objective: A change in its code, or in the variables that it reads, is only a warning, so that a
            crashed one can be mended.
    """

    def __init__(
        self, path: str | os.PathLike[str], seconds: float, call: dict[str, Any], objective: Any
    ) -> None:
        check_number("checkpoint_seconds", seconds, 0)
        self._path, self._seconds, self._due = Path(path), seconds, 0.0
        self._objective = objective
        self._header: dict[str, Any] = {
            "format": FORMAT,
            "version": VERSION,
            "call": json.loads(json.dumps(call)),
            "objective": _name_and_code(objective),
            "reads": data_read_by(objective),
            "jax": jax.__version__,
            "device": local_devices()[0].device_kind,
        }
        self._stored: dict[str, Any] | None = None
        self._arrays: dict[str, np.ndarray] = {}
        if self._path.exists():
            self._read()

    def plan(self, asked: Plan) -> Plan:
        """The plan to use. A stored one wins, because another would round differently."""
        if self._stored is None:
            return asked
        stored = Plan(**self._stored["plan"] | {"threads": asked.threads})
        if (stored.devices or 1) > len(local_devices()):
            raise self._refusal(
                f"it was made on {stored.devices} devices, and there are {len(local_devices())}"
            )
        return stored

    def restore(self, runner: Runner) -> dict[str, np.ndarray]:
        """Put the stored chunks into the runner, and return the host evaluations that no chunk has taken in."""
        arrays, self._arrays = self._arrays, {}
        shapes = runner.stepper.shapes
        for index, (leg, spent) in ({} if self._stored is None else self._stored["chunks"]).items():
            is_finished = leg == len(shapes)
            template = Run(search=None, record=shapes[-1].record) if is_finished else shapes[leg]

            def read(path: Any, expected: Any, index: str = index) -> np.ndarray:
                array = arrays.get(_array_name(index, path))
                if array is None or (array.shape, array.dtype) != (expected.shape, expected.dtype):
                    raise self._refusal(
                        f"its array {_array_name(index, path)} is missing or has another shape"
                    )
                return array

            runs = jax.tree.map_with_path(read, template)
            runner.chunks[int(index)] = Chunk(leg, runs if is_finished else runner.stepper.place(runs), spent)
        return {
            name.removeprefix("known/"): array for name, array in arrays.items() if name.startswith("known/")
        }

    def save_if_due(self, runner: Runner, known: dict[str, np.ndarray]) -> None:
        if time.monotonic() >= self._due:
            self.save(runner, known)

    def save_at_end(self, runner: Runner, known: dict[str, np.ndarray]) -> None:
        # What changed during the call is the objective's own log or counter, and not its data.
        self._header["reads"] = dict(self._header["reads"].items() & data_read_by(self._objective).items())
        self.save(runner, known)

    def save(self, runner: Runner, known: dict[str, np.ndarray]) -> None:
        started = time.monotonic()
        chunks = {str(index): chunk for index, chunk in enumerate(list(runner.chunks)) if chunk}
        header = self._header | {
            "plan": dataclasses.asdict(runner.job.plan),
            "chunks": {index: (chunk.leg, chunk.spent) for index, chunk in chunks.items()},
        }
        arrays: dict[str, Any] = {f"known/{name}": array for name, array in known.items()}
        for index, chunk in chunks.items():
            arrays |= {_array_name(index, path): leaf for path, leaf in jax.tree.leaves_with_path(chunk.runs)}
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(self._path) as file:
            np.savez(file, header=np.array(json.dumps(header)), **arrays)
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
            raise self._refusal("it is cut off, damaged or not a checkpoint")
        if stored["version"] > VERSION:
            raise self._refusal(f"it has format version {stored['version']}, which needs a newer jaxshade")
        for name, value in self._header["call"].items():
            if stored["call"].get(name) != value:
                was, now = _difference(stored["call"].get(name), value)
                raise self._refusal(f"it was made with another {name}: {was}, and this call has {now}")
        for name in ("objective", "jax", "device"):
            if stored[name] != self._header[name]:
                warnings.warn(
                    f"{self._path} was made with {name} {stored[name]}, and goes on with {self._header[name]}, "
                    "so the result may differ from that of an uninterrupted run.",
                    stacklevel=4,
                )
        now = self._header["reads"]
        if changed := sorted(
            name for name, was in stored.get("reads", {}).items() if now.get(name, was) != was
        ):
            warnings.warn(
                f"{self._path} was made with other values of {', '.join(changed)}, which the objective reads, and "
                "its points keep the values that they had then. For a new problem, give another path.",
                stacklevel=4,
            )
        self._stored = stored

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"Cannot resume from the checkpoint {self._path}: {reason}. The file is left as it is; "
            "to start afresh, give another path or remove it."
        )


def _array_name(chunk: str, path: Any) -> str:
    return f"{chunk}/{jax.tree_util.keystr(path, simple=True, separator='/')}"


def _difference(was: Any, now: Any) -> tuple[Any, Any]:
    if isinstance(was, dict) and isinstance(now, dict):
        names = [name for name in was | now if was.get(name) != now.get(name)]
        return tuple({name: side.get(name) for name in names} for side in (was, now))  # type: ignore[return-value]
    return was, now
