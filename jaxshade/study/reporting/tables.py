"""The tables of a report."""

import collections
from collections.abc import Iterable, Sequence

import numpy as np

from jaxshade.names import counted
from jaxshade.study.published.criterion import CRITERION, Verdict
from jaxshade.study.reporting.markup import Formatted, Table, Value, scientific
from jaxshade.study.results import STATISTICS, Block, Cell, Results, function_name
from jaxshade.study.statistics import scores
from jaxshade.study.statistics.ranking import Ranking, common_means
from jaxshade.study.statistics.significance import (
    ALPHA,
    compare,
    count_signs,
    format_counts,
    order_of_means,
    signed_rank,
)
from jaxshade.suites import suite_rules

_FEW_RUNS = 10
_FEW_RUNS_WARNING = (
    "With so few runs the tests miss differences, and find false ones where all runs end in one optimum."
)


def fixed(value: float, decimals: int = 3, bold: bool = False) -> Formatted:
    return Formatted(f"{value:.{decimals}f}", float(value), bold)


def _formatted_p(p: float) -> Formatted:
    return Formatted(f"{p:.3f}" if p >= 0.001 else f"{p:.1e}", float(p), bool(p < ALPHA))


def span(values: Iterable[int | None]) -> str:
    """One number, or the range of several."""
    known = sorted({value for value in values if value is not None})
    if not known:
        return "unknown"
    return f"{known[0]:,}" if len(known) == 1 else f"{known[0]:,} to {known[-1]:,}"


def _warnings(cells: Iterable[Cell]) -> list[str]:
    """What a reader must not overlook."""
    notes = []
    for cell in cells:
        final = cell.final
        lowest = final.mean if final.best is None else final.best
        if cell.record is None:
            has_minimum = bool(suite_rules.cutoff(cell.key.suite))
        else:
            has_minimum = cell.record["optimum_value"] is not None
        if has_minimum and lowest < -1e-8:
            notes.append(f"{cell.key} has an error below zero, {lowest:.4e}, which points to a fault.")
        if final.errors is not None and (failed := int(np.isposinf(final.errors).sum())):
            notes.append(
                f"{cell.key}: {failed} of {final.runs} runs have no result, and count as infinitely bad."
            )
    return notes


def _unequal_budgets(results: Results) -> list[str]:
    budgets = collections.defaultdict(set)
    for cell in results:
        budgets[cell.key.problem].add(cell.budget)
    for counts in budgets.values():
        if len(counts - {None}) > 1:
            return [f"This is no fair comparison: on one function, the budgets range from {span(counts)}."]
    return []


def summary_table(block: Block, algorithm: str, verdicts: Sequence[Verdict]) -> Table:
    """The competitions' five statistics, with the published mean where there is one."""
    cells = block.cells(algorithm)
    own = [v for v in verdicts if (v.algorithm, v.suite, v.dim) == (algorithm, block.suite, block.dim)]
    verdict = max(own, key=lambda v: v.evaluations or 0, default=None)
    findings = {finding.function: finding for finding in verdict.findings} if verdict else {}
    columns: dict[str, list[Value]] = {"function": [function_name(cell.key.function) for cell in cells]}
    if block.dim is None:
        columns["dim"] = [cell.key.dim for cell in cells]
    if len({cell.final.runs for cell in cells}) > 1:
        columns["runs"] = [cell.final.runs for cell in cells]
    for name in STATISTICS:
        columns[name] = [getattr(cell.final, name) for cell in cells]
    if findings:
        found = [findings.get(cell.key.function) for cell in cells]
        columns["published mean"] = [f.theirs.mean if f else None for f in found]
        columns["by test"] = [Formatted(f.outcome, bold=f.differs) if f else None for f in found]
    header, rows = list(columns), list(zip(*columns.values(), strict=True))
    caption = f"{algorithm} on {block.title}: final errors"
    if (runs := span(cell.final.runs for cell in cells)) != "unknown":
        caption += f" of {runs} runs"
    if (budget := span(cell.budget for cell in cells)) != "unknown":
        caption += f" after {budget} evaluations"
    notes = [f"Published: {verdict.reference}."] if verdict else []
    return Table(f"{block.title} summary {algorithm}", caption, header, rows, notes + _warnings(cells))


def verdict_notes(verdicts: Sequence[Verdict]) -> list[str]:
    is_thin = any((finding.ours.runs or 0) < _FEW_RUNS for v in verdicts for finding in v.judged)
    return [CRITERION, _FEW_RUNS_WARNING] if is_thin else [CRITERION]


def verdict_tables(verdicts: Sequence[Verdict]) -> list[Table]:
    rows: list[list[Value]] = [
        [
            verdict.algorithm,
            verdict.title,
            verdict.reference,
            Formatted(verdict.conclusion, bold=verdict.outcome == "not reproduced"),
            verdict.differences,
            verdict.control,
            span(finding.ours.runs for finding in verdict.findings),
            verdict.agreement,
            verdict.size,
        ]
        for verdict in verdicts
    ]
    texts = ["algorithm", "table", "against", "verdict", "differ (our error is)", "nearest wrong table"]
    header, notes = [*texts, "runs", "agree", "in table"], verdict_notes(verdicts)
    return [Table("reproduction", "Published tables", header, rows, notes, len(texts))] if rows else []


def _formatted_mean(cell: Cell | None, sign: str | None, is_lowest: bool) -> Formatted:
    if cell is None:
        return Formatted("missing")
    text = scientific(cell.final.mean, 3)
    if cell.final.std is not None:
        text += f" ± {scientific(cell.final.std, 1)}"
    if sign:
        text += f" {sign}"
    return Formatted(text, bold=is_lowest)


def comparison_table(block: Block, baseline: str, test: str) -> Table:
    """Means and deviations side by side, each tested against the baseline."""
    rivals = [algorithm for algorithm in block.algorithms if algorithm != baseline]
    comparisons = [compare(block.results, baseline, rival, test=test) for rival in rivals]
    rows: list[list[Value]] = []
    for function in block.functions:
        cells = [block.get(algorithm, function) for algorithm in (baseline, *rivals)]
        present = [cell for cell in cells if cell]
        orders = order_of_means([cell.final for cell in present])
        lowest = [cell for cell, order in zip(present, orders, strict=True) if order.max() <= 0]
        signs = [None, *(comparison.signs.get(function) for comparison in comparisons)]
        means = [_formatted_mean(cell, sign, cell in lowest) for cell, sign in zip(cells, signs, strict=True)]
        rows.append([function_name(function), *means])
    excluded = [function for function in suite_rules.excluded(block.suite) if function in block.functions]
    counts = [count_signs(sign for f, sign in c.signs.items() if f not in excluded) for c in comparisons]
    rows.append(["+/≈/−", None, *map(format_counts, counts)])
    rows.append(["p, all functions", None, *(_p_of_means(block, baseline, rival) for rival in rivals)])
    rows.append(["runs", *(span(cell.final.runs for cell in block.cells(a)) for a in (baseline, *rivals))])
    notes = [
        f"Mean ± deviation; the lowest mean is bold. + says that {baseline} is better than the column's algorithm, "
        f"and − worse, by Wilcoxon's {test} test at 5%. p is Wilcoxon's signed-rank test on the means."
    ]
    if excluded:
        notes.append(f"{', '.join(map(function_name, excluded))} is left out of counts, ranks and scores.")
    if any(cell.final.errors is None for cell in block.results):
        notes.append(
            "Where only statistics are known, Welch's test gives the sign; it needs deviation and runs."
        )
    notes += _unequal_budgets(block.results)
    caption = f"{baseline} against the others on {block.title}"
    return Table(f"{block.title} comparison", caption, ["function", baseline, *rivals], rows, notes)


def _p_of_means(block: Block, first: str, second: str) -> Formatted | None:
    means = common_means(block.results.select(algorithm=[first, second]))
    if len(means.algorithms) < 2:
        return None
    return _formatted_p(signed_rank(*means.values[means.ranks[:, 0] != means.ranks[:, 1]].T).p)


def left_out(present: Iterable[str], used: Sequence[str], lacking: str = "cells") -> list[str]:
    missing = [algorithm for algorithm in present if algorithm not in used]
    return [f"Left out for missing {lacking}: {', '.join(missing)}."] if missing else []


def ranking_table(block: Block, ranking: Ranking) -> Table:
    rows = []
    for place, algorithm in enumerate(ranking.algorithms):
        row: list[Value] = [algorithm, fixed(ranking.mean_ranks[place], 2)]
        row.append(_formatted_p(ranking.holm[place]) if place else None)
        row += map(_formatted_p, ranking.shaffer[place, :place])
        rows.append(row + [None] * (len(ranking.algorithms) - 1 - place))
    test = "The sign test" if len(ranking.algorithms) == 2 else "Friedman's test"
    header = ["algorithm", "mean rank", "Holm", *ranking.algorithms[:-1]]
    notes = [
        f"{test} on the {counted(ranking.problems, 'function')} that all have: p = {_formatted_p(ranking.p).text}. "
        "Holm is the adjusted p against the first algorithm; the named columns are Shaffer's for each pair.",
        *left_out(block.algorithms, ranking.algorithms),
        *_unequal_budgets(block.results),
    ]
    return Table(f"{block.title} ranks", f"Ranks by mean error on {block.title}", header, rows, notes)


def _score_table(name: str, caption: str, score: scores.Score, present: list[str], decimals: int) -> Table:
    parts = score.parts if len(score.parts) > 1 else {}
    rows: list[list[Value]] = [
        [algorithm, *(fixed(part[algorithm], decimals) for part in parts.values()), fixed(total, decimals)]
        for algorithm, total in score.total.items()
    ]
    counts = collections.Counter(dim for _, dim in score.means.problems)
    scope = ", ".join(f"{count} at D={dim}" for dim, count in sorted(counts.items()))
    notes = [f"From the functions that all have: {scope}.", *left_out(present, score.means.algorithms)]
    return Table(name, caption, ["algorithm", *parts, "total"], rows, notes)


def cec2017_score_tables(results: Results) -> list[Table]:
    """The score's table, where at least two algorithms can be scored."""
    scored = results.select(suite="cec2017", dim=scores.CEC2017_WEIGHTS)
    if len(common_means(scored).algorithms) < 2:
        return []
    score = scores.cec2017_score(scored)
    table = _score_table("cec2017 score", "CEC2017 score", score, scored.algorithms, 3)
    return [table.with_notes(_unequal_budgets(scored))]


def formula_one_tables(block: Block) -> list[Table]:
    """The Formula 1 score at each of the suite's milestones that was reached, or else at the end."""

    def can_score(at: int | None) -> bool:
        return len(common_means(block.results, at).algorithms) > 1

    milestones: list[int | None] = [at for at in suite_rules.ranked_milestones(block.suite) if can_score(at)]
    ends_elsewhere = any(cell.budget not in milestones for cell in block.results)
    if (not milestones or ends_elsewhere) and can_score(None):
        milestones.append(None)
    found = []
    for at in milestones:
        caption = f"Formula 1 score on {block.title}" + (f" at {at:,} evaluations" if at else "")
        score = scores.formula_one_score(block.results, evaluations=at)
        table = _score_table(f"{block.title} formula 1 {at or ''}", caption, score, block.algorithms, 1)
        found.append(table if at else table.with_notes(_unequal_budgets(block.results)))
    return found


def _origin(cell: Cell) -> str:
    if cell.record is None:
        return "statistics only" if cell.final.errors is None else "runs"
    record, versions = cell.record, cell.record["versions"]
    return (
        f"seed {record['seed']}, {record['dtype']}, {record['device']}, "
        f"jaxshade {versions['jaxshade']}, JAX {versions['jax']}"
    )


def sources_table(block: Block) -> Table:
    """Where each algorithm's cells came from, and which are missing."""
    rows: list[list[Value]] = []
    for algorithm in block.algorithms:
        cells = block.cells(algorithm)
        sources = ", ".join(dict.fromkeys(cell.source_name for cell in cells))
        details = "; ".join(dict.fromkeys(map(_origin, cells)))
        missing = ", ".join(function_name(f) for f in block.functions if block.get(algorithm, f) is None)
        runs, budgets = span(cell.final.runs for cell in cells), span(cell.budget for cell in cells)
        rows.append([algorithm, sources, details, missing, runs, budgets])
    header = ["algorithm", "source", "details", "missing", "runs", "evaluations"]
    caption = f"Sources for {block.title}"
    return Table(f"{block.title} sources", caption, header, rows, _warnings(block.results), text_columns=4)
