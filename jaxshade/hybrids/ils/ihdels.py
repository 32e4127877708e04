"""The outer loop of IHDELS (Molina and Herrera, 2015), where its program differs from that of SHADE-ILS."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxshade.core.fitness import Fitness
from jaxshade.core.search import Start
from jaxshade.core.task import Task
from jaxshade.hybrids.ils.search import EVOLUTION, SEARCH_AFTER, IlsState, IteratedSearch
from jaxshade.ops.random import derive_key
from jaxshade.pytree import state

# After so many calls of evolution in a row without a gain, it gets a second population, and then is dropped.
_PATIENCE = 5


@state
class IhdelsState(IlsState):
    #: The calls in a row without a gain. With the second population they count from `_PATIENCE`.
    misses: Array


@dataclass(frozen=True)
class IhdelsSearch(IteratedSearch):
    """The program hands evolution a copy of the population, so each call starts from the same random members.

    Its pools judge by absolute gains. It can also search groups of coordinates in turn; here there is one group.
    Here the incumbent replaces the worst member and not the first, and the phases have the lengths of SHADE-ILS, as
    Table I of its paper says. The program's phases are twice as long at D = 1000.
    """

    def init(self, task: Task, start: Start) -> IhdelsState:
        return IhdelsState(**vars(super().init(task, start)), misses=jnp.int32(0))

    def _following(self, state: Any) -> Array:
        phase = super()._following(state)
        return jnp.where((phase == EVOLUTION) & (state.misses >= 2 * _PATIENCE), SEARCH_AFTER, phase)

    def _gain(self, before: Fitness, after: Fitness) -> Array:
        # A gain from infinity or NaN would swamp all later ones.
        return jnp.where(jnp.isfinite(before.value), after.gain_over(before), 0)

    def _conclude(self, state: Any) -> Any:
        after: Any = super()._conclude(state)
        has_gained = after.incumbent.fitness.beats(state.incumbent.fitness)
        misses = jnp.where(has_gained, state.misses - state.misses % _PATIENCE, state.misses + 1)
        return replace(after, misses=jnp.where(state.phase == EVOLUTION, misses, state.misses))

    def _moved(self, task: Task, state: Any, key: Array) -> IlsState:
        moved = super()._moved(task, self._unevolved(task, state), key)
        return replace(moved, states=state.states)

    def _begin_evolution(self, task: Task, state: Any, key: Array) -> IlsState:
        return super()._begin_evolution(task, self._unevolved(task, state), key)

    def _unevolved(self, task: Task, state: IhdelsState) -> IhdelsState:
        key = jnp.where(state.misses < _PATIENCE, state.key, derive_key(state.key, 0))
        population = self._evolution.init(task, Start(key=key, budget=state.budget)).population
        clock = replace(state.evolution.clock, generation=jnp.int32(0))
        *local, exploration = state.states
        evolution = replace(state.evolution, population=population, clock=clock)
        return replace(state, states=(*local, replace(exploration, evolution=evolution)))
