"""The box as a unit cube, and the first population in it."""

import math
from typing import Any

import numpy as np
from scipy.optimize import Bounds

_FEWEST_MEMBERS, _LEAST_SPREAD = 5, 1e-14


class Space:
    """The search works in a unit cube around 0.5, as SciPy's does.

    So no coordinate is resolved finer than the rounding of its width, and a population that closes in on a value of
    0, which no relative tolerance can end, comes to have equal values.
    """

    def __init__(self, bounds: Any, integrality: Any) -> None:
        self.lower, self.upper = ends_of(bounds)
        self.dim = len(self.lower)
        self.is_whole = np.broadcast_to(
            np.asarray(integrality if np.any(integrality) else False, bool), self.dim
        )
        self.lower = np.where(self.is_whole, np.ceil(self.lower), self.lower)
        self.upper = np.where(self.is_whole, np.floor(self.upper), self.upper)
        if (empty := np.flatnonzero(self.lower > self.upper)).size:
            raise ValueError(
                f"One of the integrality constraints cannot hold: x[{empty[0]}] has no whole number within its bounds."
            )
        self.is_free = self.lower < self.upper
        self.is_real = self.is_free & ~self.is_whole
        self._centre = self.lower / 2 + self.upper / 2
        # The whole numbers at the ends get as much room as the others.
        self.half_width = self.upper / 2 - self.lower / 2 + self.is_whole / 2
        self._has_whole = self.is_whole.any()

    def points(self, shares: np.ndarray) -> np.ndarray:
        points = self._centre + (2 * shares - 1) * self.half_width
        if self._has_whole:
            points = np.where(self.is_whole, np.round(points), points)
        return np.minimum(np.maximum(points, self.lower), self.upper)

    def shares(self, points: np.ndarray) -> np.ndarray:
        offsets = (points - self._centre) / np.where(self.half_width > 0, self.half_width, np.inf)
        return np.clip(0.5 + offsets / 2, 0, 1)

    def sizes(self, points: np.ndarray) -> np.ndarray:
        """A variable's own scale, which neither a generous box nor a distant origin inflates."""
        return np.minimum(np.abs(points), 2 * self.half_width)

    def moved(self, points: np.ndarray, i: int | np.integer, step: Any) -> np.ndarray:
        """With variable i moved by `step`, or the other way if that would leave the box."""
        moved, ahead = points.copy(), points[:, i] + step
        is_inside = (self.lower[i] <= ahead) & (ahead <= self.upper[i])
        moved[:, i] = np.clip(np.where(is_inside, ahead, points[:, i] - step), self.lower[i], self.upper[i])
        return moved

    def first_shares(self, init: Any, popsize: int, x0: Any, rng: np.random.Generator) -> np.ndarray:
        if isinstance(init, str):
            size = max(_FEWEST_MEMBERS, popsize * max(1, int(self.is_free.sum())))
            shares = _sample(init, int(size), self.dim, rng)
        else:
            given = np.asarray(init, float)
            if given.ndim != 2 or len(given) < _FEWEST_MEMBERS or given.shape[1] != self.dim:
                raise ValueError(
                    f"init must have shape (S, {self.dim}) with S >= {_FEWEST_MEMBERS}, but has {given.shape}."
                )
            if np.isnan(given).any():
                raise ValueError("init holds NaN.")
            shares = self.shares(given)
            # Differences of members could never move a variable in which all are equal, so it is drawn anew.
            is_flat = np.ptp(self.shares(self.points(shares)), axis=0) < _LEAST_SPREAD
            shares[1:, is_flat] = _sample("latinhypercube", len(shares) - 1, int(is_flat.sum()), rng)
        if x0 is not None:
            x0 = np.asarray(x0, float)
            if x0.size not in (1, self.dim):
                raise ValueError(f"x0 must have shape ({self.dim},), but has {x0.shape}.")
            x0 = np.where(self.is_whole, np.round(x0.ravel()), x0.ravel())
            # As in SciPy, any value will do for a coordinate that is fixed.
            is_inside = ((self.lower <= x0) & (x0 <= self.upper)) | (self.half_width == 0)
            if not is_inside.all():
                raise ValueError(
                    f"Some entries in x0 lay outside the bounds, first x0[{is_inside.argmin()}]."
                )
            shares[0] = self.shares(np.clip(x0, self.lower, self.upper))
        return shares


def ends_of(bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper ones. SciPy takes a pair in either order."""
    expected = (
        f"A search needs finite bounds, as Bounds or a sequence of (min, max) pairs, but has {bounds!r:.200}."
    )
    try:
        if isinstance(bounds, Bounds):
            bounds = np.transpose(np.broadcast_arrays(bounds.lb, bounds.ub))
        pairs = np.array(bounds, float)
    except (TypeError, ValueError) as error:
        raise ValueError(expected) from error
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not pairs.size or not np.isfinite(pairs).all():
        raise ValueError(expected)
    return pairs.min(axis=1), pairs.max(axis=1)


def _sample(init: str, size: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    if init == "random":
        return rng.random((size, dim))
    if init == "latinhypercube":
        return (rng.random((size, dim)).argsort(axis=0) + rng.random((size, dim))) / size
    if init not in ("sobol", "halton"):
        raise ValueError(
            f"init must be 'latinhypercube', 'sobol', 'halton', 'random' or an array, but is {init!r}."
        )
    # It takes half a second to import.
    from scipy.stats import qmc

    if init == "sobol":
        return qmc.Sobol(dim, seed=rng).random_base2(math.ceil(math.log2(size)))
    return qmc.Halton(dim, seed=rng).random(size)
