"""What the searches of `auto` share: a budget, and a value to beat."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxshade.core.objective import Evaluation
from jaxshade.core.search import Search, Start
from jaxshade.core.task import Task
from jaxshade.methods.mts import FIRST_STEP
from jaxshade.pytree import state


@state
class Attempt:
    """`left` are the evaluations that it may still make, and `incumbent` is the best value of earlier attempts."""

    key: Array
    left: Array
    incumbent: Array

    def allows(self, wanted: Array) -> Array:
        return jnp.minimum(wanted, self.left).astype(jnp.int32)

    def charged(self, evals: Array) -> "Attempt":
        return replace(self, left=self.left - evals)

    def is_hopeless(self, value: Array, progress: Array, share: float) -> Array:
        """Whether its progress has fallen to a small share of the way that it would have to go."""
        return progress < share * (value - self.incumbent)


@dataclass(frozen=True)
class Attempter(Search):
    """A search from one point. On its own it has nothing to beat, and its first step is this share of the width."""

    first_step: float = field(default=FIRST_STEP, kw_only=True)

    def begin(self, task: Task, attempt: Attempt, x: Array, step_size: Array) -> Any:
        raise NotImplementedError

    def init(self, task: Task, start: Start) -> Any:
        zero = jnp.zeros((), task.box.dtype)
        attempt = Attempt(key=start.key, left=start.budget, incumbent=zero + jnp.inf)
        return self.begin(task, attempt, first_point(task, start), zero + self.first_step)


def first_point(task: Task, start: Start) -> Array:
    return task.random_point(start.key) if start.x0 is None else start.x0


def values_of(evaluation: Evaluation) -> Array:
    """With infinity for what is unknown or infeasible."""
    return evaluation.fitness.feasible_value()


def is_rounding(difference: Array, value: Array) -> Array:
    return difference <= 4 * jnp.finfo(value.dtype).eps * jnp.abs(value)
