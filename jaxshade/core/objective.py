"""The user's function, arguments and constraints as one pytree that maps flat points to fitness."""

import dataclasses
import enum
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxshade.core.fitness import Fitness
from jaxshade.ops.devices import kernel, on_whole_arrays, vmap_unrolled
from jaxshade.ops.live import for_blocks
from jaxshade.ops.rows import with_columns
from jaxshade.pytree import array_module, module, state, static
from jaxshade.tracing.trace import Traced


@module
class Integrality:
    """Which coordinates are integers, and the lowest and highest value of each."""

    mask: Any
    lowest: Any
    highest: Any

    def round(self, points: Any) -> Any:
        """NumPy arrays stay NumPy arrays."""
        xp = array_module(self, points)
        lowest, highest = (xp.broadcast_to(limit, points.shape) for limit in (self.lowest, self.highest))
        # Adding zero turns -0.0 into 0.0.
        return xp.where(self.mask, xp.clip(xp.round(points), lowest, highest) + 0.0, points)


class Needs(enum.Flag):
    """What a search is told besides the fitness of its points."""

    NOTHING = 0
    #: At its one point: the gradients of the value and of the violation, and any Jacobian of the constraints.
    GRADIENT = enum.auto()
    #: Each constraint's value and limits.
    CONSTRAINTS = enum.auto()


@state
class Evaluation:
    """The fitness of a proposal's rows and, if they were asked for, the gradients at its first row.

    Attributes:
        constraint_values: For each row, (3, M): the value of each constraint, its lower limit and its upper limit.
        jacobian: Of those values, (M, D).
        cost: The evaluations that the search is charged for all this. The loop fills it in.
    """

    fitness: Fitness
    gradient: Array | None = None
    violation_gradient: Array | None = None
    constraint_values: Array | None = None
    jacobian: Array | None = None
    cost: Any = None

    def first(self, rows: int) -> "Evaluation":
        fitness, constraint_values = jax.tree.map(
            lambda array: array[:rows], (self.fitness, self.constraint_values)
        )
        return dataclasses.replace(self, fitness=fitness, constraint_values=constraint_values)


class PytreeObjective:
    """An objective of ours that needs no tracing: a pytree whose leaves are all of its data."""

    def __call__(self, x: Array) -> Array:
        raise NotImplementedError

    def evaluate_batch(self, points: Array) -> Array:
        raise NotImplementedError


@module
class Objective:
    """What is minimized. Its functions take one flat point, and are None where they are not needed.

    Attributes:
        function: The value.
        constraints: The total violation, and whether a constraint with `keep_feasible` is broken.
        function_with_gradient, violation_with_gradient: Those two, each with its gradient.
        constraint_values, jacobian: The constraints one by one, as in an `Evaluation`.
        takes_key: Whether `function` also takes two uint32 words, from which it draws its noise.
    """

    function: Traced | PytreeObjective | None
    constraints: Traced | None = None
    integers: Integrality | None = None
    function_with_gradient: Traced | None = None
    violation_with_gradient: Traced | None = None
    constraint_values: Traced | None = None
    jacobian: Traced | None = None
    takes_key: bool = static(default=False)

    @property
    def calls_python(self) -> bool:
        return any(
            isinstance(f, Traced) and f.program.calls_python for f in (self.function, self.constraints)
        )

    def evaluate(self, points: Array, keys: Array | None = None) -> Fitness:
        """The fitness of (n, D) points. Without keys, a noisy function gets the same one at each."""
        points = self.rounded(points)
        violations, barred = self.check(points)
        if isinstance(self.function, PytreeObjective):
            values = _infinite_if(barred, self.function.evaluate_batch(points).astype(points.dtype))
        else:
            values = _over_rows(self.function, self._inputs(points, keys), barred)
        return Fitness.of(values, violations)

    def check(self, points: Array) -> tuple[Array | None, Array | None]:
        """For each of some rounded points, its violation and whether it is barred. None is what cannot occur."""
        return _over_rows(self.constraints, (points,)) if self.constraints else (None, None)

    def evaluate_for(self, needs: Needs, points: Array, fitness: Fitness | None = None) -> Evaluation:
        """With all that a search needs. A gradient is that at the first point, and is left zero without a function."""
        rounded = self.rounded(points)
        evaluation = Evaluation(fitness=fitness)  # type: ignore[arg-type]
        if Needs.GRADIENT in needs:
            own, gradient, violation_gradient = self._with_gradients(rounded[0])
            evaluation = Evaluation(
                fitness=own if fitness is None and len(points) == 1 else fitness,  # type: ignore[arg-type]
                gradient=gradient,
                violation_gradient=violation_gradient,
            )
        if Needs.CONSTRAINTS in needs:
            jacobian = (
                None if self.jacobian is None else jax.vmap(self.along_reals)(self.jacobian(rounded[0]))
            )
            constraint_values = _over_rows(self.constraint_values, (rounded,))
            evaluation = dataclasses.replace(
                evaluation, constraint_values=constraint_values, jacobian=jacobian
            )
        return dataclasses.replace(evaluation, fitness=evaluation.fitness or self.evaluate(points))

    def _with_gradients(self, point: Array) -> tuple[Fitness, Array, Array | None]:
        barred = self.constraints(point)[1] if self.constraints else None
        value, gradient = jnp.zeros_like(point[0]), jnp.zeros_like(point)
        if self.function is not None:
            function = self.function_with_gradient or jax.value_and_grad(self._pytree_value)
            value, gradient = _unless_barred(function, (point,), barred)
        if self.violation_with_gradient is None:
            return Fitness.of(value[None]), self.along_reals(gradient), None
        violation, slopes = self.violation_with_gradient(point)
        return Fitness.of(value[None], violation[None]), self.along_reals(gradient), self.along_reals(slopes)

    def apply(self, function: Traced, points: Array) -> Any:
        """Another function of the user's at each of some points, unless `keep_feasible` hides the point from it."""
        points = self.rounded(points)
        if self.constraints is None or not function.program.calls_python:
            return _over_rows(function, self._inputs(points))
        return _over_rows(function, self._inputs(points), self.check(points)[1])

    def _inputs(self, points: Array, keys: Array | None = None) -> tuple[Array, ...]:
        if not self.takes_key:
            return (points,)
        return points, jnp.zeros((len(points), 2), jnp.uint32) if keys is None else keys

    def _pytree_value(self, point: Array) -> Array:
        assert isinstance(self.function, PytreeObjective)
        with on_whole_arrays():
            return self.function(point).astype(point.dtype)

    def rounded(self, points: Any) -> Any:
        return points if self.integers is None else self.integers.round(points)

    def along_reals(self, gradient: Array) -> Array:
        return gradient if self.integers is None else jnp.where(self.integers.mask, 0, gradient)

    def evaluate_runs(
        self, points: Array, count: Array, block_size: int | None, keys: Array | None = None
    ) -> Fitness:
        """The fitness of the first `count` rows of each run's points, (runs, rows, D).

        With a `block_size`, about that many points are evaluated at a time, and blocks of dead rows are skipped.
        """
        runs, rows, _ = points.shape
        block_rows = rows if block_size is None else max(1, block_size // runs)

        def evaluate(block: tuple[Array, Array | None]) -> Fitness:
            fitness = self.evaluate(*jax.tree.map(lambda array: lax.collapse(array, 0, 2), block))
            return jax.tree.map(lambda array: array.reshape(runs, -1), fitness)

        if block_rows >= rows:
            return evaluate((points, keys))

        def evaluate_block(start: Array, fitness: Fitness) -> Fitness:
            cut = functools.partial(
                lax.dynamic_slice_in_dim, start_index=start, slice_size=block_rows, axis=1
            )
            block = evaluate(jax.tree.map(cut, (points, keys)))
            return with_columns(fitness, start, block)

        unknown = Fitness.worst((runs, rows), points.dtype, bool(self.constraints))
        blocks = functools.partial(for_blocks, count, rows, block_rows, evaluate_block, unknown)
        # XLA joins a small function of the user's by itself, and would take too long over a large one.
        return kernel(blocks) if isinstance(self.function, PytreeObjective) else blocks()


def _over_rows(function: Any, inputs: tuple[Array, ...], barred: Array | None = None) -> Any:
    each = functools.partial(_unless_barred, function)
    if isinstance(function, Traced) and function.program.is_unrolled:
        return vmap_unrolled(each, inputs, barred)
    return jax.vmap(each)(inputs, barred)


def _unless_barred(function: Any, inputs: tuple[Array, ...], barred: Array | None) -> Any:
    """`function(*inputs)`, or infinities. Only a function that calls Python can tell that it was computed in vain."""
    if barred is not None and isinstance(function, Traced) and function.program.calls_python:
        return _one_at_a_time(function, inputs, barred)
    return _infinite_if(barred, function(*inputs))


@sequential_vmap  # since a plain `vmap` takes both branches
def _one_at_a_time(function: Traced, inputs: tuple[Array, ...], barred: Array) -> Any:
    shapes = jax.eval_shape(function, *inputs)
    infinite = jax.tree.map(lambda leaf: jnp.full(leaf.shape, jnp.inf).astype(leaf.dtype), shapes)
    return lax.cond(barred, lambda: infinite, lambda: function(*inputs))


def _infinite_if(barred: Array | None, tree: Any) -> Any:
    return tree if barred is None else jax.tree.map(lambda leaf: jnp.where(barred, jnp.inf, leaf), tree)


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
            "Write it for one point, and reduce its output to the value that is to be minimized. "
            "To keep what else it computes, return (value, aux) and pass has_aux=True."
        )
    if isinstance(leaves[0], str) or xp.iscomplexobj(leaves[0]):
        raise TypeError(f"The objective must return a real number, but returned {returned!r}.")
    return xp.asarray(leaves[0]).reshape(())


def as_pair(returned: Any, expected: str = "With has_aux=True, fun must return (value, aux)") -> Any:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise ValueError(f"{expected}, but returned no such pair.")
    return returned
