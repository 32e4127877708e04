"""L-BFGS-B (Byrd, Lu, Nocedal and Zhu, 1995; Morales and Nocedal, 2011) as a state machine.

`state.point` is the point that it asks for, and `tell` takes the value and gradient there.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxshade.methods import line_search, quadratic_model
from jaxshade.methods.result import LocalStatus
from jaxshade.ops.linalg import matmul as dot
from jaxshade.pytree import module, select, state, static

# SciPy's defaults.
FTOL = 2.220446049250313e-9
GTOL = 1e-5
_LONGEST_STEP = 1e10


@state
class LbfgsbState:
    point: Array  # asked for
    x: Array  # the iterate, with its value and gradient
    value: Array
    gradient: Array
    goal: Array  # the model's minimizer, where the line search has step 1
    model: quadratic_model.Model
    search: line_search.LineSearch
    value_unit: Array  # the model's; chosen anew whenever the model is empty
    first_value: Array  # these two scale the tolerances
    first_steepness: Array
    accepted: Array  # the point told last became the iterate
    iterations: Array
    calls: Array
    status: Array


@module
class Lbfgsb:
    """The box and the settings.

    The model measures coordinates in `unit`. While it is empty, the step is minus the gradient, as in SciPy,
    but brought to a length, in units, within `first_lengths`. The tolerances shrink with the function's whole
    decrease, and with a first gradient below 1. With `absolute` none of this is done, and the iterates are those
    of SciPy's routine, up to rounding.

    A positive `noise` turns the tolerances off. A change of the value within it is then judged by the slopes (Hager and
    Zhang, 2005), and the first step has length 1.
    """

    lower: Array
    upper: Array
    unit: ArrayLike = 1.0
    ftol: ArrayLike = FTOL
    gtol: ArrayLike = GTOL
    max_iter: ArrayLike = 2**31 - 1
    max_line_steps: ArrayLike = 20
    memory: int = static(default=10)
    first_lengths: tuple[float, float] = static(default=(1.0, 1.0))
    absolute: bool = static(default=False)
    noise: Array | None = None

    def start(self, x: Array) -> LbfgsbState:
        zero = jnp.zeros((), x.dtype)
        return LbfgsbState(
            point=x,
            x=x,
            value=zero + jnp.inf,
            gradient=jnp.zeros_like(x),
            goal=x,
            model=quadratic_model.empty(self.memory, len(x), x.dtype),
            search=line_search.start(zero, zero, zero, zero),
            value_unit=zero + 1,
            first_value=zero,
            first_steepness=zero,
            accepted=jnp.array(False),
            iterations=jnp.int32(0),
            calls=jnp.int32(0),
            status=jnp.int32(LocalStatus.RUNNING),
        )

    def tell(self, state: LbfgsbState, value: Array, gradient: Array) -> LbfgsbState:
        undefined = jnp.isnan(gradient).any()
        gradient = made_finite(gradient)
        first = state.calls == 0
        slope, level = dot(gradient, state.goal - state.x), value
        if self.noise is not None:
            rise, expected = value - state.value, state.search.step * (state.search.origin.slope + slope) / 2
            level = jnp.where(jnp.maximum(jnp.abs(rise), jnp.abs(expected)) < self.noise, expected, rise)
        search, accepted = line_search.tell(state.search, level, slope)
        accepted = first | (accepted & (level <= search.origin.value))
        failed = ~accepted & (search.trials >= self.max_line_steps)
        lost_in_rounding = jnp.array(False)
        if not self.absolute:
            promise = -search.step * search.origin.slope
            lost_in_rounding = ~accepted & (promise <= jnp.finfo(value.dtype).eps * jnp.abs(state.value))
            lost_in_rounding &= self._is_tolerant
            failed |= lost_in_rounding

        steepness = jnp.max(jnp.abs(jnp.clip(-gradient, self.lower - state.point, self.upper - state.point)))
        state = replace(
            state,
            first_value=jnp.where(first, value, state.first_value),
            first_steepness=jnp.where(first, steepness, state.first_steepness),
            accepted=accepted,
            iterations=state.iterations + (accepted & ~first).astype(jnp.int32),
            calls=state.calls + 1,
        )
        flat, stalled = self._converged(state, value, steepness)
        # A failed search is tried again along the gradient, unless it already was.
        given_up = failed & (state.model.pairs == 0)
        x, reached_value, slopes = select(
            accepted, (state.point, value, gradient), (state.x, state.value, state.gradient)
        )
        status = jnp.int32(LocalStatus.RUNNING)
        for reached, reason in [
            (accepted & (state.iterations >= self.max_iter), LocalStatus.BUDGET_SPENT),
            (given_up, LocalStatus.LINE_SEARCH_FAILED),
            ((accepted & ~first & stalled) | (given_up & lost_in_rounding), LocalStatus.SMALL_DECREASE),
            (accepted & flat, LocalStatus.SMALL_GRADIENT),
            (accepted & ((flat & undefined) | ~jnp.isfinite(value)), LocalStatus.NOT_FINITE),
        ]:
            status = jnp.where(reached, jnp.int32(reason), status)

        def next_iteration() -> LbfgsbState:
            model = select(accepted, self._learn(state, gradient), self._empty_model(state))
            return self._aim(replace(state, model=model, x=x, value=reached_value, gradient=slopes))

        state = jax.lax.cond(accepted | failed, next_iteration, lambda: replace(state, search=search))
        step = state.search.step
        point = jnp.where(step == 1, state.goal, state.x + step * (state.goal - state.x))
        # Without a way downhill, the gradient is too small to move the point by one rounding step.
        descends = jnp.isfinite(state.search.origin.slope) & (state.search.origin.slope < 0)
        stuck = (status == LocalStatus.RUNNING) & ~descends
        status = jnp.where(stuck, jnp.int32(LocalStatus.SMALL_DECREASE), status)
        point = jnp.where(status == LocalStatus.RUNNING, jnp.clip(point, self.lower, self.upper), state.x)
        return replace(state, point=point, status=status)

    @property
    def _is_tolerant(self) -> Any:
        return True if self.noise is None else self.noise == 0

    @property
    def _unit(self) -> ArrayLike:
        return 1.0 if self.absolute else self.unit

    def _converged(self, state: LbfgsbState, value: Array, steepness: Array) -> tuple[Array, Array]:
        """The tests of the projected gradient and of the last decrease."""
        gradient_size = 1 if self.absolute else jnp.minimum(state.first_steepness, 1)
        size = jnp.maximum(jnp.maximum(jnp.abs(state.value), jnp.abs(value)), 1)
        size = size if self.absolute else jnp.minimum(size, state.first_value - value)
        flat, stalled = steepness <= self.gtol * gradient_size, state.value - value <= self.ftol * size
        return flat & (self._is_tolerant | (steepness == 0)), stalled & self._is_tolerant

    def _empty_model(self, state: LbfgsbState) -> quadratic_model.Model:
        return quadratic_model.empty(self.memory, len(state.x), state.x.dtype)

    def _learn(self, state: LbfgsbState, gradient: Array) -> quadratic_model.Model:
        """The model after the accepted step, which is skipped unless it shows positive curvature."""
        unit = self._unit
        step = (state.point - state.x) / unit
        change = (gradient - state.gradient) * unit / state.value_unit
        descent = -state.search.step * state.search.origin.slope / state.value_unit
        curved = dot(step, change) > jnp.finfo(step.dtype).eps * descent
        return select(curved, quadratic_model.learn(state.model, step, change), state.model)

    def _aim(self, state: LbfgsbState) -> LbfgsbState:
        """Choose the goal of the next line search, and start it."""
        unit = self._unit
        x, gradient = state.x, state.gradient * unit
        down, up = (self.lower - x) / unit, (self.upper - x) / unit

        def destination(move: Array) -> Array:
            # x + (bound − x) can miss the bound by a rounding error, and would then count as free.
            inside = jnp.clip(x + move * unit, self.lower, self.upper)
            return jnp.where(move <= down, self.lower, jnp.where(move >= up, self.upper, inside))

        goal = destination(quadratic_model.minimizer(state.model, gradient / state.value_unit, down, up))
        trusted = (state.model.pairs > 0) & (dot(state.gradient, goal - x) < 0)
        fresh_unit = jnp.ones_like(state.value_unit)
        opening_length = jnp.ones_like(state.value_unit)
        if not self.absolute:
            steepness = _norm(jnp.where(jnp.where(gradient > 0, down, up) == 0, 0, gradient))
            shortest, farthest = (jnp.where(self._is_tolerant, each, 1) for each in self.first_lengths)
            length = jnp.max(unit)
            fresh_unit = jnp.clip(length * length, steepness / farthest, steepness / shortest)
            opening_length = jnp.maximum(shortest * length, 1)
        goal = jnp.where(trusted, goal, destination(-gradient / fresh_unit))

        direction = goal - x
        longest = jnp.clip(quadratic_model.reach(direction, self.lower - x, self.upper - x), 1, _LONGEST_STEP)
        # The first line search is cautious, since nothing is known yet of the curvature.
        opening, bounded = (
            (state.iterations == 0) & self._is_tolerant,
            jnp.isfinite(jnp.stack([self.lower, self.upper])),
        )
        longest = jnp.where(opening & bounded.any(), 1, longest)
        step = jnp.where(opening & ~bounded.all(), jnp.minimum(opening_length / _norm(direction), longest), 1)
        level = state.value if self.noise is None else jnp.zeros_like(state.value)
        return replace(
            state,
            goal=goal,
            model=select(trusted, state.model, self._empty_model(state)),
            value_unit=jnp.where(trusted, state.value_unit, fresh_unit),
            search=line_search.start(level, dot(state.gradient, direction), step, longest),
        )


def _norm(vector: Array) -> Array:
    """The Euclidean norm, safe from overflow and underflow; 1 for a vector of zeros."""
    largest = jnp.max(jnp.abs(vector))
    return jnp.where(largest > 0, largest * jnp.sqrt(dot(vector / largest, vector / largest)), 1)


def made_finite(gradient: Array) -> Array:
    """An infinite slope, as of a root at zero, keeps its sign and becomes the steepest finite one."""
    finite = jnp.isfinite(gradient)
    steepest = jnp.max(jnp.where(finite, jnp.abs(gradient), 0))
    stand_in = jnp.where(jnp.isnan(gradient), 0, jnp.sign(gradient)) * jnp.where(steepest > 0, steepest, 1)
    return jnp.where(finite, gradient, stand_in)
