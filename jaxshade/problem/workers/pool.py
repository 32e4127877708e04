"""Worker processes, each on a pipe of its own, which are kept from one search to the next.

loky starts them without forking JAX and without running the user's script again. Its executor is not used, since
that cannot address one worker, to send it a function once, and passes each task through two more threads.
"""

import contextlib
import multiprocessing
import os
import pickle
import signal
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
        returned: For each call that ended, a float, a pickle, or the text of its failure.
        error, trace: The pickle of an exception, and its traceback.
        out, err, warned: What was printed, and the pickles of warnings.
        is_lost: Whether the worker has gone without an answer, for the reason in `trace`.
    """

    returned: Sequence[float | bytes | str] = ()
    seconds: float = 0.0
    error: bytes = b""
    trace: str = ""
    out: str = ""
    err: str = ""
    warned: Sequence[bytes] = ()
    is_lost: bool = False


class Worker:
    """It ends when its parent exits or is killed, with all programs that it has started."""

    def __init__(self) -> None:
        from loky.backend import get_context

        context = get_context("loky")
        self.connection, theirs = context.Pipe()
        lifeline, self._lifeline = context.Pipe(duplex=False)
        self._process = context.Process(target=Program(), args=(theirs, lifeline), daemon=True, env=NO_GPU)
        # A daemon, such as a Dask worker, may have no children lest they be orphaned. These end with their pipe.
        with theirs, lifeline, _start_lock:
            here = multiprocessing.current_process()
            was_daemon, here.daemon = here.daemon, False
            try:
                self._process.start()
            finally:
                here.daemon = was_daemon
        self.has_started = self.is_busy = self.has_job = False

    @property
    def is_alive(self) -> bool:
        return not self.connection.closed and self._process.is_alive()

    def send(self, job: Job, points: Iterable[Any], noisy: bool) -> None:
        # One array is much quicker to pickle than its rows.
        is_plain = isinstance(points, np.ndarray)
        pickled = pickle.dumps(points) if is_plain else child.dumps(list(points), job.classes)
        request = None if self.has_job else job.message, pickled, noisy
        self.is_busy = self.has_job = True
        with contextlib.suppress(EOFError, OSError):  # `receive` tells of its death
            if not self.has_started:
                self.connection.recv()
                self.has_started = True
            self.connection.send(request)

    def receive(self) -> Reply:
        """The first is empty, and says that it has started."""
        try:
            reply = Reply(**self.connection.recv())
        except (EOFError, OSError):
            self._process.join(1)
            self.kill()
            ending = f"A worker process died with exit code {self._process.exitcode}"
            return Reply(trace=f"{ending}. The function may have crashed or run out of memory.", is_lost=True)
        self.has_started, self.is_busy = True, False
        return reply

    def release(self) -> None:
        """Keep it for another search, unless it is in the middle of a call."""
        with contextlib.suppress(OSError):
            if not self.is_busy:
                self.connection.send(None)
                self.has_job = False
                _idle.append(self)
                return
        self.kill()

    def kill(self) -> None:
        if self.connection.closed:
            return
        doomed = []
        with contextlib.suppress(psutil.Error):
            if self._process.is_alive():
                process = psutil.Process(self._process.pid)
                doomed = [process, *process.children(recursive=True)]
        if hasattr(os, "killpg"):
            with contextlib.suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        for each in doomed:
            with contextlib.suppress(psutil.Error):
                each.kill()
        self._process.join(1)
        self.connection.close()
        self._lifeline.close()
        self.is_busy = False

    @staticmethod
    def borrow() -> "Worker":
        with contextlib.suppress(IndexError):
            while not (worker := _idle.pop()).is_alive:
                worker.kill()
            return worker
        return Worker()
