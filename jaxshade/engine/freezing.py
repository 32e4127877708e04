"""Making the user's functions and arguments fit to pass through `jit`."""

import dataclasses
import functools
import types
from typing import Any

import jax
import numpy as np

from jaxshade.fingerprint import digest, is_from_library, surroundings

# Larger arrays are known by their identity alone, since hashing them would slow every call.
_HASHED_BYTES = 1 << 20


@dataclasses.dataclass(frozen=True)
class _Identity:
    """Equal only for one object, which it keeps alive so that no other can take its address."""

    address: int
    value: Any = dataclasses.field(compare=False)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Constant:
    """A leaf that is part of the compiled program, with what it looked like when the call was made."""

    snapshot: Any
    value: Any = dataclasses.field(compare=False)


def _snapshot(value: Any, depth: int = 4) -> Any:
    """A hashable key that changes when a variable that `value` reads is given another value.

    Under a plain `jit`, rerunning a notebook's cell with new data would go on minimizing for the old.
    """
    inputs: list[Any] = []
    if isinstance(value, np.ndarray) and value.nbytes <= _HASHED_BYTES and value.dtype != object:
        return digest(value)
    if isinstance(value, types.FunctionType):
        inputs = [] if is_from_library(value) else list(surroundings(value).values())
    elif isinstance(value, types.MethodType):
        inputs = [value.__func__, value.__self__]
    elif isinstance(value, functools.partial):
        inputs = [value.func, *value.args, *value.keywords.values()]
    elif not isinstance(value, type | types.ModuleType) and not is_from_library(type(value)):
        data = np.ndarray | jax.Array | float
        inputs = [item for item in getattr(value, "__dict__", {}).values() if isinstance(item, data)]
    try:
        hash(value)
        own = (type(value), value)
    except TypeError:
        own = (type(value), _Identity(id(value), value))
    return own, *(_snapshot(item, depth - 1) for item in inputs if depth)


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | float | complex)


def freeze(tree: Any) -> Any:
    """Make any object fit to be an argument of `jit`: arrays and floats are traced, all else is static."""
    return jax.tree.map(lambda leaf: leaf if _is_data(leaf) else _Constant(_snapshot(leaf), leaf), tree)


def thaw(tree: Any) -> Any:
    """The inverse of `freeze`."""

    def is_constant(node: Any) -> bool:
        return isinstance(node, _Constant)

    return jax.tree.map(lambda leaf: leaf.value if is_constant(leaf) else leaf, tree, is_leaf=is_constant)
