"""What is remembered of a run, whatever its algorithm: the best point, the counts, and why it stopped."""

import enum
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshade.core.fitness import Fitness, Members
from jaxshade.core.search import Summary
from jaxshade.core.task import Task
from jaxshade.ops.rows import choose_rows, row_numbers, take
from jaxshade.pytree import select, state


class Status(enum.IntEnum):
    """Why a run ended. `result.status` holds these as integers, and `result.message` says them in words.

    `BUDGET_SPENT`, `TARGET_REACHED`, `CONVERGED`, `STALLED`, `TIME_SPENT` and `STOPPED_BY_CALLBACK` name the stopping
    rule that was met. `FOUND_AGAIN` and `SEPARABLE` mean that "auto" has stopped early. `RUNNING` is seen in a
    callback, from a solver, and after Ctrl-C. The other statuses are failures:

    - `NO_FINITE_VALUE`, `INFEASIBLE`: no point had a finite value, or none met the constraints.
    - `UNBOUNDED`: the value is minus infinity, or a variable without a bound has gone as far as it can.
    - `LOW_PRECISION`: the objective was constant, or float32's error exceeds 1e-4 of its rise around the answer.
    - `INDEX_OUT_OF_RANGE`: the answer rests on a read or a write beyond an array. To drop a write on purpose, write
      to a spare element, because `mode="drop"` cannot be told from JAX's default.
    - `TOO_MANY_FAILURES`: nearly all calls of a host objective have failed.
    - `INVALID_INPUT`: traced bounds, settings or `x0` were invalid, which could not be checked beforehand.
    """

    BUDGET_SPENT = 0
    TARGET_REACHED = 1
    CONVERGED = 2
    STOPPED_BY_CALLBACK = 3
    RUNNING = 4
    NO_FINITE_VALUE = 5
    INFEASIBLE = 6
    INVALID_INPUT = 7
    TIME_SPENT = 8
    UNBOUNDED = 9
    LOW_PRECISION = 10
    INDEX_OUT_OF_RANGE = 11
    FOUND_AGAIN = 12
    SEPARABLE = 13
    STALLED = 14
    TOO_MANY_FAILURES = 15


@state
class Gain:
    """The best fitness of a run, whichever of its searches found it, and the count of evaluations then."""

    fitness: Fitness
    nfev: Array


@state
class Record:
    """One run's best point and counts. It no longer changes once the run has stopped.

    Attributes:
        stop: RUNNING, or what has stopped the run whatever its search: the target, a stall or invalid input.
            A run that only fills up a chunk counts as the latter.
        converged: Whether the latest population has met a stop rule.
        has_improved: Whether a step has lowered the best value, which shows that the objective is not constant.
        history: The best feasible value at each milestone. Those still ahead hold the best so far.
        population: The latest population, if the task keeps it, with NaN in the rows that are not live.
        gain: The latest, if the task limits stalls.
        verdict: For a search that can tell when to stop, the status with which it has done so, or else RUNNING.
    """

    best: Members
    nfev: Array
    njev: Array
    nit: Array
    stop: Array
    converged: Array
    has_improved: Array
    history: Array | None
    population: Members | None
    gain: Gain | None
    verdict: Array | None = None

    @staticmethod
    def empty(task: Task) -> "Record":
        zero, milestones = jnp.int32(0), task.milestones
        return Record(
            best=task.unknown(),
            nfev=zero,
            njev=zero,
            nit=zero,
            stop=jnp.int32(Status.RUNNING),
            converged=jnp.bool_(False),
            has_improved=jnp.bool_(False),
            history=None if milestones is None else jnp.full(milestones.shape, jnp.inf, task.box.dtype),
            population=None if task.kept_rows is None else task.unknown(task.kept_rows),
            gain=None if task.stall_evals is None else Gain(fitness=task.unknown().fitness, nfev=zero),
        )

    @property
    def is_running(self) -> Array:
        return self.stop == Status.RUNNING.value

    def allows(self, task: Task, wanted: ArrayLike) -> Array:
        """How many of the wanted evaluations may still be made."""
        return jnp.where(self.is_running, jnp.clip(task.max_evals - self.nfev, 0, wanted), 0)

    def stopped_if(self, condition: Array, reason: Status) -> "Record":
        return replace(self, stop=jnp.where(self.is_running & condition, reason.value, self.stop))

    def note(self, task: Task, evaluated: Members, count: Array, best: Members | None = None) -> "Record":
        """Count the first `count` rows as evaluated, in their order. `best` is a search's own best, if it knows it."""
        fitness = evaluated.fitness.only(row_numbers(len(evaluated.points)) < count)
        if best is None:
            candidate = take(Members(points=evaluated.points, fitness=fitness), fitness.best_row())
            # The first point of all becomes the best even if its value is NaN.
            is_better = candidate.fitness.beats(self.best.fitness) | jnp.isnan(self.best.points[0])
        else:
            candidate, is_better = best, ~self.best.fitness.beats(best.fitness)
        record = replace(
            self,
            best=select(is_better & (count > 0), candidate, self.best),
            nfev=self.nfev + count,
            has_improved=self.has_improved
            | ((count > 0) & (candidate.fitness.value < self.best.fitness.value)),
            history=self._history_with(task, fitness),
        )
        if task.target is not None:
            record = record.stopped_if(
                record.best.fitness.feasible_value() <= task.target, Status.TARGET_REACHED
            )
        if self.gain is None:
            return record
        latest = Gain(fitness=record.best.fitness, nfev=record.nfev)
        gain = select((count > 0) & latest.fitness.beats(self.gain.fitness), latest, self.gain)
        has_stalled = (count > 0) & (record.nfev - gain.nfev >= task.stall_evals)
        return replace(record, gain=gain).stopped_if(has_stalled, Status.STALLED)

    def note_estimate(self, task: Task, count: Array, summary: Summary) -> "Record":
        """In place of `note` where values are noisy. The search's answer counts, even if its value has risen."""
        assert summary.best is not None and summary.doubt is not None
        best, nfev, history = select(count > 0, summary.best, self.best), self.nfev + count, self.history
        value = best.fitness.feasible_value()
        if task.milestones is not None and history is not None:
            is_ahead = (task.milestones >= nfev) | (self.nfev == 0)
            history = jnp.where(is_ahead & (count > 0), value, history)
        record = replace(self, best=best, nfev=nfev, history=history)
        if task.target is None:
            return record
        return record.stopped_if(value + summary.doubt <= task.target, Status.TARGET_REACHED)

    def note_summary(self, before: Summary, after: Summary, happened: Array) -> "Record":
        """Keep what a population shows after a step, unless the run took no part in that."""
        record = replace(
            self, nit=self.nit + after.generations - before.generations, converged=after.converged
        )
        if self.population is not None:
            rows = len(self.population.points)
            kept = jax.tree.map(lambda array: _padded(array, after.size, rows), after.population)
            record = replace(record, population=kept)
        return select(happened, record, self)

    def _history_with(self, task: Task, fitness: Fitness) -> Array | None:
        if task.milestones is None or self.history is None:
            return None
        so_far = take(lax.cummin(fitness.feasible_value()), task.milestones - self.nfev - 1)
        return jnp.where(task.milestones > self.nfev, jnp.minimum(self.history, so_far), self.history)


def _padded(array: Array, live: Array, rows: int) -> Array:
    """The first `live` rows, and NaN up to `rows`."""
    array = choose_rows(row_numbers(len(array)) < live, array, jnp.full_like(array, jnp.nan))
    missing = [(0, rows - len(array))] + [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, missing, constant_values=jnp.nan)
