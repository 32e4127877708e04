"""The one generation step of differential evolution, over arrays of fixed capacity."""

import contextlib
import dataclasses
import functools
import itertools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshade.core.convergence import StopRule
from jaxshade.core.fitness import Members
from jaxshade.core.objective import Evaluation
from jaxshade.core.search import Proposal, Search, Start, Summary, Traits
from jaxshade.core.task import Task
from jaxshade.evolution.epsilon import epsilon_at, initial_epsilon, share_under_equality
from jaxshade.evolution.extra_steps import Round, adopted, next_round, steps_among
from jaxshade.evolution.individuals import followed, has_member_rows, numbered, unnumbered
from jaxshade.ops.devices import on_whole_arrays, repeat_while
from jaxshade.ops.live import computed
from jaxshade.ops.random import Purpose, Random
from jaxshade.ops.rows import first_row, row_numbers
from jaxshade.parts.clock import Clock
from jaxshade.parts.labels import Labels
from jaxshade.parts.part import Generation, Outcome, Part, Trials
from jaxshade.parts.population import Population, constant_size
from jaxshade.parts.selection import Selection
from jaxshade.parts.wiring import is_users, name_of, works_by_rows
from jaxshade.pytree import select, state


@state
class EvolutionState:
    """One run between two generations.

    Attributes:
        parts, stop_rules: The state of each.
        epsilon: With constraints, the ε level at t = 0.
        converged: With stop rules, whether one has been met.
        waiting: With parts that are an `ExtraStep`, the points that are evaluated before the next generation.
    """

    key: Array
    clock: Clock
    population: Members
    archive: Any
    parts: tuple[Any, ...]
    epsilon: Array | None
    stop_rules: tuple[Any, ...]
    converged: Array | None
    waiting: Round | None = None


@dataclasses.dataclass(frozen=True)
class _InitialPopulation(Part):
    """In generation 0 the trials are the initial population."""

    def apply(self, state: None, generation: Generation, trials: Trials) -> Trials:
        members = generation.own_rows(generation.population.points)
        return trials.with_(points=jnp.where(generation.is_first, members, trials.points))


@dataclasses.dataclass(frozen=True)
class Evolution(Search):
    """A recipe's parts at work, in arrays of `capacity` rows."""

    sizes: Population
    parts: tuple[Part, ...]
    selection: Selection
    stop_rules: tuple[StopRule, ...]
    initial_size: int
    capacity: int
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
            waiting=Round.none(population) if steps_among(self.parts) else None,
        )
        generation = replace(self._generation(task, state, Purpose.START), random=random)

        def settled(leaf: Any) -> Array:
            array = jnp.asarray(leaf)
            return array.astype(box.dtype if jnp.issubdtype(array.dtype, jnp.floating) else array.dtype)

        return replace(
            state, parts=jax.tree.map(settled, tuple(part.init(generation) for part in self.parts))
        )

    def ask(self, task: Task, state: EvolutionState) -> Proposal:
        trials, clock = self._trials(task, state), state.clock
        return (
            trials if state.waiting is None else state.waiting.in_place_of(trials, clock.budget - clock.evals)
        )

    def tell(
        self, task: Task, state: EvolutionState, proposal: Proposal, evaluation: Evaluation
    ) -> EvolutionState:
        have_rows, waiting = self.member_rows(task), state.waiting

        def after(place: int) -> EvolutionState:
            """The round of the part in this place, or for -1 the generation."""
            step = self._after_trials if place < 0 else functools.partial(self._after_round, place)
            if have_rows is None:
                return step(task, state, proposal, evaluation)
            new = step(task, replace(state, population=numbered(state.population)), proposal, evaluation)
            chosen_by = name_of(self.selection if place < 0 else self.parts[place])
            parts, population = followed(new.parts, have_rows, new.population, new.clock.size, chosen_by)
            return replace(new, parts=parts, population=population)

        if waiting is None:
            return after(-1)
        with on_whole_arrays():
            places = (-1, *steps_among(self.parts))
            branch = jnp.argmax(jnp.array(places, jnp.int32) == waiting.place)
            new = lax.switch(branch, [functools.partial(after, place) for place in places])
            following = next_round(self.parts, new.parts, self._generation(task, new, Purpose.OTHER), waiting)
        return select(proposal.count > 0, replace(new, waiting=following), state)

    def _trials(self, task: Task, state: EvolutionState) -> Proposal:
        """The parts build the trials, one after another."""
        generation, parents = self._generation(task, state, Purpose.PROPOSE), state.population

        def build(steps: list[tuple[Part, Any]], generation: Generation, given: Trials) -> Trials:
            own, trials = generation.own_rows((parents, given))
            trials = replace(trials, parents=trials.parents or own)
            for part, part_state in steps:
                with _form_for(part):
                    trials = part.apply(part_state, generation, trials)
            # A proposal may leave the program that made it, so it repeats nothing that `tell` has anyway.
            changed: Any = None if trials.parents is own else trials.parents
            return replace(trials, parents=changed)

        unset = jnp.zeros(self.capacity, task.box.dtype)
        trials: Any = Trials(parents=None, points=parents.points, f=unset, cr=unset, notes={})  # type: ignore[arg-type]
        last = (_InitialPopulation(),) if task.box.is_unordered is None else (Labels(), _InitialPopulation())
        steps = [*zip(self.parts, state.parts, strict=True), *((part, None) for part in last)]
        for is_by_rows, group in itertools.groupby(steps, lambda step: works_by_rows(step[0])):
            build_group = functools.partial(build, list(group), given=trials)
            onto = replace(trials, parents=None, notes=None)
            trials = generation.over_live_rows(build_group, onto) if is_by_rows else build_group(generation)
        return Proposal(points=trials.points, count=state.clock.trials, notes=replace(trials, points=None))

    def _after_trials(
        self, task: Task, state: EvolutionState, proposal: Proposal, evaluation: Evaluation
    ) -> EvolutionState:
        """Select among the live trials, shrink the population, and let the parts learn."""
        trials = replace(
            proposal.notes, parents=proposal.notes.parents or state.population, points=proposal.points
        )
        live = row_numbers(self.capacity) < proposal.count
        fitness = evaluation.fitness.only(live)
        if fitness.violation is not None and state.epsilon is not None:
            first = initial_epsilon(fitness.violation, proposal.count)
            state = replace(state, epsilon=jnp.where(state.clock.generation == 0, first, state.epsilon))
        generation = self._generation(task, state, Purpose.SELECT)
        new, old = fitness.relaxed(generation.epsilon), trials.parents.fitness.relaxed(generation.epsilon)
        success, not_worse = new.beats(old) & ~generation.is_first, live & ~old.beats(new)

        clock = self.sizes.tick(state.clock, evaluation.cost, self.initial_size)
        evaluated = replace(state.population, points=trials.points, fitness=fitness)
        with _form_for(self.selection):
            population, archive = self.selection.select(generation, evaluated, success, not_worse, clock.size)
        gain = computed(jnp.where(success, new.gain_over(old), 0))
        outcome = Outcome(
            success=success, not_worse=not_worse, gain=gain, survivors=population, next_clock=clock
        )
        generation = replace(generation, population=unnumbered(generation.population))
        trials, outcome = unnumbered((trials, outcome))
        with _form_for(self.parts):
            learnt = tuple(
                part.learn(part_state, generation, trials, outcome)
                for part, part_state in zip(self.parts, state.parts, strict=True)
            )
        parts = select(generation.is_first, state.parts, _typed_like(state.parts, learnt))
        state = replace(state, clock=clock, population=population, archive=archive, parts=parts)
        return self._apply_stop_rules(task, state, success.any())

    def _after_round(
        self, place: int, task: Task, state: EvolutionState, proposal: Proposal, evaluation: Evaluation
    ) -> EvolutionState:
        assert state.waiting is not None
        part, parts = steps_among(self.parts)[place], list(state.parts)
        generation = self._generation(task, state, Purpose.OTHER)
        parts[place], population = adopted(
            part, place, parts[place], generation, state.waiting, proposal, evaluation.fitness
        )
        clock, states = state.clock.charged(evaluation.cost), _typed_like(state.parts, tuple(parts))
        return replace(state, clock=clock, population=population, parts=states)

    def member_rows(self, task: Task) -> tuple[Any, ...] | None:
        """For each array of the parts' states, whether it is a user's with a row for each member. None if none is."""
        if not is_users(self.parts):
            return None

        def begun(capacity: int) -> tuple[Any, ...]:
            start = Start(key=jnp.zeros(2, jnp.uint32), budget=task.max_evals)
            return replace(self, capacity=capacity).init(task, start).parts

        def has_rows(part: Part, own: Any, larger: Any) -> bool:
            return is_users(part) and has_member_rows(name_of(part), self.capacity, own.shape, larger.shape)

        shapes = (jax.eval_shape(functools.partial(begun, self.capacity + more)) for more in (0, 1))
        found = tuple(
            jax.tree.map(functools.partial(has_rows, part), *states)
            for part, *states in zip(self.parts, *shapes, strict=True)
        )
        return found if any(jax.tree.leaves(found)) else None

    def done(self, task: Task, state: EvolutionState) -> Array:
        is_over = state.clock.evals >= state.clock.budget
        return is_over if state.converged is None else is_over | state.converged

    def summary(self, task: Task, state: EvolutionState) -> Summary:
        return Summary(
            population=state.population,
            size=state.clock.size,
            generations=jnp.maximum(state.clock.generation - 1, 0),
            # While infeasible points are tolerated, the population can lose the best feasible one. An extra
            # step need not adopt its best point.
            best=None if task.constrained or state.waiting is not None else first_row(state.population),
            converged=jnp.bool_(False) if state.converged is None else state.converged,
        )

    @property
    def traits(self) -> Traits:
        def narrowed(rows: int) -> Evolution:
            return replace(self, capacity=rows)

        shrinks = self.sizes.population_schedule is not constant_size
        return Traits(
            self.capacity,
            self.capacity,
            batches_well=True,
            can_idle=True,
            skips_dead_rows=self._skips_dead_rows,
            narrowed=narrowed if shrinks else None,
        )

    @functools.cached_property
    def _skips_dead_rows(self) -> bool:
        return all(map(works_by_rows, self.parts)) and works_by_rows(self.selection)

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
                lambda clock: self.sizes.tick(clock, clock.trials, self.initial_size),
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


def _typed_like(old: Any, new: Any) -> Any:
    return jax.tree.map(lambda new, old: jnp.asarray(new).astype(old.dtype), new, old)


def _form_for(parts: Any) -> contextlib.AbstractContextManager[None]:
    return on_whole_arrays() if is_users(parts) else contextlib.nullcontext()
