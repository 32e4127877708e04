"""Running a local search to its end: in one compiled loop, or from Python for a host function."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxshade.driver import inputs
from jaxshade.engine.freezing import thaw
from jaxshade.engine.objective import Objective, as_scalar
from jaxshade.host import Evaluator, Host
from jaxshade.local.implicit import differentiable
from jaxshade.local.result import LocalResult
from jaxshade.local.standalone import LocalJob, Progress
from jaxshade.pytree import is_traced, module


@module
class ValueOf:
    """The first output of a function that returns its value and its gradient."""

    both: Callable[..., Any]

    def __call__(self, x: Any, *args: Any) -> Any:
        return _as_pair(self.both(x, *args))[0]


def drive(job: LocalJob, objective: Objective, jac: Any) -> LocalResult:
    with inputs.explaining_untraceable():
        result = _search(job, objective, jac)
    x, value = differentiable(objective, job.box, result.x, result.fun)
    return replace(result, x=job.box.layout.unflatten(x), fun=value)


@jax.jit
def _search(job: LocalJob, objective: Objective, jac: Any) -> LocalResult:
    job, objective = jax.lax.stop_gradient((job, objective))
    jac, (fun, args), layout = thaw(jac), thaw(objective.call), objective.layout

    def evaluate(points: Array) -> tuple[Array, Array | None]:
        if jac in (None, "finite-differences"):
            return objective.evaluate(points).value, None
        if jac == "autodiff":
            value, gradient = jax.value_and_grad(objective.value)(points[0])
            return value[None], gradient
        x = layout.unflatten(points[0])
        gradient = _as_pair(fun.both(x, *args))[1] if jac is True else jac(x, *args)
        return objective.value(points[0])[None], layout.flatten(gradient, "The gradient").astype(points.dtype)

    def step(progress: Progress) -> Progress:
        return job.tell(progress, *jax.lax.stop_gradient(evaluate(job.ask(progress)[0])))

    return job.result(jax.lax.while_loop(job.is_running, step, job.start()))


def drive_on_host(job: LocalJob, fun: Host, args: tuple[Any, ...], jac: Any) -> LocalResult:
    inputs.refuse_under_trace(host=is_traced(job, args) or inputs.is_under_jit())
    job, layout = jax.device_put(job), job.box.layout

    def evaluate(points: np.ndarray, live: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        values = np.full(len(points), np.nan, points.dtype)
        if jac is True:
            value, gradient = _as_pair(fun(layout.unflatten(points[0].copy()), *args))
            values[0] = as_scalar(value, np)
        else:
            for rows, found, _ in evaluator.evaluate(points[live]):
                values[: live.sum()][rows] = found
            if jac is None:
                return values, None
            gradient = jac(layout.unflatten(points[0].copy()), *args)
        return values, layout.flatten(gradient, "The gradient").astype(points.dtype)

    if jac is True and fun.vectorized:
        raise ValueError("jac=True needs a host function of one point, but this one is vectorized.")
    with Evaluator(fun, args, layout) as evaluator:
        progress, (running, points, live) = _start_and_ask(job)
        while running:
            told = evaluate(np.asarray(points), np.asarray(live))
            progress, (running, points, live) = _tell_and_ask(job, progress, *told)
    result = _result(job, progress)
    return replace(result, x=layout.unflatten(result.x))


@jax.jit
def _start_and_ask(job: LocalJob) -> tuple[Progress, tuple[Array, ...]]:
    progress = job.start()
    return progress, (job.is_running(progress), *job.ask(progress))


@jax.jit
def _tell_and_ask(
    job: LocalJob, progress: Progress, values: Array, gradient: Array | None
) -> tuple[Progress, tuple[Array, ...]]:
    progress = job.tell(progress, values, gradient)
    return progress, (job.is_running(progress), *job.ask(progress))


_result = jax.jit(lambda job, progress: job.result(progress))


def _as_pair(returned: Any) -> Any:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise ValueError("With jac=True, fun must return (value, gradient), but returned no such pair.")
    return returned
