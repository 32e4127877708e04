"""What all plots share. Figures do not use pyplot, so they need no display and no closing."""

import functools
import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxshade.extras import require

# Colour-blind readers can tell Okabe and Ito's colours apart.
_OKABE_ITO = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#222222")
_TOL = ("#882255", "#999933", "#332288")
COLOURS = _OKABE_ITO + _TOL
QUARTILES = (0.25, 0.5, 0.75)


@functools.cache
def _figure_class() -> type:
    def png(figure: Any) -> bytes:
        image = io.BytesIO()
        figure.savefig(image, format="png")
        return image.getvalue()

    # Without pyplot, a notebook shows a figure only if it can draw itself.
    return type("Figure", (require("matplotlib.figure", "report").Figure,), {"_repr_png_": png})


def new_figure(width: float, height: float, **options: Any) -> Any:
    return _figure_class()(figsize=(width, height), **options)


def quantiles(values: np.ndarray, shares: Sequence[float]) -> np.ndarray:
    """Along the last axis. One that depends on a run without a value is infinite, and is not drawn."""
    lower, upper = (np.quantile(values, shares, axis=-1, method=side) for side in ("lower", "higher"))
    with np.errstate(invalid="ignore"):
        between = np.quantile(np.where(np.isfinite(values), values, np.finfo(float).max), shares, axis=-1)
    return np.where((lower == upper) | ~np.isfinite(upper), upper, between)


def scale_to(axes: Any, which: str, medians: np.ndarray, others: np.ndarray) -> float:
    """Make an axis logarithmic where the values span decades. Returns the level at which to draw any lower ones.

    That is just below the lowest positive median, so that zeros and lucky runs do not squeeze the medians together.
    """
    ticker, axis = require("matplotlib.ticker", "report"), getattr(axes, f"{which}axis")
    values = np.concatenate([np.ravel(medians), np.ravel(others)])
    values, medians = values[np.isfinite(values)], medians[np.isfinite(medians)]
    positive, ticks = (
        medians[medians > 0] if np.any(medians > 0) else values[values > 0],
        5 if which == "y" else 3,
    )
    if not positive.size or values.min() < 0 or values.max() <= 20 * positive.min():
        axis.set_major_locator(ticker.MaxNLocator(ticks))
        axis.set_major_formatter(lambda value, _: f"{value:.6g}")
        if values.size and np.ptp(values) <= 1e-4 * np.abs(values).max():
            margin = 1e-3 * np.abs(values).max() or 1.0
            getattr(axes, f"set_{which}lim")(values.min() - margin, values.max() + margin)
        return -np.inf
    lowest = math.floor(math.log10(positive.min()) - 0.5 * (values.min() < positive.min()))
    decades = math.ceil(math.log10(values.max())) - lowest
    places = 10.0 ** (lowest + np.arange(0, decades + 1, math.ceil(decades / ticks)))
    labels, below = [f"{place:.0e}" for place in places], values[values < places[0]]
    if below.size:
        labels[0] = f"≤{labels[0]}" if below.any() else "0"
    getattr(axes, f"set_{which}scale")("log")
    axis.set_major_locator(ticker.FixedLocator(places))
    axis.set_major_formatter(ticker.FixedFormatter(labels))
    axis.set_minor_locator(ticker.NullLocator())
    return float(places[0])


def count_evaluations(axes: Any) -> None:
    ticker = require("matplotlib.ticker", "report")
    axes.xaxis.set_major_locator(ticker.MaxNLocator(4))
    axes.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
