"""What the searches of `auto` share: a budget, and a value to beat."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxshade.core.objective import Evaluation
from jaxshade.pytree import state


@state
class Attempt:
    """`left` are the evaluations that it may still make, and `incumbent` is the best value of earlier attempts."""

    key: Array
    left: Array
    incumbent: Array

    def allows(self, wanted: Array) -> Array:
        return jnp.minimum(wanted, self.left).astype(jnp.int32)

    def charged(self, evals: Array) -> "Attempt":
        return replace(self, left=self.left - evals)

    def is_hopeless(self, value: Array, progress: Array, share: float) -> Array:
        """Whether its progress has fallen to a small share of the way that it would have to go."""
        return progress < share * (value - self.incumbent)


def values_of(evaluation: Evaluation) -> Array:
    """With infinity for what is unknown or infeasible."""
    return evaluation.fitness.feasible_value()


def is_rounding(difference: Array, value: Array) -> Array:
    return difference <= 4 * jnp.finfo(value.dtype).eps * jnp.abs(value)
