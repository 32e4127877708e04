"""The one loop: it asks a search for points, keeps them within the budget, has them evaluated, notes them in the
record, and tells the search.

`ask` and `tell` are its two halves for one run, for a caller who evaluates in between. `advance` joins them around a
JAX objective in a compiled loop over a batch of runs.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshade.core.fitness import Members
from jaxshade.core.objective import Evaluation, Objective
from jaxshade.core.record import Record, Status
from jaxshade.core.search import Hybrid, Proposal, Search, Stage, Start
from jaxshade.core.task import Task
from jaxshade.ops.devices import repeat_while
from jaxshade.ops.random import derive_key
from jaxshade.ops.rows import as_row, choose_rows, first_row
from jaxshade.pytree import select, state

T = TypeVar("T")


@state
class Run:
    """Everything about one run: its search's state, and its record."""

    state: Any
    record: Record

    @property
    def nfev(self) -> Array:
        return self.record.nfev


def enter(stage: Stage, task: Task, start: Start, index: Array, run: Run | None = None) -> Run:
    """Run number `index` as it begins a stage. A negative index only fills up a batch, and never evaluates."""
    if run is None:
        is_idle = ~jnp.asarray(task.is_valid) | (index < 0)
        run = Run(state=None, record=Record.empty(task).stopped_if(is_idle, Status.INVALID_INPUT))
    start = replace(start, key=derive_key(start.key, index))
    return replace(run, state=stage.enter(task, start, run.state, run.record.nfev, run.record.best))


def is_finished(search: Search, task: Task, run: Run) -> Array:
    return (run.record.allows(task, 1) == 0) | search.done(task, run.state)


def ask(search: Search, task: Task, run: Run) -> Proposal:
    """The next points, in `search.rows` rows. None is live once the run has finished."""
    if isinstance(search, Hybrid):

        def padded(index: int) -> Proposal:
            own = ask(search.searches[index], task, _inner_run(index, run))
            points = jnp.pad(own.points, ((0, search.rows - len(own.points)), (0, 0)), mode="edge")
            return Proposal(points=points, count=own.count)

        proposal = _for_the_active(search, run, padded)
    else:
        proposal = _ask(search, task, run)
    return replace(proposal, count=jnp.where(is_finished(search, task, run), 0, proposal.count))


def tell(search: Search, task: Task, run: Run, proposal: Proposal, evaluation: Evaluation) -> Run:
    """The run after a proposal of `ask` has been evaluated. One without live rows can only end a phase."""
    if not isinstance(search, Hybrid):
        return select(proposal.count > 0, _tell(search, task, run, proposal, evaluation), run)

    def told(index: int) -> Run:
        active, inner = search.searches[index], _inner_run(index, run)
        # The searches' notes differ in shape, so they are made again instead of being carried.
        own = replace(ask(active, task, inner), points=proposal.points[: active.rows], count=proposal.count)
        return _with_inner_run(index, run, tell(active, task, inner, own, evaluation.first(active.rows)))

    return _next_phase_if_over(search, task, _for_the_active(search, run, told))


def charge(search: Search, run: Run, evals: Array) -> Run:
    """The run once it has paid for evaluations of which its search will not be told."""
    record = replace(run.record, nfev=run.record.nfev + evals)
    return Run(state=search.charged(run.state, evals), record=record)


def are_finished(search: Search, task: Task, runs: Run) -> Array:
    return jax.vmap(functools.partial(is_finished, search, task))(runs)


def ask_each(stage: Stage, task: Task, runs: Run) -> Proposal:
    """`ask` for a batch of runs."""
    return _for_each_run(ask, stage.search, task, runs)


def tell_each(stage: Stage, task: Task, runs: Run, proposals: Proposal, evaluations: Evaluation) -> Run:
    """`tell` for a batch of runs. Those on one clock all step on, so some of them must have live rows."""
    return _for_each_run(
        _tell if stage.shares_clock else tell, stage.search, task, runs, proposals, evaluations
    )


def wants_gradient(search: Search, state: Any) -> Array:
    """Whether the next proposal is one point, at which `tell` needs the gradient."""
    if not isinstance(search, Hybrid):
        return jnp.bool_(search.needs_gradient)
    return jnp.stack(list(map(wants_gradient, search.searches, state.states)))[search.active(state)]


def advance(
    stage: Stage,
    task: Task,
    objective: Objective,
    runs: Run,
    until: Array,
    block_size: int | None = None,
    burst: int = 1,
) -> Run:
    """Carry on a batch of runs until each has finished the stage or made `until` evaluations.

    Where such segments end does not change where the runs end up.

    Args:
        block_size: That of `evaluate_runs`.
        burst: How many generations are made between two looks at whether any run is still due. A GPU waits for the
            host at each look. Runs on one clock may then pass `until`.
    """
    loop = _Loop(task, objective, until, block_size, burst)
    if stage.shares_clock:
        return loop.run_on_one_clock(stage.search, runs)
    if len(runs.record.nfev) > 1:
        return loop.run(stage.search, runs, jnp.bool_(True))
    # A lone run skips `vmap`, so that its conditionals stay real.
    return as_row(replace(loop, is_batched=False).run(stage.search, first_row(runs), jnp.bool_(True)))


def _ask(search: Search, task: Task, run: Run, *, records: bool = True) -> Proposal:
    proposal = search.ask(task, run.state)
    return replace(proposal, count=run.record.allows(task, proposal.count)) if records else proposal


def _tell(
    search: Search, task: Task, run: Run, proposal: Proposal, evaluation: Evaluation, *, records: bool = True
) -> Run:
    state, record = search.tell(task, run.state, proposal, evaluation), run.record
    if not records:
        return Run(state=state, record=record)
    if search.needs_gradient:
        record = replace(record, nfev=record.nfev + search.surcharge, njev=record.njev + 1)
    evaluated = Members(points=proposal.points, fitness=evaluation.fitness)
    before, after = search.summary(task, run.state), search.summary(task, state)
    if task.noisy and after is not None:
        record = record.note_estimate(task, proposal.count, after)
    else:
        record = record.note(task, evaluated, proposal.count, None if after is None else after.best)
    if before is not None and after is not None:
        record = record.note_summary(before, after, proposal.count > 0)
    return Run(state=state, record=record)


@dataclasses.dataclass(frozen=True)
class _Loop:
    """The loop is outside and `vmap` inside, so that the points of all runs are evaluated together."""

    task: Task
    objective: Objective
    until: Array
    block_size: int | None
    burst: int
    is_batched: bool = True

    def run(self, search: Search, runs: Run, chosen: Array, *, until_one_finishes: bool = False) -> Run:
        """Step the chosen runs, each on its own clock, while any of them is due."""
        have_finished = self._each(is_finished, search, self.task)
        chosen = chosen & ~have_finished(runs)

        def are_due(runs: Run) -> Array:
            return chosen & self._each(self._is_due, search)(runs)

        def goes_on(runs: Run) -> Array:
            if until_one_finishes:
                return are_due(runs).any() & ~(chosen & have_finished(runs)).any()
            return are_due(runs).any()

        def step(runs: Run) -> Run:
            stepped = self._step(search, runs)
            if self.is_batched:
                return choose_rows(are_due(runs), stepped, runs)
            return select(are_due(runs), stepped, runs) if self.burst > 1 else stepped

        if not isinstance(search, Hybrid):
            return self._repeat(search, goes_on, step, runs)
        phase = functools.partial(self._run_phase, search, are_due)
        return lax.while_loop(lambda carry: goes_on(carry[0]), phase, (runs, jnp.int32(0)))[0]

    def run_on_one_clock(self, search: Search, runs: Run) -> Run:
        """The same with the clock outside the `vmap`. A run that has stopped just has no live rows."""
        task, clocks = self.task, runs.state.clock

        def with_clock(runs: Run, clock: Any) -> Run:
            return replace(runs, state=replace(runs.state, clock=clock))

        def is_due(state: Any) -> Array:
            return ~search.done(task, state) & (state.clock.evals < self.until)

        def note_segment(before: Run, after: Run) -> Run:
            old, new = search.summary(task, before.state), search.summary(task, after.state)
            assert old is not None and new is not None
            count = before.record.allows(task, after.state.clock.evals - before.record.nfev)
            record = before.record.note(task, new.population, count, new.best)
            return replace(after, record=record.note_summary(old, new, count > 0))

        axes = with_clock(jax.tree.map(lambda _: 0, runs), None)
        first = with_clock(runs, first_row(clocks))
        step = functools.partial(self._step, search, axes=axes, records=task.needs_every_generation)
        if task.needs_every_generation:
            are_due = self._each(self._is_due, search, axes=(axes,))
            last = self._repeat(search, lambda runs: are_due(runs).any(), step, first)
        else:
            # Where only the end matters, one note for all generations spares the record's kernels.
            all_are_due = self._each(is_due, axes=(axes.state,), out_axes=None)
            last = self._repeat(search, lambda runs: all_are_due(runs.state), step, first)
            last = self._each(note_segment, axes=(axes, axes), out_axes=axes)(first, last)
        return with_clock(last, jax.tree.map(jnp.full_like, clocks, last.state.clock))

    def _repeat(
        self, search: Search, goes_on: Callable[[Run], Array], step: Callable[[Run], Run], runs: Run
    ) -> Run:
        """A step that is spare, at the end of a burst, must leave the records as they are."""
        return repeat_while(goes_on, step, runs, self.burst if search.batches_well else 1)

    def _step(self, search: Search, runs: Run, axes: Any = 0, records: bool = True) -> Run:
        ask_all = self._each(_ask, search, self.task, axes=(axes,), records=records)
        tell_axes = _axes_of(self.task), axes, 0, 0
        tell_all = self._each(_tell, search, axes=tell_axes, out_axes=axes, records=records)
        proposals = ask_all(runs)
        return tell_all(self.task, runs, proposals, self._evaluate(search, proposals))

    def _run_phase(
        self, hybrid: Hybrid, are_due: Callable[[Run], Array], carry: tuple[Run, Array]
    ) -> tuple[Run, Array]:
        """Go through the first phase, from the carried one on, that some run is in.

        A run sits out the phases that it is not in, so runs that have drifted apart still work together. Each
        search has a loop of its own, which evaluates just its rows and carries just its state.
        """
        (runs, phase), count = carry, hybrid.phase_count
        due, phases_ahead = are_due(runs), (runs.state.phase - phase) % count
        phase = (phase + jnp.min(phases_ahead, where=due, initial=count)) % count
        in_phase, active = due & (runs.state.phase == phase), self._each(hybrid.active)(runs.state)
        for index, search in enumerate(hybrid.searches):
            inner = self._each(_inner_run, index)(runs)
            # Where the next phase is this one again, a run that has finished need not wait for the others.
            inner = self.run(search, inner, in_phase & (active == index), until_one_finishes=count == 1)
            runs = self._each(_with_inner_run, index)(runs, inner)
        return self._each(_next_phase_if_over, hybrid, self.task)(runs), phase + 1

    def _evaluate(self, search: Search, proposals: Proposal) -> Evaluation:
        if search.needs_gradient:
            evaluation = self._each(self.objective.evaluate_with_gradient)(proposals.points)
        else:
            inputs = proposals.points, proposals.keys
            points, keys = inputs if self.is_batched else as_row(inputs)
            fitness = self.objective.evaluate_runs(points, jnp.max(proposals.count), self.block_size, keys)
            evaluation = Evaluation(fitness=fitness if self.is_batched else first_row(fitness))
        if search.reads_constraints:
            return self._each(self.objective.with_readings)(proposals.points, evaluation)
        return evaluation

    def _is_due(self, search: Search, run: Run) -> Array:
        return ~is_finished(search, self.task, run) & (run.record.nfev < self.until)

    def _each(
        self, function: Callable[..., T], *shared: Any, axes: Any = 0, out_axes: Any = 0, **options: Any
    ) -> Callable[..., T]:
        """A function of one run, with its `shared` first arguments filled in, for all runs."""
        function = functools.partial(function, *shared, **options)
        return jax.vmap(function, axes, out_axes) if self.is_batched else function


def _for_each_run(function: Callable[..., T], search: Search, task: Task, *batches: Any) -> T:
    if search.batches_well:
        return jax.vmap(functools.partial(function, search, task))(*batches)
    # Under `vmap`, each run of a hybrid would do the work of every phase.
    return lax.map(lambda inputs: function(search, task, *inputs), batches)


def _axes_of(task: Task) -> Any:
    """All runs share a task, but for the target, of which each may have its own."""
    if task.target is None or not task.target.ndim:
        return None
    shared: Any = jax.tree.map(lambda _: None, task)
    return replace(shared, target=0)


def _for_the_active(hybrid: Hybrid, run: Run, act: Callable[[int], T]) -> T:
    branches = [functools.partial(act, index) for index in range(len(hybrid.searches))]
    return lax.switch(hybrid.active(run.state), branches)


def _inner_run(index: int, run: Run) -> Run:
    """A hybrid's run as one of its searches has it."""
    state, record = run.state, run.record
    if state.best is not None:
        record = replace(record, best=state.best)
    return Run(state=state.states[index], record=record)


def _with_inner_run(index: int, run: Run, inner: Run) -> Run:
    """The hybrid's run with what that search has done since `_inner_run`."""
    state, record = run.state, inner.record
    spent = record.nfev - run.record.nfev
    states = (*state.states[:index], inner.state, *state.states[index + 1 :])
    state = replace(state, states=states, evals=state.evals + spent)
    if state.best is not None:
        state = replace(state, best=record.best)
        # The inner best moves on ties. Following it there keeps the result apart from where segments end.
        follows = (spent > 0) & ~run.record.best.fitness.beats(record.best.fitness)
        best = select(follows, record.best, run.record.best)
        record = replace(record, best=best, converged=run.record.converged & (spent == 0))
    return Run(state=state, record=record)


def _next_phase_if_over(hybrid: Hybrid, task: Task, run: Run) -> Run:
    state = lax.cond(
        hybrid.phase_is_over(task, run.state) & ~is_finished(hybrid, task, run),
        lambda: hybrid.next_phase(task, run.state, run.record.best),
        lambda: run.state,
    )
    return replace(run, state=state)
