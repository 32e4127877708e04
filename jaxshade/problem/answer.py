"""What is done with each run's best point once it has been found: a last move, derivatives, and the aux."""

import functools
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxshade.core.fitness import Fitness
from jaxshade.core.objective import Objective
from jaxshade.core.record import Record
from jaxshade.problem.checked import CheckedProblem
from jaxshade.problem.derivatives import NOISY, Parametrized, differentiable, refusing
from jaxshade.problem.ends import Probe
from jaxshade.problem.restoration import evaluated
from jaxshade.pytree import held_constant, is_traced

_aux_at = jax.jit(Objective.apply)


def fitness_at(problem: CheckedProblem, points: Any, rows: Any = slice(None)) -> Fitness:
    """A host objective is called only for these rows."""
    if not problem.on_host:
        return evaluated(problem.objective, points)
    table: Any = np.zeros((len(points), 2), points.dtype)
    table[rows] = problem.evaluate_on_host(points[rows])
    return Fitness(value=table[:, 0], violation=table[:, 1])


def probe_of(problem: CheckedProblem) -> Probe | None:
    """None where one value says nothing, or where the user counts on the objective being called `nfev` times."""
    if problem.noisy or problem.objective.calls_python:
        return None
    if problem.on_host:
        return functools.partial(_tried_on_host, problem) if problem.space.gives_scalars else None
    return jax.tree_util.Partial(evaluated, held_constant(problem.objective))


def _tried_on_host(problem: CheckedProblem, points: np.ndarray) -> Fitness:
    """The search may never have been on a bound, so a function may fail there, as a logarithm does at 0."""
    try:
        return fitness_at(problem, points)
    except Exception:
        if len(points) == 1:
            worst: Any = np.full(1, np.inf)
            return Fitness(value=worst, violation=worst)
    each = [_tried_on_host(problem, point[None]) for point in points]
    return jax.tree.map(lambda *rows: np.concatenate(rows), *each)


def restored(problem: CheckedProblem, records: Record, target: Any) -> Record:
    """With each feasible best point moved onto the equalities and evaluated there, or else no longer feasible."""
    if not (problem.constraints and problem.constraints.has_band):
        return records

    def after_the_move(points: Any, rows: Any) -> Fitness:
        # Under noise it is a mean, which so short a move leaves within its error.
        return records.best.fitness if problem.noisy else fitness_at(problem, points, rows)

    points = problem.space.rounded(records.best.points)
    return problem.restoration.restored(records, points, after_the_move, target)


def with_derivatives(problem: CheckedProblem, x: Array, value: Array) -> tuple[Array, Array]:
    """A minimizer and its value, as differentiable functions of the problem's data."""
    if not is_traced(problem.objective, problem.box):
        return x, value
    if problem.noisy:
        return refusing(NOISY, (problem.value_trace.traced.constants, problem.box), x, value)
    if problem.needs_tracing:
        function = Parametrized(*problem.value_trace.as_function())
    else:
        function = Parametrized(lambda point, fun: fun(point).astype(point.dtype), problem.fun)
    return differentiable(function, problem.objective, problem.box, x, value)


def records_with_derivatives(problem: CheckedProblem, records: Record) -> Record:
    best = records.best
    x, value = with_derivatives(problem, best.points, best.fitness.value)
    return replace(records, best=replace(best, points=x, fitness=replace(best.fitness, value=value)))


def aux_of(problem: CheckedProblem, records: Record) -> Any:
    """The second output of a JAX objective at each run's best point."""
    points = records.best.points
    if not is_traced(problem.objective, points) or problem.constraints or problem.noisy:
        aux = _aux_at(problem.objective, problem.aux_trace.traced, points)
        return aux if is_traced(aux) else problem.caller.arrays(aux)
    # Only the whole trace can be differentiated.
    return jax.vmap(problem.aux_trace.whole)(problem.space.rounded(points))
