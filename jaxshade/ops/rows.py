"""Gathering, sorting and counting rows, in the forms that XLA runs fast."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike

from jaxshade.ops.devices import by_device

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


def materialize(tree: T) -> T:
    """On a CPU, compute these arrays in kernels of their own.

    Otherwise XLA folds a row's scalar work into each kernel that reads it, where it is repeated, compiled
    again and not vectorized. On a GPU that folding is what we want, as it saves launches.
    """
    return by_device(tree, cpu=lax.optimization_barrier, default=lambda same: same)


def in_row_order(matrix: Array) -> Array:
    """On a CPU, store a transposed matrix row after row. Otherwise each kernel that reads it would jump about."""

    def copied(matrix: Array) -> Array:
        return lax.optimization_barrier(lax.optimization_barrier(matrix).ravel()).reshape(matrix.shape)

    return by_device(matrix, cpu=copied, default=lambda same: same)


def joined(vectors: list[Array]) -> Array:
    """One after another. Left to itself, XLA would compute them all in one slow kernel."""
    return jnp.concatenate(materialize(vectors))


def with_columns(tables: T, start: Array, columns: T) -> T:
    """Each table with its new columns from `start` on. What is fused into such a write is not vectorized."""
    write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=1)
    return jax.tree.map(write, tables, materialize(columns))


def scaled(vector: Array, factor: ArrayLike) -> Array:
    """`factor * vector`. Left to itself, a GPU would spend a kernel on computing the one number `factor`."""
    return lax.optimization_barrier(factor * vector)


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


def overwrite(table: Array, slots: Array, new: Array) -> Array:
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
        return table.at[jnp.where(wins, slots, capacity)].set(new, mode="drop")

    return _linear_or_by_pairs(by_gather, by_pairs, slots)


def _linear_or_by_pairs(
    linear: Callable[[Array], Array], by_pairs: Callable[[Array], Array], rows: Array
) -> Array:
    """A GPU compares all pairs of a few hundred rows in one kernel, where a scan or scatter takes several."""
    return linear(rows) if len(rows) > 2048 else by_device(rows, cpu=linear, default=by_pairs)


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """A matrix product at full precision, which is not a GPU's default in float32."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of a symmetric matrix.

    A CPU takes the runs' matrices one at a time, since batched LAPACK calls cannot run in several threads.
    """

    def decompose(matrix: Array) -> tuple[Array, Array]:
        values, vectors = jnp.linalg.eigh(matrix)
        return values, vectors

    return by_device(matrix, cpu=sequential_vmap(decompose), default=decompose)


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix, or NaN unless that is positive definite. It is batched as `eigh` is."""
    factor = functools.partial(lax.linalg.cholesky, symmetrize_input=False)
    return by_device(matrix, cpu=sequential_vmap(lambda matrix: factor(matrix)), default=factor)


def cholesky_solve(factor: Array, vector: Array) -> Array:
    """The x for which `factor @ factor.T @ x` is the vector. It is batched as `eigh` is."""

    def solve(factor: Array, vector: Array) -> Array:
        with_factor = functools.partial(lax.linalg.triangular_solve, factor, left_side=True, lower=True)
        return with_factor(with_factor(vector[:, None]), transpose_a=True)[:, 0]

    return by_device(factor, vector, cpu=sequential_vmap(solve), default=solve)


def eigenvectors_if(wanted: Array, matrix: Array) -> Array:
    """The eigenvectors of a symmetric matrix if they are wanted, and otherwise the coordinate axes."""
    # Under vmap a branch would always decompose the matrix. The identity takes next to no time.
    return eigh(jnp.where(wanted, matrix, jnp.eye(len(matrix), dtype=matrix.dtype)))[1]


def computed_if(wanted: Array, compute: Callable[[], Array], otherwise: Array) -> Array:
    """`compute()` if it is wanted. A CPU takes the runs one at a time, since under `vmap` a branch saves nothing."""

    def run_by_run() -> Array:
        traced = jax.make_jaxpr(compute)()

        @sequential_vmap
        def branch(wanted: Array, otherwise: Array, inputs: list[Array]) -> Array:
            return lax.cond(wanted, lambda: jax.core.eval_jaxpr(traced.jaxpr, inputs)[0], lambda: otherwise)

        return branch(wanted, otherwise, [jnp.asarray(array) for array in traced.consts])

    return by_device(cpu=run_by_run, default=lambda: jnp.where(wanted, compute(), otherwise))


def argsort(*keys: Array) -> Array:
    """The stable ascending order by the first key, then the second. NaN comes last."""
    return sort_by(keys, ())[0]


def sort_by(keys: tuple[Array, ...], vectors: T) -> tuple[Array, T]:
    """`argsort(*keys)`, and a pytree of vectors in that order."""

    def by_radix() -> tuple[Array, T]:
        is_one_wide_key = len(keys) == 1 and keys[0].dtype.itemsize == 8
        order = _argsort_in_one_pass(keys[0]) if is_one_wide_key else _radix_argsort(*integers)
        return order, take(vectors, order)

    def by_comparison() -> tuple[Array, T]:
        leaves, structure = jax.tree.flatten(vectors)
        operands = (*integers, row_numbers(len(keys[0])), *leaves)
        order, *moved = lax.sort(operands, num_keys=len(keys) + 1, is_stable=False)[len(keys) :]
        return order, jax.tree.unflatten(structure, moved)

    integers = [_ordered_bits(key) for key in keys]
    if len(keys[0]) > 2 ** (4 * keys[0].dtype.itemsize - 1):
        return by_comparison()
    return by_device(cpu=by_radix, default=by_comparison)


def _ordered_bits(values: Array) -> Array:
    """Signed integers that sort as the floats do."""
    integer = np.dtype(f"int{8 * values.dtype.itemsize}")
    largest = np.iinfo(integer).max
    bits = lax.bitcast_convert_type(values, integer)
    return jnp.where(jnp.isnan(values), largest, jnp.where(bits < 0, -(bits & largest), bits))


def _argsort_in_one_pass(values: Array) -> Array:
    """Sort by the leading bits alone, and only if that has left some values out of order, by all of them.

    The bits are those of the distance from the first value, which stay apart while a population converges.
    """
    bits, positions = _ordered_bits(values), (1 << (len(values) - 1).bit_length()) - 1
    leading = _ordered_bits(values - jnp.where(jnp.isfinite(values[0]), values[0], 0)) & ~positions
    order = lax.sort(leading | lax.iota(bits.dtype, len(values)), is_stable=False) & positions
    order = materialize(order.astype(jnp.int32))
    is_wrong = jnp.any(take(bits, order[1:]) < take(bits, order[:-1]))

    def mend(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.bool_(False), lax.sort((take(bits, carry[1]), carry[1]), num_keys=2, is_stable=False)[1]

    # Unlike a branch, a loop is skipped under `vmap` too, unless some run needs it.
    return lax.while_loop(lambda carry: carry[0], mend, (is_wrong, order))[1]


def _radix_argsort(*keys: Array) -> Array:
    """Sort by digits, the least significant first, with each row's position in the digit's spare bits.

    On a CPU, XLA sorts one array of integers about five times as fast as it sorts keys with a payload,
    so two such passes win, and no bit of the key is lost. A position must fit in half a key.
    """
    rows, half = len(keys[0]), 4 * keys[0].dtype.itemsize
    position, low_half = lax.iota(keys[0].dtype, rows), (1 << half) - 1
    order = None
    for key in reversed(keys):
        for digit in ((key & low_half) - (1 << (half - 1)), key >> half):
            digit = digit if order is None else take(digit, order)
            moved = (lax.sort((digit << half) | position, is_stable=False) & low_half).astype(jnp.int32)
            order = moved if order is None else take(order, moved)
    assert order is not None
    return order
