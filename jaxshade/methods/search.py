"""The local methods as searches.

A local method compares single numbers, the merit. From a feasible start that is the value, with infeasible points
at infinity. From an infeasible start it is the violation.
"""

import dataclasses
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxshade.core.fitness import Fitness, Members
from jaxshade.core.objective import Evaluation, Needs
from jaxshade.core.search import Proposal, Search, Start, Traits
from jaxshade.core.task import Task
from jaxshade.methods.attempt import first_point
from jaxshade.methods.differences import Differences
from jaxshade.methods.mts import Mts
from jaxshade.methods.result import LocalStatus
from jaxshade.ops.random import Random
from jaxshade.ops.rows import first_row, row_numbers, take
from jaxshade.ops.sorting import argsort
from jaxshade.pytree import select, state

#: Evaluations charged for an autodiff gradient, on top of the one for its value.
GRADIENT_COST = 2


@state
class LocalState:
    """One run of a local method.

    Attributes:
        best: The best of the points that the method chose. A neighbour for finite differences is not one.
        start_fitness: That of its first point, which decides what the merit is.
        length: If not None, the search ends with the sweep or iteration in which it passes this many evaluations.
        gained_at: For a search with `patience`, its count of evaluations at its latest gain.
        values, filled: For finite differences, the merits at a point and its neighbours, and how many are in.
        coarseness: For those, each coordinate's step as a multiple of the usual one.
    """

    method: Any
    best: Members
    start_fitness: Fitness
    evals: Array
    budget: Array
    length: Array | None
    gained_at: Array | None = None
    values: Array | None = None
    filled: Array | None = None
    coarseness: Array | None = None


def merit(fitness: Fitness, start: Fitness) -> Array:
    if fitness.violation is None or start.violation is None:
        return fitness.value
    return jnp.where(start.violation > 0, fitness.violation, fitness.feasible_value())


@dataclasses.dataclass(frozen=True)
class CoordinateSearch(Search):
    """MTS-LS1, a point at a time. With `patience`, it ends after so many sweeps' evaluations without a gain."""

    method: Mts
    patience: int | None = None

    def init(self, task: Task, start: Start) -> LocalState:
        x, key = first_point(task, start), start.key if self.method.key is None else self.method.key
        order = argsort(Random(key, 0, 1, x.dtype).uniform(len(x))[0])
        method = self.method.start(x, None, self.method.first_steps, order)
        return _counting_gains(begin(method, replace(task.unknown(), points=x), start.budget), self.patience)

    def ask(self, task: Task, state: LocalState) -> Proposal:
        return Proposal(points=state.method.point[None], count=jnp.int32(1))

    def tell(self, task: Task, state: LocalState, proposal: Proposal, evaluation: Evaluation) -> LocalState:
        first = _first_row(proposal, evaluation)
        start = _start_fitness(task, state, first, state.method.probes < 0)
        method = self.method.tell(state.method, merit(first.fitness, start))
        state = replace(state, method=method, start_fitness=start, evals=state.evals + evaluation.cost)
        return _with_best(state, first, first.fitness.beats(state.best.fitness))

    def done(self, task: Task, state: LocalState) -> Array:
        is_spent = (state.evals >= state.budget) | _has_stalled(state, self.patience, task.box.dim)
        if state.length is None:
            return is_spent
        has_swept = (state.method.probes >= task.box.dim) & ~state.method.upward
        return is_spent | (has_swept & (state.evals >= state.length))

    @property
    def traits(self) -> Traits:
        return Traits(rows=1, is_local=True)


class GradientUser(Search):
    """Without `differences` it asks the loop for gradients."""

    differences: Differences | None
    gradient_cost: int = GRADIENT_COST

    @property
    def traits(self) -> Traits:
        if self.differences is None:
            return Traits(rows=1, needs=Needs.GRADIENT, gradient_cost=self.gradient_cost, is_local=True)
        return Traits(self.differences.rows, is_local=True)


@dataclasses.dataclass(frozen=True)
class GradientSearch(GradientUser):
    """`Lbfgsb`, `Confirmed` or `ProjectedOptax`.

    Attributes:
        moves_on_ties: Whether the best point gives way to a later one of the same fitness.
        patience: If set, it ends after so many gradients without a gain.
        coarsens: Whether a step for a finite difference grows until it changes the value.
    """

    method: Any
    differences: Differences | None
    gradient_cost: int = GRADIENT_COST
    moves_on_ties: bool = False
    patience: int | None = None
    coarsens: bool = True

    def init(self, task: Task, start: Start) -> LocalState:
        member = replace(task.unknown(), points=first_point(task, start))
        return _counting_gains(self.begin_at(member, start.budget), self.patience)

    def begin_at(self, member: Members, budget: Array, length: Array | None = None) -> LocalState:
        x = member.points
        state = begin(self.method.start(x), member, budget, length)
        if self.differences is None:
            return state
        return replace(
            state, values=jnp.zeros(len(x) + 1, x.dtype), filled=jnp.int32(0), coarseness=jnp.ones_like(x)
        )

    def ask(self, task: Task, state: LocalState) -> Proposal:
        if self.differences is None or state.filled is None or state.coarseness is None:
            return Proposal(points=state.method.point[None], count=jnp.int32(1))
        points, count = self.differences.batch(state.method.point, state.filled, state.coarseness)
        return Proposal(points=points, count=jnp.minimum(count, state.budget - state.evals))

    def tell(self, task: Task, state: LocalState, proposal: Proposal, evaluation: Evaluation) -> LocalState:
        first = _first_row(proposal, evaluation)
        start = _start_fitness(task, state, first, state.evals == 0)
        state = replace(state, start_fitness=start, evals=state.evals + evaluation.cost)
        new, old = first.fitness, state.best.fitness
        is_better = ~old.beats(new) if self.moves_on_ties else new.beats(old)
        state = _with_best(state, first, is_better & _is_between_gradients(state))
        merits = merit(evaluation.fitness, start)
        if self.differences is not None:
            return self._tell_differences(self.differences, state, merits, proposal.count)
        gradient = evaluation.gradient
        assert gradient is not None
        if start.violation is not None and evaluation.violation_gradient is not None:
            gradient = jnp.where(start.violation > 0, evaluation.violation_gradient, gradient)
        return replace(state, method=self.method.tell(state.method, merits[0], gradient))

    def done(self, task: Task, state: LocalState) -> Array:
        is_over = (state.method.status != LocalStatus.RUNNING.value) | ~self.can_afford(
            state.budget - state.evals
        )
        is_over |= _has_stalled(
            state, self.patience, 1 + (self.gradient_cost if self.differences is None else task.box.dim)
        )
        if state.length is None:
            return is_over
        # Like SciPy, it looks at its limit only when an iteration has just ended.
        ends_iteration = (state.method.iterations > 0) & state.method.accepted & _is_between_gradients(state)
        return is_over | (ends_iteration & (state.evals > state.length))

    def can_afford(self, evals: Array) -> Array:
        return evals > self.traits.gradient_cost

    def _tell_differences(
        self, differences: Differences, state: LocalState, merits: Array, count: Array
    ) -> LocalState:
        assert state.values is not None and state.filled is not None
        rows = row_numbers(len(state.values)) - state.filled
        values = jnp.where((rows >= 0) & (rows < len(merits)), take(merits, rows), state.values)
        is_complete = state.filled + count == len(values)
        state = replace(state, values=values, filled=jnp.where(is_complete, 0, state.filled + count))
        return self._with_values(differences, state, is_complete)

    def _with_values(self, differences: Differences, state: LocalState, is_complete: Array) -> LocalState:
        assert state.values is not None and state.coarseness is not None
        point, values, old = state.method.point, state.values, state.coarseness

        def with_gradient() -> Any:
            return self.method.tell(state.method, values[0], differences.gradient(point, values, old))

        # A trial that has overshot may have a huge value, whose rounding says nothing of the others'.
        is_best = values[0] <= merit(state.best.fitness, state.start_fitness)
        coarseness = jnp.where(
            is_complete & is_best & self.coarsens, differences.coarser(point, values, old), old
        )
        method = lax.cond(is_complete & jnp.all(coarseness == old), with_gradient, lambda: state.method)
        return replace(state, method=method, coarseness=coarseness)


def begin(method: Any, member: Members, budget: Array, length: Array | None = None) -> LocalState:
    """A search from `member`, given its method's first state."""
    return LocalState(
        method=method,
        best=member,
        start_fitness=member.fitness,
        evals=jnp.int32(0),
        budget=budget,
        length=length,
    )


def _counting_gains(state: LocalState, patience: int | None) -> LocalState:
    return state if patience is None else replace(state, gained_at=state.evals)


def _with_best(state: LocalState, candidate: Members, is_better: Array) -> LocalState:
    gained_at = None if state.gained_at is None else jnp.where(is_better, state.evals, state.gained_at)
    return replace(state, best=select(is_better, candidate, state.best), gained_at=gained_at)


def _has_stalled(state: LocalState, patience: int | None, evals_each: int) -> Any:
    if patience is None or state.gained_at is None:
        return False
    return (state.evals - state.gained_at) // evals_each >= patience


def _first_row(proposal: Proposal, evaluation: Evaluation) -> Members:
    return first_row(Members(points=proposal.points, fitness=evaluation.fitness))


def _start_fitness(task: Task, state: LocalState, first: Members, is_start: Array) -> Fitness:
    """Without constraints the merit is always the value, and the start is not needed."""
    return select(is_start, first.fitness, state.start_fitness) if task.constrained else state.start_fitness


def _is_between_gradients(state: LocalState) -> Array:
    """Only then does a proposal start with a point that the method chose."""
    return jnp.bool_(True) if state.filled is None else state.filled == 0
