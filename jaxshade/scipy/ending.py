"""When more search is unlikely to help."""

import jax
import numpy as np

from jaxshade.core.bounds import Box, Layout
from jaxshade.problem.rounding import is_spoilt_on_host
from jaxshade.pytree import float64_on
from jaxshade.scipy.search import Search

_EPSILON, _EPSILON32 = np.finfo(float).eps, float(np.finfo(np.float32).eps)
#: SciPy's default `maxiter`. It ends a search that a larger one would let go on for ever.
_IDLE_GENERATIONS = 1000
#: For how many generations a plateau is searched, and below what mean share of the box the members have gathered.
_PLATEAU_GENERATIONS, _GATHERED = 100, 0.1
#: Rounding matters if it exceeds the first fraction of the descent, and hides x over the second fraction of the box.
_COARSE, _BLURRED = 1e-9, 1e-3
#: As a share of the mean. The first feasible members may all be at the minimum already.
_LEAST_DESCENT = 1e-7
_ADVICE = "If it is computed in float32 or has a large constant, use float64 and leave the constant out."


class Ending:
    """SciPy's rule: the population's values have std <= atol + tol |mean|.

    That also holds on a plateau, such as a fit's where the model is nearly zero, and if the values have a large offset.
    So |mean| counts for no more than the way that the values have come down, and it also waits until the members have
    gathered, or have long had such values.
    """

    def __init__(self, search: Search, tol: float, atol: float) -> None:
        self._tol, self._atol, self._idle, self._alike = tol, atol, 0, 0
        self._standing: tuple[bool, float] = (True, np.inf)
        self.has_converged, self.convergence = False, 0.0
        # The members must gather in a part of the box, or of their first extent if that was much smaller.
        self._gathered = _GATHERED * np.minimum(2 * _extents(search), 1).sum()
        self._first = np.inf

    def note(self, search: Search) -> None:
        """After each generation."""
        self._idle = 0 if search.standing < self._standing else self._idle + 1
        self._standing = min(self._standing, search.standing)
        self._first = self._first if self._first < np.inf else search.energies[len(search.energies) // 4]
        mean, deviation = _mean_and_deviation(search.energies)
        is_finite = deviation < np.inf
        self.convergence = self._tol / (deviation / (mean + _EPSILON) + _EPSILON) if is_finite else 0.0
        descent = max(abs(float(self._first) - float(search.energies[0])), _LEAST_DESCENT * mean)
        self.has_converged = is_finite and deviation <= self._atol + self._tol * min(mean, descent)
        if self.has_converged:
            self._alike += 1
            self.has_converged = (
                self._alike > _PLATEAU_GENERATIONS or _extents(search).sum() <= self._gathered
            )

    @property
    def has_stalled(self) -> bool:
        return self._idle > _IDLE_GENERATIONS

    @np.errstate(all="ignore")
    def doubt(self, search: Search) -> str | None:
        """Why the values that were seen cannot tell where the minimum is."""
        space, lowest = search.space, search.objective.lowest
        if not len(lowest) or lowest[0] == -np.inf:
            return "func was -inf at some point." if len(lowest) else "func had no finite value."
        if len(lowest) == 1:
            # 0 and 1 are the usual ways to ask for any feasible point.
            is_meant = not space.is_free.any() or (search.constraints and lowest[0] in (0, 1))
            return None if is_meant else f"func was {lowest[0]} at every point. {_ADVICE}"
        gaps, is_float32 = np.diff(lowest), np.all(lowest == lowest.astype(np.float32))
        # Rounded values lie on a grid, which unlike that of a step function is no coarser than float32's.
        grid, coarsest = gaps.min(), max(2 * _EPSILON32 * abs(lowest[0]), 2e-45 * is_float32)
        grid *= grid <= coarsest and np.allclose(gaps / grid, np.round(gaps / grid), 0, 0.01)
        # The members fill a level set, whose width in a quadratic bowl goes with the root of its height.
        blur = _extents(search).max() * np.sqrt(grid / max(search.energies[-1] - lowest[0], grid))
        if grid > _COARSE * (self._first - lowest[0]) and blur > _BLURRED:
            return f"The values of func are rounded to steps of {grid:.2g}, which hide the minimum. {_ADVICE}"
        return None


@np.errstate(over="ignore")
def is_spoilt(search: Search, x: np.ndarray, value: float) -> bool:
    """By float32, as `minimize` judges it."""
    space, objective, constraints = search.space, search.objective, search.constraints

    def table_at(points: np.ndarray, with_objective: bool) -> np.ndarray:
        readings, values = constraints.values(points), np.zeros(len(points))
        if with_objective:
            is_feasible = constraints.violations(points, readings) == 0
            values[is_feasible], values[~is_feasible] = objective(points[is_feasible]), np.nan
        return np.column_stack([values, readings])

    def wide_table_at(points: np.ndarray) -> np.ndarray:
        with float64_on():
            return table_at(points, True)

    box = Box(space.lower, space.upper, Layout(jax.tree.structure(0), ((space.dim,),)))  # type: ignore[arg-type]
    found = x[None], np.array([value]), objective.lowest
    return bool(np.any(is_spoilt_on_host(table_at, wide_table_at, box, ~space.is_whole, *found)))


def _extents(search: Search) -> np.ndarray:
    return np.ptp(search.space.shares(search.points), axis=0)


def _mean_and_deviation(energies: np.ndarray) -> tuple[float, float]:
    """|mean| and std of sorted values, without overflow. Unlike `np.std`, it gives exactly 0 for equal ones."""
    if not np.isfinite(energies).all():
        return np.inf, np.inf
    size = max(abs(float(energies[0])), abs(float(energies[-1]))) or 1.0
    offsets = energies / size - energies[0] / size
    shift = float(offsets.sum()) / len(offsets)
    offsets -= shift
    return abs(float(energies[0]) / size + shift) * size, (
        float(offsets @ offsets) / len(offsets)
    ) ** 0.5 * size
