"""A result's convergence as a figure."""

from typing import Any

import numpy as np

from jaxshade import drawing


def plot_history(evals: np.ndarray, values: np.ndarray, sign: int, label: str, axes: Any) -> Any:
    """`values` has a row for each run, and `sign` is -1 where they were maximized.

    The scale is chosen anew for all that these axes show.
    """
    if axes is None:
        axes = drawing.new_figure(5.5, 3.4, layout="constrained").add_subplot()
        axes.spines[["top", "right"]].set_visible(False)
    minimized = np.where(np.isnan(values), np.inf, sign * values)
    least, lower, median, upper, most = (
        sign * drawing.quantiles(minimized.T, (0, *drawing.QUARTILES, 1))[::sign]
    )
    medians = np.concatenate([median, *(np.asarray(line.get_ydata(), float) for line in axes.lines)])
    axes.set_yscale("linear")
    floor = drawing.scale_to(axes, "y", medians, np.array([least, most]))
    colour = drawing.COLOURS[len(axes.lines) % len(drawing.COLOURS)]
    if len(values) > 1:
        label = f"{label}, {len(values)} runs"
        for band, alpha in (((least, most), 0.1), ((lower, upper), 0.25)):
            axes.fill_between(evals, *np.maximum(band, floor), color=colour, alpha=alpha, linewidth=0)
    axes.plot(
        evals, np.maximum(median, floor), color=colour, label=label, marker="." if len(evals) < 3 else ""
    )
    drawing.count_evaluations(axes)
    axes.set(xlabel="evaluations", ylabel="best value")
    for text in axes.legend(axes.lines, [line.get_label() for line in axes.lines], frameon=False).get_texts():
        text.set_parse_math(False)
    return axes.figure
