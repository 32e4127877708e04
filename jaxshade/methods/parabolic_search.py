"""A line search that needs values alone, and fits parabolas to them."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxshade.pytree import state

_MOST_CUT, _MOST_STRETCH = 0.02, 8.0


@state
class Line:
    """The best step so far between its two neighbours. One that is missing on the right is at infinity.

    Attributes:
        values: At those steps, less the value at 0.
        slope: At 0.
        trial: The step to evaluate next.
    """

    steps: Array
    values: Array
    slope: Array
    trial: Array
    tries: Array

    @staticmethod
    def start(slope: Array, trial: Array) -> "Line":
        unknown = jnp.array([0, 0, jnp.inf], slope.dtype)
        return Line(steps=unknown, values=unknown, slope=slope, trial=trial, tries=jnp.int32(0))

    @property
    def gain(self) -> Array:
        return -self.values[1]

    def told(self, value: Array) -> tuple["Line", Array]:
        """With the trial's value, and what the next trial is expected to gain."""
        is_better, is_beyond = value < self.values[1], self.trial > self.steps[1]

        def inserted(old: Array, new: Array) -> Array:
            left, best, right = old
            if_better = jnp.where(is_beyond, jnp.stack([best, new, right]), jnp.stack([left, new, best]))
            if_not = jnp.where(is_beyond, jnp.stack([left, best, new]), jnp.stack([new, best, right]))
            return jnp.where(is_better, if_better, if_not)

        line = replace(self, steps=inserted(self.steps, self.trial), values=inserted(self.values, value))
        trial, predicted_reduction = line._vertex()
        return replace(line, trial=trial, tries=self.tries + 1), predicted_reduction

    def _vertex(self) -> tuple[Array, Array]:
        """The minimum of a parabola through the three steps, or else through the slope and one of them."""
        (left, best, right), (at_left, at_best, at_right) = self.steps, self.values
        has_moved, is_bracketed = best > 0, (best > 0) & jnp.isfinite(at_right)
        step, value = jnp.where(has_moved, best, right), jnp.where(has_moved, at_best, at_right)
        by_slope = (value / step - self.slope) / step
        before, after = (at_best - at_left) / (best - left), (at_right - at_best) / (right - best)
        curvature = jnp.where(is_bracketed, (after - before) / (right - left), by_slope)
        slope = jnp.where(is_bracketed, before + curvature * (best - left), self.slope + 2 * by_slope * best)
        vertex = jnp.where((curvature > 0) & (curvature < jnp.inf), best - slope / (2 * curvature), jnp.inf)
        cut = jnp.where(jnp.isfinite(at_right), jnp.clip(vertex, _MOST_CUT * right, right / 2), right / 4)
        farthest = jnp.minimum(_MOST_STRETCH * best, best + 0.7 * (right - best))
        trial = jnp.where(has_moved, jnp.clip(vertex, best - 0.7 * (best - left), farthest), cut)
        move = trial - best
        return trial, jnp.where(has_moved, -move * (slope + curvature * move), -self.slope * trial)
