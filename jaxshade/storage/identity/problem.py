"""Knowing a problem again by its data, its trace and its values.

Data or a trace that differ mean another problem, unless the user allows the change. The values at stored points are
always computed again, and must be what they were, or under noise be plausible.
"""

import contextlib
import functools
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxshade.core.objective import Objective
from jaxshade.fingerprint import digest
from jaxshade.problem.checked import CheckedProblem
from jaxshade.problem.host import HOST_PROBES
from jaxshade.problem.rounding import spread_points
from jaxshade.storage.identity.contents import digests
from jaxshade.tracing.program import Bind, Constant, Literal
from jaxshade.tracing.trace import Call, Traced

# So many points tell one objective from another. A host objective may take minutes for each.
_JAX_PROBES, _FIRST_HOST_PROBES = 16, 3
# The evaluations that tell noise from a change, and the fewest at one point.
_NOISY_CALLS, _FEWEST_REPEATS = 48, 5
# The most evaluations at a stored answer. So many show even rare outliers, which its mean may include.
_MOST_REPEATS = 200
# Counts the changes to how the library wraps a user's function for tracing.
_WRAPPING = 2
_ALLOW = " If the problem is still the same, pass allow_changes=True"


class Found(NamedTuple):
    """Points that a stored search has found, in rows, with their values and violations then."""

    points: np.ndarray
    values: np.ndarray
    violations: np.ndarray

    @staticmethod
    def of(rows: Sequence[tuple[Any, Any, Any]], dim: int) -> "Found":
        points, values, violations = ([row[column] for row in rows] for column in range(3))
        return Found(np.array(points) if rows else np.zeros((0, dim)), np.array(values), np.array(violations))


def variables_of(problem: CheckedProblem) -> dict[str, str] | None:
    """A digest of each variable's declaration, unless the bounds are plain."""
    declaration = problem.space.declaration()
    return declaration and {path: digest(repr(digests({"": each}))) for path, each in declaration.items()}


class Identity:
    """A problem's fingerprint.

    Args:
        data: Whatever else defines the problem, by name.
        before: The `digests` of its arguments before the objective first ran. What has changed since is the objective's
            own log or cache.
    """

    def __init__(
        self, problem: CheckedProblem, data: Mapping[str, Any] | None = None, *, before: Mapping[str, str]
    ) -> None:
        self.problem = problem
        constraints = problem.given_constraints.each if problem.given_constraints else ()
        limits = tuple({"lb": c.lower, "ub": c.upper, "kept": c.kept} for c in constraints)
        self._fixed, self._of_args = digests({**(data or {}), "constraints": limits}), dict(before)
        self._probes: dict[str, list[Any]] = {"points": [], "values": []}

    def to_store(self, evaluated: Sequence[tuple[np.ndarray, float]] | None = None) -> dict[str, Any]:
        """As JSON. With `evaluated`, pairs of a point and its value, a host objective is not called."""
        self._of_args = dict(self._of_args.items() & digests({"args": self.problem.args}).items())
        points, values = self._probes["points"], self._probes["values"]
        # A function that fails here fails in the search too, which is the place to say so.
        with contextlib.suppress(Exception):
            for point, value in (evaluated or ())[len(points) : HOST_PROBES]:
                values.append([float(value), None, *self._sums(point)])
                points.append(point.tolist())
            if evaluated is None and not points:
                count = HOST_PROBES if self.problem.on_host else _JAX_PROBES
                spread = self._spread_points(_FIRST_HOST_PROBES if self._is_costly else count)
                self._probes = {"values": self._evaluate(spread).tolist(), "points": spread.tolist()}
        return {
            "data": dict(sorted((self._of_args | self._fixed).items())),
            "trace": self._trace,
            **self._probes,
        }

    def difference(self, stored: Mapping[str, Any] | None, found: Found, allow_changes: bool) -> str | None:
        """Why this is not the stored problem, if it is not. The first format stored nothing but what was found."""
        if stored is not None:
            self._probes = {name: list(stored[name]) for name in ("points", "values")}
            if changed := [
                place for place, was in stored["data"].items() if self._fixed.get(place, was) != was
            ]:
                return f"it was made with other data in {_listed(changed)}"
        change = None if stored is None or allow_changes else self._known_change(stored)
        if values := self._other_values(found):
            return f"{change}, and {values}" if change else values
        return change and f"{change}.{_ALLOW}"

    def _known_change(self, stored: Mapping[str, Any]) -> str | None:
        if changed := [
            place for place, was in stored["data"].items() if self._of_args.get(place, was) != was
        ]:
            return f"it was made with other data in {_listed(changed)}"
        was, now = stored["trace"], self._trace
        # Another JAX may write the same function with other operations or numbers.
        if not (was and now) or was["jax"] != now["jax"]:
            return None
        if was["operations"] != now["operations"]:
            return (
                "the code of the objective or a constraint has changed"
                if was.get("wrapping") == _WRAPPING
                else None
            )
        return (
            None
            if was["numbers"] == now["numbers"]
            else "the objective or a constraint reads other numbers than it did"
        )

    def _other_values(self, found: Found) -> str | None:
        problem, box = self.problem, self.problem.box
        width = 2 + (len(problem.given_constraints.each) if problem.given_constraints else 0)
        # A row has the value, the violation, and a sum of each constraint's function. None is unknown.
        probes, then = (
            np.reshape(self._probes["points"], (-1, box.dim)).astype(box.dtype),
            self._probes["values"],
        )
        if then and len(then[0]) != width:
            return "it was made with another number of constraints"
        count = _FIRST_HOST_PROBES if problem.on_host else _JAX_PROBES
        # The values that a noisy search has found are means, which no one evaluation repeats.
        best, *pairs = (array[: 0 if problem.noisy else count] for array in found)
        best_rows = [[*pair, *[None] * (width - 2)] for pair in zip(*pairs, strict=True)]
        points, rows = np.concatenate([probes[:count], best.astype(box.dtype)]), [*then[:count], *best_rows]
        try:
            if not problem.on_host:
                return self._difference_in_jax(points, rows, len(best)) if rows else None
            difference = self._difference_on_host(points, rows, probes, then) if rows else None
            return difference or (self._difference_of_means(found) if problem.noisy else None)
        except Exception as error:
            return f"the objective now fails where it did not ({type(error).__name__}: {error})"

    def _first_difference(self, then: Sequence[Any], now: np.ndarray, allowed: np.ndarray) -> str | None:
        for column, values in enumerate(now.T):
            for row, value, slack in zip(then, values, allowed[:, column], strict=True):
                was = row[column]
                if was is not None and not np.isclose(value, was, 0, slack, equal_nan=True):
                    what = ("the objective", "the violation", f"the function of constraint {column - 2}")[
                        min(column, 2)
                    ]
                    sign = 1 if column else self.problem.sign
                    return (
                        f"{what} was {sign * was:.12g} at one of its points, and now is {sign * value:.12g}"
                    )
        return None

    def _difference_on_host(
        self, points: np.ndarray, rows: list[Any], probes: np.ndarray, then: list[Any]
    ) -> str | None:
        now, dtype = self._evaluate(points), self.problem.box.dtype
        if self.problem.host.may_fail and not np.isnan(now[:, 0]).all():
            # A call may fail once and not the next time.
            places = np.flatnonzero(~np.isnan(now[:, 0] + [row[0] for row in rows]))
            points, rows, now = points[places], [rows[place] for place in places], now[places]
        if not rows or not (difference := self._first_difference(rows, now, _last_digits(now, dtype))):
            return None
        if not self.problem.noisy and np.array_equal(now, self._evaluate(points), equal_nan=True):
            return self._first_difference(rows, now, self._rounding(points, now, dtype))
        return None if self._is_noise(*((probes, then) if then else (points, rows))) else difference

    def _difference_in_jax(self, points: np.ndarray, rows: list[Any], bests: int) -> str | None:
        """A best point may lie on a jump, on whose other side another program's rounding puts it."""
        box, function = self.problem.box, self.problem.objective.function
        is_narrow = isinstance(function, Traced) and function.program.computes_in_float32
        dtype = np.dtype(np.float32) if is_narrow else box.dtype
        nudge = 8 * np.finfo(dtype).eps * np.abs(points) * _signs(points.shape)
        tables = [self._evaluate_in_box(points + side * nudge) for side in (0, 1, -1)]
        rounding = self._rounding(points, tables[0], dtype)
        for index, row in enumerate(rows):
            differences = [
                self._first_difference([row], t[index, None], rounding[index, None]) for t in tables
            ]
            if differences[0] and (index < len(rows) - bests or all(differences)):
                return differences[0]
        return None

    @np.errstate(invalid="ignore")
    def _rounding(self, points: np.ndarray, table: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Near an optimum a value may be all rounding, so it may differ by as much as a tiny move changes it.

        Values elsewhere in the box cannot tell, since they may be penalties. Nor can a jump, which does not grow.
        """
        eps, width = float(np.finfo(dtype).eps), self.problem.box.width
        move = (100 * eps * np.abs(points) + eps**0.5 * np.minimum(width / 10, 10)) * _signs(points.shape)
        near, far = (
            np.abs([self._evaluate_in_box(points + side * move) - table for side in (length, -length)])
            for length in (1, 4)
        )
        least = np.where(far > 2 * near, far, np.inf).min(axis=0)
        return np.where(least < np.inf, 4 * least, 0) + _last_digits(table, dtype)

    def _is_noise(self, points: np.ndarray, then: list[Any]) -> bool:
        """Whether most stored values lie among fresh ones, or within the range of those beyond them.

        One that is normal noise lies further out with a chance of 3%, and one that is Cauchy noise of 12%.
        """
        repeats = max(_NOISY_CALLS // len(points), _FEWEST_REPEATS)
        fresh = np.array([self._evaluate(points) for _ in range(repeats)])
        is_far = _is_far(np.array(then, float), fresh, 1, self.problem.box.dtype)
        return bool(
            np.any(np.fmax.reduce(fresh) > np.fmin.reduce(fresh)) and np.all(is_far.mean(axis=0) < 0.5)
        )

    def _difference_of_means(self, found: Found) -> str | None:
        """A change may show only near the answer, as where the noise grows with the value."""
        for row in np.flatnonzero(np.isfinite(found.values))[:1]:
            points, fresh = found.points[[row] * _FEWEST_REPEATS].astype(self.problem.box.dtype), np.zeros(0)
            while len(fresh) < _MOST_REPEATS:
                fresh = np.append(fresh, self._evaluate(points)[:, 0])
                if not _is_far(found.values[row], fresh, 0.25, points.dtype):
                    return None
            was, now = self.problem.sign * np.array([found.values[row], fresh.mean(where=np.isfinite(fresh))])
            return f"the objective's mean was {was:.6g} at its best point, and now is {now:.6g}"
        return None

    @property
    def _is_costly(self) -> bool:
        return self.problem.on_host and not self.problem.noisy

    @functools.cached_property
    def _trace(self) -> dict[str, Any] | None:
        objective = self.problem.objective
        traces = [each for each in (objective.function, objective.constraints) if isinstance(each, Traced)]
        if not traces:
            return None
        steps = [step for trace in traces for step in trace.program.all_steps()]
        wiring = [
            (operation.primitive.name, operation.params.get("start_indices"), operands)
            for operation, operands, _ in steps
            if isinstance(operation, Bind)
        ]
        # The constraints' spreads are computed, and so differ between machines by rounding.
        constraints = self.problem.constraints.each if self.problem.constraints else ()
        spreads = [scale for each in constraints for scale in (each.spread, each.finest)]
        constants = [
            np.zeros(constant.shape)
            if any(np.array_equal(constant, spread) for spread in spreads)
            else constant
            for trace in traces
            for constant in trace.constants
        ]
        outline = json.dumps([wiring, [constant.shape for constant in constants]], default=_operand_text)
        versions = {"jax": jax.__version__, "wrapping": _WRAPPING}
        return {"operations": digest(outline), "numbers": digest(*constants), **versions}

    def _spread_points(self, count: int) -> np.ndarray:
        space = self.problem.space
        return space.rounded(spread_points(space.box if space.warp is None else space.ordinary_box(), count))

    def _sums(self, point: Any) -> list[Any]:
        """One number for each constraint's function, which changes even where the constraint holds."""
        constraints, x_at = self.problem.constraints, self.problem.space.x_at
        if not self.problem.on_host:
            return [_weighted_sum(each) for each in constraints.values(point, x_at)] if constraints else []
        with self.problem.caller.entered():
            values = constraints.values(point, lambda flat: x_at(flat.copy())) if constraints else []
        return [float(_weighted_sum(each)) for each in values]

    def _evaluate_in_box(self, points: np.ndarray) -> np.ndarray:
        box = self.problem.box
        return self._evaluate(np.clip(points, box.lower, box.upper).astype(box.dtype))

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        problem = self.problem
        points = problem.space.rounded(points)
        if not problem.on_host:
            sums = Call(lambda point: self._sums(point), (), (points[0],))
            return np.asarray(
                _evaluate_in_jax(problem.objective, sums.trace("A constraint").traced, points), float
            )
        table = problem.evaluate_on_host(points)
        table[np.isnan(table).any(axis=1) & bool(problem.constraints), 1] = np.inf
        return np.column_stack(
            [table, np.reshape([self._sums(point) for point in points], (len(points), -1))]
        )


@jax.jit
def _evaluate_in_jax(objective: Objective, sums: Traced, points: jax.Array) -> jax.Array:
    fitness = objective.evaluate(points)
    violation = jnp.zeros_like(fitness.value) if fitness.violation is None else fitness.violation
    columns = [fitness.value, violation, *jax.vmap(sums)(points)]
    return jnp.stack([column.astype(points.dtype) for column in columns], axis=1)


def _operand_text(operand: Any) -> str:
    if isinstance(operand, Constant):
        return f"{operand.array}[{operand.entry}]"
    return operand.bits.hex() if isinstance(operand, Literal) else str(operand)


def _weighted_sum(values: Any) -> Any:
    return (values * np.sqrt(np.arange(2.0, 2 + values.size))).sum()


def _signs(shape: tuple[int, ...]) -> np.ndarray:
    return np.sign(np.random.RandomState(0).normal(size=shape))


def _last_digits(table: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """What another machine may change of each value. A large offset must not hide a change of what varies."""
    eps, table = float(np.finfo(dtype).eps), np.where(np.isfinite(table), table, 0)
    return np.minimum(eps**0.6 * np.abs(table), 100 * eps * np.abs(table) + eps**0.4 * np.ptp(table, axis=0))


@np.errstate(invalid="ignore")
def _is_far(stored: Any, fresh: np.ndarray, ranges: float, dtype: np.dtype) -> Any:
    """Whether it lies beyond the fresh values, which are along the first axis, by so many times their range."""
    low, high = np.fmin.reduce(fresh), np.fmax.reduce(fresh)
    reach = ranges * (high - low) + 100 * float(np.finfo(dtype).eps) * np.abs(low)
    return (stored < low - reach) | (stored > high + reach)


def _listed(places: Iterable[str]) -> str:
    found = list(places)
    return ", ".join(found[:3]) + (f" and {len(found) - 3} more" if len(found) > 3 else "")
