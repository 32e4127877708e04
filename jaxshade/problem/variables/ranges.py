"""From one declared variable to its kind and the ranges of its coordinates."""

import enum
import math
import numbers
import operator
from collections.abc import Iterable, Mapping, Set
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxshade.problem.variables import kinds
from jaxshade.problem.variables.declarations import Choice, Integer, Real
from jaxshade.problem.variables.spellings import Limits, Vector
from jaxshade.pytree import array_module, is_traced, is_unsortable
from jaxshade.tracing.trace import is_data


class Range(NamedTuple):
    """Some coordinates, and what has been declared of them all. The numbers that were left out are NaN or infinite."""

    declared: Real | Integer | Choice
    shape: tuple[int, ...]
    low: Any
    high: Any
    start: Any = math.nan
    scale: Any = math.nan


def read_variable(leaf: Any, name: str, on_host: bool) -> tuple[kinds.Reals, tuple[int, ...], list[Range]]:
    """A variable's kind, the shape of its block, and that block's ranges."""
    if isinstance(leaf, Vector):
        ranges = [
            _range(each, f"entry {i} of {name}")
            for i, each in enumerate(leaf.entries)
            if isinstance(each, Real)
        ]
        fixed = {i: each for i, each in enumerate(leaf.entries) if not isinstance(each, Real)}
        held = array_module(fixed).asarray(list(fixed.values()), float)
        return kinds.PartlyFixed(held, tuple(fixed)) if fixed else kinds.Reals(), (len(ranges),), ranges
    if isinstance(leaf, Real | Integer):
        found = _range(leaf, name)
        return kinds.Reals() if isinstance(leaf, Real) else kinds.Integers(), found.shape, [found]
    if on_host and isinstance(leaf, enum.Enum):
        leaf = Choice([leaf])  # an array would keep only its number
    if not isinstance(leaf, Choice):
        return kinds.Fixed(None, leaf) if isinstance(leaf, str) else kinds.Fixed(leaf), (0,), []
    if not isinstance(leaf.options, Iterable) or isinstance(leaf.options, str | Set | Mapping):
        raise TypeError(f"A Choice takes a list of options, but {name} has {leaf.options!r:.100}.")
    if not (options := list(leaf.options)):
        raise ValueError(f"A Choice needs at least one option, but {name} has none.")
    _check_flag("ordered", leaf.ordered, name)
    table, shape = _stacked(options, on_host), _shape(leaf.shape, name)
    kind = kinds.Objects.of(options, name) if table is None else kinds.Table(table)
    if len(options) == 1 and not shape and (on_host or table is not None):
        return kinds.Fixed(kind.value(np.zeros(()))), (0,), []
    return kind, shape, [Range(leaf, shape, 0, len(options) - 1)]


def _range(declared: Real | Integer, name: str) -> Range:
    given = [declared.low, declared.high]
    if isinstance(declared, Real):
        _check_flag("log", declared.log, name)
        given += [declared.start, declared.scale]
    try:
        pairs = zip(given, (-math.inf, math.inf, math.nan, math.nan), strict=False)
        arrays = [array_module(each).asarray(default if each is None else each) for each, default in pairs]
        shapes = [array.shape for array in arrays]
        shape = np.broadcast_shapes(*shapes) if declared.shape is None else _shape(declared.shape, name)
        is_sound = np.broadcast_shapes(shape, *shapes) == shape and all(
            a.dtype.kind in "biufV" for a in arrays
        )
    except (TypeError, ValueError):
        is_sound = False
    if not is_sound:
        shown = (declared.low, declared.high) if isinstance(declared, Limits) else declared
        raise ValueError(f"Bounds must be numbers of matching shapes, but {name} has {shown!r:.300}.")
    for word, array, each in zip(("start", "scale"), arrays[2:], given[2:], strict=False):
        if (
            each is not None
            and not is_traced(each)
            and not np.all(np.isfinite(array) & ((array > 0) | (word == "start")))
        ):
            raise ValueError(
                f"A {word} must be finite{' and positive' * (word == 'scale')}, but {name} has {each}."
            )
    return Range(declared, shape, *arrays)


def _shape(given: Any, name: str) -> tuple[int, ...]:
    shape = tuple(given) if isinstance(given, tuple | list) else (given,)
    if not all(isinstance(length, numbers.Integral) and int(length) >= 0 for length in shape):
        raise ValueError(f"A shape must be made of whole numbers, but {name} has {given!r}.")
    return tuple(map(operator.index, shape))


def _check_flag(word: str, flag: Any, name: str) -> None:
    if not isinstance(flag, bool | np.bool_):
        raise TypeError(f"{word} must be True or False, but {name} has {flag!r}.")


def _stacked(options: list[Any], on_host: bool) -> Any:
    """As a table, or None. A host function is to get each option as it is, which a table does only for like numbers."""
    if on_host:
        is_alike = len(set(map(type, options))) == 1 and isinstance(options[0], np.number | float | int)
        is_alike = is_alike and type(options[0]).__module__ in ("builtins", "numpy")
        return table if is_alike and (table := np.array(options)).tolist() == options else None
    leaves = jax.tree.leaves(options, is_unsortable)
    if not leaves or not all(is_data(leaf) or isinstance(leaf, int) for leaf in leaves):
        return None
    xp = array_module(leaves)
    try:
        return jax.tree.map(lambda *each: xp.stack([xp.asarray(leaf) for leaf in each]), *options)
    except (TypeError, ValueError):
        return None


def column(ranges: list[Range], read: Any) -> Any:
    """A vector with what `read` gives for the range of each coordinate."""
    found = [read(each) for each in ranges]
    if all(type(own) is bool for own in found):
        return np.repeat(found, [math.prod(each.shape) for each in ranges])
    xp = array_module(found)
    return xp.concatenate(
        [xp.broadcast_to(own, each.shape).ravel() for own, each in zip(found, ranges, strict=True)]
    )


def sides(ranges: list[Range]) -> tuple[Any, Any]:
    return column(ranges, lambda each: each.low), column(ranges, lambda each: each.high)


def declares(ranges: list[Range], word: str) -> Any:
    return column(ranges, lambda each: getattr(each.declared, word, None) is not None)
