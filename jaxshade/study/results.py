"""Results of many runs, whether from a study, a file or a paper."""

import dataclasses
import math
import os
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxshade.extras import require
from jaxshade.names import counted
from jaxshade.study.precision import Precision
from jaxshade.suites import suite_rules

if TYPE_CHECKING:
    import pandas

# A suite's function has a number, a user's problem a name.
Function = int | str
PathLike = str | os.PathLike[str]

STATISTICS = ("best", "worst", "median", "mean", "std")
SUMMARY_COLUMNS = ("runs", *STATISTICS)


class ProblemKey(NamedTuple):
    suite: str
    function: Function
    dim: int

    def key(self, algorithm: str) -> "Key":
        return Key(self.suite, algorithm, self.function, self.dim)

    def __str__(self) -> str:
        return f"{self.suite} {function_name(self.function)}, D={self.dim}"


class Key(NamedTuple):
    """What a cell holds: one algorithm on one problem."""

    suite: str
    algorithm: str
    function: Function
    dim: int

    @property
    def problem(self) -> ProblemKey:
        return ProblemKey(self.suite, self.function, self.dim)

    def __str__(self) -> str:
        return f"{self.algorithm} on {self.problem}"


def function_name(function: Function) -> str:
    return f"F{function}" if isinstance(function, int) else function


def listed(given: Any) -> list:
    """One value or several, as a list."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def zero_below(errors: ArrayLike, cutoff: float | None) -> np.ndarray:
    """Set errors within `cutoff` of zero to zero. One further below zero is a fault, and stays in view."""
    errors = np.asarray(errors, dtype=float)
    return errors if cutoff is None else np.where(np.abs(errors) <= cutoff, 0.0, errors)


@dataclasses.dataclass(frozen=True)
class Sample:
    """The errors of several runs after some number of evaluations, or only their statistics.

    Attributes:
        rounding: half a unit in the last printed digit of a mean that was read as text.
        numbers: those of the runs, unless they count from 1 without a gap.
        precision: how finely the errors were printed.
    """

    mean: float
    std: float | None = None
    best: float | None = None
    worst: float | None = None
    median: float | None = None
    runs: int | None = None
    rounding: float = 0.0
    errors: np.ndarray | None = dataclasses.field(default=None, repr=False, compare=False)
    numbers: tuple[int, ...] | None = dataclasses.field(default=None, repr=False, compare=False)
    precision: Precision = dataclasses.field(default=Precision(), repr=False, compare=False)

    @classmethod
    def of(
        cls,
        errors: ArrayLike,
        cutoff: float | None = None,
        numbers: Sequence[int] | None = None,
        precision: Precision | None = None,
    ) -> "Sample":
        """Summarize runs. A run without a value counts as infinitely bad; `std` divides by n - 1."""
        errors = zero_below(errors, cutoff)
        errors = np.where(np.isnan(errors), np.inf, errors)
        ordered, runs = np.sort(errors), len(errors)
        with np.errstate(invalid="ignore", over="ignore"):
            # Summing equal numbers leaves rounding, which would show as a deviation of 1e-13.
            constant = ordered[0] == ordered[-1]
            mean = float(ordered[0] if constant else errors.mean())
            std = math.sqrt(np.square(errors - mean).sum() / (runs - 1)) if runs > 1 else math.nan
            median = float(ordered[(runs - 1) // 2] / 2 + ordered[runs // 2] / 2)
        best, worst = float(ordered[0]), float(ordered[-1])
        numbers = None if numbers is None or list(numbers) == list(range(1, runs + 1)) else tuple(numbers)
        figures = mean, std if math.isfinite(std) else None, best, worst, median, runs
        return cls(*figures, errors=errors, numbers=numbers, precision=precision or Precision())

    @property
    def by_run(self) -> dict[int, float]:
        """Each run's error under its number. It is empty where only statistics are known."""
        errors = [] if self.errors is None else self.errors.tolist()
        return dict(zip(self.numbers or range(1, len(errors) + 1), errors, strict=True))


def samples_at(
    milestones: Iterable[int], errors: np.ndarray, suite: str, **about_runs: Any
) -> dict[int | None, Sample]:
    cutoff = suite_rules.cutoff(suite)
    return {at: Sample.of(row, cutoff, **about_runs) for at, row in zip(milestones, errors, strict=True)}


@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    """One algorithm on one problem.

    Attributes:
        samples: the sample at each milestone, by rising evaluation count. The only key is None
            where the source does not give the count.
        source: the study, file or paper that this came from.
        record: for a study's cell, its settings, seed, plan, versions and device.
        nfev: the evaluations that each run spent, where known.
        x: each run's best point, where known.
        original_label: its algorithm's name in the source, which `load` changes in the key if it is taken.
        history: for a study or a log, `curves` at all the milestones that it recorded. They give its running times,
            while `samples` keeps to the suite's checkpoints.
        files: those that it was read from, which no export may replace.
    """

    key: Key
    samples: Mapping[int | None, Sample]
    source: str = ""
    record: Mapping[str, Any] | None = None
    nfev: np.ndarray | None = None
    x: np.ndarray | None = None
    original_label: str | None = None
    history: tuple[np.ndarray, np.ndarray] | None = None
    files: frozenset[Path] = frozenset()

    def __post_init__(self) -> None:
        if self.history is None and self.record and "checkpoints" in self.record:
            object.__setattr__(self, "history", self.curves)
            object.__setattr__(self, "samples", {at: self.samples[at] for at in self.record["checkpoints"]})

    @property
    def budget(self) -> int | None:
        """The evaluations at the last milestone."""
        return list(self.samples)[-1]

    @property
    def final(self) -> Sample:
        return self.samples[self.budget]

    @property
    def has_curves(self) -> bool:
        return self.final.errors is not None and sum(s.errors is not None for s in self.samples.values()) > 1

    @property
    def curves(self) -> tuple[np.ndarray, np.ndarray]:
        """The milestones at which runs are known, and their errors with a row for each of those."""
        known = {at: sample.errors for at, sample in self.samples.items() if sample.errors is not None}
        return np.array(list(known)), np.array(list(known.values()))

    @property
    def source_name(self) -> str:
        """The source without the folders above it."""
        return os.path.basename(os.path.abspath(self.source))

    @property
    def label_in_source(self) -> str:
        return self.original_label or self.key.algorithm

    def labelled(self, algorithm: str, original: str | None = None) -> "Cell":
        return dataclasses.replace(self, key=self.key._replace(algorithm=algorithm), original_label=original)

    def __repr__(self) -> str:
        return f"<Cell: {self.key}; {self.final.runs} runs, mean {self.final.mean:.4e}>"


class Results:
    """A collection of cells. Iterating gives them; `failures` maps a failed cell's key to the reason.

    A cell's `final` and `samples[evaluations]` have `errors`, `best`, `worst`, `median`, `mean`, `std` and `runs`.
    A study's cell also has `x`, `nfev` and a `record` of its settings, versions and device.

    >>> results.select(algorithm="A").cell("A", function=5).final.runs
    10
    """

    def __init__(self, cells: Iterable[Cell] = (), failures: Mapping[Key, str] | None = None):
        self._cells = {cell.key: cell for cell in cells}
        self.failures = dict(failures or {})

    def __iter__(self) -> Iterator[Cell]:
        return iter(self._cells.values())

    def __len__(self) -> int:
        return len(self._cells)

    def __repr__(self) -> str:
        failed = f", {len(self.failures)} failed" if self.failures else ""
        suites = ", ".join(dict.fromkeys(cell.key.suite for cell in self))
        held = f"; {', '.join(self.algorithms)} on {suites}" if self else ""
        return f"<Results: {counted(len(self), 'cell')}{failed}{held}>"

    @property
    def algorithms(self) -> list[str]:
        return list(dict.fromkeys(cell.key.algorithm for cell in self))

    def get(self, key: Key) -> Cell | None:
        return self._cells.get(key)

    def select(
        self,
        *,
        suite: str | Collection[str] | None = None,
        algorithm: str | Collection[str] | None = None,
        function: Function | Collection[Function] | None = None,
        dim: int | Collection[int] | None = None,
    ) -> "Results":
        """The cells that match. Each argument is one value or several."""
        cells = list(self)
        for field, wanted in zip(Key._fields, (suite, algorithm, function, dim), strict=True):
            if wanted is not None:
                values = {wanted} if isinstance(wanted, str | int | np.integer) else wanted
                cells = [cell for cell in cells if getattr(cell.key, field) in values]
        return Results(cells)

    def cell(
        self, algorithm: str, function: Function, dim: int | None = None, *, suite: str | None = None
    ) -> Cell:
        """The one cell that matches."""
        found = list(self.select(suite=suite, algorithm=algorithm, function=function, dim=dim))
        if len(found) != 1:
            advice = "give dim or suite" if found else f"these are {self!r}"
            raise ValueError(f"{len(found)} cells hold {algorithm} on {function_name(function)}; {advice}.")
        return found[0]

    def blocks(self) -> list["Block"]:
        """The results split into what fits one table: a suite in one dimension.

        A suite whose functions each have their own dimension is one block.
        """
        blocks = []
        for suite in dict.fromkeys(cell.key.suite for cell in self):
            part = self.select(suite=suite)
            dim_of = {cell.key.function: cell.key.dim for cell in part}
            others = Results(cell for cell in part if cell.key.dim != dim_of[cell.key.function])
            is_split_by_dim = suite_rules.shared_dims(suite) if suite_rules.find(suite) else others
            if not is_split_by_dim:
                blocks.append(Block(suite, None, Results(c for c in part if not others.get(c.key))))
                # Should a function be here in two layouts, the second gets a block of its own.
                part = others
            blocks += [Block(suite, dim, part.select(dim=dim)) for dim in sorted({c.key.dim for c in part})]
        return blocks

    def block(self, suite: str | None = None, dim: int | None = None) -> "Block":
        """The one block that matches."""
        found = self.select(suite=suite, dim=dim).blocks()
        if len(found) != 1:
            titles = "; ".join(block.title for block in self.blocks()) or "nothing"
            raise ValueError(
                f"Choose one suite and dimension with suite= and dim=. These results hold {titles}."
            )
        return found[0]

    def to_pandas(self, *, checkpoints: bool = False, summary: bool = False) -> "pandas.DataFrame":
        """A `pandas.DataFrame` with a row for each run, or with `summary` for each cell.

        The table holds the final errors, or with `checkpoints` those at every milestone. Cells that are known
        only by their statistics appear in the summary alone.
        """
        data_frame = require("pandas", "report").DataFrame
        samples = list(self.samples(checkpoints))
        if summary:
            rows = [(*key, at, *(getattr(s, name) for name in SUMMARY_COLUMNS)) for key, at, s in samples]
            return data_frame(rows, columns=[*Key._fields, "evaluations", *SUMMARY_COLUMNS])
        runs = [(*key, run, at, error) for key, at, sample in samples for run, error in sample.by_run.items()]
        return data_frame(runs, columns=[*Key._fields, "run", "evaluations", "error"])

    def samples(self, checkpoints: bool = False) -> Iterator[tuple[Key, int | None, Sample]]:
        """Each cell's final sample, or all its samples, with the key and the evaluation count."""
        for cell in self:
            for at in cell.samples if checkpoints else [cell.budget]:
                yield cell.key, at, cell.samples[at]


class Block:
    """The cells of one suite in one dimension: algorithms by functions, perhaps with gaps."""

    def __init__(self, suite: str, dim: int | None, results: Results):
        self.suite, self.dim, self.results = suite, dim, results
        self.algorithms = results.algorithms
        self.title = block_title(suite, dim)
        self._cells = {(cell.key.algorithm, cell.key.function): cell for cell in results}
        found = dict.fromkeys(cell.key.function for cell in results)
        numbers, names = [f for f in found if isinstance(f, int)], [f for f in found if isinstance(f, str)]
        self.functions: list[Function] = [*sorted(numbers), *names]

    def get(self, algorithm: str, function: Function) -> Cell | None:
        return self._cells.get((algorithm, function))

    def cells(self, algorithm: str) -> list[Cell]:
        return [cell for function in self.functions if (cell := self.get(algorithm, function))]


def block_title(suite: str, dim: int | None, milestone: int | None = None) -> str:
    title = suite if dim is None else f"{suite}, D={dim}"
    return f"{title} at {milestone:,}" if milestone else title
