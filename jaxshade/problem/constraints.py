"""SciPy's constraints and integrality, in the form that the objective holds them."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxshade.core.bounds import Box
from jaxshade.core.objective import Integrality
from jaxshade.ops.linalg import matmul
from jaxshade.problem.rounding import quantile
from jaxshade.pytree import array_module, is_traced, module, promoting_as_numpy, static

# By dtype, the fraction of each variable's size by which a point may be off an equality during the search.
_PRECISION = {np.dtype(np.float64): 1e-5, np.dtype(np.float32): 1e-4}
# The same of the box's width, in roundings, for a variable that is zero. And the most, for a row's `finest`.
_ROUNDINGS, _MOST = 4, 100


def _flat(tree: Any, xp: Any) -> Any:
    leaves = jax.tree.leaves(tree)
    if xp is np:
        leaves = [
            np.ma.filled(np.ma.asarray(leaf, float), np.nan) if np.ma.is_masked(leaf) else leaf
            for leaf in leaves
        ]
    flat = xp.concatenate([xp.ravel(leaf) for leaf in leaves])
    return flat if flat.dtype.kind == "f" else flat.astype(float)


@module
class _Product:
    matrix: Any

    def __call__(self, x: Any) -> Any:
        if is_traced(x):
            return matmul(self.matrix, _flat(x, jnp))
        return self.matrix @ _flat(x, np)


def _itself(x: Any) -> Any:
    return x


@module
class Constraint:
    """lower <= fun(x) <= upper. The objective is not to be called where a row that is `kept` fails.

    Attributes:
        spread: How much each row varies over the box. Its excess counts in this unit, or with None in its own.
        finest: Each row's spread, or its least term or its constant if that is less. No tolerance may hide that.
        is_relative: Whether it may have equalities whose limits do not yet include a tolerance.
    """

    fun: Callable[[Any], Any]
    lower: Any
    upper: Any
    has_equality: Any
    kept: Any = None
    spread: Any = None
    finest: Any = None
    is_relative: bool = static(default=False)

    def values(self, x: Any) -> Any:
        values = _flat(self.fun(x), array_module(x))
        if self.lower.size not in (1, values.size):
            raise ValueError(
                f"A constraint returns {values.size} values, but has {self.lower.size} pairs of limits."
            )
        return values


def excess(table: Any) -> Any:
    """By how much each row fails, from (3, M) values, lower limits and upper limits."""
    xp, (values, lower, upper) = array_module(table), table
    nearest = xp.clip(values, lower, upper)
    return xp.abs(xp.where(values == nearest, 0, values) - xp.where(values == nearest, 0, nearest))


@module
class Constraints:
    """All constraints. Gives the total violation at a flat point, and whether that is barred (None if none can be).

    Attributes:
        is_real: Which coordinates of the box may be moved a little.
        reported_rows: If not 0, the violation is a vector, in which a `table` of so many constraints follows the total.
    """

    each: tuple[Constraint, ...]
    box: Box
    is_real: Any
    reported_rows: int = static(default=0)

    @property
    def may_bar(self) -> bool:
        return any(constraint.kept is not None for constraint in self.each)

    @property
    def has_equality(self) -> Any:
        return functools.reduce(operator.or_, (constraint.has_equality for constraint in self.each))

    @property
    def violation_shape(self) -> tuple[int, ...]:
        return (1 + 3 * self.reported_rows,) if self.reported_rows else ()

    def __call__(self, point: Any, prepare: Callable[[Any], Any]) -> tuple[Any, Any]:
        """`prepare` makes each constraint's own argument from a flat point."""
        violation, barred, table = 0, None, self._each_table(point, prepare)
        for constraint, own in zip(self.each, table, strict=True):
            amounts = excess(own)
            violation = (
                violation + (amounts if constraint.spread is None else amounts / constraint.spread).sum()
            )
            if constraint.kept is not None:
                broken = (constraint.kept & (amounts != 0)).any()
                barred = broken if barred is None else barred | broken
        if self.reported_rows:
            return np.append(violation, _in_rows(np.hstack(table), self.reported_rows)), barred
        return violation, barred

    def values(self, point: Any, prepare: Callable[[Any], Any]) -> list[Any]:
        return [constraint.values(prepare(point)) for constraint in self.each]

    def table(self, point: Any, prepare: Callable[[Any], Any]) -> Any:
        """(3, M): each row's value, lower limit and upper limit."""
        return array_module(point).hstack(self._each_table(point, prepare))

    def exact_table(self, point: Any, prepare: Callable[[Any], Any]) -> Any:
        """(4, M): each row's value, its limits as they were given, and what rounding may leave of an equality."""
        xp, pairs = array_module(point), zip(self.each, self.values(point, prepare), strict=True)
        rows = [xp.broadcast_arrays(values, c.lower, c.upper, self._least(c)) for c, values in pairs]
        return xp.hstack([xp.stack(row) for row in rows]).astype(point.dtype)

    @property
    def has_band(self) -> bool:
        """Whether a search may count a point as feasible that is off an equality by more than rounding."""
        return any(constraint.is_relative for constraint in self.each) and bool(self.is_real.any())

    def measured(self, points: Any, tables_at: Callable[[Any], list[Any]]) -> "Constraints":
        """With their scales, from points all over the box. `tables_at` gives each one's `values` at such rows."""
        xp, box, count, base = array_module(points, self.box), self.box, len(points), points[0]
        if self.has_band:
            moves = xp.where(self.is_real, box.width / 2, xp.ceil(box.width / 2))
            moved = xp.clip(
                xp.where(base + moves <= box.upper, base + moves, base - moves), box.lower, box.upper
            )
            rows = xp.where(np.eye(box.dim, dtype=bool), moved[None], base[None])
            points = xp.vstack([points, rows])

        def with_scales(c: Constraint, table: Any) -> Constraint:
            finest = spread = _spread(c, table[:count])
            if self.has_band:
                finest = array_module(spread).fmin(spread, _finest(c, points, table, count))
            return dataclasses.replace(c, spread=spread, finest=finest)

        return dataclasses.replace(self, each=tuple(map(with_scales, self.each, tables_at(points))))

    def _least(self, constraint: Constraint) -> Any:
        # Whole numbers cannot be moved, so only the spread tells the size of their terms.
        has_integers = (~self.is_real).any().astype(self.box.dtype)
        size = abs(constraint.lower) + (constraint.spread if constraint.is_relative else 0) * has_integers
        return _ROUNDINGS * float(np.finfo(self.box.dtype).eps) * size

    def _each_table(self, point: Any, prepare: Callable[[Any], Any]) -> list[Any]:
        xp, table = array_module(point), []
        for constraint, values in zip(self.each, self.values(point, prepare), strict=True):
            margin = self._tolerance(constraint, values, point, prepare) if constraint.is_relative else 0
            table.append(
                xp.stack(xp.broadcast_arrays(values, constraint.lower - margin, constraint.upper + margin))
            )
        return table

    def _tolerance(
        self, constraint: Constraint, values: Any, point: Any, prepare: Callable[[Any], Any]
    ) -> Any:
        """A search lets an equality be off by as much as a tiny move of the point changes it: a backward error.

        That depends neither on any unit, nor on what side a constant stands, nor on how generous the box is. Each
        variable moves by `_PRECISION` of its size, which is its magnitude or, if that is less, its range. Two moves in
        unrelated directions are tried, since one may happen to run along the constraint.
        """
        xp, box, is_equality = array_module(point), self.box, constraint.lower == constraint.upper
        precision, rounding = _PRECISION[box.dtype], _ROUNDINGS * float(np.finfo(box.dtype).eps)
        # A move may cross a jump or a pole, or change large terms by more than all of a small one.
        most = _MOST * precision * constraint.finest
        change = xp.zeros_like(values)
        if xp is jnp or np.any(is_equality & (np.abs(values - constraint.lower) <= most)):
            sizes = precision * xp.minimum(xp.abs(point), box.width) + rounding * (xp.abs(point) + box.width)
            for direction in _directions(box.dim).astype(box.dtype):
                move = xp.where(self.is_real, direction * sizes, 0)
                is_inside = (box.lower <= point + move) & (point + move <= box.upper)
                moved = xp.clip(point + xp.where(is_inside, move, -move), box.lower, box.upper)
                change = xp.fmax(change, xp.abs(constraint.values(prepare(moved)) - values))
        margin = xp.where(is_equality, xp.minimum(change, most) + self._least(constraint), 0)
        return margin if xp is np else jax.lax.stop_gradient(margin)

    def rows_to_report(self, dim: int) -> int:
        """A host function is not called just to count its values, so it gets room for as many as can well be active."""
        has_unknown_size = any(constraint.lower.size == 1 for constraint in self.each)
        return sum(constraint.lower.size for constraint in self.each) + has_unknown_size * (32 + 4 * dim)


@functools.cache
def _directions(dim: int) -> np.ndarray:
    """One is all up, and the other up and down in turn."""
    lengths = np.random.RandomState(0).uniform(0.5, 1, (2, dim))
    return lengths * np.stack([np.ones(dim), (-1) ** np.arange(dim)])


@promoting_as_numpy()
def _spread(constraint: Constraint, table: Any) -> Any:
    """For each column, the median difference between values, or the median excess if that is larger, or else 1."""
    xp = array_module(constraint, table)

    def median(sizes: Any) -> Any:
        return quantile(sizes, (sizes > 0) & (sizes < np.inf), 0.5, 0)

    with np.errstate(invalid="ignore"):
        failures = excess(
            xp.stack(xp.broadcast_arrays(table, constraint.lower[None], constraint.upper[None]))
        )
        spread = xp.maximum(median(xp.abs(table - xp.roll(table, 1, axis=0))), median(failures))
    return xp.where(spread > 0, spread, 1).astype(constraint.lower.dtype)


@promoting_as_numpy()
@np.errstate(all="ignore")
def _finest(constraint: Constraint, points: Any, table: Any, count: int) -> Any:
    """For each column, the least term or the constant of a linearisation, among those that are more than rounding.

    After `count` points come those that differ from the first in one coordinate each.
    """
    xp, base = array_module(constraint, points, table), points[0][:, None]
    moves, terms = xp.diagonal(points[count:])[:, None] - base, table[count:] - table[0]
    reaches = xp.where((moves != 0) & (terms != 0), base / moves, 0)
    constant = constraint.lower - table[0] + (terms * reaches).sum(axis=0)
    size = xp.abs(table[0]) + (xp.abs(terms) * (1 + xp.abs(reaches))).sum(axis=0)
    rounding = _ROUNDINGS * float(np.finfo(points.dtype).eps) * size
    sizes = xp.abs(xp.vstack([terms, constant]))
    is_seen = xp.vstack([sizes[:-1] > rounding, sizes[-1] > rounding * (1 + xp.abs(reaches).sum(axis=0))])
    least = rounding / (_MOST * _PRECISION[points.dtype])
    return xp.maximum(xp.where(is_seen, sizes, np.inf).min(axis=0), least).astype(points.dtype)


def _in_rows(given: np.ndarray, rows: int) -> np.ndarray:
    """Spare rows have no limits. If there are too few, each reports the worst excess among some neighbours."""
    values, lower, upper = given
    table = np.array([[0], [-np.inf], [np.inf]]).repeat(rows, axis=1)
    if len(values) <= rows:
        table[:, : len(values)] = given
    else:
        starts = np.arange(rows) * len(values) // rows
        table[0], table[2] = np.maximum.reduceat(np.fmax(values - upper, lower - values), starts), 0
    return table


def as_constraints(
    constraints: Any, box: Box, integers: Integrality | None, equality_tol: float | None
) -> Constraints | None:
    """Without `equality_tol` they still need their spreads."""
    if not isinstance(constraints, list | tuple):
        constraints = [] if constraints is None else [constraints]
    each = tuple(_as_constraint(constraint, box, equality_tol) for constraint in constraints)
    is_real = np.ones(box.dim, bool) if integers is None else ~integers.mask
    return Constraints(each, box, is_real) if each else None


def _as_constraint(constraint: Any, box: Box, equality_tol: float | None) -> Constraint:
    if not (hasattr(constraint, "lb") and hasattr(constraint, "ub")):
        raise TypeError(
            "A constraint must be a LinearConstraint, NonlinearConstraint or Bounds from scipy.optimize, but got "
            f"{constraint!r}. For g(x) <= 0, write NonlinearConstraint(g, -numpy.inf, 0); for g(x) >= 0, which "
            "is what the type 'ineq' means, NonlinearConstraint(g, 0, numpy.inf)."
        )
    fun = getattr(constraint, "fun", _itself)
    if hasattr(constraint, "A"):
        matrix = constraint.A.toarray() if hasattr(constraint.A, "toarray") else np.asarray(constraint.A)
        if matrix.shape[-1] != box.dim:
            raise ValueError(
                f"A LinearConstraint needs {box.dim} columns, one for each coordinate, but has shape {matrix.shape}."
            )
        fun = _Product(matrix.astype(box.dtype))
    keep_feasible = np.asarray(getattr(constraint, "keep_feasible", False), bool).ravel()
    xp = array_module(constraint.lb, constraint.ub)
    lower, upper, kept = xp.broadcast_arrays(
        *(xp.asarray(side, box.dtype).ravel() for side in (constraint.lb, constraint.ub)), keep_feasible
    )
    if xp is np and not np.all(lower <= upper):
        raise ValueError(
            f"A constraint's lower limits must not exceed its upper ones, but they are {lower} and {upper}."
        )
    margin = xp.where(lower == upper, equality_tol or 0, 0).astype(box.dtype)
    kept = kept if keep_feasible.any() else None
    has_equality = xp.any(lower == upper)
    is_relative = equality_tol is None and (xp is jnp or bool(has_equality))
    return Constraint(fun, lower - margin, upper + margin, has_equality, kept, is_relative=is_relative)


def with_integers(box: Box, integrality: Any) -> tuple[Box, Integrality | None]:
    """The box to search, in which each whole number in range owns a stretch of length 1, and the rounding."""
    if integrality is None:
        return box, None
    mask = _integer_mask(box, integrality)
    if not mask.any():
        return box, None
    xp = array_module(box)
    lowest, highest = xp.ceil(box.lower), xp.floor(box.upper)
    if xp is np:
        exact = 2 ** (np.finfo(box.dtype).nmant + 1)
        for bad, rule in (
            (lowest > highest, "must have a whole number between its bounds"),
            (np.maximum(-lowest, highest) > exact, f"must stay within ±{exact:,} in {box.dtype}"),
        ):
            for i in np.flatnonzero(mask & bad)[:1]:
                raise ValueError(
                    f"An integer coordinate {rule}, but {box.layout.name(i)} has ({box.lower[i]}, {box.upper[i]})."
                )
    # Traced bounds without a whole number stay reversed, and so become a status.
    margin = xp.where(lowest <= highest, 0.5, 0).astype(box.dtype)
    lower, upper = xp.where(mask, lowest - margin, box.lower), xp.where(mask, highest + margin, box.upper)
    return dataclasses.replace(box, lower=lower, upper=upper), Integrality(mask, lowest, highest)


def _integer_mask(box: Box, integrality: Any) -> np.ndarray:
    layout = box.layout
    try:
        if np.isscalar(integrality):
            flags = np.full(box.dim, integrality)
        else:
            leaves = zip(layout.structure.flatten_up_to(integrality), layout.shapes, strict=True)
            flags = np.concatenate([np.broadcast_to(leaf, shape).ravel() for leaf, shape in leaves])
        # Other numbers are most likely the indices of the integer coordinates.
        if np.isin(flags, (0, 1)).all():
            return flags.astype(bool)
    except (TypeError, ValueError):
        pass
    example = jax.tree.map(np.ndarray.tolist, layout.unflatten(np.zeros(box.dim, bool)))
    raise ValueError(
        f"integrality must be one flag, or a flag for each coordinate as in {example!r:.200}, "
        f"but is {integrality!r:.200}."
    )
