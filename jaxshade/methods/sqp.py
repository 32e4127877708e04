"""A descent that repairs broken constraints and slides along active ones, in units of the box's width."""

import dataclasses
import enum
from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxshade.core.bounds import Box
from jaxshade.core.objective import Evaluation, Needs
from jaxshade.core.search import Proposal, Traits
from jaxshade.core.task import Task
from jaxshade.methods import quadratic_program
from jaxshade.methods.attempt import Attempt, Attempter, is_rounding
from jaxshade.methods.differences import Differences
from jaxshade.methods.search import GRADIENT_COST, GradientUser
from jaxshade.ops.linalg import matmul
from jaxshade.ops.rows import row_numbers
from jaxshade.pytree import select, state

# Shares of the predicted reduction: at which a trial is taken, and at which the radius grows.
_ENOUGH, _GOOD = 0.05, 0.5
_GROWTH, _CUT, _WIDEST = 3.0, 0.3, 1.0
_MOST_CORRECTIONS, _MOST_REPAIRS = 2, 6
# The share of its way that a step must promise, and the discount on earlier gains: as a rule, and if it is impatient.
_HOPELESS, _FORGETTING = (1e-3, 0.03), (0.7, 0.3)


class _Wants(enum.IntEnum):
    START = 0
    TRIAL = 1
    NEIGHBOURS = 2
    NOTHING = 3


@state
class SqpState:
    """One descent. Slopes, curvature and gains are divided by `scale`, the size of the first gradient.

    Attributes:
        constraint_values: The constraints' values at x, and their lower and upper limits.
        step_size: The trust radius.
        hessian: Of the Lagrangian.
        step, multipliers: The move that `hessian` has yet to learn from, or zero, and the multipliers for that.
        weights: What the merit charges for a unit of each constraint's excess.
        predicted_reduction: The gain in merit that the model expects of `trial`.
        second_order: For a second-order correction, how far the latest trial was off the linearized constraints.
        repairs: Once it is closing, which of its last steps into the feasible region comes next.
    """

    attempt: Attempt
    wants: Array
    x: Array
    value: Array
    constraint_values: Array
    scale: Array
    gradient: Array
    jacobian: Array
    hessian: Array
    is_fresh: Array
    step: Array
    multipliers: Array
    weights: Array
    step_size: Array
    trial: Array
    predicted_reduction: Array
    second_order: Array
    corrections: Array
    repairs: Array
    recent_gain: Array

    def covariance(self) -> Array:
        """The Lagrangian's curvature says little about the shape of the feasible region."""
        return jnp.eye(len(self.x), dtype=self.x.dtype)

    def shaped_if(self, condition: Array, shape: Array) -> "SqpState":
        """Nor does another descent's say much about this one's."""
        return self


@dataclasses.dataclass(frozen=True)
class Sqp(GradientUser, Attempter):
    """Sequential quadratic programming in a trust region, with the merit of Sl1QP (Fletcher, 1987, section 14.5).

    From an infeasible point its steps are Newton's on the broken constraints. A trial that fails for their curvature
    is corrected by the same Jacobian. It aims a few roundings inside each limit, and closes with steps that only
    repair, since a point that is outside by a rounding counts as infeasible. Where whole numbers leave many cases to
    try, it `is_impatient` with those that will not beat the incumbent.
    """

    differences: Differences | None
    constraint_rows: int
    gradient_cost: int
    is_impatient: bool = False

    def begin(self, task: Task, attempt: Attempt, x: Array, step_size: Array) -> SqpState:
        zero, rows = jnp.zeros_like(x[0]), jnp.zeros(self.constraint_rows, x.dtype)
        return SqpState(
            attempt=attempt,
            wants=jnp.int32(_Wants.START),
            x=x,
            value=zero,
            constraint_values=jnp.stack([rows] * 3),
            scale=zero,
            gradient=jnp.zeros_like(x),
            jacobian=jnp.outer(rows, x),
            hessian=jnp.eye(len(x), dtype=x.dtype),
            is_fresh=jnp.bool_(True),
            step=jnp.zeros_like(x),
            multipliers=rows,
            weights=rows,
            step_size=step_size,
            trial=x,
            predicted_reduction=zero,
            second_order=rows,
            corrections=jnp.int32(0),
            repairs=jnp.int32(0),
            recent_gain=zero,
        )

    def ask(self, task: Task, state: SqpState) -> Proposal:
        if self.differences is None:
            return Proposal(points=state.trial[None], count=jnp.int32(1))
        is_single = state.wants != _Wants.NEIGHBOURS.value
        stencil, count = self.differences.stencil(state.x, self.differences.neighbours(state.x))
        points = jnp.where(is_single, state.trial[None], stencil)
        return Proposal(points=points, count=state.attempt.allows(jnp.where(is_single, 1, count)))

    def tell(self, task: Task, state: SqpState, proposal: Proposal, evaluation: Evaluation) -> SqpState:
        box, values, constraint_values = task.box, evaluation.fitness.value, evaluation.constraint_values
        assert constraint_values is not None
        state = replace(state, attempt=state.attempt.charged(evaluation.cost))
        is_single = state.wants != _Wants.NEIGHBOURS.value
        tried, has_moved = self._tell_trial(box, state, values[0], constraint_values[0])
        state, has_moved = select(is_single, tried, state), has_moved & is_single
        is_over = (state.repairs > _MOST_REPAIRS) | ((state.repairs > 0) & _holds(state.constraint_values))

        if self.differences is None:
            gradient, jacobian, is_known = evaluation.gradient, evaluation.jacobian, has_moved
        else:
            steps = self.differences.neighbours(state.x) - state.x
            values = self.differences.by_coordinate(values, state.value)
            rows = self.differences.by_coordinate(constraint_values[:, 0], state.constraint_values[0])
            gradient, is_known = (values - state.value) / steps, ~is_single
            jacobian = (rows - state.constraint_values[0][None]).T / steps[None]
        assert gradient is not None and jacobian is not None
        state = select(is_known, _with_slopes(state, gradient * box.width, jacobian * box.width[None]), state)
        waits = has_moved & ~is_known & (state.repairs == 0)
        wants = jnp.where(is_over, _Wants.NOTHING.value, _Wants.NEIGHBOURS.value).astype(jnp.int32)
        return lax.cond(is_over | waits, lambda: replace(state, wants=wants), lambda: _planned(box, state))

    def done(self, task: Task, state: SqpState) -> Array:
        return (state.wants == _Wants.NOTHING.value) | (state.attempt.left <= self.traits.gradient_cost)

    @property
    def traits(self) -> Traits:
        traits = super().traits
        return replace(traits, needs=traits.needs | Needs.CONSTRAINTS)

    def _tell_trial(
        self, box: Box, state: SqpState, value: Array, constraint_values: Array
    ) -> tuple[SqpState, Array]:
        """The state, and whether it has moved to the trial."""
        is_start, is_closing = state.wants == _Wants.START.value, state.repairs > 0
        step = (state.trial - state.x) / box.unit
        length, expected = jnp.max(jnp.abs(step)), state.constraint_values[0] + matmul(state.jacobian, step)
        # Where the objective has no value, as behind `keep_feasible`, the constraints alone lead the way.
        level = jnp.where(jnp.isfinite(state.value), state.value, 0)
        fall = jnp.where(jnp.isfinite(state.value), (state.value - value) / state.scale, 0)
        penalty, bent, straight = (
            _penalty(box, state, at) for at in (state.constraint_values[0], constraint_values[0], expected)
        )
        gain = fall + penalty - bent
        is_enough = (gain > _ENOUGH * state.predicted_reduction) & (state.predicted_reduction > 0)
        has_moved = is_start | is_enough | (is_closing & ~jnp.isnan(constraint_values[0]).any())
        is_curvature_to_blame = bent - straight > jnp.where(
            jnp.isfinite(value), 0.3 * (state.predicted_reduction - gain), 0
        )
        corrects = (
            ~has_moved & is_curvature_to_blame & (state.corrections < _MOST_CORRECTIONS) & (bent < jnp.inf)
        )

        grown = jnp.maximum(
            jnp.where(gain > _GOOD * state.predicted_reduction, _GROWTH, 1) * length, _CUT * state.step_size
        )
        step_size = jnp.where(has_moved, jnp.minimum(grown, _WIDEST), _CUT * length)
        recent_gain = jnp.where(
            is_enough,
            jnp.maximum(gain, _FORGETTING[self.is_impatient] * state.recent_gain),
            state.recent_gain,
        )
        # The way that it has to go is that to a feasible point, and from there to the incumbent.
        way = penalty + jnp.maximum(level - state.attempt.incumbent, 0) / state.scale
        is_settled = ~(state.predicted_reduction > 0) | is_rounding(
            state.predicted_reduction * state.scale / 4, level
        )
        is_settled |= jnp.maximum(recent_gain, state.predicted_reduction) < _HOPELESS[self.is_impatient] * way
        is_short = state.attempt.left < self.traits.rows + 3 * (1 + self.traits.gradient_cost)
        closes = ~is_start & (is_closing | is_settled | is_short | (length == 0))
        closes |= is_start & jnp.isnan(constraint_values[0]).any()
        state = replace(
            state,
            step_size=jnp.where(is_start | corrects, state.step_size, step_size),
            second_order=jnp.where(corrects & ~closes, constraint_values[0] - expected, 0),
            corrections=jnp.where(corrects & ~closes, state.corrections + 1, 0),
            repairs=state.repairs + closes.astype(jnp.int32),
            recent_gain=recent_gain,
        )
        moved = replace(state, x=state.trial, value=value, constraint_values=constraint_values, step=step)
        return select(has_moved, moved, state), has_moved


def jacobian_cost(dim: int, rows: int) -> int:
    """With the gradient: an evaluation for each row, but no more than differences would take."""
    return max(min(GRADIENT_COST + rows, dim), GRADIENT_COST)


def _holds(constraint_values: Array) -> Array:
    values, lower, upper = constraint_values
    return jnp.all((lower <= values) & (values <= upper))


def _sides(box: Box, state: SqpState, values: Array) -> Array:
    """By how much these values of the constraints lie above and below where they should be, as (2, rows)."""
    _, lower, upper = state.constraint_values
    terms = matmul(jnp.abs(state.jacobian), jnp.abs(state.x) / box.unit + 1e-3) + jnp.abs(
        state.constraint_values[0]
    )
    roundings = 2 * 4 ** state.repairs.astype(box.dtype) * jnp.finfo(box.dtype).eps
    inset = jnp.minimum(roundings * terms, (upper - lower) / 2)
    sides = jnp.stack([values - upper + inset, lower - values + inset])
    return jnp.where(jnp.isinf(jnp.stack([upper, lower])), -jnp.inf, sides)


def _penalty(box: Box, state: SqpState, values: Array) -> Array:
    return matmul(state.weights, jnp.maximum(jnp.max(_sides(box, state, values), axis=0), 0))


def _with_slopes(state: SqpState, gradient: Array, jacobian: Array) -> SqpState:
    gradient, jacobian = (jnp.where(jnp.isfinite(slopes), slopes, 0) for slopes in (gradient, jacobian))
    size = jnp.max(jnp.abs(gradient))
    scale = jnp.where(state.is_fresh & (size > 0), size, jnp.where(state.scale > 0, state.scale, 1))
    gradient, rescaled = gradient / scale, state.scale / scale
    change = (
        gradient - rescaled * state.gradient + rescaled * matmul(state.multipliers, jacobian - state.jacobian)
    )
    hessian, has_learnt = updated_hessian(state.hessian * rescaled, state.step, change)
    return replace(
        state,
        scale=scale,
        gradient=gradient,
        jacobian=jacobian,
        hessian=hessian,
        is_fresh=state.is_fresh & ~has_learnt,
        weights=state.weights * rescaled,
        recent_gain=state.recent_gain * rescaled,
    )


def updated_hessian(hessian: Array, step: Array, change: Array) -> tuple[Array, Array]:
    """The BFGS update with the damping of Powell (1978), and whether it could be made.

    A Hessian that has proved too large is first scaled down (Al-Baali, 1998).
    """
    curvature, expected = matmul(step, change), matmul(step, matmul(hessian, step))
    shrinking = jnp.clip(curvature / expected, 0.5, 1)
    old, expected = shrinking * hessian, shrinking * expected
    image = matmul(old, step)
    trust = jnp.where(curvature < 0.2 * expected, 0.8 * expected / (expected - curvature), 1)
    change = trust * change + (1 - trust) * image
    new = old + jnp.outer(change, change) / matmul(step, change) - jnp.outer(image, image) / expected
    is_sound = (expected > 0) & jnp.isfinite(jnp.sum(new))
    return jnp.where(is_sound, new, hessian), is_sound


def _planned(box: Box, state: SqpState) -> SqpState:
    """With its next trial. The program is scaled so that the trust region, the objective and each row have size 1."""
    identity, is_closing = jnp.eye(box.dim, dtype=box.dtype), state.repairs > 0
    norms = jnp.max(jnp.abs(state.jacobian), axis=1)
    norms = jnp.where(norms > 0, norms, 1)
    distances = _sides(box, state, state.constraint_values[0] + state.second_order) / norms[None]
    radius = jnp.where(is_closing, jnp.clip(10 * jnp.max(distances), 0, _WIDEST), state.step_size)
    gradient, steepness = jnp.where(is_closing, 0, state.gradient), jnp.max(jnp.abs(state.gradient))
    plain = jnp.where(steepness > 0, steepness, 1) / radius * identity
    hessian = jnp.where(state.is_fresh | is_closing, plain, state.hessian)
    size = steepness + radius * jnp.max(jnp.diag(hessian))

    room = jnp.stack([box.upper - state.x, state.x - box.lower]) / (radius * box.unit)[None]
    sides = jnp.concatenate(
        [jnp.clip(distances / radius, -2 * box.dim, 2 * box.dim), -jnp.minimum(room, 1)], axis=1
    )
    count, price = len(norms), float(jnp.finfo(box.dtype).eps) ** -0.33
    # The bounds outweigh all constraints together.
    prices = jnp.where(row_numbers(count + box.dim) < count, 1, 2 * count + 2).astype(box.dtype) * price
    rows = jnp.concatenate([state.jacobian / norms[:, None], identity])
    move, duals = quadratic_program.solve(hessian * (radius / size), gradient / size, rows, sides, prices)
    trial = box.clip(state.x + radius * move * box.width)
    # An interior point never reaches a bound, which a switch that is off may leave as the only feasible value.
    reach = float(jnp.finfo(box.dtype).eps) ** 0.4
    trial = jnp.where(move > room[0] - reach, box.upper, jnp.where(-move > room[1] - reach, box.lower, trial))
    trial = jnp.where(jnp.isnan(trial), state.x, trial)

    multipliers, step = duals[:count] * size / norms, (trial - state.x) / box.unit
    least = jnp.maximum(state.weights / 4, steepness / 2 / norms)
    weighted = replace(
        state, weights=jnp.minimum(jnp.maximum(1.5 * jnp.abs(multipliers), least), price * size / norms)
    )
    expected = state.constraint_values[0] + matmul(state.jacobian, step)
    relief = _penalty(box, weighted, state.constraint_values[0]) - _penalty(box, weighted, expected)
    # The multipliers of constraints that the step cannot meet are just their prices, which would spoil the Hessian.
    is_consistent = jnp.max(jnp.abs(duals[:count])) < price / 2
    is_new = state.corrections == 0
    return replace(
        state,
        wants=jnp.int32(_Wants.TRIAL),
        trial=trial,
        hessian=hessian,
        multipliers=jnp.where(is_consistent, multipliers, jnp.nan),
        weights=jnp.where(is_new, weighted.weights, state.weights),
        predicted_reduction=jnp.where(
            is_new, relief - matmul(gradient + matmul(hessian, step) / 2, step), state.predicted_reduction
        ),
    )
