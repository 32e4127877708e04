"""LSHADE44 (Poláková, Tvrdík and Bujok, 2016)."""

import math
from dataclasses import dataclass
from typing import Any

from jaxshade.algorithms.shade import lshade
from jaxshade.algorithms.signature import shows_settings
from jaxshade.checks import check_number
from jaxshade.evolution.recipe import Recipe
from jaxshade.parts.competition import Competition, Either
from jaxshade.parts.crossover import Binomial, Exponential
from jaxshade.parts.memory import SuccessHistory
from jaxshade.parts.mutation import CurrentToPbest, RandomLocalized
from jaxshade.parts.repair import Midpoint, Mirror

# The strategies are 0: pbest/bin, 1: pbest/exp, 2: randrl/bin and 3: randrl/exp.
_RANDRL, _EXPONENTIAL = (2, 3), (1, 3)


@shows_settings()
def lshade44(cec2015_function: int | None = None, **settings: Any) -> Recipe:
    """LSHADE44 (Poláková, Tvrdík and Bujok, 2016): L-SHADE with two mutations and two crossovers competing.

    Each trial draws current-to-pbest/1 or randrl/1, with binomial or exponential crossover, in proportion to
    that strategy's wins. Each strategy has its own memories of F and CR.

    The defaults are the rules of the authors' later code: CR has the deviation √0.1 and a terminal value,
    and exponential crossover adapts CR itself. They fit the authors' runs on CEC2014, but neither they nor the
    paper's rules give all of the paper's table at D = 50. That code also gives randrl's difference a fixed
    sign, which is `randrl_sign="fixed"`. The example has the paper's rules.

    Paper: "L-SHADE with Competing Strategies Applied to CEC2015 Learning-based Test Suite", IEEE Congress on
    Evolutionary Computation, 2016.

    Args:
        cec2015_function: Start with the size that the paper's tables give for this CEC2015 function.

    Example:
        >>> import jaxshade as js
        >>> recipe = js.lshade44(
        ...     cr_deviation=0.1,
        ...     terminal="none",
        ...     mutation_probability=True,
        ...     forced_coordinate="always",
        ...     pbest_distinct=True,
        ...     count_each_trial=True,
        ... )
        >>> result = js.minimize(lambda x: (x**2).sum(), [(-5, 3)] * 3, recipe, max_evals=5000)
        >>> bool(result.fun < 1e-3)
        True
    """
    memory = SuccessHistory(
        memory_size=6, cr_deviation=math.sqrt(0.1), cr_mean="arithmetic", terminal="sticky"
    )
    if cec2015_function is not None:
        settings = {"population_size": Cec2015Size(cec2015_function)} | settings
    return lshade(
        name="lshade44",
        parameters=(Competition(memory, strategies=4),),
        mutation=(Either((CurrentToPbest(pbest_minimum=1), RandomLocalized()), second_for=_RANDRL),),
        crossover=(
            Either((Binomial(forced_coordinate="if-none"), Exponential()), second_for=_EXPONENTIAL),
            Either((Midpoint(), Mirror()), second_for=_RANDRL),
        ),
        archive_rate=2.6,
    ).replace(**settings)


# By dimension, the members per coordinate for F1 to F15: the best of the three sizes that the paper tried.
_CEC2015_SIZES = {
    10: (18, 18, 9, 36, 36, 18, 18, 36, 18, 36, 36, 36, 36, 36, 18),
    30: (18, 18, 9, 18, 9, 36, 9, 36, 36, 36, 9, 18, 9, 18, 18),
    50: (36, 18, 9, 9, 9, 36, 18, 36, 36, 18, 36, 36, 9, 9, 18),
    100: (36, 18, 9, 9, 9, 36, 18, 18, 18, 36, 36, 36, 9, 18, 18),
}


@dataclass(frozen=True)
class Cec2015Size:
    function: int

    def __post_init__(self) -> None:
        check_number("cec2015_function", self.function, 1, 15, whole=True)

    def __call__(self, dim: int) -> int:
        if dim not in _CEC2015_SIZES:
            raise ValueError(f"The paper gives CEC2015 sizes for D = 10, 30, 50 and 100, but D is {dim}.")
        return _CEC2015_SIZES[dim][self.function - 1] * dim
