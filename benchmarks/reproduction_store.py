"""What is kept of the papers' experiments in results/reproduction/: summary figures, verdicts and counts."""

import csv
import itertools
import re
import subprocess

import timing
from filelock import FileLock

from jaxshade.files import atomic_write
from jaxshade.names import squeezed
from jaxshade.study.formats.csv_files import csv_bytes
from jaxshade.study.published.figures import printed_results
from jaxshade.study.published.papers import PAPERS
from jaxshade.study.reporting.tables import span
from jaxshade.study.results import STATISTICS, Cell, Key, Sample, block_title, function_name
from jaxshade.study.statistics.significance import compare, format_counts
from jaxshade.suites import suite_rules

FOLDER = timing.RESULTS / "reproduction"
#: Entries of the competitions that none of the five papers prints.
OTHERS = "others"
_FIGURES = ["function", "runs", *STATISTICS]
#: The columns of each list. A new row replaces that with the same first four fields.
_COLUMNS = {
    "verdicts": [
        *("paper", "algorithm", "table", "against", "runs", "agree"),
        *("differ (our error is)", "nearest wrong table", "verdict"),
    ],
    "comparisons": ["paper", "algorithm", "against", "on", "runs", "our +/≈/−", "printed +/≈/−", "is claim"],
    "thresholds": ["threshold", "algorithm", "against", "on", "runs", "our +/≈/−", "printed +/≈/−"],
    "rivals": ["algorithm", "against", "suite", "dim", "our +/≈/−"],
    "probes": ["probe", "rules", "function", "dim", "runs", "mean", "std"],
}
_COMMIT = subprocess.run(
    ["git", "-C", timing.DOCS, "rev-parse", "--short", "HEAD"], capture_output=True, text=True, check=False
).stdout.strip()


def read(name):
    path = FOLDER / f"{name}.csv"
    return list(csv.DictReader(path.read_text("utf-8").splitlines())) if path.exists() else []


def of_paper(name, paper):
    return [row for row in read(name) if row["paper"] == paper]


def errors(paper, algorithm, suite, dim=None, at=None):
    """The stored statistics of one table, at a milestone or else the end, as cells without their runs."""
    stem, cells = _file_name(paper, algorithm, block_title(suite, dim, at)), []
    printed = printed_results(PAPERS[paper]).select(suite=suite)
    own_dims = {cell.key.function: cell.key.dim for cell in printed}
    for row in read(f"{stem}-printed") or read(f"{stem}-entry") or read(stem):
        function, figures = int(row["function"][1:]), {name: float(row[name] or 0) for name in STATISTICS}
        key = Key(suite, algorithm, function, dim or own_dims[function])
        cells.append(Cell(key, {at: Sample(runs=int(row["runs"]), **figures)}))
    return cells


def keep_paper(reproduction):
    paper = reproduction.paper.name
    keep_verdicts(paper, reproduction.verdicts)
    # A paper prints only signs of some baselines, and only curves of some milestones.
    judged = {(verdict.algorithm, verdict.title) for verdict in reproduction.verdicts}
    for block in reproduction.results.blocks():
        milestones = suite_rules.ranked_milestones(block.suite) or [None]
        for algorithm, at in itertools.product(block.algorithms, milestones):
            if (table := (algorithm, block_title(block.suite, block.dim, at))) not in judged:
                samples = {c.key.function: c.samples[at] if at else c.final for c in block.cells(algorithm)}
                _write(_file_name(paper, *table), [_FIGURES, *itertools.starmap(_figures, samples.items())])
    _merge("comparisons", [[paper, c.algorithm, *_counts(c), c.is_claim] for c in reproduction.comparisons])


def keep_thresholds(reproduction):
    rows = []
    for comparison in reproduction.comparisons:
        algorithm, _, threshold = comparison.algorithm.removesuffix(")").partition(" (threshold ")
        rows.append([threshold or "1%", algorithm, *_counts(comparison)])
    _merge("thresholds", rows)


def _counts(comparison):
    counts = map(format_counts, (comparison.ours, comparison.printed))
    return [comparison.rival, comparison.where, comparison.runs, *counts]


def keep_verdicts(paper, verdicts):
    """Raw runs are not ours to copy, nor are their means."""
    rows = []
    for verdict in verdicts:
        is_printed = ", Table " in verdict.reference
        summary = [
            [*_figures(f.function, f.ours), f.theirs.mean if is_printed else None, f.p, f.outcome]
            for f in verdict.findings
        ]
        name = _file_name(paper, verdict.algorithm, verdict.title) + ("-printed" if is_printed else "-entry")
        _write(name, [[*_FIGURES, "printed mean", "adjusted p", "outcome"], *summary])
        kind, table = verdict.reference.split()[0], verdict.reference.rpartition(", ")[2]
        subject = [paper, verdict.algorithm, verdict.title, table if is_printed else f"the entry's {kind}"]
        runs = span(finding.ours.runs for finding in verdict.findings)
        rows.append(
            [*subject, runs, verdict.agreement, verdict.differences, verdict.control, verdict.conclusion]
        )
    _merge("verdicts", rows)


def keep_rival(algorithm, baseline, results):
    block, counts = results.block(), compare(results, algorithm, baseline).counts
    _merge("rivals", [[algorithm, baseline, block.suite, block.dim, format_counts(counts)]])


def keep_probe(name, label, results):
    rows = [
        [name, label, c.key.function, c.key.dim, c.final.runs, c.final.mean, c.final.std] for c in results
    ]
    _merge("probes", rows)


def _write(name, rows):
    (FOLDER / name).parent.mkdir(exist_ok=True)
    with atomic_write(FOLDER / f"{name}.csv") as file:
        file.write(csv_bytes(rows))


def _file_name(paper, algorithm, table):
    words = [algorithm, *table.replace(" at ", ", ").split(", ")]
    return f"{paper}/{'-'.join(map(squeezed, words))}"


def _figures(function, sample):
    return [function_name(function), sample.runs, *(getattr(sample, name) for name in STATISTICS)]


def _place(row):
    """By paper, by the paper's order of algorithms, and then with D=50 before D=100."""
    names = list(PAPERS[row[0]].settings) if row[0] in PAPERS else []
    text = re.sub(r"\d[\d,]*", lambda number: number[0].zfill(12), " ".join(row[1:4]))
    return [*PAPERS, OTHERS].index(row[0]), names.index(row[1]) if row[1] in names else len(names), text


def _merge(name, new):
    header = [*_COLUMNS[name], "commit"]
    # Jobs may run side by side.
    with FileLock(FOLDER / ".lock"):
        rows = [list(row.values()) for row in read(name)] + [[*map(str, row), _COMMIT] for row in new]
        rows = list({tuple(row[:4]): row for row in rows}.values())
        _write(name, [header, *(sorted(rows, key=_place) if header[0] == "paper" else rows)])
