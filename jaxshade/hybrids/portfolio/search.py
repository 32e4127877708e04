"""One attempt after another, each by the search that its regime calls for."""

import dataclasses
import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshade.core.fitness import Fitness, Members
from jaxshade.core.objective import Needs
from jaxshade.core.search import Hybrid, Start, Traits
from jaxshade.core.task import Task
from jaxshade.hybrids.portfolio.initialization import (
    Initializer,
    PortfolioState,
    first_state,
    generations,
    largest_population,
    longest_descent,
)
from jaxshade.hybrids.portfolio.regimes import KIND_OF, Allocation, Kind, Regime, Shares
from jaxshade.methods.attempt import is_rounding
from jaxshade.ops.random import Purpose, Random
from jaxshade.pytree import select

# A population waits until its regime is due this share of an attempt.
_LOOK_AHEAD = 0.2


def least_to_evolve(dim: int) -> int:
    """The least budget of which differential evolution gets a share."""
    return min(250 * dim, 2000) * dim


def kinds_for(regimes: tuple[Regime, ...]) -> list[Kind]:
    return sorted({KIND_OF[regime] for regime in regimes})


@dataclasses.dataclass(frozen=True)
class Portfolio(Hybrid):
    """It begins with the first of its `regimes`, and has a search for each of `kinds_for(regimes)`."""

    searches: tuple[Any, ...]
    regimes: tuple[Regime, ...]
    shares: Shares
    first_large_size: int

    @property
    def traits(self) -> Traits:
        """No one population stands for it."""
        return replace(super().traits, population_rows=0, is_local=False)

    def init(self, task: Task, start: Start) -> PortfolioState:
        state = first_state(task, start, self.regimes[0], self.first_large_size)
        first = KIND_OF[self.regimes[0]]
        for kind in self._searches:
            begin = functools.partial(self._initializer(task, state, task.unknown()).begin, kind)
            own = begin() if kind == first else jax.tree.map(jnp.zeros_like, jax.eval_shape(begin))
            state = replace(state, states=(*state.states, own))
        return replace(state, phase=jnp.int32(self._phase_of(self.regimes[0])))

    def next_phase(self, task: Task, state: PortfolioState, best: Members) -> PortfolioState:
        assert state.best is not None
        found, has_gained = state.best, _is_clearly_better(best.fitness, state.incumbent)
        allocation = state.allocation.after(state.evals - state.began_at, has_gained)
        luck = Random(state.key, state.evals, 1, task.box.dtype, Purpose.SELECT).uniform()[0]
        hopped = state.hopping.after_hop(found, best.fitness.feasible_value(), luck)
        hopping = select(allocation.is_at(Regime.HOP), hopped, state.hopping)
        if Kind.DESCENT in self._searches:
            is_elsewhere = has_gained & allocation.is_at(Regime.FIRST, Regime.MULTISTART)
            hopping = hopping.taught(state.states[0].covariance(), allocation.is_at(Regime.HOP), is_elsewhere)
        state = replace(
            state,
            allocation=replace(allocation, current=self._next_regime(task, state, allocation, has_gained)),
            hopping=hopping.moved_if(has_gained, found),
            large_size=jnp.where(allocation.is_at(Regime.LARGE), 2 * state.large_size, state.large_size),
            began_at=state.evals,
            incumbent=best.fitness,
        )
        initializer = self._initializer(task, state, best)

        def with_new(index: int, kind: Kind) -> tuple[Any, ...]:
            return *state.states[:index], initializer.begin(kind), *state.states[index + 1 :]

        phase = jnp.array([self._phase_of(regime) for regime in Regime], jnp.int32)[state.allocation.current]
        branches = [functools.partial(with_new, *pair) for pair in enumerate(self._searches)]
        return replace(state, phase=phase, states=lax.switch(phase, branches), best=task.unknown())

    @property
    def _searches(self) -> dict[Kind, Any]:
        return dict(zip(kinds_for(self.regimes), self.searches, strict=True))

    def _phase_of(self, regime: Regime) -> int:
        return kinds_for(self.regimes).index(KIND_OF[regime]) if regime in self.regimes else 0

    def _initializer(self, task: Task, state: PortfolioState, best: Members) -> Initializer:
        return Initializer(task, self._searches, state, best, self.shares)

    def _next_regime(
        self, task: Task, state: PortfolioState, allocation: Allocation, has_gained: Array
    ) -> Array:
        dim, left = task.box.dim, state.budget - state.evals
        choices: dict[Regime, Array] = {}
        costs: dict[Regime, ArrayLike] = {}
        if (descent := self._searches.get(Kind.DESCENT)) is not None:
            has_descended = state.phase == 0
            # A population is slow to close in on active constraints, so its value says little about its basin.
            is_promising = has_gained | (Needs.CONSTRAINTS in descent.traits.needs)
            cannot_descend = left <= descent.traits.gradient_cost
            is_unfinished = has_gained & has_descended & ~state.states[0].is_settled
            choices[Regime.FOLLOW], choices[Regime.LARGE] = is_unfinished | cannot_descend, cannot_descend
            choices[Regime.REFINE] = is_promising & ~has_descended & ~allocation.is_at(Regime.FOLLOW)
            costs[Regime.HOP] = self.shares.walk_length * longest_descent(descent, dim)
        choices[Regime.AXES] = (allocation.spent[Regime.AXES] == 0) & (left > 10 * dim)
        choices[Regime.EVOLVE] = (left >= least_to_evolve(dim) // 2) & allocation.is_time_to_evolve(
            state.budget
        )

        if Kind.CMA_ES in self._searches:
            size = jnp.minimum(state.large_size, largest_population(dim, state.budget).astype(task.box.dtype))
            costs[Regime.LARGE] = _LOOK_AHEAD * generations(dim) * size
        chosen = allocation.next_in_turn(self.shares, costs)
        for regime, applies in reversed(choices.items()):
            if regime in self.regimes:
                chosen = jnp.where(applies, np.int32(regime), chosen)
        return chosen


def _is_clearly_better(new: Fitness, old: Fitness) -> Array:
    """Two descents into one minimum end some roundings apart, and two that stay infeasible much further."""
    value, incumbent = new.feasible_value(), old.feasible_value()
    is_lower = (value < incumbent) & ~is_rounding((incumbent - value) / 16, value)
    if new.violation is None or old.violation is None:
        return is_lower
    return is_lower | (new.violation < 0.99 * old.violation)
