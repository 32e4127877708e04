"""The user's problem, checked: objective, arguments, bounds, constraints and integers."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxshade.bounds import Box, as_box
from jaxshade.checks import check_number
from jaxshade.driver.constraints import Constraint, as_constraints, with_integers
from jaxshade.driver.inputs import as_args, explaining_untraceable
from jaxshade.driver.plan import Footprint
from jaxshade.engine.freezing import freeze
from jaxshade.engine.objective import Objective
from jaxshade.host import Evaluator, Host
from jaxshade.pytree import is_traced


@dataclasses.dataclass(frozen=True)
class CheckedProblem:
    """`box` is what is searched: `given_box`, widened around integer coordinates.

    If anything in it must be called from Python, all is, and `objective` only knows how to round.
    """

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    constraints: tuple[Constraint, ...]
    given_box: Box
    box: Box
    objective: Objective
    footprint: Footprint
    on_host: bool
    is_traced: bool

    @staticmethod
    def of(
        fun: Any, args: Any, bounds: Any, constraints: Any, equality_tol: float, integrality: Any
    ) -> "CheckedProblem":
        given_box = as_box(bounds)
        _check_dimension(fun, given_box)
        check_number("equality_tol", equality_tol, 0)
        args = as_args(fun, args)
        constraints = as_constraints(constraints, given_box, equality_tol)
        box, integers = with_integers(given_box, integrality)
        on_host = any(isinstance(function, Host) for function in (fun, *(c.fun for c in constraints)))
        if on_host:
            objective, footprint, closes_over_tracer = (
                Objective(None, box.layout, (), integers),
                Footprint(),
                False,
            )
        else:
            objective = Objective(freeze((fun, args)), box.layout, freeze(constraints), integers)
            footprint, closes_over_tracer = _inspect(objective, box)
        traced = closes_over_tracer or is_traced(objective, args, box)
        return CheckedProblem(fun, args, constraints, given_box, box, objective, footprint, on_host, traced)

    def evaluator(self) -> Evaluator:
        fun = self.fun if isinstance(self.fun, Host) else Host(self.fun)
        return Evaluator(fun, self.args, self.box.layout, self.constraints)


def _check_dimension(fun: Any, box: Box) -> None:
    if hasattr(fun, "optimum_value") and getattr(fun, "dim", box.dim) != box.dim:
        raise ValueError(
            f"The problem has {fun.dim} coordinates, but the bounds have {box.dim}. Pass problem.bounds."
        )


def _inspect(objective: Objective, box: Box) -> tuple[Footprint, bool]:
    """Trace the objective, which checks it. Returns its size, and whether it closes over a traced value."""
    with explaining_untraceable():
        traced = jax.make_jaxpr(_evaluate)(objective, jax.ShapeDtypeStruct((_PROBE_ROWS, box.dim), box.dtype))
    outputs = [output.aval for equation in _equations(traced.jaxpr) for output in equation.outvars]
    growing = [array for array in outputs if any(n % _PROBE_ROWS == 0 for n in getattr(array, "shape", ()))]
    # Few of the intermediate arrays are alive at once.
    largest = sorted(array.size * array.dtype.itemsize for array in growing)[-4:]
    point_bytes = max(sum(largest) // _PROBE_ROWS, 2 * box.dim * box.dtype.itemsize)
    return Footprint(point_bytes, operations=len(outputs)), is_traced(traced.consts)


# An unlikely length, by which the arrays that grow with the number of points can be told from the others.
_PROBE_ROWS = 1009
_evaluate = jax.jit(Objective.evaluate)


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for parameter in jax.tree.leaves(list(equation.params.values())):
            if hasattr(parameter, "eqns"):
                yield from _equations(parameter)
