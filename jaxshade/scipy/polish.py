"""A descent from the best member."""

import contextlib
import warnings
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from jaxshade.scipy.constraints import Constraints
from jaxshade.scipy.frame import WALL, Frame, Lost
from jaxshade.scipy.interior import Interior
from jaxshade.scipy.objective import Batch, Objective
from jaxshade.scipy.space import Space

# SLSQP's matrices are dense. SciPy's own polish may have as many evaluations.
_MOST_DENSE, _MOST_POINTS = 100, 15_000
_ROUNDS = 3
# In units: a gain that is not worth a step, one not worth another round, and how far inside the inequalities it aims.
_NEGLIGIBLE, _SMALL, _MARGIN = 1e-14, 1e-7, 1e-13


class Polish:
    """SLSQP on the real coordinates, or in many dimensions without constraints L-BFGS-B."""

    def __init__(
        self,
        space: Space,
        members: np.ndarray,
        energies: np.ndarray,
        objective: Objective,
        constraints: Constraints,
    ) -> None:
        self._space, self._objective, self._constraints = space, objective, constraints
        self._frame, self._energies = Frame(space, members, constraints), energies
        self._best, self._least, self._points = members[0], energies[0], 0
        self._values: Batch = Interior(self._frame, self._evaluate).values if constraints else self._evaluate
        self._gradient = np.zeros(len(self._frame.unit))

    def run(self) -> OptimizeResult:
        """Its `x` is the best feasible point that was seen, or else the start."""
        z = np.zeros(len(self._frame.unit))
        with contextlib.suppress(Lost), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            offset = self._least if self._least < np.inf else self._values(z[None])[0]
            if not np.isfinite(offset):
                raise Lost
            typical = (
                np.median(self._energies[self._energies < np.inf] - offset)
                if self._energies[0] < np.inf
                else 0
            )
            scale = max(typical, np.abs(self._slopes(z)).max()) or 1.0
            # Another round forgets a model of the curvature that has gone wrong.
            for _ in range(_ROUNDS):
                before, z = self._least, self._descend(z, offset, scale)
                if not self._least < before - _SMALL * scale:
                    break
        jac = np.zeros(self._space.dim)
        jac[self._space.is_real] = self._gradient / self._frame.unit
        return OptimizeResult(x=self._best, fun=self._least, jac=jac)

    def _descend(self, z: np.ndarray, offset: float, scale: float) -> np.ndarray:
        def value(z: np.ndarray) -> float:
            scaled = (float(self._values(z[None])[0]) - float(offset)) / float(scale)
            return scaled if -np.inf < scaled < WALL else WALL

        options: dict[str, Any] = {"maxiter": 100 + 10 * len(z), "ftol": _NEGLIGIBLE}
        is_dense = self._constraints or len(z) <= _MOST_DENSE
        conditions = (("eq", self._frame.misses, 0), ("ineq", self._frame.gaps, _MARGIN))
        return minimize(
            value,
            z,
            method="SLSQP" if is_dense else "L-BFGS-B",
            jac=lambda z: self._slopes(z) / scale,
            bounds=self._frame.box,
            constraints=[self._condition(*each) for each in conditions if each[1](z[None]).size],
            options=options if is_dense else options | {"gtol": _NEGLIGIBLE},
        ).x

    def _condition(self, kind: str, read: Batch, margin: float) -> dict[str, Any]:
        return {
            "type": kind,
            "fun": lambda z: read(z[None])[0] - margin,
            "jac": lambda z: self._frame.slopes(read, z).T,
        }

    def _slopes(self, z: np.ndarray) -> np.ndarray:
        if self._points + 2 * len(z) > _MOST_POINTS:
            raise Lost
        self._gradient = self._frame.slopes(self._values, z)
        return self._gradient

    def _evaluate(self, z: np.ndarray) -> np.ndarray:
        points = self._frame.points(z)
        values = self._objective(points)
        self._points += len(points)
        for row in np.flatnonzero(values < self._least):
            if values[row] < self._least and not self._constraints.violations(points[row, None])[0]:
                self._best, self._least = points[row], values[row]
        return values
