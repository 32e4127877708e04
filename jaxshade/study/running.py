"""Runs the cells of a study that are missing."""

import collections
import contextlib
import dataclasses
import logging
import os
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from jaxshade import suites
from jaxshade.driver.plan import Plan, as_plan
from jaxshade.study import cluster, grid
from jaxshade.study.execution import Order, execute
from jaxshade.study.grid import Task
from jaxshade.study.results import Cell, Key, Results
from jaxshade.study.store import Outcome, Store
from jaxshade.suites.data import DataDir

logger = logging.getLogger("jaxshade.study")

Folder = str | os.PathLike[str]
_FIELDS_THAT_KEEP_THE_BITS = ("threads", "repeats")


def run(
    algorithms: Any,
    problems: Any,
    *,
    functions: int | Iterable[int] | None = None,
    dims: int | Iterable[int] | None = None,
    runs: int | None = None,
    max_evals: int | None = None,
    seed: int = 0,
    out: Folder | None = None,
    plan: str | Plan | None = None,
    data_dir: DataDir = None,
    client: Any = None,
    progress: bool = False,
) -> Results:
    """Run every algorithm on every problem.

    Args:
        algorithms: a name or recipe, a list of them, or a dict from labels to them.
        problems: a suite's name, a problem from `suites.load`, a `Problem`, or a list of these.
        functions, dims: the part of a named suite to run. By default, all that its competition asked for.
        runs, max_evals: by default the competition's; for your own problems 51 and as in `minimize`.
        seed: every cell uses it, so a cell holds what `minimize(..., runs=runs, seed=seed)` finds.
        out: a folder that keeps each finished cell. Cells that it already has are not run again, and
            settings that conflict with it are an error.
        client: a Dask `Client` or a scheduler's address, to run the cells on its workers.

    Returns:
        The cells that were asked for. One that raised is logged and listed in `failures`; the rest still run.
    """
    seed = grid.check_count(seed, "A study's seed", least=0)
    entrants = grid.entrants(algorithms)
    cases = grid.cases(problems, functions, dims, runs, max_evals, data_dir)
    blocks = dict.fromkeys((case.suite, case.dim) for case in cases)
    tasks = [
        Task(entrant, case, seed)
        for block in blocks
        for entrant in entrants
        for case in cases
        if (case.suite, case.dim) == block
    ]
    return Work(tasks, out, plan).run(client, progress)


def _program(objective: Any) -> Any:
    leaves, structure = jax.tree.flatten(objective)
    return structure, tuple(np.shape(leaf) for leaf in leaves)


class Work:
    """Tasks, checked against a study's folder. Nothing is written before `run`."""

    def __init__(self, tasks: Sequence[Task], out: Folder | None, plan: str | Plan | None = None):
        self._plan = as_plan(plan)
        self._store = None if out is None else Store(out)
        self._plans: dict[str, dict[str, Any]] = {}
        self.tasks = list(tasks)
        self._done: dict[Key, Cell] = {}
        self._failures: dict[Key, str] = {}
        if self._store is not None:
            manifest = self._store.manifest()
            self._plans = manifest["plans"]
            self.tasks = _under_stored_labels(self.tasks, manifest["algorithms"])
            for task in self.tasks:
                self._store.refuse_conflicts(manifest, task.needs())
                self._refuse_another_plan(task)
            self._done = {task.key: cell for task in self.tasks if (cell := self._store.find(task.key))}

    @property
    def missing(self) -> list[Task]:
        return [task for task in self.tasks if task.key not in self._done]

    def _refuse_another_plan(self, task: Task) -> None:
        for stored in self._plans.get(task.group, {}).values():
            for name, asked in dataclasses.asdict(self._plan).items():
                if asked is not None and name not in _FIELDS_THAT_KEEP_THE_BITS and asked != stored.get(name):
                    raise ValueError(
                        f"The study ran {task.group} with a plan whose {name} is {stored.get(name)!r}, "
                        f"but now it would be {asked!r}. Leave the plan out, or use another folder."
                    )

    def _orders(self) -> list[Order]:
        groups = collections.defaultdict(list)
        for task in self.tasks:
            groups[task.group].append(task)
        orders = []
        for group in dict.fromkeys(task.group for task in self.missing):
            # Finished cells count too, so that a resumed study compiles what an unbroken one would.
            objectives = [task.case.fun for task in groups[group]]
            problems = [fun for fun in objectives if isinstance(fun, suites.Problem)]
            if len(problems) == len(objectives):
                objectives = list(suites.share_program(problems))
            repeats = collections.Counter(map(_program, objectives))
            orders += [
                Order(task, self._plan, self._plans.get(group, {}), shared, repeats[_program(shared)])
                for task, shared in zip(groups[group], objectives, strict=True)
                if task.key not in self._done
            ]
        return orders

    def run(self, client: Any = None, progress: bool = False) -> Results:
        if orders := self._orders():
            if self._store is not None:
                self._store.prepare()
            with contextlib.closing(_Bar([order.task for order in orders], progress)) as bar:
                if client is None:
                    self._run_here(orders, bar)
                else:
                    self._run_on_cluster(orders, bar, client)
        return Results(
            (self._done[task.key] for task in self.tasks if task.key in self._done), self._failures
        )

    def _run_here(self, orders: list[Order], bar: "_Bar") -> None:
        # Cells that another process holds are left to it, and waited for at the end.
        taken = [order for order in orders if not self._attempt(order, bar, wait=False)]
        for order in taken:
            self._attempt(order, bar, wait=True)

    def _attempt(self, order: Order, bar: "_Bar", wait: bool) -> bool:
        key, store = order.task.key, self._store
        with store.claim(key, wait) if store else contextlib.nullcontext(True) as claimed:
            if not claimed:
                return False
            if store and (cell := store.find(key)):
                self._done[key] = cell
            else:
                outcome: Outcome | Exception
                try:
                    outcome = execute(order, bar.follow(order.task))
                except Exception as error:
                    outcome = error
                self._keep(order.task, outcome)
        bar.finish(order.task)
        return True

    def _run_on_cluster(self, orders: list[Order], bar: "_Bar", client: Any) -> None:
        with cluster.connect(client) as connected:
            if not connected.nthreads():
                logger.warning("The scheduler has no workers yet. Waiting for one.")
            with contextlib.closing(cluster.execute_all(connected, orders)) as outcomes:
                for order, outcome in outcomes:
                    self._keep(order.task, outcome)
                    bar.finish(order.task)

    def _keep(self, task: Task, outcome: Outcome | Exception) -> None:
        if isinstance(outcome, Exception):
            self._failures[task.key] = f"{type(outcome).__name__}: {outcome}"
            logger.error("%s failed. %s", task.key, self._failures[task.key])
            logger.debug("Its traceback:", exc_info=outcome)
        elif self._store is None:
            self._done[task.key] = outcome.cell("study")
        else:
            self._done[task.key] = self._store.save(outcome, task.needs(), task.group)


def _under_stored_labels(tasks: list[Task], stored: dict[str, Any]) -> list[Task]:
    """Call an algorithm that has no label of its own as the study already does: "jSO" continues "jso"."""
    used = {task.entrant.label for task in tasks}
    renamed = {}
    for entrant in dict.fromkeys(task.entrant for task in tasks):
        same = [
            label for label in stored if stored[label]["settings"] == entrant.settings and label not in used
        ]
        if same and not entrant.is_labelled and entrant.label not in stored:
            renamed[entrant] = dataclasses.replace(entrant, label=same[0])
            used.add(same[0])
    return [dataclasses.replace(task, entrant=renamed.get(task.entrant, task.entrant)) for task in tasks]


class _Bar:
    """One progress bar for all cells, each weighted by its evaluations and its dimension."""

    def __init__(self, tasks: list[Task], shown: bool):
        self._cells, self._finished, self._base = len(tasks), 0, 0
        self._bar = tqdm(
            total=sum(map(self._weight, tasks)),
            disable=not shown,
            bar_format="{percentage:3.0f}%|{bar}| {elapsed}<{remaining} {desc}",
            smoothing=0,
            miniters=0,
            # A batch job's log should not fill up with bars.
            mininterval=0.1 if sys.stderr.isatty() or "ipykernel" in sys.modules else 30,
        )

    @staticmethod
    def _weight(task: Task) -> int:
        return task.evaluations * task.case.dim

    def follow(self, task: Task) -> Any:
        """The `progress` argument for this task's call of `minimize`."""
        if self._bar.disable:
            return False
        self._bar.set_description_str(f"cell {self._finished + 1}/{self._cells}: {task.key}", refresh=False)
        return lambda share: self._bar.update(self._base + int(share * self._weight(task)) - self._bar.n)

    def finish(self, task: Task) -> None:
        self._finished += 1
        self._base += self._weight(task)
        if not self._bar.disable:
            self._bar.set_description_str(f"{self._finished}/{self._cells} cells", refresh=False)
            self._bar.update(self._base - self._bar.n)

    def close(self) -> None:
        self._bar.close()
