"""Reading the constraints one by one, in their own units, and telling which are active or broken."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from jaxshade.core.bounds import Box
from jaxshade.problem.constraints import Constraints, excess, neighbours
from jaxshade.problem.restoration import over_rows
from jaxshade.problem.variables.warp import Warp
from jaxshade.pytree import array_module, held_constant, is_traced, module, promoting_as_numpy, static
from jaxshade.tracing.trace import Traced

# Of the change that makes a constraint active, the fraction by which an answer may miss an equality.
_MET = 1e-2


@module
class ConstraintReport:
    """One constraint at `result.x`. Each array has an entry for each of its values, or no axis if it has only one.

    Attributes:
        value: What its function returns.
        violation: By how much that lies outside its limits.
        active: Whether it holds, but is at a limit.
        broken: Whether it fails.
    """

    value: Array
    violation: Array
    active: Array
    broken: Array


@module
class Gauge:
    """In NumPy, unless something is traced.

    Attributes:
        read: `Constraints.values` of a flat point or, on the host, of each of several.
        limits: For each constraint, its lower and upper limits, and the width of the band around an equality.
    """

    #: So many points are read at a time, so that one program serves for any number. They also give the spreads.
    ROWS: ClassVar[int] = 8

    read: Callable[[Any], Any]
    limits: list[tuple[Any, Any, Any]]
    box: Box
    is_real: Any
    warp: Warp | None
    names: tuple[str | int, ...] = static()

    @staticmethod
    def of(read: Any, constraints: Constraints, equality_tol: float) -> "Gauge":
        dtype = constraints.box.dtype
        limits = [
            (c.lower, c.upper, c.has_equality.astype(dtype) * 2 * equality_tol) for c in constraints.each
        ]
        return Gauge(read, limits, constraints.box, constraints.is_real, constraints.warp, constraints.names)

    def tables(self, points: Any) -> list[Any]:
        """For each constraint, its values in a row for each of the rounded points."""
        if not isinstance(self.read, Traced):
            return [np.array(table) for table in zip(*self.read(points), strict=True)]
        read, points = held_constant((self.read, points))
        if is_traced(read, points):
            return over_rows(read, points)
        padded = np.resize(points, (-(-len(points) // self.ROWS), self.ROWS, self.box.dim))
        found = [over_rows(read, rows) for rows in padded]
        xp = array_module(found)
        return [xp.concatenate(pieces)[: len(points)] for pieces in zip(*found, strict=True)]

    @promoting_as_numpy()
    @np.errstate(invalid="ignore")
    def reports(self, points: Any, is_infeasible: Any) -> dict[Any, ConstraintReport]:
        """For each run's rounded point. A constraint is active if a tiny move of the point could reach its limit."""
        gauge, points = held_constant((self, points))
        around = [points, *neighbours(gauge.box, gauge.is_real, gauge.warp, points)]
        tables = self.tables(array_module(around).concatenate(around))
        xp, reports = array_module(gauge, tables, is_infeasible), {}
        rounding = 4 * float(np.finfo(self.box.dtype).eps)
        for name, table, (lower, upper, band) in zip(self.names, tables, gauge.limits, strict=True):
            values, *moved = table.reshape(3, len(points), -1).astype(self.box.dtype)
            change = xp.nan_to_num(xp.fmax(*(xp.abs(each - values) for each in moved)), posinf=0)
            change = change + rounding * xp.nan_to_num(xp.abs(values), posinf=0)
            amounts = excess(xp.stack(xp.broadcast_arrays(values, lower, upper)))
            broken = is_infeasible[:, None] & ~(amounts <= xp.where(lower == upper, _MET * change, 0))
            slack = xp.minimum(values - lower, upper - values)
            active = ~broken & ((slack <= change) | (upper - lower <= band + change))
            report = ConstraintReport(values, amounts, active, broken)
            reports[name] = jax.tree.map(lambda each: each[:, 0], report) if values.shape[1] == 1 else report
        return reports

    def violations(self, points: Any) -> Any:
        """The total at each rounded point."""
        tables = self.tables(points)
        xp = array_module(self, tables)
        with promoting_as_numpy(), np.errstate(invalid="ignore"):
            pairs = zip(tables, held_constant(self.limits), strict=True)
            amounts = [excess(xp.stack(xp.broadcast_arrays(table, *limits[:2]))) for table, limits in pairs]
            return xp.hstack(amounts).sum(axis=-1).astype(points.dtype)
