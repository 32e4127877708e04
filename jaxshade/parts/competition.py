"""The competition between strategies of LSHADE44 (Poláková, Tvrdík and Bujok, 2016)."""

import math
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from jaxshade.core.declarations import Scalar, flag, number
from jaxshade.ops.rows import choose_rows, row_numbers
from jaxshade.parts.memory import Memories, SuccessHistory
from jaxshade.parts.part import Generation, Outcome, Part, Trials
from jaxshade.pytree import state


@state
class Standings:
    """Each strategy's count of trials that were no worse than their parents, and its memories."""

    wins: Array
    memories: Memories


@dataclass(frozen=True)
class Competition(Part):
    """Each trial draws a strategy, and then F and CR from that strategy's own memories."""

    memory: SuccessHistory
    strategies: int = field(repr=False)
    prior_wins: Scalar = number(
        2, 1e-9, math.inf, "n0: a strategy's probability is proportional to its wins plus this."
    )
    reset_below: Scalar = number(
        0.05, 0, 1, "δ: once a strategy's probability is below this, all wins return to 0."
    )
    count_each_trial: bool = flag(
        False,
        "Whether the wins change after each trial, as in the paper, and not after each generation, as in its authors' "
        "program. The trials are then evaluated one at a time, which is far slower.",
    )

    equality_share = 0.4  # with more, LSHADE44's runs often end just short of feasible
    gives = ("f", "cr", "slot", "strategy")

    def init(self, generation: Generation) -> Standings:
        one = self.memory.init(generation)
        memories = jax.tree.map(lambda array: jnp.stack([array] * self.strategies), one)
        return Standings(wins=jnp.zeros(self.strategies, generation.box.dtype), memories=memories)

    def probabilities(self, wins: Array) -> Array:
        return (wins + self.prior_wins) / jnp.sum(wins + self.prior_wins)

    def strategies_for(self, wins: Array, draws: Array) -> Array:
        """One for each uniform draw."""
        cumulative = jnp.cumsum(self.probabilities(wins))
        return jnp.sum(draws[None] > cumulative[:-1, None], axis=0, dtype=jnp.int32)

    def counted(self, wins: Array, further: Array) -> Array:
        wins = wins + further
        return jnp.where(jnp.min(self.probabilities(wins)) < self.reset_below, 0, wins)

    def apply(self, state: Standings, generation: Generation, trials: Trials) -> Trials:
        strategy = self.strategies_for(state.wins, generation.random.uniform())
        f, cr = state.memories.f.values, state.memories.cr.values
        slot = strategy * f.shape[1] + generation.random.index(f.shape[1])
        return self.memory.draw(f.ravel(), cr.ravel(), slot, generation, trials).with_(strategy=strategy)

    def learn(self, state: Standings, generation: Generation, trials: Trials, outcome: Outcome) -> Standings:
        used = row_numbers(self.strategies)[:, None] == trials.notes["strategy"][None]
        wins = jnp.sum(used & outcome.not_worse[None], axis=1, dtype=state.wins.dtype)
        gains = jnp.where(used, outcome.gain[None], 0)
        return Standings(
            wins=self.counted(state.wins, wins),
            memories=jax.vmap(self.memory.remember, (0, None, 0))(state.memories, trials, gains),
        )


@dataclass(frozen=True)
class Either(Part):
    """One of two stateless parts for each trial: the second where its strategy is in `second_for`.

    The notes that they leave are dropped.
    """

    options: tuple[Part, Part]
    second_for: tuple[int, ...] = field(repr=False)

    @property
    def needs(self) -> tuple[str, ...]:  # type: ignore[override]
        first, second = self.options
        return first.needs + second.needs + (("strategy",) if self.second_for else ())

    @property
    def gives(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(
            step for step in ("mutants", "repair") if all(step in part.gives for part in self.options)
        )

    def apply(self, state: None, generation: Generation, trials: Trials) -> Trials:
        first, second = (part.apply(None, generation, trials) for part in self.options)
        takes_second = jnp.zeros(len(trials.f), bool)
        for strategy in self.second_for:
            takes_second |= trials.notes["strategy"] == strategy
        points, cr = choose_rows(takes_second, (second.points, second.cr), (first.points, first.cr))
        return trials.with_(points=points, cr=cr)
