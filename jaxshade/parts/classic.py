"""The rules of classic differential evolution (Storn and Price, 1997), which adapts nothing."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxshade.core.declarations import Scalar, choice, number, schedule
from jaxshade.ops.rows import take
from jaxshade.parts.part import Generation, Part, Trials
from jaxshade.parts.schedules import Schedule, value_at

#: For each mutant: where it starts, whether it is pulled to the best member, and how many differences it adds.
MUTANTS = {
    "rand1": ("random", False, 1),
    "rand2": ("random", False, 2),
    "best1": ("best", False, 1),
    "best2": ("best", False, 2),
    "currenttobest1": ("parent", True, 1),
    "randtobest1": ("random", True, 1),
}


@dataclass(frozen=True)
class GivenParameters(Part):
    """One F and one CR for all of a generation's trials."""

    f: Schedule = schedule(0.5, 0, 2, "The scale factor F, or with dither the least F.")
    dither: Scalar = number(0.0, 0, 2, "Each generation draws its F uniformly from f to f + dither.")
    cr: Schedule = schedule(0.9, 0, 1, "The crossover rate CR.")

    gives = ("f", "cr")

    def apply(self, state: None, generation: Generation, trials: Trials) -> Trials:
        f = value_at(self.f, generation.t) + self.dither * generation.random.for_all_rows()
        return trials.with_(f=f, cr=value_at(self.cr, generation.t))


@dataclass(frozen=True)
class ClassicMutation(Part):
    """v = base + F (sum of differences), under the names that SciPy gives them.

    The random members differ from the parent and from each other, as far as the population's size allows.
    """

    mutant: str = choice(
        "rand1",
        tuple(MUTANTS),
        'A random member or the best, plus one or two differences: "rand1", "rand2", "best1" or "best2". '
        '"currenttobest1" and "randtobest1" pull the parent or a random member to the best, and add one.',
    )

    needs = ("f",)
    gives = ("mutants",)

    def donors(self, generation: Generation) -> list[Array]:
        """The rows of the random members, with that of a random base last."""
        base, _, differences = MUTANTS[self.mutant]
        size, taken = generation.size, [generation.rows]
        for _ in range(2 * differences + (base == "random")):
            excluded = (jnp.where(len(taken) < size, rows, size) for rows in taken)
            taken.append(generation.random.index(size, *excluded))
        return taken[1:]

    def apply(self, state: None, generation: Generation, trials: Trials) -> Trials:
        base, is_pulled, differences = MUTANTS[self.mutant]
        members = generation.population.points
        donors = [take(members, rows) for rows in self.donors(generation)]
        start = {"random": donors[-1], "best": members[:1], "parent": trials.parents.points}[base]
        steps = [donors[2 * k] - donors[2 * k + 1] for k in range(differences)]
        if is_pulled:
            steps.append(members[:1] - start)
        return trials.with_(points=start + trials.f[:, None] * sum(steps))
