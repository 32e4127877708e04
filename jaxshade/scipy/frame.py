"""The coordinates in which the polish works."""

import numpy as np
from scipy.optimize import Bounds

from jaxshade.scipy.constraints import Constraints
from jaxshade.scipy.objective import Batch
from jaxshade.scipy.space import Space

#: The least step of central differences, in units.
LEAST_STEP = 1e-5
#: Uneven, so that rounding errors along a line have no pattern.
_OFFSETS = np.sqrt([0, 2, 7, 11, 23, 37, 59])
_OFF_CUBIC = np.eye(len(_OFFSETS)) - np.vander(_OFFSETS, 4) @ np.linalg.pinv(np.vander(_OFFSETS, 4))
# A population that has collapsed has no spread left, so a unit is at least this share of |x|, and of the box.
_LEAST_UNIT, _LEAST_UNIT_IN_BOX = 1e-4, 1e-14
#: What stands for a number that is not finite, in units.
WALL = 1e10


class Lost(Exception):
    """A descent can go no further."""


class Frame:
    """Its variables z are the real coordinates' offsets from the best member, in units of the members' spread.

    A single member has none, so its own size counts.

    SciPy's own polish has absolute steps and tolerances, so how far it gets depends on the problem's units.
    """

    def __init__(self, space: Space, members: np.ndarray, constraints: Constraints) -> None:
        self._space, self._origin, self._constraints = space, members[0], constraints
        real = space.is_real
        spread = np.std(space.shares(members) * 2, axis=0) * space.half_width
        least = np.maximum(_LEAST_UNIT * np.abs(members[0]), _LEAST_UNIT_IN_BOX * space.half_width)
        # Members that have gathered to meet constraints say nothing of the objective.
        least = np.maximum(least, 0.2 * bool(constraints or len(members) == 1) * space.sizes(members[0]))
        self.unit = np.minimum(np.maximum(spread, least), space.half_width)[real]
        self.box = Bounds(*((end[real] - members[0, real]) / self.unit for end in (space.lower, space.upper)))
        self.step = LEAST_STEP
        self.fit_step_to(self._readings)
        slopes = np.abs(self.slopes(self._readings, np.zeros(len(self.unit)))).max(axis=0)
        self._scales = np.where(slopes > 0, slopes, 1)

    def points(self, z: np.ndarray) -> np.ndarray:
        if np.isnan(z).any():
            raise Lost
        points = np.tile(self._origin, (len(z), 1))
        points[:, self._space.is_real] += z * self.unit
        return np.clip(points, self._space.lower, self._space.upper)

    def fit_step_to(self, function: Batch, scale: float = 0) -> None:
        """Widen the step until the function's rounding errors are small beside its differences.

        They are what a cubic leaves of the values at a few close points on a line.
        """
        direction = np.where(self.box.ub > -self.box.lb, 1, -1) / np.sqrt(np.arange(len(self.unit)) + 1.5)
        is_known = np.array(False)
        for step in LEAST_STEP * 12 ** np.arange(4):
            values = function(step * np.outer(_OFFSETS, direction)).reshape(len(_OFFSETS), -1)
            with np.errstate(all="ignore"):
                changes = values - values[0]
                errors = np.abs(_OFF_CUBIC @ changes).max(axis=0)
                slopes = np.abs(changes).max(axis=0) / (step * _OFFSETS[-1])
                wanted = 10 * np.sqrt(errors / np.maximum(slopes, scale))
            self.step = min(wanted.max(initial=self.step, where=~is_known & np.isfinite(wanted)), 0.3)
            # Values that are mostly equal say only that the line is too short.
            if (is_known := is_known | np.array([len(set(each)) > 3 for each in values.T], bool)).all():
                break

    def slopes(self, function: Batch, z: np.ndarray) -> np.ndarray:
        """Central differences within the box, with a row for each coordinate. One that is not finite counts as 0."""
        steps = self.step * np.eye(len(z))
        up, down = np.minimum(z + steps, self.box.ub), np.maximum(z - steps, self.box.lb)
        above, below = np.split(function(np.vstack([up, down])), 2)
        with np.errstate(all="ignore"):
            slopes = ((above - below).T / np.diagonal(up - down)).T
        return np.where(np.isfinite(slopes), slopes, 0)

    def gaps(self, z: np.ndarray) -> np.ndarray:
        """About how far each point is inside each side of each inequality."""
        each, readings = self._constraints, self._readings(z)
        below, above = (~each.is_equality & np.isfinite(side) for side in (each.lower, each.upper))
        return np.hstack(
            [self._beyond(readings, each.lower, below, 1), self._beyond(readings, each.upper, above, -1)]
        )

    def misses(self, z: np.ndarray) -> np.ndarray:
        """About how far each point is off each equality."""
        return self._beyond(self._readings(z), self._constraints.lower, self._constraints.is_equality, 1)

    def _beyond(self, readings: np.ndarray, side: np.ndarray, rows: np.ndarray, sign: int) -> np.ndarray:
        distances = sign * (readings[:, rows] - side[rows]) / self._scales[rows]
        return np.clip(np.nan_to_num(distances, nan=-WALL), -WALL, WALL)

    def _readings(self, z: np.ndarray) -> np.ndarray:
        return self._constraints.values(self.points(z))
