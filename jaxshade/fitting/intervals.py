"""Confidence intervals by profile and by bootstrap. Both make only local descents, and so stay in the fit's basin.

Each gives (data sets, 2, D) limits in the search's box.
"""

import numpy as np

from jaxshade.fitting.descents import Precision
from jaxshade.fitting.fitter import Fitter, Solution

_REFITTING = Precision(tol=1e-9, most_steps=300, damping=1e-4)
_MOST_ROUNDS, _TOL = 80, 1e-3


def quantile(fitter: Fitter, solved: Solution, level: float) -> np.ndarray:
    """How many standard errors an interval reaches: by Student's distribution where σ comes from the residuals."""
    from scipy import special

    share = (1 + level) / 2
    if fitter.is_absolute:
        return np.full(len(solved.x), special.ndtri(share))
    return special.stdtrit(solved.errors.dof, share)


def profile(fitter: Fitter, sets: np.ndarray, solved: Solution, level: float) -> np.ndarray:
    """Where the least cost, with one parameter held, has risen by the square of the quantile (Bates and Watts, 1988).

    Each limit is approached in steps that at most double the distance, each from the minimum of the one before.
    """
    box, errors = fitter.model.space.box, solved.errors
    y, weights = fitter.weighted(sets, solved)
    limits, goals = np.full((len(sets), 2, box.dim), np.nan), quantile(fitter, solved, level)
    is_wanted = np.isfinite(goals * errors.unit)[:, None, None] & ~fitter.model.is_held
    row, side, held = np.nonzero(np.broadcast_to(is_wanted, limits.shape))
    each, sign, goal, best = np.arange(len(row)), 2 * side - 1, goals[row], solved.x[row, held]
    room = np.where(side, box.upper[held] - best, best - box.lower[held])
    unit = np.maximum(errors.unit[row], np.finfo(float).tiny)

    # The other parameters first follow as the covariance says, and then as they did in the latest step.
    covariance = np.einsum("tik,tk->ti", errors.factor[row], errors.factor[row, held])
    variance = covariance[each, held]
    is_regular = errors.identifiable[row, held] & ~errors.on_bound[row, held]
    way = np.where(is_regular[:, None] & errors.identifiable[row], covariance / variance[:, None], 0)
    way = np.nan_to_num(way) * sign[:, None]
    distance = np.minimum(np.where(is_regular, goal * np.sqrt(variance) / 2, 1e-4 * box.width[held]), room)
    x, (inner, inner_root), (outer, outer_root) = (
        solved.x[row],
        np.zeros((2, len(row))),
        np.full((2, len(row)), np.inf),
    )
    is_open = distance > 0
    for _ in range(_MOST_ROUNDS):
        if not len(at := np.flatnonzero(is_open)):
            break
        is_held = np.arange(box.dim) == held[at, None]
        starts = np.where(
            is_held, (best + sign * distance)[at, None], x[at] + way[at] * (distance - inner)[at, None]
        )
        starts = np.clip(starts, box.lower, box.upper)
        ends = fitter.model.descend(starts, y, weights, row[at], _REFITTING, is_held)
        rise = ends.cost - solved.cost[row[at]]
        root = np.sqrt(np.where(rise > ends.slack, rise, 0) / unit[at])
        is_inside = root < goal[at]
        inside, outside = at[is_inside], at[~is_inside]
        way[inside] = np.nan_to_num((ends.x[is_inside] - x[inside]) / (distance - inner)[inside, None])
        x[inside], inner[inside], inner_root[inside] = ends.x[is_inside], distance[inside], root[is_inside]
        outer[outside], outer_root[outside] = distance[outside], root[~is_inside]
        is_open[at] = (np.abs(root / goal[at] - 1) > _TOL) & (
            inner < np.minimum(room, (1 - _TOL / 10) * outer)
        )[at]
        share = np.where(
            outer_root < np.inf, np.clip((goal - inner_root) / (outer_root - inner_root), 0.02, 0.98), 0.5
        )
        further = np.minimum(
            inner * np.minimum(2, (1 + _TOL / 2) * goal / inner_root + 0.1 * (1 - inner_root / goal)), room
        )
        distance = np.where(
            is_open, np.where(outer < np.inf, inner + share * (outer - inner), further), distance
        )
    ends_of_box = np.where(side, box.upper[held], box.lower[held])
    limits[row, side, held] = np.where(distance >= room, ends_of_box, best + sign * distance)
    return limits


def bootstrap(fitter: Fitter, sets: np.ndarray, solved: Solution, level: float, samples: int) -> np.ndarray:
    """Percentiles of the fits to simulated data: the fitted values with Poisson noise, or normal noise of a known σ.

    Without σ the residuals are resampled with random signs, and each sample's are scaled by a draw of how far their
    deviation may be off. That gives Student's interval for a linear model, where plain percentiles are too narrow.
    """
    box, errors = fitter.model.space.box, solved.errors
    limits = np.full((len(sets), 2, box.dim), np.nan)
    each = zip(*fitter.weighted(sets, solved), fitter.model.values(solved.x), strict=True)
    for row, (y, weights, fitted) in enumerate(each):
        if not np.isfinite(errors.unit[row]):
            continue
        random, is_seen = np.random.default_rng([*fitter.search.seed, sets[row], 2]), weights > 0
        fitted, found = np.where(is_seen, fitted, 0), []
        residuals = (weights * (y - fitted))[is_seen]
        for first in range(0, samples, fitter.model.block):
            shape = min(fitter.model.block, samples - first), len(y)
            if fitter.search.loss == "poisson":
                simulated = random.poisson(fitted, shape).astype(float)
            else:
                noise = random.standard_normal(shape)
                if not fitter.is_absolute:
                    spread = np.sqrt(len(residuals) / random.chisquare(errors.dof[row], (shape[0], 1)))
                    noise = spread * random.choice(np.append(residuals, -residuals), shape)
                simulated = np.where(is_seen, fitted + noise / weights, 0)
            starts, all_weights = np.tile(solved.x[row], (shape[0], 1)), np.broadcast_to(weights, shape)
            ends = fitter.model.descend(starts, simulated, all_weights, np.arange(shape[0]), _REFITTING)
            found.append(np.where(ends.cost[:, None] < np.inf, ends.x, np.nan))
        limits[row] = np.nanquantile(np.concatenate(found), [(1 - level) / 2, (1 + level) / 2], axis=0)
    # No descent moves along a direction that the data do not see.
    limits = np.where(errors.identifiable[:, None], limits, np.stack([box.lower, box.upper]))
    return np.where(fitter.model.is_held, np.nan, limits)
