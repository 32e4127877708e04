"""Gathering, counting and writing rows, in the forms that XLA runs fast."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxshade.ops.devices import Form, by_device, form, kernel, materialize
from jaxshade.ops.live import repeat, rows_at, with_rows_at

T = TypeVar("T")


def row_numbers(rows: int) -> Array:
    return lax.iota(jnp.int32, rows)


def take(tree: T, index: ArrayLike) -> T:
    """The rows `index` of every array in `tree`."""
    return jax.tree.map(lambda array: array.at[index].get(mode="clip", wrap_negative_indices=False), tree)


def copy_of_rows(tree: T, index: Array) -> T:
    """`take`, for rows that are read more than once. A CPU's next kernel would write over them, and not vectorize."""
    return jax.tree.map(lambda array: in_row_order(array) if array.ndim > 1 else array, take(tree, index))


def first_row(tree: T) -> T:
    return jax.tree.map(lambda array: array[0], tree)


def as_row(tree: T) -> T:
    return jax.tree.map(lambda array: array[None], tree)


def look_up(table: Array, index: Array) -> Array:
    """`table[index]`. For a short table, a chain of choices vectorizes and fuses where a gather does not."""
    if len(table) > 8:
        return take(materialize(table), index)
    found = jnp.broadcast_to(table[0], index.shape)
    for position in range(1, len(table)):
        found = jnp.where(index == position, table[position], found)
    return found


def choose_rows(condition: Array, if_true: T, if_false: T) -> T:
    """Row by row, one of two pytrees."""

    def choose(a: Array, b: Array) -> Array:
        return jnp.where(jnp.expand_dims(condition, range(condition.ndim, a.ndim)), a, b)

    return jax.tree.map(choose, if_true, if_false)


def retried_rows(first: T, attempt: Callable[[Array], T], fails: Callable[[T], Array], attempts: int) -> T:
    """For each row, the first attempt that does not fail, or else the last. `first` is attempt 0.

    A GPU makes them all at once, since it would wait for the host in a loop.
    """

    def one_by_one() -> T:
        return lax.while_loop(
            lambda made: (made[0] < attempts) & jnp.any(fails(made[1])),
            lambda made: (made[0] + 1, choose_rows(fails(made[1]), attempt(made[0]), made[1])),
            (jnp.int32(1), first),
        )[1]

    def all_at_once() -> T:
        others = jax.vmap(attempt)(1 + row_numbers(attempts - 1))
        made = jax.tree.map(lambda one, more: jnp.concatenate([one[None], more]), first, others)
        taken = jnp.argmin(jax.vmap(fails)(made).at[-1].set(False), axis=0)
        return jax.tree.map(lambda array: array[taken, row_numbers(len(taken))], made)

    return by_device(cpu=one_by_one, default=all_at_once)


def in_row_order(matrix: Array) -> Array:
    """On a CPU, store a transposed matrix row after row. Otherwise each kernel that reads it would jump about."""
    return materialize(materialize(matrix).ravel()).reshape(matrix.shape)


def joined(vectors: list[Array]) -> Array:
    """One after another. Left to itself, XLA would compute them all in one slow kernel."""
    return jnp.concatenate(materialize(vectors))


def with_columns(tables: T, start: Array, columns: T) -> T:
    """Each table with its new columns from `start` on. What is fused into such a write is not vectorized."""
    write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=1)
    return jax.tree.map(write, tables, materialize(columns))


def scaled(vector: Array, factor: ArrayLike) -> Array:
    """`factor * vector`. Left to itself, a GPU would spend a kernel on computing the one number `factor`."""
    return by_device(factor * vector, cpu=lambda same: same, default=lax.optimization_barrier)


def sums(*arrays: Array) -> list[Array]:
    """The sum of each of some vectors, all in one kernel."""
    zeros = [np.zeros((), array.dtype) for array in arrays]
    return lax.reduce(list(arrays), zeros, lambda a, b: [x + y for x, y in zip(a, b, strict=True)], (0,))


def incremented(counter: Array, amount: Array) -> Array:
    """`counter + 1` unless `amount` is 0. A GPU computes that in the same kernel as `amount`."""
    return counter + jnp.minimum(amount, 1)


def count(flags: Array) -> Array:
    return jnp.sum(flags, dtype=jnp.int32)


def count_before(flags: Array) -> Array:
    """For each row, how many earlier rows are flagged."""

    def by_scan(flags: Array) -> Array:
        return jnp.cumsum(flags, dtype=jnp.int32) - flags.astype(jnp.int32)

    def by_pairs(flags: Array) -> Array:
        rows = row_numbers(len(flags))
        return jnp.sum(flags[None] & (rows[None] < rows[:, None]), axis=1, dtype=jnp.int32)

    return _linear_or_by_pairs(by_scan, by_pairs, flags)


def placed(values: Array, positions: Array, wanted: Array, live: Array) -> Array:
    """Zeros, but for each wanted value at its position. All those are among the first `live`."""
    rows = len(values)
    if form() is not Form.LOOPS:
        return _scattered(jnp.zeros_like(values), positions, values, wanted)
    positions = jnp.where(wanted, positions, rows)

    def place(row: Array, found: Array) -> Array:
        return with_rows_at(found, rows_at(positions, row, 1)[0], rows_at(values, row, 1))

    return kernel(repeat, live, place, jnp.zeros(rows + 1, values.dtype))[:rows]


def insert(
    table: Array, new: Array, wanted: Array, live: Array, slots_for: Callable[[Any, Array], Array]
) -> tuple[Array, Array]:
    """Write the wanted rows of `new`, all among the first `live`, into the table in their order. Count them too.

    `slots_for(first, turns)` gives the slots of the rows from `first` on, before each of which so many were wanted.
    """
    if form() is not Form.LOOPS:
        slots = jnp.where(wanted, slots_for(np.uint32(0), count_before(wanted)), len(table))
        return _overwrite(table, slots, new), count(wanted)

    def note(row: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return with_rows_at(carry[0], carry[1], row[None]), carry[1] + rows_at(wanted, row, 1)[0].astype(
            row.dtype
        )

    def one_by_one() -> tuple[Array, Array]:
        # Listing the rows first spares a branch that no CPU could predict.
        listed, found = repeat(live, note, (jnp.zeros(len(wanted), jnp.uint32), jnp.uint32(0)))

        def write(turn: Array, table: Array) -> Array:
            row = rows_at(listed, turn, 1)[0]
            slot = slots_for(row, turn.astype(jnp.int32)[None])[0]
            return with_rows_at(table, slot.astype(jnp.uint32), rows_at(new, row, 1))

        return repeat(found, write, table), found.astype(jnp.int32)

    return kernel(one_by_one)


def _overwrite(table: Array, slots: Array, new: Array) -> Array:
    """`table[slots] = new`, where the last row that names a slot wins and slots past the end are ignored.

    A plain scatter would let a GPU pick the winner at random.
    """
    capacity, rows = len(table), row_numbers(len(slots))

    def by_gather(slots: Array) -> Array:
        last = jnp.full(capacity, -1, jnp.int32).at[slots].max(rows, mode="drop")
        return choose_rows(last >= 0, take(new, last), table)

    def by_pairs(slots: Array) -> Array:
        winner = jnp.max(jnp.where(slots[None] == slots[:, None], rows[None], 0), axis=1)
        # Fused into the scatter, all pairs would be compared again for each column.
        wins = lax.optimization_barrier(winner) == rows
        return _scattered(table, slots, new, wins & (slots < capacity))

    return _linear_or_by_pairs(by_gather, by_pairs, slots)


def _scattered(table: Array, slots: Array, new: Array, wanted: Array) -> Array:
    """With the wanted rows in their slots, which all differ. A deterministic GPU is slow unless it knows that."""
    slots = jnp.where(wanted, slots, len(table) + row_numbers(len(slots)))
    return table.at[slots].set(new, mode="drop", unique_indices=True)


def _linear_or_by_pairs(
    linear: Callable[[Array], Array], by_pairs: Callable[[Array], Array], rows: Array
) -> Array:
    """A GPU compares all pairs of a few hundred rows in one kernel, where a scan or scatter takes several."""
    return linear(rows) if len(rows) > 2048 else by_device(rows, cpu=linear, default=by_pairs)
