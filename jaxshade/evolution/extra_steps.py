"""The rounds between two generations, in which parts have points of their own evaluated."""

import copy
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxshade.core.fitness import Fitness, Members
from jaxshade.core.search import Proposal
from jaxshade.evolution.individuals import Individuals, numbered, unnumbered
from jaxshade.ops.rows import choose_rows, count, count_before, placed, row_numbers, take
from jaxshade.parts.part import ExtraStep, Generation, Part, Trials
from jaxshade.parts.repair import Clip
from jaxshade.parts.selection import best_first
from jaxshade.parts.wiring import name_of
from jaxshade.pytree import select, state


@state
class Round:
    """The points that wait to be evaluated. If none is `wanted`, the next generation is due.

    Attributes:
        place: That of the part whose points they are, among the recipe's parts.
        number: How many rounds that part has had since the last generation.
    """

    place: Array
    number: Array
    points: Array
    wanted: Array

    @staticmethod
    def none(population: Members) -> "Round":
        points = jnp.zeros_like(population.points)
        return Round(
            place=jnp.int32(-1), number=jnp.int32(0), points=points, wanted=jnp.zeros(len(points), bool)
        )

    def in_place_of(self, trials: Proposal, evals_left: Array) -> Proposal:
        """The wanted points in the leading rows, or the trials if there are none."""
        rows = row_numbers(len(self.wanted))
        order = placed(rows, count_before(self.wanted), self.wanted, jnp.int32(len(rows)))
        own = take(self.points, order), jnp.clip(evals_left, 0, count(self.wanted))
        points, live = select(self.wanted.any(), own, (trials.points, trials.count))
        return replace(trials, points=points, count=live)


def steps_among(parts: tuple[Part, ...]) -> dict[int, ExtraStep]:
    return {place: part for place, part in enumerate(parts) if isinstance(part, ExtraStep)}


def _seen_in(generation: Generation, place: int, number: Array, is_evaluated: bool) -> Generation:
    """With draws of that round's own, and the worst fitness in the rows that are not live."""
    population = generation.population
    random = copy.copy(generation.random).again(2 * place + is_evaluated).again(number)
    population = replace(population, fitness=population.fitness.only(generation.live))
    return replace(generation, population=population, random=random)


def next_round(
    parts: tuple[Part, ...], states: tuple[Any, ...], generation: Generation, last: Round
) -> Round:
    """That of the first part that wants points, from the part of the last round on."""
    found, unset = Round.none(generation.population), generation.scalar(generation.live)
    parents = Trials(parents=generation.population, points=found.points, f=unset, cr=unset, notes={})
    for place, part in reversed(steps_among(parts).items()):
        number = jnp.where(last.place == place, last.number + 1, 0)
        proposed = part.propose(states[place], _seen_in(generation, place, number, False))
        points, wanted = _checked(part, proposed, found.points.shape)
        own = Round(
            place=jnp.int32(place),
            number=number,
            points=Clip().apply(None, generation, parents.with_(points=points)).points,
            wanted=wanted & generation.live,
        )
        found = select((place >= last.place) & (number < part.rounds) & own.wanted.any(), own, found)
    return found


def _checked(part: ExtraStep, proposed: Any, shape: tuple[int, ...]) -> tuple[Array, Array]:
    if isinstance(proposed, tuple) and len(proposed) == 2:
        points, wanted = map(jnp.asarray, proposed)
        if points.shape == shape and wanted.dtype == bool and wanted.shape in ((), shape[:1]):
            return points, jnp.broadcast_to(wanted, shape[:1])
    raise TypeError(
        f"{name_of(part)}.propose must return points of shape {shape}, and one boolean or one for each row that says "
        f"which are wanted, but returned {jax.tree.map(jax.typeof, proposed)}."
    )


def adopted(
    part: ExtraStep,
    place: int,
    state: Any,
    generation: Generation,
    waiting: Round,
    proposal: Proposal,
    fitness: Fitness,
) -> tuple[Any, Members]:
    """The part's state and the population, best first, once the part has seen how its points fared."""
    generation, turns = _seen_in(generation, place, waiting.number, True), count_before(waiting.wanted)
    evaluated, population = waiting.wanted & (turns < proposal.count), generation.population
    points = choose_rows(evaluated, take(proposal.points, turns), population.points)
    proposed = replace(population, points=points, fitness=take(fitness, turns).only(evaluated))
    state = numbered(state) if isinstance(population, Individuals) else state
    state, candidates = part.adopt(state, generation, proposed, evaluated)
    candidates = candidates if isinstance(candidates, tuple) else (candidates,)
    if not all(isinstance(each, Members) and each.points.shape == points.shape for each in candidates):
        raise TypeError(
            f"{name_of(part)}.adopt must return its state, and Members with a row for each member or a tuple of such."
        )
    joined = jax.tree.map(lambda *rows: jnp.concatenate(rows), *candidates)
    ranked = best_first(joined, jnp.tile(generation.live, len(candidates)), generation.epsilon)
    return unnumbered(state), jax.tree.map(lambda rows: rows[: len(points)], ranked)
