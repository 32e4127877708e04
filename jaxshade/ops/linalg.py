"""Linear algebra at full precision, which several threads can run side by side."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike

from jaxshade.ops.devices import Form, by_device, form, kernel
from jaxshade.ops.live import repeat, with_rows_at

# A library's call splits a kernel, and pays only for matrices with more columns.
_MOST_IN_A_KERNEL = 40


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """A matrix product at full precision, which is not a GPU's default in float32."""
    product = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
    if np.ndim(a) == np.ndim(b) == 2 and np.shape(b)[0] == 1:
        return jnp.multiply(a, b)
    if np.ndim(a) == np.ndim(b) == 2 and _is_small(np.shape(b)[1]):
        return kernel(lax.map, lambda row: product(row, b), a)
    return product(a, b)


def _is_small(columns: int) -> bool:
    return form() is Form.LOOPS and columns <= _MOST_IN_A_KERNEL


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
    columns = lax.iota(jnp.uint32, len(matrix))

    def with_row(index: Array, upper: Array) -> Array:
        row = _at(matrix, index) - matmul(_at(upper, index, axis=1), upper)
        return with_rows_at(
            upper, index, jnp.where(columns < index, 0, row / jnp.sqrt(_at(row, index)))[None]
        )

    # On a GPU, a library's call splits a graph.
    if len(matrix) <= _MOST_IN_A_KERNEL and form() is not Form.CPU:
        return kernel(repeat, len(matrix), with_row, jnp.zeros_like(matrix)).T
    factor = functools.partial(lax.linalg.cholesky, symmetrize_input=False)
    return by_device(matrix, cpu=sequential_vmap(lambda matrix: factor(matrix)), default=factor)


def cholesky_solve(factor: Array, vector: Array) -> Array:
    """The x for which `factor @ factor.T @ x` is the vector. It is batched as `eigh` is."""

    def solve(factor: Array, vector: Array) -> Array:
        with_factor = functools.partial(lax.linalg.triangular_solve, factor, left_side=True, lower=True)
        return with_factor(with_factor(vector[:, None]), transpose_a=True)[:, 0]

    def substituted(triangle: Array, vector: Array, backwards: bool) -> Array:
        def with_entry(turn: Array, x: Array) -> Array:
            index = len(x) - 1 - turn if backwards else turn
            row = _at(triangle, index)
            return with_rows_at(x, index, ((_at(vector, index) - matmul(row, x)) / _at(row, index))[None])

        return repeat(len(vector), with_entry, jnp.zeros_like(vector))

    if _is_small(len(vector)):
        return kernel(lambda: substituted(factor.T, substituted(factor, vector, False), True))
    return by_device(factor, vector, cpu=sequential_vmap(solve), default=solve)


def _at(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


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
