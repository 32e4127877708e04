"""An optax optimizer, kept inside a box, as a state machine like L-BFGS-B."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxshade.bounds import Box
from jaxshade.local.lbfgsb import made_finite
from jaxshade.local.result import LocalStatus
from jaxshade.pytree import module, select, state, static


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
    optimizer: Any = static()

    def start(self, x: Array) -> OptaxState:
        return OptaxState(
            point=x,
            last_finite=x,
            optimizer=jax.tree.map(_strongly_typed, self.optimizer.init(self.box.layout.unflatten(x))),
            iterations=jnp.int32(0),
            status=jnp.int32(LocalStatus.RUNNING),
        )

    def tell(self, state: OptaxState, value: Array, gradient: Array) -> OptaxState:
        import optax

        layout = self.box.layout
        update = optax.with_extra_args_support(self.optimizer).update
        try:
            move, optimizer = update(
                layout.unflatten(made_finite(gradient)),
                state.optimizer,
                layout.unflatten(state.point),
                value=value,
            )
        except TypeError as error:
            if "value_fn" not in str(error):
                raise
            raise TypeError(
                "polish cannot use an optax line search, which would evaluate the objective uncounted and "
                "outside the box. Use polish=True for L-BFGS-B, or optax.lbfgs(rate, linesearch=None)."
            ) from None
        optimizer = jax.tree.map(lambda new, old: new.astype(old.dtype), optimizer, state.optimizer)
        moved = self.box.clip(state.point + layout.flatten(move, "The update").astype(gradient.dtype))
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
