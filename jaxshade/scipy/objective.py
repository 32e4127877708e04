"""The ways in which the user's function is called for some points."""

import contextlib
import dataclasses
import functools
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxshade as js
from jaxshade.scipy.precision import float64

Batch = Callable[[np.ndarray], np.ndarray]


@dataclasses.dataclass
class Objective:
    """From points in rows to their values. As in SciPy, `nfev` counts the calls of a vectorized function."""

    batch: Batch
    vectorized: bool
    nfev: int = 0

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if not len(points):
            return np.zeros(0)
        self.nfev += 1 if self.vectorized else len(points)
        # The user's code may keep a point, or write to it.
        return self.batch(points.copy())


def is_compiled(func: Any) -> bool:
    return isinstance(func, jax.stages.Wrapped)


@contextlib.contextmanager
def objective_of(
    func: Any, args: tuple[Any, ...], vectorized: bool, workers: Any, shape: tuple[int, int]
) -> Iterator[Objective]:
    """`shape` is that of the population."""
    with contextlib.ExitStack() as workers_in_use:
        batch: Batch
        if is_compiled(func):
            batch = functools.partial(_compiled, func, args, vectorized, shape[0])
        elif vectorized:
            batch = functools.partial(_by_columns, func, args)
        elif not isinstance(workers, numbers.Integral):
            batch = functools.partial(_mapped, workers, _WithArgs(func, args))
        elif workers == 1:
            batch = functools.partial(_one_by_one, func, args)
        else:
            host = js.host(func, workers=int(workers), processes=True)
            batch = workers_in_use.enter_context(host.batches(shape[1], args))
        yield Objective(batch, vectorized)


def _one_by_one(func: Any, args: tuple[Any, ...], points: np.ndarray) -> np.ndarray:
    return np.array([_as_number(func(x, *args)) for x in points])


def _by_columns(func: Any, args: tuple[Any, ...], points: np.ndarray) -> np.ndarray:
    return _as_row(func(points.T, *args), len(points))


@dataclasses.dataclass(frozen=True)
class _WithArgs:
    func: Any
    args: tuple[Any, ...]

    def __call__(self, x: np.ndarray) -> Any:
        return self.func(x, *self.args)


def _mapped(workers: Any, call: _WithArgs, points: np.ndarray) -> np.ndarray:
    values = [_as_number(value) for value in workers(call, points)]
    if len(values) != len(points):
        raise RuntimeError(
            f"The map-like callable in workers gave {len(values)} values for {len(points)} points."
        )
    return np.array(values)


def _compiled(
    func: Any, args: tuple[Any, ...], vectorized: bool, size: int, points: np.ndarray
) -> np.ndarray:
    """Each new shape would compile again, so there are only two: one point, and a population's."""
    count = len(points)
    with float64():
        if 4 * count < size or count > size:
            if vectorized:
                return np.concatenate([_by_columns(func, args, x[None]) for x in points])
            return _one_by_one(func, args, points)
        padded = points[np.arange(size) % count]
        if vectorized:
            return _by_columns(func, args, padded)[:count]
        leaves, structure = jax.tree.flatten(args)
        arrays = [leaf if isinstance(leaf, np.ndarray | jax.Array) else None for leaf in leaves]
        others: Any = tuple(
            (type(leaf), leaf) if array is None else None for leaf, array in zip(leaves, arrays, strict=True)
        )
        values = np.asarray(_over_rows(func, structure, others)(padded, arrays))
    _as_number(values[0])
    return values.reshape(size)[:count].astype(float)


@functools.lru_cache(maxsize=16)
def _over_rows(func: Any, structure: Any, others: tuple[Any, ...]) -> Any:
    """Only the arrays among the arguments are traced, since `func` may hold the others static."""

    def evaluate(points: jax.Array, arrays: list[Any]) -> Any:
        args = structure.unflatten(
            array if other is None else other[1] for array, other in zip(arrays, others, strict=True)
        )
        try:
            return jax.vmap(lambda x: func(x, *args))(points)
        except NotImplementedError:  # such as a callback that cannot be batched
            return jax.lax.map(lambda x: func(x, *args), points)

    return jax.jit(evaluate)


def _as_number(value: Any) -> float:
    if isinstance(value, float):
        return value
    if isinstance(value, numbers.Real):
        return float(value)
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "biuf":
        raise RuntimeError(f"func(x, *args) must return a scalar value, but returned {value!r:.100}.")
    return float(array.item())


def _as_row(values: Any, count: int) -> np.ndarray:
    array = np.asarray(values)
    if array.size != count or array.dtype.kind not in "biuf":
        raise RuntimeError(
            f"The vectorized function gets {count} points in columns, and must return as many real numbers, but "
            f"returned {array.dtype} of shape {array.shape}."
        )
    return array.astype(float).ravel()
