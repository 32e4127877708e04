"""Passing a pytree of many small arrays as a few, since a call from Python pays for each array."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from jaxshade.ops.rows import joined
from jaxshade.pytree import array_module, module, static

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

    def pack(self, tree: Any) -> list[Any]:
        xp, (shapes, places) = array_module(tree), self._layout
        pieces: list[list[Any]] = [[] for _ in shapes]
        for leaf, (pack, where) in zip(self.structure.flatten_up_to(tree), places, strict=True):
            pieces[pack].append(
                leaf if where is None else xp.asarray(leaf).astype(shapes[pack].dtype).ravel()
            )
        join: Any = np.concatenate if xp is np else joined
        return [join(own) if len(own) > 1 else own[0] for own in pieces]

    def unpack(self, packs: list[Any]) -> Any:
        return self._unpack(packs, self.structure)

    def unpack_first(self, packs: list[Any]) -> Any:
        """The first item alone, where a tuple was packed."""
        return self._unpack(packs, self._first)

    def _unpack(self, packs: list[Any], structure: Any) -> Any:
        xp, leaves = array_module(packs), []
        packs = list(map(xp.asarray, packs))
        for (pack, where), (shape, dtype) in zip(
            self._layout[1][: structure.num_leaves], self.types, strict=False
        ):
            leaf = packs[pack] if where is None else packs[pack][where].reshape(shape)
            leaves.append(leaf if leaf.dtype == dtype else leaf.astype(dtype))
        return structure.unflatten(leaves)

    @functools.cached_property
    def _first(self) -> Any:
        return self.structure.children()[0]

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


@module
class Packed:
    packs: list[Any]
    packing: Packing = static()

    @staticmethod
    def of(tree: Any) -> "Packed":
        packing = Packing.of(tree)
        return Packed(packing.pack(tree), packing)
