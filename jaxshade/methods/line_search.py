"""The line search of Moré and Thuente (1994), told one trial at a time.

Along a ray, it looks for a step with sufficient decrease and a flattened slope (the strong Wolfe conditions).
It extrapolates until a minimizer is bracketed, then narrows the bracket by safeguarded interpolation.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxshade.pytree import select, state

# The values that L-BFGS-B gives the search (Zhu, Byrd, Lu and Nocedal, 1997).
_DECREASE = 1e-3
_FLATTENING = 0.9
_NARROWEST_BRACKET = 0.1
# The safeguards of Moré and Thuente.
_EXTRAPOLATION = (1.1, 4.0)
_SHRINKAGE = 0.66


@state
class Sample:
    """The function along the ray, at one step. One array, since XLA compiles a kernel for each."""

    entries: Array

    step = property(lambda self: self.entries[0])
    value = property(lambda self: self.entries[1])
    slope = property(lambda self: self.entries[2])

    def tilted(self, slope: Array) -> "Sample":
        return _sample(self.step, self.value - self.step * slope, self.slope - slope)


def _sample(step: Array, value: Array, slope: Array) -> Sample:
    return Sample(entries=jnp.stack([step, value, slope]))


@state
class LineSearch:
    step: Array  # the next trial
    longest: Array
    origin: Sample
    best: Sample
    other: Sample  # the bracket's other end
    bracketed: Array
    turned: Array  # a trial has had sufficient decrease and a rising slope
    low: Array  # the range of the trial after the next
    high: Array
    width: Array  # of the bracket, now and one trial ago
    earlier_width: Array
    trials: Array


def start(value: Array, slope: Array, step: Array, longest: Array) -> LineSearch:
    """Begin at a point with this value and negative slope, trying `step` first and never above `longest`."""
    origin = _sample(jnp.zeros_like(step), value, slope)
    return LineSearch(
        step=step,
        longest=longest,
        origin=origin,
        best=origin,
        other=origin,
        bracketed=jnp.array(False),
        turned=jnp.array(False),
        low=origin.step,
        high=step + _EXTRAPOLATION[1] * step,
        width=longest,
        earlier_width=2 * longest,
        trials=jnp.int32(0),
    )


def tell(search: LineSearch, value: Array, slope: Array) -> tuple[LineSearch, Array]:
    """Take the value and slope at `search.step`. Returns the next state, and whether that step is accepted."""
    trial = _sample(search.step, value, slope)
    required_slope = _DECREASE * search.origin.slope
    decreased = value <= search.origin.value + trial.step * required_slope
    wolfe = decreased & (jnp.abs(slope) <= -_FLATTENING * search.origin.slope)
    at_the_end = (trial.step >= search.longest) & decreased & (slope <= required_slope)
    exhausted = search.bracketed & _no_room(trial.step, search.low, search.high)
    finite = jnp.isfinite(value) & jnp.isfinite(slope)

    turned = search.turned | (decreased & (slope >= 0))
    # Until then, a lower value without sufficient decrease is judged against the line of required decrease.
    tilt = jnp.where(~turned & ~decreased & (value <= search.best.value), required_slope, 0)
    step, bracketed = _next_step(
        search.best.tilted(tilt), search.other.tilted(tilt), trial.tilted(tilt), search
    )
    higher = trial.tilted(tilt).value > search.best.tilted(tilt).value
    crossed = jnp.sign(slope - tilt) * jnp.sign(search.best.slope - tilt) < 0
    best = select(higher, search.best, trial)
    other = select(higher, trial, select(crossed, search.best, search.other))

    width = jnp.abs(other.step - best.step)
    slow = bracketed & ((width >= _SHRINKAGE * search.earlier_width) | ~jnp.isfinite(step))
    step = jnp.where(slow, (best.step + other.step) / 2, step)
    low, high = (step + factor * (step - best.step) for factor in _EXTRAPOLATION)
    low = jnp.where(bracketed, jnp.minimum(best.step, other.step), low)
    high = jnp.where(bracketed, jnp.maximum(best.step, other.step), high)
    step = jnp.clip(step, 0, search.longest)
    narrowed = LineSearch(
        step=jnp.where(bracketed & _no_room(step, low, high), best.step, step),
        longest=search.longest,
        origin=search.origin,
        best=best,
        other=other,
        bracketed=bracketed,
        turned=turned,
        low=low,
        high=high,
        width=jnp.where(bracketed, width, search.width),
        earlier_width=jnp.where(bracketed, search.width, search.earlier_width),
        trials=search.trials + 1,
    )
    return select(finite, narrowed, _retreat(search)), finite & (wolfe | at_the_end | exhausted)


def _no_room(step: Array, low: Array, high: Array) -> Array:
    return (step <= low) | (step >= high) | (high - low <= _NARROWEST_BRACKET * high)


def _retreat(search: LineSearch) -> LineSearch:
    """Nothing can be interpolated through a value that is not finite: search again on a shorter ray."""
    step = jnp.where(search.best.step > 0, search.best.step, search.step / 4)
    shorter = start(search.origin.value, search.origin.slope, step, step)
    return replace(shorter, trials=search.trials + 1)


def _cubic_minimizer(a: Sample, b: Sample) -> tuple[Array, Array]:
    """Of the cubic through two samples, as a fraction of the way from a to b; and whether it has one."""
    bend = 3 * (a.value - b.value) / (b.step - a.step) + a.slope + b.slope
    size = jnp.maximum(jnp.abs(bend), jnp.maximum(jnp.abs(a.slope), jnp.abs(b.slope)))  # against overflow
    discriminant = (bend / size) ** 2 - (a.slope / size) * (b.slope / size)
    root = jnp.sign(b.step - a.step) * size * jnp.sqrt(jnp.maximum(discriminant, 0))
    return (root - a.slope + bend) / (2 * root - a.slope + b.slope), discriminant > 0


def _next_step(best: Sample, other: Sample, trial: Sample, search: LineSearch) -> tuple[Array, Array]:
    """The four cases of the paper's section 4. Returns the step, and whether a minimizer is bracketed."""
    ahead = trial.step - best.step
    limit = jnp.where(ahead > 0, search.high, search.low)

    # 1. A higher value: the cubic's minimizer, drawn halfway to the parabola's if that is nearer the best.
    cubic = _cubic_minimizer(best, trial)[0]
    parabola = best.slope / ((best.value - trial.value) / ahead + best.slope) / 2
    fraction = jnp.where(jnp.abs(cubic) < jnp.abs(parabola), cubic, (cubic + parabola) / 2)
    after_higher = best.step + fraction * ahead

    # 2. The slope changed sign: the cubic or the secant step, whichever is farther from the trial.
    back, has_minimizer = _cubic_minimizer(trial, best)
    cubic, secant = -back * ahead, -trial.slope / (trial.slope - best.slope) * ahead
    after_crossing = trial.step + jnp.where(jnp.abs(cubic) > jnp.abs(secant), cubic, secant)

    # 3. The slope flattened: extrapolate, with caution inside a bracket and boldly outside one.
    cubic = jnp.where(has_minimizer & (back < 0), cubic, limit - trial.step)
    move = jnp.where((jnp.abs(cubic) < jnp.abs(secant)) == search.bracketed, cubic, secant)
    reach = _SHRINKAGE * jnp.abs(other.step - trial.step)
    after_flattening = jnp.where(
        search.bracketed,
        trial.step + jnp.clip(move, -reach, reach),
        jnp.clip(trial.step + move, search.low, search.high),
    )

    # 4. The slope steepened: interpolate towards the other end, or go as far as allowed.
    towards_other = trial.step + _cubic_minimizer(trial, other)[0] * (other.step - trial.step)
    after_steepening = jnp.where(search.bracketed, towards_other, limit)

    higher = trial.value > best.value
    crossed = jnp.sign(trial.slope) * jnp.sign(best.slope) < 0
    step = jnp.where(jnp.abs(trial.slope) < jnp.abs(best.slope), after_flattening, after_steepening)
    step = jnp.where(higher, after_higher, jnp.where(crossed, after_crossing, step))
    return step, search.bracketed | higher | crossed
