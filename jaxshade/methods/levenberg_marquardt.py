"""Levenberg-Marquardt descents within bounds, side by side. Each array has a descent in each entry of its last axis.

The damping is Marquardt's (1963), relative to the Hessian's diagonal, and adapts by Nielsen's rule (1999). As in
Coleman and Li (1996), a variable whose gradient points at a bound gets the curvature |gradient| / distance. So early
steps seldom end on a bound, where an amplitude of zero would hide the other variables. We take half of that curvature
and clip the step, so that a minimum on a bound is reached exactly, and then solve again for the other variables.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxshade.pytree import state

_LEAST_DAMPING = 1e-14
_OVERSHOOT, _HOPELESS = 2.0, 0.01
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


def tell(
    last: Descents, cost: Array, quadratic: Array, lower: Array, upper: Array, tol: Array, incumbent: Array
) -> Descents:
    """Take in the cost and the quadratic at `trial`, and choose the next one. Equal bounds hold a variable still.

    A descent has converged once the quadratic promises less than `tol` times the cost, unless damping is the cause.
    It also ends where that is a tiny fraction of the way down to the `incumbent`, a cost that another has reached.
    """
    is_better = (cost < last.cost) & jnp.isfinite(jnp.sum(_diagonal(quadratic), axis=0))
    ratio = jnp.clip((last.cost - cost) / last.predicted, 0, 1)
    eased = jnp.where(last.predicted > last.slack, jnp.maximum(1 - (2 * ratio - 1) ** 3, 0.1), 1e-3)
    damping = jnp.where(
        is_better,
        jnp.maximum(eased * last.damping, _LEAST_DAMPING),
        jnp.maximum(4 * last.damping, last.pivot / 8),
    )
    damping = jnp.where(last.steps == 0, last.damping, damping)
    x, cost = jnp.where(is_better[None], last.trial, last.x), jnp.where(is_better, cost, last.cost)
    quadratic = jnp.where(is_better[None, None], quadratic, last.quadratic)

    hessian, gradient, diagonal = quadratic[:, :-1], quadratic[:, -1], _diagonal(quadratic)
    distance = jnp.where(gradient > 0, x - lower, upper - x)
    is_free = (distance > 0) & (diagonal > 0)
    caution = jnp.abs(gradient) / (_OVERSHOOT * distance)
    # It fades with the damping, or it would slow the way along a narrow valley.
    caution *= jnp.where(caution > diagonal, 1, jnp.minimum(10 * damping, 1)[None])
    scale = jnp.where(is_free, lax.rsqrt(diagonal + caution), 0)

    def towards(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """The variables that have a scale make up for the others, which have reached a bound."""
        scale, trial = carry
        moved = jnp.where(scale > 0, 0, trial - x)
        slope = gradient + jnp.sum(hessian * moved[None], axis=1)
        solution, pivot = _solve(hessian, slope, scale, damping)
        wanted = jnp.where(scale > 0, x - scale * solution, trial)
        trial = jnp.clip(wanted, lower, upper)
        return (jnp.where(trial == wanted, scale, 0), trial), (
            jnp.sum(slope * scale * solution, axis=0),
            pivot,
        )

    (_, trial), (promises, pivots) = lax.scan(towards, (scale, x), length=2)
    promise, pivot = promises[0], pivots[0]
    step = trial - x
    predicted = -jnp.sum(step * (2 * gradient + jnp.sum(hessian * step[None], axis=1)), axis=0)

    size = jnp.sum(diagonal * x**2, axis=0)
    slack = tol * (cost + _EXACT * size)
    is_undamped = (pivot > 4 * damping) | (damping <= _LEAST_DAMPING)
    is_small = ~(promise > slack)
    is_hopeless = (cost == jnp.inf) | (is_better & (promise < _HOPELESS * (cost - incumbent)))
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
        is_converged=(is_small & (is_undamped | ~is_better)) | is_hopeless,
    )


def _diagonal(quadratic: Array) -> Array:
    dim = len(quadratic)
    return quadratic.reshape(dim * (dim + 1), -1)[:: dim + 2]


def _solve(hessian: Array, gradient: Array, scale: Array, damping: Array) -> tuple[Array, Array]:
    """The scaled and damped system, and its least pivot. Gauss-Jordan elimination runs along the descents."""
    dim, scaled = (
        len(hessian),
        scale[:, None] * jnp.concatenate([hessian * scale[None], gradient[:, None]], axis=1),
    )
    rows, columns = (lax.broadcasted_iota(jnp.int32, scaled.shape, axis) for axis in (0, 1))

    def eliminate(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
        system, least = carry
        row, column = (lax.dynamic_index_in_dim(system, index, axis) for axis in (0, 1))
        pivot = jnp.maximum(lax.dynamic_index_in_dim(row, index, 1), damping[None, None])
        row = row / pivot
        return (jnp.where(rows == index, row, system - column * row), jnp.minimum(least, pivot[0, 0])), None

    start = jnp.where(rows == columns, 1 + damping[None, None], scaled), 1 + damping
    (system, least), _ = lax.scan(eliminate, start, jnp.arange(dim, dtype=jnp.int32))
    return system[:, -1], least
