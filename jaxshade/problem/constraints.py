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
from jaxshade.ops.rows import matmul
from jaxshade.problem.narrowing import check_array
from jaxshade.pytree import array_module, is_traced, module, static


def _flat(tree: Any, xp: Any) -> Any:
    return xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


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
    """lower <= fun(x) <= upper. The objective is not to be called where a row that is `kept` fails."""

    fun: Callable[[Any], Any]
    lower: Any
    upper: Any
    has_equality: Any
    kept: Any = None

    def values(self, x: Any) -> Any:
        return _flat(self.fun(x), array_module(x))

    def excess(self, values: Any) -> Any:
        """By how much each row fails."""
        xp = array_module(values, self.lower, self.upper)
        if self.lower.size not in (1, values.size):
            raise ValueError(
                f"A constraint returns {values.size} values, but has {self.lower.size} pairs of limits."
            )
        nearest = xp.clip(values, self.lower, self.upper)
        return xp.abs(xp.where(values == nearest, 0, values) - xp.where(values == nearest, 0, nearest))

    def readings(self, values: Any) -> Any:
        xp = array_module(values, self.lower, self.upper)
        return xp.stack(xp.broadcast_arrays(values, self.lower, self.upper))


@module
class Constraints:
    """All constraints. Gives the total violation at a point, and whether that is barred (None if none can be).

    Attributes:
        reported_rows: If not 0, the violation is a vector, in which readings with so many rows follow the total.
    """

    each: tuple[Constraint, ...]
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

    def __call__(self, x: Any, prepare: Callable[[Any], Any] = _itself) -> tuple[Any, Any]:
        """`prepare` makes each constraint's own argument from x."""
        violation, barred, readings = 0, None, []
        for constraint in self.each:
            excess = constraint.excess(values := constraint.values(prepare(x)))
            violation = violation + excess.sum()
            if constraint.kept is not None:
                broken = (constraint.kept & (excess != 0)).any()
                barred = broken if barred is None else barred | broken
            if self.reported_rows:
                readings.append(constraint.readings(values))
        if self.reported_rows:
            return np.append(violation, _in_rows(np.hstack(readings), self.reported_rows)), barred
        return violation, barred

    def readings(self, x: Any) -> Any:
        """In JAX, (3, M): each row's value, lower limit and upper limit."""
        return jnp.hstack([constraint.readings(constraint.values(x)) for constraint in self.each])

    def rows_to_report(self, dim: int) -> int:
        """A host function is not called just to count its values, so it gets room for as many as can well be active."""
        has_unknown_size = any(constraint.lower.size == 1 for constraint in self.each)
        return sum(constraint.lower.size for constraint in self.each) + has_unknown_size * (32 + 4 * dim)


def _in_rows(readings: np.ndarray, rows: int) -> np.ndarray:
    """Spare rows have no limits. If there are too few, each reports the worst excess among some neighbours."""
    values, lower, upper = readings
    table = np.array([[0], [-np.inf], [np.inf]]).repeat(rows, axis=1)
    if len(values) <= rows:
        table[:, : len(values)] = readings
    else:
        starts = np.arange(rows) * len(values) // rows
        table[0], table[2] = np.maximum.reduceat(np.fmax(values - upper, lower - values), starts), 0
    return table


def as_constraints(constraints: Any, box: Box, equality_tol: float) -> Constraints | None:
    if not isinstance(constraints, list | tuple):
        constraints = [] if constraints is None else [constraints]
    each = tuple(_as_constraint(constraint, box, equality_tol) for constraint in constraints)
    return Constraints(each) if each else None


def _as_constraint(constraint: Any, box: Box, equality_tol: float) -> Constraint:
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
        check_array("a LinearConstraint's matrix", matrix, box.dtype)
        fun = _Product(matrix.astype(box.dtype))
    keep_feasible = np.asarray(getattr(constraint, "keep_feasible", False), bool).ravel()
    xp = array_module(constraint.lb, constraint.ub)
    if xp is np:
        check_array("a constraint's limits", np.append(constraint.lb, constraint.ub), box.dtype)
    lower, upper, kept = xp.broadcast_arrays(
        *(xp.asarray(side, box.dtype).ravel() for side in (constraint.lb, constraint.ub)), keep_feasible
    )
    if xp is np and not np.all(lower <= upper):
        raise ValueError(
            f"A constraint's lower limits must not exceed its upper ones, but they are {lower} and {upper}."
        )
    margin = xp.where(lower == upper, equality_tol, 0).astype(box.dtype)
    kept = kept if keep_feasible.any() else None
    return Constraint(fun, lower - margin, upper + margin, xp.any(lower == upper), kept)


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
