"""Moving points onto constraints that random trials rarely meet, as in gradient-based repair."""

import numpy as np

from jaxshade.scipy.constraints import Constraints
from jaxshade.scipy.space import Space

# A step only halves the distance to a double root, or from far out in a generous box.
_MOST_STEPS, _MOST_FAILURES = 200, 4
#: As fractions of a variable's size: the largest step of a difference, and a move too small to make.
_STEP, _NEGLIGIBLE = 1e-3, 1e-13


@np.errstate(all="ignore")
def repair(constraints: Constraints, points: np.ndarray, values: np.ndarray) -> None:
    """Overwrite each point, and its constraint values, with the least violating that Broyden's method meets."""
    space, lower, upper = constraints.space, constraints.lower, constraints.upper
    x, c, least = points.copy(), values.copy(), np.full(len(points), np.inf)
    jacobians, failures = np.zeros((*c.shape, space.dim)), np.zeros(len(x), int)
    is_active, steps = np.tile(constraints.is_equality, (len(x), 1)), np.zeros_like(x)
    for _ in range(_MOST_STEPS):
        excess = constraints.excess(c)
        total = (excess / constraints.scales).sum(axis=1)
        is_stale, failures = (total > least / 2) | np.isinf(least), (failures + 1) * (total >= 0.9 * least)
        rows = total < least
        points[rows], values[rows], least[rows] = x[rows], c[rows], total[rows]
        negligible = np.einsum("nmd,nd->nm", abs(jacobians), _NEGLIGIBLE * space.sizes(x))
        rows = (excess > constraints.is_equality * negligible).any(axis=1)
        rows &= (total < np.inf) & (failures < _MOST_FAILURES)
        if not rows.any():
            return
        # Differences shrink with the steps, so that they do not reach across a kink such as that of |h(x)|.
        h = _STEP * np.where(x == 0, space.half_width, space.sizes(x))
        h = np.copysign(np.where(steps == 0, h, np.minimum(h, abs(steps) / 10)), x)
        for i in np.flatnonzero(space.is_real & (stale := rows & is_stale).any()):
            moved = space.moved(x[stale], i, h[stale, i])
            jacobians[stale, :, i] = (constraints.values(moved) - c[stale]) / (moved - x[stale])[:, [i]]
        jacobians[~np.isfinite(jacobians)] = 0
        is_active |= excess > 0
        # It aims a little inside an inequality, which it would otherwise approach from outside for ever.
        margin = np.minimum(excess / 100, (upper - lower) / 2)
        wanted = (np.clip(c, lower + margin, upper - margin) - c)[rows]
        step = _newton_step(space, x[rows], (jacobians * is_active[..., None])[rows], wanted)
        new = constraints.values(x[rows] + step)
        missed = new - c[rows] - np.einsum("nmd,nd->nm", jacobians[rows], step)
        along = np.nan_to_num(step / space.half_width / space.half_width)
        jacobians[rows] += missed[..., None] * (along / (along * step).sum(axis=1, keepdims=True))[:, None]
        x[rows], c[rows], steps[rows] = x[rows] + step, new, step


def _newton_step(space: Space, x: np.ndarray, jacobians: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The shortest step, where a variable moves less freely the nearer it is to the bound that it heads for."""
    room = np.tile(space.half_width, (len(x), 1))
    for _ in range(2):
        metric = np.sqrt(space.half_width) * np.sqrt(room)
        scaled = jacobians * metric[:, None]
        norms = np.abs(scaled).max(axis=2, keepdims=True)
        inverses = np.linalg.pinv(np.nan_to_num(scaled / norms))
        step = metric * (inverses @ np.where(norms > 0, wanted[..., None] / norms, 0))[..., 0]
        room = np.where(step > 0, space.upper - x, x - space.lower)
    # It stops short of the bounds, where many an objective is not defined.
    return np.clip(np.nan_to_num(step * space.is_real), -0.99 * room, 0.99 * room)
