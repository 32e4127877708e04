"""What a local search returns."""

from __future__ import annotations

import enum

from jax import Array

from jaxshade.names import in_words
from jaxshade.pytree import PyTree, state


class LocalStatus(enum.IntEnum):
    """Why a local search ended. `LocalStatus(int(result.status))` gives the name, and `result.message` its meaning."""

    RUNNING = 0
    SMALL_GRADIENT = 1
    SMALL_DECREASE = 2
    BUDGET_SPENT = 3
    LINE_SEARCH_FAILED = 4
    NOT_FINITE = 5
    BAD_INPUT = 6
    STOPPED = 7
    LOW_PRECISION = 8
    INDEX_OUT_OF_RANGE = 9


MESSAGES = {
    LocalStatus.RUNNING: "The search has not ended. This is the best point so far.",
    LocalStatus.SMALL_GRADIENT: "The projected gradient fell to gtol.",
    LocalStatus.SMALL_DECREASE: "The last iterations gained no more than ftol, or than rounding can show.",
    LocalStatus.BUDGET_SPENT: "max_evals or max_iter was reached, which is how MTS-LS1 always ends. Raise it to go on.",
    LocalStatus.LINE_SEARCH_FAILED: (
        "No step along the projected gradient helped: the gradient is wrong or noisy, or there is a kink. "
        "Check the gradient, or use mts_ls1, which needs none."
    ),
    LocalStatus.NOT_FINITE: "No finite value was found, or the gradient at the last point holds a NaN. Try another x0.",
    LocalStatus.BAD_INPUT: "Traced bounds were reversed or NaN, or x0 lay outside them or was not finite.",
    LocalStatus.STOPPED: "A host function raised StopIteration. This is the best point until then.",
    LocalStatus.LOW_PRECISION: (
        "Rounding hides the differences between the values, or all were equal, as after underflow. So this point need "
        "not be a minimum. Compute in float64, with float64 bounds and outside any jit, vmap or grad in float32; or "
        "shift and rescale the function, take its logarithm, or narrow the bounds."
    ),
    LocalStatus.INDEX_OUT_OF_RANGE: (
        "At this point an index is out of range, and JAX has read the nearest element instead or dropped a write. "
        'Narrow the bounds. If that is meant, read with array.at[index].get(mode="clip"), or write to a spare last '
        "element."
    ),
}


@state
class LocalResult:
    """The best point that `lbfgsb` or `mts_ls1` evaluated. A pytree, so it can leave `jit` and `vmap`.

    Attributes:
        x: That point, in the structure of `x0`.
        fun: Its value.
        nfev: Evaluations of the objective, those for finite differences included.
        njev: Gradients from autodiff or `jac`. Each came with one of the `nfev` values.
        nit: Line searches completed by L-BFGS-B; coordinates probed by MTS-LS1.
        success: Whether L-BFGS-B has converged, or MTS-LS1 has found a finite value.
        status: Why it ended; read it with `jaxshade.LocalStatus`, or in words from `message`.
    """

    x: PyTree
    fun: Array
    nfev: Array
    njev: Array
    nit: Array
    success: Array
    status: Array

    @property
    def message(self) -> str:
        """The status in words, with advice."""
        return in_words(self.status, MESSAGES)
