"""RDEx (Tao and others, 2025), from public parts."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshade import parts
from jaxshade.algorithms.lsrtde import lsrtde
from jaxshade.algorithms.signature import shows_settings
from jaxshade.evolution.recipe import Recipe
from jaxshade.parts import Generation, Members, Outcome, Trials

_USUAL_SHARE, _FIXED_SLOT = 0.7, 0.9


class Ordering(NamedTuple):
    """ρ, and the memory of F with the slot that is written next."""

    share: Array
    f: Array
    slot: Array


@dataclass(frozen=True)
class OrderedMutation(parts.Part):
    """Late in a run, some mutants are x + F (a - x) + F (b - c), where a, b and c are three donors from best to worst.

    They draw F and CR from memories, as in jSO. Their share is their share of the last generation's gain.
    """

    ordered_from: float | Array = parts.number(0.7, 0, 1, "The t from which the ordered mutation is used.")
    memory_size: int = parts.integer(5, 1, "H, the number of slots that remember F.")
    ordered_share_grows: bool = parts.flag(
        False,
        "Whether the ordered mutation's share is divided by 1 - t, as in minionpy. The authors' program has that "
        "formula too, but its t there is a quotient of integers, and so 0.",
    )

    needs = ("front", "mutants", "cr_memory")
    gives = ("mutants", "is_ordered")

    def init(self, generation: Generation) -> Ordering:
        return Ordering(generation.scalar(_USUAL_SHARE), jnp.ones(self.memory_size), jnp.int32(0))

    def donors(self, generation: Generation) -> tuple[Members, Members, Members]:
        """From the best of the top, the front and the top, each with the weight N - rank."""
        random, size, top = generation.random, generation.size, generation.population
        pbest = random.rank(size, among=generation.share_of_size(0.17 * (1 - generation.t / 2), at_least=2))
        r1, r2 = random.rank(size), random.rank(size, pbest)
        return parts.take(top, pbest), parts.take(generation.archive.members, r1), parts.take(top, r2)

    def apply(self, state: Ordering, generation: Generation, trials: Trials) -> Trials:
        def in_order(first: Members, second: Members) -> tuple[Members, Members]:
            return parts.choose_rows(second.fitness.beats(first.fitness), (second, first), (first, second))

        random, (a, b, c) = generation.random, self.donors(generation)
        a, b = in_order(a, b)
        b, c = in_order(b, c)
        a, b = in_order(a, b)
        slot = random.index(self.memory_size + 1)
        means = parts.take((state.f, trials.notes["cr_memory"][0]), slot)
        f, cr = random.f_and_cr(*(jnp.where(slot < self.memory_size, mean, _FIXED_SLOT) for mean in means))
        x, draw = (
            trials.parents.points,
            random.uniform() * (1 - generation.t if self.ordered_share_grows else 1),
        )
        is_ordered = (generation.t >= self.ordered_from) & (draw < state.share)
        ordered = x + f[:, None] * (a.points - x + b.points - c.points)
        points, f, cr = parts.choose_rows(is_ordered, (ordered, f, cr), (trials.points, trials.f, trials.cr))
        return trials.with_(points=points, f=f, cr=cr, is_ordered=is_ordered)

    def learn(self, state: Ordering, generation: Generation, trials: Trials, outcome: Outcome) -> Ordering:
        is_ordered, has_gain = trials.notes["is_ordered"], jnp.any(outcome.success)
        own, other = jnp.sum(outcome.gain, where=is_ordered), jnp.sum(outcome.gain, where=~is_ordered)
        is_due = has_gain & (jnp.arange(self.memory_size, dtype=jnp.int32) == state.slot)
        return Ordering(
            share=jnp.where((own > 0) & (other > 0), own / (own + other), _USUAL_SHARE),
            f=jnp.where(is_due, parts.lehmer_mean(trials.f, outcome.gain), state.f),
            slot=(state.slot + jnp.any(outcome.not_worse).astype(jnp.int32)) % self.memory_size,
        )


@dataclass(frozen=True)
class Jitter(parts.Part):
    """In some trials, Cauchy noise moves each coordinate that came from the parent, unless that would leave the box."""

    jitter_probability: float | Array = parts.number(0.4, 0, 1, "The chance that a trial is jittered.")
    jitter_scale: float | Array = parts.number(
        5e-4, 0, 1, "The noise's scale, as a share of the box's width."
    )

    def apply(self, state: None, generation: Generation, trials: Trials) -> Trials:
        random, box = generation.random, generation.box
        moved = trials.points + self.jitter_scale * box.width[None] * random.cauchy(box.dim)
        moves = (random.uniform() < self.jitter_probability)[:, None] & (
            trials.points == trials.parents.points
        )
        is_inside = (box.lower[None] <= moved) & (moved <= box.upper[None])
        return trials.with_(points=jnp.where(moves & is_inside, moved, trials.points))


@shows_settings()
def rdex(**settings: Any) -> Recipe:
    """RDEx (Tao and others, 2025), the winner of CEC2025: L-SRTDE with jitter, and late on an ordered mutation.

    The rules are those of the reference code, since the authors' report describes another algorithm. The code's jitter
    leaves the box, and the report's best points for F4, F25 and F30 lie outside. Here the jitter stays inside, and
    its scale of 0.1 in [-100, 100] grows with the box. The ordered mutation's rate follows the improvements of all
    trials, where the code counts the latest of each parent. Only its two donors from the top are kept distinct.

    Paper: https://github.com/SichenTao/IEEE-CEC-2025-Competition-RDEx

    Example:
        >>> import jaxshade as js
        >>> recipe = js.rdex(jitter_probability=0.2)
        >>> result = js.minimize(lambda x: (x**2).sum(), [(-5, 3)] * 3, recipe, max_evals=5000)
        >>> bool(result.fun < 1e-3)
        True
    """
    return lsrtde(
        name="rdex",
        population_size=parts.PerDimension(18),
        mutation=(parts.FrontToTop(), OrderedMutation()),
        crossover=(parts.Binomial(), parts.Redraw(), Jitter()),
    ).replace(**settings)
