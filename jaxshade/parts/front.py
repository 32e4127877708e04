"""The parts of L-SRTDE (Stanovov and Semenkin, 2024), which keeps two sets of points and no archive.

The *top* holds the best points so far, and is the population. The *front* holds the newest successes.
The authors' program changes the front after every trial; here a generation's trials are all built from
the old front, and its successes are written afterwards, in their order.
"""

import dataclasses
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxshade.core.declarations import Scalar, integer, number
from jaxshade.core.fitness import Members
from jaxshade.ops.live import with_rows_at
from jaxshade.ops.ring import Ring
from jaxshade.ops.rows import choose_rows, copy_of_rows, count, count_before, placed, row_numbers, take
from jaxshade.parts.memory import weighted_means
from jaxshade.parts.mutation import toward_pbest
from jaxshade.parts.part import Generation, Outcome, Part, Trials
from jaxshade.parts.selection import Selection
from jaxshade.pytree import state


@state
class Front:
    """Members sorted best first, each with its slot in a ring of which `pointer` is overwritten next."""

    members: Members
    slots: Array
    pointer: Array

    def rank_of(self, slot: Array, size: Array) -> Array:
        rows = row_numbers(len(self.slots))
        return take(placed(rows, self.slots, rows < size, size), slot)


@state
class Rates:
    success_rate: Array
    cr: Ring


@dataclass(frozen=True)
class SuccessRateControl(Part):
    """F and the greediness follow the last generation's success rate SR; CR has a memory.

    F is Normal(0.4 + 0.25 tanh(5 SR), 0.02), and x_pbest comes from the best 0.7 exp(-7 SR) of the top.
    CR is Normal(M_CR[r], 0.05). The memory averages in the Lehmer mean of the *realised* CR, the share of
    coordinates that a success took from its mutant. A tie counts as a success.
    """

    memory_size: int = integer(5, 1, "H, the number of slots that remember CR.")

    gives = ("f", "cr", "pbest_share", "cr_memory")

    def init(self, generation: Generation) -> Rates:
        return Rates(
            success_rate=generation.scalar(0.5), cr=Ring.filled(self.memory_size, 1.0, generation.box.dtype)
        )

    def apply(self, state: Rates, generation: Generation, trials: Trials) -> Trials:
        random = generation.random
        # F is to be redrawn outside [0, 1], which is 17 deviations away and beyond what `normal` can give.
        f = 0.4 + 0.25 * jnp.tanh(5 * state.success_rate) + 0.02 * random.normal()
        mean_cr = take(state.cr.values, random.index(self.memory_size))
        cr = jnp.clip(mean_cr + 0.05 * random.normal(), 0, 1)
        return trials.with_(
            f=f, cr=cr, pbest_share=0.7 * jnp.exp(-7 * state.success_rate), cr_memory=state.cr.values[None]
        )

    def learn(self, state: Rates, generation: Generation, trials: Trials, outcome: Outcome) -> Rates:
        changed = jnp.mean(generation.scalar(trials.points != trials.parents.points), axis=1)
        (realised,) = weighted_means(outcome.gain, trials.notes.get("realised_cr", changed))
        mean = jnp.where(realised.arithmetic > 1e-8, realised.lehmer, 1)
        successes = count(outcome.not_worse)
        return Rates(
            success_rate=generation.scalar(successes) / generation.scalar(generation.size),
            cr=state.cr.write((state.cr.values + mean) / 2, successes > 0),
        )


@dataclass(frozen=True)
class FrontToTop(Part):
    """v = x + F (x_pbest - x) + F (x_r1 - x_r2), with x and x_r1 from the front and the others from the top.

    x is uniform, and x_r1 has the weight exp(-rank_pressure rank / N). As in the authors' program, donors
    are kept apart by their slot numbers, even across the two sets.
    """

    rank_pressure: Scalar = number(
        3.0, 0.01, 50, "x_r1 is drawn with the weight exp(-rank_pressure rank / N)."
    )

    equality_share = 0.55  # its members draw together sooner
    needs = ("f", "pbest_share", "front")
    gives = ("mutants",)

    def donors(self, generation: Generation, pbest_share: Array) -> tuple[Array, Array, Array, Array]:
        """The rows of x, x_pbest, x_r1 and x_r2 in their sets."""
        random, size, front = generation.random, generation.size, generation.archive
        target = random.index(size)
        best = generation.share_of_size(pbest_share, at_least=2)
        pbest = random.index(best, take(front.slots, target))
        r1 = random.rank(size, front.rank_of(pbest, size), pressure=self.rank_pressure)
        return target, pbest, r1, random.index(size, pbest, take(front.slots, r1))

    def apply(self, state: None, generation: Generation, trials: Trials) -> Trials:
        target, pbest, r1, r2 = self.donors(generation, trials.notes["pbest_share"])
        top, front = generation.population.points, generation.archive.members
        parents = copy_of_rows(front, target)
        mutants = toward_pbest(
            parents.points, take(top, pbest), take(front.points, r1), take(top, r2), trials.f
        )
        return dataclasses.replace(trials, parents=parents, points=mutants)


@dataclass(frozen=True)
class FrontAndTop(Selection):
    """Each success overwrites the front's next slot, however good its holder, and competes for the top.

    `generation.archive.members` is the front, best first.
    """

    gives = ("front",)

    def init(self, population: Members) -> Front:
        return Front(members=population, slots=row_numbers(len(population.points)), pointer=jnp.int32(0))

    def select(
        self, generation: Generation, trials: Members, success: Array, not_worse: Array, next_size: Array
    ) -> tuple[Members, Front]:
        rows, size, front = generation.rows, generation.size, generation.archive
        live, epsilon = generation.live, generation.epsilon

        def gathered(members: Members, order: Array) -> Array:
            """The points in these rows of the members, where `size + k` stands for trial k."""

            def of_block(block: Generation) -> Array:
                own = block.own_rows(order)
                return choose_rows(own < size, take(members.points, own), take(trials.points, own - size))

            return generation.over_live_rows(of_block, members.points)

        # The trials follow the live members directly, which leaves fewer rows to sort.
        worst = trials.fitness.only(jnp.zeros_like(live))
        both = jax.tree.map(
            lambda *pair: jnp.concatenate(pair), generation.population.fitness.only(live), worst
        )
        order, fitness = with_rows_at(both, size, trials.fitness.only(not_worse)).sorted(epsilon, 2 * size)
        order, fitness = jax.tree.map(lambda array: array[: len(rows)], (order, fitness))
        top = Members(points=gathered(generation.population, order), fitness=fitness)

        turn, successes = (front.slots - front.pointer + size) % size, count(not_worse)
        newcomers = take(placed(rows, count_before(not_worse), not_worse, size), turn)
        fitness = choose_rows(turn < successes, take(trials.fitness, newcomers), front.members.fitness)
        order, fitness = fitness.only(live).sorted(epsilon, size)
        points = gathered(front.members, take(jnp.where(turn < successes, size + newcomers, rows), order))
        # The worst members go, and the slots close up behind them.
        slots = jnp.where(generation.is_first, rows, take(front.slots, order))
        stays = rows < next_size
        slots = take(count_before(placed(stays, slots, stays, next_size)), slots)
        pointer = (front.pointer + successes) % size % next_size
        return top, Front(members=Members(points=points, fitness=fitness), slots=slots, pointer=pointer)
