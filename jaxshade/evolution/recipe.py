"""A variant of differential evolution, as a choice of parts."""

from dataclasses import dataclass

from jaxshade.core.algorithm import Algorithm, Context
from jaxshade.core.search import Search
from jaxshade.evolution.search import Evolution
from jaxshade.evolution.trial_by_trial import in_the_order_needed
from jaxshade.parts.part import Part
from jaxshade.parts.population import Population
from jaxshade.parts.repair import Clip
from jaxshade.parts.selection import Selection
from jaxshade.parts.wiring import check_kind, check_whole, check_wiring, is_users


@dataclass(frozen=True, repr=False)
class Recipe(Algorithm):
    """A variant of differential evolution. Change a published one with `replace`, or make one of `jaxshade.parts`.

    `settings()` lists what can be changed. A setting that is a schedule takes a number, or a JAX function
    of t, the fraction of the budget spent. A real-valued setting may be a JAX scalar, which is an input of the compiled
    search. A recipe is a pytree of those scalars, so it can be an argument under `jit` and `vmap`.

    A recipe that has one of your own parts ends by clipping its trials to the bounds.

    Attributes:
        parameters, mutation, crossover: The parts that make a generation's trials, in this order: those that draw F
            and CR, those that make mutants, and those that cross and repair them.
    """

    name: str
    population: Population
    parameters: tuple[Part, ...]
    mutation: tuple[Part, ...]
    crossover: tuple[Part, ...]
    selection: Selection

    def __post_init__(self) -> None:
        super().__post_init__()
        for stage in ("parameters", "mutation", "crossover"):
            given = getattr(self, stage)
            object.__setattr__(self, stage, tuple(given) if isinstance(given, tuple | list) else (given,))
            for part in getattr(self, stage):
                check_kind(stage, part, Part)
        check_kind("population", self.population, Population)
        check_kind("selection", self.selection, Selection)
        check_wiring(self.name, self.parts, self.selection)
        check_whole(self.name, self.parts)

    @property
    def parts(self) -> tuple[Part, ...]:
        """In the order in which they build a generation's trials."""
        return self.parameters + self.mutation + self.crossover

    def search(self, context: Context) -> Search:
        size = self.population.initial_size(context.box.dim, context.max_evals, context.given_rows)
        # Only a run could tell whether a user's part stays in the box.
        parts = (*self.parts, Clip()) if is_users(self.parts) else self.parts
        evolution = Evolution(self.population, parts, self.selection, context.stop_rules, size, capacity=size)
        return in_the_order_needed(evolution)
