"""The user's constraints, in the form that the objective holds them."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxshade.core.bounds import Box
from jaxshade.ops.linalg import matmul
from jaxshade.problem.outputs import Output, Outputs
from jaxshade.problem.rounding import quantile
from jaxshade.problem.variables.kinds import Objects
from jaxshade.problem.variables.space import Space
from jaxshade.problem.variables.warp import Warp, sizes_at
from jaxshade.pytree import array_module, held_constant, is_traced, module, promoting_as_numpy, static

# By dtype, the fraction of each variable's size by which a point may be off an equality during the search.
_PRECISION = {np.dtype(np.float64): 1e-5, np.dtype(np.float32): 1e-4}
# The same of the box's width, in roundings, for a variable that is zero. And the most, for a row's `finest`.
_ROUNDINGS, _MOST = 4, 100


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """The constraint low <= fun(x, *args) <= high, where `args` are the objective's. Equal limits make an equality.

    Violations are weighted by how much each constraint varies over eight points of the box. During the search, an
    equality may be off by the effect of moving each variable by 1e-5 of its size (1e-4 in float32). Gauss-Newton steps
    then move the answer to within 1e-9 (1e-6), or else the run is `INFEASIBLE`. `equality_tol` turns all of this off.

    Attributes:
        fun: A function that returns a number or an array. `jaxshade.host` gives a costly function its own workers. A
            string instead names an entry of the objective's aux, so that one call gives the value and the constraints.
        low, high: A number, or one for each of those values. Either may be left out.
        keep_feasible: Whether the objective must not be called where this constraint is violated.

    Example:
        >>> import jaxshade as js
        >>> load = js.Constraint(lambda x, force: force / x[0], high=250)
        >>> result = js.minimize(lambda x, force: x[0], [(1, 9)], args=(1000.0,), constraints={"stress": load})
        >>> round(float(result.x[0]), 6), bool(result.constraints["stress"].active)
        (4.0, True)
    """

    fun: Callable[..., Any] | str
    low: ArrayLike | list[float] | None = None
    high: ArrayLike | list[float] | None = None
    _: dataclasses.KW_ONLY
    keep_feasible: bool | list[bool] = False


@module
class WithArgs:
    fun: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Any) -> Any:
        return self.fun(x, *self.args)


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
class Condition:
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

    def values(self, point: Any, prepare: Callable[[Any], Any]) -> Any:
        """`prepare` makes the function's own argument from the flat point."""
        x = point if isinstance(self.fun, Output) else prepare(point)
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
        names: Those of a dict, or else their places in the list.
        reported_rows: If not 0, the violation is a vector, in which a `table` of so many constraints follows the total.
    """

    each: tuple[Condition, ...]
    box: Box
    is_real: Any
    warp: Warp | None
    names: tuple[str | int, ...] = static()
    reported_rows: int = static(default=0)

    @property
    def may_bar(self) -> bool:
        return any(constraint.kept is not None for constraint in self.each)

    @property
    def outputs(self) -> list[Outputs]:
        """The costly calls that they read."""
        return list(dict.fromkeys(c.fun.outputs for c in self.each if isinstance(c.fun, Output)))

    def barring(self) -> "Constraints | None":
        """Only those that may bar a point."""
        each = tuple(c for c in self.each if c.kept is not None)
        each = tuple(dataclasses.replace(c, is_relative=c.is_relative and c.finest is not None) for c in each)
        return dataclasses.replace(self, each=each, reported_rows=0) if each else None

    @property
    def has_equality(self) -> Any:
        return functools.reduce(operator.or_, (constraint.has_equality for constraint in self.each))

    @property
    def violation_shape(self) -> tuple[int, ...]:
        return (1 + 3 * self.reported_rows,) if self.reported_rows else ()

    def __call__(self, point: Any, prepare: Callable[[Any], Any]) -> tuple[Any, Any]:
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
        return [constraint.values(point, prepare) for constraint in self.each]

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

    def measured(self, box: Box, points: Any, tables_at: Callable[[Any], list[Any]]) -> "Constraints":
        """With their scales, from points all over this box. `tables_at` gives each one's `values` at such rows."""
        xp, count, base = array_module(points, box), len(points), points[0]
        if self.has_band:
            moves = xp.where(self.is_real, box.width / 2, xp.ceil(box.width / 2))
            moved = xp.clip(
                xp.where(base + moves <= box.upper, base + moves, base - moves), box.lower, box.upper
            )
            rows = xp.where(np.eye(box.dim, dtype=bool), moved[None], base[None])
            points = xp.vstack([points, rows])

        def with_scales(c: Condition, table: Any) -> Condition:
            finest = spread = _spread(c, table[:count])
            if self.has_band:
                finest = array_module(spread).fmin(spread, _finest(c, points, table, count))
            spread, finest = held_constant((spread, finest))
            return dataclasses.replace(c, spread=spread, finest=finest)

        return dataclasses.replace(self, each=tuple(map(with_scales, self.each, tables_at(points))))

    def _least(self, constraint: Condition) -> Any:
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
        self, constraint: Condition, values: Any, point: Any, prepare: Callable[[Any], Any]
    ) -> Any:
        """A search lets an equality be off by as much as a tiny move of the point changes it: a backward error.

        That depends neither on any unit, nor on what side a constant stands, nor on how generous the box is.
        """
        xp, precision = array_module(point), _PRECISION[self.box.dtype]
        is_equality = constraint.lower == constraint.upper
        # A move may cross a jump or a pole, or change large terms by more than all of a small one.
        most = _MOST * precision * constraint.finest
        change = xp.zeros_like(values)
        if xp is jnp or np.any(is_equality & (np.abs(values - constraint.lower) <= most)):
            for moved in neighbours(self.box, self.is_real, self.warp, point):
                change = xp.fmax(change, xp.abs(constraint.values(moved, prepare) - values))
        margin = xp.where(is_equality, xp.minimum(change, most) + self._least(constraint), 0)
        return margin if xp is np else jax.lax.stop_gradient(margin)

    def rows_to_report(self, dim: int) -> int:
        """A host function is not called just to count its values, so it gets room for as many as can well be active."""
        has_unknown_size = any(constraint.lower.size == 1 for constraint in self.each)
        return sum(constraint.lower.size for constraint in self.each) + has_unknown_size * (32 + 4 * dim)


def neighbours(box: Box, is_real: Any, warp: Warp | None, point: Any) -> Iterator[Any]:
    """Two points in unrelated directions, since one may happen to run along a constraint.

    Each variable moves by `_PRECISION` of its size, which is its magnitude or, if that is less, its range.
    """
    xp, rounding = array_module(box, warp, point), _ROUNDINGS * float(np.finfo(box.dtype).eps)
    lengths = _PRECISION[box.dtype] * sizes_at(box, warp, point) + rounding * (xp.abs(point) + box.width)
    for direction in _directions(box.dim).astype(box.dtype):
        move = xp.where(is_real, direction * lengths, 0)
        is_inside = (box.lower <= point + move) & (point + move <= box.upper)
        yield xp.clip(point + xp.where(is_inside, move, -move), box.lower, box.upper)


@functools.cache
def _directions(dim: int) -> np.ndarray:
    """One is all up, and the other up and down in turn."""
    lengths = np.random.RandomState(0).uniform(0.5, 1, (2, dim))
    return lengths * np.stack([np.ones(dim), (-1) ** np.arange(dim)])


@promoting_as_numpy()
def _spread(constraint: Condition, table: Any) -> Any:
    """For each column, the median difference between values, or the median excess if that is larger, or else 1."""
    xp = array_module(constraint, table)

    def median(amounts: Any) -> Any:
        return quantile(amounts, (amounts > 0) & (amounts < np.inf), 0.5, 0)

    with np.errstate(invalid="ignore"):
        failures = excess(
            xp.stack(xp.broadcast_arrays(table, constraint.lower[None], constraint.upper[None]))
        )
        spread = xp.maximum(median(xp.abs(table - xp.roll(table, 1, axis=0))), median(failures))
    return xp.where(spread > 0, spread, 1).astype(constraint.lower.dtype)


@promoting_as_numpy()
@np.errstate(all="ignore")
def _finest(constraint: Condition, points: Any, table: Any, count: int) -> Any:
    """For each column, the least term or the constant of a linearisation, among those that are more than rounding.

    After `count` points come those that differ from the first in one coordinate each.
    """
    xp, base = array_module(constraint, points, table), points[0][:, None]
    moves, terms = xp.diagonal(points[count:])[:, None] - base, table[count:] - table[0]
    reaches = xp.where((moves != 0) & (terms != 0), base / moves, 0)
    constant = constraint.lower - table[0] + (terms * reaches).sum(axis=0)
    size = xp.abs(table[0]) + (xp.abs(terms) * (1 + xp.abs(reaches))).sum(axis=0)
    rounding = _ROUNDINGS * float(np.finfo(points.dtype).eps) * size
    parts = xp.abs(xp.vstack([terms, constant]))
    is_seen = xp.vstack([parts[:-1] > rounding, parts[-1] > rounding * (1 + xp.abs(reaches).sum(axis=0))])
    least = rounding / (_MOST * _PRECISION[points.dtype])
    return xp.maximum(xp.where(is_seen, parts, np.inf).min(axis=0), least).astype(points.dtype)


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


def named_constraints(constraints: Any) -> dict[Any, Any]:
    """One, a list or a dict of them, by their names or places."""
    if not isinstance(constraints, Mapping):
        is_several = isinstance(constraints, list | tuple)
        return dict(enumerate(constraints if is_several else [] if constraints is None else [constraints]))
    if not all(isinstance(name, str) for name in constraints):
        raise TypeError(f"The names of constraints must be strings, but are {list(constraints)!r:.200}.")
    return dict(constraints)


def as_constraints(
    constraints: Any, space: Space, equality_tol: float | None, args: tuple[Any, ...] = ()
) -> Constraints | None:
    """Without `equality_tol` they still need their spreads."""
    named = named_constraints(constraints)
    each = tuple(_as_condition(name, given, space, equality_tol, args) for name, given in named.items())
    return Constraints(each, space.given_box, space.is_real, space.warp, tuple(named)) if each else None


def _function_and_limits(
    name: Any, constraint: Any, space: Space, args: tuple[Any, ...]
) -> tuple[Any, Any, Any]:
    if isinstance(constraint, Constraint):
        low, high = constraint.low, constraint.high
        if not (callable(constraint.fun) or isinstance(constraint.fun, str)) or (
            low is None and high is None
        ):
            raise TypeError(
                f"The constraint {name!r} needs a function and a limit, as in jaxshade.Constraint(g, high=0), "
                f"but is {constraint!r:.200}."
            )
        return (
            constraint.fun if isinstance(constraint.fun, str) else WithArgs(constraint.fun, args),
            -np.inf if low is None else low,
            np.inf if high is None else high,
        )
    if not (hasattr(constraint, "lb") and hasattr(constraint, "ub")):
        raise TypeError(
            "A constraint must be a jaxshade.Constraint, or a LinearConstraint, NonlinearConstraint or Bounds from "
            f"scipy.optimize, but {name!r} is {constraint!r}. For g(x) <= 0, write "
            "NonlinearConstraint(g, -numpy.inf, 0); for g(x) >= 0, which is what the type 'ineq' means, "
            "NonlinearConstraint(g, 0, numpy.inf)."
        )
    if not hasattr(constraint, "A"):
        return getattr(constraint, "fun", _itself), constraint.lb, constraint.ub
    matrix = constraint.A.toarray() if hasattr(constraint.A, "toarray") else np.asarray(constraint.A)
    if any(isinstance(kind, Objects) or getattr(kind, "text", None) for kind in space.kinds):
        raise TypeError(
            f"The LinearConstraint {name!r} needs all variables to be numbers. Write it as a function."
        )
    if matrix.shape[-1] != (columns := space.size):
        raise ValueError(
            f"A LinearConstraint needs {columns} columns, one for each number in x, but has shape {matrix.shape}."
        )
    return _Product(matrix.astype(space.box.dtype)), constraint.lb, constraint.ub


def _as_condition(
    name: Any, constraint: Any, space: Space, equality_tol: float | None, args: tuple[Any, ...]
) -> Condition:
    box, (fun, *limits) = space.box, _function_and_limits(name, constraint, space, args)
    keep_feasible = np.asarray(getattr(constraint, "keep_feasible", False), bool).ravel()
    xp = array_module(limits)
    lower, upper, kept = xp.broadcast_arrays(
        *(xp.asarray(side, box.dtype).ravel() for side in limits), keep_feasible
    )
    if xp is np and not np.all(lower <= upper):
        raise ValueError(
            f"A constraint's lower limits must not exceed its upper ones, but {name!r} has {lower} and {upper}."
        )
    margin = xp.where(lower == upper, equality_tol or 0, 0).astype(box.dtype)
    kept = kept if keep_feasible.any() else None
    has_equality = xp.any(lower == upper)
    is_relative = equality_tol is None and (xp is jnp or bool(has_equality))
    return Condition(fun, lower - margin, upper + margin, has_equality, kept, is_relative=is_relative)
