"""Steps many cells in one loop.

A generation of one cell leaves most of a GPU idle, and a generation of many launches the search's kernels only once.
"""

import dataclasses
import logging
import math
import operator
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import numpy as np

from jaxshade.api.preparation import prepare
from jaxshade.api.result_maker import ResultMaker
from jaxshade.api.watch import run_watched
from jaxshade.core.objective import Objective
from jaxshade.problem.checked import CheckedProblem
from jaxshade.problem.footprint import Footprint
from jaxshade.problem.precision import Caller
from jaxshade.pytree import float64_on_within
from jaxshade.runtime.fused import Fused
from jaxshade.runtime.plan import Plan, complete, kind_of
from jaxshade.runtime.runner import Runner
from jaxshade.runtime.setup import Setup
from jaxshade.study.running.grid import CellSpec
from jaxshade.study.running.store import FinishedCell
from jaxshade.study.running.worker import finished_cell
from jaxshade.suites.problem import JaxProblem
from jaxshade.suites.side_by_side import SideBySide

logger = logging.getLogger("jaxshade.study")


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """Cells that differ only in their function. Each device has `cell_plan.chunk_size` runs of each, cell by cell.

    Attributes:
        cell_setup, cell_plan: What the first cell would run by itself.
    """

    specs: tuple[CellSpec, ...]
    cell_setup: Setup
    cell_plan: Plan

    @property
    def plan(self) -> Plan:
        plan, cells = self.cell_plan, len(self.specs)
        assert plan.chunk_size and plan.block_size
        return replace(plan, chunk_size=cells * plan.chunk_size, block_size=cells * plan.block_size)

    @property
    def setup(self) -> Setup:
        """What each device runs."""
        task = self.cell_setup.task
        if task.target is not None:
            targets = np.array([spec.problem.target for spec in self.specs], task.box.dtype)
            task = replace(task, target=targets.repeat(self.cell_plan.chunk_size or 1))  # type: ignore[arg-type]
        functions = SideBySide(tuple(spec.problem.fun for spec in self.specs))  # type: ignore[misc]
        return replace(self.cell_setup, task=task, objective=Objective(functions))


def batches_of(group: Sequence[CellSpec], asked: Plan, stored: Plan) -> list[Batch]:
    """The batches among a group's cells, whose plan is `stored`. The other cells run one by one."""
    # A size that the user has set is a limit, which a batch would multiply.
    if kind_of(stored) != "gpu" or asked.chunk_size or asked.block_size:
        return []
    alike: dict[tuple, list[CellSpec]] = {}
    for spec in sorted(group, key=lambda spec: spec.key):
        problem, fun = spec.problem, spec.problem.fun
        if isinstance(fun, JaxProblem) and not (problem.is_own or problem.by_instance):
            box = np.asarray([fun.bounds.lower, fun.bounds.upper]).tobytes()
            alike.setdefault((box, problem.budget, problem.runs), []).append(spec)
    try:
        return [batch for specs in alike.values() if len(specs) > 1 for batch in _that_fit(specs, stored)]
    except Exception:
        # Run by itself, the cell that is at fault will report it.
        logger.debug("The cells of %s cannot be stepped together:", group[0].group, exc_info=True)
        return []


@float64_on_within
def _that_fit(specs: list[CellSpec], plan: Plan) -> list[Batch]:
    """As few batches as the device's memory allows, of about equal size."""
    first, runs = specs[0].problem, specs[0].problem.runs
    setup = prepare(
        specs[0].algorithm.recipe,
        CheckedProblem.of(first.fun, first.bounds),
        max_evals=first.budget,
        seed=specs[0].seed,
        target=first.target,
        history=list(first.milestones),
    )
    if not setup.search.traits.batches_well:
        return []
    footprints = [CheckedProblem.of(spec.problem.fun, first.bounds).footprint for spec in specs]
    largest = max(footprints, key=lambda footprint: footprint.point_bytes)
    plan = complete(replace(plan, fused=True), setup, runs, largest)
    assert plan.chunk_size and plan.devices
    rows = setup.search.traits.rows
    if plan.chunk_size * plan.devices < runs or (plan.block_size or 0) < plan.chunk_size * rows:
        return []

    def fits(places: np.ndarray) -> bool:
        point_bytes = math.ceil(np.mean([footprints[place].point_bytes for place in places]))
        chunk_size = len(places) * (plan.chunk_size or runs)
        free = replace(plan, chunk_size=None, block_size=None, threads=1)
        found = complete(free, setup, chunk_size * (plan.devices or 1), Footprint(point_bytes))
        return (found.block_size or 0) >= chunk_size * rows

    for count in range(1, len(specs)):
        parts = [places for places in np.array_split(np.arange(len(specs)), count) if len(places) > 1]
        if all(map(fits, parts)):
            return [Batch(tuple(specs[place] for place in places), setup, plan) for places in parts]
    return []


@float64_on_within
def run_together(
    batch: Batch, missing: Sequence[CellSpec], progress: Callable[[float], object] | bool = False
) -> list[FinishedCell]:
    """The missing cells. The others keep their places, idle, so that the program and its rounding stay the same."""
    plan, runs, name = batch.cell_plan, missing[0].problem.runs, missing[0].algorithm.recipe.name
    shape = plan.devices or 1, len(batch.specs), plan.chunk_size or runs
    places_by_cell = np.arange(np.prod(shape)).reshape(shape).swapaxes(0, 1).reshape(len(batch.specs), -1)
    places = [places_by_cell[batch.specs.index(spec), :runs] for spec in missing]
    numbers = np.full(places_by_cell.size, -1, np.int32)
    numbers[np.array(places)] = np.arange(runs)

    start = time.perf_counter()
    runner = Runner(Fused(batch.setup, batch.plan, is_whole=True), numbers)
    records, ended, _ = run_watched(runner, progress, name, None, runner.budget, None)
    seconds = (time.perf_counter() - start) / len(missing)

    result_of, finished = ResultMaker(batch.cell_setup, name, Caller.now(), runs, plan), []
    for spec, own in zip(missing, places, strict=True):
        result = result_of(jax.tree.map(operator.itemgetter(own), records), ended)
        cell = finished_cell(spec, [result], seconds)
        cell.record["batch"] = [member.key.function for member in batch.specs]
        finished.append(cell)
    return finished
