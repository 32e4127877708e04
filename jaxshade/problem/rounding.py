"""Whether float32 has spoilt a search's answer."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshade.core.bounds import Box
from jaxshade.pytree import array_module, float64_on, is_traced, promoting_as_numpy
from jaxshade.tracing.trace import Traced

# An error in the values of this fraction of their rise across the box moves a smooth minimum by 1% of the box.
_HARMFUL = 1e-4
# As a fraction of the box's width. The best point itself may lie on a jump, where any rounding changes the value.
_NEARBY = 1e-5
_WIDE = (np.float64, np.int64, np.uint64, np.complex128)


@promoting_as_numpy()
def spread_points(box: Box, count: int) -> Any:
    """The same points from all over the box, at every call."""
    xp, fractions = array_module(box), np.random.RandomState(0).uniform(size=(count, box.dim))
    lower, upper = xp.asarray(box.lower), xp.asarray(box.upper)
    return xp.clip((lower + fractions * (upper - lower)).astype(box.dtype), lower, upper)


def nearby_points(box: Box, x: Any, count: int) -> Any:
    """(count, runs, D) points around each run's best one."""
    xp = array_module(box, x)
    moves = _NEARBY * np.random.RandomState(1).uniform(-1, 1, (count, 1, box.dim))
    return xp.clip((x + moves * box.width).astype(box.dtype), box.lower, box.upper)


def is_spoilt(best: Any, spread: Any, narrow: Any, wide: Any, wide_spread: Any) -> Any:
    """For each run, whether its values' error in float32 is large beside their rise from its best point.

    The last axis of each table has the objective's value, and then the constraints'.

    Args:
        best, spread: At the runs' best points, and at points from all over the box.
        narrow, wide: At `nearby_points`, in float32 and in float64. `wide` is None where that cannot be had.
        wide_spread: `spread` in float64, or None.
    """
    xp, tiny = array_module(best, wide), np.finfo(np.float32).tiny
    error = np.finfo(np.float32).eps / 2 * xp.abs(best)
    with np.errstate(all="ignore"):
        if wide is not None:
            differences = xp.abs(wide - narrow)
            error = xp.maximum(error, quantile(differences, xp.isfinite(narrow), 0.5, 0))
            best, spread = quantile(wide, xp.isfinite(wide), 0.5, np.nan), wide_spread
        rises = xp.abs(spread[:, None] - best[None])
        # Only float64 can tell a function that is constant from one that rounding has made so.
        rise = quantile(rises, xp.isfinite(rises) & (rises > 0), 0.25, 0 if wide is None else np.inf)
        is_flat = xp.all(spread == best[:, None], axis=1) if wide is None else rise < tiny
        is_seen = xp.isfinite(best) & ((rise > 0) | is_flat)
        return xp.any(is_seen & (error > _HARMFUL * rise), axis=-1)


def hides_differences(best: Any, highest: Any) -> Any:
    """The same where only the best and the highest of the values in float32 are known."""
    with np.errstate(invalid="ignore"):
        return (highest >= best) & (np.finfo(np.float32).eps / 2 * abs(best) >= _HARMFUL * (highest - best))


def may_be_spoilt(best: Any, others: list[float]) -> bool:
    """Whether values that came as float64 were computed in float32, as their bits show, and that may matter."""
    values = np.append(best, others)
    values = values[np.isfinite(values)]
    with np.errstate(over="ignore"):
        if not values.size or np.any(values.astype(np.float32) != values):
            return False
    # Counts and constants fit in float32 too.
    is_rounded = np.abs(values).min() >= 2**24 or (np.any(values % 1) and np.ptp(values) > 0)
    return bool(is_rounded and hides_differences(values.min(), np.median(values)))


def quantile(table: Any, counts: Any, fraction: float, otherwise: Any) -> Any:
    """Along the first axis, of the entries that count."""
    xp = array_module(table)
    place = (fraction * counts.sum(axis=0)).astype(np.int32)
    found = xp.take_along_axis(xp.sort(xp.where(counts, table, np.inf), axis=0), place[None], axis=0)[0]
    return xp.where(counts.any(axis=0), found, otherwise)


def is_spoilt_in_jax(narrow: Traced, wide: Traced | None, best: Array, spread: Array, nearby: Array) -> Array:
    """`is_spoilt` from the two traces of a table's row."""
    leaves, structure = jax.tree.flatten(wide)
    # A caller's transformation in float32 would narrow 64-bit data, so they travel as pairs of words.
    kinds = tuple(leaf.dtype if leaf.dtype in _WIDE and not is_traced(leaf) else None for leaf in leaves)
    packed = [
        leaf if kind is None else np.array(leaf, order="C")[..., None].view(np.uint32)
        for leaf, kind in zip(leaves, kinds, strict=True)
    ]
    inputs = lax.stop_gradient((narrow, packed, best, spread, nearby))
    return _compare(*inputs, None if wide is None else structure, kinds)


def _compare_tables(
    narrow: Traced, packed: list[Array], best: Array, spread: Array, nearby: Array, structure: Any, kinds: Any
) -> Array:
    def tables(function: Traced, dtype: Any) -> tuple[Array, Array, Array]:
        points = jnp.concatenate([best, spread, lax.collapse(nearby, 0, 2)]).astype(dtype)
        at_best, at_spread, near = jnp.split(lax.map(function, points), [len(best), len(best) + len(spread)])
        return at_best, at_spread, near.reshape(*nearby.shape[:2], -1)

    found = tables(narrow, best.dtype)
    if structure is None:
        return is_spoilt(*found, None, None)
    with float64_on():
        leaves = (
            leaf if kind is None else _from_words(leaf, kind)
            for leaf, kind in zip(packed, kinds, strict=True)
        )
        _, wide_spread, wide = tables(structure.unflatten(leaves), np.float64)
        at_best, at_spread, near = (table.astype(np.float64) for table in found)
        return is_spoilt(at_best, at_spread, near, wide, wide_spread)


def _from_words(words: Array, dtype: Any) -> Array:
    if dtype == np.complex128:
        return lax.complex(_from_words(words[..., :2], np.float64), _from_words(words[..., 2:], np.float64))
    return lax.bitcast_convert_type(words, dtype)


_compare = jax.jit(_compare_tables, static_argnums=(5, 6))
