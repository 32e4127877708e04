"""Calling a host objective for some points, and checking what it returns."""

import dataclasses
import math
import operator
import time
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jaxshade.core.objective import as_pair, as_scalar
from jaxshade.problem.variables.space import Space
from jaxshade.pytree import is_unsortable

#: Values are handed in about this often, so that progress and checkpoints follow a costly objective point by point.
PIECE_SECONDS = 0.025

#: For each point, its violation and whether the objective must not see it.
Checked = tuple[np.ndarray, np.ndarray]

_REAL = (float, int, np.floating, np.integer)


class ObjectiveStopped(Exception):
    """The objective raised `StopIteration`, which must not pass through generators and pools as it is."""


class CallFailed(Exception):
    """A call has left its points without a value. The message says why, and is a traceback if it raised."""


class HostValues(NamedTuple):
    """For each of some points, its value, its violation and, with `has_aux`, what else the objective returned.

    Attributes:
        failures: By row, why the call has failed. The value is then NaN, and the aux None.
    """

    values: np.ndarray
    violations: np.ndarray
    aux: list[Any]
    failures: Mapping[int, str] = {}


#: Some rows of a batch of points at a time, each time with what was found there.
Pieces = Iterator[tuple[slice, HostValues]]


@dataclasses.dataclass(frozen=True)
class HostFunction:
    """What a thread or a user's pool runs. It is small, and can be pickled if the user's functions can."""

    fn: Callable[..., Any]
    vectorized: bool
    args: tuple[Any, ...]
    space: Space
    constraints: Any
    #: With "only", the function returns no value beside its aux.
    has_aux: bool | Literal["only"]
    #: -1 to maximize.
    sign: int = 1
    catch: tuple[type[Exception], ...] = ()

    def __call__(self, piece: tuple[np.ndarray, Checked | None]) -> HostValues | None:
        """None if the search is to stop."""
        found, error = self.run(*piece)
        if error is not None and not isinstance(error, StopIteration):
            raise error
        return found if error is None else None

    def run(
        self, points: np.ndarray, checked: Checked | None = None, seconds: float = math.inf
    ) -> tuple[HostValues, BaseException | None]:
        """The values of the first points, until `seconds` have passed, and the exception that came next, if any."""
        values: list[float] = []
        violations: list[float] = []
        aux: list[Any] = []
        failures: dict[int, str] = {}
        error, clock = None, time.perf_counter
        deadline = clock() + seconds
        try:
            if self.vectorized:
                return self._block(points, checked), None
            if not (self.constraints or self.has_aux or checked or self.catch):
                fn, args, sign = self.fn, self.args, self.sign
                for x in self.arguments(points):
                    value = fn(x, *args)
                    values.append(sign * (value if isinstance(value, float) else _as_float(value)))
                    if clock() > deadline:
                        break
            else:
                for row, x in enumerate(self.arguments(points)):
                    value, violation, extra, failure = self._point(
                        x, points[row], checked and (checked[0][row], checked[1][row])
                    )
                    violations.append(violation)
                    aux.append(extra)
                    values.append(value)
                    if failure:
                        failures[row] = failure
                    if clock() > deadline:
                        break
        except BaseException as raised:
            error = raised
        # Ctrl-C may have come between two appends.
        count = len(values)
        excess = np.array(violations[:count], float) if violations else np.zeros(count)
        return HostValues(
            np.array(values, float), excess, aux[:count] if self.has_aux else [], failures
        ), error

    def arguments(self, points: np.ndarray) -> Iterable[Any]:
        """The x of each call for these points."""
        if self.vectorized:
            return [self._as_given(points)] if len(points) else []
        return self.space.each_x(points)

    def check(self, points: np.ndarray) -> Checked:
        shape = self.constraints.violation_shape if self.constraints else ()
        violations, barred = np.zeros((len(points), *shape)), np.zeros(len(points), bool)
        for row, point in enumerate(points if self.constraints else ()):
            violations[row], barred[row] = self.constraints(point, self._as_given)
        return violations, barred

    def _as_given(self, flat: np.ndarray) -> Any:
        return self.space.x_at(flat.copy())

    def _returned(self, x: Any) -> Any:
        try:
            return self.fn(x, *self.args)
        except (StopIteration, CallFailed):
            raise
        except self.catch:
            raise CallFailed(traceback.format_exc()) from None

    def _point(self, x: Any, flat: np.ndarray, checked: Any) -> tuple[float, float, Any, str | None]:
        """The value, violation, aux and failure. Constraints come second unless they may bar, to reuse its work."""
        if not checked and self.constraints and self.constraints.may_bar:
            checked = self.constraints(flat, self._as_given)
        if checked and checked[1]:
            return np.inf, checked[0], None, None
        try:
            value, aux, failure = self._returned(x), None, None
            if self.has_aux:
                value, aux = (0.0, value) if self.has_aux == "only" else as_pair(value)
                aux = _map_leaves(_copied, aux)
        except CallFailed as failed:
            value, aux, failure = np.nan, None, str(failed)
        value = self.sign * _as_float(value)
        if not checked and self.constraints:
            checked = self.constraints(flat, self._as_given)
        return value, checked[0] if checked else 0.0, aux, failure

    def _block(self, points: np.ndarray, checked: Checked | None) -> HostValues:
        if checked is None and self.constraints and self.constraints.may_bar:
            checked = self.check(points)
        barred = checked[1] if checked else np.zeros(len(points), bool)
        values, aux, failures = np.full(len(points), np.inf), list[Any](), {}
        try:
            if not barred.all():
                values[~barred], aux = self._call_once(points[~barred])
        except CallFailed as failed:
            failures = dict.fromkeys(np.flatnonzero(~barred).tolist(), str(failed))
            values[~barred], aux = np.nan, [None] * len(failures) * bool(self.has_aux)
        for row in np.flatnonzero(barred) if self.has_aux else ():
            aux.insert(row, None)
        return HostValues(values, (checked or self.check(points))[0], aux, failures)

    def _call_once(self, points: np.ndarray) -> tuple[np.ndarray, list[Any]]:
        returned = self._returned(self._as_given(points))
        values = as_floats(as_pair(returned)[0] if self.has_aux else returned)
        if values.shape not in ((len(points),), (len(points), 1)):
            raise ValueError(
                f"A vectorized objective gets a point in each row, here {points.shape}, and must return real "
                f"numbers of shape ({len(points)},), but returned shape {values.shape}."
            )
        return self.sign * values.reshape(-1), _copied_rows(returned[1], len(points)) if self.has_aux else []


def as_floats(returned: Any, name: str = "The objective") -> np.ndarray:
    """What the user's function `name` returned, as a new float64 array of the same shape. Masked values are NaN."""
    if isinstance(returned, list | tuple):
        # NumPy would drop the masks of the items.
        return np.array([as_floats(item, name) for item in returned], float)
    array = np.asarray(returned)
    is_masked = np.ma.getmask(returned)
    if np.can_cast(array.dtype, np.longdouble):
        return np.where(is_masked, np.nan, array.astype(float))
    if array.dtype == object and array.ndim:
        return as_floats(np.where(is_masked, np.nan, array).tolist(), name)
    if array.dtype == object and hasattr(item := array.item(), "__float__"):
        return np.array(np.nan if is_masked else float(item))
    raise TypeError(f"{name} must return real numbers, but returned {returned!r:.100}.")


def _as_float(value: Any) -> float:
    if isinstance(value, _REAL) or (
        type(value) is np.ndarray and not value.ndim and value.dtype.kind in "fiu"
    ):
        return float(value)
    as_scalar(value, np)  # explains any other shape
    return as_floats(value).item()


def _map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    return jax.tree.map(function, tree, is_leaf=is_unsortable)


def _copied(leaf: Any) -> Any:
    """The objective may write to the same array at its next call."""
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _copied_rows(aux: Any, rows: int) -> list[Any]:
    for leaf in jax.tree.leaves(aux, is_unsortable):
        if np.shape(leaf)[:1] != (rows,):
            raise ValueError(
                f"Each array in a vectorized objective's aux must have a row for each of its {rows} points, "
                f"but one has shape {np.shape(leaf)}."
            )
    aux = _map_leaves(np.array, aux)
    return [_map_leaves(operator.itemgetter(row), aux) for row in range(rows)]
