"""L-BFGS-B that confirms its ending, for `jaxshade.lbfgsb`.

On a badly scaled problem SciPy's tests are met far from the minimum. So where they stop, the search goes on in units of
each coordinate's curvature, led by the slopes where rounding hides the values' differences, until several iterations
in a row gain nothing. Finite differences become central then, with steps that are found by trial.
"""

import dataclasses
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxshade.core.fitness import Members
from jaxshade.core.search import Proposal
from jaxshade.core.task import Task
from jaxshade.methods.differences import Differences
from jaxshade.methods.lbfgsb import FTOL, GTOL, Lbfgsb, LbfgsbState, made_finite
from jaxshade.methods.quadratic_model import in_units
from jaxshade.methods.result import LocalStatus
from jaxshade.methods.search import GradientSearch, LocalState
from jaxshade.ops.linalg import matmul as dot
from jaxshade.pytree import module, select, state

# So many iterations in a row, and one for each coordinate up to the same number, must gain nothing.
_IDLE, _MOST_IDLE = 2, 10
# A value counts as zero below this fraction of the whole gain. A round that gains so many tolerances is repeated.
_ZERO, _REPEATED = 1e-8, 1e3
# Of the steepest slope that was seen, no more than this may be left.
_SMOOTH = 1e-2
# The first step of a round, and the longest of a difference, as fractions of a coordinate's size.
_FIRST_STEP, _LONGEST_DIFFERENCE = 0.01, 0.1
# The steps that are tried for a difference, and how well the parabola of one must foretell the values of the last.
_RUNGS, _AGREEMENT = 7, 1e-2
# A coordinate that hardly changes the value has its longest step raised by this factor, at most so often.
_RAISE, _MOST_RAISES = 100, 6


@state
class ConfirmedState:
    inner: LbfgsbState
    status: Array
    is_confirming: Array
    unit: Array
    roots: Array  # of each coordinate's curvature, or 0 where that is not known
    first_value: Array
    round_value: Array  # when this round began
    mark: Array  # the value at the last gain, and the iterations since
    idle: Array
    promise: Array  # what the slope promised for the last iteration
    steepest: Array  # the largest relative gradient so far, in which a wild trial hardly counts

    point = property(lambda self: self.inner.point)
    iterations = property(lambda self: self.inner.iterations)
    accepted = property(lambda self: self.inner.accepted)


@module
class Confirmed:
    """Tolerances that are looser than the default ask for an early end, which is not confirmed."""

    method: Lbfgsb
    least_sizes: Array

    def start(self, x: Array) -> ConfirmedState:
        inner, zero = self.method.start(x), jnp.zeros((), x.dtype)
        return ConfirmedState(
            inner=inner,
            status=inner.status,
            is_confirming=jnp.bool_(False),
            unit=jnp.full_like(x, self.method.unit),
            roots=jnp.zeros_like(x),
            first_value=zero,
            round_value=zero,
            mark=zero,
            idle=jnp.int32(0),
            promise=zero,
            steepest=zero,
        )

    def tell(
        self, state: ConfirmedState, value: Array, gradient: Array, is_exact: bool = True
    ) -> ConfirmedState:
        old, limits, is_confirming = state.inner, jnp.finfo(value.dtype), state.is_confirming
        first_value = jnp.where((old.calls == 0) & ~is_confirming, value, state.first_value)
        gain = first_value - old.value
        size = jnp.minimum(jnp.maximum(jnp.abs(old.value), jnp.minimum(_ZERO * gain, 1)), gain)
        tolerance = jnp.fmax(self.method.ftol * size, 4 * limits.eps * jnp.abs(jnp.fmin(old.value, value)))
        noise = tolerance + 100 * limits.eps * dot(jnp.abs(old.gradient), jnp.abs(old.x)) + limits.tiny
        method = replace(self.method, unit=state.unit, noise=jnp.where(is_confirming, noise, 0))
        inner = method.tell(old, value, gradient)

        has_gained = ~is_confirming | (inner.value < state.mark - tolerance)
        # While the model is finding a flat valley, its steps grow, though their gains do not yet show.
        promise = -old.search.step * old.search.origin.slope
        is_counted = (
            inner.accepted & (old.calls > 0) & ~((promise > 1.5 * state.promise) & (state.promise > 0))
        )
        idle = jnp.where(has_gained, 0, state.idle + is_counted)
        is_idle = idle >= min(_IDLE + len(old.x), _MOST_IDLE)
        distance = jnp.max(jnp.abs(old.point - old.x) / self.sizes(old.x))
        seen = self._relative_gradient(old.point, made_finite(gradient)) / jnp.maximum(distance, 1) ** 3
        steepest = jnp.where(jnp.isfinite(value), jnp.fmax(state.steepest, seen), state.steepest)
        relative = self._relative_gradient(inner.x, inner.gradient)
        # At a kink, and with a wrong gradient, the slope never flattens.
        has_flattened = jnp.abs(dot(gradient, old.goal - old.x)) < -0.9 * old.search.origin.slope
        is_smooth = (
            relative
            <= jnp.where(inner.accepted & has_flattened, _SMOOTH, float(limits.eps) ** 0.4) * steepest
        )

        def is_among(*reasons: LocalStatus) -> Array:
            return jnp.isin(inner.status, jnp.array(reasons, jnp.int32))

        has_ended = is_among(
            LocalStatus.SMALL_GRADIENT, LocalStatus.SMALL_DECREASE, LocalStatus.LINE_SEARCH_FAILED
        )
        has_ended |= is_idle & is_among(LocalStatus.RUNNING)
        is_wanted = jnp.less_equal(self.method.ftol, FTOL) & jnp.less_equal(self.method.gtol, GTOL)
        is_worth_it = ~is_confirming | (inner.value < state.round_value - _REPEATED * tolerance)
        if is_exact:
            is_worth_it &= (relative > 0) & ~is_idle
        repeats = has_ended & is_wanted & is_worth_it
        converged = jnp.where(
            relative <= self.method.gtol * jnp.minimum(steepest, 1),
            LocalStatus.SMALL_GRADIENT.value,
            LocalStatus.SMALL_DECREASE.value,
        )
        verdict = jnp.where(is_smooth, converged, LocalStatus.LINE_SEARCH_FAILED.value)
        status = jnp.where(has_ended & is_confirming, verdict, inner.status).astype(jnp.int32)
        anew = replace(inner, point=inner.x, calls=jnp.int32(0), status=jnp.int32(LocalStatus.RUNNING))
        state = replace(
            state,
            inner=select(repeats, anew, inner),
            status=jnp.where(repeats, anew.status, status),
            is_confirming=is_confirming | repeats,
            first_value=first_value,
            round_value=jnp.where(repeats, inner.value, state.round_value),
            mark=jnp.where(has_gained | repeats, inner.value, state.mark),
            idle=jnp.where(repeats, 0, idle),
            promise=jnp.where(inner.accepted, promise, state.promise),
            steepest=steepest,
        )
        # Over conjugate steps, the squares of the model's changes add up to the Hessian's diagonal.
        shown = jnp.sqrt(jnp.sum(inner.model.changes**2, axis=0) * inner.value_unit) / state.unit
        roots = jnp.where(
            inner.model.pairs > 0, jnp.maximum(shown, is_confirming * state.roots / 2), state.roots
        )
        state = replace(state, roots=jnp.where(inner.accepted, roots, state.roots))
        return select(state.is_confirming & (inner.accepted | repeats), self.rescaled(state), state)

    def rescaled(self, state: ConfirmedState) -> ConfirmedState:
        longest = _FIRST_STEP * self.sizes(state.inner.x)
        is_known = (state.roots > 0) & (state.roots < jnp.inf)
        unit = jnp.where(
            is_known, jnp.min(longest * state.roots, where=is_known, initial=jnp.inf) / state.roots, longest
        )
        return replace(
            state, unit=unit, inner=replace(state.inner, model=in_units(state.inner.model, unit / state.unit))
        )

    def sizes(self, x: Array) -> Array:
        sizes = jnp.minimum(jnp.maximum(jnp.abs(x), self.least_sizes), self.method.upper - self.method.lower)
        return jnp.where(sizes > 0, sizes, 1)

    def _relative_gradient(self, x: Array, gradient: Array) -> Array:
        """The most that the slope promises for a move of one coordinate by its own size, within the box."""
        room = jnp.where(gradient > 0, x - self.method.lower, self.method.upper - x)
        return jnp.max(jnp.abs(gradient) * jnp.minimum(self.sizes(x), room))


@state
class Stencil:
    """Central differences, in two passes. At the start of a round they go down a ladder of steps.

    Attributes:
        ahead: The rises of the first pass, once `is_second`.
        last: The offsets and the rises of the last rung, (2, 2, D).
        chosen: For each coordinate, of its best rung so far: the disagreement, step, slope and curvature.
        is_floor: Whether the longest step found the same value on one side, and no lower one on the other.
        is_blind: Whether for some coordinate the values are too coarse for any step to be good.
    """

    steps: Array
    is_second: Array
    ahead: Array
    rung: Array
    raises: Array
    last: Array
    chosen: Array
    is_floor: Array
    is_blind: Array


@state
class CentralState(LocalState):
    stencil: Any = None


@dataclasses.dataclass(frozen=True)
class ConfirmedDifferences(GradientSearch):
    """A `Confirmed` method on finite differences, which are forward ones until it confirms."""

    def begin_at(self, member: Members, budget: Array, length: Array | None = None) -> LocalState:
        x, no, zero = member.points, jnp.bool_(False), jnp.int32(0)
        last, chosen = jnp.zeros((2, 2, len(x)), x.dtype), jnp.zeros((4, len(x)), x.dtype)
        stencil = Stencil(
            steps=x,
            is_second=no,
            ahead=x,
            rung=zero,
            raises=zero,
            last=last,
            chosen=chosen,
            is_floor=jnp.zeros(len(x), bool),
            is_blind=no,
        )
        return CentralState(**vars(super().begin_at(member, budget, length)), stencil=stencil)

    def ask(self, task: Task, state: Any) -> Proposal:
        assert self.differences is not None
        points, count = self.differences.rows_of(state.method.point, self._neighbours(state)[0], state.filled)
        return Proposal(points=points, count=jnp.minimum(count, state.budget - state.evals))

    def _neighbours(self, state: Any) -> tuple[Array, Array, Array]:
        """Each coordinate's value in this pass, its two offsets, and its step. Near a bound both lie on one side."""
        box, stencil, x = self.differences, state.stencil, state.method.point
        assert box is not None and isinstance(self.method, Confirmed)
        is_top = (state.method.inner.calls == 0) & (stencil.rung == 0) & (stencil.raises == 0)
        steps = jnp.where(is_top, _LONGEST_DIFFERENCE * self.method.sizes(x), stencil.steps)
        steps = jnp.maximum(steps, 4 * jnp.finfo(x.dtype).eps * jnp.abs(x))
        first = jnp.clip(
            jnp.where(box.upper - x >= x - box.lower, x + steps, x - steps), box.lower, box.upper
        )
        opposite = x - (first - x)
        second = jnp.where((box.lower <= opposite) & (opposite <= box.upper), opposite, x + (first - x) / 2)
        moved = jnp.where(
            state.method.is_confirming, jnp.where(stencil.is_second, second, first), box.neighbours(x)
        )
        return moved, jnp.stack([first, second]) - x[None], steps

    def _with_values(self, differences: Differences, state: Any, is_complete: Array) -> LocalState:
        assert isinstance(self.method, Confirmed)
        confirmed, method, stencil, value = self.method, state.method, state.stencil, state.values[0]
        _, offsets, steps = self._neighbours(state)
        rises = jnp.stack([stencil.ahead, state.values[1:] - value])
        slopes = _parabola(offsets, rises)[0]
        is_ladder, is_paired = method.inner.calls == 0, method.is_confirming & stencil.is_second
        after, is_chosen = _down_the_ladder(stencil, value, steps, offsets, rises)
        after = select(is_paired & is_ladder, after, stencil)
        after = replace(after, is_second=method.is_confirming & ~stencil.is_second, ahead=rises[1])

        def told() -> Any:
            at_first = method.is_confirming & is_ladder
            # A model from differences with other steps may be far off.
            inner = replace(method.inner, model=confirmed.method.start(method.point).model)
            measured = replace(method, inner=inner, roots=jnp.sqrt(jnp.fmax(after.chosen[3], 0)))
            central = jnp.where(is_ladder, after.chosen[2], slopes)
            # At the edge of a floor, a parabola would slope into it.
            central = jnp.where(after.is_floor & (is_ladder | (rises.min(axis=0) == 0)), 0, central)
            gradient = jnp.where(
                method.is_confirming, central, differences.gradient(method.point, state.values)
            )
            return confirmed.tell(
                select(at_first, confirmed.rescaled(measured), method), value, gradient, is_exact=False
            )

        is_due = is_complete & (~method.is_confirming | (is_paired & (is_chosen | ~is_ladder)))
        return replace(
            state, method=lax.cond(is_due, told, lambda: method), stencil=select(is_complete, after, stencil)
        )


def _parabola(offsets: Array, rises: Array) -> tuple[Array, Array]:
    """The slope and the curvature at 0. Beside a value that is not finite, the other side's secant is the slope."""
    secants = jnp.where(offsets == 0, 0, rises / offsets)
    bend = jnp.where(offsets[0] == offsets[1], 0, (secants[0] - secants[1]) / (offsets[0] - offsets[1]))
    one_sided = jnp.where(jnp.isfinite(secants[0]), secants[0], secants[1])
    return jnp.where(jnp.isfinite(bend), secants[0] - bend * offsets[0], one_sided), 2 * bend


def _down_the_ladder(
    stencil: Stencil, value: Array, steps: Array, offsets: Array, rises: Array
) -> tuple[Stencil, Array]:
    """After a rung, and whether the steps are then chosen. A step is good if its parabola fits a far longer one."""
    eps, rung = float(jnp.finfo(value.dtype).eps), stencil.rung
    slopes, curvatures = _parabola(offsets, rises)
    far, far_rises = stencil.last
    misses = jnp.abs(slopes[None] * far + curvatures[None] / 2 * far**2 - far_rises).sum(axis=0)
    misses = jnp.where(misses == 0, 0, misses / jnp.abs(far_rises).sum(axis=0))
    # The longest step stands in until a shorter one is seen to be good.
    misses = jnp.where(rung == 0, jnp.where(jnp.isfinite(curvatures), 0.5, jnp.inf), misses)
    # Rises far above the value have more rounding than it, so a shorter step is sought.
    misses = jnp.maximum(misses, 2 * _AGREEMENT * (jnp.abs(rises).max(axis=0) > jnp.abs(value)))
    is_flat = jnp.all(rises == 0, axis=0)
    is_floor = jnp.where(rung == 0, rises.min(axis=0) == 0, stencil.is_floor)
    misses = jnp.where(is_floor, 0, jnp.where(is_flat, jnp.inf, misses))
    is_better = (rung == 0) | ((stencil.chosen[0] > _AGREEMENT) & (misses <= stencil.chosen[0]))
    chosen = jnp.where(is_better[None], jnp.stack([misses, steps, slopes, curvatures]), stencil.chosen)
    is_faint = (jnp.abs(rises).max(axis=0) < eps**0.6 * jnp.abs(value)) & (jnp.abs(offsets[0]) > steps / 2)
    raises = (rung == 0) & is_faint.any() & (stencil.raises < _MOST_RAISES)
    is_chosen = ~raises & ((rung == _RUNGS - 1) | jnp.all(chosen[0] <= _AGREEMENT))
    lower = steps * (500 * eps / _LONGEST_DIFFERENCE) ** (1 / (_RUNGS - 1))
    after = replace(
        stencil,
        steps=jnp.where(
            is_chosen, chosen[1], jnp.where(raises, jnp.where(is_faint, _RAISE * steps, steps), lower)
        ),
        rung=jnp.where(is_chosen | raises, 0, rung + 1),
        raises=jnp.where(is_chosen, 0, stencil.raises + raises),
        last=jnp.stack([offsets, rises]),
        chosen=chosen,
        is_floor=is_floor,
        is_blind=jnp.any(is_flat & (chosen[0] > 10 * _AGREEMENT)) & (value != 0),
    )
    return after, is_chosen
