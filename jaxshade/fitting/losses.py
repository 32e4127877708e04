"""How a fit measures the misfit of each observation."""

from typing import Any, Literal, NamedTuple

import numpy as np

Loss = Literal["squares", "poisson", "huber", "soft_l1", "cauchy"]

#: Where each robust loss bends, in standard deviations. It then keeps 95% of the efficiency on normal noise.
BENDS = {"huber": 1.345, "soft_l1": 1.287, "cauchy": 2.385}
# Where nothing was counted, a Poisson mean is given no more weight than this one.
_LEAST_MEAN = 1e-12


class Misfit(NamedTuple):
    """The cost of each observation, and the weighted least-squares problem that has the same gradient.

    Attributes:
        slope: The factor that turns the model's Jacobian into that of the `residual`.
    """

    cost: Any
    residual: Any
    slope: Any


def misfit(loss: str, xp: Any, values: Any, y: Any, weights: Any) -> Misfit:
    """A weight is 1/σ, or 0 in a gap. `xp` is NumPy or jax.numpy.

    The robust losses are those of SciPy's `least_squares`, and are minimized by reweighting. The Poisson cost is the
    deviance, and its weights are those of Fisher's scoring.
    """
    is_seen = weights > 0
    difference = xp.where(is_seen, values - y, 0)
    if loss == "poisson":
        slope = xp.where(is_seen, 1 / xp.sqrt(xp.maximum(values, xp.where(y > 0, 1e-280, _LEAST_MEAN))), 0)
        logarithm = xp.where(2 * values < y, xp.log(values / y), xp.log1p(difference / y))
        cost = 2 * (difference - xp.where(y > 0, y * logarithm, 0))
        return Misfit(xp.where(is_seen & (values < 0), np.inf, cost), slope * difference, slope)
    z = weights * difference
    if loss == "squares":
        return Misfit(z * z, z, weights)
    u = xp.abs(z) / BENDS[loss]
    if loss == "huber":
        cost, weight = xp.where(u < 1, u * u, 2 * u - 1), 1 / xp.maximum(u, 1)
    elif loss == "soft_l1":
        cost, weight = 2 * u * u / (1 + xp.sqrt(1 + u * u)), 1 / xp.sqrt(1 + u * u)
    else:
        cost, weight = xp.log1p(u * u), 1 / (1 + u * u)
    return Misfit(BENDS[loss] ** 2 * cost, z * xp.sqrt(weight), weights * xp.sqrt(weight))


def influence(loss: str, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Huber's ψ of a robust loss at these residuals in units of σ, and its derivative."""

    def psi(z: np.ndarray) -> np.ndarray:
        found = misfit(loss, np, z, 0, np.ones_like(z))
        return found.residual * found.slope

    step = 1e-6 * (1 + np.abs(z))
    return psi(z), (psi(z + step) - psi(z - step)) / (2 * step)
