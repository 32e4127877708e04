"""Generations whose trials are evaluated one at a time, so that each strategy is drawn by the latest counts."""

import dataclasses
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshade.core.fitness import Fitness
from jaxshade.core.objective import Evaluation
from jaxshade.core.search import Proposal, Search, Start, Summary, Traits
from jaxshade.core.task import Task
from jaxshade.evolution.extra_steps import steps_among
from jaxshade.evolution.search import Evolution, EvolutionState
from jaxshade.ops.random import Purpose, Random
from jaxshade.ops.rows import row_numbers
from jaxshade.parts.competition import Competition
from jaxshade.pytree import state

# So many wins that no other strategy is drawn.
_ALL_WINS = 1e30


@state
class Sweep:
    """One run within a generation.

    Attributes:
        candidates: For each strategy, the trials that it would make of all rows.
        draws: For each row, the uniform number that chooses among them.
        strategies, fitness: Of the rows before `row`.
    """

    evolution: EvolutionState
    candidates: Proposal
    draws: Array
    wins: Array
    row: Array
    strategies: Array
    fitness: Fitness

    @property
    def is_over(self) -> Array:
        return (self.row > 0) & (self.row >= self.evolution.clock.trials)


def in_the_order_needed(evolution: Evolution) -> Search:
    for index, part in enumerate(evolution.parts):
        if isinstance(part, Competition) and part.count_each_trial:
            if steps_among(evolution.parts):
                raise ValueError("An ExtraStep needs whole generations, so count_each_trial must be False.")
            return TrialByTrial(evolution, index)
    return evolution


@dataclasses.dataclass(frozen=True)
class TrialByTrial(Search):
    """Algorithm 2 of Poláková, Tvrdík and Bujok (2016). `place` is that of the competition among the parts.

    Population, archive and memories still change only between generations, so the evolution makes every strategy's
    trial of each row beforehand, and is then told of those that were chosen.
    """

    evolution: Evolution
    place: int

    def init(self, task: Task, start: Start) -> Sweep:
        return self._begun(task, self.evolution.init(task, start))

    def ask(self, task: Task, state: Sweep) -> Proposal:
        (strategy,) = self._competition.strategies_for(state.wins, state.draws[state.row][None])
        count = (~self.done(task, state)).astype(jnp.int32)
        return Proposal(
            points=state.candidates.points[strategy, state.row][None], count=count, notes=strategy
        )

    def tell(self, task: Task, state: Sweep, proposal: Proposal, evaluation: Evaluation) -> Sweep:
        row, inner = state.row, state.evolution
        parent = jax.tree.map(lambda rows: rows[row], inner.population.fitness)
        has_won = ~parent.beats(evaluation.fitness)[0] & (inner.clock.generation > 0)
        is_winner = has_won & (row_numbers(len(state.wins)) == proposal.notes)
        state = replace(
            state,
            # The trial itself is charged with its generation.
            evolution=replace(inner, clock=inner.clock.charged(evaluation.cost - 1)),
            wins=self._competition.counted(state.wins, is_winner.astype(state.wins.dtype)),
            row=row + 1,
            strategies=state.strategies.at[row].set(proposal.notes),
            fitness=jax.tree.map(
                lambda rows, new: rows.at[row].set(new[0]), state.fitness, evaluation.fitness
            ),
        )
        # At most one round. A conditional would copy the whole state after every trial, and a loop does not.
        return lax.while_loop(lambda state: state.is_over, lambda state: self._next(task, state), state)

    def done(self, task: Task, state: Sweep) -> Array:
        return self.evolution.done(task, state.evolution)

    def summary(self, task: Task, state: Sweep) -> Summary:
        """The population does not yet hold this generation's trials, so it cannot say which point is best."""
        return replace(self.evolution.summary(task, state.evolution), best=None)

    @property
    def traits(self) -> Traits:
        return Traits(rows=1, population_rows=self.evolution.capacity)

    @property
    def _competition(self) -> Competition:
        part = self.evolution.parts[self.place]
        assert isinstance(part, Competition)
        return part

    def _begun(self, task: Task, inner: EvolutionState) -> Sweep:
        rows, dtype = self.evolution.capacity, task.box.dtype
        each_alone = _ALL_WINS * jnp.eye(self._competition.strategies, dtype=dtype)
        return Sweep(
            evolution=inner,
            candidates=lax.map(
                lambda wins: self.evolution.ask(task, self._with_wins(inner, wins)), each_alone
            ),
            draws=Random(inner.key, inner.clock.generation, rows, dtype, Purpose.OTHER).uniform(),
            wins=inner.parts[self.place].wins,
            row=jnp.int32(0),
            strategies=jnp.zeros(rows, jnp.int32),
            fitness=task.unknown(rows).fitness,
        )

    def _next(self, task: Task, state: Sweep) -> Sweep:
        def chosen(array: Array) -> Array:
            has_rows = array.shape[1:2] == state.strategies.shape
            return array[state.strategies, row_numbers(len(state.strategies))] if has_rows else array[0]

        trials = replace(jax.tree.map(chosen, state.candidates), count=state.row)
        inner = self.evolution.tell(
            task, state.evolution, trials, Evaluation(fitness=state.fitness, cost=state.row)
        )
        return self._begun(task, self._with_wins(inner, state.wins))

    def _with_wins(self, inner: EvolutionState, wins: Array) -> EvolutionState:
        parts = list(inner.parts)
        parts[self.place] = replace(parts[self.place], wins=wins)
        return replace(inner, parts=tuple(parts))
