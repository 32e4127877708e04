"""iL-SHADE (Brest, Sepesy Maučec and Bošković, 2016)."""

from typing import Any

from jaxshade.algorithms.shade import lshade
from jaxshade.algorithms.signature import shows_settings
from jaxshade.evolution.recipe import Recipe
from jaxshade.parts.population import PerDimension
from jaxshade.parts.schedules import Linear, Steps


@shows_settings()
def ilshade(**settings: Any) -> Recipe:
    """iL-SHADE (Brest, Sepesy Maučec and Bošković, 2016): L-SHADE with high CR and modest F early on.

    A memory slot moves halfway to the new mean, and the last slot always holds 0.9. Early in a run, CR has a
    floor and F a cap.

    Where paper and reference code differ, the default follows the code, which made the published tables. The code
    archives the winning trial, as L-SHADE 1.0.0 does, and its p falls, although the paper's equation rises. Its
    schedules count evaluations and not generations, and x_pbest differs from x for the first half of the budget.

    Paper: https://doi.org/10.1109/CEC.2016.7743922

    Example:
        >>> import jaxshade as js
        >>> recipe = js.ilshade(archive_content="parent")
        >>> result = js.minimize(lambda x: (x**2).sum(), [(-5, 3)] * 3, recipe, max_evals=5000)
        >>> bool(result.fun < 1e-3)
        True
    """
    return lshade(
        version="1.0.0",
        name="ilshade",
        population_size=PerDimension(12),
        initial_cr=0.8,
        learning_rate=0.5,
        last_slot=0.9,
        cr_min=Steps((0.5, 0.25, 0.0), until=(0.25, 0.5)),
        f_max=Steps((0.7, 0.8, 0.9, 1.0), until=(0.25, 0.5, 0.75)),
        pbest_share=Linear(0.2, 0.1),
        pbest_distinct_until=0.5,
    ).replace(**settings)
