"""A descent from the best member."""

import contextlib
import warnings
from typing import Any

import numpy as np
from scipy.optimize import minimize

from jaxshade.scipy.frame import LEAST_STEP, WALL, Frame, Lost
from jaxshade.scipy.interior import Interior
from jaxshade.scipy.objective import Batch
from jaxshade.scipy.search import Search

# SLSQP's matrices are dense. SciPy's own polish may have as many evaluations.
_MOST_DENSE, _MOST_POINTS = 100, 15_000
_FRAMES, _ROUNDS = 10, 3
# In units: a gain that is not worth a step, one not worth another round, and one that shows the minimum to be far.
_NEGLIGIBLE, _SMALL, _LARGE = 1e-14, 1e-7, 1e-2
#: How far inside the inequalities it aims.
_MARGIN = 1e-13


class Polish:
    """SLSQP on the real coordinates, or in many dimensions without constraints L-BFGS-B."""

    def __init__(self, search: Search) -> None:
        self._space, self._objective, self._constraints = search.space, search.objective, search.constraints
        self._members, self._energies = search.points, search.energies
        self._best, self._least, self._points = search.points[0], search.energies[0], 0
        self._jac = np.zeros(search.space.dim)
        #: Whether it was still descending fast when its iterations ran out.
        self.is_unfinished = False

    def run(self) -> tuple[np.ndarray, np.ndarray]:
        """The best feasible point that was seen, or else the start, and the last gradient."""
        finite = self._energies[np.isfinite(self._energies)]
        with contextlib.suppress(Lost), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            typical = np.median(finite - finite[0]) if len(finite) else 0
            rounding = _NEGLIGIBLE * max(typical, abs(self._around(self._members, typical)))
            # The members' spread may be far from the scale of the point that a descent has come to.
            for frames in range(_FRAMES, 0, -1):
                before = self._least
                size = min(typical or np.inf, abs(before)) if before < np.inf else 0
                self._around(self._best[None], size)
                if not self._least < before - _SMALL * size - rounding:
                    self.is_unfinished = False
                    break
                self.is_unfinished |= frames == 1 and self._least < before - _LARGE * size
        return self._best, self._jac

    def _around(self, members: np.ndarray, typical: float) -> float:
        """Descend in their frame, where values differ by about `typical`. Returns the value at its origin."""
        self._frame = Frame(self._space, members, self._constraints)
        self._values: Batch = (
            Interior(self._frame, self._evaluate).values if self._constraints else self._evaluate
        )
        z = np.zeros(len(self._frame.unit))
        self._gradient, self._gradient_at = z, z + np.nan
        offset = self._least if self._least < np.inf else self._values(z[None])[0]
        if not np.isfinite(offset):
            raise Lost
        self._frame.fit_step_to(self._values, typical)
        scale = max(typical, np.abs(self._slopes(z)).max()) or 1.0
        # Another round forgets a model of the curvature that has gone wrong.
        for _ in range(_ROUNDS):
            before, (z, was_cut_short) = self._least, self._descend(z, offset, scale)
            self.is_unfinished = was_cut_short and self._least < before - _LARGE * scale
            if not self._least < before - _SMALL * scale and self._frame.step < 10 * LEAST_STEP:
                break
            # A step that is wide enough for the rounding errors may be too wide for a narrow valley.
            self._frame.step = max(self._frame.step / 5, LEAST_STEP)
            self._gradient_at[:] = np.nan
        return offset

    def _descend(self, z: np.ndarray, offset: float, scale: float) -> tuple[np.ndarray, bool]:
        def value(z: np.ndarray) -> float:
            scaled = (float(self._values(z[None])[0]) - float(offset)) / float(scale)
            return scaled if -np.inf < scaled < WALL else WALL

        options: dict[str, Any] = {"maxiter": 100 + 10 * len(z), "ftol": _NEGLIGIBLE}
        is_dense = self._constraints or len(z) <= _MOST_DENSE
        conditions = (("eq", self._frame.misses, 0), ("ineq", self._frame.gaps, _MARGIN))
        found = minimize(
            value,
            z,
            method="SLSQP" if is_dense else "L-BFGS-B",
            jac=lambda z: self._slopes(z) / scale,
            bounds=self._frame.box,
            constraints=[self._condition(*each) for each in conditions if each[1](z[None]).size],
            options=options if is_dense else options | {"gtol": _NEGLIGIBLE},
        )
        return found.x, found.nit >= options["maxiter"]

    def _condition(self, kind: str, read: Batch, margin: float) -> dict[str, Any]:
        return {
            "type": kind,
            "fun": lambda z: read(z[None])[0] - margin,
            "jac": lambda z: self._frame.slopes(read, z).T,
        }

    def _slopes(self, z: np.ndarray) -> np.ndarray:
        if self._points + 2 * len(z) > _MOST_POINTS:
            raise Lost
        if np.any(z != self._gradient_at):
            self._gradient, self._gradient_at = self._frame.slopes(self._values, z), z.copy()
            self._jac[self._space.is_real] = self._gradient / self._frame.unit
        return self._gradient

    def _evaluate(self, z: np.ndarray) -> np.ndarray:
        points = self._frame.points(z)
        values = self._objective(points)
        self._points += len(points)
        for row in np.flatnonzero(values < self._least):
            if values[row] < self._least and not self._constraints.violations(points[row, None])[0]:
                self._best, self._least = points[row], values[row]
        return values
