"""The means of repeated evaluations of some points."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxshade.core.fitness import Fitness
from jaxshade.ops.rows import row_numbers, take
from jaxshade.pytree import state

#: How often a point can stand in one proposal.
MOST_COPIES = 16


@state
class Tally:
    """The first `count` points are to be evaluated `repeats` times each, and have been `made` times.

    Attributes:
        first: Each point's first value, from which the others are measured, so that an offset costs no digits.
        sums, squares: Of those differences, the latter as the root of their sum, which cannot overflow.
    """

    points: Array
    count: Array
    repeats: Array
    made: Array
    first: Array
    sums: Array
    squares: Array
    violations: Array

    @staticmethod
    def of(points: Array, rows: int, count: Array, repeats: Array) -> "Tally":
        zeros = jnp.zeros(rows, points.dtype)
        return Tally(
            points=jnp.pad(points, ((0, rows - len(points)), (0, 0)), mode="edge"),
            count=count,
            repeats=repeats,
            made=jnp.int32(0),
            first=zeros,
            sums=zeros,
            squares=zeros,
            violations=zeros,
        )

    @property
    def is_complete(self) -> Array:
        return (self.made >= self.repeats) | (self.count == 0)

    @property
    def _copies(self) -> Array:
        fitting = jnp.minimum(len(self.points) // jnp.maximum(self.count, 1), MOST_COPIES)
        return jnp.minimum(fitting, self.repeats - self.made)

    def next_points(self) -> tuple[Array, Array]:
        """All points, as often as they fit, and how many rows that makes."""
        rows = row_numbers(len(self.points)) % jnp.maximum(self.count, 1)
        return take(self.points, rows), self._copies * self.count

    def with_next(self, fitness: Fitness) -> "Tally":
        copy = row_numbers(MOST_COPIES)[:, None]
        found, is_made = (
            take(fitness, copy * self.count + row_numbers(len(self.points))[None]),
            copy < self._copies,
        )
        first = jnp.where((self.made == 0) & jnp.isfinite(fitness.value), fitness.value, self.first)
        offsets = jnp.where(is_made, found.value - first[None], 0)
        terms = jnp.concatenate([jnp.abs(offsets), self.squares[None]])
        size = jnp.maximum(jnp.max(terms, axis=0), jnp.finfo(terms.dtype).tiny)
        violations = 0 if found.violation is None else jnp.sum(found.violation, axis=0, where=is_made)
        return replace(
            self,
            made=self.made + self._copies,
            first=first,
            sums=self.sums + jnp.sum(offsets, axis=0),
            squares=size * jnp.linalg.norm(terms / size[None], axis=0),
            violations=self.violations + violations,
        )

    def means(self, constrained: bool) -> Fitness:
        """The worst fitness in the rows that are not live."""
        made = self.made.astype(self.sums.dtype)
        means = Fitness.of(self.first + self.sums / made, self.violations / made if constrained else None)
        return means.only(row_numbers(len(self.points)) < self.count)

    def deviations(self) -> Array:
        """Of one evaluation of each point. They are NaN after a single one."""
        made = self.made.astype(self.sums.dtype)
        share = jnp.where(self.squares > 0, self.sums / self.squares, 0)
        return self.squares * jnp.sqrt(jnp.maximum(1 - share**2 / made, 0) / (made - 1))
