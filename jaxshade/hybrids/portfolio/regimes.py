"""Which kind of attempt comes next."""

import enum
from dataclasses import dataclass, replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxshade.ops.rows import row_numbers
from jaxshade.pytree import state


class Regime(enum.IntEnum):
    """Those with a share take turns. The others come once, or after a gain."""

    MULTISTART = 0
    HOP = 1
    LARGE = 2
    FIRST = 3
    AXES = 4
    EVOLVE = 5
    REFINE = 6
    MODEL = 7


class Kind(enum.IntEnum):
    """Of search."""

    DESCENT = 0
    AXES = 1
    CMA_ES = 2
    EVOLUTION = 3
    TRUST_REGION = 4


KIND_OF = {
    Regime.MULTISTART: Kind.DESCENT,
    Regime.HOP: Kind.DESCENT,
    Regime.LARGE: Kind.CMA_ES,
    Regime.FIRST: Kind.DESCENT,
    Regime.AXES: Kind.AXES,
    Regime.EVOLVE: Kind.EVOLUTION,
    Regime.REFINE: Kind.DESCENT,
    Regime.MODEL: Kind.TRUST_REGION,
}


@dataclass(frozen=True)
class Shares:
    """How the regimes that take turns share the budget.

    Attributes:
        evolve: The share of differential evolution, which no other can take from it.
        multistart, hop, large: Weights for the rest. That of the finder is multiplied by the favour.
        delay: Evolution waits until the others have spent about so much, so that an easy problem is solved early.
        walk_length: A hop waits until its regime is due this many of the longest descents. Where they are costly, a
            walk that must end after a few gains less than a population does.
    """

    evolve: float
    multistart: float
    hop: float
    large: float
    favour: float = 2.0
    delay: float = 0.3
    walk_length: float = 0.0

    def among(self, regimes: tuple[Regime, ...]) -> Self:
        absent = (regime.name.lower() for regime in Regime if regime not in regimes)
        return replace(self, **{name: 0.0 for name in absent if hasattr(self, name)})


WITH_DIFFERENCES = Shares(0.35, 0.17, 0.29, 0.54, walk_length=3.6)
WITH_GRADIENTS = Shares(0.4, 0.25, 0.48, 0.27, favour=8.0)
WITH_CONSTRAINTS = Shares(0.4, 0.33, 0.33, 0.33)
WITH_BOTH = Shares(0.3, 0.1, 0.7, 0.2, favour=4.0)
WITH_INTEGERS = Shares(0.7, 0.1, 0.55, 0.35, delay=0.03)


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
        has_found = has_gained & ~self.is_at(Regime.REFINE)
        return replace(
            self,
            spent=self.spent.at[self.current].add(evals),
            finder=jnp.where(has_found, self.current, self.finder),
        )

    def next_in_turn(self, shares: Shares, costs: dict[Regime, ArrayLike]) -> Array:
        """The regime that will have spent least for its share, once it has made an attempt at these costs."""
        ahead = jnp.stack([jnp.float32(costs.get(regime, 0)) for regime in Regime])
        return jnp.argmin((self.spent.astype(jnp.float32) + ahead + 1) / self._portions(shares)).astype(
            jnp.int32
        )

    def due(self, shares: Shares, left: Array) -> Array:
        """What each regime is still due, if those that take turns get `left` more evaluations."""
        portions = self._portions(shares)
        spent = jnp.where(portions > 0, self.spent, 0).astype(jnp.float32)
        return portions * (jnp.sum(spent) + left.astype(jnp.float32)) - spent

    def _portions(self, shares: Shares) -> Array:
        weights = jnp.zeros(len(Regime), jnp.float32)
        for regime in (Regime.MULTISTART, Regime.HOP, Regime.LARGE):
            weights += getattr(shares, regime.name.lower()) * _only(regime)
        weights *= jnp.where(row_numbers(len(Regime)) == self.finder, jnp.float32(shares.favour), 1)
        return (1 - shares.evolve) * weights / jnp.sum(weights) + shares.evolve * _only(Regime.EVOLVE)


def _only(regime: Regime) -> np.ndarray:
    return np.eye(len(Regime), dtype=np.float32)[regime]
