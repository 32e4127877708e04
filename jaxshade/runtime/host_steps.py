"""The stepwise driver around an objective that is evaluated in Python."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxshade.core.fitness import Fitness, Members
from jaxshade.core.objective import Evaluation
from jaxshade.core.record import Record
from jaxshade.core.task import Task
from jaxshade.problem.host import Evaluator
from jaxshade.problem.host_function import HostValues
from jaxshade.runtime.evaluation_log import EvaluationLog
from jaxshade.runtime.host_aux import HostAux
from jaxshade.runtime.packing import Packing
from jaxshade.runtime.plan import Plan
from jaxshade.runtime.setup import Setup
from jaxshade.runtime.stepwise import Held, Stepwise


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
        observe: Called whenever some points have been evaluated.
    """

    def __init__(
        self,
        setup: Setup,
        plan: Plan,
        evaluator: Evaluator,
        gradient: Callable[..., np.ndarray] | None = None,
        log: EvaluationLog | None = None,
    ) -> None:
        self._evaluator, self._gradient, self.log = evaluator, gradient, log or EvaluationLog(evaluator)
        box, self._rounded = setup.task.box, setup.objective.rounded
        self._latest_aux: list[Any] = []
        self.aux = HostAux(evaluator, self._rounded, setup.task.noisy)
        self.observe: Callable[[], None] = lambda: None
        runs, rows = (plan.devices or 1) * (plan.chunk_size or 1), setup.search.traits.rows
        blank = np.zeros((runs, rows, self.log.columns), box.dtype), np.zeros((runs, box.dim), box.dtype)
        self.setup = setup
        self._told = Packing.of(self._evaluation(*blank))
        super().__init__(setup, plan, lambda *_: self._told, lambda _: rows)

    def advance(self, runs: object, until: int, first_run: int = 0) -> tuple[Held, np.ndarray, np.ndarray]:
        if not (asked := self.ask(runs)).requests:
            return asked, asked.progress[1], asked.progress[0] < 0
        points, live = _points_of(asked)
        entries = self._entries(asked, points, live, first_run)
        self.log.fill_in(entries, self._note)
        table, gradients = np.full((*live.shape, self.log.columns), np.nan), None
        table[live] = entries["table"]
        if self._gradient is not None:
            gradients = np.zeros_like(points[:, 0])
            if live.any() and not entries["failed"][0]:
                gradients[0] = self._gradient(points[0, 0], *self._latest_aux)
        found = self._told.pack(self._evaluation(_narrowed(table, points.dtype), gradients))
        told = self.settled(self.tell(asked, lambda *_: found))
        if self._evaluator.has_aux and self._gradient is None:
            self.aux.follow(self.unpacked(asked).record, self.unpacked(told).record)
        self.log.forget_untold()
        return told, told.progress[1], told.progress[0] < 0

    def _entries(self, asked: Held, points: np.ndarray, live: np.ndarray, first_run: int) -> np.ndarray:
        runs, rows = np.nonzero(live)
        return self.log.new_entries(
            first_run + runs, asked.progress[1][runs] + rows, self._rounded(points[live])
        )

    def _note(self, points: np.ndarray, found: HostValues) -> None:
        if self._gradient is None:
            self.aux.note(points, found)
        else:
            self._latest_aux = found.aux
        self.observe()

    def next_entries(self, runs: object, first_run: int) -> tuple[np.ndarray, np.ndarray]:
        """The points of the next step before they are rounded, and their blank entries."""
        points, live = _points_of(asked := self.ask(runs))
        return points[live], self._entries(asked, points, live, first_run)

    def _evaluation(self, table: np.ndarray, gradients: Any) -> Evaluation:
        values, violations = _values_and_violations(self.setup.task, table)
        constraint_values: Any = (
            table[..., 2:].reshape(*values.shape, 3, -1) if self._evaluator.reported_rows else None
        )
        fitness = Fitness(value=values, violation=violations)
        return Evaluation(
            fitness=fitness, gradient=self._gradient and gradients, constraint_values=constraint_values
        )

    def record(self, runs: object, first_run: int = 0) -> Record:
        """With the evaluations that no step has taken in yet."""
        record, untold = super().record(runs), self.log.untold()
        each = [untold[untold["run"] == first_run + run] for run in range(self.chunk_runs)]
        counts, rows = np.array([len(own) for own in each], np.int32), self.setup.search.traits.rows
        if self.setup.task.noisy or not counts.any():
            return replace(record, nfev=record.nfev + counts)
        entries = np.zeros((len(each), counts.max() + -counts.max() % rows), untold.dtype)
        for run, own in enumerate(each):
            entries[run, : len(own)] = np.sort(own, order="nfev")
        points = entries["point"]
        return _noted(self._placed.task, record, points, _narrowed(entries["table"], points.dtype), counts)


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
