"""The crossover of L-SHADE-cnEpSin, in the eigenbasis of the best member's neighbourhood."""

from dataclasses import dataclass, field

import jax.numpy as jnp
from jax import Array

from jaxshade.core.declarations import flag, number, schedule
from jaxshade.ops.linalg import computed_if, eigenvectors_if, matmul
from jaxshade.ops.rows import take
from jaxshade.ops.sorting import argsort
from jaxshade.parts.crossover import Binomial
from jaxshade.parts.part import Generation, Part, Trials
from jaxshade.parts.repair import Midpoint
from jaxshade.parts.schedules import Schedule, round_half_up, value_at


@dataclass(frozen=True)
class EigenbasisCrossover(Part):
    """Binomial crossover, in some generations along the principal axes of the members nearest to the best.

    Coordinates are measured in widths of the box. That changes nothing in a cube, and keeps the widest
    coordinate from deciding everything elsewhere. Only eigenvectors are used, so a singular covariance is
    as good as any, and the authors' repair of its condition number is left out.
    """

    binomial: Binomial = field(default_factory=Binomial)
    eigenbasis_probability: Schedule = schedule(
        0.4, 0, 1, "The chance that a generation crosses in the eigenbasis."
    )
    neighbourhood_share: float = number(
        0.5, 0, 1, "The share of the population whose covariance gives the eigenbasis.", static=True
    )
    repair_after_rotation: bool = flag(
        True,
        "Whether a trial is repaired once it is rotated back, as Piotrowski (2018) describes, "
        "or may be evaluated outside the box, as in the authors' program.",
    )

    needs_all_rows = True
    needs = ("cr", "mutants")

    def scatter_matrix(self, generation: Generation) -> Array:
        """The neighbourhood's covariance, up to a factor."""
        points, live = generation.population.points, generation.live
        offsets = jnp.where(live[:, None], (points - points[:1]) / generation.box.unit[None], 0)
        distances = jnp.where(live, jnp.sum(offsets * offsets, axis=1), jnp.inf)
        capacity = int(self.neighbourhood_share * len(points)) + 2
        nearest = take(offsets, argsort(distances, count=generation.size)[:capacity])
        size = jnp.maximum(round_half_up(self.neighbourhood_share * generation.scalar(generation.size)), 1)
        member = generation.scalar(generation.rows[: len(nearest)] < size)
        centred = member[:, None] * (nearest - matmul(member, nearest)[None] / generation.scalar(size))
        return matmul(centred.T, centred)

    def apply(self, state: None, generation: Generation, trials: Trials) -> Trials:
        box, parents = generation.box, trials.parents.points
        rotates = generation.random.for_all_rows() < value_at(self.eigenbasis_probability, generation.t)
        mask = self.binomial.mask(generation, trials.cr)

        def rotated() -> Array:
            basis = eigenvectors_if(rotates, self.scatter_matrix(generation))
            along_axes = matmul((trials.points - parents) / box.unit[None], basis)
            return parents + matmul(jnp.where(mask, along_axes, 0), basis.T) * box.width[None]

        trials = trials.with_(points=computed_if(rotates, rotated, jnp.where(mask, trials.points, parents)))
        return Midpoint().apply(None, generation, trials) if self.repair_after_rotation else trials
