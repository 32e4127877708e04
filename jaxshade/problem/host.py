"""Objectives that JAX cannot trace, evaluated in Python."""

import collections
import contextlib
import dataclasses
import numbers
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxshade.core.bounds import Layout
from jaxshade.machine import cores
from jaxshade.problem.host_function import PIECE_SECONDS, Checked, HostFunction, HostValues, ObjectiveStopped
from jaxshade.problem.workers.choice import Choice
from jaxshade.problem.workers.processes import Processes
from jaxshade.problem.workers.state import Doubt

#: So many of an objective's first values are stored, by which to know it again.
HOST_PROBES = 12

# Each piece copies the points that it may get to.
_MOST_ROWS = 1024

Workers = int | Executor | Callable[..., Iterable[object]]
Pieces = Iterator[tuple[slice, HostValues]]


@dataclasses.dataclass(frozen=True, eq=False)
class Host:
    """An objective that `minimize` drives from Python by ask and tell. Made by `host`."""

    fn: Callable[..., Any]
    vectorized: bool = False
    workers: Workers = 1
    processes: bool | None = None

    def __call__(self, x: Any, *args: Any) -> Any:
        return self.fn(x, *args)

    @contextlib.contextmanager
    def batches(self, dim: int, args: tuple[Any, ...] = ()) -> Iterator[Callable[[ArrayLike], np.ndarray]]:
        """The workers, for a loop of your own: a context that gives a function from (n, dim) points to n values."""
        layout = Layout(jax.tree.structure(0), ((dim,),))

        def evaluate(points: ArrayLike) -> np.ndarray:
            points = np.asarray(points)
            if points.ndim != 2 or points.shape[1] != dim:
                raise ValueError(f"A batch must have shape (n, {dim}), but has {points.shape}.")
            values = np.empty(len(points))
            try:
                for rows, found in evaluator.evaluate(points):
                    values[rows] = found.values
            except ObjectiveStopped:
                raise StopIteration from None
            return values

        with Evaluator(self, args, layout) as evaluator:
            yield evaluate


def host(
    fn: Callable[..., object], vectorized: bool = False, workers: Workers = 1, processes: bool | None = None
) -> Host:
    """Wrap an objective that JAX cannot trace: NumPy code, a simulator, a subprocess.

    It gets NumPy arrays, and sees exactly `nfev` points, all inside the box, but for those that break a constraint
    with `keep_feasible`. By raising `StopIteration` it ends the search with the result so far.

    Args:
        fn: `fn(x, *args)`, which returns a number.
        vectorized: Whether `fn` takes n points at once, one in each row, and returns n numbers.
        workers: How many calls run at once (-1 for one on each core), any `concurrent.futures` executor, or a
            function like `map`, such as that of a `multiprocessing.Pool`. A pool is left running.
        processes: Whether a count of workers means processes or threads. By default it begins as threads, and moves
            to processes if `fn` holds the GIL and can be seen to have no state that changes. With True, each
            process has its own copy of `fn` and `args`, as they were when the search began.

    Example:
        >>> import numpy as np
        >>> import jaxshade as js
        >>> result = js.minimize(js.host(lambda x: np.sum((x - 1) ** 2)), [(-5, 5)] * 2, max_evals=2000)
        >>> np.allclose(result.x, 1, atol=1e-3)
        True
    """
    if not callable(fn):
        raise TypeError(f"host needs a function, but got {fn!r}.")
    expected = (
        f"workers must be a positive count, -1, an executor or a function like pool.map, but is {workers!r}."
    )
    if isinstance(workers, numbers.Integral):
        if workers < 1 and workers != -1:
            raise ValueError(expected)
    elif not (hasattr(workers, "submit") or callable(workers)):
        raise TypeError(expected)
    elif processes is not None:
        raise ValueError(f"processes applies only to a count of workers, but workers is {workers!r}.")
    if not isinstance(processes, bool | np.bool_ | None):
        raise TypeError(
            f"processes must be True, False or None, but is {processes!r}. A count goes in workers."
        )
    return Host(fn, bool(vectorized), workers, None if processes is None else bool(processes))


class Evaluator:
    """Evaluates flat points with a host objective. As a context, it owns the workers that it starts.

    Constraints go to threads with the objective. Other workers get the objective alone, as in SciPy, so that a
    constraint need not be fit for pickling.
    """

    def __init__(
        self,
        objective: Host,
        args: tuple[Any, ...],
        layout: Layout,
        constraints: Any = None,
        has_aux: bool = False,
    ) -> None:
        self.has_aux, self.reported_rows = has_aux, constraints.reported_rows if constraints else 0
        self._call = HostFunction(objective.fn, objective.vectorized, args, layout, constraints, has_aux)
        workers: Any = objective.workers
        self._owns_workers = isinstance(workers, numbers.Integral)
        self._pieces = int(workers) if self._owns_workers and workers != -1 else cores()
        self._processes: Processes | None = None
        self._choice: Choice | None = None
        if self._owns_workers and objective.processes:
            self._processes = Processes(self._call, self._pieces)
            # They start while the search is compiled.
            self._processes.start()
            workers = None
        elif self._owns_workers:
            workers = ThreadPoolExecutor(self._pieces, "jaxshade-host") if self._pieces > 1 else None
            if workers and objective.processes is None:
                self._choice = Choice(self._call, self._pieces)
        self._workers = workers

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._owns_workers and self._workers is not None:
            self._workers.shutdown(wait=False)
        if owner := self._processes or self._choice:
            owner.close()

    def evaluate(self, points: np.ndarray) -> Pieces:
        """Yield pieces of the (n, D) points, each with its rows, as they become known. An exception comes last."""
        if self._workers is None and self._processes is None:
            return self._here(points)
        size = max(1, -(-len(points) // self._pieces)) if self._call.vectorized else 1
        calls = [slice(start, start + size) for start in range(0, len(points), size)]
        if self._processes:
            return self._processes.evaluate(points, collections.deque(calls))
        if self._choice and self._choice.is_open:
            return self._as_chosen(self._choice, points, collections.deque(calls))
        return self._by_workers(self._call, points, calls)

    def _here(self, points: np.ndarray) -> Pieces:
        start = 0
        while start < len(points):
            stop = len(points) if self._call.vectorized else start + _MOST_ROWS
            found, error = self._call.run(points[start:stop], seconds=PIECE_SECONDS)
            if count := len(found.values):
                yield slice(start, start + count), found
            if error is not None:
                raise ObjectiveStopped if isinstance(error, StopIteration) else error
            start += count

    def _as_chosen(self, choice: Choice, points: np.ndarray, calls: collections.deque[slice]) -> Pieces:
        while calls:
            try:
                if processes := choice.processes_for(len(calls)):
                    yield from processes.evaluate(points, calls)
                    return
            except Doubt as doubt:
                choice.keep_threads(doubt)
                break
            batch, start = (
                [calls.popleft() for _ in range(choice.batch_size(len(calls)))],
                time.perf_counter(),
            )
            yield from self._by_workers(choice.call, points, batch)
            choice.note_batch(time.perf_counter() - start)
        yield from self._by_workers(self._call, points, list(calls))

    def _by_workers(self, call: Callable[..., Any], points: np.ndarray, slices: list[slice]) -> Pieces:
        stopped = False
        for place, found in self._results(call, points, slices):
            if found is None:
                stopped = True
            else:
                yield slices[place], found
        if stopped:
            raise ObjectiveStopped

    def _results(
        self, call: Callable[..., Any], points: np.ndarray, slices: list[slice]
    ) -> Iterator[tuple[int, Any]]:
        workers = self._workers
        pieces: list[tuple[np.ndarray, Checked | None]] = [(points[rows], None) for rows in slices]
        if self._call.constraints and not isinstance(workers, ThreadPoolExecutor):
            pieces = [(points[rows], self._call.check(points[rows])) for rows in slices]
            call = dataclasses.replace(self._call, constraints=None)
        if hasattr(workers, "submit"):
            yield from _as_completed(
                {workers.submit(call, piece): place for place, piece in enumerate(pieces)}
            )
            return
        count = 0
        for count, found in enumerate(workers(call, pieces), 1):
            yield count - 1, found
        if count != len(pieces):
            raise ValueError(f"workers must act like map, but gave {count} results for {len(pieces)} inputs.")


def _as_completed(futures: dict[Future[Any], int]) -> Iterator[tuple[int, Any]]:
    """Each future's place and result, until one fails or asks to stop."""
    failed = None
    try:
        for future in as_completed(futures):
            if future.exception() is not None or future.result() is None:
                failed = future
                break
            yield futures.pop(future), future.result()
    finally:
        begun = [future for future in futures if not future.cancel()]
    # What the other workers had begun may have taken minutes, so it is handed in before the error.
    yield from ((futures[future], future.result()) for future in begun if future.exception() is None)
    if failed is not None:
        failed.result()
