"""Reads the papers' figures, which ship as CSV files beside this module."""

import csv
import dataclasses
import functools
import re
from importlib import resources

from jaxshade.study.formats.csv_files import read_summary
from jaxshade.study.formats.text import Numbers
from jaxshade.study.published.papers import PAPERS, Paper
from jaxshade.study.results import Cell, Key, Results
from jaxshade.study.statistics.significance import Counts
from jaxshade.suites import suite_rules

_LSHADE44_DEFAULT_RATE = 18
_AUTHORS_RULES = re.compile(":randrl_sign=fixed|:keeps_mean=false")


@dataclasses.dataclass(frozen=True)
class PrintedCell:
    """One algorithm on one problem in a paper.

    `settings` are the ways to name the algorithm that made it: none for a rival that is not implemented.
    """

    paper: Paper
    settings: tuple[str, ...]
    cell: Cell
    table_numbers: dict[int | None, str]

    def source(self, evaluations: int | None) -> str:
        return f"{self.paper.authors}, Table {self.table_numbers[evaluations]}"

    @property
    def judged_settings(self) -> tuple[str, ...]:
        """The defaults of LSHADE44 and SaDE are judged too, though each departs from its authors in one rule."""
        return *self.settings, *(_AUTHORS_RULES.sub("", name) for name in self.settings)


def _rows(name: str) -> list[dict[str, str]]:
    return list(csv.DictReader((resources.files(__package__) / name).read_text("utf-8").splitlines()))


def _settings(row: dict[str, str]) -> tuple[str, ...]:
    setting = PAPERS[row["paper"]].settings.get(row["algorithm"])
    if setting is None:
        return ()
    if not row["population"]:
        return (setting,)
    # Each row of LSHADE44's tables is the best of three population sizes.
    size, function = int(row["population"]), row["function"]
    sized = (f"{setting}:population_size={size}", f"{setting}:cec2015_function={function}")
    return (setting, *sized) if size == _LSHADE44_DEFAULT_RATE * int(row["dim"]) else sized


@functools.cache
def printed_errors() -> tuple[PrintedCell, ...]:
    grouped: dict[tuple[str, Key], list[dict[str, str]]] = {}
    for row in _rows("errors.csv"):
        suite, function = row["suite"], int(row["function"])
        dim = suite_rules.checked_dim(suite, function, int(row["dim"]) if row["dim"] else None)
        grouped.setdefault((row["paper"], Key(suite, row["algorithm"], function, dim)), []).append(row)
    printed = []
    for (name, key), rows in grouped.items():
        by_milestone: dict[int | None, dict[str, str]] = {int(row["evaluations"]): row for row in rows}
        paper, cutoff = PAPERS[name], suite_rules.cutoff(key.suite)
        samples = {at: read_summary(row, Numbers("."), cutoff) for at, row in by_milestone.items()}
        numbers = {at: row["table"] for at, row in by_milestone.items()}
        printed.append(PrintedCell(paper, _settings(rows[0]), Cell(key, samples, paper.authors), numbers))
    return tuple(printed)


def printed_results(paper: Paper) -> Results:
    return Results(printed.cell for printed in printed_errors() if printed.paper is paper)


def printed_counts(paper: Paper) -> dict[tuple[str, str, str, int | None], Counts]:
    """The +/≈/− counts for each (algorithm, rival, suite, dimension)."""
    counts = {}
    for row in _rows("counts.csv"):
        if row["paper"] == paper.name:
            key = row["algorithm"], row["rival"], row["suite"], int(row["dim"]) if row["dim"] else None
            counts[key] = int(row["better"]), int(row["same"]), int(row["worse"])
    return counts


def printed_ranks(suite: str) -> dict[str, float]:
    """Piotrowski's Table 7: the mean ranks of four variants with inertia and 16 other metaheuristics."""
    return {row["algorithm"]: float(row[suite]) for row in _rows("ranks.csv")}
