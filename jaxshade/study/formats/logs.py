"""The logs of COCO and IOHprofiler: an index that lists the runs, and data files of their improvements.

The makers' readers are not used. Importing cocopp contacts its archive, and iohinspector needs Polars and PyArrow.
"""

import collections
import functools
import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxshade.study.formats.text import read_text
from jaxshade.study.results import Cell, Key, samples_at, zero_below
from jaxshade.suites import suite_rules


class _Run(NamedTuple):
    """`rows` hold an evaluation count and an error, and `files` begin with the index."""

    key: Key
    instance: int
    spent: int
    rows: np.ndarray
    files: list[Path]


def is_index(path: Path) -> bool:
    return path.suffix.lower() == ".info" or path.match("IOHprofiler_*.json")


def _rows_by_run(path: Path, column: int) -> list[np.ndarray]:
    if not (text := read_text(path)).endswith("\n"):
        raise ValueError(f"{path.name} is cut off")
    runs = filter(str.strip, re.split(r"^ *[^\d\s].*", text, flags=re.MULTILINE))  # each follows a header
    return [np.loadtxt(run.splitlines(), usecols=(0, column), ndmin=2) for run in runs]


def _coco_runs(index: Path) -> Iterator[_Run]:
    """The file .dat has a row for each target that a run reaches, and .tdat one for each of some counts."""
    unread, files = functools.cache(_rows_by_run), []
    for header, line in re.findall(r"(.*\bfuncId\b.*)\n(?:%.*\n)*(.*)", read_text(index)):
        fields = {k: v.strip("' ") for k, v in re.findall(r"(\w+) *= *('.*?' *(?=,|$)|[^,]*)", header)}
        if (suite := fields.get("suite", "bbob")) != "bbob":
            raise ValueError(f"its suite {suite!r} is unknown. Of COCO's suites, only bbob is read")
        function, dim = int(fields["funcId"]), int(fields["DIM"])
        key = Key(suite, fields["algId"], function, suite_rules.checked_dim(suite, function, dim))
        for item in filter(None, map(str.strip, line.split(","))):
            if item.endswith(".dat"):
                data = index.parent / item.replace("\\", "/")
                files = [data, *filter(Path.exists, [data.with_suffix(".tdat")])]
            else:
                instance, _, spent = item.partition("|")[0].partition(":")
                rows = np.vstack([unread(file, 2).pop(0) for file in files])
                yield _Run(key, int(instance), int(spent or rows[:, 0].max()), rows, [index, *files])


def _ioh_runs(index: Path) -> Iterator[_Run]:
    log = json.loads(read_text(index))
    if log["maximization"]:
        raise ValueError("it maximizes, and only logs that minimize are read")
    # A log names its suite only if the problems were taken from one.
    is_bbob = log["suite"] in ("BBOB", "unknown_suite") and 1 <= log["function_id"] <= 24
    suite, function = ("bbob", log["function_id"]) if is_bbob else ("ioh", log["function_name"])
    for scenario in log["scenarios"]:
        key = Key(suite, str(log["algorithm"]["name"]), function, int(scenario["dimension"]))
        data = index.parent / scenario["path"].replace("\\", "/")
        unread = _rows_by_run(data, log["attributes"].index("raw_y"))
        for run in scenario["runs"]:
            rows = np.vstack([unread.pop(0), [float(run["best"]["evals"]), float(run["best"]["y"])]])
            yield _Run(key, int(run["instance"]), int(run["evals"]), rows, [index, data])


def _cell(runs: list[_Run], budget: int) -> Cell:
    key, steps = runs[0].key, []
    for run in runs:
        counts, errors = run.rows[np.argsort(run.rows[:, 0], kind="stable")].T
        best, first = np.unique(np.fmin.accumulate([np.inf, *errors]), return_index=True)
        steps.append((np.append(0, counts).astype(int)[first][::-1], best[::-1]))
    checkpoints = suite_rules.milestones(key.suite, key.dim, budget)
    # With the count before each improvement, running times are known to be exact.
    at = np.setdiff1d(np.hstack([checkpoints, *(own - back for own, _ in steps for back in (0, 1))]), [-1, 0])
    errors = np.array([best[np.searchsorted(own, at, "right") - 1] for own, best in steps]).T
    samples = samples_at(checkpoints, errors[np.isin(at, checkpoints)], key.suite)
    files = frozenset(file.absolute() for run in runs for file in run.files)
    history, nfev = (at, zero_below(errors, suite_rules.cutoff(key.suite))), np.array([r.spent for r in runs])
    return Cell(key, samples, str(runs[0].files[0].parent), nfev=nfev, history=history, files=files)


def read_logs(indexes: list[Path], skipped: dict[Path, str]) -> Iterator[list[Cell]]:
    """The cells of each experiment. Folders are batches of one, unless they hold a run on the same instance."""
    folders: dict[Path, list[_Run]] = collections.defaultdict(list)
    experiments: list[list[_Run]] = []
    for index in indexes:
        try:
            if not (runs := list(_ioh_runs(index) if index.suffix == ".json" else _coco_runs(index))):
                raise ValueError("it lists no run")
            folders[index.parent] += runs
        except (ValueError, OSError, LookupError, TypeError) as error:
            words: dict = {IndexError: "it lists more runs than its data hold", KeyError: f"it lacks {error}"}
            skipped[index] = f"{index} cannot be read as a log: {words.get(type(error), error)}."
    for runs in folders.values():
        own = {(run.key, run.instance) for run in runs}
        earlier = [each for each in experiments if own.isdisjoint((run.key, run.instance) for run in each)]
        if earlier:
            earlier[0] += runs
        else:
            experiments.append(runs)
    for runs in experiments:
        # A log gives no budget, so an algorithm's longest run in that dimension stands for it.
        budgets = {(r.key.algorithm, r.key.dim): r.spent for r in sorted(runs, key=lambda run: run.spent)}
        by_key = itertools.groupby(sorted(runs, key=lambda run: str(run.key)), lambda run: run.key)
        yield [_cell(list(own), budgets[key.algorithm, key.dim]) for key, own in by_key]
