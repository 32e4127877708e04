"""The evaluations that a search has kept, or is given."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxshade.checks import warn
from jaxshade.extras import require
from jaxshade.names import counted
from jaxshade.problem.variables.space import Space
from jaxshade.pytree import PyTree

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Evaluations:
    """Points and their values, in the order in which the calls ended. `minimize` takes them as its `evaluations`.

    Attributes:
        x: The points, in the structure of the bounds, with a row for each evaluation.
        fun: The values: NaN where the call has failed, and the worst infinity where `keep_feasible` has barred it.
        feasible: Whether the point has a value and, by the search's tolerance, meets the constraints.
        failed: Whether the call raised an exception in `catch`, outlasted its `timeout`, or lost its worker.
        run: The run that asked for the point, or -1 if the point was given to the search.

    Example:
        >>> import jaxshade as js
        >>> objective = js.host(lambda p: (p["n"] - 3) ** 2)
        >>> result = js.minimize(objective, {"n": js.Integer(0, 5)}, "jso", max_evals=100, keep_evaluations=True)
        >>> sorted(result.evaluations.x["n"].tolist())
        [0, 1, 2, 3, 4, 5]
    """

    x: PyTree
    fun: np.ndarray
    feasible: np.ndarray | None = None
    failed: np.ndarray | None = None
    run: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.fun)

    def __repr__(self) -> str:
        return f"<{counted(len(self), 'evaluation')}>"

    def to_pandas(self) -> pandas.DataFrame:
        """Make a table with a column for each variable, such as `layer.width` or `x[0]`, and each other attribute."""
        columns = []
        for path, leaf in jax.tree.leaves_with_path(self.x):
            name, leaf = jax.tree_util.keystr(path, simple=True, separator=".") or "x", np.asarray(leaf)
            columns += [(name + str(list(i)) * bool(i), leaf[:, *i]) for i in np.ndindex(leaf.shape[1:])]
        columns += [(name, array) for name, array in vars(self).items() if name != "x" and array is not None]
        names, arrays = zip(*columns, strict=True)
        # A variable may be called "run" too.
        return require("pandas", "report").DataFrame(dict(enumerate(arrays))).set_axis(names, axis=1)


class Rows(NamedTuple):
    """`Evaluations` in a search's terms: the `numbers` of a `Space`, and values that are to be minimized."""

    numbers: np.ndarray
    values: np.ndarray
    feasible: np.ndarray
    failed: np.ndarray
    run: np.ndarray

    @staticmethod
    def given(evaluations: Any, space: Space, sign: int) -> Rows:
        """Those that lie inside the bounds."""
        if not isinstance(evaluations, Evaluations):
            raise TypeError(
                "evaluations must be those of a result with keep_evaluations=True, or jaxshade.Evaluations(x, fun), "
                f"but is {evaluations!r:.100}."
            )
        numbers = space.numbers_within(evaluations.x, "evaluations.x")
        values = sign * np.asarray(evaluations.fun, float)
        if numbers.ndim != 2 or values.shape != numbers.shape[:1]:
            raise ValueError(
                f"evaluations.x needs a row for each value in evaluations.fun, but their shapes are {numbers.shape} "
                f"and {values.shape}."
            )
        feasible = values < np.inf if evaluations.feasible is None else np.asarray(evaluations.feasible, bool)
        failed = np.isnan(values) if evaluations.failed is None else np.asarray(evaluations.failed, bool)
        is_inside = ~np.isnan(numbers).any(axis=1)
        if len(values) and not is_inside.any():
            warn(
                f"None of the {counted(len(values), 'evaluation')} lies inside the bounds and has their fixed values, "
                "so the search starts without any."
            )
        return Rows(
            *(each[is_inside] for each in (numbers, values, feasible, failed, np.full(len(values), -1)))
        )

    @staticmethod
    def logged(entries: np.ndarray, space: Space) -> Rows:
        values, violations = entries["table"][:, :2].T
        feasible = (values < np.inf) & (violations == 0)
        return Rows(space.numbers(entries["point"]), values, feasible, entries["failed"], entries["run"])

    def best_point(self, space: Space) -> np.ndarray | None:
        order = np.lexsort((self.values, ~self.feasible))
        order = order[np.isfinite(self.values[order])]
        return space.point_at(self.numbers[order[0]]) if len(order) else None


def as_evaluations(pieces: list[Rows], space: Space, sign: int) -> Evaluations:
    numbers, values, *flags = map(np.concatenate, zip(*pieces, strict=True))
    return Evaluations(space.x_of(space.box.layout.cut(numbers)), sign * values, *flags)
