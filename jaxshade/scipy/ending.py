"""When more search is unlikely to help."""

import numpy as np

from jaxshade.scipy.search import Search

_EPSILON = np.finfo(float).eps
#: SciPy's default `maxiter`. It ends a search that a larger one would let go on for ever.
_IDLE_GENERATIONS = 1000
#: For how many generations a plateau is searched, and below what mean share of the box the members have gathered.
_PLATEAU_GENERATIONS, _GATHERED = 100, 0.1


class Ending:
    """SciPy's rule: the population's values have std <= atol + tol |mean|.

    That also holds on a plateau, such as a fit's where the model is nearly zero, and if the values have a large offset.
    A *wary* ending therefore waits until the members have gathered, or have long had such values.
    """

    def __init__(self, tol: float, atol: float, is_wary: bool) -> None:
        self._tol, self._atol, self._is_wary = tol, atol, is_wary
        self._idle, self._alike = 0, 0
        self._standing: tuple[bool, float] = (True, np.inf)
        self.has_converged, self.convergence = False, 0.0

    def note(self, search: Search) -> None:
        """After each generation."""
        self._idle = 0 if search.standing < self._standing else self._idle + 1
        self._standing = min(self._standing, search.standing)
        mean, deviation = _mean_and_deviation(search.energies)
        is_finite = deviation < np.inf
        self.convergence = self._tol / (deviation / (mean + _EPSILON) + _EPSILON) if is_finite else 0.0
        self.has_converged = is_finite and deviation <= self._atol + self._tol * mean
        if self.has_converged and self._is_wary:
            self._alike += 1
            has_gathered = (
                np.ptp(search.shares[:, search.space.is_free], axis=0).sum()
                <= _GATHERED * search.space.is_free.sum()
            )
            self.has_converged = has_gathered or self._alike > _PLATEAU_GENERATIONS

    @property
    def has_stalled(self) -> bool:
        return self._idle > _IDLE_GENERATIONS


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
