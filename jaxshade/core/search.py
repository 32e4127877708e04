"""What the loop needs of a search."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxshade.core.fitness import Members
from jaxshade.core.objective import Evaluation, Needs
from jaxshade.core.task import Task
from jaxshade.pytree import Settings, state


@dataclasses.dataclass(frozen=True)
class Traits:
    """What is known of a search before it runs.

    Attributes:
        rows: How many rows a proposal has.
        population_rows: How many its population has, if it shows one in its `summary`.
        gradient_cost: The evaluations that a gradient is charged, on top of the one for its value.
        is_local: Whether it only goes downhill from one point, so that constraints or integers stop it short.
        batches_well: Whether all runs do the same work at each step, so that `vmap` wastes nothing.
        gives_verdict: Whether it, or a search within it, can tell that more search is of no use.
        can_idle: Whether a run that has ended comes to no harm by further steps without live rows.
        skips_dead_rows: Whether in `Form.LOOPS` its work follows the live rows, so that smaller arrays gain little.
        narrowed: If its population shrinks, gives the same search in arrays of so many rows, which hold the leading
            rows of its own.
    """

    rows: int
    population_rows: int = 0
    needs: Needs = Needs.NOTHING
    gradient_cost: int = 0
    is_local: bool = False
    batches_well: bool = False
    gives_verdict: bool = False
    can_idle: bool = False
    skips_dead_rows: bool = True
    narrowed: "Callable[[int], Search] | None" = None


@state
class Start:
    """What a search begins with.

    Attributes:
        key: Two uint32 words, from which all of its draws follow.
        budget: The evaluations that it may spend, as int32. Its clock runs over these.
        x0: A point to start from, or a whole population.
    """

    key: Any
    budget: Any
    x0: Array | None = None


@state
class Proposal:
    """Points to evaluate, (rows, D), of which the first `count` are live, and what `tell` must know of them.

    Attributes:
        keys: For a noisy objective, two uint32 words for each row.
    """

    points: Array
    count: Array
    notes: Any = None
    keys: Array | None = None


@state
class Summary:
    """What a search shows of its population, for the record.

    Attributes:
        population: Best first, with `size` live rows.
        generations: How many it has made after the initial one.
        converged: Whether a stop rule has ended it.
        best: The best point that it has evaluated, if it knows that, which spares the loop from looking for it.
        doubt: With noise, by how much the value of that may be too low.
    """

    population: Members
    size: Array
    generations: Array
    converged: Array
    best: Members | None
    doubt: Array | None = None


class Search(Settings):
    """A state machine that asks for points and is told their fitness. Subclasses are frozen dataclasses.

    Its methods are pure and written for one run. They never see the objective or the record.
    """

    @property
    def traits(self) -> Traits:
        raise NotImplementedError

    def init(self, task: Task, start: Start) -> Any:
        raise NotImplementedError

    def ask(self, task: Task, state: Any) -> Proposal:
        """It must keep to the budget of its start."""
        raise NotImplementedError

    def tell(self, task: Task, state: Any, proposal: Proposal, evaluation: Evaluation) -> Any:
        """It must take `evaluation.cost` off its budget."""
        raise NotImplementedError

    def done(self, task: Task, state: Any) -> Array:
        """Whether it has spent its budget, or has nothing more to gain."""
        raise NotImplementedError

    def summary(self, task: Task, state: Any) -> Summary | None:
        return None


@state
class HybridState:
    """A hybrid's own state adds fields to these.

    Attributes:
        evals: What its searches have spent of `budget`. The loop counts them.
        states: The state of each.
        best: If not None, the loop keeps the best point here, and shows the searches no better one.
    """

    key: Array
    budget: Array
    evals: Array
    phase: Array
    states: tuple[Any, ...]
    best: Members | None


class Hybrid(Search):
    """A search that is made of others. In each phase one of them is active, and the loop asks and tells that one."""

    searches: tuple[Search, ...]

    def next_phase(self, task: Task, state: Any, best: Members) -> Any:
        """The state once the active search is done. `best` is the best point so far."""
        raise NotImplementedError

    def verdict(self, state: Any) -> Array | None:
        """If its traits say that it gives one: the status with which it has ended early, or else RUNNING."""
        return None

    def active(self, state: Any) -> Array:
        """The index of the active search."""
        return state.phase

    def done(self, task: Task, state: Any) -> Array:
        return state.evals >= state.budget

    def phase_is_over(self, task: Task, state: Any) -> Array:
        done = [search.done(task, own) for search, own in zip(self.searches, state.states, strict=True)]
        return jnp.stack(done)[self.active(state)]

    @property
    def phase_count(self) -> int:
        return len(self.searches)

    @property
    def traits(self) -> Traits:
        each = [search.traits for search in self.searches]
        return Traits(
            rows=max(traits.rows for traits in each),
            population_rows=max(traits.population_rows for traits in each),
            needs=functools.reduce(operator.or_, (traits.needs for traits in each)),
            gradient_cost=max(traits.gradient_cost for traits in each),
            is_local=all(traits.is_local for traits in each),
            gives_verdict=any(traits.gives_verdict for traits in each),
            batches_well=self.phase_count == 1 and each[0].batches_well,
            skips_dead_rows=all(traits.skips_dead_rows for traits in each),
        )


def searches_in(search: Search) -> list[Search]:
    """Those that ask for points themselves."""
    if not isinstance(search, Hybrid):
        return [search]
    return [inner for own in search.searches for inner in searches_in(own)]
