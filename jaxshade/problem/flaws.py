"""What makes the best point of a finished run no answer, although its value is finite."""

import contextlib
from typing import Any

import jax
import numpy as np

from jaxshade.core.bounds import Box
from jaxshade.problem import rounding
from jaxshade.problem.checked import CheckedProblem
from jaxshade.pytree import float64_on, promoting_as_numpy
from jaxshade.tracing.indices import overruns, relies_on_overruns
from jaxshade.tracing.program import draws_64_bits
from jaxshade.tracing.trace import Traced

# The points from all over the box, and those near each run's best one. A host objective may be costly.
_SPREAD, _NEARBY, _NEARBY_ON_HOST = 8, 5, 1


@promoting_as_numpy()
def flaws_of(
    problem: CheckedProblem, x: Any, values: Any, box: Box | None = None, first_values: Any = ()
) -> tuple[Any, Any]:
    """For each row of x, whether float32 has spoilt it, and whether its value rests on an index out of range.

    Args:
        box: A finite one, in place of the problem's.
        first_values: The first that a host objective returned, each after its point.
    """
    x, box = problem.rounded(x), box or problem.given_box
    traces = [f for f in (problem.objective.function, problem.objective.constraints) if isinstance(f, Traced)]
    is_narrow = box.dtype == np.float32 or any(trace.program.computes_in_float32 for trace in traces[:1])
    is_narrow = is_narrow or (
        problem.on_host and rounding.may_be_spoilt(values, [value for _, value in first_values])
    )
    may_overrun = any(True for trace in traces for _ in overruns(trace))
    row = problem.table_row(box.dtype) if (is_narrow or may_overrun) and not problem.on_host else None
    is_out = relies_on_overruns(jax.lax.stop_gradient(row), x) if may_overrun else False
    if not is_narrow:
        return False, is_out
    spread = problem.rounded(rounding.spread_points(box, _SPREAD))
    nearby = problem.rounded(rounding.nearby_points(box, x, _NEARBY if row else _NEARBY_ON_HOST))
    if row is None:
        return _is_spoilt_on_host(problem, values, spread, nearby[0]), is_out
    wide = _in_float64(problem) if box.dtype == np.float32 and not row.program.calls_python else None
    return rounding.is_spoilt_in_jax(row, wide, x, spread, nearby), is_out


def _in_float64(problem: CheckedProblem) -> Traced | None:
    with float64_on(), contextlib.suppress(Exception):  # it can be traced only in float32
        wide = problem.table_row(np.float64)
        return None if draws_64_bits(wide.program) and not problem.caller.float64 else wide
    return None


def _is_spoilt_on_host(problem: CheckedProblem, values: Any, spread: np.ndarray, nearby: np.ndarray) -> Any:
    if np.isnan(nearby).any():
        return False  # some run has made no evaluation

    def column(points: np.ndarray) -> np.ndarray:
        return problem.evaluate_on_host(points)[:, :1]

    at_spread, narrow, wide = column(spread), None, None
    with contextlib.suppress(Exception):  # it may take only float32
        if nearby.dtype == np.float32 and not problem.noisy:
            narrow, wide = column(nearby)[None], column(nearby.astype(float))[None]
    return rounding.is_spoilt(np.asarray(values, float)[:, None], at_spread, narrow, wide, at_spread)
