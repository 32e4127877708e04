"""Which variables have ended on a bound, or have run off where they have none.

Differential evolution approaches a bound without reaching it, and in a generous box a free minimum lies as near.
So where the distance leaves doubt, the variable is put on the bound, which holds it if the point is then no worse.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxshade.core.fitness import Fitness, Members
from jaxshade.problem.variables.space import Space
from jaxshade.problem.variables.warp import sizes_at
from jaxshade.pytree import array_module, held_constant, is_traced, promoting_as_numpy
from jaxshade.tracing.internals import is_under_jit

#: From rows of points to their fitness. That of a JAX objective is a pytree.
Probe = Callable[[Any], Fitness]

# As a fraction of the width, the distance within which a bound is tried.
_NEAR = 1e-3
# Where it cannot be tried, the distance that counts as none: a fraction of the variable's size, and one of the width.
_OF_SIZE, _OF_WIDTH = 1e-5, 1e-8
# Of the orders of magnitude that a variable without a bound can cover, the fraction beyond which it may have run off.
_FAR = 0.9


def ends_of(space: Space, best: Members, probe: Probe | None) -> tuple[Any, Any]:
    """For each run's best point, which coordinates are on a bound, and whether some has run off.

    Without a `probe`, the distance alone decides. Trying a bound compiles a JAX objective once more, which nobody
    should wait for unasked, so the first answer may be a function that gives it.
    """
    if is_traced(space, best) or is_under_jit():
        return _compiled(held_constant(replace(space, kinds=())), held_constant(best), probe)
    ends = _Ends(space, best, probe)
    is_costly = ends.is_in_doubt.any() and not space.is_for_host
    return ends.on_bound if is_costly else ends.on_bound(), ends.has_run_off()


@jax.jit
def _compiled(space: Space, best: Members, probe: Probe | None) -> tuple[Any, Any]:
    ends = _Ends(space, best, probe)
    return ends.on_bound(), ends.has_run_off()


class _Ends:
    @promoting_as_numpy()
    @np.errstate(all="ignore")
    def __init__(self, space: Space, best: Members, probe: Probe | None) -> None:
        box, warp, integers = space.given_box, space.warp, space.integers
        xp, is_real = array_module(box, warp, best), space.is_real
        best = jax.tree.map(xp.asarray, best)
        points, lower, upper = best.points, box.lower, box.upper
        if integers is not None:
            points = integers.round(points)
            lower, upper = (
                xp.where(is_real, lower, integers.lowest),
                xp.where(is_real, upper, integers.highest),
            )
        is_upper = upper - points < points - lower
        self._probe, self._points, self._fitness = probe, points, best.fitness
        self._bound = bound = xp.where(is_upper, upper, lower)
        may_count = (lower < upper) & (True if space.box.is_unordered is None else ~space.box.is_unordered)
        self._is_far = None
        if warp is not None and warp.scale is not None:
            is_open = xp.where(is_upper, warp.is_open[1], warp.is_open[0])
            self._is_far = is_open & (warp.depth(points) / warp.depth(bound) > _FAR)
            may_count = may_count & ~is_open

        gap = xp.abs(points - bound)
        limit = _rounding(points) * (xp.abs(bound) + box.width)
        # A constraint may hold a variable on a bound from which the objective alone would pull it.
        if probe is None or best.fitness.violation is not None:
            limit = limit + _OF_SIZE * sizes_at(box, warp, points) + _OF_WIDTH * box.width
        self._is_sure = may_count & (gap <= xp.where(is_real, limit, 0))
        is_near = may_count & is_real & (gap <= _NEAR * box.width) & xp.isfinite(best.fitness.value)[:, None]
        self.is_in_doubt = is_near & ~self._is_sure & (probe is not None)

    def on_bound(self) -> Any:
        """For each coordinate."""
        if self._probe is None:
            return self._is_sure
        return self._is_sure | (self.is_in_doubt & self._is_as_good(self._bound, self.is_in_doubt))

    def has_run_off(self) -> Any:
        """Whether a variable is about as far out as it can go, and would do worse at half the orders of magnitude."""
        if (is_far := self._is_far) is None:
            return False
        if self._probe is not None:
            nearer = 4 * self._points - 3 * array_module(self._points).sign(self._points)
            is_far = is_far & ~self._is_as_good(nearer, is_far)
        return is_far.any(axis=1)

    @promoting_as_numpy()
    @np.errstate(all="ignore")
    def _is_as_good(self, targets: Any, is_tried: Any) -> Any:
        assert self._probe is not None
        values, violations = _tried(self._probe, self._points, targets, is_tried)
        value, violation = self._fitness.value[:, None], self._fitness.violation
        is_as_good = values <= value + _rounding(value) * abs(value)
        return is_as_good if violation is None else is_as_good & (violations <= violation[:, None])


def _rounding(array: Any) -> float:
    return 4 * float(np.finfo(array.dtype).eps)


def _tried(probe: Probe, points: Any, targets: Any, is_tried: Any) -> Any:
    """(2, runs, D): the value and the violation after a move of that one coordinate to its target."""

    def at(run: Any, i: Any) -> Any:
        xp = array_module(points, run)
        found = probe(xp.where(np.arange(points.shape[1]) == i[:, None], targets[run], points[run]))
        return found.value, xp.zeros(len(run)) if found.violation is None else found.violation

    if not is_traced(points, targets, is_tried):
        table, places = np.zeros((2, *points.shape), points.dtype), np.argwhere(is_tried)
        # A JAX objective would compile for each number of rows, while a host's workers would start for each call.
        size = 1 if isinstance(probe, jax.tree_util.Partial) else max(1, len(places))
        for start in range(0, len(places), size):
            run, i = places[start : start + size].T
            table[0, run, i], table[1, run, i] = jax.device_get(at(run, i))
        return table
    runs, columns = jnp.nonzero(is_tried, size=is_tried.size)

    def note(k: Any, table: Any) -> Any:
        run, i = runs[k][None], columns[k][None]
        return table.at[:, run, i].set(jnp.array(at(run, i), table.dtype))

    return lax.fori_loop(0, is_tried.sum(), note, jnp.zeros((2, *points.shape), points.dtype))
