"""Mutation and crossover for unordered choices, whose labels cannot be subtracted."""

from dataclasses import dataclass

import jax.numpy as jnp

from jaxshade.ops.rows import take
from jaxshade.parts.part import Generation, Part, Trials

# The share of the population that counts as its best, and how many labels of a trial are drawn anew, on average.
# On the problems of benchmarks/labels.py, 0.1 to 0.3 of those do about equally well.
_BEST_SHARE, _REDRAWN = 0.2, 0.2


@dataclass(frozen=True)
class Labels(Part):
    """current-to-pbest/1/bin with copies in place of differences. It follows every recipe's own parts.

    Each label takes part with probability CR. It then comes, with probability F, from one of the best members; and
    where two random members differ, with probability F from the first of those. Copying alone could not bring back a
    label that the population has lost, so a few are drawn anew. The order of the options has no effect.
    """

    def apply(self, state: None, generation: Generation, trials: Trials) -> Trials:
        box, random, size = generation.box, generation.random, generation.size
        assert box.is_unordered is not None
        lowest, highest = box.lower[None] + 0.5, box.upper[None] - 0.5

        def labels(points: jnp.ndarray) -> jnp.ndarray:
            return jnp.clip(jnp.round(points), lowest, highest)

        first = random.index(size, generation.rows)
        donors = random.index(generation.share_of_size(_BEST_SHARE, 2)), first, random.index(size, first)
        best, one, other = (labels(take(generation.population.points, rows)) for rows in donors)
        parents = labels(trials.parents.points)
        mutants = jnp.where(random.below(trials.f, box.dim), best, parents)
        mutants = jnp.where(random.below(trials.f, box.dim) & (one != other), one, mutants)
        crossed = jnp.where(random.below(trials.cr, box.dim), mutants, parents)
        is_redrawn = random.uniform(box.dim) * generation.scalar(box.is_unordered).sum() < _REDRAWN
        new = jnp.where(is_redrawn, labels(box.at(random.uniform(box.dim))), crossed)
        return trials.with_(points=jnp.where(box.is_unordered[None], new, trials.points))
