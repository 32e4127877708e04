"""A global search along every axis at once, for an objective that is a sum of functions of one coordinate."""

import dataclasses
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshade.core.objective import Evaluation
from jaxshade.core.search import Proposal, Search, Traits
from jaxshade.core.task import Task
from jaxshade.methods.attempt import Attempt, is_rounding, values_of
from jaxshade.ops.rows import row_numbers
from jaxshade.pytree import state

# Shares of the changes: by how much their sum may be off, and how far a parabola must dip below the best value.
_MISMATCH, _DEPTH = 1e-4, 1e-3
# Its first steps: each coordinate at its lower bound, all of them there together, and each at its upper bound.
_LOWER, _CORNER, _UPPER = range(3)


@state
class Profiles:
    """For each coordinate, the intervals between the places that have been tried, a column each.

    Attributes:
        places, rises: Of shape (2, D, intervals): the intervals' ends, and the values there less that at `x`.
        best, least: The best place on each axis, and its rise.
        is_separable: Whether in the end they have added up at a point inside the box too, but for rounding.
    """

    attempt: Attempt
    x: Array
    value: Array
    turn: Array
    places: Array
    rises: Array
    best: Array
    least: Array
    is_separable: Array
    is_over: Array


@dataclasses.dataclass(frozen=True)
class AxisSearch(Search):
    """STEP (Swarzberg, Seront and Bersini, 1994) on each axis through a point, and then all axes' best places together.

    STEP halves the interval in which the flattest parabola would dip below the best value. The search ends after D + 1
    evaluations unless the changes along the axes add up to that along the diagonal.
    """

    dim: int
    intervals: int

    def begin(self, task: Task, attempt: Attempt, x: Array, value: Array) -> Profiles:
        places = jnp.broadcast_to(x[None, :, None], (2, self.dim, self.intervals))
        return Profiles(
            attempt=attempt,
            x=x,
            value=value,
            turn=jnp.int32(_LOWER),
            places=places.at[0, :, 0].set(task.box.lower).at[1, :, 1].set(task.box.upper),
            rises=jnp.zeros_like(places),
            best=x,
            least=jnp.zeros_like(x),
            is_separable=jnp.bool_(False),
            is_over=jnp.bool_(False),
        )

    def ask(self, task: Task, state: Profiles) -> Proposal:
        gap = _DEPTH * (jnp.max(state.rises, axis=(0, 2)) - state.least)
        heights = jnp.sqrt(state.rises - (state.least - gap)[None, :, None]).sum(axis=0)
        ease = (state.places[1] - state.places[0]) / heights
        chosen = jnp.argmax(jnp.where(ease > 0, ease, 0), axis=1).astype(jnp.int32)
        ends = state.places[:, row_numbers(self.dim), chosen]
        moved = jnp.where(state.turn == _UPPER, task.box.upper, ends[0] + (ends[1] - ends[0]) / 2)
        moved = jnp.where(state.turn < _UPPER, task.box.lower, moved)
        is_last = self._is_last(state)
        is_single = is_last | (state.turn == _CORNER)
        is_moved = is_single | (row_numbers(self.dim)[:, None] == row_numbers(self.dim)[None])
        points = jnp.where(is_moved, jnp.where(is_last, state.best, moved)[None], state.x[None])
        points = jnp.where(
            is_last & (row_numbers(self.dim) == 1)[:, None], self._inside(state.places)[None], points
        )
        count = state.attempt.allows(jnp.where(is_single, jnp.where(is_last, min(2, self.dim), 1), self.dim))
        return Proposal(points=points, count=count, notes=(chosen, moved))

    def tell(self, task: Task, state: Profiles, proposal: Proposal, evaluation: Evaluation) -> Profiles:
        (chosen, moved), rises, turn = proposal.notes, values_of(evaluation) - state.value, state.turn
        column = row_numbers(self.intervals)[None]
        is_split, is_new = (
            (turn > _UPPER) & (column == chosen[:, None]),
            (turn > _UPPER) & (column == turn - 1),
        )
        takes_left = is_new | ((turn == _LOWER) & (column == 0))
        takes_right = is_split | ((turn == _UPPER) & (column == 1))

        def with_new(ends: Array, new: Array) -> Array:
            right = jnp.where(is_new, ends[1, row_numbers(self.dim), chosen][:, None], ends[1])
            return jnp.stack(
                [jnp.where(takes_left, new[:, None], ends[0]), jnp.where(takes_right, new[:, None], right)]
            )

        singly = state.rises[0, :, 0]
        adds_up = jnp.abs(rises[0] - jnp.sum(singly)) < _MISMATCH * jnp.sum(jnp.abs(singly))
        # The corner alone says little where the moves to it change nothing, as behind an amplitude of zero.
        inside = self._inside(state.rises)
        mismatch = jnp.abs(rises[min(1, self.dim - 1)] - jnp.sum(inside)) * float(self.dim > 1)
        is_exact = is_rounding(mismatch / self.dim, jnp.sum(jnp.abs(inside)) + jnp.abs(state.value))
        is_better = (rises < state.least) & (turn != _CORNER)
        return replace(
            state,
            attempt=state.attempt.charged(evaluation.cost),
            turn=turn + 1,
            places=with_new(state.places, moved),
            rises=with_new(state.rises, jnp.where(rises < jnp.inf, rises, jnp.max(state.rises, axis=(0, 2)))),
            best=jnp.where(is_better, moved, state.best),
            least=jnp.where(is_better, rises, state.least),
            is_separable=is_exact & (turn > self.intervals),
            is_over=self._is_last(state) | ((turn == _CORNER) & ~adds_up),
        )

    def done(self, task: Task, state: Profiles) -> Array:
        return state.is_over | (state.attempt.left <= 0)

    @property
    def traits(self) -> Traits:
        return Traits(self.dim)

    def _inside(self, ends: Array) -> Array:
        """For each axis, the end of an interval at which it has been split."""
        return ends[0, np.arange(self.dim), 4 + 5 * np.arange(self.dim) % 7]

    def _is_last(self, state: Profiles) -> Array:
        return (state.turn > _UPPER) & ((state.turn > self.intervals) | (state.attempt.left <= self.dim))
