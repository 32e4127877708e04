"""The shrinking tolerance of the ε constrained method (Takahama and Sakai, 2006), held to the population.

Early on, slightly infeasible points compete by their value, which lets a population move along an equality
constraint or a thin feasible region. From half of the budget on, the plain feasibility rules apply.

The published tolerance follows the clock alone. A population that converges sooner then collapses on the optimum of
the relaxed problem, and has no differences left with which to reach the feasible region. So here the tolerance also
stays below the range of the members' violations: it shrinks as they draw together, and the worst always feels it.
"""

import jax.numpy as jnp
from jax import Array

from jaxshade.parts.rows import argsort


def initial_slack(violations: Array, count: Array) -> Array:
    """The violation that a fifth of the initial population stays within. Dead rows must be infinite."""
    slack = violations[argsort(violations)[count // 5]]
    return jnp.where(jnp.isfinite(slack), slack, 0)


def slack_at(initial: Array, t: Array, violations: Array, live: Array, share: float) -> Array:
    """The tolerance for a population with these violations: at most `share` of their range."""
    known = live & jnp.isfinite(violations)
    highest = jnp.max(violations, where=known, initial=0)
    lowest = jnp.min(violations, where=known, initial=jnp.inf)
    limit = jnp.where(highest >= lowest, share * (highest - lowest), jnp.inf)
    return jnp.minimum(initial * jnp.maximum(1 - 2 * t, 0) ** 5, limit)
