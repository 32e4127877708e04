"""Rotations as blocks, which spares a CPU the products with their zeros.

The CEC matrices rotate small groups of coordinates, each by itself. At D = 100, nine entries in ten are zero.
"""

import numpy as np
from jax import Array

from jaxshade.ops.linalg import matmul
from jaxshade.ops.rows import take
from jaxshade.pytree import module
from jaxshade.suites.elementary import Data

# By dimension, how many blocks of what size hold the groups of most official matrices. All of one dimension have
# one shape, so that a study's functions can share a program. Smaller matrices gain nothing.
_SHAPES = {50: (3, 18), 100: (5, 20)}


@module
class Blocks:
    """A matrix that takes the coordinates `columns`, multiplies by `blocks` on a diagonal, and keeps `rows`."""

    columns: Data
    blocks: Data
    rows: Data

    def times(self, x: Array) -> Array:
        count, size, _ = self.blocks.shape
        products = matmul(self.blocks, take(x, self.columns).reshape(count, size, -1))
        return take(products.reshape(count * size, -1), self.rows)


def as_blocks(matrix: np.ndarray) -> Blocks | None:
    """The same matrix, if its groups fit the blocks of its dimension."""
    if len(matrix) not in _SHAPES:
        return None
    count, size = _SHAPES[len(matrix)]
    blocks, columns = np.zeros((count, size, size)), np.zeros((count, size), np.int32)
    rows, used = np.zeros(len(matrix), np.int32), np.zeros(count, int)
    for own_rows, own_columns in sorted(_groups(matrix), key=lambda group: -max(map(len, group))):
        length = max(len(own_rows), len(own_columns))
        block = np.argmax(used + length <= size)
        if used[block] + length > size:
            return None
        down, across = (used[block] + np.arange(len(own)) for own in (own_rows, own_columns))
        blocks[block][np.ix_(down, across)] = matrix[np.ix_(own_rows, own_columns)]
        columns[block, across], rows[own_rows] = own_columns, block * size + down
        used[block] += length
    return Blocks(columns.ravel(), blocks, rows)


def _groups(matrix: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The smallest sets of rows, each with the columns that they read and no other row does."""
    reads = (matrix != 0).astype(np.float32)
    linked = np.sign(reads @ reads.T + np.eye(len(reads), dtype=np.float32))
    while not np.array_equal(linked, further := np.sign(linked @ linked)):
        linked = further
    firsts = linked.argmax(axis=1)
    groups = [np.flatnonzero(firsts == first) for first in np.unique(firsts)]
    return [(rows, np.flatnonzero(reads[rows].any(axis=0))) for rows in groups]
