"""The U-score of the CEC competitions, which rewards accuracy and speed."""

import dataclasses
import functools
import itertools

import numpy as np
import scipy  # loads scipy.stats on first use

from jaxshade.study.precision import Precision
from jaxshade.study.results import Cell, Function, Results
from jaxshade.study.statistics.targets import field_of


@dataclasses.dataclass(frozen=True)
class UScore:
    """Points of each algorithm, the most first.

    Attributes:
        parts: The points for "accuracy" and for "speed".
        rank_sums: The sum of its ranks by each function's points. The competition's winner has the least.
    """

    total: dict[str, float]
    parts: dict[str, dict[str, float]]
    rank_sums: dict[str, float]
    functions: list[Function]


def _wins(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.mean((first < second) + (first == second) / 2))


def _duel(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The first's shares of the points for accuracy and for speed, from errors by milestone and run."""
    ours, theirs = first[-1][:, None], second[-1][None]
    level = np.maximum(ours, theirs)
    our_rows = np.array([np.searchsorted(-run, -own) for run, own in zip(first.T, level, strict=True)])
    their_rows = np.array([np.searchsorted(-run, -own) for run, own in zip(second.T, level.T, strict=True)])
    return np.array([_wins(ours, theirs), _wins(our_rows, their_rows.T)])


def _points(cells: list[Cell]) -> np.ndarray:
    """On one function, a row for each algorithm."""
    shared = functools.reduce(np.intersect1d, (cell.curves[0] for cell in cells))
    if len(shared) < 2 or any(cell.budget != shared[-1] for cell in cells):
        raise ValueError(
            f"The U-score needs one budget and common checkpoints, which {cells[0].key.problem} lacks."
        )

    @functools.cache
    def errors(place: int, precision: Precision) -> np.ndarray:
        counts, values = cells[place].curves
        return np.minimum.accumulate(precision.round(values[np.isin(counts, shared)]))

    runs = min(cell.final.runs or 0 for cell in cells)
    # An algorithm's runs also meet each other, which gives it one point for each such pair.
    points = np.full((len(cells), 2), runs * (runs - 1) / 2)
    for (i, first), (j, second) in itertools.combinations(enumerate(cells), 2):
        coarser = first.final.precision & second.final.precision
        shares = _duel(errors(i, coarser), errors(j, coarser))
        points[[i, j]] += runs**2 * np.array([shares, 1 - shares])
    return points


def u_score(results: Results, *, suite: str | None = None, dim: int | None = None) -> UScore:
    """The U-score as the organizers of CEC2026 define it, on the functions that all algorithms have.

    Every run meets every other. The lower final error earns a point for accuracy, and the run that first reaches the
    higher of the two earns one for speed; a tie gives each half. It follows the program of Tao, Price and Suganthan,
    https://github.com/SichenTao/CEC2026-BCSOP, after Price, Kumar and Suganthan (2023),
    https://doi.org/10.1016/j.swevo.2023.101287. Where algorithms have different numbers of runs, the points are scaled
    to the fewest. Speed is read at the milestones that all have, and errors tie as they do in `compare`.

    >>> study.u_score(results).rank_sums
    {'A': 3.0, 'B': 6.0, 'C': 9.0}
    """
    field = field_of(results, suite, dim, "The U-score")
    points = np.array(
        [_points([field.cell(name, f) for name in field.algorithms]) for f in field.functions]
    ).round(6)
    order = np.argsort(-points.sum(axis=(0, 2)), kind="stable")

    def summed(by_function: np.ndarray) -> dict[str, float]:
        return {field.algorithms[place]: float(by_function[:, place].sum()) for place in order}

    parts = {"accuracy": summed(points[..., 0]), "speed": summed(points[..., 1])}
    ranks = scipy.stats.rankdata(-points.sum(axis=2), axis=1)
    return UScore(summed(points.sum(axis=2)), parts, summed(ranks), field.functions)
