"""One run that the user drives, by pure functions."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxshade.algorithms.registry import resolve
from jaxshade.api import solver_steps as steps
from jaxshade.api.preparation import prepare, with_polish
from jaxshade.api.result import Result
from jaxshade.api.result_maker import ResultMaker
from jaxshade.api.solver_steps import SolverState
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
from jaxshade.core.objective import Needs
from jaxshade.core.record import Status
from jaxshade.ops.rows import as_row
from jaxshade.problem import arguments
from jaxshade.problem.answer import aux_of
from jaxshade.problem.checked import CheckedProblem
from jaxshade.problem.gauge import Gauge
from jaxshade.problem.host import Host
from jaxshade.problem.precision import Caller, searching
from jaxshade.problem.restoration import Restoration, evaluated
from jaxshade.problem.variables.space import Space
from jaxshade.pytree import Flat, PyTree, array_module, float64_on, is_traced, module, static
from jaxshade.runtime.setup import Setup
from jaxshade.tracing.indices import relies_on_overruns
from jaxshade.tracing.internals import is_transformed
from jaxshade.tracing.trace import Traced


@module
class _Prepared:
    """A solver's problem in one precision. The last three are None without constraints."""

    flat: Flat[Setup]
    space: Space
    gauge: Gauge | None
    restoration: Restoration | None
    marked_row: Traced | None


@module
class Solver:
    """One algorithm on one box, as pure functions that work under `jit`, `vmap` and `scan`. Made by `solver`."""

    _own: _Prepared
    #: The same in float32, for a caller who has float64 off and puts a step under `jit`, `vmap` or `scan`.
    _narrow: _Prepared | None
    _name: str = static()
    _has_aux: bool = static()
    _sign: int = static()

    def init(self, key: Seed) -> SolverState:
        """The state before any evaluation. It makes the draws of run 0 of `minimize(seed=key)`."""
        with self._for(None) as (own, caller):
            return caller.arrays(steps.init(own.flat, arguments.as_seed(key)))

    def ask(self, state: SolverState) -> tuple[PyTree, Array, SolverState]:
        """Points in a fixed number of rows, and which rows are live. The first are the initial population."""
        with self._for(state) as (own, caller):
            blocks, live, state = steps.ask(own.flat, state, own.space.warp)
            if not (own.space.is_plain or is_traced(blocks)):
                blocks = jax.device_get(blocks)
            return caller.arrays((own.space.x_of(blocks), live, state))

    def wants_gradient(self, state: SolverState) -> Array:
        """Whether `ask` gives one point, at which `tell` needs the gradient. Only `gradient="autodiff"` ever does."""
        with self._for(state) as (own, _):
            return steps.wants_gradient(own.flat, state)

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
            gradient: The gradient at the first row, in the structure of the bounds. See `wants_gradient`.
        """
        with self._for(state) as (own, caller):
            flat, search = own.flat, own.flat.tree.search
            values = arguments.signed(self._sign, _as_column("values", values, search.traits.rows))
            violation = _as_column(
                "violation",
                np.zeros(search.traits.rows) if violation is None else violation,
                search.traits.rows,
            )
            if (
                gradient is None
                and Needs.GRADIENT in search.traits.needs
                and (is_traced(state) or steps.wants_gradient(flat, state))
            ):
                raise ValueError(
                    f"{self._name} needs the gradient at the first row: pass it to tell as gradient=, use step, "
                    "or set gradient='finite-differences'."
                )
            if gradient is not None:
                point = array_module(state).asarray(state.proposal.points)[0]
                gradient = arguments.signed(self._sign, own.space.gradient_at(point, gradient, "gradient"))
            return caller.arrays(steps.tell(flat, state, values, violation, gradient))

    def step(self, state: SolverState, fun: ObjectiveFunction, *args: object) -> SolverState:
        """Ask, evaluate `fun(x, *args)` at each point, and tell. With `noisy`, that is `fun(x, key, *args)`.

        `fun` is traced at each step, which takes milliseconds. In a long loop, put the step under `jax.jit`.
        """
        spent = state.run.record.nfev
        is_first = is_traced(spent) or not np.any(spent)
        with self._for(state) as (own, caller):
            flat, problem = own.flat, self._problem(own, caller, fun, args, is_thorough=is_first)
            if (
                not (is_first and self._narrow is not None and own is self._own)
                or problem.is_same_in_float64()
            ):
                objective = (
                    problem.with_gradients
                    if Needs.GRADIENT in flat.tree.search.traits.needs
                    else problem.objective
                )
                return caller.arrays(steps.step(flat, objective, problem.marked_row(), state))
        # JAX narrows what it is given while float64 is off.
        return self.step(jax.device_put(state), fun, *args)

    def done(self, state: SolverState) -> Array:
        """Whether the budget is spent or the run has stopped. Further steps then change nothing."""
        with self._for(state) as (own, _):
            return steps.done(own.flat, state)

    def result(self, state: SolverState, fun: ObjectiveFunction | None = None, *args: object) -> Result:
        """The best point so far.

        Args:
            fun: The JAX objective, to be called there for `aux`, and after a last move onto the equalities.
        """
        with self._for(state) as (own, caller):
            return self._result(own, caller, state, fun, args)

    def _result(
        self, own: _Prepared, caller: Caller, state: SolverState, fun: Any, args: tuple[Any, ...]
    ) -> Result:
        setup, space, aux, objective = own.flat.tree, own.space, None, None
        if fun is not None and (self._has_aux or own.restoration):
            problem = self._problem(own, caller, fun, args, is_thorough=False)
            aux = functools.partial(aux_of, problem) if self._has_aux else None
            if own.restoration and not setup.task.noisy:
                objective = replace(setup.objective, function=problem.objective.function)
        is_done = steps.done(own.flat, state)
        xp = array_module(state, is_done)
        is_done, record = xp.asarray(is_done), jax.tree.map(xp.asarray, state.run.record)
        best, told = record.best, jax.tree.map(xp.asarray, state.told)
        is_spoilt = told.hides_differences(space.box, space.is_real, best.points, best.fitness.value)
        # With constraints, a constant asks for any feasible point.
        is_spoilt |= ~told.has_varied & ~xp.asarray(state.has_limits | bool(own.gauge))
        is_spoilt &= is_done & (record.nfev > 1) & (record.stop != Status.TARGET_REACHED.value)
        is_spoilt &= xp.any(space.box.width > 0)
        is_out, records, violations = xp.asarray(state.is_out), as_row(record), None
        points = space.rounded(records.best.points)
        if own.marked_row:
            is_out = is_out | relies_on_overruns(own.marked_row, points)[0]
        if own.gauge:
            amounts = own.gauge.violations(points) + steps.told_violation(setup.objective, records)
            violations = lambda _: amounts  # noqa: E731
        if own.restoration:
            # Without the objective, or with limits that it cannot read, it only judges the point.
            fitness_at = objective and (lambda points, _: evaluated(objective, points))
            may_move = objective is not None and ~xp.asarray(state.has_limits)
            records = own.restoration.restored(records, points, fitness_at, setup.task.target, may_move)
        result_of = ResultMaker(
            setup,
            self._name,
            caller,
            aux=aux,
            violations=violations,
            flaws=lambda *_: (is_spoilt, is_out),
            space=space,
            sign=self._sign,
            gauge=own.gauge,
        )
        return result_of(records, xp.where(is_done, Status.BUDGET_SPENT.value, Status.RUNNING.value))

    @contextlib.contextmanager
    def _for(self, state: SolverState | None) -> Iterator[tuple[_Prepared, Caller]]:
        """The problem in this state's precision, within the setting of JAX for that."""
        caller, own = Caller.now(), self._own
        is_narrow = (is_transformed() and not caller.float64) or (
            state and state.told.value.dtype == np.float32
        )
        if is_narrow and self._narrow is not None:
            own = self._narrow
        elif is_narrow and is_transformed() and not caller.float64 and own.space.box.dtype == np.float64:
            raise ValueError(
                "This solver needs float64, so turn that on around your own jit, vmap or scan too."
            )
        with float64_on(caller.float64 or own.space.box.dtype == np.float64):
            yield own, caller

    def _problem(
        self, own: _Prepared, caller: Caller, fun: Any, args: tuple[Any, ...], *, is_thorough: bool
    ) -> CheckedProblem:
        if isinstance(fun, Host):
            raise TypeError(
                "step evaluates in JAX. Drive a host objective with ask and tell, or with minimize."
            )
        options: Any = {
            "has_aux": self._has_aux,
            "noisy": own.flat.tree.task.noisy,
            "is_thorough": is_thorough,
        }
        return CheckedProblem(
            fun, arguments.as_args(fun, args), own.space, caller, sign=self._sign, **options
        )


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
    stall_evals: Count | None = None,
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
    maximize: bool = False,
    args: tuple[object, ...] | object = (),
) -> Solver:
    """Make an ask-and-tell interface to one run of any algorithm, for a loop of your own.

    The arguments are those of `minimize`. The solver computes the violations of its `constraints` itself, in JAX, and
    `args` are only for those. The solver cannot know whether the objective has a gradient, so `auto`, `polish` and
    `local_search()` take finite differences. While float64 is off, a state becomes float32 once it has passed through
    your own `jit`, `vmap` or `scan`.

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
        maximize=maximize,
        args=args,
    )

    def prepared(problem: CheckedProblem) -> _Prepared:
        if problem.on_host:
            raise TypeError(
                "A solver's constraints must be written in JAX. Pass the violation of any other to tell."
            )
        options: dict[str, Any] = {
            "target": target,
            "history": history,
            "tol": tol,
            "atol": atol,
            "stall_evals": stall_evals,
        }
        setup = prepare(
            algorithm, problem, max_evals=max_evals, x0=x0, return_population=return_population, **options
        )
        if not problem.constraints:
            return _Prepared(Flat.of(setup), problem.space, None, None, None)
        restoration = problem.restoration if problem.constraints.has_band else None
        return _Prepared(Flat.of(setup), problem.space, problem.gauge, restoration, problem.marked_row())

    with searching(make) as problem:
        own, narrow = prepared(problem), None
    if problem.box.dtype == np.float64 and not problem.caller.float64:
        with contextlib.suppress(ValueError):  # float32 cannot hold this box
            narrow = prepared(make(narrow=True))
    return Solver(own, narrow, algorithm.name, has_aux, problem.sign)
