"""Which kind of attempt comes next."""

import enum
from dataclasses import dataclass, replace
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxshade.ops.rows import row_numbers
from jaxshade.pytree import state

# The share of the budget that the others spend first, so that an easy problem is solved early.
_EVOLVE_AT = 0.2


class Regime(enum.IntEnum):
    """The first three take turns. The others come once, or after a gain."""

    MULTISTART = 0
    HOP = 1
    LARGE = 2
    FIRST = 3
    AXES = 4
    EVOLVE = 5
    REFINE = 6
    FOLLOW = 7


_TAKING_TURNS = 3


class Kind(enum.IntEnum):
    """Of search."""

    DESCENT = 0
    AXES = 1
    CMA_ES = 2
    EVOLUTION = 3


KIND_OF = {
    Regime.MULTISTART: Kind.DESCENT,
    Regime.HOP: Kind.DESCENT,
    Regime.LARGE: Kind.CMA_ES,
    Regime.FIRST: Kind.DESCENT,
    Regime.AXES: Kind.AXES,
    Regime.EVOLVE: Kind.EVOLUTION,
    Regime.REFINE: Kind.DESCENT,
    Regime.FOLLOW: Kind.CMA_ES,
}


@dataclass(frozen=True)
class Shares:
    """The weights of the regimes that take turns. That of the finder is multiplied by the favour.

    Attributes:
        walk_length: A hop waits until its regime is due this many of the longest descents. Where they are costly, a
            walk that must end after a few gains less than a population does.
    """

    weights: tuple[float, ...]
    favour: float
    walk_length: float = 0.0

    def among(self, regimes: tuple[Regime, ...]) -> Self:
        return replace(self, weights=tuple(w * (index in regimes) for index, w in enumerate(self.weights)))


WITH_DIFFERENCES = Shares((0.15, 0.42, 0.43), 2.0, walk_length=3.6)
WITH_GRADIENTS = Shares((0.25, 0.48, 0.27), 8.0)
WITH_CONSTRAINTS = Shares((1.0, 1.0, 1.0), 2.0)


@state
class Allocation:
    """What each regime has spent, which one is at work, and which one found the best point's basin."""

    spent: Array
    current: Array
    finder: Array

    @staticmethod
    def start(regime: Regime) -> "Allocation":
        first = jnp.int32(regime)
        return Allocation(spent=jnp.zeros(len(Regime), jnp.int32), current=first, finder=first)

    def is_at(self, *regimes: Regime) -> Array:
        return jnp.isin(self.current, jnp.array(regimes, jnp.int32))

    def after(self, evals: Array, has_gained: Array) -> "Allocation":
        has_found = has_gained & ~self.is_at(Regime.REFINE, Regime.FOLLOW)
        return replace(
            self,
            spent=self.spent.at[self.current].add(evals),
            finder=jnp.where(has_found, self.current, self.finder),
        )

    def portions(self, shares: Shares) -> Array:
        """Of the regimes that take turns."""
        weights = jnp.array(shares.weights, jnp.float32)
        weights *= jnp.where(row_numbers(_TAKING_TURNS) == self.finder, jnp.float32(shares.favour), 1)
        return weights / jnp.sum(weights)

    def next_in_turn(self, shares: Shares, costs: dict[Regime, ArrayLike]) -> Array:
        """The regime that will have spent least for its share, once it has made an attempt at these costs."""
        ahead = jnp.stack([jnp.float32(costs.get(regime, 0)) for regime in list(Regime)[:_TAKING_TURNS]])
        spent = self.spent[:_TAKING_TURNS].astype(jnp.float32) + ahead + 1
        return jnp.argmin(spent / self.portions(shares)).astype(jnp.int32)

    def due(self, shares: Shares, left: Array) -> Array:
        """What the current regime is still due, if those that take turns get `left` more evaluations."""
        spent, current = (
            self.spent[:_TAKING_TURNS].astype(jnp.float32),
            jnp.minimum(self.current, _TAKING_TURNS - 1),
        )
        return (self.portions(shares) * (jnp.sum(spent) + left.astype(jnp.float32)) - spent)[current]

    def is_time_to_evolve(self, budget: Array) -> Array:
        spent = jnp.sum(self.spent, dtype=jnp.int32).astype(jnp.float32)
        return (self.spent[Regime.EVOLVE] == 0) & (spent >= _EVOLVE_AT * budget.astype(jnp.float32))
