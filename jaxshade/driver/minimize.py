"""The one call that most users need."""

import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxshade.algorithms import resolve
from jaxshade.driver import inputs
from jaxshade.driver.checkpoint import Checkpoint, describe_call
from jaxshade.driver.host_steps import HostStepper
from jaxshade.driver.job import Job, Leg, Start, run_in_one_piece
from jaxshade.driver.plan import Plan, as_plan, check_size, complete
from jaxshade.driver.problem import CheckedProblem
from jaxshade.driver.result import Result, make_result
from jaxshade.driver.runner import Runner
from jaxshade.driver.stepper import Stepper
from jaxshade.driver.watch import Watchers, run_watched
from jaxshade.engine.record import Record, Status
from jaxshade.engine.search import Algorithm
from jaxshade.local.implicit import differentiable
from jaxshade.local.polish import make_polish, polish_allowance
from jaxshade.pytree import is_traced


def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    algorithm: str | Algorithm = "jso",
    *,
    args: Any = (),
    max_evals: int | None = None,
    runs: int | None = None,
    seed: int | Array = 0,
    x0: Any = None,
    target: float | Array | None = None,
    history: int | Sequence[int] | None = None,
    progress: bool | Callable[[float], object] = False,
    constraints: Any = (),
    equality_tol: float = 1e-4,
    integrality: Any = None,
    polish: Any = False,
    polish_share: float = 0.05,
    tol: float | None = None,
    atol: float | None = None,
    callback: Callable[[Result], object] | None = None,
    callback_every: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 5.0,
    return_population: bool = False,
    plan: Plan | str | None = None,
) -> Result:
    """Minimize `fun` over a box, in one run or in many at once.

    It can be called under `jit`, `vmap` and `grad`, but then without `progress`, `callback`, `checkpoint`
    or a host objective.

    Args:
        fun: `fun(x, *args)`, written in JAX for one point, or `jaxshade.host(any_function)`.
        bounds: (low, high) pairs, `scipy.optimize.Bounds` or `jaxshade.Bounds(lower, upper)`. Their dtype is
            that of the search.
        algorithm: A name such as "jso" or "lshade:memory_size=6", or a recipe such as `jaxshade.jso()`.
        args: Further arguments of `fun`. New values of its arrays and floats compile nothing.
        max_evals: The budget of each run. By default a suite problem's own, or 10,000 times the dimension.
        runs: How many independent runs to make. It puts a leading axis on every result.
        seed: An integer or a JAX key. Run i has the same random stream whatever `runs` is.
        x0: A point to put in the initial population, or that whole population, a member in each row.
        target: A run stops after the generation in which its best value comes to or below this.
        history: Evaluation counts at which to record the best value, or how many evenly spaced ones.
        progress: True for a progress bar, or a function that is given the fraction done.
        constraints: SciPy's `LinearConstraint` or `NonlinearConstraint`, or a list of them.
        equality_tol: How far an equality constraint may be off and still hold.
        integrality: Which coordinates are whole numbers: one flag, or flags in the shape of the bounds.
        polish: True to refine each run's best point by L-BFGS-B, or an optax optimizer to do so with.
        polish_share: The share of the budget that is set aside for that. It need not all be spent.
        tol, atol: A run stops once its population's values have std <= atol + tol |mean|.
        callback: Given the result so far; stops all runs by returning True or raising `StopIteration`.
        callback_every: Evaluations between callbacks, in whole generations. By default 1% of the budget.
        checkpoint: A file to save to, at intervals and on any interruption. The same call resumes from it.
        checkpoint_seconds: That interval.
        return_population: Whether the result is to have the final population.
        plan: "cpu", "gpu" or a `jaxshade.Plan`, to override how the runs are laid out on the hardware.
    """
    recipe = resolve(algorithm)
    problem = CheckedProblem.of(fun, args, bounds, constraints, equality_tol, integrality)
    budget = inputs.as_budget(max_evals, problem.box.dim, fun)
    run_count = 1 if runs is None else inputs.as_count("runs", runs)
    start = Start(inputs.as_seed(seed), None if x0 is None else problem.given_box.start(x0, rows=True))
    polish_evals = polish_allowance(polish, polish_share, budget)
    search = recipe.search(problem.box.dim, budget - polish_evals, inputs.given_rows(start.x0))
    features = {
        "constrained": bool(problem.constraints),
        "kept_rows": search.rows if return_population else None,
    }
    task = inputs.as_task(problem.box, budget, target, history, tol, atol, **features)
    search.check(task, is_traceable=not problem.on_host)
    check_size(search, task, run_count, problem.footprint, all_at_once=callback is not None)

    under_trace = problem.is_traced or is_traced(task, start) or inputs.is_under_jit()
    plan, saved = as_plan(plan), None
    if under_trace:
        inputs.refuse_under_trace(
            progress=progress, callback=callback, checkpoint=checkpoint, host=problem.on_host
        )
        plan = dataclasses.replace(plan, threads=1, devices=1)
    elif problem.on_host:
        # Workers are best kept busy by the points of all runs together.
        plan = dataclasses.replace(plan, kind=plan.kind or "gpu", threads=1, devices=1)
    if checkpoint is not None:
        call = describe_call(
            problem, recipe, task, start, runs, (polish, polish_evals) if polish_evals else None
        )
        saved = Checkpoint(checkpoint, checkpoint_seconds, call, problem.fun)
        plan = saved.plan(plan)
    plan = complete(plan, search, task, run_count, budget, problem.footprint)

    before_polish = dataclasses.replace(task, max_evals=task.max_evals - polish_evals)
    legs = tuple(Leg(stage, before_polish) for stage in search.stages(plan.stages or 1))
    if polish_evals:
        legs += (
            Leg(
                make_polish(polish, polish_evals, task, None if problem.on_host else problem.objective), task
            ),
        )
    job = Job(legs, problem.objective, start, run_count, plan)
    finish = functools.partial(_finish, job, recipe.name, runs)
    if under_trace:
        return finish(
            _with_derivatives(job, run_in_one_piece(jax.lax.stop_gradient(job))), Status.BUDGET_SPENT
        )

    every = inputs.as_count(
        "callback_every", max(1, budget // 100) if callback_every is None else callback_every
    )
    watchers = Watchers(progress, recipe.name, _as_stop_rule(callback, finish), every, saved)
    if not problem.on_host:
        return finish(*run_watched(Runner(job, Stepper(job)), watchers))
    with problem.evaluator() as evaluator:
        return finish(*run_watched(Runner(job, HostStepper(job, evaluator)), watchers))


def _as_stop_rule(
    callback: Any, finish: Callable[[Record, Status], Result]
) -> Callable[[Record], bool] | None:
    def should_stop(record: Record) -> bool:
        try:
            return bool(callback(finish(record, Status.RUNNING)))
        except StopIteration:
            return True

    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, but is {callback!r}.")
    return None if callback is None else should_stop


def _with_derivatives(job: Job, record: Record) -> Record:
    best = record.best
    x, value = differentiable(job.objective, job.task.box, best.points, best.fitness.value)
    best = dataclasses.replace(best, points=x, fitness=dataclasses.replace(best.fitness, value=value))
    return dataclasses.replace(record, best=best)


def _finish(job: Job, algorithm: str, runs: int | None, record: Record, ended: Status) -> Result:
    if record.population is not None and not is_traced(record):
        in_use = int(np.max(np.sum(~np.isnan(record.population.points[..., 0]), axis=-1)))
        record = dataclasses.replace(
            record, population=jax.tree.map(lambda rows: rows[:, :in_use], record.population)
        )
    if runs is None:
        record = jax.tree.map(lambda array: array[0], record)
    result = make_result(
        job.task,
        record,
        ended.value,
        integers=job.objective.integers,
        algorithm=algorithm,
        runs=runs,
        plan=job.plan,
    )
    return jax.device_put(result)
