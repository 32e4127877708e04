"""The loop's steps as pure functions, for one run that the user drives."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshade.algorithms.registry import resolve
from jaxshade.api.preparation import prepare, with_polish
from jaxshade.api.result import Result
from jaxshade.api.result_maker import ResultMaker
from jaxshade.api.types import (
    AlgorithmLike,
    BoundsLike,
    ConstraintsLike,
    Count,
    Flags,
    Milestones,
    ObjectiveFunction,
    Polish,
    Seed,
)
from jaxshade.core import step as halves
from jaxshade.core.fitness import Fitness
from jaxshade.core.objective import Needs, Objective
from jaxshade.core.record import Record, Status
from jaxshade.core.search import Proposal
from jaxshade.core.step import Run
from jaxshade.ops.rows import as_row, row_numbers
from jaxshade.problem import arguments
from jaxshade.problem.checked import CheckedProblem
from jaxshade.problem.host import Host
from jaxshade.problem.precision import Caller, searching
from jaxshade.problem.restoration import Restoration, evaluated
from jaxshade.problem.rounding import Told
from jaxshade.pytree import Flat, PyTree, array_module, float64_on, is_traced, module, select, state, static
from jaxshade.runtime.setup import Setup
from jaxshade.tracing.indices import relies_on_overruns
from jaxshade.tracing.internals import is_transformed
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


@module
class Solver:
    """One algorithm on one box, as pure functions that work under `jit`, `vmap` and `scan`. Made by `solver`."""

    _flat: Flat[Setup]
    #: The same in float32, for a caller who has float64 off and puts a step under `jit`, `vmap` or `scan`.
    _narrow: Flat[Setup] | None
    #: By the name of a dtype, if there are constraints.
    _restorations: dict[str, Restoration]
    _marked_rows: dict[str, Traced | None]
    _has_band: bool = static()
    _name: str = static()
    _has_aux: bool = static()

    def init(self, key: Seed) -> SolverState:
        """The state before any evaluation. It makes the draws of run 0 of `minimize(seed=key)`."""
        with self._for(None) as (flat, caller):
            return caller.arrays(_init(flat, arguments.as_seed(key)))

    def ask(self, state: SolverState) -> tuple[PyTree, Array, SolverState]:
        """Points in a fixed number of rows, and which rows are live. The first are the initial population."""
        with self._for(state) as (flat, caller):
            return caller.arrays(_ask(flat, state))

    def wants_gradient(self, state: SolverState) -> Array:
        """Whether `ask` gives one point, at which `tell` needs the gradient. Only `gradient="autodiff"` ever does."""
        with self._for(state) as (flat, _):
            return _wants_gradient(flat, state)

    def tell(
        self,
        state: SolverState,
        values: ArrayLike | Sequence[ArrayLike],
        violation: ArrayLike | Sequence[ArrayLike] | None = None,
        *,
        gradient: PyTree | None = None,
    ) -> SolverState:
        """Take in a value for each row of the last `ask`. Rows that are not live are ignored.

        Args:
            violation: For each row, the total violation of constraints that the solver was not given.
            gradient: That at the first row, in the structure of the bounds. See `wants_gradient`.
        """
        with self._for(state) as (flat, caller):
            search, box = flat.tree.search, flat.tree.task.box
            values = _as_column("values", values, search.traits.rows)
            violation = _as_column(
                "violation",
                np.zeros(search.traits.rows) if violation is None else violation,
                search.traits.rows,
            )
            if (
                gradient is None
                and Needs.GRADIENT in search.traits.needs
                and (is_traced(state) or _wants_gradient(flat, state))
            ):
                raise ValueError(
                    f"{self._name} needs the gradient at the first row: pass it to tell as gradient=, use step, "
                    "or set gradient='finite-differences'."
                )
            gradient = (
                None if gradient is None else box.layout.flatten(gradient, "gradient").astype(box.dtype)
            )
            return caller.arrays(_tell(flat, state, values, violation, gradient))

    def step(self, state: SolverState, fun: ObjectiveFunction, *args: object) -> SolverState:
        """Ask, evaluate `fun(x, *args)` at each point, and tell. With `noisy`, that is `fun(x, key, *args)`.

        `fun` is traced at each step, which takes milliseconds. In a long loop, put the step under `jax.jit`.
        """
        spent = state.run.record.nfev
        is_first = is_traced(spent) or not np.any(spent)
        with self._for(state) as (flat, caller):
            problem = self._problem(flat, caller, fun, args, is_thorough=is_first)
            if (
                not (is_first and self._narrow is not None and flat is self._flat)
                or problem.is_same_in_float64()
            ):
                objective = (
                    problem.with_gradients
                    if Needs.GRADIENT in flat.tree.search.traits.needs
                    else problem.objective
                )
                return caller.arrays(_step(flat, objective, problem.marked_row(), state))
        # JAX narrows what it is given while float64 is off.
        return self.step(jax.device_put(state), fun, *args)

    def done(self, state: SolverState) -> Array:
        """Whether the budget is spent or the run has stopped. Further steps then change nothing."""
        with self._for(state) as (flat, _):
            return _done(flat, state)

    def result(self, state: SolverState, fun: ObjectiveFunction | None = None, *args: object) -> Result:
        """The best point so far.

        Args:
            fun: The JAX objective, to be called there for `aux`, and after a last move onto the equalities.
        """
        with self._for(state) as (flat, caller):
            setup, aux, objective = flat.tree, None, None
            if fun is not None and (self._has_aux or self._has_band):
                problem = self._problem(flat, caller, fun, args, is_thorough=False)
                aux = replace(problem, integers=setup.objective.integers).aux_of if self._has_aux else None
                if self._has_band and not setup.task.noisy:
                    objective = replace(setup.objective, function=problem.objective.function)
            is_done = _done(flat, state)
            xp = array_module(state, is_done)
            is_done, record = xp.asarray(is_done), jax.tree.map(xp.asarray, state.run.record)
            best, told = record.best, jax.tree.map(xp.asarray, state.told)
            is_spoilt = told.hides_differences(
                setup.task.box, _is_real(setup), best.points, best.fitness.value
            )
            # With constraints, a constant asks for any feasible point.
            is_spoilt |= ~told.has_varied & ~xp.asarray(state.has_limits | bool(self._restorations))
            is_spoilt &= is_done & (record.nfev > 1) & (record.stop != Status.TARGET_REACHED.value)
            is_spoilt &= xp.any(setup.task.box.width > 0)
            is_out, precision = xp.asarray(state.is_out), setup.task.box.dtype.name
            records, violations = as_row(record), None
            if restoration := self._restorations.get(precision):
                points = setup.objective.rounded(records.best.points)
                if row := self._marked_rows[precision]:
                    is_out = is_out | relies_on_overruns(row, points)[0]
                amounts = restoration.violations(points) + _told_violation(setup.objective, records)
                violations = lambda _: amounts  # noqa: E731
                if self._has_band:
                    # Without the objective, or with limits that it cannot read, it only judges the point.
                    fitness_at = objective and (lambda points, _: evaluated(objective, points))
                    may_move = objective is not None and ~xp.asarray(state.has_limits)
                    records = restoration.restored(records, points, fitness_at, setup.task.target, may_move)
            result_of = ResultMaker(
                setup, self._name, caller, None, None, aux, violations, lambda *_: (is_spoilt, is_out)
            )
            return result_of(records, xp.where(is_done, Status.BUDGET_SPENT.value, Status.RUNNING.value))

    @contextlib.contextmanager
    def _for(self, state: SolverState | None) -> Iterator[tuple[Flat[Setup], Caller]]:
        """The setup in this state's precision, within the setting of JAX for that."""
        caller, flat = Caller.now(), self._flat
        is_narrow = (is_transformed() and not caller.float64) or (
            state and state.told.value.dtype == np.float32
        )
        if is_narrow and self._narrow is not None:
            flat = self._narrow
        elif is_narrow and is_transformed() and not caller.float64 and flat.tree.task.box.dtype == np.float64:
            raise ValueError(
                "This solver needs float64, so turn that on around your own jit, vmap or scan too."
            )
        with float64_on(caller.float64 or flat.tree.task.box.dtype == np.float64):
            yield flat, caller

    def _problem(
        self, flat: Flat[Setup], caller: Caller, fun: Any, args: tuple[Any, ...], *, is_thorough: bool
    ) -> CheckedProblem:
        if isinstance(fun, Host):
            raise TypeError(
                "step evaluates in JAX. Drive a host objective with ask and tell, or with minimize."
            )
        box, noisy, args = flat.tree.task.box, flat.tree.task.noisy, arguments.as_args(fun, args)
        return CheckedProblem(
            fun, args, box, box, caller, has_aux=self._has_aux, noisy=noisy, is_thorough=is_thorough
        )


def _is_real(setup: Setup) -> Any:
    integers = setup.objective.integers
    return np.ones(setup.task.box.dim, bool) if integers is None else ~integers.mask


def _as_column(name: str, given: Any, rows: int) -> Any:
    array = jnp.asarray(given) if is_traced(given) else np.ma.filled(np.ma.asarray(given) * 1.0, np.nan)
    if array.shape != (rows,):
        raise ValueError(
            f"{name} must have shape ({rows},), with the rows that are not live, but has {array.shape}."
        )
    return array


def solver(
    algorithm: AlgorithmLike,
    bounds: BoundsLike,
    *,
    max_evals: Count | None = None,
    x0: PyTree | None = None,
    target: float | Array | None = None,
    history: Milestones | None = None,
    tol: float | None = None,
    atol: float | None = None,
    constraints: ConstraintsLike = (),
    equality_tol: float | None = None,
    integrality: Flags | None = None,
    polish: Polish = False,
    polish_share: float = 0.05,
    return_population: bool = False,
    has_aux: bool = False,
    noisy: bool = False,
) -> Solver:
    """Any algorithm as the pure functions `init`, `ask`, `wants_gradient`, `tell`, `step`, `done` and `result`.

    The arguments are those of `minimize`. The solver computes the violations of its `constraints` itself, in JAX. It
    cannot know whether the objective has a gradient, so `polish` and `local_search()` take finite differences.

    Example:
        >>> import numpy as np
        >>> import jaxshade as js
        >>> solver = js.solver("jso", [(0, 9), (0, 9)], max_evals=500, integrality=True)
        >>> state = solver.init(0)
        >>> while not solver.done(state):
        ...     points, live, state = solver.ask(state)
        ...     state = solver.tell(state, np.sum((np.asarray(points) - [2.2, 6.9]) ** 2, axis=1))
        >>> solver.result(state).x.tolist()
        [2.0, 7.0]
    """
    algorithm = with_polish(resolve(algorithm), polish, polish_share)
    make = functools.partial(
        CheckedProblem.of,
        None,
        bounds,
        constraints=constraints,
        equality_tol=equality_tol,
        integrality=integrality,
        x0=x0,
        has_aux=has_aux,
        noisy=noisy,
    )

    restorations, marked_rows = {}, {}

    def prepared(problem: CheckedProblem) -> Flat[Setup]:
        if problem.on_host:
            raise TypeError(
                "A solver's constraints must be written in JAX. Pass the violation of any other to tell."
            )
        options = {"target": target, "history": history, "tol": tol, "atol": atol}
        setup = prepare(
            algorithm, problem, max_evals=max_evals, x0=x0, return_population=return_population, **options
        )
        if problem.constraints:
            restorations[problem.box.dtype.name] = problem.restoration
            marked_rows[problem.box.dtype.name] = problem.marked_row()
        return Flat.of(setup)

    with searching(make) as problem:
        flat, narrow = prepared(problem), None
    if problem.box.dtype == np.float64 and not problem.caller.float64:
        with contextlib.suppress(ValueError):  # float32 cannot hold this box
            narrow = prepared(make(narrow=True))
    has_band = bool(problem.constraints and problem.constraints.has_band)
    return Solver(flat, narrow, restorations, marked_rows, has_band, algorithm.name, has_aux)


@jax.jit
def _init(flat: Flat[Setup], seed: Array) -> SolverState:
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
def _done(flat: Flat[Setup], state: SolverState) -> Array:
    return halves.is_finished(flat.tree.search, flat.tree.task, state.run)


@jax.jit
def _wants_gradient(flat: Flat[Setup], state: SolverState) -> Array:
    return halves.has_needs(flat.tree.search, state.run.state, Needs.GRADIENT) & ~_done(flat, state)


@jax.jit
def _ask(flat: Flat[Setup], state: SolverState) -> tuple[PyTree, Array, SolverState]:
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
    return setup.task.box.layout.unflatten(points), live, asked


@jax.jit
def _tell(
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
    told = state.told.noting(flat.tree.task.box, _is_real(flat.tree), best, points, values)
    proposal = replace(state.proposal, count=jnp.int32(0))
    return replace(state, run=run, proposal=proposal, told=told, has_limits=has_limits)


@jax.jit
def _told_violation(objective: Objective, records: Record) -> Array:
    """What `tell` was given besides that of the solver's own constraints."""
    total: Any = records.best.fitness.violation
    given = total - objective.check(objective.rounded(records.best.points))[0]
    return jnp.where(given > 1e-5 * total, given, 0)


@jax.jit
def _step(flat: Flat[Setup], given: Objective, marked_row: Traced | None, state: SolverState) -> SolverState:
    state = _ask(flat, state)[2]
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
        values, gradient = lax.cond(_wants_gradient(flat, state), with_gradient, without_gradient)
    else:
        values, gradient = without_gradient()
    state = _tell(flat, state, values, jnp.zeros_like(values), gradient)
    if marked_row is None:
        return state
    return replace(
        state, is_out=relies_on_overruns(marked_row, objective.rounded(state.run.record.best.points[None]))[0]
    )
