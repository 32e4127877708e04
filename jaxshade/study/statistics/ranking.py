"""Ranks of many algorithms on many problems, and the tests of those ranks."""

import dataclasses
import functools
import math
from collections.abc import Collection, Mapping
from typing import TypeVar

import numpy as np
import scipy  # loads scipy.stats on first use
from numpy.typing import ArrayLike

from jaxshade.study.results import Block, Function, Results, Sample
from jaxshade.study.statistics.significance import ALPHA, holm, order_of_means, step_down
from jaxshade.suites import suite_rules

T = TypeVar("T")


@functools.cache
def _possible_true_counts(algorithms: int) -> frozenset[int]:
    """How many of the pairwise equalities among some algorithms can hold at once (Shaffer, 1986)."""
    if algorithms < 2:
        return frozenset({0})
    return frozenset(
        math.comb(group, 2) + rest
        for group in range(1, algorithms + 1)
        for rest in _possible_true_counts(algorithms - group)
    )


def _rank_difference_p(differences: np.ndarray, algorithms: int, problems: int) -> np.ndarray:
    standard_error = math.sqrt(algorithms * (algorithms + 1) / (6 * problems))
    return 2 * scipy.stats.norm.sf(np.abs(differences) / standard_error)


def shaffer(mean_ranks: ArrayLike, problems: int) -> np.ndarray:
    """The matrix of pairwise p-values, adjusted by Shaffer's static procedure.

    It is Holm's procedure, with the number of hypotheses left replaced by the greatest number of
    them that can be true together.
    """
    ranks = np.asarray(mean_ranks, dtype=float)
    rows, columns = np.triu_indices(len(ranks), 1)
    p = _rank_difference_p(ranks[rows] - ranks[columns], len(ranks), problems)
    possible = _possible_true_counts(len(ranks))
    multipliers = [max(count for count in possible if count <= left) for left in range(len(p), 0, -1)]
    adjusted = np.ones((len(ranks), len(ranks)))
    adjusted[rows, columns] = adjusted[columns, rows] = step_down(p, multipliers)
    return adjusted


@dataclasses.dataclass(frozen=True)
class Means:
    """Mean errors with no gap: a row for each (function, dimension), a column for each algorithm."""

    problems: list[tuple[Function, int]]
    algorithms: list[str]
    samples: list[list[Sample]] = dataclasses.field(repr=False)

    @property
    def values(self) -> np.ndarray:
        return self._table([[sample.mean for sample in row] for row in self.samples])

    @functools.cached_property
    def ranks(self) -> np.ndarray:
        """Each row ranked from 1, the lowest error. Tied algorithms share the mean of their ranks."""
        return self._table([(len(row) + 1 + order_of_means(row).sum(axis=1)) / 2 for row in self.samples])

    def _table(self, rows: ArrayLike) -> np.ndarray:
        return np.reshape(rows, (len(self.problems), len(self.algorithms)))


def common_ground(held: Mapping[str, Collection[T]]) -> tuple[list[str], list[T]]:
    """The algorithms, and the problems that all of them hold. While there is none, that with the fewest is dropped."""
    names = list(held)
    while names:
        if problems := [each for each in held[names[0]] if all(each in held[name] for name in names)]:
            return names, problems
        names.remove(min(reversed(names), key=lambda name: len(held[name])))
    return [], []


def common_means(results: Results, evaluations: int | None = None) -> Means:
    """The means on the common ground, less the problems that the suite leaves out."""
    means: dict[str, dict[tuple[Function, int], Sample]] = {}
    for cell in results:
        suite, algorithm, function, dim = cell.key
        sample = cell.final if evaluations is None else cell.samples.get(evaluations)
        if sample is not None and function not in suite_rules.excluded(suite):
            means.setdefault(algorithm, {})[function, dim] = sample
    names, problems = common_ground(means)
    return Means(problems, names, [[means[name][problem] for name in names] for problem in problems])


@dataclasses.dataclass(frozen=True)
class Ranking:
    """Friedman's test on mean errors, with the algorithms from best to worst.

    Attributes:
        holm: adjusted p-values of each algorithm against the first.
        shaffer: the matrix of adjusted p-values for all pairs.
    """

    algorithms: list[str]
    mean_ranks: np.ndarray
    problems: int
    p: float
    holm: np.ndarray
    shaffer: np.ndarray

    def differ(self, alpha: float = ALPHA) -> np.ndarray:
        """Which pairs differ: none unless Friedman's test rejects."""
        return (self.shaffer < alpha) & (self.p < alpha)

    def groups(self, alpha: float = ALPHA) -> list[tuple[int, int]]:
        """First and last place of each longest run of algorithms among which no pair differs."""
        groups, reached = [], 0
        for start, differs in enumerate(self.differ(alpha)):
            end = int(np.flatnonzero(~differs).max())
            if end > max(start, reached):
                groups.append((start, end))
            reached = end
        return groups


def rank_block(block: Block) -> Ranking | None:
    """The block's ranking, or None where fewer than two algorithms share a function."""
    means = common_means(block.results)
    problems, count = means.values.shape
    if count < 2:
        return None
    ranks = means.ranks
    if np.ptp(ranks) == 0:
        p = 1.0
    elif count == 2:
        # SciPy's Friedman test needs three algorithms; for two it is the sign test.
        wins, losses = (ranks == 1).sum(axis=0)
        p = scipy.stats.binomtest(int(wins), int(wins + losses)).pvalue
    else:
        p = scipy.stats.friedmanchisquare(*ranks.T).pvalue
    order = np.argsort(ranks.mean(axis=0), kind="stable")
    mean_ranks = ranks.mean(axis=0)[order]
    against_best = holm(_rank_difference_p(mean_ranks[1:] - mean_ranks[0], count, problems))
    pairs = shaffer(mean_ranks, problems)
    if count == 2:
        # There is one hypothesis, and the sign test's p is exact.
        against_best, pairs = np.array([p]), np.array([[1, p], [p, 1]])
    algorithms = [means.algorithms[place] for place in order]
    return Ranking(algorithms, mean_ranks, problems, float(p), np.append(1.0, against_best), pairs)


def friedman(results: Results, *, suite: str | None = None, dim: int | None = None) -> Ranking:
    """Rank the algorithms by mean error on the functions that all of them have, and test the ranks.

    The test is Friedman's (1937), https://doi.org/10.1080/01621459.1937.10503522. Its pairs are adjusted by
    the static procedure of Shaffer (1986), https://doi.org/10.1080/01621459.1986.10478341.

    >>> study.friedman(results).algorithms
    ['A', 'B', 'C']
    """
    ranking = rank_block(results.block(suite, dim))
    if ranking is None:
        raise ValueError(f"Ranking needs two algorithms with a function in common, got {results!r}.")
    return ranking
