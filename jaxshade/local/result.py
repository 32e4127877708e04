"""What a local search returns."""

import enum
from typing import Any

from jax import Array

from jaxshade.pytree import state


class LocalStatus(enum.IntEnum):
    """Why a local search ended. `LocalStatus(int(result.status))` gives the name."""

    RUNNING = 0
    SMALL_GRADIENT = 1
    """The projected gradient fell to `gtol`."""
    SMALL_DECREASE = 2
    """An iteration gained no more than `ftol`, or than rounding can show."""
    BUDGET_SPENT = 3
    """`max_evals` or `max_iter` was reached. For MTS-LS1 this is the normal end."""
    LINE_SEARCH_FAILED = 4
    """No step along the projected gradient helped: the gradient is wrong or noisy, or there is a kink."""
    NOT_FINITE = 5
    """No finite value was found, or the gradient at the last point holds a NaN."""
    BAD_INPUT = 6
    """Traced bounds were reversed or NaN, or a traced `x0` lay outside them."""
    STOPPED = 7
    """A host function raised `StopIteration`."""


@state
class LocalResult:
    """The best point that `lbfgsb` or `mts_ls1` evaluated. A pytree, so it can leave `jit` and `vmap`."""

    x: Any
    fun: Array
    nfev: Array
    """Evaluations of the objective, those for finite differences included."""
    njev: Array
    """Gradients from autodiff or `jac`. Each came with one of the `nfev` values."""
    nit: Array
    """Line searches completed by L-BFGS-B; coordinates probed by MTS-LS1."""
    success: Array
    status: Array
