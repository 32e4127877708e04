"""LSHADE-RSP (Stanovov, Akhmedova and Semenkin, 2018), from public parts."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxshade import parts
from jaxshade.algorithms.signature import shows_settings
from jaxshade.evolution.recipe import Recipe
from jaxshade.names import shown_by_name
from jaxshade.parts import Generation, Members, Outcome, Schedule, Steps, Trials


@shown_by_name
def rsp_size(dim: int) -> int:
    return math.floor(75 * dim ** (2 / 3))


@dataclass(frozen=True)
class RspHistory(parts.SuccessHistory):
    """One more slot always holds 0.9, and a generation of ties alone teaches 0.5."""

    def apply(self, state: Any, generation: Generation, trials: Trials) -> Trials:
        random, slots = (
            generation.random,
            generation.box.dim if self.memory_size == "dim" else int(self.memory_size),
        )
        trials, is_fixed = super().apply(state, generation, trials), random.index(slots + 1) == slots
        f, cr = random.f_and_cr(0.9, 0.9, cr_deviation=self.cr_deviation)
        return trials.with_(f=jnp.where(is_fixed, f, trials.f), cr=jnp.where(is_fixed, cr, trials.cr))

    def learn(self, state: Any, generation: Generation, trials: Trials, outcome: Outcome) -> Any:
        has_gain = jnp.any(outcome.success)
        f, cr = (jnp.where(has_gain, drawn, 0.5) for drawn in (trials.f, trials.cr))
        gain = jnp.where(has_gain, outcome.gain, generation.scalar(outcome.not_worse))
        return super().learn(state, generation, trials.with_(f=f, cr=cr), replace(outcome, gain=gain))


@dataclass(frozen=True)
class RankedDonors(parts.Part):
    """jSO's mutation, in which a member is a donor with the weight N - rank. Either donor may be the parent."""

    pbest_share: Schedule = parts.schedule(
        0.085, 0, 1, "p, the share of the population from which x_pbest comes."
    )
    pbest_weight: Schedule = parts.schedule(
        1.0, 0, math.inf, "w, the factor on F in the pull towards x_pbest."
    )

    needs = ("f",)
    gives = ("mutants",)

    def donors(self, generation: Generation) -> tuple[Array, Array, Array]:
        random, size, archived = generation.random, generation.size, generation.archived
        best = generation.share_of_size(parts.value_at(self.pbest_share, generation.t), at_least=2)
        pbest = random.index(best, jnp.where(generation.t < 0.5, generation.rows, best))
        r1 = random.rank(size, pbest)
        anywhere = random.index(size + archived)
        return pbest, r1, jnp.where(anywhere < size, random.rank(size, pbest, r1), anywhere)

    def apply(self, state: None, generation: Generation, trials: Trials) -> Trials:
        pbest, r1, r2 = self.donors(generation)
        x, members = trials.parents.points, generation.population.points
        pull = parts.value_at(self.pbest_weight, generation.t) * (parts.take(members, pbest) - x)
        difference = parts.take(members, r1) - generation.members_or_archived(r2)
        return trials.with_(points=x + trials.f[:, None] * (pull + difference))


@dataclass(frozen=True)
class TiesAreArchived(parts.OneToOne):
    """A tie counts as a success."""

    def select(
        self, generation: Generation, trials: Members, success: Array, not_worse: Array, next_size: Array
    ) -> tuple[Members, Any]:
        success = not_worse & ~generation.is_first if self.ties == "trial" else success
        return super().select(generation, trials, success, not_worse, next_size)


@shows_settings()
def lshade_rsp(**settings: Any) -> Recipe:
    """LSHADE-RSP (Stanovov, Akhmedova and Semenkin, 2018), second at CEC2018: jSO with donors drawn by rank.

    The population shrinks from 75 D^(2/3) to 4, x_r1 and x_r2 are drawn with the weight N - rank, and x_pbest comes
    from a fraction that rises from 0.085 to 0.17.

    The rules are those of the reference code, with two departures. The code advances its schedules after every
    evaluation, and jaxshade after every generation. The code's archive holds about N - 4 points, and jaxshade's N.

    Paper: https://doi.org/10.1109/CEC.2018.8477977

    Example:
        >>> import jaxshade as js
        >>> recipe = js.lshade_rsp(population_size=30)
        >>> result = js.minimize(lambda x: (x**2).sum(), [(-5, 3)] * 3, recipe, max_evals=5000)
        >>> bool(result.fun < 1e-3)
        True
    """
    return Recipe(
        name="lshade-rsp",
        population=parts.Population(rsp_size, parts.floored_reduction),
        parameters=(
            RspHistory(initial_f=0.3, initial_cr=0.8, learning_rate=0.5, terminal="sticky"),
            parts.Limits(
                f_max=Steps((0.7, 1.0), until=(0.6,)), cr_min=Steps((0.7, 0.6, 0.0), until=(0.25, 0.5))
            ),
        ),
        mutation=(RankedDonors(parts.Linear(0.085, 0.17), Steps((0.7, 0.8, 1.2), until=(0.2, 0.4))),),
        crossover=(parts.Binomial(), parts.Midpoint()),
        selection=TiesAreArchived(archive_rate=1.0),
    ).replace(**settings)
