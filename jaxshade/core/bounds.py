"""The search box: what users may write, and the flat form that the algorithms see."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshade.pytree import PyTree, array_module, is_traced, module, static

_SUGGEST_BOUNDS = (
    " Two pairs are read as (low, high) for each of two coordinates; "
    "for a lower and an upper vector, write jaxshade.Bounds(lower, upper)."
)


@module
class Bounds:
    """The lower and upper corner of a box: two arrays, or two pytrees of arrays with one structure.

    The objective, `x0` and `result.x` then have that structure. A list of numbers counts as one array,
    and a number on one side is broadcast against the other side. Two numbers are broadcast against `x0`.

    Example:
        >>> import jaxshade as js
        >>> box = js.Bounds({"rate": 0, "weights": [-1, -1]}, {"rate": 5, "weights": [1, 1]})
        >>> result = js.minimize(lambda p: (p["rate"] - 2) ** 2 + p["weights"].sum(), box, max_evals=3000)
        >>> round(float(result.x["rate"]), 1), result.x["weights"].shape
        (2.0, (2,))
    """

    lower: PyTree
    upper: PyTree


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a flat vector of coordinates maps to the user's pytree."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    def unflatten(self, flat: Any) -> Any:
        """Cut the last axis into leaves. Leading axes stay, and NumPy arrays stay NumPy arrays."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return self.structure.unflatten(leaves)

    def flatten(self, tree: Any, name: str, *, rows: bool = False) -> Any:
        """Join one point's leaves, or with `rows` those of one or several points, along the last axis."""
        try:
            leaves = [_as_array(leaf) for leaf in self.structure.flatten_up_to(tree)]
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must have the structure of the bounds, {self.structure}: {error}"
            ) from None
        leading = leaves[0].shape[:1] if rows and leaves[0].ndim == len(self.shapes[0]) + 1 else ()
        found = tuple(leaf.shape for leaf in leaves)
        if found != tuple(leading + shape for shape in self.shapes):
            expected, got = (", ".join(map(str, shapes)) for shapes in (self.shapes, found))
            raise ValueError(f"{name} must have the shape of the bounds, {expected}, but has {got}.")
        return _join([leaf.reshape((*leading, -1)) for leaf in leaves])

    def name(self, coordinate: int) -> str:
        """A coordinate as the user would index it."""
        positions = self.unflatten(np.arange(sum(map(math.prod, self.shapes))))
        for path, leaf in jax.tree.leaves_with_path(positions):
            if path and coordinate in leaf:
                index = "".join(f"[{i}]" for i in np.argwhere(leaf == coordinate)[0])
                return f"coordinate {jax.tree_util.keystr(path)}{index}"
        return f"coordinate {coordinate}"


@module
class Box:
    """Checked bounds as two vectors of the dtype in which the search computes."""

    lower: Array
    upper: Array
    layout: Layout = static()

    @property
    def dim(self) -> int:
        return self.lower.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.lower.dtype

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    @property
    def unit(self) -> Array:
        """The width as a divisor: 1 where a coordinate is pinned."""
        return array_module(self).where(self.width > 0, self.width, 1)

    @property
    def centre(self) -> Array:
        return self.at(jnp.full(self.dim, 0.5, self.dtype))

    def is_valid(self) -> Array:
        """The checks of `as_box`, for traced bounds."""
        return (array_module(self).isfinite(self.width) & (self.width >= 0)).all()

    def contains(self, points: Array) -> Array:
        """Whether all of these points lie in the box."""
        rows = points.reshape(-1, self.dim)
        return ((self.lower[None] <= rows) & (rows <= self.upper[None])).all()

    def clip(self, points: Array) -> Array:
        return jnp.clip(points, *(jnp.broadcast_to(side, points.shape) for side in (self.lower, self.upper)))

    def at(self, fractions: Array) -> Array:
        """The points that lie these fractions of the way from the lower to the upper bounds."""
        lower, width = (jnp.broadcast_to(vector, fractions.shape) for vector in (self.lower, self.width))
        return self.clip(lower + fractions * width)

    def start(self, x0: Any, *, rows: bool = False) -> Array:
        """`x0` as a flat point (with `rows`, perhaps several), checked to lie in the box unless traced."""
        given = self.layout.flatten(x0, "x0", rows=rows)
        flat = given.astype(self.dtype)
        if is_traced(flat, self):
            return flat
        lower, upper = np.asarray(self.lower), np.asarray(self.upper)
        # A point on a bound may be off by one rounding to float32, its own or the box's.
        slack = np.finfo(np.float32).eps * np.abs(flat) if np.float32 in (given.dtype, self.dtype) else 0
        with np.errstate(invalid="ignore"):
            is_inside = (flat + slack >= lower) & (flat - slack <= upper)
        for *row, i in np.argwhere(~is_inside)[:1]:
            raise ValueError(
                f"x0 must lie inside the bounds, but {self.layout.name(i)} is {flat[*row, i]}, "
                f"outside [{lower[i]}, {upper[i]}]."
            )
        return np.clip(flat, lower, upper)


def as_box(bounds: Any, *, finite: bool = True, like: Any = None, narrow: bool = False) -> Box:
    """Read (low, high) pairs, `scipy.optimize.Bounds` or `Bounds`, and check whatever is not traced.

    Args:
        finite: A local search passes False: it allows infinite bounds, and None for one in a pair.
        like: An x0, against which two numbers are broadcast.
        narrow: Whether the box is to be float32, whatever the bounds are. They are then rounded inwards.
    """
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = Bounds(bounds.lb, bounds.ub)
    from_pairs = not isinstance(bounds, Bounds)
    if like is not None and not from_pairs:
        bounds = _broadcast(bounds, like)
    lower, upper, layout = _corners(_read_pairs(bounds) if from_pairs else bounds)
    dtype = _search_dtype(lower, upper, narrow)
    if is_traced(lower, upper):
        return Box(lower.astype(dtype), upper.astype(dtype), layout)
    _check(lower, upper, dtype, layout, finite, _SUGGEST_BOUNDS if from_pairs and lower.size == 2 else "")
    with np.errstate(over="ignore"):
        low, high = lower.astype(dtype), upper.astype(dtype)
    inwards = np.nextafter(low, high), np.nextafter(high, low)
    return Box(np.where(low < lower, inwards[0], low), np.where(high > upper, inwards[1], high), layout)


def _as_array(value: Any) -> Any:
    return jnp.asarray(value) if is_traced(value) else np.asarray(value)


def _join(arrays: list[Any]) -> Any:
    return array_module(arrays).concatenate(arrays, axis=-1)


def _read_pairs(pairs: Any) -> Bounds:
    expected = "bounds must be (low, high) pairs, scipy.optimize.Bounds or jaxshade.Bounds(lower, upper)"
    if isinstance(pairs, dict):
        raise ValueError(
            f"{expected}, but got a dict. For named parameters, give one dict for each side: "
            'jaxshade.Bounds({"a": low_a, "b": low_b}, {"a": high_a, "b": high_b}).'
        )
    if dataclasses.is_dataclass(pairs):
        check_leaves(pairs, "The bounds")
    try:
        rows = [
            (-math.inf if low is None else low, math.inf if high is None else high) for low, high in pairs
        ]
        table = _as_array(rows).reshape(len(rows), 2)
    except (TypeError, ValueError):
        has_two_sides = isinstance(pairs, tuple | list) and len(pairs) == 2
        hint = (
            " If these are all lows and all highs, write jaxshade.Bounds(*bounds)." if has_two_sides else ""
        )
        raise ValueError(f"{expected}, but got {pairs!r:.200}.{hint}") from None
    return Bounds(table[:, 0], table[:, 1])


def _is_list_of_numbers(node: Any) -> bool:
    if type(node) not in (list, tuple):
        return False
    if all(type(item) in (list, tuple) for item in node):
        return len({len(item) for item in node}) <= 1 and all(map(_is_list_of_numbers, node))
    return all(np.isscalar(item) or getattr(item, "shape", None) == () for item in node)


def _broadcast(bounds: Bounds, x0: Any) -> Bounds:
    """Bounds of one number a side, for every coordinate of x0. Other bounds come back as they are."""
    sides = bounds.lower, bounds.upper
    shapes = {getattr(side, "shape", () if np.isscalar(side) else None) for side in sides}
    if not shapes <= {(), (1,)}:
        return bounds
    structure: Any
    leaves, structure = jax.tree.flatten(x0, is_leaf=_is_list_of_numbers)
    check_leaves(x0, "x0")
    found = [_as_array(leaf).shape for leaf in leaves]
    if jax.tree_util.treedef_is_leaf(structure) and found:
        # SciPy's bounds of one number a side also fit a population with one coordinate.
        fitting = [(1,), (*found[0][:1], 1)] if (1,) in shapes else [()]
        if found[0] in fitting:
            return bounds

    def filled(side: Any) -> Any:
        if np.isscalar(side) and not hasattr(side, "dtype"):
            return structure.unflatten(np.full(shape, side, float) for shape in found)
        xp = array_module(side)
        return structure.unflatten(xp.full(shape, xp.reshape(side, ())) for shape in found)

    return Bounds(*map(filled, sides))


def check_leaves(tree: Any, name: str) -> None:
    for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=_is_list_of_numbers):
        if path and not is_traced(leaf) and np.asarray(leaf).dtype.kind in "OSU":
            raise TypeError(
                f"{name} must hold only numbers and arrays, but the leaf {jax.tree_util.keystr(path)} is "
                f"{leaf!r:.80}. Leave it out, and put it back inside the objective. For an Equinox module, "
                "equinox.partition(model, equinox.is_inexact_array) and equinox.combine do that."
            )


def _corners(bounds: Bounds) -> tuple[Any, Any, Layout]:
    for side in (bounds.lower, bounds.upper):
        check_leaves(side, "The bounds")
    structure: Any
    (lows, structure), (highs, high_structure) = (
        jax.tree.flatten(side, is_leaf=_is_list_of_numbers) for side in (bounds.lower, bounds.upper)
    )
    if np.isscalar(bounds.lower):
        lows, structure = lows * len(highs), high_structure
    elif np.isscalar(bounds.upper):
        highs = highs * len(lows)
    elif structure != high_structure:
        raise ValueError(f"The lower and upper bounds differ in structure: {structure} and {high_structure}.")
    xp = array_module(bounds)
    try:
        pairs = [
            xp.broadcast_arrays(xp.asarray(low), xp.asarray(high))
            for low, high in zip(lows, highs, strict=True)
        ]
    except (TypeError, ValueError) as error:
        raise ValueError(f"The lower and upper bounds must be numbers of matching shapes: {error}") from None
    if not sum(low.size for low, _ in pairs):
        raise ValueError("The bounds have no coordinates; at least one (low, high) pair is needed.")
    # A Python number has no precision of its own, so it must not widen float32 arrays beside it.
    typed = [leaf.dtype for leaf in jax.tree.leaves(bounds) if hasattr(leaf, "dtype")]
    narrow = bool(typed) and all(dtype == np.float32 for dtype in typed)
    lower, upper = (_join([pair[side].reshape(-1) for pair in pairs]) for side in (0, 1))
    if narrow:
        lower, upper = lower.astype(np.float32), upper.astype(np.float32)
    return lower, upper, Layout(structure, tuple(low.shape for low, _ in pairs))


def _search_dtype(lower: Any, upper: Any, narrow: bool) -> np.dtype:
    dtype = np.result_type(lower.dtype, upper.dtype)
    if dtype.kind in "iub":
        dtype = np.dtype(float)
    if dtype not in (np.float32, np.float64):
        raise TypeError(f"The bounds must be integers, float32 or float64, but are {dtype}.")
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if narrow else dtype))


def _check(lower: Any, upper: Any, dtype: np.dtype, layout: Layout, finite: bool, hint: str) -> None:
    def first(bad: np.ndarray) -> str:
        i = int(np.argmax(bad))
        return f"{layout.name(i)} has ({lower[i]}, {upper[i]})"

    with np.errstate(over="ignore", invalid="ignore"):
        width = upper.astype(dtype) - lower.astype(dtype)
    spacing = np.finfo(dtype).eps * np.minimum(np.abs(lower), np.abs(upper))
    rules = [
        (np.isnan(lower) | np.isnan(upper), "A bound must not be NaN", ""),
        (finite & (np.isinf(lower) | np.isinf(upper)), "Bounds must be finite", ""),
        (lower > upper, "A lower bound must not exceed its upper bound", hint),
        (finite & ~np.isfinite(width), f"The width of the box must fit in {dtype}", " Rescale the problem."),
        (
            (dtype == np.float32)
            & (lower < upper)
            & (width < np.maximum(16 * spacing, np.finfo(dtype).tiny)),
            "This search computes in float32, which must be able to tell the bounds apart",
            " Shift or rescale the coordinate, or search in float64.",
        ),
        (
            np.full(len(width), bool(hint) and not width.any()),
            "Two pairs must not pin both coordinates",
            hint,
        ),
    ]
    for bad, rule, advice in rules:
        if bad.any():
            raise ValueError(f"{rule}, but {first(bad)}.{advice}")
