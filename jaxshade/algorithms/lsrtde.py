"""L-SRTDE (Stanovov and Semenkin, 2024)."""

from typing import Any

from jaxshade.algorithms.signature import shows_settings
from jaxshade.evolution.recipe import Recipe
from jaxshade.parts.crossover import Binomial
from jaxshade.parts.front import FrontAndTop, FrontToTop, SuccessRateControl
from jaxshade.parts.population import PerDimension, Population, floored_reduction
from jaxshade.parts.repair import Redraw


@shows_settings()
def lsrtde(**settings: Any) -> Recipe:
    """L-SRTDE (Stanovov and Semenkin, 2024), the winner of CEC2024.

    F and the greediness follow the success rate SR: F is near 0.4 + 0.25 tanh(5 SR), and x_pbest is among the
    best 0.7 exp(-7 SR) of the population. Parents come from the newest successes, not the best, and there is
    no archive.

    The reference code renews those parents after every trial. Here that happens after every generation, so
    that the trials can be evaluated together.

    Paper: https://doi.org/10.1109/CEC60901.2024.10611907

    Example:
        >>> import jaxshade as js
        >>> recipe = js.lsrtde(rank_pressure=2.0)
        >>> result = js.minimize(lambda x: (x**2).sum(), [(-5, 3)] * 3, recipe, max_evals=5000)
        >>> bool(result.fun < 1e-3)
        True
    """
    return Recipe(
        name="lsrtde",
        population=Population(population_size=PerDimension(20), population_schedule=floored_reduction),
        parameters=(SuccessRateControl(),),
        mutation=(FrontToTop(),),
        crossover=(Binomial(), Redraw()),
        selection=FrontAndTop(),
    ).replace(**settings)
