"""The one mapping between a point of the flat box and the variables in the user's own terms."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxshade.core.bounds import Box
from jaxshade.core.objective import Integrality
from jaxshade.problem.variables.kinds import Fixed, Integers, Reals
from jaxshade.problem.variables.warp import Warp
from jaxshade.pytree import PyTree, array_module, is_traced, module, promoting_as_numpy, static

# Of a stretched interval, the half that lies within a few scales of the start.
_NEAR = 0.5
# Stands in for a fixed value that a dict has left out.
_FIXED = object()
_compiled = jax.jit(Warp.__call__)


@module
class Space:
    """A *point* is a vector in `box`. Rounded and warped, it gives the *numbers*, a vector in `limits` that has each
    real variable's value, each integer's, and each choice's index. The `kinds` make the user's x of those.

    Each step is left out where it would change nothing.

    Attributes:
        given_box: `box` before it was widened by a half around integer coordinates.
        start: The point that the variables' own starts give, if some have one.
        is_for_host: Whether the user's functions are called from Python.
        gives_scalars: Whether a single variable is a Python scalar, and not an array without axes.
    """

    limits: Box
    given_box: Box
    box: Box
    kinds: tuple[Reals, ...]
    integers: Integrality | None = None
    warp: Warp | None = None
    start: Any = None
    is_for_host: bool = static(default=False)
    gives_scalars: bool = static(default=False)

    @staticmethod
    def of_box(box: Box) -> "Space":
        return Space(box, box, box, (Reals(),) * len(box.layout.shapes))

    @property
    def is_plain(self) -> bool:
        """Whether x is only the point, rounded and cut into leaves."""
        return self.warp is None and all(type(kind) is Reals for kind in self.kinds)

    @property
    def is_real(self) -> Any:
        return np.ones(self.box.dim, bool) if self.integers is None else ~self.integers.mask

    def rounded(self, points: Any) -> Any:
        return points if self.integers is None else self.integers.round(points)

    def numbers(self, points: Any) -> Any:
        return points if self.warp is None else self.warp(points)

    def numbers_as_evaluated(self, points: Any) -> Any:
        """NumPy rounds an exponential otherwise than XLA does, and a minimum may lie on a jump."""
        if self.warp is None or self.is_for_host:
            return self.numbers(points)
        numbers = _compiled(self.warp, points)
        return numbers if is_traced(numbers) else np.asarray(numbers)

    def x_at(self, points: Any) -> PyTree:
        """Of a rounded point, or of rows of them."""
        return self.x_of(self.box.layout.cut(self.numbers(points)))

    def x_of(self, blocks: list[Any]) -> PyTree:
        """From the numbers, cut into blocks."""
        values = (kind.value(block) for kind, block in zip(self.kinds, blocks, strict=True))
        return self.box.layout.structure.unflatten(map(self._unwrapped, values))

    def _unwrapped(self, value: Any) -> Any:
        is_object = isinstance(value, np.ndarray) and value.dtype.hasobject
        return unwrapped(value) if self.gives_scalars or is_object else value

    def example(self) -> PyTree:
        """Something of the structure, shapes and types of an x."""
        return replace(self, warp=None).x_at(np.zeros(self.box.dim, self.box.dtype))

    @property
    def size(self) -> int:
        """How many numbers an x holds, the fixed ones included."""
        return sum(map(np.size, jax.tree.leaves(self.example())))

    def each_x(self, points: np.ndarray) -> Iterable[PyTree]:
        """`x_at` each row, for a host function. They share no memory, since the user's code may write to them."""
        layout = self.box.layout
        blocks = layout.cut(self.numbers(points.copy()))
        values = [kind.value(block) for kind, block in zip(self.kinds, blocks, strict=True)]
        # The user's own kinds of node are only ever made for one point.
        rows = [array if array.ndim > 1 else self._entries(array) for array in values]
        return (
            rows[0]
            if layout.structure.num_nodes == 1
            else map(layout.structure.unflatten, zip(*rows, strict=True))
        )

    def _entries(self, vector: np.ndarray) -> Iterable[Any]:
        entries = (vector[row, ...] for row in range(len(vector)))
        return map(unwrapped, entries) if self.gives_scalars else entries

    def spread(self, flat: Any, fill: Any) -> PyTree:
        """Something for each coordinate, in the structure of the bounds, with `fill` for what is fixed."""
        pairs = zip(self.kinds, self.box.layout.cut(flat), strict=True)
        return self.box.layout.structure.unflatten(kind.spread(block, fill) for kind, block in pairs)

    def name(self, coordinate: int) -> str:
        """A coordinate as the user would index it."""
        for path, leaf in jax.tree.leaves_with_path(self.spread(np.arange(self.box.dim), -1)):
            if coordinate in leaf:
                index = np.argwhere(leaf == coordinate)[0]
                if path or len(index) != 1:
                    return f"coordinate {jax.tree_util.keystr(path) + ''.join(f'[{i}]' for i in index) or 0}"
                return f"coordinate {index[0]}"
        raise AssertionError(coordinate)

    def numbers_of(self, x: PyTree, name: str, *, rows: bool = False) -> Any:
        """Of one x, or with `rows` of one or several. A fixed value is ignored, and a dict may leave it out."""
        pairs = zip(self.kinds, self._leaves(x, name), strict=True)
        blocks = [
            None if isinstance(kind, Fixed) else kind.block(leaf, f"In {name}, {path}")
            for kind, (path, leaf) in pairs
        ]
        return self.box.layout.join(blocks, name, rows=rows)

    def numbers_within(self, x: PyTree, name: str) -> np.ndarray:
        """Of rows of x. A row is NaN if it is outside the limits, or has another option or another fixed value."""
        pairs = [(kind, leaf) for kind, (_, leaf) in zip(self.kinds, self._leaves(x, name), strict=True)]
        blocks = [None if isinstance(kind, Fixed) else kind.block(leaf, None) for kind, leaf in pairs]
        numbers = np.asarray(self.box.layout.join(blocks, name, rows=True), self.box.dtype)
        is_within = (self.limits.lower <= numbers) & (numbers <= self.limits.upper)
        is_within = (is_within & (self.is_real | (numbers % 1 == 0))).all(axis=-1)
        for kind, leaf in pairs:
            is_within &= leaf is _FIXED or kind.agrees(leaf)
        return np.where(is_within[..., None], numbers, np.nan)

    def declaration(self) -> dict[str, Any] | None:
        """What a stored search must have had the same, unless the box says it all."""
        if self.is_plain:
            return None
        found, layout = {}, self.box.layout
        columns = [self.limits.lower, self.limits.upper, self.box.is_unordered, None, None, None]
        if self.warp is not None:
            warp = self.warp
            columns[3:] = (
                warp.sign,
                warp.scale,
                None if warp.scale is None else warp.anchor * (warp.scale > 0),
            )
        blocks = (
            layout.cut(np.zeros(self.box.dim) if each is None else np.asarray(each, float) + 0.0)
            for each in columns
        )
        for path, kind, *own in zip(self._paths(), self.kinds, *blocks, strict=True):
            found[path] = kind.contents(), *own
        return found

    def _paths(self) -> list[str]:
        places = self.box.layout.structure.unflatten(range(len(self.kinds)))
        return [jax.tree_util.keystr(path) or "x" for path, _ in jax.tree.leaves_with_path(places)]

    def _leaves(self, x: PyTree, name: str) -> list[tuple[str, Any]]:
        layout = self.box.layout
        if self.is_plain:
            return [("", leaf) for leaf in layout.leaves(x, name)]
        is_fixed = layout.structure.unflatten(isinstance(kind, Fixed) and _FIXED for kind in self.kinds)
        return list(zip(self._paths(), layout.leaves(_completed(x, is_fixed), name), strict=True))

    def point_of(self, x0: PyTree, *, rows: bool = False) -> Any:
        """`x0` as a point (with `rows`, perhaps several), checked to lie in the bounds unless it is traced."""
        given, dtype = self.numbers_of(x0, "x0", rows=rows), self.box.dtype
        flat = given.astype(dtype)
        if not is_traced(flat, self.limits):
            lower, upper = np.asarray(self.limits.lower), np.asarray(self.limits.upper)
            # A point on a bound may be off by one rounding to float32, its own or the box's.
            slack = np.finfo(np.float32).eps * np.abs(flat) if np.float32 in (given.dtype, dtype) else 0
            with np.errstate(invalid="ignore"):
                is_inside = (flat + slack >= lower) & (flat - slack <= upper)
            for *row, i in np.argwhere(~is_inside)[:1]:
                raise ValueError(
                    f"x0 must lie inside the bounds, but {self.name(i)} is {flat[*row, i]}, "
                    f"outside [{lower[i]}, {upper[i]}]."
                )
            flat = np.clip(flat, lower, upper)
        return self.point_at(flat)

    @promoting_as_numpy()
    def point_at(self, numbers: Any) -> Any:
        if self.warp is None:
            return numbers
        xp, point, box = array_module(self, numbers), self.warp.inverse(numbers), self.given_box
        is_inside = (self.limits.lower <= numbers) & (numbers <= self.limits.upper)
        return xp.where(is_inside, xp.clip(point, box.lower, box.upper), point)

    def gradient_at(self, point: Any, gradient: PyTree, name: str) -> Any:
        """From the gradient in the user's terms."""
        each = zip(self.kinds, self._leaves(gradient, name), self.box.layout.shapes, strict=True)
        blocks = [
            np.zeros(shape, point.dtype) if isinstance(kind, Integers | Fixed) else kind.block(leaf, name)
            for kind, (_, leaf), shape in each
        ]
        flat = self.box.layout.join(blocks, name).astype(point.dtype)
        return flat if self.warp is None else flat * self.warp.slope(point)

    @promoting_as_numpy()
    def positions(self, points: Any) -> Any:
        """Rounded points in units in which 1 is far: a range, a step between integers, or an e-fold of the distance."""
        xp, warp = array_module(self, points), self.warp
        positions = points / xp.where(self.is_real, self.box.unit, 1)
        return (
            positions
            if warp is None or warp.scale is None
            else xp.where(warp.scale > 0, warp.depth(points), positions)
        )

    @promoting_as_numpy()
    def ordinary_box(self, points: Any = None) -> Box:
        """`given_box` without the far tails of its stretched coordinates, except as far as some points lie in them."""
        box = self.given_box
        if self.warp is None or self.warp.scale is None:
            return box
        xp = array_module(self, points)
        points = xp.zeros((1, box.dim), box.dtype) if points is None else xp.nan_to_num(points)
        furthest = xp.stack([-points, points]).max(axis=1)
        below, above = xp.where(self.warp.scale > 0, xp.maximum(0.9 * furthest + 0.1, _NEAR), np.inf)
        lower, upper = xp.maximum(box.lower, -below), xp.minimum(box.upper, above)
        return replace(box, lower=lower, upper=upper)


def unwrapped(value: Any) -> Any:
    """A NumPy array without axes as what it holds."""
    if not isinstance(value, np.ndarray) or value.ndim:
        return value
    return value[()] if value.dtype.kind == "f" else value.item()


def _completed(x: Any, is_fixed: Any) -> Any:
    if not (type(x) is dict and isinstance(is_fixed, dict)):
        return x
    missing = {key: item for key, item in is_fixed.items() if all(jax.tree.leaves(item))}
    return missing | {key: _completed(item, is_fixed.get(key)) for key, item in x.items()}
