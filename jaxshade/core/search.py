"""What the loop needs of a search."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxshade.core.fitness import Members
from jaxshade.core.objective import Evaluation
from jaxshade.core.task import Task
from jaxshade.pytree import Settings, select, state

#: The capacities of a population that keeps its arrays.
FULL = (1.0,)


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

    `init`, `ask`, `tell` and `done` are pure and written for one run. They never see the objective or the record.
    The other members tell the loop and the plan how to run it.
    """

    def init(self, task: Task, start: Start) -> Any:
        raise NotImplementedError

    def ask(self, task: Task, state: Any) -> Proposal:
        """It must keep to the budget of its start."""
        raise NotImplementedError

    def tell(self, task: Task, state: Any, proposal: Proposal, evaluation: Evaluation) -> Any:
        raise NotImplementedError

    def done(self, task: Task, state: Any) -> Array:
        """Whether it has spent its budget, or has nothing more to gain."""
        raise NotImplementedError

    def charged(self, state: Any, evals: Array) -> Any:
        """The state once its clock has counted evaluations that it did not ask for, such as repeats."""
        raise NotImplementedError

    def summary(self, task: Task, state: Any) -> Summary | None:
        return None

    @property
    def rows(self) -> int:
        """How many rows a proposal has."""
        raise NotImplementedError

    @property
    def population_rows(self) -> int:
        return 0

    @property
    def needs_gradient(self) -> bool:
        """Whether it asks for one point at a time, and is told the gradient there too."""
        return False

    @property
    def surcharge(self) -> int:
        """The evaluations that such a gradient is charged, on top of the one for its value."""
        return 0

    @property
    def reads_constraints(self) -> bool:
        """Whether it is told each constraint's value too, and with a gradient their Jacobian."""
        return False

    @property
    def is_local(self) -> bool:
        """Whether it only goes downhill from one point, and knows nothing of constraints and whole numbers."""
        return False

    @property
    def batches_well(self) -> bool:
        """Whether all runs do the same work at each step, so that `vmap` wastes nothing."""
        return False

    def stored_rows(self, dim: int) -> int:
        """About how many vectors of D numbers one run holds at a time."""
        raise NotImplementedError

    def stages(self, capacities: tuple[float, ...] = FULL) -> tuple["Stage", ...]:
        """This search in pieces that are compiled apart. A population gets arrays of these shares of its rows."""
        return (Stage(self, shares_clock=False),)


@dataclasses.dataclass(frozen=True)
class Stage(Settings):
    """A search that is compiled by itself. Runs go through stages in order, which changes none of their draws.

    Attributes:
        shares_clock: Whether the search's state has a `clock` that is the same in every run.
    """

    search: Search
    shares_clock: bool

    @property
    def only_cuts(self) -> bool:
        """Whether `enter` does nothing but cut the last rows off some arrays, which needs no compilation."""
        return False

    def enter(self, task: Task, start: Start, state: Any, evals: Array, best: Members) -> Any:
        """The state for a run that began with `start`, and left the stage before with this state and record."""
        return self.search.init(task, start)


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

    def active(self, state: Any) -> Array:
        """The index of the active search."""
        return state.phase

    def done(self, task: Task, state: Any) -> Array:
        return state.evals >= state.budget

    def charged(self, state: Any, evals: Array) -> Any:
        states = (
            select(self.active(state) == index, search.charged(own, evals), own)
            for index, (search, own) in enumerate(zip(self.searches, state.states, strict=True))
        )
        return dataclasses.replace(state, evals=state.evals + evals, states=tuple(states))

    def phase_is_over(self, task: Task, state: Any) -> Array:
        done = [search.done(task, own) for search, own in zip(self.searches, state.states, strict=True)]
        return jnp.stack(done)[self.active(state)]

    @property
    def phase_count(self) -> int:
        return len(self.searches)

    @property
    def rows(self) -> int:
        return max(search.rows for search in self.searches)

    @property
    def population_rows(self) -> int:
        return max(search.population_rows for search in self.searches)

    @property
    def needs_gradient(self) -> bool:
        return any(search.needs_gradient for search in self.searches)

    @property
    def surcharge(self) -> int:
        return max(search.surcharge for search in self.searches)

    @property
    def reads_constraints(self) -> bool:
        return any(search.reads_constraints for search in self.searches)

    @property
    def is_local(self) -> bool:
        return all(search.is_local for search in self.searches)

    @property
    def batches_well(self) -> bool:
        return self.phase_count == 1 and self.searches[0].batches_well

    def stored_rows(self, dim: int) -> int:
        return sum(search.stored_rows(dim) for search in self.searches)
