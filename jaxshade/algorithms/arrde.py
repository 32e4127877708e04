"""ARRDE (arXiv 2511.18429), whose program is in the library Minion."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxshade.algorithms.signature import shows_settings
from jaxshade.core.algorithm import Algorithm, Context
from jaxshade.core.declarations import integer
from jaxshade.core.search import Search
from jaxshade.hybrids.arrde.rules import (
    FirstLimits,
    NarrowHistory,
    Spread,
    SuccessiveBests,
    TwoDescents,
    size_for,
)
from jaxshade.hybrids.arrde.search import FIRST_TOLERANCE, Cycle, Cycles
from jaxshade.parts.crossover import Binomial
from jaxshade.parts.mutation import CurrentToPbest
from jaxshade.parts.population import SMALLEST_POPULATION, InAnyDimension, Population
from jaxshade.parts.repair import Rebound
from jaxshade.parts.schedules import Steps
from jaxshade.parts.selection import OneToOne


@dataclass(frozen=True, repr=False)
class Arrde(Algorithm):
    """Made by `arrde`."""

    name: str
    history: NarrowHistory
    limits: FirstLimits
    mutation: CurrentToPbest
    selection: OneToOne
    population_size: int | None = integer(
        None, SMALLEST_POPULATION, "The initial size, or None for one that grows with the budget."
    )

    def search(self, context: Context) -> Search:
        dim, budget = context.box.dim, context.max_evals
        sizes = Population(self.population_size or InAnyDimension(size_for(dim, budget)), TwoDescents(dim))
        size = sizes.initial_size(dim, budget, context.given_rows)
        parts = self.history, self.limits, self.mutation, Binomial(), Rebound(), SuccessiveBests()
        rules = *context.stop_rules, Spread(np.asarray(FIRST_TOLERANCE, context.box.dtype))  # type: ignore[arg-type]
        return Cycles((Cycle(sizes, parts, self.selection, rules, size, capacity=size),))


@shows_settings()
def arrde(**settings: Any) -> Arrde:
    """Adaptive restart-refine DE: cycles of a jSO whose population is sized by the budget.

    A cycle ends when the standard deviation of its values is a small fraction of their mean. That test depends on any
    constant in the objective, and seldom ends a cycle whose minimum is 0. The next cycle restarts away from where
    earlier ones ended, or refines a sample of their individuals. The last tenth of the budget always refines.

    The rules are those of the reference code, which remembers every cycle. jaxshade keeps the regions and memories
    of the latest 64 cycles and a uniform sample of individuals, and never fills a population from old archives.

    Paper: https://arxiv.org/abs/2511.18429

    Example:
        >>> import jaxshade as js
        >>> result = js.minimize(lambda x: 1 + (x**2).sum(), [(-5, 3)] * 3, js.arrde(), max_evals=5000)
        >>> bool(result.fun < 1.001)
        True
    """
    history = NarrowHistory(
        memory_size=6, initial_f=0.3, initial_cr=0.8, cr_deviation=0.05, learning_rate=0.5, last_slot=0.9
    )
    limits = FirstLimits(
        cr_min=Steps((0.7, 0.6, 0.0), until=(0.225, 0.45)), f_max=Steps((0.7, 1.0), until=(0.54,))
    )
    return Arrde("arrde", history, limits, CurrentToPbest(), OneToOne(archive_rate=1.0)).replace(**settings)
