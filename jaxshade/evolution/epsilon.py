"""The shrinking ε level of the ε constrained method (Takahama and Sakai, 2006), held to the population.

Early on, slightly infeasible points compete by their value, which lets a population move along an equality
constraint or a thin feasible region. From half of the budget on, the plain feasibility rules apply.

The published level follows the clock alone. A population that converges sooner then collapses on the optimum of
the relaxed problem, and has no differences left with which to reach the feasible region. So here, while no member is
feasible, the level is at most 0.3 of the range of their violations. Once they have gathered, so that the least
violation is over 0.1 of the greatest, it is zero. An equality that is met early leaves no room to find a good value,
so with one these shares are 1 and 0.3. The first is 0.55 in L-SRTDE and in a population of fixed size, and 0.4 in
LSHADE44. All were chosen on CEC2006 and the spring design.
"""

from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxshade.ops.sorting import argsort


def initial_epsilon(violations: Array, count: Array) -> Array:
    """The violation that a fifth of the initial population stays within. Dead rows must be infinite."""
    epsilon = violations[argsort(violations)[count // 5]]
    return jnp.where(jnp.isfinite(epsilon), epsilon, 0)


def share_under_equality(allowed: Iterable[float], shrinks: ArrayLike) -> Array:
    """The least that any part allows. A population of fixed size has no quick end in which to catch up."""
    share = min(allowed)
    return jnp.where(shrinks, share, min(share, 0.55))


def epsilon_at(
    initial: Array,
    t: Array,
    violations: Array,
    live: Array,
    has_equality: ArrayLike,
    equality_share: ArrayLike,
) -> Array:
    """The level for a population with these violations."""
    by_the_clock = initial * jnp.maximum(1 - 2 * t, 0) ** 5
    known = live & jnp.isfinite(violations)
    highest = jnp.max(violations, where=known, initial=0)
    lowest = jnp.min(violations, where=known, initial=jnp.inf)
    share_of_range = jnp.where(has_equality, equality_share, 0.3)
    gathered = jnp.where(has_equality, 0.3, 0.1)
    limit = jnp.where(lowest > gathered * highest, 0, share_of_range * (highest - lowest))
    return jnp.where((lowest > 0) & known.any(), jnp.minimum(by_the_clock, limit), by_the_clock)
