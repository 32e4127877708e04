"""Moving a best point from the band that a search allows around an equality onto the equality itself."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxshade.core.bounds import Box
from jaxshade.core.fitness import Fitness, Members
from jaxshade.core.objective import Objective
from jaxshade.core.record import Record, Status
from jaxshade.problem.constraints import excess
from jaxshade.problem.variables.warp import Warp, sizes_at
from jaxshade.pytree import array_module, is_traced, module, promoting_as_numpy
from jaxshade.tracing.internals import is_under_jit
from jaxshade.tracing.trace import Traced

# As fractions of a variable's size: the move that may account for a residual, and the same in float32.
_TOLERANCE, _NARROW_TOLERANCE = 1e-9, 1e-6
# Fine differences do not reach across a kink such as that of |h(x)|. Coarse ones see through float32, and come second.
_FINE, _COARSE = 1e-8, 3e-4
# A step only halves the distance to a double root.
_FINE_STEPS, _STEPS = 24, 32
# The most violation, in spreads, of a point that is moved. A population may collapse just outside a narrow band.
_NEAR = 1e-4
# The size of a variable that is zero, in widths of the box. At first it hardly moves.
_LEAST_SIZES = (1e-7, 1e-3)


class _Walk(NamedTuple):
    """`miss` is the largest excess at `best` over what is allowed. Rows and variables stay active and held."""

    best: Any
    miss: Any
    x: Any
    is_active: Any
    is_held: Any
    steps: Any


@module
class Restoration:
    """Gauss-Newton steps by finite differences, in NumPy unless something is traced.

    Attributes:
        read: `Constraints.exact_table` of a flat point or, on the host, of each of several.
    """

    read: Callable[[Any], Any]
    box: Box
    is_real: Any
    warp: Warp | None

    def restored(
        self, records: Record, points: Any, fitness_at: Any, target: Any, may_move: Any = True
    ) -> Record:
        """With each best point that is near the constraints moved onto them, or else not feasible.

        Args:
            points: The best points, rounded.
            fitness_at: From all runs' points, and which of them have moved, to the fitness of those.
            may_move: If not, a point stays where it is, and is only judged by whether it could be moved.
        """
        old: Any = records.best.fitness
        if is_traced(self, records) or is_under_jit():
            is_wanted = old.violation <= _NEAR
            moved, is_met = _in_jax(*lax.stop_gradient((self, points)), is_wanted)
        else:
            points, is_wanted = np.asarray(points), np.asarray(old.violation) <= _NEAR
            moved, is_met = map(np.array, zip(*map(self._walk, points, is_wanted), strict=True))
        has_moved = is_met & (moved != points).any(axis=1) & may_move
        new = fitness_at(moved, has_moved) if fitness_at else old
        xp = array_module(records, moved, new, target)
        value = xp.asarray(new.value)
        is_met &= ~has_moved | ((xp.asarray(new.violation) == 0) & (value < np.inf))
        has_moved &= is_met
        value = xp.where(has_moved, value, old.value)
        violation = xp.where(is_wanted & ~is_met, 1, old.violation)
        fitness = Fitness(value=value, violation=xp.where(has_moved, 0, violation))
        best = Members(points=xp.where(has_moved[:, None], moved, points), fitness=fitness)
        # A run may have reached its target only by being off an equality.
        is_short = has_moved & (xp.asarray(records.stop) == Status.TARGET_REACHED.value)
        is_short &= target is not None and value > xp.asarray(target)
        stop = xp.where(is_short, np.int32(Status.RUNNING), records.stop)
        return replace(records, best=best, stop=stop, converged=is_short | xp.asarray(records.converged))

    def _rows(self, points: Any) -> Any:
        if not isinstance(self.read, Traced):
            return np.array(self.read(points))
        constraint_values = over_rows(*lax.stop_gradient((self.read, points)))
        return constraint_values if is_traced(constraint_values) else np.asarray(constraint_values)

    @promoting_as_numpy()
    @np.errstate(all="ignore")
    def _walk(self, start: Any, is_wanted: Any) -> tuple[Any, Any]:
        xp, step = array_module(self, start), functools.partial(self._step, start)
        walk = _Walk(
            start, start.dtype.type(np.inf), start, False, ~self.is_real, xp.where(is_wanted, 0, _STEPS)
        )
        if xp is np:
            while walk.steps < _STEPS:
                walk = step(walk)
        else:
            walk = walk._replace(is_active=np.zeros(jax.eval_shape(self.read, start).shape[1], bool))
            walk = lax.while_loop(lambda walk: walk.steps < _STEPS, step, walk)
        return walk.best, walk.miss <= 1

    def _step(self, start: Any, walk: _Walk) -> _Walk:
        xp, box, eps = array_module(walk), self.box, float(np.finfo(start.dtype).eps)
        is_anew = walk.steps == _FINE_STEPS
        x, is_held = xp.where(is_anew, start, walk.x), xp.where(is_anew, ~self.is_real, walk.is_held)
        is_first = walk.steps < _FINE_STEPS
        fraction = xp.where(is_first & (eps < _FINE), _FINE, _COARSE).astype(x.dtype)
        sizes, roundings = sizes_at(box, self.warp, x), 4 * eps * xp.abs(x)
        units = xp.maximum(sizes, xp.where(is_first, *_LEAST_SIZES).astype(x.dtype) * box.width)
        moves = xp.where(self.is_real, fraction * units + 16 * roundings, 0)
        moved = xp.clip(xp.where(x + moves <= box.upper, x + moves, x - moves), box.lower, box.upper)
        table = self._rows(xp.vstack([x, xp.where(np.eye(box.dim, dtype=bool), moved, x)]))
        values, lower, upper, least = table[0]
        slopes = (table[1:, 0] - values).T / (moved - x)
        slopes = xp.where(xp.isfinite(slopes), slopes, 0)

        is_narrow = xp.all(table[:, 0].astype(np.float32) == table[:, 0], axis=0)
        tolerance = xp.where(is_narrow, _NARROW_TOLERANCE, _TOLERANCE).astype(x.dtype)
        terms, rounding = (
            (xp.abs(slopes) * each).sum(axis=1) for each in (sizes, roundings + eps * box.width)
        )
        amounts, is_equality = excess(table[0, :3]), lower == upper
        misses = xp.where(is_equality, amounts / (tolerance * terms + rounding + least), np.inf)
        miss = xp.where(amounts == 0, 0, misses).max()
        is_over = (miss == 0) | ((walk.miss <= 1) & ~(miss < walk.miss / 2))

        # It aims a little inside an inequality, so that another program's rounding leaves it there.
        margin = xp.minimum(1e-3 * tolerance * terms + rounding, (upper - lower) / 2)
        is_active = (walk.is_active & ~is_anew) | is_equality | (amounts > 0)
        scaled = xp.where(is_active[:, None] & ~is_held, slopes * units, 0)
        norms = xp.abs(scaled).max(axis=1)
        wanted = (xp.clip(values, lower + margin, upper - margin) - values) / norms
        # Constraints that repeat each other differ by the differences' errors, which must not count.
        inverse = xp.linalg.pinv(xp.nan_to_num(scaled / norms[:, None]), rtol=5 * eps / fraction)
        ahead = x + xp.where(
            is_held, 0, units * (inverse * xp.where(xp.isfinite(wanted), wanted, 0)).sum(axis=1)
        )
        inside = xp.clip(ahead, box.lower, box.upper)
        best, miss = xp.where(miss < walk.miss, x, walk.best), xp.fmin(miss, walk.miss)
        steps = xp.where(is_over, _STEPS, walk.steps + 1)
        return _Walk(best, miss, inside, is_active, is_held | (inside != ahead), steps)


@jax.jit
def _in_jax(restoration: Restoration, points: Any, is_wanted: Any) -> tuple[Any, Any]:
    return lax.map(lambda each: restoration._walk(*each), (points, is_wanted))


@jax.jit
def evaluated(objective: Objective, points: Any) -> Fitness:
    return lax.stop_gradient(objective).evaluate(points)


@jax.jit
def over_rows(function: Traced, points: Any) -> Any:
    return lax.map(function, points)
