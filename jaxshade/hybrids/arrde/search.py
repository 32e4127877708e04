"""ARRDE's cycles, all on one clock."""

import dataclasses
import enum
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxshade.core.fitness import Members
from jaxshade.core.search import Hybrid, HybridState, Start, Traits
from jaxshade.core.task import Task
from jaxshade.evolution.search import Evolution, EvolutionState
from jaxshade.hybrids.arrde.findings import Latest, Stock, outside
from jaxshade.hybrids.arrde.rules import LAST_STRETCH, Bests
from jaxshade.hybrids.combination import key_after
from jaxshade.ops.random import Purpose, Random
from jaxshade.ops.rows import first_row, row_numbers
from jaxshade.ops.sorting import argsort
from jaxshade.parts.memory import Memories
from jaxshade.parts.schedules import round_half_up
from jaxshade.parts.selection import best_first
from jaxshade.pytree import select, state

#: The spread of its values at which a cycle ends, by how it began.
FIRST_TOLERANCE, _RESTART_TOLERANCE, _REFINE_TOLERANCE = 1e-8, 1e-4, 1e-6


class Kind(enum.IntEnum):
    FIRST = 0
    RESTART = 1
    REFINE = 2


@dataclasses.dataclass(frozen=True)
class Cycle(Evolution):
    """It also ends when the schedule asks for more members than it has.

    Its parts begin with the memories and the first cycle's limits, and end with the successive bests.
    """

    @property
    def traits(self) -> Traits:
        return replace(super().traits, narrowed=None)

    def wanted_size(self, state: EvolutionState) -> Array:
        return self.sizes.scheduled_size(state.clock, self.initial_size)

    def done(self, task: Task, state: EvolutionState) -> Array:
        return super().done(task, state) | (self.wanted_size(state) > state.clock.size)


@state
class CyclesState(HybridState):
    """`best` is that of the cycle under way.

    Attributes:
        restarts: Since the last refinement. The first cycle counts as one.
        regions: Where the populations have ended.
        first_bests: The successive bests of the first cycle.
    """

    kind: Array
    restarts: Array
    stock: Stock
    memories: Latest
    regions: Latest
    first_bests: Bests


@dataclasses.dataclass(frozen=True)
class Cycles(Hybrid):
    searches: tuple[Cycle]

    def init(self, task: Task, start: Start) -> CyclesState:
        (cycle,), box, zero = self.searches, task.box, jnp.int32(0)
        points = start.x0
        if points is None or points.ndim == 1:
            random = Random(start.key, 0, cycle.capacity, box.dtype, Purpose.OTHER)
            strata = jax.vmap(argsort, 1, 1)(random.uniform(box.dim)).astype(box.dtype)
            hypercube = box.at((strata + random.uniform(box.dim)) / cycle.capacity)
            points = hypercube if points is None else hypercube.at[0].set(points)
        first = cycle.init(task, replace(start, x0=points))
        return CyclesState(
            key=start.key,
            budget=start.budget,
            evals=zero,
            phase=zero,
            states=(first,),
            best=task.unknown(),
            kind=jnp.int32(Kind.FIRST),
            restarts=jnp.int32(1),
            stock=Stock.empty(task, cycle.capacity),
            memories=Latest.empty(len(first.parts[0].f.values), box.lower),
            regions=Latest.empty(box.dim, box.lower),
            first_bests=first.parts[-1],
        )

    def next_phase(self, task: Task, state: CyclesState, best: Members) -> CyclesState:
        """Restarts follow each other until one has beaten the stock, or 1 + 4t have not. Then comes a refinement."""
        (cycle,), (last,) = self.searches, state.states
        key, size = key_after(state.key, state.evals), cycle.wanted_size(last)
        is_forced = size > last.clock.size
        has_won = first_row(last.population.fitness).beats(state.stock.best.fitness)
        may_retry = ~has_won & (state.restarts < round_half_up(1 + 4 * last.clock.t))
        restarts = ~is_forced & ((state.kind != Kind.RESTART.value) | may_retry)
        state = self._with_findings(task, state, key)

        random = Random(key, 1, cycle.capacity, task.box.dtype, Purpose.OTHER)
        points = outside(task.box, state.regions.pairs, random.uniform(task.box.dim))
        fresh = cycle.init(task, Start(key=key, budget=state.budget, x0=points))
        fresh = replace(fresh, clock=replace(last.clock, generation=jnp.int32(0), size=size))
        following = select(restarts, fresh, self._refining(task, state, fresh, is_forced))
        refined = jnp.where(last.clock.t > LAST_STRETCH, 0, _REFINE_TOLERANCE)
        tolerance = jnp.where(restarts, _RESTART_TOLERANCE, refined).astype(task.box.dtype)
        following = replace(
            following,
            parts=(following.parts[0], jnp.bool_(False), *following.parts[2:]),
            stop_rules=(*following.stop_rules[:-1], tolerance),
        )
        return replace(
            state,
            states=(following,),
            best=task.unknown(),
            kind=jnp.where(restarts, Kind.RESTART.value, Kind.REFINE.value).astype(jnp.int32),
            restarts=jnp.where(restarts, state.restarts + 1, 0),
        )

    @property
    def traits(self) -> Traits:
        """Cycles are many, and each one's end would cost all runs a `next_phase`."""
        return replace(super().traits, batches_well=False)

    def _with_findings(self, task: Task, state: CyclesState, key: Array) -> CyclesState:
        (last,), box, is_first = state.states, task.box, state.kind == Kind.FIRST.value
        live, memories = row_numbers(self.traits.rows) < last.clock.size, last.parts[0]
        draws = Random(key, 0, self.traits.rows, box.dtype, Purpose.OTHER).uniform()
        stock = state.stock.with_population(last.population, live, draws)
        remembered = state.memories.with_pair(memories.f.values, memories.cr.values)
        shares = (last.population.points - box.lower[None]) / box.unit[None]
        mean, deviation = jnp.mean(shares, 0, where=live[:, None]), jnp.std(shares, 0, where=live[:, None])
        return replace(
            state,
            stock=select(is_first | last.converged, stock, state.stock),
            memories=select(state.kind != Kind.RESTART.value, remembered, state.memories),
            regions=state.regions.with_pair(mean - deviation, mean + deviation),
            first_bests=select(is_first, last.parts[-1], state.first_bests),
        )

    def _refining(self, task: Task, state: CyclesState, fresh: EvolutionState, is_forced: Array) -> Any:
        """A population out of the stock, which needs no evaluations."""
        stock, bests, dtype = state.stock, state.first_bests, task.box.dtype
        reserves = best_first(bests.members, jnp.ones(self.traits.rows, bool), None)
        draws = Random(fresh.key, 2, len(stock.tickets), dtype, Purpose.OTHER).uniform()
        members = stock.sample(draws, reserves, jnp.minimum(bests.count, self.traits.rows))
        first = select(is_forced, stock.best, first_row(members))
        members = jax.tree.map(lambda rows, row: rows.at[0].set(row), members, first)
        rings: Memories = fresh.parts[0]
        f, cr = state.memories.resampled(
            Random(fresh.key, 3, 2, dtype, Purpose.OTHER).uniform(len(rings.f.values))
        )
        memories = Memories(f=replace(rings.f, values=f), cr=replace(rings.cr, values=cr))
        return replace(
            fresh,
            clock=replace(fresh.clock, generation=jnp.int32(1)),
            population=best_first(members, row_numbers(self.traits.rows) < fresh.clock.size, None),
            parts=(memories, *fresh.parts[1:]),
            epsilon=state.states[0].epsilon,
        )
