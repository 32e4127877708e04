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
        finite: How many of each point's values were finite. Only those count, unless it has none.
        first: Each point's first finite value, from which the others are measured, so that an offset costs no digits.
        sums, squares: Of those differences, the latter as the root of their sum, which cannot overflow.
    """

    points: Array
    count: Array
    repeats: Array
    made: Array
    finite: Array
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
            finite=zeros,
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
        counts = is_made & jnp.isfinite(found.value)
        finite = self.finite + jnp.sum(counts, axis=0, dtype=self.finite.dtype)
        opening = jnp.take_along_axis(found.value, jnp.argmax(counts, axis=0)[None], axis=0)[0]
        first = jnp.where(self.finite == 0, opening, self.first)
        offsets = jnp.where(counts, found.value - first[None], 0)
        terms = jnp.concatenate([jnp.abs(offsets), self.squares[None]])
        size = jnp.maximum(jnp.max(terms, axis=0), jnp.finfo(terms.dtype).tiny)
        violations = self.violations
        if found.violation is not None:
            total = jnp.where(self.finite > 0, violations, 0) + jnp.sum(found.violation, axis=0, where=counts)
            violations = jnp.where(finite > 0, total, found.violation[0])
        return replace(
            self,
            made=self.made + self._copies,
            finite=finite,
            first=first,
            sums=self.sums + jnp.sum(offsets, axis=0),
            squares=size * jnp.linalg.norm(terms / size[None], axis=0),
            violations=violations,
        )

    def means(self, constrained: bool) -> Fitness:
        """The worst fitness in the rows that are not live."""
        made = jnp.maximum(self.finite, 1)
        means = Fitness.of(self.first + self.sums / made, self.violations / made if constrained else None)
        return means.only(row_numbers(len(self.points)) < self.count)

    def deviations(self) -> Array:
        """Of one evaluation of each point. They are not finite until it has two values."""
        made = self.finite
        share = jnp.where(self.squares > 0, self.sums / self.squares, 0)
        return self.squares * jnp.sqrt(jnp.maximum(1 - share**2 / made, 0) / jnp.maximum(made - 1, 0))
