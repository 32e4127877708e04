"""A trust-region search on a quadratic that interpolates the values so far, in units of the box's width."""

import dataclasses
import enum
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshade.core.bounds import Box
from jaxshade.core.objective import Evaluation
from jaxshade.core.search import Proposal, Traits
from jaxshade.core.task import Task
from jaxshade.methods.attempt import Attempt, Attempter, is_rounding, values_of
from jaxshade.methods.speculative import in_batches
from jaxshade.ops.linalg import cholesky, cholesky_solve, matmul
from jaxshade.ops.live import repeat
from jaxshade.ops.random import Random
from jaxshade.ops.rows import row_numbers
from jaxshade.pytree import select, state

# Shares of the predicted reduction: below which a step has failed, and above which the radius grows.
_POOR, _GOOD = 0.1, 0.7
# How much more freely the gradient changes than the Hessian, over the distance of the farthest point.
_SLOPE_FREEDOM = 100.0
_BISECTIONS, _DECADES, _PASSES = 10, 10, 2
_HOPELESS, _FORGETTING = 0.03, 0.9
# As a share of the trust radius, how far the other points of a batch lie from its step.
_AROUND = 0.5
# By how much the resolution shrinks, and beyond how many resolutions a point is far.
_CLOSER, _FAR = 0.1, 10.0
# A fourth difference at this spacing is rounding for a smooth function, and for a rough one over this share of `scale`.
_SPACING, _ROUGH = 3e-5, 1e-13
# Uneven places on a line, since rounded values at even ones often rise evenly, and that difference's weights there.
_PLACES = np.sqrt([0, 1, 5, 13, 29])
_FOURTH_DIFFERENCE = 24 / np.prod(np.subtract.outer(_PLACES, _PLACES) + np.eye(5), axis=1)


class _Wants(enum.IntEnum):
    SAMPLE = 0
    STEP = 1
    GEOMETRY = 2
    NOTHING = 3


@state
class TrustRegionState:
    """One search. Values and the model are divided by `scale`, the typical change in the first sample.

    Attributes:
        offsets, rises: The other points and their values, less the best. A row of zeros is free.
        factor: The Cholesky factor of those points' kernel matrix.
        step_size, resolution: The trust radius, and the least that it may be for now.
        row: The far point that a step for geometry replaces.
        is_rough: Whether the first values have shown a ripple or rounding, which would mislead a gradient.
    """

    attempt: Attempt
    wants: Array
    x: Array
    value: Array
    scale: Array
    offsets: Array
    rises: Array
    gradient: Array
    hessian: Array
    factor: Array
    step_size: Array
    resolution: Array
    step: Array
    row: Array
    recent_gain: Array
    is_rough: Array

    @property
    def is_over(self) -> Array:
        return self.wants == _Wants.NOTHING.value


@dataclasses.dataclass(frozen=True)
class TrustRegion(Attempter):
    """After BOBYQA (Powell, 2009): 2 D + 1 points far apart, and then one evaluation a step.

    Each new value changes the Hessian by the least Frobenius norm. Here that is regression with a quadratic kernel,
    solved afresh at each step. Its points stay as far apart as it can still gain by, so a ripple does not mislead it.
    With a `batch_size`, each step comes with more points around its end, which renew the model where it is needed next.
    """

    dim: int
    only_if_rough: bool = False
    batch_size: int = 1

    @property
    def rows(self) -> int:
        """It keeps more points than it begins with, up to those of a full quadratic."""
        return min(self.dim * (self.dim + 3) // 2, 4 * self.dim)

    def begin(self, task: Task, attempt: Attempt, x: Array, step_size: Array) -> TrustRegionState:
        zero, identity = jnp.zeros_like(x[0]), jnp.eye(self.dim, dtype=x.dtype)
        down, up = _room(task.box, x)
        ahead = jnp.where(up >= -down, 1, -1) * jnp.minimum(step_size, jnp.maximum(up, -down) / 2)
        behind = jnp.clip(-ahead, down, up)
        behind = jnp.where(jnp.abs(behind) < jnp.abs(ahead) / 2, 2 * ahead, behind)
        offsets = jnp.concatenate([identity * ahead[None], identity * behind[None]])
        return TrustRegionState(
            attempt=attempt,
            wants=jnp.int32(_Wants.SAMPLE),
            x=x,
            value=zero + jnp.inf,
            scale=zero + 1,
            offsets=jnp.pad(offsets, ((0, self.rows - len(offsets)), (0, 0))),
            rises=jnp.zeros(self.rows, x.dtype),
            gradient=jnp.zeros_like(x),
            hessian=0 * identity,
            factor=jnp.eye(self.rows, dtype=x.dtype),
            step_size=step_size,
            resolution=step_size,
            step=jnp.zeros_like(x),
            row=jnp.int32(0),
            recent_gain=zero,
            is_rough=jnp.bool_(False),
        )

    def ask(self, task: Task, state: TrustRegionState) -> Proposal:
        box, sample = task.box, state.offsets[: 2 * self.dim]
        # Unequal steps, so that no period of a ripple fits them all.
        line = jnp.sign(jnp.diag(sample)) * _SPACING / jnp.sqrt(2 + row_numbers(self.dim).astype(box.dtype))
        moves = jnp.concatenate([state.step[None], sample, *(k * line[None] for k in _PLACES[1:].tolist())])
        is_sample, rows = state.wants == _Wants.SAMPLE.value, self.traits.rows
        if self.batch_size > 1:
            around = Random(state.attempt.key, state.attempt.left, rows, box.dtype).normal(self.dim)
            around = state.step[None] + around * (_AROUND * state.step_size / _length(around))[:, None]
            is_planned = row_numbers(rows) < jnp.where(is_sample, len(moves), 1)
            moves = jnp.where(is_planned[:, None], jnp.pad(moves, ((0, rows - len(moves)), (0, 0))), around)
        count = jnp.where(is_sample, rows, self.batch_size)
        return Proposal(
            points=box.clip(state.x[None] + moves * box.width[None]), count=state.attempt.allows(count)
        )

    def tell(
        self, task: Task, state: TrustRegionState, proposal: Proposal, evaluation: Evaluation
    ) -> TrustRegionState:
        values, is_sample = values_of(evaluation), state.wants == _Wants.SAMPLE.value
        state = replace(state, attempt=state.attempt.charged(evaluation.cost))
        (stepped, has_failed), size = _with_step(state, values[0]), 2 * self.dim + 5
        state = _fitted(_at_best(task.box, select(is_sample, _with_sample(state, values[:size]), stepped)))
        if self.batch_size > 1:

            def with_row(row: Array, old: TrustRegionState) -> TrustRegionState:
                row = row.astype(jnp.int32)
                is_new = (row >= jnp.where(is_sample, size, 1)) & (row < proposal.count)
                return select(is_new, _with_point(task.box, old, proposal.points[row], values[row]), old)

            state = repeat(len(values), with_row, state)
        return _planned(task.box, state, has_failed & ~is_sample)

    def done(self, task: Task, state: TrustRegionState) -> Array:
        is_needless = self.only_if_rough & (state.wants != _Wants.SAMPLE.value) & ~state.is_rough
        return state.is_over | is_needless | (state.attempt.left <= 0)

    @property
    def traits(self) -> Traits:
        return Traits(in_batches(2 * self.dim + 5, self.batch_size), is_local=True)


def _room(box: Box, x: Array) -> tuple[Array, Array]:
    return (box.lower - x) / box.unit, (box.upper - x) / box.unit


def _length(vectors: Array) -> Array:
    return jnp.sqrt(jnp.sum(vectors**2, axis=-1))


def _predicted(state: TrustRegionState, steps: Array) -> Array:
    return jnp.sum(steps * matmul(steps, state.hessian), axis=-1) / 2 + matmul(steps, state.gradient)


def _kernel(offsets: Array, steps: Array) -> Array:
    products = matmul(offsets, steps.T) / jnp.max(jnp.sum(offsets**2, axis=1))
    return products * (products / 2 + _SLOPE_FREEDOM)


def _with_sample(state: TrustRegionState, values: Array) -> TrustRegionState:
    """A point without a value counts as the worst."""
    values = jnp.minimum(values, jnp.max(values, where=values < jnp.inf, initial=-jnp.inf))
    rises, on_line = values[1:-4] - values[0], jnp.concatenate([values[:1], values[-4:]]) - values[0]
    scale = jnp.mean(jnp.abs(rises))
    fourth = jnp.abs(matmul(jnp.array(_FOURTH_DIFFERENCE, values.dtype), on_line))
    is_rough = ((fourth > _ROUGH * scale) & ~is_rounding(fourth / 16, values[0])) | (on_line[1] == 0)
    rises = jnp.pad(rises / scale, (0, len(state.rises) - len(rises)))
    return replace(state, value=values[0], scale=scale, rises=rises, recent_gain=scale, is_rough=is_rough)


def _with_step(state: TrustRegionState, value: Array) -> tuple[TrustRegionState, Array]:
    """The new point takes a free row, or that of a far one whose Lagrange function is large there."""
    rise, is_step = (value - state.value) / state.scale, state.wants == _Wants.STEP.value
    ratio, length = rise / _predicted(state, state.step), _length(state.step)
    has_failed = is_step & ~(ratio > _POOR)
    radius = jnp.maximum(state.step_size / 2, jnp.where(ratio > _GOOD, 2, 1) * length)
    radius = jnp.where(has_failed, jnp.minimum(state.step_size / 2, length), radius)
    radius = jnp.where(radius < 1.5 * state.resolution, state.resolution, radius)

    lagrange = cholesky_solve(state.factor, _kernel(state.offsets, state.step))
    distances = _length(state.offsets - jnp.where(rise < 0, state.step, 0)[None])
    use = jnp.abs(lagrange) * jnp.maximum((distances / radius) ** 2, 1)
    row = jnp.where(
        is_step, jnp.argmax(jnp.where(_length(state.offsets) == 0, jnp.inf, use)).astype(jnp.int32), state.row
    )
    is_new = row_numbers(len(use)) == row
    state = replace(
        state,
        offsets=jnp.where(is_new[:, None], state.step[None], state.offsets),
        rises=jnp.where(is_new, jnp.where(rise < jnp.inf, rise, jnp.max(state.rises)), state.rises),
        step_size=jnp.where(is_step, radius, state.step_size),
        recent_gain=jnp.maximum(state.value - value, _FORGETTING * state.recent_gain),
    )
    return state, has_failed


def _with_point(box: Box, state: TrustRegionState, point: Array, value: Array) -> TrustRegionState:
    """One that was not the step changes the model, but not the radius."""
    new, _ = _with_step(
        replace(state, wants=jnp.int32(_Wants.STEP), step=(point - state.x) / box.unit), value
    )
    return _fitted(_at_best(box, replace(new, wants=state.wants, step=state.step, step_size=state.step_size)))


def _at_best(box: Box, state: TrustRegionState) -> TrustRegionState:
    """The best point becomes the origin, and the old origin takes its row."""
    row, rise = jnp.argmin(state.rises).astype(jnp.int32), jnp.minimum(jnp.min(state.rises), 0)
    move = jnp.where(rise < 0, state.offsets[row], 0)
    is_old, is_used = (row_numbers(len(state.rises)) == row) & (rise < 0), _length(state.offsets) > 0
    offsets = jnp.where(is_old[:, None], 0, state.offsets) - move[None]
    return replace(
        state,
        x=box.clip(state.x + move * box.width),
        value=state.value + rise * state.scale,
        offsets=jnp.where(is_used[:, None], offsets, 0),
        rises=jnp.where(is_used, jnp.where(is_old, 0, state.rises) - rise, 0),
        gradient=state.gradient + matmul(state.hessian, move),
    )


def _fitted(state: TrustRegionState) -> TrustRegionState:
    offsets, kernel = state.offsets, _kernel(state.offsets, state.offsets)
    ridge = jnp.where(jnp.diag(kernel) > 0, 1e3 * jnp.finfo(kernel.dtype).eps * jnp.diag(kernel), 1)
    factor = cholesky(kernel + jnp.diag(ridge))
    gradient, hessian = _quadratic(offsets, cholesky_solve(factor, state.rises - _predicted(state, offsets)))
    return replace(state, factor=factor, gradient=state.gradient + gradient, hessian=state.hessian + hessian)


def _quadratic(offsets: Array, weights: Array) -> tuple[Array, Array]:
    """The gradient and Hessian of a weighted sum of the points' kernels."""
    square = jnp.max(jnp.sum(offsets**2, axis=1))
    hessian = matmul(offsets.T * weights[None], offsets) / square / square
    return _SLOPE_FREEDOM / square * matmul(weights, offsets), hessian


def _planned(box: Box, state: TrustRegionState, has_failed: Array) -> TrustRegionState:
    """Where the model is of no more use, it first replaces far points, and only then looks closer."""
    down, up = _room(box, state.x)
    step = minimizer(state.gradient, state.hessian, state.step_size, down, up)
    is_short = ~((_length(step) > state.resolution / 2) & (_predicted(state, step) < 0))
    radius = jnp.where(is_short, jnp.maximum(state.step_size / 10, state.resolution), state.step_size)
    distances = _length(state.offsets)
    has_far = jnp.max(distances) > jnp.maximum(2 * radius, _FAR * state.resolution)
    is_stuck = is_short | (has_failed & (_length(state.step) <= 1.01 * state.resolution))
    closes_in = is_stuck & ~has_far
    resolution = jnp.where(closes_in, _CLOSER, 1) * state.resolution
    radius = jnp.where(closes_in, state.resolution / 2, radius)
    step = jnp.where(closes_in, step * jnp.minimum(1, radius / _length(step)), step)
    is_useful = (_length(step) > resolution / 2) & (_predicted(state, step) < 0)
    mends = ~is_useful | (has_failed & has_far)

    row = jnp.argmax(distances).astype(jnp.int32)
    weights = cholesky_solve(state.factor, (row_numbers(len(distances)) == row).astype(step.dtype))
    slope = matmul(weights, state.offsets)
    reach = jnp.maximum(jnp.minimum(distances[row] / 10, radius), resolution)
    sides = jnp.clip(jnp.stack([slope, -slope]) * (reach / _length(slope)), down[None], up[None])
    lagrange = jnp.abs(matmul(weights, _kernel(state.offsets, sides)))
    step = jnp.where(mends, sides[jnp.argmax(lagrange)], step)

    is_over = is_rounding(state.recent_gain, state.value) | ~(_length(step) > 8 * jnp.finfo(step.dtype).eps)
    is_over |= state.attempt.is_hopeless(state.value, state.recent_gain, _HOPELESS)
    wants = jnp.where(
        is_over, _Wants.NOTHING.value, jnp.where(mends, _Wants.GEOMETRY.value, _Wants.STEP.value)
    )
    step = jnp.where(is_over, 0, step)
    return replace(
        state, wants=wants.astype(jnp.int32), step=step, row=row, step_size=radius, resolution=resolution
    )


def minimizer(gradient: Array, hessian: Array, radius: Array, down: Array, up: Array) -> Array:
    """Of a quadratic within a ball and a box, roughly.

    It bisects the shift of the Hessian that puts Newton's step on the sphere (Moré and Sorensen, 1983). Coordinates
    that leave the box are held at its bounds, and the others are solved for again.
    """
    identity = jnp.eye(len(gradient), dtype=gradient.dtype)
    largest = 2 * (_length(gradient) / radius + _length(hessian.ravel()))

    def solved(_: Array, last: Array) -> Array:
        slope = gradient + matmul(hessian, last)
        is_free = ~jnp.where(slope > 0, last <= down, last >= up)
        held = jnp.where(is_free, 0, last)
        pull = jnp.where(is_free, -gradient - matmul(hessian, held), 0)
        curvature = jnp.where(is_free[:, None] & is_free[None], hessian, 0)

        def bisected(turn: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            shift = found[0] * 10 ** (-_DECADES * 0.5 ** (turn.astype(radius.dtype) + 1))
            step = held + cholesky_solve(cholesky(curvature + shift * identity), pull)
            return select(_length(step) <= radius, (shift, step), found)

        return jnp.clip(repeat(_BISECTIONS, bisected, (largest, held + pull / largest))[1], down, up)

    return repeat(_PASSES, solved, jnp.zeros_like(gradient))
