"""A study's plots, as Matplotlib figures."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxshade import drawing
from jaxshade.extras import require
from jaxshade.names import counted
from jaxshade.study.reporting import panels
from jaxshade.study.reporting.panels import FONT, TEXT, shortened, style_of
from jaxshade.study.results import Block, Cell, Function, Results, Sample, function_name, listed
from jaxshade.study.statistics.ranking import Ranking, friedman
from jaxshade.study.statistics.targets import Field, field_of
from jaxshade.suites import suite_rules

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Functions = Function | Iterable[Function]

# More bands would hide each other, so bars at the markers show the quartiles.
_MOST_BANDS = 4


def _cells_on(block: Block, function: Function) -> dict[str, Cell]:
    return {name: cell for name in block.algorithms if (cell := block.get(name, function))}


def _are_geometric(milestones: np.ndarray) -> bool:
    """Whether their widest gap takes less of a logarithmic axis than of a linear one."""
    linear, log = (np.diff(at).max() / np.ptp(at) for at in (milestones, np.log(np.maximum(milestones, 0.5))))
    return bool(log < linear)


def _finish_curves(axes: Any, lines: dict[str, Any], label: str, is_log: bool) -> None:
    counts = np.hstack([line.get_xdata() for line in lines.values()])
    drawing.count_evaluations(axes)
    if is_log:
        formatter = axes.xaxis.get_major_formatter()
        axes.set_xscale("log")
        axes.xaxis.set(major_formatter=formatter, minor_formatter="")
    axes.set_xlim(max(counts.min(), 1) if is_log else 0, counts.max())
    axes.set_xlabel("evaluations", **TEXT)
    axes.set_ylabel(label, **TEXT)
    panels.name_curves(axes, lines)


def _draw_convergence(axes: Any, block: Block, function: Function, algorithms: list[str]) -> None:
    cells = {name: cell for name, cell in _cells_on(block, function).items() if cell.has_curves}
    quartiles = {name: drawing.quantiles(cell.curves[1], drawing.QUARTILES) for name, cell in cells.items()}
    together = np.hstack(list(quartiles.values()))
    floor, lines = drawing.scale_to(axes, "y", together[1], together), {}
    for name, cell in cells.items():
        median = np.maximum(quartiles[name][1], floor)
        lines[name] = panels.draw_curve(axes, cell.curves[0], median, algorithms.index(name))
    # The medians alone set the limits.
    axes.set_ylim(axes.get_ylim())
    for name, line in lines.items():
        counts, (lower, _, upper) = line.get_xdata(), np.maximum(quartiles[name], floor)
        if len(lines) <= _MOST_BANDS:
            axes.fill_between(counts, lower, upper, color=line.get_color(), alpha=0.15, linewidth=0)
        else:
            marked = slice(line.get_markevery()[0], None, line.get_markevery()[1])
            axes.vlines(counts[marked], lower[marked], upper[marked], line.get_color(), lw=0.7, alpha=0.6)
    _finish_curves(axes, lines, "error", all(_are_geometric(cell.curves[0]) for cell in cells.values()))


def _box(final: Sample) -> np.ndarray:
    if final.errors is None:
        return np.full(5, final.mean)
    return drawing.quantiles(final.errors, (0, *drawing.QUARTILES, 1))


def _draw_distributions(axes: Any, block: Block, function: Function, algorithms: list[str]) -> None:
    cells = _cells_on(block, function)
    boxes = np.array([_box(cell.final) for cell in cells.values()])
    floor = drawing.scale_to(axes, "x", boxes[:, 2], boxes)
    rows = np.array([block.algorithms.index(name) for name in cells])
    colours = [style_of(algorithms.index(name))["color"] for name in cells]
    best, lower, median, upper, worst = np.maximum(boxes, floor).T
    axes.hlines(rows, best, worst, colors=colours, linewidth=0.8)
    axes.hlines(rows, lower, upper, colors=colours, linewidth=6, alpha=0.6)
    has_runs = np.array([cell.final.errors is not None for cell in cells.values()])
    axes.plot(median[has_runs], rows[has_runs], "|", color="black", markersize=7)
    axes.plot(median[~has_runs], rows[~has_runs], "x", color="black", markersize=4)
    axes.set_yticks(range(len(block.algorithms)), list(map(shortened, block.algorithms)), parse_math=False)
    axes.set_ylim(len(block.algorithms) - 0.4, -0.6)
    axes.set_xlabel("final error", **TEXT)


def _chosen(block: Block, functions: Functions | None) -> list[Function]:
    if functions is None:
        return block.functions
    chosen = listed(functions)
    if not chosen or not set(chosen) <= set(block.functions):
        raise ValueError(f"Expected some of the functions {block.functions}, but got {chosen}.")
    return chosen


def with_curves(block: Block, functions: list[Function]) -> list[Function]:
    return [f for f in functions if any(cell.has_curves for cell in _cells_on(block, f).values())]


def convergence_figure(block: Block, functions: list[Function], algorithms: list[str], legend: bool) -> Any:
    """Names beside the curves are cut short, and a `legend` gives them whole."""
    columns = min(len(functions), 3) * 2 - 1
    below = 0.15 + 0.18 * math.ceil(len(block.algorithms) / columns) if legend else 0.0
    figure, grid = panels.panels_for_curves(list(map(function_name, functions)), block.algorithms, below)
    for axes, function in zip(grid, functions, strict=True):
        _draw_convergence(axes, block, function, algorithms)
    if legend:
        line = require("matplotlib.lines", "report").Line2D
        handles = [line([], [], **style_of(algorithms.index(name))) for name in block.algorithms]
        box = figure.legend(
            handles, block.algorithms, loc="lower center", ncols=columns, frameon=False, fontsize=FONT
        )
        for text in box.get_texts():
            text.set_parse_math(False)
    return figure


def distributions_figure(block: Block, functions: list[Function], algorithms: list[str]) -> Any:
    height, left = 0.85 + 0.16 * len(block.algorithms), 0.2 + panels.room_for(block.algorithms)
    figure, grid = panels.panels(list(map(function_name, functions)), height, left)
    for axes, function in zip(grid, functions, strict=True):
        _draw_distributions(axes, block, function, algorithms)
    return figure


def function_groups(field: Field) -> dict[str, list[Function]]:
    """All functions, and then each class if there are several."""
    classes: dict[str, list[Function]] = {}
    for function in field.functions:
        classes.setdefault(suite_rules.class_of(field.block.suite, function), []).append(function)
    return {"all": field.functions} | (classes if len(classes) > 1 else {})


def targets_figure(
    field: Field, groups: dict[str, list[Function]], targets: np.ndarray, algorithms: list[str]
) -> Any:
    titles = [f"{name}: {counted(len(functions), 'function')}" for name, functions in groups.items()]
    figure, grid = panels.panels_for_curves(titles, field.algorithms)
    for axes, functions in zip(grid, groups.values(), strict=True):
        curves = {name: field.shares(name, functions, targets) for name in field.algorithms}
        lines = {name: panels.draw_curve(axes, *curves[name], algorithms.index(name)) for name in curves}
        axes.set_ylim(0, min(1.02, 1.08 * max(shares[-1] for _, shares in curves.values())) or 1)
        _finish_curves(axes, lines, "share of targets reached", is_log=True)
    return figure


def ranking_figure(ranking: Ranking) -> Any:
    count, groups = len(ranking.algorithms), ranking.groups()
    half = math.ceil(count / 2)
    first_label = 0.7 + 0.45 * len(groups)
    depth = first_label + half
    labels = [
        f"{shortened(name, 32)} ({rank:.2f})"
        for name, rank in zip(ranking.algorithms, ranking.mean_ranks, strict=True)
    ]
    margin = 0.2 + 0.075 * max(map(len, labels))
    width, height = 3.6 + 2 * margin, 0.55 + 0.22 * depth
    figure = drawing.new_figure(width, height)
    rectangle = margin / width, 0, 3.6 / width, 1 - 0.5 / height
    axes = figure.add_axes(rectangle, xlim=(1, count), ylim=(depth, 0))
    axes.spines[["left", "right", "bottom"]].set_visible(False)
    axes.set_yticks([])
    axes.set_xticks(range(1, count + 1, math.ceil(count / 20)))
    axes.tick_params(top=True, labeltop=True, bottom=False, labelbottom=False, labelsize=FONT)
    axes.set_title("mean rank", **TEXT)
    for place, (label, rank) in enumerate(zip(labels, ranking.mean_ranks, strict=True)):
        on_left = place < half
        edge, y = (1, first_label + place) if on_left else (count, first_label + count - 1 - place)
        axes.plot([rank, rank, edge], [0, y, y], color="#555555", linewidth=0.8, clip_on=False)
        side = {"xytext": (-4, 0), "ha": "right"} if on_left else {"xytext": (4, 0), "ha": "left"}
        axes.annotate(label, (edge, y), textcoords="offset points", va="center", **side, **TEXT)
    for row, ends in enumerate(groups):
        y = 0.45 * (row + 1)
        axes.plot(ranking.mean_ranks[list(ends)], [y, y], color=drawing.COLOURS[1], lw=3, clip_on=False)
    return figure


def plot_convergence(
    results: Results, functions: Functions | None = None, *, suite: str | None = None, dim: int | None = None
) -> "Figure":
    """A panel for each function: each algorithm's median error at the milestones, between its quartiles.

    >>> study.plot_convergence(results, functions=[5, 7]).savefig("convergence.pdf")
    """
    block = results.block(suite, dim)
    chosen = with_curves(block, _chosen(block, functions))
    if not chosen:
        raise ValueError("These results hold final errors only. Convergence needs runs with checkpoints.")
    return convergence_figure(block, chosen, results.algorithms, legend=True)


def plot_targets(
    results: Results, targets: ArrayLike | None = None, *, suite: str | None = None, dim: int | None = None
) -> "Figure":
    """The share of targets that a run has reached, against evaluations: over all functions, and for each class.

    By default the targets are COCO's 51 errors from 100 down to 1e-8, and easier ones where those are out of reach.
    Only functions that every algorithm has count. On BBOB this is COCO's ECDF of running times, with exactly
    its targets and its simulated restarts, up to the longest budget. Elsewhere runs are not restarted.

    >>> study.plot_targets(results).savefig("targets.pdf")
    """
    field = field_of(results, suite, dim, "The share of targets")
    errors = field.targets if targets is None else np.ravel(targets).astype(float)
    if not errors.size or not np.isfinite(errors).all():
        raise ValueError(f"The targets must be one or more finite errors, but are {targets!r}.")
    return targets_figure(field, function_groups(field), errors, results.algorithms)


def plot_distributions(
    results: Results, functions: Functions | None = None, *, suite: str | None = None, dim: int | None = None
) -> "Figure":
    """A panel for each function: range, quartiles and median of the final errors, or a cross at a lone mean.

    >>> study.plot_distributions(results, functions=5).savefig("final-errors.pdf")
    """
    block = results.block(suite, dim)
    return distributions_figure(block, _chosen(block, functions), results.algorithms)


def plot_critical_difference(
    results: Results, *, suite: str | None = None, dim: int | None = None
) -> "Figure":
    """Mean ranks, with a bar over each group that Friedman's test and Shaffer's procedure do not separate.

    >>> study.plot_critical_difference(results).savefig("ranks.pdf")
    """
    return ranking_figure(friedman(results, suite=suite, dim=dim))
