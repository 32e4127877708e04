"""Ask and tell around an objective that is evaluated in Python."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxshade.driver import job as pure
from jaxshade.driver.job import Job, Leg
from jaxshade.engine.record import Status
from jaxshade.engine.search import Proposal, Run
from jaxshade.fingerprint import digest
from jaxshade.host import Evaluator
from jaxshade.parts.fitness import Fitness

_begin, _enter = jax.jit(pure.begin_chunk), jax.jit(pure.enter)


def _for_each_run(leg: Leg, method: Callable[..., Any], *batches: Any) -> Any:
    """Runs that are not in step go one at a time: under `vmap`, each would do the work of every phase."""
    if leg.search.runs_in_step:
        return jax.vmap(functools.partial(method, leg.task))(*batches)
    return jax.lax.map(lambda inputs: method(leg.task, *inputs), batches)


@jax.jit
def _ask(leg: Leg, runs: Run) -> tuple[Proposal, jax.Array]:
    return _for_each_run(leg, leg.search.propose, runs), pure.are_finished(leg, runs)


@jax.jit
def _tell(
    leg: Leg, runs: Run, proposals: Proposal, values: jax.Array, violations: jax.Array
) -> tuple[Run, jax.Array]:
    fitness = Fitness.of(values, violations if leg.task.constrained else None)
    runs = _for_each_run(leg, leg.search.update, runs, proposals, fitness)
    return runs, pure.are_finished(leg, runs)


class HostSteps:
    """A stepper whose segments are one ask and tell each.

    Attributes:
        known: By a hash of its points, the (value, violation) of each row of the generation under way,
            with a violation of -1 for those still to do. A checkpoint keeps it, so nothing is evaluated twice.
        observe: Called whenever some points have been evaluated.
    """

    def __init__(self, job: Job, evaluator: Evaluator) -> None:
        self._job, self._evaluator = jax.device_put(job), evaluator
        self._integers = job.objective.integers
        self.chunk_runs = job.plan.chunk_size or job.runs
        self.known: dict[str, np.ndarray] = {}
        self.observe: Callable[[], None] = lambda: None

    @functools.cached_property
    def shapes(self) -> list[Run]:
        first, *others = self._job.legs
        shapes = [jax.eval_shape(_begin, first, self._job.start, np.zeros(self.chunk_runs, np.int32))]
        for leg in others:
            shapes.append(jax.eval_shape(_enter, leg, shapes[-1]))
        return shapes

    def begin(self, indices: np.ndarray) -> Run:
        runs = _begin(self._job.legs[0], self._job.start, indices)
        # The copies that fill up the last chunk must cost no evaluation.
        is_copy = (indices == indices[0]) & (np.arange(len(indices)) > 0)
        return (
            runs
            if not is_copy.any()
            else Run(
                search=runs.search, record=runs.record.stopped_if(jnp.asarray(is_copy), Status.BUDGET_SPENT)
            )
        )

    def enter(self, leg: int, runs: Run) -> Run:
        return _enter(self._job.legs[leg], runs)

    def place(self, runs: Any) -> Any:
        return jax.device_put(runs)

    def advance(self, leg: int, runs: Run, until: int) -> tuple[Run, Any]:
        proposals, finished = _ask(self._job.legs[leg], runs)
        points, counts, finished = jax.device_get((proposals.points, proposals.count, finished))
        if finished.all():
            return runs, finished
        live = (np.arange(points.shape[1]) < counts[:, None]) & ~finished[:, None]
        fitness = np.full((*live.shape, 2), np.nan, points.dtype)
        fitness[live] = self._evaluate(points[live])
        return _tell(self._job.legs[leg], runs, proposals, fitness[..., 0], fitness[..., 1])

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
