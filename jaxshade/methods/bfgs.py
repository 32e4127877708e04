"""BFGS with a dense inverse Hessian, in units of the box's width."""

import dataclasses
import enum
from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshade.core.bounds import Box
from jaxshade.core.objective import Evaluation
from jaxshade.core.search import Proposal
from jaxshade.core.task import Task
from jaxshade.methods.attempt import Attempt, Attempter, is_rounding, values_of
from jaxshade.methods.differences import Differences
from jaxshade.methods.parabolic_search import Line
from jaxshade.methods.search import GRADIENT_COST, GradientUser
from jaxshade.ops.linalg import matmul
from jaxshade.pytree import select, state

# The first inverse Hessian in usual estimates, where gradients are costly and its shape is unknown.
_BOLDNESS = 1e4
_LONGEST_STEP = 0.5
# A line goes on while a trial promises this share of what an evaluation has gained in this iteration.
_WORTH_A_TRIAL, _WORTH_WITH_GRADIENT = 0.1, 1.0
_MOST_TRIES, _MOST_REFINEMENTS = 10, 6
# Central differences take over once a move is shorter than so many of their steps.
_CENTRAL_BELOW = 100.0
_HOPELESS, _HOPELESS_WITH_GRADIENT = 1e-2, 3e-3
_FORGETTING = 0.5
# On a kink BFGS learns a curvature without limit, from which CMA-ES would take long to recover.
_RIDGE = 1e-5


class _Wants(enum.IntEnum):
    START = 0
    TRIAL = 1
    AHEAD = 2
    BEHIND = 3
    NOTHING = 4


@state
class BfgsState:
    """One descent.

    Attributes:
        scale: The first gradient's size, by which all later ones are divided, so that their squares stay in range.
        step: The move that `inverse` has yet to learn from, or zero.
        step_size: The length of the latest move.
        found, found_gradient: The value at the line's best step and, with autodiff, the gradient there.
        ahead: The values at the neighbours for forward differences.
        is_fresh: Whether `inverse` has learnt nothing since it was last reset. It then has a shape, but no scale.
        boldness: By how much it then exceeds the usual estimate of that scale.
        recent_gain: The largest of the latest gains, the older ones discounted.
    """

    attempt: Attempt
    wants: Array
    x: Array
    value: Array
    gradient: Array
    scale: Array
    inverse: Array
    step: Array
    step_size: Array
    direction: Array
    line: Line
    found: Array
    found_gradient: Array
    ahead: Array
    is_central: Array
    is_fresh: Array
    boldness: Array
    gain: Array
    recent_gain: Array

    def covariance(self) -> Array:
        """What a CMA-ES or another descent can inherit."""
        identity = jnp.eye(len(self.x), dtype=self.x.dtype)
        return self.inverse + _RIDGE * jnp.max(jnp.diag(self.inverse)) * identity

    def shaped_if(self, condition: Array, shape: Array) -> "BfgsState":
        """Before its first step."""
        return select(condition, replace(self, inverse=shape, boldness=jnp.ones_like(self.boldness)), self)


@dataclasses.dataclass(frozen=True)
class Bfgs(GradientUser, Attempter):
    """BFGS (Nocedal and Wright, 2006, chapter 6) along paths that are projected onto the box.

    Without `differences` it asks for gradients. With them a gradient costs as much as D trials, so the line search
    is nearly exact, and the first inverse Hessian is far larger than the usual estimate: BFGS soon mends one that is
    too large, and only slowly one that is too small. Forward differences give way to central ones near the end.
    """

    differences: Differences | None
    gradient_cost: int = GRADIENT_COST

    def begin(self, task: Task, attempt: Attempt, x: Array, step_size: Array) -> BfgsState:
        zero, zeros, no = jnp.zeros_like(x[0]), jnp.zeros_like(x), jnp.bool_(False)
        return BfgsState(
            attempt=attempt,
            wants=jnp.int32(_Wants.START),
            x=x,
            value=zero + jnp.inf,
            gradient=zeros,
            scale=zero,
            inverse=jnp.eye(len(x), dtype=x.dtype),
            step=zeros,
            step_size=step_size,
            direction=zeros,
            line=Line.start(zero, zero),
            found=zero + jnp.inf,
            found_gradient=zeros,
            ahead=zeros,
            is_central=no,
            is_fresh=~no,
            boldness=zero + (1 if self.differences is None else _BOLDNESS),
            gain=zero,
            recent_gain=zero,
        )

    def ask(self, task: Task, state: BfgsState) -> Proposal:
        trial = _along(task.box, state, state.line.trial)
        if self.differences is None:
            return Proposal(points=trial[None], count=jnp.int32(1))
        ahead, behind = self._neighbours(self.differences, task.box, state.x)
        moved = jnp.where(state.wants == _Wants.AHEAD.value, ahead, behind)
        is_single, (stencil, count) = (
            state.wants <= _Wants.TRIAL.value,
            self.differences.stencil(state.x, moved),
        )
        points = jnp.where(is_single, trial[None], stencil)
        return Proposal(points=points, count=state.attempt.allows(jnp.where(is_single, 1, count)))

    def tell(self, task: Task, state: BfgsState, proposal: Proposal, evaluation: Evaluation) -> BfgsState:
        values, wanted = values_of(evaluation), state.wants
        state = replace(state, attempt=state.attempt.charged(evaluation.cost))
        is_start, is_single = wanted == _Wants.START.value, wanted <= _Wants.TRIAL.value
        on_line, has_moved, has_failed = self._tell_trial(task.box, state, values[0], evaluation.gradient)
        has_moved, has_failed = is_start | (has_moved & is_single), has_failed & is_single & ~is_start
        state = select(is_single, on_line, state)

        if self.differences is None:
            gradient, is_known, gives_up = state.found_gradient, has_moved, has_failed
        else:
            values = self.differences.by_coordinate(values, state.value)
            state = replace(state, ahead=jnp.where(wanted == _Wants.AHEAD.value, values, state.ahead))
            gradient = self._estimate(self.differences, task.box, state, values)
            is_known = (wanted == _Wants.BEHIND.value) | (~is_single & ~state.is_central)
            gives_up = has_failed & state.is_central
            wants = jnp.where(has_failed | ~is_single, _Wants.BEHIND.value, _Wants.TRIAL.value)
            is_short = state.step_size < _CENTRAL_BELOW * jnp.finfo(values.dtype).eps ** 0.5
            state = replace(
                state,
                wants=jnp.where(has_moved, _Wants.AHEAD.value, wants).astype(jnp.int32),
                is_central=state.is_central | has_failed | (has_moved & is_short),
            )

        share = _HOPELESS_WITH_GRADIENT if self.differences is None else _HOPELESS
        is_hopeless = has_moved & ~is_start & state.attempt.is_hopeless(state.value, state.recent_gain, share)
        is_settled = is_hopeless | (is_rounding(state.recent_gain, state.value) & has_moved & ~is_start)
        is_over = is_settled | (gives_up & state.is_fresh) | ~jnp.isfinite(state.value)
        state = lax.cond(
            (is_known | gives_up) & ~is_over,
            lambda: self._turned(task.box, state, gradient, gives_up),
            lambda: state,
        )
        wants = jnp.where(is_over, _Wants.NOTHING.value, state.wants)
        return replace(state, wants=wants)

    def done(self, task: Task, state: BfgsState) -> Array:
        return (state.wants == _Wants.NOTHING.value) | (state.attempt.left <= self.traits.gradient_cost)

    def _tell_trial(
        self, box: Box, state: BfgsState, value: Array, gradient: Array | None
    ) -> tuple[BfgsState, Array, Array]:
        """The state, whether the line has ended at a better point, and whether it has failed."""
        is_start, is_better = state.wants == _Wants.START.value, value < state.found
        line, predicted_reduction = state.line.told((value - state.value) / state.scale)
        state = replace(state, line=line, found=jnp.minimum(state.found, value))
        if gradient is not None:
            state = replace(state, found_gradient=jnp.where(is_better, gradient, state.found_gradient))
        best, following = (_along(box, state, step) for step in (line.steps[1], line.trial))
        is_stuck = jnp.all(following == best) | is_rounding(predicted_reduction * state.scale, state.value)
        worth = _WORTH_WITH_GRADIENT if self.differences is None else _WORTH_A_TRIAL / box.dim
        is_enough = is_stuck | ~(predicted_reduction > worth * line.gain) | (line.tries >= _MOST_REFINEMENTS)
        has_moved = ~is_start & (line.gain > 0) & is_enough
        has_failed = ~(line.gain > 0) & (is_stuck | (line.tries >= _MOST_TRIES))

        step, gain = (best - state.x) / box.unit, line.gain * state.scale
        moved = replace(
            state,
            x=best,
            value=state.found,
            step=step,
            step_size=jnp.max(jnp.abs(step)),
            gain=gain,
            recent_gain=jnp.maximum(gain, _FORGETTING * state.recent_gain),
        )
        state = replace(state, value=jnp.where(is_start, value, state.value))
        return select(has_moved, moved, state), has_moved, has_failed

    def _turned(self, box: Box, state: BfgsState, gradient: Array, resets: Array) -> BfgsState:
        """At the start of the next line. A reset keeps the gradient, and forgets the curvature."""
        gradient = jnp.where(jnp.isfinite(gradient), gradient, 0) * box.width
        scale = jnp.where(state.scale > 0, state.scale, jnp.max(jnp.abs(gradient)))
        gradient = jnp.where(resets, state.gradient, gradient / scale)
        is_free = ~_is_blocked(box, state.x, -gradient)
        change = jnp.where(is_free | (state.step != 0), gradient - state.gradient, 0)
        inverse, has_learnt = updated_inverse(
            state.inverse, state.step, change, state.is_fresh, state.boldness
        )

        downhill = jnp.where(is_free, -gradient, 0)
        direction = matmul(inverse, downhill)
        direction = jnp.where(is_free & ~_is_blocked(box, state.x, direction), direction, 0)
        forgets = resets | ~(matmul(direction, downhill) > 0)
        is_fresh = forgets | (state.is_fresh & ~has_learnt)
        direction = jnp.where(forgets, downhill, direction)
        slope, length = -matmul(direction, downhill), jnp.max(jnp.abs(direction))
        # Fletcher's first trial expects about the latest gain again.
        trial = jnp.minimum(jnp.minimum(1, 2.02 * state.gain / scale / -slope), _LONGEST_STEP / length)
        return replace(
            state,
            wants=jnp.where(slope < 0, _Wants.TRIAL.value, _Wants.NOTHING.value).astype(jnp.int32),
            gradient=gradient,
            scale=scale,
            inverse=jnp.where(forgets, jnp.eye(box.dim, dtype=box.dtype), inverse),
            step=jnp.zeros_like(gradient),
            direction=direction,
            line=Line.start(slope, jnp.where(is_fresh, state.step_size / length, trial)),
            is_fresh=is_fresh,
        )

    @staticmethod
    def _neighbours(differences: Differences, box: Box, x: Array) -> tuple[Array, Array]:
        ahead = differences.neighbours(x)
        return ahead, box.clip(2 * x - ahead)

    def _estimate(self, differences: Differences, box: Box, state: BfgsState, values: Array) -> Array:
        ahead, behind = self._neighbours(differences, box, state.x)
        is_behind = state.wants == _Wants.BEHIND.value
        return (state.ahead - jnp.where(is_behind, values, state.value)) / (
            ahead - jnp.where(is_behind, behind, state.x)
        )


def _along(box: Box, state: BfgsState, step: Array) -> Array:
    point = box.clip(state.x + step * state.direction * box.width)
    return jnp.where(jnp.isnan(point), state.x, point)


def _is_blocked(box: Box, x: Array, direction: Array) -> Array:
    return ((x <= box.lower) & (direction <= 0)) | ((x >= box.upper) & (direction >= 0))


def updated_inverse(
    inverse: Array, step: Array, change: Array, is_fresh: Array, boldness: ArrayLike
) -> tuple[Array, Array]:
    """The inverse Hessian that maps this change of the gradient to this step, if their curvature is positive.

    A fresh one first gets its scale from them, and one that has proved too small is scaled up (Al-Baali, 1998).
    """
    curvature = matmul(step, change)
    image = matmul(inverse, change)
    fitting = curvature / matmul(change, image)
    growth = jnp.where(is_fresh, boldness * fitting, jnp.maximum(fitting, 1))
    old, image = growth * inverse, growth * image
    half = ((1 + matmul(change, image) / curvature) / 2 * step - image) / curvature
    new = old + (jnp.outer(half, step) + jnp.outer(step, half))
    is_sound = (curvature > 0) & jnp.all(jnp.isfinite(half)) & jnp.isfinite(old[0, 0])
    return jnp.where(is_sound, new, inverse), is_sound
