"""SciPy's three kinds of constraint, read at many points."""

from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

#: By how much an equality may be off, as a share of its right side or of 1. Rounding alone breaks an exact one.
_EQUALITY_TOLERANCE = 1e-8


class Constraints:
    """A *reading* is the row of all their values at one point."""

    def __init__(self, constraints: Any, vectorized: bool, example: np.ndarray) -> None:
        self._each = list(constraints) if hasattr(constraints, "__len__") else [constraints]
        self._vectorized = vectorized
        for each in self._each:
            if not isinstance(each, Bounds | LinearConstraint | NonlinearConstraint):
                raise ValueError(
                    "constraints must be a NonlinearConstraint, a LinearConstraint, Bounds or a list of those, "
                    f"but has {each!r:.100}."
                )
        self._counts = [self._read(each, example[None]).shape[1] for each in self._each]
        self.lower, self.upper = self._side("lb"), self._side("ub")
        self.is_equality = self.lower == self.upper
        self._allowed = np.where(self.is_equality, _EQUALITY_TOLERANCE * np.maximum(np.abs(self.lower), 1), 0)

    def __bool__(self) -> bool:
        return bool(self._each)

    def readings(self, points: np.ndarray) -> np.ndarray:
        readings = np.hstack([np.zeros((len(points), 0)), *(self._read(each, points) for each in self._each)])
        if readings.shape[1] != len(self.lower):
            raise RuntimeError(
                f"The constraints returned {len(self.lower)} values, and now {readings.shape[1]}."
            )
        return readings

    def slacks(self, readings: np.ndarray) -> np.ndarray:
        """The distance to the nearer bound, which is negative outside. NaN is infinitely far outside."""
        with np.errstate(invalid="ignore"):
            slacks = np.fmin(readings - self.lower, self.upper - readings)
        return np.where(np.isnan(slacks), -np.inf, slacks)

    def violations(self, points: np.ndarray) -> np.ndarray:
        """The total at each point, which is 0 where it is feasible."""
        return np.maximum(-self.slacks(self.readings(points)) - self._allowed, 0).sum(axis=1)

    def report(self, x: np.ndarray) -> tuple[dict[str, Any], bool]:
        """The fields of a result, and whether x is feasible."""
        excess = np.maximum(-self.slacks(self.readings(x[None]))[0], 0) + 0.0
        most = excess.max(initial=0)
        fields = {
            "constr": np.split(excess, np.cumsum(self._counts)[:-1]),
            "constr_violation": most,
            "maxcv": most,
        }
        return fields, bool(np.all(excess <= self._allowed))

    def _side(self, name: str) -> np.ndarray:
        sides = [np.zeros(0)]
        for each, count in zip(self._each, self._counts, strict=True):
            side = np.asarray(getattr(each, name), float).ravel()
            if side.size not in (1, count):
                raise ValueError(f"A constraint has {count} values, but {side.size} in its {name}.")
            sides.append(np.broadcast_to(side, count))
        return np.concatenate(sides)

    def _read(self, constraint: Any, points: np.ndarray) -> np.ndarray:
        if isinstance(constraint, Bounds):
            return points
        if isinstance(constraint, LinearConstraint):
            # One by one, since a point on the boundary must not change sides with the size of its batch.
            return np.array([np.ravel(constraint.A @ x) for x in points])
        if not self._vectorized:
            return np.array([np.asarray(constraint.fun(x), float).ravel() for x in points.copy()])
        values = np.asarray(constraint.fun(points.T.copy()), float)
        if len(points) > 1 and (values.ndim > 2 or values.shape[-1:] != (len(points),)):
            raise RuntimeError(
                f"An array returned from a Constraint has the wrong shape: with vectorized=True and {len(points)} "
                f"points it must be (M, {len(points)}), but is {values.shape}."
            )
        return values.reshape(-1, len(points)).T
