"""Performance at fixed targets, as in COCO: Hansen et al. (2022), https://doi.org/10.1109/TEVC.2022.3210897."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxshade.study.results import Block, Cell, Function, Results
from jaxshade.study.statistics.ranking import common_ground
from jaxshade.suites import suite_rules

# COCO's targets are five to a decade, between these powers of ten.
_HARDEST, _EASIEST, _PER_DECADE = -8, 2, 5
# How often each run begins a series of simulated restarts.
_DRAWS = 50


def _first_hits(cell: Cell, targets: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """By target and run, the least and the greatest count at which it may first have been reached, or infinity.

    It was reached after one milestone, and by the next or by the run's end.
    """
    counts, errors = cell.history or cell.curves
    levels, spent = np.asarray(targets, float), _spent(cell)
    # A best error never rises, but some entrants give their population's.
    best = np.minimum.accumulate(errors)
    rows = np.array([np.searchsorted(-run, -levels) for run in best.T]).T
    earliest, latest = np.append(1, counts + 1)[rows], np.append(counts, np.inf)[rows]
    # Reaching the cut-off is what ends a run.
    is_the_end = (levels[:, None] <= (suite_rules.cutoff(cell.key.suite) or -np.inf)) & (spent < latest)
    latest = np.where(np.isfinite(latest), np.minimum(latest, spent), np.inf)
    return np.where(is_the_end | np.isinf(latest), latest, np.minimum(earliest, latest)), latest


def _spent(cell: Cell) -> np.ndarray:
    budget = np.full(cell.final.runs or 0, cell.budget)
    return budget if cell.nfev is None else np.where(cell.nfev > 0, np.minimum(cell.nfev, budget), budget)


def _with_restarts(hits: np.ndarray, spent: np.ndarray) -> np.ndarray:
    """COCO's simulated restarts: a run that misses a target is followed by others at random, until one reaches it."""
    rng, runs = np.random.default_rng(0), np.tile(np.arange(len(spent)), _DRAWS)
    times = np.where(np.isfinite(hits).any(axis=1, keepdims=True), np.zeros(len(runs)), np.inf)
    goes_on = np.isfinite(times)
    while goes_on.any():
        times += goes_on * np.minimum(hits, spent)[:, runs]
        goes_on &= np.isinf(hits[:, runs])
        runs = rng.integers(len(spent), size=len(runs))
    return times


def running_times(cell: Cell, targets: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each target, a lower and an upper bound on the expected running time, and how many runs reach it."""
    hits = _first_hits(cell, targets)
    successes = np.isfinite(hits[1]).sum(axis=1)
    with np.errstate(divide="ignore"):
        lower, upper = np.minimum(hits, _spent(cell)).sum(axis=2) / successes
    return lower, upper, successes


@dataclasses.dataclass(frozen=True)
class Field:
    """The algorithms of a block that have runs at milestones, and the functions on which all of them do.

    Attributes:
        floors: What each function's targets are added to: 0, or where no optimum is known the best value of any run.
    """

    block: Block
    algorithms: list[str]
    floors: dict[Function, float]

    @classmethod
    def of(cls, block: Block) -> "Field":
        left_out = suite_rules.excluded(block.suite)
        cells = [cell for name in block.algorithms for cell in block.cells(name)]
        cells = [cell for cell in cells if cell.has_curves and cell.key.function not in left_out]
        held = {name: [c.key.function for c in cells if c.key.algorithm == name] for name in block.algorithms}
        names, functions = common_ground({name: own for name, own in held.items() if own})
        return cls(block, names, {f: _floor([c for c in cells if c.key.function == f]) for f in functions})

    @property
    def functions(self) -> list[Function]:
        return list(self.floors)

    def cell(self, algorithm: str, function: Function) -> Cell:
        cell = self.block.get(algorithm, function)
        assert cell is not None
        return cell

    @property
    def exponents(self) -> range:
        """COCO's powers of ten, and easier ones until the best algorithm's median reaches one on every function."""
        if self.block.suite == "bbob":
            return range(_EASIEST, _HARDEST - 1, -1)
        medians = [
            min(self.cell(name, function).final.median or 0.0 for name in self.algorithms) - floor
            for function, floor in self.floors.items()
        ]
        worst = max((median for median in medians if median < math.inf), default=0.0)
        return range(math.ceil(math.log10(max(worst, 10.0**_EASIEST))), _HARDEST - 1, -1)

    @property
    def targets(self) -> np.ndarray:
        return np.logspace(self.exponents[0], _HARDEST, _PER_DECADE * (len(self.exponents) - 1) + 1)

    def shares(
        self, algorithm: str, functions: Sequence[Function], targets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Evaluation counts, and the share of targets that a run has reached by then. Each function weighs the same."""
        cells = [self.cell(algorithm, function) for function in functions]
        counts = np.unique(np.concatenate([cell.curves[0] for cell in cells]))
        hits = [_first_hits(cell, self.floors[cell.key.function] + targets)[1] for cell in cells]
        if self.block.suite == "bbob":
            counts = np.array(suite_rules.dense_milestones((max(c.budget or 1 for c in self.block.results),)))
            hits = list(map(_with_restarts, hits, map(_spent, cells)))
        shares = [np.searchsorted(np.sort(own, None), counts, "right") / own.size for own in hits]
        return counts, np.mean(shares, axis=0)


def _floor(cells: list[Cell]) -> float:
    best = min(cell.final.best or 0.0 for cell in cells)
    recorded = [cell.record["optimum_value"] is not None for cell in cells if cell.record]
    has_optimum = all(recorded) if recorded else suite_rules.may_have_optima(cells[0].key.suite) and best >= 0
    return 0.0 if has_optimum or not math.isfinite(best) else best


def field_of(results: Results, suite: str | None, dim: int | None, purpose: str) -> Field:
    field = Field.of(results.block(suite, dim))
    if not field.algorithms:
        raise ValueError(f"These results hold final errors only. {purpose} needs runs with checkpoints.")
    return field


def expected_running_time(
    results: Results, target: float, *, suite: str | None = None, dim: int | None = None
) -> dict[str, dict[Function, float]]:
    """By algorithm and function, the evaluations that it takes to reach an error of `target`, with restarts.

    That is what all runs spend until they reach it or end, divided by the number that reach it, or infinity if none
    does. A run is taken to reach it at the first milestone that shows this, or at its end if that came sooner.
    For a study's cells the result is at most 5% above the exact count, and for a log it is exact. Other files, and the
    cells of jaxshade 0.2 and earlier, have only the suite's checkpoints, so for those it is a looser upper bound.

    >>> study.expected_running_time(results, 1e6)["A"][5]
    1000.0
    """
    if not math.isfinite(target):
        raise ValueError(f"The target must be a finite error, but is {target}.")
    block = field_of(results, suite, dim, "The expected running time").block
    times: dict[str, dict[Function, float]] = {}
    for cell in block.results:
        if cell.has_curves:
            own = times.setdefault(cell.key.algorithm, {})
            own[cell.key.function] = float(running_times(cell, [target])[1][0])
    return times
