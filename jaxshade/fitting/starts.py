"""Where a fit's descents begin.

Each descent has its own group of random points. All data sets share those and the model's values there, as in
dictionary matching, so choosing the best point of a group for each data set takes only a product of matrices.
"""

import functools

import numpy as np

from jaxshade.fitting.model import Model

_GROUP = 64
# A group has at most so many values, and is kept if it has at most so many.
_MOST_VALUES, _MOST_KEPT = 1 << 22, 1 << 14
# How far towards zero a variable is drawn.
_DECADES = 6


class Starts:
    """A third of the later starts are independent. The others are hops, which cross the best minimum with a donor.

    Args:
        order: The coordinates, as the user has declared them.
    """

    def __init__(self, model: Model, seed: np.ndarray, order: np.ndarray) -> None:
        self._model, self._seed, self._places = model, seed, order.argsort()
        self.group = functools.lru_cache(None if _GROUP * model.outputs.size <= _MOST_KEPT else 1)(self._group)

    def next(
        self, numbers: range, y: np.ndarray, squared_weights: np.ndarray, best: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The starts of these descents on each data set, (descents, data sets, D), and which are independent."""
        of_data = _Matcher(y, squared_weights)
        is_unknown, dim = np.isnan(best[:, 0]), best.shape[1]
        if not is_unknown.all():
            fitted = self._model.values(np.where(is_unknown[:, None], best[np.argmin(is_unknown)], best))
            of_residuals = _Matcher(np.where(squared_weights > 0, y - fitted, 0), squared_weights)
        starts, is_independent = [], []
        for number in numbers:
            points, values = self.group(number)
            random, kind = np.random.default_rng([*self._seed, number, 1]), 0 if is_unknown.all() else number % 3
            if kind == 0:
                chosen = of_data.nearest(values) if number % 4 == 1 else of_data.most_alike(values)
                is_new = np.ones(dim, bool)
            elif kind == 1:
                # Binomial crossover.
                chosen, draws = of_data.most_alike(values), random.random(dim)
                is_new = draws <= max(random.uniform(0.1, 0.6), draws.min())
            else:
                # Exponential crossover. A component's parameters tend to be neighbours, and a donor that looks like the
                # residuals may have the missing one.
                chosen = of_residuals.most_alike(values)
                is_new = (self._places - random.integers(dim)) % dim <= random.integers(max(dim // 2, 1))
            starts.append(np.where(is_new | is_unknown[:, None], points[chosen], best))
            is_independent.append(is_new.all() | is_unknown)
        return np.array(starts), np.array(is_independent)

    def _group(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Points and the model's values. In half of the points, a variable may take any of several decades."""
        space, random = self._model.space, np.random.default_rng([*self._seed, number])
        box, count = space.box, int(np.clip(_MOST_VALUES // self._model.outputs.size, 1, _GROUP))
        uniform, depth, coins = random.random((3, count, box.dim))
        points = box.lower + uniform * box.width
        nearest, furthest = np.clip(0, box.lower, box.upper), np.where(points < 0, box.lower, box.upper)
        decades = np.log10(np.where(nearest == 0, 10**_DECADES, furthest / nearest))
        is_linear = space.is_real if space.warp is None else space.is_real & space.warp.is_linear
        is_scaled = is_linear & (coins < 0.5) & (np.arange(count)[:, None] % 2 == 1)
        points = np.clip(np.where(is_scaled, furthest * 10 ** (-decades * depth), points), box.lower, box.upper)
        points = space.rounded(space.start[None] if number == 0 and space.start is not None else points)
        return points, self._model.values(points)


class _Matcher:
    """For each of some data sets, the row of a model's values that suits it best."""

    def __init__(self, y: np.ndarray, squared_weights: np.ndarray) -> None:
        is_shared = (squared_weights == squared_weights[:1]).all()
        self._weights = squared_weights[:1] if is_shared else squared_weights
        self._total = self._weights.sum(axis=1, keepdims=True)
        self._weighted = self._weights * y

    @functools.cached_property
    def _centred(self) -> np.ndarray:
        return self._weighted - self._weights * (self._weighted.sum(axis=1, keepdims=True) / self._total)

    def nearest(self, values: np.ndarray) -> np.ndarray:
        finite = self._finite(values)
        return self._highest(2 * self._weighted @ finite.T - self._weights @ (finite**2).T, values)

    def most_alike(self, values: np.ndarray) -> np.ndarray:
        """By correlation, which sees the right shape or frequency even where amplitude and offset are wrong."""
        finite = self._finite(values)
        finite = finite - np.median(finite, axis=1, keepdims=True)
        variance = self._weights @ (finite**2).T - (self._weights @ finite.T) ** 2 / self._total
        return self._highest((self._centred @ finite.T) * np.where(variance > 0, variance, np.inf) ** -0.5, values)

    def _finite(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.abs(values) < 1e100, values, 0)

    def _highest(self, score: np.ndarray, values: np.ndarray) -> np.ndarray:
        if (is_bad := ~(np.abs(values) < 1e100)).any():
            score = np.where(self._weights @ is_bad.T > 0, -np.inf, score)
        return score.argmax(axis=1)
