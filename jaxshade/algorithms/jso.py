"""jSO (Brest, Sepesy Maučec and Bošković, 2017)."""

import math
from typing import Any

from jaxshade.algorithms.ilshade import ilshade
from jaxshade.algorithms.signature import shows_settings
from jaxshade.evolution.recipe import Recipe
from jaxshade.names import shown_by_name
from jaxshade.parts.schedules import Linear, Steps


@shown_by_name
def jso_size(dim: int) -> float:
    """25 √D ln D. That is 0 at D = 1, which gets the size of D = 2."""
    dim = max(dim, 2)
    return 25 * math.sqrt(dim) * math.log(dim)


@shows_settings()
def jso(**settings: Any) -> Recipe:
    """jSO (Brest, Sepesy Maučec and Bošković, 2017): iL-SHADE with a pull towards x_pbest that grows.

    The mutant is x + w F (x_pbest - x) + F (x_r1 - x_r2), where w steps from 0.7 through 0.8 to 1.2 as t, the
    fraction of the budget spent, grows. The population shrinks linearly from 25 √D ln D to 4.

    Where paper and reference code differ, the default follows the code, which made the published tables: the archive
    rate is 1 and not 2.6, M_F starts at 0.3 and not 0.5, and p falls. The differences of `ilshade` in its schedules
    and in x_pbest apply too.

    Paper: https://doi.org/10.1109/CEC.2017.7969456

    Example:
        >>> import jaxshade as js
        >>> recipe = js.jso(memory_size=8, pbest_share=lambda t: 0.1 + 0.1 * t)
        >>> result = js.minimize(lambda x: (x**2).sum(), [(-5, 3)] * 3, recipe, max_evals=5000)
        >>> bool(result.fun < 1e-3)
        True
    """
    return ilshade(
        name="jso",
        population_size=jso_size,
        memory_size=5,
        initial_f=0.3,
        cr_min=Steps((0.7, 0.6, 0.0), until=(0.25, 0.5)),
        f_max=Steps((0.7, 1.0), until=(0.6,)),
        pbest_share=Linear(0.25, 0.125),
        pbest_weight=Steps((0.7, 0.8, 1.2), until=(0.2, 0.4)),
        archive_rate=1.0,
        archive_content="parent",
    ).replace(**settings)
