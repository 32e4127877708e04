"""For each kind of variable, how its block of the flat vector becomes what the objective gets, and back."""

import contextlib
import dataclasses
import functools
import itertools
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxshade.pytree import array_module, is_traced, module, promoting_as_numpy, static
from jaxshade.tracing.trace import is_data


@module
class Reals:
    """The other kinds derive from this one. Blocks may have leading axes, which stay."""

    def value(self, block: Any) -> Any:
        return block

    def block(self, value: Any, name: str | None) -> Any:
        """`name` is what an error calls the value. Without one, a value that is no option becomes NaN."""
        return value

    def agrees(self, value: Any) -> Any:
        """For rows of values, whether each has what is fixed here."""
        return True

    def spread(self, block: Any, fill: Any) -> Any:
        """Something for each coordinate, in the shape of the variable, with `fill` where that is fixed."""
        return block

    def contents(self) -> Any:
        """All that it holds. Objects go by their text too, since functions and the like hold no data."""
        leaves, structure = jax.tree.flatten(vars(getattr(self, "_held", self)))
        objects = [item for leaf in leaves if np.asarray(leaf).dtype == object for item in leaf.flat]
        return (
            type(self).__name__,
            str(structure),
            leaves,
            [re.sub(" at 0x[0-9a-fA-F]+", "", repr(item)) for item in objects],
        )


@module
class Integers(Reals):
    def value(self, block: Any) -> Any:
        if is_traced(block):
            return block.astype(np.int32 if block.dtype == np.float32 else np.int64)
        return np.asarray(np.nan_to_num(block), np.int64)


@module
class Table(Integers):
    """Options that are numbers, or pytrees of them, stacked along a first axis."""

    rows: Any

    def value(self, block: Any) -> Any:
        xp, index = array_module(self, block), Integers.value(self, block)
        return jax.tree.map(lambda rows: xp.asarray(xp.take(rows, index, axis=0, mode="clip")), self.rows)

    @promoting_as_numpy()
    def block(self, value: Any, name: str | None) -> Any:
        """The nearest option, which may be off by a rounding to float32. A traced value without one becomes NaN."""
        xp, (tables, structure) = array_module(self, value), jax.tree.flatten(self.rows)
        misses: Any = 0
        try:
            for rows, leaf in zip(tables, structure.flatten_up_to(value), strict=True):  # type: ignore[attr-defined]
                given, axes = xp.asarray(leaf, float), tuple(range(1 - rows.ndim, 0))
                given = xp.expand_dims(given, -rows.ndim)
                errors = xp.abs(xp.where(given == rows, 0, given - rows))
                is_near = errors <= (rows.dtype.kind == "f") * 1e-6 * xp.abs(given)
                misses = misses + xp.where(is_near, errors, np.inf).sum(axis=axes)
            is_found = xp.isfinite(misses).any(axis=-1)
        except (TypeError, ValueError):
            is_found, misses = np.False_, np.zeros(1)
        if name and not is_traced(is_found) and not is_found.all():
            raise _no_option(name, value)
        return xp.where(is_found, xp.argmin(misses, axis=-1), np.nan)


@dataclasses.dataclass(frozen=True, eq=False)
class _Held:
    """JAX must neither look into these nor compare them."""

    objects: np.ndarray


@module
class Objects(Integers):
    """Options of any kind. Their values are NumPy arrays of objects."""

    _held: _Held = static()
    _name: str = static()

    @staticmethod
    def of(options: list[Any], name: str) -> "Objects":
        return Objects(_Held(np.fromiter(options, object, len(options))), name)

    @property
    def options(self) -> np.ndarray:
        return self._held.objects

    def value(self, block: Any) -> Any:
        if is_traced(block):
            raise TypeError(
                f"JAX can choose only among numbers, or pytrees of them with one structure and shape, but {self._name} "
                f"has the options {self.options.tolist()!r:.100}. Wrap the objective in jaxshade.host, or choose "
                "among what the options stand for."
            )
        return self.options.take(Integers.value(self, block).ravel(), mode="clip").reshape(block.shape)

    def block(self, value: Any, name: str | None, may_be_several: bool = True) -> Any:
        for is_same in (lambda option: option is value, lambda option: _are_equal(option, value)):
            for index, option in enumerate(self.options):
                if is_same(option):
                    return index
        if may_be_several and (isinstance(value, list | tuple) or np.ndim(value)):
            # The items of a vector of objects are single values, even if they are tuples.
            holds_objects = getattr(value, "dtype", None) == np.dtype(object) and np.ndim(value) == 1
            return [self.block(item, name, not holds_objects) for item in value]
        if name:
            raise _no_option(name, value)
        return np.nan


@module
class Fixed(Reals):
    """A value without a coordinate."""

    held: Any
    text: str | None = static(default=None)

    def value(self, block: Any) -> Any:
        held = np.array(self.text, object) if self.held is None else self.held
        if is_traced(block) and (self.held is None or (block.ndim == 1 and not is_data(held))):
            return self.text if self.held is None else held  # as in `args`, an `int` can give a shape
        xp = array_module(held, block)
        return jax.tree.map(
            lambda leaf: xp.array(xp.broadcast_to(leaf, block.shape[:-1] + np.shape(leaf))), held
        )

    def agrees(self, value: Any) -> Any:
        held, structure = jax.tree.flatten(self.value(np.zeros(0)))
        pairs = zip(structure.flatten_up_to(value), held, strict=True)  # type: ignore[attr-defined]
        return functools.reduce(np.logical_and, itertools.starmap(_rows_equal, pairs), True)

    def spread(self, block: Any, fill: Any) -> Any:
        return array_module(block).full(block.shape[:-1] + getattr(self.held, "shape", ()), fill)


@module
class PartlyFixed(Reals):
    """A vector whose entries at `places` are fixed."""

    held: Any
    places: tuple[int, ...] = static()

    def value(self, block: Any) -> Any:
        return self.spread(block, self.held)

    def block(self, value: Any, name: str | None) -> Any:
        array = array_module(value).asarray(value)
        is_free = [place not in self.places for place in range(array.shape[-1] if array.ndim else 0)]
        return array[..., np.flatnonzero(is_free)] if array.ndim else array

    def agrees(self, value: Any) -> Any:
        return _rows_equal(np.asarray(value)[..., list(self.places)], np.asarray(self.held))

    def spread(self, block: Any, fill: Any) -> Any:
        xp = jnp if is_traced(block, fill) else np
        fixed = xp.broadcast_to(xp.asarray(fill, block.dtype), (*block.shape[:-1], len(self.places)))
        pieces, used = [], 0
        for count, place in enumerate(self.places):
            pieces += [block[..., used : place - count], fixed[..., count : count + 1]]
            used = place - count
        return xp.concatenate([*pieces, block[..., used:]], axis=-1)


def _are_equal(a: Any, b: Any) -> bool:
    with contextlib.suppress(TypeError, ValueError):
        if isinstance(a, np.ndarray | jax.Array) or isinstance(b, np.ndarray | jax.Array):
            return np.array_equal(a, b)
        return bool(a == b)
    return False


def _rows_equal(rows: Any, held: np.ndarray) -> Any:
    """A float may have lost its last digits in a text file."""
    if held.dtype == object:
        return np.equal(Objects.of([held[()]], "").block(rows, None), 0)
    if (rows := np.asarray(rows)).dtype.kind == held.dtype.kind == "f":
        is_equal = np.isclose(rows.astype(held.dtype), held, 1e-12, 0, equal_nan=True)
    else:
        is_equal = rows == held
    return is_equal.all(axis=tuple(range(-held.ndim, 0)))


def _no_option(name: str, value: Any) -> ValueError:
    return ValueError(f"{name} must be one of its options, but is {value!r:.100}.")
