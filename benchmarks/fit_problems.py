"""Models with simulated data. `xp` is NumPy or jax.numpy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Simulated(NamedTuple):
    """`truths` are the ranges of the true parameters, and `noisy(random, values)` makes the data."""

    model: Callable
    x: np.ndarray
    space: list
    truths: list
    noisy: Callable
    loss: str = "squares"

    def data(self, count, seed=1):
        """The true parameters and the data, a row for each data set."""
        random = np.random.default_rng(seed)
        truths, ys = random.uniform(*np.transpose(self.truths), (count, len(self.truths))), []
        for block in np.array_split(truths, -(-count // 10_000)):
            ys.append(self.noisy(random, self.model(np)(self.x, *block.T[..., None])))
        return truths, np.concatenate(ys)


def _normal(sigma):
    return lambda random, values: values + sigma * random.standard_normal(values.shape)


def _rician(random, values):
    return np.hypot(_normal(1 / 30)(random, values), _normal(1 / 30)(random, 0 * values))


def _counts(random, values):
    return random.poisson(values).astype(float)


def _peaks(xp):
    return lambda t, *p: sum(
        p[i] * xp.exp(-0.5 * ((t - p[i + 1]) / p[i + 2]) ** 2) for i in range(0, len(p), 3)
    )


def _ivim(xp):
    return lambda b, s, f, slow, fast: s * (f * xp.exp(-b * fast) + (1 - f) * xp.exp(-b * slow))


def _spot(xp):
    def spot(grid, height, x, y, width, offset):
        return height * xp.exp(-((grid[0] - x) ** 2 + (grid[1] - y) ** 2) / (2 * width**2)) + offset

    return spot


def _decay(xp):
    return lambda t, amplitude, rate, offset: amplitude * xp.exp(-rate * t) + offset


def _waves(xp):
    return lambda t, *p: sum(p[i] * xp.sin(p[i + 1] * t + p[i + 2]) for i in range(0, len(p), 3))


PEAKS = Simulated(
    _peaks,
    np.linspace(0, 10, 100),
    [(0, 5), (0, 10), (0.05, 3)] * 3,
    [(0.5, 3), (2, 8), (0.15, 0.8)] * 3,
    _normal(0.05),
)
#: Each peak has its own stretch, so that neighbours overlap but seldom coincide.
SHOULDERS = PEAKS._replace(
    truths=[(0.5, 3), (3, 4), (0.3, 0.7), (0.5, 3), (4.5, 5.5), (0.3, 0.7), (0.5, 3), (6, 7), (0.3, 0.7)]
)
IVIM = Simulated(
    _ivim,
    np.array([0, 10, 20, 30, 50, 80, 100, 200, 300, 400, 500, 800.0]),
    [(0.5, 1.5), (0, 1), (0, 0.005), (0.005, 0.1)],
    [(1, 1), (0.15, 0.3), (0.0009, 0.0013), (0.05, 0.09)],
    _rician,
)
SPOTS = Simulated(
    _spot,
    np.mgrid[:5, :5].reshape(2, -1).astype(float),
    [(0, 2000), (0, 4), (0, 4), (0.3, 3), (0, 100)],
    [(400, 600), (1.5, 2.5), (1.5, 2.5), (0.8, 1.2), (5, 15)],
    _counts,
)
DECAY = Simulated(
    _decay,
    np.linspace(0, 5, 15),
    [(0, 1000), (0.01, 50), (0, 100)],
    [(50, 150), (0.7, 2), (10, 30)],
    _normal(3),
)
WAVES = Simulated(
    _waves,
    np.sort(np.random.default_rng(0).uniform(0, 20, 60)),
    [(0, 10), (0.1, 10), (-4, 4)] * 2,
    [(1, 3), (1, 9), (-3, 3)] * 2,
    _normal(0.2),
)
COUNTS = DECAY._replace(noisy=_counts, loss="poisson")
OUTLIERS = DECAY._replace(
    x=np.linspace(0, 5, 60),
    noisy=lambda random, values: values + 3 * random.standard_t(2, values.shape),
    loss="huber",
)
