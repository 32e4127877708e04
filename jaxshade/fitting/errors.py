"""Standard errors, from the Jacobian at a minimum."""

from typing import NamedTuple

import numpy as np

from jaxshade.fitting.losses import BENDS, influence, misfit
from jaxshade.fitting.model import Model

# A variance that is this fraction of what the ridge alone would give is that of a direction that the data do not see.
_COLLINEAR = 1e-3
# The ridge is so many times the Jacobian's relative error, and at least this.
_MARGIN, _LEAST_RIDGE = 30, 1e-11
# An error beyond both a parameter's range and so many times its magnitude says nothing.
_MAGNITUDES = 3


class Errors(NamedTuple):
    """For each data set.

    Attributes:
        factor: (D, D). Times its own transpose, it is the covariance in the search's box.
        unit: The rise of the cost that one standard error causes.
        points, dof: The observations, and those less the parameters that they determine.
    """

    factor: np.ndarray
    unit: np.ndarray
    points: np.ndarray
    dof: np.ndarray
    on_bound: np.ndarray
    identifiable: np.ndarray


def errors_at(
    model: Model, loss: str, is_absolute: bool, x: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> Errors:
    """The covariance is (JᵀJ)⁻¹, with the parameters on a bound held there.

    Unless σ `is_absolute`, it is scaled by χ² / dof. For a robust loss the scale is then that of Huber's (1981, section
    7.6) first formula, and with a known σ, J has the loss's weights. For counts, JᵀJ is Fisher's information.
    """
    space, box, is_seen = model.space, model.space.box, weights > 0
    values, jacobian, error = model.linearize(x)
    is_hubers, ridge = loss in BENDS and not is_absolute, np.maximum(_MARGIN * error, _LEAST_RIDGE)
    found = misfit("squares" if is_hubers else loss, np, values, y, weights)
    on_bound = ((x <= space.given_box.lower) | (x >= space.given_box.upper)) & (space.given_box.width > 0)
    on_bound &= True if box.is_unordered is None else ~box.is_unordered
    is_free = ~(on_bound | model.is_held)
    is_used = ~model.is_held[:, None] & is_seen[:, None]
    jacobian = np.where(is_used, jacobian * found.slope[:, None], 0)
    factor, inflation = _inverse_factor(jacobian, ridge)
    # A parameter that has drifted to a bound must not make one that it is collinear with look determined.
    if len(rows := np.flatnonzero(on_bound.any(axis=1))):
        factor[rows] = _inverse_factor(jacobian[rows] * is_free[rows, :, None], ridge[rows])[0]
    factor *= is_free[:, :, None]

    points = is_seen.sum(axis=1)
    unseen = np.round(np.nansum(inflation * ~model.is_held, axis=1))
    dof = points - np.count_nonzero(space.given_box.width) + unseen.astype(int)
    variance = unit = (
        np.ones(len(x)) if is_absolute else found.cost.sum(axis=1) / np.where(dof > 0, dof, np.nan)
    )
    if is_hubers:
        psi, slopes = (each * is_seen for each in influence(loss, found.residual))
        mean = slopes.sum(axis=1) / points
        correction = 1 + (1 - dof / points) * ((slopes**2).sum(axis=1) / points / mean**2 - 1)
        variance = (correction / mean) ** 2 * (psi**2).sum(axis=1) / np.where(dof > 0, dof, np.nan)
        unit = variance * mean
    factor *= np.sqrt(variance)[:, None, None]

    stderr = np.sqrt(np.einsum("rij,rij->ri", factor, factor)) * (
        1 if space.warp is None else space.warp.slope(x)
    )
    is_weak = stderr > np.maximum(space.limits.width, _MAGNITUDES * np.abs(space.numbers(x)))
    return Errors(factor, unit, points, dof, on_bound, ~is_free | ((inflation < _COLLINEAR) & ~is_weak))


def _inverse_factor(jacobian: np.ndarray, ridge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R⁻¹ for J = QR, by modified Gram-Schmidt on J's scaled columns, and each variance over its greatest possible.

    Rows of `ridge` times the identity are appended. They keep R regular without pivoting, and end as `ridge` times R⁻¹.
    """
    sets, dim, count = jacobian.shape
    norms = np.sqrt(np.einsum("rjn,rjn->rj", jacobian, jacobian))
    # A fit to zeros shrinks an amplitude until its square underflows, which leaves what it multiplies undetermined.
    norms = np.where(
        norms > 1e-100 * norms.max(axis=1, keepdims=True), norms, norms.max(axis=1, keepdims=True)
    )
    norms[norms == 0] = 1
    columns = np.zeros((dim, count + dim, sets))
    columns[:, :count] = (jacobian / norms[:, :, None]).transpose(1, 2, 0)
    columns[np.arange(dim), count + np.arange(dim)] = ridge
    for done, column in enumerate(columns, 1):
        column /= np.sqrt(np.einsum("nr,nr->r", column, column))
        columns[done:] -= np.einsum("nr,jnr->jr", column, columns[done:])[:, None] * column
    inverse = columns[:, count:].transpose(2, 1, 0)
    return inverse / (ridge[:, None] * norms)[:, :, None], np.einsum("rij,rij->ri", inverse, inverse)
