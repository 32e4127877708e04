"""A fit as a figure."""

from typing import Any

import jax
import numpy as np

from jaxshade import drawing
from jaxshade.pytree import PyTree


def curves(
    x: Any, residuals: PyTree, observed: PyTree = None, sigma: PyTree = None, curve: Any = None
) -> Any:
    """`curve` is an x, with the fitted values and the edges of their band there."""
    figure = drawing.new_figure(6, 4.2 if curve else 2.4, layout="constrained")
    panels = np.ravel(figure.subplots(1 + bool(curve), sharex=True, height_ratios=[3, 1] if curve else None))
    upper, lower, own = panels[0], panels[-1], _series(x, residuals)
    for number, (name, (places, values)) in enumerate(own.items()):
        colour = drawing.COLOURS[number % len(drawing.COLOURS)]
        lower.plot(places, values, ".", color=colour, markersize=4)
        if curve:
            bars = None if sigma is None else _series(x, sigma)[name][1]
            upper.errorbar(
                *_series(x, observed)[name], bars, fmt=".", color=colour, markersize=4, elinewidth=0.6
            )
            (dense, fitted), (_, low), (_, high) = (_series(curve[0], each)[name] for each in curve[1:])
            order = np.argsort(dense)
            upper.fill_between(dense[order], low[order], high[order], color=colour, alpha=0.25, linewidth=0)
            upper.plot(dense[order], fitted[order], color=colour, label=name)
    if curve and 1 < len(own) <= len(drawing.COLOURS):
        lines = [line for line in upper.lines if line.get_label() in own]
        legend = figure.legend(lines, list(own), loc="outside upper center", ncols=4, frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)
    lower.axhline(0, color="0.6", linewidth=0.8)
    upper.set(ylabel="data and fit")
    lower.set(xlabel="x" if _is_axis(x) else "index", ylabel="residual")
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    return figure


def _is_axis(x: Any) -> bool:
    return getattr(x, "ndim", 0) == 1 and x.dtype.kind in "fiu"


def _series(x: Any, tree: PyTree) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each output, column and part of a complex number by its name, along x or else along its index."""
    found = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name, leaf = jax.tree_util.keystr(path, simple=True), np.asarray(leaf)
        is_along_x = _is_axis(x) and len(x) in leaf.shape
        columns = (
            np.moveaxis(leaf, leaf.shape.index(len(x)), -1).reshape(-1, len(x))
            if is_along_x
            else [leaf.ravel()]
        )
        for number, column in enumerate(columns):
            label = name + f"[{number}]" * (len(columns) > 1)
            parts = (
                {"real": column.real, "imaginary": column.imag} if column.dtype.kind == "c" else {"": column}
            )
            for part, values in parts.items():
                found[f"{label} {part}".strip() or "fit"] = (
                    np.asarray(x) if is_along_x else np.arange(len(values)),
                    values,
                )
    return found


def maps(names: list[str], numbers: np.ndarray) -> Any:
    """`numbers` has one or two leading axes, and a parameter in each entry of its last."""
    if numbers.ndim > 3:
        raise ValueError(
            "plot() draws fits with one or two axes. Choose a slice first, as in fits[0].plot()."
        )
    rows, columns = -(-len(names) // 3), min(len(names), 3)
    figure = drawing.new_figure(3 * columns, 2.4 * rows, layout="constrained")
    for place, (name, values) in enumerate(zip(names, np.moveaxis(numbers, -1, 0), strict=True), 1):
        panel = figure.add_subplot(rows, columns, place)
        panel.set_title(name, parse_math=False)
        if values.ndim == 2:
            figure.colorbar(panel.imshow(values))
        else:
            panel.plot(values, ".", color=drawing.COLOURS[0], markersize=3)
    return figure
