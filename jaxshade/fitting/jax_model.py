"""A model that JAX can trace, which is compiled into the loop of the descents."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshade.fitting import descents
from jaxshade.fitting.descents import Precision, Queue
from jaxshade.fitting.differences import Stencil
from jaxshade.fitting.model import Model
from jaxshade.fitting.outputs import Outputs
from jaxshade.problem.arguments import check_indices, explaining_untraceable
from jaxshade.problem.variables.space import Space
from jaxshade.pytree import module
from jaxshade.runtime.compiler import Executable, fetch
from jaxshade.tracing.trace import Call, Traced


@module
class _OverRows:
    """With a stencil, it gives Jacobians too."""

    function: Traced
    stencil: Stencil | None = None

    def __call__(self, points: Array) -> Any:
        each = jax.vmap(self.function)
        return each(points) if self.stencil is None else self.stencil.linearize(jnp, each, points)


class JaxModel(Model):
    """Its Jacobian comes from forward-mode differentiation, if that exists and is finite wherever the model is.

    It does not exist for diffrax's default solver, and is NaN for `(t / tau) ** 0.5` at t = 0. Differences serve there.
    """

    is_thread_safe = True

    def __init__(self, fun: Callable[..., Any], args: tuple[Any, ...], space: Space) -> None:
        super().__init__(fun, args, space)

        def flat(bound: Callable[[Any], Any]) -> Callable[[Array], Array]:
            def vector(point: Array) -> Array:
                returned = bound(space.x_at(point))
                self.outputs = Outputs.of(returned)
                return self.outputs.vector(returned, jnp)

            return vector

        call = Call(fun, args, (jax.ShapeDtypeStruct((space.box.dim,), float),), flat)
        with explaining_untraceable("The model"):
            self._trace = call.trace("The model", cure="Draw any noise outside the model.")
        check_indices(self._trace, "The model", space.box.dim)
        self.is_narrow = self._trace.traced.program.computes_in_float32

    def with_function(self, fun: Callable[..., Any]) -> Model:
        other = JaxModel(fun, (), self.space)
        other._sets = self._sets
        return other

    def prepare(self, loss: str, sets: int) -> None:
        """The programs compile side by side."""
        super().prepare(loss, sets)
        _ = self._values
        function = (
            _OverRows(self._derivative) if self.is_exact else _OverRows(self._trace.traced, self.stencil)
        )
        bound = self._compiler.placed((function, self._limits), least_bytes=4096)
        example = self._empty_queue(0, Precision(0, 0, 0))
        self._loop = self._compiler.compile(descents.run, bound, example, loss=loss, lanes=self.lanes)

    def values(self, points: np.ndarray) -> np.ndarray:
        return _in_blocks(self._values, points)

    def linearize(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        if not self.is_exact:
            return super().linearize(points)
        return *_in_blocks(self._jacobians, points), np.full(len(points), 1e-7 if self.is_narrow else 0)

    def _run(self, queue: Queue) -> np.ndarray:
        return fetch(self._loop(queue))

    @functools.cached_property
    def is_exact(self) -> bool:
        try:
            program = self._jacobians
        except (TypeError, ValueError, NotImplementedError):
            return False
        values, jacobian = _in_blocks(program, self._probes)
        return bool(np.all(np.isfinite(jacobian) | ~(np.abs(values) < 1e100)[:, None]))

    @functools.cached_property
    def _derivative(self) -> Traced:
        def with_jacobian(function: Callable[[Array], Array]) -> Callable[[Array], Any]:
            along = jax.vmap(lambda point, way: jax.jvp(function, (point,), (way,)), (None, 0), (None, 0))
            return lambda point: along(point, np.eye(len(point)))

        return self._trace.derivative(with_jacobian)

    @functools.cached_property
    def _values(self) -> Executable:
        return self._compiled(self._trace.traced, 4 * self.lanes)

    @functools.cached_property
    def _jacobians(self) -> Executable:
        return self._compiled(self._derivative, self.lanes * (4 if self._sets > 1 else 1))

    def _compiled(self, function: Traced, rows: int) -> Executable:
        bound = self._compiler.placed((_OverRows(function),), least_bytes=4096)
        return self._compiler.compile(
            _OverRows.__call__, bound, jax.ShapeDtypeStruct((rows, self.space.box.dim), float)
        )

    @functools.cached_property
    def _working_size(self) -> int:
        steps = self._trace.traced.program.all_steps()
        return sum(sorted(math.prod(shape) for step in steps for shape, _ in step.types)[-2:])


def _in_blocks(program: Executable, points: np.ndarray) -> Any:
    rows = len(jax.tree.leaves(program.returns)[0])
    filled = points.take(np.arange(len(points) + -len(points) % rows), axis=0, mode="clip")
    pieces = [list(map(fetch, program.flat(block))) for block in filled.reshape(-1, rows, points.shape[1])]
    return program.structure.unflatten(
        np.concatenate(each)[: len(points)] for each in zip(*pieces, strict=True)
    )
