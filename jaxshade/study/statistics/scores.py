"""The scores by which the competitions rank their entrants."""

import dataclasses

import numpy as np

from jaxshade.study import suite_rules
from jaxshade.study.results import Results
from jaxshade.study.statistics.ranking import Means, common_means

CEC2017_WEIGHTS = {10: 0.1, 30: 0.2, 50: 0.3, 100: 0.4}
_FORMULA_ONE_POINTS = (25, 18, 15, 12, 10, 8, 6, 4, 2, 1)


@dataclasses.dataclass(frozen=True)
class Score:
    """Points of each algorithm, best first, with their parts and the means that they rest on."""

    total: dict[str, float]
    parts: dict[str, dict[str, float]]
    means: Means


def _score(means: Means, parts: dict[str, np.ndarray]) -> Score:
    total = np.sum(list(parts.values()), axis=0)
    order = np.argsort(-total, kind="stable")

    def by_algorithm(points: np.ndarray) -> dict[str, float]:
        return {means.algorithms[place]: float(points[place]) for place in order}

    return Score(by_algorithm(total), {name: by_algorithm(part) for name, part in parts.items()}, means)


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
