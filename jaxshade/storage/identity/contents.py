"""The data that any Python object holds, as a digest for each place within it."""

import contextlib
import functools
import hashlib
import numbers
import os
import random
import types
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxshade.fingerprint import digest

_DEEPEST, _MOST_PLACES = 40, 64
_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_CODE = types.FunctionType | types.CodeType | types.ModuleType | type


def digests(roots: Mapping[str, Any]) -> dict[str, str]:
    """By place, such as `args[0].table`: arrays and tables anywhere, and numbers and text in plain containers.

    If one of these differs, so does the problem. An object's other attributes may be only its bookkeeping.
    """
    found: dict[str, str] = {}
    # Holding each object keeps another from taking its address.
    seen: dict[int, Any] = {}
    for place, value in roots.items():
        found |= _read(value, place, True, 0, seen)
    return found


def _read(value: Any, place: str, is_plain: bool, depth: int, seen: dict[int, Any]) -> dict[str, str]:
    if (text := _as_text(value)) is not None:
        return {place: digest(text)} if is_plain else {}
    if (arrays := _as_arrays(value)) is not None:
        return {place: digest(*arrays)}
    if depth > _DEEPEST or isinstance(value, _CODE) or (not is_plain and id(value) in seen):
        return {}
    seen[id(value)], found = value, {}
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        inner = {f"[{key!r}]": item for key, item in value.items()}
    elif isinstance(value, tuple) and len(value) <= _MOST_PLACES:
        found = {place: digest(len(value))} if is_plain else {}
        inner = {f"[{index}]": item for index, item in enumerate(value)}
    elif isinstance(value, Mapping | list | tuple | set | frozenset):
        # This is one place, since it may be a log or a cache.
        items = list(value.items() if isinstance(value, Mapping) else value)
        each = [sorted(_read(item, "", is_plain, depth + 1, seen).items()) for item in items]
        each = each if isinstance(value, list | tuple) else sorted(each)
        return {place: _hash(repr([data for data in each if data]).encode())}
    else:
        inner, is_plain = {f".{name}": item for name, item in (_attributes(value) or {}).items()}, False
    for step, item in inner.items():
        found |= _read(item, place + step, is_plain, depth + 1, seen)
    return found


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _as_text(value: Any) -> str | None:
    """For a single value. Equal numbers give equal text, whatever their type."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufcSU":
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, int):
        return hex(value)
    if value is None or isinstance(value, str | bytes | bytearray | numbers.Number | range):
        return f"{type(value).__name__} {value!s}"
    if isinstance(value, os.PathLike):
        return f"str {os.fspath(value)}"
    # The state of a generator is no part of the problem.
    return "generator" if isinstance(value, _GENERATORS) else None


def _as_arrays(value: Any) -> list[Any] | None:
    """For an array or a table, whose inner workings differ between versions of its library."""
    if type(value).__module__.startswith("pandas") and hasattr(value, "to_numpy"):
        columns = [column for _, column in value.items()] if hasattr(value, "columns") else [value]
        labels = [getattr(value, name) for name in ("index", "columns") if hasattr(value, name)]
        return [_plain(part.to_numpy()) for part in (*columns, *labels)]
    if isinstance(value, np.ma.MaskedArray):
        return [_plain(value.data), np.ma.getmaskarray(value)]
    if isinstance(value, np.ndarray | np.generic):
        return None if value.dtype.hasobject else [np.asarray(value)]
    if isinstance(value, jax.Array):
        return [value]
    # A tensor or a table of some other library.
    if hasattr(type(value), "__array__"):
        with contextlib.suppress(Exception):
            return [_plain(np.asarray(value))]
    return None


def _plain(array: np.ndarray) -> np.ndarray:
    return array.astype(str) if array.dtype.hasobject else array


def _attributes(value: Any) -> dict[str, Any] | None:
    """What pickle would store of an object, without pickling it."""
    if isinstance(value, types.MethodType):
        return {"__self__": value.__self__, "__func__": value.__func__}
    if isinstance(value, functools.partial):
        return {"func": value.func, "args": value.args, "keywords": value.keywords}
    if isinstance(value, np.ndarray):
        return {"flat": list(value.flat), "shape": value.shape}
    with contextlib.suppress(Exception):
        if callable(value) and hasattr(value, "__wrapped__"):
            return {"__wrapped__": value.__wrapped__}
        reduced: Any = value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return {"__name__": reduced}
        arguments, state, items, pairs = [*reduced, None, None, None][1:5]
        # A class with slots gives two dictionaries.
        parts = state if type(state) is tuple and len(state) == 2 else (state,)
        if all(
            part is None or (type(part) is dict and all(isinstance(key, str) for key in part))
            for part in parts
        ):
            named = {name: item for part in parts for name, item in (part or {}).items()}
        else:
            named = {"__getstate__()": state}
        rest = {
            "__class__": type(value),
            "__args__": arguments,
            "__items__": [*(items or ()), *(pairs or ())],
        }
        return rest | named
    return None
