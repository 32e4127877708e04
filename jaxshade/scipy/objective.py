"""The ways in which the user's function is called for some points."""

import contextlib
import dataclasses
import functools
import inspect
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxshade as js
from jaxshade.pytree import float64_on
from jaxshade.tracing.indices import marked, overruns, relies_on_overruns
from jaxshade.tracing.trace import Call

Batch = Callable[[np.ndarray], np.ndarray]

# JAX's caches are keyed by this, so under a new value it traces again and sees the globals as they are now.
_trace_key = jax.make_user_context()
_VALUES_KEPT = 256


class Objective:
    """From points in rows to their values. As in SciPy, `nfev` counts the calls of a vectorized function."""

    def __init__(self, batch: Batch, vectorized: bool) -> None:
        self._batch, self._vectorized, self.nfev = batch, vectorized, 0
        #: The lowest distinct values so far, in order.
        self.lowest = np.zeros(0)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if not len(points):
            return np.zeros(0)
        self.nfev += 1 if self._vectorized else len(points)
        # The user's code may keep a point, or write to it.
        values = self._batch(points.copy())
        self.lowest = np.union1d(self.lowest, values[values < np.inf])[:_VALUES_KEPT]
        return values


@dataclasses.dataclass(frozen=True)
class _Call:
    """For workers, which would drop a mask, or take `StopIteration` for the end of their loop."""

    func: Any
    args: tuple[Any, ...]

    def __call__(self, x: np.ndarray) -> float:
        try:
            return _as_number(self.func(x, *self.args))
        except StopIteration as stray:
            raise RuntimeError("func raised StopIteration, with which only a callback can stop.") from stray


def is_compiled(func: Any) -> bool:
    return isinstance(func, jax.stages.Wrapped)


def in_full_precision(func: Any, key: object) -> Any:
    """If it is under `jax.jit`, `func` is traced anew for each key, in float64 and without a GPU's TF32 products."""

    def call(*args: Any) -> Any:
        products = jax.default_matmul_precision.value or "highest"
        with float64_on(), _trace_key(key), jax.default_matmul_precision(products):
            return func(*args)

    return call if is_compiled(func) else func


@contextlib.contextmanager
def objective_of(
    func: Any, args: tuple[Any, ...], vectorized: bool, workers: Any, population: np.ndarray
) -> Iterator[Objective]:
    with contextlib.ExitStack() as workers_in_use:
        batch: Batch
        if is_compiled(func):
            _refuse_a_stale_trace(func, population.T.copy() if vectorized else population[0].copy(), args)
            batch = _compiled(func, args, vectorized, len(population))
        elif vectorized or workers == 1:
            batch = functools.partial(_here, func, args, vectorized)
        elif isinstance(workers, numbers.Integral):
            host = js.host(_Call(func, args), workers=int(workers), processes=True)
            batch = workers_in_use.enter_context(host.batches(population.shape[1]))
        else:
            batch = functools.partial(_mapped, workers, _Call(func, args))
        yield Objective(batch, vectorized)


def _here(func: Any, args: tuple[Any, ...], vectorized: bool, points: np.ndarray) -> np.ndarray:
    if vectorized:
        return _as_row(func(points.T, *args), len(points))
    return np.array([_as_number(func(x, *args)) for x in points])


def _mapped(workers: Any, call: _Call, points: np.ndarray) -> np.ndarray:
    values = [_as_number(value) for value in workers(call, points)]
    if len(values) != len(points):
        raise RuntimeError(f"The map-like callable gave {len(values)} values for {len(points)} points.")
    return np.array(values)


def overrun_check(
    func: Any, args: tuple[Any, ...], vectorized: bool, dim: int
) -> Callable[[np.ndarray], bool]:
    """Tells whether the output at a point rests on an index out of range. A constant one is refused at once."""

    def output(x: jax.Array) -> jax.Array:
        returned = func(x[:, None] if vectorized else x, *args)
        return jnp.concatenate([x, *map(jnp.ravel, jax.tree.leaves(returned))])

    with float64_on(), _trace_key(object()):
        trace = Call(output, (), (np.zeros(dim),)).trace_once()
    found = list(overruns(trace))
    for index, size, *_ in found:
        if index is not None:
            raise IndexError(
                f"index {index} is out of bounds for an axis of size {size}, which JAX would pass over."
            )

    def check(x: np.ndarray) -> bool:
        with float64_on():
            return bool(found and relies_on_overruns(marked(trace), x[None])[0])

    return check


def _refuse_a_stale_trace(func: Any, x: np.ndarray, args: tuple[Any, ...]) -> None:
    # A method passes on its function's `trace`, which does not know the object.
    unbound: Any = func.__func__ if inspect.ismethod(func) else func
    first = [func.__self__] if inspect.ismethod(func) else []
    try:
        with jax.no_tracing(True):
            unbound.trace(*first, x, *args)
    except RuntimeError:  # it has no earlier trace
        return
    remembered = func(x, *args)
    with _trace_key(object()):
        if not np.allclose(remembered, func(x, *args), atol=0, equal_nan=True):
            raise ValueError(
                "func is under jax.jit, and a global that it reads has changed since it was first called. "
                "Pass such data in args, or call func.clear_cache()."
            )


def _compiled(func: Any, args: tuple[Any, ...], vectorized: bool, size: int) -> Batch:
    """Each new shape would compile again, so there are only two: one point, and a population's."""
    # Only the arrays among the arguments are traced, since `func` may hold the others static.
    leaves, structure = jax.tree.flatten(args)
    arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, np.ndarray | jax.Array)}

    def evaluate(points: jax.Array, arrays: dict[int, Any]) -> Any:
        args = jax.tree.unflatten(structure, [arrays.get(i, leaf) for i, leaf in enumerate(leaves)])
        if vectorized:
            return func(points.T, *args)
        try:
            return jax.vmap(lambda x: func(x, *args))(points)
        except NotImplementedError:  # such as a callback that cannot be batched
            return jax.lax.map(lambda x: func(x, *args), points)

    over_rows = in_full_precision(jax.jit(evaluate), object())

    def batch(points: np.ndarray) -> np.ndarray:
        count = len(points)
        if count > 1 and not size / 4 <= count <= size:
            return np.concatenate([batch(x[None]) for x in points])
        padded = points[np.arange(size if count > 1 else 1) % count]
        values = np.asarray(over_rows(padded, arrays))
        if not vectorized:
            _as_number(values[0])
        return _as_row(values, len(padded))[:count]

    return batch


def as_floats(value: Any) -> np.ndarray:
    """A masked entry becomes NaN. What is not a real number is a `TypeError`."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, as_floats(value.data))
    if isinstance(value, list | tuple):
        return np.array([each if isinstance(each, float) else as_floats(each) for each in value], float)
    array = np.asarray(value)
    if array.dtype == object:
        return np.reshape([float(each) for each in array.flat], array.shape)
    return array.astype(float, casting="same_kind")


def _as_number(value: Any) -> float:
    try:
        return value if isinstance(value, float) else as_floats(value).item()
    except (TypeError, ValueError):
        raise RuntimeError(
            f"func(x, *args) must return a scalar value, but returned {value!r:.100}."
        ) from None


def _as_row(values: Any, count: int) -> np.ndarray:
    try:
        return as_floats(values).reshape(count)
    except (TypeError, ValueError):
        raise RuntimeError(
            f"The vectorized function must return a real number for each of {count} columns, not {values!r:.100}."
        ) from None
