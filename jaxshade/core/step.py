"""The two halves of a step of one run, between which its points are evaluated.

`ask` keeps a search's points within the budget. `tell` notes them in the record, and tells the search.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshade.core.fitness import Members
from jaxshade.core.objective import Evaluation, Needs
from jaxshade.core.record import Record, Status
from jaxshade.core.search import Hybrid, Proposal, Search, Start
from jaxshade.core.task import Task
from jaxshade.ops.devices import kernel
from jaxshade.ops.random import Purpose, Random, derive_key
from jaxshade.ops.rows import row_numbers
from jaxshade.pytree import select, state

T = TypeVar("T")
# When a budget grows, a population is drawn from boxes around the best point, down to so many decades smaller.
_DECADES = 3


@state
class Run:
    """Everything about one run: its search's state, and its record."""

    state: Any
    record: Record


def begin(search: Search, task: Task, start: Start, index: Array) -> Run:
    """Run number `index`. A negative index only fills up a batch, and never evaluates."""
    is_idle = ~jnp.asarray(task.is_valid) | (index < 0)
    first = search.init(task, replace(start, key=derive_key(start.key, index)))
    record = replace(
        Record.empty(task), verdict=jnp.int32(Status.RUNNING) if search.traits.gives_verdict else None
    )
    return Run(state=first, record=record.stopped_if(is_idle, Status.INVALID_INPUT))


def go_on(search: Search, task: Task, start: Start, index: Array, record: Record) -> Run:
    """A run whose budget has grown. Searches plan by their budgets, so a new one starts from its best point."""
    key, best = derive_key(derive_key(start.key, index), ~record.nfev), record.best.points
    first = start.x0 if start.x0 is not None and start.x0.ndim == 1 else task.random_point(key)
    x0, rows = jnp.where(jnp.isnan(best), first, best), search.traits.population_rows
    if rows == search.traits.rows and not (task.noisy or isinstance(search, Hybrid)):
        # A random population would take as long again to come near that point, so it lies around it at all scales.
        random = Random(key, 1, rows, x0.dtype, Purpose.START)
        shares = jnp.where(row_numbers(rows)[:, None] > 0, 10 ** (-_DECADES * random.uniform(1)), 0)
        points = x0[None] + shares * (task.box.at(random.uniform(len(x0))) - x0[None])
        x0 = jnp.clip(points, task.box.lower[None], task.box.upper[None])
    own = Start(key=key, budget=start.budget - record.nfev, x0=x0)
    verdict = None if record.verdict is None else jnp.int32(Status.RUNNING)
    return Run(
        state=search.init(task, own), record=replace(record, converged=jnp.bool_(False), verdict=verdict)
    )


def is_finished(search: Search, task: Task, run: Run) -> Array:
    return (run.record.allows(task, 1) == 0) | search.done(task, run.state)


def ask(search: Search, task: Task, run: Run) -> Proposal:
    """The next points, in the search's number of rows. None is live once the run has finished."""

    def padded(index: int) -> Proposal:
        assert isinstance(search, Hybrid)
        own = kernel(ask, search.searches[index], task, inner_run(index, run))
        return Proposal(points=padded_to(search.traits.rows, own.points), count=own.count)

    proposal = (
        _for_the_active(search, run, padded) if isinstance(search, Hybrid) else search.ask(task, run.state)
    )
    count = jnp.where(search.done(task, run.state), 0, run.record.allows(task, proposal.count))
    return replace(proposal, count=count)


def padded_to(rows: int, points: Array) -> Array:
    return jnp.concatenate([points, jnp.broadcast_to(points[:1], (rows - len(points), points.shape[1]))])


def tell(search: Search, task: Task, run: Run, proposal: Proposal, evaluation: Evaluation) -> Run:
    """The run after a proposal of `ask` has been evaluated. One without live rows can only end a phase."""
    if not isinstance(search, Hybrid):
        return lax.cond(
            proposal.count > 0, lambda: told(search, task, run, proposal, evaluation), lambda: run
        )

    def tell_active(index: int) -> Run:
        active, inner, rows = (
            search.searches[index],
            inner_run(index, run),
            search.searches[index].traits.rows,
        )
        # The searches' notes differ in shape, so they are made again instead of being carried.
        own = replace(ask(active, task, inner), points=proposal.points[:rows], count=proposal.count)
        return with_inner_run(index, run, tell(active, task, inner, own, evaluation.first(rows)))

    after = _for_the_active(search, run, functools.partial(kernel, tell_active))
    return next_phase_if_over(search, task, after)


def told(search: Search, task: Task, run: Run, proposal: Proposal, evaluation: Evaluation) -> Run:
    """`tell` for a search that is no hybrid, and that has live rows or can idle."""
    record, traits = run.record, search.traits
    if evaluation.cost is None:
        evaluation = replace(evaluation, cost=proposal.count + traits.gradient_cost)
    state = search.tell(task, run.state, proposal, evaluation)
    before, after = search.summary(task, run.state), search.summary(task, state)
    # What has bought no point counts first, so that no milestone sees a value before it is paid for.
    record = replace(record, nfev=record.nfev + evaluation.cost - proposal.count)
    if Needs.GRADIENT in traits.needs:
        record = replace(record, njev=record.njev + 1)
    if task.noisy and after is not None:
        record = record.note_estimate(task, proposal.count, after)
    else:
        evaluated = Members(points=proposal.points, fitness=evaluation.fitness)
        record = record.note(task, evaluated, proposal.count, None if after is None else after.best)
    if before is not None and after is not None:
        record = record.note_summary(before, after, proposal.count > 0)
    return Run(state=state, record=record)


def has_needs(search: Search, state: Any, needs: Needs) -> Array:
    """Whether the next `tell` needs any of these."""
    if not isinstance(search, Hybrid):
        return jnp.bool_(bool(search.traits.needs & needs))
    each = [has_needs(own, its, needs) for own, its in zip(search.searches, state.states, strict=True)]
    return jnp.stack(each)[search.active(state)]


def _for_the_active(hybrid: Any, run: Run, act: Callable[[int], T]) -> T:
    branches = [functools.partial(act, index) for index in range(len(hybrid.searches))]
    return lax.switch(hybrid.active(run.state), branches)


def inner_run(index: int, run: Run) -> Run:
    """A hybrid's run as one of its searches has it."""
    state, record = run.state, run.record
    if state.best is not None:
        record = replace(record, best=state.best)
    return Run(state=state.states[index], record=record)


def with_inner_run(index: int, run: Run, inner: Run) -> Run:
    """The hybrid's run with what that search has done since `inner_run`."""
    states = run.state.states
    return _with_inner(run, (*states[:index], inner.state, *states[index + 1 :]), inner.record)


def _with_inner(run: Run, states: tuple[Any, ...], record: Record) -> Run:
    state, spent = run.state, record.nfev - run.record.nfev
    state = replace(state, states=states, evals=state.evals + spent)
    if state.best is not None:
        state = replace(state, best=record.best)
        # The inner best moves on ties. Following it there keeps the result apart from where segments end.
        follows = (spent > 0) & ~run.record.best.fitness.beats(record.best.fitness)
        best = select(follows, record.best, run.record.best)
        record = replace(record, best=best, converged=run.record.converged & (spent == 0))
    return Run(state=state, record=record)


def next_phase_if_over(hybrid: Hybrid, task: Task, run: Run, is_active: ArrayLike = True) -> Run:
    state = lax.cond(
        hybrid.phase_is_over(task, run.state) & ~is_finished(hybrid, task, run) & is_active,
        lambda: kernel(hybrid.next_phase, task, run.state, run.record.best),
        lambda: run.state,
    )
    if run.record.verdict is None or (verdict := hybrid.verdict(state)) is None:
        return replace(run, state=state)
    return Run(state=state, record=replace(run.record, verdict=verdict))


def taken_apart(search: Search, run: Run, is_active: Any) -> list[tuple[Run, Any]]:
    """The run as each of `searches_in` has it, and whether that one is active. NumPy arrays stay NumPy arrays."""
    if not isinstance(search, Hybrid):
        return [(run, is_active)]
    return [
        part
        for index, own in enumerate(search.searches)
        for part in taken_apart(own, inner_run(index, run), is_active & (search.active(run.state) == index))
    ]


def put_together(
    search: Search, task: Task, run: Run, parts: Iterator[Run], is_active: ArrayLike = True
) -> Run:
    """The run with what its parts have done since it was `taken_apart`, and in its next phase if one is over."""
    if not isinstance(search, Hybrid):
        return next(parts)
    active = search.active(run.state)
    inner = [
        put_together(own, task, inner_run(index, run), parts, is_active & (active == index))
        for index, own in enumerate(search.searches)
    ]
    record = jax.tree.map(functools.partial(lax.select_n, active), *(own.record for own in inner))
    return next_phase_if_over(
        search, task, _with_inner(run, tuple(own.state for own in inner), record), is_active
    )


def with_states(search: Search, state: Any, states: Iterator[Any]) -> Any:
    """With these for each of `searches_in`."""
    if not isinstance(search, Hybrid):
        return next(states)
    pairs = zip(search.searches, state.states, strict=True)
    return replace(state, states=tuple(with_states(own, its, states) for own, its in pairs))
