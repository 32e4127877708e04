"""The SaDE of the authors' library, which stands in for SHADE in the ablation of SHADE-ILS."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxshade.core.declarations import integer
from jaxshade.ops.rows import take
from jaxshade.parts.part import Generation, Outcome, Part, Trials
from jaxshade.pytree import state


@state
class SadeRate:
    mean: Array
    total: Array  # of the successful CR in this period, and their number
    successes: Array


@dataclass(frozen=True)
class SadeParameters(Part):
    """F ~ Normal(0.5, 0.3) and CR ~ Normal(m, 0.1), where m becomes the mean successful CR of each period."""

    learning_period: int = integer(10, 1, "The generations after which SaDE renews its mean CR.")

    gives = ("f", "cr")

    def init(self, generation: Generation) -> SadeRate:
        return SadeRate(
            mean=generation.scalar(0.5), total=generation.scalar(0), successes=generation.scalar(0)
        )

    def apply(self, state: SadeRate, generation: Generation, trials: Trials) -> Trials:
        f = 0.5 + 0.3 * generation.random.normal()
        cr = state.mean + 0.1 * generation.random.normal()
        return trials.with_(f=f, cr=cr)

    def learn(self, state: SadeRate, generation: Generation, trials: Trials, outcome: Outcome) -> SadeRate:
        total = state.total + jnp.sum(trials.cr, where=outcome.success)
        successes = state.successes + generation.scalar(jnp.sum(outcome.success))
        due = generation.clock.generation % self.learning_period == 0
        return SadeRate(
            mean=jnp.where(due & (successes > 0), total / successes, state.mean),
            total=jnp.where(due, 0, total),
            successes=jnp.where(due, 0, successes),
        )


@state
class SadeTally:
    successes: Array
    uses: Array


@dataclass(frozen=True)
class SadeMutation(Part):
    """rand/1, rand/2, best/1 or current-to-rand/1, clipped to the box.

    Each is drawn in proportion to its success rate plus 0.01. The five donors are distinct, but may include
    the target. The authors' program lets a winning trial serve as a donor at once; on the shared generation
    step it does so from the next generation.
    """

    needs = ("f",)
    gives = ("mutants", "repair", "strategy")

    def init(self, generation: Generation) -> SadeTally:
        zeros = jnp.zeros(4, generation.box.dtype)
        return SadeTally(successes=zeros, uses=zeros)

    def donors(self, generation: Generation) -> list[Array]:
        rows: list[Array] = []
        for _ in range(5):
            rows.append(generation.random.index(generation.size, *rows))
        return rows

    def apply(self, state: SadeTally, generation: Generation, trials: Trials) -> Trials:
        cumulative = jnp.cumsum(state.successes / jnp.maximum(state.uses, 1) + 0.01)
        draw = generation.random.uniform()[:, None] * cumulative[-1]
        strategy = jnp.sum(draw > cumulative[None, :-1], axis=1)
        x, f = generation.population.points, trials.f[:, None]
        k = generation.random.uniform()[:, None]
        a, b, c, d, e = (take(x, rows) for rows in self.donors(generation))
        bases = [a, a + f * (d - e), jnp.broadcast_to(x[0], x.shape), x + k * (a - x)]
        base = jnp.select([strategy[:, None] == i for i in range(4)], bases)
        return trials.with_(points=generation.box.clip(base + f * (b - c)), strategy=strategy)

    def learn(self, state: SadeTally, generation: Generation, trials: Trials, outcome: Outcome) -> SadeTally:
        used = trials.notes["strategy"][None] == jnp.arange(4)[:, None]
        successes = generation.scalar((used & outcome.success[None]).sum(axis=1))
        uses = generation.scalar(used.sum(axis=1))
        return SadeTally(successes=state.successes + successes, uses=state.uses + uses)
