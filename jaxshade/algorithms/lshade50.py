"""Three variants that leave F unadapted for the first half of a run: L-SHADE-50, cnEpSin and SPACMA."""

from typing import Any

from jaxshade.algorithms.shade import MATLAB_LINEAGE, lshade
from jaxshade.algorithms.signature import shows_settings
from jaxshade.evolution.recipe import Recipe
from jaxshade.parts.cma import CmaHybrid
from jaxshade.parts.eigenbasis import EigenbasisCrossover
from jaxshade.parts.memory import SuccessHistory
from jaxshade.parts.mutation import CurrentToPbest
from jaxshade.parts.repair import Midpoint
from jaxshade.parts.scale import EarlyUniformF, SinusoidalF
from jaxshade.parts.schedules import Steps


@shows_settings()
def lshade50(**settings: Any) -> Recipe:
    """L-SHADE-50 (Piotrowski and Napiorkowski, 2018): L-SHADE with F = 0.5 for half of the budget.

    After that F adapts as in L-SHADE. The rules are those that Piotrowski (2018) describes; see `pwi`. As in
    the Matlab code of L-SHADE, the parent stays on a tie, and a CR memory that gets to 0 stays there.

    Paper: https://www.sciencedirect.com/science/article/abs/pii/S0020025517310332

    Example:
        >>> import jaxshade as js
        >>> recipe = js.lshade50(population_size=30)
        >>> result = js.minimize(lambda x: (x**2).sum(), [(-5, 3)] * 3, recipe, max_evals=5000)
        >>> bool(result.fun < 1e-3)
        True
    """
    return lshade(
        name="lshade50",
        f_min=Steps((0.5, 0.0), until=(0.5,)),
        f_max=Steps((0.5, 1.0), until=(0.5,)),
        **MATLAB_LINEAGE,
    ).replace(**settings)


@shows_settings()
def lshade_cnepsin(**settings: Any) -> Recipe:
    """L-SHADE-cnEpSin (Awad, Ali and Suganthan, 2017): sinusoidal F early on, and crossover in an eigenbasis.

    For half of the budget, F follows whichever of two sinusoids has lately had more success. Some generations
    cross along the principal axes of the individuals nearest to the best.

    The reference code does not repair a trial that it has rotated back, and so evaluates points outside the
    box. Here such a trial is repaired, and coordinates are measured in widths of the box.

    Paper: https://doi.org/10.1109/CEC.2017.7969336

    Example:
        >>> import jaxshade as js
        >>> recipe = js.lshade_cnepsin(eigenbasis_probability=0.8)
        >>> result = js.minimize(lambda x: (x**2).sum(), [(-5, 3)] * 3, recipe, max_evals=5000)
        >>> bool(result.fun < 1e-3)
        True
    """
    return lshade(
        name="lshade-cnepsin",
        parameters=(SuccessHistory(), SinusoidalF()),
        crossover=(Midpoint(), EigenbasisCrossover()),
        **MATLAB_LINEAGE,
    ).replace(**settings)


@shows_settings()
def lshade_spacma(**settings: Any) -> Recipe:
    """L-SHADE-SPACMA (Mohamed, Hadi, Fattouh and Jambi, 2017): F near 0.5 early on, and mutants from CMA-ES.

    For half of the budget, F is uniform on (0.45, 0.55). Each mutant comes from DE or from a CMA-ES that
    learns from the whole population, in proportions that follow their improvements.

    As in the reference code, CMA-ES is off for good once its covariance is no longer finite and positive.
    That code suits only the box [-100, 100], so here any box is scaled to that one.

    Paper: https://doi.org/10.1109/CEC.2017.7969307

    Example:
        >>> import jaxshade as js
        >>> recipe = js.lshade_spacma(memory_size=8)
        >>> result = js.minimize(lambda x: (x**2).sum(), [(-5, 3)] * 3, recipe, max_evals=5000)
        >>> bool(result.fun < 1e-3)
        True
    """
    return lshade(
        name="lshade-spacma",
        parameters=(SuccessHistory(), EarlyUniformF()),
        mutation=(CurrentToPbest(), CmaHybrid()),
        **MATLAB_LINEAGE,
    ).replace(**settings)
