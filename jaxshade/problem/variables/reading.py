"""From a user's bounds to a `Space`. Whatever is not traced is checked."""

import math
import operator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxshade.core.bounds import Box, Layout
from jaxshade.core.objective import Integrality
from jaxshade.problem.variables import kinds
from jaxshade.problem.variables.declarations import Choice, Real
from jaxshade.problem.variables.ranges import Range, column, declares, read_variable, sides
from jaxshade.problem.variables.space import Space
from jaxshade.problem.variables.spellings import Limits, declarations_of
from jaxshade.problem.variables.warp import Warp
from jaxshade.pytree import array_module, is_traced, promoting_as_numpy

_SUGGEST_BOUNDS = (
    " Two pairs are read as (low, high) for each of two coordinates; "
    "for a lower and an upper vector, write jaxshade.Bounds(lower, upper)."
)


@promoting_as_numpy()
def read_space(
    bounds: Any,
    *,
    x0: Any = None,
    integrality: Any = None,
    on_host: bool = False,
    finite: bool = True,
    narrow: bool = False,
    is_fit: bool = False,
) -> Space:
    """Any spelling of the bounds.

    Args:
        x0: Two numbers are broadcast against it, and it tells where to look along a coordinate without a bound.
        on_host: Whether the user's functions are called from Python, and so get the chosen objects themselves.
        finite: A local search passes False, since it can do without a bound.
        narrow: Whether the box is to be float32, whatever the bounds are. They are then rounded inwards.
        is_fit: A fit is in float64, whatever the bounds are, and has no `x0` that an infinite one could ask for.
    """
    named, structure, is_plain = declarations_of(bounds, x0)
    names = [f"the variable {jax.tree_util.keystr(path)}".strip() for path, _ in named]
    variables = [read_variable(leaf, name, on_host) for (_, leaf), name in zip(named, names, strict=True)]
    ranges = [each for _, _, own in variables for each in own]
    if not sum(math.prod(each.shape) for each in ranges):
        raise ValueError("The bounds have no coordinates; at least one variable must not be fixed.")
    lower, upper = sides(ranges)
    dtype = np.dtype(np.float64) if is_fit else _search_dtype(ranges, lower, upper, narrow)
    each_kind = tuple(
        kind if on_host else _in_dtype(kind, dtype, name)
        for (kind, _, _), name in zip(variables, names, strict=True)
    )
    has_objects = any(isinstance(kind, kinds.Objects) for kind in each_kind)
    limits = Box(lower, upper, Layout(structure, tuple(shape for _, shape, _ in variables)))
    space = Space(
        limits,
        limits,
        limits,
        each_kind,
        is_for_host=on_host,
        gives_scalars=(on_host or has_objects) and not is_plain,
    )

    is_open = np.stack(
        [
            column(ranges, lambda each: _is(each.low, -np.inf)),
            column(ranges, lambda each: _is(each.high, np.inf)),
        ]
    )
    is_whole = column(ranges, lambda each: not isinstance(each.declared, Real)) | _flags(space, integrality)
    # A traced bound must not keep the others from being checked, so a harmless range stands in for it.
    known = [each._replace(low=1, high=2) if is_traced(each.low, each.high) else each for each in ranges]
    shown = limits if not is_traced(limits) else Box(*sides(known), limits.layout)
    _check(
        replace(space, limits=shown),
        ranges,
        dtype,
        is_open,
        is_whole,
        is_fit or not finite or x0 is not None,
        finite,
    )
    limits = _cast(limits, dtype)
    space = _warped(replace(space, limits=limits, given_box=limits, box=limits), ranges, is_open, x0, finite)
    is_unordered = column(
        ranges, lambda each: isinstance(each.declared, Choice) and not each.declared.ordered
    )
    return _with_integers(space, is_whole, is_unordered) if is_whole.any() else space


def _in_dtype(kind: kinds.Reals, dtype: np.dtype, name: str) -> kinds.Reals:
    def cast(leaf: Any) -> Any:
        array = array_module(leaf).asarray(leaf)
        held = jax.dtypes.canonicalize_dtype(array.dtype) if array.dtype.kind in "iu" else array.dtype
        if held != array.dtype and np.any(array.astype(held) != array):
            raise ValueError(
                f"Without float64, JAX has only {held}, but {name} has {leaf!r:.100}. Write these as floats."
            )
        return array.astype(dtype) if array.dtype.kind == "f" else leaf

    return jax.tree.map(cast, kind)


def _is(side: Any, infinity: float) -> Any:
    """A traced bound counts as finite."""
    return False if is_traced(side) else side == infinity


def _search_dtype(ranges: list[Range], lower: Any, upper: Any, narrow: bool) -> np.dtype:
    reals = [each.declared for each in ranges if isinstance(each.declared, Real)]
    # A Python number has no precision of its own, so it must not widen float32 arrays beside it.
    typed = {
        leaf.dtype for leaf in jax.tree.leaves([(r.low, r.high) for r in reals]) if hasattr(leaf, "dtype")
    }
    dtype = (
        np.dtype(np.float32) if typed == {np.dtype(np.float32)} else np.result_type(lower.dtype, upper.dtype)
    )
    if dtype.kind in "iub":
        dtype = np.dtype(float)
    if dtype not in (np.float32, np.float64):
        raise TypeError(f"The bounds must be integers, float32 or float64, but are {dtype}.")
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if narrow else dtype))


@np.errstate(over="ignore")
def _cast(limits: Box, dtype: np.dtype) -> Box:
    low: Any = limits.lower.astype(dtype)
    high: Any = limits.upper.astype(dtype)
    if not is_traced(limits):
        inwards = np.nextafter(low, high), np.nextafter(high, low)
        low, high = (
            np.where(low < limits.lower, inwards[0], low),
            np.where(high > limits.upper, inwards[1], high),
        )
    return replace(limits, lower=low, upper=high)


def _refuse(space: Space, bad: Any, rule: str, advice: str = "") -> None:
    for i in np.flatnonzero(bad)[:1]:
        raise ValueError(
            f"{rule}, but {space.name(i)} has ({space.limits.lower[i]}, {space.limits.upper[i]}).{advice}"
        )


@np.errstate(over="ignore", invalid="ignore")
def _check(
    space: Space,
    ranges: list[Range],
    dtype: np.dtype,
    is_open: Any,
    is_whole: Any,
    may_be_open: bool,
    finite: bool,
) -> None:
    lower, upper, is_open = space.limits.lower, space.limits.upper, is_open.any(axis=0)
    width, info = upper.astype(dtype) - lower.astype(dtype), np.finfo(dtype)
    spacing = info.eps * np.minimum(np.abs(lower), np.abs(upper))
    are_two_pairs = column(
        ranges, lambda each: getattr(each.declared, "is_from_pairs", False) and each.shape == (2,)
    )
    hint = _SUGGEST_BOUNDS * bool(are_two_pairs.any())
    _refuse(space, np.isnan(lower) | np.isnan(upper), "A bound must not be NaN")
    _refuse(space, lower > upper, "A lower bound must not exceed its upper bound", hint)
    _refuse(space, is_whole & is_open, "The bounds of an integer must be finite")
    is_log = column(ranges, lambda each: getattr(each.declared, "log", False))
    _refuse(
        space, is_whole & (is_log | declares(ranges, "scale")), "integrality does not go with log or scale"
    )
    _refuse(
        space,
        is_open & column(ranges, lambda each: isinstance(each.declared, Limits) and not may_be_open),
        "Without x0, bounds must be finite",
        " Pass x0, or say where to look, as in jaxshade.Real(low=0, start=2.0).",
    )
    _refuse(space, np.isinf(lower) & (lower == upper), "A variable must have a finite value")
    _refuse(
        space,
        finite & ~is_open & ~np.isfinite(width),
        f"The width of the box must fit in {dtype}",
        " Rescale the problem.",
    )
    _refuse(
        space,
        (dtype == np.float32) & (lower < upper) & (width < np.maximum(16 * spacing, info.tiny)),
        "This search computes in float32, which must be able to tell the bounds apart",
        " Shift or rescale the coordinate, or search in float64.",
    )
    _refuse(
        space, are_two_pairs & ~width[are_two_pairs].any(), "Two pairs must not pin both coordinates", hint
    )
    _refuse(
        space,
        is_log & ((lower == 0) | (upper == 0) | ((lower < 0) & (upper > 0) & ~is_open)),
        "A log scale must not reach or cross zero",
        " Give a small bound in its place, or leave that bound out.",
    )
    is_lost = (np.abs(lower) < info.tiny) | (np.abs(upper) < info.tiny)
    _refuse(
        space, is_log & is_lost, f"The bounds of a log scale must fit in {dtype}", " Rescale the problem."
    )


def _warped(space: Space, ranges: list[Range], is_open: Any, x0: Any, finite: bool) -> Space:
    """With its log scales, its stretched coordinates, and the start that the variables declare."""
    if not (finite and is_open.any()) and all(isinstance(each.declared, Limits) for each in ranges):
        return space
    limits, has_start = space.limits, declares(ranges, "start")
    is_log = column(ranges, lambda each: getattr(each.declared, "log", False))
    is_stretched = (declares(ranges, "scale") | is_open.any(axis=0)) & (is_log | finite)
    start, scale = (
        column(ranges, operator.attrgetter(word)).astype(limits.dtype) for word in ("start", "scale")
    )
    declared = start
    if x0 is not None and is_stretched.any():
        given = (
            space.numbers_of(x0, "x0", rows=True).astype(limits.dtype).reshape(-1, limits.dim).mean(axis=0)
        )
        start = array_module(start, given).where(has_start, start, given)
    if is_log.any() or is_stretched.any():
        xp = array_module(limits, start)
        # On a log scale, a missing bound stands for zero where the other one, or the start, points that way.
        known = xp.where(is_open[0], xp.where(is_open[1], start, limits.upper), limits.lower)
        ends_at_zero = is_log & is_open & xp.stack([~(known < 0), known < 0])
        lower, upper = xp.where(ends_at_zero, 0, xp.stack([limits.lower, limits.upper]))
        limits = replace(limits, lower=lower, upper=upper)
        warp = Warp.of(limits, is_open, is_log, is_stretched, start, scale)
        space = replace(space, limits=limits, given_box=warp.ends, box=warp.ends, warp=warp)
    if not is_traced(space.limits, start):
        # The bounds may have been rounded inwards.
        declared = np.clip(declared, limits.lower, limits.upper)
        is_outside = has_start & (np.abs(start - declared) > np.abs(np.spacing(declared)))
        _refuse(space, is_outside, "A start must lie inside the bounds")
        _refuse(space, is_log & (start == 0), "On a log scale, a start must not be 0")
    if not is_traced(space.box):
        is_lost = is_stretched & ~np.isfinite(space.box.width)
        _refuse(space, is_lost, f"A start and a scale must be finite in {limits.dtype}")
    if not has_start.any():
        return space
    xp, box = array_module(space, declared), space.given_box
    middle = xp.where(is_stretched, 0, box.lower / 2 + box.upper / 2) if finite else 0
    return replace(space, start=xp.where(has_start, space.point_at(xp.where(has_start, declared, 1)), middle))


def _with_integers(space: Space, mask: np.ndarray, is_unordered: np.ndarray) -> Space:
    """In the box that is searched, each whole number in range owns a stretch of length 1."""
    box = space.given_box
    xp = array_module(box)
    lowest, highest = xp.ceil(box.lower), xp.floor(box.upper)
    if xp is np:
        exact = 2 ** (np.finfo(box.dtype).nmant + 1)
        _refuse(
            space,
            mask & (lowest > highest),
            "An integer coordinate must have a whole number between its bounds",
        )
        is_inexact = np.maximum(-lowest, highest) > exact
        _refuse(space, mask & is_inexact, f"An integer coordinate must stay within ±{exact:,} in {box.dtype}")
    # Traced bounds without a whole number stay reversed, and so become a status.
    margin = xp.where(lowest <= highest, 0.5, 0).astype(box.dtype)
    lower, upper = xp.where(mask, lowest - margin, box.lower), xp.where(mask, highest + margin, box.upper)
    box = Box(lower, upper, box.layout, is_unordered if is_unordered.any() else None)  # type: ignore[arg-type]
    return replace(space, box=box, integers=Integrality(mask, lowest, highest))


def _flags(space: Space, integrality: Any) -> Any:
    layout, dim = space.box.layout, space.box.dim
    if integrality is None:
        return False
    try:
        if np.isscalar(integrality):
            flags = np.full(dim, integrality)
        else:
            leaves = zip(layout.structure.flatten_up_to(integrality), layout.shapes, strict=True)
            flags = np.concatenate([np.broadcast_to(leaf, shape).ravel() for leaf, shape in leaves])
        # Other numbers are most likely the indices of the integer coordinates.
        if np.isin(flags, (0, 1)).all():
            return flags.astype(bool)
    except (TypeError, ValueError):
        pass
    example = jax.tree.map(np.ndarray.tolist, layout.unflatten(np.zeros(dim, bool)))
    raise ValueError(
        f"integrality must be one flag, or a flag for each coordinate as in {example!r:.200}, "
        f"but is {integrality!r:.200}."
    )
