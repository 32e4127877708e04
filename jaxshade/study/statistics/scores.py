"""The scores by which the competitions rank their entrants."""

import dataclasses
import functools
import itertools

import numpy as np
import scipy  # loads scipy.stats on first use

from jaxshade.study.precision import Precision
from jaxshade.study.results import Cell, Function, Results
from jaxshade.study.statistics.ranking import Means, common_means
from jaxshade.study.statistics.targets import field_of
from jaxshade.suites import suite_rules

CEC2017_WEIGHTS = {10: 0.1, 30: 0.2, 50: 0.3, 100: 0.4}
_FORMULA_ONE_POINTS = (25, 18, 15, 12, 10, 8, 6, 4, 2, 1)


@dataclasses.dataclass(frozen=True)
class Score:
    """Points of each algorithm, best first, with their parts and the means that they rest on."""

    total: dict[str, float]
    parts: dict[str, dict[str, float]]
    means: Means


def _by_name(algorithms: list[str], total: np.ndarray, *points: np.ndarray) -> list[dict[str, float]]:
    """Each of these by algorithm, with the highest total first."""
    order = np.argsort(-total, kind="stable")
    return [{algorithms[place]: float(each[place]) for place in order} for each in (total, *points)]


def _score(means: Means, parts: dict[str, np.ndarray]) -> Score:
    total, *each = _by_name(means.algorithms, np.sum(list(parts.values()), axis=0), *parts.values())
    return Score(total, dict(zip(parts, each, strict=True)), means)


def _half_score(sums: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore", divide="ignore"):
        return 50 * np.where(sums == sums.min(), 1.0, sums.min() / sums)


def cec2017_score(results: Results, *, suite: str = "cec2017") -> Score:
    """The CEC2017 score, 50 min(SE)/SE + 50 min(SR)/SR, with the parts "errors" and "ranks".

    SE sums the mean errors and SR the ranks by mean error, over the functions and over D = 10, 30,
    50 and 100 with weights 0.1 to 0.4. Only problems that every algorithm has count, and not F2.
    The rule is from the competition's report, Awad, Ali, Suganthan, Liang and Qu (2016).

    >>> study.cec2017_score(results).total["A"]
    100.0
    """
    means = common_means(results.select(suite=suite, dim=CEC2017_WEIGHTS))
    if not means.problems:
        raise ValueError(f"The CEC2017 score needs results on {suite} at D = 10, 30, 50 or 100.")
    weights = np.array([CEC2017_WEIGHTS[dim] for _, dim in means.problems])
    parts = {"errors": _half_score(weights @ means.values), "ranks": _half_score(weights @ means.ranks)}
    return _score(means, parts)


def formula_one_score(
    results: Results, *, suite: str | None = None, dim: int | None = None, evaluations: int | None = None
) -> Score:
    """The large-scale competitions' score at a milestone (default: the end), by class of function.

    On each function the ten lowest mean errors earn 25, 18, 15, 12, 10, 8, 6, 4, 2 and 1 points.
    Tied algorithms share the points of the places that they fill. Molina, LaTorre and Herrera (2018) use it.

    >>> study.formula_one_score(results).total
    {'A': 75.0, 'B': 54.0, 'C': 45.0}
    """
    block = results.block(suite, dim)
    means = common_means(block.results, evaluations)
    if not means.problems:
        raise ValueError(f"No results on {block.title} were recorded at {evaluations} evaluations.")
    count = len(means.algorithms)
    by_place = np.array([*_FORMULA_ONE_POINTS, *[0] * count][:count], dtype=float)
    parts: dict[str, np.ndarray] = {}
    for (function, _), ranks in zip(means.problems, means.ranks, strict=True):
        points = np.array([by_place[np.sort(ranks) == rank].mean() for rank in ranks])
        name = suite_rules.class_of(block.suite, function)
        parts[name] = parts.get(name, 0.0) + points
    return _score(means, parts)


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
    The result has not been checked against the organizers' table, which used 1,000 checkpoints and exact ties.

    >>> study.u_score(results).rank_sums
    {'A': 3.0, 'B': 6.0, 'C': 9.0}
    """
    field = field_of(results, suite, dim, "The U-score")
    names = field.algorithms
    points = np.round([_points([field.cell(name, f) for name in names]) for f in field.functions], 6)
    ranks, sums = scipy.stats.rankdata(-points.sum(axis=2), axis=1), points.sum(axis=0)
    total, accuracy, speed, rank_sums = _by_name(names, sums.sum(axis=1), *sums.T, ranks.sum(axis=0))
    return UScore(total, {"accuracy": accuracy, "speed": speed}, rank_sums, field.functions)
