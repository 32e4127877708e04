"""Passing a pytree of many small arrays as a few, since a call from Python pays for each array."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxshade.ops.rows import joined
from jaxshade.pytree import module, static

# Copying an array of more elements costs more than passing it.
_LARGEST_PACKED = 8192
_HELD_AS_INT32 = np.dtype(bool), np.dtype(np.uint32)


@dataclasses.dataclass(frozen=True)
class Packing:
    """Small arrays are joined into one vector for each dtype, and large ones stay as they are.

    It packs and unpacks in NumPy, or in JAX where the arrays are traced.
    """

    structure: Any
    #: The shape and dtype of each leaf.
    types: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @staticmethod
    def of(shapes: Any) -> "Packing":
        leaves, structure = jax.tree.flatten(shapes)
        return Packing(structure, tuple((leaf.shape, np.dtype(leaf.dtype)) for leaf in leaves))

    def shapes(self) -> list[Any]:
        """Of the packs."""
        return self._layout[0]

    def zeros(self) -> list[np.ndarray]:
        return [np.zeros(pack.shape, pack.dtype) for pack in self.shapes()]

    def pack(self, tree: Any) -> list[Any]:
        leaves, (shapes, places) = self.structure.flatten_up_to(tree), self._layout
        xp = _module_of(leaves)
        pieces: list[list[Any]] = [[] for _ in shapes]
        for leaf, (pack, where) in zip(leaves, places, strict=True):
            pieces[pack].append(leaf if where is None else xp.asarray(leaf, shapes[pack].dtype).ravel())
        join: Any = np.concatenate if xp is np else joined
        return [join(own) if len(own) > 1 else own[0] for own in pieces]

    def unpack(self, packs: Sequence[Any]) -> Any:
        packs, leaves = list(map(_module_of(packs).asarray, packs)), []
        for (pack, where), (shape, dtype) in zip(self._layout[1], self.types, strict=True):
            leaf = packs[pack] if where is None else packs[pack][where].reshape(shape)
            leaves.append(leaf if leaf.dtype == dtype else leaf.astype(dtype))
        return self.structure.unflatten(leaves)

    @functools.cached_property
    def _layout(self) -> tuple[list[Any], list[tuple[int, slice | None]]]:
        """The packs' shapes, and for each leaf its pack and its place there, or None if it is the whole pack."""
        shapes: dict[Any, Any] = {}
        places: list[tuple[int, slice | None]] = []
        for index, (shape, dtype) in enumerate(self.types):
            key: Any = np.dtype(np.int32) if dtype in _HELD_AS_INT32 else dtype
            if (size := math.prod(shape)) > _LARGEST_PACKED:
                key, where = str(index), None
                shapes[key] = jax.ShapeDtypeStruct(shape, dtype)
            else:
                start = shapes[key].size if key in shapes else 0
                shapes[key], where = jax.ShapeDtypeStruct((start + size,), key), slice(start, start + size)
            places.append((list(shapes).index(key), where))
        return list(shapes.values()), places


def _module_of(arrays: Sequence[Any]) -> Any:
    """`array_module` would take as long as the packing."""
    return jnp if any(isinstance(array, jax.core.Tracer) for array in arrays) else np


@module
class Packed:
    packs: list[Any]
    packing: Packing = static()

    @staticmethod
    def of(tree: Any) -> "Packed":
        packing = Packing.of(tree)
        return Packed(packing.pack(tree), packing)
