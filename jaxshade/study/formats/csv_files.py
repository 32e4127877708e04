"""Results as CSV: a row for each run, or a row of statistics for each cell."""

import collections
import contextlib
import csv
import dataclasses
import functools
import io
import itertools
import logging
import math
import re
import unicodedata
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from jaxshade.study.formats.sheet import DEFAULT_MARK, RUN_COLUMNS, Sheet
from jaxshade.study.formats.text import Numbers, protect, read_name, refuse_if_cut
from jaxshade.study.precision import ENOUGH_NUMBERS, Precision
from jaxshade.study.results import (
    STATISTICS,
    SUMMARY_COLUMNS,
    Cell,
    Function,
    Key,
    Results,
    Sample,
    zero_below,
)
from jaxshade.suites import suite_rules

_NO_VALUE = {"", "-", "–", "—", "na", "n/a", "#n/a", "null", "none"}
_STEPS = re.compile("(gen|generation|iter|iteration|step|epoch|budget)s?", re.IGNORECASE)
_MOST_CHECKPOINTS = 100

# What a file says of one cell: at each evaluation count, its statistics or each run's error.
_Entries = dict[int | None, Sample | dict[int, float]]

logger = logging.getLogger("jaxshade.study")


class _Number(str):
    """Text that needs no protection from a spreadsheet."""


def _statistic(sample: Sample, name: str) -> object:
    """A mean keeps the digits with which it was printed."""
    if name != "mean" or not sample.rounding:
        return getattr(sample, name)
    mean = Decimal(repr(sample.mean))
    digits = mean.adjusted() - round(math.log10(2 * sample.rounding))
    printed = f"{mean:.{max(digits, 0)}e}"
    return _Number(printed) if float(printed) == sample.mean else sample.mean


def results_csv(results: Results, all_milestones: bool) -> bytes:
    """A row for each run. Cells known only by their statistics add the columns for those."""
    samples = list(results.samples(all_milestones))
    extra = SUMMARY_COLUMNS if any(sample.errors is None for *_, sample in samples) else ()
    parts = [csv_bytes([RUN_COLUMNS + extra])]
    for key, at, sample in samples:
        if sample.errors is None:
            rows = [(*key, None, at, None, *(_statistic(sample, name) for name in extra))]
        else:
            errors = ((run, _Number(sample.precision.text(error))) for run, error in sample.by_run.items())
            rows = [(*key, run, at, error, *[None] * len(extra)) for run, error in errors]
        parts.append(csv_bytes(rows))
    return b"".join(parts)


def csv_bytes(rows: list) -> bytes:
    """Rows as UTF-8 CSV, with numbers in full and text that no spreadsheet takes for a formula."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        writer.writerow(protect(v) if isinstance(v, str) and not isinstance(v, _Number) else v for v in row)
    return text.getvalue().encode()


def _read_key(
    numbers: Numbers, suite: str | None, algorithm: str | None, function: str | None, dim: str | None
) -> Key:
    if suite is None:
        raise ValueError("no suite is given. Add the column 'suite', or name it with --suite")
    if algorithm is None or function is None:
        raise ValueError(f"the {'algorithm' if algorithm is None else 'function'} is missing")
    suite = suite_rules.canonical_name(read_name(suite))
    name: Function = read_name(function)
    if suite_rules.find(suite) is not None:
        name = numbers.count(re.sub("^[Ff]_?", "", str(name)), "the function")
    elif re.fullmatch("0|[1-9][0-9]*", str(name)):
        name = int(name)
    size = None if dim is None else numbers.count(dim, "dim")
    return Key(suite, algorithm, name, suite_rules.checked_dim(suite, name, size))


def read_summary(row: dict[str, str], numbers: Numbers, cutoff: float | None) -> Sample:
    """The sample that a row of statistics describes."""
    given = {name: text for name, text in row.items() if text.strip().casefold() not in _NO_VALUE}
    names = [name for name in STATISTICS if name in given and given[name].strip().casefold() != "nan"]
    values: dict[str, Any] = {key: float(zero_below(numbers.read(given[key], key), cutoff)) for key in names}
    if "mean" not in values:
        raise ValueError("the row has neither an error nor a mean. Remove it if there is no result")
    if not 0 <= values.get("std", 0) < math.inf:
        raise ValueError(f"expected a deviation of 0 or more, got {row['std']!r}")
    runs = numbers.count(given["runs"], "runs") if "runs" in given else None
    return Sample(**values, runs=runs, rounding=numbers.rounding(row["mean"]))


def _cell(path: Path, key: Key, found: _Entries, precision: Precision) -> Cell:
    if None in found and len(found) > 1:
        raise ValueError(
            f"{path}: only some rows of {key} give the evaluations. Give them in all or in none."
        )
    cutoff = suite_rules.cutoff(key.suite)

    def sample(runs: Sample | dict[int, float]) -> Sample:
        if isinstance(runs, Sample):
            return runs
        return Sample.of([runs[run] for run in sorted(runs)], cutoff, sorted(runs), precision)

    samples = {at: sample(found[at]) for at in sorted(found, key=lambda at: at or 0)}
    runs = [entry.keys() for entry in found.values() if isinstance(entry, dict)]
    if any(numbers != runs[0] for numbers in runs):
        # Taking the last count as the end would silently drop the runs that stopped earlier.
        raise ValueError(
            f"{path}: the runs of {key} are not all given at the same evaluation counts. "
            "The column 'evaluations' is the checkpoint, not what a run spent; without it, errors count as final."
        )
    return Cell(key, samples, str(path), files=frozenset([path.absolute()]))


def _usual_spellings(sheet: Sheet) -> dict[str | None, str]:
    """Take "JSO" for "jSO", unless both give the same run: then they are two algorithms."""
    usual: dict[str | None, str] = {row["algorithm"]: "" for _, row in sheet.rows() if "algorithm" in row}

    def runs_of(spelling: str) -> set[tuple]:
        own = (row for _, row in sheet.rows() if usual.get(row.get("algorithm")) == spelling)
        return {tuple(map(row.get, ("suite", "function", "dim", "run", "evaluations"))) for row in own}

    first: dict[str, str] = {}
    for text in usual:
        usual[text] = name = read_name(text or "")
        other = first.setdefault(unicodedata.normalize("NFKC", name).casefold(), name)
        if other != name and runs_of(other).isdisjoint(runs_of(name)):
            logger.warning("%s: %r is read as %r.", sheet.path, name, other)
            usual[text] = other
    return usual


def _precisions(shown: dict[Key, set[str]]) -> dict[Key, Precision]:
    """A cell with too few numbers of its own goes by its algorithm's others, in that dimension if they suffice."""
    pools: dict[tuple[object, ...], set[str]] = {}
    for (suite, algorithm, _, dim), own in shown.items():
        for group in ((suite, algorithm, dim), (suite, algorithm)):
            pools.setdefault(group, set()).update(own)
    pooled = functools.cache(lambda group: Precision.of(pools[group]))
    precisions = {}
    for key, own in shown.items():
        near = key.suite, key.algorithm, key.dim
        group = near if len(pools[near]) >= ENOUGH_NUMBERS else near[:2]
        precisions[key] = Precision.of(own) if len(own) >= ENOUGH_NUMBERS else pooled(group)
    return precisions


def _has_rising_errors(cell: Cell) -> bool:
    errors = [sample.errors for sample in cell.samples.values() if sample.errors is not None]
    return any(np.any(later > earlier) for earlier, later in itertools.pairwise(errors))


def read_sheet(sheet: Sheet, suite: str | None = None) -> list[Cell]:
    """Read a file in the layout of `results_csv`. `suite` stands in where the file names none."""
    try:
        cells, problem = _read_cells(sheet, suite), None
    except ValueError as error:
        cells, problem = [], error
    # A column such as nfev may hold what each run spent, and not the checkpoints.
    heading = sheet.heading("evaluations")
    may_be_spent = heading.casefold() not in ("", "evaluations", "evals", "fes", "checkpoint")
    if may_be_spent and (problem or any(map(_has_rising_errors, cells))):
        with contextlib.suppress(ValueError):
            cells, problem = _read_cells(sheet.without("evaluations"), suite), None
            sheet = sheet.without("evaluations")
    if problem:
        raise problem
    if "run" not in sheet.columns and "error" in sheet.columns:
        if may_be_spent and any(cell.has_curves and cell.final.runs == 1 for cell in cells):
            raise ValueError(
                f"{sheet.path}: {heading!r} may hold the checkpoints of one run, or what several runs spent. "
                "Add the column 'run'."
            )
        _refuse_mixed_rows(sheet)
    if heading.casefold() == "checkpoint" and all((cell.budget or 0) <= _MOST_CHECKPOINTS for cell in cells):
        raise ValueError(
            f"{sheet.path}: {heading!r} seems to hold checkpoints' numbers or percentages. Give the evaluation counts, "
            "under the heading 'evaluations'."
        )
    tail = sheet.lines[sheet.header_line :][-51:]
    *earlier, last = (line.rstrip("\n").rpartition(sheet.delimiter)[2] for line in tail)
    if sheet.columns[-1]:
        refuse_if_cut(sheet.path, sheet.lines[-1], earlier, last)
    if sheet.ignored:
        logger.warning("%s: these columns are ignored: %s.", sheet.path, ", ".join(map(repr, sheet.ignored)))
    return cells


def _refuse_mixed_rows(sheet: Sheet) -> None:
    """Rows without a run's number count as runs, so no other column may divide them into settings or steps."""
    for heading in sheet.ignored:
        columns = ["other" if h == heading else c for h, c in zip(sheet.headings, sheet.columns, strict=True)]
        groups: dict[tuple, collections.Counter] = collections.defaultdict(collections.Counter)
        for _, row in dataclasses.replace(sheet, columns=columns).rows():
            groups[tuple(map(row.get, (*Key._fields, "evaluations")))][row.get("other")] += 1
        # A setting has equally many rows for each of its values. A seed or a time does not repeat so.
        sizes = [set(group.values()) for group in groups.values() if len(group) > 1]
        is_setting = all(len(own) == 1 and own != {1} for own in sizes)
        if sizes and (is_setting or _STEPS.fullmatch(heading)):
            raise ValueError(
                f"{sheet.path}: rows that differ in {heading!r} would count as runs of one algorithm. If they are, "
                "add the column 'run'. If not, give them other algorithm names, or keep only the final errors."
            )


def _read_cells(sheet: Sheet, suite: str | None) -> list[Cell]:
    path = sheet.path
    texts = (row[name] for _, row in sheet.rows() for name in ("error", *STATISTICS) if name in row)
    numbers = Numbers.detect(texts, DEFAULT_MARK[sheet.delimiter])
    shown = collections.defaultdict(list)
    # The same few keys and counts fill a long file.
    key_of, count_of = functools.cache(functools.partial(_read_key, numbers)), functools.cache(numbers.count)
    found: dict[Key, _Entries] = {}
    usual = _usual_spellings(sheet)
    for line, row in sheet.rows():
        try:
            name = usual.get(row.get("algorithm"))
            key = key_of(row.get("suite", suite), name, row.get("function"), row.get("dim"))
            at = count_of(row["evaluations"], "evaluations") if "evaluations" in row else None
            entries = found.setdefault(key, {})
            if "error" not in row:
                summary = read_summary(row, numbers, suite_rules.cutoff(key.suite))
                if entries.setdefault(at, summary) is not summary:
                    raise ValueError(f"{key} was given before")
                continue
            runs = entries.setdefault(at, {})
            if isinstance(runs, Sample):
                raise ValueError(f"{key} was given before, by its mean")
            run = count_of(row["run"], "the run") if "run" in row else len(runs) + 1
            if run in runs:
                raise ValueError(f"run {run} of {key} was given before")
            runs[run] = numbers.read(row["error"], "the error")
            shown[key].append(row["error"])
        except ValueError as error:
            raise ValueError(f"{path}, line {line}: {str(error).rstrip('.')}.") from None
    if not found:
        raise ValueError(f"{path} has a header but no results.")
    precisions = _precisions({key: numbers.shown(shown[key]) for key in found})
    return [_cell(path, key, entries, precisions[key]) for key, entries in found.items()]
