"""Telling which of a fit's descents have ended in the same minimum."""

import dataclasses

import numpy as np

from jaxshade.fitting.descents import Ends
from jaxshade.fitting.fitter import Fitter
from jaxshade.problem.variables.warp import sizes_at
from jaxshade.pytree import PyTree


@dataclasses.dataclass(frozen=True, eq=False)
class FitMinimum:
    """One of `Fit.minima()`. `count` is the number of descents that have ended there."""

    params: PyTree
    chi2: float
    count: int


def distinct(
    fitter: Fitter, ends: Ends, counts: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> tuple[Ends, np.ndarray]:
    """The first end of each group, and the sum of the group's counts.

    Ends belong together if their costs are level, and no parameter that the data identify differs by half of its error.
    So a valley of equally good points is one minimum.
    """
    space, firsts, totals, left = fitter.model.space, [], [], np.arange(len(counts))
    while len(left):
        first = left[0]
        is_member = np.abs(ends.cost[left] - ends.cost[first]) <= 10 * np.maximum(
            ends.slack[left], ends.slack[first]
        )
        if is_member.sum() > 1:
            errors = fitter.errors(ends.x[[first]], y, weights)
            stderr = np.nan_to_num(np.linalg.norm(errors.factor[0], axis=1))
            near = stderr / 2 + 1e-4 * sizes_at(space.box, space.warp, ends.x[first]) + 1e-8 * space.box.width
            # Where one parameter is undetermined, another can leave its bound in exchange.
            is_loose = ~errors.identifiable[0] | (errors.on_bound[0] & space.is_real)
            is_loose |= (
                errors.on_bound.any()
                & ~fitter.errors(ends.x[left[is_member]][-1:], y, weights).identifiable[0]
            )
            is_member &= ((np.abs(ends.x[left] - ends.x[first]) <= near) | is_loose).all(axis=1)
        is_member[0] = True
        firsts.append(first)
        totals.append(counts[left[is_member]].sum())
        left = left[~is_member]
    return ends.at(np.array(firsts, int)), np.array(totals, int)
