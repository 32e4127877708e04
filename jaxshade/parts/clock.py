"""Where a search stands in its schedule."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxshade.ops.rows import incremented
from jaxshade.pytree import state


@state
class Clock:
    """It counts from the search's own start, over the search's own budget, and does not depend on fitness."""

    generation: Array
    evals: Array
    budget: Array
    size: Array
    #: The share of the budget that is spent.
    t: Array

    @staticmethod
    def start(size: int, budget: Array, dtype: DTypeLike) -> "Clock":
        zero = jnp.int32(0)
        return Clock(generation=zero, evals=zero, budget=budget, size=jnp.int32(size), t=jnp.zeros((), dtype))

    @property
    def trials(self) -> Array:
        """How many of this generation's trials the budget pays for."""
        return jnp.clip(self.budget - self.evals, 0, self.size)

    def after(self, evals: Array) -> "Clock":
        """The clock at this count of evaluations, in the same generation."""
        t = evals.astype(self.t.dtype) / self.budget.astype(self.t.dtype)
        return replace(self, evals=evals, t=t)

    def charged(self, evals: Array) -> "Clock":
        return self.after(jnp.minimum(self.evals + evals, self.budget))

    def next_generation(self, size: Array, trials: Array) -> "Clock":
        """A generation without trials does not count."""
        return replace(self, generation=incremented(self.generation, jnp.minimum(size, trials)), size=size)
