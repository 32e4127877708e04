"""Stable sorting, in which NaN comes last."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike

from jaxshade.ops.devices import Form, form, materialize
from jaxshade.ops.live import repeat, rows_at, with_rows_at
from jaxshade.ops.rows import row_numbers, take
from jaxshade.tracing.internals import as_one_kernel

T = TypeVar("T")
# Up to so many rows, comparing all pairs in vector registers beats XLA's sort on a CPU.
_MOST_COUNTED = 8192
# So many rows are ranked at a time, against so many others.
_OWN, _OTHERS = 16, 8


def argsort(*keys: Array, count: ArrayLike | None = None) -> Array:
    """The ascending order by the first key, then the second."""
    return sort_by(keys, (), count)[0]


def sort_by(keys: tuple[Array, ...], vectors: T, count: ArrayLike | None = None) -> tuple[Array, T]:
    """`argsort(*keys)`, and a pytree of vectors in that order. No row from `count` on may sort before another."""
    integers, rows = [_ordered_bits(key) for key in keys], len(keys[0])
    if form() is Form.GPU or rows > _MOST_COUNTED:
        leaves, structure = jax.tree.flatten(vectors)
        operands = (*integers, row_numbers(rows), *leaves)
        order, *moved = lax.sort(operands, num_keys=len(keys) + 1, is_stable=False)[len(keys) :]
        return order, jax.tree.unflatten(structure, moved)
    by_counting = _by_counting if form() is Form.LOOPS else sequential_vmap(_by_counting)
    order = by_counting(integers, jnp.asarray(rows if count is None else count, jnp.uint32))
    return order, take(vectors, order)


def _ordered_bits(values: Array) -> Array:
    """Signed integers that sort as the floats do."""
    integer = np.dtype(f"int{8 * values.dtype.itemsize}")
    largest = np.iinfo(integer).max
    bits = lax.bitcast_convert_type(values, integer)
    return jnp.where(jnp.isnan(values), largest, jnp.where(bits < 0, -(bits & largest), bits))


def _by_counting(keys: list[Array], count: Array) -> Array:
    """A row's rank is the number of rows below it. Equal rows then take the next free places in turn."""
    rows, dtype = len(keys[0]), keys[0].dtype

    def sort() -> Array:
        padded = materialize(
            [jnp.pad(key, (0, -rows % _OWN), constant_values=np.iinfo(dtype).max) for key in keys]
        )

        def rank(block: Array, ranks: Array) -> Array:
            own = materialize(rows_at(padded, block * _OWN, _OWN))

            def add(index: Array, below: Array) -> Array:
                others = rows_at(padded, index * _OTHERS, _OTHERS)
                for place in range(_OTHERS):
                    is_below = others[-1][place] < own[-1]
                    for theirs, ours in zip(others[-2::-1], own[-2::-1], strict=True):
                        is_below = (theirs[place] < ours) | ((theirs[place] == ours) & is_below)
                    below += is_below.astype(dtype)
                return below

            found = repeat((count + _OTHERS - 1) // _OTHERS, add, jnp.zeros(_OWN, dtype))
            return with_rows_at(ranks, block * _OWN, found)

        ranks = repeat((count + _OWN - 1) // _OWN, rank, jnp.zeros_like(padded[0]))

        def place(row: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            rank = rows_at(ranks, row, 1)[0].astype(jnp.uint32)
            at = materialize(rows_at(carry[0], rank, 1))
            return with_rows_at(carry[0], rank, at + 1), with_rows_at(carry[1], at[0], row[None])

        return repeat(count, place, (lax.iota(jnp.uint32, rows),) * 2)[1].astype(jnp.int32)

    return as_one_kernel(sort)
