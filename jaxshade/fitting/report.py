"""A fit as text."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxshade.fitting.data import FitStatus
from jaxshade.names import counted

if TYPE_CHECKING:
    from jaxshade.fitting.result import Fit

_LEAST_CORRELATION, _MOST_CORRELATIONS = 0.1, 10


def of_one(fit: Fit) -> str:
    solved = fit._solved
    if not np.isfinite(solved.cost[0]):
        return f"Fit failed. {fit.message}"
    space, errors, stderrs = fit._parameters.space, solved.errors, fit._stderr[0]
    rows = [("parameter", "value", "stderr", "", "bounds", "")]
    for name, at, value in fit._parameters.entries(solved.x[0]):
        if at < 0 or space.given_box.width[at] == 0:
            rows.append((name, _number(value, 7), "", "", "", "fixed"))
            continue
        flags = {"on a bound": errors.on_bound[0, at], "not identifiable": not errors.identifiable[0, at]}
        remark = ", ".join(
            word for word, flag in (flags | {"discrete": not space.is_real[at]}).items() if flag
        )
        stderr, bounds = stderrs[at], f"{space.limits.lower[at]:.6g} to {space.limits.upper[at]:.6g}"
        error = (f"{stderr:.4g}", f"{stderr / abs(value):.2%}" if value else "") if stderr >= 0 else ("", "")
        rows.append((name, _number(value, 7), *error, bounds * bool(space.is_real[at]), remark))
    dof, name = int(fit.dof), {"squares": "chi2", "poisson": "deviance"}.get(fit.loss, f"{fit.loss} loss")
    figures = [f"{name} {fit.chi2:.7g}", f"dof {dof}", *[f"reduced {fit.chi2 / max(dof, 1):.4g}"] * (dof > 0)]
    figures += [f"AIC {fit.aic:.2f}", f"BIC {fit.bic:.2f}"] * bool(np.isfinite(fit.aic))
    search = counted(int(fit.descents), "descent")
    search += f"; {solved.hits[0]} of the {solved.independent[0]} independent ones end here"
    facts = [("fit", ", ".join(figures)), ("errors", _basis(fit)), ("search", search)]
    if fit._equally_good > 1:
        facts.append(("minima", f"{fit._equally_good} are equally good; see minima()"))
    title = f"Fit of {counted(len(fit.names), 'parameter')} to {counted(int(errors.points[0]), 'point')}"
    lines = [title + ("" if fit.success else f". {fit.message}"), *_table(facts), "", *_table(rows)]
    return "\n".join(lines + _correlations(fit))


def of_many(fit: Fit) -> str:
    solved, rows = (
        fit._solved,
        [("parameter", "median", "5%", "95%", "median stderr", "on a bound", "not identifiable")],
    )
    is_fitted, numbers, stderrs = fit._fitted, fit._numbers, fit._stderr
    for name, at in fit._parameters.free().items() if len(is_fitted) else ():
        own = stderrs[~np.isnan(stderrs[:, at]), at]
        quantiles = np.quantile(numbers[is_fitted, at], [0.5, 0.05, 0.95])
        flags = solved.errors.on_bound[is_fitted, at], ~solved.errors.identifiable[is_fitted, at]
        error = f"{np.median(own):.3g}" if len(own) else ""
        rows.append((name, *(f"{q:.4g}" for q in quantiles), error, *(f"{flag.sum():,}" for flag in flags)))  # type: ignore[arg-type]
    codes = zip(*np.unique(solved.status, return_counts=True), strict=True)
    status = ", ".join(f"{FitStatus(code).name.lower().replace('_', ' ')} ({n:,})" for code, n in codes)
    shape = " x ".join(f"{n:,}" for n in fit._sets.shape)
    title = f"Fits of {counted(len(fit.names), 'parameter')} to {shape} data sets"
    return "\n".join([title, *_table([("status", status), ("errors", _basis(fit))]), "", *_table(rows)])


def _basis(fit: Fit) -> str:
    if fit.loss == "poisson":
        return "from Poisson statistics"
    return "from the given sigma" if fit.is_absolute and fit.loss == "squares" else "scaled by the residuals"


def _correlations(fit: Fit) -> list[str]:
    matrix, names = fit.correlation, fit.names
    pairs = [
        pair
        for pair in itertools.combinations(range(len(names)), 2)
        if abs(matrix[pair]) >= _LEAST_CORRELATION
    ]
    pairs.sort(key=lambda pair: -abs(matrix[pair]))
    rows = [(f"{names[i]}, {names[j]}", f"{matrix[i, j]:+.4f}") for i, j in pairs[:_MOST_CORRELATIONS]]
    return ["", *_table([("strongest correlations", ""), *rows])] if rows else []


def _number(value: Any, digits: int) -> str:
    return f"{value:.{digits}g}" if isinstance(value, float) else f"{' '.join(str(value).split()):.40}"


def _table(rows: list[Any]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [("  " + "  ".join(map(str.ljust, row, widths))).rstrip() for row in rows]
