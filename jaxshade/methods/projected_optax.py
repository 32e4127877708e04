"""An optax optimizer, kept inside a box, as a state machine like L-BFGS-B."""

from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array

from jaxshade.core.bounds import Box
from jaxshade.methods.lbfgsb import made_finite
from jaxshade.methods.result import LocalStatus
from jaxshade.pytree import module, select, state
from jaxshade.tracing.trace import Call, Traced


@runtime_checkable
class Optimizer(Protocol):
    """An optax `GradientTransformation`. optax itself is slow to import, so that waits until one is used."""

    @property
    def init(self) -> Any: ...

    @property
    def update(self) -> Any: ...


@state
class OptaxState:
    point: Array  # asked for
    last_finite: Array
    optimizer: Any
    iterations: Array
    status: Array


@module
class ProjectedOptax:
    """Each update is clipped to the box. From a value that is not finite, it goes halfway back.

    The optimizer sees the user's pytree, so that transformations which treat leaves differently work.
    """

    box: Box
    init: Traced
    update: Traced

    @staticmethod
    def of(optimizer: Any, box: Box) -> "ProjectedOptax":
        """Its schedules may read data, so it is traced like an objective."""
        import optax

        layout, point = box.layout, jax.ShapeDtypeStruct((box.dim,), box.dtype)

        def init(x: Array) -> Any:
            return jax.tree.map(_strongly_typed, optimizer.init(layout.unflatten(x)))

        def update(x: Array, value: Array, gradient: Array, state: Any) -> tuple[Array, Any]:
            move, new = optax.with_extra_args_support(optimizer).update(
                layout.unflatten(gradient), state, layout.unflatten(x), value=value
            )
            new = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), new, state)
            return layout.flatten(move, "The update").astype(x.dtype), new

        traced_init = Call(init, (), (point,)).trace("The optimizer").traced
        inputs = point, jax.ShapeDtypeStruct((), box.dtype), point, jax.eval_shape(traced_init, point)
        try:
            return ProjectedOptax(box, traced_init, Call(update, (), inputs).trace("The optimizer").traced)
        except TypeError as error:
            if "value_fn" not in str(error):
                raise
            raise TypeError(
                "An optax line search cannot be used, since it would evaluate the objective uncounted and "
                "outside the box. Use L-BFGS-B, as polish=True does, or optax.lbfgs(rate, linesearch=None)."
            ) from None

    def start(self, x: Array) -> OptaxState:
        return OptaxState(
            point=x,
            last_finite=x,
            optimizer=self.init(x),
            iterations=jnp.int32(0),
            status=jnp.int32(LocalStatus.RUNNING),
        )

    def tell(self, state: OptaxState, value: Array, gradient: Array) -> OptaxState:
        move, optimizer = self.update(state.point, value, made_finite(gradient), state.optimizer)
        moved = self.box.clip(state.point + move)
        finite = jnp.isfinite(value) & jnp.isfinite(moved).all()
        hopeless = ~finite & (state.point == state.last_finite).all()
        return OptaxState(
            point=jnp.where(finite, moved, state.point + (state.last_finite - state.point) / 2),
            last_finite=jnp.where(finite, state.point, state.last_finite),
            optimizer=select(finite, optimizer, state.optimizer),
            iterations=state.iterations + 1,
            status=jnp.where(hopeless, jnp.int32(LocalStatus.NOT_FINITE), state.status),
        )


def _strongly_typed(leaf: Any) -> Array:
    return jnp.asarray(leaf, jnp.result_type(leaf))
