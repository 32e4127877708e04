"""The walk of basin hopping (Wales and Doye, 1997), with its step and its temperature taken from what it meets."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxshade.core.fitness import Members
from jaxshade.pytree import state

_FIRST_STEP_SIZE = 0.1
# Shares of the typical rise: the temperature, and within what a minimum counts as the same one.
_TEMPERATURE, _SAME = 0.1, 0.01
# About the share of its height above the best value by which a descent ends short of its minimum.
_UNFINISHED = 0.03
# The share of hops that should fall back, and how fast their step size adapts to that.
_RETURNS, _ADAPTATION = 0.3, 0.1
# The weight of a hop's curvature, and the share of the identity that keeps every direction open.
_LEARNING, _RIDGE = 0.2, 1e-3


@state
class BasinHopping:
    """It stands at a local minimum.

    Attributes:
        step_size: The most by which a hop moves a coordinate, as a share of the box's width.
        rise: By how much the other minima that it has met were higher, typically.
        shape: The inverse Hessian of the minima around it, with a mean eigenvalue of about 1. Neighbouring minima tend
            to be alike, so a descent that starts with it has less to learn.
    """

    x: Array
    value: Array
    step_size: Array
    rise: Array
    shape: Array

    @staticmethod
    def at(x: Array) -> "BasinHopping":
        zero, identity = jnp.zeros_like(x[0]), jnp.eye(len(x), dtype=x.dtype)
        return BasinHopping(
            x=x, value=zero + jnp.inf, step_size=zero + _FIRST_STEP_SIZE, rise=zero, shape=identity
        )

    def moved_if(self, condition: Array, found: Members) -> "BasinHopping":
        x, value = found.points, found.fitness.feasible_value()
        return replace(self, x=jnp.where(condition, x, self.x), value=jnp.where(condition, value, self.value))

    def taught(self, inverse: Array, is_nearby: Array, is_elsewhere: Array) -> "BasinHopping":
        """By a descent that has ended nearby, or at a place to which the walk moves."""
        shape = inverse / jnp.mean(jnp.diag(inverse)) + _RIDGE * jnp.eye(len(inverse), dtype=inverse.dtype)
        blend = jnp.where(is_elsewhere, shape, self.shape + _LEARNING * (shape - self.shape))
        is_taught = (is_nearby | is_elsewhere) & jnp.isfinite(jnp.sum(shape))
        return replace(self, shape=jnp.where(is_taught, blend, self.shape))

    def after_hop(self, found: Members, least: Array, luck: Array) -> "BasinHopping":
        """Metropolis's rule decides by `luck`, a uniform draw. Hops grow while too many fall back into their basin.

        A descent is cut short the sooner, the further it is above the `least` value so far. Were its error taken for a
        rise, the hops would shrink until they never left their basin. The walk never climbs to more than a typical
        rise above that value, or it would drift out of a deep funnel before reaching its bottom.
        """
        rise = found.fitness.feasible_value() - self.value
        rounding = 64 * jnp.finfo(rise.dtype).eps * jnp.abs(self.value)
        error = _SAME * self.rise + _UNFINISHED * (self.value - least) + rounding
        has_returned = (jnp.abs(rise) <= error) | (self.value == jnp.inf)
        typical = jnp.where(
            self.rise > 0, self.rise + 0.1 * (jnp.minimum(rise, 3 * self.rise) - self.rise), rise
        )
        may_climb = self.value + rise - least <= self.rise
        most_rise = jnp.where(may_climb, -_TEMPERATURE * self.rise * jnp.log(luck), 0)
        growth = _ADAPTATION * (has_returned.astype(rise.dtype) - _RETURNS)
        return replace(
            self.moved_if(rise < most_rise, found),
            step_size=jnp.clip(self.step_size * jnp.exp(growth), 1e-3, 0.5),
            rise=jnp.where((rise > 0) & (rise < jnp.inf) & ~has_returned, typical, self.rise),
        )
