"""What a search returns."""

from __future__ import annotations

import dataclasses
import html
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshade.api.result_plot import plot_history
from jaxshade.core.record import Status
from jaxshade.methods import result as local
from jaxshade.names import in_words
from jaxshade.pytree import PyTree, array_module, is_traced, module, static
from jaxshade.runtime.plan import Plan

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MESSAGES = {
    Status.BUDGET_SPENT: (
        "The search used up the evaluations that were planned for it, but for any that a last local search did not "
        "need. If other seeds end elsewhere, or the history was still falling, raise max_evals."
    ),
    Status.TARGET_REACHED: "The value reached the target.",
    Status.CONVERGED: "The search converged, perhaps on a local minimum. For more tries, use runs or jaxshade.restart.",
    Status.STOPPED_BY_CALLBACK: (
        "The callback asked to stop, or the objective raised StopIteration. This is the best point until then. The "
        "latter is no success, since a call of next() that has run dry raises it too."
    ),
    Status.TIME_SPENT: (
        "max_seconds passed before the budget was spent. A search plans for its whole budget, so it makes better use "
        "of that time with max_evals near nfev."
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
    Status.UNBOUNDED: "The value at this point is minus infinity, so the objective has no minimum, or it overflows.",
    Status.LOW_PRECISION: local.MESSAGES[local.LocalStatus.LOW_PRECISION],
    Status.INDEX_OUT_OF_RANGE: local.MESSAGES[local.LocalStatus.INDEX_OUT_OF_RANGE],
}


@module
class History:
    """The best feasible value (`fun`) after exactly `evals` evaluations; infinity while there is none."""

    evals: Array
    fun: Array


@module
class Result:
    """The outcome of `minimize`. With `runs`, every array but `history.evals` has that leading axis.

    Attributes:
        x: The best point, in the structure of the bounds.
        fun: Its value.
        violation: The sum of its constraint violations; 0 if it is feasible.
        nfev: Evaluations made, with gradients at their price.
        njev: Gradients taken by automatic differentiation.
        nit: Generations after the initial population.
        status: Why the run ended; read it with `jaxshade.Status`, or in words from `message`.
        success: Whether `fun` is finite, `x` is feasible, and neither rounding nor a bad index has spoilt them.
        history: With `history`, its `fun` is the best feasible value after each count in its `evals`.
        population, population_fun: The final population, best first, and its values, if they were asked for.
        algorithm: Its name.
        runs: As it was given.
        plan: How the runs were executed. Passing it back as `plan` repeats them bit for bit.
        aux: With `has_aux`, the objective's second output at `x`.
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

    @property
    def message(self) -> str:
        """The status in words, with advice. With several runs, a line for each status among them."""
        return in_words(self.status, _MESSAGES)

    def best(self) -> Result:
        """The result of the best run. Axes that a `vmap` has put in front of the runs axis stay."""
        if self.runs is None:
            return self
        # NumPy keeps all digits where float64 is off, and a host objective's aux may hold anything.
        xp = array_module(self)
        order = xp.lexsort(
            (self.fun, xp.where(xp.isnan(self.fun), np.inf, self.violation), ~self.success), axis=-1
        )
        row = order[..., 0]

        def pick(array: Any) -> Any:
            if xp is np and isinstance(array, np.ndarray) and not row.ndim:
                return array[row, ...] if array.dtype != object else array[row]
            index = xp.expand_dims(row, tuple(range(row.ndim, array.ndim)))
            return jnp.take_along_axis(array, index, axis=row.ndim).squeeze(row.ndim)

        picked = jax.tree.map(pick, dataclasses.replace(self, history=None))
        history = self.history and History(self.history.evals, pick(self.history.fun))
        return dataclasses.replace(picked, history=history, runs=None)

    def plot(self, axes: Axes | None = None, *, label: str | None = None) -> Figure:
        """Draw the best value against evaluations: the median of the runs, between their quartiles and their range.

        It needs `history` in `minimize`, and the extra `report`.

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
        values = np.where(np.isnan(values), np.inf, values).reshape(-1, values.shape[-1])
        return plot_history(evals[0], values, self.algorithm if label is None else label, axes)

    def __repr__(self) -> str:
        if not self._is_known:
            return f"Result({self.algorithm}, fun={self.fun!r})"
        title, lines = self._summary()
        return "\n".join([title, *(f"  {name:<9} {text}" for name, text in lines.items())])

    def _repr_html_(self) -> str | None:
        if not self._is_known:
            return None
        title, lines = self._summary()
        left = 'style="text-align: left"'
        rows = "".join(
            f"<tr><th {left}>{name}</th><td {left}>{html.escape(text)}</td></tr>"
            for name, text in lines.items()
        )
        head = f'<tr><th colspan="2" {left}>{html.escape(title)}</th></tr>'
        return f"<table><thead>{head}</thead><tbody>{rows}</tbody></table>"

    @property
    def _is_known(self) -> bool:
        return not is_traced(self) and hasattr(self.fun, "shape") and hasattr(self.fun, "__array__")

    def _summary(self) -> tuple[str, dict[str, str]]:
        fun, nfev = np.asarray(self.fun), np.asarray(self.nfev)
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        reasons = [Status(code).name.lower().replace("_", " ") for code in codes]
        if fun.ndim == 0:
            title, lines = self.algorithm, {"fun": f"{fun:.8g}", "x": _show(self.x), "status": reasons[0]}
        else:
            title = f"{self.algorithm}, {' x '.join(map(str, fun.shape))} runs"
            ranked = np.sort(fun, axis=None)
            median = float(ranked[(fun.size - 1) // 2]) / 2 + float(ranked[fun.size // 2]) / 2
            lines = {"fun": f"best {ranked[0]:.8g}, median {median:.8g}, worst {ranked[-1]:.8g}"}
            if fun.ndim == 1 and self.runs is not None:
                lines["best x"] = _show(self.best().x)
            lines["status"] = ", ".join(f"{reason} ({n})" for reason, n in zip(reasons, counts, strict=True))
        if Status.INFEASIBLE in codes:
            lines["violation"] = f"{'up to ' * bool(fun.ndim)}{np.max(np.asarray(self.violation)):.3g}"
        lines["nfev"] = " to ".join(f"{n:,}" for n in np.unique([nfev.min(), nfev.max()]))
        if not np.all(np.asarray(self.success)):
            lines["advice"] = "see result.message"
        return f"Result of {title}", lines


def _show(x: Any) -> str:
    def show(leaf: Array) -> str:
        text = np.array2string(np.asarray(leaf), threshold=6, formatter={"float_kind": "{:.6g}".format})
        return " ".join(text.split())

    return str(jax.tree.map(show, x)).replace("'", "")
