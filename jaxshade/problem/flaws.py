"""What makes the best point of a finished run no answer, although its value is finite."""

import contextlib
import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxshade.core.bounds import Box
from jaxshade.core.objective import Objective
from jaxshade.problem import rounding
from jaxshade.problem.checked import CheckedProblem
from jaxshade.problem.host import Host
from jaxshade.pytree import array_module, float64_on, held_constant, promoting_as_numpy
from jaxshade.tracing.indices import relies_on_overruns
from jaxshade.tracing.program import draws_64_bits
from jaxshade.tracing.trace import Traced

# An objective counts as constant once so many points have had one value. A host objective may be costly.
_MOST_PROBES, _MOST_PROBES_ON_HOST = 1000, 50


@promoting_as_numpy()
def flaws_of(
    problem: CheckedProblem,
    x: Any,
    values: Any,
    box: Box | None = None,
    seen: Any = (),
    target: Any = None,
    may_be_constant: Any = True,
) -> tuple[Any, Any]:
    """For each row of x, whether rounding has spoilt it, and whether its value rests on an index out of range.

    Args:
        box: A finite one, in place of the problem's.
        seen: Some other values that the objective has had.
        may_be_constant: If not, that check is spared, with its compilation.
    """
    x, is_real = problem.space.rounded(x), problem.space.is_real
    box = box or problem.space.ordinary_box(held_constant(x))
    if problem.on_host and np.isnan(x).any():
        return False, False  # some run has made no evaluation
    is_constant = may_be_constant and _is_constant(problem, box, x, values, seen)
    if target is not None:
        is_constant = is_constant & (values > target)
    if problem.on_host:
        tables = functools.partial(_table_on_host, problem), None if problem.noisy else _wide_on_host(problem)
        found = np.asarray(x), np.asarray(values)
        return is_constant | rounding.is_spoilt_on_host(*tables, box, is_real, *found, seen), False
    is_out = False if (row := problem.marked_row()) is None else relies_on_overruns(row, x)
    is_narrow = [
        box.dtype == np.float32 or bool(trace and trace.traced.program.computes_in_float32)
        for trace in problem.traces
    ]
    if not any(is_narrow):
        return is_constant, is_out
    row = problem.table_row(box.dtype).traced
    wide = _in_float64(problem) if box.dtype == np.float32 and not row.program.calls_python else None
    return is_constant | rounding.is_spoilt_in_jax(row, wide, box, is_real, x, is_narrow), is_out


def _is_constant(problem: CheckedProblem, box: Box, x: Any, values: Any, seen: Any) -> Any:
    """As after underflow. With constraints, a constant asks for any feasible point."""
    if problem.constraints or problem.noisy or not (problem.on_host or problem.traces[0]):
        return False
    is_free = array_module(box).any(box.width > 0)
    if not problem.on_host:
        return is_free & _has_one_value(problem.objective, box, x[0])
    # A single evaluation was not meant as a search.
    if len(seen) == 1 or len(np.unique(np.append(values, seen))) > 1:
        return False
    points = problem.space.rounded(rounding.spread_points(box, _MOST_PROBES_ON_HOST))
    with problem.evaluator(is_checked=False, points=1) as evaluator:
        found = (next(evaluator.evaluate(point[None]))[1].values.astype(box.dtype) for point in points)
        return is_free and np.isfinite(values[0]) and all(value == values[0] for value in found)


@jax.jit
def _has_one_value(objective: Objective, box: Box, x: Any) -> Any:
    objective, box, x = jax.lax.stop_gradient((objective, box, x))
    strides = np.random.RandomState(0).uniform(size=box.dim).astype(box.dtype)

    def look(carry: Any) -> Any:
        count, first, _ = carry
        value = objective.evaluate(jnp.where(count > 0, box.at(count * strides % 1), x)[None]).value[0]
        first = jnp.where(count > 0, first, value)
        return count + 1, first, value == first

    zero = jnp.zeros((), box.dtype)
    return jax.lax.while_loop(lambda c: c[2] & (c[0] <= _MOST_PROBES), look, (zero, zero, jnp.bool_(True)))[2]


def _in_float64(problem: CheckedProblem) -> Traced | None:
    with float64_on(), contextlib.suppress(Exception):  # it can be traced only in float32
        wide = problem.table_row(np.float64).traced
        return None if draws_64_bits(wide.program) and not problem.caller.float64 else wide
    return None


def _table_on_host(problem: CheckedProblem, points: np.ndarray, with_objective: bool = True) -> np.ndarray:
    columns = [problem.evaluate_on_host(points)[:, :1] if with_objective else np.zeros((len(points), 1))]
    if problem.constraints:
        columns += problem.gauge.tables(points)
    return np.hstack(columns)


def _wide_on_host(problem: CheckedProblem) -> Any:
    """JAX's setting reaches only this thread, so a count of workers is set aside."""
    fun = problem.fun
    if isinstance(fun, Host) and isinstance(fun.workers, int) and not fun.processes:
        fun = dataclasses.replace(fun, workers=1)
    caller = dataclasses.replace(problem.caller, float64=True)
    return functools.partial(
        _table_on_host, dataclasses.replace(problem, fun=fun, caller=caller, equality_tol=0.0)
    )
