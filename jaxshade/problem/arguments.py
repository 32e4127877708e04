"""Checking the arguments of `minimize` before anything is compiled."""

import contextlib
import inspect
import math
import numbers
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxshade.checks import check_number
from jaxshade.core.bounds import Box
from jaxshade.core.convergence import Tolerances
from jaxshade.names import counted
from jaxshade.ops.random import derive_key
from jaxshade.problem.variables.space import Space
from jaxshade.pytree import array_module, as_constant, is_traced
from jaxshade.tracing.indices import overruns
from jaxshade.tracing.trace import Trace, is_data

#: Evaluations are counted in int32.
MOST_EVALUATIONS = 2_000_000_000
_MOST_MILESTONES = 10_000_000


def as_count(name: str, value: Any, most: int = MOST_EVALUATIONS) -> int:
    """A positive whole number, which may be written as 1e6."""
    expected = f"{name} must be a whole number from 1 to {most:,}, but is {value!r}."
    if is_traced(value):
        raise TypeError(f"{name} cannot be traced. Pass it as a static argument.")
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(expected)
    if not 1 <= value <= most or value != math.floor(value):  # type: ignore[operator]
        raise ValueError(expected)
    return int(float(value))


def as_deadline(max_seconds: Any) -> float | None:
    """The time of `time.monotonic` at which so many seconds from now have passed."""
    max_seconds = as_constant(max_seconds)
    if max_seconds is None or (isinstance(max_seconds, float) and max_seconds == math.inf):
        return None
    check_number("max_seconds", max_seconds, 0)
    return time.monotonic() + max_seconds


def as_args(fun: Any, args: Any) -> tuple[Any, ...]:
    """The further arguments of an objective."""
    if not callable(fun):
        raise TypeError(f"The objective must be a function fun(x, *args), but is {fun!r:.100}.")
    return as_tuple(args)


def as_tuple(args: Any) -> tuple[Any, ...]:
    """Anything but a plain tuple or list is the only one."""
    return tuple(args) if type(args) in (tuple, list) else (args,)


def as_budget(max_evals: Any, dim: int, fun: Any = None) -> int:
    if max_evals is None:
        max_evals = getattr(fun, "max_evals", None) or 10_000 * dim
    return as_count("max_evals", max_evals)


def as_seed(seed: Any) -> Any:
    """Two uint32 words from an integer or a JAX key. `jax.random.key(n)` gives the same ones as n."""
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    if isinstance(seed, jax.Array | np.ndarray):
        if seed.dtype == np.uint32 and seed.shape in ((2,), (4,)):
            return seed if len(seed) == 2 else derive_key(jnp.asarray(seed[:2]), seed[3]) ^ seed[2]
        if seed.shape == () and seed.dtype.kind in "iu":
            if is_traced(seed):
                return jnp.stack([seed >> 16 >> 16, seed]).astype(jnp.uint32)
            seed = seed.item()
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
        raise TypeError(
            f"seed must be one integer or one JAX key, but is {seed!r}. For several seeds, use runs."
        )
    if not -(2**63) <= int(seed) < 2**64:
        raise ValueError(f"seed must fit in 64 bits, but is {seed}.")
    return np.array(divmod(int(seed) % 2**64, 2**32), np.uint32)


def as_scalar_input(name: str, value: Any, dtype: np.dtype, lowest: float = -math.inf) -> Any:
    if np.ndim(value) != 0 or isinstance(value, str | bool):
        raise TypeError(f"{name} must be one number, but is {value!r}.")
    if is_traced(value):
        return value.astype(dtype)
    if not value >= lowest:
        raise ValueError(
            f"{name} must be a number{'' if lowest == -math.inf else f' of at least {lowest}'}, but is {value}."
        )
    with np.errstate(over="ignore"):
        return np.asarray(value, dtype)


def signed(sign: int, values: Any) -> Any:
    """From the user's values to those that are minimized, or back."""
    return values if sign > 0 or values is None else array_module(values).asarray(-values)


def as_target(target: Any, dtype: np.dtype, sign: int) -> Any:
    return None if target is None else signed(sign, as_scalar_input("target", target, dtype))


def as_tolerances(tol: Any, atol: Any, dtype: np.dtype) -> Tolerances | None:
    if tol is None and atol is None:
        return None
    return Tolerances(
        as_scalar_input("tol", 0.0 if tol is None else tol, dtype, 0),
        as_scalar_input("atol", 0.0 if atol is None else atol, dtype, 0),
    )


def as_milestones(history: Any, max_evals: int) -> np.ndarray | None:
    """The counts themselves, or so many of them evenly spaced up to the budget."""
    if history is None or history is False:
        return None
    if np.ndim(history) == 0:
        points = 100 if history is True else as_count("history", history, _MOST_MILESTONES)
        points = min(points, max_evals)
        multiples = np.arange(1, points + 1, dtype=np.int64) * max_evals
        return ((multiples + points - 1) // points).astype(np.int32)
    if np.ndim(history) != 1 or len(history) == 0:
        raise ValueError(
            f"history must be a number of points or a list of evaluation counts, but is {history!r}."
        )
    counts = np.asarray(history).tolist()
    return np.array([as_count("Each count in history", count, max_evals) for count in counts], np.int32)


def as_grown_milestones(history: Any, budgets: list[int]) -> np.ndarray | None:
    """Where a budget has grown, evenly spaced ones stay as they were up to each earlier one."""
    if np.ndim(history) or history is None or history is False:
        return as_milestones(history, budgets[-1])
    each: list[Any] = [as_milestones(history, budget) for budget in budgets]
    return np.concatenate([own[own > before] for own, before in zip(each, [0, *budgets], strict=False)])


def as_start(x0: Any, space: Space) -> Any:
    """A flat point or population, or None."""
    if x0 is None:
        return space.start
    start, box = space.point_of(x0, rows=True), space.given_box
    if not is_traced(start, box) and (stuck := np.flatnonzero(stuck_coordinates(start, box))).size:
        others = f" and in {counted(stuck.size - 1, 'other')}" if stuck.size > 1 else ""
        raise ValueError(
            f"All rows of x0 are equal in {space.name(stuck[0])}{others}. Differential evolution moves by "
            "differences between members, so it cannot search there. Spread the rows out, pass one point as "
            "x0, or pin the coordinate with equal bounds."
        )
    return start


def stuck_coordinates(start: Any, box: Box) -> Any:
    """Those that are free, and in which all members of a given population are equal."""
    is_population = start.ndim == 2 and len(start) > 1
    return (start == start[:1]).all(axis=0) & (box.lower < box.upper) & is_population


def check_aux(aux: Any) -> None:
    for leaf in jax.tree.leaves(aux):
        if not (is_data(leaf) or isinstance(leaf, int)):
            raise TypeError(
                f"A JAX objective's aux must hold only numbers and arrays, but holds {leaf!r:.80}."
            )


def check_dimension(fun: Any, space: Space) -> None:
    if hasattr(fun, "optimum_value") and getattr(fun, "dim", dim := space.size) != dim:
        raise ValueError(
            f"The problem has {fun.dim} coordinates, but the bounds have {dim}. Pass problem.bounds."
        )


def check_indices(trace: Trace, name: str, dim: int) -> None:
    for index, size, of_input, is_write in overruns(trace):
        if index is not None:
            what = f"index {index}, which is out of range for an axis of size {size}, and JAX would"
            if is_write:
                raise ValueError(
                    f"{name} writes {what} drop that. If that is meant, write to a spare last element."
                )
            advice = f" Otherwise give bounds for every coordinate; now there are {dim}." if of_input else ""
            raise ValueError(
                f"{name} reads {what} read the nearest element instead. If that is meant, write "
                f'array.at[index].get(mode="clip").{advice}'
            )


@contextlib.contextmanager
def explaining_untraceable(name: str) -> Iterator[None]:
    """Point to `host` when the user's code treats a traced array as a NumPy one."""
    try:
        yield
    except (TypeError, ValueError, IndexError) as error:
        of_tracing = jax.errors.JAXTypeError, jax.errors.JAXIndexError
        # Some attempts, such as assigning to an element, raise plain errors.
        is_plain_one = isinstance(error.__cause__, of_tracing) or any(
            word in str(error) for word in ("immutable", "Tracer")
        )
        if not (isinstance(error, of_tracing) or is_plain_one):
            raise
        raise TypeError(
            f"JAX cannot trace {name.lower()} ({type(error).__name__}). Write it with jax.numpy and without "
            "Python's `if` or `float` on x, or wrap it in jaxshade.host to call it from Python."
        ) from error


@contextlib.contextmanager
def explaining_a_missing_key(fun: Any, args: tuple[Any, ...]) -> Iterator[None]:
    try:
        yield
    except TypeError as error:
        if _accepts(fun, 2 + len(args)):
            raise
        raise TypeError(
            "With noisy=True a JAX objective is fun(x, key, *args), and draws its noise from that key. One that has "
            "its own source of noise goes in jaxshade.host(fun)."
        ) from error


def _accepts(fun: Any, count: int) -> bool:
    try:
        inspect.signature(fun).bind(*range(count))
    except (ValueError, NameError):
        return True  # its signature is unknown
    except TypeError:
        return False
    return True


def refuse_under_trace(**options: Any) -> None:
    for name, value in options.items():
        if value not in (None, False):
            raise ValueError(
                f"{name} needs Python to run between generations, which it cannot under jit, vmap or grad. "
                "Call minimize outside them, or do without it."
            )
