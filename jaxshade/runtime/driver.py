"""What the two drivers have in common."""

import jax
import numpy as np

from jaxshade.core.record import Record
from jaxshade.core.step import Run
from jaxshade.runtime.compiler import Compiler
from jaxshade.runtime.plan import Plan, form_of, options_of
from jaxshade.runtime.setup import Setup, begin, go_on


class Driver:
    """Compiled programs that carry a chunk of runs on. How it holds them between two segments is its own affair.

    Attributes:
        chunk_runs: How many runs a chunk has, over all devices.
        shapes: Those of a chunk's runs.
    """

    def __init__(self, setup: Setup, plan: Plan) -> None:
        assert plan.devices and plan.chunk_size
        self.setup, self.plan, self.chunk_runs = setup, plan, plan.devices * plan.chunk_size
        self._compiler = Compiler(form_of(plan), plan.devices, options_of(plan))
        self._placed = placed = self._compiler.placed(setup, least_bytes=4096 if plan.fused else 0)
        indices = jax.ShapeDtypeStruct((self.chunk_runs,), np.int32)
        self._begin = self._compiler.compile(begin, (placed.search, placed.task, placed.start), indices)
        self.shapes: Run = self._begin.returns

    def begin(self, indices: np.ndarray) -> Run:
        """The runs with these numbers. A negative one only fills up the chunk."""
        return self._begin(indices)

    def go_on(self, indices: np.ndarray, records: Record) -> Run:
        """The same runs with new searches, for what the budget leaves after these records."""
        placed, shapes = (
            self._placed,
            (jax.ShapeDtypeStruct(indices.shape, indices.dtype), self.shapes.record),
        )
        program = self._compiler.compile(
            go_on, (placed.search, placed.task, placed.start), shapes, seldom_runs=True
        )
        return program((indices, records))

    def advance(self, runs: object, until: int, first_run: int = 0) -> tuple[object, np.ndarray, np.ndarray]:
        """One segment of the chunk with that run, and then each run's count and whether it has finished."""
        raise NotImplementedError

    def unpacked(self, runs: object) -> Run:
        assert isinstance(runs, Run)
        return runs

    def record(self, runs: object, first_run: int = 0) -> Record:
        """All that is known of the runs between two segments."""
        return self.unpacked(runs).record
