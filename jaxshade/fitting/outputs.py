"""A model's outputs, and the data that go with them, as one vector of real numbers."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxshade.pytree import PyTree

_LEAF = jax.tree.structure(0)


@dataclasses.dataclass(frozen=True)
class Outputs:
    """What a model returns: an array, or a tuple or dict of them. A complex number takes two places in the vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    is_complex: tuple[bool, ...]
    is_narrow: bool = dataclasses.field(compare=False)

    @staticmethod
    def of(returned: PyTree) -> "Outputs":
        leaves, structure = _flatten(returned)
        if not leaves or any(leaf.dtype.kind not in "biufc" for leaf in leaves):
            raise TypeError(f"The model must return arrays of numbers, but returned {returned!r:.100}.")
        shapes, is_complex = (
            tuple(leaf.shape for leaf in leaves),
            tuple(leaf.dtype.kind == "c" for leaf in leaves),
        )
        return Outputs(
            structure, shapes, is_complex, any(leaf.dtype in (np.float32, np.complex64) for leaf in leaves)
        )

    @property
    def size(self) -> int:
        return sum(math.prod(shape) << is_complex for shape, is_complex in self._each())

    def _each(self) -> list[tuple[tuple[int, ...], bool]]:
        return list(zip(self.shapes, self.is_complex, strict=True))

    def vector(self, returned: PyTree, xp: Any) -> Any:
        leaves, _ = _flatten(returned)
        if (shapes := tuple(leaf.shape for leaf in leaves)) != self.shapes:
            raise ValueError(
                f"The model must always return the shapes {self.shapes}, but also returned {shapes}."
            )
        pieces = []
        for leaf, is_complex in zip(leaves, self.is_complex, strict=True):
            leaf = xp.asarray(leaf)
            if is_complex:
                leaf = xp.stack([leaf.real, leaf.imag], axis=-1)
            elif leaf.dtype.kind == "c":  # as Python's power of a negative number is
                leaf = xp.where(leaf.imag == 0, leaf.real, np.nan)
            pieces.append(leaf.astype(float).ravel())
        return xp.concatenate(pieces)

    def tree(self, vectors: np.ndarray) -> PyTree:
        """Leading axes stay."""
        leaves, start = [], 0
        for shape, is_complex in self._each():
            piece = vectors[..., start : start + (math.prod(shape) << is_complex)]
            start += piece.shape[-1]
            piece = np.ascontiguousarray(piece).view(complex) if is_complex else piece
            leaves.append(piece.reshape(vectors.shape[:-1] + shape)[()])
        return self.structure.unflatten(leaves)

    def leaves(self, data: Any, name: str, *, may_be_shared: bool = False) -> list[np.ndarray]:
        """The array for each output. With `may_be_shared`, one array can serve them all."""
        if self.structure == _LEAF:
            return [as_array(data, name)]
        if may_be_shared and not (isinstance(data, Mapping | tuple | list) or hasattr(data, "columns")):
            return [as_array(data, name)] * len(self.shapes)
        example = self.structure.unflatten(self.shapes)
        try:
            if isinstance(example, dict):
                data = {key: data[key] for key in example}
            elif type(example) in (tuple, list) and type(data) in (tuple, list):
                data = type(example)(data)
            leaves = self.structure.flatten_up_to(data)
        except (KeyError, IndexError, TypeError, ValueError):
            raise ValueError(
                f"The model returns several outputs, of the shapes {example}. {name} must have the same structure, "
                f"but is {data!r:.100}."
            ) from None
        return [as_array(leaf, name) for leaf in leaves]

    def leading_shape(self, leaves: list[np.ndarray], name: str, *, is_many: bool) -> tuple[int, ...]:
        """The axes that the data have in front of the model's own."""
        leading = leaves[0].shape[: max(leaves[0].ndim - len(self.shapes[0]), 0)] if is_many else ()
        for leaf, (shape, is_complex) in zip(leaves, self._each(), strict=True):
            if leaf.shape != leading + shape:
                has_more_axes = leaf.shape[leaf.ndim - len(shape) :] == shape
                raise ValueError(
                    f"The model returns the shape {shape}, so {name} must {'end in' if is_many else 'have'} that "
                    f"shape, but has {leaf.shape}."
                    + " For several data sets, use fit_many."
                    * (has_more_axes and not is_many)
                )
            if (leaf.dtype.kind == "c") != is_complex:
                kinds = ("complex", "real") if is_complex else ("real", "complex")
                raise TypeError(f"The model returns {kinds[0]} numbers, but {name} is {kinds[1]}.")
        return leading

    def rows(self, leaves: list[np.ndarray], index: tuple[np.ndarray, ...]) -> np.ndarray:
        """The vectors of the data sets at this index. A real σ serves both parts of a complex number."""
        pieces = []
        for leaf, (shape, is_complex) in zip(leaves, self._each(), strict=True):
            piece = leaf[index] if index else leaf[None]
            if np.ma.isMaskedArray(piece):
                piece = np.ma.filled(piece * 1.0, np.nan)
            if piece.dtype.kind == "c":
                piece = np.where(
                    np.isnan(piece)[..., None], np.nan, np.stack([piece.real, piece.imag], axis=-1)
                )
            elif is_complex:
                piece = np.stack([piece, piece], axis=-1)
            pieces.append(piece.reshape(len(piece), math.prod(shape) << is_complex))
        return np.concatenate(pieces, axis=1, dtype=float)


def _flatten(returned: PyTree) -> tuple[list[Any], Any]:
    """A list of single numbers is one array."""
    if type(returned) is np.ndarray:
        return [returned], _LEAF

    def is_numbers(node: Any) -> bool:
        return type(node) in (list, tuple) and all(
            np.isscalar(n) or getattr(n, "shape", None) == () for n in node
        )

    def array(leaf: Any) -> Any:
        is_jax = any(isinstance(each, jax.Array) for each in jax.tree.leaves(leaf))
        return jax.numpy.asarray(leaf) if is_jax else as_array(leaf, "The model's output", masks=False)

    leaves, structure = jax.tree.flatten(returned, is_numbers)
    return list(map(array, leaves)), structure


def as_array(data: Any, name: str, *, masks: bool = True) -> np.ndarray:
    """Without a copy where possible. A missing value of pandas, or None, becomes NaN."""
    try:
        if hasattr(data, "isna") and np.asarray(data).dtype == object:
            data = data.astype("Float64").to_numpy(float, na_value=np.nan)
        if np.ma.isMaskedArray(data):
            return data if masks else np.ma.filled(data * 1.0, np.nan)
        array = np.asarray(data)
        if array.dtype.kind in "biufc":
            return array
        if array.dtype == object and array.ndim:
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must be an array of numbers, but is {data!r:.100}.")
