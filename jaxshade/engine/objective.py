"""The user's function, arguments and constraints as one pytree that maps flat points to fitness."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshade.bounds import Layout
from jaxshade.engine.freezing import thaw
from jaxshade.parts.fitness import Fitness
from jaxshade.pytree import is_traced, module, static


@module
class WholeNumbers:
    """Which coordinates are integers, and the lowest and highest value of each."""

    mask: Any
    lowest: Any
    highest: Any

    def round(self, points: Any) -> Any:
        """NumPy arrays stay NumPy arrays."""
        xp = jnp if is_traced(self, points) else np
        # Adding zero turns -0.0 into 0.0.
        return xp.where(self.mask, xp.clip(xp.round(points), self.lowest, self.highest) + 0.0, points)


@module
class Objective:
    """What is minimized.

    Attributes:
        call: `freeze((fun, args))`.
        constraints: Frozen callables, each from the user's point to its violation.
    """

    call: Any
    layout: Layout = static()
    constraints: tuple[Any, ...] = ()
    integers: WholeNumbers | None = None

    def decode(self, points: Array) -> Array:
        """Flat points as the user's function is to see them, with integer coordinates rounded."""
        return points if self.integers is None else self.integers.round(points)

    def value(self, point: Array) -> Array:
        """The objective at one flat point. It can be differentiated."""
        return _value(self, point)

    def violation(self, point: Array) -> Array:
        x = self.layout.unflatten(self.decode(point))
        return jnp.asarray(sum(constraint(x) for constraint in thaw(self.constraints)), point.dtype)

    def evaluate(self, points: Array) -> Fitness:
        """The fitness of (n, D) points. The search is never differentiated, so no gradient passes."""
        fun, args = thaw(self.call)
        if hasattr(fun, "evaluate_batch") and not args:
            values = fun.evaluate_batch(self.decode(points)).astype(points.dtype)
        else:
            values = jax.vmap(self.value)(points)
        violations = jax.vmap(self.violation)(points) if self.constraints else None
        return lax.stop_gradient(Fitness.of(values, violations))

    def evaluate_runs(self, points: Array, count: Array, block_size: int | None) -> Fitness:
        """The fitness of the first `count` rows of each run's points, (runs, rows, D).

        With a `block_size`, about that many points are evaluated at a time, and blocks of dead rows are skipped.
        """
        runs, rows, dim = points.shape
        block_rows = rows if block_size is None else max(1, block_size // runs)

        def evaluate(block: Array) -> Fitness:
            return jax.tree.map(lambda array: array.reshape(runs, -1), self.evaluate(block.reshape(-1, dim)))

        if block_rows >= rows:
            return evaluate(points)

        def evaluate_block(index: Array, fitness: Fitness) -> Fitness:
            start = index * block_rows
            block = evaluate(lax.dynamic_slice_in_dim(points, start, block_rows, axis=1))
            return jax.tree.map(
                lambda old, new: lax.dynamic_update_slice_in_dim(old, new, start, 1), fitness, block
            )

        unknown = Fitness.worst((runs, rows), points.dtype, bool(self.constraints))
        return lax.fori_loop(jnp.int32(0), (count + block_rows - 1) // block_rows, evaluate_block, unknown)


# Under `jit`, the user's function is traced once, however many programs it ends up in.
@jax.jit
def _value(objective: Objective, point: Array) -> Array:
    fun, args = thaw(objective.call)
    return as_scalar(fun(objective.layout.unflatten(objective.decode(point)), *args), jnp).astype(point.dtype)


def as_scalar(returned: Any, xp: Any) -> Any:
    """What the objective returned for one point, as an array of `xp` (NumPy or jax.numpy) with no axes."""
    leaves = jax.tree.leaves(returned)
    if len(leaves) != 1 or np.size(leaves[0]) != 1 or isinstance(returned, dict):
        if isinstance(returned, tuple | list):
            found = f"a {type(returned).__name__} of shape ({len(returned)},)"
        else:
            found = f"shape {returned.shape}" if hasattr(returned, "shape") else repr(returned)
        raise ValueError(
            f"The objective must return one number, of shape (), but returned {found}. "
            "Write it for one point, and reduce its output to the value that is to be minimized."
        )
    if isinstance(leaves[0], str) or xp.iscomplexobj(leaves[0]):
        raise TypeError(f"The objective must return a real number, but returned {returned!r}.")
    return xp.asarray(leaves[0]).reshape(())
