"""Sharing the points of one search among worker processes."""

import collections
import dataclasses
import math
import sys
import warnings
from multiprocessing.connection import wait
from typing import Any, NamedTuple

import numpy as np

from jaxshade.problem.host_function import Checked, HostFunction, HostValues, ObjectiveStopped, Pieces
from jaxshade.problem.variables.kinds import Objects
from jaxshade.problem.workers import child
from jaxshade.problem.workers.packing import pack
from jaxshade.problem.workers.pool import Reply, Worker

# Each batch costs up to a millisecond beyond its calls.
_SHORTEST_BATCH, _LONGEST_BATCH = 0.005, 0.05
# Windows waits on at most 63 handles. This is also the limit of Python's own executor there.
_MOST_ON_WINDOWS = 61


class _Batch(NamedTuple):
    worker: Worker
    rows: slice
    checked: Checked | None


class Processes:
    """Workers get the objective alone, once. Constraints, and checking what is returned, stay in this process."""

    def __init__(self, call: HostFunction, count: int) -> None:
        self._call, self._count = call, min(count, _MOST_ON_WINDOWS) if sys.platform == "win32" else count
        self._workers: list[Worker] = []
        self._seconds_a_call = math.inf
        self._warned: dict[Any, Any] = {}
        self._is_loaded = False
        self._start()

    def _start(self) -> None:
        """Returns before they have started, which they do while the search is compiled."""
        while len(self._workers) < self._count:
            self._workers.append(Worker.borrow())

    def _load(self) -> None:
        space = self._call.space
        example = space.example(), [kind.options for kind in space.kinds if isinstance(kind, Objects)]
        # A package that was not installed may yet be a library, which seldom survives being sent by value.
        for packages_by_name in (False, True):
            try:
                self._job = pack(self._call.fn, self._call.args, example, packages_by_name)
            except Exception as error:
                cause = repr(error)
                continue
            self._start()
            for worker in self._workers:
                worker.send(self._job, [], noisy=False)
            if not (cause := max(worker.receive().trace for worker in self._workers)):
                self._is_loaded = True
                return
            self.close()
        raise TypeError(
            "The objective and its args could not be sent to worker processes. Pass processes=False to use threads. "
            "Or make what cannot be pickled within the objective, or as a global of a module that can be imported, or "
            f'above a script\'s `if __name__ == "__main__":`. The cause is: {cause}'
        )

    def close(self) -> None:
        while self._workers:
            self._workers.pop().release()

    def alone(self, points: np.ndarray) -> list[HostValues | None]:
        """In this process, which also shows whether the workers' copy of the objective is faithful."""
        return [self._call((point[None], None)) for point in points]

    def evaluate(self, points: np.ndarray, slices: list[slice], noisy: bool) -> Pieces:
        """Make a call for each of the consecutive `slices`."""
        calls = collections.deque(slices)
        if not self._is_loaded:
            self._load()
        if any(worker.is_busy for worker in self._workers):
            self.close()  # the last caller did not stay for their answers
        self._start()
        share = math.ceil(len(calls) / self._count)
        free, busy = list(self._workers), dict[Any, _Batch]()
        error: BaseException | None = None
        patience = None
        while busy or (calls and error is None):
            try:
                while free and calls and error is None:
                    size = self._batch_size(len(calls), share)
                    batch = self._send(free.pop(), points, [calls.popleft() for _ in range(size)], noisy)
                    busy[batch.worker.connection] = batch
                # What other workers have begun may have taken minutes, so it is handed in before an error.
                if not (answered := wait(list(busy), patience)):
                    break
                batch = busy.pop(answered[0])
                reply = batch.worker.receive()
                free.append(batch.worker)
                if reply.returned:
                    self._seconds_a_call = reply.seconds / len(reply.returned)
                self._pass_on(reply)
                found, raised_there = self._replay(reply).run(points[batch.rows], batch.checked)
                error = error or raised_there
            except BaseException as raised:
                if patience:
                    raise
                # Ctrl-C waits only for batches that are as good as done.
                patience = 2 * _LONGEST_BATCH if isinstance(raised, KeyboardInterrupt) else None
                error = raised
                continue
            if count := len(found.values):
                yield slice(batch.rows.start, batch.rows.start + count), found
        if error is not None:
            self.close()
            raise ObjectiveStopped if isinstance(error, StopIteration) else error

    def _batch_size(self, left: int, share: int) -> int:
        """Batches shrink towards the end, so that workers end together though calls or cores differ in speed."""
        least, most = (
            int(limit / max(self._seconds_a_call, 1e-7)) for limit in (_SHORTEST_BATCH, _LONGEST_BATCH)
        )
        if self._call.vectorized:
            return 1
        if share <= 2 * least:
            return min(share, left)
        return max(1, min(max(int(0.8 * left / self._count), least), most, left))

    def _send(self, worker: Worker, points: np.ndarray, calls: list[slice], noisy: bool) -> _Batch:
        rows = slice(calls[0].start, calls[-1].stop)
        _, barred = checked = self._call.check(points[rows])
        worker.send(self._job, self._call.arguments(points[rows][~barred]), noisy)
        return _Batch(worker, rows, checked if self._call.constraints else None)

    def _replay(self, reply: Reply) -> HostFunction:
        """The objective as a function that returns, and then raises, what it did in the worker."""
        returned = collections.deque(reply.returned)

        def fn(*_: Any) -> Any:
            if not returned:
                raise self._exception(reply)
            value = returned.popleft()
            return value if isinstance(value, float) else child.loads(value, self._job.classes)

        return dataclasses.replace(self._call, fn=fn)

    def _exception(self, reply: Reply) -> BaseException:
        try:
            error: BaseException = child.loads(reply.error, self._job.classes)
        except Exception:
            return RuntimeError(f"The objective could not be evaluated: {reply.trace}")
        error.add_note(f"In a worker process:\n{reply.trace}")
        if isinstance(error, NameError):
            error.add_note(
                "Workers get only the globals that the code names, so `eval` may need processes=False."
            )
        return error

    def _pass_on(self, reply: Reply) -> None:
        """A notebook shows only this process's output."""
        for text, stream in ((reply.out, sys.stdout), (reply.err, sys.stderr)):
            if text:
                print(text, end="", file=stream)
        for warning in reply.warned:
            text, category, file, line = child.loads(warning, self._job.classes)
            warnings.warn_explicit(text, category, file, line, registry=self._warned)
