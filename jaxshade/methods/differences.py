"""Gradients by finite differences, asked for in batches of points."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxshade.core.bounds import Box
from jaxshade.ops.rows import choose_rows, count, count_before, row_numbers, take
from jaxshade.pytree import module, static

_BATCH_ENTRIES = 100_000  # of one batch, so that a large problem needs no D x D array
# By how much a step grows that was too short to be seen, and the fraction of its coordinate's size beyond which not.
_COARSENING, _COARSEST = 100, 1e-3


@module
class Differences:
    """Forward differences that stay in the box.

    A coordinate's step is √eps times its magnitude, taken to be at least `least_size` and at most its width;
    or else `fixed_step`. It is taken backwards where there is more room that way and too little ahead.
    With `is_real`, `stencil` leaves out the other coordinates, which have no slope.
    """

    lower: Array
    upper: Array
    least_size: ArrayLike
    rows: int = static()
    fixed_step: float | None = static(default=None)
    is_real: Array | None = None

    @staticmethod
    def in_box(box: Box, rows: int, fixed_step: float | None = None) -> "Differences":
        """The box of a global search tells each coordinate's scale."""
        return Differences(box.lower, box.upper, 0.01 * box.width, rows, fixed_step)

    def neighbours(self, x: Array, coarseness: ArrayLike = 1) -> Array:
        """For each coordinate, the value that it takes when it is the one that is moved."""
        eps = float(jnp.finfo(x.dtype).eps)
        size = jnp.minimum(jnp.maximum(jnp.abs(x), self.least_size), self.upper - self.lower)
        step = jnp.maximum(self.fixed_step or math.sqrt(eps) * size, 4 * eps * jnp.abs(x)) * coarseness
        forward = self.upper - x >= jnp.minimum(step, x - self.lower)
        return jnp.clip(jnp.where(forward, x + step, x - step), self.lower, self.upper)

    def stencil(self, x: Array, neighbours: Array) -> tuple[Array, Array]:
        """D rows that each have one coordinate moved, and how many of them are needed."""
        rows = row_numbers(len(x))
        if self.is_real is None:
            return jnp.where(rows[:, None] == rows[None], neighbours[None], x[None]), jnp.int32(len(x))
        is_own = (rows[:, None] == count_before(self.is_real)[None]) & self.is_real[None]
        return jnp.where(is_own, neighbours[None], x[None]), jnp.maximum(count(self.is_real), 1)

    def by_coordinate(self, rows: Array, unmoved: Array) -> Array:
        """What the rows of a `stencil` have given, for each coordinate."""
        if self.is_real is None:
            return rows
        return choose_rows(
            self.is_real, take(rows, count_before(self.is_real)), jnp.broadcast_to(unmoved, rows.shape)
        )

    def batch(self, x: Array, first: Array, coarseness: ArrayLike = 1) -> tuple[Array, Array]:
        return self.rows_of(x, self.neighbours(x, coarseness), first)

    def rows_of(self, x: Array, neighbours: Array, first: Array) -> tuple[Array, Array]:
        """Rows `first` and on of the list that holds x and then its neighbours, and how many of them exist."""
        moved = first - 1 + jnp.arange(self.rows, dtype=first.dtype)
        is_moved = moved[:, None] == jnp.arange(len(x), dtype=first.dtype)[None]
        points = jnp.where(is_moved, neighbours, x)
        return points, jnp.minimum(len(x) + 1 - first, self.rows)

    def coarser(self, x: Array, values: Array, coarseness: Array) -> Array:
        """The factors of the steps, raised where a step has changed the value by no more than a rounding.

        Such a difference shows the precision of the values, and not a slope of zero.
        """
        eps = float(jnp.finfo(x.dtype).eps)
        is_lost = (jnp.abs(values[1:] - values[0]) <= eps * jnp.abs(values[0])) & (self.upper > self.lower)
        is_lost &= coarseness * math.sqrt(eps) < _COARSEST
        return jnp.where(is_lost, _COARSENING * coarseness, coarseness)

    def gradient(self, x: Array, values: Array, coarseness: ArrayLike = 1) -> Array:
        steps = self.neighbours(x, coarseness) - x
        rises = jnp.where(jnp.isnan(values[1:]), jnp.inf, values[1:] - values[0])
        return jnp.where(steps == 0, 0, rises / steps)


def even_rows(dim: int, most: int | None = None) -> int:
    """The batch size that splits a gradient's dim + 1 points evenly into the fewest batches."""
    most = most or max(1, _BATCH_ENTRIES // dim)
    return math.ceil((dim + 1) / math.ceil((dim + 1) / most))
