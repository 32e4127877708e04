"""The driver that compiles a JAX objective into the loop."""

import functools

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
from jaxshade.runtime.compiler import fetch
from jaxshade.runtime.driver import Driver
from jaxshade.runtime.plan import Plan
from jaxshade.runtime.setup import Setup, begin

_BURST = 16


def layout_of(setup: Setup, plan: Plan, *, is_exact: bool = False) -> Layout:
    """The last burst has spare generations, which must be few beside those of the whole run, and call no Python."""
    is_long = int(setup.task.max_evals) // setup.search.traits.rows >= 4 * _BURST
    bursts = plan.kind == "gpu" and is_long and not (is_exact or setup.objective.calls_python)
    return Layout(plan.block_size, plan.stages or 1, _BURST if bursts else 1)


class Fused(Driver):
    """A segment is one call of the compiled loop. If it `is_exact`, it ends with the step that reaches `until`."""

    def __init__(self, setup: Setup, plan: Plan, *, is_exact: bool = False) -> None:
        super().__init__(setup, plan)
        bound = self._placed.search, self._placed.task, self._placed.objective
        layout = layout_of(setup, plan, is_exact=is_exact)
        self._advance = self._compiler.compile(_advance, bound, np.int32(0), self.shapes, layout=layout)

    def advance(self, runs: object, until: int) -> tuple[Run, np.ndarray, np.ndarray]:
        runs, counts = self._advance(np.int32(until), runs)
        nfev, finished = fetch(counts).T
        return runs, nfev, finished > 0


def _advance(
    search: Search, task: Task, objective: Objective, until: Array, runs: Run, *, layout: Layout
) -> tuple[Run, Array]:
    def counts(run: Run) -> Array:
        return jnp.stack([run.record.nfev, step.is_finished(search, task, run).astype(jnp.int32)])

    runs = loop.advance(search, task, objective, runs, until, layout)
    return runs, kernel(jax.vmap(counts), runs)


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
        indices = jnp.arange(runs + -runs % chunk_size, dtype=jnp.int32).reshape(-1, chunk_size)
        with in_form(form):
            found = lax.map(functools.partial(of_chunk, setup), indices)
        return jax.tree.map(lambda array: lax.collapse(array, 0, 2)[:runs], found)

    # Under the caller's `vmap`, a loop over live rows would select all that it carries in every turn.
    return (sequential_vmap(of_all) if form is Form.LOOPS else of_all)(setup)
