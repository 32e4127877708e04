"""What a part is, and what it sees of a generation."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxshade.core.bounds import Box
from jaxshade.core.fitness import Members
from jaxshade.core.settings import Configurable
from jaxshade.ops.live import over_live_rows, rows_at
from jaxshade.ops.random import Random
from jaxshade.ops.rows import choose_rows, row_numbers, take
from jaxshade.ops.sorting import argsort
from jaxshade.parts.clock import Clock
from jaxshade.pytree import state

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Generation:
    """One run as a generation starts.

    Attributes:
        box: Has `lower`, `upper`, `width`, `dim` and `dtype`.
        population: The `points` and their `fitness`, best first. Only the first `size` rows are live.
        archive: What the recipe's selection keeps beside the population, or None.
        random: Has `uniform`, `normal`, `cauchy`, `index`, `rank` and `f_and_cr`, which draw for each row.
        epsilon: Up to which violation a point now counts as feasible, or None without constraints.
        count_generations: Gives the number of generations in the whole run, by stepping through them.
    """

    box: Box
    clock: Clock
    population: Members
    archive: Any
    epsilon: Array | None
    random: Random
    count_generations: Callable[[], Array]

    @property
    def t(self) -> Array:
        """The fraction of the budget that is spent."""
        return self.clock.t

    @property
    def size(self) -> Array:
        """How many members there are. Arrays may have more rows."""
        return self.clock.size

    @property
    def rows(self) -> Array:
        """Each row's number, which is its member's rank."""
        return jnp.asarray(self.random.first).astype(jnp.int32) + row_numbers(self.random.rows)

    @property
    def live(self) -> Array:
        """Which rows hold members."""
        return self.rows < self.size

    @property
    def number(self) -> Array:
        """The generation's number. Number 0 evaluates the initial population, and what parts do in it is dropped."""
        return self.clock.generation

    @property
    def archived(self) -> Array:
        """How many archived points there are. An archive has them in `points`, and their count in `filled`."""
        return self.archive.filled if hasattr(self.archive, "filled") else jnp.int32(0)

    @property
    def is_first(self) -> Array:
        """Generation 0 evaluates the initial population; nothing is learnt from it."""
        return self.clock.generation == 0

    def scalar(self, value: Any) -> Array:
        """A number or an array in the search's dtype."""
        return jnp.asarray(value).astype(self.box.dtype)

    def share_of_size(self, share: ArrayLike, at_least: int = 1) -> Array:
        """A fraction of the population as a count, rounded down."""
        return jnp.minimum(
            jnp.maximum((share * self.scalar(self.size)).astype(jnp.int32), at_least), self.size
        )

    def members_or_archived(self, rows: Array) -> Array:
        """The points of these members, where `size + k` stands for archived point k."""
        members = take(self.population.points, rows)
        if not hasattr(self.archive, "filled"):
            return members
        return choose_rows(rows < self.size, members, take(self.archive.points, rows - self.size))

    def over_live_rows(self, function: Callable[["Generation"], T], onto: Any = None) -> T:
        """`function(generation)`, which a CPU calls for one block of the live rows after another."""

        def of_block(first: Array, rows: int) -> T:
            with self.random.for_rows(first, rows) as random:
                return function(dataclasses.replace(self, random=random))

        return over_live_rows(of_block, self.size, self.random.rows, onto)

    def own_rows(self, tree: T) -> T:
        """Within such a block, its part of each array that has a row for every member."""
        capacity, random = len(self.population.points), self.random
        if random.rows == capacity:
            return tree
        return jax.tree.map(
            lambda array: (
                rows_at(array, random.first, random.rows) if array.shape[:1] == (capacity,) else array
            ),
            tree,
        )

    def ascending(self, values: Array) -> Array:
        """The live rows' values in rising order, and then the others'."""
        return take(values, argsort(jnp.where(self.live, values, jnp.inf), count=self.size))


@state
class Trials:
    """A generation's trials, a row each, as the parts build them one after another.

    Attributes:
        parents: What each trial starts from and competes with.
        points: First the parents' points, then the mutants, and at last the trials.
        f: The scale factor F.
        cr: The crossover rate CR.
        notes: Whatever else one part leaves for a later one, or for its own `learn`.
    """

    parents: Members
    points: Array
    f: Array
    cr: Array
    notes: dict[str, Array]

    def with_(self, **changes: ArrayLike) -> "Trials":
        """A copy with new `points`, `f` or `cr`, where one number serves all rows. Other names go into the notes."""
        notes: dict[str, Any] = {name: jnp.asarray(value) for name, value in changes.items()}
        fields = {name: notes.pop(name) for name in ("points", "f", "cr") if name in notes}
        for name, new in fields.items():
            old = getattr(self, name)
            if new.shape != old.shape and new.ndim:
                raise ValueError(
                    f"The trials' {name} must have shape {old.shape}, but would have {new.shape}."
                )
            fields[name] = jnp.broadcast_to(new.astype(old.dtype), old.shape)
        return dataclasses.replace(self, **fields, notes=self.notes | notes)


@state
class Outcome:
    """How the trials fared. Rows that were not evaluated have no success and no gain.

    Attributes:
        success: Strictly better than the parent.
        not_worse: A success or a tie.
        gain: By how much a success is better.
        survivors: The next population, best first.
        next_clock: The next generation's clock, whose size says how many survivors are live.
    """

    success: Array
    not_worse: Array
    gain: Array
    survivors: Members
    next_clock: Clock

    @property
    def next_t(self) -> Array:
        """The fraction of the budget that is spent, with this generation."""
        return self.next_clock.t

    @property
    def next_size(self) -> Array:
        return self.next_clock.size


class Part(Configurable):
    """One rule on the way from parents to trials: a frozen dataclass of settings, with a state of its own.

    A part's methods are JAX functions of one run. The state is an array, or a tuple, `NamedTuple` or dict of them.
    In a part of your own, an array that has a row for each member follows its individuals as the population is sorted
    and shrinks. A trial that replaces its parent takes over that parent's row. Rows not in use hold zeros.
    """

    #: What `apply` relies on: notes, the kind of archive, or "f", "cr" and "mutants". A recipe checks that.
    needs: ClassVar[tuple[str, ...]] = ()
    #: What `apply` leaves. A part that brings every trial into the box gives "repair".
    gives: ClassVar[tuple[str, ...]] = ()
    #: Whether one of our own rules makes a trial from other rows' trials or draws. A user's always gets all rows.
    needs_all_rows = False
    #: The most of the violations' range that may be tolerated under an equality. See `epsilon`.
    equality_share = 1.0

    def init(self, generation: Generation) -> Any:
        """The state before the first generation. Only the first axis of an array may depend on the population."""
        return None

    def apply(self, state: Any, generation: Generation, trials: Trials) -> Trials:
        """The trials after this rule, from `trials.with_`."""
        raise NotImplementedError(f"{type(self).__name__} needs a method apply(state, generation, trials).")

    def learn(self, state: Any, generation: Generation, trials: Trials, outcome: Outcome) -> Any:
        """The state for the next generation, once the trials have been evaluated.

        Rows are still in the order of the trials.
        """
        return state


class ExtraStep(Part):
    """A part that spends evaluations of its own, as opposition-based learning and local search do.

    After each generation the part has up to `rounds` rounds, and proposes at most one point per individual in each.
    The evaluations count against the budget, and so advance t. In `propose` and `adopt`, `generation` is the one that
    is about to start, which is number 1 after the first population. A run's result is the best point evaluated, whether
    or not it was adopted. The part may stand anywhere in a recipe.
    """

    #: The most rounds after one generation. They end sooner with one in which no point is wanted.
    rounds = 1

    def apply(self, state: Any, generation: Generation, trials: Trials) -> Trials:
        return trials

    def propose(self, state: Any, generation: Generation) -> tuple[Array, ArrayLike]:
        """A point for each row, and which of them are wanted. Those are clipped to the box, and evaluated."""
        raise NotImplementedError(f"{type(self).__name__} needs a method propose(state, generation).")

    def adopt(
        self, state: Any, generation: Generation, proposed: Members, evaluated: Array
    ) -> tuple[Any, Members | tuple[Members, ...]]:
        """The next state, and the next population in any order, or several sets of members of which the best stay.

        Rows of `proposed` that were not `evaluated` have the worst fitness. By default, a point replaces the member
        in its row if it is better.
        """
        members, epsilon = generation.population, generation.epsilon
        is_better = proposed.fitness.relaxed(epsilon).beats(members.fitness.relaxed(epsilon))
        return state, choose_rows(is_better, proposed, members)
