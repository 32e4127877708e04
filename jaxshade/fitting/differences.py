"""Jacobians by finite differences, which stay in the box. `xp` is NumPy or jax.numpy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxshade.problem.variables.space import Space
from jaxshade.problem.variables.warp import sizes_at
from jaxshade.pytree import module, promoting_as_numpy

# A variable near zero counts as this fraction of its range, but as at most so many times its magnitude.
_LEAST_SIZE, _MOST_MAGNITUDES = 1e-5, 100
# The steps of the accurate Jacobian: how many, the shortest and the longest for a size, and that for a range.
_RUNGS, _SHORTEST, _LONGEST, _LONGEST_OF_RANGE = 7, 1e-8, 1e-2, 1e-6
# Slopes that differ by more than this between any two steps are those of jumps.
_JUMPS = 0.1


@module
class Stencil:
    """`step` is relative to each variable's size."""

    space: Space
    step: Any

    def linearize(self, xp: Any, values_at: Callable[[Any], Any], points: Any) -> tuple[Any, Any]:
        """The values (n, N) at (n, D) points, and the Jacobians (n, D, N) by forward differences."""
        return self._slopes(xp, values_at, points, [self.step * self._sizes(xp, points)])[:2]

    def accurately(self, values_at: Callable[[Any], Any], points: np.ndarray) -> tuple[np.ndarray, ...]:
        """The same by central differences, with the largest relative error of each Jacobian's columns.

        A solver's noise spoils short steps, and curvature long ones. Of a ladder of steps, the two neighbours that
        agree best give a column and its error.
        """
        sizes, last = self._sizes(np, points), None
        longest = np.maximum(_LONGEST * sizes, _LONGEST_OF_RANGE * self.space.box.width)
        for share in np.linspace(0, 1, _RUNGS):
            step = (_SHORTEST * sizes) ** (1 - share) * longest**share
            found, both, steps = self._slopes(np, values_at, points, [step, -step])
            (ahead, behind), (a, b) = np.split(both, 2, axis=1), np.split(steps, 2, axis=1)
            # The parabola's slope. Next to a bound, both steps go to one side.
            slopes = np.where(a == b, ahead, (a * behind - b * ahead) / (a - b))
            if last is None:
                values, jacobian, errors = found, np.zeros_like(slopes), np.full(points.shape, _JUMPS)
            else:
                values = np.where(np.isnan(values), found, values)
                change = np.where(np.isnan(values)[:, None], 0, slopes - last)
                error = np.sqrt(np.sum(change**2, axis=2) / np.nansum(slopes**2, axis=2))
                jacobian, errors = (
                    np.where((error < errors)[..., None], last, jacobian),
                    np.fmin(error, errors),
                )
            # A host model's call may have failed.
            last = slopes if last is None else np.where(np.isnan(slopes), last, slopes)
        return values, jacobian, np.max(errors, axis=1, where=errors < _JUMPS, initial=0)

    @promoting_as_numpy()
    def _sizes(self, xp: Any, points: Any) -> Any:
        sizes, least = sizes_at(self.space.box, self.space.warp, points), _LEAST_SIZE * self.space.box.width
        return xp.where(sizes > 0, xp.clip(least, sizes, _MOST_MAGNITUDES * sizes), least)

    @promoting_as_numpy()
    def _slopes(
        self, xp: Any, values_at: Callable[[Any], Any], points: Any, steps: list[Any]
    ) -> tuple[Any, ...]:
        """The values, and for each of these steps D slopes and the steps taken, which may go half as far back."""
        box, every = self.space.box, [points[:, None]]
        for step in steps:
            step = xp.where(self.space.is_real, xp.sign(step) * xp.maximum(abs(step), 2e-15 * abs(points)), 0)
            is_inside = (box.lower <= points + step) & (points + step <= box.upper)
            moved = xp.clip(xp.where(is_inside, points + step, points - step / 2), box.lower, box.upper)
            every.append(xp.where(np.eye(box.dim, dtype=bool)[None], moved[:, None], points[:, None]))
        rows = xp.concatenate(every, axis=1)
        found = values_at(rows.reshape(-1, box.dim)).reshape(*rows.shape[:2], -1)
        taken = xp.sum(rows[:, 1:] - points[:, None], axis=2)[..., None]
        slopes = xp.where(taken == 0, 0, (found[:, 1:] - found[:, :1]) / xp.where(taken == 0, 1, taken))
        return found[:, 0], slopes, taken
