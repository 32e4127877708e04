"""A gradient method together with the source of its gradients, as one machine that asks for rows of points."""

import math
from dataclasses import replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxshade.local.result import LocalStatus
from jaxshade.pytree import module, select, state, static

BATCH_ENTRIES = 100_000  # of one batch of finite differences, so that a large problem needs no D x D array


class Method(Protocol):
    """Its state has the `point` that it asks for, a count of `iterations` and a `status`."""

    def start(self, x: Array) -> Any: ...

    def tell(self, state: Any, value: Array, gradient: Array) -> Any: ...


@module
class Differences:
    """Forward differences that stay in the box.

    A coordinate's step is √eps times its magnitude, taken to be at least `least_size` and at most its width;
    or else `fixed_step`. It is taken backwards where there is more room that way and too little ahead.
    """

    lower: Array
    upper: Array
    least_size: ArrayLike
    rows: int = static()
    fixed_step: float | None = static(default=None)

    def neighbours(self, x: Array) -> Array:
        """For each coordinate, the value that it takes when it is the one that is moved."""
        eps = float(jnp.finfo(x.dtype).eps)
        size = jnp.minimum(jnp.maximum(jnp.abs(x), self.least_size), self.upper - self.lower)
        step = jnp.maximum(self.fixed_step or math.sqrt(eps) * size, 4 * eps * jnp.abs(x))
        forward = self.upper - x >= jnp.minimum(step, x - self.lower)
        return jnp.clip(jnp.where(forward, x + step, x - step), self.lower, self.upper)

    def batch(self, x: Array, first: Array) -> tuple[Array, Array]:
        """Rows `first` and on of the list that holds x and then its neighbours, and which of them exist."""
        moved = first - 1 + jnp.arange(self.rows, dtype=first.dtype)
        is_moved = moved[:, None] == jnp.arange(len(x), dtype=first.dtype)[None]
        points = jnp.where(is_moved, self.neighbours(x), x)
        return points, moved < len(x)

    def gradient(self, x: Array, values: Array) -> Array:
        steps = self.neighbours(x) - x
        rises = jnp.where(jnp.isnan(values[1:]), jnp.inf, values[1:] - values[0])
        return jnp.where(steps == 0, 0, rises / steps)


def even_rows(dim: int, most: int | None = None) -> int:
    """The batch size that splits a gradient's dim + 1 points evenly into the fewest batches."""
    most = most or max(1, BATCH_ENTRIES // dim)
    return math.ceil((dim + 1) / math.ceil((dim + 1) / most))


@state
class DescentState:
    method: Any
    values: Array  # at the method's point and, for finite differences, its neighbours
    told: Array
    x: Array  # the best point that the method asked for
    value: Array


@module
class Descent:
    """Without `differences` it asks for one row, and is told the gradient along with the value."""

    method: Method
    differences: Differences | None = None

    def start(self, x: Array) -> DescentState:
        return DescentState(
            method=self.method.start(x),
            values=jnp.zeros(len(x) + 1 if self.differences else 1, x.dtype),
            told=jnp.int32(0),
            x=x,
            value=jnp.array(jnp.inf, x.dtype),
        )

    def running(self, state: DescentState) -> Array:
        return state.method.status == LocalStatus.RUNNING

    def ask(self, state: DescentState) -> tuple[Array, Array]:
        """The points, and which are live. Those come first."""
        if self.differences:
            return self.differences.batch(state.method.point, state.told)
        return state.method.point[None], jnp.ones(1, bool)

    def tell(self, state: DescentState, values: Array, live: Array, gradient: Array | None) -> DescentState:
        """`live` is what `ask` gave, less any last rows that the budget did not allow."""
        point = state.method.point
        better = (state.told == 0) & live[0] & (values[0] <= state.value)
        x, value = select(better, (point, values[0]), (state.x, state.value))
        state = replace(state, x=x, value=value)
        differences = self.differences
        if differences is None:
            assert gradient is not None
            return replace(state, method=self.method.tell(state.method, values[0], gradient))

        values = state.values.at[state.told + jnp.arange(len(values), dtype=jnp.int32)].set(
            values, mode="drop"
        )
        told = state.told + jnp.sum(live, dtype=jnp.int32)
        complete = told == len(values)
        method = jax.lax.cond(
            complete,
            lambda: self.method.tell(state.method, values[0], differences.gradient(point, values)),
            lambda: state.method,
        )
        return replace(state, method=method, values=values, told=jnp.where(complete, 0, told))
