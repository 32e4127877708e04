"""SciPy's three kinds of constraint, evaluated at many points."""

from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from jaxshade.scipy.objective import as_floats, in_full_precision, is_compiled
from jaxshade.scipy.space import Space

#: An equality holds if moving each variable by this fraction of its size, and a few roundings, changes it by more.
_TOLERANCE, _ROUNDING = 1e-9, 2 * np.finfo(float).eps


class Constraints:
    """Each scalar constraint is a column of `values`. The first population gives it a scale, so its unit is free."""

    def __init__(self, constraints: Any, vectorized: bool, space: Space, population: np.ndarray) -> None:
        self._each = list(constraints) if hasattr(constraints, "__len__") else [constraints]
        self._vectorized, self.space, self._key = vectorized, space, object()
        for each in self._each:
            if not isinstance(each, Bounds | LinearConstraint | NonlinearConstraint):
                raise ValueError(
                    "constraints must be a NonlinearConstraint, a LinearConstraint, Bounds or a list of those, "
                    f"but has {each!r:.100}."
                )
        self.compiled = [each.fun for each in self._each if is_compiled(getattr(each, "fun", None))]
        self._counts = [self._evaluate(each, population[:1]).shape[1] for each in self._each]
        self.lower, self.upper = self._side("lb"), self._side("ub")
        self.is_equality = self.lower == self.upper
        distinct = [np.unique(column[np.isfinite(column)]) for column in self.values(population).T]
        self.scales = np.array(
            [np.ptp(np.quantile(each, [0.25, 0.75])) if len(each) > 1 else 1 for each in distinct]
        )

    def __bool__(self) -> bool:
        return bool(self._each)

    def values(self, points: np.ndarray) -> np.ndarray:
        values = np.hstack([points[:, :0], *[self._evaluate(each, points) for each in self._each]])
        if values.shape[1] != len(self.lower):
            raise RuntimeError(
                f"The constraints returned {len(self.lower)} values, and now {values.shape[1]}."
            )
        return values

    def excess(self, values: np.ndarray) -> np.ndarray:
        """How far each value is outside its bounds, which for NaN is infinitely far."""
        with np.errstate(invalid="ignore"):
            excess = np.fmax(np.fmax(self.lower - values, values - self.upper), 0)
        return np.where(np.isnan(values), np.inf, excess)

    @np.errstate(invalid="ignore", over="ignore")
    def violations(self, points: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """The scaled total at each point, which is 0 where it is feasible."""
        values = self.values(points) if values is None else values
        space, excess = self.space, self.excess(values)
        # A constraint that is computed in float32 can come no nearer.
        excess[self.is_equality & (values == self.lower.astype(np.float32))] = 0
        allowed, roundings = np.zeros_like(excess), _ROUNDING * (np.abs(points) + space.half_width)
        moves = roundings + space.is_real * _TOLERANCE * space.sizes(points)
        for i in np.flatnonzero(space.is_free):
            rows = np.flatnonzero((self.is_equality & (excess > allowed)).any(axis=1))
            if not len(rows):
                break
            step = 1 if space.is_whole[i] else moves[rows, i]
            ends = [self.values(space.moved(points[rows], i, sign * step)) for sign in (1, -1)]
            # The smaller change counts, since a jump or a pole excuses nothing.
            change = np.abs(ends - values[rows]).min(axis=0) * (moves[rows, i] / step)[:, None]
            allowed[rows] += np.where(self.is_equality & np.isfinite(change), change, 0)
        return (np.where(excess > allowed, excess, 0) / self.scales).sum(axis=1)

    def report(self, x: np.ndarray) -> dict[str, Any]:
        """The fields of a result."""
        excess = self.excess(self.values(x[None]))[0] + 0.0
        most = excess.max(initial=0)
        each = np.split(excess, np.cumsum(self._counts)[:-1])
        return {"constr": each, "constr_violation": most, "maxcv": most} if self else {}

    def _side(self, name: str) -> np.ndarray:
        sides = [np.zeros(0)]
        for each, count in zip(self._each, self._counts, strict=True):
            side = np.asarray(getattr(each, name), float).ravel()
            if side.size not in (1, count):
                raise ValueError(f"A constraint has {count} values, but {side.size} in its {name}.")
            sides.append(np.broadcast_to(side, count))
        return np.concatenate(sides)

    def _evaluate(self, constraint: Any, points: np.ndarray) -> np.ndarray:
        if isinstance(constraint, Bounds):
            return points
        if isinstance(constraint, LinearConstraint):
            # One by one, since a point on the boundary must not change sides with the size of its batch.
            return np.array([constraint.A @ x for x in points]).reshape(len(points), -1)
        fun = in_full_precision(constraint.fun, self._key)
        if not self._vectorized:
            return np.array([as_floats(fun(x)).ravel() for x in points.copy()])
        values = as_floats(fun(points.T.copy()))
        if len(points) > 1 and (values.ndim > 2 or values.shape[-1:] != (len(points),)):
            raise RuntimeError(
                f"An array returned from a Constraint has the wrong shape: with vectorized=True and {len(points)} "
                f"points it must be (M, {len(points)}), but is {values.shape}."
            )
        return values.reshape(-1, len(points)).T
