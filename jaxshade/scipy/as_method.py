"""`differential_evolution` as a method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, NonlinearConstraint, OptimizeResult, OptimizeWarning

from jaxshade.scipy.evolution import MAXITER_REACHED, STOPPED, differential_evolution, takes_a_result
from jaxshade.scipy.space import ends_of

# As in SciPy's other methods, where 0 is success.
_STATUS = {MAXITER_REACHED: 1, STOPPED: 99}


def method(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    """Pass this as `method=` to `scipy.optimize.minimize`, with finite `bounds`.

    `x0`, clipped to them, is one member of the first population. `options` and `tol` go to `differential_evolution`.
    The constraints and the callback may have any form that `minimize` takes.

    Example:
        >>> from scipy.optimize import minimize, rosen
        >>> from jaxshade.scipy import method
        >>> result = minimize(rosen, [0, 0], method=method, bounds=[(-2, 2)] * 2, options={"rng": 0})
        >>> result.x.round(6).tolist()
        [1.0, 1.0]
    """
    known = inspect.signature(differential_evolution).parameters
    if unused := [name for name, value in options.items() if name not in known and value is not None]:
        warnings.warn(
            f"jaxshade.scipy.method does not use {', '.join(unused)}.", OptimizeWarning, stacklevel=3
        )
    x0 = np.atleast_1d(np.asarray(x0, float))
    lower, upper = ends_of(bounds)
    if len(lower) not in (1, len(x0)):
        raise ValueError(f"A search needs finite bounds for all {len(x0)} variables, but has {len(lower)}.")
    constraints = () if constraints is None else constraints
    each = constraints if isinstance(constraints, list | tuple | np.ndarray) else [constraints]
    result = differential_evolution(
        fun,
        Bounds(*np.broadcast_arrays(lower, upper, x0)[:2]),
        args,
        x0=np.clip(x0, lower, upper),
        constraints=[_from_dict(one) if isinstance(one, dict) else one for one in each],
        callback=callback and _as_in_minimize(callback),
        **{name: value for name, value in options.items() if name in known},
    )
    result.status = 0 if result.success else _STATUS.get(result.message, 2)
    return result


def _from_dict(constraint: dict[str, Any]) -> NonlinearConstraint:
    kind = str(constraint.get("type")).lower()
    if kind not in ("eq", "ineq") or "fun" not in constraint:
        raise ValueError(
            f"A constraint needs a 'fun', and a 'type' of 'eq' or 'ineq', but is {constraint!r:.200}."
        )
    fun, args = constraint["fun"], constraint.get("args", ())
    return NonlinearConstraint(lambda x: fun(x, *args), 0, 0 if kind == "eq" else np.inf)


def _as_in_minimize(callback: Callable[..., Any]) -> Callable[..., None]:
    """There it gets the result or x alone, and only `StopIteration` stops the search."""
    by_result = takes_a_result(callback)

    def report(intermediate_result: OptimizeResult) -> None:
        if by_result:
            callback(intermediate_result=intermediate_result)
        else:
            callback(intermediate_result.x)

    return report
