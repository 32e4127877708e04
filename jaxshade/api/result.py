"""What a search returns."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshade.api import result_text
from jaxshade.api.evaluations import Evaluations
from jaxshade.api.minima import Minimum, groups_of
from jaxshade.api.result_plot import plot_history
from jaxshade.checks import check_number
from jaxshade.core.record import Status
from jaxshade.methods import result as local
from jaxshade.names import in_words
from jaxshade.problem.gauge import ConstraintReport
from jaxshade.problem.variables.space import unwrapped
from jaxshade.pytree import PyTree, array_module, deferrable, is_traced, module, static
from jaxshade.runtime.plan import Plan

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_XTOL = 1e-3
_MESSAGES = {
    Status.BUDGET_SPENT: (
        "The search used up the evaluations that were planned for it, but for any that a last local search did not "
        "need. If other seeds end elsewhere, or the history was still falling, raise max_evals."
    ),
    Status.TARGET_REACHED: "The value reached the target.",
    Status.CONVERGED: "The search converged, perhaps on a local minimum. For more tries, use runs or jaxshade.restart.",
    Status.FOUND_AGAIN: (
        "Descents from random points have ended in this minimum again and again, and no search has found a lower one. "
        "One with a small basin may remain; to search on, give max_evals."
    ),
    Status.SEPARABLE: (
        "The objective behaves as a sum of functions of one variable, each of which has been searched from end to end, "
        "and no other search has found a lower minimum. To search on, give max_evals."
    ),
    Status.STALLED: "The last stall_evals evaluations brought no improvement.",
    Status.STOPPED_BY_CALLBACK: (
        "The callback asked to stop, or the objective raised StopIteration. This is the best point until then. The "
        "latter is no success, since a call of next() that has run dry raises it too."
    ),
    Status.TIME_SPENT: (
        "max_seconds passed before the budget was spent. A search plans for its whole budget, so it makes better use "
        "of that time with max_evals near nfev."
    ),
    Status.TOO_MANY_FAILURES: (
        "Nearly all calls have failed, so the search has stopped early. Remove the cause, narrow the bounds, or pass a "
        "point that has a value as x0. With a checkpoint, the same call goes on."
    ),
    Status.RUNNING: "The search has not ended. This is the best point so far.",
    Status.NO_FINITE_VALUE: (
        "No point has had a finite value. Unless nfev is 0, check the objective at a point that you know and pass "
        "that as x0, or narrow the bounds. If it has values only where a constraint holds, give that constraint "
        "keep_feasible=True."
    ),
    Status.INFEASIBLE: (
        "No point met the constraints, and this one violates them least. Check that they can all be met, pass a "
        "feasible x0, or raise max_evals or equality_tol."
    ),
    Status.INVALID_INPUT: (
        "There is no result, since traced bounds, a traced x0 or a traced setting broke the rules. Make the call "
        "outside jit and vmap to see which."
    ),
    Status.UNBOUNDED: (
        "The objective has no optimum, or it overflows. Its value here is minus infinity (or plus, if it is "
        "maximized), or a variable without a bound has gone as far as a search can. Give that one a bound or a scale."
    ),
    Status.LOW_PRECISION: local.MESSAGES[local.LocalStatus.LOW_PRECISION],
    Status.INDEX_OUT_OF_RANGE: local.MESSAGES[local.LocalStatus.INDEX_OUT_OF_RANGE],
}


@module
class History:
    """The best feasible value (`fun`) after exactly `evals` evaluations; infinite while there is none."""

    evals: Array
    fun: Array


@module
class Result:
    """The outcome of `minimize` or `maximize`. With `runs`, every array but `history.evals` has that leading axis.

    Attributes:
        x: The best point, in the structure of the bounds.
        fun: The objective's value at `x`.
        violation: The sum of the constraint violations at `x`, in their own units; 0 if `x` is feasible.
        nfev: The number of evaluations. A value with its gradient by automatic differentiation counts as three.
        njev: Gradients taken by automatic differentiation.
        nit: Generations after the initial population.
        status: Why the run ended; read it with `jaxshade.Status`, or in words from `message`.
        success: Whether `fun` is finite, `x` is feasible, and neither rounding nor a bad index has spoilt them.
        history: With `history`, its `fun` is the best feasible value after each count in its `evals`.
        population, population_fun: The final population, best first, and its values, if they were asked for.
        algorithm: The algorithm's name.
        runs: The argument `runs` of the call.
        plan: How the runs were executed. Passing it back as `plan` repeats them bit for bit.
        aux: With `has_aux`, the objective's second output at `x`.
        on_bound: In the structure of the bounds, whether each variable has ended on a bound. A variable within a
            thousandth of its range is tried on the bound where possible, and counts if the value is no worse there.
        constraints: A dict by name or position, with each constraint's `value` and `violation` at `x`, and whether it
            is `active` or `broken`. It is active if moving each real variable by 1e-5 of its size (1e-4 in float32)
            would reach a limit. The dict is None without constraints, and while the search goes on.
        nfailed: Calls of a host objective that raised an exception in its `catch`, outlasted its `timeout`, or lost
            their worker.
        first_failure: The traceback of the first failed call, or else what ended that call.
        evaluations: With `keep_evaluations`, the evaluations of all runs, as `jaxshade.Evaluations`.
    """

    x: PyTree
    fun: Array
    violation: Array
    nfev: Array
    njev: Array
    nit: Array
    status: Array
    success: Array
    history: History | None
    population: PyTree
    population_fun: Array | None
    algorithm: str = static()
    runs: int | None = static()
    plan: Plan | None = static()
    aux: PyTree = None
    on_bound: PyTree = deferrable()
    constraints: dict[Any, ConstraintReport] | None = None
    nfailed: Array | int = 0
    first_failure: str | None = static(default=None)
    evaluations: Evaluations | None = static(default=None)
    #: x as `Space` has it, flat.
    _numbers: Any = None
    _positions: Any = None
    _sign: int = static(default=1)
    _gives_scalars: bool = static(default=False)

    @property
    def message(self) -> str:
        """The status in words, with advice. With several runs, a line for each status among them."""
        failure = f"\nThe first call that failed:\n{self.first_failure}" if self.first_failure else ""
        return in_words(self.status, _MESSAGES) + failure

    def best(self) -> Result:
        """The result of the best run. Axes that a `vmap` has put in front of the runs axis stay."""
        if self.runs is None:
            return self
        row = self._ranking()[..., 0]
        picked = _picked(dataclasses.replace(self, x=None, history=None), row)
        history = self.history and History(self.history.evals, _picked(self.history.fun, row))
        return dataclasses.replace(picked, x=self._x_of(row), history=history, runs=None)

    def minima(self, xtol: float = _XTOL) -> list[Minimum]:
        """The distinct minima that the successful runs have found, best first, each with `x`, `fun` and `count`.

        Runs that have not converged count as distinct, and so do runs that differ in a variable which does not matter.

        Args:
            xtol: Runs have found the same minimum if their integers and choices are equal, and their real variables
                differ by at most this fraction of their range (of the logarithm, on a log scale; of the distance from
                the start, without a bound). Where runs agree closely on a value that is small beside its range, it is
                a fraction of that value. Where they agree closely on `fun`, one whose `fun` differs by more than this
                fraction must be a hundred times as near.
        """
        check_number("xtol", xtol, 0, 0.5)
        if is_traced(self) or np.ndim(self.fun) > (self.runs is not None):
            raise ValueError(
                "minima() compares the runs of one problem, so it works neither under jit nor on the result of a vmap."
            )
        if self.runs is None:
            return [Minimum(self.x, float(self.fun), 1, (0,))] if self.success else []
        fun = np.asarray(self.fun)
        return [
            Minimum(self._x_of(runs[0]), float(fun[runs[0]]), len(runs), tuple(runs.tolist()))
            for runs in self._groups(xtol)
        ]

    def _groups(self, xtol: float = _XTOL) -> list[np.ndarray]:
        ranking = self._ranking()
        ranking = ranking[np.asarray(self.success)[ranking]]
        positions, values = np.asarray(self._positions, float)[ranking], np.asarray(self.fun)[ranking]
        return [ranking[rows] for rows in groups_of(positions, values, xtol)]

    def _ranking(self) -> Any:
        # NumPy keeps all digits where float64 is off, and a host objective's aux may hold anything.
        xp = array_module(self)
        fun = xp.asarray(self.fun)
        return xp.lexsort(
            (self._sign * fun, xp.where(xp.isnan(fun), np.inf, self.violation), ~self.success), axis=-1
        )

    def _x_of(self, row: Any) -> PyTree:
        if self._gives_scalars and not is_traced(row) and not row.ndim:
            return jax.tree.map(lambda array: unwrapped(array[row, ...]), self.x)
        return _picked(self.x, row)

    def plot(self, axes: Axes | None = None, *, label: str | None = None) -> Figure:
        """Draw the best value against evaluations: the median of the runs, between their quartiles and their range.

        The plot needs `history` in `minimize`, and the extra `report`.

        Args:
            axes: Matplotlib's axes to draw on, such as another result's `figure.axes[0]`. By default a new figure's.
            label: For the legend. By default the algorithm's name.
        """
        if self.history is None:
            raise ValueError("This result has no history to plot. Pass history=100 to minimize.")
        if is_traced(self):
            raise ValueError(
                "This result is traced, so it is not known yet. Plot it outside jit, vmap and grad."
            )
        values = np.asarray(self.history.fun, float)
        evals = np.asarray(self.history.evals).reshape(-1, values.shape[-1])
        if np.any(evals != evals[0]):
            raise ValueError("These results have different milestones, so plot each by itself.")
        values = values.reshape(-1, values.shape[-1])
        return plot_history(evals[0], values, self._sign, self.algorithm if label is None else label, axes)

    def __repr__(self) -> str:
        if not self._is_known:
            return f"Result({self.algorithm}, fun={self.fun!r})"
        return result_text.as_text(self)

    def _repr_html_(self) -> str | None:
        return result_text.as_html(self) if self._is_known else None

    @property
    def _is_known(self) -> bool:
        return not is_traced(self) and hasattr(self.fun, "shape") and hasattr(self.fun, "__array__")


def _picked(tree: Any, row: Any) -> Any:
    """The run `row` of each array, whose axis of runs comes after the axes of `row`."""

    def pick(array: Any) -> Any:
        if isinstance(array, str):
            return array
        if isinstance(array, np.ndarray) and not is_traced(row) and not row.ndim:
            return array[row] if array.dtype.hasobject else array[row, ...]
        index = array_module(row).expand_dims(row, tuple(range(row.ndim, array.ndim)))
        return jnp.take_along_axis(array, index, axis=row.ndim).squeeze(row.ndim)

    return jax.tree.map(pick, tree)
