"""When `max_seconds` cuts a call of the user's function short."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator

# Past the deadline a call may still take this multiple of the longest so far, or else so many seconds.
_PATIENCE, _LEAST_SECONDS = 2, 1.0


class OutOfTime(BaseException):
    """Like Ctrl-C, it passes through the user's `except Exception`."""


class Deadline:
    """A call that is as quick as the earlier ones may end, since it is nearly paid for. One that hangs may not.

    Attributes:
        at: A time of `time.monotonic`.
        is_closing: Whether the batch under way is to begin no more calls.
    """

    def __init__(self, at: float | None = None) -> None:
        self.at, self._longest = math.inf if at is None else at, 0.0
        self.is_closing = False

    def note(self, seconds: float) -> None:
        """A call has returned after so long."""
        self._longest = max(self._longest, seconds)

    def cutoff(self, started: float) -> float:
        return max(self.at, started + max(_PATIENCE * self._longest, _LEAST_SECONDS))

    @contextlib.contextmanager
    def interrupting(self) -> Iterator[None]:
        """For a call in this thread, which gets `OutOfTime` at the cutoff, if the alarm signal is free for that."""
        started = time.monotonic()
        if is_armed := self.at < math.inf and _is_alarm_free():
            signal.signal(signal.SIGALRM, _interrupt)
            signal.setitimer(signal.ITIMER_REAL, min(self.cutoff(started) - started, 1e8))
        try:
            yield
        finally:
            if is_armed:
                signal.setitimer(signal.ITIMER_REAL, 0)
                if signal.getsignal(signal.SIGALRM) is _interrupt:
                    signal.signal(signal.SIGALRM, signal.SIG_DFL)
        self.note(time.monotonic() - started)


def _is_alarm_free() -> bool:
    is_possible = hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread()
    return is_possible and signal.getsignal(signal.SIGALRM) == signal.SIG_DFL


def _interrupt(*_: object) -> None:
    signal.signal(signal.SIGALRM, signal.SIG_DFL)  # it may come while the context is being left
    raise OutOfTime
