"""Sharing the points of one search among threads, or the workers of a user's executor or map."""

import dataclasses
import functools
import itertools
import os
import platform
import queue
import sys
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from jaxshade.problem.deadline import Deadline, OutOfTime
from jaxshade.problem.host_function import (
    CallFailed,
    Checked,
    HostFunction,
    HostValues,
    ObjectiveStopped,
    Pieces,
)
from jaxshade.problem.workers.generators import reseed, reseed_process
from jaxshade.problem.workers.packing import generators_in
from jaxshade.problem.workers.processes import Processes


class _Request(NamedTuple):
    #: Dask answers equal requests from one call, so each has a name of its own.
    name: str
    pieces: list[tuple[np.ndarray, Checked | None]]
    timeout: float | None
    #: After these, the search will have given the call up.
    seconds_left: float


class Pool:
    """Threads get the constraints with the objective. As in SciPy, other workers get the objective alone.

    Args:
        workers: A count of threads to start, or the user's executor or map, which is left running.
        timeout: A call can be ended only with its process, so with this each worker has one to make its calls.
    """

    def __init__(self, call: HostFunction, workers: Any, timeout: float | None, deadline: Deadline) -> None:
        self._timeout, self._deadline = timeout, deadline
        self._call, self._is_own = call, isinstance(workers, int)
        self._workers: Any = ThreadPoolExecutor(workers, "jaxshade-host") if self._is_own else workers
        self._are_threads = isinstance(self._workers, ThreadPoolExecutor) and timeout is None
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
        limits = self._timeout, self._deadline.cutoff(now := time.monotonic()) - now
        requests = [
            _Request(uuid.uuid4().hex, [(points, check(points)) for points in task], *limits)
            for task in tasks
        ]
        for place, found in self._answers(requests):
            if not found:
                raise OutOfTime
            yield place, found

    def _answers(self, requests: list[_Request]) -> Iterator[tuple[int, list[HostValues | None]]]:
        if hasattr(self._workers, "submit"):
            yield from self._as_completed(requests)
            return
        with self._deadline.interrupting():
            results = iter(self._workers(self._task, requests))
        for count in itertools.count():
            with self._deadline.interrupting():
                found = next(results, None)
            if found is None:
                break
            yield count, found
            if self._deadline.is_closing:
                raise OutOfTime
        if count != len(requests):
            raise ValueError(
                f"workers must act like map, but gave {count} results for {len(requests)} inputs."
            )

    def _as_completed(self, requests: list[_Request]) -> Iterator[tuple[int, Any]]:
        """Each request's place and result, until one raises or asks to stop."""
        futures = {self._workers.submit(self._task, request): place for place, request in enumerate(requests)}
        ended, since = queue.SimpleQueue[Future[Any]](), time.monotonic()
        for future in futures:
            future.add_done_callback(ended.put)
        error: BaseException | None = None
        try:
            while futures:
                wait = self._deadline.cutoff(since) - time.monotonic()
                try:
                    future = ended.get(timeout=min(max(wait, 0), 1))
                except queue.Empty:
                    if wait > 0:
                        continue
                    raise error or OutOfTime from None
                place = futures.pop(future)
                if error and future.cancelled():
                    continue
                try:
                    found = self._result(future, requests[place])
                except BaseException as raised:
                    found, error = [None], error or raised
                if None in found:
                    error = error or ObjectiveStopped()
                else:
                    if not any(each.failures for each in found):
                        self._deadline.note(time.monotonic() - since)
                    since = time.monotonic()
                    yield place, found
                    if self._deadline.is_closing:
                        error = error or OutOfTime()
                # What the other workers have begun may have taken minutes, so it is handed in before the error.
                for each in futures if error else ():
                    each.cancel()
        finally:
            for future in futures:
                future.cancel()
        if error is not None:
            raise error

    def _result(self, future: Future[Any], request: _Request) -> Any:
        """Dask replaces a worker that has died, and gives up a task that has cost it several."""
        try:
            return future.result()
        except getattr(sys.modules.get("distributed"), "KilledWorker", ()) as death:
            failed = CallFailed(f"The workers that tried this call have died: {death}")

        def fail(*_: Any) -> None:
            raise failed

        return list(map(dataclasses.replace(self._task.call, fn=fail, catch=(CallFailed,)), request.pieces))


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
        if request.timeout is None:
            return [self.call(piece) for piece in request.pieces]
        process = Processes(self.call, 1, request.timeout, Deadline(time.monotonic() + request.seconds_left))
        try:
            return [process.call(piece, noisy=self.streams is not None) for piece in request.pieces]
        except OutOfTime:
            return []
        finally:
            process.close()


def _this_process() -> tuple[str, int]:
    return platform.node(), os.getpid()


@functools.lru_cache(maxsize=64)
def _reseed_once(search: str) -> None:
    reseed_process()
