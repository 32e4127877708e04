"""Significance tests between two algorithms, problem by problem."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy  # loads scipy.stats on first use
from numpy.typing import ArrayLike

from jaxshade.names import for_console
from jaxshade.study.precision import TIE_DIGITS, Precision
from jaxshade.study.results import Cell, Function, Results, Sample

ALPHA = 0.05
BETTER, SAME, WORSE = "+", "≈", "−"
TESTS = ("rank-sum", "signed-rank")
Counts = tuple[int, int, int]


def round_significant(values: ArrayLike, digits: int = TIE_DIGITS) -> np.ndarray:
    return Precision(digits).round(values)


def order_of_means(samples: Sequence[Sample]) -> np.ndarray:
    """For each pair, the sign of the first mean less the second, at the precision of the coarser."""

    @functools.cache
    def mean(place: int, precision: Precision) -> float:
        sample = samples[place]
        if sample.errors is None or precision == Precision():
            return float(precision.round(sample.mean))
        return float(round_significant(Sample.of(precision.round(sample.errors)).mean))

    signs = np.zeros((len(samples), len(samples)))
    for (i, first), (j, second) in itertools.combinations(enumerate(samples), 2):
        a, b = (mean(place, first.precision & second.precision) for place in (i, j))
        if a != b and not abs(a - b) <= max(first.rounding, second.rounding):
            signs[i, j], signs[j, i] = (-1, 1) if a < b else (1, -1)
    return signs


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
    """Wilcoxon's signed-rank test of pairs. Tied pairs are dropped."""
    a, b = round_significant(first), round_significant(second)
    differences = round_significant(a[a != b] - b[a != b])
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


def step_down(p: ArrayLike, multipliers: Sequence[int]) -> np.ndarray:
    p = np.asarray(p, dtype=float)
    order = np.argsort(p, kind="stable")
    adjusted = np.empty_like(p)
    adjusted[order] = np.minimum(1.0, np.maximum.accumulate(p[order] * np.asarray(multipliers)))
    return adjusted


def holm(p: ArrayLike) -> np.ndarray:
    """P-values adjusted by Holm's step-down procedure."""
    return step_down(p, range(np.size(p), 0, -1))


@dataclasses.dataclass(frozen=True)
class Comparison:
    """One algorithm against another, function by function. A plus says that `algorithm` is better."""

    algorithm: str
    rival: str
    signs: dict[Function, str]

    @property
    def counts(self) -> Counts:
        """On how many functions `algorithm` is better, not significantly different, and worse."""
        return count_signs(self.signs.values())

    def __str__(self) -> str:
        return for_console(f"{self.algorithm} against {self.rival} (+/≈/−): {format_counts(self.counts)}")


def count_signs(signs: Iterable[str]) -> Counts:
    counts = collections.Counter(signs)
    return counts[BETTER], counts[SAME], counts[WORSE]


def check_test(test: str) -> None:
    if test not in TESTS:
        raise ValueError(f"Expected the test {' or '.join(TESTS)}, but got {test!r}.")


def format_counts(counts: Sequence[int]) -> str:
    return "/".join(map(str, counts))


def _test_cells(first: Cell, second: Cell, test: str) -> Significance | None:
    a, b = first.final, second.final
    if a.errors is None or b.errors is None:
        outcome = welch(a, b)
        return outcome if outcome is None or order_of_means([a, b]).any() else Significance(1.0, False)
    coarser = a.precision & b.precision
    if test == "rank-sum":
        return rank_sum(coarser.round(a.errors), coarser.round(b.errors))
    ours, theirs = a.by_run, b.by_run
    if not (pairs := [(error, theirs[run]) for run, error in ours.items() if run in theirs]):
        raise ValueError(
            f"The signed-rank test pairs runs by number, but {first.key} has none in common with "
            f"{second.key.algorithm}. Use the rank-sum test."
        )
    return signed_rank(*coarser.round(pairs).T)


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

    `test` is "rank-sum" or "signed-rank", which pairs runs by their number; both are two-sided and from
    Wilcoxon (1945), https://doi.org/10.2307/3001968. Where a cell is known only by its statistics Welch's
    test is used, and without a deviation the function is left out. Errors that were read from a file tie
    where they agree to the digits of the coarser side.

    >>> study.compare(results, "A", "C").counts
    (3, 0, 0)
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
        if other is not None and (outcome := _test_cells(cell, other, test)) is not None:
            signs[cell.key.function] = outcome.sign(alpha)
    return Comparison(algorithm, rival, signs)
