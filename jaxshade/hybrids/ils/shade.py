"""The parts by which the SHADE in the program of SHADE-ILS differs from the textbook's."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxshade.core.declarations import Scalar, integer, number
from jaxshade.core.fitness import Members
from jaxshade.evolution.search import EvolutionState
from jaxshade.ops.ring import Ring
from jaxshade.ops.rows import as_row, choose_rows, row_numbers, take
from jaxshade.parts.archive import Archive
from jaxshade.parts.memory import Memories, weighted_means
from jaxshade.parts.mutation import toward_pbest
from jaxshade.parts.part import Generation, Outcome, Part, Trials
from jaxshade.parts.selection import Selection, best_first


@dataclass(frozen=True)
class NormalHistory(Part):
    """SHADE's memories, but F is normal like CR, and neither is clipped or redrawn. Only the means are clipped."""

    memory_size: int = integer(100, 1, "H, the number of memory slots.")

    gives = ("f", "cr")

    def init(self, generation: Generation) -> Memories:
        ring = Ring.filled(self.memory_size, 0.5, generation.box.dtype)
        return Memories(f=ring, cr=ring)

    def apply(self, state: Memories, generation: Generation, trials: Trials) -> Trials:
        slot = generation.random.index(self.memory_size)
        f = take(state.f.values, slot) + 0.1 * generation.random.normal()
        cr = take(state.cr.values, slot) + 0.1 * generation.random.normal()
        return trials.with_(f=f, cr=cr)

    def learn(self, state: Memories, generation: Generation, trials: Trials, outcome: Outcome) -> Memories:
        of_f, of_cr = weighted_means(outcome.gain, trials.f, trials.cr)
        f, cr = jnp.clip(of_f.lehmer, 0, 1), jnp.clip(of_cr.arithmetic, 0, 1)
        any_success = jnp.any(outcome.success)
        return Memories(f=state.f.write(f, any_success), cr=state.cr.write(cr, any_success))


@dataclass(frozen=True)
class ArchiveToPbest(Part):
    """current-to-pbest/1 with x_r2 from the archive alone, and p drawn between 2/N and `pbest_share`."""

    pbest_share: Scalar = number(0.2, 0, 1, "The greatest share of the population from which x_pbest comes.")

    needs = ("f", "archive")
    gives = ("mutants",)

    def donors(self, generation: Generation) -> tuple[Array, Array, Array]:
        """The rows of x_pbest and x_r1 in the population, and of x_r2 in the archive."""
        if generation.archive is None:
            raise ValueError("ArchiveToPbest needs an archive, but archive_rate is 0.")
        random, size, target = generation.random, generation.size, generation.rows
        best = 2 + random.uniform() * (self.pbest_share * generation.scalar(size) - 2)
        ranking = generation.population.fitness.relaxed(generation.epsilon).order()
        pbest = take(ranking, random.index(jnp.maximum(best.astype(jnp.int32), 1)))
        r1 = random.index(size, target)
        return pbest, r1, random.index(generation.archive.filled, target, r1)

    def apply(self, state: None, generation: Generation, trials: Trials) -> Trials:
        pbest, r1, r2 = self.donors(generation)
        members, archived = generation.population.points, take(generation.archive.points, r2)
        mutants = toward_pbest(
            trials.parents.points, take(members, pbest), take(members, r1), archived, trials.f
        )
        return trials.with_(points=mutants)


@dataclass(frozen=True)
class InPlace(Selection):
    """One-to-one selection that leaves members in their rows, since the incumbent enters by row number.

    A tie goes to the trial, and the archive receives the winning trials.
    """

    archive_rate: float = number(2.0, 1, math.inf, "The archive's size over the population's.", static=True)

    gives = ("archive",)

    def archive_rows(self, capacity: int) -> int:
        return int(self.archive_rate * capacity)

    def init(self, population: Members) -> Archive:
        """A copy of the population."""
        size = len(population.points)
        points = jnp.pad(population.points, ((0, self.archive_rows(size) - size), (0, 0)))
        return Archive(points=points, filled=jnp.int32(size))

    def select(
        self, generation: Generation, trials: Members, success: Array, not_worse: Array, next_size: Array
    ) -> tuple[Members, Archive]:
        room = jnp.int32(len(generation.archive.points))
        archive = generation.archive.add(trials.points, success, room, generation)
        return choose_rows(not_worse, trials, generation.population), archive


def admit(
    selection: Selection, state: EvolutionState, incumbent: Members, incumbent_row: Array
) -> EvolutionState:
    """The state with which a call of differential evolution begins, once it has taken in the incumbent.

    In the authors' SHADE the incumbent replaces the member in row `incumbent_row` if it is better. Its position also
    overwrites row 0, whose fitness stays as it was; the archive becomes a copy of the population; and the
    memories' pointer returns to the start. Elsewhere it replaces the worst member if it beats the best.
    """
    population = state.population
    rows = row_numbers(len(population.points))
    if not isinstance(selection, InPlace):
        replaced = (rows == rows[-1]) & incumbent.fitness.beats(take(population.fitness, rows[0]))
        population = best_first(choose_rows(replaced, as_row(incumbent), population), rows >= 0, None)
        return replace(state, population=population)

    replaced = (rows == incumbent_row) & incumbent.fitness.beats(take(population.fitness, incumbent_row))
    population = choose_rows(replaced, as_row(incumbent), population)
    population = replace(population, points=population.points.at[0].set(incumbent.points))

    def rewound(node: Any) -> Any:
        return replace(node, pointer=jnp.zeros_like(node.pointer)) if isinstance(node, Ring) else node

    parts = jax.tree.map(rewound, state.parts, is_leaf=lambda node: isinstance(node, Ring))
    return replace(state, population=population, archive=selection.init(population), parts=parts)
