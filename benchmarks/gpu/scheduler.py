"""Runs cases in processes of their own, within a time budget.

Compiling takes most of the time, so many processes do it at once. While one is timed, all others are suspended.
"""

import contextlib
import dataclasses
import json
import os
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

_WORKER = Path(__file__).with_name("worker.py")


@dataclasses.dataclass(frozen=True)
class Case:
    """`function(**settings)` in a new process.

    Attributes:
        memory: An estimate of what it takes on the device, in bytes.
        preparation, turn: It counts as hung after so many seconds awake before its turn, or in its turn.
    """

    name: str
    function: str
    settings: dict = dataclasses.field(default_factory=dict)
    environment: dict = dataclasses.field(default_factory=dict)
    memory: float = 0
    preparation: float = 240
    turn: float = 20


@dataclasses.dataclass(frozen=True)
class Limits:
    """
    Attributes:
        deadline: A time of `time.monotonic`. No case begins in the `last_seconds` before it.
        workers: How many processes may compile at once.
        memory: The device's, in bytes.
        settling: The seconds that the device is given to finish what suspended processes have launched.
    """

    deadline: float
    workers: int = 1
    memory: float = float("inf")
    last_seconds: float = 0
    settling: float = 0


class _Job:
    def __init__(self, case, environment, messages):
        self.case, self.is_ready, self.started, self.pauses = case, False, time.monotonic(), []
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        self.process = subprocess.Popen(
            [sys.executable, _WORKER, case.function, json.dumps(case.settings)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=environment | case.environment,
            process_group=0,
            bufsize=0,
        )
        threading.Thread(target=self._listen, args=(messages,), daemon=True).start()

    @property
    def awake(self):
        return time.monotonic() - self.started - sum(end - start for start, end in self.pauses)

    def signal(self, number):
        with contextlib.suppress(ProcessLookupError, PermissionError):  # it has ended
            os.killpg(self.process.pid, number)

    def begin_turn(self):
        with contextlib.suppress(BrokenPipeError):
            self.process.stdin.write(json.dumps(self.pauses).encode() + b"\n")

    def end(self):
        """Kill what is left of it, and return the end of its log."""
        self.signal(signal.SIGKILL)
        with contextlib.suppress(subprocess.TimeoutExpired):  # it is stuck in a driver
            self.process.wait(2)
        with self._log, self.process.stdin:
            self._log.seek(0)
            return self._log.read()[-2000:].decode(errors="replace")

    def _listen(self, messages):
        with self.process.stdout as lines:
            for line in lines:
                messages.put((self, json.loads(line)))
        messages.put((self, {"state": "failed", "note": "its process died"}))


class Scheduler:
    """Takes cases in their order, as far as memory allows, and calls `keep(case, outcome)` as each one ends."""

    def __init__(self, limits, environment, keep):
        self._limits, self._environment, self._keep = limits, environment, keep
        self._jobs, self._messages = [], queue.SimpleQueue()
        self._timed, self._turn_began, self._all_turns = None, 0.0, 0.0

    def run(self, cases):
        """A case for which the time has run out gets no outcome."""
        waiting, began = list(cases), time.monotonic()
        try:
            while time.monotonic() < self._limits.deadline:
                if not self._timed:
                    self._start_some(waiting)
                    self._give_a_turn(time.monotonic() - began)
                if not self._jobs:
                    return
                self._receive()
                self._end_hung()
        finally:
            for job in self._jobs:
                job.signal(signal.SIGKILL)
            while self._jobs:
                self._jobs.pop().end()

    def _start_some(self, waiting):
        limits = self._limits
        if time.monotonic() > limits.deadline - limits.last_seconds:
            return
        for case in list(waiting):
            compiling = sum(not job.is_ready for job in self._jobs)
            if compiling >= limits.workers or len(self._jobs) >= 2 * limits.workers:
                return
            if not self._jobs or case.memory + sum(job.case.memory for job in self._jobs) <= limits.memory:
                waiting.remove(case)
                self._jobs.append(_Job(case, self._environment, self._messages))

    def _give_a_turn(self, elapsed):
        job = next((job for job in self._jobs if job.is_ready), None)
        # An earlier case that compiles for long must not be kept asleep by the turns of all later ones.
        if job is None or (job is not self._jobs[0] and self._all_turns > elapsed / 2):
            return
        self._timed, self._turn_began = job, time.monotonic()
        for other in self._jobs:
            if other is not job:
                other.signal(signal.SIGSTOP)
        time.sleep(self._limits.settling)
        job.begin_turn()

    def _receive(self):
        """All that has come, so that the end of one case is known before the turn of another."""
        with contextlib.suppress(queue.Empty):
            while True:
                job, message = self._messages.get(timeout=0.05)
                if job in self._jobs and message["state"] == "ready":
                    job.is_ready = True
                elif job in self._jobs:
                    self._finish(job, message)

    def _end_hung(self):
        if job := self._timed:
            if time.monotonic() - self._turn_began > job.case.turn:
                self._finish(job, {"state": "failed", "note": f"its timing took over {job.case.turn:g} s"})
            return
        for job in [job for job in self._jobs if not job.is_ready and job.awake > job.case.preparation]:
            self._finish(job, {"state": "failed", "note": f"it gave no answer in {job.case.preparation:g} s"})

    def _finish(self, job, outcome):
        self._jobs.remove(job)
        log = job.end()
        if outcome["state"] == "failed":
            outcome |= {"log": log + outcome.get("log", ""), "exit": job.process.returncode}
        if job is self._timed:
            self._timed, now = None, time.monotonic()
            self._all_turns += now - self._turn_began
            for other in self._jobs:
                other.pauses.append((self._turn_began, now))
                other.signal(signal.SIGCONT)
        self._keep(job.case, outcome | {"awake": round(job.awake, 1)})
