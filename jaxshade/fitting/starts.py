"""Where a fit's descents begin.

Each descent has its own group of random points. All data sets share those and the model's values there, as in
dictionary matching, so choosing the best point of a group for each data set takes only a product of matrices.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxshade.fitting.model import Model

_GROUP = 64
# A group has at most so many values, and is kept if it has at most so many.
_MOST_VALUES, _MOST_KEPT = 1 << 22, 1 << 14
# How far towards zero a variable is drawn.
_DECADES = 6


class Group(NamedTuple):
    """Points, and the model's values there, which are zero where too large or NaN. `typical` is their median."""

    points: np.ndarray
    values: np.ndarray
    is_bad: np.ndarray
    typical: np.ndarray


class Starts:
    """A third of the later starts are independent. The others are hops, which cross the best minimum with a donor.

    Args:
        order: The coordinates, as the user has declared them.
    """

    def __init__(self, model: Model, seed: np.ndarray, order: np.ndarray) -> None:
        self._model, self._seed, self._places = model, seed, order.argsort()
        self.group = functools.lru_cache(None if _GROUP * model.outputs.size <= _MOST_KEPT else 1)(
            self._group
        )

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
            group, random = self.group(number), np.random.default_rng([*self._seed, number, 1])
            kind = 0 if is_unknown.all() else number % 3
            if kind == 2:
                # Exponential crossover. A component's parameters tend to be neighbours, and a donor that looks like the
                # residuals may have the missing one.
                score = of_residuals.correlations(group.values - group.typical)
                is_new = (self._places - random.integers(dim)) % dim <= random.integers(max(dim // 2, 1))
            else:
                score = of_data.score(group, number)
                draws = random.random(dim)
                is_new = draws <= (max(random.uniform(0.1, 0.6), np.min(draws)) if kind else 1)
            if group.is_bad.any():
                score = np.where(of_data.weights @ group.is_bad.T > 0, -np.inf, score)
            starts.append(np.where(is_new | is_unknown[:, None], group.points[score.argmax(axis=1)], best))
            is_independent.append(is_new.all() | is_unknown)
        return np.array(starts), np.array(is_independent)

    def points(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Half of them are uniform. In the others, some variables or all may take any of several decades."""
        space, box = self._model.space, self._model.space.box
        uniform, depth, coins = random.random((3, count, box.dim))
        points = box.lower + uniform * box.width
        nearest, furthest = np.clip(0, box.lower, box.upper), np.where(points < 0, box.lower, box.upper)
        decades = np.log10(np.where(nearest == 0, 10**_DECADES, furthest / nearest))
        is_linear = space.is_real if space.warp is None else space.is_real & space.warp.is_linear
        is_scaled = is_linear & (coins < np.resize([0, 0.5, 0, 1], count)[:, None])
        points = np.where(is_scaled, furthest * 10 ** (-decades * depth), points)
        return space.rounded(np.clip(points, box.lower, box.upper))

    def _group(self, number: int) -> Group:
        space, count = self._model.space, int(np.clip(_MOST_VALUES // self._model.outputs.size, 1, _GROUP))
        points = self.points(np.random.default_rng([*self._seed, number]), count)
        if number == 0 and space.start is not None:
            points = space.rounded(space.start[None])
        values = self._model.values(points)
        is_bad = ~(np.abs(values) < 1e100)
        values[is_bad] = 0
        return Group(points, values, is_bad, np.sort(values, axis=0)[len(values) // 2])


class _Matcher:
    """Scores how well each row of a model's values suits each of some data sets."""

    def __init__(self, y: np.ndarray, squared_weights: np.ndarray) -> None:
        is_shared = (squared_weights == squared_weights[:1]).all()
        self.weights = squared_weights[:1] if is_shared else squared_weights
        self._total, self._weighted = self.weights.sum(axis=1, keepdims=True), self.weights * y

    def score(self, group: Group, number: int) -> np.ndarray:
        """Descents take turns: by the correlation with the data, by the distance, and by the correlation of departures.

        Those are departures from the typical values, and have a shape even where the model gives only residuals.
        """
        if number % 4 == 1:
            return self._weighted @ (2 * group.values.T) - self.weights @ (group.values**2).T
        if number % 4 == 0:
            return self.correlations(group.values)
        return self.correlations(group.values - group.typical, group.typical)

    def correlations(self, values: np.ndarray, origin: np.ndarray | None = None) -> np.ndarray:
        """Up to a factor for each data set. They see the right shape even where amplitude and offset are wrong."""
        values = values - values.mean(axis=1, keepdims=True)
        weighted = self._weighted if origin is None else self._weighted - self.weights * origin
        centred = weighted - self.weights * (weighted.sum(axis=1, keepdims=True) / self._total)
        variance = self.weights @ (values**2).T - (self.weights @ values.T) ** 2 / self._total
        score = centred @ values.T
        score *= np.where(variance > 0, variance, np.inf) ** -0.5
        return score
