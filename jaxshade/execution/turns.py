"""A search compiled without its objective: one program that tells a batch of runs and asks them again."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshade.core import loop
from jaxshade.core.fitness import Fitness
from jaxshade.core.loop import Run
from jaxshade.core.objective import Evaluation
from jaxshade.core.search import Proposal, Stage
from jaxshade.core.task import Task
from jaxshade.execution.compiler import Compiler, fetch
from jaxshade.execution.packing import Packing


@dataclasses.dataclass(frozen=True)
class Asked:
    """Runs that wait for the values of their next points, with their state still packed.

    Attributes:
        counts: For each run, how many points are live, how many it has evaluated, and whether it has finished.
    """

    packing: Packing
    packs: list[Array]
    notes: list[Array]
    counts: Array
    points: Array

    @functools.cached_property
    def runs(self) -> Run:
        return self.packing.unpack(self.packs)

    @functools.cached_property
    def _counts(self) -> np.ndarray:
        return fetch(self.counts)

    @property
    def live(self) -> np.ndarray:
        return self._counts[0]

    @property
    def nfev(self) -> np.ndarray:
        return self._counts[1]

    @property
    def finished(self) -> np.ndarray:
        return self._counts[2] > 0


def unpacked(runs: Run | Asked) -> Run:
    return runs.runs if isinstance(runs, Asked) else runs


class Turns:
    """The program for one stage and for chunks of the shapes `runs`. It serves any objective."""

    def __init__(
        self, compiler: Compiler, stage: Stage, task: Task, runs: Run, constraint_rows: int = 0
    ) -> None:
        count, rows, dim, dtype = len(runs.record.nfev), stage.search.rows, task.box.dim, task.box.dtype
        self.points, self.counts = np.zeros((count, rows, dim), dtype), np.zeros((3, count), np.int32)
        self._runs, notes = Packing.of(runs), Packing.of(compiler.shapes(_notes, (stage, task), runs))
        values = np.zeros((count, rows), dtype)
        gradients = np.zeros((count, dim), dtype) if stage.search.needs_gradient else None
        readings = np.zeros((count, rows, 3, constraint_rows), dtype) if constraint_rows else None
        told = values, values if task.constrained else None, gradients, readings
        self._nothing_to_tell = notes.zeros(), self.counts, self.points, told
        inputs = self._runs.zeros(), *self._nothing_to_tell
        self.program = compiler.compile(_turn, (stage, task), inputs, runs=self._runs, notes=notes)

    def ask(self, runs: Run | Asked) -> Asked:
        if isinstance(runs, Asked):
            return runs
        return Asked(self._runs, *self.program((self._runs.pack(runs), *self._nothing_to_tell)))

    def tell(
        self, asked: Asked, values: Any, violations: Any = None, gradients: Any = None, readings: Any = None
    ) -> Asked:
        inputs = (
            asked.packs,
            asked.notes,
            asked.counts,
            asked.points,
            (values, violations, gradients, readings),
        )
        return Asked(self._runs, *self.program(inputs))


# Traced once, both for the shapes of its notes and as a part of a turn.
_ask = jax.jit(loop.ask_each, inline=True)


def _notes(stage: Stage, task: Task, runs: Run) -> Any:
    return _ask(stage, task, runs).notes


def _turn(
    stage: Stage, task: Task, inputs: tuple[Any, ...], *, runs: Packing, notes: Packing
) -> tuple[Any, ...]:
    """It returns the fields of `Asked`. Where no row is live, it only asks."""
    packs, noted, counts, points, (values, violations, gradients, readings) = inputs

    def tell() -> list[Array]:
        proposals = Proposal(points=points, count=counts[0], notes=notes.unpack(noted))
        evaluations = Evaluation(
            fitness=Fitness.of(values, violations), gradient=gradients, readings=readings
        )
        return runs.pack(loop.tell_each(stage, task, runs.unpack(packs), proposals, evaluations))

    packs = lax.cond(counts[0].any(), tell, lambda: packs) if stage.shares_clock else tell()
    told = runs.unpack(packs)
    proposals = _ask(stage, task, told)
    finished = loop.are_finished(stage.search, task, told).astype(jnp.int32)
    counts = jnp.stack([proposals.count, told.record.nfev, finished])
    return packs, notes.pack(proposals.notes), counts, proposals.points
