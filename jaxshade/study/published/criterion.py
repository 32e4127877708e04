"""Whether results reproduce a published table."""

import collections
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

from jaxshade.names import for_console
from jaxshade.study import identity
from jaxshade.study.published.figures import PrintedCell, printed_errors
from jaxshade.study.results import (
    Cell,
    Function,
    ProblemKey,
    Results,
    Sample,
    block_title,
    function_name,
    zero_below,
)
from jaxshade.study.statistics.significance import ALPHA, holm, rank_sum, welch
from jaxshade.suites import suite_rules
from jaxshade.suites.data import owner_of_data

CUTOFF = 1e-8
# Runs in the same local optimum tie at this many significant digits.
_DIGITS = 4
_RELATIVE_GAP = 0.01
_ALLOWED_DIFFERENCES = 1

CRITERION = (
    "Each function is tested two-sided, by Mann-Whitney against raw runs and otherwise by Welch, with Holm's "
    "correction at 5%. It differs if its test rejects and the means are more than 1% and more than the printed "
    "rounding apart. A table is reproduced if at most one function differs, and incomplete if that holds so far "
    "but some of its functions were not run. As a control, the runs are also tested against other algorithms' "
    "tables. If the nearest of these wrong tables passes too, they are only consistent with their own."
)

# The entrants' program came with a cut-off matrix for this function, and read the rest from another's.
_MISREAD = ProblemKey(suite="cec2014", function=14, dim=100)
# The two releases of CEC2015 differ from this function on.
_FIRST_COMPOSITION = 9


@dataclasses.dataclass(frozen=True)
class Finding:
    """One function against its published figure. `p` is adjusted, and None where it is not judged."""

    function: Function
    ours: Sample
    theirs: Sample
    p: float | None
    differs: bool

    @property
    def outcome(self) -> str:
        if self.p is None:
            return "not judged"
        if not self.differs:
            return "agrees"
        return "lower" if self.ours.mean < self.theirs.mean else "higher"


@dataclasses.dataclass(frozen=True)
class Verdict:
    """One algorithm, suite and dimension against one published table or set of runs.

    `size` is the number of functions that a whole table would have judged. `nearest_wrong` is the verdict of the
    same runs against that table of another algorithm from which they differ least.
    """

    algorithm: str
    suite: str
    dim: int | None
    evaluations: int | None
    reference: str
    findings: list[Finding]
    size: int
    nearest_wrong: "Verdict | None" = None

    @property
    def judged(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.p is not None]

    @property
    def differing(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.differs]

    @property
    def reproduced(self) -> bool:
        """Whether the whole table was judged, and at most one function differs."""
        return self.outcome == "reproduced"

    @property
    def outcome(self) -> str:
        if len(self.differing) > _ALLOWED_DIFFERENCES:
            return "not reproduced"
        if not self.judged:
            return "not judged"
        return "reproduced" if len(self.judged) == self.size else "incomplete"

    @property
    def conclusion(self) -> str:
        """The outcome, but only "consistent with" where a wrong table passes too."""
        wrong = self.nearest_wrong
        is_weak = self.reproduced and wrong is not None and len(wrong.differing) <= _ALLOWED_DIFFERENCES
        return "consistent with" if is_weak else self.outcome

    @property
    def agreement(self) -> str:
        return f"{len(self.judged) - len(self.differing)} of {len(self.judged)}"

    @property
    def control(self) -> str:
        """The nearest wrong table, and how many of its functions agree."""
        wrong = self.nearest_wrong
        return "none" if wrong is None else f"{wrong.algorithm}: {wrong.agreement}"

    @property
    def title(self) -> str:
        milestone = self.evaluations if suite_rules.ranked_milestones(self.suite) else None
        return block_title(self.suite, self.dim, milestone)

    @property
    def differences(self) -> str:
        return ", ".join(f"{function_name(f.function)} ({f.outcome})" for f in self.differing)

    def __str__(self) -> str:
        agree = f"{self.agreement} functions agree"
        differ = f"; our error differs on {self.differences}" if self.differing else ""
        if 0 < len(self.differing) <= _ALLOWED_DIFFERENCES:
            differ += ", and one function may"
        if len(self.judged) < self.size:
            agree += f" (the table has {self.size})"
        subject = f"{self.algorithm} on {self.title} against {self.reference}"
        control = f". The nearest wrong table is {self.control}" if self.nearest_wrong else ""
        conclusion = self.conclusion.replace("with", "with it")
        return for_console(f"{subject}: {conclusion}, {agree}{differ}{control}")


class _Pair(NamedTuple):
    function: Function
    ours: Sample
    theirs: Sample
    comparable: bool


class _Reference(NamedTuple):
    """A reference's name, the milestone, and the number of its functions that can be judged."""

    name: str
    evaluations: int | None
    size: int


def _column(cell: Cell, paper: str = "") -> tuple:
    """The column of a published table that a cell is in. Files count as the paper with no name."""
    suite = suite_rules.find(cell.key.suite)
    dim = None if suite and not suite.dims else cell.key.dim
    return paper, cell.key.algorithm, cell.key.suite, dim


def _name_of_reference(column: list[Cell]) -> str:
    """A column is one table, however many files hold it."""
    kinds = sorted({"statistics" if cell.final.errors is None else "runs" for cell in column})
    first, others = column[0], len({cell.source for cell in column}) - 1
    name = f"{' and '.join(kinds)} of {first.label_in_source} in {first.source_name}"
    return f"{name} and {others} more" if others else name


def _comparable(cell: Cell) -> bool:
    return cell.key.function not in suite_rules.excluded(cell.key.suite) and cell.key.problem != _MISREAD


def _is_same_function(ours: ProblemKey, theirs: ProblemKey) -> bool:
    return ours.suite == theirs.suite or int(ours.function) < _FIRST_COMPOSITION


def _budget(cell: Cell) -> int | None:
    suite = suite_rules.find(cell.key.suite)
    if cell.budget is None and suite and (not suite.dims or cell.key.dim in suite.dims):
        return suite.budget(cell.key.dim)
    return cell.budget


def _with_runs(sample: Sample, assumed: int | None) -> Sample:
    return dataclasses.replace(sample, runs=sample.runs or assumed)


class _Catalogue:
    """Finds what has been published for a cell's settings and problem."""

    def __init__(self, files: list[Cell]):
        self._files: dict[ProblemKey, list[Cell]] = collections.defaultdict(list)
        self._printed: dict[ProblemKey, list[PrintedCell]] = collections.defaultdict(list)
        columns = collections.defaultdict(list)
        for cell in files:
            self._files[cell.key.problem].append(cell)
            columns[_column(cell)].append(cell)
        self._names = {column: _name_of_reference(cells) for column, cells in columns.items()}
        for printed in printed_errors():
            problem = printed.cell.key.problem
            for suite in {problem.suite, owner_of_data(problem.suite)}:
                self._printed[problem._replace(suite=suite)].append(printed)
        cells = [(cell, "") for cell in files] + [(p.cell, p.paper.name) for p in printed_errors()]
        self._sizes = collections.Counter(_column(c, paper) for c, paper in cells if _comparable(c))

    def pairs(self, cell: Cell) -> Iterator[tuple[_Reference, _Pair]]:
        settings, function, budget = identity.of_cell(cell), cell.key.function, _budget(cell)
        if settings is None:
            return
        has_runs = False
        for other in self._files[cell.key.problem]:
            if identity.of_cell(other) == settings and _budget(other) == budget:
                has_runs |= other.final.errors is not None
                reference = _Reference(self._names[_column(other)], budget, self._sizes[_column(other)])
                suite = suite_rules.find(cell.key.suite)
                sample = _with_runs(other.final, suite.runs if suite else cell.final.runs)
                yield reference, _Pair(function, cell.final, sample, _comparable(other))
        for printed in self._printed[cell.key.problem]:
            paper, theirs = printed.paper, printed.cell.samples
            if settings not in map(identity.of_name, printed.judged_settings) or budget not in theirs:
                continue
            for at, sample in theirs.items():
                ours = cell.final if at == budget else cell.samples.get(at)
                # An entry's table only summarizes the runs that are at hand.
                if ours is not None and not (has_runs and paper.is_entry and at == budget):
                    size = self._sizes[_column(printed.cell, paper.name)]
                    reference = _Reference(printed.source(at), at, size)
                    sample = _with_runs(sample, paper.runs)
                    is_same = _is_same_function(cell.key.problem, printed.cell.key.problem)
                    yield reference, _Pair(function, ours, sample, is_same and _comparable(printed.cell))

    def wrong_pairs(
        self, cell: Cell, ours: Sample, at: int | None
    ) -> Iterator[tuple[tuple[str, str], _Pair]]:
        """With what is printed of other algorithms at this milestone, by their names and sources."""
        settings = identity.of_cell(cell)
        for printed in self._printed[cell.key.problem]:
            is_own = settings in map(identity.of_name, printed.judged_settings)
            if not is_own and at in printed.cell.samples:
                theirs = _with_runs(printed.cell.samples[at], printed.paper.runs)
                name = f"{printed.cell.key.algorithm} ({printed.paper.year})"
                yield (name, printed.source(at)), _Pair(cell.key.function, ours, theirs, comparable=True)


def _zeroed(sample: Sample) -> Sample:
    if sample.errors is not None:
        return Sample.of(sample.errors, CUTOFF)
    return dataclasses.replace(sample, mean=float(zero_below(sample.mean, CUTOFF)))


def _p_value(ours: Sample, theirs: Sample) -> float | None:
    if (ours.runs or 0) < 2:
        return None
    if ours.errors is not None and theirs.errors is not None:
        return rank_sum(ours.errors, theirs.errors, _DIGITS).p
    if ours.mean == float("inf"):
        return 0.0
    std = ours.std if theirs.std is None else theirs.std
    outcome = welch(ours, dataclasses.replace(theirs, std=std))
    return None if outcome is None else outcome.p


def _apart(ours: Sample, theirs: Sample) -> bool:
    gap = float(zero_below(ours.mean - theirs.mean, CUTOFF))
    return abs(gap) > max(_RELATIVE_GAP * abs(theirs.mean), theirs.rounding)


def _findings(pairs: list[_Pair]) -> list[Finding]:
    zeroed = {pair.function: (_zeroed(pair.ours), _zeroed(pair.theirs)) for pair in pairs if pair.comparable}
    tested = {function: p for function, both in zeroed.items() if (p := _p_value(*both)) is not None}
    adjusted = dict(zip(tested, holm(list(tested.values())).tolist(), strict=True))
    findings = []
    for function, ours, theirs, _ in pairs:
        p = adjusted.get(function)
        differs = p is not None and p < ALPHA and _apart(*zeroed[function])
        findings.append(Finding(function, ours, theirs, p, differs))
    return findings


def check(results: Results) -> list[Verdict]:
    """Judge results against each published table that was made with the same settings and budget.

    Cells read from files serve as further references for a study's cells, where their algorithm's
    name means the same settings: "jSO" in the authors' raw runs does for "jso". An export of the study
    is no reference. Without a study, the files' own cells are judged.

    A table is reproduced if at most one function differs, by
    Mann-Whitney's or Welch's test with Holm's correction at 5%, and by more than 1% in the mean. Each verdict's
    `conclusion` says "consistent with" instead where the printed table of another algorithm passes too.

    >>> jso = study.Results(cell.labelled("jso") for cell in results.select(algorithm="C"))
    >>> [verdict.outcome for verdict in study.check(jso)]
    ['not reproduced']
    """
    ours = Results(cell for cell in results if cell.record is not None)
    return judge(ours, [cell for cell in results if cell.record is None]) if ours else judge(results, [])


def _is_export(theirs: list[Cell], results: Results, algorithm: str) -> bool:
    """Whether a file has this algorithm's very runs. Independent ones can be equal too, if none of them vary."""
    both = [(c.final, ours.final) for c in theirs if (ours := results.get(c.key.problem.key(algorithm)))]
    return all(a.by_run == b.by_run for a, b in both) and any(len({*a.by_run.values()}) > 1 for a, _ in both)


def _without_exports(files: list[Cell], results: Results) -> list[Cell]:
    """Results would always reproduce their own export."""
    by_label = collections.defaultdict(list)
    for cell in files:
        by_label[cell.source, cell.key.algorithm].append(cell)
    return [
        cell
        for cells in by_label.values()
        if not any(_is_export(cells, results, algorithm) for algorithm in results.algorithms)
        for cell in cells
    ]


def judge(results: Results, files: list[Cell]) -> list[Verdict]:
    """Judge every cell against the printed tables and against the cells of `files`."""
    catalogue = _Catalogue(_without_exports(files, results))
    verdicts = []
    for block in results.blocks():
        for algorithm in block.algorithms:
            paired: dict[_Reference, list[_Pair]] = {}
            for cell in block.cells(algorithm):
                for reference, pair in catalogue.pairs(cell):
                    paired.setdefault(reference, []).append(pair)
            cells = {cell.key.function: cell for cell in block.cells(algorithm)}
            for (name, at, size), pairs in paired.items():
                verdict = Verdict(algorithm, block.suite, block.dim, at, name, _findings(pairs), size)
                verdicts.append(_with_nearest_wrong(verdict, cells, catalogue))
    return verdicts


def _with_nearest_wrong(verdict: Verdict, cells: dict[Function, Cell], catalogue: _Catalogue) -> Verdict:
    """Of the printed tables that have all the functions that were judged."""
    paired = collections.defaultdict(list)
    for finding in verdict.judged:
        for table, pair in catalogue.wrong_pairs(cells[finding.function], finding.ours, verdict.evaluations):
            paired[table].append(pair)
    others = [
        dataclasses.replace(verdict, algorithm=name, reference=source, findings=_findings(pairs))
        for (name, source), pairs in paired.items()
        if len(pairs) == len(verdict.judged)
    ]
    nearest = min(others, key=lambda other: len(other.differing), default=None)
    return dataclasses.replace(verdict, nearest_wrong=nearest)
