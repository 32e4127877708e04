"""The driver that compiles a JAX objective into the loop."""

import functools
import math
import threading
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxshade.core import loop, step
from jaxshade.core.loop import Layout
from jaxshade.core.objective import Objective
from jaxshade.core.search import Search
from jaxshade.core.step import Run
from jaxshade.core.task import Task
from jaxshade.ops.devices import Form, in_form, kernel
from jaxshade.ops.rows import take
from jaxshade.runtime.compiler import Executable, fetch
from jaxshade.runtime.driver import Driver
from jaxshade.runtime.plan import Plan, is_lack_of_memory, shortage
from jaxshade.runtime.setup import Setup, begin


def layout_of(plan: Plan) -> Layout:
    return Layout(plan.block_size, plan.stages or 1, plan.burst or 1)


class Fused(Driver):
    """A segment is one call of the compiled loop.

    A program that turns out too large for the memory is compiled again, to take fewer runs and points at a time.

    Args:
        is_exact: Whether a segment is to end with the step that reaches `until`.
        is_whole: Whether a run's problem depends on its place in the chunk, so that the runs must stay together.
    """

    def __init__(self, setup: Setup, plan: Plan, *, is_exact: bool = False, is_whole: bool = False) -> None:
        super().__init__(setup, plan)
        self._layout = replace(layout_of(plan), burst=1) if is_exact else layout_of(plan)
        self._is_whole, self._at_once, self._lock = is_whole, plan.chunk_size or 1, threading.Lock()
        self._advance = self._compiled()

    def advance(self, runs: object, until: int, first_run: int = 0) -> tuple[Run, np.ndarray, np.ndarray]:
        while True:
            program = self._advance
            if (factor := shortage(program.working_bytes, self.plan)) > 1 and self._split(program, factor):
                continue
            try:
                after, counts = program(np.int32(until), runs)
                nfev, finished = fetch(counts).T
                return after, nfev, finished > 0
            except jax.errors.JaxRuntimeError as error:
                if not (is_lack_of_memory(error) and self._split(program, 2)):
                    raise

    def _split(self, too_large: Executable, factor: float) -> bool:
        """Whether there is now a smaller program. Another thread may have made it."""
        with self._lock:
            pieces, block_size = math.ceil(factor), self._layout.block_size or 1
            at_once = self._at_once if self._is_whole else max(self._at_once // pieces, 1)
            smaller = at_once, replace(self._layout, block_size=max(block_size // pieces, at_once))
            if self._advance is too_large and smaller != (self._at_once, self._layout):
                self._at_once, self._layout = smaller
                self._advance = self._compiled()
            return self._advance is not too_large

    def _compiled(self) -> Executable:
        bound = self._placed.search, self._placed.task, self._placed.objective
        static: dict[str, Any] = {"layout": self._layout, "at_once": self._at_once}
        return self._compiler.compile(_advance, bound, np.int32(0), self.shapes, **static)


def _advance(
    search: Search, task: Task, objective: Objective, until: Array, runs: Run, *, layout: Layout, at_once: int
) -> tuple[Run, Array]:
    def counts(run: Run) -> Array:
        return jnp.stack([run.record.nfev, step.is_finished(search, task, run).astype(jnp.int32)])

    def advance(runs: Run) -> Run:
        return loop.advance(search, task, objective, runs, until, layout)

    if at_once == (count := len(runs.record.nfev)):
        runs = advance(runs)
    else:
        runs = _joined(lax.map(advance, take(runs, _in_pieces(count, at_once))), count)
    return runs, kernel(jax.vmap(counts), runs)


def _in_pieces(count: int, size: int) -> Array:
    """The numbers of so many runs, with a row for each piece. The last is filled up."""
    return jnp.arange(count + -count % size, dtype=jnp.int32).reshape(-1, size)


def _joined(pieces: Run, count: int) -> Run:
    return jax.tree.map(lambda array: lax.collapse(array, 0, 2)[:count], pieces)


@functools.partial(jax.jit, static_argnames=("runs", "chunk_size", "layout", "form", "whole"))
def run_in_one_piece(
    setup: Setup, runs: int, chunk_size: int, layout: Layout, form: Form, whole: bool = False
) -> Run:
    """All runs from start to end as one program, which can be part of the caller's own `jit` or `vmap`.

    Unless they are wanted `whole`, only their records are kept.
    """

    def of_chunk(setup: Setup, indices: Array) -> Run:
        first = begin(setup.search, setup.task, setup.start, indices)
        last = loop.advance(setup.search, setup.task, setup.objective, first, setup.task.max_evals, layout)
        return last if whole else Run(state=None, record=last.record)

    def of_all(setup: Setup) -> Run:
        with in_form(form):
            return _joined(lax.map(functools.partial(of_chunk, setup), _in_pieces(runs, chunk_size)), runs)

    # Under the caller's `vmap`, a loop over live rows would select all that it carries in every turn.
    return (sequential_vmap(of_all) if form is Form.LOOPS else of_all)(setup)
