"""What a run is asked to do, apart from the objective."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxshade.core.bounds import Box
from jaxshade.core.convergence import Tolerances
from jaxshade.core.fitness import Fitness, Members
from jaxshade.ops.random import Purpose, Random
from jaxshade.pytree import module, static


@module
class Task:
    """The numbers here are traced, so changing them compiles nothing. None leaves a feature out.

    Attributes:
        box: Where to search. Integer coordinates are widened by a half on either side.
        max_evals: A run's budget, as int32.
        target: A run stops once it has a feasible value at or below this. `loop.advance` also takes one for
            each of its runs.
        tolerances: The spread of its values at which a population ends.
        milestones: The ascending evaluation counts at which the best value is recorded.
        stall_evals: A run stops once so many evaluations have brought no gain.
        may_stop: For a search that gives a verdict, whether it may end when it sees fit.
        has_equality: Whether some constraint is known to be an equality.
        is_valid: Whether the input that was traced, and so could not be checked, keeps to the rules.
        constrained: Whether fitness has a violation.
        noisy: Whether a point's value differs from one evaluation to the next.
        kept_rows: How many rows to set aside for the final population.
    """

    box: Box
    max_evals: Array
    target: Array | None = None
    tolerances: Tolerances | None = None
    milestones: Array | np.ndarray | None = None
    stall_evals: Any = None
    may_stop: Any = None
    has_equality: ArrayLike = np.False_
    is_valid: ArrayLike = np.True_
    constrained: bool = static(default=False)
    noisy: bool = static(default=False)
    kept_rows: int | None = static(default=None)

    def unknown(self, *rows: int) -> Members:
        """A member, or so many rows of them, that every evaluated point replaces."""
        points = jnp.full((*rows, self.box.dim), jnp.nan, self.box.dtype)
        return Members(points=points, fitness=Fitness.worst(rows, self.box.dtype, self.constrained))

    def random_point(self, key: Array) -> Array:
        return self.box.at(Random(key, 0, 1, self.box.dtype, Purpose.START).uniform(self.box.dim)[0])
