"""Our own algorithm, which suits its searches to the problem and the budget."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshade.algorithms.jso import jso
from jaxshade.algorithms.lsrtde import lsrtde
from jaxshade.algorithms.shade_ils import shade_ils
from jaxshade.algorithms.signature import shows_settings
from jaxshade.core.algorithm import Algorithm, Context
from jaxshade.core.declarations import choice, integer
from jaxshade.core.objective import Needs
from jaxshade.core.search import Search
from jaxshade.hybrids.chain import LOCAL_SHARE, Chain
from jaxshade.hybrids.portfolio import regimes as turns
from jaxshade.hybrids.portfolio.initialization import first_population, large_capacity
from jaxshade.hybrids.portfolio.regimes import Kind, Regime
from jaxshade.hybrids.portfolio.search import Portfolio, kinds_for
from jaxshade.hybrids.restart import Collapse, Restart
from jaxshade.methods.algorithm import (
    Descent,
    Gradient,
    LocalSearch,
    takes_autodiff,
)
from jaxshade.methods.axes import AxisSearch
from jaxshade.methods.cma_es import CmaEs
from jaxshade.methods.speculative import in_batches
from jaxshade.methods.trust_region import TrustRegion
from jaxshade.parts.population import linear_reduction

# Beyond this dimension, D x D matrices take too long to learn and to factor.
_LARGEST_DENSE = 200
# Up to this dimension, one descent with such matrices is still worth its time.
_LARGEST_SQP = 1000
_INTERVALS = 128
# Up to so many evaluations for each variable, and this dimension, a model that reuses them is worth its time.
_FEW_EVALS, _LARGEST_MODELLED = 300, 50
# XLA takes minutes and gigabytes to compile the derivative of long unrolled code. Up to this dimension, finite
# differences are the lesser evil.
_LARGEST_DIFFERENCED = 40
# Fewer workers than this gain more from the searches that need the fewest evaluations, though these leave some idle.
_FEWEST_IN_A_BATCH = 4
# The axis search asks for D points at a time, which must fill this fraction of their batches.
_LEAST_FILLED = 0.85


@dataclass(frozen=True)
class _ReductionInBatches:
    batch_size: int

    def __call__(self, t: Array, initial: int) -> Array:
        return jnp.ceil(linear_reduction(t, initial) / self.batch_size) * self.batch_size


def _explorer(context: Context) -> Algorithm:
    """Its population halves with a quarter of the budget. With a full one, L-SRTDE is well ahead of jSO at D = 30."""
    dim = context.box.dim
    halvings = (
        0 if context.is_sized_as_released else max(round(math.log2(10_000 * dim / context.max_evals)), 0)
    )
    size = max(int(14 * dim * 0.5 ** (halvings / 2)), 12 * (halvings > 0))
    recipe = (lsrtde if dim >= 20 and not halvings else jso)(
        population_size=in_batches(size, context.workers)
    )
    return (
        recipe
        if context.workers == 1
        else recipe.replace(population_schedule=_ReductionInBatches(context.workers))
    )


@dataclass(frozen=True, repr=False)
class Auto(Algorithm):
    """Made by `auto`."""

    name: str
    gradient: Gradient = choice(
        "auto",
        ("auto", "autodiff", "finite-differences"),
        'Where gradients come from: "autodiff", charged as two evaluations, or "finite-differences". "auto" takes the '
        "first if the objective has a reverse-mode derivative, unless D <= 40 and it unrolls to 1,000 operations.",
    )
    batch_size: int | None = integer(
        None,
        1,
        "How many points can be evaluated at the same time. From 4 on, its steps fill whole batches. By default a "
        "host objective's workers, divided among the runs.",
    )

    def search(self, context: Context) -> Search:
        if context.given_rows is not None:
            return Chain(self.name, (jso(), self), (0.5, 0.5)).search(context)
        if context.box.dim <= _LARGEST_DENSE:
            may_difference = self.gradient == "auto" and context.box.dim <= _LARGEST_DIFFERENCED
            has_no_slope = self.gradient == "auto" and context.integers and np.all(context.integers.mask)
            takes_differences = has_no_slope or (may_difference and context.is_unrolled())
            gradient = "finite-differences" if takes_differences else self.gradient
            workers = self.batch_size or context.workers
            context = replace(context, workers=workers if workers >= _FEWEST_IN_A_BATCH else 1)
            return portfolio(context, gradient, regimes_for(context))
        if context.noisy:
            return lsrtde().search(context)
        if context.count_constraints() and context.box.dim <= _LARGEST_SQP:
            polish: Algorithm = Descent("sqp", self.gradient)
        elif context.count_constraints() or context.integers:
            polish = LocalSearch("lbfgsb", "lbfgsb", self.gradient)
        else:
            has_gradient = takes_autodiff(self.gradient, context)
            return shade_ils(gradient="autodiff" if has_gradient else "finite-differences").search(context)
        return Chain(self.name, (jso(), polish), (1 - LOCAL_SHARE, LOCAL_SHARE)).search(context)


def regimes_for(context: Context) -> tuple[Regime, ...]:
    """Those that can be of use, beginning with the first."""
    dim, first, useless = context.box.dim, Regime.FIRST, {Regime.MODEL}
    if context.noisy:
        first, useless = Regime.LARGE, set(Regime) - {Regime.EVOLVE}
    elif context.count_constraints():
        useless.add(Regime.AXES)
    elif (
        not context.integers
        and context.max_evals <= _FEW_EVALS * dim * context.workers
        and dim <= _LARGEST_MODELLED
    ):
        first = Regime.MODEL
    if dim < _LEAST_FILLED * in_batches(dim, context.workers):
        useless.add(Regime.AXES)
    if context.max_evals < min(250 * dim, 250 if context.integers else 2000) * dim:
        useless.add(Regime.EVOLVE)
    if context.integers and np.all(context.integers.mask):
        useless |= {Regime.MULTISTART, Regime.REFINE}
    return first, *(regime for regime in Regime if regime not in {first, *useless})


def portfolio(context: Context, gradient: Gradient, regimes: tuple[Regime, ...]) -> Search:
    dim = context.box.dim
    descent = Descent("descent", gradient, context.workers).search(context)
    searches = {
        Kind.DESCENT: descent,
        Kind.AXES: AxisSearch(dim, _INTERVALS),
        Kind.TRUST_REGION: TrustRegion(dim, Needs.GRADIENT in descent.traits.needs, context.workers),
        Kind.CMA_ES: CmaEs(in_batches(large_capacity(dim, context.max_evals), context.workers)),
    }
    if Regime.EVOLVE in regimes:
        rule = Collapse(np.asarray(Restart.xtol, context.box.dtype), np.int32(Restart.patience))
        searches[Kind.EVOLUTION] = _explorer(context).search(replace(context, stop_rules=(rule,)))
    if context.integers:
        shares = turns.WITH_BOTH if Needs.CONSTRAINTS in descent.traits.needs else turns.WITH_INTEGERS
    elif Needs.CONSTRAINTS in descent.traits.needs:
        shares = turns.WITH_CONSTRAINTS
    else:
        shares = turns.WITH_GRADIENTS if Needs.GRADIENT in descent.traits.needs else turns.WITH_DIFFERENCES
    needed = tuple(searches[kind] for kind in kinds_for(regimes))
    large_size = first_population(dim, context.max_evals, context.noisy)
    return Portfolio(needed, regimes, shares.among(regimes), large_size, context.integers, context.workers)


@shows_settings()
def auto(**settings: Any) -> Auto:
    """One algorithm for any budget: BFGS, basin hopping, CMA-ES and differential evolution take turns.

    A run begins with BFGS, and searches along the axes if the objective is separable. Restarts of BFGS, basin hopping
    and CMA-ES share the rest, with more for the one that has found the best point. A large budget gives 30% to 70%
    to jSO or L-SRTDE, and a small one begins with a quadratic model. A whole population in `x0` goes to jSO for the
    first half of the budget.

    Without `max_evals` and `target`, a run stops once more search is unlikely to find a better minimum. With
    constraints the local search is SQP, and with noise there is none. Beyond 200 variables, `auto` hands over to
    SHADE-ILS; to jSO and one local search if there are constraints or integers; or to L-SRTDE under noise. With four
    or more workers, each step asks for enough points to keep them all busy.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxshade as js
        >>> def rosenbrock(x):
        ...     return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
        >>> result = js.minimize(rosenbrock, [(-5, 5)] * 3, "auto", max_evals=1000)
        >>> bool(result.fun < 1e-8)
        True
    """
    return Auto("auto").replace(**settings)
