"""The flat box that the algorithms search."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshade.pytree import PyTree, array_module, module, static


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
    """How a flat vector of coordinates is cut into a block for each variable. That of a fixed one is empty."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    def cut(self, flat: Any) -> list[Any]:
        """Along the last axis. Leading axes stay, and NumPy arrays stay NumPy arrays."""
        blocks, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            blocks.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return blocks

    def join(self, blocks: list[Any], name: str, *, rows: bool = False) -> Any:
        """One point's blocks, or with `rows` those of one or several points, along the last axis."""
        xp = array_module(blocks)
        pairs = zip(blocks, self.shapes, strict=True)
        arrays, shapes = zip(
            *((xp.asarray(block), shape) for block, shape in pairs if 0 not in shape), strict=True
        )
        leading = arrays[0].shape[:1] if rows and arrays[0].ndim == len(shapes[0]) + 1 else ()
        found = tuple(array.shape for array in arrays)
        if found != tuple(leading + shape for shape in shapes):
            expected, got = (", ".join(map(str, each)) for each in (shapes, found))
            raise ValueError(f"{name} must have the shape of the bounds, {expected}, but has {got}.")
        flat = [
            array.reshape((*leading, math.prod(shape))) for array, shape in zip(arrays, shapes, strict=True)
        ]
        return xp.concatenate(flat, axis=-1)

    def leaves(self, tree: Any, name: str) -> list[Any]:
        """What the tree holds in the place of each variable."""
        try:
            return self.structure.flatten_up_to(tree)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must have the structure of the bounds, {self.structure}: {error}"
            ) from None

    def unflatten(self, flat: Any) -> Any:
        return self.structure.unflatten(self.cut(flat))

    def flatten(self, tree: Any, name: str) -> Any:
        return self.join(self.leaves(tree, name), name)


@module
class Box:
    """Bounds as two vectors of the dtype in which the search computes.

    Attributes:
        layout: For an optax optimizer, which may treat the variables differently.
        is_unordered: Which coordinates are the index of a label, if any are.
    """

    lower: Array
    upper: Array
    layout: Layout = static()
    is_unordered: Array | None = None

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
        """For traced bounds, which could not be checked."""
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


def as_box(pairs: Any) -> Box:
    """Of (low, high) pairs that need no check. A user's bounds are read by `read_space`."""
    lower, upper = np.array(pairs, jax.dtypes.canonicalize_dtype(float)).T.copy()
    return Box(lower, upper, Layout(jax.tree.structure(0), (lower.shape,)))
