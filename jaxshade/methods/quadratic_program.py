"""A convex quadratic program whose constraints may be broken at a price, so that it always has a solution."""

import jax.numpy as jnp
from jax import Array, lax

from jaxshade.ops.linalg import cholesky, cholesky_solve, matmul

_MOST_ITERATIONS, _TO_THE_BOUNDARY = 40, 0.995


def solve(hessian: Array, gradient: Array, rows: Array, sides: Array, prices: Array) -> tuple[Array, Array]:
    """The u that minimizes gradient u + u hessian u / 2 + Σ prices max(0, sides ± rows u), and each row's multiplier.

    `sides` has shape (2, rows): the first goes with the plus, and the second with the minus. The data should be of
    about unit size. This is the interior-point method of Mehrotra (1992): each side has a slack and an excess, whose
    duals add up to its price.
    """
    signs = jnp.array([[1], [-1]], sides.dtype)
    # Beyond this, the normal matrix is no longer positive definite in rounding.
    least_gap = float(jnp.finfo(sides.dtype).eps) ** 0.72
    prices = jnp.broadcast_to(prices[None], sides.shape)

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        u, primals, duals, count = carry
        slope = gradient + matmul(hessian, u) + matmul(duals[0, 0] - duals[0, 1], rows)
        mismatch = sides + signs * matmul(rows, u)[None] + primals[0] - primals[1]
        weights = 1 / jnp.sum(primals / duals, axis=0)
        factor = cholesky(hessian + matmul(rows.T * jnp.sum(weights, axis=0)[None], rows))

        def newton(aims: Array) -> tuple[Array, Array, Array, Array]:
            """The moves that take each product of a primal and its dual to its aim, and how far they can go."""
            ratios = aims / duals - primals
            pull = weights * (mismatch + ratios[0] - ratios[1])
            move = cholesky_solve(factor, -slope - matmul(pull[0] - pull[1], rows))
            dual = pull + weights * signs * matmul(rows, move)[None]
            of_duals = jnp.stack([dual, -dual])
            of_primals = ratios - primals / duals * of_duals
            fastest_fall = jnp.max(jnp.maximum(-of_primals / primals, -of_duals / duals))
            return move, of_primals, of_duals, _TO_THE_BOUNDARY / jnp.maximum(fastest_fall, _TO_THE_BOUNDARY)

        gap = jnp.mean(primals * duals)
        _, of_primals, of_duals, length = newton(jnp.zeros_like(primals))
        reached = jnp.mean((primals + length * of_primals) * (duals + length * of_duals))
        move, of_primals, of_duals, length = newton(
            (reached / gap) ** 3 * gap - length * of_primals * of_duals
        )
        is_sound = jnp.isfinite(jnp.sum(move) + length)
        pairs = (u, move), (primals, of_primals), (duals, of_duals)
        moved = (jnp.where(is_sound, old + length * change, old) for old, change in pairs)
        return *moved, jnp.where(is_sound, count + 1, _MOST_ITERATIONS)

    def goes_on(carry: tuple[Array, ...]) -> Array:
        _, primals, duals, count = carry
        return (count < _MOST_ITERATIONS) & (jnp.mean(primals * duals) > least_gap)

    primals = jnp.stack([jnp.maximum(-sides, 0) + 1, jnp.maximum(sides, 0) + 1 / prices])
    duals = jnp.stack([jnp.ones_like(sides), prices - 1])
    first: tuple[Array, ...] = jnp.zeros_like(gradient), primals, duals, jnp.int32(0)
    u, _, duals, _ = lax.while_loop(goes_on, iterate, first)
    return u, duals[0, 0] - duals[0, 1]
