"""A hop among whole numbers, after which a descent solves for the other variables again."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshade.core.bounds import Box
from jaxshade.core.objective import Integrality
from jaxshade.ops.devices import on_whole_arrays
from jaxshade.ops.random import Purpose, Random, derive_key
from jaxshade.ops.rows import row_numbers

# The chance of a first, a second, a third and a fourth move.
_CHANCES = 1.0, 0.7, 0.25, 0.15
# How often a move goes against the one before, which keeps a sum such as the number of switches that are on.
_EXCHANGES = 0.75
# The chance of a move by more than 1, whose length is then even in the logarithm.
_LEAPS = 0.3
# How many cases it remembers, and among how many hops it looks for a new one.
_REMEMBERED, _CANDIDATES = 4096, 24


def nothing_tried() -> Array:
    """A table of the hashes of cases, each at its own place. A later one may take that."""
    return jnp.zeros(_REMEMBERED, jnp.uint32)


def with_tried(tried: Array, integers: Integrality, x: Array) -> Array:
    case = _hash(integers, x)
    return tried.at[case % _REMEMBERED].set(case)


def untried_hop(box: Box, integers: Integrality, x: Array, tried: Array, key: Array) -> Array:
    """It avoids what has been tried, like tabu search (Glover, 1989), and so goes further once near cases are spent."""

    def candidate(number: Array) -> tuple[Array, Array]:
        moved = flipped(box, integers, x, Random(derive_key(key, number), 0, 1, box.dtype, Purpose.OTHER))
        case = _hash(integers, moved)
        return moved, tried[case % _REMEMBERED] == case

    with on_whole_arrays():
        hops, is_known = jax.vmap(candidate)(row_numbers(_CANDIDATES))
    return hops[jnp.argmin(is_known)]


def _hash(integers: Integrality, x: Array) -> Array:
    digits = jnp.where(integers.mask, integers.round(x) - integers.lowest, 0).astype(jnp.uint32)
    factors = np.random.RandomState(0).randint(2**32, size=len(x), dtype=np.uint32)
    return jnp.sum((digits + 1) * factors, dtype=jnp.uint32) >> 1


def flipped(box: Box, integers: Integrality, x: Array, random: Random) -> Array:
    """With one to four of its whole numbers changed. A label becomes any other."""
    x, span = integers.round(x), integers.highest - integers.lowest
    moves, may_move = jnp.zeros_like(x), integers.mask & (span > 0)
    (luck, first, second, third), lengths = random.uniform(4)[0], random.uniform(box.dim)[0]
    rises = [(up < 0.5) ^ back for up in (first, third) for back in (False, second < _EXCHANGES)]
    length = jnp.floor((span + 1) ** jnp.maximum(1 - lengths / _LEAPS, 0))
    for chance, rise, lots in zip(_CHANCES, rises, random.uniform(4 * box.dim).reshape(4, -1), strict=True):
        has_room = jnp.where(rise, x < integers.highest, x > integers.lowest)
        chosen = jnp.argmax(jnp.where(may_move, jnp.where(has_room, lots + 1, lots), 0)).astype(jnp.int32)
        is_moved = may_move & (row_numbers(box.dim) == chosen) & (luck < chance)
        moves, may_move = (
            jnp.where(is_moved, jnp.where(rise == has_room, length, -length), moves),
            may_move & ~is_moved,
        )
    moved = integers.round(x + moves)
    if box.is_unordered is None:
        return moved
    other = integers.lowest + (x - integers.lowest + jnp.ceil(lengths * span)) % (span + 1)
    return jnp.where(box.is_unordered & (moves != 0), other, moved)
