"""The SaDE of the authors' library, which stands in for SHADE in the ablation of SHADE-ILS."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxshade.core.declarations import flag, integer
from jaxshade.ops.rows import take
from jaxshade.parts.part import Generation, Outcome, Part, Trials
from jaxshade.pytree import select, state


@state
class SadeRate:
    mean: Array
    total: Array  # of the successful values in this period, and their number
    successes: Array

    @staticmethod
    def start(generation: Generation) -> "SadeRate":
        zero = generation.scalar(0)
        return SadeRate(mean=generation.scalar(0.5), total=zero, successes=zero)

    def in_this_call(self, generation: Generation) -> "SadeRate":
        """The authors' library starts afresh whenever evolution is called."""
        return select(generation.number == 1, SadeRate.start(generation), self)

    def after(self, drawn: Array, success: Array, is_due: Array, fewest: int) -> "SadeRate":
        """When a period ends with at least so many successes, the mean becomes theirs."""
        total = self.total + jnp.sum(drawn, where=success)
        successes = self.successes + jnp.sum(success).astype(total.dtype)
        return SadeRate(
            mean=jnp.where(is_due & (successes >= fewest), total / successes, self.mean),
            total=jnp.where(is_due, 0, total),
            successes=jnp.where(is_due, 0, successes),
        )


@dataclass(frozen=True)
class SadeParameters(Part):
    """F ~ Normal(0.5, 0.3) and CR ~ Normal(m, 0.1), where m becomes the mean successful CR of each period."""

    learning_period: int = integer(10, 1, "The generations after which SaDE renews the mean that it adapts.")
    keeps_mean: bool = flag(
        True, "Whether m outlasts a call of evolution. In the authors' library each call starts at 0.5."
    )

    gives = ("f", "cr")

    def init(self, generation: Generation) -> SadeRate:
        return SadeRate.start(generation)

    def apply(self, state: SadeRate, generation: Generation, trials: Trials) -> Trials:
        f = 0.5 + 0.3 * generation.random.normal()
        cr = self._rate(state, generation).mean + 0.1 * generation.random.normal()
        return trials.with_(f=f, cr=cr)

    def learn(self, state: SadeRate, generation: Generation, trials: Trials, outcome: Outcome) -> SadeRate:
        is_due = generation.number % self.learning_period == 0
        return self._rate(state, generation).after(trials.cr, outcome.success, is_due, fewest=1)

    def _rate(self, state: SadeRate, generation: Generation) -> SadeRate:
        return state if self.keeps_mean else state.in_this_call(generation)


@dataclass(frozen=True)
class IhdelsParameters(Part):
    """As the program of IHDELS calls SaDE: CR ~ Normal(0.9, 0.1), and F ~ Normal(m, 0.1).

    Each call of evolution starts with m = 0.5, which becomes the mean successful F of each period of 600 trials.
    """

    learning_period: int = integer(6, 1, "The generations after which SaDE renews the mean that it adapts.")

    gives = ("f", "cr")

    def init(self, generation: Generation) -> SadeRate:
        return SadeRate.start(generation)

    def apply(self, state: SadeRate, generation: Generation, trials: Trials) -> Trials:
        f = state.in_this_call(generation).mean + 0.1 * generation.random.normal()
        return trials.with_(f=f, cr=0.9 + 0.1 * generation.random.normal())

    def learn(self, state: SadeRate, generation: Generation, trials: Trials, outcome: Outcome) -> SadeRate:
        is_due = generation.number % self.learning_period == 0
        return state.in_this_call(generation).after(trials.f, outcome.success, is_due, fewest=2)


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
        members, x, f = generation.population.points, trials.parents.points, trials.f[:, None]
        k = generation.random.uniform()[:, None]
        a, b, c, d, e = (take(members, rows) for rows in self.donors(generation))
        bases = [a, a + f * (d - e), jnp.broadcast_to(members[0], x.shape), x + k * (a - x)]
        base = jnp.select([strategy[:, None] == i for i in range(4)], bases)
        return trials.with_(points=generation.box.clip(base + f * (b - c)), strategy=strategy)

    def learn(self, state: SadeTally, generation: Generation, trials: Trials, outcome: Outcome) -> SadeTally:
        used = trials.notes["strategy"][None] == jnp.arange(4)[:, None]
        successes = generation.scalar((used & outcome.success[None]).sum(axis=1))
        uses = generation.scalar(used.sum(axis=1))
        return SadeTally(successes=state.successes + successes, uses=state.uses + uses)
