"""Sharing the points of one search among threads, or the workers of a user's executor or map."""

import dataclasses
import functools
import os
import platform
import uuid
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from typing import Any

import numpy as np

from jaxshade.problem.host_function import Checked, HostFunction, HostValues, ObjectiveStopped, Pieces
from jaxshade.problem.workers.generators import reseed, reseed_process
from jaxshade.problem.workers.packing import generators_in

# Dask answers equal requests from one call, so each has a name of its own.
_Request = tuple[str, list[tuple[np.ndarray, Checked | None]]]


class Pool:
    """Threads get the constraints with the objective. As in SciPy, other workers get the objective alone.

    Args:
        workers: A count of threads to start, or the user's executor or map, which is left running.
    """

    def __init__(self, call: HostFunction, workers: Any) -> None:
        self._call, self._is_own = call, isinstance(workers, int)
        self._workers: Any = ThreadPoolExecutor(workers, "jaxshade-host") if self._is_own else workers
        self._are_threads = isinstance(self._workers, ThreadPoolExecutor)
        self._task = _Task(call if self._are_threads else dataclasses.replace(call, constraints=None))

    def close(self) -> None:
        if self._is_own:
            self._workers.shutdown(wait=False)

    def alone(self, points: np.ndarray) -> list[HostValues | None]:
        """On a worker, since the objective may need what is only there. In one task, so that a generator moves on."""
        ((_, found),) = self._results([[point[None] for point in points]])
        return found

    def evaluate(self, points: np.ndarray, slices: list[slice], noisy: bool) -> Pieces:
        if noisy and not (self._are_threads or self._task.streams):
            streams = _Streams(generators_in((self._call.fn, self._call.args)))
            self._task = _Task(self._task.call, streams)
        stopped = False
        for place, (found,) in self._results([[points[rows]] for rows in slices]):
            if found is None:
                stopped = True
            else:
                yield slices[place], found
        if stopped:
            raise ObjectiveStopped

    def _results(self, tasks: list[list[np.ndarray]]) -> Iterator[tuple[int, list[HostValues | None]]]:
        check = self._call.check if self._call.constraints and not self._are_threads else lambda _: None
        requests = [(uuid.uuid4().hex, [(points, check(points)) for points in task]) for task in tasks]
        if hasattr(self._workers, "submit"):
            yield from _as_completed(
                {self._workers.submit(self._task, request): place for place, request in enumerate(requests)}
            )
            return
        count = 0
        for count, found in enumerate(self._workers(self._task, requests), 1):
            yield count - 1, found
        if count != len(tasks):
            raise ValueError(f"workers must act like map, but gave {count} results for {len(tasks)} inputs.")


class _Streams:
    """Pickled together with the objective, so that a copy of this holds the generators of the objective's copy."""

    def __init__(self, generators: list[Any]) -> None:
        self._generators, self._search = generators, uuid.uuid4().hex
        self._home, self._address = _this_process(), id(self)

    def separate(self) -> None:
        if is_away := _this_process() != self._home:
            _reseed_once(self._search)
        if is_away or id(self) != self._address:
            reseed(self._generators)


@dataclasses.dataclass(frozen=True)
class _Task:
    call: HostFunction
    streams: _Streams | None = None

    def __call__(self, request: _Request) -> list[HostValues | None]:
        if self.streams:
            self.streams.separate()
        return [self.call(piece) for piece in request[1]]


def _this_process() -> tuple[str, int]:
    return platform.node(), os.getpid()


@functools.lru_cache(maxsize=64)
def _reseed_once(search: str) -> None:
    reseed_process()


def _as_completed(futures: dict[Future[Any], int]) -> Iterator[tuple[int, Any]]:
    """Each future's place and result, until one fails or asks to stop."""
    failed = None
    try:
        for future in as_completed(futures):
            if future.exception() is not None or None in future.result():
                failed = future
                break
            yield futures.pop(future), future.result()
    finally:
        begun = [future for future in futures if not future.cancel()]
    # What the other workers had begun may have taken minutes, so it is handed in before the error.
    yield from ((futures[future], future.result()) for future in begun if future.exception() is None)
    if failed is not None:
        failed.result()
