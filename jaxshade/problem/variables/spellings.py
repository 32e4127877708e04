"""Each way to write bounds, as declarations and fixed values."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, ValuesView
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxshade.core.bounds import Bounds
from jaxshade.problem.variables.declarations import Choice, Integer, Real
from jaxshade.pytree import array_module, is_traced

_EXPECTED = (
    "bounds must be (low, high) pairs, scipy.optimize.Bounds, jaxshade.Bounds(lower, upper), or a pytree of pairs, "
    "jaxshade.Real, Integer and Choice"
)


@dataclasses.dataclass(frozen=True, eq=False)
class Limits(Real):
    """Plain bounds, which say nothing of where to look if one is infinite."""

    is_from_pairs: bool = False


@dataclasses.dataclass(frozen=True)
class Vector:
    """A list of single real variables and fixed numbers, which the objective gets as one array."""

    entries: tuple[Any, ...]


class Declared(NamedTuple):
    """The leaves of the bounds.

    Attributes:
        variables: By its path, each `Real`, `Integer`, `Choice`, `Vector` or fixed value.
        is_plain: Whether the bounds are only two corners, or one list of pairs.
    """

    variables: list[tuple[Any, Any]]
    structure: Any
    is_plain: bool


def declarations_of(bounds: Any, x0: Any) -> Declared:
    if _has_corners(bounds):
        corners = Bounds(*_corners(bounds))
        return _of_corners(corners if x0 is None else _broadcast(corners, x0))
    is_list = type(bounds) in (list, tuple) or isinstance(bounds, Iterator | ValuesView)
    if is_list and (found := _of_pairs(bounds)):
        return Declared([((), found)], jax.tree.structure(0), True)
    structure: Any
    leaves, structure = jax.tree.flatten_with_path(
        bounds, lambda node: isinstance(node, Iterator) or _is_variable(node)
    )
    if jax.tree_util.treedef_is_leaf(structure) and not isinstance(bounds, Real | Integer | Choice | dict):
        # At the top, two arrays or two numbers are more likely a slip than one variable.
        if not (found := _of_pairs(bounds) or _as_vector(bounds)):
            raise ValueError(f"{_EXPECTED}, but got {bounds!r:.200}.{_hint(bounds)}")
        return Declared([((), found)], jax.tree.structure(0), isinstance(found, Limits))
    for path, leaf in leaves:
        if not (
            isinstance(leaf, Real | Integer | Choice | str)
            or _is_variable(leaf)
            or _is_number(leaf)
            or _is_array(leaf)
        ):
            raise _not_a_number("The bounds", path, leaf)
    try:
        return Declared([(path, _declaration(path, leaf)) for path, leaf in leaves], structure, False)
    except ValueError as error:
        raise ValueError(f"{error}{_hint(bounds)}") from None


def check_leaves(tree: Any, name: str) -> None:
    for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=_is_list_of_numbers):
        if path and not is_traced(leaf) and np.asarray(leaf).dtype.kind in "OSU":
            raise _not_a_number(name, path, leaf)


def _not_a_number(name: str, path: Any, leaf: Any) -> TypeError:
    return TypeError(
        f"{name} must hold only numbers and arrays, but the leaf {jax.tree_util.keystr(path)} is "
        f"{leaf!r:.80}. Leave it out, and put it back inside the objective. For an Equinox module, "
        "equinox.partition(model, equinox.is_inexact_array) and equinox.combine do that."
    )


def _hint(bounds: Any) -> str:
    has_two_sides = type(bounds) in (tuple, list) and len(bounds) == 2
    return " If these are all lows and all highs, write jaxshade.Bounds(*bounds)." if has_two_sides else ""


def _has_corners(node: Any) -> bool:
    return isinstance(node, Bounds) or (
        hasattr(node, "lb") and hasattr(node, "ub") and not isinstance(node, tuple)
    )


def _corners(node: Any) -> tuple[Any, Any]:
    return (node.lower, node.upper) if isinstance(node, Bounds) else (node.lb, node.ub)


def _is_number(node: Any) -> bool:
    return (np.isscalar(node) and not isinstance(node, str | bytes)) or getattr(node, "shape", None) == ()


def _is_array(node: Any) -> bool:
    return isinstance(node, np.ndarray | jax.Array)


def _is_pair(node: Any, is_side: Any = _is_number) -> bool:
    return isinstance(node, list | tuple) and len(node) == 2 and all(s is None or is_side(s) for s in node)


def _is_entry(node: Any) -> bool:
    if isinstance(node, Real):
        numbers = node.low, node.high, node.start, node.scale
        return node.shape in (None, ()) and all(each is None or _is_number(each) for each in numbers)
    return _is_number(node) or _is_pair(node) or (_is_array(node) and node.shape == (2,))


def _is_variable(node: Any) -> bool:
    is_vector = type(node) in (list, tuple) and all(map(_is_entry, node))
    return is_vector or _has_corners(node) or _is_pair(node, lambda side: _is_number(side) or _is_array(side))


def _declaration(path: Any, node: Any) -> Any:
    name = f"The variable {jax.tree_util.keystr(path)}"
    if _has_corners(node):
        return Limits(*_corners(node))
    is_sequence = isinstance(node, list | tuple)
    if any(_is_array(each) and each.shape[-1:] == (2,) for each in (node if is_sequence else [node])):
        raise ValueError(
            f"{name} has an array with two columns, which could mean pairs or not. Write jaxshade.Real(low, high) "
            "for bounds, or jaxshade.Choice([value]) for a fixed value."
        )
    if _is_pair(node, lambda side: _is_number(side) or _is_array(side)):
        return Limits(*node)
    if is_sequence:
        if found := _of_pairs(node) or _as_vector(node):
            return found
        raise ValueError(
            f"{name} is {node!r:.100}, which is no (low, high) pair. Write jaxshade.Choice(...) to choose one of "
            "these numbers, or a NumPy array to fix them all."
        )
    return node


def _of_pairs(pairs: Any) -> Limits | Vector | None:
    try:
        pairs = list(pairs)
        if any(isinstance(pair, Mapping) for pair in pairs):
            return None  # two keys would pass for a pair
        rows = [
            (-math.inf if low is None else low, math.inf if high is None else high) for low, high in pairs
        ]
        table = array_module(rows).asarray(rows).reshape(len(rows), 2)
    except (TypeError, ValueError):
        return None
    if table.dtype.kind in "OSU":
        return None
    if is_traced(table) and any(np.isinf(side) for row in rows for side in row if not is_traced(side)):
        return Vector(tuple(Limits(*row) for row in rows))  # a traced table would hide which are infinite
    return Limits(table[:, 0], table[:, 1], is_from_pairs=True)


def _as_vector(node: Any) -> Vector | None:
    if not (isinstance(node, list | tuple) and all(map(_is_entry, node))) or all(map(_is_number, node)):
        return None
    return Vector(
        tuple(each if isinstance(each, Real) or _is_number(each) else Limits(*each) for each in node)
    )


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
    found = [array_module(leaf).asarray(leaf).shape for leaf in leaves]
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


def _of_corners(bounds: Bounds) -> Declared:
    for side in (bounds.lower, bounds.upper):
        check_leaves(side, "The bounds")
    structure: Any
    (lows, structure), (highs, high_structure) = (
        jax.tree.flatten_with_path(side, _is_list_of_numbers) for side in (bounds.lower, bounds.upper)
    )
    if np.isscalar(bounds.lower):
        lows, structure = lows * len(highs), high_structure
    elif np.isscalar(bounds.upper):
        highs = highs * len(lows)
    elif structure != high_structure:
        raise ValueError(f"The lower and upper bounds differ in structure: {structure} and {high_structure}.")
    variables = [(low[0] or high[0], Limits(low[1], high[1])) for low, high in zip(lows, highs, strict=True)]
    return Declared(variables, structure, True)
