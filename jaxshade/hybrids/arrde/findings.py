"""What ARRDE keeps of its cycles. The authors' lists grow without end, and these have a fixed size."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshade.core.bounds import Box
from jaxshade.core.fitness import Members
from jaxshade.core.task import Task
from jaxshade.ops.rows import choose_rows, count, first_row, row_numbers, take
from jaxshade.ops.sorting import argsort
from jaxshade.pytree import select, state

#: Regions and memories are those of the latest so many cycles.
KEPT_CYCLES = 64
#: The members are a uniform sample of at most so many initial populations.
KEPT_POPULATIONS = 3


def stacked(*members: Members) -> Members:
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *members)


@state
class Stock:
    """Members of finished cycles, and the best of them all.

    Each has drawn a ticket, and those with the lowest stay. An empty row has infinity.
    """

    members: Members
    tickets: Array
    best: Members

    @staticmethod
    def empty(task: Task, population_rows: int) -> "Stock":
        rows = KEPT_POPULATIONS * population_rows
        return Stock(
            members=task.unknown(rows), tickets=jnp.full(rows, jnp.inf, task.box.dtype), best=task.unknown()
        )

    def with_population(self, population: Members, live: Array, draws: Array) -> "Stock":
        tickets = jnp.concatenate([self.tickets, jnp.where(live, draws, jnp.inf)])
        staying, best = argsort(tickets)[: len(self.tickets)], first_row(population)
        return Stock(
            members=take(stacked(self.members, population), staying),
            tickets=take(tickets, staying),
            best=select(self.best.fitness.beats(best.fitness), self.best, best),
        )

    def sample(self, draws: Array, reserves: Members, reserve_count: Array) -> Members:
        """As many rows as `reserves` has: members in the order of these draws, then the reserves, again and again."""
        rows, is_filled = row_numbers(len(reserves.points)), self.tickets < jnp.inf
        order, filled = argsort(jnp.where(is_filled, draws, jnp.inf)), count(is_filled)
        own = take(self.members, take(order, rows % filled))
        spare = take(reserves, (rows - filled) % jnp.maximum(reserve_count, 1))
        return choose_rows((rows < filled) | (reserve_count == 0), own, spare)


@state
class Latest:
    """Pairs of vectors, of shape (KEPT_CYCLES, 2, length), and how many have been added."""

    pairs: Array
    added: Array

    @staticmethod
    def empty(length: int, like: Array) -> "Latest":
        return Latest(pairs=jnp.zeros((KEPT_CYCLES, 2, length), like.dtype), added=jnp.int32(0))

    def with_pair(self, first: Array, second: Array) -> "Latest":
        pairs = self.pairs.at[self.added % KEPT_CYCLES].set(jnp.stack([first, second]))
        return replace(self, pairs=pairs, added=self.added + 1)

    def resampled(self, draws: Array) -> Array:
        """For draws of shape (2, length), uniform picks among the entries of the first vectors and the second."""
        entries = jnp.minimum(self.added, KEPT_CYCLES) * draws.shape[1]
        picks = jnp.minimum((draws * entries.astype(draws.dtype)).astype(jnp.int32), entries - 1)
        return jnp.take_along_axis(self.pairs.swapaxes(0, 1).reshape(2, -1), picks, axis=1)


def outside(box: Box, regions: Array, draws: Array) -> Array:
    """Points whose coordinates are uniform outside the regions' intervals, or anywhere if those cover everything.

    Args:
        regions: Of shape (regions, 2, D): where the intervals begin and end, as shares of the box's width.
        draws: Uniform, a row for each point.
    """
    begins, ends = lax.sort(tuple(jnp.clip(regions, 0, 1).swapaxes(0, 1)), dimension=0)
    gap_begins = jnp.pad(lax.cummax(ends), ((1, 0), (0, 0)))
    lengths = jnp.maximum(jnp.pad(begins, ((0, 1), (0, 0)), constant_values=1) - gap_begins, 0)
    reached = jnp.cumsum(lengths, axis=0)
    way = draws * reached[-1:]
    gap = jnp.sum(way[None] >= reached[:-1, None], axis=0, dtype=jnp.int32)
    shares = way + jnp.take_along_axis(gap_begins + lengths - reached, gap, axis=0)
    return box.at(jnp.where(reached[-1:] > 0, shares, draws))
