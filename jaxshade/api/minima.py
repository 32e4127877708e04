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


def groups_of(positions: np.ndarray, xtol: float) -> list[np.ndarray]:
    """The rows of `Space.positions`, best first, that belong together. Each joins the best group that it is near to.

    A generous range would make distinct minima look alike, so a value on which runs agree is its own measure.
    """
    order = np.argsort(positions, axis=0)
    ascending = np.take_along_axis(positions, order, axis=0)
    agrees = np.diff(ascending, axis=0) <= _AGREEMENT * np.abs(ascending[1:])
    is_known = np.zeros(positions.shape, bool)
    for rows in (order[:-1], order[1:]):
        is_known[rows[agrees], np.nonzero(agrees)[1]] = True
    sizes = np.where(is_known & (positions != 0), np.clip(np.abs(positions), _LEAST_SIZE, 1), 1)
    groups, left = [], np.arange(len(positions))
    while len(left):
        is_near = np.abs(positions[left] - positions[left[0]]) <= xtol * np.minimum(
            sizes[left], sizes[left[0]]
        )
        is_member = is_near.all(axis=1) | (left == left[0])
        groups.append(left[is_member])
        left = left[~is_member]
    return groups
