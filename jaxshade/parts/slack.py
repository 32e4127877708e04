"""The shrinking tolerance of the ε constrained method (Takahama and Sakai, 2006).

Early on, slightly infeasible points compete by their value, which lets a population move along an equality
constraint or a thin feasible region. From half of the budget on, the plain feasibility rules apply.
"""

import jax.numpy as jnp
from jax import Array

from jaxshade.parts.rows import argsort


def initial_slack(violations: Array, count: Array) -> Array:
    """The violation that a fifth of the initial population stays within. Dead rows must be infinite."""
    slack = violations[argsort(violations)[count // 5]]
    return jnp.where(jnp.isfinite(slack), slack, 0)


def slack_at(initial: Array, t: Array) -> Array:
    return initial * jnp.maximum(1 - 2 * t, 0) ** 5
