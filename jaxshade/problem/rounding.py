"""Whether float32 has spoilt a search's answer."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxshade.core.bounds import Box
from jaxshade.pytree import (
    array_module,
    float64_on,
    float64_on_within,
    is_float64_on,
    is_traced,
    promoting_as_numpy,
    state,
)
from jaxshade.tracing.internals import forget_copies
from jaxshade.tracing.trace import Traced

# An error in the values of this fraction of their rise across a region moves a smooth minimum by 1% of that region.
_HARMFUL = 1e-4
# The points from all over the region, and those near the best one, of which a host function gets one.
_SPREAD, _NEARBY = 8, 5
_EPSILON = float(np.finfo(np.float32).eps)
_WIDE = (np.float64, np.int64, np.uint64, np.complex128)


@promoting_as_numpy()
def spread_points(box: Box, count: int) -> Any:
    """The same points from all over the box, at every call."""
    xp, fractions = array_module(box), np.random.RandomState(0).uniform(size=(count, box.dim))
    lower, upper = xp.asarray(box.lower), xp.asarray(box.upper)
    return xp.clip((lower + fractions * (upper - lower)).astype(box.dtype), lower, upper)


def _reach(box: Box, is_real: Any, x: Any) -> Any:
    """How far the region around x extends in which errors are judged, since a generous box would excuse any."""
    xp = array_module(box, x, is_real)
    return xp.where(is_real, 10 * xp.maximum(xp.abs(x), xp.minimum(box.width / 100, 1)), 1.49).astype(
        box.dtype
    )


def _harmful(box: Box, is_real: Any) -> Any:
    """Whole numbers alone are spoilt only by an error that hides the step to a neighbour."""
    xp = array_module(box, is_real)
    return xp.where(xp.any(is_real & (box.width > 0)), _HARMFUL, 0.5 / box.dim).astype(np.float32)


class Probes(NamedTuple):
    """Points for each run, (count, runs, D), or tables there with the objective's value and the constraints'.

    Attributes:
        spread: From all over the region.
        nearby: The best point itself may lie on a jump, where any rounding changes the value.
        steps: Two roundings of float32 to either side.
    """

    best: Any
    spread: Any
    nearby: Any
    steps: Any

    @staticmethod
    @promoting_as_numpy()
    def around(box: Box, is_real: Any, x: Any, nearby: int = _NEARBY) -> "Probes":
        xp, reach, random = array_module(box, x), _reach(box, is_real, x), np.random.RandomState(0)
        lower, upper = xp.maximum(x - reach, box.lower), xp.minimum(x + reach, box.upper)
        spread = lower + random.uniform(size=(_SPREAD, 1, box.dim)) * (upper - lower)
        near = x + 1e-5 * random.uniform(-1, 1, (nearby, 1, box.dim)) * (upper - lower)
        steps = xp.stack([x * (1 + 2 * _EPSILON), x * (1 - 2 * _EPSILON)])
        inside = (xp.clip(each.astype(box.dtype), lower, upper) for each in (x[None], spread, near, steps))
        return Probes(*(xp.where(is_real, each, xp.round(each) + 0.0) for each in inside))

    def tables(self, table_at: Callable[[Any], Any]) -> "Probes":
        xp, ends = array_module(self), np.cumsum([len(each) for each in self])
        points = xp.concatenate(self)
        return Probes(
            *xp.split(
                table_at(points.reshape(-1, points.shape[-1])).reshape(*points.shape[:2], -1), ends[:-1]
            )
        )


@np.errstate(all="ignore")
def _is_spoilt(narrow: Probes, wide: Probes | None, is_rounded: Any, is_stepped: Any, harmful: Any) -> Any:
    """For each run, whether the error of some column in float32 is large beside its rise from the best point.

    Args:
        wide: The tables in float64, as far as they can be had. Only those tell a plateau from one of rounding.
        is_rounded, is_stepped: Which columns are rounded to float32, and which see x so.
    """
    xp, best, spread = array_module(narrow, wide), narrow.best[0], narrow.spread
    error = xp.where(is_rounded, _EPSILON / 2 * xp.abs(best), 0)
    # A jump on one side may be meant. And a slope goes with the step, not with its square.
    error = xp.fmax(error, xp.where(is_stepped, xp.abs(narrow.steps - best).min(axis=0) * _HARMFUL**0.5, 0))
    if wide is not None:
        error = xp.maximum(
            error, quantile(xp.abs(wide.nearby - narrow.nearby), xp.isfinite(narrow.nearby), 0.5, 0)
        )
    if wide is not None and wide.spread is not None:
        best, spread = quantile(wide.nearby, xp.isfinite(wide.nearby), 0.5, np.nan), wide.spread
    rises = xp.abs(spread - best)
    rise = quantile(rises, xp.isfinite(rises) & (rises > 0), 0.25, np.inf)
    is_flat = xp.all(rises == 0, axis=0) & (spread is narrow.spread)
    return xp.any(xp.isfinite(best) & (error > xp.where(is_flat, 0, harmful * rise)), axis=-1)


@np.errstate(all="ignore")
def grade(values: Any) -> Any:
    """What a value's bits show: 2 if float32 cannot hold it, 1 if it may have rounded it, and 0 for a count."""
    xp = array_module(values)
    is_count = ~xp.isfinite(values) | ((values % 1 == 0) & (xp.abs(values) < 2**24))
    # XLA may skip a conversion to float32 and back.
    return xp.where(is_count, 0, xp.where(xp.frexp(values)[0] * 2**24 % 1 == 0, 1, 2)).astype(np.int32)


@state
class Told:
    """What the values that a solver is told show of their precision.

    Attributes:
        point, value: Of the one that shows the largest rise within the region around the best.
        grade: The highest so far.
    """

    point: Array
    value: Array
    grade: Array
    has_varied: Array

    @staticmethod
    def nothing(box: Box) -> "Told":
        lowest = jnp.full((), -np.inf, box.dtype)
        return Told(
            point=jnp.asarray(box.lower), value=lowest, grade=jnp.int32(0), has_varied=jnp.bool_(False)
        )

    def noting(
        self, box: Box, is_real: Any, best: tuple[Array, Array], points: Array, values: Array
    ) -> "Told":
        has_varied = self.has_varied | jnp.any(values != best[1]) | (self.value > best[1])
        highest = jnp.maximum(self.grade, grade(values).max())
        points, values = jnp.vstack([self.point, points]), jnp.append(self.value, values)
        row = jnp.argmax(
            jnp.where(jnp.isfinite(values), _rises(box, is_real, *best, points, values), -np.inf)
        )
        return Told(point=points[row], value=values[row], grade=highest, has_varied=has_varied)

    @np.errstate(all="ignore")
    def hides_differences(self, box: Box, is_real: Any, x: Any, value: Any) -> Any:
        rise = _rises(box, is_real, x, value, self.point[None], self.value[None])[0]
        rise = rise / 4  # in a bowl, about the lower quartile that the other checks go by
        return (self.grade == 1) & (rise >= 0) & (_EPSILON / 2 * abs(value) > _harmful(box, is_real) * rise)


@promoting_as_numpy()
def _rises(box: Box, is_real: Any, x: Any, value: Any, points: Any, values: Any) -> Any:
    """Beyond the region they are scaled back as in a quadratic bowl."""
    xp, reach = array_module(box, x, points), _reach(box, is_real, x)
    distances = ((points - x) / xp.where(reach > 0, reach, 1)) ** 2
    return (values - value) / xp.maximum(distances.mean(axis=1), 1)


def is_spoilt_on_host(
    table_at: Callable[[np.ndarray, bool], np.ndarray],
    wide_table_at: Callable[[np.ndarray], np.ndarray] | None,
    box: Box,
    is_real: np.ndarray,
    x: np.ndarray,
    values: np.ndarray,
    others: Any,
) -> Any:
    """The same for Python functions, which are called only if their values or x give cause.

    Args:
        table_at: From points, and whether the objective is wanted. If not, its column is 0.
        wide_table_at: For points in float64, with float64 on in JAX. None under noise.
        values, others: The objective's at x, and some from elsewhere.
    """
    points, harmful = Probes.around(box, is_real, x, nearby=1), _harmful(box, is_real)
    grades = grade(table_at(points.nearby[0], False)).max(axis=0)
    grades[0] = grade(np.append(values, others)).max()
    # Where float32 could not resolve x, the value at its rounding shows whether the objective sees more.
    is_coarse = is_real & (_EPSILON * np.abs(x) > 1e-3 * box.width)
    with np.errstate(over="ignore"):
        rounded = np.where(is_coarse, np.clip(x.astype(np.float32), box.lower, box.upper), x)
    rows = (rounded != x).any(axis=1) & (grades[0] != 1)
    rounds_x = rows.any() and np.any(table_at(rounded[rows], True)[:, 0] == values[rows])
    with_objective = bool(box.dtype == np.float32 or grades[0] == 1 or rounds_x)
    if not (with_objective or 1 in grades):
        return False
    narrow = points.tables(lambda points: table_at(points, with_objective))
    is_rounded = grade(np.concatenate(narrow).astype(box.dtype)).max(axis=(0, 1)) == 1
    is_stepped = is_rounded | (box.dtype == np.float32)
    is_stepped[0] |= rounds_x
    is_spoilt = _is_spoilt(narrow, None, is_rounded, is_stepped, harmful)
    if wide_table_at is None or not is_stepped.any():
        return is_spoilt
    with contextlib.suppress(Exception):  # it may take only float32
        with _forgetting():
            wide = np.where(is_stepped, wide_table_at(points.nearby[0].astype(float)), narrow.nearby)
        is_off = _is_spoilt(narrow, Probes(None, None, wide, None), is_rounded, is_stepped, harmful)
        if np.any(is_off & ~is_spoilt):
            # A JAX key gives other draws in float64, as it does under this setting.
            with jax.threefry_partitionable(not jax.threefry_partitionable.value):
                again = table_at(points.nearby[0], with_objective)
            return is_off if np.array_equal(again, narrow.nearby[0], equal_nan=True) else is_spoilt
    return is_spoilt


@contextlib.contextmanager
def _forgetting() -> Any:
    """So that JAX reads the user's arrays anew in float64, and in float32 afterwards."""
    forget_copies()
    try:
        yield
    finally:
        forget_copies()


def quantile(table: Any, counts: Any, fraction: float, otherwise: Any) -> Any:
    """Along the first axis, of the entries that count."""
    xp = array_module(table)
    # In float32, since JAX 0.7 narrows a float64 literal that it lowers while float64 is off.
    place = (np.float32(fraction) * counts.sum(axis=0).astype(np.float32)).astype(np.int32)
    found = xp.take_along_axis(xp.sort(xp.where(counts, table, np.inf), axis=0), place[None], axis=0)[0]
    return xp.where(counts.any(axis=0), found, otherwise)


def is_spoilt_in_jax(
    narrow: Traced, wide: Traced | None, box: Box, is_real: Any, x: Any, is_narrow: Any
) -> Array:
    """The same from the two traces of a table's row. `is_narrow` says it of the objective, and of the constraints."""
    leaves, structure = jax.tree.flatten(wide)
    # A caller's transformation in float32 would narrow 64-bit data, so they travel as pairs of words.
    kinds = tuple(leaf.dtype if leaf.dtype in _WIDE and not is_traced(leaf) else None for leaf in leaves)
    packed = [
        leaf if kind is None else np.array(leaf, order="C")[..., None].view(np.uint32)
        for leaf, kind in zip(leaves, kinds, strict=True)
    ]
    inputs = narrow, packed, Probes.around(box, is_real, x), np.array(is_narrow), _harmful(box, is_real)
    return _compare(lax.stop_gradient(inputs), None if wide is None else structure, kinds)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _compare(inputs: Any, structure: Any, kinds: Any) -> Array:
    def compare(
        narrow: Traced, packed: list[Array], points: Probes, is_narrow: Array, harmful: Array
    ) -> Array:
        found, wide = points.tables(functools.partial(lax.map, narrow)), None
        is_narrow = is_narrow[np.minimum(np.arange(found.best.shape[-1]), 1)]
        with float64_on(is_float64_on() or structure is not None), promoting_as_numpy():
            if structure is not None:
                pairs = zip(packed, kinds, strict=True)
                function = structure.unflatten(
                    leaf if kind is None else _from_words(leaf, kind) for leaf, kind in pairs
                )
                wide = points.tables(lambda rows: lax.map(function, rows.astype(np.float64)))
            return _is_spoilt(found, wide, is_narrow, is_narrow & (wide is None), harmful)

    return _batched_in_float64(compare)(*inputs)


def _batched_in_float64(function: Callable[..., Array]) -> Callable[..., Array]:
    """A caller's `vmap` would replay its operations while float64 is off, which narrows some of them."""
    guarded = custom_vmap(function)

    @guarded.def_vmap
    def batched(size: int, is_batched: list[Any], *inputs: Any) -> tuple[Array, bool]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        return _batched_in_float64(float64_on_within(jax.vmap(function, axes)))(*inputs), True

    return guarded


def _from_words(words: Array, dtype: Any) -> Array:
    if dtype == np.complex128:
        return lax.complex(_from_words(words[..., :2], np.float64), _from_words(words[..., 2:], np.float64))
    return lax.bitcast_convert_type(words, dtype)
