"""Worker processes, each on a pipe of its own, which are kept from one search to the next.

loky starts them without forking JAX and without running the user's script again. Its executor is not used, since
that cannot address one worker, to send it a function once, and passes each task through two more threads.
"""

import contextlib
import multiprocessing
import os
import pickle
import threading
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import psutil

from jaxshade.problem.workers import child
from jaxshade.problem.workers.packing import NO_GPU, Job, Program

_idle: list["Worker"] = []
_start_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)  # they are still the parent's


class Reply(NamedTuple):
    """What came of some calls.

    Attributes:
        returned: For each call that ended, a float or a pickle.
        error, trace: The pickle of an exception, and its traceback.
        out, err, warned: What was printed, and the pickles of warnings.
    """

    returned: Sequence[float | bytes] = ()
    seconds: float = 0.0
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
        # A daemon, such as a Dask worker, may have no children lest they be orphaned. These end with their pipe.
        with theirs, _start_lock:
            here = multiprocessing.current_process()
            was_daemon, here.daemon = here.daemon, False
            try:
                self._process.start()
            finally:
                here.daemon = was_daemon
        self._has_started = self.is_busy = self._has_job = False

    def send(self, job: Job, points: Iterable[Any], noisy: bool) -> None:
        # One array is much quicker to pickle than its rows.
        is_plain = isinstance(points, np.ndarray)
        pickled = pickle.dumps(points) if is_plain else child.dumps(list(points), job.classes)
        request = None if self._has_job else job.message, pickled, noisy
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
            return Reply(trace=f"{ending}. The objective may have crashed or run out of memory.")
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
