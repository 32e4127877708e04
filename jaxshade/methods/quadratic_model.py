"""The limited-memory BFGS model of a function, and its approximate minimizer in a box.

Everything here is relative to the current point: the box is `down <= move <= up`, and the model is
`gradient·move + move·B·move / 2`. B is held in the compact form of Byrd, Nocedal and Schnabel (1994),

    B = θ (I − Wᵀ K⁻¹ W),   W = [Y / √θ; S √θ],   K = [[−I, Lᵀ], [L, θ S Sᵀ]],

where the rows of S and Y are steps and gradient changes, oldest first, and L is the part of S Yᵀ below the
diagonal. BFGS does not change when a pair is rescaled, so each is stored with s·y = 1. That gives K its −I,
and keeps it well scaled while the steps shrink.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxshade.ops.linalg import matmul as dot
from jaxshade.ops.sorting import argsort
from jaxshade.pytree import state


@state
class Model:
    steps: Array  # (memory, dim); the rows that are not yet filled come first and are zero
    changes: Array
    curvature: Array  # θ
    pairs: Array


def empty(memory: int, dim: int, dtype: DTypeLike) -> Model:
    rows = jnp.zeros((memory, dim), dtype)
    return Model(steps=rows, changes=rows, curvature=jnp.ones((), dtype), pairs=jnp.int32(0))


def learn(model: Model, step: Array, change: Array) -> Model:
    """Add a step and its change of gradient, whose product must be positive, in place of the oldest pair."""
    size = jnp.sqrt(dot(step, change))
    step, change = step / size, change / size
    return Model(
        steps=jnp.concatenate([model.steps[1:], step[None]]),
        changes=jnp.concatenate([model.changes[1:], change[None]]),
        curvature=dot(change, change),
        pairs=jnp.minimum(model.pairs + 1, len(model.steps)),
    )


def in_units(model: Model, ratios: Array) -> Model:
    """The same pairs, where each coordinate's unit has grown by its ratio."""
    changes = model.changes * ratios[None]
    curvature = jnp.where(model.pairs > 0, dot(changes[-1], changes[-1]), 1)
    return Model(steps=model.steps / ratios[None], changes=changes, curvature=curvature, pairs=model.pairs)


def minimizer(model: Model, gradient: Array, down: Array, up: Array) -> Array:
    """The move that L-BFGS-B searches along: to the Cauchy point, then on in the coordinates still free."""
    factor, middle = compact_form(model)
    pull = -gradient / model.curvature
    inverse = _solve(middle, jnp.eye(len(middle), dtype=middle.dtype))
    corner = cauchy_point(factor, inverse, pull, down, up)
    free = (down < corner) & (corner < up)

    # The Newton step in the free coordinates, by the Sherman-Morrison-Woodbury formula.
    residual = jnp.where(free, pull - corner + dot(dot(inverse, dot(factor, corner)), factor), 0)
    free_factor = jnp.where(free, factor, 0)
    weights = _solve(middle - dot(free_factor, free_factor.T), dot(factor, residual)[:, None])[:, 0]
    newton = residual + dot(weights, free_factor)

    # Morales and Nocedal (2011) project it on the box, and only cut it short if that does not lead downhill.
    projected = jnp.clip(corner + newton, down, up)
    shortened = jnp.clip(
        corner + jnp.minimum(reach(newton, down - corner, up - corner), 1) * newton, down, up
    )
    return jnp.where(dot(projected, pull) > 0, projected, shortened)


def reach(move: Array, down: Array, up: Array) -> Array:
    """The largest multiple of `move` that stays in the box."""
    return jnp.min(_breakpoints(move, down, up))


def compact_form(model: Model) -> tuple[Array, Array]:
    """W and K. An empty row gets a one on K's diagonal, where it does no harm."""
    memory = len(model.steps)
    root = jnp.sqrt(model.curvature)
    factor = jnp.concatenate([model.changes / root, model.steps * root])
    products = dot(factor[memory:], factor.T)
    below = jnp.tril(products[:, :memory], -1)
    unfilled = jnp.diag(jnp.arange(memory, dtype=jnp.int32) < memory - model.pairs).astype(factor.dtype)
    identity = jnp.eye(memory, dtype=factor.dtype)
    return factor, jnp.block([[-identity, below.T], [below, products[:, memory:] + unfilled]])


def cauchy_point(factor: Array, inverse: Array, pull: Array, down: Array, up: Array) -> Array:
    """The model's first local minimizer on the path `clip(t * pull, down, up)`, where pull = −gradient / θ.

    Byrd, Lu, Nocedal and Zhu (1995) visit the path's straight pieces in turn. Running sums give the
    minimizers of all pieces at once, with no loop and without subtracting from a shrinking total.
    """
    times = _breakpoints(pull, down, up)
    pull = jnp.where(times > 0, pull, 0)
    times = jnp.where(times > 0, times, jnp.inf)

    def stationary_time(length: Array, moving: Array, stopped: Array) -> Array:
        """For a piece with direction d and offset a, from d·d, W d and W a."""
        weighted = dot(inverse, moving)
        bend = jnp.maximum(length - jnp.sum(weighted * moving, axis=0), jnp.finfo(pull.dtype).eps * length)
        return jnp.where(length > 0, (length + jnp.sum(weighted * stopped, axis=0)) / bend, 0)

    def over_all_pieces() -> Array:
        order = argsort(times)
        ends, sorted_pull = times[order], pull[order]
        starts = jnp.concatenate([jnp.zeros_like(ends[:1]), ends[:-1]])
        terms = factor[:, order] * sorted_pull[None]
        offsets = jnp.pad((terms * jnp.where(jnp.isfinite(ends), ends, 0)[None])[:, :-1], ((0, 0), (1, 0)))
        # Sums over the later and over the earlier pieces, in one call because each takes long to compile.
        sums = jnp.cumsum(jnp.vstack([sorted_pull[::-1] ** 2, terms[:, ::-1], offsets]), axis=1)
        stationary = stationary_time(sums[0, ::-1], sums[1 : -len(factor), ::-1], sums[-len(factor) :])
        return jnp.min(jnp.where(stationary < ends, jnp.maximum(stationary, starts), ends[-1]))

    # Once the active bounds have settled, the first piece holds the minimizer and nothing need be sorted.
    first = stationary_time(dot(pull, pull), dot(factor, pull), jnp.zeros_like(inverse[0]))
    time = jax.lax.cond(first < jnp.min(times), lambda: first, over_all_pieces)
    return jnp.where(times <= time, jnp.where(pull > 0, up, down), time * pull)


def _breakpoints(move: Array, down: Array, up: Array) -> Array:
    return jnp.where(move == 0, jnp.inf, jnp.where(move > 0, up, down) / move)


def _solve(matrix: Array, right_sides: Array) -> Array:
    """Gauss-Jordan elimination. A negative definite block with a positive Schur complement needs no pivoting."""

    def eliminate(i: Array, table: Array) -> Array:
        row = table[i] / table[i, i]
        return jnp.where(jnp.arange(len(table))[:, None] == i, row, table - table[:, i, None] * row[None])

    return jax.lax.fori_loop(0, len(matrix), eliminate, jnp.hstack([matrix, right_sides]))[:, len(matrix) :]
