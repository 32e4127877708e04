"""The observations of one data set or of many, and what can be wrong with them."""

import enum
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxshade.fitting.outputs import Outputs, as_array


class FitStatus(enum.IntEnum):
    """How the fit of a data set has ended. Only `CONVERGED` is a success."""

    CONVERGED = 0
    NOT_CONVERGED = 1
    NO_FINITE_VALUE = 2
    TOO_FEW_POINTS = 3
    INFINITE_DATA = 4
    BAD_SIGMA = 5
    NEGATIVE_COUNT = 6


MESSAGES = {
    FitStatus.CONVERGED: "The best descent has converged.",
    FitStatus.NOT_CONVERGED: "The best descent was still creeping along a valley. Fix a parameter, or bound it.",
    FitStatus.NO_FINITE_VALUE: (
        "At every point that was tried, the model was NaN or infinite for some observation, or gave a count no "
        "positive mean. Check the model and the bounds, or mark that observation as NaN."
    ),
    FitStatus.TOO_FEW_POINTS: "There are fewer points than parameters.",
    FitStatus.INFINITE_DATA: "y must not be infinite. Mark a gap as NaN.",
    FitStatus.BAD_SIGMA: "sigma must be positive wherever y has a value, and not zero, negative or NaN.",
    FitStatus.NEGATIVE_COUNT: "With loss='poisson', y must hold counts, which are not negative.",
}


class Data:
    """The user's arrays, from which rows are cut as they are needed. Without `y`, all observations are zero.

    Attributes:
        shape: The leading axes, with a data set at each index.
        is_hidden: The observations that are gaps in every data set, since their x is missing.
    """

    def __init__(self, outputs: Outputs, y: Any, sigma: Any, *, is_many: bool, are_counts: bool) -> None:
        name = "ys" if is_many else "y"
        self._outputs, self._are_counts, self.is_hidden = outputs, are_counts, np.zeros(outputs.size, bool)
        self._y = outputs.leaves(outputs.tree(np.zeros(outputs.size)) if y is None else y, name)
        self.shape = outputs.leading_shape(self._y, name, is_many=is_many)
        self._sigma = None if sigma is None else outputs.leaves(sigma, "sigma", may_be_shared=True)
        if not is_many:
            self._y, self._sigma = jax.tree.map(lambda leaf: leaf.copy(), (self._y, self._sigma))
        if self._sigma is not None:
            self._sigma = list(map(_broadcast, self._sigma, self._y, outputs.shapes))

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def rows(self, sets: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of these data sets: the observations, their weights 1/σ, and the status. Both are zero in a gap."""
        y, weights, faults = self._read(sets)
        status = np.where((weights > 0).sum(axis=1) < dim, FitStatus.TOO_FEW_POINTS, FitStatus.CONVERGED)
        for fault, where in faults.items():
            status[where.any(axis=1)] = fault
        return y, weights, status

    def check(self, dim: int) -> None:
        """For a single data set, a fault is an error."""
        _, weights, faults = self._read(np.zeros(1, int))
        for fault, where in faults.items():
            for path, leaf in jax.tree.leaves_with_path(self._outputs.tree(where[0] * 1.0)):
                for index in np.argwhere(np.atleast_1d(leaf))[:1]:
                    place = jax.tree_util.keystr(path) + str(index.tolist())
                    raise ValueError(f"{MESSAGES[fault]} The first such place is {place}.")
        if (count := np.count_nonzero(weights)) < dim:
            gaps = " that are not NaN" * bool(count < weights.size)
            raise ValueError(
                f"A fit needs at least as many points as parameters, but has {count} points{gaps} for {dim}."
            )

    def _read(self, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[FitStatus, np.ndarray]]:
        index = np.unravel_index(sets, self.shape) if self.shape else ()
        y = self._outputs.rows(self._y, index)
        is_seen = ~(np.isnan(y) | self.is_hidden)
        y[~is_seen] = 0
        faults = {FitStatus.INFINITE_DATA: np.isinf(y)}
        if self._are_counts:
            faults[FitStatus.NEGATIVE_COUNT] = y < 0
        if self._sigma is None:
            return y, is_seen.astype(float), faults
        sigma = self._outputs.rows(self._sigma, index)
        faults[FitStatus.BAD_SIGMA] = is_seen & ~(sigma > 0)
        return y, np.where(is_seen & (sigma > 0), 1 / sigma, 0), faults


def _broadcast(sigma: np.ndarray, y: np.ndarray, own_shape: tuple[int, ...]) -> np.ndarray:
    sigma = np.ma.filled(sigma * 1.0, np.inf) if np.ma.isMaskedArray(sigma) else sigma
    if sigma.dtype.kind == "c" and y.dtype.kind != "c":
        raise TypeError("sigma must be real where y is.")
    if y.ndim > len(own_shape) >= sigma.ndim and not np.any(sigma.real > 0):
        raise ValueError(MESSAGES[FitStatus.BAD_SIGMA])
    try:
        return np.broadcast_to(sigma, y.shape)
    except ValueError:
        hint = " For one number for each data set, add axes of length 1." * (y.ndim > len(own_shape))
        raise ValueError(
            f"sigma must broadcast to the data's shape, {y.shape}, but has {sigma.shape}.{hint}"
        ) from None


def as_input(x: Any, integers: type = float) -> Any:
    """For the model: lists of numbers and pandas columns as float64 arrays, and a table as a dict of them."""
    if hasattr(x, "columns") and hasattr(x, "items"):
        x = dict(x.items())
    if type(x) is dict:
        return {key: as_input(item) for key, item in x.items()}
    is_numbers = type(x) in (list, tuple, range) and all(np.isscalar(n) and not isinstance(n, str) for n in x)
    if type(x) in (list, tuple) and not is_numbers:
        return type(x)(map(as_input, x))
    if is_numbers or hasattr(x, "to_numpy") or np.ma.isMaskedArray(x):
        try:
            x = as_array(x, "x", masks=False)
        except TypeError:  # such as labels or dates, which the model may know what to do with
            x = np.asarray(x)
    if isinstance(x, np.ndarray | jax.Array) and x.dtype.kind in "fciu":
        # A power of an integer would wrap around.
        return x.astype({"f": float, "c": complex}.get(x.dtype.kind, integers))
    return x


def without_gaps(x: Any) -> Any:
    """x with other entries in place of its NaN, or None if it has none."""

    def has_gaps(leaf: Any) -> bool:
        return (
            isinstance(leaf, np.ndarray | jax.Array)
            and leaf.dtype.kind in "fc"
            and bool(np.isnan(leaf).any())
        )

    def filled(leaf: Any) -> Any:
        return np.where(np.isnan(leaf), np.nanmedian(leaf), leaf) if has_gaps(leaf) else leaf

    is_sortable = not isinstance(x, Mapping) or all(isinstance(key, str) for key in x)
    return jax.tree.map(filled, x) if is_sortable and any(map(has_gaps, jax.tree.leaves(x))) else None
