"""The outer loop of SHADE-ILS: what follows when a phase has ended."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array, lax

from jaxshade.core.fitness import Fitness, Members
from jaxshade.core.search import Hybrid, HybridState, Start
from jaxshade.core.task import Task
from jaxshade.evolution.search import Evolution, EvolutionState
from jaxshade.hybrids.ils.exploration import Exploration, ExplorationState
from jaxshade.hybrids.ils.pool import LBFGSB, MTS, Pool, PoolRule
from jaxshade.hybrids.ils.settings import Rules
from jaxshade.hybrids.ils.shade import admit
from jaxshade.methods.mts import Mts
from jaxshade.methods.search import CoordinateSearch, GradientSearch, begin, merit
from jaxshade.ops.random import Purpose, Random, derive_key
from jaxshade.ops.rows import take
from jaxshade.ops.sorting import argsort
from jaxshade.pytree import select, state

# A start or restart evaluates a population and one more point; an iteration is the other three phases.
POPULATION, POINT, SEARCH_BEFORE, EVOLUTION, SEARCH_AFTER = _PHASES = range(5)
# The place of the third search, after MTS and LBFGSB.
_EXPLORATION = 2


@state
class IlsState(HybridState):
    active: Array
    phases_begun: Array
    incumbent: Members  # as this phase began
    before_iteration: Fitness  # the incumbent's
    stalls: Array
    incumbent_row: Array  # the row of the first population's best member
    pools: tuple[Pool, Pool]  # for the long search and the short one
    steps: Array  # MTS-LS1's, between searches

    @property
    def evolution(self) -> EvolutionState:
        return self.states[_EXPLORATION].evolution


def relative_gain(before: Fitness, after: Fitness) -> Array:
    """The share of the value that was gained. Any gain from zero, infinity or NaN counts as 1."""
    old, new = merit(before, before), merit(after, before)
    share = (old - new) / jnp.abs(old)
    return jnp.where(after.beats(before), jnp.where(jnp.isfinite(share), jnp.maximum(share, 0), 1), 0)


@dataclass(frozen=True)
class IteratedSearch(Hybrid):
    rules: Rules
    searches: tuple[CoordinateSearch, GradientSearch, Exploration]

    def init(self, task: Task, start: Start) -> IlsState:
        box, zero = task.box, jnp.int32(0)
        centre = replace(task.unknown(), points=box.centre)
        probes = self._mts.start(box.centre, None, self._mts.first_steps, jnp.arange(box.dim))
        states = (
            begin(probes, centre, zero, zero),
            self.searches[1].begin_at(centre, zero, zero),
            ExplorationState(
                evolution=self._evolution.init(task, start), pause_at=zero + 1, incumbent=task.unknown()
            ),
        )
        return IlsState(
            key=start.key,
            budget=start.budget,
            evals=zero,
            phase=jnp.int32(POPULATION),
            states=states,
            best=None,
            active=jnp.int32(_EXPLORATION),
            phases_begun=zero,
            incumbent=centre,
            before_iteration=centre.fitness,
            stalls=zero,
            incumbent_row=zero,
            pools=(Pool.new(box.dtype), Pool.new(box.dtype)),
            steps=self._mts.first_steps,
        )

    def next_phase(self, task: Task, state: IlsState, best: Members) -> IlsState:
        # The centre at the start, and the disturbed member at a restart, wait here for their evaluation.
        waiting = state.incumbent.points
        state = self._count_stall(self._conclude(state))
        restarts = state.stalls >= self.rules.patience
        phase = jnp.where(restarts, POPULATION if self._renews_all else POINT, self._following(state))
        opens_iteration = phase == (EVOLUTION if self._follows_paper else SEARCH_BEFORE)
        if not (self._renews_all or self._follows_paper):
            opens_iteration = state.phase == SEARCH_BEFORE
        state = replace(
            state,
            phase=phase,
            phases_begun=state.phases_begun + 1,
            before_iteration=select(opens_iteration, state.incumbent.fitness, state.before_iteration),
        )
        key = derive_key(state.key, state.phases_begun)
        if not self._renews_all:
            state = select(restarts, self._moved(task, state, derive_key(key, 0)), state)
            waiting = jnp.where(restarts, state.incumbent.points, waiting)
        branches = [
            lambda: self._restart(task, state, key),
            lambda: self._begin_evolution(task, state, key),
            lambda: self._begin_local_search(task, state, key, waiting),
        ]
        return lax.switch(jnp.where(phase == POPULATION, 0, jnp.where(phase == EVOLUTION, 1, 2)), branches)

    def active(self, state: IlsState) -> Array:
        return state.active

    def done(self, task: Task, state: IlsState) -> Array:
        is_spent, converged = super().done(task, state), state.evolution.converged
        return is_spent if converged is None else is_spent | converged

    @property
    def phase_count(self) -> int:
        return len(_PHASES)

    def _following(self, state: IlsState) -> Array:
        """The next phase, unless there is a restart."""
        phase = jnp.where(state.phase == SEARCH_AFTER, SEARCH_BEFORE, state.phase + 1)
        if self._follows_paper:
            return jnp.where((phase == SEARCH_BEFORE) & (state.phases_begun > 1), EVOLUTION, phase)
        return phase

    def _gain(self, before: Fitness, after: Fitness) -> Array:
        """That by which the pools judge a local search."""
        return relative_gain(before, after)

    def _conclude(self, state: IlsState) -> IlsState:
        """Take over what the ended phase found."""
        population, is_first = state.evolution.population, state.phases_begun == 0
        best_row = population.fitness.best_row().astype(jnp.int32)
        incumbent = state.incumbent
        for method in (MTS, LBFGSB):
            incumbent = select(state.active == method, state.states[method].best, incumbent)
        adopts = (state.phase == EVOLUTION) | (is_first & (not self._follows_paper))
        incumbent = select(adopts, take(population, best_row), incumbent)

        gain = self._gain(state.incumbent.fitness, incumbent.fitness)
        is_long, is_short = self._is_long_and_is_short(state.phase)
        long_pool, short_pool = (
            select(was_used, rule.learn(pool, state.active, gain), pool)
            for was_used, rule, pool in zip((is_long, is_short), self._pool_rules, state.pools, strict=True)
        )
        # The short search works on a copy of the steps.
        keeps_steps = is_long & (state.active == MTS)
        steps = jnp.where(keeps_steps, self._mts.renewed(state.states[MTS].method.steps), state.steps)
        if self._follows_paper:
            steps = jnp.where(keeps_steps & (gain == 0), self._mts.first_steps, steps)
        incumbent_row = jnp.where(is_first, best_row, state.incumbent_row)
        return replace(
            state,
            incumbent=incumbent,
            pools=(long_pool, short_pool),
            steps=steps,
            incumbent_row=incumbent_row,
        )

    def _count_stall(self, state: IlsState) -> IlsState:
        """At the end of an iteration, count it as a stall or clear the count."""
        before = state.before_iteration
        gain = jnp.where(merit(before, before) == 0, 1, relative_gain(before, state.incumbent.fitness))
        ends_iteration = state.phase == SEARCH_AFTER
        stalled = ends_iteration & ((gain < self.rules.threshold) | (gain == 0))
        resets_steps = stalled & (state.active == MTS) & (self._renews_all and not self._follows_paper)
        return replace(
            state,
            stalls=jnp.where(ends_iteration & ~stalled, 0, state.stalls + stalled.astype(jnp.int32)),
            steps=jnp.where(resets_steps, self._mts.first_steps, state.steps),
        )

    def _moved(self, task: Task, state: IlsState, key: Array) -> IlsState:
        """With an incumbent near a random member, which is yet to be evaluated."""
        box, random = task.box, _random(task, key)
        member = take(state.evolution.population.points, random.index(self._evolution.capacity)[0])
        is_uniform = self.rules.restart_distribution == "uniform"
        noise = 2 * random.uniform(box.dim) - 1 if is_uniform else random.normal(box.dim)
        point = box.clip(member + self.rules.restart_noise * box.width * noise[0])
        return replace(state, incumbent=replace(task.unknown(), points=point), stalls=jnp.int32(0))

    def _restart(self, task: Task, state: IlsState, key: Array) -> IlsState:
        state = replace(
            self._moved(task, state, key),
            pools=(Pool.new(task.box.dtype), Pool.new(task.box.dtype)),
            steps=self._mts.first_steps,
        )
        evolution = self._evolution.init(task, Start(key=key, budget=state.budget))
        return self._explore(task, state, evolution, incumbent=task.unknown())

    def _begin_evolution(self, task: Task, state: IlsState, key: Array) -> IlsState:
        evolution = replace(
            admit(self._evolution.selection, state.evolution, state.incumbent, state.incumbent_row), key=key
        )
        if self.rules.reevaluates:
            population = replace(task.unknown(self._evolution.capacity), points=evolution.population.points)
            clock = replace(evolution.clock, generation=jnp.int32(0))
            evolution = replace(evolution, clock=clock, population=population)
        return self._explore(task, state, evolution, incumbent=state.incumbent)

    def _explore(
        self, task: Task, state: IlsState, evolution: EvolutionState, incumbent: Members
    ) -> IlsState:
        """Evolution's clock counts the local searches' evaluations too."""
        exploration = ExplorationState(
            evolution=replace(evolution, clock=evolution.clock.after(state.evals)),
            pause_at=state.evals + jnp.minimum(self._length(task, state), state.budget - state.evals),
            incumbent=incumbent,
        )
        return replace(state, active=jnp.int32(_EXPLORATION), states=(*state.states[:2], exploration))

    def _begin_local_search(self, task: Task, state: IlsState, key: Array, waiting: Array) -> IlsState:
        """The lone point is evaluated by MTS-LS1 with a budget of 1, which spares a fourth search."""
        random, incumbent, is_lone = _random(task, key), state.incumbent, state.phase == POINT
        left, length, descent = state.budget - state.evals, self._length(task, state), self.searches[1]
        uniform = random.uniform()[0]
        for_long, for_short = (
            rule.choose(pool, uniform) for rule, pool in zip(self._pool_rules, state.pools, strict=True)
        )
        chosen = jnp.where(self._is_long_and_is_short(state.phase)[0], for_long, for_short)
        descends = (chosen == LBFGSB) & ~is_lone & descent.can_afford(left)

        order = argsort(random.uniform(task.box.dim)[0])
        probes = select(
            is_lone,
            self._mts.start(waiting, None, state.steps, order),
            self._mts.start(
                incumbent.points, merit(incumbent.fitness, incumbent.fitness), state.steps, order
            ),
        )
        states = (
            begin(probes, incumbent, jnp.where(is_lone, 1, left), length),
            descent.begin_at(incumbent, left, length),
            state.states[_EXPLORATION],
        )
        return replace(state, active=jnp.where(descends, LBFGSB, MTS).astype(jnp.int32), states=states)

    def _length(self, task: Task, state: IlsState) -> Array:
        """The evaluations after which the phase ends at its next opportunity."""
        return jnp.array([1, 1, *self.rules.lengths(task.box.dim)], jnp.int32)[state.phase]

    def _is_long_and_is_short(self, phase: Array) -> tuple[Array, Array]:
        """Whether a phase is a long local search, and whether it is a short one."""
        is_before, is_after = phase == SEARCH_BEFORE, phase == SEARCH_AFTER
        return (is_before | is_after, jnp.bool_(False)) if self._follows_paper else (is_before, is_after)

    @property
    def _pool_rules(self) -> tuple[PoolRule, PoolRule]:
        """The periods and floors are the paper's, or those that the program still passes to its pools."""
        long_period = 10 if self._follows_paper else 2
        return PoolRule(self.rules.pool, long_period, 0.15), PoolRule(self.rules.pool, 10, 0.25)

    @property
    def _follows_paper(self) -> bool:
        return self.rules.iteration == "paper"

    @property
    def _renews_all(self) -> bool:
        return self.rules.restart_scope == "all"

    @property
    def _mts(self) -> Mts:
        return self.searches[0].method

    @property
    def _evolution(self) -> Evolution:
        return self.searches[2].evolution


def _random(task: Task, key: Array) -> Random:
    return Random(key, 0, 1, task.box.dtype, Purpose.OTHER)
