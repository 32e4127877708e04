"""The stepwise driver around an objective that is evaluated in Python."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxshade.checks import warn
from jaxshade.core.bounds import Box
from jaxshade.core.fitness import Fitness, Members
from jaxshade.core.objective import Evaluation, Integrality
from jaxshade.core.record import Record
from jaxshade.core.task import Task
from jaxshade.fingerprint import digest
from jaxshade.problem.host import HOST_PROBES, Evaluator
from jaxshade.runtime.host_aux import HostAux
from jaxshade.runtime.packing import Packing
from jaxshade.runtime.plan import Plan
from jaxshade.runtime.setup import Setup
from jaxshade.runtime.stepwise import Held, Stepwise

_FEW_CALLS, _MOST_POINTS_KEPT = 500, 1_000_000
# In place of a violation, for a point that is still to be evaluated.
_UNKNOWN = -1.0


def _values_and_violations(task: Task, table: Any) -> tuple[Any, Any]:
    return table[..., 0], table[..., 1] if task.constrained else None


@jax.jit
def _noted(task: Task, records: Record, points: Array, table: Array, counts: Array) -> Record:
    evaluated = Members(points=points, fitness=Fitness.of(*_values_and_violations(task, table)))
    return jax.vmap(Record.note, (0, None, 0, 0))(records, task, evaluated, counts)


class HostSteps(Stepwise):
    """With an objective that Python evaluates. A segment is one step.

    Args:
        gradient: For a search that needs one, gives it from a point and that point's aux, if it has any.

    Attributes:
        restored: What `known` gave when a checkpoint was saved, so that nothing is evaluated twice.
        observe: Called whenever some points have been evaluated.
        first_values: The first few points that were evaluated, each with its value.
    """

    def __init__(
        self,
        setup: Setup,
        plan: Plan,
        evaluator: Evaluator,
        gradient: Callable[..., np.ndarray] | None = None,
    ) -> None:
        self._evaluator, self._gradient = evaluator, gradient
        box, self._rounded = setup.task.box, setup.objective.rounded
        self._repeats = _Repeats(box, setup.objective.integers)
        self._repeats.is_on &= not setup.task.noisy
        # A table has a row for each point: its value, its violation, and any values of the constraints.
        self._columns = 2 + 3 * evaluator.reported_rows
        self._latest_aux: list[Any] = []
        self._under_way: tuple[np.ndarray, np.ndarray] | None = None
        self.aux = HostAux(evaluator, self._rounded, setup.task.noisy)
        self.restored: dict[str, np.ndarray] = {}
        self.observe: Callable[[], None] = lambda: None
        self.first_values: list[tuple[np.ndarray, float]] = []
        runs, rows = (plan.devices or 1) * (plan.chunk_size or 1), setup.search.traits.rows
        blank = np.zeros((runs, rows, self._columns), box.dtype), np.zeros((runs, box.dim), box.dtype)
        self.setup = setup
        self._told = Packing.of(self._evaluation(*blank))
        super().__init__(setup, plan, lambda *_: self._told, lambda _: rows)

    def advance(self, runs: object, until: int) -> tuple[Held, np.ndarray, np.ndarray]:
        if not (asked := self.ask(runs)).requests:
            return asked, asked.progress[1], asked.progress[0] < 0
        points, live = _points_of(asked)
        table, gradients = np.full((*live.shape, self._columns), np.nan), None
        table[live] = self._evaluate(points[live])
        if self._gradient is not None:
            gradients = np.zeros_like(points[:, 0])
            if live.any():
                gradients[0] = self._gradient(points[0, 0], *self._latest_aux)
        found = self._told.pack(self._evaluation(_narrowed(table, points.dtype), gradients))
        told = self.settled(self.tell(asked, lambda *_: found))
        if self._evaluator.has_aux and self._gradient is None:
            self.aux.follow(self.unpacked(asked).record, self.unpacked(told).record)
        return told, told.progress[1], told.progress[0] < 0

    def _evaluation(self, table: np.ndarray, gradients: Any) -> Evaluation:
        values, violations = _values_and_violations(self.setup.task, table)
        constraint_values: Any = (
            table[..., 2:].reshape(*values.shape, 3, -1) if self._evaluator.reported_rows else None
        )
        fitness = Fitness(value=values, violation=violations)
        return Evaluation(
            fitness=fitness, gradient=self._gradient and gradients, constraint_values=constraint_values
        )

    def record(self, runs: object) -> Record:
        """With the evaluations that an unfinished step has had."""
        record = super().record(runs)
        if not ((tables := self.known()) and (asked := self.ask(runs)).requests):
            return record
        points, live = _points_of(asked)
        if (known := tables.get(digest(points[live]))) is None:
            return record
        table = np.full((*live.shape, self._columns), _UNKNOWN)
        table[live] = known
        is_done = table[..., 1] != _UNKNOWN
        done_first = np.argsort(~is_done, axis=1, kind="stable")[..., None]
        points, table = (np.take_along_axis(array, done_first, axis=1) for array in (points, table))
        counts = is_done.sum(axis=1, dtype=np.int32)
        if self.setup.task.noisy:
            return replace(record, nfev=record.nfev + counts)
        return _noted(self._placed.task, record, points, _narrowed(table, points.dtype), counts)

    def known(self) -> dict[str, np.ndarray]:
        """By a hash of its points, the table of each step that is under way."""
        if self._under_way is None:
            return self.restored
        return self.restored | {digest(self._under_way[0]): self._under_way[1]}

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        known = np.full((len(points), self._columns), _UNKNOWN)
        known = self.restored.pop(digest(points), known) if self.restored else known
        self._under_way = points, known
        missing = np.flatnonzero(known[:, 1] == _UNKNOWN)
        points = self._rounded(points)[missing]
        self._repeats.note(points)
        for rows, found in self._evaluator.evaluate(points):
            violations = found.violations.reshape(len(found.values), -1)
            known[missing[rows], 0], known[missing[rows], 1:] = found.values, violations
            if self._gradient is None:
                self.aux.note(points[rows], found)
            else:
                self._latest_aux = found.aux
            if len(self.first_values) < HOST_PROBES:
                self.first_values += zip(points[rows][:HOST_PROBES], found.values, strict=False)
            self.observe()
        self._under_way = None
        return known


def _points_of(asked: Held) -> tuple[np.ndarray, np.ndarray]:
    """Each run's next points, from whichever search it is in, and which of them are live."""
    first, *others = asked.wanted
    points, counts = first.points, first.count
    for other in others:
        points = np.where(other.count[:, None, None] > 0, other.points, points)
        counts = counts + other.count
    return points, np.arange(points.shape[1]) < counts[:, None]


def _narrowed(table: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if table.dtype == dtype:
        return table
    with np.errstate(over="ignore"):
        return table.astype(dtype)


class _Repeats:
    """Warns once when most calls on a grid of whole numbers are for points that the objective has seen."""

    def __init__(self, box: Box, integers: Integrality | None) -> None:
        self.is_on = integers is not None and bool(np.all(integers.mask | (box.lower == box.upper)))
        self._seen: set[int] = set()
        self._calls = 0

    def note(self, points: np.ndarray) -> None:
        if not self.is_on:
            return
        self._seen.update(hash(point.tobytes()) for point in points)
        self._calls += len(points)
        self.is_on = len(self._seen) < _MOST_POINTS_KEPT
        if self._calls > max(2 * len(self._seen), _FEW_CALLS):
            self.is_on = False
            warn(
                f"{self._calls:,} calls of the objective have gone to only {len(self._seen):,} distinct points, "
                "since every coordinate is a whole number. To stop sooner, pass tol=0, which ends a run once all of "
                "its members have the same value, or lower max_evals. If calls are costly, cache their values."
            )
