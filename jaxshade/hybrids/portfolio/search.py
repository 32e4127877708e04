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
from jaxshade.core.objective import Integrality, Needs
from jaxshade.core.record import Status
from jaxshade.core.search import Hybrid, Start, Traits
from jaxshade.core.task import Task
from jaxshade.hybrids.portfolio.flips import nothing_tried, with_tried
from jaxshade.hybrids.portfolio.initialization import (
    Initializer,
    PortfolioState,
    first_state,
    generations,
    largest_population,
    longest_descent,
)
from jaxshade.hybrids.portfolio.regimes import KIND_OF, Kind, Regime, Shares
from jaxshade.methods.attempt import is_rounding
from jaxshade.ops.random import Purpose, Random
from jaxshade.pytree import select

# A population waits until its regime is due this share of an attempt.
_LOOK_AHEAD = 0.2
# Evolution needs the evaluations for so many generations of its first size.
_FEWEST_GENERATIONS = 20


def kinds_for(regimes: tuple[Regime, ...]) -> list[Kind]:
    return sorted({KIND_OF[regime] for regime in regimes})


@dataclasses.dataclass(frozen=True)
class Portfolio(Hybrid):
    """It begins with the first of its `regimes`, and has a search for each of `kinds_for(regimes)`."""

    searches: tuple[Any, ...]
    regimes: tuple[Regime, ...]
    shares: Shares
    first_large_size: int
    integers: Integrality | None
    batch_size: int = 1

    @property
    def traits(self) -> Traits:
        """No one population stands for it."""
        return replace(super().traits, population_rows=0, is_local=False, gives_verdict=True)

    def init(self, task: Task, start: Start) -> PortfolioState:
        state = first_state(task, start, self.regimes[0], self.first_large_size)
        state = replace(state, tried=self.integers and nothing_tried())

        def first_of(kind: Kind) -> Any:
            def begin() -> Any:
                return self._initializer(task, state, task.unknown(), start.budget).begin(kind)

            return (
                begin()
                if kind == KIND_OF[self.regimes[0]]
                else jax.tree.map(jnp.zeros_like, jax.eval_shape(begin))
            )

        state = replace(state, states=tuple(map(first_of, self._searches)))
        return replace(state, phase=jnp.int32(self._phase_of(self.regimes[0])))

    def done(self, task: Task, state: PortfolioState) -> Array:
        return super().done(task, state) | (state.verdict != Status.RUNNING.value)

    def verdict(self, state: PortfolioState) -> Array:
        return state.verdict

    def next_phase(self, task: Task, state: PortfolioState, best: Members) -> PortfolioState:
        has_gained = _is_clearly_better(best.fitness, state.incumbent)
        state = self._concluded(task, state, best, has_gained)
        axes = self._state_of(Regime.AXES, state)
        verdict = state.evidence.verdict(axes is not None and axes.is_separable)
        is_ending = _may_stop(task) & (verdict != Status.RUNNING.value)
        wait = jnp.where(is_ending, state.evidence.wait(state.evals, task.box.dim), state.budget)
        state = replace(
            state,
            allocation=replace(
                state.allocation, current=self._next_regime(task, state, has_gained, is_ending)
            ),
            began_at=state.evals,
            incumbent=best.fitness,
            verdict=jnp.where(wait <= 0, verdict, Status.RUNNING.value),
        )
        initializer = self._initializer(task, state, best, wait)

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

    def _state_of(self, regime: Regime, state: PortfolioState) -> Any:
        return state.states[self._phase_of(regime)] if regime in self.regimes else None

    def _initializer(self, task: Task, state: PortfolioState, best: Members, wait: Array) -> Initializer:
        return Initializer(
            task, self._searches, state, best, self.shares, wait, self.integers, self.batch_size
        )

    def _concluded(
        self, task: Task, state: PortfolioState, best: Members, has_gained: Array
    ) -> PortfolioState:
        """With what the attempt that has ended has shown."""
        assert state.best is not None
        found, allocation = state.best, state.allocation.after(state.evals - state.began_at, has_gained)
        is_at, evidence = allocation.is_at, state.evidence
        luck = Random(state.key, state.evals, 1, task.box.dtype, Purpose.SELECT).uniform()[0]
        hopped = state.hopping.after_hop(found, best.fitness.feasible_value(), luck)
        hopping = select(is_at(Regime.HOP), hopped, state.hopping)
        if Kind.DESCENT in self._searches:
            descent, is_elsewhere = state.states[0], has_gained & is_at(Regime.FIRST, Regime.MULTISTART)
            hopping = hopping.taught(descent.covariance(), is_at(Regime.HOP), is_elsewhere)
            values = found.fitness.feasible_value(), state.incumbent.feasible_value()
            evidence = evidence.after(*values, state.evals, is_at(Regime.MULTISTART), descent.scale)
        return replace(
            state,
            allocation=allocation,
            hopping=hopping.moved_if(has_gained, found),
            large_size=jnp.where(is_at(Regime.LARGE), 2 * state.large_size, state.large_size),
            evidence=evidence,
            tried=self.integers and with_tried(state.tried, self.integers, found.points),
        )

    def _next_regime(self, task: Task, state: PortfolioState, has_gained: Array, is_ending: Array) -> Array:
        """The first of the choices that applies, or else the regime whose turn it is."""
        dim, left, allocation = task.box.dim, state.budget - state.evals, state.allocation
        is_at, model = allocation.is_at, self._state_of(Regime.MODEL, state)
        choices: dict[Regime, Array] = {}
        costs: dict[Regime, ArrayLike] = {}
        if (descent := self._searches.get(Kind.DESCENT)) is not None:
            has_descended = state.phase == 0
            # A population is slow to close in on active constraints, so its value says little about its basin.
            is_promising = has_gained | (Needs.CONSTRAINTS in descent.traits.needs)
            choices[Regime.LARGE] = left <= descent.traits.gradient_cost
            choices[Regime.REFINE] = is_promising & ~has_descended & ~is_at(Regime.MODEL)
            costs[Regime.HOP] = self.shares.walk_length * longest_descent(descent, dim)
        if model is not None:
            choices[Regime.FIRST] = is_at(Regime.MODEL) & ~model.is_rough
        choices[Regime.AXES] = (allocation.spent[Regime.AXES] == 0) & (left > 10 * dim)
        if model is not None:
            choices[Regime.MODEL] = (
                model.is_rough & ~model.is_over & (allocation.finder == Regime.MODEL.value)
            )
        choices[Regime.MULTISTART] = _may_stop(task) & state.evidence.is_promising

        if (evolution := self._searches.get(Kind.EVOLUTION)) is not None:
            due = allocation.due(self.shares, left)[Regime.EVOLVE]
            is_worth_it = (
                jnp.minimum(due, left.astype(due.dtype)) >= _FEWEST_GENERATIONS * evolution.traits.rows
            ) & ~is_ending
            costs[Regime.EVOLVE] = jnp.where(is_worth_it, self.shares.delay * due, jnp.inf)
        size = jnp.minimum(state.large_size, largest_population(dim, state.budget).astype(task.box.dtype))
        costs[Regime.LARGE] = _LOOK_AHEAD * generations(dim) * size
        chosen = allocation.next_in_turn(self.shares, costs)
        for regime, applies in reversed(choices.items()):
            if regime in self.regimes:
                chosen = jnp.where(applies, np.int32(regime), chosen)
        return chosen


def _may_stop(task: Task) -> Any:
    return task.may_stop is not None and task.may_stop


def _is_clearly_better(new: Fitness, old: Fitness) -> Array:
    """Two descents into one minimum end some roundings apart, and two that stay infeasible much further."""
    value, incumbent = new.feasible_value(), old.feasible_value()
    is_lower = (value < incumbent) & ~is_rounding((incumbent - value) / 16, value)
    if new.violation is None or old.violation is None:
        return is_lower
    return is_lower | (new.violation < 0.99 * old.violation)
