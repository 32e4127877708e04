"""Working on the live rows alone, where one run has a CPU to itself. Elsewhere all rows are computed."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshade.ops.devices import Form, form, kernel, materialize
from jaxshade.tracing.internals import hoisted

T = TypeVar("T")
#: The rows of a block: a vector register of draws.
BLOCK = 8


def repeat(count: ArrayLike, step: Callable[[Array, T], T], start: T) -> T:
    """`lax.fori_loop` with an unsigned index, which XLA clamps on one side only."""
    end = jnp.asarray(count).astype(jnp.uint32)
    first: Any = np.uint32(0), start
    return lax.while_loop(lambda at: at[0] < end, lambda at: (at[0] + 1, step(*at)), first)[1]


def rows_at(tree: T, first: ArrayLike, rows: int) -> T:
    def cut(array: Array) -> Array:
        return lax.dynamic_slice_in_dim(array, first, rows, allow_negative_indices=False)

    return jax.tree.map(cut, tree)


def with_rows_at(tree: T, first: ArrayLike, rows: T) -> T:
    def write(array: Array, new: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(array, new, first, 0, allow_negative_indices=False)

    return jax.tree.map(write, tree, rows)


def for_blocks(count: ArrayLike, rows: int, block: int, step: Callable[[Array, T], T], start: T) -> T:
    """`step(first, carry)` for each block that has some of the first `count` rows. The last may overlap another."""
    blocks = lax.div(jnp.minimum(count, rows).astype(jnp.uint32) + (block - 1), np.uint32(block))
    return repeat(blocks, lambda index, carry: step(jnp.minimum(index * block, rows - block), carry), start)


def over_live_rows(function: Callable[[Any, int], T], count: ArrayLike, rows: int, onto: Any = None) -> T:
    """Arrays of `rows` rows, of which `function(first, size)` gives `size` from the row `first` on.

    At least the first `count` are computed. The others come from the matching array of `onto`, or where that has None,
    are zero. There, what does not depend on `first` is taken to have no rows, and is returned as it is.
    """
    if form() is not Form.LOOPS or rows <= 2 * BLOCK:
        return function(np.uint32(0), rows)
    body, shapes, constants = hoisted(lambda first: function(first, BLOCK), np.uint32(0))

    def is_none(node: Any) -> bool:
        return node is None

    spread = jax.tree.map(
        lambda given, part: [given] * len(jax.tree.leaves(part)), onto, shapes, is_leaf=is_none
    )
    groups = jax.tree.leaves(spread, lambda node: isinstance(node, list))
    starts = dict(enumerate(given for group in groups for given in group))
    starts = {place: given for place, given in starts.items() if given is not None or place not in constants}
    blocks, structure = jax.tree.flatten(shapes)

    def zeros(block: Any) -> Array:
        # Flat, or short rows would be filled number by number.
        flat = jnp.zeros(rows * block.size // BLOCK, block.dtype)
        return flat if block.ndim == 1 else materialize(flat).reshape(rows, *block.shape[1:])

    def step(first: Array, done: dict[int, Array]) -> dict[int, Array]:
        new = jax.tree.leaves(body(first))
        return with_rows_at(done, first, {place: new[place] for place in done})

    def loop() -> dict[int, Array]:
        start = {place: zeros(blocks[place]) if given is None else given for place, given in starts.items()}
        return for_blocks(count, rows, BLOCK, step, start)

    found = constants | kernel(loop)
    return jax.tree.unflatten(structure, [found[place] for place in range(len(blocks))])


def sum_over_live_rows(function: Callable[[Any, int], T], count: ArrayLike, rows: int) -> T:
    """The total of `function(first, size)`, which sums `size` rows from `first` on. Dead rows must add nothing."""
    if form() is not Form.LOOPS:
        return function(np.uint32(0), rows)
    body, shapes, _ = hoisted(lambda row: function(row, 1), np.uint32(0))
    zeros = jax.tree.map(jnp.zeros_like, shapes)
    return kernel(repeat, count, lambda row, total: jax.tree.map(jnp.add, total, body(row)), zeros)


def choose_live_rows(condition: Array, if_true: Array, if_false: Array, count: ArrayLike) -> Array:
    """`choose_rows` for the first `count` rows of two matrices. It can write over the first, and so copies nothing."""
    if form() is not Form.LOOPS or len(condition) <= 2 * BLOCK:
        return jnp.where(condition[:, None], if_true, if_false)

    def step(first: Array, chosen: Array) -> Array:
        own, kept, other = rows_at((condition, chosen, if_false), first, BLOCK)
        return with_rows_at(chosen, first, jnp.where(own[:, None], kept, other))

    return kernel(for_blocks, count, len(condition), BLOCK, step, if_true)


def computed(tree: T) -> T:
    """The same, once all of it is computed. XLA then computes it only once, and may write over what it came from."""
    return materialize(tree) if form() is Form.LOOPS else tree
