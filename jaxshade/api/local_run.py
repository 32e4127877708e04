"""One run of a local search on its own, and its result."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshade.api.watch import keeping_the_best
from jaxshade.core.bounds import Bounds
from jaxshade.core.loop import Layout
from jaxshade.core.objective import Needs, Objective, as_pair
from jaxshade.core.search import Start
from jaxshade.core.step import Run
from jaxshade.core.task import Task
from jaxshade.methods.result import LocalResult, LocalStatus
from jaxshade.methods.search import CoordinateSearch, GradientSearch
from jaxshade.ops.devices import form
from jaxshade.ops.rows import first_row
from jaxshade.problem.answer import with_derivatives
from jaxshade.problem.arguments import as_args, refuse_under_trace
from jaxshade.problem.checked import CheckedProblem
from jaxshade.problem.flaws import flaws_of
from jaxshade.problem.host import Host
from jaxshade.problem.host_function import ObjectiveStopped
from jaxshade.problem.precision import Caller
from jaxshade.problem.variables.reading import read_space
from jaxshade.problem.variables.spellings import check_leaves
from jaxshade.pytree import array_module, is_traced, module
from jaxshade.runtime.evaluation_log import TooManyFailures
from jaxshade.runtime.fused import run_in_one_piece
from jaxshade.runtime.host_steps import HostSteps
from jaxshade.runtime.plan import Plan
from jaxshade.runtime.setup import Setup
from jaxshade.tracing.internals import is_under_jit


@module
class _Both:
    """The value and the gradient, from two functions or, if `jac` is None, from one."""

    fun: Callable[..., Any]
    jac: Callable[..., Any] | None

    def __call__(self, x: Any, *args: Any) -> Any:
        if self.jac is None:
            return as_pair(self.fun(x, *args), "With jac=True, fun must return (value, gradient)")
        return self.fun(x, *args), self.jac(x, *args)


def local_problem(
    fun: Any, args: Any, x0: Any, bounds: Any, jac: Any, *, finite: bool, caller: Caller, narrow: bool
) -> CheckedProblem:
    """`jac` is that of `lbfgsb`, once its default has been filled in."""
    bounds = _unbounded(x0) if bounds is None and not finite else bounds
    args, space = (
        as_args(fun, args),
        read_space(bounds, x0=x0, on_host=isinstance(fun, Host), finite=finite, narrow=narrow),
    )
    if space.integers is not None:
        raise ValueError(
            f"A local search moves only real variables, but {space.name(int(np.argmax(space.integers.mask)))} is an "
            "integer or a choice. Fix its value, or use minimize."
        )
    if jac is True and isinstance(fun, Host):
        if fun.vectorized:
            raise ValueError("jac=True needs a host function of one point, but this one is vectorized.")
        fun = replace(fun, fn=_Both(fun.fn, None))
    elif jac is True:
        fun = _Both(fun, None)
    return CheckedProblem(fun, args, space, caller, has_aux=jac is True)


def _unbounded(x0: Any) -> Bounds:
    """Infinite bounds with the structure and the precision of x0."""
    if type(x0) in (list, tuple) and all(np.isscalar(entry) for entry in x0):
        x0 = np.asarray(x0)

    check_leaves(x0, "x0")

    def filled(bound: float) -> Any:
        return jax.tree.map(lambda leaf: np.full(np.shape(leaf), bound, jnp.result_type(leaf, float)), x0)

    return Bounds(filled(-math.inf), filled(math.inf))


def run_local(
    search: CoordinateSearch | GradientSearch,
    problem: CheckedProblem,
    x0: Array,
    max_evals: Array,
    jac: Any = None,
) -> LocalResult:
    box = problem.box
    is_valid = box.contains(x0) & array_module(x0).isfinite(x0).all()
    if isinstance(search, CoordinateSearch):
        is_valid &= box.is_valid()
    start = Start(key=np.zeros(2, np.uint32), budget=max_evals, x0=x0)
    setup = Setup(search, Task(box, max_evals, is_valid=is_valid), Objective(None), start)
    if problem.on_host:
        return _run_on_host(setup, problem, jac)
    if Needs.GRADIENT not in search.traits.needs:
        objective = problem.objective
    elif jac == "autodiff":
        objective = problem.with_gradients
    else:
        objective = problem.with_given_gradient(problem.fun if jac is True else _Both(problem.fun, jac))
    result = _judged(_run(replace(setup, objective=objective)), problem, x0)
    x, value = with_derivatives(problem, result.x, result.fun)
    return _in_users_terms(replace(result, x=x, fun=value), problem)


def _in_users_terms(result: LocalResult, problem: CheckedProblem) -> LocalResult:
    space, point = problem.space, array_module(result.x).asarray(result.x)
    x = space.x_of(space.box.layout.cut(space.numbers_as_evaluated(point)))
    return replace(problem.caller.arrays(result), x=x if space.gives_scalars else problem.caller.arrays(x))


def _judged(result: LocalResult, problem: CheckedProblem, x0: Any, seen: Any = ()) -> LocalResult:
    """Where a bound is infinite, the box for `flaws_of` ends at some distance from the start and the end."""
    xp = array_module(result, problem.box, x0)
    result = jax.tree.map(xp.asarray, result)
    box = problem.space.ordinary_box(result.x[None])
    reach = xp.maximum(xp.abs(x0), xp.abs(result.x - x0))
    reach = xp.where(reach > 0, reach, 1)
    lower = xp.where(xp.isfinite(box.lower), box.lower, result.x - reach)
    upper = xp.where(xp.isfinite(box.upper), box.upper, result.x + reach)
    flaws = flaws_of(problem, result.x[None], result.fun[None], replace(box, lower=lower, upper=upper), seen)
    xp, status = array_module(result, flaws), result.status
    for flaw, reason in zip(flaws, (LocalStatus.LOW_PRECISION, LocalStatus.INDEX_OUT_OF_RANGE), strict=True):
        status = xp.where(result.success & xp.any(xp.asarray(flaw)), np.int32(reason), status)
    return replace(result, status=status, success=result.success & (status == result.status))


@jax.jit
def _run(setup: Setup) -> LocalResult:
    setup = jax.lax.stop_gradient(setup)
    # A caller's `vmap` over many starts wastes little, so its runs are not taken one by one.
    return _result(setup.search, setup.task, run_in_one_piece(setup, 1, 1, Layout(), form(), whole=True))


def _run_on_host(setup: Setup, problem: CheckedProblem, jac: Any) -> LocalResult:
    refuse_under_trace(host=is_traced(setup, problem.args, problem.space) or is_under_jit())

    def gradient(point: np.ndarray, aux: Any = None) -> np.ndarray:
        with problem.caller.entered():
            given = aux if jac is True else jac(problem.space.x_at(point.copy()), *problem.args)
        return problem.space.gradient_at(point, given, "The gradient")

    def result(cut_short: LocalStatus | None = None) -> LocalResult:
        found = _result(setup.search, setup.task, driver.unpacked(runs))
        if cut_short is not LocalStatus.RUNNING:
            evaluator.confirm([found.x], [found.fun])
        if cut_short is not None:
            nfev = driver.record(runs).nfev[0]
            found = replace(found, nfev=nfev, status=jnp.int32(cut_short), success=jnp.bool_(False))
        else:
            found = _judged(found, problem, setup.start.x0, evaluator.seen)
        return _in_users_terms(found, problem)

    with problem.evaluator() as evaluator:
        plan = Plan("cpu", chunk_size=1, devices=1, fused=False)
        driver = HostSteps(setup, plan, evaluator, gradient if setup.search.traits.needs else None)
        runs: object = driver.begin(np.zeros(1, np.int32))
        finished = False
        with keeping_the_best(lambda: result(LocalStatus.RUNNING)):
            try:
                while not finished:
                    runs, _, (finished,) = driver.advance(runs, until=0)
            except (ObjectiveStopped, StopIteration):
                return result(LocalStatus.STOPPED)
            except TooManyFailures:
                return result(LocalStatus.NOT_FINITE)
            return result()


@jax.jit
def _result(search: CoordinateSearch | GradientSearch, task: Task, runs: Run) -> LocalResult:
    run = first_row(runs)
    method, status = run.state.method, jnp.int32(LocalStatus.BUDGET_SPENT)
    if isinstance(search, CoordinateSearch):
        x, value, nit, success = method.x, method.value, jnp.maximum(method.probes, 0), jnp.bool_(True)
    else:
        best, nit = run.state.best, method.iterations
        x, value = best.points, jnp.where(jnp.isnan(best.fitness.value), jnp.inf, best.fitness.value)
        status = jnp.where(method.status == LocalStatus.RUNNING.value, status, method.status)
        success = (status == LocalStatus.SMALL_GRADIENT.value) | (status == LocalStatus.SMALL_DECREASE.value)
        if search.differences is not None:
            status = jnp.where(success & run.state.stencil.is_blind, LocalStatus.LOW_PRECISION.value, status)
            success &= ~run.state.stencil.is_blind
    status = jnp.where(jnp.isfinite(value), status, LocalStatus.NOT_FINITE.value)
    return LocalResult(
        x=x,
        fun=value,
        nfev=run.record.nfev,
        njev=run.record.njev,
        nit=nit,
        success=success & jnp.isfinite(value),
        status=jnp.where(task.is_valid, status, LocalStatus.BAD_INPUT.value),
    )
