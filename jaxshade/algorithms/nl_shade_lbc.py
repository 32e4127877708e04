"""NL-SHADE-LBC (Stanovov, Akhmedova and Semenkin, 2022), from public parts."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxshade import parts
from jaxshade.algorithms.signature import shows_settings
from jaxshade.evolution.recipe import Recipe
from jaxshade.names import shown_by_name
from jaxshade.parts import Generation, Linear, Members, Outcome, Schedule, Trials

# The slots that a parent looks at for a worse point, and the rounds in which parents that chose one slot settle it.
_PROBES, _ROUNDS = 16, 3


@shown_by_name
def nonlinear_reduction(t: Array, initial: int) -> Array:
    return parts.linear_reduction(t ** (1 - t), initial)


class Memory(NamedTuple):
    f: Array
    cr: Array
    slot: Array


@dataclass(frozen=True)
class BiasedHistory(parts.Part):
    """Memories of F and CR whose means Σws^a / Σws^(a - 1.5) lean less and less. Better members get the smaller CR."""

    slots_per_dim: int = parts.integer(20, 1, "H over D: the memory slots for each coordinate.")
    f_order: Schedule = parts.schedule(3.5, 0, math.inf, "a, the order of the mean of F.")
    cr_order: Schedule = parts.schedule(1.0, 0, math.inf, "a, the order of the mean of CR.")

    needs_all_rows = True
    gives = ("f", "cr", "mean_f")

    def init(self, generation: Generation) -> Memory:
        slots = self.slots_per_dim * generation.box.dim
        return Memory(jnp.full(slots, 0.5), jnp.full(slots, 0.9), jnp.int32(0))

    def apply(self, state: Memory, generation: Generation, trials: Trials) -> Trials:
        mean_f, mean_cr = parts.take((state.f, state.cr), generation.random.index(len(state.f)))
        f, cr = generation.random.f_and_cr(mean_f, mean_cr)
        return trials.with_(f=f, cr=generation.ascending(cr), mean_f=mean_f)

    def learn(self, state: Memory, generation: Generation, trials: Trials, outcome: Outcome) -> Memory:
        has_gain, is_due = jnp.any(outcome.success), jnp.arange(len(state.f), dtype=jnp.int32) == state.slot

        def updated(memory: Array, drawn: Array, order: Schedule) -> Array:
            mean = parts.lehmer_mean(drawn, outcome.gain, parts.value_at(order, outcome.next_t), gap=1.5)
            return jnp.where(is_due, jnp.where(has_gain, (memory + mean) / 2, 0.5), memory)

        f, cr = updated(state.f, trials.f, self.f_order), updated(state.cr, trials.cr, self.cr_order)
        return Memory(f, cr, (state.slot + has_gain.astype(jnp.int32)) % len(f))


@dataclass(frozen=True)
class NewF(parts.Part):
    needs = ("mean_f",)

    def apply(self, state: None, generation: Generation, trials: Trials) -> Trials:
        return trials.with_(f=generation.random.f_and_cr(trials.notes["mean_f"], 0.0)[0])


@dataclass(frozen=True)
class RankedSubtrahend(parts.Part):
    """current-to-pbest/1, in which x_r2 is archived half of the time, and otherwise drawn by rank."""

    pbest_share: Schedule = parts.schedule(
        0.2, 0, 1, "p, the share of the population from which x_pbest comes."
    )
    rank_pressure: float | Array = parts.number(
        4.0, 0.01, 50, "A member is x_r2 with the weight exp(-rank_pressure rank / N)."
    )

    needs = ("f",)
    gives = ("mutants",)

    def donors(self, generation: Generation) -> tuple[Array, Array, Array]:
        random, size, archived = generation.random, generation.size, generation.archived
        best = generation.share_of_size(parts.value_at(self.pbest_share, generation.t), at_least=2)
        pbest = random.index(best, generation.rows)
        r1 = random.index(size, pbest)
        member = random.rank(size, generation.rows, pbest, r1, pressure=self.rank_pressure)
        is_archived = (archived > 0) & (random.uniform() < 0.5)
        return pbest, r1, jnp.where(is_archived, size + random.index(archived), member)

    def apply(self, state: None, generation: Generation, trials: Trials) -> Trials:
        pbest, r1, r2 = self.donors(generation)
        x, members = trials.parents.points, generation.population.points
        step = parts.take(members, pbest) - x + parts.take(members, r1) - generation.members_or_archived(r2)
        return trials.with_(points=x + trials.f[:, None] * step)


class RatedArchive(NamedTuple):
    points: Array
    fitness: Any
    filled: Array


@dataclass(frozen=True)
class EvictsWorse(parts.Selection):
    """A trial replaces its parent unless it is worse. In a full archive, the parent displaces a point no better."""

    gives = ("archive",)

    def init(self, population: Members) -> RatedArchive:
        return RatedArchive(population.points, population.fitness, jnp.int32(0))

    def select(
        self, generation: Generation, trials: Members, success: Array, not_worse: Array, next_size: Array
    ) -> tuple[Members, RatedArchive]:
        parents, rows, archive = generation.population, generation.rows, generation.archive
        waits = not_worse & ~generation.is_first
        at_end = archive.filled + jnp.cumsum(waits, dtype=jnp.int32) - 1
        appends = waits & (at_end < generation.size)
        sources = _rows_by_slot(at_end, appends)
        waits &= ~appends
        for _ in range(_ROUNDS):
            held = parts.choose_rows(sources < 0, archive.fitness, parts.take(parents.fitness, sources))
            slots = generation.over_live_rows(functools.partial(_slots_no_better, held))
            winners = _rows_by_slot(slots, waits)
            waits &= parts.take(winners, slots) != rows
            sources = jnp.where(winners < 0, sources, winners)
        leaving = parts.take((parents.points, parents.fitness), sources)
        points, fitness = parts.choose_rows(sources < 0, (archive.points, archive.fitness), leaving)
        survivors = parts.choose_rows(not_worse, trials, parents)
        population = parts.best_first(survivors, generation.live, generation.epsilon)
        return population, RatedArchive(points, fitness, jnp.minimum(at_end[-1] + 1, next_size))


def _rows_by_slot(slots: Array, wanted: Array) -> Array:
    """For each slot, the last row that wants it, or -1."""
    rows = jnp.arange(len(slots), dtype=jnp.int32)
    return jnp.full_like(rows, -1).at[jnp.where(wanted, slots, len(slots))].max(rows, mode="drop")


def _slots_no_better(held: Any, generation: Generation) -> Array:
    """For each member, the first of some random slots that holds nothing better, or else the first of them."""
    size = generation.size
    probes = jnp.minimum(
        (generation.random.uniform(_PROBES) * generation.scalar(size)).astype(jnp.int32), size - 1
    )
    own = jax.tree.map(lambda values: values[:, None], generation.own_rows(generation.population.fitness))
    first = jnp.argmin(parts.take(held, probes).beats(own), axis=1)
    return jnp.take_along_axis(probes, first[:, None], axis=1)[:, 0]


@shows_settings()
def nl_shade_lbc(**settings: Any) -> Recipe:
    """NL-SHADE-LBC (Stanovov, Akhmedova and Semenkin, 2022), second at CEC2022, for long runs in few dimensions.

    The population shrinks from 23 D to 4, fastest in the middle of the run. The means of the successful F and CR lean
    to large values at first, and a trial that leaves the box is made again.

    x_r2 has the paper's rank weight, which fits the submitted results, and not the reference code's. A generation
    without a success resets a memory slot to 0.5, as in the code. A trial has 10 attempts and not 100, each with an
    F from its own slot. A parent probes 16 slots of the archive and not N, and all parents do so together.

    Paper: https://doi.org/10.1109/CEC55065.2022.9870295

    Example:
        >>> import jaxshade as js
        >>> recipe = js.nl_shade_lbc(population_size=30)
        >>> result = js.minimize(lambda x: (x**2).sum(), [(-5, 3)] * 3, recipe, max_evals=5000)
        >>> bool(result.fun < 1e-3)
        True
    """
    mutation = RankedSubtrahend(pbest_share=Linear(0.2, 0.3))
    return Recipe(
        name="nl-shade-lbc",
        population=parts.Population(parts.PerDimension(23), nonlinear_reduction),
        parameters=(BiasedHistory(f_order=Linear(3.5, 1.5), cr_order=Linear(1.0, 1.5)),),
        mutation=(mutation,),
        crossover=(parts.Binomial(), parts.Retry((NewF(), mutation, parts.Binomial())), parts.Midpoint()),
        selection=EvictsWorse(),
    ).replace(**settings)
