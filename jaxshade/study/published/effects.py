"""Whether inertia helps and harms on the functions on which its paper says so.

A variant and its form with inertia are so close that each often passes the other's table. Their difference on each
function is the sharper test.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import scipy  # loads scipy.stats on first use

from jaxshade.study.published.criterion import CUTOFF
from jaxshade.study.published.figures import printed_results
from jaxshade.study.published.papers import PAPERS
from jaxshade.study.results import Block, Results
from jaxshade.suites import suite_rules

METHOD = (
    "An effect is the mean error with inertia less that without, in our runs' standard deviations. The correlation "
    "is Spearman's, between our effects and the printed ones over the functions on which our runs vary, and p is "
    "its one-sided chance if the two were unrelated."
)
_FEWEST_FUNCTIONS = 5


class Agreement(NamedTuple):
    algorithm: str
    where: str
    runs: int
    functions: int
    correlation: float
    p: float


def _effects(block: Block, printed: Results, name: str) -> Iterator[tuple[float, float]]:
    """Ours and the printed one, for each function that has both."""
    for cell in block.cells(name):
        keys = cell.key, cell.key._replace(algorithm=name.removesuffix("-PWI"))
        plain, (theirs, their_plain) = block.get(keys[1].algorithm, cell.key.function), map(printed.get, keys)
        if not (plain and theirs and their_plain) or cell.key.function in suite_rules.excluded(block.suite):
            continue
        deviation = math.hypot(cell.final.std or 0, plain.final.std or 0) / math.sqrt(2)
        if CUTOFF < deviation < math.inf:
            ours = cell.final.mean - plain.final.mean
            yield ours / deviation, (theirs.final.mean - their_plain.final.mean) / deviation


def of_inertia(results: Results) -> list[Agreement]:
    """For results under the paper's names."""
    printed, found = printed_results(PAPERS["pwi"]), []
    for block in results.blocks():
        for name in (name for name in block.algorithms if name.endswith("-PWI")):
            effects = list(_effects(block, printed, name))
            if len(effects) >= _FEWEST_FUNCTIONS:
                test = scipy.stats.spearmanr(*zip(*effects, strict=True), alternative="greater")
                runs = min(cell.final.runs or 0 for cell in block.cells(name))
                found.append(Agreement(name, block.title, runs, len(effects), test.statistic, test.pvalue))
    return found
