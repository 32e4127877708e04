"""The user's problem, checked and traced: objective, arguments, bounds, constraints and integers."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxshade.checks import check_choice, check_number, warn
from jaxshade.core.bounds import Box, as_box
from jaxshade.core.objective import Integrality, Objective, PytreeObjective, as_pair, as_scalar
from jaxshade.core.record import Record
from jaxshade.core.search import Search
from jaxshade.problem import narrowing
from jaxshade.problem.arguments import as_args, explaining_a_missing_key, explaining_untraceable
from jaxshade.problem.constraints import Constraints, as_constraints, with_integers
from jaxshade.problem.derivatives import NOISY, Parametrized, differentiable, refusing
from jaxshade.problem.footprint import Footprint, footprint_of
from jaxshade.problem.host import Evaluator, Host
from jaxshade.pytree import is_traced
from jaxshade.tracing.indices import overruns
from jaxshade.tracing.trace import Call, Trace, Traced, is_data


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
    constraints: Constraints | None = None
    integers: Integrality | None = None
    has_aux: bool = False
    noisy: bool = False
    #: Whether to look for noise, narrowed data and indices out of range, which takes further traces.
    is_thorough: bool = True

    @staticmethod
    def of(
        fun: Any,
        bounds: Any,
        *,
        args: Any = (),
        constraints: Any = (),
        equality_tol: float = 1e-4,
        integrality: Any = None,
        x0: Any = None,
        has_aux: bool = False,
        noisy: bool = False,
    ) -> "CheckedProblem":
        given_box = as_box(bounds, like=x0)
        _check_dimension(fun, given_box)
        check_number("equality_tol", equality_tol, 0)
        args = () if fun is None else as_args(fun, args)
        check_choice("has_aux", has_aux, True, False)
        check_choice("noisy", noisy, True, False)
        constraints = as_constraints(constraints, given_box, equality_tol)
        box, integers = with_integers(given_box, integrality)
        return CheckedProblem(fun, args, given_box, box, constraints, integers, has_aux, bool(noisy))

    @property
    def on_host(self) -> bool:
        functions = [constraint.fun for constraint in self.constraints.each] if self.constraints else []
        return any(isinstance(function, Host) for function in (self.fun, *functions))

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
        return self._checked(self._call(self.constraints, (), self._as_violation), "A constraint")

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
        return self._readings_trace.jaxpr.out_avals[0].shape[1]

    @functools.cached_property
    def _readings_trace(self) -> Trace:
        def flat(readings: Callable[[Any], Array]) -> Callable[[Array], Array]:
            return lambda point: readings(self.box.layout.unflatten(point)).astype(point.dtype)

        call = self._call(lambda x, constraints: constraints.readings(x), (self.constraints,), flat)
        return call.trace("A constraint", check_noise=False)

    def objective_for(self, search: Search) -> Objective:
        """With what this search needs besides fitness."""
        objective = self.with_gradients if search.needs_gradient else self.objective
        if self.on_host or not search.reads_constraints:
            return objective
        jacobian = None
        if search.needs_gradient:
            jacobian = self._readings_trace.derivative(lambda read: jax.jacrev(lambda point: read(point)[0]))
        return dataclasses.replace(objective, readings=self._readings_trace.traced, jacobian=jacobian)

    def is_differentiable(self) -> bool:
        """Reverse mode fails on a `while_loop` or a callback, which finite differences take in their stride."""
        if self.fun is None or self.on_host or self.noisy:
            return False
        try:
            _ = self.with_gradients
        except (ValueError, NotImplementedError):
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
            return _aux_at(self.objective, self._aux_trace.traced, points)
        # Only the whole trace can be differentiated.
        return jax.vmap(self._aux_trace.whole)(self.objective.rounded(points))

    @functools.cached_property
    def _aux_trace(self) -> Trace:
        return self._call_of_fun(self._as_aux).trace("The objective", check_noise=False)

    @functools.cached_property
    def footprint(self) -> Footprint:
        return Footprint() if self.on_host else footprint_of(self.objective, self.box)

    def evaluator(self, *, with_readings: bool = False) -> Evaluator:
        fun = self.fun if isinstance(self.fun, Host) else Host(self.fun)
        constraints = self.constraints
        if constraints is not None and with_readings:
            constraints = dataclasses.replace(constraints, reported_rows=self.count_constraints())
        return Evaluator(fun, self.args, self.box.layout, constraints, self.has_aux)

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

    def _call(self, fun: Any, args: tuple[Any, ...], through: Callable[[Any], Any]) -> Call:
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

    def _as_violation(self, constraints: Callable[[Any], Any]) -> Callable[[Array], Any]:
        def flat(point: Array) -> tuple[Array, Array | None]:
            violation, barred = constraints(self.box.layout.unflatten(point))
            return jnp.asarray(violation, point.dtype), barred

        return flat

    def _checked(self, call: Call, name: str) -> Trace:
        with explaining_untraceable(name):
            trace = call.trace(name, check_noise=self.is_thorough)
        if self.is_thorough:
            _check_indices(trace.traced, name, self.box.dim)
            narrowing.check_data(call, trace, name)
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


def _check_indices(traced: Traced, name: str, dim: int) -> None:
    for index, size, of_input in overruns(traced):
        message = (
            f"{name} reads index {index}, which is out of range for an axis of size {size}, and JAX would read "
            'the nearest element instead. If that is meant, write array.at[index].get(mode="clip").'
        )
        if of_input:
            raise ValueError(f"{message} Otherwise give bounds for every coordinate; now there are {dim}.")
        warn(message)
