"""The σ of a robust loss, where the user gives none."""

import numpy as np

from jaxshade.fitting.descents import Ends
from jaxshade.fitting.search import Effort, Search, Tally

# A scale is estimated anew until it changes by less than this fraction, but at most so often.
_TOL, _ROUNDS = 1e-3, 30
# A search is tried at this fraction of the scale, at most so often, and counts if it settles below that fraction.
_STRICTER, _TRIES, _SMALLER = 0.2, 3, 0.7


def robust_scale(
    search: Search, y: np.ndarray, weights: np.ndarray, effort: Effort
) -> tuple[np.ndarray, Ends]:
    """For each data set, a scale and a fit that agree with each other.

    Outliers can capture a fit at a generous scale, and then confirm that scale. So, as in least median of squares, a
    fit with a clearly smaller median residual is looked for, and preferred.
    """
    dim, candidates = search.model.space.box.dim, search.starts.group(1).values[:8]
    first = np.fmin.reduce([_deviation(weights * (values - y), weights > 0, dim) for values in candidates])
    scale, rows = np.where((first > 0) & (first < np.inf), first, 1), np.arange(len(y))
    tally = _settled(search, y, weights, scale, effort)
    for _ in range(_TRIES):
        stricter = _STRICTER * scale[rows]
        other = _settled(search, y[rows], weights[rows], stricter, effort).best
        is_better = (stricter < _SMALLER * scale[rows]) & (other.cost < np.inf)
        if not len(rows := rows[is_better]):
            break
        scale[rows] = stricter[is_better]
        tally.move(rows, other.at(is_better))
    return scale, tally.best


def _settled(search: Search, y: np.ndarray, weights: np.ndarray, scale: np.ndarray, effort: Effort) -> Tally:
    """A global search, and then turns between `scale`, which is changed in place, and the minimum for it."""
    tally = search.explore(y, weights / scale[:, None], effort._replace(evolves=False))
    rows, is_seen = np.flatnonzero(tally.best.cost < np.inf), weights > 0
    # Data without noise have no scale.
    least = 1e-10 * _deviation(weights * y, is_seen, 0)
    for _ in range(_ROUNDS):
        if not len(rows):
            break
        residuals = weights[rows] * (search.model.values(tally.best.x[rows]) - y[rows])
        new = np.maximum(_deviation(residuals, is_seen[rows], search.model.space.box.dim), least[rows])
        has_changed = (np.abs(new / scale[rows] - 1) > _TOL) & (new > 0)
        rows = rows[has_changed]
        scale[rows] = new[has_changed]
        search.polish(tally, rows, y, weights / scale[:, None])
    return tally


def _deviation(z: np.ndarray, is_seen: np.ndarray, dim: int) -> np.ndarray:
    """Of each row, from the median magnitude. The `dim` least are left out, since a fit can make them all zero."""
    ordered = np.sort(np.where(is_seen, np.abs(z), np.inf), axis=1)
    last = is_seen.sum(axis=1, keepdims=True) - 1
    middle = np.minimum(np.hstack([(last + dim) // 2, (last + dim + 1) // 2]), last)
    return np.take_along_axis(ordered, middle, axis=1).mean(axis=1) / 0.6744897501960817
