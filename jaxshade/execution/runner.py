"""Running the loop from Python in segments, so that it can be watched, saved and interrupted between them."""

import dataclasses
import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

import jax
import numpy as np

from jaxshade.core.loop import Run
from jaxshade.core.record import Record
from jaxshade.execution.stages import CompiledStages
from jaxshade.execution.turns import Asked, unpacked
from jaxshade.pytree import float64_on

_SEGMENT_SECONDS = 0.15
# From one segment to the next, whose evaluations may be slower.
_MOST_GROWTH = 32


@dataclasses.dataclass(frozen=True)
class Chunk:
    """Some runs between two segments. Once past the last stage, only their records are kept."""

    stage: int
    runs: Run | Asked
    spent: int = 0


class Runner:
    """Carries the chunks of a call's runs on, each in a thread while there are cores for it.

    A chunk is replaced whole after each segment, so `chunks` can be read or saved at any moment.
    """

    def __init__(self, compiled: CompiledStages) -> None:
        self.compiled = compiled
        self.chunks: list[Chunk | None] = [None] * math.ceil(compiled.runs / compiled.chunk_runs)
        self.budget = int(compiled.setup.task.max_evals)

    @property
    def is_finished(self) -> bool:
        return all(chunk and chunk.stage == len(self.compiled) for chunk in self.chunks)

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
        chunks = [chunk or Chunk(0, self._enter(index)) for index, chunk in enumerate(list(self.chunks))]
        records = [self.compiled.record(chunk.stage, chunk.runs) for chunk in chunks]
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[: self.compiled.runs], *records)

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

        threads = min(self.compiled.plan.threads or 1, len(self.chunks))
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
        chunk = self.chunks[index] = self.chunks[index] or Chunk(0, self._enter(index))
        stride, quickest = 1, float("inf")
        # At the end of the budget, the stages that remain must still be passed through.
        while chunk.stage < len(self.compiled) and (chunk.spent < until or until >= self.budget):
            started, before = time.perf_counter(), chunk.spent
            runs, finished = self.compiled.advance(chunk.stage, chunk.runs, min(before + stride, until))
            chunk = self.chunks[index] = self._after_segment(index, chunk, runs, finished)
            took = time.perf_counter() - started
            quickest = min(quickest, took)
            # Where merely starting a segment takes long, short ones would make no headway.
            wanted = max(seconds, 4 * quickest) if seconds else 0
            growth = min(wanted / took, _MOST_GROWTH)
            stride = max(1, int(growth * max(chunk.spent - before, stride)))
            yield

    def _enter(self, index: int, stage: int = 0, runs: Run | Asked | None = None) -> Run:
        size = self.compiled.chunk_runs
        # All chunks share one program, so the last is filled up.
        indices = np.arange(index * size, (index + 1) * size, dtype=np.int32)
        return self.compiled.enter(stage, np.where(indices < self.compiled.runs, indices, -1), runs)

    def _after_segment(self, index: int, before: Chunk, runs: Run | Asked, finished: np.ndarray) -> Chunk:
        stage, nfev = before.stage, np.asarray(runs.nfev)
        if not finished.all():
            return Chunk(stage, runs, int(nfev[~finished].min()))
        if stage + 1 < len(self.compiled):
            runs = self._enter(index, stage + 1, runs)
            return Chunk(stage + 1, runs, max(before.spent, int(nfev.min())))
        return Chunk(stage + 1, Run(state=None, record=jax.device_get(unpacked(runs).record)), self.budget)
