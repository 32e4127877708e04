"""Which variables have ended on a bound, or have run off where they have none.

Differential evolution approaches a bound without reaching it, and in a generous box a free minimum lies as near.
So where the distance leaves doubt, the variable is put on the bound, which holds it if the point is then no worse.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxshade.core.fitness import Fitness, Members
from jaxshade.problem.variables.space import Space
from jaxshade.problem.variables.warp import sizes_at
from jaxshade.pytree import array_module, held_constant, is_traced, promoting_as_numpy

#: From rows of points to their fitness.
Probe = Callable[[Any], Fitness]

# As a fraction of the width, the distance within which a bound is tried.
_NEAR = 1e-3
# Where it cannot be tried, the distance that counts as none: a fraction of the variable's size, and one of the width.
_OF_SIZE, _OF_WIDTH = 1e-5, 1e-10
# Of the orders of magnitude that a variable without a bound can cover, the fraction beyond which it may have run off.
_FAR = 0.9


@promoting_as_numpy()
@np.errstate(all="ignore")
def ends_of(space: Space, best: Members, probe: Probe | None) -> tuple[Any, Any]:
    """For each run's best point, which coordinates are on a bound, and whether any has run off."""
    box, warp, best = held_constant((space.given_box, space.warp, best))
    xp = array_module(space.box, warp, best)
    best = jax.tree.map(xp.asarray, best)
    points = held_constant(space.rounded(best.points))
    if space.integers is not None:
        ends = held_constant((space.integers.lowest, space.integers.highest))
        lower, upper = (
            xp.where(space.is_real, *sides) for sides in zip((box.lower, box.upper), ends, strict=True)
        )
    else:
        lower, upper = box.lower, box.upper
    is_upper = upper - points < points - lower
    bound = xp.where(is_upper, upper, lower)
    gap, rounding = xp.abs(points - bound), 4 * float(np.finfo(box.dtype).eps)
    may_count = (lower < upper) & (True if space.box.is_unordered is None else ~space.box.is_unordered)
    is_far = xp.zeros(points.shape, bool)
    if warp is not None and warp.scale is not None:
        is_open = xp.where(is_upper, warp.is_open[1], warp.is_open[0])
        is_far, may_count = is_open & (warp.depth(points) / warp.depth(bound) > _FAR), may_count & ~is_open
    is_sure = gap <= xp.where(space.is_real, rounding * (xp.abs(bound) + box.width), 0)
    is_close = space.is_real & (gap <= _OF_SIZE * sizes_at(box, warp, points) + _OF_WIDTH * box.width)
    if probe is None:
        return may_count & (is_sure | is_close), is_far.any(axis=1)

    # A constraint may hold a variable on a bound from which the objective alone would pull it.
    value, violation = best.fitness.value[:, None], best.fitness.violation
    is_sure |= is_close & (violation is not None)
    is_in_doubt = may_count & space.is_real & ~is_sure & (gap <= _NEAR * box.width)
    is_tried = (is_in_doubt | is_far) & xp.isfinite(value)
    # One that is far out comes back by about half of the orders of magnitude, where a plateau would be as good.
    there = _tried(probe, points, xp.where(is_far, 4 * points - 3 * xp.sign(points), bound), is_tried)
    is_as_good = there[0] <= value + rounding * xp.abs(value)
    if violation is not None:
        is_as_good &= there[1] <= violation[:, None]
    return may_count & (is_sure | (is_tried & is_as_good)), (is_far & is_tried & ~is_as_good).any(axis=1)


def _tried(probe: Probe, points: Any, targets: Any, is_tried: Any) -> Any:
    """(2, runs, D): the value and the violation after a move of that one coordinate to its target."""

    def at(run: Any, i: Any) -> Any:
        xp = array_module(points, run)
        found = probe(xp.where(np.arange(points.shape[1]) == i, targets[run], points[run])[None])
        return found.value[0], 0 if found.violation is None else found.violation[0]

    if not is_traced(points, targets, is_tried):
        table = np.zeros((2, *points.shape), points.dtype)
        for run, i in np.argwhere(is_tried):
            table[:, run, i] = jax.device_get(at(run, i))
        return table
    runs, columns = jnp.nonzero(is_tried, size=is_tried.size)
    points, targets = jnp.asarray(points), jnp.asarray(targets)

    def note(k: Any, table: Any) -> Any:
        return table.at[:, runs[k], columns[k]].set(jnp.array(at(runs[k], columns[k]), table.dtype))

    return lax.fori_loop(0, is_tried.sum(), note, jnp.zeros((2, *points.shape), points.dtype))
