"""The user's problem, checked and traced: objective, arguments, bounds, constraints and integers."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshade.checks import check_choice, check_number
from jaxshade.core.bounds import Box, as_box
from jaxshade.core.fitness import Fitness
from jaxshade.core.objective import Integrality, Needs, Objective, PytreeObjective, as_pair, as_scalar
from jaxshade.core.record import Record
from jaxshade.core.search import Search
from jaxshade.problem.arguments import as_args, explaining_a_missing_key, explaining_untraceable
from jaxshade.problem.constraints import Constraints, as_constraints, with_integers
from jaxshade.problem.derivatives import NOISY, Parametrized, differentiable, refusing
from jaxshade.problem.footprint import Footprint, footprint_of
from jaxshade.problem.host import Evaluator, Host
from jaxshade.problem.precision import Caller
from jaxshade.problem.restoration import Restoration, evaluated, over_rows
from jaxshade.problem.rounding import spread_points
from jaxshade.pytree import is_traced
from jaxshade.tracing.indices import marked, overruns
from jaxshade.tracing.program import draws_64_bits
from jaxshade.tracing.trace import Call, Trace, Traced, is_data

# At so many points the constraints are evaluated before the search, for their spreads.
_SAMPLE = 8


@dataclasses.dataclass(frozen=True)
class CheckedProblem:
    """`box` is what is searched: `given_box`, widened around integer coordinates.

    If anything in it must be called from Python, all is, and `objective` only knows how to round. `fun` is None
    where the user evaluates.
    """

    fun: Any
    args: tuple[Any, ...]
    given_box: Box
    box: Box
    caller: Caller
    given_constraints: Constraints | None = None
    #: Whether the constraints are to be measured by their spreads, and not in their own units.
    scales_constraints: bool = False
    integers: Integrality | None = None
    has_aux: bool = False
    noisy: bool = False
    #: Whether to look for noise and indices out of range, which takes further traces.
    is_thorough: bool = True

    @staticmethod
    def of(
        fun: Any,
        bounds: Any,
        *,
        args: Any = (),
        constraints: Any = (),
        equality_tol: float | None = None,
        integrality: Any = None,
        x0: Any = None,
        has_aux: bool = False,
        noisy: bool = False,
        caller: Caller | None = None,
        narrow: bool = False,
    ) -> "CheckedProblem":
        given_box = as_box(bounds, like=x0, narrow=narrow)
        _check_dimension(fun, given_box)
        check_number("equality_tol", 0 if equality_tol is None else equality_tol, 0)
        args = () if fun is None else as_args(fun, args)
        check_choice("has_aux", has_aux, True, False)
        check_choice("noisy", noisy, True, False)
        box, integers = with_integers(given_box, integrality)
        constraints = as_constraints(constraints, given_box, integers, equality_tol)
        options = equality_tol is None, integers, has_aux, bool(noisy)
        return CheckedProblem(fun, args, given_box, box, caller or Caller.now(), constraints, *options)

    @property
    def on_host(self) -> bool:
        functions = [each.fun for each in self.given_constraints.each] if self.given_constraints else []
        return any(isinstance(function, Host) for function in (self.fun, *functions))

    def is_same_in_float64(self) -> bool:
        """Whether the user's functions can be traced with float64 on, and draw the same random numbers then."""
        if self.on_host:
            return True
        try:
            traces = self.objective.constraints, None if self.noisy else self.objective.function
        except Exception:  # if float64 is not the cause, the trace in float32 raises it again
            return False
        return not any(isinstance(each, Traced) and draws_64_bits(each.program) for each in traces)

    @functools.cached_property
    def constraints(self) -> Constraints | None:
        given = self.given_constraints
        if given is None or not self.scales_constraints:
            return given
        read = self.reader(Constraints.values, given)

        def tables_at(points: Any) -> list[Any]:
            if self.on_host:
                return [np.array(table) for table in zip(*map(read, self.rounded(points)), strict=True)]
            tables = over_rows(*jax.lax.stop_gradient((read, self.rounded(points))))
            return tables if is_traced(tables) else jax.device_get(tables)

        points = self.rounded(spread_points(self.given_box, _SAMPLE))
        measured = given.measured(points, tables_at)
        return jax.lax.stop_gradient(measured) if is_traced(points) else measured

    def reader(self, method: Callable[..., Any], constraints: Constraints) -> Any:
        """A method of the constraints as a function of a flat point."""
        unflatten = self.box.layout.unflatten

        def on_host(point: np.ndarray) -> Any:
            with self.caller.entered():
                return method(constraints, point, lambda flat: unflatten(flat.copy()))

        if self.on_host:
            return on_host
        with explaining_untraceable("A constraint"):
            call = self._call(
                lambda point, constraints: method(constraints, point, unflatten), (constraints,)
            )
            return call.trace("A constraint").traced

    def rounded(self, points: Any) -> Any:
        return points if self.integers is None else self.integers.round(points)

    @functools.cached_property
    def restoration(self) -> Restoration:
        assert self.constraints is not None
        read = self.reader(Constraints.exact_table, self.constraints)
        return Restoration(read, self.given_box, self.constraints.is_real)

    def violations_at(self, points: Any) -> Any:
        return self.restoration.violations(self.rounded(points))

    def restored(self, records: Record, target: Any) -> Record:
        """With each feasible best point moved onto the equalities and evaluated there, or else no longer feasible."""
        if not (self.constraints and self.constraints.has_band):
            return records

        def fitness_at(points: Any, rows: Any) -> Fitness:
            if self.noisy:
                return records.best.fitness  # a mean, which so short a move leaves within its error
            if not self.on_host:
                return evaluated(self.objective, points)
            table: Any = np.zeros((len(points), 2), points.dtype)
            table[rows] = self.evaluate_on_host(points[rows])
            return Fitness(value=table[:, 0], violation=table[:, 1])

        return self.restoration.restored(records, self.rounded(records.best.points), fitness_at, target)

    @functools.cached_property
    def objective(self) -> Objective:
        """Without gradients."""
        if self.on_host:
            return Objective(None, integers=self.integers)
        function: Any = self.value_trace.traced if self._needs_tracing else self.fun
        constraints = None if self.constraints is None else self._constraints_trace.traced
        return Objective(function, constraints, self.integers, takes_key=self._takes_key)

    @functools.cached_property
    def value_trace(self) -> Trace:
        with explaining_a_missing_key(self.fun, self.args) if self._takes_key else contextlib.nullcontext():
            return self._checked(self._call_of_fun(self._as_value), "The objective")

    @functools.cached_property
    def _constraints_trace(self) -> Trace:
        return self._checked(self._call(self._violation, (self.constraints,)), "A constraint")

    @functools.cached_property
    def with_gradients(self) -> Objective:
        """Raises what JAX raises where there is no reverse-mode derivative."""
        of_value = self.value_trace.with_gradient() if self._needs_tracing else None
        of_violation = None if self.constraints is None else self._constraints_trace.with_gradient()
        return dataclasses.replace(
            self.objective, function_with_gradient=of_value, violation_with_gradient=of_violation
        )

    def count_constraints(self) -> int:
        if self.constraints is None:
            return 0
        if self.on_host:
            return self.constraints.rows_to_report(self.box.dim)
        return self.constraint_values_trace.jaxpr.out_avals[0].shape[1]

    @functools.cached_property
    def constraint_values_trace(self) -> Trace:
        def constraint_values(point: Array, constraints: Constraints) -> Array:
            return constraints.table(point, self.box.layout.unflatten).astype(point.dtype)

        call = self._call(constraint_values, (self.constraints,))
        return call.trace("A constraint", check_noise=False)

    def objective_for(self, search: Search) -> Objective:
        """With what this search needs besides fitness."""
        objective = self.with_gradients if Needs.GRADIENT in search.traits.needs else self.objective
        if self.on_host or Needs.CONSTRAINTS not in search.traits.needs:
            return objective
        jacobian = None
        if Needs.GRADIENT in search.traits.needs:
            jacobian = self.constraint_values_trace.derivative(
                lambda read: jax.jacrev(lambda point: read(point)[0])
            )
        return dataclasses.replace(
            objective, constraint_values=self.constraint_values_trace.traced, jacobian=jacobian
        )

    def is_differentiable(self) -> bool:
        """Reverse mode fails on a `while_loop` or a callback, which finite differences take in their stride."""
        if self.fun is None or self.on_host or self.noisy:
            return False
        _ = self.objective
        try:
            _ = self.with_gradients
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True

    def is_unrolled(self) -> bool:
        traces = (self.objective.function, self.objective.constraints)
        return any(trace.program.is_unrolled for trace in traces if isinstance(trace, Traced))

    def with_given_gradient(self, both: Callable[..., Any]) -> Objective:
        """`both(x, *args)` returns the value and the gradient."""

        def flat(function: Callable[[Any], Any]) -> Callable[[Array], Any]:
            def value_and_gradient(point: Array) -> tuple[Array, Array]:
                value, gradient = function(self.box.layout.unflatten(point))
                gradient = self.box.layout.flatten(gradient, "The gradient")
                return as_scalar(value, jnp).astype(point.dtype), jnp.asarray(gradient, point.dtype)

            return value_and_gradient

        traced = self._checked(self._call(both, self.args, flat), "The gradient").traced
        return dataclasses.replace(self.objective, function_with_gradient=traced)

    def with_derivatives(self, x: Array, value: Array) -> tuple[Array, Array]:
        """A minimizer and its value, as differentiable functions of the problem's data."""
        if not is_traced(self.objective, self.box):
            return x, value
        if self.noisy:
            return refusing(NOISY, (self.value_trace.traced.constants, self.box), x, value)
        if not self._needs_tracing:
            function = Parametrized(lambda point, problem: problem(point).astype(point.dtype), self.fun)
        else:
            function = Parametrized(*self.value_trace.as_function())
        return differentiable(function, self.objective, self.box, x, value)

    def aux_of(self, records: Record) -> Any:
        """The second output of a JAX objective at each run's best point."""
        points = records.best.points
        if not is_traced(self.objective, points) or self.constraints or self.noisy:
            aux = _aux_at(self.objective, self._aux_trace.traced, points)
            return aux if is_traced(aux) else self.caller.arrays(aux)
        # Only the whole trace can be differentiated.
        return jax.vmap(self._aux_trace.whole)(self.objective.rounded(points))

    @functools.cached_property
    def _aux_trace(self) -> Trace:
        return self._call_of_fun(self._as_aux).trace("The objective", check_noise=False)

    @functools.cached_property
    def footprint(self) -> Footprint:
        return Footprint(on_host=True) if self.on_host else footprint_of(self.objective, self.box)

    def evaluator(self, *, with_constraint_values: bool = False, is_checked: bool = True) -> Evaluator:
        fun = self.fun if isinstance(self.fun, Host) else Host(self.fun)
        constraints = self.constraints
        if constraints is not None and with_constraint_values:
            constraints = dataclasses.replace(constraints, reported_rows=self.count_constraints())
        # An objective that is written in JAX stays in the search's precision.
        within: Any = self.caller.entered if fun is self.fun else contextlib.nullcontext
        return Evaluator(
            fun, self.args, self.box.layout, constraints, self.has_aux, self.noisy, within, is_checked
        )

    def evaluate_on_host(self, points: np.ndarray) -> np.ndarray:
        """A row for each point, with its value and its violation."""
        table = np.zeros((len(points), 2))
        with self.evaluator(is_checked=False) as evaluator:
            for rows, found in evaluator.evaluate(points):
                table[rows, 0], table[rows, 1] = found.values, found.violations
        return table

    @property
    def _needs_tracing(self) -> bool:
        is_pytree = isinstance(self.fun, PytreeObjective) and not (self.args or self.has_aux or self.noisy)
        return self.fun is not None and not is_pytree

    @property
    def _takes_key(self) -> bool:
        return self.noisy and self.fun is not None

    def _call_of_fun(self, through: Callable[[Any], Any]) -> Call:
        call = self._call(self.fun, self.args, through)
        if not self._takes_key:
            return call

        def with_key(fun: Callable[..., Any]) -> Callable[[Array, Array], Any]:
            def of_words(point: Array, words: Array) -> Any:
                return through(lambda x: fun(x, jax.random.wrap_key_data(words, impl="threefry2x32")))(point)

            return of_words

        return Call(self.fun, self.args, (*call.inputs, jax.ShapeDtypeStruct((2,), jnp.uint32)), with_key)

    def _call(self, fun: Any, args: tuple[Any, ...], through: Callable[[Any], Any] = lambda fun: fun) -> Call:
        return Call(fun, args, (jax.ShapeDtypeStruct((self.box.dim,), self.box.dtype),), through)

    def _as_value(self, fun: Callable[[Any], Any]) -> Callable[[Array], Array]:
        def value(point: Array) -> Array:
            returned = fun(self.box.layout.unflatten(point))
            if self.has_aux:
                returned, aux = as_pair(returned)
                _check_aux(aux)
            return as_scalar(returned, jnp).astype(point.dtype)

        return value

    def _as_aux(self, fun: Callable[[Any], Any]) -> Callable[[Array], Any]:
        return lambda point: fun(self.box.layout.unflatten(point))[1]

    def _violation(self, point: Array, constraints: Constraints) -> tuple[Array, Array | None]:
        violation, barred = constraints(point, self.box.layout.unflatten)
        return jnp.asarray(violation, point.dtype), barred

    @property
    def traces(self) -> tuple[Trace | None, Trace | None]:
        """Of the objective and of the constraints, where they are JAX's."""
        if self.on_host:
            return None, None
        return (
            self.value_trace if self._needs_tracing else None,
            self._constraints_trace if self.constraints else None,
        )

    def marked_row(self) -> Traced | None:
        """For `relies_on_overruns`, if some index may be out of range."""
        may_overrun = any(True for trace in self.traces if trace for _ in overruns(trace))
        if not may_overrun:
            return None
        # Another trace of a differential equation's solver would take longer than its search.
        is_all = self._needs_tracing and not (self.constraints or self.noisy)
        return marked(self.value_trace if is_all else self.table_row(self.box.dtype))

    def table_row(self, dtype: Any) -> Trace:
        """From a flat point of this dtype to the objective's value and then all values of the constraints."""

        def row(point: Array, fun: Any, args: Any, constraints: Constraints | None) -> Array:
            x = self.box.layout.unflatten(point)
            value = jnp.zeros((), dtype)
            if fun is not None:
                keys = [jax.random.key(np.uint32(0))] if self.noisy else []
                returned = fun(x, *keys, *args)
                value = as_scalar(returned[0] if self.has_aux else returned, jnp)
            values = constraints.values(point, self.box.layout.unflatten) if constraints else ()
            return jnp.concatenate([value[None], *values]).astype(dtype)

        inputs = self.fun, self.args, self.given_constraints
        call = Call(row, inputs, (jax.ShapeDtypeStruct((self.box.dim,), dtype),))
        return call.trace("The objective", check_noise=self.box.dtype != dtype)

    def _checked(self, call: Call, name: str) -> Trace:
        with explaining_untraceable(name):
            trace = call.trace(name, check_noise=self.is_thorough)
        if self.is_thorough:
            _check_indices(trace, name, self.box.dim)
        return trace


_aux_at = jax.jit(Objective.apply)


def _check_aux(aux: Any) -> None:
    for leaf in jax.tree.leaves(aux):
        if not (is_data(leaf) or isinstance(leaf, int)):
            raise TypeError(
                f"A JAX objective's aux must hold only numbers and arrays, but holds {leaf!r:.80}."
            )


def _check_dimension(fun: Any, box: Box) -> None:
    if hasattr(fun, "optimum_value") and getattr(fun, "dim", box.dim) != box.dim:
        raise ValueError(
            f"The problem has {fun.dim} coordinates, but the bounds have {box.dim}. Pass problem.bounds."
        )


def _check_indices(trace: Trace, name: str, dim: int) -> None:
    for index, size, of_input, is_write in overruns(trace):
        if index is not None:
            what = f"index {index}, which is out of range for an axis of size {size}, and JAX would"
            if is_write:
                raise ValueError(
                    f"{name} writes {what} drop that. If that is meant, write to a spare last element."
                )
            advice = f" Otherwise give bounds for every coordinate; now there are {dim}." if of_input else ""
            raise ValueError(
                f"{name} reads {what} read the nearest element instead. If that is meant, write "
                f'array.at[index].get(mode="clip").{advice}'
            )
