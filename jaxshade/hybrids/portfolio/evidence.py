"""When more search is unlikely to find a better minimum."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxshade.core.record import Status
from jaxshade.pytree import state

# Whatever the evidence, it makes so many evaluations, so many more for each variable, and twice as many as its latest
# gain took.
_LEAST_EVALS, _LEAST_EVALS_A_DIM = 6000, 700
# By how many the descents that end in the best minimum must outnumber half of the others.
_LEAD = 8
# So many descents miss a basin of 2% of the box once in twenty times. They get at most so many evaluations a variable.
_DESCENTS, _DESCENTS_EVALS_A_DIM = 150, 1900


@state
class Evidence:
    """What descents from random points say of the best minimum.

    They are a sequential test (Wald, 1945) of whether its basin is over a third of the box. A lower minimum then has
    only a small basin, or one of them would have found it.

    Attributes:
        hits, misses: How many of them have ended in that minimum since it was found, and how many elsewhere.
        slope: The least that the value changed at any of their starts, over the box's width.
        gained_at: The count of evaluations when that minimum was found.
    """

    hits: Array
    misses: Array
    slope: Array
    gained_at: Array

    @staticmethod
    def none(like: Array) -> "Evidence":
        zero = jnp.int32(0)
        return Evidence(hits=zero, misses=zero, slope=jnp.zeros_like(like), gained_at=zero)

    def after(
        self, value: Array, incumbent: Array, evals: Array, is_random: Array, slope: Array
    ) -> "Evidence":
        """An attempt has ended at this value. If it `is_random`, it was such a descent, and began on that slope."""
        has_descended = is_random & (slope > 0)
        least = jnp.where(has_descended & ((self.slope == 0) | (slope < self.slope)), slope, self.slope)
        eps = float(jnp.finfo(value.dtype).eps)
        # Two descents into one minimum end this far apart. The slope stands in where the value is about zero.
        is_level = jnp.abs(value - incumbent) < eps**0.7 * jnp.abs(value) + eps * least
        is_new, is_hit = (value < incumbent) & ~is_level, has_descended & is_level
        return replace(
            self,
            hits=jnp.where(is_new, 0, self.hits + is_hit.astype(jnp.int32)),
            misses=self.misses + jnp.where(is_new, self.hits, (is_random & ~is_hit).astype(jnp.int32)),
            slope=least,
            gained_at=jnp.where(is_new, evals, self.gained_at),
        )

    @property
    def is_promising(self) -> Array:
        """Whether more descents may well settle it. Once they have, they go on looking for a small basin."""
        return 2 * self.hits - self.misses > -3

    def verdict(self, is_separable: Array | bool) -> Array:
        """The reason to stop, or RUNNING. Searches along all axes have seen every basin of a separable objective."""
        status = jnp.where(is_separable, Status.SEPARABLE.value, Status.RUNNING.value)
        return jnp.where(2 * self.hits - self.misses >= 2 * _LEAD, Status.FOUND_AGAIN.value, status).astype(
            jnp.int32
        )

    def wait(self, evals: Array, dim: int) -> Array:
        """How many more evaluations must pass without a gain, before a verdict holds."""
        wants_descents = self.is_promising & (self.misses > 0) & (self.hits + self.misses < _DESCENTS)
        floor = _LEAST_EVALS + _LEAST_EVALS_A_DIM * dim
        least = jnp.where(wants_descents, max(floor, _DESCENTS_EVALS_A_DIM * dim), floor)
        return jnp.maximum(least - evals, self.gained_at - (evals - self.gained_at))
