"""Ask and tell around an objective that is evaluated in Python."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxshade.driver.job import Job, Leg, are_finished
from jaxshade.driver.stepper import Stepper
from jaxshade.engine.search import Proposal, Run
from jaxshade.fingerprint import digest
from jaxshade.host import Evaluator
from jaxshade.parts.fitness import Fitness


def _for_each_run(leg: Leg, method: Callable[..., Any], *batches: Any) -> Any:
    """Runs that are not in step go one at a time: under `vmap`, each would do the work of every phase."""
    if leg.search.runs_in_step:
        return jax.vmap(functools.partial(method, leg.task))(*batches)
    return jax.lax.map(lambda inputs: method(leg.task, *inputs), batches)


def _ask(leg: Leg, runs: Run) -> tuple[Proposal, Array]:
    return _for_each_run(leg, leg.search.propose, runs), are_finished(leg, runs)


def _tell(leg: Leg, told: tuple[Run, Proposal, Array]) -> tuple[Run, Array]:
    runs, proposals, table = told
    fitness = Fitness.of(table[..., 0], table[..., 1] if leg.task.constrained else None)
    runs = _for_each_run(leg, leg.search.update, runs, proposals, fitness)
    return runs, are_finished(leg, runs)


class HostStepper(Stepper):
    """A stepper whose segments are one ask and tell each.

    Attributes:
        known: By a hash of its points, the (value, violation) of each row of the generation under way,
            with a violation of -1 for those still to do. A checkpoint keeps it, so nothing is evaluated twice.
        observe: Called whenever some points have been evaluated.
    """

    def __init__(self, job: Job, evaluator: Evaluator) -> None:
        super().__init__(job)
        self._evaluator, self._integers = evaluator, job.objective.integers
        self.known: dict[str, np.ndarray] = {}
        self.observe: Callable[[], None] = lambda: None

    def advance(self, leg: int, runs: Run, until: int) -> tuple[Run, Any]:
        ask, tell = self._steps[leg]
        proposals, finished = ask(self._job.legs[leg], runs)
        points, counts, finished = map(np.asarray, (proposals.points, proposals.count, finished))
        if finished.all():
            return runs, finished
        live = (np.arange(points.shape[1]) < counts[:, None]) & ~finished[:, None]
        table = np.full((*live.shape, 2), np.nan, points.dtype)
        table[live] = self._evaluate(points[live])
        return tell(self._job.legs[leg], (runs, proposals, table))

    def _compile_step(self, leg: Leg, runs: Run) -> Any:
        ask = self._compiler.compile(_ask, leg, runs)
        proposals = ask.returns[0]
        table = jax.ShapeDtypeStruct((*proposals.points.shape[:2], 2), proposals.points.dtype)
        return ask, self._compiler.compile(_tell, leg, (runs, proposals, table))

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        name = digest(points)
        known = self.known.setdefault(name, np.full((len(points), 2), -1, points.dtype))
        missing = np.flatnonzero(known[:, 1] == -1)
        if self._integers is not None:
            points = self._integers.round(points)
        for rows, values, violations in self._evaluator.evaluate(points[missing]):
            known[missing[rows]] = np.stack([values, violations], axis=-1)
            self.observe()
        return self.known.pop(name)
