"""The user's problem, checked and traced as functions of a flat point."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshade.checks import check_choice, check_number
from jaxshade.core.bounds import Box
from jaxshade.core.objective import Integrality, Needs, Objective, PytreeObjective, as_pair, as_scalar
from jaxshade.core.search import Search
from jaxshade.problem import arguments
from jaxshade.problem.arguments import as_args, explaining_a_missing_key, explaining_untraceable
from jaxshade.problem.constraints import Constraints, as_constraints, named_constraints
from jaxshade.problem.costly_constraints import connected
from jaxshade.problem.deadline import Deadline
from jaxshade.problem.footprint import Footprint, footprint_of
from jaxshade.problem.gauge import Gauge
from jaxshade.problem.host import Evaluator, Host
from jaxshade.problem.precision import Caller
from jaxshade.problem.restoration import Restoration
from jaxshade.problem.rounding import spread_points
from jaxshade.problem.variables.reading import read_space
from jaxshade.problem.variables.space import Space
from jaxshade.tracing.indices import marked, overruns
from jaxshade.tracing.program import draws_64_bits
from jaxshade.tracing.trace import Call, Trace, Traced


@dataclasses.dataclass(frozen=True)
class CheckedProblem:
    """If anything in it must be called from Python, all is, and `objective` only knows how to round.

    `fun` is None where the user evaluates.
    """

    fun: Any
    args: tuple[Any, ...]
    space: Space
    caller: Caller
    given_constraints: Constraints | None = None
    #: With None, the constraints are measured by their spreads, and not in their own units.
    equality_tol: float | None = None
    has_aux: bool | Literal["only"] = False
    noisy: bool = False
    #: -1 where the user maximizes. The library's own functions give the values that are minimized.
    sign: int = 1
    #: Whether to look for noise and indices out of range, which takes further traces.
    is_thorough: bool = True
    deadline: Deadline = dataclasses.field(default_factory=Deadline)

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
        maximize: bool = False,
        caller: Caller | None = None,
        narrow: bool = False,
        deadline: float | None = None,
    ) -> "CheckedProblem":
        functions = [fun, *(getattr(each, "fun", None) for each in named_constraints(constraints).values())]
        on_host = any(isinstance(function, Host) for function in functions)
        space = read_space(bounds, x0=x0, integrality=integrality, on_host=on_host, narrow=narrow)
        arguments.check_dimension(fun, space)
        check_number("equality_tol", 0 if equality_tol is None else equality_tol, 0)
        args = arguments.as_tuple(args) if fun is None else as_args(fun, args)
        for name, flag in {"has_aux": has_aux, "noisy": noisy, "maximize": maximize}.items():
            check_choice(name, flag, True, False)
        constraints = as_constraints(constraints, space, equality_tol, args)
        options = equality_tol, has_aux, noisy, -1 if maximize else 1
        problem = CheckedProblem(
            fun, args, space, caller or Caller.now(), constraints, *options, deadline=Deadline(deadline)
        )
        return dataclasses.replace(problem, given_constraints=constraints and connected(problem, constraints))

    @property
    def box(self) -> Box:
        return self.space.box

    @property
    def integers(self) -> Integrality | None:
        return self.space.integers

    @property
    def on_host(self) -> bool:
        return isinstance(self.fun, Host) or self.space.is_for_host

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
        if given is None or self.equality_tol is not None:
            return given
        box = self.space.ordinary_box()
        points = self.space.rounded(spread_points(box, Gauge.ROWS))
        return given.measured(box, points, lambda points: self.gauge.tables(self.space.rounded(points)))

    @functools.cached_property
    def gauge(self) -> Gauge:
        assert self.given_constraints is not None
        read = self._reader(Constraints.values, self.given_constraints)
        return Gauge.of(read, self.given_constraints, self.equality_tol or 0.0)

    @functools.cached_property
    def restoration(self) -> Restoration:
        assert self.constraints is not None
        read, space = self._reader(Constraints.exact_table, self.constraints), self.space
        return Restoration(read, space.given_box, space.is_real, space.warp)

    def _reader(self, method: Callable[..., Any], constraints: Constraints) -> Any:
        """A method of the constraints as a function of a flat point or, on the host, of several."""
        x_at = self.space.x_at

        def on_host(points: np.ndarray) -> list[Any]:
            with self.caller.entered():
                for outputs in constraints.outputs:
                    outputs.fetch(points)
                return [method(constraints, point, lambda flat: x_at(flat.copy())) for point in points]

        if self.on_host:
            return on_host
        with explaining_untraceable("A constraint"):
            call = self._call(lambda point, constraints: method(constraints, point, x_at), (constraints,))
            return call.trace("A constraint").traced

    @functools.cached_property
    def objective(self) -> Objective:
        """Without gradients."""
        if self.on_host:
            return Objective(None, integers=self.integers)
        function: Any = self.value_trace.traced if self.needs_tracing else self.fun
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
        of_value = self.value_trace.with_gradient() if self.needs_tracing else None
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
            return constraints.table(point, self.space.x_at).astype(point.dtype)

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
                value, gradient = function(self.space.x_at(point))
                gradient = self.space.gradient_at(point, gradient, "The gradient")
                return as_scalar(value, jnp).astype(point.dtype), jnp.asarray(gradient, point.dtype)

            return value_and_gradient

        traced = self._checked(self._call(both, self.args, flat), "The gradient").traced
        return dataclasses.replace(self.objective, function_with_gradient=traced)

    @functools.cached_property
    def aux_trace(self) -> Trace:
        return self._call_of_fun(self._as_aux).trace("The objective", check_noise=False)

    @functools.cached_property
    def footprint(self) -> Footprint:
        return Footprint(on_host=True) if self.on_host else footprint_of(self.objective, self.box)

    @property
    def host(self) -> Host:
        return self.fun if isinstance(self.fun, Host) else Host(self.fun)

    def evaluator(
        self, *, with_constraint_values: bool = False, is_checked: bool = True, points: int | None = None
    ) -> Evaluator:
        """`points` is the most that it will get at once, if that is known."""
        constraints = self.constraints
        if constraints is not None and with_constraint_values:
            constraints = dataclasses.replace(constraints, reported_rows=self.count_constraints())
        fun = self.host if points is None else self.host.for_points(points)
        # An objective that is written in JAX stays in the search's precision.
        within: Any = self.caller.entered if isinstance(self.fun, Host) else contextlib.nullcontext
        options = self.has_aux, self.noisy, within, is_checked, self.sign, self.deadline
        return Evaluator(fun, self.args, self.space, constraints, *options)

    def evaluate_on_host(self, points: np.ndarray) -> np.ndarray:
        """A row for each point, with its value and its violation."""
        table = np.zeros((len(points), 2))
        with self.evaluator(is_checked=False, points=len(points)) as evaluator:
            for rows, found in evaluator.evaluate(points):
                table[rows, 0], table[rows, 1] = found.values, found.violations
        return table

    @property
    def needs_tracing(self) -> bool:
        is_direct = self.space.is_plain and self.sign > 0 and not (self.args or self.has_aux or self.noisy)
        is_pytree = is_direct and isinstance(self.fun, PytreeObjective)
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
            returned = fun(self.space.x_at(point))
            if self.has_aux:
                returned, aux = as_pair(returned)
                arguments.check_aux(aux)
            return arguments.signed(self.sign, as_scalar(returned, jnp).astype(point.dtype))

        return value

    def _as_aux(self, fun: Callable[[Any], Any]) -> Callable[[Array], Any]:
        return lambda point: fun(self.space.x_at(point))[1]

    def _violation(self, point: Array, constraints: Constraints) -> tuple[Array, Array | None]:
        violation, barred = constraints(point, self.space.x_at)
        return jnp.asarray(violation, point.dtype), barred

    @property
    def traces(self) -> tuple[Trace | None, Trace | None]:
        """Of the objective and of the constraints, where they are JAX's."""
        if self.on_host:
            return None, None
        return (
            self.value_trace if self.needs_tracing else None,
            self._constraints_trace if self.constraints else None,
        )

    def marked_row(self) -> Traced | None:
        """For `relies_on_overruns`, if some index may be out of range."""
        may_overrun = any(True for trace in self.traces if trace for _ in overruns(trace))
        if not may_overrun:
            return None
        # Another trace of a differential equation's solver would take longer than its search.
        is_all = self.needs_tracing and not (self.constraints or self.noisy)
        return marked(self.value_trace if is_all else self.table_row(self.box.dtype))

    def table_row(self, dtype: Any) -> Trace:
        """From a flat point of this dtype to the objective's value and then all values of the constraints."""

        def row(point: Array, fun: Any, args: Any, constraints: Constraints | None) -> Array:
            x = self.space.x_at(point)
            value = jnp.zeros((), dtype)
            if fun is not None:
                keys = [jax.random.key(np.uint32(0))] if self.noisy else []
                returned = fun(x, *keys, *args)
                value = as_scalar(returned[0] if self.has_aux else returned, jnp)
            values = constraints.values(point, self.space.x_at) if constraints else ()
            return jnp.concatenate([value[None], *values]).astype(dtype)

        inputs = self.fun, self.args, self.given_constraints
        call = Call(row, inputs, (jax.ShapeDtypeStruct((self.box.dim,), dtype),))
        return call.trace("The objective", check_noise=self.box.dtype != dtype)

    def _checked(self, call: Call, name: str) -> Trace:
        with explaining_untraceable(name):
            trace = call.trace(name, check_noise=self.is_thorough)
        if self.is_thorough:
            arguments.check_indices(trace, name, self.box.dim)
        return trace
