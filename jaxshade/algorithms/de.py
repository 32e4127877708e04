"""Classic differential evolution (Storn and Price, 1997)."""

from typing import Any

from jaxshade.algorithms.signature import shows_settings
from jaxshade.checks import check_choice
from jaxshade.evolution.recipe import Recipe
from jaxshade.parts.classic import MUTANTS, ClassicMutation, GivenParameters
from jaxshade.parts.crossover import Binomial, Exponential
from jaxshade.parts.population import PerDimension, Population, constant_size
from jaxshade.parts.repair import Redraw
from jaxshade.parts.selection import OneToOne

_CROSSOVERS = {"bin": Binomial(), "exp": Exponential()}
_STRATEGIES = tuple(mutant + crossover for mutant in MUTANTS for crossover in _CROSSOVERS)


@shows_settings()
def de(strategy: str = "rand1bin", **settings: Any) -> Recipe:
    """Classic differential evolution (Storn and Price, 1997): 10 D individuals, and an F and a CR that you choose.

    The default mutant is x_r1 + F (x_r2 - x_r3). A trial replaces its parent, unless it is worse, once the whole
    generation has been evaluated. The paper has no rule for bounds: a coordinate that leaves them is drawn anew, as
    in SciPy. A small population with the paper's F of 0.5 can collapse before it reaches a minimum. The paper then
    advises a larger F or more individuals.

    Paper: https://doi.org/10.1023/A:1008202821328

    Args:
        strategy: A `mutant` followed by "bin" or "exp", for binomial or exponential crossover, as in "best1exp".

    Example:
        >>> import jaxshade as js
        >>> recipe = js.de("best1bin", f=0.5, dither=0.5, cr=0.7)
        >>> result = js.minimize(lambda x: (x**2).sum(), [(-5, 3)] * 3, recipe, max_evals=5000)
        >>> bool(result.fun < 1e-3)
        True
    """
    check_choice("strategy", strategy, *_STRATEGIES)
    return Recipe(
        name="de",
        population=Population(population_size=PerDimension(10), population_schedule=constant_size),
        parameters=(GivenParameters(),),
        mutation=(ClassicMutation(mutant=strategy[:-3]),),
        crossover=(_CROSSOVERS[strategy[-3:]], Redraw()),
        selection=OneToOne(archive_rate=0),
    ).replace(**settings)
