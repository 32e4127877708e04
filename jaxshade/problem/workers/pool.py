"""Worker processes, each on a pipe of its own, which are kept from one search to the next.

loky starts them without forking JAX and without running the user's script again. Its executor is not used, since
that cannot address one worker, to send it a function once, and passes each task through two more threads.
"""

import contextlib
import pickle
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import psutil

from jaxshade.problem.workers import child
from jaxshade.problem.workers.packing import NO_GPU, Job, Program

_idle: list["Worker"] = []


class Reply(NamedTuple):
    """What came of some calls.

    Attributes:
        returned: For each call that ended, a float or a pickle.
        doubt: What went wrong, if anything did.
        error, trace: The pickle of an exception, and its traceback.
        out, err, warned: What was printed, and the pickles of warnings.
    """

    returned: Sequence[float | bytes] = ()
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    doubt: str = ""
    error: bytes = b""
    trace: str = ""
    out: str = ""
    err: str = ""
    warned: Sequence[bytes] = ()


class Worker:
    """It ends when its parent exits, as a daemon, or is killed, since the pipe then closes."""

    def __init__(self) -> None:
        from loky.backend import get_context

        context = get_context("loky")
        self.connection, theirs = context.Pipe()
        self._process = context.Process(target=Program(), args=(theirs,), daemon=True, env=NO_GPU)
        with theirs:
            self._process.start()
        self._has_started = self.is_busy = self._has_job = False

    def can_be_read(self) -> bool:
        """Whether it has started or, once it has been sent points, has answered."""
        return (self._has_started and not self.is_busy) or self.connection.poll()

    def send(self, job: Job, points: Iterable[Any]) -> None:
        # One array is much quicker to pickle than its rows.
        is_plain = isinstance(points, np.ndarray)
        pickled = pickle.dumps(points) if is_plain else child.dumps(list(points), job.classes)
        request = None if self._has_job else job.message, pickled
        self.is_busy = self._has_job = True
        with contextlib.suppress(EOFError, OSError):  # `receive` tells of its death
            if not self._has_started:
                self.connection.recv()
                self._has_started = True
            self.connection.send(request)

    def receive(self) -> Reply:
        try:
            reply = Reply(**self.connection.recv())
        except (EOFError, OSError):
            self._process.join(1)
            ending = f"a worker process died with exit code {self._process.exitcode}"
            return Reply(
                doubt=ending, trace=f"{ending}. The objective may have crashed or run out of memory."
            )
        self.is_busy = False
        return reply

    def release(self) -> None:
        """Keep it for another search, unless it is in the middle of a call."""
        with contextlib.suppress(OSError):
            if not self.is_busy:
                self.connection.send(None)
                self._has_job = False
                _idle.append(self)
                return
        self._kill()

    def _kill(self) -> None:
        with contextlib.suppress(psutil.Error):
            if self._process.is_alive():
                process = psutil.Process(self._process.pid)
                for each in (*process.children(recursive=True), process):
                    with contextlib.suppress(psutil.Error):
                        each.kill()
        self._process.join(1)
        self.connection.close()

    @staticmethod
    def borrow() -> "Worker":
        with contextlib.suppress(IndexError):
            while not (worker := _idle.pop())._process.is_alive():
                worker.connection.close()
            return worker
        return Worker()
