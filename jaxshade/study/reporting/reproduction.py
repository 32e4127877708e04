"""The outcome of a paper's experiment, beside what the paper prints."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxshade import suites
from jaxshade.study.published import criterion, effects, figures
from jaxshade.study.published.experiment import has_official_budget
from jaxshade.study.published.papers import JSO_SCORES, Paper
from jaxshade.study.reporting import tables
from jaxshade.study.reporting.markup import Table, Value
from jaxshade.study.reporting.report import write_report
from jaxshade.study.results import Block, PathLike, Results, block_title
from jaxshade.study.statistics import significance
from jaxshade.study.statistics.ranking import shaffer
from jaxshade.study.statistics.significance import Counts, format_counts
from jaxshade.suites import suite_rules

_SHADE_ILS, _MOS = "SHADE-ILS", "MOS"


class PaperComparison(NamedTuple):
    """On how many functions one algorithm is better than, level with and worse than another."""

    algorithm: str
    rival: str
    where: str
    ours: Counts
    printed: Counts
    runs: str
    is_claim: bool


def outcomes_of_claims(paper: Paper, comparisons: Sequence[PaperComparison]) -> dict[str, str]:
    counts = {paper.claim: [c.ours for c in comparisons if c.is_claim]}
    for rival, claim in paper.further_claims.items():
        counts[claim] = [c.ours for c in comparisons if c.rival == rival]
    return {claim: _outcome(each) for claim, each in counts.items()}


def _outcome(counts: list[Counts]) -> str:
    """A claim held if it has more wins than losses in each of its comparisons."""
    if not counts:
        return "not tested"
    ahead = len([wins for wins, _, losses in counts if wins > losses])
    wins, _, losses = np.sum(counts, axis=0)
    if ahead == len(counts):
        word = "held"
    elif wins == losses:
        word = "undecided"
    else:
        word = "held in sum only" if wins > losses else "did not hold"
    return f"{word} (ahead in {ahead} of the {len(counts)} comparisons run; {wins} wins, {losses} losses)"


def _count_lower_means(first: Block, second: Block, rival: str, at: int) -> Counts:
    signs = []
    for cell in first.cells(_SHADE_ILS):
        other = second.get(rival, cell.key.function)
        if other and at in cell.samples and at in other.samples:
            # The paper compares means of three digits.
            a, b = significance.round_significant([cell.samples[at].mean, other.samples[at].mean], 3)
            if a == b:
                signs.append(significance.SAME)
            else:
                signs.append(significance.BETTER if a < b else significance.WORSE)
    return significance.count_signs(signs)


class Reproduction:
    """Results under a paper's names, set beside the paper. `references` may hold the authors' raw runs."""

    def __init__(self, paper: Paper, results: Results, references: Results | None = None):
        self.paper, self.results = paper, results
        # A reference may bear the same name as our algorithm, so the two are handed over apart.
        self.verdicts = criterion.judge(results, [cell for cell in references or () if cell.record is None])
        compared = self._by_means() if paper.name == "shade-ils" else self._by_significance()
        self.comparisons = [comparison for comparison in compared if any(comparison.ours)]

    def _by_significance(self) -> list[PaperComparison]:
        comparisons = []
        for (algorithm, rival, suite, dim), printed in figures.printed_counts(self.paper).items():
            pair = self.results.select(suite=suite, dim=dim, algorithm=[algorithm, rival])
            if len(pair.algorithms) == 2:
                counts = significance.compare(pair, algorithm, rival, test=self.paper.test).counts
                runs = tables.span(cell.final.runs for cell in pair)
                is_claim = algorithm in self.paper.settings and rival not in self.paper.further_claims
                where = block_title(suite, dim)
                comparisons.append(PaperComparison(algorithm, rival, where, counts, printed, runs, is_claim))
        return comparisons

    def _by_means(self) -> list[PaperComparison]:
        """SHADE-ILS's paper tests nothing: it counts lower means, against MOS and in its ablation."""
        if _SHADE_ILS not in self.results.algorithms:
            return []
        ours, printed = self.results.block(), figures.printed_results(self.paper).block()
        milestones = suite_rules.ranked_milestones(ours.suite)
        rivals = [(printed, _MOS, at) for at in milestones]
        rivals += [(ours, name, milestones[-1]) for name in ours.algorithms if name != _SHADE_ILS]
        runs = tables.span(cell.final.runs for cell in ours.cells(_SHADE_ILS))
        comparisons = []
        for block, rival, at in rivals:
            counts = _count_lower_means(ours, block, rival, at)
            in_print = _count_lower_means(printed, printed, rival, at)
            where, is_claim = block_title(ours.suite, ours.dim, at), rival == _MOS and at == milestones[-1]
            comparisons.append(PaperComparison(_SHADE_ILS, rival, where, counts, in_print, runs, is_claim))
        return comparisons

    @property
    def conclusion(self) -> str:
        outcomes = outcomes_of_claims(self.paper, self.comparisons)
        if not all(map(has_official_budget, self.results)):
            outcomes = dict.fromkeys(outcomes, "not tested, since the budget is not the paper's")
        return " ".join(f"{claim}: {outcome}." for claim, outcome in outcomes.items())

    def _comparison_table(self) -> Table:
        rows: list[list[Value]] = [
            [c.algorithm, c.rival, c.where, c.runs, format_counts(c.ours), format_counts(c.printed)]
            for c in self.comparisons
        ]
        if self.paper.name == "shade-ils":
            notes = ["Functions with a lower, equal and higher mean. MOS enters by its printed means."]
        else:
            test = self.paper.test
            notes = [f"Wilcoxon's {test} test at 5% on each function, none left out, as in the paper."]
        header = ["algorithm", "against", "on", "runs", "our +/≈/−", "printed +/≈/−"]
        if any(sum(comparison.ours) < sum(comparison.printed) for comparison in self.comparisons):
            notes.append("The printed counts are over more functions than were run.")
        notes.append(self.conclusion)
        return Table("claims", "The paper's comparisons", header, rows, notes, text_columns=3)

    def _with_rivals(self) -> Results:
        """Our cells, and the printed ones of rivals that are not implemented, as far as our budget goes."""
        budgets = {(cell.key.suite, cell.key.function): cell.budget or 0 for cell in self.results}
        rivals = []
        for cell in (e.cell for e in figures.printed_errors() if e.paper is self.paper and not e.settings):
            budget = budgets.get((cell.key.suite, cell.key.function), 0)
            if samples := {at: sample for at, sample in cell.samples.items() if (at or 0) <= budget}:
                rivals.append(dataclasses.replace(cell, samples=samples))
        return Results([*self.results, *rivals])

    def _extra_tables(self) -> list[Table]:
        if self.paper.name == "jso":
            printed = ", ".join(f"{name} {score:.2f}" for name, score in JSO_SCORES.items())
            note = f"The paper prints {printed}, from all dimensions and with F2."
            return [table.with_notes([note]) for table in tables.cec2017_score_tables(self.results)]
        if self.paper.name == "pwi" and self.results:
            ranks = _printed_rank_table(list(dict.fromkeys(cell.key.suite for cell in self.results)))
            found = effects.of_inertia(Results(filter(has_official_budget, self.results)))
            return [ranks, _effect_table(found)] if found else [ranks]
        return []

    def overview(self, scores: bool = True) -> list[Table]:
        found = self._extra_tables()
        if scores and self.paper.name == "shade-ils":
            for block in self._with_rivals().blocks():
                found += tables.formula_one_tables(block)
        found += tables.verdict_tables(self.verdicts)
        if self.comparisons:
            found.append(self._comparison_table())
        return found

    def report(self, out: PathLike) -> Path:
        results, title = self._with_rivals(), f"Reproducing {self.paper.authors}"
        overview = self.overview(scores=False)[::-1]
        return write_report(results, Path(out), title, overview, self.verdicts, None, self.paper.test)


def _effect_table(found: Sequence[effects.Agreement]) -> Table:
    rows: list[list[Value]] = [
        [a.algorithm, a.where, a.runs, a.functions, tables.fixed(a.correlation, 2), f"{a.p:.2g}"]
        for a in found
    ]
    header = ["algorithm", "on", "runs", "functions", "correlation", "p"]
    return Table("effects", "Inertia's effect against the printed one", header, rows, [effects.METHOD], 2)


def _printed_rank_table(suite_names: list[str]) -> Table:
    """The 16 metaheuristics of the inertia paper, of which only mean ranks are printed."""
    columns: list[list[Value]] = []
    for suite in suite_names:
        ranks = np.array(list(figures.printed_ranks(suite).values()))
        differ = shaffer(ranks, len(suites.get(suite).functions)) < significance.ALPHA
        beaten = differ & (ranks[:, None] < ranks)
        columns += [[tables.fixed(rank, 2) for rank in ranks], beaten.sum(axis=1).tolist()]
    rows = [[name, *row] for name, *row in zip(figures.printed_ranks(suite_names[0]), *columns, strict=True)]
    header = ["algorithm", *(f"{suite} {what}" for suite in suite_names for what in ("rank", "beats"))]
    notes = [
        "The paper gives no errors of these rivals, so our runs cannot be ranked among them. "
        "'Beats' counts the algorithms that are worse by Shaffer's procedure at 5%."
    ]
    caption = "As printed in the paper's Table 7: mean ranks among 20 algorithms"
    return Table("printed ranks", caption, header, rows, notes)
