"""The loop's steps as pure functions, for one run that the user drives."""

from __future__ import annotations

from collections.abc import Sequence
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
from jaxshade.core import loop
from jaxshade.core.fitness import Fitness
from jaxshade.core.loop import Run
from jaxshade.core.objective import Evaluation, Objective
from jaxshade.core.record import Status
from jaxshade.core.search import Proposal, Stage
from jaxshade.execution.stages import Setup
from jaxshade.ops.rows import as_row, row_numbers
from jaxshade.problem import arguments
from jaxshade.problem.checked import CheckedProblem
from jaxshade.problem.host import Host
from jaxshade.problem.narrowing import ValueCheck
from jaxshade.pytree import Flat, PyTree, array_module, is_traced, module, select, state, static


@state
class SolverState:
    """A pytree of fixed shapes and dtypes. Its fields are not public."""

    run: Run
    #: That of the last `ask`. None of its rows is live once it has been told.
    proposal: Proposal


@module
class Solver:
    """One algorithm on one box, as pure functions that work under `jit`, `vmap` and `scan`. Made by `solver`."""

    _flat: Flat[Setup]
    _name: str = static()
    _has_aux: bool = static()

    def init(self, key: Seed) -> SolverState:
        """The state before any evaluation. It makes the draws of run 0 of `minimize(seed=key)`."""
        return _init(self._flat, arguments.as_seed(key))

    def ask(self, state: SolverState) -> tuple[PyTree, Array, SolverState]:
        """Points in a fixed number of rows, and which rows are live. The first are the initial population."""
        return _ask(self._flat, state)

    def wants_gradient(self, state: SolverState) -> Array:
        """Whether `ask` gives one point, at which `tell` needs the gradient. Only `gradient="autodiff"` ever does."""
        return _wants_gradient(self._flat, state)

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
        setup = self._flat.tree
        rows, box = setup.search.rows, setup.task.box
        given, values = values, jnp.asarray(values, box.dtype)
        violation = jnp.asarray(np.zeros(rows) if violation is None else violation, box.dtype)
        for name, array in (("values", values), ("violation", violation)):
            if array.shape != (rows,):
                raise ValueError(
                    f"{name} must have shape ({rows},), with the rows that are not live, but has {array.shape}."
                )
        if (
            gradient is None
            and setup.search.needs_gradient
            and (is_traced(state) or self.wants_gradient(state))
        ):
            raise ValueError(
                f"{self._name} needs the gradient at the first row: pass it to tell as gradient=, use step, "
                "or set gradient='finite-differences'."
            )
        flat_gradient = (
            None if gradient is None else box.layout.flatten(gradient, "gradient").astype(box.dtype)
        )
        check = ValueCheck(box)
        if (
            check.is_on
            and not setup.task.noisy
            and not isinstance(given, jax.Array)
            and not is_traced(given, state)
        ):
            live = int(state.proposal.count)
            check.note_generation(np.asarray(state.proposal.points)[:live], np.asarray(given, float)[:live])
        return _tell(self._flat, state, values, violation, flat_gradient)

    def step(self, state: SolverState, fun: ObjectiveFunction, *args: object) -> SolverState:
        """Ask, evaluate `fun(x, *args)` at each point, and tell. With `noisy`, that is `fun(x, key, *args)`.

        `fun` is traced at each step, which takes milliseconds. In a long loop, put it or the step under `jax.jit`.
        """
        spent = state.run.record.nfev
        problem = self._problem(fun, args, is_thorough=is_traced(spent) or not np.any(spent))
        needs_gradient = self._flat.tree.search.needs_gradient
        return _step(self._flat, problem.with_gradients if needs_gradient else problem.objective, state)

    def done(self, state: SolverState) -> Array:
        """Whether the budget is spent or the run has stopped. Further steps then change nothing."""
        return _done(self._flat, state)

    def result(self, state: SolverState, fun: ObjectiveFunction | None = None, *args: object) -> Result:
        """The best point so far. With `has_aux`, pass the objective too, which is called there for `aux`."""
        setup, aux = self._flat.tree, None
        if fun is not None and self._has_aux:
            aux = replace(
                self._problem(fun, args, is_thorough=False), integers=setup.objective.integers
            ).aux_of
        ended = jnp.where(self.done(state), Status.BUDGET_SPENT.value, Status.RUNNING.value)
        records = as_row(jax.tree.map(array_module(state).asarray, state.run.record))
        return ResultMaker(setup, self._name, aux=aux)(records, ended)

    def _problem(self, fun: Any, args: tuple[Any, ...], *, is_thorough: bool) -> CheckedProblem:
        if isinstance(fun, Host):
            raise TypeError(
                "step evaluates in JAX. Drive a host objective with ask and tell, or with minimize."
            )
        task, args = self._flat.tree.task, arguments.as_args(fun, args)
        return CheckedProblem(
            fun, args, task.box, task.box, has_aux=self._has_aux, noisy=task.noisy, is_thorough=is_thorough
        )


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
    equality_tol: float = 1e-4,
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
    problem = CheckedProblem.of(
        None,
        bounds,
        constraints=constraints,
        equality_tol=equality_tol,
        integrality=integrality,
        x0=x0,
        has_aux=has_aux,
        noisy=noisy,
    )
    if problem.on_host:
        raise TypeError(
            "A solver's constraints must be written in JAX. Pass the violation of any other to tell."
        )
    setup = prepare(
        algorithm,
        problem,
        max_evals=max_evals,
        x0=x0,
        target=target,
        history=history,
        tol=tol,
        atol=atol,
        return_population=return_population,
    )
    return Solver(Flat.of(setup), algorithm.name, has_aux)


@jax.jit
def _init(flat: Flat[Setup], seed: Array) -> SolverState:
    search, task, start = flat.tree.search, flat.tree.task, replace(flat.tree.start, key=seed)
    run = loop.enter(Stage(search, shares_clock=False), task, start, jnp.int32(0))
    return SolverState(
        run=run, proposal=jax.tree.map(jnp.zeros_like, jax.eval_shape(loop.ask, search, task, run))
    )


@jax.jit
def _done(flat: Flat[Setup], state: SolverState) -> Array:
    return loop.is_finished(flat.tree.search, flat.tree.task, state.run)


@jax.jit
def _wants_gradient(flat: Flat[Setup], state: SolverState) -> Array:
    return loop.wants_gradient(flat.tree.search, state.run.state) & ~_done(flat, state)


@jax.jit
def _ask(flat: Flat[Setup], state: SolverState) -> tuple[PyTree, Array, SolverState]:
    setup = flat.tree
    proposal = loop.ask(setup.search, setup.task, state.run)
    points, live = setup.objective.rounded(proposal.points), row_numbers(setup.search.rows) < proposal.count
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
    own_violation, barred = objective.check(points)
    if own_violation is not None:
        violation = jnp.maximum(violation, 0) + own_violation
    if barred is not None:
        values = jnp.where(barred, jnp.inf, values)
    gradient = jnp.zeros_like(points[0]) if gradient is None else gradient
    evaluation = Evaluation(fitness=Fitness.of(values, violation), gradient=objective.along_reals(gradient))
    if objective.violation_with_gradient is not None:
        slope = objective.along_reals(objective.violation_with_gradient(points[0])[1])
        evaluation = replace(evaluation, violation_gradient=slope)
    if flat.tree.search.reads_constraints:
        evaluation = objective.with_readings(points, evaluation)
    run = loop.tell(flat.tree.search, flat.tree.task, state.run, state.proposal, evaluation)
    return SolverState(run=run, proposal=replace(state.proposal, count=jnp.int32(0)))


@jax.jit
def _step(flat: Flat[Setup], given: Objective, state: SolverState) -> SolverState:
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
        evaluation = objective.evaluate_with_gradient(points)
        return jnp.broadcast_to(evaluation.fitness.value, len(points)), evaluation.gradient

    if flat.tree.search.needs_gradient:
        values, gradient = lax.cond(_wants_gradient(flat, state), with_gradient, without_gradient)
    else:
        values, gradient = without_gradient()
    return _tell(flat, state, values, jnp.zeros_like(values), gradient)
