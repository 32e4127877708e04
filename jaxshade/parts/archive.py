"""The archive of points that left the population, which serve as donors."""

import jax.numpy as jnp
from jax import Array

from jaxshade.ops.rows import insert
from jaxshade.parts.part import Generation
from jaxshade.pytree import state


@state
class Archive:
    """A fixed number of rows, of which the first `filled` are live."""

    points: Array
    filled: Array

    def add(self, points: Array, wanted: Array, limit: Array, generation: Generation) -> "Archive":
        """Add the wanted rows as if one at a time: at the end while there is room, and then in a random slot."""

        def slots_for(first: Array, turns: Array) -> Array:
            with generation.random.for_rows(first, len(turns)) as random:
                return jnp.where(
                    self.filled + turns < limit, self.filled + turns, random.index(jnp.maximum(limit, 1))
                )

        table, added = insert(self.points, points, wanted, generation.size, slots_for)
        return Archive(points=table, filled=jnp.minimum(self.filled + added, limit))

    def limited_to(self, limit: Array) -> "Archive":
        """Drop the last rows. Random overwriting has by then left the rows in no particular order."""
        return Archive(points=self.points, filled=jnp.minimum(self.filled, limit))
