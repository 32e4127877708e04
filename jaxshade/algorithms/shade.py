"""JADE, SHADE and L-SHADE, from which all other variants here descend."""

from typing import Any

from jaxshade.algorithms.signature import shows_settings
from jaxshade.core.settings import choose_version
from jaxshade.evolution.recipe import Recipe
from jaxshade.parts.crossover import Binomial
from jaxshade.parts.memory import SuccessHistory
from jaxshade.parts.mutation import CurrentToPbest
from jaxshade.parts.population import (
    InAnyDimension,
    PerDimension,
    Population,
    constant_size,
    linear_reduction,
)
from jaxshade.parts.repair import Midpoint
from jaxshade.parts.scale import Limits
from jaxshade.parts.selection import OneToOne

_LSHADE = Recipe(
    name="lshade",
    population=Population(population_size=PerDimension(18), population_schedule=linear_reduction),
    parameters=(SuccessHistory(memory_size=5), Limits()),
    mutation=(CurrentToPbest(pbest_share=0.11),),
    crossover=(Binomial(), Midpoint()),
    selection=OneToOne(archive_rate=1.4),
)

#: What a variant inherits when it builds on Tanabe's Matlab program and not on his C++ one.
MATLAB_LINEAGE: dict[str, Any] = {"ties": "parent", "terminal": "sticky"}


@shows_settings()
def lshade(version: str = "1.0.1", **settings: Any) -> Recipe:
    """L-SHADE (Tanabe and Fukunaga, 2014): SHADE with a population that shrinks linearly from 18 D to 4.

    Each individual x makes the mutant x + F (x_pbest - x) + F (x_r1 - x_r2) and crosses with it at the rate CR.
    The trial replaces x unless it is worse. F and CR are drawn around remembered means of their successful
    values.

    The default follows the authors' corrected C++ code. Their paper has six memory slots and not five, an
    archive rate of 2.6 and not 1.4, and a CR memory that stays at 0 once it gets there.

    Paper: https://doi.org/10.1109/CEC.2014.6900380

    Args:
        version: "1.0.1" is the authors' corrected code, whose defaults are shown. "1.0.0" is their
            competition entry, which archives the winning trial by mistake; it is the baseline of the iL-SHADE
            and jSO papers. "paper" is what their paper describes, and the baseline of Piotrowski (2018).

    Example:
        >>> import jaxshade as js
        >>> recipe = js.lshade("paper", population_size=30)
        >>> result = js.minimize(lambda x: (x**2).sum(), [(-5, 3)] * 3, recipe, max_evals=5000)
        >>> bool(result.fun < 1e-3)
        True
    """
    versions = {
        "1.0.1": {},
        "1.0.0": {"memory_size": 6, "archive_rate": 2.6, "archive_content": "trial"},
        "paper": {"memory_size": 6, "archive_rate": 2.6, **MATLAB_LINEAGE},
    }
    return _LSHADE.replace(**choose_version(version, versions) | settings)


@shows_settings()
def shade(version: str | float = "1.1.1", **settings: Any) -> Recipe:
    """SHADE (Tanabe and Fukunaga, 2013): 100 individuals, and F and CR drawn around remembered successes.

    SHADE is JADE with H memory slots in place of one running mean. Each trial draws F and CR around a random
    slot, and after each generation one slot takes the means of the successful values, weighted by their
    improvements.

    The default follows the authors' last code. Their paper has 100 slots, an arithmetic mean for CR, a p
    that each trial draws, and an archive of half the size.

    Paper: https://doi.org/10.1109/CEC.2013.6557555

    Args:
        version: "1.1.1" is the authors' last code, whose defaults are shown, and "1.0" the algorithm of
            the paper.

    Example:
        >>> import jaxshade as js
        >>> recipe = js.shade("1.0", population_size=30)
        >>> result = js.minimize(lambda x: (x**2).sum(), [(-5, 3)] * 3, recipe, max_evals=5000)
        >>> bool(result.fun < 1e-3)
        True
    """
    versions = {
        "1.1.1": {"memory_size": "dim", "pbest_share": 0.1, "archive_rate": 2.0},
        "1.0": {
            "memory_size": 100,
            "cr_mean": "arithmetic",
            "terminal": "none",
            "pbest_share": 0.2,
            "pbest_random": True,
            "archive_rate": 1.0,
        },
    }
    fixed = _LSHADE.replace(
        name="shade", population_size=InAnyDimension(100), population_schedule=constant_size
    )
    return fixed.replace(**choose_version(version, versions) | settings)


@shows_settings()
def jade(**settings: Any) -> Recipe:
    """JADE (Zhang and Sanderson, 2009): one running mean each for F and CR, in place of memories.

    The mutant is x + F (x_pbest - x) + F (x_r1 - x_r2), where x_r2 may come from an archive of replaced
    parents. After each generation the means move a tenth of the way to the Lehmer mean of the successful F
    and the arithmetic mean of the successful CR. This is the paper's variant with the archive;
    `archive_rate=0` gives the one without.

    Paper: https://doi.org/10.1109/TEVC.2009.2014613

    Example:
        >>> import jaxshade as js
        >>> recipe = js.jade(population_size=30, learning_rate=0.2)
        >>> result = js.minimize(lambda x: (x**2).sum(), [(-5, 3)] * 3, recipe, max_evals=5000)
        >>> bool(result.fun < 1e-3)
        True
    """
    return shade(
        name="jade",
        memory_size=1,
        learning_rate=0.1,
        weighted=False,
        cr_mean="arithmetic",
        terminal="none",
        pbest_share=0.05,
        archive_rate=1.0,
    ).replace(**settings)
