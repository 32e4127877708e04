"""The compiled steps of a `Solver`, on flat points."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshade.core import step as halves
from jaxshade.core.fitness import Fitness
from jaxshade.core.objective import Needs, Objective
from jaxshade.core.record import Record
from jaxshade.core.search import Proposal
from jaxshade.core.step import Run
from jaxshade.ops.rows import row_numbers
from jaxshade.problem.rounding import Told
from jaxshade.problem.variables.warp import Warp
from jaxshade.pytree import Flat, select, state
from jaxshade.runtime.setup import Setup
from jaxshade.tracing.indices import relies_on_overruns
from jaxshade.tracing.trace import Traced


@state
class SolverState:
    """A pytree of fixed shapes and dtypes. Its fields are not public."""

    run: Run
    #: That of the last `ask`. None of its rows is live once it has been told.
    proposal: Proposal
    told: Told
    #: Whether `step` has found that the best value rests on an index out of range.
    is_out: Array
    #: Whether `tell` has been given a violation.
    has_limits: Array


@jax.jit
def init(flat: Flat[Setup], seed: Array) -> SolverState:
    search, task, start = flat.tree.search, flat.tree.task, replace(flat.tree.start, key=seed)
    run = halves.begin(search, task, start, jnp.int32(0))
    return SolverState(
        run=run,
        proposal=jax.tree.map(jnp.zeros_like, jax.eval_shape(halves.ask, search, task, run)),
        told=Told.nothing(task.box),
        is_out=jnp.bool_(False),
        has_limits=jnp.bool_(False),
    )


@jax.jit
def done(flat: Flat[Setup], state: SolverState) -> Array:
    return halves.is_finished(flat.tree.search, flat.tree.task, state.run)


@jax.jit
def wants_gradient(flat: Flat[Setup], state: SolverState) -> Array:
    return halves.has_needs(flat.tree.search, state.run.state, Needs.GRADIENT) & ~done(flat, state)


@jax.jit
def ask(
    flat: Flat[Setup], state: SolverState, warp: Warp | None = None
) -> tuple[list[Array], Array, SolverState]:
    """The numbers of the next points, cut into blocks, and which rows are live."""
    setup = flat.tree
    proposal = halves.ask(setup.search, setup.task, state.run)
    # A state that the caller's `jit` has narrowed may lie outside by a rounding.
    proposal = replace(proposal, points=setup.task.box.clip(proposal.points))
    points, live = (
        setup.objective.rounded(proposal.points),
        row_numbers(setup.search.traits.rows) < proposal.count,
    )
    if (barred := setup.objective.check(points)[1]) is not None:
        live &= ~barred
    asked = replace(state, proposal=select(proposal.count > 0, proposal, state.proposal))
    return setup.task.box.layout.cut(points if warp is None else warp(points)), live, asked


@jax.jit
def tell(
    flat: Flat[Setup], state: SolverState, values: Array, violation: Array, gradient: Array | None
) -> SolverState:
    objective = flat.tree.objective
    points = objective.rounded(state.proposal.points)
    is_live = row_numbers(len(values)) < state.proposal.count
    values, violation = values.astype(points.dtype), violation.astype(points.dtype)
    has_limits = state.has_limits | jnp.any(is_live & (violation > 0))
    own_violation, barred = objective.check(points)
    if own_violation is not None:
        violation = jnp.maximum(violation, 0) + own_violation
    if barred is not None:
        values = jnp.where(barred, jnp.inf, values)
    evaluation = objective.evaluate_for(flat.tree.search.traits.needs, points, Fitness.of(values, violation))
    if gradient is not None:
        evaluation = replace(evaluation, gradient=objective.along_reals(gradient))
    run = halves.tell(flat.tree.search, flat.tree.task, state.run, state.proposal, evaluation)
    best, values = (
        (run.record.best.points, run.record.best.fitness.value),
        jnp.where(is_live, values, run.record.best.fitness.value),
    )
    points = jnp.where(is_live[:, None], points, best[0][None])
    is_real = np.ones(points.shape[1], bool) if objective.integers is None else ~objective.integers.mask
    told = state.told.noting(flat.tree.task.box, is_real, best, points, values)
    proposal = replace(state.proposal, count=jnp.int32(0))
    return replace(state, run=run, proposal=proposal, told=told, has_limits=has_limits)


@jax.jit
def told_violation(objective: Objective, records: Record) -> Array:
    """What `tell` was given besides that of the solver's own constraints."""
    total: Any = records.best.fitness.violation
    given = total - objective.check(objective.rounded(records.best.points))[0]
    return jnp.where(given > 1e-5 * total, given, 0)


@jax.jit
def step(flat: Flat[Setup], given: Objective, marked_row: Traced | None, state: SolverState) -> SolverState:
    state = ask(flat, state)[2]
    objective = replace(
        flat.tree.objective,
        function=given.function,
        takes_key=given.takes_key,
        function_with_gradient=given.function_with_gradient,
    )
    objective, points = lax.stop_gradient((objective, state.proposal.points))

    def without_gradient() -> tuple[Array, Array]:
        return objective.evaluate(points, state.proposal.keys).value, jnp.zeros_like(points[0])

    def with_gradient() -> tuple[Array, Array | None]:
        evaluation = objective.evaluate_for(Needs.GRADIENT, points[:1])
        return jnp.broadcast_to(evaluation.fitness.value, len(points)), evaluation.gradient

    if Needs.GRADIENT in flat.tree.search.traits.needs:
        values, gradient = lax.cond(wants_gradient(flat, state), with_gradient, without_gradient)
    else:
        values, gradient = without_gradient()
    state = tell(flat, state, values, jnp.zeros_like(values), gradient)
    if marked_row is None:
        return state
    return replace(
        state, is_out=relies_on_overruns(marked_row, objective.rounded(state.run.record.best.points[None]))[0]
    )
