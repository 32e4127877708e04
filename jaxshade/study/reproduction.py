"""A paper's experiment, and its outcome beside what the paper prints."""

import functools
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxshade import suites as benchmark_suites
from jaxshade.study import criterion, grid, protocols, statistics
from jaxshade.study.published import figures
from jaxshade.study.published.papers import JSO_SCORES, THRESHOLD_SETTINGS, Paper, get_paper
from jaxshade.study.reporting import tables
from jaxshade.study.reporting.report import write_report
from jaxshade.study.reporting.table import Table, Value
from jaxshade.study.results import Block, Cell, Key, Results, block_title
from jaxshade.study.running import Folder, Work
from jaxshade.study.statistics import format_counts
from jaxshade.study.store import Store
from jaxshade.suites.data import DataDir

Counts = tuple[int, int, int]
_ABLATION_BASE, _MOS = "SHADE-ILS", "MOS"


def _all_settings(paper: Paper) -> dict[str, str]:
    return {**paper.settings, **(THRESHOLD_SETTINGS if paper.name == "pwi" else {})}


class _Design:
    """Which problems a paper used, and the settings of each of its algorithms on each."""

    def __init__(self, paper: Paper):
        self._settings = _all_settings(paper)
        self._printed = {
            entry.cell.key: entry.settings for entry in figures.printed_errors() if entry.paper is paper
        }
        self.problems = list(
            dict.fromkeys((suite, function, dim) for suite, _, function, dim in self._printed)
        )
        self.problems.sort(key=lambda p: (list(paper.dims).index(p[0]), p[2] * bool(paper.dims[p[0]]), p[1]))

    def settings(self, name: str, problem: tuple) -> tuple[str, ...]:
        suite, function, dim = problem
        return self._printed.get(Key(suite, name, function, dim)) or (self._settings[name],)


def _choose(given: Iterable[str] | None, known: Iterable[str], what: str) -> list[str]:
    known = list(known)
    by_spelling = {protocols.squeezed(name): name for name in known}
    for name in given or ():
        if protocols.squeezed(name) not in by_spelling:
            raise ValueError(f"The paper has no {what} {name!r}. It has {', '.join(known)}.")
    return list(dict.fromkeys(by_spelling[protocols.squeezed(name)] for name in given or known))


def _check_present(wanted: Iterable[int], present: set[int], what: str) -> None:
    if unknown := [value for value in wanted if value not in present]:
        choices = ", ".join(map(str, sorted(present)))
        raise ValueError(f"The paper has no {what} {unknown[0]} here. It has {choices}.")


def _cut_down(problems: list[tuple], suites: list[str], functions: Any, dims: Any) -> list[tuple]:
    """The problems that are asked for. `dims` does not apply where each function has its own."""
    problems = [problem for problem in problems if problem[0] in suites]
    if functions is not None:
        _check_present(functions, {function for _, function, _ in problems}, "function")
        problems = [(suite, function, dim) for suite, function, dim in problems if function in functions]
    if dims is not None:
        shared = {dim for suite, _, dim in problems if protocols.shared_dims(suite)}
        _check_present(dims, shared or {dim for *_, dim in problems}, "dimension")
        problems = [
            (s, function, dim) for s, function, dim in problems if dim in dims or not protocols.shared_dims(s)
        ]
    return problems


class Experiment:
    """A paper's runs, or a part of them.

    Cells are stored under their settings' names, so `run` and `reproduce` can continue each other's studies.
    """

    def __init__(
        self,
        paper: str,
        *,
        algorithms: Sequence[str] | None = None,
        suites: Sequence[str] | None = None,
        functions: Sequence[int] | None = None,
        dims: Sequence[int] | None = None,
        runs: int | None = None,
        max_evals: int | None = None,
        seed: int = 0,
        thresholds: bool = False,
        out: Folder | None = None,
        plan: Any = None,
        data_dir: DataDir = None,
    ):
        self.paper = get_paper(paper)
        if thresholds and self.paper.name != "pwi":
            raise ValueError("Only the paper 'pwi' has a study of thresholds.")
        seed = grid.check_count(seed, "A study's seed", least=0)
        names = _choose(
            algorithms, _all_settings(self.paper) if thresholds else self.paper.settings, "algorithm"
        )
        design = _Design(self.paper)
        problems = _cut_down(design.problems, _choose(suites, self.paper.dims, "suite"), functions, dims)
        cases = {
            problem: grid.suite_case(
                benchmark_suites.load(*problem, data_dir=data_dir), runs or self.paper.runs, max_evals
            )
            for problem in problems
        }
        entrant = functools.cache(grid.Entrant.of)
        self._names, tasks = [], []
        for name in names:
            for problem, case in cases.items():
                spellings = design.settings(name, problem)
                if out is not None and len(spellings) > 1:
                    # Where one setting can be named in several ways, a stored cell decides.
                    stored = (s for s in spellings if Store(out).find(Key(case.suite, s, *problem[1:])))
                    spellings = tuple(stored) or spellings
                tasks.append(grid.Task(entrant(spellings[0]), case, seed))
                self._names.append(name)
        self._work = Work(tasks, out, plan)

    def estimate(self) -> str:
        tasks, missing = self._work.tasks, self._work.missing
        evaluations = sum(task.evaluations for task in missing)
        hours = evaluations / 1e6 / 3600
        duration = f"{hours:,.1f} hours" if hours >= 1 else f"{60 * hours:.1f} minutes"
        return (
            f"{self.paper.citation}\n"
            f"{len(tasks):,} cells of {tasks[0].case.runs} runs, of which {len(tasks) - len(missing):,} are done. "
            f"To do: at most {evaluations:,} evaluations, which is {duration} at a million a second."
        )

    def run(self, client: Any = None, progress: bool = False) -> Results:
        """The cells, under the names that the paper gives its algorithms."""
        results = self._work.run(client, progress)
        cells = (
            (results.get(task.key), name) for task, name in zip(self._work.tasks, self._names, strict=True)
        )
        return Results((cell.labelled(name) for cell, name in cells if cell), results.failures)


def _has_official_budget(cell: Cell) -> bool:
    protocol = protocols.find(cell.key.suite)
    return protocol is not None and cell.budget == protocol.budget(cell.key.dim)


def paper_results(paper: Paper, results: Results) -> Results:
    """The cells of studies that are part of a paper's experiment, under the paper's names.

    Where several fit, the one with the most runs is taken.
    """
    candidates: dict[tuple, list[Cell]] = {}
    for cell in results:
        suite, _, function, dim = cell.key
        if cell.record and _has_official_budget(cell):
            candidates.setdefault((suite, function, dim), []).append(cell)
    design, found = _Design(paper), []
    for name in _all_settings(paper):
        for problem in design.problems:
            wanted = set(map(criterion.described, design.settings(name, problem)))
            if fitting := [
                cell for cell in candidates.get(problem, []) if criterion.identity(cell) in wanted
            ]:
                found.append(max(fitting, key=lambda cell: cell.final.runs or 0).labelled(name))
    return Results(found)


class Contest(NamedTuple):
    """On how many functions one algorithm is better than, level with and worse than another."""

    algorithm: str
    rival: str
    where: str
    ours: Counts
    printed: Counts
    runs: str
    is_claim: bool


def _count_lower_means(first: Block, algorithm: str, second: Block, rival: str, at: int | None) -> Counts:
    signs = []
    for cell in first.cells(algorithm):
        other = second.get(rival, cell.key.function)
        if other and at in cell.samples and at in other.samples:
            # The paper compares means of three digits.
            a, b = statistics.round_significant([cell.samples[at].mean, other.samples[at].mean], 3)
            signs.append(statistics.SAME if a == b else statistics.BETTER if a < b else statistics.WORSE)
    return statistics.count_signs(signs)


class Reproduction:
    """Results under a paper's names, set beside the paper. `references` may hold the authors' raw runs."""

    def __init__(self, paper: Paper, results: Results, references: Results | None = None):
        self.paper, self.results = paper, results
        # A reference may bear the same name as our algorithm, so the two are handed over apart.
        self.verdicts = criterion.judge(results, [cell for cell in references or () if cell.record is None])
        self.contests = self._by_means() if paper.name == "shade-ils" else self._by_significance()

    def _by_significance(self) -> list[Contest]:
        contests = []
        for (algorithm, rival, suite, dim), printed in figures.printed_counts(self.paper).items():
            pair = self.results.select(suite=suite, dim=dim, algorithm=[algorithm, rival])
            if len(pair.algorithms) == 2:
                counts = statistics.compare(pair, algorithm, rival, test=self.paper.test).counts
                runs = tables.span(cell.final.runs for cell in pair)
                is_claim = algorithm in self.paper.settings and rival != "iL-SHADE"
                contests.append(
                    Contest(algorithm, rival, block_title(suite, dim), counts, printed, runs, is_claim)
                )
        return [contest for contest in contests if any(contest.ours)]

    def _by_means(self) -> list[Contest]:
        """SHADE-ILS's paper tests nothing: it counts lower means, against MOS and in its ablation."""
        if _ABLATION_BASE not in self.results.algorithms:
            return []
        ours, printed = self.results.block(), figures.printed_results(self.paper).block()
        milestones = protocols.milestones(ours.suite)
        rivals = [(printed, _MOS, at) for at in milestones]
        rivals += [(ours, name, milestones[-1]) for name in ours.algorithms if name != _ABLATION_BASE]
        contests = [
            Contest(
                _ABLATION_BASE,
                rival,
                f"{ours.title} at {at:,}",
                _count_lower_means(ours, _ABLATION_BASE, block, rival, at),
                _count_lower_means(printed, _ABLATION_BASE, printed, rival, at),
                tables.span(cell.final.runs for cell in ours.cells(_ABLATION_BASE)),
                (rival, at) == (_MOS, milestones[-1]),
            )
            for block, rival, at in rivals
        ]
        return [contest for contest in contests if any(contest.ours)]

    @property
    def claim(self) -> str:
        """Whether the paper's main claim held: more wins than losses in each of its comparisons."""
        counts = np.array([contest.ours for contest in self.contests if contest.is_claim])
        if not counts.size:
            return "not tested"
        if not all(map(_has_official_budget, self.results)):
            return "not tested, since the budget is not the paper's"
        ahead, (wins, _, losses) = int((counts[:, 0] > counts[:, 2]).sum()), counts.sum(axis=0)
        in_sum = {1: "held in sum only", 0: "undecided", -1: "did not hold"}[np.sign(wins - losses)]
        outcome = "held" if ahead == len(counts) else in_sum
        return (
            f"{outcome} (ahead in {ahead} of the {len(counts)} comparisons run; {wins} wins, {losses} losses)"
        )

    def contest_table(self) -> Table:
        rows: list[list[Value]] = [
            [c.algorithm, c.rival, c.where, c.runs, format_counts(c.ours), format_counts(c.printed)]
            for c in self.contests
        ]
        if self.paper.name == "shade-ils":
            method = "Functions with a lower, equal and higher mean. MOS enters by its printed means."
        else:
            method = (
                f"Wilcoxon's {self.paper.test} test at 5% on each function, none left out, as in the paper."
            )
        header = ["algorithm", "against", "on", "runs", "our +/≈/−", "printed +/≈/−"]
        notes = [method, f"{self.paper.claim}: {self.claim}."]
        return Table("claims", "The paper's comparisons", header, rows, notes, text_columns=3)

    def _with_rivals(self) -> Results:
        """Our cells, and the printed ones of rivals that are not implemented."""
        run = {(cell.key.suite, cell.key.function) for cell in self.results}
        rivals = (e.cell for e in figures.printed_errors() if e.paper is self.paper and not e.settings)
        return Results(
            [*self.results, *(cell for cell in rivals if (cell.key.suite, cell.key.function) in run)]
        )

    def _extra_tables(self) -> list[Table]:
        if self.paper.name == "jso":
            printed = ", ".join(f"{name} {score:.2f}" for name, score in JSO_SCORES.items())
            note = f"The paper prints {printed}, from all dimensions and with F2."
            return [table.with_note(note) for table in tables.cec2017_score_tables(self.results)]
        if self.paper.name == "pwi" and self.results:
            return [_printed_rank_table(list(dict.fromkeys(cell.key.suite for cell in self.results)))]
        return []

    def tables(self, scores: bool = True) -> list[Table]:
        found = self._extra_tables()
        if scores and self.paper.name == "shade-ils":
            found += [
                table for block in self._with_rivals().blocks() for table in tables.formula_one_tables(block)
            ]
        found += [tables.verdict_table(self.verdicts)] if self.verdicts else []
        return found + ([self.contest_table()] if self.contests else [])

    def report(self, out: str | os.PathLike[str]) -> Path:
        return write_report(
            self._with_rivals(),
            Path(out),
            title=f"Reproducing {self.paper.authors}",
            overview=self.tables(scores=False)[::-1],
            verdicts=self.verdicts,
            baseline=None,
            test=self.paper.test,
        )


def _printed_rank_table(suites: list[str]) -> Table:
    """The 16 metaheuristics of the inertia paper, of which only mean ranks are printed."""
    columns: list[list[Value]] = []
    for suite in suites:
        ranks = np.array(list(figures.printed_ranks(suite).values()))
        differ = statistics.shaffer(ranks, len(benchmark_suites.get(suite).functions)) < statistics.ALPHA
        columns += [
            [tables.fixed(rank, 2) for rank in ranks],
            (differ & (ranks[:, None] < ranks)).sum(axis=1).tolist(),
        ]
    rows = [[name, *row] for name, *row in zip(figures.printed_ranks(suites[0]), *columns, strict=True)]
    header = ["algorithm", *(f"{suite} {what}" for suite in suites for what in ("rank", "beats"))]
    notes = [
        "Printed figures, not our runs: the paper gives no errors of these rivals. "
        "'Beats' counts the algorithms that are worse by Shaffer's procedure at 5%."
    ]
    return Table(
        "printed ranks", "Mean ranks among 20 algorithms, from the paper's Table 7", header, rows, notes
    )
