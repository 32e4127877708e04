"""Objectives that JAX cannot trace, evaluated in Python."""

import contextlib
import dataclasses
import numbers
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from jaxshade.checks import check_number
from jaxshade.core.bounds import as_box
from jaxshade.machine import cores
from jaxshade.problem.deadline import Deadline, OutOfTime
from jaxshade.problem.host_function import PIECE_SECONDS, HostFunction, HostValues, ObjectiveStopped, Pieces
from jaxshade.problem.outputs import Outputs
from jaxshade.problem.variables.space import Space
from jaxshade.problem.workers.executor import Pool
from jaxshade.problem.workers.processes import Processes
from jaxshade.problem.workers.races import RaceCheck, refuse_copied_noise

#: So many of an objective's first values are stored, by which to know it again.
HOST_PROBES = 12

# Each piece copies the points that it may get to.
_MOST_ROWS = 1024

Workers = int | Executor | Callable[..., Iterable[object]]


@dataclasses.dataclass(frozen=True, eq=False)
class Host:
    """An objective that `minimize` drives from Python by ask and tell. Made by `host`."""

    fn: Callable[..., Any]
    vectorized: bool = False
    workers: Workers = 1
    processes: bool | None = None
    timeout: float | None = None
    catch: tuple[type[Exception], ...] = ()

    def __call__(self, x: Any, *args: Any) -> Any:
        return self.fn(x, *args)

    @property
    def may_fail(self) -> bool:
        return bool(self.timeout or self.catch)

    def count_workers(self) -> int:
        """Pools have no public way to say how large they are. An unknown one counts as one worker."""
        pool: Any = getattr(self.workers, "__self__", self.workers)
        if isinstance(pool, numbers.Integral):
            return cores() if pool == -1 else int(pool)
        if hasattr(client := getattr(pool, "_client", None), "nthreads"):
            return max(sum(client.nthreads().values()), 1)  # type: ignore[union-attr]
        return getattr(pool, "_max_workers", None) or getattr(pool, "_processes", 1)

    def for_points(self, count: int) -> "Host":
        """With no more workers to start than there are points."""
        if not isinstance(self.workers, numbers.Integral) or self.count_workers() <= count:
            return self
        return dataclasses.replace(self, workers=max(count, 1), processes=self.processes is not False)

    @contextlib.contextmanager
    def batches(self, dim: int, args: tuple[Any, ...] = ()) -> Iterator[Callable[[ArrayLike], np.ndarray]]:
        """The workers, for a loop of your own: a context that gives a function from (n, dim) points to n values.

        The objective may be noisy. If it is not, calls that disturb each other raise a `RuntimeError`. With
        `catch` or `timeout`, a call that fails gives NaN.
        """
        space = Space.of_box(as_box([(-np.inf, np.inf)] * dim))

        def evaluate(points: ArrayLike) -> np.ndarray:
            points = np.asarray(points)
            if points.ndim != 2 or points.shape[1] != dim:
                raise ValueError(f"A batch must have shape (n, {dim}), but has {points.shape}.")
            values = np.empty(len(points))
            try:
                for rows, found in evaluator.evaluate(points):
                    values[rows] = found.values
                    if found.failures and not self.may_fail:
                        raise RuntimeError(*list(found.failures.values())[:1])
            except ObjectiveStopped:
                raise StopIteration from None
            return values

        with Evaluator(self, args, space, noisy=None) as evaluator:
            yield evaluate
            evaluator.confirm()


def host(
    fn: Callable[..., object],
    vectorized: bool = False,
    workers: Workers = 1,
    processes: bool | None = None,
    *,
    timeout: float | None = None,
    catch: type[Exception] | tuple[type[Exception], ...] = (),
) -> Host:
    """Wrap a black-box objective that JAX cannot trace, such as NumPy code, a simulator or a subprocess.

    The function gets NumPy arrays inside the bounds. With one worker it is called once for each evaluation, except at
    points that violate a `keep_feasible` constraint or are known already, and a few more times if the answer needs a
    check. By raising `StopIteration`, the function ends the search with the result so far.

    With more workers, the best point and a few others are evaluated again, alone. A different value raises a
    `RuntimeError`, since the calls then disturb each other, as when they all write to one file.

    A call *fails* if it raises an exception in `catch`, outlasts `timeout`, or its worker process dies. Its point
    then has the value NaN, the search goes on, and the result has `nfailed` and `first_failure`. The search stops
    after 40 failures, plus 20 for each call that has had a value.

    Worker processes see no GPU. They get your own modules with the current values of their globals, but import
    libraries afresh. A global that cannot be pickled, such as a `ctypes` library, comes from the worker's own import
    of its module, so a script must define it above an `if __name__ == "__main__":` that guards the search.

    Args:
        fn: `fn(x, *args)`, which returns a real number. A masked value counts as NaN.
        vectorized: Whether `fn` takes n points at once, one in each row, and returns n numbers.
        workers: How many processes call `fn` (-1 for one on each core), any `concurrent.futures` executor, such as a
            Dask client's, or a function like `map`, such as that of a `multiprocessing.Pool`. A pool is left running.
            Each process has its own copy of `fn` and `args`, as they were when the search began.
        processes: False makes a count of workers mean threads, which share `fn` and need nothing pickled. True
            gives even a single worker a process of its own.
        timeout: The seconds after which a call is ended, with any program that it has started. Every worker then
            makes its calls in a process of its own.
        catch: The exceptions that mean that a point has no value. Any other exception ends the search.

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
    processes = None if processes is None else bool(processes)
    if timeout is not None:
        check_number("timeout", timeout, 0.001)
        if processes is False:
            raise ValueError(
                "A thread cannot be ended, so timeout needs processes. Leave out processes=False."
            )
    caught = tuple(catch) if isinstance(catch, tuple | list) else (catch,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in caught):
        raise TypeError(f"catch must be classes of exceptions, such as (ArithmeticError,), but is {catch!r}.")
    return Host(fn, bool(vectorized), workers, processes, timeout, caught)


class Evaluator:
    """Evaluates flat points with a host objective. As a context, it owns the workers that it starts.

    Args:
        noisy: Whether a point's value may differ from call to call. With None, the objective's values decide.
        within: Makes the context in which the user's code is called.
        is_checked: Whether to look for races and copied noise.
        sign: -1 to maximize.

    Attributes:
        seen: The first few distinct values. It has one entry only after a single evaluation.
    """

    def __init__(
        self,
        objective: Host,
        args: tuple[Any, ...],
        space: Space,
        constraints: Any = None,
        has_aux: bool | Literal["only"] = False,
        noisy: bool | None = False,
        within: Callable[[], contextlib.AbstractContextManager[Any]] = contextlib.nullcontext,
        is_checked: bool = True,
        sign: int = 1,
        deadline: Deadline | None = None,
    ) -> None:
        self._within, self.seen, self._is_collecting = within, np.zeros(0), True
        self.has_aux, self.reported_rows = has_aux, constraints.reported_rows if constraints else 0
        self.space, self._deadline, self.is_vectorized = space, deadline or Deadline(), objective.vectorized
        self._whole = HostFunction(
            objective.fn, objective.vectorized, args, space, constraints, has_aux, sign, objective.catch
        )
        self._outputs: list[Outputs] = constraints.outputs if constraints else []
        self._from_aux = next((each for each in self._outputs if each.are_the_objectives), None)
        self.may_fail = objective.may_fail or any(each is not self._from_aux for each in self._outputs)
        # Constraints that read the aux must wait for it, so a call knows only those that may bar it.
        self._call = (
            dataclasses.replace(self._whole, constraints=constraints.barring())
            if self._from_aux
            else self._whole
        )
        workers: Any = objective.workers
        is_count, limits = isinstance(workers, numbers.Integral), (objective.timeout, self._deadline)
        self.workers = objective.count_workers()
        self._count = self.workers if is_count else max(self.workers, cores())
        is_serial = is_count and self._count == 1
        self._workers: Processes | Pool | None = None
        if not is_count:
            self._workers = Pool(self._call, workers, *limits)
        elif objective.processes or objective.timeout or not is_serial:
            uses_threads = objective.processes is False
            with within():
                self._workers = (Pool if uses_threads else Processes)(self._call, self._count, *limits)
        shared = self._workers if is_checked and not is_serial else None
        self._noisy, self._may_repeat_draws = noisy, shared is not None and objective.processes is not False
        self._races = shared and RaceCheck(self._alone, noisy, sign)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._workers is not None:
            self._workers.close()

    def evaluate(self, points: np.ndarray) -> Pieces:
        """Yield pieces of the (n, D) points, each with its rows, as they become known. An exception comes last."""
        pieces = self._pieces(points)
        while True:
            try:
                with self._within():
                    piece = next(pieces, None)
            finally:
                self._deadline.is_closing = False
            if piece is None:
                return
            if self._is_collecting:
                distinct = np.unique(self.seen)
                self.seen, self._is_collecting = (
                    np.append(distinct, piece[1].values),
                    len(distinct) < HOST_PROBES,
                )
            yield piece

    def wind_down(self) -> None:
        """Between two pieces: the calls in flight are still handed in, and `OutOfTime` takes the place of the rest."""
        self._deadline.is_closing = True

    def _pieces(self, points: np.ndarray) -> Pieces:
        self._fetch_constraints(points)
        if (workers := self._workers) is None:
            return self._each_completed(points, self._here(points))
        size = max(1, -(-len(points) // self._count)) if self._call.vectorized else 1
        calls = [slice(start, start + size) for start in range(0, len(points), size)]

        def evaluate(noisy: bool) -> Pieces:
            if noisy and self._may_repeat_draws and len(points):
                self._may_repeat_draws = False
                refuse_copied_noise(workers, points)
            return self._each_completed(points, workers.evaluate(points, calls, noisy))

        # A single worker's generators are copies too, which would repeat the last search's draws.
        return self._races.watch(points, evaluate) if self._races else evaluate(self._noisy is not False)

    def _alone(self, points: np.ndarray) -> list[HostValues | None]:
        assert self._workers is not None
        for point in points:
            self._fetch_constraints(point[None], anew=True)
        pairs = zip(points, self._workers.alone(points), strict=True)
        return [found and self._completed(point[None], found) for point, found in pairs]

    def _fetch_constraints(self, points: np.ndarray, anew: bool = False) -> None:
        """Those that have workers of their own."""
        for outputs in self._outputs:
            if outputs is not self._from_aux:
                outputs.fetch(points, anew)

    def _each_completed(self, points: np.ndarray, pieces: Pieces) -> Pieces:
        return ((rows, self._completed(points[rows], found)) for rows, found in pieces)

    def _completed(self, points: np.ndarray, found: HostValues) -> HostValues:
        """With the constraints that read the aux, and with the failures of those that are called by themselves."""
        if not self._outputs:
            return found
        if self._from_aux:
            self._from_aux.note(points, found)
            violations, barred = self._whole.check(points)
            # A barred point has no aux, so what has barred it must show the way.
            violations.reshape(len(points), -1)[barred, 0] = found.violations[barred]
            found = found._replace(violations=violations)
        failures = {
            row: why
            for each in self._outputs
            for row, point in enumerate(points)
            if (why := each.failure(point))
        }
        found.values[list(failures)] = np.nan
        return found._replace(failures=failures | dict(found.failures))

    def violations(self, points: np.ndarray) -> np.ndarray:
        """As `evaluate` gives them, for points whose values are known."""
        with self._within():
            for outputs in self._outputs:
                outputs.fetch(points)
            return self._whole.check(points)[0]

    def confirm(self, points: ArrayLike = (), values: ArrayLike = ()) -> None:
        """Call this before returning a result, with its points in rows. It raises if calls disturbed each other."""
        if self._races:
            with self._within():
                self._races.confirm(np.asarray(points), np.asarray(values))

    def _here(self, points: np.ndarray) -> Pieces:
        start = 0
        while start < len(points):
            stop = len(points) if self._call.vectorized else start + _MOST_ROWS
            with self._deadline.interrupting():
                found, error = self._call.run(points[start:stop], seconds=PIECE_SECONDS)
            if count := len(found.values):
                yield slice(start, start + count), found
            if error is not None:
                raise ObjectiveStopped if isinstance(error, StopIteration) else error
            start += count
            if self._deadline.is_closing:
                raise OutOfTime
