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
_ROUNDS = 3
# In units: a gain that is not worth a step, one not worth another round, and one that shows the minimum to be far.
_NEGLIGIBLE, _SMALL, _LARGE = 1e-14, 1e-7, 1e-2
#: How far inside the inequalities it aims.
_MARGIN = 1e-13


class Polish:
    """SLSQP on the real coordinates, or in many dimensions without constraints L-BFGS-B."""

    def __init__(self, search: Search) -> None:
        self._space, self._objective, self._constraints = search.space, search.objective, search.constraints
        self._frame, self._energies = Frame(search.space, search.points, search.constraints), search.energies
        self._best, self._least, self._points = search.points[0], search.energies[0], 0
        self._values: Batch = (
            Interior(self._frame, self._evaluate).values if search.constraints else self._evaluate
        )
        self._gradient = np.zeros(len(self._frame.unit))
        self._gradient_at = self._gradient + np.nan
        #: Whether the last round was still descending fast when its iterations ran out.
        self.is_unfinished = False

    def run(self) -> tuple[np.ndarray, np.ndarray]:
        """The best feasible point that was seen, or else the start, and the last gradient."""
        z = np.zeros(len(self._frame.unit))
        with contextlib.suppress(Lost), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            offset = self._least if self._least < np.inf else self._values(z[None])[0]
            if not np.isfinite(offset):
                raise Lost
            finite = self._energies[self._energies < np.inf]
            typical = np.median(finite - offset) if len(finite) else 0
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
        jac = np.zeros(self._space.dim)
        jac[self._space.is_real] = self._gradient / self._frame.unit
        return self._best, jac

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
        return self._gradient

    def _evaluate(self, z: np.ndarray) -> np.ndarray:
        points = self._frame.points(z)
        values = self._objective(points)
        self._points += len(points)
        for row in np.flatnonzero(values < self._least):
            if values[row] < self._least and not self._constraints.violations(points[row, None])[0]:
                self._best, self._least = points[row], values[row]
        return values
