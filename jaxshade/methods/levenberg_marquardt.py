"""Levenberg-Marquardt descents within bounds, side by side. Each array has a descent in each entry of its last axis.

The damping is Marquardt's (1963), relative to the Hessian's diagonal, and adapts by Nielsen's rule (1999). As in
Coleman and Li (1996), a variable whose gradient points at a bound gets the curvature |gradient| / distance. So early
steps seldom end on a bound, where an amplitude of zero would hide the other variables. We take half of that curvature
and clip the step, so that a minimum on a bound is reached exactly.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxshade.pytree import state

_LEAST_DAMPING = 1e-14
_OVERSHOOT = 2.0
# A cost below this fraction of the one that doubling the variables would cause is zero, for the test of convergence.
_EXACT = 1e-14


@state
class Descents:
    """`x` is the best point so far, and `trial` the one to evaluate next.

    Attributes:
        quadratic: (D, D + 1): JᵀJ at `x`, and Jᵀr in the last column.
        pivot: The least one of the latest system. Damping below it changes little.
        predicted: The reduction of the cost that the quadratic predicts at `trial`.
        slack: A reduction below this counts as none.
        steps: How many points have been evaluated.
    """

    x: Array
    cost: Array
    quadratic: Array
    trial: Array
    damping: Array
    pivot: Array
    predicted: Array
    slack: Array
    steps: Array
    is_converged: Array


def init(starts: Array, damping: Array) -> Descents:
    dim, zeros = len(starts), jnp.zeros_like(starts[0])
    return Descents(
        x=starts,
        cost=zeros + jnp.inf,
        quadratic=jnp.zeros((dim, dim + 1, len(zeros)), starts.dtype),
        trial=starts,
        damping=zeros + damping,
        pivot=zeros,
        predicted=zeros,
        slack=zeros,
        steps=jnp.zeros(len(zeros), jnp.int32),
        is_converged=jnp.zeros(len(zeros), bool),
    )


def tell(last: Descents, cost: Array, quadratic: Array, lower: Array, upper: Array, tol: Array) -> Descents:
    """Take in the cost and the quadratic at `trial`, and choose the next one. Equal bounds hold a variable still.

    A descent has converged once the quadratic promises less than `tol` times the cost, unless damping is the cause.
    """
    is_better = (cost < last.cost) & jnp.isfinite(jnp.sum(_diagonal(quadratic), axis=0))
    ratio = jnp.clip((last.cost - cost) / last.predicted, 0, 1)
    eased = jnp.where(last.predicted > last.slack, jnp.maximum(1 - (2 * ratio - 1) ** 3, 0.1), 1e-3)
    damping = jnp.where(
        is_better,
        jnp.maximum(eased * last.damping, _LEAST_DAMPING),
        jnp.maximum(4 * last.damping, last.pivot / 2),
    )
    damping = jnp.where(last.steps == 0, last.damping, damping)
    x, cost = jnp.where(is_better[None], last.trial, last.x), jnp.where(is_better, cost, last.cost)
    quadratic = jnp.where(is_better[None, None], quadratic, last.quadratic)

    hessian, gradient, diagonal = quadratic[:, :-1], quadratic[:, -1], _diagonal(quadratic)
    distance = jnp.where(gradient > 0, x - lower, upper - x)
    is_free = (distance > 0) & (diagonal > 0)
    scale = jnp.where(is_free, lax.rsqrt(diagonal + jnp.abs(gradient) / (_OVERSHOOT * distance)), 0)
    solution, pivot = _solve(quadratic, scale, damping)
    trial = jnp.clip(x - scale * solution, lower, upper)
    step = trial - x
    predicted = -jnp.sum(step * (2 * gradient + jnp.sum(hessian * step[None], axis=1)), axis=0)

    size = jnp.sum(diagonal * (x**2 + _EXACT * (upper - lower) ** 2), axis=0)
    slack = tol * (cost + _EXACT * size)
    is_undamped = (pivot > 4 * damping) | (damping <= _LEAST_DAMPING)
    is_small = ~(jnp.sum(gradient * scale * solution, axis=0) > slack)
    return Descents(
        x=x,
        cost=cost,
        quadratic=quadratic,
        trial=trial,
        damping=damping,
        pivot=pivot,
        predicted=jnp.abs(predicted),
        slack=slack,
        steps=last.steps + 1,
        is_converged=(is_small & (is_undamped | ~is_better)) | (cost == jnp.inf),
    )


def _diagonal(quadratic: Array) -> Array:
    dim = len(quadratic)
    return quadratic.reshape(dim * (dim + 1), -1)[:: dim + 2]


def _solve(quadratic: Array, scale: Array, damping: Array) -> tuple[Array, Array]:
    """The scaled and damped system, and its least pivot. Gauss-Jordan elimination runs along the descents."""
    dim = len(quadratic)
    rows, columns = (lax.broadcasted_iota(jnp.int32, quadratic.shape, axis) for axis in (0, 1))
    scaled = quadratic * scale[:, None] * jnp.concatenate([scale, jnp.ones_like(scale[:1])])[None]

    def eliminate(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
        system, least = carry
        row, column = (lax.dynamic_index_in_dim(system, index, axis) for axis in (0, 1))
        pivot = jnp.maximum(lax.dynamic_index_in_dim(row, index, 1), damping[None, None])
        row = row / pivot
        return (jnp.where(rows == index, row, system - column * row), jnp.minimum(least, pivot[0, 0])), None

    start = jnp.where(rows == columns, 1 + damping[None, None], scaled), 1 + damping
    (system, least), _ = lax.scan(eliminate, start, jnp.arange(dim, dtype=jnp.int32))
    return system[:, -1], least
