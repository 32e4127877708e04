"""`lbfgsb` and `mts_ls1`: the local searches on their own, from one starting point."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxshade.bounds import Bounds, Box, as_box, is_traced
from jaxshade.driver import inputs
from jaxshade.engine.freezing import freeze, thaw
from jaxshade.engine.objective import Objective, as_scalar
from jaxshade.host import Evaluator, Host
from jaxshade.local.descent import Descent, DescentState, Differences, even_rows
from jaxshade.local.implicit import differentiable
from jaxshade.local.lbfgsb import FTOL, GTOL, Lbfgsb
from jaxshade.local.mts import FIRST_STEP, Mts, MtsState
from jaxshade.local.result import LocalResult, LocalStatus
from jaxshade.parts.random import Random
from jaxshade.parts.rows import argsort
from jaxshade.parts.settings import check_number
from jaxshade.pytree import module, state

_DEFAULT_GRADIENTS = 15_000
# So wide that on a problem of ordinary scale the first step, and hence the whole path, is SciPy's.
_FIRST_LENGTHS = (1e-3, 1e6)


def lbfgsb(
    fun: Callable[..., Any],
    x0: Any,
    bounds: Any = None,
    *,
    args: tuple[Any, ...] = (),
    jac: Callable[..., Any] | str | bool | None = None,
    max_evals: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    ftol: ArrayLike = FTOL,
    gtol: ArrayLike = GTOL,
    memory: int = 10,
    max_line_steps: ArrayLike = 20,
) -> LocalResult:
    """Minimize a smooth function in a box by L-BFGS-B. Works under `jit`, `vmap` and `grad`.

    This is the method of Byrd, Lu, Nocedal and Zhu (1995) as revised by Morales and Nocedal (2011), which
    SciPy uses. It differs from SciPy's in that its first step and its tolerances adapt to extreme scales,
    it backs away from values that are not finite, and it never exceeds `max_evals`.

    Args:
        fun: `fun(x, *args) -> scalar`, or a `jaxshade.host` function.
        x0: The starting point, inside the bounds and with their structure.
        bounds: As for `minimize`, but they may be infinite or None.
        args: Further arguments of `fun` and `jac`.
        jac: "autodiff" (the default), "finite-differences" (the default for a host function), a function
            `jac(x, *args)` that gives the gradient, or True if `fun` returns the value and the gradient.
        max_evals: The most evaluations of `fun`. By default enough for 15,000 gradients.
        max_iter: The most iterations.
        ftol: Stop when an iteration gains at most `ftol * max(|f|, min(1, gain since the start))`.
        gtol: Stop when the projected gradient's largest entry is at most `gtol * min(1, its first value)`.
        memory: How many steps the quasi-Newton model remembers.
        max_line_steps: The most trials in one line search.
    """
    box = as_box(_unbounded(x0) if bounds is None else bounds, finite=False)
    x, args = box.start(x0), _checked_call(fun, args)
    jac = _checked_jac(jac, fun)
    check_number("memory", memory, 1, whole=True)
    by_differences = jac == "finite-differences"
    if max_evals is None:
        max_evals = min(_DEFAULT_GRADIENTS * (box.dim + 1 if by_differences else 1), inputs.MOST_EVALUATIONS)
    method = Lbfgsb(
        box.lower,
        box.upper,
        ftol=inputs.as_scalar_input("ftol", ftol, box.dtype, 0),
        gtol=inputs.as_scalar_input("gtol", gtol, box.dtype, 0),
        max_iter=_count("max_iter", inputs.MOST_EVALUATIONS if max_iter is None else max_iter),
        max_line_steps=_count("max_line_steps", max_line_steps),
        memory=int(memory),
        first_lengths=_FIRST_LENGTHS,
    )
    differences = Differences(box.lower, box.upper, 1.0, even_rows(box.dim)) if by_differences else None
    job = _LbfgsbJob(box, x, _count("max_evals", max_evals), Descent(method, differences))
    if isinstance(fun, Host):
        return _drive_on_host(job, fun, args, None if by_differences else jac)
    objective = Objective(freeze((_ValueOf(fun) if jac is True else fun, args)), box.layout)
    return _drive(job, objective, freeze(jac))


def mts_ls1(
    fun: Callable[..., Any],
    x0: Any,
    bounds: Any,
    *,
    args: tuple[Any, ...] = (),
    max_evals: ArrayLike | None = None,
    first_step: ArrayLike = FIRST_STEP,
    seed: ArrayLike = 0,
) -> LocalResult:
    """Minimize in a box by MTS-LS1, a search along the coordinates that needs no gradient.

    This is the first local search of Tseng and Chen (2008), in the form that SHADE-ILS gives it: it spends most
    evaluations on the coordinates that gain most. It is strong on separable functions and weak on rotated ones.
    Works under `jit` and `vmap`.

    Args:
        fun: `fun(x, *args) -> scalar`, or a `jaxshade.host` function.
        x0: The starting point, inside the bounds and with their structure.
        bounds: As for `minimize`.
        args: Further arguments of `fun`.
        max_evals: The evaluations to spend, the one at `x0` included. By default 500 for each coordinate.
        first_step: As a share of each coordinate's width. A step that has shrunk to nothing returns to it.
        seed: An integer or a JAX key, for the order of the first sweep.
    """
    box = as_box(bounds)
    x, args = box.start(x0), _checked_call(fun, args)
    max_evals = _count(
        "max_evals", min(500 * box.dim, inputs.MOST_EVALUATIONS) if max_evals is None else max_evals
    )
    first_step = inputs.as_scalar_input("first_step", first_step, box.dtype, 0)
    if not is_traced(first_step) and not 0 < first_step <= 1:
        raise ValueError(
            f"first_step is a share of the box's width, above 0 and at most 1, but is {first_step}."
        )
    job = _MtsJob(box, x, max_evals, first_step, inputs.as_seed(seed))
    if isinstance(fun, Host):
        return _drive_on_host(job, fun, args, None)
    return _drive(job, Objective(freeze((fun, args)), box.layout), None)


@state
class _Progress:
    machine: Any
    nfev: Array


@module
class _Job:
    """A machine with its start and its budget, in the one form that both drivers run."""

    box: Box
    x0: Array
    max_evals: Array

    def start(self) -> _Progress:
        raise NotImplementedError

    def ask(self, progress: _Progress) -> tuple[Array, Array]:
        raise NotImplementedError

    def tell(self, progress: _Progress, values: Array, gradient: Array | None) -> _Progress:
        raise NotImplementedError

    def result(self, progress: _Progress) -> LocalResult:
        raise NotImplementedError

    def is_running(self, progress: _Progress) -> Array:
        return self._is_valid() & (progress.nfev < self.max_evals)

    def _is_valid(self) -> Array:
        return jnp.all((self.box.lower <= self.x0) & (self.x0 <= self.box.upper) & jnp.isfinite(self.x0))

    def _result(
        self, x: Array, value: Array, status: ArrayLike, success: ArrayLike, **counts: Array
    ) -> LocalResult:
        finite = jnp.isfinite(value)
        status = jnp.where(finite, status, LocalStatus.NOT_FINITE.value)
        status = jnp.where(self._is_valid(), status, LocalStatus.BAD_INPUT.value).astype(jnp.int32)
        return LocalResult(x=x, fun=value, status=status, success=finite & success, **counts)


@module
class _LbfgsbJob(_Job):
    unscaled: Descent

    @property
    def descent(self) -> Descent:
        """Lengths are taken to be about those of x0, or 1, unless the box is much smaller or larger."""
        width, eps = self.box.width, float(jnp.finfo(self.box.dtype).eps)
        least = jnp.where(jnp.isfinite(width), jnp.maximum(eps ** (1 / 3) * width, 1), 1)
        length = jnp.max(jnp.minimum(jnp.maximum(jnp.abs(self.x0), least), width))
        method: Any = self.unscaled.method
        differences = self.unscaled.differences and replace(self.unscaled.differences, least_size=least)
        return Descent(replace(method, unit=jnp.where(length > 0, length, 1)), differences)

    def start(self) -> _Progress:
        return _Progress(machine=self.descent.start(self.x0), nfev=jnp.int32(0))

    def is_running(self, progress: _Progress) -> Array:
        return super().is_running(progress) & self.descent.running(progress.machine)

    def ask(self, progress: _Progress) -> tuple[Array, Array]:
        points, live = self.descent.ask(progress.machine)
        return points, live & (jnp.arange(len(live)) < self.max_evals - progress.nfev)

    def tell(self, progress: _Progress, values: Array, gradient: Array | None) -> _Progress:
        live = self.ask(progress)[1]
        machine = self.descent.tell(progress.machine, values, live, gradient)
        return _Progress(machine=machine, nfev=progress.nfev + jnp.sum(live, dtype=jnp.int32))

    def result(self, progress: _Progress) -> LocalResult:
        machine: DescentState = progress.machine
        status = jnp.where(
            self.descent.running(machine), LocalStatus.BUDGET_SPENT.value, machine.method.status
        )
        converged = (status == LocalStatus.SMALL_GRADIENT.value) | (
            status == LocalStatus.SMALL_DECREASE.value
        )
        njev = jnp.int32(0) if self.unscaled.differences else progress.nfev
        return self._result(
            machine.x,
            machine.value,
            status,
            converged,
            nfev=progress.nfev,
            njev=njev,
            nit=machine.method.iterations,
        )


@module
class _MtsJob(_Job):
    first_step: Array
    key: Array

    @property
    def mts(self) -> Mts:
        return Mts.in_box(self.box, self.first_step, alone=True)

    def start(self) -> _Progress:
        order = argsort(Random(self.key, 0, 1, self.box.dtype).uniform(self.box.dim)[0])
        return _Progress(
            machine=self.mts.start(self.x0, None, self.mts.first_steps, order), nfev=jnp.int32(0)
        )

    def ask(self, progress: _Progress) -> tuple[Array, Array]:
        return progress.machine.point[None], jnp.ones(1, bool)

    def tell(self, progress: _Progress, values: Array, gradient: Array | None) -> _Progress:
        return _Progress(machine=self.mts.tell(progress.machine, values[0]), nfev=progress.nfev + 1)

    def result(self, progress: _Progress) -> LocalResult:
        machine: MtsState = progress.machine
        counts = {"nfev": progress.nfev, "njev": jnp.int32(0), "nit": jnp.maximum(machine.probes, 0)}
        return self._result(machine.x, machine.value, LocalStatus.BUDGET_SPENT.value, True, **counts)

    def _is_valid(self) -> Array:
        return super()._is_valid() & self.box.is_valid()


@module
class _ValueOf:
    """The first output of a function that returns its value and its gradient."""

    both: Callable[..., Any]

    def __call__(self, x: Any, *args: Any) -> Any:
        return _as_pair(self.both(x, *args))[0]


def _drive(job: _Job, objective: Objective, jac: Any) -> LocalResult:
    with inputs.explaining_untraceable():
        result = _search(job, objective, jac)
    x, value = differentiable(objective, job.box, result.x, result.fun)
    return replace(result, x=job.box.layout.unflatten(x), fun=value)


@jax.jit
def _search(job: _Job, objective: Objective, jac: Any) -> LocalResult:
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

    def step(progress: _Progress) -> _Progress:
        return job.tell(progress, *jax.lax.stop_gradient(evaluate(job.ask(progress)[0])))

    return job.result(jax.lax.while_loop(job.is_running, step, job.start()))


def _drive_on_host(job: _Job, fun: Host, args: tuple[Any, ...], jac: Any) -> LocalResult:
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
def _start_and_ask(job: _Job) -> tuple[_Progress, tuple[Array, ...]]:
    progress = job.start()
    return progress, (job.is_running(progress), *job.ask(progress))


@jax.jit
def _tell_and_ask(
    job: _Job, progress: _Progress, values: Array, gradient: Array | None
) -> tuple[_Progress, tuple[Array, ...]]:
    progress = job.tell(progress, values, gradient)
    return progress, (job.is_running(progress), *job.ask(progress))


_result = jax.jit(lambda job, progress: job.result(progress))


def _unbounded(x0: Any) -> Bounds:
    """Infinite bounds with the structure and the precision of x0."""
    if type(x0) in (list, tuple) and all(np.isscalar(entry) for entry in x0):
        x0 = np.asarray(x0)

    def filled(bound: float) -> Any:
        return jax.tree.map(lambda leaf: np.full(np.shape(leaf), bound, jnp.result_type(leaf, float)), x0)

    return Bounds(filled(-math.inf), filled(math.inf))


def _checked_call(fun: Any, args: Any) -> tuple[Any, ...]:
    if not callable(fun):
        raise TypeError(f"fun must be a function of (x, *args), but is {fun!r:.100}.")
    return args if type(args) is tuple else (args,)


def _checked_jac(jac: Any, fun: Any) -> Any:
    if jac is None:
        return "finite-differences" if isinstance(fun, Host) else "autodiff"
    if not (
        jac is True or callable(jac) or (isinstance(jac, str) and jac in ("autodiff", "finite-differences"))
    ):
        raise ValueError(f'jac must be "autodiff", "finite-differences", a function or True, but is {jac!r}.')
    if isinstance(fun, Host) and jac == "autodiff":
        raise ValueError(
            'A host function cannot be differentiated. Pass its gradient as jac, or "finite-differences".'
        )
    return jac


def _as_pair(returned: Any) -> Any:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise ValueError("With jac=True, fun must return (value, gradient), but returned no such pair.")
    return returned


def _count(name: str, value: Any) -> Any:
    """Unlike the budget of `minimize`, these counts shape no array, so they may be traced."""
    return value.astype(jnp.int32) if is_traced(value) else np.int32(inputs.as_count(name, value))
