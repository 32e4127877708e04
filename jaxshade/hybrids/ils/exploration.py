"""The differential evolution of SHADE-ILS, which pauses for the local searches and goes on where it was."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array

from jaxshade.core.fitness import Members
from jaxshade.core.objective import Evaluation
from jaxshade.core.search import Proposal, Search, Summary, Traits
from jaxshade.core.task import Task
from jaxshade.evolution.search import Evolution, EvolutionState
from jaxshade.ops.rows import as_row, choose_rows
from jaxshade.parts.selection import best_first
from jaxshade.pytree import state


@state
class ExplorationState:
    evolution: EvolutionState
    pause_at: Array  # it pauses after the generation in which its clock reaches this count
    incumbent: Members  # as it has entered the population, or NaN


@dataclass(frozen=True)
class Exploration(Search):
    evolution: Evolution

    def ask(self, task: Task, state: ExplorationState) -> Proposal:
        return self.evolution.ask(task, state.evolution)

    def tell(
        self, task: Task, state: ExplorationState, proposal: Proposal, evaluation: Evaluation
    ) -> ExplorationState:
        return replace(state, evolution=self.evolution.tell(task, state.evolution, proposal, evaluation))

    def done(self, task: Task, state: ExplorationState) -> Array:
        return self.evolution.done(task, state.evolution) | (state.evolution.clock.evals >= state.pause_at)

    def summary(self, task: Task, state: ExplorationState) -> Summary:
        """Row 0 may hold the incumbent's position with a stale fitness, which users must not be shown."""
        population = state.evolution.population
        is_incumbent = (population.points == state.incumbent.points[None]).all(axis=1)
        shown = choose_rows(is_incumbent, as_row(state.incumbent), population)
        shown = best_first(shown, jnp.ones(self.evolution.capacity, bool), None)
        return replace(self.evolution.summary(task, state.evolution), population=shown, best=None)

    @property
    def traits(self) -> Traits:
        return Traits(self.evolution.capacity, self.evolution.capacity)
