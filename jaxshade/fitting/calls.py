"""`fit`, `least_squares` and `fit_many`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, get_args

import jax
import numpy as np

from jaxshade.api.types import BoundsLike, Count, Seed
from jaxshade.api.watch import progress_display
from jaxshade.checks import check_choice
from jaxshade.fitting.data import Data, as_input, without_gaps
from jaxshade.fitting.fitter import Fitter
from jaxshade.fitting.host_model import HostModel
from jaxshade.fitting.jax_model import JaxModel
from jaxshade.fitting.losses import Loss
from jaxshade.fitting.model import Model
from jaxshade.fitting.parameters import Parameters
from jaxshade.fitting.result import Fit
from jaxshade.fitting.search import Search
from jaxshade.fitting.wrappers import Bound
from jaxshade.problem import arguments
from jaxshade.problem.host import Host
from jaxshade.problem.precision import Caller
from jaxshade.problem.variables.reading import read_space
from jaxshade.pytree import PyTree, float64_on
from jaxshade.tracing.internals import is_transformed, refuse_after_fork


def fit(
    model: Callable[..., PyTree],
    x: PyTree,
    y: PyTree,
    space: BoundsLike,
    sigma: PyTree | None = None,
    loss: Loss = "squares",
    seed: Seed = 0,
    *,
    absolute_sigma: bool = True,
    max_descents: Count | None = None,
) -> Fit:
    """Fit a model to data by global least squares, without a starting guess, and give the parameters' errors.

    Bounded Levenberg-Marquardt descents run from many starts until they find nothing better, and SHADE takes over if
    they disagree. It computes in float64, whatever JAX's setting is.

    Args:
        model: `model(x, **params)`, or `model(x, *params)` if the space is a list. It is written with `jax.numpy`, or
            wrapped in `jaxshade.host`. It returns an array, which may be complex, or a tuple or dict of arrays.
        x: Whatever the model takes. Numbers in lists, arrays and pandas columns become float64 arrays, and a table
            becomes a dict of them.
        y: The data, in the shape of what the model returns. NaN marks a gap, here or in `x`.
        space: The parameters, as for `minimize`: (low, high) pairs, `Real`, `Integer`, `Choice` and fixed values.
        sigma: The standard deviation of each observation, or one for all. Without it, the errors are scaled by the
            residuals.
        loss: "squares"; "poisson" for counts; or "huber", "soft_l1" or "cauchy", which resist outliers. Without
            `sigma`, those three estimate it from the median residual.
        seed: Of the random starts, and of the bootstrap.
        absolute_sigma: False if `sigma` gives only relative weights. The errors are then scaled by the residuals.
        max_descents: A limit for a costly model, which also leaves SHADE out. The first descent begins at any `start`
            that the parameters declare.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxshade as js
        >>> def decay(t, amplitude, rate):
        ...     return amplitude * jnp.exp(-rate * t)
        >>> found = js.fit(decay, [0, 1, 2, 3], [5.1, 2.9, 1.9, 1.1], {"amplitude": (0, 10), "rate": (0, 10)})
        >>> print(f"{found.params['rate']:.3f} +- {found.stderr['rate']:.3f}")
        0.514 +- 0.024
    """
    shape = np.shape(y) if hasattr(y, "shape") or (isinstance(y, list) and all(map(np.isscalar, y))) else ()
    return _single(
        *_prepare(model, x, _given(y), space, sigma, loss, seed, absolute_sigma, max_descents, shape=shape)
    )


def least_squares(
    residuals: Callable[..., PyTree],
    space: BoundsLike,
    args: tuple[object, ...] | object = (),
    *,
    sigma: PyTree | None = None,
    loss: Loss = "squares",
    seed: Seed = 0,
    max_descents: Count | None = None,
) -> Fit:
    """Minimize a sum of squared residuals globally, as `fit` does, and give the parameters' errors.

    Args:
        residuals: `residuals(params, *args)`, with `params` in the structure of the space.
        sigma: The residuals' standard deviation. Pass 1 if they are already divided by theirs. The other arguments are
            those of `fit`.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxshade as js
        >>> def circle(p, points):
        ...     return jnp.linalg.norm(points - p["centre"], axis=1) - p["radius"]
        >>> points = jnp.array([[3.0, 2.0], [1.0, 4.0], [-1.0, 2.0], [1.0, 0.0]])
        >>> found = js.least_squares(circle, {"centre": js.Real(-9, 9, shape=2), "radius": (0, 9)}, args=(points,))
        >>> found.params["centre"].round(6).tolist()
        [1.0, 2.0]
    """
    if loss == "poisson":
        raise ValueError("loss='poisson' needs the counts and the model apart, so use fit.")
    args = arguments.as_args(residuals, args)
    return _single(*_prepare(residuals, args, None, space, sigma, loss, seed, True, max_descents))


def fit_many(
    model: Callable[..., PyTree],
    x: PyTree,
    ys: PyTree,
    space: BoundsLike,
    sigma: PyTree | None = None,
    loss: Loss = "squares",
    seed: Seed = 0,
    *,
    absolute_sigma: bool = True,
    max_descents: Count | None = None,
    progress: bool | Callable[[float], object] | None = None,
) -> Fit:
    """Fit one model to many data sets, on all cores or on a GPU. A data set that cannot be fitted gets a status.

    A random sample of 256 data sets is searched thoroughly, and shows how many descents the others need. The arguments
    are those of `fit`, and all data sets share `x`.

    Args:
        ys: The data, with any leading axes in front of the shape that the model returns. They are read in blocks and
            not copied, so they may be a memory map. Do not change them while you use the result.
        progress: True for a progress bar, False for none, or a function that is given the fraction done. By default a
            bar appears after two seconds.

    Example:
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import jaxshade as js
        >>> t = np.linspace(0, 3, 30)
        >>> image = np.sin(np.array([[2.0, 7.0], [11.0, 19.0]])[..., None] * t)
        >>> fits = js.fit_many(lambda t, frequency: jnp.sin(frequency * t), t, image, {"frequency": (1, 25)})
        >>> fits.params["frequency"].round(6).tolist()
        [[2.0, 7.0], [11.0, 19.0]]
    """
    fitter, parameters = _prepare(
        model, x, _given(ys), space, sigma, loss, seed, absolute_sigma, max_descents, is_many=True
    )
    display = progress_display(progress is None or progress, "fits", delay=2 * (progress is None))
    with fitter.opened(), display as show:
        solved = fitter.solve_all(show)
    sets = np.arange(fitter.data.count).reshape(fitter.data.shape)
    return Fit(loss, fitter.is_absolute, parameters, solved, sets, fitter)


def _given(y: Any) -> Any:
    if y is None:
        raise TypeError("The data must be an array of numbers, but are None.")
    return y


def _single(fitter: Fitter, parameters: Parameters) -> Fit:
    with fitter.opened():
        fitter.data.check(fitter.dim)
        solved, ends = fitter.solve_one(0)
    result = Fit(fitter.search.loss, fitter.is_absolute, parameters, solved, np.array(0), fitter, ends)
    _ = result._equally_good  # now, so that printing calls no model
    return result


def _prepare(
    function: Any,
    x: Any,
    y: Any,
    declared: Any,
    sigma: Any,
    loss: str,
    seed: Any,
    absolute_sigma: bool,
    max_descents: Any,
    *,
    shape: tuple[int, ...] = (),
    is_many: bool = False,
) -> tuple[Fitter, Parameters]:
    """Without `y`, the function gives residuals, and `x` holds its `args`."""
    refuse_after_fork()
    if is_transformed():
        raise ValueError("A fit cannot be made under jit, vmap or grad. For many data sets, use fit_many.")
    if not callable(function):
        raise TypeError(f"The model must be a function, but is {function!r:.100}.")
    check_choice("loss", loss, *get_args(Loss))
    check_choice("absolute_sigma", absolute_sigma, True, False)
    if loss == "poisson" and sigma is not None:
        raise ValueError("With loss='poisson', the counts have their own deviations, so leave sigma out.")
    _check_space(declared)
    most = None if max_descents is None else arguments.as_count("max_descents", max_descents)
    seed, caller, on_host = np.asarray(arguments.as_seed(seed)), Caller.now(), isinstance(function, Host)
    plain = function.fn if on_host else function
    with float64_on(), np.errstate(all="ignore"):
        space = read_space(declared, on_host=on_host, is_fit=True)
        parameters = Parameters.of(space, declared, None if y is None else plain)
        fun, args = (
            (plain, tuple(map(_as_argument, x))) if y is None else (Bound(plain, as_input(x), shape), ())
        )
        model: Model = (
            HostModel(replace(function, fn=fun), args, space, caller)
            if on_host
            else JaxModel(fun, args, space)
        )
        if loss == "poisson" and any(model.outputs.is_complex):
            raise TypeError(
                "With loss='poisson', the model must return real means, but returns complex numbers."
            )
        data = Data(model.outputs, y, sigma, is_many=is_many, are_counts=loss == "poisson")
        if isinstance(fun, Bound) and (filled := without_gaps(fun.x)) is not None:
            data.is_hidden = (
                model.is_never_finite() & ~model.with_function(replace(fun, x=filled)).is_never_finite()
            )
        model.prepare(loss, data.count)
    is_absolute = loss == "poisson" or (sigma is not None and absolute_sigma)
    order = np.array([at for _, at, _ in parameters.entries() if at >= 0])
    return Fitter(Search(model, loss, seed, order), data, is_absolute, most), parameters


def _check_space(declared: Any) -> None:
    """Habits from SciPy and lmfit."""
    if (
        type(declared) is tuple
        and len(declared) == 2
        and all(isinstance(side, list | np.ndarray) for side in declared)
    ):
        raise ValueError(
            f"The space {declared!r:.100} could mean two ranges, or all lows and all highs as in SciPy. Write a "
            "list of (low, high) pairs, or jaxshade.Bounds(lows, highs)."
        )
    is_lmfits = hasattr(declared, "valuesdict")
    if is_lmfits or (
        isinstance(declared, dict | list) and all(map(np.isscalar, jax.tree.leaves(declared, _is_range)))
    ):
        raise ValueError(
            "A fit takes a range for each parameter, as in {'rate': (0, 10)}, and a single number fixes one. For a "
            "guess, write jaxshade.Real(0, 10, start=2)."
        )


def _is_range(node: Any) -> bool:
    return type(node) is tuple or (type(node) is list and len(node) == 2)


def _as_argument(argument: Any) -> Any:
    return as_input(argument, np.int64) if hasattr(argument, "shape") else argument
