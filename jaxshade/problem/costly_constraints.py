"""Connecting constraints that name an entry of the aux, or have workers, to the calls that give their values."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxshade.core.objective import as_pair
from jaxshade.problem.constraints import Condition, Constraints, WithArgs
from jaxshade.problem.host import Host
from jaxshade.problem.host_function import Pieces
from jaxshade.problem.outputs import Output, Outputs, entry

if TYPE_CHECKING:
    from jaxshade.problem.checked import CheckedProblem


def connected(problem: CheckedProblem, constraints: Constraints) -> Constraints:
    constraints = replace(constraints, each=tuple(_with_workers(problem, c) for c in constraints.each))
    named = [c for c in constraints.each if isinstance(c.fun, str)]
    if not named:
        return constraints
    if problem.fun is None or not problem.has_aux or (problem.noisy and not problem.on_host):
        raise ValueError(
            f"The constraint on {named[0].fun!r} reads the aux, so it needs minimize with has_aux=True, and under "
            "noise a host objective. Otherwise give the constraint a function."
        )
    if any(c.kept is not None for c in named):
        raise ValueError(
            "A constraint that reads the aux is known only after the call, so it cannot keep_feasible."
        )
    outputs = _outputs(problem, constraints.barring(), {c.fun: c.lower.size for c in named})

    def reading(key: str) -> Any:
        if problem.on_host:
            return Output(outputs, key)
        return WithArgs(
            lambda x, fun, *args: entry(as_pair(fun(x, *args))[1], key), (problem.fun, *problem.args)
        )

    each = (replace(c, fun=reading(c.fun)) if isinstance(c.fun, str) else c for c in constraints.each)
    return replace(constraints, each=tuple(each))


def _with_workers(problem: CheckedProblem, c: Condition) -> Condition:
    fun, args = (c.fun.fun, c.fun.args) if isinstance(c.fun, WithArgs) else (c.fun, ())
    if not (isinstance(fun, Host) and (fun.workers != 1 or fun.processes or fun.may_fail)):
        return c
    own = replace(problem, fun=replace(fun, vectorized=False), args=args, has_aux="only")
    return replace(c, fun=Output(_outputs(own, None, {None: c.lower.size}), None))


def _outputs(problem: CheckedProblem, barring: Constraints | None, sizes: dict[Any, int]) -> Outputs:
    """Of the problem's function. With an `equality_tol`, the constraints are not measured again."""
    problem = replace(problem, given_constraints=barring, equality_tol=0.0, sign=1)

    def evaluate(points: np.ndarray) -> Pieces:
        with problem.evaluator(is_checked=False, points=len(points)) as evaluator:
            yield from evaluator.evaluate(points)

    return Outputs(evaluate, sizes)
