"""Significance tests: between two algorithms on one problem, and among many on many."""

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy  # loads scipy.stats on first use
from numpy.typing import ArrayLike

from jaxshade.names import for_console
from jaxshade.study import protocols
from jaxshade.study.results import Block, Function, Results, Sample

ALPHA = 0.05
BETTER, SAME, WORSE = "+", "≈", "−"
TESTS = ("rank-sum", "signed-rank")

# Runs in one local optimum differ in their last bits, which no test should take for a result.
TIE_DIGITS = 10


def round_significant(values: ArrayLike, digits: int = TIE_DIGITS) -> np.ndarray:
    values = np.asarray(values, dtype=float)
    return np.array([float(f"{value:.{digits - 1}e}") for value in values.flat]).reshape(values.shape)


class Significance(NamedTuple):
    """A two-sided test of one sample against another. Lower errors are better."""

    p: float
    first_is_lower: bool

    def sign(self, alpha: float = ALPHA) -> str:
        if not self.p < alpha:
            return SAME
        return BETTER if self.first_is_lower else WORSE


def rank_sum(first: ArrayLike, second: ArrayLike, digits: int = TIE_DIGITS) -> Significance:
    """Wilcoxon's rank-sum (Mann-Whitney) test, corrected for ties."""
    a, b = round_significant(first, digits), round_significant(second, digits)
    if np.all(a == a[0]) and np.all(b == a[0]):
        return Significance(1.0, False)
    test = scipy.stats.mannwhitneyu(a, b)
    return Significance(float(test.pvalue), bool(test.statistic < a.size * b.size / 2))


def signed_rank(first: ArrayLike, second: ArrayLike) -> Significance:
    """Wilcoxon's signed-rank test of pairs. Tied pairs, and the longer sample's surplus, are dropped."""
    a, b = round_significant(first), round_significant(second)
    pairs = min(a.size, b.size)
    unequal = a[:pairs] != b[:pairs]
    differences = round_significant(a[:pairs][unequal] - b[:pairs][unequal])
    if differences.size < 2:
        return Significance(1.0, False)
    signed_ranks = np.sign(differences) * scipy.stats.rankdata(np.abs(differences))
    return Significance(float(scipy.stats.wilcoxon(signed_ranks).pvalue), bool(signed_ranks.sum() < 0))


def welch(first: Sample, second: Sample) -> Significance | None:
    """Welch's test from means, deviations and run counts; None where one of them is unknown."""
    if first.std is None or second.std is None or min(first.runs or 0, second.runs or 0) < 2:
        return None
    lower = first.mean < second.mean
    if np.ptp(round_significant([first.mean, second.mean])) == 0:
        return Significance(1.0, lower)
    # The test does not depend on scale, and its fourth powers would overflow or vanish.
    scale = max(first.std, second.std)
    if scale == 0:
        return Significance(0.0, lower)
    a, b = ((s.mean / scale, (s.std or 0.0) / scale, s.runs) for s in (first, second))
    return Significance(float(scipy.stats.ttest_ind_from_stats(*a, *b, equal_var=False).pvalue), lower)


def _step_down(p: ArrayLike, multipliers: Sequence[int]) -> np.ndarray:
    p = np.asarray(p, dtype=float)
    order = np.argsort(p, kind="stable")
    adjusted = np.empty_like(p)
    adjusted[order] = np.minimum(1.0, np.maximum.accumulate(p[order] * np.asarray(multipliers)))
    return adjusted


def holm(p: ArrayLike) -> np.ndarray:
    """P-values adjusted by Holm's step-down procedure."""
    return _step_down(p, range(np.size(p), 0, -1))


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
    adjusted[rows, columns] = adjusted[columns, rows] = _step_down(p, multipliers)
    return adjusted


@dataclasses.dataclass(frozen=True)
class Comparison:
    """One algorithm against another, function by function. A plus says that `algorithm` is better."""

    algorithm: str
    rival: str
    signs: dict[Function, str]

    @property
    def counts(self) -> tuple[int, int, int]:
        """On how many functions `algorithm` is better, not significantly different, and worse."""
        return count_signs(self.signs.values())

    def __str__(self) -> str:
        return for_console(f"{self.algorithm} against {self.rival} (+/≈/−): {format_counts(self.counts)}")


def count_signs(signs: Iterable[str]) -> tuple[int, int, int]:
    counts = collections.Counter(signs)
    return counts[BETTER], counts[SAME], counts[WORSE]


def check_test(test: str) -> None:
    if test not in TESTS:
        raise ValueError(f"Expected the test {' or '.join(TESTS)}, but got {test!r}.")


def format_counts(counts: Sequence[int]) -> str:
    return "/".join(map(str, counts))


def compare(
    results: Results,
    algorithm: str,
    rival: str,
    *,
    suite: str | None = None,
    dim: int | None = None,
    test: str = "rank-sum",
    alpha: float = ALPHA,
) -> Comparison:
    """Test two algorithms' final errors on each function that both have, without correction.

    `test` is "rank-sum" or "signed-rank", which pairs runs by their number. Where a cell is known
    only by its statistics Welch's test is used, and without a deviation the function is left out.
    """
    check_test(test)
    if not 0 < alpha < 1:
        raise ValueError(f"Expected a significance level between 0 and 1, got {alpha}.")
    for name in (algorithm, rival):
        if name not in results.algorithms:
            raise ValueError(f"There are no results of {name!r}, only of {', '.join(results.algorithms)}.")
    block = results.block(suite, dim)
    signs = {}
    for cell in block.cells(algorithm):
        other = block.get(rival, cell.key.function)
        if other is None:
            continue
        if cell.final.errors is None or other.final.errors is None:
            outcome = welch(cell.final, other.final)
        elif test == "rank-sum":
            outcome = rank_sum(cell.final.errors, other.final.errors)
        else:
            outcome = signed_rank(cell.final.errors, other.final.errors)
        if outcome is not None:
            signs[cell.key.function] = outcome.sign(alpha)
    return Comparison(algorithm, rival, signs)


@dataclasses.dataclass(frozen=True)
class Means:
    """Mean errors with no gap: a row for each (function, dimension), a column for each algorithm."""

    problems: list[tuple[Function, int]]
    algorithms: list[str]
    values: np.ndarray

    @property
    def ranks(self) -> np.ndarray:
        """Each row ranked from 1, the lowest error. Tied algorithms share the mean of their ranks."""
        return scipy.stats.rankdata(round_significant(self.values), axis=1)


def common_means(results: Results, evaluations: int | None = None) -> Means:
    """The means on the problems that every algorithm has, less those that the suite leaves out.

    While no problem is common to all, the algorithm with the fewest is dropped.
    """
    means: dict[str, dict[tuple[Function, int], float]] = {}
    for cell in results:
        suite, algorithm, function, dim = cell.key
        sample = cell.final if evaluations is None else cell.samples.get(evaluations)
        if sample is not None and function not in protocols.excluded(suite):
            means.setdefault(algorithm, {})[function, dim] = sample.mean
    problems: list[tuple[Function, int]] = []
    while means:
        first, *others = means.values()
        problems = [problem for problem in first if all(problem in other for other in others)]
        if problems:
            break
        del means[min(reversed(means), key=lambda algorithm: len(means[algorithm]))]
    values = np.array([[column[problem] for column in means.values()] for problem in problems])
    return Means(problems, list(means), values.reshape(len(problems), len(means)))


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
        ends = [int(np.flatnonzero(~row).max()) for row in self.differ(alpha)]
        spans = enumerate(itertools.pairwise([0, *ends]))
        return [(start, end) for start, (previous, end) in spans if end > max(start, previous)]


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
    """Rank the algorithms by mean error on the functions that all of them have, and test the ranks."""
    ranking = rank_block(results.block(suite, dim))
    if ranking is None:
        raise ValueError(f"Ranking needs two algorithms with a function in common, got {results!r}.")
    return ranking
