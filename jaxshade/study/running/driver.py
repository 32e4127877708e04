"""Runs the cells of a study that are missing."""

import collections
import contextlib
import dataclasses
import functools
import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxshade import suites
from jaxshade.core.algorithm import Algorithm
from jaxshade.machine import host_memory
from jaxshade.runtime.plan import KEEP_THE_BITS, Plan, as_plan, stored_fields
from jaxshade.storage.identity.settings import setting_differences
from jaxshade.study.results import Cell, Key, PathLike, Results
from jaxshade.study.running import cluster, grid
from jaxshade.study.running.batches import Batch, batches_of, run_together
from jaxshade.study.running.conflicts import ConflictCheck, with_stored_defaults
from jaxshade.study.running.grid import CellSpec
from jaxshade.study.running.progress import StudyBar
from jaxshade.study.running.store import FinishedCell, Store
from jaxshade.study.running.worker import PlannedCell, run_cell
from jaxshade.suites.data import DataDir
from jaxshade.suites.sharing import share_program

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger("jaxshade.study")

_FIELDS_THAT_KEEP_THE_BITS = *KEEP_THE_BITS, "repeats"


def run(
    algorithms: str | Algorithm | Iterable[str | Algorithm] | Mapping[str, str | Algorithm],
    problems: str | suites.Problem | grid.Problem | Iterable[str | suites.Problem | grid.Problem],
    *,
    functions: int | Iterable[int] | None = None,
    dims: int | Iterable[int] | None = None,
    instances: int | Iterable[int] | None = None,
    runs: int | None = None,
    max_evals: int | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    plan: str | Plan | None = None,
    data_dir: DataDir = None,
    client: "Client | str | None" = None,
    progress: bool = False,
    allow_changes: bool = False,
) -> Results:
    """Run every algorithm on every problem.

    Args:
        algorithms: a name or recipe, a list of them, or a dict from labels to them.
        problems: a suite's name, a problem from `suites.load`, a `Problem`, or a list of these.
        functions, dims: the part of a named suite to run. By default, all that its competition asked for.
        instances: for "bbob", those to run on, as COCO does. Instance i gets `runs` runs, by default one, with the
            seed `seed + i - 1`. Without them, all runs are on the first.
        runs, max_evals: by default the competition's; for your own problems 51 and as in `minimize`.
        seed: every cell uses it, so a cell holds what `minimize(..., runs=runs, seed=seed)` finds.
        out: a folder that keeps each finished cell. Cells that it already has are not run again, and
            settings that conflict with it are an error.
        client: a Dask `Client` or a scheduler's address, to run the cells on its workers.
        allow_changes: as in `minimize`, for your own problems.

    Returns:
        The cells that were asked for. One that raised is logged and listed in `failures`; the rest still run.

    >>> sphere = study.Problem("sphere", lambda x: x @ x, [(-5, 5)] * 2)
    >>> study.run("jso", sphere, runs=3, max_evals=200, out="my-study")
    <Results: 1 cell; jso on custom>
    """
    seed = grid.as_seed(seed)
    algorithm_specs = grid.algorithm_specs(algorithms)
    problem_specs = grid.problem_specs(problems, functions, dims, runs, max_evals, data_dir, instances)
    specs = []
    for block in dict.fromkeys((problem.suite, problem.dim) for problem in problem_specs):
        members = [problem for problem in problem_specs if (problem.suite, problem.dim) == block]
        specs += [CellSpec(algorithm, problem, seed) for algorithm in algorithm_specs for problem in members]
    return Study(specs, out, plan, allow_changes).run(client, progress)


def _program(objective: Any) -> Any:
    leaves, structure = jax.tree.flatten(objective)
    return structure, tuple(np.shape(leaf) for leaf in leaves)


def _check_results_fit(problem: grid.ProblemSpec) -> None:
    numbers = problem.dim + len(problem.milestones)
    if (size := 3 * 8 * problem.runs * numbers) > (memory := host_memory()):
        raise ValueError(
            f"The results of {problem.runs:,} runs need about {size / 1e9:,.1f} GB, but this process may use "
            f"{memory / 1e9:,.1f} GB. Ask for fewer runs."
        )


class Study:
    """The cells that are asked for, checked against a study's folder. Nothing is written before `run`."""

    def __init__(
        self,
        specs: Sequence[CellSpec],
        out: PathLike | None,
        plan: str | Plan | None = None,
        allow_changes: bool = False,
    ):
        self._plan = as_plan(plan)
        self._store = None if out is None else Store(out)
        self._stored_plans: dict[str, dict[str, Any]] = {}
        self.specs = list(specs)
        self._done: dict[Key, Cell] = {}
        self._failures: dict[Key, str] = {}
        for problem in dict.fromkeys(spec.problem for spec in specs):
            _check_results_fit(problem)
        if (store := self._store) is not None:
            manifest = store.manifest()
            self._stored_plans = manifest["plans"]
            renamed = _stored_labels(specs, manifest["algorithms"])
            as_stored = functools.cache(lambda problem: with_stored_defaults(problem, store, manifest))
            self.specs = [CellSpec(renamed[s.algorithm], as_stored(s.problem), s.seed) for s in specs]
            self._conflicts = ConflictCheck(store, self.specs, allow_changes)
            for spec in self.specs:
                self._conflicts.refuse_conflicts(manifest, spec)
                self._refuse_another_plan(spec)
            self._done = {spec.key: cell for spec in self.specs if (cell := store.find(spec.key))}

    @property
    def missing(self) -> list[CellSpec]:
        return [spec for spec in self.specs if spec.key not in self._done]

    def _refuse_another_plan(self, spec: CellSpec) -> None:
        for stored in map(stored_fields, self._stored_plans.get(spec.group, {}).values()):
            for name, asked in dataclasses.asdict(self._plan).items():
                if asked is not None and name not in _FIELDS_THAT_KEEP_THE_BITS and asked != stored.get(name):
                    raise ValueError(
                        f"The study ran {spec.group} with a plan whose {name} is {stored.get(name)!r}, "
                        f"but now it would be {asked!r}. Leave the plan out, or use another folder."
                    )

    def _plan_missing(self) -> list[PlannedCell]:
        found = []
        for group in dict.fromkeys(spec.group for spec in self.missing):
            # Finished cells count too, so that a resumed study compiles what an unbroken one would.
            specs = [spec for spec in self.specs if spec.group == group]
            funs = share_program(piece.fun for spec in specs for piece in spec.problem.pieces.values())
            repeats, stored = collections.Counter(map(_program, funs)), self._stored_plans.get(group, {})
            for spec in specs:
                own = [funs.pop(0) for _ in spec.problem.pieces]
                found.append(PlannedCell(spec, self._plan, stored, own, repeats[_program(own[0])]))
        return [planned for planned in found if planned.spec.key not in self._done]

    def run(self, client: Any = None, progress: bool = False) -> Results:
        if planned_cells := self._plan_missing():
            if self._store is not None:
                self._store.prepare()
            with contextlib.closing(StudyBar([planned.spec for planned in planned_cells], progress)) as bar:
                if client is None:
                    self._run_here(planned_cells, bar)
                else:
                    self._run_on_cluster(planned_cells, bar, client)
        return Results(filter(None, (self._done.get(spec.key) for spec in self.specs)), self._failures)

    def _run_here(self, planned_cells: list[PlannedCell], bar: StudyBar) -> None:
        # Cells that another process holds are left to it, and waited for at the end.
        taken = [work for work in self._by_batch(planned_cells) if not self._attempt(*work, bar, wait=False)]
        for work in taken:
            self._attempt(*work, bar, wait=True)

    def _by_batch(self, planned_cells: list[PlannedCell]) -> Iterator[tuple[list[PlannedCell], Batch | None]]:
        """Each cell alone, or the missing cells of a batch with that batch."""
        for group in dict.fromkeys(planned.spec.group for planned in planned_cells):
            left = {planned.spec: planned for planned in planned_cells if planned.spec.group == group}
            # Here too finished cells count, so that no batch depends on what is missing.
            specs = [spec for spec in self.specs if spec.group == group]
            for batch in batches_of(specs, self._plan, next(iter(left.values())).plan_here):
                if members := [left.pop(spec) for spec in batch.specs if spec in left]:
                    yield members, batch
            yield from (([planned], None) for planned in left.values())

    def _attempt(self, cells: list[PlannedCell], batch: Batch | None, bar: StudyBar, wait: bool) -> bool:
        store, missing = self._store, []
        with contextlib.ExitStack() as claims:
            # All or none, since part of a batch takes as long as the whole. Batches are sorted by key, so two
            # processes cannot wait for each other.
            if store and not all(claims.enter_context(store.claim(each.spec.key, wait)) for each in cells):
                return False
            for planned in cells:
                if store and (cell := store.find(planned.spec.key)):
                    self._done[planned.spec.key] = cell
                    bar.finish(planned.spec)
                else:
                    missing.append(planned)
            for planned, finished in zip(missing, _outcomes(missing, batch, bar), strict=True):
                self._keep(planned.spec, finished)
                bar.finish(planned.spec)
        return True

    def _run_on_cluster(self, planned_cells: list[PlannedCell], bar: StudyBar, client: Any) -> None:
        with cluster.connect(client) as connected:
            if not connected.nthreads():
                logger.warning("The scheduler has no workers yet. Waiting for one.")
            with contextlib.closing(cluster.run_cells(connected, planned_cells)) as stream:
                for planned, finished in stream:
                    self._keep(planned.spec, finished)
                    bar.finish(planned.spec)

    def _keep(self, spec: CellSpec, finished: FinishedCell | Exception) -> None:
        if isinstance(finished, Exception):
            self._failures[spec.key] = f"{type(finished).__name__}: {finished}"
            logger.error("%s failed. %s", spec.key, self._failures[spec.key])
            logger.debug("Its traceback:", exc_info=finished)
        elif self._store is None:
            self._done[spec.key] = finished.cell("study")
        else:
            check = functools.partial(self._conflicts.refuse_conflicts, spec=spec)
            entries = self._conflicts.manifest_entries(spec)
            try:
                self._done[spec.key] = self._store.save(finished, entries, spec.group, check)
            except OSError as error:
                # It is still among the results.
                self._done[spec.key] = finished.cell("study")
                self._keep(spec, error)


def _outcomes(
    cells: list[PlannedCell], batch: Batch | None, bar: StudyBar
) -> Iterator[FinishedCell | Exception]:
    if batch and (specs := [planned.spec for planned in cells]):
        try:
            yield from run_together(batch, specs, bar.follow(*specs))
            return
        except Exception as error:
            message = "The cells of %s failed together, and are run one by one. %s: %s"
            logger.warning(message, specs[0].group, type(error).__name__, str(error))
    for planned in cells:
        try:
            yield run_cell(planned, bar.follow(planned.spec))
        except Exception as error:
            yield error


def _stored_labels(specs: Sequence[CellSpec], stored: dict[str, Any]) -> dict[Any, grid.AlgorithmSpec]:
    """Call an algorithm that has no label of its own as the study already does: "jSO" continues "jso"."""
    used, renamed = {spec.algorithm.label for spec in specs}, {s.algorithm: s.algorithm for s in specs}
    for each in (each for each in renamed if not each.is_labelled and each.label not in stored):
        for label, entry in stored.items():
            if label not in used and not setting_differences(entry["settings"], each.recipe, each.settings):
                renamed[each] = dataclasses.replace(each, label=label)
                used.add(label)
                break
    return renamed
