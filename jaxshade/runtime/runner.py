"""Running the loop from Python in segments, so that it can be watched, saved and interrupted between them.

Threads take chunks of runs and call their driver. Meanwhile the main thread shows progress, saves the chunks as their
last segments left them, and answers Ctrl-C. A callback waits until all chunks have come far enough.
"""

import dataclasses
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from jaxshade.core.record import Record
from jaxshade.core.step import Run
from jaxshade.pytree import float64_on
from jaxshade.runtime.driver import Driver

_SEGMENT_SECONDS = 0.15
# From one segment to the next, whose evaluations may be slower.
_MOST_GROWTH = 32


@dataclasses.dataclass(frozen=True)
class Chunk:
    """Some runs between two segments, as their driver holds them. Of finished ones, only the records are kept."""

    runs: Any
    spent: int = 0

    @property
    def is_finished(self) -> bool:
        return isinstance(self.runs, Record)


class Runner:
    """Carries the chunks of a call's runs on, each in a thread while there are cores for it.

    A chunk is replaced whole after each segment, so `chunks` can be read or saved at any moment.
    """

    def __init__(self, driver: Driver, numbers: np.ndarray) -> None:
        """`numbers` are those of the runs, or -1 for an idle one."""
        self.driver, self.budget, self._count = driver, int(driver.setup.task.max_evals), len(numbers)
        # All chunks share one program, so the last is filled up.
        filled = np.append(numbers, [-1] * (-len(numbers) % driver.chunk_runs))
        self._numbers = filled.astype(np.int32).reshape(-1, driver.chunk_runs)
        self.chunks: list[Chunk | None] = [None] * len(self._numbers)
        self._stride = 1

    @property
    def is_finished(self) -> bool:
        return all(chunk and chunk.is_finished for chunk in self.chunks)

    @property
    def has_begun(self) -> bool:
        return any(self.chunks)

    @property
    def least_spent(self) -> int:
        """The evaluations that every run has made, unless it has ended."""
        return min(chunk.spent if chunk else 0 for chunk in self.chunks)

    def fraction_done(self) -> float:
        return sum(chunk.spent for chunk in self.chunks if chunk) / (self.budget * len(self.chunks))

    def records(self) -> Record:
        """Every run's record so far, in NumPy arrays."""
        chunks = [chunk or self.begun(index) for index, chunk in enumerate(list(self.chunks))]
        records = [
            chunk.runs
            if chunk.is_finished
            else self.driver.record(chunk.runs, index * self.driver.chunk_runs)
            for index, chunk in enumerate(chunks)
        ]
        # NumPy alone would wait for ever if a program has run out of memory.
        jax.block_until_ready(records)
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[: self._count], *records)

    def begun(self, index: int) -> Chunk:
        return Chunk(self.driver.begin(self._numbers[index]))

    def go_on(self, index: int, records: Record) -> None:
        """From the records that a chunk has made with a smaller budget."""
        records = self.driver.record(Run(state=None, record=records), index * self.driver.chunk_runs)
        spent = int(
            np.min(np.asarray(records.nfev), where=np.asarray(records.is_running), initial=self.budget)
        )
        self.chunks[index] = Chunk(self.driver.go_on(self._numbers[index], records), spent)

    def run_here(self, until: int, observe: Callable[[], None]) -> None:
        """Bring every run to `until` evaluations in this thread."""
        for index in range(len(self.chunks)):
            for _ in self._segments(index, until, seconds=0):
                observe()

    def run_in_threads(self, until: int, observe: Callable[[], None]) -> None:
        """The same with this thread left free to observe, and to answer Ctrl-C at once."""
        cancelled, waiting = threading.Event(), iter(range(len(self.chunks)))

        def work(has_float64: bool) -> None:
            # A context around the call holds only in the caller's thread.
            with float64_on(has_float64):
                for index in waiting:
                    for _ in self._segments(index, until, _SEGMENT_SECONDS):
                        if cancelled.is_set():
                            return

        threads = min(self.driver.plan.threads or 1, len(self.chunks))
        pool = ThreadPoolExecutor(threads, "jaxshade-run")
        try:
            busy = {
                pool.submit(work, jax.dtypes.canonicalize_dtype(float) == np.float64) for _ in range(threads)
            }
            while busy:
                done, busy = wait(busy, _SEGMENT_SECONDS, FIRST_EXCEPTION)
                for future in done:
                    future.result()
                observe()
        finally:
            cancelled.set()
            pool.shutdown(wait=False)

    def _segments(self, index: int, until: int, seconds: float) -> Iterator[None]:
        """Advance one chunk by segments of about `seconds`, yielding after each."""
        chunk = self.chunks[index] = self.chunks[index] or self.begun(index)
        # A run may begin slowly, so even what an earlier chunk has shown is trusted only so far.
        stride, quickest = max(1, self._stride // _MOST_GROWTH), float("inf")
        while not chunk.is_finished and (chunk.spent < until or until >= self.budget):
            started, before = time.perf_counter(), chunk.spent
            runs, nfev, finished = self.driver.advance(
                chunk.runs, min(before + stride, until), index * self.driver.chunk_runs
            )
            if finished.all():
                chunk = Chunk(jax.tree.map(np.asarray, self.driver.unpacked(runs).record), self.budget)
            else:
                chunk = Chunk(runs, int(nfev[~finished].min()))
            self.chunks[index], took = chunk, time.perf_counter() - started
            quickest = min(quickest, took)
            # Where merely starting a segment takes long, short ones would make no headway.
            wanted = max(seconds, 4 * quickest) if seconds else 0
            made = (
                max(int(nfev.max()) - before, 1) if chunk.is_finished else max(chunk.spent - before, stride)
            )
            self._stride = stride = max(1, int(min(wanted / took, _MOST_GROWTH) * made))
            yield
