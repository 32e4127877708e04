"""`lbfgsb` and `mts_ls1`: the local searches on their own, from one starting point."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxshade.api.local_run import local_problem, run_local
from jaxshade.api.types import BoundsLike, ObjectiveFunction
from jaxshade.checks import check_number
from jaxshade.core.bounds import Box
from jaxshade.methods.confirmed import Confirmed, ConfirmedDifferences
from jaxshade.methods.differences import Differences, even_rows
from jaxshade.methods.lbfgsb import FTOL, GTOL, Lbfgsb
from jaxshade.methods.mts import FIRST_STEP, Mts
from jaxshade.methods.result import LocalResult
from jaxshade.methods.search import CoordinateSearch, GradientSearch
from jaxshade.problem import arguments
from jaxshade.problem.host import Host
from jaxshade.problem.precision import searching
from jaxshade.pytree import PyTree, array_module, is_traced

_DEFAULT_GRADIENTS = 15_000
_LONGEST_MEMORY = 10_000  # its square is the size of several matrices
# So wide that on a problem of ordinary scale the first step, and hence the whole path, is SciPy's.
_FIRST_LENGTHS = (1e-3, 1e6)


def lbfgsb(
    fun: ObjectiveFunction,
    x0: PyTree,
    bounds: BoundsLike | None = None,
    *,
    args: tuple[object, ...] | object = (),
    jac: Callable[..., PyTree] | Literal["autodiff", "finite-differences", True] | None = None,
    max_evals: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    ftol: ArrayLike = FTOL,
    gtol: ArrayLike = GTOL,
    memory: int = 10,
    max_line_steps: ArrayLike = 20,
) -> LocalResult:
    """Minimize a smooth function in a box by L-BFGS-B. Works under `jit`, `vmap` and `grad`.

    This is the method of Byrd, Lu, Nocedal and Zhu (1995) as revised by Morales and Nocedal (2011), which
    SciPy uses. Unlike SciPy's, this version adapts its first step and its tolerances to extreme scales, backs away
    from values that are not finite, never exceeds `max_evals`, and refuses an `x0` outside the bounds.

    A badly scaled problem meets the tolerances far from its minimum. So the search then rescales the variables by
    their curvature, makes finite differences central, and goes on until several iterations bring no improvement. It
    succeeds only if the slope has become small, which fails at a non-smooth minimum. An `ftol` or `gtol` above its
    default skips this confirmation.

    Papers: https://doi.org/10.1137/0916069 and https://doi.org/10.1145/2049662.2049669

    Args:
        fun: `fun(x, *args) -> scalar`, or a `jaxshade.host` function.
        x0: The starting point, inside the bounds and with their structure.
        bounds: As for `minimize`, but they may be infinite or None.
        args: Further arguments of `fun` and `jac`.
        jac: "autodiff" (the default), "finite-differences" (the default for a host function), a function
            `jac(x, *args)` that gives the gradient, or True if `fun` returns the value and the gradient.
        max_evals: The most evaluations of `fun`. By default enough for 15,000 gradients.
        max_iter: The most iterations.
        ftol: Stop when an iteration gains at most `ftol * min(max(|f|, 1), gain since the start)`.
        gtol: Stop when the projected gradient's largest entry is at most `gtol * min(1, its first value)`.
        memory: How many steps the quasi-Newton model remembers.
        max_line_steps: The most trials in one line search.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxshade as js
        >>> result = js.lbfgsb(lambda x: jnp.sum((x - 3) ** 2), jnp.zeros(2), [(-1, 1), (-5, 5)])
        >>> [round(x, 3) for x in result.x.tolist()]
        [1.0, 3.0]
    """
    jac = _checked_jac(jac, fun)
    check_number("memory", memory, 1, _LONGEST_MEMORY, whole=True)
    with searching(functools.partial(local_problem, fun, args, x0, bounds, jac, finite=False)) as problem:
        box, by_differences = problem.box, jac == "finite-differences"
        x = problem.space.point_of(x0)
        if max_evals is None:
            gradient_cost = box.dim + 1 if by_differences else 1
            max_evals = min(_DEFAULT_GRADIENTS * gradient_cost, arguments.MOST_EVALUATIONS)
        least_size, length = _scales(box, x)
        method = Lbfgsb(
            box.lower,
            box.upper,
            unit=length,
            ftol=arguments.as_scalar_input("ftol", ftol, box.dtype, 0),
            gtol=arguments.as_scalar_input("gtol", gtol, box.dtype, 0),
            max_iter=_traced_count("max_iter", arguments.MOST_EVALUATIONS if max_iter is None else max_iter),
            max_line_steps=_traced_count("max_line_steps", max_line_steps),
            memory=int(memory),
            first_lengths=_FIRST_LENGTHS,
        )
        confirmed = Confirmed(method, array_module(box, x).where(x == 0, least_size, 0.1 * abs(x)))
        differences = (
            Differences(box.lower, box.upper, least_size, even_rows(box.dim)) if by_differences else None
        )
        kind = ConfirmedDifferences if by_differences else GradientSearch
        search = kind(confirmed, differences, gradient_cost=0, moves_on_ties=True)
        return run_local(search, problem, x, _traced_count("max_evals", max_evals), jac)


def mts_ls1(
    fun: ObjectiveFunction,
    x0: PyTree,
    bounds: BoundsLike,
    *,
    args: tuple[object, ...] | object = (),
    max_evals: ArrayLike | None = None,
    first_step: ArrayLike = FIRST_STEP,
    seed: ArrayLike = 0,
) -> LocalResult:
    """Minimize in a box by MTS-LS1, a search along the coordinates that needs no gradient.

    This is the first local search of Tseng and Chen (2008), in the form that SHADE-ILS gives it: most evaluations
    go to the coordinates that improve most. Each probe tries a step down and then half a step up, and a failed probe
    halves the step. The method is strong on separable functions and weak on rotated ones. It works under `jit`,
    `vmap` and `grad`.

    Paper: https://doi.org/10.1109/CEC.2008.4631210

    Args:
        fun: `fun(x, *args) -> scalar`, or a `jaxshade.host` function.
        x0: The starting point, inside the bounds and with their structure.
        bounds: As for `minimize`.
        args: Further arguments of `fun`.
        max_evals: The evaluations to spend, the one at `x0` included. By default 500 for each coordinate.
        first_step: A fraction of each coordinate's width. A step that has shrunk to nothing returns to this size.
        seed: An integer or a JAX key, for the order of the first sweep.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxshade as js
        >>> result = js.mts_ls1(lambda x: jnp.sum(jnp.abs(x - 2)), jnp.zeros(3), [(-5, 5)] * 3)
        >>> [round(x, 3) for x in result.x.tolist()]
        [2.0, 2.0, 2.0]
    """
    with searching(functools.partial(local_problem, fun, args, x0, bounds, None, finite=True)) as problem:
        box = problem.box
        max_evals = min(500 * box.dim, arguments.MOST_EVALUATIONS) if max_evals is None else max_evals
        first_step = arguments.as_scalar_input("first_step", first_step, box.dtype, 0)
        if not is_traced(first_step) and not 0 < first_step <= 1:
            raise ValueError(
                f"first_step is a share of the box's width, above 0 and at most 1, but is {first_step}."
            )
        method = replace(Mts.in_box(box, first_step, alone=True), key=arguments.as_seed(seed))
        return run_local(
            CoordinateSearch(method),
            problem,
            problem.space.point_of(x0),
            _traced_count("max_evals", max_evals),
        )


def _scales(box: Box, x0: Any) -> tuple[Any, Any]:
    """Each coordinate's least size, and a typical length: that of x0, or 1, unless the box is far smaller or larger."""
    xp, eps = array_module(box, x0), float(jnp.finfo(box.dtype).eps)
    with np.errstate(over="ignore", invalid="ignore"):
        width = box.width
    least_size = xp.where(xp.isfinite(width), xp.maximum(eps ** (1 / 3) * width, 1), 1)
    length = xp.max(xp.minimum(xp.maximum(xp.abs(x0), least_size), width))
    # A start far from 1 shows the coordinate's unit.
    least_size = xp.where(x0 == 0, least_size, xp.clip(least_size, 0.1 * xp.abs(x0), 10 * xp.abs(x0)))
    return least_size, xp.where(length > 0, length, 1)


def _checked_jac(jac: Any, fun: Any) -> Any:
    if jac is None:
        return "finite-differences" if isinstance(fun, Host) else "autodiff"
    if not (
        jac is True or callable(jac) or (isinstance(jac, str) and jac in ("autodiff", "finite-differences"))
    ):
        raise ValueError(f'jac must be "autodiff", "finite-differences", a function or True, but is {jac!r}.')
    if isinstance(fun, Host) and jac == "autodiff":
        raise ValueError(
            'A host function cannot be differentiated. Pass its gradient as jac, or "finite-differences".'
        )
    return jac


def _traced_count(name: str, value: Any) -> Any:
    """Unlike the budget of `minimize`, these counts shape no array, so they may be traced."""
    return value.astype(jnp.int32) if is_traced(value) else np.int32(arguments.as_count(name, value))
