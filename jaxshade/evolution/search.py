"""The one generation step of differential evolution, over arrays of fixed capacity."""

import dataclasses
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxshade.core.convergence import StopRule
from jaxshade.core.fitness import Members
from jaxshade.core.objective import Evaluation
from jaxshade.core.search import FULL, Proposal, Search, Stage, Start, Summary
from jaxshade.core.task import Task
from jaxshade.evolution.epsilon import epsilon_at, initial_epsilon, share_under_equality
from jaxshade.ops.devices import repeat_while
from jaxshade.ops.random import Purpose, Random
from jaxshade.ops.rows import first_row, row_numbers
from jaxshade.parts.clock import Clock
from jaxshade.parts.part import Generation, Outcome, Part, Trials
from jaxshade.parts.population import SMALLEST_POPULATION, Population
from jaxshade.parts.selection import Selection
from jaxshade.pytree import is_traced, select, state


@state
class EvolutionState:
    """One run between two generations.

    Attributes:
        parts, stop_rules: The state of each.
        epsilon: With constraints, the ε level at t = 0.
        converged: With stop rules, whether one has been met.
    """

    key: Array
    clock: Clock
    population: Members
    archive: Any
    parts: tuple[Any, ...]
    epsilon: Array | None
    stop_rules: tuple[Any, ...]
    converged: Array | None


@dataclasses.dataclass(frozen=True)
class Evolution(Search):
    """A recipe's parts at work, in arrays of `capacity` rows, until the population fits in `next_capacity`."""

    sizes: Population
    parts: tuple[Part, ...]
    selection: Selection
    stop_rules: tuple[StopRule, ...]
    initial_size: int
    capacity: int
    next_capacity: int = 0
    #: Tells apart the programs of a user's parts that are equal, but read other data.
    revision: str = dataclasses.field(default="", kw_only=True)

    def init(self, task: Task, start: Start) -> EvolutionState:
        box, rules = task.box, self._stop_rules(task)
        random = Random(start.key, 0, self.capacity, box.dtype, Purpose.START)
        points = box.at(random.uniform(box.dim))
        if start.x0 is not None:
            points = start.x0 if start.x0.ndim == 2 else points.at[0].set(start.x0)
        population = replace(task.unknown(self.capacity), points=points)
        state = EvolutionState(
            key=start.key,
            clock=Clock.start(self.initial_size, start.budget, box.dtype),
            population=population,
            archive=self.selection.init(population),
            parts=(),
            epsilon=jnp.zeros((), box.dtype) if task.constrained else None,
            stop_rules=tuple(rule.init() for rule in rules),
            converged=jnp.bool_(False) if rules else None,
        )
        generation = replace(self._generation(task, state, Purpose.START), random=random)

        def settled(leaf: Any) -> Array:
            array = jnp.asarray(leaf)
            return array.astype(box.dtype if jnp.issubdtype(array.dtype, jnp.floating) else array.dtype)

        return replace(
            state, parts=jax.tree.map(settled, tuple(part.init(generation) for part in self.parts))
        )

    def ask(self, task: Task, state: EvolutionState) -> Proposal:
        """The parts build the trials, one after another. In generation 0 the trials are the initial population."""
        generation, parents = self._generation(task, state, Purpose.PROPOSE), state.population
        unset = jnp.zeros(self.capacity, task.box.dtype)
        trials = Trials(parents=parents, points=parents.points, f=unset, cr=unset, notes={})
        for part, part_state in zip(self.parts, state.parts, strict=True):
            trials = part.apply(part_state, generation, trials)
        points = jnp.where(generation.is_first, parents.points, trials.points)
        count = (
            state.clock.trials
            if state.converged is None
            else jnp.where(state.converged, 0, state.clock.trials)
        )
        # A proposal may leave the program that made it, so its notes repeat nothing that `tell` has anyway.
        own_parents = None if trials.parents is parents else trials.parents
        return Proposal(points=points, count=count, notes=(own_parents, trials.f, trials.cr, trials.notes))

    def tell(
        self, task: Task, state: EvolutionState, proposal: Proposal, evaluation: Evaluation
    ) -> EvolutionState:
        """Select among the live trials, shrink the population, and let the parts learn."""
        parents, f, cr, notes = proposal.notes
        trials = Trials(parents=parents or state.population, points=proposal.points, f=f, cr=cr, notes=notes)
        live = row_numbers(self.capacity) < proposal.count
        fitness = evaluation.fitness.only(live)
        if fitness.violation is not None and state.epsilon is not None:
            first = initial_epsilon(fitness.violation, proposal.count)
            state = replace(state, epsilon=jnp.where(state.clock.generation == 0, first, state.epsilon))
        generation = self._generation(task, state, Purpose.SELECT)
        new, old = fitness.relaxed(generation.epsilon), trials.parents.fitness.relaxed(generation.epsilon)
        success, not_worse = new.beats(old) & ~generation.is_first, live & ~old.beats(new)

        clock = self.sizes.tick(state.clock, self.initial_size)
        evaluated = Members(points=trials.points, fitness=fitness)
        population, archive = self.selection.select(generation, evaluated, success, not_worse, clock.size)
        gain = jnp.where(success, new.gain_over(old), 0)
        outcome = Outcome(
            success=success, not_worse=not_worse, gain=gain, survivors=population, next_clock=clock
        )
        learnt = tuple(
            part.learn(part_state, generation, trials, outcome)
            for part, part_state in zip(self.parts, state.parts, strict=True)
        )
        learnt = jax.tree.map(lambda new, old: jnp.asarray(new).astype(old.dtype), learnt, state.parts)
        parts = select(generation.is_first, state.parts, learnt)
        state = replace(state, clock=clock, population=population, archive=archive, parts=parts)
        return self._apply_stop_rules(task, state, success.any())

    def done(self, task: Task, state: EvolutionState) -> Array:
        is_over = (state.clock.evals >= state.clock.budget) | (state.clock.size <= self.next_capacity)
        return is_over if state.converged is None else is_over | state.converged

    def charged(self, state: EvolutionState, evals: Array) -> EvolutionState:
        clock = state.clock
        return replace(state, clock=clock.after(jnp.minimum(clock.evals + evals, clock.budget)))

    def summary(self, task: Task, state: EvolutionState) -> Summary:
        return Summary(
            population=state.population,
            size=state.clock.size,
            generations=jnp.maximum(state.clock.generation - 1, 0),
            # While infeasible points are tolerated, the population can lose the best feasible one.
            best=None if task.constrained else first_row(state.population),
            converged=jnp.bool_(False) if state.converged is None else state.converged,
        )

    @property
    def rows(self) -> int:
        return self.capacity

    @property
    def population_rows(self) -> int:
        return self.capacity

    @property
    def batches_well(self) -> bool:
        return True

    def stored_rows(self, dim: int) -> int:
        in_parts = sum(part.stored_rows(dim) for part in self.parts)
        return 3 * self.capacity + self.selection.archive_rows(self.capacity) + in_parts

    def stages(self, capacities: tuple[float, ...] = FULL) -> tuple[Stage, ...]:
        """Move to smaller arrays as the population allows, so that few rows are dead."""
        rows = [self.capacity]
        if len(capacities) > 1 and not is_traced(self.sizes):
            last_size = max(self.sizes.last_size(self.initial_size), SMALLEST_POPULATION)
            for share in capacities[1:]:
                if 2 * last_size < int(share * self.capacity) < rows[-1]:
                    rows.append(int(share * self.capacity))
        first, *smaller = (
            replace(self, capacity=capacity, next_capacity=next_capacity)
            for capacity, next_capacity in zip(rows, [*rows[1:], 0], strict=True)
        )
        return Stage(first, shares_clock=True), *(_Shrunk(search, shares_clock=True) for search in smaller)

    def _stop_rules(self, task: Task) -> tuple[StopRule, ...]:
        return self.stop_rules if task.tolerances is None else (task.tolerances, *self.stop_rules)

    def _apply_stop_rules(self, task: Task, state: EvolutionState, improved: Array) -> EvolutionState:
        if state.converged is None:
            return state
        live = row_numbers(self.capacity) < state.clock.size
        converged, rule_states = state.converged, []
        for rule, rule_state in zip(self._stop_rules(task), state.stop_rules, strict=True):
            rule_state, is_met = rule.update(rule_state, task.box, state.population, live, improved)
            converged = converged | is_met
            rule_states.append(rule_state)
        return replace(state, stop_rules=tuple(rule_states), converged=converged)

    def _generation(self, task: Task, state: EvolutionState, purpose: Purpose) -> Generation:
        clock = state.clock

        def count_generations() -> Array:
            last = repeat_while(
                lambda clock: clock.evals < clock.budget,
                lambda clock: self.sizes.tick(clock, self.initial_size),
                Clock.start(self.initial_size, clock.budget, task.box.dtype),
                burst=64,
            )
            return last.generation - 1

        return Generation(
            box=task.box,
            clock=clock,
            population=state.population,
            archive=state.archive,
            epsilon=self._epsilon(task, state),
            random=Random(state.key, clock.generation, self.capacity, task.box.dtype, purpose),
            count_generations=count_generations,
        )

    def _epsilon(self, task: Task, state: EvolutionState) -> Array | None:
        violations, clock = state.population.fitness.violation, state.clock
        if state.epsilon is None or violations is None:
            return None
        shrinks = self.sizes.shrinks(self.initial_size, clock.t.dtype)
        share = share_under_equality((part.equality_share for part in self.parts), shrinks)
        live = row_numbers(self.capacity) < clock.size
        return epsilon_at(state.epsilon, clock.t, violations, live, task.has_equality, share)


@dataclasses.dataclass(frozen=True)
class _Shrunk(Stage):
    """The same evolution goes on in smaller arrays."""

    search: Evolution

    @property
    def only_cuts(self) -> bool:
        return True

    def enter(
        self, task: Task, start: Start, state: EvolutionState, evals: Array, best: Members
    ) -> EvolutionState:
        capacity = self.search.capacity
        population = jax.tree.map(lambda array: array[:capacity], state.population)
        return replace(
            state, population=population, archive=self.search.selection.shrink(state.archive, capacity)
        )
