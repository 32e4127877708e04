"""An objective's values outside its inequalities, from evaluations inside them."""

import numpy as np
from scipy.optimize import Bounds, minimize

from jaxshade.scipy.frame import Frame
from jaxshade.scipy.objective import Batch

# In units: how far inside an anchor is sought, if a point is hardly outside.
_LEAST_REACH = 1e-2
_HALVINGS = 12


class Interior:
    """A descent steps over an active constraint, by its curvature or for a finite difference.

    For such a point the objective is called three times on the way to an *anchor*, which lies well inside. The parabola
    through those values continues it smoothly enough for central differences.
    """

    def __init__(self, frame: Frame, evaluate: Batch) -> None:
        self._frame, self._evaluate = frame, evaluate
        #: The last anchor, its gaps, and the point that it was found for.
        self._anchor: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def values(self, z: np.ndarray) -> np.ndarray:
        """They are NaN where no way in is found."""
        values, gaps = np.full(len(z), np.nan), self._frame.gaps(z)
        inside = np.all(gaps >= 0, axis=1)
        values[inside] = self._evaluate(z[inside])
        for row in np.flatnonzero(~inside):
            way = self._way_in(z[row], gaps[row])
            for reach in max(-2 * gaps[row].min(), _LEAST_REACH) * np.array([1, 30]):
                if way is None:
                    self._anchor = self._anchor_near(z[row], reach)
                    way = self._way_in(z[row], gaps[row])
            if way is not None:
                (near, middle, far), back = self._evaluate(way[0]), way[1]
                with np.errstate(all="ignore"):
                    bend = near - 2 * middle + far
                    values[row] = near + back * (near - middle + (back + 1) / 2 * bend)
        return values

    def _way_in(self, z: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, float] | None:
        """Three evenly spaced points inside, and by how many such spaces z is before the first."""
        if self._anchor is None:
            return None
        anchor, room, found_for = self._anchor
        if np.linalg.norm(z - found_for) > np.linalg.norm(anchor - found_for) / 2 + 2 * self._frame.step:
            return None
        # Where linear constraints would begin to hold.
        share = np.max(gaps[gaps < 0] / (gaps - room)[gaps < 0])
        first = max(share + 0.1 * min(share, 1 - share), 1e-12)
        for _ in range(_HALVINGS if first < 1 else 0):
            space = min(first, (1 - first) / 2)
            points = z + (first + space * np.arange(3))[:, None] * (anchor - z)
            if np.all(self._frame.gaps(points) >= 0):
                return points, first / space
            first += space
        return None

    def _anchor_near(self, z: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Over a step s and a depth t, both in reaches, it minimizes |s|^2 / 2 - t."""
        frame = self._frame

        def slopes(both: np.ndarray) -> np.ndarray:
            rows = frame.slopes(frame.gaps, z + reach * both[1:]).T
            return np.column_stack([-np.ones(len(rows)), rows])

        found = minimize(
            lambda both: (both[1:] @ both[1:] / 2 - both[0], np.r_[-1, both[1:]]),
            np.r_[-1, np.zeros(len(z))],
            jac=True,
            method="SLSQP",
            bounds=Bounds(
                np.r_[-np.inf, (frame.box.lb - z) / reach], np.r_[np.inf, (frame.box.ub - z) / reach]
            ),
            constraints={
                "type": "ineq",
                "fun": lambda both: frame.gaps(z + reach * both[None, 1:])[0] / reach - both[0],
                "jac": slopes,
            },
            options={"maxiter": 20, "ftol": 1e-9},
        )
        anchor = z + reach * found.x[1:]
        room = frame.gaps(anchor[None])[0]
        return (anchor, room, z.copy()) if np.all(room > 0) else None
