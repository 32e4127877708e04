"""Runs the cells of a batch in one loop."""

import operator
import time
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxshade.api.result_maker import ResultMaker
from jaxshade.api.watch import run_watched
from jaxshade.problem.precision import Caller
from jaxshade.pytree import float64_on_within
from jaxshade.runtime.fused import Fused
from jaxshade.runtime.runner import Runner
from jaxshade.study.running.batches import Batch
from jaxshade.study.running.grid import CellSpec
from jaxshade.study.running.store import FinishedCell
from jaxshade.study.running.worker import finished_cell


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
        cell = finished_cell(spec, result_of(jax.tree.map(operator.itemgetter(own), records), ended), seconds)
        cell.record["batch"] = [member.key.function for member in batch.specs]
        finished.append(cell)
    return finished
