"""Random draws that depend only on the run's key, the generation, the row and the column.

The generator is Threefry-2x32 with 13 rounds (Salmon, Moraes, Dror and Shaw, 2011), the fewest with which
it passes BigCrush. It is written out because `jax.random` keeps its rounds in a loop on a CPU, which is
slower to run and to compile, and because its draws would change with the shape that is asked for.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxshade.parts.rows import materialize

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_KEY_PARITY = np.uint32(0x1BD11BDA)
# A generation's per-row draws are made this many at a time, so that one kernel serves several parts.
_DRAWS_AT_ONCE = 8


def threefry(key: tuple[Array, Array], counter: tuple[Array, Array], rounds: int = 13) -> tuple[Array, Array]:
    """Encrypt a counter of two uint32 words."""
    words = (*key, key[0] ^ key[1] ^ _KEY_PARITY)
    a, b = counter[0] + words[0], counter[1] + words[1]
    for i in range(rounds):
        rotation = _ROTATIONS[i % 8]
        a = a + b
        b = ((b << rotation) | (b >> (32 - rotation))) ^ a
        if i % 4 == 3:
            injection = i // 4 + 1
            a, b = a + words[injection % 3], b + (words[(injection + 1) % 3] + injection)
    return a, b


def derive_key(key: Array, index: ArrayLike) -> Array:
    """The key, as two uint32 words, of the `index`-th independent stream under `key`."""
    counter = (jnp.uint32(0xFFFFFFFF), jnp.asarray(index).astype(jnp.uint32))
    return jnp.stack(threefry((key[0], key[1]), counter))


@jax.jit
def _encrypt(key: Array, stream: Array, generation: Array, position: Array) -> Array:
    return threefry((key[0], key[1] + stream), (generation.astype(jnp.uint32), position))[0]


class Random:
    """The draws of one generation of one run. Every call gives fresh ones, one for each row.

    Calls are numbered while the step is traced, so a draw never depends on how many rows there are.
    """

    def __init__(
        self, key: Array, generation: ArrayLike, rows: int, dtype: DTypeLike, first_stream: int = 0
    ) -> None:
        self._key, self._generation = key, jnp.asarray(generation)
        self.rows, self._dtype = rows, np.dtype(dtype)
        self._streams = first_stream
        self._spare: list[Array] = []

    def uniform(self, columns: int | None = None) -> Array:
        """Uniform on the open interval (0, 1), of shape (rows,) or (rows, columns)."""
        return _to_unit(self._bits(columns), self._dtype)

    def normal(self, columns: int | None = None) -> Array:
        """Standard normal. Its float32 resolution is ample for a sample, and much cheaper."""
        unit = _to_unit(self._bits(columns), np.dtype(np.float32))
        return (math.sqrt(2) * lax.erf_inv(2 * unit - 1)).astype(self._dtype)

    def below(self, probability: Array, columns: int) -> Array:
        """A (rows, columns) mask that is true with each row's own probability."""
        threshold = materialize((jnp.clip(probability, 0, 1) * 2**24).astype(jnp.int32))
        return (self._bits(columns) >> 8).astype(jnp.int32) < threshold[:, None]

    def index(self, count: ArrayLike, *excluded: Array) -> Array:
        """Uniform among 0 .. count - 1 but for `excluded`, which must differ from each other.

        An excluded index of `count` or more excludes nothing. No draw is rejected: a draw among the
        indices that remain steps over the excluded ones, from the lowest up.
        """
        remaining = jnp.asarray(count, jnp.int32) - sum((i < count).astype(jnp.int32) for i in excluded)
        unit = _to_unit(self._bits(None), np.dtype(np.float32))
        index = jnp.minimum((unit * remaining.astype(jnp.float32)).astype(jnp.int32), remaining - 1)
        for skipped in _ascending(list(excluded)):
            index += (index >= skipped).astype(jnp.int32)
        return materialize(index)

    def _bits(self, columns: int | None) -> Array:
        if columns is not None:
            return self._new_stream((self.rows, columns), row_axis=0)
        if not self._spare:
            self._spare = list(materialize(self._new_stream((_DRAWS_AT_ONCE, self.rows), 1)))
        return self._spare.pop()

    def _new_stream(self, shape: tuple[int, int], row_axis: int) -> Array:
        row, column = (lax.broadcasted_iota(jnp.uint32, shape, axis) for axis in (row_axis, 1 - row_axis))
        self._streams += 1
        return _encrypt(
            self._key, np.uint32(self._streams), self._generation, row * shape[1 - row_axis] + column
        )


def _to_unit(bits: Array, dtype: np.dtype) -> Array:
    kept = min(31, np.finfo(dtype).nmant)
    return ((bits >> (32 - kept)).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-kept


def _ascending(arrays: list[Array]) -> list[Array]:
    """Sort a few arrays against each other, element by element."""
    for last in range(len(arrays) - 1, 0, -1):
        for i in range(last):
            low, high = arrays[i : i + 2]
            arrays[i : i + 2] = jnp.minimum(low, high), jnp.maximum(low, high)
    return arrays
