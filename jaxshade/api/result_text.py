"""A result as a table, in a terminal or a notebook."""

from __future__ import annotations

import html
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxshade.core.record import Status
from jaxshade.names import counted

if TYPE_CHECKING:
    from jaxshade.api.result import Result

# A model may have thousands of leaves, and an array of entries.
_MOST_VARIABLES, _MOST_ENTRIES, _MOST_NAMED = 30, 10, 6

#: A label, a text, and a remark.
Row = tuple[str, str, str]


def as_text(result: Result) -> str:
    title, rows = _table(result)
    left = max(9, *(len(label) for label, _, _ in rows))
    middle = max((len(text) for _, text, remark in rows if remark), default=0)
    lines = (f"  {label:<{left}} {text:<{middle}}  {remark}".rstrip() for label, text, remark in rows)
    return "\n".join([title, *lines])


def as_html(result: Result) -> str:
    title, rows = _table(result)
    left = 'style="text-align: left; white-space: pre"'
    body = "".join(
        f"<tr><th {left}>{label}</th><td {left}>{text}</td><td {left}>{remark}</td></tr>"
        for label, text, remark in (map(html.escape, row) for row in rows)
    )
    head = f'<tr><th colspan="3" {left}>{html.escape(title)}</th></tr>'
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"


def _table(result: Result) -> tuple[str, list[Row]]:
    fun, nfev = np.asarray(result.fun), np.asarray(result.nfev)
    codes, counts = np.unique(np.asarray(result.status), return_counts=True)
    reasons = [Status(code).name.lower().replace("_", " ") for code in codes]
    if fun.ndim == 0:
        title, status = result.algorithm, reasons[0]
        rows = [("fun", f"{fun:.8g}", ""), *_answer(result, "x")]
    else:
        title = f"{result.algorithm}, {' x '.join(map(str, fun.shape))} runs"
        status = ", ".join(f"{reason} ({n})" for reason, n in zip(reasons, counts, strict=True))
        ranked = result._sign * np.sort(result._sign * fun, axis=None)
        median = float(ranked[(fun.size - 1) // 2]) / 2 + float(ranked[fun.size // 2]) / 2
        rows = [("fun", f"best {ranked[0]:.8g}, median {median:.8g}, worst {ranked[-1]:.8g}", "")]
        if fun.ndim == 1 and result.runs is not None:
            rows += _answer(result.best(), "best x")
            if len(minima := result._groups()) > 1:
                found = f"{len(minima)} distinct; {counted(len(minima[0]), 'run')} found the best"
                rows.append(("minima" if result._sign > 0 else "maxima", found, ""))
    rows.append(("status", status, ""))
    if Status.INFEASIBLE in codes:
        rows.append(
            ("violation", f"{'up to ' * bool(fun.ndim)}{np.max(np.asarray(result.violation)):.3g}", "")
        )
    rows.append(("nfev", " to ".join(f"{n:,}" for n in np.unique([nfev.min(), nfev.max()])), ""))
    if result.first_failure:
        rows.append(
            (
                "nfailed",
                f"{np.sum(result.nfailed):,}; the first: {result.first_failure.splitlines()[-1]:.200}",
                "",
            )
        )
    if not np.all(np.asarray(result.success)):
        rows.append(("advice", "see result.message", ""))
    return f"Result of {title}", rows


def _answer(result: Result, label: str) -> list[Row]:
    """One run's variables, and those of its constraints that have a name or something to say."""
    structure: Any
    flags, structure = jax.tree.flatten_with_path(result.on_bound)
    rows = [
        (f"  {_name(path)}" if path else label, _shown(value), _remark("on a bound", flag))
        for (path, flag), value in zip(flags, structure.flatten_up_to(result.x), strict=True)
    ]
    if len(rows) > _MOST_VARIABLES:
        rest = rows[_MOST_VARIABLES:]
        bounded = sum(bool(remark) for _, _, remark in rest)
        rows[_MOST_VARIABLES:] = [("  ...", f"{len(rest)} more", f"{bounded} on a bound" * bool(bounded))]
    if flags[0][0]:
        rows.insert(0, (label, "", ""))
    limits = [
        (f"  {name}", _shown(report.value), "; ".join(filter(None, remarks)))
        for name, report in (result.constraints or {}).items()
        if any(remarks := (_remark("broken", report.broken), _remark("active", report.active)))
        or isinstance(name, str)
    ]
    return rows + [("constraints", "", "")] * bool(limits) + limits


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _remark(words: str, flags: Any) -> str:
    flags = np.asarray(flags)
    if not flags.any() or flags.size == 1:
        return words * bool(flags.any())
    if flags.sum() > _MOST_NAMED:
        return f"{words}: {flags.sum()} of {flags.size}"
    return f"{words}: {' '.join(str(index) for index in np.argwhere(flags).tolist())}"


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key}: {_shown(item)}" for key, item in value.items())
    if not isinstance(value, np.ndarray | jax.Array | float):
        return f"{' '.join(str(value).split()):.200}"
    formats: Any = {"float_kind": "{:.6g}".format, "object": str}
    return " ".join(np.array2string(np.asarray(value), threshold=_MOST_ENTRIES, formatter=formats).split())
