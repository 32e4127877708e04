"""Judge finished studies against the five papers, and print the tables of the reproduction page.

    python benchmarks/reproduction.py STUDY [STUDY ...] [--raw-runs FOLDER]

It runs nothing. Each table's summary figures and the verdicts go to benchmarks/results/reproduction/.
With the authors' raw runs, their algorithms are judged against those, and otherwise against the print.
"""

import argparse
from pathlib import Path

from jaxshade import study
from jaxshade.names import squeezed
from jaxshade.study import criterion
from jaxshade.study.experiment import paper_results
from jaxshade.study.published.figures import printed_results
from jaxshade.study.published.papers import PAPERS
from jaxshade.study.reporting.table import Table
from jaxshade.study.reporting.tables import verdict_table
from jaxshade.study.reproduction import Reproduction
from jaxshade.study.results import STATISTICS, function_name


def summary(verdict):
    """Our figures, and what became of each function. Raw runs are not ours to copy, nor are their means."""
    rows = [
        [
            function_name(f.function),
            f.ours.runs,
            *(getattr(f.ours, name) for name in STATISTICS),
            f.p,
            f.outcome,
        ]
        for f in verdict.findings
    ]
    return Table("", "", ["function", "runs", *STATISTICS, "adjusted p", "outcome"], rows)


def not_run(paper, results):
    """The paper's tables of which the studies hold nothing."""
    done = {(b.title, algorithm) for b in results.blocks() for algorithm in b.algorithms}
    missing = {}
    for block in printed_results(paper).blocks():
        for algorithm in block.algorithms:
            if algorithm in paper.settings and (block.title, algorithm) not in done:
                missing.setdefault(block.title, []).append(algorithm)
    return "; ".join(f"{title}: {', '.join(names)}" for title, names in missing.items())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="+")
    parser.add_argument("--raw-runs", metavar="FOLDER", help="CSV files of the competitions' entries")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results" / "reproduction")
    arguments = parser.parse_args()
    results = study.load(*arguments.studies)
    raw = study.load(arguments.raw_runs) if arguments.raw_runs else study.Results()

    verdicts, comparisons, claims, used = [], [], [], set()
    for paper in PAPERS.values():
        cells = paper_results(paper, results)
        reproduction = Reproduction(paper, cells, raw)
        verdicts += reproduction.verdicts
        comparisons += reproduction.contest_table().rows
        claims.append([paper.authors, paper.claim, reproduction.claim, not_run(paper, cells) or "none"])
        used |= {id(cell.samples) for cell in cells}
    # Such as LSHADE44 on CEC2014, which has raw runs but no printed table.
    verdicts += criterion.judge(
        study.Results(cell for cell in results if id(cell.samples) not in used), list(raw)
    )

    tables = {
        "verdicts": verdict_table(verdicts),
        "comparisons": Table("", "", reproduction.contest_table().header, comparisons, text_columns=3),
        "claims": Table("", "", ["paper", "claim", "here", "tables not run"], claims, text_columns=4),
    }
    print(*(table.markdown() for table in tables.values()), sep="\n\n")
    for verdict in verdicts:
        against = "printed" if "Table" in verdict.reference else "entry"
        parts = verdict.algorithm, *verdict.title.replace(" at ", ", ").split(", "), against
        name = "-".join(map(squeezed, parts))
        tables[name if name not in tables else f"{name}-{squeezed(verdict.reference)}"] = summary(verdict)
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        (arguments.out / f"{name}.csv").write_bytes(table.csv())


if __name__ == "__main__":
    main()
