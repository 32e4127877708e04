"""The one call that most users need."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array, lax

from jaxshade.algorithms.registry import resolve
from jaxshade.api.evaluations import Evaluations, Rows
from jaxshade.api.preparation import polish_reserve, prepare, with_polish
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
    Path,
    Polish,
    Seed,
)
from jaxshade.api.watch import explaining_a_late_start, keeping_the_best, run_watched
from jaxshade.checks import check_choice
from jaxshade.core.objective import Needs
from jaxshade.core.record import Record, Status
from jaxshade.ops.devices import form
from jaxshade.parts.wiring import is_users
from jaxshade.problem import answer, arguments
from jaxshade.problem.checked import CheckedProblem
from jaxshade.problem.deadline import OutOfTime
from jaxshade.problem.flaws import flaws_of
from jaxshade.problem.precision import searching
from jaxshade.pytree import PyTree, is_float64_on, is_traced
from jaxshade.runtime.driver import Driver
from jaxshade.runtime.evaluation_log import EvaluationLog
from jaxshade.runtime.fused import Fused, layout_of, run_in_one_piece
from jaxshade.runtime.host_steps import HostSteps
from jaxshade.runtime.jax_steps import JaxSteps
from jaxshade.runtime.plan import (
    Plan,
    as_plan,
    check_size,
    complete,
    explaining_a_lack_of_memory,
    form_of,
    shares_calls,
)
from jaxshade.runtime.runner import Runner
from jaxshade.storage.checkpoint import Checkpoint
from jaxshade.storage.identity.call import Resumable
from jaxshade.storage.identity.contents import digests
from jaxshade.storage.identity.problem import Identity
from jaxshade.storage.migration import as_made
from jaxshade.tracing.internals import forget_copies, is_transformed, is_under_jit


def minimize(
    fun: ObjectiveFunction,
    bounds: BoundsLike,
    algorithm: AlgorithmLike | None = None,
    *,
    args: tuple[object, ...] | object = (),
    has_aux: bool = False,
    noisy: bool = False,
    maximize: bool = False,
    max_evals: Count | None = None,
    max_seconds: float | None = None,
    stall_evals: Count | None = None,
    runs: int | None = None,
    seed: Seed = 0,
    x0: PyTree | None = None,
    target: float | Array | None = None,
    history: Milestones | None = None,
    progress: bool | Callable[[float], object] = False,
    constraints: ConstraintsLike = (),
    equality_tol: float | None = None,
    integrality: Flags | None = None,
    polish: Polish = False,
    polish_share: float = 0.05,
    tol: float | None = None,
    atol: float | None = None,
    callback: Callable[[Result], object] | None = None,
    callback_every: int | None = None,
    checkpoint: Path | None = None,
    checkpoint_seconds: float = 5.0,
    allow_changes: bool = False,
    return_population: bool = False,
    keep_evaluations: bool = False,
    evaluations: Evaluations | None = None,
    plan: Plan | str | None = None,
) -> Result:
    """Search for the global minimum of `fun` within bounds, in one run or in many at once.

    `minimize` works under `jit`, `vmap` and `grad`, but then without `progress`, `callback`, `checkpoint`,
    `max_seconds` or a host objective. An exception that ends the search, including Ctrl-C's, has the best result so
    far as its attribute `result`.

    Args:
        fun: `fun(x, *args)`, written in JAX for one point, or `jaxshade.host(any_function)`.
        bounds: (low, high) pairs, `scipy.optimize.Bounds` or `jaxshade.Bounds(lower, upper)`; or any pytree of pairs,
            `jaxshade.Real`, `Integer`, `Choice` and fixed values. The search is in float64, unless the bounds are
            float32 arrays or the call is under a float32 `jit`, `vmap` or `grad`.
        algorithm: A name such as "jso" or "lshade:memory_size=6", a recipe such as `jaxshade.jso()`,
            or what `jaxshade.chain`, `jaxshade.restart` or `jaxshade.local_search` makes. By default "auto", but "jso"
            with `tol`, `atol` or `return_population`, which concern a population.
        args: Further arguments of `fun`, of any type. Its arrays and floats reach a JAX objective traced.
        has_aux: Whether `fun` returns (value, aux). `result.aux` is then the aux of the best point. For a JAX
            objective it comes from one more call, which `nfev` does not count.
        noisy: Whether to minimize the mean of noisy values. A JAX objective is then `fun(x, key, *args)`, and
            `result.fun` is the mean of fresh evaluations at `result.x`, which take 3% of the budget. Values that are
            not finite are left out of the means, and `target` must be passed by three standard errors.
        maximize: Whether to look for the highest value, as `jaxshade.maximize` does.
        max_evals: The budget of each run. By default a suite problem's own, or 10,000 times the dimension, of
            which "auto" spends only what it needs.
        max_seconds: The call returns the best so far once this much time has passed, compilation included.
        stall_evals: A run stops once so many evaluations in a row have not improved on its best point.
        runs: How many independent runs to make. It puts a leading axis on every result.
        seed: An integer or a JAX key. Run i has the same random stream whatever `runs` is.
        x0: A point to put in the initial population, or that whole population, with an individual in each row.
            `x0` also says where to look along a variable without a bound.
        target: A run stops after the generation in which its best feasible value reaches this value.
        history: Evaluation counts at which to record the best value, or how many evenly spaced ones.
        progress: True for a progress bar, or a function that is given the fraction done.
        constraints: A `jaxshade.Constraint`, which is given `args` too, or SciPy's `LinearConstraint` or
            `NonlinearConstraint`; or a list of them, or a dict that names them.
        equality_tol: How far an equality may be off, in its own units. By default the best point is moved onto it
            after the search, and evaluated once more.
        integrality: Which variables are integers: one flag, or flags in the shape of the bounds. The objective gets
            their values as floats.
        polish: True to refine each run's best point by L-BFGS-B, or an optax optimizer to use instead. An optimizer
            with a line search is refused, because its evaluations could not be counted.
        polish_share: The fraction of the budget that is set aside for the polish, besides what `tol` leaves unspent.
        tol, atol: A population ends once its values have std <= atol + tol |mean|. A plateau does not count.
        callback: A function that gets the result so far. It stops all runs by returning True or raising
            `StopIteration`.
        callback_every: Evaluations between callbacks, in whole generations. By default 1% of the budget.
        checkpoint: A file to save to, at intervals and on any interruption. The same call resumes from it, and
            with a larger `max_evals` searches on from each run's best point.
        checkpoint_seconds: The time between saves. It grows if saving would take over 5% of the time.
        allow_changes: Whether to resume although the objective's code or data have changed. Its values at the stored
            points must still be the same.
        return_population: Whether the result is to have the final population.
        keep_evaluations: Whether `result.evaluations` is to have every call of a host objective.
        evaluations: Earlier evaluations of this host objective. The search does not evaluate those points again, and
            without `x0` starts from the best of them. Points outside the bounds are left out.
        plan: "cpu", "gpu" or a `jaxshade.Plan`, to override how the runs are laid out on the hardware.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxshade as js
        >>> def rastrigin(x):
        ...     return jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x))
        >>> result = js.minimize(rastrigin, [(-5, 5)] * 3, runs=8)
        >>> result.fun.shape, bool(result.best().fun < 1e-4)
        ((8,), True)
    """
    deadline = arguments.as_deadline(max_seconds)
    args = arguments.as_args(fun, args)
    if is_transformed():
        arguments.refuse_under_trace(checkpoint=checkpoint)
    check_choice("keep_evaluations", keep_evaluations, True, False)
    with contextlib.ExitStack() as stack:
        stack.enter_context(explaining_a_late_start())
        saved = (
            None if checkpoint is None else stack.enter_context(Checkpoint(checkpoint, checkpoint_seconds))
        )
        is_of_a_release = bool(saved and saved.defaults)
        wants_a_population = tol is not None or atol is not None or return_population
        default = "jso" if wants_a_population or is_of_a_release else "auto"
        algorithm = resolve(default if algorithm is None else algorithm)
        # Taken before the objective first runs, so that its own logs and counters can be told from its data.
        data = {} if saved is None else digests({"args": args})
        options = {"bounds": bounds, "x0": x0, "equality_tol": equality_tol}
        make = functools.partial(
            CheckedProblem.of,
            fun,
            args=args,
            constraints=constraints,
            integrality=integrality,
            has_aux=has_aux,
            noisy=noisy,
            maximize=maximize,
            deadline=deadline,
            **(options if saved is None else as_made(options, saved.defaults)),
        )
        problem = stack.enter_context(searching(make))
        if is_users(algorithm) and is_float64_on() != problem.caller.float64:
            stack.callback(forget_copies)
        run_count = 1 if runs is None else arguments.as_count("runs", runs)
        if (keep_evaluations or evaluations is not None) and not problem.on_host:
            raise ValueError(
                "A JAX objective is evaluated within compiled code, which keeps no evaluations and takes none. For "
                "keep_evaluations or evaluations, pass jaxshade.host(jax.jit(fun))."
            )
        given = None if evaluations is None else Rows.given(evaluations, problem.space, problem.sign)
        budget = arguments.as_budget(max_evals, problem.box.dim, fun)
        budgets, workers = [budget], -(-problem.host.count_workers() // run_count)
        if saved is not None:
            budgets, workers = saved.budgets_and_workers(budget, workers)
        setup = prepare(
            with_polish(algorithm, polish, polish_share),
            problem,
            max_evals=max_evals,
            seed=seed,
            x0=x0,
            target=target,
            history=history,
            stall_evals=stall_evals,
            tol=tol,
            atol=atol,
            return_population=return_population,
            is_sized_as_released=is_of_a_release,
            budgets=budgets,
            workers=workers,
            best_known=given and given.best_point(problem.space),
        )
        check_size(setup, run_count, problem.footprint, all_at_once=callback is not None)
        plan = as_plan(plan)
        under_trace = is_traced(setup, problem.args, problem.space) or is_under_jit()
        if under_trace:
            arguments.refuse_under_trace(
                progress=progress, callback=callback, max_seconds=deadline, host=problem.on_host
            )
            plan = replace(plan, threads=1, devices=1, fused=True)
        if saved is not None:
            reserve = polish_reserve(polish, polish_share, budget)
            saved.accept(
                Resumable(Identity(problem, before=data), algorithm, setup, runs, reserve, keep_evaluations),
                allow_changes,
            )
            plan = saved.plan(plan)
        plan = complete(plan, setup, run_count, problem.footprint)
        so_far = ResultMaker(
            setup,
            algorithm.name,
            problem.caller,
            runs,
            plan,
            functools.partial(answer.aux_of, problem) if has_aux else None,
            (lambda records: problem.gauge.violations(problem.space.rounded(records.best.points)))
            if problem.constraints and problem.equality_tol is None
            else None,
            space=problem.space,
            sign=problem.sign,
        )
        at_the_end: dict[str, Any] = {
            "gauge": problem.constraints and problem.gauge,
            "probe": answer.probe_of(problem),
        }
        flaws = functools.partial(flaws_of, problem, target=setup.task.target)
        if under_trace:
            # The caller's `vmap` can fill the objective's calls as several runs would.
            chosen = form() if shares_calls(setup, problem.footprint) else form_of(plan)
            ended = run_in_one_piece(
                lax.stop_gradient(setup), run_count, plan.chunk_size, layout_of(plan), chosen
            )
            records = answer.restored(problem, ended.record, setup.task.target)
            return replace(so_far, flaws=flaws, **at_the_end)(
                answer.records_with_derivatives(problem, records)
            )

        every = max(1, budget // 100) if callback_every is None else callback_every
        every = arguments.as_count("callback_every", every)
        stack.enter_context(explaining_a_lack_of_memory())
        if problem.on_host:
            evaluator = stack.enter_context(
                problem.evaluator(with_constraint_values=Needs.CONSTRAINTS in setup.search.traits.needs)
            )
            log = EvaluationLog(evaluator, run_count, noisy=noisy, keeps_all=keep_evaluations)
            if given:
                log.give(given.numbers, given.values)
            driver: Driver = (host := HostSteps(setup, plan, evaluator, log=log))
            so_far = replace(so_far, aux=host.aux.of_best if has_aux else None, log=log, given=given)
        else:
            # A callback is due at exact counts, which a burst would pass.
            driver = (Fused if plan.fused else JaxSteps)(setup, plan, is_exact=callback is not None)
        runner = Runner(driver, np.arange(run_count))
        should_stop = _asking_to_stop(callback, so_far)
        with keeping_the_best(lambda: so_far(runner.records(), Status.RUNNING) if runner.has_begun else None):
            records, ended, is_sound = run_watched(
                runner, progress, algorithm.name, should_stop, every, saved, deadline
            )
            with contextlib.suppress(OutOfTime):
                if problem.on_host:
                    best = records.best
                    evaluator.confirm(problem.space.rounded(np.asarray(best.points)), best.fitness.value)
                    flaws = functools.partial(flaws, seen=evaluator.seen)
                may_be_constant = (
                    np.isfinite(records.best.fitness.value).any() and not records.has_improved.any()
                )
                flaws = functools.partial(flaws, may_be_constant=may_be_constant)
                restored = answer.restored(problem, records, setup.task.target) if is_sound else records
                if problem.on_host and ended != Status.BUDGET_SPENT:
                    at_the_end["probe"] = None  # the user wants no more calls
                return replace(so_far, flaws=flaws, **(at_the_end if is_sound else {}))(
                    restored, ended, is_sound
                )
            # A call for the last checks has hung. Without them, the best point may be off an equality.
            is_sound &= not (problem.constraints and problem.constraints.has_band)
            return replace(so_far, violations=None)(records, Status.TIME_SPENT, is_sound)


@functools.wraps(minimize, assigned=("__annotations__",))
def maximize(*args: Any, **options: Any) -> Result:
    """Maximize `fun`, with the arguments of `minimize`. `target`, the result and its history are in your own sign.

    Example:
        >>> import jaxshade as js
        >>> result = js.maximize(lambda x: x[0] * (6 - x[0]), [(0, 10)], max_evals=1000)
        >>> round(float(result.fun), 6)
        9.0
    """
    return minimize(*args, maximize=True, **options)


def _asking_to_stop(callback: Any, result_of: ResultMaker) -> Callable[[Record], bool] | None:
    def should_stop(records: Record) -> bool:
        result = result_of(records, Status.RUNNING)
        try:
            with result_of.caller.entered():
                return bool(callback(result))
        except StopIteration:
            return True

    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, but is {callback!r}.")
    return None if callback is None else should_stop
