"""Population-wide inertia (Piotrowski, 2018)."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxshade.core.declarations import Scalar, integer, number
from jaxshade.ops.linalg import matmul
from jaxshade.ops.rows import count
from jaxshade.parts.part import Generation, Outcome, Part, Trials


@dataclass(frozen=True)
class Inertia(Part):
    """Adds F times the mean successful move of the last generation to each mutant.

    The move is zero unless there were more successes than a threshold. The paper counts a tie as a success,
    but a tie does not move in the programs that it builds on, so here only strict successes count.
    """

    inertia_share: Scalar = number(
        0.01, 0, 1, "Inertia acts if more than this share of the population has succeeded."
    )
    inertia_count: int | None = integer(
        None, 0, "If set, a fixed threshold that takes the share's place, as in the paper's Table 5."
    )

    needs = ("f", "mutants")
    gives = ("mutants",)

    def init(self, generation: Generation) -> Array:
        return jnp.zeros_like(generation.box.lower)

    def apply(self, state: Array, generation: Generation, trials: Trials) -> Trials:
        return trials.with_(points=trials.points + trials.f[:, None] * state[None])

    def learn(self, state: Array, generation: Generation, trials: Trials, outcome: Outcome) -> Array:
        successes = generation.scalar(count(outcome.success))
        by_share = self.inertia_share * generation.scalar(outcome.next_clock.size)
        threshold = by_share if self.inertia_count is None else self.inertia_count
        weights = jnp.where(outcome.success & (successes > threshold), 1 / successes, 0)
        return matmul(weights, trials.points - trials.parents.points)
