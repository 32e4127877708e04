"""Telling which runs have found the same minimum."""

import dataclasses

import numpy as np

from jaxshade.pytree import PyTree

# Two runs that agree to this fraction of a value show that it is no mere residue of a zero.
_AGREEMENT = 1e-6
# The least size of a variable, as a fraction of its range.
_LEAST_SIZE = 1e-4


@dataclasses.dataclass(frozen=True, eq=False)
class Minimum:
    """One of `Result.minima()`.

    Attributes:
        x, fun: The best point that was found there, and its value.
        count: How many runs have ended there.
        runs: Their numbers, best first.
    """

    x: PyTree
    fun: float
    count: int
    runs: tuple[int, ...] = dataclasses.field(repr=False)


def groups_of(positions: np.ndarray, values: np.ndarray, xtol: float) -> list[np.ndarray]:
    """The rows of `Space.positions`, best first, that belong together. Each joins the best group that it is near to.

    A generous range would make distinct minima look alike, so a number on which runs agree is its own measure.
    """
    sizes = np.where(_is_known(positions), np.clip(np.abs(positions), _LEAST_SIZE, 1), 1)
    has_known_value = _is_known(values[:, None])[:, 0]
    # Runs may also agree on what rounding has left of a value of zero, but then they lie this close together.
    close = max(xtol / 100, np.finfo(values.dtype).eps ** 0.5)
    groups, left = [], np.arange(len(positions))
    while len(left):
        first = left[0]
        gaps = np.abs(positions[left] - positions[first])
        is_near = (gaps <= xtol * np.minimum(sizes[left], sizes[first])).all(axis=1)
        differs = ~np.isclose(values[left], values[first], xtol, 0) & (gaps > close).any(axis=1)
        is_member = (is_near & ~(differs & (has_known_value[left] | has_known_value[first]))) | (
            left == first
        )
        groups.append(left[is_member])
        left = left[~is_member]
    return groups


def _is_known(table: np.ndarray) -> np.ndarray:
    """Which entries are not zero, and agree with another in their column."""
    order = np.argsort(table, axis=0)
    ascending = np.take_along_axis(table, order, axis=0)
    agrees = np.diff(ascending, axis=0) <= _AGREEMENT * np.abs(ascending[1:])
    is_known = np.zeros(table.shape, bool)
    for rows in (order[:-1], order[1:]):
        is_known[rows[agrees], np.nonzero(agrees)[1]] = True
    return is_known & (table != 0)
