"""The one loop, which joins the two halves of a step around a JAX objective, for a batch of runs."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshade.core import step
from jaxshade.core.objective import Evaluation, Needs, Objective
from jaxshade.core.search import Hybrid, Proposal, Search, Start
from jaxshade.core.step import Run
from jaxshade.core.task import Task
from jaxshade.ops.devices import Form, form, kernel, repeat_while
from jaxshade.ops.live import with_rows_at
from jaxshade.ops.rows import as_row, choose_rows, first_row
from jaxshade.pytree import select

T = TypeVar("T")
# Arrays of fewer rows are not worth compiling.
_FEWEST_ROWS = 9


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the loop is compiled, which changes no draw.

    Attributes:
        block_size: About how many points are evaluated at a time, or None for all.
        capacities: Into how many sizes of arrays, each half of the one before, a shrinking population moves.
        burst: How many steps are made between two looks at whether any run is still due. A GPU waits for the
            host at each look.
    """

    block_size: int | None = None
    capacities: int = 1
    burst: int = 1


def advance(search: Search, task: Task, objective: Objective, runs: Run, until: Array, layout: Layout) -> Run:
    """Carry on a batch of runs until each has finished or made `until` evaluations, which a burst may pass.

    Where such segments end does not change where the runs end up.
    """
    # A lone run skips `vmap`, so that its conditionals stay real, but not where each would wait for the host.
    loop = _Loop(task, objective, until, layout, is_batched=len(runs.record.nfev) > 1 or form() is Form.GPU)
    return loop.run(search, runs) if loop.is_batched else as_row(loop.run(search, first_row(runs)))


@dataclasses.dataclass(frozen=True)
class _Loop:
    """The loop is outside and `vmap` inside, so that the points of all runs are evaluated together."""

    task: Task
    objective: Objective
    until: Array
    layout: Layout
    is_batched: bool

    def run(
        self, search: Search, runs: Run, chosen: Array | None = None, *, until_one_ends: bool = False
    ) -> Run:
        """Step the chosen runs, or all, while any of them is due."""
        have_finished, traits = self._each(step.is_finished, search, self.task), search.traits
        can_idle, burst = traits.can_idle and chosen is None, self.layout.burst
        chosen = ~have_finished(runs) & (True if chosen is None else chosen)

        def are_due(runs: Run) -> Array:
            return chosen & ~have_finished(runs) & (runs.record.nfev < self.until)

        def goes_on(runs: Run) -> Array:
            if until_one_ends and self.is_batched:
                return are_due(runs).any() & ~(chosen & have_finished(runs)).any()
            return are_due(runs).any()

        def stepped(search: Search, runs: Run) -> Run:
            proposals = self._each(step.ask, search, self.task)(runs)
            tell = self._each(step.told, search, axes=(_axes_of(self.task), 0, 0, 0))
            after = tell(self.task, runs, proposals, self._evaluate(search.traits.needs, proposals))
            if can_idle or not (self.is_batched or burst > 1):
                return after
            return (choose_rows if self.is_batched else select)(are_due(runs), after, runs)

        if isinstance(search, Hybrid):
            phase = functools.partial(self._run_phase, search, are_due)
            return lax.while_loop(lambda carry: kernel(goes_on, carry[0]), phase, (runs, jnp.int32(0)))[0]
        halves = (traits.rows >> halvings for halvings in range(1, self.layout.capacities) if traits.narrowed)
        capacities = [traits.rows, *(rows for rows in halves if rows >= _FEWEST_ROWS)]
        if traits.narrowed is None or len(capacities) == 1:
            return repeat_while(
                functools.partial(kernel, goes_on), functools.partial(stepped, search), runs, burst
            )

        def needs_capacity(rows: int, next_rows: int, runs: Run) -> Array:
            summaries: Any = self._each(search.summary, self.task)(runs.state)
            size = jnp.max(summaries.size, where=are_due(runs), initial=0)
            return goes_on(runs) & (size <= rows) & (size > next_rows)

        for rows, next_rows in itertools.pairwise([*capacities, 0]):
            narrow, is_needed = (
                traits.narrowed(rows),
                functools.partial(kernel, needs_capacity, rows, next_rows),
            )
            shapes = jax.eval_shape(
                narrow.init, self.task, Start(key=jnp.zeros(2, jnp.uint32), budget=self.until)
            )
            cut = replace(runs, state=self._each(_leading_rows, shapes)(runs.state))
            after = repeat_while(is_needed, functools.partial(stepped, narrow), cut, burst)
            runs = replace(after, state=self._each(_with_leading_rows)(runs.state, after.state))
        return runs

    def _run_phase(
        self, hybrid: Hybrid, are_due: Callable[[Run], Array], carry: tuple[Run, Array]
    ) -> tuple[Run, Array]:
        """Go through the first phase, from the carried one on, that some run is in.

        A run sits out the phases that it is not in, so runs that have drifted apart still work together. Each
        search has a loop of its own, which evaluates just its rows and carries just its state.
        """
        (runs, phase), count = carry, hybrid.phase_count
        chosen, active = jnp.bool_(True), self._each(hybrid.active)(runs.state)
        if self.is_batched:
            due, phases_ahead = are_due(runs), (runs.state.phase - phase) % count
            phase = (phase + jnp.min(phases_ahead, where=due, initial=count)) % count
            chosen = due & (runs.state.phase == phase)
        for index, search in enumerate(hybrid.searches):
            inner = self._each(step.inner_run, index)(runs)
            # Where the next phase is this one again, a run that has finished need not wait for the others.
            inner = self.run(search, inner, chosen & (active == index), until_one_ends=count == 1)
            runs = self._each(step.with_inner_run, index)(runs, inner)
        return self._each(step.next_phase_if_over, hybrid, self.task)(runs), phase + 1

    def _evaluate(self, needs: Needs, proposals: Proposal) -> Evaluation:
        fitness = None
        if Needs.GRADIENT not in needs:
            inputs = proposals.points, proposals.keys
            points, keys = inputs if self.is_batched else as_row(inputs)
            fitness = self.objective.evaluate_runs(
                points, jnp.max(proposals.count), self.layout.block_size, keys
            )
            fitness = fitness if self.is_batched else first_row(fitness)
        evaluate = functools.partial(self.objective.evaluate_for, needs)
        return (jax.vmap(evaluate) if self.is_batched else evaluate)(proposals.points, fitness)

    def _each(self, function: Callable[..., T], *shared: Any, axes: Any = 0) -> Callable[..., T]:
        """A function of one run, with its `shared` first arguments filled in, for all runs."""
        function = functools.partial(function, *shared)
        if self.is_batched:
            return jax.vmap(function, axes)
        return functools.partial(kernel, function) if function.func in (step.ask, step.told) else function


def _leading_rows(shapes: Any, state: Any) -> Any:
    return jax.tree.map(lambda shape, array: array[tuple(map(slice, shape.shape))], shapes, state)


def _with_leading_rows(state: Any, leading: Any) -> Any:
    return jax.tree.map(
        lambda old, new: new if new.shape == old.shape else with_rows_at(old, 0, new), state, leading
    )


def _axes_of(task: Task) -> Any:
    """All runs share a task, but for the target, of which each may have its own."""
    if task.target is None or not task.target.ndim:
        return None
    shared: Any = jax.tree.map(lambda _: None, task)
    return replace(shared, target=0)
