"""Objectives that JAX cannot trace, evaluated in Python."""

import dataclasses
import numbers
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from typing import Any, Self

import numpy as np

from jaxshade.bounds import Layout
from jaxshade.engine.objective import as_scalar


@dataclasses.dataclass(frozen=True, eq=False)
class Host:
    """An objective that `minimize` drives from Python by ask and tell. Made by `host`."""

    fn: Callable[..., Any]
    vectorized: bool = False
    workers: int | Executor = 1

    def __call__(self, x: Any, *args: Any) -> Any:
        return self.fn(x, *args)


def host(fn: Callable[..., Any], vectorized: bool = False, workers: int | Executor = 1) -> Host:
    """Wrap an objective that JAX cannot trace: NumPy code, a simulator, a subprocess.

    It gets NumPy arrays, and sees exactly `nfev` points, all inside the box.

    Args:
        fn: `fn(x, *args)`, which returns a number.
        vectorized: Whether `fn` takes n points at once, one in each row, and returns n numbers.
        workers: A number of threads (-1 for one on each core), or any `concurrent.futures` executor, which
            is left running. Threads suit code that waits or releases the GIL; pure Python needs a
            `ProcessPoolExecutor`.
    """
    if not callable(fn):
        raise TypeError(f"host needs a function, but got {fn!r}.")
    expected = f"workers must be a positive count, -1 or a concurrent.futures executor, but is {workers!r}."
    if isinstance(workers, numbers.Integral):
        if workers < 1 and workers != -1:
            raise ValueError(expected)
    elif not hasattr(workers, "submit"):
        raise TypeError(expected)
    return Host(fn, bool(vectorized), workers)


@dataclasses.dataclass(frozen=True)
class _Call:
    """What a worker runs. It is small, and can be pickled if the user's functions can."""

    fn: Callable[..., Any]
    vectorized: bool
    args: tuple[Any, ...]
    layout: Layout
    constraints: Sequence[Callable[[Any], Any]]

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def given(flat: np.ndarray) -> Any:
            # A copy, since the user's code may write to its argument.
            return self.layout.unflatten(flat.copy())

        if self.vectorized:
            values = np.asarray(self.fn(given(points), *self.args))
            if values.shape not in ((len(points),), (len(points), 1)) or values.dtype.kind not in "biuf":
                raise ValueError(
                    f"A vectorized objective gets a point in each row, here {points.shape}, and must return real "
                    f"numbers of shape ({len(points)},), but returned {values.dtype} of shape {values.shape}."
                )
        else:
            values = np.array([as_scalar(self.fn(given(point), *self.args), np) for point in points])
        violations = np.zeros(len(points))
        for constraint in self.constraints:
            violations += [constraint(given(point)) for point in points]
        return values.reshape(-1), violations


class Evaluator:
    """Evaluates flat points with a host objective. As a context, it owns the threads that it starts."""

    def __init__(
        self,
        objective: Host,
        args: tuple[Any, ...],
        layout: Layout,
        constraints: Sequence[Callable[[Any], Any]] = (),
    ) -> None:
        self._call = _Call(objective.fn, objective.vectorized, args, layout, constraints)
        workers: Any = objective.workers
        self._owns_executor = isinstance(workers, numbers.Integral)
        self._pieces = os.cpu_count() or 1
        if self._owns_executor and workers != -1:
            self._pieces = int(workers)
        self._executor: Any = workers
        if self._owns_executor:
            self._executor = ThreadPoolExecutor(self._pieces, "jaxshade-host") if self._pieces > 1 else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._owns_executor and self._executor is not None:
            self._executor.shutdown(wait=False)

    def evaluate(self, points: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield (rows, values, violations) for pieces of the (n, D) points, as soon as each is known."""
        size = max(1, -(-len(points) // self._pieces)) if self._call.vectorized else 1
        pieces = [slice(start, start + size) for start in range(0, len(points), size)]
        if self._executor is None:
            yield from ((rows, *self._call(points[rows])) for rows in pieces)
            return
        futures: dict[Future[tuple[np.ndarray, np.ndarray]], slice] = {
            self._executor.submit(self._call, points[rows]): rows for rows in pieces
        }
        failed: list[Future[Any]] = []
        try:
            for future in as_completed(futures):
                if future.exception() is not None:
                    failed.append(future)
                    break
                yield (futures.pop(future), *future.result())
        finally:
            begun = [future for future in futures if not future.cancel()]
        # What the other workers had begun may have taken minutes, so it is handed in before the error.
        yield from ((futures[future], *future.result()) for future in begun if future.exception() is None)
        for future in failed:
            future.result()
