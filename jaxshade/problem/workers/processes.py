"""Sharing the points of one search among worker processes."""

import collections
import dataclasses
import math
import sys
import time
import warnings
from multiprocessing.connection import wait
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
from jaxshade.problem.variables.kinds import Objects
from jaxshade.problem.workers import child
from jaxshade.problem.workers.packing import pack
from jaxshade.problem.workers.pool import Reply, Worker

# Each batch costs up to a millisecond beyond its calls.
_SHORTEST_BATCH, _LONGEST_BATCH = 0.005, 0.05
# Windows waits on at most 63 handles. This is also the limit of Python's own executor there.
_MOST_ON_WINDOWS = 61


class _Batch(NamedTuple):
    """One without calls waits for a new worker to start, or to load the objective."""

    worker: Worker
    calls: list[slice]
    checked: Checked | None = None
    started: float = math.inf

    @property
    def rows(self) -> slice:
        return slice(self.calls[0].start, self.calls[-1].stop)


class Processes:
    """Workers get the objective alone, once. Constraints, and checking what is returned, stay in this process.

    A call fails if its worker dies, or is killed after `timeout` seconds. Another worker then takes its place.
    """

    def __init__(self, call: HostFunction, count: int, timeout: float | None, deadline: Deadline) -> None:
        self._call, self._count = call, min(count, _MOST_ON_WINDOWS) if sys.platform == "win32" else count
        self._timeout, self._deadline = timeout or math.inf, deadline
        # If a call may crash or hang, each goes to a worker by itself, and none is made in this process.
        self._is_fragile = timeout is not None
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
                self._job = pack(self._call, example, packages_by_name)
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
        """In this process if that is safe, which also shows whether the workers' copy of the objective is faithful."""
        self._end_stragglers()
        if self._is_fragile:
            return [self.call((point[None], None), noisy=False) for point in points]

        def here(point: np.ndarray) -> HostValues | None:
            with self._deadline.interrupting():
                return self._call((point[None], None))

        return [here(point) for point in points]

    def call(self, piece: tuple[np.ndarray, Checked | None], noisy: bool) -> HostValues | None:
        """Like a `HostFunction` for the points of one call, but on a worker."""
        try:
            ((_, found),) = self.evaluate(piece[0], [slice(0, len(piece[0]))], noisy, piece[1])
        except ObjectiveStopped:
            return None
        return found

    def _end_stragglers(self) -> None:
        """The last caller may not have stayed for all answers."""
        for worker in self._workers:
            if worker.is_busy:
                worker.kill()

    def evaluate(
        self, points: np.ndarray, slices: list[slice], noisy: bool, checked: Checked | None = None
    ) -> Pieces:
        """Make a call for each of the consecutive `slices`. A single one may have been `checked` elsewhere."""
        calls = collections.deque(slices)
        if not self._is_loaded:
            self._load()
        self._end_stragglers()
        self._start()
        share = math.ceil(len(calls) / self._count)
        # They are taken from the end, so a dead one is replaced only when it is needed.
        free, busy = sorted(self._workers, key=lambda worker: worker.has_job), dict[Any, _Batch]()
        error: BaseException | None = None
        patience = None
        while busy or (calls and error is None):
            try:
                while free and calls and error is None:
                    worker = self._alive(free.pop())
                    size = self._batch_size(len(calls), share) if worker.has_job else 0
                    batch = _Batch(worker, [calls.popleft() for _ in range(size)], checked)
                    busy[worker.connection] = self._sent(batch, points, noisy)
                # What other workers have begun may have taken minutes, so it is handed in before an error.
                if not (ended := self._next_ended(busy, patience)):
                    error = error or OutOfTime()
                    break
                batch, reply = ended
                free.insert(0 if reply.is_lost else len(free), batch.worker)
                self._pass_on(reply)
                if not batch.calls:
                    if reply.trace:
                        raise self._exception(reply)
                    continue
                if reply.is_lost:
                    self._is_fragile, reply = True, Reply([reply.trace])
                    if len(batch.calls) > 1:  # any of them may be to blame
                        calls.extendleft(batch.calls)
                        continue
                elif reply.returned:
                    self._seconds_a_call = reply.seconds / len(reply.returned)
                    self._deadline.note(self._seconds_a_call)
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
                if self._deadline.is_closing:
                    error = error or OutOfTime()
        if error is not None:
            self.close()
            raise ObjectiveStopped if isinstance(error, StopIteration) else error

    def _alive(self, worker: Worker) -> Worker:
        if worker.is_alive:
            return worker
        worker.kill()
        self._workers.remove(worker)
        self._start()
        return self._workers[-1]

    def _next_ended(self, busy: dict[Any, _Batch], patience: float | None) -> tuple[_Batch, Reply] | None:
        """None once the `patience` or the search's time has run out."""
        oldest = min(busy.values(), key=lambda batch: batch.started)
        limit = oldest.started + self._timeout
        until = time.monotonic() + patience if patience else min(limit, self._deadline.cutoff(oldest.started))
        while not (answered := wait(list(busy), min(max(until - time.monotonic(), 0), 60))):
            if time.monotonic() >= limit:
                busy.pop(oldest.worker.connection).worker.kill()
                return oldest, Reply(
                    trace=f"The call was ended after its timeout of {self._timeout:g} s.", is_lost=True
                )
            if time.monotonic() >= until:
                return None
        batch = busy.pop(answered[0])
        return batch, batch.worker.receive()

    def _batch_size(self, left: int, share: int) -> int:
        """Batches shrink towards the end, so that workers end together though calls or cores differ in speed."""
        least, most = (
            int(limit / max(self._seconds_a_call, 1e-7)) for limit in (_SHORTEST_BATCH, _LONGEST_BATCH)
        )
        if self._call.vectorized or self._is_fragile:
            return 1
        if share <= 2 * least:
            return min(share, left)
        return max(1, min(max(int(0.8 * left / self._count), least), most, left))

    def _sent(self, batch: _Batch, points: np.ndarray, noisy: bool) -> _Batch:
        if not batch.calls:
            if batch.worker.has_started:
                batch.worker.send(self._job, [], noisy=False)
            return batch
        points = points[batch.rows]
        checked = self._call.check(points) if self._call.constraints else batch.checked
        batch.worker.send(self._job, self._call.arguments(points[~checked[1]] if checked else points), noisy)
        return batch._replace(checked=checked, started=time.monotonic())

    def _replay(self, reply: Reply) -> HostFunction:
        """The objective as a function that returns, and then raises, what it did in the worker."""
        returned = collections.deque(reply.returned)

        def fn(*_: Any) -> Any:
            if not returned:
                raise self._exception(reply)
            if isinstance(value := returned.popleft(), str):
                raise CallFailed(value)
            return value if isinstance(value, float) else child.loads(value, self._job.classes)

        # The worker has caught all that is to be caught.
        has_failed = str in map(type, returned)
        return dataclasses.replace(self._call, fn=fn, catch=(CallFailed,) * has_failed)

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
