"""Grids of small axes, and curves that can be told apart on them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy  # loads scipy.optimize on first use

from jaxshade.drawing import COLOURS, new_figure

FONT = 8
#: A name is text, whatever dollar signs it holds.
TEXT = {"fontsize": FONT, "parse_math": False}

_MARKERS, _DASHES = "osD^vPX<>*h", ("solid", "dashed", "dotted")
# In inches: a panel without the names beside it, a letter of those, a line of them, and the gap before them.
_WIDTH, _LETTER, _LINE, _GAP = 3.4, 0.066, 0.135, 0.3
_LONGEST_NAME = 18


def style_of(place: int) -> dict[str, Any]:
    """Of the algorithm at this place in the results. The markers tell curves apart in grey print."""
    return {
        "color": COLOURS[place % len(COLOURS)],
        "linestyle": _DASHES[place // len(COLOURS) % len(_DASHES)],
        "marker": _MARKERS[place % len(_MARKERS)],
        "markersize": 3.5,
        "linewidth": 1.1,
    }


def shortened(name: str, length: int = _LONGEST_NAME) -> str:
    return name if len(name) <= length else f"{name[: length // 2 - 1]}…{name[-length // 2 :]}"


def room_for(names: list[str]) -> float:
    return _LETTER * min(_LONGEST_NAME, max(map(len, names)))


def panels(
    titles: list[str], height: float, left: float, right: float = 0.0, below: float = 0.0
) -> tuple[Any, list[Any]]:
    """A grid of axes, with margins in inches: a layout engine would take most of a report's time."""
    columns = min(len(titles), 3)
    rows = math.ceil(len(titles) / columns)
    width, total = columns * (_WIDTH + right), rows * height + below
    figure = new_figure(width, total)
    for place, title in enumerate(titles):
        x, y = place % columns * (_WIDTH + right) + left, total - (place // columns + 1) * height + 0.42
        axes = figure.add_axes((x / width, y / total, (_WIDTH - left - 0.2) / width, (height - 0.68) / total))
        axes.tick_params(labelsize=FONT - 1, length=2)
        axes.spines[["top", "right"]].set_visible(False)
        # A given height spares Matplotlib the search for one.
        axes.set_title(shortened(title, 36), y=1.0, fontsize=FONT + 1, parse_math=False)
    return figure, figure.axes


def panels_for_curves(titles: list[str], names: list[str], below: float = 0.0) -> tuple[Any, list[Any]]:
    return panels(titles, max(2.5, 0.75 + _LINE * len(names)), 0.7, _GAP + room_for(names) - 0.1, below)


def draw_curve(axes: Any, counts: np.ndarray, values: np.ndarray, place: int, **options: Any) -> Any:
    """Neighbours in the results have their markers at different milestones."""
    every = max(2, len(counts) // 4)
    marks = place * max(1, every // 4) % every, every
    return axes.plot(counts, values, markevery=marks, **style_of(place), **options)[0]


def name_curves(axes: Any, lines: Mapping[str, Any]) -> None:
    """Write each name beside its curve's end, once the axes have their limits."""
    axes.get_xlim(), axes.get_ylim()  # settles any automatic ones
    to_shares = axes.transScale + axes.transLimits
    ends = {}
    for name, line in lines.items():
        points = line.get_xydata()
        drawn = points[np.isfinite(points[:, 1])]
        ends[name] = np.clip(to_shares.transform(drawn[-1]), 0, 1) if len(drawn) else np.ones(2)
    width, height = axes.get_position().size * axes.figure.get_size_inches()
    names = sorted(ends, key=lambda name: -ends[name][1])[::-1]
    heights = _spread(np.array([ends[name][1] for name in names]), _LINE / height)
    for name, y in zip(names, heights, strict=True):
        line, x = lines[name], 1 + (_GAP - 0.08) / width
        key = {"color": line.get_color(), "marker": line.get_marker(), "markersize": 3.5, "markevery": [2]}
        path = [ends[name][0], 1, x], [ends[name][1], ends[name][1], y]
        axes.plot(*path, transform=axes.transAxes, clip_on=False, linewidth=0.4, **key)
        axes.text(1 + _GAP / width, y, shortened(name), transform=axes.transAxes, va="center", **TEXT)


def _spread(rising: np.ndarray, gap: float) -> np.ndarray:
    """Places between 0 and 1 that are near the given ones, and at least `gap` apart."""
    steps = gap * np.arange(len(rising))
    level = scipy.optimize.isotonic_regression(rising - steps).x
    return steps + np.clip(level, 0, max(0, 1 - gap * (len(rising) - 1)))
