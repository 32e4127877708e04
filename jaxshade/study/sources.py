"""Loads results from studies and files, and writes them out again."""

import collections
import dataclasses
import itertools
import logging
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxshade.study import identity
from jaxshade.study.formats import outputs
from jaxshade.study.formats.competition import Folder, competition_files
from jaxshade.study.formats.csv_files import results_csv
from jaxshade.study.formats.detection import may_hold_results, read_file
from jaxshade.study.formats.logs import is_index, read_logs
from jaxshade.study.results import Cell, Key, PathLike, Results, Sample
from jaxshade.study.running.store import MANIFEST, Store

Source = PathLike | Results
EXPORT_FORMATS = ("csv", "competition")
_HIDDEN = (".", "~$", "__MACOSX")

logger = logging.getLogger("jaxshade.study")


def _read(path: Path, suite: str | None, skipped: dict[Path, str]) -> list[list[Cell]]:
    """The cells of each study, log, CSV file and folder of competition files at or under `path`."""
    indexes = sorted(filter(is_index, path.rglob("*") if path.is_dir() else [path]))
    shown = [each for each in indexes if not any(p.startswith(_HIDDEN) for p in each.relative_to(path).parts)]
    logs = list(read_logs(shown, skipped))
    if not path.is_dir():
        return logs if shown else [read_file(path, Folder(path.parent, suite), suite)]
    # COCO keeps further files beside each that it lists. An index that was left out speaks for its data.
    data = {file for cells in logs for cell in cells for file in cell.files if file.suffix == ".dat"}
    data |= {file.absolute() for index in skipped for file in index.parent.glob("data_f*/*.dat")}
    logged = {file.with_suffix(f".{kind}dat") for file in data for kind in ("", "t", "m", "r")}
    return _read_folder(path, suite, skipped, logged) + logs


def _read_folder(
    path: Path, suite: str | None, skipped: dict[Path, str], logged: set[Path]
) -> list[list[Cell]]:
    """One bad entry stops nothing: why it was left out is added to `skipped`."""
    if (path / MANIFEST).exists():
        return [list(Store(path).results())]
    folder, parts = Folder(path, suite), []
    own: dict[Key, Cell | None] = {}
    # An earlier report is no source.
    report = {path / file.relative_to(path).parts[0] for file in outputs.report_files(path)}
    for entry in sorted(each for each in set(path.iterdir()) - report if not each.name.startswith(_HIDDEN)):
        try:
            if entry.is_dir():
                parts += [] if entry.is_symlink() else _read_folder(entry, suite, skipped, logged)
            elif not (is_index(entry) or entry.absolute() in logged) and may_hold_results(entry):
                first, *_ = cells = read_file(entry, folder, suite)
                if first.source == str(entry):
                    parts.append(cells)
                    continue
                known = own.get(first.key, first)
                own[first.key] = known and _joined(known, first)
                if own[first.key] is None:
                    raise ValueError(
                        f"{entry}: another file has other results of {first.key}, so neither is read."
                    )
        except (ValueError, OSError) as error:
            skipped[entry] = str(error)
    return [list(filter(None, own.values())), *parts]


def _reasons(skipped: dict[Path, str]) -> Iterator[str]:
    """A line for each reason, the most frequent first, however many files it holds for."""
    kinds = collections.defaultdict(list)
    for path, reason in skipped.items():
        kinds[re.sub(r"\d+|'\S*'", "", reason.replace(str(path), ""))].append(path)
    for first, *others in sorted(kinds.values(), key=len, reverse=True):
        names = [path.name for path in others[:3]] + [f"and {len(others) - 3:,} more"] * (len(others) > 3)
        yield f"{skipped[first]} Likewise {', '.join(names)}." if others else skipped[first]


def _joined(first: Cell, second: Cell) -> Cell | None:
    """Two sources' cells of one key as one: they are the same, or hold runs that do not contradict each other."""
    if first is second:
        return first
    if first.history and second.history and not first.record:  # two logs
        return first if all(map(np.array_equal, first.history, second.history)) else None
    first = dataclasses.replace(first, files=first.files | second.files)
    ours, theirs = first.final.by_run, second.final.by_run
    are_alike = ours and theirs and first.samples.keys() == second.samples.keys()
    adds_runs = theirs.keys() - ours.keys() and not (first.record or second.record)
    if not are_alike or any(ours[run] != theirs[run] for run in ours.keys() & theirs.keys()):
        return first if first.final == second.final else None
    if not adds_runs:
        return first if theirs.keys() <= ours.keys() else None
    numbers, precision = sorted(ours | theirs), first.final.precision & second.final.precision
    samples = {}
    for at, sample in first.samples.items():
        errors = second.samples[at].by_run | sample.by_run
        if len(errors) != len(numbers):
            return None
        samples[at] = Sample.of([errors[run] for run in numbers], None, numbers, precision)
    nfev = None
    if first.nfev is not None and second.nfev is not None:
        spent = dict(zip([*theirs, *ours], [*second.nfev, *first.nfev], strict=True))
        nfev = np.array([spent[run] for run in numbers])
    return dataclasses.replace(first, samples=samples, nfev=nfev)


def _add(known: dict[Key, Cell], cells: list[Cell]) -> None:
    """Add one source. Where its algorithm would mix with another of that name, it is renamed."""
    for label in dict.fromkeys(cell.key.algorithm for cell in cells):
        own = [cell for cell in cells if cell.key.algorithm == label]
        origin = own[0].source_name
        numbered = (f"{label} ({origin}, {number})" for number in itertools.count(2))
        for name in itertools.chain([label, f"{label} ({origin})"], numbered):
            named = [cell.labelled(name, cell.label_in_source) for cell in own]
            namesakes = [cell for cell in known.values() if cell.key.algorithm == name] + named
            settings = {identity.of_cell(cell) if cell.record else None for cell in namesakes}
            joined = [_joined(known.get(cell.key, cell), cell) for cell in named]
            if len(settings) == 1 and all(joined):
                known.update({cell.key: cell for cell in joined if cell})
                break


def load(*sources: Source, suite: str | None = None) -> Results:
    """Read studies, CSV files, competition files, the logs of COCO and IOHprofiler, and folders of them.

    Sources that complete each other are merged. An algorithm whose name is taken by other settings or
    other results gets its source's name added. `suite` stands in for files that do not name theirs.
    In a folder, a file that cannot be read is named in a warning and left out.

    >>> study.load("rivals.csv")
    <Results: 9 cells; A, B, C on cec2017>
    """
    known: dict[Key, Cell] = {}
    failures: dict[Key, str] = {}
    for source in sources:
        skipped: dict[Path, str] = {}
        if isinstance(source, Results):
            parts = [list(source)]
            failures |= source.failures
        elif not Path(source).exists():
            raise FileNotFoundError(f"There is no study or file {source}.")
        else:
            parts = _read(Path(source), suite, skipped)
        reasons = list(_reasons(skipped))
        for reason in reasons[not any(parts) :]:
            logger.warning("Left out: %s", reason)
        if not any(parts):
            nothing = f"{source} holds no finished cell, log, CSV file or file named like jSO_5_30.txt."
            raise ValueError(reasons[0] if reasons else nothing)
        for cells in parts:
            _add(known, cells)
    return Results(known.values(), failures)


def export(results: Source, out: PathLike, *, format: str = "csv", checkpoints: bool = False) -> None:
    """Write the final errors, or with `checkpoints` all, to a CSV file; or the competitions' files to a folder.

    An export replaces an earlier export, unless the results were read from that. It replaces no other file.

    >>> study.export(results, "errors.csv")
    """
    if format not in EXPORT_FORMATS:
        raise ValueError(f"Expected the format {' or '.join(EXPORT_FORMATS)}, but got {format!r}.")
    results, out = load(results), Path(out)
    if format == "competition":
        files, is_ours = competition_files(results, out), outputs.is_competition_export
    elif out.is_dir():
        raise ValueError(f"A CSV export is a file, but {out} is a folder.")
    else:
        files, is_ours = {out: results_csv(results, checkpoints)}, outputs.is_csv_export
    read = {_inode(path) for cell in results for path in cell.files} - {None}
    if source := next((path for path in files if _inode(path) in read), None):
        raise ValueError(
            f"{source} is a source of these results, so the export cannot replace it. Write somewhere else."
        )
    outputs.check_replaceable(files, is_ours)
    outputs.write_files(files)


def _inode(path: Path) -> tuple[int, int] | None:
    """The same for all names of a file."""
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else None
