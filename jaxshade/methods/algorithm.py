"""A local search as an algorithm, for chains and restarts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from jaxshade.checks import check_choice
from jaxshade.core.algorithm import Algorithm, Context
from jaxshade.core.search import Search
from jaxshade.methods.bfgs import Bfgs
from jaxshade.methods.cma_es import CmaEs, usual_size
from jaxshade.methods.differences import Differences, even_rows
from jaxshade.methods.lbfgsb import Lbfgsb
from jaxshade.methods.mts import FIRST_STEP, Mts
from jaxshade.methods.projected_optax import Optimizer, ProjectedOptax
from jaxshade.methods.search import GRADIENT_COST, CoordinateSearch, GradientSearch
from jaxshade.methods.speculative import Speculative, in_batches
from jaxshade.methods.sqp import Sqp, jacobian_cost

Method = Literal["lbfgsb", "cma-es", "mts-ls1"] | Optimizer
Gradient = Literal["auto", "autodiff", "finite-differences"]

METHODS = ("lbfgsb", "cma-es", "mts-ls1")
#: The first step of a search that starts from a good point, as a share of the box's width.
POLISHING_STEP = 1e-3
# Where a gradient takes more batches than this, workers lose more by a wasted one than by waiting for a trial.
_MOST_BATCHES = 8


@dataclass(frozen=True, repr=False)
class LocalSearch(Algorithm):
    """Made by `local_search`."""

    name: str
    method: Method
    gradient: Gradient

    def __post_init__(self) -> None:
        if not isinstance(self.method, Optimizer) and not (
            isinstance(self.method, str) and self.method in METHODS
        ):
            raise ValueError(
                f"method must be {', '.join(map(repr, METHODS))} or an optax optimizer such as optax.adam(1e-3), "
                f"but is {self.method!r:.100}."
            )
        check_choice("gradient", self.gradient, "auto", "autodiff", "finite-differences")

    def search(self, context: Context) -> Search:
        box, step = context.box, POLISHING_STEP if context.follows else FIRST_STEP
        if context.given_rows is not None:
            raise ValueError(f"A local search starts from one point, but x0 has {context.given_rows} rows.")
        if self.method == "mts-ls1":
            return CoordinateSearch(Mts.in_box(box, step, alone=True), context.patience)
        if self.method == "cma-es":
            return CmaEs(usual_size(box.dim), first_step=step)
        if context.noisy:
            raise ValueError(
                f"With noisy=True, {self.name} would follow the slopes of the noise. Do without polish, or take "
                'jaxshade.local_search("mts-ls1"), which needs no gradient.'
            )
        method: Lbfgsb | ProjectedOptax
        if self.method == "lbfgsb":
            method = Lbfgsb(box.lower, box.upper, unit=step * box.unit, ftol=0.0, gtol=0.0)
        else:
            method = ProjectedOptax.of(self.method, box)
        differences = (
            None if takes_autodiff(self.gradient, context) else Differences.in_box(box, even_rows(box.dim))
        )
        return GradientSearch(method, differences, patience=context.patience)


@dataclass(frozen=True, repr=False)
class Descent(Algorithm):
    """BFGS, or with constraints SQP. They give up early and confirm no ending, so users get them only within `auto`."""

    name: str
    gradient: Gradient
    batch_size: int = 1

    def search(self, context: Context) -> Search:
        box, rows, step = (
            context.box,
            context.count_constraints(),
            POLISHING_STEP if context.follows else FIRST_STEP,
        )
        differences = None if takes_autodiff(self.gradient, context) else Differences.in_box(box, box.dim)
        reals = np.flatnonzero(~context.integers.mask) if context.integers else np.arange(box.dim)
        if differences and self.batch_size > 1 and len(reals) <= _MOST_BATCHES * self.batch_size:
            descent = Sqp(None, rows, 0, bool(context.integers)) if rows else Bfgs(None, 0)
            size = in_batches(len(reals) + 1, self.batch_size)
            return Speculative(descent, differences, tuple(reals.tolist()), size, first_step=step)
        if differences and context.integers:
            differences = replace(differences, is_real=~context.integers.mask)
        if rows:
            return Sqp(
                differences, rows, jacobian_cost(len(reals), rows), bool(context.integers), first_step=step
            )
        return Bfgs(differences, first_step=step)


def refuse_autodiff_under_noise(gradient: str, context: Context) -> None:
    if gradient == "autodiff" and context.noisy:
        raise ValueError("gradient='autodiff' does not work with noisy=True. Leave gradient at its default.")


def takes_autodiff(gradient: Gradient, context: Context) -> bool:
    """A search that begins a run must at least evaluate its start."""
    refuse_autodiff_under_noise(gradient, context)
    can_begin = context.follows or context.max_evals > GRADIENT_COST
    if gradient == "auto":
        return can_begin and context.is_differentiable()
    if gradient == "autodiff" and not can_begin:
        raise ValueError(
            f"A value with its gradient costs {1 + GRADIENT_COST} evaluations, but the search has {context.max_evals}."
        )
    return gradient == "autodiff"


def local_search(method: Method = "lbfgsb", *, gradient: Gradient = "auto") -> LocalSearch:
    """A local search as an algorithm: the end of a `chain`, or under `restart` a multistart.

    It starts from the best point that a chain hands on, or else from `x0` or a random point. Its first step is a
    fifth of the box's width, or a thousandth where it follows another search.

    Args:
        method: "lbfgsb" (Byrd, Lu, Nocedal and Zhu, 1995) goes on until rounding allows no more gain. "cma-es"
            (Hansen, 2016) and "mts-ls1" (Tseng and Chen, 2008) need no gradient. The latter and an optax optimizer
            spend their whole budget, unless the `patience` of a restart ends them.
        gradient: "autodiff", charged as two evaluations, or "finite-differences". "auto" takes the first if the
            objective has a reverse-mode derivative.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxshade as js
        >>> multistart = js.restart(js.local_search())
        >>> result = js.minimize(lambda x: jnp.sum(x**2 - jnp.cos(5 * x)), [(-2, 2)] * 2, multistart)
        >>> round(float(result.fun), 4)
        -2.0
    """
    return LocalSearch(method if isinstance(method, str) else "optax", method, gradient)
