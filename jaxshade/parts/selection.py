"""Selection: who is in the next population, and what is kept beside it."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxshade.core.declarations import choice, number
from jaxshade.core.fitness import Members
from jaxshade.core.settings import Configurable
from jaxshade.ops.live import choose_live_rows, computed, over_live_rows, rows_at
from jaxshade.ops.rows import choose_rows, row_numbers, take
from jaxshade.parts.archive import Archive
from jaxshade.parts.part import Generation


def best_first(members: Members, live: Array, epsilon: Array | None) -> Members:
    """Sort, with the rows that are not live last. Shrinking a sorted population is only a smaller count."""
    end = jnp.max(jnp.where(live, row_numbers(len(live)) + 1, 0))
    return _sorted(replace(members, fitness=members.fitness.only(live)), end, epsilon, members.points)


def _sorted(members: Members, count: Array, epsilon: Array | None, spare: Array) -> Members:
    """The rows from `count` on have the worst fitness, and may get the points of the matrix `spare`."""
    order, fitness = members.fitness.sorted(epsilon, count)
    points = over_live_rows(
        lambda *block: take(members.points, rows_at(order, *block)), count, len(order), spare
    )
    # Members may carry more than that, such as the rows from which they came.
    rest = take(replace(members, points=None, fitness=None), order)  # type: ignore[arg-type]
    return replace(rest, points=points, fitness=fitness)


class Selection(Configurable):
    """The rule that turns a population and its evaluated trials into the next population.

    A selection is a frozen dataclass of settings. What it keeps beside the population is `Generation.archive`: a pytree
    of scalars, and of arrays that have `archive_rows` rows with the live ones first.
    """

    #: The kind of that: "archive" for one with `points` and their count `filled`, "front", or a word of your own.
    gives: ClassVar[tuple[str, ...]] = ()
    #: As for a part.
    needs_all_rows = False

    def init(self, population: Members) -> Any:
        """The archive before the first generation, whose population has no values yet."""
        return None

    def archive_rows(self, capacity: int) -> int:
        """For a population in arrays of `capacity` rows."""
        return capacity

    def select(
        self, generation: Generation, trials: Members, success: Array, not_worse: Array, next_size: Array
    ) -> tuple[Members, Any]:
        """The next population, best first, and the next archive.

        In the first generation the trials are the initial population, and all are `not_worse`.
        """
        raise NotImplementedError


@dataclass(frozen=True)
class OneToOne(Selection):
    """A trial replaces its parent if it is better, and each such success adds a point to the archive."""

    ties: str = choice(
        "trial",
        ("trial", "parent"),
        'Who stays on a tie: the "trial", as in the C++ program of L-SHADE, or the "parent", as in the Matlab one.',
    )
    archive_rate: float = number(
        1.4, 0, math.inf, "The archive's size over the population's, or 0 for none.", static=True
    )
    archive_content: str = choice(
        "parent",
        ("parent", "trial"),
        'What a success archives: the replaced "parent", as the papers say, or the winning "trial", '
        "as L-SHADE 1.0.0 does by mistake and iL-SHADE inherits.",
    )

    gives = ("archive",)

    def archive_rows(self, capacity: int) -> int:
        return int(self.archive_rate * capacity) + 1 if self.archive_rate else 0

    def init(self, population: Members) -> Archive | None:
        capacity, dim = population.points.shape
        if not self.archive_rate:
            return None
        points = jnp.zeros((self.archive_rows(capacity), dim), population.points.dtype)
        return Archive(points=points, filled=jnp.int32(0))

    def select(
        self, generation: Generation, trials: Members, success: Array, not_worse: Array, next_size: Array
    ) -> tuple[Members, Archive | None]:
        def limit(size: Array) -> Array:
            return (self.archive_rate * generation.scalar(size)).astype(jnp.int32)

        parents, archive = generation.population, generation.archive
        if archive is not None:
            leaving = parents if self.archive_content == "parent" else trials
            archive = archive.add(leaving.points, success, limit(generation.size), generation)
            archive = archive.limited_to(limit(next_size))
        replaces = not_worse if self.ties == "trial" else success | generation.is_first
        merged = replace(
            parents,
            points=choose_live_rows(replaces, trials.points, parents.points, generation.size),
            fitness=choose_rows(replaces, trials.fitness, parents.fitness).only(generation.live),
        )
        merged, archive = computed((merged, archive))
        return _sorted(merged, generation.size, generation.epsilon, parents.points), archive
