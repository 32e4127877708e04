"""Random draws that depend only on the run's key, the generation, the row and the column.

The generator is Threefry-2x32 with 13 rounds (Salmon, Moraes, Dror and Shaw, 2011), the fewest with which
it passes BigCrush. It is written out because `jax.random` keeps its rounds in a loop on a CPU, which is
slower to run and to compile, and because its draws would change with the shape that is asked for.
"""

import contextlib
import copy
import enum
import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxshade.ops.devices import Form, by_device, form, materialize
from jaxshade.ops.live import BLOCK
from jaxshade.ops.rows import look_up, row_numbers, take

#: The scale of the Cauchy distribution from which F is drawn.
F_SCALE = 0.1

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_KEY_PARITY = np.uint32(0x1BD11BDA)


class Purpose(enum.Enum):
    """A use of randomness within a generation: its first stream, and how many of a row's draws share a stream."""

    PROPOSE = 0, 8
    SELECT = 1 << 10, 1
    START = 1 << 11, 1
    OTHER = 1 << 12, 1


def threefry(key: tuple[Any, Any], counter: tuple[Any, Any], rounds: int = 13) -> tuple[Array, Array]:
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
    return jnp.stack(threefry((key[0], key[1]), (np.uint32(0), jnp.asarray(index).astype(jnp.uint32))))


@functools.partial(jax.jit, static_argnums=0)
def _encrypt(stream: int, key: Array, generation: Array, position: Array) -> Array:
    """A run's key is its random offset among the 2**64 counters, so that the cipher's own key is a constant.

    A run of a million generations with 100,000 draws in each overlaps another with a chance of 2e-8.
    """
    return threefry(
        (np.uint32(stream), np.uint32(0)), (key[0] + generation.astype(jnp.uint32), key[1] + position)
    )[0]


class Random:
    """The draws of one generation of one run. Every call gives fresh ones, one for each row.

    Calls are numbered while the step is traced, so a draw never depends on how many rows there are.
    """

    def __init__(
        self,
        key: Array,
        generation: ArrayLike,
        rows: int,
        dtype: DTypeLike,
        purpose: Purpose = Purpose.PROPOSE,
    ) -> None:
        self._key, self._generation = key, jnp.asarray(generation)
        self.rows, self._dtype = rows, np.dtype(dtype)
        self._streams, self._at_once = purpose.value
        #: The streams and places of the draws for single rows that come next.
        self._spare: tuple[tuple[int, int], ...] = ()
        self._all_rows = rows
        #: The number of its first row.
        self.first: Any = np.uint32(0)

    @contextlib.contextmanager
    def for_rows(self, first: ArrayLike, rows: int) -> Iterator["Random"]:
        """The next draws, for some of the rows alone."""
        other = copy.copy(self)
        other.first, other.rows = first, rows
        yield other
        self._streams, self._spare = other._streams, other._spare

    def again(self, attempt: ArrayLike) -> "Random":
        """Other draws for each number, for the body of a loop, which is traced only once."""
        self._streams += 1
        key = derive_key(derive_key(self._key, self._streams), attempt)
        other = copy.copy(self)
        other._key, other._spare = key, ()
        other._streams, other._at_once = Purpose.PROPOSE.value
        return other

    def uniform(self, columns: int | None = None) -> Array:
        """Uniform on the open interval (0, 1), of shape (rows,) or (rows, columns)."""
        return _to_unit(self._shaped(self._bits(columns), columns), self._dtype)

    def for_all_rows(self) -> Array:
        """One uniform number."""
        with self.for_rows(np.uint32(0), 1) as first:
            return first.uniform()[0]

    def normal(self, columns: int | None = None) -> Array:
        """Standard normal, by Box and Muller (1958). float32 is ample for a sample, and much cheaper."""
        radial, angular = (_to_unit(self._bits(columns), np.dtype(np.float32)) for _ in range(2))
        # The sine of half a turn has the law of a whole turn's, and needs only a short series.
        angle = math.pi * (angular - 0.5)
        series = jnp.ones_like(angle)
        for n in (10, 8, 6, 4, 2):
            series = 1 - series * (angle * angle) * (1 / (n * (n + 1)))
        return self._shaped(jnp.sqrt(-2 * jnp.log(radial)) * angle * series, columns).astype(self._dtype)

    def cauchy(self, columns: int | None = None) -> Array:
        """Standard Cauchy."""
        return _tan(math.pi * (self.uniform(columns) - 0.5))

    def f_and_cr(
        self, mean_f: ArrayLike, mean_cr: ArrayLike, cr_deviation: ArrayLike = 0.1
    ) -> tuple[Array, Array]:
        """SHADE's draws around one mean, or each row's own.

        F is Cauchy with the scale 0.1, redrawn while not positive and capped at 1. CR is normal, clipped to [0, 1].
        """
        mean_f, mean_cr = (jnp.asarray(mean, self._dtype).reshape(-1) for mean in (mean_f, mean_cr))
        # A single mean serves as every slot.
        return self.cauchy_and_normal(mean_f, F_SCALE, mean_cr, cr_deviation, row_numbers(self.rows))

    def positive_cauchy(self, locations: Array, scale: float, slot: Array) -> Array:
        """Cauchy(locations[slot], scale), redrawn while not positive and then capped at 1."""
        return positive_cauchy_quantile(self.uniform(), locations, scale, slot)

    def clipped_normal(self, means: Array, deviation: ArrayLike, slot: Array) -> Array:
        """Normal(means[slot], deviation), clipped to [0, 1]. A negative mean always gives 0."""
        mean = look_up(means, slot)
        return jnp.where(mean < 0, 0, jnp.clip(mean + deviation * self.normal(), 0, 1))

    def cauchy_and_normal(
        self, locations: Array, scale: float, means: Array, deviation: ArrayLike, slot: Array
    ) -> tuple[Array, Array]:
        """`positive_cauchy` and `clipped_normal` from the same slots, for draws that many rules read."""
        normal = self.clipped_normal(means, deviation, slot)
        return materialize((self.positive_cauchy(locations, scale, slot), normal))

    def below(self, probability: Array, columns: int) -> Array:
        """A (rows, columns) mask that is true with each row's own probability, to 16 bits.

        This is the step's largest draw, so two rows share each word. A GPU computes it twice, to save a kernel.
        """
        self._streams += 1
        rows = self.first + lax.iota(jnp.uint32, self.rows)
        if form() is Form.GPU:
            words = self._words(
                self._streams, (rows >> 1)[:, None] * columns + lax.iota(jnp.uint32, columns)[None]
            )
        else:
            # Only where the rows are odd in number can a block begin within a pair.
            pairs, first = self.rows // 2 + self._all_rows % 2, self.first >> 1
            positions = first * columns + lax.iota(jnp.uint32, -(-pairs * columns // BLOCK) * BLOCK)
            table = materialize(self._words(self._streams, positions))[: pairs * columns].reshape(
                pairs, columns
            )
            words = take(table, (rows >> 1) - first) if self._all_rows % 2 else jnp.repeat(table, 2, axis=0)
        halves = (words >> (16 * (rows & 1))[:, None]) & 0xFFFF
        threshold = materialize((jnp.clip(probability, 0, 1) * 2**16).astype(jnp.int32))
        return halves.astype(jnp.int32) < threshold[:, None]

    def index(self, count: ArrayLike, *excluded: Array) -> Array:
        """Uniform among 0 .. count - 1 but for `excluded`, which must differ from each other.

        An excluded index of `count` or more excludes nothing. No draw is rejected: a draw among the
        indices that remain steps over the excluded ones, from the lowest up.
        """
        remaining = jnp.asarray(count, jnp.int32) - sum((i < count).astype(jnp.int32) for i in excluded)
        unit = _to_unit(self._bits(), np.dtype(np.float32))
        index = jnp.minimum((unit * remaining.astype(jnp.float32)).astype(jnp.int32), remaining - 1)
        for skipped in _ascending(list(excluded)):
            index += (index >= skipped).astype(jnp.int32)
        return materialize(index)

    def rank(
        self,
        count: ArrayLike,
        *excluded: Array,
        pressure: ArrayLike | None = None,
        among: ArrayLike | None = None,
    ) -> Array:
        """One of 0 .. count - 1 but for `excluded`, with the weight count - rank, or exp(-pressure rank / count).

        With `among`, it is one of so many first ranks, which keep their weights. Some rank must be left. As in `index`,
        the draw steps over the excluded ranks' weight.
        """
        count = jnp.asarray(count, jnp.int32)
        end, size = count if among is None else jnp.asarray(among, jnp.int32), count.astype(self._dtype)
        rate = None if pressure is None else pressure / size

        def below(rank: Array) -> Array:
            """The weight of the better ranks."""
            k = jnp.minimum(rank, end).astype(self._dtype)
            return k * (size - (k - 1) / 2) if rate is None else -jnp.expm1(-rate * k)

        skipped = _ascending(list(excluded))
        weights = [below(rank + 1) - below(rank) for rank in skipped]
        for i in range(1, len(skipped)):
            weights[i] = jnp.where(skipped[i] == skipped[i - 1], 0, weights[i])
        mass = self.uniform() * (below(end) - sum(weights))
        for rank, weight in zip(skipped, weights, strict=True):
            mass = jnp.where(mass < below(rank), mass, mass + weight)
        if rate is None:
            real = size + 0.5 - jnp.sqrt(jnp.maximum((size + 0.5) ** 2 - 2 * mass, 0))
        else:
            real = -jnp.log1p(-jnp.minimum(mass, 1)) / rate
        drawn = jnp.minimum(real, (end - 1).astype(self._dtype)).astype(jnp.int32)
        # Rounding at the edge of a gap could still hit it.
        for rank in skipped + skipped[:-1]:
            drawn = jnp.where(drawn == rank, jnp.where(rank + 1 < end, rank + 1, 0), drawn)
        return materialize(drawn)

    def _bits(self, columns: int | None = None) -> Array:
        """A word for each row and column, as one long vector, since short rows leave much of each to scalar code."""
        if columns is not None:
            self._streams += 1
            return self._words(
                self._streams, self.first * columns + lax.iota(jnp.uint32, self.rows * columns)
            )
        if not self._spare:
            self._streams += 1
            self._spare = tuple((self._streams, place) for place in range(self._at_once))
        (stream, place), self._spare = self._spare[-1], self._spare[:-1]
        return self._words(stream, (self.first + lax.iota(jnp.uint32, self.rows)) * self._at_once + place)

    def _words(self, stream: int, positions: Array) -> Array:
        return _encrypt(stream, self._key, self._generation, positions)

    def _shaped(self, draws: Array, columns: int | None) -> Array:
        return draws if columns is None else materialize(draws).reshape(self.rows, columns)


def positive_cauchy_quantile(uniform: Array, locations: Array, scale: float, slot: Array) -> Array:
    """Inverting the distribution over its positive part alone gives the law of redrawing, with no loop."""

    def angle_of_zero(location: Array) -> Array:
        return -jnp.arctan(location / scale)

    # A CPU's arctan is slow, so there it is taken once a slot. On a GPU that would be one more kernel.
    lowest = by_device(
        cpu=lambda: look_up(materialize(angle_of_zero(locations)), slot),
        default=lambda: angle_of_zero(look_up(locations, slot)),
    )
    angle = lowest + uniform * (math.pi / 2 - lowest)
    return jnp.clip(look_up(locations, slot) + scale * _tan(angle), jnp.finfo(angle.dtype).eps, 1)


def _tan(x: Array) -> Array:
    """tan on (-π/2, π/2) from the continued fraction of the half angle, to 1e-10 before the doubling.

    XLA's own `tan` is a scalar call on a CPU, and took a tenth of the step at D = 10.
    """
    half = x / 2
    square = half * half
    above = half * (135135 + square * (-17325 + square * (378 - square)))
    below = 135135 + square * (-62370 + square * (3150 - 28 * square))
    return 2 * above * below / jnp.maximum((below - above) * (below + above), 1)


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
