"""Knowing a problem again by its data and its values.

Data that differ mean another problem. Beyond that the values decide, at points that are stored with them. A JAX
objective is always evaluated there. A host objective may be costly, so it is only if something about it has changed
or cannot be read.
"""

import contextlib
import functools
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxshade.checks import warn
from jaxshade.core.objective import Objective
from jaxshade.fingerprint import digest
from jaxshade.problem.checked import CheckedProblem
from jaxshade.problem.host import HOST_PROBES, Host
from jaxshade.storage.identity.contents import Contents
from jaxshade.tracing.program import Bind, Constant, Literal
from jaxshade.tracing.trace import Call, Traced

# So many points tell one objective from another.
_JAX_PROBES = 16


class Found(NamedTuple):
    """Points that a stored search has found, in rows, with their values and violations then."""

    points: np.ndarray
    values: np.ndarray
    violations: np.ndarray

    @staticmethod
    def of(rows: Sequence[tuple[Any, Any, Any]], dim: int) -> "Found":
        points, values, violations = ([row[column] for row in rows] for column in range(3))
        return Found(np.array(points) if rows else np.zeros((0, dim)), np.array(values), np.array(violations))


class Identity:
    """Made before the objective first runs, so that what changes afterwards is known as its own log or cache.

    Args:
        data: Whatever else defines the problem, by name.
    """

    def __init__(self, problem: CheckedProblem, data: Mapping[str, Any] | None = None) -> None:
        self.problem = problem
        constraints = problem.constraints.each if problem.constraints else ()
        self._data = {"args": problem.args, **(data or {})}
        self._data["constraints"] = tuple({"lb": c.lower, "ub": c.upper, "kept": c.kept} for c in constraints)
        functions = {
            "the objective": problem.fun,
            **{f"constraint {i}": c.fun for i, c in enumerate(constraints)},
        }
        self._code = {name: _without_workers(function) for name, function in functions.items()}
        self._contents = self._read()
        self._probes: dict[str, Any] | None = None

    def to_store(self, evaluated: Sequence[tuple[np.ndarray, float]] | None = None) -> dict[str, Any]:
        """As JSON. With `evaluated`, pairs of a point and its value, a host objective is not called."""
        now = self._read()
        for stable, current in ((self._contents.data, now.data), (self._contents.hints, now.hints)):
            for place in [place for place in stable if stable[place] != current.get(place)]:
                del stable[place]
        if self._probes is None or not self._probes["points"]:
            self._probes = self._probe(evaluated)
        hints = self._contents.hints if self.problem.on_host else {}
        return {"data": self._contents.data, "hints": hints, "trace": self._trace, **self._probes}

    def difference(self, stored: Mapping[str, Any], found: Found, source: str) -> str | None:
        """Why this is not the stored problem, if it is not. What cannot be decided is a warning about `source`."""
        now = self._contents
        if changed := [place for place, was in stored["data"].items() if now.data.get(place, was) != was]:
            return f"it was made with other data in {_listed(changed)}"
        self._probes = {name: stored[name] for name in ("points", "values")}
        if self.problem.on_host:
            doubts = [place for place, was in stored["hints"].items() if now.hints.get(place) != was]
            doubts += [place for place in stored["data"] if place not in now.data]
            doubts += now.unreadable if stored["hints"] else ["the objective"]
            if not doubts:
                return None
            return self.other_values(found, source, doubts)
        was, now_traced = stored["trace"], None
        with self._allowing_errors():
            now_traced = self._trace
        if not (was or now_traced) and not stored["hints"]:
            return self.other_values(found, source, [])  # a suite's problem, which is not traced
        if was and now_traced and was["operations"] == now_traced["operations"]:
            if was["numbers"] == now_traced["numbers"]:
                return self.other_values(Found(*(array[:0] for array in found)), source, [])
            if was["jax"] == now_traced["jax"]:
                return "the objective or a constraint reads other numbers than it did"
        return self.other_values(found, source, ["the code"])

    def other_values(self, found: Found, source: str, doubts: Sequence[str]) -> str | None:
        """How the values differ from the stored ones, if they do. If not, `doubts` are told as a warning."""
        constraints = len(self.problem.constraints.each) if self.problem.constraints else 0
        probes = self._probes
        if probes is None:
            # Points from all over the box tell how large rounding errors can be.
            spread = [] if self.problem.on_host else list(self._spread_points())
            probes = {"points": spread, "values": [[None] * (2 + constraints)] * len(spread)}
        # The values that a noisy search has found are means, which no one evaluation repeats.
        found = Found(*(array[: 0 if self.problem.noisy else self._probe_count] for array in found))
        dim, dtype = self.problem.box.dim, self.problem.box.dtype
        points = np.concatenate([np.reshape(probes["points"], (-1, dim)), found.points]).astype(dtype)
        # A row has the value, the violation, and a sum of each constraint's function. None is unknown.
        then = [*probes["values"], *([*pair, *[None] * constraints] for pair in zip(*found[1:], strict=True))]
        try:
            now = self._evaluate(points) if then else np.zeros((0, 0))
        except Exception as error:
            return f"the objective now fails where it did not ({type(error).__name__}: {error})"
        difference = _first_difference(then, now, dtype)
        if difference and not np.array_equal(now, self._evaluate(points), equal_nan=True):
            warn(
                f"jaxshade cannot tell whether {source} is of this problem, whose values are noisy"
                f"{f', and in which {_listed(doubts)} may have changed' if doubts else ''}. The stored points keep "
                "their values. For a new problem, give another path."
            )
            return None
        if doubts and not difference:
            warn(
                f"jaxshade cannot tell whether {_listed(doubts)} is as it was when {source} was made. The values "
                "agree at the stored points that were tried, so it goes on. For a new problem, give another path."
            )
        return difference

    def _read(self) -> Contents:
        # A trace shows all that a JAX function reads.
        return Contents.of(self._data, self._code if self.problem.on_host else {})

    @property
    def _probe_count(self) -> int:
        return HOST_PROBES if self.problem.on_host else _JAX_PROBES

    @staticmethod
    def _allowing_errors() -> contextlib.AbstractContextManager[Any]:
        """A function that fails here fails in the search too, which is the place to say so."""
        return contextlib.suppress(Exception)

    @functools.cached_property
    def _trace(self) -> dict[str, str] | None:
        """Digests of the traces. Another JAX may write the same function with other operations or numbers."""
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
        constants = [constant for trace in traces for constant in trace.constants]
        outline = json.dumps([wiring, [constant.shape for constant in constants]], default=_operand_text)
        return {"operations": digest(outline), "numbers": digest(*constants), "jax": jax.__version__}

    def _probe(self, evaluated: Sequence[tuple[np.ndarray, float]] | None) -> dict[str, Any]:
        points: Any = []
        rows: list[list[float | None]] = []
        with self._allowing_errors():
            if evaluated is None:
                points = self._spread_points()
                rows = self._evaluate(points).tolist()
            else:
                points = np.array([point for point, _ in evaluated[:HOST_PROBES]])
                rows = [[float(value), None, *self._sums(point)] for point, value in evaluated[:HOST_PROBES]]
        return {"points": np.asarray(points).tolist() if rows else [], "values": rows}

    def _spread_points(self) -> np.ndarray:
        box, integers = self.problem.box, self.problem.integers
        shares = np.random.RandomState(0).uniform(size=(self._probe_count, box.dim))
        lower, upper = np.asarray(box.lower), np.asarray(box.upper)
        points = np.clip((lower + shares * (upper - lower)).astype(box.dtype), lower, upper)
        return points if integers is None else integers.round(points)

    def _sums(self, x: Any) -> list[Any]:
        """One number for each constraint's function, which changes even where the constraint holds."""
        constraints = self.problem.constraints.each if self.problem.constraints else ()
        if not self.problem.on_host:
            return [_weighted_sum(constraint.values(x)) for constraint in constraints]
        unflatten = self.problem.box.layout.unflatten
        return [float(_weighted_sum(constraint.values(unflatten(x.copy())))) for constraint in constraints]

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        problem = self.problem
        if problem.integers is not None:
            points = problem.integers.round(points)
        if not problem.on_host:
            sums = Call(lambda point: self._sums(problem.box.layout.unflatten(point)), (), (points[0],))
            return np.asarray(
                _evaluate_in_jax(problem.objective, sums.trace("A constraint").traced, points), float
            )
        table = np.zeros((len(points), 2))
        with problem.evaluator() as evaluator:
            for rows, found in evaluator.evaluate(points):
                table[rows, 0], table[rows, 1] = found.values, found.violations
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


def _without_workers(function: Any) -> Any:
    return function.fn if isinstance(function, Host) else function


def _first_difference(then: Sequence[Sequence[float | None]], now: np.ndarray, dtype: np.dtype) -> str | None:
    """Rounding differs between machines and versions, and near an optimum a value may be nothing else."""
    if then and len(then[0]) != now.shape[1]:
        return "it was made with another number of constraints"
    eps = float(np.finfo(dtype).eps)
    for column, values in enumerate(now.T):
        sizes = np.abs(values[np.isfinite(values)])
        rounding = 100 * eps * (np.median(sizes) if sizes.size else 0)
        for row, value in zip(then, values, strict=True):
            was = row[column]
            if was is not None and not np.isclose(value, was, eps**0.6, rounding, equal_nan=True):
                what = ("the objective", "the violation", f"the function of constraint {column - 2}")[
                    min(column, 2)
                ]
                return f"{what} was {was:.12g} at one of its points, and now is {value:.12g}"
    return None


def _listed(places: Iterable[str]) -> str:
    # What lies within a place that is named adds nothing, and nor do the parts of code.
    found = list(dict.fromkeys(place.partition(".__code__")[0] for place in places))
    return ", ".join(found[:3]) + (f" and {len(found) - 3} more" if len(found) > 3 else "")
