"""All that a driver needs, and how its runs begin."""

import functools

import jax
import numpy as np
from jax import Array

from jaxshade.core import step
from jaxshade.core.objective import Objective
from jaxshade.core.record import Record
from jaxshade.core.search import Search, Start
from jaxshade.core.step import Run
from jaxshade.core.task import Task
from jaxshade.ops.devices import kernel, on_whole_arrays
from jaxshade.ops.rows import as_row
from jaxshade.pytree import Flat, module
from jaxshade.runtime.compiler import remembered


@module
class Setup:
    """The key of `start` is the seed, from which each run's key is derived."""

    search: Search
    task: Task
    objective: Objective
    start: Start

    @functools.cached_property
    def shapes(self) -> Run:
        """Of one run."""
        inputs = self.search, self.task, self.start

        def find() -> Run:
            found = jax.eval_shape(_begin, *inputs, np.int32(0))
            return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), found)

        return remembered((_begin, Flat.of(inputs).types), find)


# Traced once, for its shapes and for the program.
_begin = jax.jit(step.begin)


def begin(search: Search, task: Task, start: Start, indices: Array) -> Run:
    """The runs with these numbers."""
    is_lone = len(indices) == 1

    def of_all() -> Run:
        with on_whole_arrays():
            each = functools.partial(_begin, search, task, start)
            return as_row(each(indices[0])) if is_lone else jax.vmap(each)(indices)

    return kernel(of_all)


def go_on(search: Search, task: Task, start: Start, runs: tuple[Array, Record]) -> Run:
    """`runs` are their numbers and their records."""
    with on_whole_arrays():
        return jax.vmap(functools.partial(step.go_on, search, task, start))(*runs)
