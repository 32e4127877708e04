"""Mutations: from parents to mutants."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxshade.checks import check_count
from jaxshade.core.declarations import Scalar, choice, flag, integer, number, schedule
from jaxshade.ops.rows import scaled, take
from jaxshade.parts.part import Generation, Part, Trials
from jaxshade.parts.schedules import Schedule, round_half_up, value_at
from jaxshade.pytree import as_constant, is_traced


def toward_pbest(
    x: Array, pbest: Array, r1: Array, r2: Array, f: Array, weight: Array | float = 1.0
) -> Array:
    """x + weight F (pbest - x) + F (r1 - r2), row by row."""
    return x + scaled(f, weight)[:, None] * (pbest - x) + f[:, None] * (r1 - r2)


@dataclass(frozen=True)
class CurrentToPbest(Part):
    """current-to-pbest/1 with an archive (Zhang and Sanderson, 2009), and jSO's weighted form of it.

    v = x + w F (x_pbest - x) + F (x_r1 - x_r2). x_pbest is one of the best members, x_r1 a member other
    than x, and x_r2 a member or an archived point other than those two.
    """

    pbest_share: Schedule = schedule(0.11, 0, 1, "p, the share of the population from which x_pbest comes.")
    pbest_minimum: int = integer(2, 1, "The fewest members from which x_pbest comes.")
    pbest_random: bool = flag(
        False, "Whether each trial draws its own share between 2/N and p, as in SHADE 1.0."
    )
    pbest_weight: Schedule = schedule(1.0, 0, math.inf, "w, the factor on F in the pull towards x_pbest.")
    pbest_distinct_until: Scalar = number(
        0.0,
        0,
        1,
        "While t is below this, x_pbest is not the parent itself, as in the program of iL-SHADE and jSO; "
        "that needs a pbest_minimum of 2 or more.",
    )
    pbest_distinct: bool = flag(
        False, "Whether x_pbest always differs from the parent, x_r1 and x_r2, as the LSHADE44 paper says."
    )

    needs = ("f",)
    gives = ("mutants",)

    def __post_init__(self) -> None:
        until = as_constant(self.pbest_distinct_until)
        if isinstance(until, int | float) and until and not isinstance(self.pbest_minimum, Array):
            check_count("pbest_minimum", self.pbest_minimum, 2)
        super().__post_init__()

    def _traced_conditions(self) -> Iterator[Array]:
        yield from super()._traced_conditions()
        if self.pbest_minimum < 2 and is_traced(self.pbest_distinct_until):
            yield jnp.equal(self.pbest_distinct_until, 0)

    def donors(self, generation: Generation) -> tuple[Array, Array, Array]:
        """The rows of x_pbest, x_r1 and x_r2. An r2 of `size + k` stands for archived point k."""
        random, size, target = generation.random, generation.size, generation.rows
        best = value_at(self.pbest_share, generation.t) * generation.scalar(size)
        if self.pbest_random:
            best = 2 + random.uniform() * (best - 2)
        best = jnp.minimum(jnp.maximum(round_half_up(best), self.pbest_minimum), size)
        if self.pbest_distinct:
            # Where the parent is the only one of the best, the next takes its place.
            pbest = random.index(jnp.maximum(best, 1 + (target == 0)), target)
            r1 = random.index(size, target, pbest)
            return pbest, r1, random.index(size + generation.archived, target, pbest, r1)
        excluded = jnp.where(generation.t < self.pbest_distinct_until, target, best)
        pbest = random.index(best, excluded)
        r1 = random.index(size, target)
        return pbest, r1, random.index(size + generation.archived, target, r1)

    def apply(self, state: None, generation: Generation, trials: Trials) -> Trials:
        pbest, r1, r2 = self.donors(generation)
        members, subtrahend = generation.population.points, generation.members_or_archived(r2)
        weight = value_at(self.pbest_weight, generation.t)
        mutants = toward_pbest(
            trials.parents.points, take(members, pbest), take(members, r1), subtrahend, trials.f, weight
        )
        return trials.with_(points=mutants)


@dataclass(frozen=True)
class RandomLocalized(Part):
    """randrl/1 (Kaelo and Ali, 2006): of three distinct other members, the best is the base.

    v = x_base + F (difference of the other two).
    """

    randrl_sign: str = choice(
        "random",
        ("random", "fixed"),
        'The sign of the difference in randrl/1: "random", or "fixed" as the better less the worse, as in the program '
        "of LSHADE44.",
    )

    needs = ("f",)
    gives = ("mutants",)

    def donors(self, generation: Generation) -> tuple[Array, Array, Array]:
        random, size, target = generation.random, generation.size, generation.rows
        a = random.index(size, target)
        b = random.index(size, target, a)
        c = random.index(size, target, a, b)
        # The population is sorted, so the best of them is the one in the first row.
        base = jnp.minimum(a, jnp.minimum(b, c))
        if self.randrl_sign == "fixed":
            worst = jnp.maximum(a, jnp.maximum(b, c))
            return base, a + b + c - base - worst, worst
        return base, jnp.where(b == base, a, b), jnp.where(c == base, a, c)

    def apply(self, state: None, generation: Generation, trials: Trials) -> Trials:
        base, plus, minus = (take(generation.population.points, rows) for rows in self.donors(generation))
        return trials.with_(points=base + trials.f[:, None] * (plus - minus))
