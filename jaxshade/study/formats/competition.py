"""The competitions' result files: `{algorithm}_{function}_{dim}.txt`, milestones by runs.

Names are percent-encoded. A first line `# algorithm: NAME` gives one that had to be cut, and `# runs: 2 3 5` lists
runs that are not numbered from 1 without a gap.
"""

import contextlib
import dataclasses
import functools
import logging
import re
import urllib.parse
from pathlib import Path
from typing import Any

import numpy as np

from jaxshade import suites
from jaxshade.study.formats.file_names import CUT, Name, file_stems, read_file_name
from jaxshade.study.formats.matrix import Runs, read_matrix, runs_in
from jaxshade.study.results import Cell, Key, Results, samples_at
from jaxshade.suites import suite_rules
from jaxshade.suites.data import owner_of_data

# This suite's files hold the cut-off in place of 0, and a last row of the evaluations spent.
_CEC2022 = "cec2022"
# Since 2024 the competitions run CEC2017 at D = 30 without F2, and record after every 10 D evaluations.
_DENSE, _DENSE_DIM, _DENSE_FUNCTIONS = "cec2024", 30, 29

# First lines, for an algorithm whose name had to be cut, and for runs that are not numbered from 1 without a gap.
_WHOLE_NAME, _RUN_NUMBERS = "# algorithm: ", "# runs: "
# A best error never rises, so rises at this share of the steps point to another layout.
_OFTEN = 0.2

logger = logging.getLogger("jaxshade.study")


def _matrix(cell: Cell) -> np.ndarray:
    suite, _, _, dim = cell.key
    advice = "Export it as CSV."
    if suite_rules.find(suite) is None:
        raise ValueError(f"{cell.key} belongs to no competition. {advice}")
    milestones = suite_rules.milestones(suite, dim)
    rows = [sample.errors for at, sample in cell.samples.items() if at in milestones]
    if cell.budget != milestones[-1] or len(rows) < len(milestones) or any(row is None for row in rows):
        raise ValueError(f"{cell.key} lacks runs at the competition's budget and checkpoints. {advice}")
    matrix = np.array(rows)
    if suite != _CEC2022:
        return matrix
    if cell.nfev is None:
        raise ValueError(f"{cell.key} lacks the evaluations that each run spent. {advice}")
    return np.vstack([np.where(matrix == 0, suite_rules.cutoff(suite) or 0.0, matrix), cell.nfev])


def _text(cell: Cell, is_cut: bool) -> str:
    final, lines = cell.final, []
    if is_cut:
        lines.append(_WHOLE_NAME + urllib.parse.quote(cell.key.algorithm))
    if final.numbers is not None:
        lines.append(_RUN_NUMBERS + " ".join(map(str, final.numbers)))
    lines += (" ".join(map(final.precision.text, row)) for row in _matrix(cell).tolist())
    return "\n".join(lines) + "\n"


def competition_files(results: Results, folder: Path) -> dict[Path, bytes]:
    """Each cell's file, in `folder/SUITE`."""
    stems, files = file_stems(results.algorithms), {}
    for cell in results:
        suite, algorithm, function, dim = cell.key
        stem = stems[algorithm]
        files[folder / suite / f"{stem}_{function}_{dim}.txt"] = _text(cell, CUT in stem).encode()
    return files


class Folder:
    """Reads the competition files of one folder, whose names together tell how each is meant."""

    def __init__(self, path: Path, suite: str | None) -> None:
        self._path, self._given = path, suite and suite_rules.canonical_name(suite)
        self._said: set[str] = set()
        self._names = functools.cache(lambda dim: [read_file_name(entry, dim) for entry in path.iterdir()])

    def read(self, path: Path, text: str) -> Cell:
        suite = self._suite(path)
        matrix, precision = read_matrix(path, text)
        dense = owner_of_data(suite) == "cec2017" and runs_in(matrix, {1000: 1000, 1001: 1000}.get)
        name = self._name(path, suite, is_dense=bool(dense))
        try:
            dim = suite_rules.checked_dim(suite, name.function, name.dim)
            suites.get(suite).resolve_dim(name.function, dim)
            milestones = suite_rules.milestones(_DENSE if dense else suite, dim)
            runs = dense or _usual_runs(matrix, suite, len(milestones))
            if runs.rises > _OFTEN:
                raise ValueError(
                    "its errors often rise, so it does not hold each run's best error so far at the checkpoints. "
                    "Give the final errors as CSV."
                )
            errors, nfev = _errors_and_counts(runs, milestones, is_dense=bool(dense))
            numbers = _run_numbers(text, errors.shape[1]) or runs.numbers
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        whole = re.match(rf"{_WHOLE_NAME}(\S+)", text) if CUT in name.algorithm else None
        key = Key(suite, urllib.parse.unquote(whole[1] if whole else name.algorithm), name.function, dim)
        samples = samples_at(milestones, errors, suite, numbers=numbers, precision=precision)
        cell = Cell(key, samples, str(self._path), files=frozenset([path.absolute()]))
        return cell if nfev is None else dataclasses.replace(cell, nfev=_spent(nfev, *cell.curves))

    def _say(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            logger.warning("%s: %s", self._path, text)

    def _suite(self, path: Path) -> str:
        """That of a folder that is named for it alone, as an export's is; else the given one; else any mentioned."""
        folders = self._path.absolute().parts[::-1]
        mentioned: list[str] = next(filter(None, map(suite_rules.named_in, folders)), [])
        named = mentioned[0] if len(mentioned) == 1 else None
        if self._given == "cec2017" == owner_of_data(named or ""):
            named = self._given  # both are right
        is_its_own = named and folders and suite_rules.canonical_name(folders[0]) == named
        if (suite := named if is_its_own else self._given or named) not in suites.NAMES:
            fault = f"is of the unknown suite {suite!r}" if suite else "does not say which suite it is of"
            raise ValueError(f"{path} {fault}. Name one with --suite: {', '.join(suites.NAMES)}.")
        if named and self._given and named != self._given:
            self._say(f"the path says {named}, but the suite was given as {self._given}. {suite} is taken.")
        return suite

    def _name(self, path: Path, suite: str, is_dense: bool) -> Name:
        usual_dim = _DENSE_DIM if is_dense else None
        if (name := read_file_name(path, usual_dim)) is None:
            raise ValueError(f"{path} does not give its function and dimension, as jSO_5_30.txt does.")
        siblings = [other for other in self._names(usual_dim) if other and other.algorithm == name.algorithm]
        if name.is_bare:
            orders = {_is_swapped(other, suite) for other in siblings if other.is_bare} - {None}
            is_swapped = _is_swapped(name, suite)
            if is_swapped is None and len(orders) > 1 and name != name.swapped and _exists(name, suite):
                raise ValueError(
                    f"{path}: its neighbours give function and dimension in both orders, and either fits it. "
                    "Mark them, as in jSO_F10_D30.txt."
                )
            if is_swapped or (is_swapped is None and orders == {True}):
                self._say(f"the names of {name.algorithm}'s files are read as dimension, then function.")
                name = name.swapped
            if orders == {True}:
                siblings = [other.swapped for other in siblings]
        numbers = {other.function for other in siblings}
        are_all_but_one = numbers == set(range(1, _DENSE_FUNCTIONS + 1))
        if is_dense and are_all_but_one:
            self._say(f"{name.algorithm}'s files 2 to 29 are read as F3 to F30, as the competition omits F2.")
            return name._replace(function=name.function + (name.function > 1))
        if owner_of_data(suite) == "cec2017" and (are_all_but_one or (is_dense and numbers & {2, 30} == {2})):
            raise ValueError(
                f"{path}: {name.algorithm} has a file 2 but no file 30, so its numbers may skip the withdrawn F2. "
                "If they do, number the files 1 and 3 to 30. If not, remove file 2."
            )
        return name


def _exists(name: Name, suite: str) -> bool:
    with contextlib.suppress(ValueError):
        dim = suite_rules.checked_dim(suite, name.function, name.dim)
        return bool(suites.get(suite).resolve_dim(name.function, dim))
    return False


def _is_swapped(name: Name, suite: str) -> bool | None:
    """None unless the suite has the problem in just one order."""
    as_it_is, swapped = _exists(name, suite), _exists(name.swapped, suite)
    return None if as_it_is == swapped else swapped


def _usual_runs(matrix: np.ndarray, suite: str, milestones: int) -> Runs:
    expected = milestones + (suite == _CEC2022)
    runs = runs_in(matrix, {expected: milestones}.get)
    if runs is None:
        rows, columns = matrix.shape
        raise ValueError(
            f"it has {rows} rows of {columns} numbers, but a {suite} file has {expected} rows of runs, whose errors "
            "do not rise."
        )
    if suite == _CEC2022 and not _are_counts(runs.values[-1], np.inf):
        raise ValueError("its last row must hold the evaluations that each run spent.")
    return runs


def _are_counts(row: np.ndarray, budget: float) -> bool:
    return bool(np.all((row >= 0) & (row <= min(2 * budget, 1e15)) & (row == np.round(row))))


def _errors_and_counts(runs: Runs, milestones: tuple[int, ...], is_dense: bool) -> tuple[np.ndarray, Any]:
    """A row beyond the milestones is the evaluations spent, or in a dense file perhaps the first errors."""
    errors, nfev = runs.values, None
    if len(errors) > len(milestones):
        last = errors[-1]
        if not is_dense or (_are_counts(last, milestones[-1]) and np.any(last > errors[-2])):
            errors, nfev = errors[:-1], last.astype(int)
        else:
            return errors[1:], None
    for label in runs.labels.T:
        _check_label(label, np.array(milestones))
    return errors, nfev


def _spent(stated: np.ndarray, milestones: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The evaluations that a file states, unless the checkpoints show that some run was not yet solved by then.

    Then the checkpoints decide, since some entrants give a checkpoint's number. An unsolved run spends the budget.
    """
    is_solved = np.any(errors <= 0, axis=0)
    row = np.argmax(errors <= 0, axis=0)
    is_too_soon = is_solved & (stated <= np.append(0, milestones)[row])
    counts = milestones[row] if is_too_soon.any() else np.minimum(stated, milestones[row])
    return np.where(is_solved, counts, milestones[-1])


def _check_label(label: np.ndarray, milestones: np.ndarray) -> None:
    """It must number the rows, or give the milestones as counts, shares, percentages or multiples of D."""
    is_index = label[0] in (0, 1) and np.array_equal(label, label[0] + np.arange(len(label)))
    budget = milestones[-1]
    fits = (np.allclose(label, milestones * end / budget, 0.05, end / 200) for end in (budget, 1, 100, 10**4))
    if not is_index and not any(fits):
        raise ValueError(
            f"a column rises from {label[0]:g} to {label[-1]:g}, so it is no run; nor is it the suite's checkpoints, "
            f"{milestones[0]} to {budget}. Give results at other evaluation counts as CSV."
        )


def _run_numbers(text: str, runs: int) -> tuple[int, ...] | None:
    if not (match := re.search(rf"^{_RUN_NUMBERS}(\d+(?: \d+)+|\d+) *$", text, re.MULTILINE | re.ASCII)):
        return None
    numbers = tuple(map(int, match[1].split()))
    # Someone else's comment may give their count.
    return numbers if len(set(numbers)) == len(numbers) == runs else None
