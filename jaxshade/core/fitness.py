"""The one place that decides which of two points is better, and by how much.

Without constraints the lower value wins, and NaN loses to everything. With them the feasibility rules of
Deb (2000) apply: the smaller violation wins, and the value decides between equal violations.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxshade.ops.rows import choose_rows
from jaxshade.ops.sorting import sort_by
from jaxshade.pytree import state


@state
class Fitness:
    """The objective's values at some points and, if there are constraints, the violations."""

    value: Array
    violation: Array | None = None

    @staticmethod
    def of(value: Array, violation: Array | None = None) -> "Fitness":
        """Fresh evaluations. A NaN in either makes the violation infinite, so that it still ranks last."""
        if violation is not None:
            unknown = jnp.isnan(value) | jnp.isnan(violation)
            violation = jnp.where(unknown, jnp.inf, jnp.maximum(violation, 0))
        return Fitness(value=value, violation=violation)

    @staticmethod
    def worst(shape: tuple[int, ...], dtype: DTypeLike, constrained: bool) -> "Fitness":
        """What no evaluated point loses to."""
        violation = jnp.full(shape, jnp.inf, dtype) if constrained else None
        return Fitness(value=jnp.full(shape, jnp.nan, dtype), violation=violation)

    def only(self, live: Array) -> "Fitness":
        """The worst fitness in every row that is not live."""
        worst = Fitness.worst(self.value.shape, self.value.dtype, self.violation is not None)
        return choose_rows(live, self, worst)

    def relaxed(self, epsilon: ArrayLike | None) -> "Fitness":
        """Count violations up to `epsilon` as none: the ε comparison of Takahama and Sakai (2006)."""
        if self.violation is None or epsilon is None:
            return self
        return Fitness(value=self.value, violation=jnp.where(self.violation <= epsilon, 0, self.violation))

    def beats(self, other: "Fitness") -> Array:
        """Whether this is strictly better."""
        lower = (self.value < other.value) | (jnp.isnan(other.value) & ~jnp.isnan(self.value))
        if self.violation is None or other.violation is None:
            return lower
        return jnp.where(self.violation == other.violation, lower, self.violation < other.violation)

    def gain_over(self, other: "Fitness") -> Array:
        """By how much this is better, and 0 where it is not.

        Gains serve as weights, so they are kept where sums and products of them neither overflow nor
        vanish. Leaving NaN or infinity is the largest gain there is.
        """
        gain = other.value - self.value
        if self.violation is not None and other.violation is not None:
            gain = jnp.where(self.violation == other.violation, gain, other.violation - self.violation)
        limits = jnp.finfo(gain.dtype)
        smallest, largest = limits.tiny * 2**16, limits.max / 2**24
        bounded = jnp.where(gain < largest, jnp.where(gain > smallest, gain, smallest), largest)
        return jnp.where(self.beats(other), bounded, 0)

    def order(self) -> Array:
        """The rows from best to worst. Equal rows keep their order."""
        return self.sorted()[0]

    def sorted(self, epsilon: Array | None = None, count: Array | None = None) -> tuple[Array, "Fitness"]:
        """The order, with violations up to `epsilon` counting as none, and this fitness in that order.

        Rows from `count` on must have the worst fitness.
        """
        violation = self.relaxed(epsilon).violation
        return sort_by((self.value,) if violation is None else (violation, self.value), self, count)

    def best_row(self) -> Array:
        """The first of the best rows along the last axis."""
        contends = ~jnp.isnan(self.value)
        if self.violation is not None:
            contends &= self.violation == jnp.min(self.violation, axis=-1, keepdims=True)
        # Infinity must still beat NaN, so it moves down to make room.
        largest = jnp.finfo(self.value.dtype).max
        return jnp.argmin(jnp.where(contends, jnp.minimum(self.value, largest), jnp.inf), axis=-1)

    def feasible_value(self) -> Array:
        """The value where the point is feasible and the value a number, and infinity elsewhere."""
        usable = ~jnp.isnan(self.value) if self.violation is None else self.violation == 0
        return jnp.where(usable, self.value, jnp.inf)


@state
class Members:
    """Points with their fitness, a row each."""

    points: Array
    fitness: Fitness
