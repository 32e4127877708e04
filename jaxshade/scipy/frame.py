"""The coordinates in which the polish works."""

import numpy as np
from scipy.optimize import Bounds

from jaxshade.scipy.constraints import Constraints
from jaxshade.scipy.objective import Batch
from jaxshade.scipy.space import Space

#: Of central differences, in units.
STEP = 1e-5
# A population that has collapsed has no spread left, so a unit is at least this share of |x|, and of the box.
_LEAST_UNIT, _LEAST_UNIT_IN_BOX = 1e-4, 1e-9
#: What stands for a number that is not finite, in units.
WALL = 1e10


class Lost(Exception):
    """A descent can go no further."""


class Frame:
    """Its variables z are the real coordinates' offsets from the best member, in units of the members' spread.

    SciPy's own polish has absolute steps and tolerances, so how far it gets depends on the problem's units.
    """

    def __init__(self, space: Space, members: np.ndarray, constraints: Constraints) -> None:
        self._space, self._origin, self._constraints = space, members[0], constraints
        real = space.is_real
        # Members that have gathered to meet constraints say nothing of the objective.
        shares = 0.2 if constraints else np.std(space.shares(members) * 2, axis=0)
        least = np.maximum(_LEAST_UNIT * np.abs(members[0]), _LEAST_UNIT_IN_BOX * space.half_width)
        self.unit = np.minimum(np.maximum(shares * space.half_width, least), space.half_width)[real]
        self.box = Bounds(*((end[real] - members[0, real]) / self.unit for end in (space.lower, space.upper)))
        slopes = np.abs(self.slopes(self._readings, np.zeros(len(self.unit)))).max(axis=0)
        self._scales = np.where(slopes > 0, slopes, 1)

    def points(self, z: np.ndarray) -> np.ndarray:
        if np.isnan(z).any():
            raise Lost
        points = np.tile(self._origin, (len(z), 1))
        points[:, self._space.is_real] += z * self.unit
        return np.clip(points, self._space.lower, self._space.upper)

    def slopes(self, function: Batch, z: np.ndarray) -> np.ndarray:
        """Central differences within the box, with a row for each coordinate. One that is not finite counts as 0."""
        steps = STEP * np.eye(len(z))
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
        return self._constraints.readings(self.points(z))
