"""A descent for many workers, which gets the neighbours for a trial's gradient in the same batch as the trial."""

import dataclasses
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxshade.core.objective import Evaluation, Needs
from jaxshade.core.search import Proposal, Traits
from jaxshade.core.task import Task
from jaxshade.methods.attempt import Attempt, Attempter
from jaxshade.methods.differences import Differences
from jaxshade.ops.random import Purpose, Random
from jaxshade.ops.rows import row_numbers

# A spare point moves about so many coordinates, by this share of the width or by up to so many decades less.
_MOVED, _WIDEST, _DECADES = 2, 0.3, 1.5


def in_batches(count: Any, batch_size: int) -> Any:
    """Rounded up to whole batches."""
    return count if batch_size == 1 else count + -count % batch_size


@dataclasses.dataclass(frozen=True)
class Speculative(Attempter):
    """Speculative gradients (Byrd, Schnabel and Shultz, 1988): most trials are accepted, so few are wasted.

    A batch has the trial and its forward neighbours. What is left of its `rows` goes to backward neighbours, whose
    central differences are more exact, and then to random moves, which may find a better basin.

    Attributes:
        descent: One that asks for gradients, at no cost. Its state is this search's.
        reals: The coordinates that have a slope.
    """

    descent: Any
    differences: Differences
    reals: tuple[int, ...]
    rows: int

    def begin(self, task: Task, attempt: Attempt, x: Array, step_size: Array) -> Any:
        return self.descent.begin(task, attempt, x, step_size)

    def ask(self, task: Task, state: Any) -> Proposal:
        box, x = task.box, self.descent.ask(task, state).points[0]
        ahead, is_own = self.differences.neighbours(x), self._is_own(box.dim)
        moved = (jnp.where(is_own, side[None], x[None]) for side in (ahead, box.clip(2 * x - ahead)))
        points = jnp.concatenate([x[None], *moved])[: self.rows]
        if spare := self.rows - len(points):
            random = Random(state.attempt.key, state.attempt.left, spare, box.dtype, Purpose.START)
            lots, lengths = random.uniform(box.dim), _WIDEST * 10 ** (-_DECADES * random.uniform(1))
            is_moved = (lots * box.dim < _MOVED) | (lots == jnp.min(lots, axis=1, keepdims=True))
            moves = jnp.where(is_moved, lengths * random.normal(box.dim), 0) * box.width[None]
            points = jnp.concatenate([points, jnp.clip(x[None] + moves, box.lower[None], box.upper[None])])
        return Proposal(points=points, count=state.attempt.allows(jnp.int32(self.rows)))

    def tell(self, task: Task, state: Any, proposal: Proposal, evaluation: Evaluation) -> Any:
        count, is_own = len(self.reals), self._is_own(task.box.dim)
        ahead = 1 + row_numbers(count)
        behind = jnp.where(ahead + count < proposal.count, ahead + count, 0)
        steps = jnp.sum(proposal.points[ahead] - proposal.points[behind], axis=1)

        def slopes(values: Array) -> Array:
            """From (rows, M) to (M, D). A neighbour without a value gives none."""
            each = (values[ahead] - values[behind]) / steps[:, None]
            each = jnp.where(jnp.isfinite(each) & (ahead < proposal.count)[:, None], each, 0)
            return jnp.sum(jnp.where(is_own[:, None], each[:, :, None], 0), axis=0)

        values = evaluation.constraint_values
        told = replace(
            evaluation.first(1),
            gradient=slopes(evaluation.fitness.value[:, None])[0],
            jacobian=None if values is None else slopes(values[:, 0]),
        )
        return self.descent.tell(task, state, Proposal(points=proposal.points[:1], count=jnp.int32(1)), told)

    def done(self, task: Task, state: Any) -> Array:
        return self.descent.done(task, state)

    @property
    def traits(self) -> Traits:
        return Traits(self.rows, needs=self.descent.traits.needs & ~Needs.GRADIENT, is_local=True)

    def _is_own(self, dim: int) -> Array:
        return jnp.array(self.reals, jnp.int32)[:, None] == row_numbers(dim)[None]
